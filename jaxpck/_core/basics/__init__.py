"""Array helpers, entry checks, statuses and messages, which the rest of the core uses."""
