"""Array helpers, entry checks, statuses and messages, which every other room uses."""
