"""A predicted map and its uncertainty."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri

from .arrays import as_numbers, divide, on_device, safe_sqrt
from .checks import as_level


class Prediction(eqx.Module):
    """The risk (or the value) at each target, free of observation noise.

    Attributes:
        mean: in cases per unit of exposure; `(m,)`, or the grid's shape.
        variance: the mean squared error of `mean`; None if it was not asked for.
        status: a `Status` code. Unless it is 0, the arrays hold NaN.
    """

    mean: Array
    variance: Array | None
    status: Array

    def interval(self, level: Any = 0.95) -> tuple[Array, Array]:
        """Lower and upper bounds of a normal interval. The lower is not clipped at 0."""
        return _interval(self.mean, self._variance(), on_device((1 - as_level(level)) / 2))

    def exceedance(self, threshold: Any) -> Array:
        """The probability, for a normal error, that the risk is above `threshold`."""
        return _exceedance(
            self.mean, self._variance(), on_device(as_numbers("threshold", threshold))
        )

    def _variance(self) -> Array:
        if self.variance is None:
            raise ValueError("this needs the variance: predict with variance=True")
        return self.variance


@jax.jit
def _interval(mean: Array, variance: Array, tail: Array) -> tuple[Array, Array]:
    half_width = -ndtri(tail) * safe_sqrt(variance)
    return mean - half_width, mean + half_width


@jax.jit
def _exceedance(mean: Array, variance: Array, threshold: Array) -> Array:
    excess = mean - threshold
    return jnp.where(variance == 0, excess > 0, ndtr(divide(excess, safe_sqrt(variance))))
