"""A fit's estimates as arrays."""

from itertools import compress
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jax import Array


class Estimates(eqx.Module):
    """A fit's estimates, as arrays that can be used under `jit`, `vmap` and `grad`.

    The numbers of a fit that failed are NaN.

    Attributes:
        coefficients: `(p, 1 + k)` coefficients of each variable's mean, intercept first, in the
            covariates' own units. With a log-linear trend or a latent field they are on the scale
            of the link.
        coefficient_errors: the coefficients' standard errors, which take the fitted covariance as
            known. They are 0 for known means, and NaN for a trend that was fitted without
            calibration.
        log_likelihood: the log-likelihood at the estimates, as the function `log_likelihood` gives
            it. It is NaN for a model that was given, or was fitted by least squares or to too many
            values for one matrix.
        steps: the number of steps that the search for the model took; 0 if it was given.
        flags: a bit for each kind of warning that an eager call gives; see `Flag`.
    """

    coefficients: Array
    coefficient_errors: Array
    log_likelihood: Array
    steps: Array
    flags: Array


class Choices(eqx.Module):
    """The names of the changes that a fit tried on its default structures, and which it `kept`."""

    names: tuple[str, ...] = eqx.field(static=True)
    kept: Array

    def __str__(self) -> str:
        kept, rejected = (
            ", ".join(compress(self.names, np.asarray(self.kept) == x)) for x in (True, False)
        )
        chosen = f"Chosen by likelihood: {kept or 'the default structures'}."
        return chosen + f" Tried and left out: {rejected}." * bool(rejected)


class FitRecord(NamedTuple):
    """The part of the `Estimates` that is known only during the fit, and the fit's `Choices`."""

    log_likelihood: Array | None
    steps: Array
    flags: Array
    choices: Choices | None = None
