"""Covariates and formulas, as columns that are built alike at the sites and at the targets."""
