"""How counts arise from the latent field. A family is one subclass of `Family`."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jax import Array

from .._core.basics.arrays import namespace
from .._core.data.counts import Counts
from .._core.model.structures import Exponential, Nugget, Structure
from .._core.results.distributions import special
from .._core.results.prediction import LogNormalPrediction, Prediction


class Family(eqx.Module):
    """The distribution of a count `y` with exposure `n`, given its latent value `x`.

    What is not abstract is for a risk of `exp(x)`. NumPy arrays stay on the host.

    Attributes:
        dispersion: `(p,)`, if the family has one to be fitted.
    """

    dispersion: Array | None = None

    name: ClassVar[str]
    result: ClassVar[type[Prediction]] = LogNormalPrediction
    dispersed: ClassVar[bool] = False  # then it has a dispersion, and its counts do not add up

    @abc.abstractmethod
    def slopes(self, y: Array, n: Array, x: Array, variance: Any) -> tuple[Array, Array]:
        """The log-density's slope in `x` and minus its curvature, averaged over any `variance`."""

    @abc.abstractmethod
    def deviance(self, y: Array, n: Array, x: Array) -> Array:
        """Twice the fall of the log-density from `greatest`."""

    @abc.abstractmethod
    def noise(self, mean: Array, variance: Array, n: Array) -> Array:
        """The variance of `y / n` about a risk with this mean and variance."""

    def greatest(self, y: Array, n: Array) -> Array:
        """The log-density of a perfect fit with no dispersion."""
        return special(y).xlogy(y, y) - y - special(y).gammaln(y + 1)

    def first_guess(self, y: Array, n: Array, level: Array) -> Array:
        """A latent value between what the count says and the prior mean `level`."""
        xp = namespace(level)
        return level + xp.log((y + 0.5) / (n * xp.exp(level) + 0.5))

    def level(self, rate: Array) -> Array:
        """The latent value of a rate."""
        return namespace(rate).log(rate)

    def risk(self, mean: Any, variance: Any) -> tuple[Any, Any]:
        """The risk's mean and variance for a normal `x`, or with no variance for a known one."""
        xp = namespace(mean)
        if variance is None:
            return xp.exp(mean), None
        risk = xp.exp(mean + variance / 2)
        return risk, risk**2 * xp.expm1(variance)

    def steepness(self, risk: Any) -> Any:
        """The slope of a risk in its latent value."""
        return risk

    def review(self, data: Counts) -> None:
        """Refuse counts that cannot be of this family, or warn of those that seem not to be."""

    def structures(self) -> list[Structure]:
        """The default ones. A dispersion takes a nugget's place."""
        return [Exponential()] if self.dispersed else [Nugget(), Exponential()]

    def at(self, variables: Any) -> Self:
        """For values of these variables."""
        if self.dispersion is None:
            return self
        # A sum, not a gather, whose derivative would be a scatter.
        members = np.equal.outer(variables, np.arange(len(self.dispersion)))
        return type(self)((members * self.dispersion).sum(axis=-1))
