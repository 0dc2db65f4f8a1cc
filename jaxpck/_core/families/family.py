"""The interface of a family, which meets the rest of the engine in pseudo-observations.

Near a latent value `x`, a log-density with slope `g` and curvature `-w` is that of a Gaussian
observation `x + g / w` with variance `1 / w`. So kriging those values is one step of Newton's
method, and a solver needs to know nothing of the family.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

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
        dispersion, power: `(p,)` parameters, or None if no variable's family has them.
    """

    dispersion: Array | None = None
    power: Array | None = None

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

    def at(self, variables: Any) -> Any:
        """The family of observations that belong to these variables, one number for each."""

        def of_each(parameter: Array) -> Array:
            # A sum, not a gather, whose derivative would be a scatter.
            xp = namespace(parameter)
            members = xp.asarray(variables)[..., None] == np.arange(len(parameter))
            return (members * parameter).sum(axis=-1)

        return jax.tree.map(of_each, self)

    def one(self, variable: int) -> Any:
        """The family of a single variable."""
        return jax.tree.map(lambda parameter: parameter[variable], self)

    def kinds_of(self, p: int) -> tuple[Any, ...]:
        """The class of each of the `p` variables' families."""
        return (type(self),) * p

    def wrapped(self, wrap: Callable[[Any], "DensityFamily"]) -> "DensityFamily":
        """The family with `wrap` applied to each single family that it consists of."""
        return wrap(self)


class DensityFamily(Family):
    """A family that is given by its log-density, which must be concave in `x`."""

    @abc.abstractmethod
    def deviance(self, y: Array, n: Array, x: Array) -> Array:
        """Minus twice the log-density, less any part of it that `constant` holds."""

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

    def expected_deviance(self, y: Array, n: Array, x: Array, variance: Array) -> Array:
        """The deviance, averaged over a normal about `x` in the way that the `slopes` are."""
        return averaged(lambda x: self.deviance(y, n, x), x, variance)

    def pseudo(self, y: Array, n: Array, x: Array, variance: Array | None = None) -> Pseudo:
        slope, weight = self.slopes(y, n, x, variance)
        return Pseudo(x + slope / weight, 1 / namespace(weight).sqrt(weight))

    def laplace_term(self, y: Array, n: Array, x: Array) -> Array:
        slope, weight = self.slopes(y, n, x, None)
        return self.deviance(y, n, x) - slope * (slope / weight) + jnp.log(weight)


class CountFamily(DensityFamily):
    """A family that has a name and a link, by default with the mean `n exp(x)`.

    A new one needs a `name`, `deviance`, `noise` and `cdf`. A closed form for `slopes` makes it
    faster.
    """

    name: ClassVar[str]
    result: ClassVar[type[Prediction]] = LogNormalPrediction
    dispersed: ClassVar[bool] = False  # whether it has a dispersion to be fitted
    powered: ClassVar[bool] = False  # and a power
    additive: ClassVar[bool] = False  # whether rows with one risk can be replaced by their sum
    whole: ClassVar[bool] = True  # whether its values are whole numbers, which can be censored

    @abc.abstractmethod
    def noise(self, mean: Array, variance: Array, n: Array) -> Array:
        """The variance of `y / n` about a risk with this mean and variance."""

    @abc.abstractmethod
    def cdf(self, y: np.ndarray, n: np.ndarray, risk: np.ndarray) -> np.ndarray:
        """The probability of a count of `y` or fewer, at a known risk."""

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

    def steepness(self, risk: Any, variance: Any = 0) -> Any:
        """The mean slope in its latent value of a risk with this mean and variance."""
        return risk

    def largest(self, n: Array) -> Array:
        """The largest count that is possible."""
        return namespace(n).full_like(n, np.inf)

    def crossing(self, k: Array, n: Array) -> tuple[Array, Array]:
        """A factor and an exposure that give the slope of `P(y >= k)` in `x`.

        That slope is the factor times the probability of `k` at that exposure. The default holds
        for the Poisson distribution, and so for any mixture of it over a multiplier of its mean.
        """
        return k, n

    def reviewed(self, data: Counts, own: np.ndarray) -> Counts:
        """The counts, if they suit this family. Others are refused, or if traced, invalidated.

        Args:
            own: `(p,)`, true for the variables that have this family.
        """
        return data


class Tilted(DensityFamily):
    """A family whose density is multiplied by `exp(added x)`, as so many more cases would do."""

    inner: DensityFamily = eqx.field(kw_only=True)
    added: Array = eqx.field(kw_only=True)

    def deviance(self, y: Array, n: Array, x: Array) -> Array:
        return self.inner.deviance(y, n, x) - 2 * self.added * x

    def expected_deviance(self, y: Array, n: Array, x: Array, variance: Array) -> Array:
        return self.inner.expected_deviance(y, n, x, variance) - 2 * self.added * x

    def laplace_term(self, y: Array, n: Array, x: Array) -> Array:
        slope, weight = self.inner.slopes(y, n, x, None)
        return self.inner.laplace_term(y, n, x) - self.added * (
            2 * x + (2 * slope + self.added) / weight
        )

    def slopes(self, y: Array, n: Array, x: Array, variance: Array | None) -> tuple[Array, Array]:
        slope, weight = self.inner.slopes(y, n, x, variance)
        return slope + self.added, weight

    def first_guess(self, y: Array, n: Array, level: Array) -> Array:
        return self.inner.first_guess(y, n, level)
