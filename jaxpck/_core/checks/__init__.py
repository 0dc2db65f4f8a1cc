"""Checks of a fitted model: folds, imputed counts, scores of distributions, and a verdict."""
