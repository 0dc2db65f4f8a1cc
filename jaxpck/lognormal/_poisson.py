"""Counts of independent events."""

from typing import Any, ClassVar

from jax import Array

from .._core.basics.arrays import namespace
from ._family import Family


class Poisson(Family):
    """`y` is Poisson with mean `n exp(x)`."""

    name: ClassVar[str] = "poisson"

    def slopes(self, y: Array, n: Array, x: Array, variance: Any) -> tuple[Array, Array]:
        expected = n * namespace(x).exp(x if variance is None else x + variance / 2)
        return y - expected, expected

    def deviance(self, y: Array, n: Array, x: Array) -> Array:
        xp = namespace(x)
        gap = x - xp.log(xp.where(y > 0, y / n, 1))
        return 2 * xp.where(y > 0, y * (xp.expm1(gap) - gap), n * xp.exp(x))

    def noise(self, mean: Array, variance: Array, n: Array) -> Array:
        return mean / n
