"""Totals of a map over zones, and their variances. `totals` runs the job and defines its terms."""
