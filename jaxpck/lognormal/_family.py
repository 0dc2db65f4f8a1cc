"""How counts arise from the latent field. A family is one subclass of `Family`."""

import abc
from typing import Any

import equinox as eqx
from jax import Array

from .._core.basics.arrays import namespace


class Family(eqx.Module):
    """The distribution of a count `y` with exposure `n`, given its latent value `x`."""

    @abc.abstractmethod
    def slopes(self, y: Array, n: Array, x: Array, variance: Any) -> tuple[Array, Array]:
        """The log-density's slope in `x` and minus its curvature, averaged over a normal `x`."""

    @abc.abstractmethod
    def deviance(self, y: Array, n: Array, x: Array) -> Array:
        """Twice the fall of the log-density from its greatest."""

    @abc.abstractmethod
    def first_guess(self, y: Array, n: Array, level: Array) -> Array:
        """A latent value between what the count says and the prior mean `level`."""

    @abc.abstractmethod
    def level(self, rate: Array) -> Array:
        """The latent value of a rate."""

    @abc.abstractmethod
    def risk(self, mean: Any, variance: Any) -> tuple[Any, Any]:
        """The risk's mean and variance for a normal `x`. NumPy arrays stay on the host."""

    @abc.abstractmethod
    def noise(self, mean: Array, variance: Array, n: Array) -> Array:
        """The variance of `y / n` about a risk with this mean and variance."""


class Poisson(Family):
    """`y` is Poisson with mean `n exp(x)`."""

    def slopes(self, y: Array, n: Array, x: Array, variance: Any) -> tuple[Array, Array]:
        xp = namespace(x)
        expected = n * xp.exp(x + variance / 2)
        return y - expected, expected

    def deviance(self, y: Array, n: Array, x: Array) -> Array:
        xp = namespace(x)
        gap = x - xp.log(xp.where(y > 0, y / n, 1))
        return 2 * xp.where(y > 0, y * (xp.expm1(gap) - gap), n * xp.exp(x))

    def first_guess(self, y: Array, n: Array, level: Array) -> Array:
        xp = namespace(level)
        return level + xp.log((y + 0.5) / (n * xp.exp(level) + 0.5))

    def level(self, rate: Array) -> Array:
        xp = namespace(rate)
        return xp.log(rate)

    def risk(self, mean: Any, variance: Any) -> tuple[Any, Any]:
        xp = namespace(mean)
        risk = xp.exp(mean + variance / 2)
        return risk, risk**2 * xp.expm1(variance)

    def noise(self, mean: Array, variance: Array, n: Array) -> Array:
        return mean / n
