"""The neighbourhood axis: which rows predict a target."""
