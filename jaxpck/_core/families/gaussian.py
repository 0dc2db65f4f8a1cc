"""Values with Gaussian noise of known size: measurements, and the linear method's rates."""

from typing import ClassVar

from jax import Array

from ..basics.arrays import namespace
from .family import Family, Pseudo


class KnownNoise(Family):
    """`y` is `x` plus noise whose covariance the solver holds. It is its own pseudo-observation."""

    gaussian: ClassVar[bool] = True

    def pseudo(self, y: Array, n: Array, x: Array, variance: Array | None = None) -> Pseudo:
        return Pseudo(y, namespace(y).ones_like(y))

    def laplace_term(self, y: Array, n: Array, x: Array) -> Array:
        return namespace(y).zeros_like(y)

    def first_guess(self, y: Array, n: Array, level: Array) -> Array:
        return y
