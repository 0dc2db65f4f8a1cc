"""What a command predicts and reports: its grid, its maps, their sums and their summaries."""
