"""Counts that scatter more than Poisson's, for reasons that are no part of the map."""

from typing import Any, ClassVar

from jax import Array

from .._core.basics.arrays import namespace
from .._core.likelihood.negative_binomial import misfit
from ._binomial import logistic_slopes
from ._family import Family


class NegativeBinomial(Family):
    """`y` has the mean `m = n exp(x)`, and the variance `m + dispersion m^2`."""

    dispersion: Array

    name: ClassVar[str] = "negative_binomial"
    dispersed: ClassVar[bool] = True

    def slopes(self, y: Array, n: Array, x: Array, variance: Any) -> tuple[Array, Array]:
        odds = x + namespace(x).log(n * self.dispersion)
        return logistic_slopes(y, 1 / self.dispersion, odds, variance)

    def deviance(self, y: Array, n: Array, x: Array) -> Array:
        return 2 * misfit(y, n, x, self.dispersion)

    def noise(self, mean: Array, variance: Array, n: Array) -> Array:
        return mean / n + self.dispersion * (mean**2 + variance)
