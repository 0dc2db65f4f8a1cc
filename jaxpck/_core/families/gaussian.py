"""Gaussian families with noise of known size: measurements, and the linear method's rates."""

import math
from typing import Any, ClassVar

import numpy as np
from jax import Array
from scipy.special import ndtr

from ..basics.aliases import Numbers
from ..basics.arrays import divide, namespace
from ..results.prediction import Prediction
from .family import CountFamily, Family, Pseudo


class KnownNoise(Family):
    """The family in which `y` is `x` plus Gaussian noise whose covariance the solver holds.

    Each observation is its own pseudo-observation, so the posterior needs no iteration.
    """

    gaussian: ClassVar[bool] = True

    def pseudo(self, y: Array, n: Array, x: Array, variance: Array | None = None) -> Pseudo:
        return Pseudo(y, namespace(y).ones_like(y))

    def laplace_term(self, y: Array, n: Array, x: Array) -> Array:
        return namespace(y).zeros_like(y)

    def first_guess(self, y: Array, n: Array, level: Array) -> Array:
        return y


class Measured(CountFamily):
    """The family of measurements beside counts: `y / n` is normal with mean `x` and precision `n`.

    In that form measurements at one place add up as counts and exposures do.
    """

    name: ClassVar[str] = "gaussian"
    result: ClassVar[type[Prediction]] = Prediction
    additive: ClassVar[bool] = True
    whole: ClassVar[bool] = False

    def deviance(self, y: Array, n: Array, x: Array) -> Array:
        return n * (y / n - x) ** 2

    def constant(self, y: Array, n: Array) -> Array:
        xp = namespace(n)
        return xp.log(xp.where(n > 0, n / (2 * math.pi), 1)) / 2

    def slope_and_weight(
        self, y: Array, n: Array, x: Array, variance: Array | None
    ) -> tuple[Array, Array]:
        return y - n * x, n + 0 * x

    def laplace_term(self, y: Array, n: Array, x: Array) -> Array:
        return namespace(n).log(n)

    def noise(self, mean: Array, variance: Array, n: Array) -> Array:
        return 1 / n

    def cdf(self, y: np.ndarray, n: np.ndarray, risk: np.ndarray) -> np.ndarray:
        return ndtr((y - n * risk) / np.sqrt(n))

    def first_guess(self, y: Array, n: Array, level: Array) -> Array:
        return divide(y, n)

    def link(self, rate: Array) -> Array:
        return rate

    def risk(self, mean: Numbers, variance: Numbers | None) -> tuple[Any, Any]:
        return mean, variance

    def steepness(self, risk: Numbers, variance: Numbers | float = 0) -> Numbers:
        return 1 + 0 * risk
