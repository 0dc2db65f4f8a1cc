"""The Poisson family, for counts of independent events."""

import math
from typing import ClassVar

import numpy as np
from jax import Array
from scipy.special import gammaincc

from ..basics.arrays import namespace, special
from .family import CountFamily


class Poisson(CountFamily):
    """The Poisson family: the count `y` has the mean `n exp(x)`."""

    name: ClassVar[str] = "poisson"
    additive: ClassVar[bool] = True

    def slope_and_weight(
        self, y: Array, n: Array, x: Array, variance: Array | None
    ) -> tuple[Array, Array]:
        expected = n * namespace(x).exp(x if variance is None else x + variance / 2)
        return y - expected, expected

    def deviance(self, y: Array, n: Array, x: Array) -> Array:
        xp = namespace(x)
        gap = x - xp.log(xp.where(y > 0, y / n, 1))
        return 2 * xp.where(y > 0, y * (xp.expm1(gap) - gap), n * xp.exp(x))

    def constant(self, y: Array, n: Array) -> Array:
        """The term `y log y - y - log y!`, in a form that keeps its digits for large counts."""
        xp = namespace(y)
        some = xp.where(y > 0, y, 1)
        return xp.where(y > 0, -xp.log(2 * math.pi * some) / 2 - stirling_remainder(1 / some), 0)

    def noise(self, mean: Array, variance: Array, n: Array) -> Array:
        return mean / n

    def cdf(self, y: np.ndarray, n: np.ndarray, risk: np.ndarray) -> np.ndarray:
        return gammaincc(y + 1, n * risk.clip(0))


def stirling_remainder(r: Array) -> Array:
    """The remainder `log Gamma(z) - (z - 1/2) log z + z - log(2 pi) / 2`, at `z = 1 / r`."""
    xp, small = namespace(r), r < 0.1
    z = 1 / xp.where(small, 1, r)
    series = r * (1 / 12 - r * r * (1 / 360 - r * r * (1 / 1260 - r * r / 1680)))
    direct = special(r).gammaln(z) - (z - 0.5) * xp.log(z) + z - math.log(2 * math.pi) / 2
    return xp.where(small, series, direct)
