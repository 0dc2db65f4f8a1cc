"""Gaussian solvers: the linear algebra of a latent field that is observed with noise.

Start at `solver`, which has the interface and the symbols. `choice` picks one for a data set.
"""
