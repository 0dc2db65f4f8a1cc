"""The fitted objects, and the functions that make them."""
