"""Covariance models, and the supports (point, block or area) that they are averaged over."""
