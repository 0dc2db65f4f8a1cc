"""Counts that scatter more than Poisson's, for reasons that are no part of the map."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import betainc

from ..basics.arrays import namespace
from .binomial import logistic_slopes
from .family import CountFamily
from .poisson import Poisson, stirling_remainder


class NegativeBinomial(CountFamily):
    """`y` has the mean `m = n exp(x)`, and the variance `m + dispersion m^2`."""

    dispersion: Array

    name: ClassVar[str] = "negative_binomial"
    dispersed: ClassVar[bool] = True

    def slopes(self, y: Array, n: Array, x: Array, variance: Array | None) -> tuple[Array, Array]:
        odds = x + namespace(x).log(n * self.dispersion)
        return logistic_slopes(y, 1 / self.dispersion, odds, variance)

    def deviance(self, y: Array, n: Array, x: Array) -> Array:
        return 2 * misfit(y, n, x, self.dispersion)

    def constant(self, y: Array, n: Array) -> Array:
        return Poisson().constant(y, n)

    def noise(self, mean: Array, variance: Array, n: Array) -> Array:
        return mean / n + self.dispersion * (mean**2 + variance)

    def cdf(self, y: np.ndarray, n: np.ndarray, risk: np.ndarray) -> np.ndarray:
        dispersion = np.asarray(self.dispersion, float)
        return betainc(1 / dispersion, y + 1, 1 / (1 + dispersion * n * risk))


def misfit(y: Array, expected: Array, level: Array, d: Array) -> Array:
    """Minus the log-density of a count of mean `expected exp(level)` and dispersion `d`.

    That of a Poisson count at its own mean is taken off. What is left is written in terms
    that are each small, since float32 cannot take one `y log y` from another.
    """
    gap, mean = level - jnp.log(jnp.where(y > 0, y / expected, 1)), expected * jnp.exp(level)
    wide, rest = d * y > 1, 1 / (1 + d * y)
    share, signed = jnp.where(wide, rest, d * y * rest), jnp.where(wide, -gap, gap)
    excess = jnp.expm1(signed)
    size = jnp.where(wide, 1 / jnp.where(wide, d, 1), y)
    deviance = size * (excess * _log1p_over(share * excess) - signed)
    spread = jnp.log1p(d * y) / 2 + stirling_remainder(d) - stirling_remainder(d * rest)
    return jnp.where(y > 0, deviance + spread, mean * _log1p_over(d * mean))


def _log1p_over(x: Array) -> Array:
    """`log(1 + x) / x`, which is 1 at 0."""
    small = jnp.abs(x) < 1e-3
    safe = jnp.where(small, 1, x)
    return jnp.where(
        small, 1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x / 5))), jnp.log1p(safe) / safe
    )
