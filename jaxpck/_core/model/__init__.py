"""Covariance models, and the support axis: what they are averaged over."""
