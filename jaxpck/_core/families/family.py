"""The interface of a family, which meets the rest of the engine in pseudo-observations.

Near a latent value `x`, a log-density with slope `g` and curvature `-w` is that of a Gaussian
observation `x + g / w` with variance `1 / w`. So kriging those values is one step of Newton's
method, and a solver needs to know nothing of the family.
"""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basics.arrays import namespace
from ..data.counts import Counts
from ..results.distributions import averaged
from ..results.prediction import LogNormalPrediction, Prediction


class Pseudo(NamedTuple):
    """Gaussian pseudo-observations of latent values, and the standard deviations of their noise."""

    value: Array
    deviation: Array


class Family(eqx.Module):
    """The distribution of an observation `y` with exposure `n`, given its latent value `x`.

    Every method works elementwise, and NumPy arrays stay on the host.

    Attributes:
        dispersion: `(p,)`, if the family has one.
    """

    dispersion: Array | None = None

    gaussian: ClassVar[bool] = False  # whether the pseudo-observations are the same at every `x`

    @abc.abstractmethod
    def pseudo(self, y: Array, n: Array, x: Array, variance: Array | None = None) -> Pseudo:
        """The pseudo-observations at `x`; with a `variance`, averaged over a normal about `x`."""

    @abc.abstractmethod
    def laplace_term(self, y: Array, n: Array, x: Array) -> Array:
        """The deviance of `y` at `x`, less the Gaussian deviance of its pseudo-observation."""

    @abc.abstractmethod
    def first_guess(self, y: Array, n: Array, level: Array) -> Array:
        """A latent value between what the observation says and the prior mean `level`."""

    def level(self, rate: Array) -> Array:
        """The link function: the latent value at which `y / n` has the mean `rate`."""
        return rate

    def at(self, variables: Any) -> Self:
        """The family with a dispersion for each of these variables' numbers, in their order."""
        if self.dispersion is None:
            return self
        # A sum, not a gather, whose derivative would be a scatter.
        xp = namespace(self.dispersion)
        members = xp.asarray(variables)[..., None] == np.arange(len(self.dispersion))
        return type(self)((members * self.dispersion).sum(axis=-1))


class CountFamily(Family):
    """A family of counts, by default with the mean `n exp(x)`.

    A new one needs a `name`, `deviance`, `noise` and `cdf`, and its log-density must be concave
    in `x`. A closed form for `slopes` makes it faster.
    """

    name: ClassVar[str]
    result: ClassVar[type[Prediction]] = LogNormalPrediction
    dispersed: ClassVar[bool] = False  # whether it has a dispersion to be fitted
    additive: ClassVar[bool] = False  # whether rows with one risk can be replaced by their sum

    @abc.abstractmethod
    def deviance(self, y: Array, n: Array, x: Array) -> Array:
        """Minus twice the log-density, less any part of it that `constant` holds."""

    @abc.abstractmethod
    def noise(self, mean: Array, variance: Array, n: Array) -> Array:
        """The variance of `y / n` about a risk with this mean and variance."""

    @abc.abstractmethod
    def cdf(self, y: np.ndarray, n: np.ndarray, risk: np.ndarray) -> np.ndarray:
        """The probability of a count of `y` or fewer, at a known risk."""

    def constant(self, y: Array, n: Array) -> Array:
        """The part of the log-density that `deviance` leaves out. It holds no parameter."""
        return 0 * y

    def slopes(self, y: Array, n: Array, x: Array, variance: Array | None) -> tuple[Array, Array]:
        """The log-density's slope in `x` and minus its curvature, averaged over any `variance`."""
        slope = jax.grad(lambda x: -self.deviance(y, n, x).sum() / 2)
        weight = jax.grad(lambda x: -slope(x).sum())
        if variance is None:
            return slope(x), weight(x)
        x = jnp.asarray(x)
        return averaged(slope, x, variance), averaged(weight, x, variance)

    def pseudo(self, y: Array, n: Array, x: Array, variance: Array | None = None) -> Pseudo:
        slope, weight = self.slopes(y, n, x, variance)
        return Pseudo(x + slope / weight, 1 / namespace(weight).sqrt(weight))

    def laplace_term(self, y: Array, n: Array, x: Array) -> Array:
        slope, weight = self.slopes(y, n, x, None)
        return self.deviance(y, n, x) - slope * (slope / weight) + jnp.log(weight)

    def first_guess(self, y: Array, n: Array, level: Array) -> Array:
        xp = namespace(level)
        return level + xp.log((y + 0.5) / (n * xp.exp(level) + 0.5))

    def level(self, rate: Array) -> Array:
        return namespace(rate).log(rate)

    def risk(self, mean: Any, variance: Any) -> tuple[Any, Any]:
        """The risk's mean and variance for a normal `x`. With no variance, the inverse link."""
        xp = namespace(mean)
        if variance is None:
            return xp.exp(mean), None
        risk = xp.exp(mean + variance / 2)
        return risk, risk**2 * xp.expm1(variance)

    def steepness(self, risk: Any) -> Any:
        """The slope of a risk in its latent value."""
        return risk

    def reviewed(self, data: Counts) -> Counts:
        """The counts, if they suit this family. Others are refused, or if traced, invalidated."""
        return data
