"""The variance of a weighted sum of predictions."""
