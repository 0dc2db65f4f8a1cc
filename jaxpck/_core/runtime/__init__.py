"""Arrays, checks, failure, and how work is cut up and placed."""
