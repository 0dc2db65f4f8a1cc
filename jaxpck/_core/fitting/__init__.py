"""Fitting a model to variograms, and its parameters for any optimiser."""
