"""Gaussian solvers: the linear algebra of a latent field that is observed with noise."""
