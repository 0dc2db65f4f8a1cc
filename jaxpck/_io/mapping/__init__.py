"""The plan of a command: its grid, its maps, their sums and their summaries."""
