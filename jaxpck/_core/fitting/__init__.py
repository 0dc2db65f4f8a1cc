"""The fit of a model to a data set: starting values, and the steps around `inference`.

`linear` fits values with known noise, and `latent` a latent field to counts. A *calibrated* fit is
REML with priors (maximum a posteriori), followed by the uncertainty of the estimates. The priors of
the ranges are scaled by a `length`: a typical distance, or with time `(2,)` a distance and a lag.
"""
