"""The negative binomial family, for overdispersion that is no part of the mapped risk."""

from typing import ClassVar

import numpy as np
from jax import Array
from scipy.special import betainc

from ..basics.arrays import namespace
from .binomial import logistic_slope_and_weight
from .family import CountFamily
from .poisson import Poisson, stirling_remainder


class NegativeBinomial(CountFamily):
    """The negative binomial family, with mean `m = n exp(x)` and variance `m + dispersion m^2`."""

    dispersion: Array

    name: ClassVar[str] = "negative_binomial"
    dispersed: ClassVar[bool] = True

    def slope_and_weight(
        self, y: Array, n: Array, x: Array, variance: Array | None
    ) -> tuple[Array, Array]:
        odds = x + namespace(x).log(n * self.dispersion)
        return logistic_slope_and_weight(y, 1 / self.dispersion, odds, variance)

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
    """Half the deviance of a count `y` with mean `expected exp(level)` and dispersion `d`.

    This is minus the log-density, plus the log-density of a Poisson count `y` with the mean `y`. It
    is written in terms that are each small, since float32 cannot take one `y log y` from another.
    """
    xp = namespace(y, expected, level, d)
    gap, mean = level - xp.log(xp.where(y > 0, y / expected, 1)), expected * xp.exp(level)
    wide, rest = d * y > 1, 1 / (1 + d * y)
    share, signed = xp.where(wide, rest, d * y * rest), xp.where(wide, -gap, gap)
    excess = xp.expm1(signed)
    size = xp.where(wide, 1 / xp.where(wide, d, 1), y)
    deviance = size * (excess * _log1p_over(share * excess) - signed)
    spread = xp.log1p(d * y) / 2 + stirling_remainder(d) - stirling_remainder(d * rest)
    return xp.where(y > 0, deviance + spread, mean * _log1p_over(d * mean))


def _log1p_over(x: Array) -> Array:
    """The ratio `log(1 + x) / x`, which is 1 at 0."""
    xp = namespace(x)
    small = xp.abs(x) < 1e-3
    near, far = xp.where(small, x, 0), xp.where(small, 1, x)
    series = 1 - near * (1 / 2 - near * (1 / 3 - near * (1 / 4 - near / 5)))
    return xp.where(small, series, xp.log1p(far) / far)
