"""The interface of a family: the distribution of an observation, given its latent value.

The symbols of this subpackage are:

    y    an observation, such as a count
    n    its exposure, such as a population or the number examined
    x    its latent value, which is the link of the risk `E[y / n]`: for counts, the log-risk
    g    the slope of the log-density in `x`, `d log p(y | x) / dx`
    w    the weight, which is minus its curvature, `-d^2 log p(y | x) / dx^2`

In a shape such as `(p,)`, `p` is the number of variables; elsewhere `p(y | x)` is the density.

Near `x`, the log-density is to second order that of a Gaussian observation

    z = x + g / w,  with the noise variance 1 / w.

This `z` is the *pseudo-observation*, or the working response of a generalised linear model. Kriging
the pseudo-observations is one step of Newton's method towards the posterior mode, so a solver needs
to know nothing of the family.

`Family` is the least that inference needs. `DensityFamily` derives it from a log-density, and
`CountFamily` adds the name, the link and the distribution function that maps and checks need.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basics.aliases import Numbers
from ..basics.arrays import namespace
from ..data.counts import Counts
from ..results.distributions import averaged
from ..results.prediction import LogNormalPrediction, Prediction


class Pseudo(NamedTuple):
    """Gaussian pseudo-observations of latent values, and the size of their noise.

    Attributes:
        value: `x + g / w`, where `g` and `-w` are the log-density's slope and curvature at `x`.
        deviation: `1 / sqrt(w)`, the standard deviation of the noise.
    """

    value: Array
    deviation: Array


class Family(eqx.Module):
    """The distribution of an observation `y` with exposure `n`, given its latent value `x`.

    The methods work elementwise, and return NumPy's arrays if they are given those. For several
    variables, call `at` first, which gives each observation its own variable's parameters.

    Attributes:
        dispersion: `(p,)` dispersion of each variable, or None if no variable's family has one.
        power: `(p,)` Tweedie power of each variable, or None if no variable's family has one.
    """

    dispersion: Array | None = None
    power: Array | None = None

    gaussian: ClassVar[bool] = False  # whether the pseudo-observations are the same at every `x`

    @abc.abstractmethod
    def pseudo(self, y: Array, n: Array, x: Array, variance: Array | None = None) -> Pseudo:
        """The pseudo-observations `x + g / w`, and their standard deviations `1 / sqrt(w)`.

        Here `g` is the log-density's slope in `x`, and `w` is minus its curvature.

        Args:
            variance: if given, `g` and `w` are averaged over a normal latent value with the mean
                `x` and this variance, as the variational posterior needs.
        """

    @abc.abstractmethod
    def laplace_term(self, y: Array, n: Array, x: Array) -> Array:
        """The family's term in the Laplace deviance: `deviance - (g^2 / w - log w)` at `x`.

        The bracket is the Gaussian deviance of the pseudo-observation, with the slope `g` and the
        weight `w`. Adding this term to a solver's deviance puts the true one in its place.
        """

    @abc.abstractmethod
    def first_guess(self, y: Array, n: Array, level: Array) -> Array:
        """A starting latent value, between the observation's own and the prior mean `level`."""

    def link(self, rate: Array) -> Array:
        """The link function: the latent value at which `y / n` has the mean `rate`."""
        return rate

    def at(self, variables: Numbers) -> Any:
        """The family with parameters for each observation, in the shape of `variables`.

        Args:
            variables: the index of each observation's variable.
        """

        def of_each(parameter: Array) -> Array:
            # Indexing would do, but its derivative is a scatter, which is slow on a GPU.
            xp = namespace(parameter)
            members = xp.asarray(variables)[..., None] == np.arange(len(parameter))
            return (members * parameter).sum(axis=-1)

        return jax.tree.map(of_each, self)

    def one(self, variable: int) -> Any:
        """The family of the variable with this index, whose parameters are scalars."""
        return jax.tree.map(lambda parameter: parameter[variable], self)

    def kinds_of(self, p: int) -> tuple[Any, ...]:
        """The class of each of the `p` variables' families."""
        return (type(self),) * p

    def wrapped(self, wrap: Callable[[Any], "DensityFamily"]) -> "DensityFamily":
        """The family inside a wrapper, such as `Censored`. `Mixed` wraps each variable's family."""
        return wrap(self)


class DensityFamily(Family):
    """A family that is defined by its log-density, which must be concave in `x`.

    The log-density is `constant(y, n) - deviance(y, n, x) / 2`. A subclass needs only `deviance` to
    give pseudo-observations, which follow by automatic differentiation.
    """

    @abc.abstractmethod
    def deviance(self, y: Array, n: Array, x: Array) -> Array:
        """The deviance `-2 (log p(y | x) - constant(y, n))` of each observation.

        Unlike that of a generalised linear model, it keeps every term that has a dispersion in it.
        """

    def constant(self, y: Array, n: Array) -> Array:
        """The part of the log-density that `deviance` leaves out, free of `x` and of parameters."""
        return 0 * y

    def slope_and_weight(
        self, y: Array, n: Array, x: Array, variance: Array | None
    ) -> tuple[Array, Array]:
        """The log-density's slope `g` in `x`, and the weight `w`, which is minus its curvature.

        Args:
            variance: if not None, both are averaged over a normal latent value with the mean `x`
                and this variance.
        """
        slope = jax.grad(lambda x: -self.deviance(y, n, x).sum() / 2)
        weight = jax.grad(lambda x: -slope(x).sum())
        if variance is None:
            return slope(x), weight(x)
        x = jnp.asarray(x)
        return averaged(slope, x, variance), averaged(weight, x, variance)

    def expected_deviance(self, y: Array, n: Array, x: Array, variance: Array) -> Array:
        """The deviance, averaged over a normal latent value with mean `x` and this `variance`."""
        return averaged(lambda x: self.deviance(y, n, x), x, variance)

    def pseudo(self, y: Array, n: Array, x: Array, variance: Array | None = None) -> Pseudo:
        slope, weight = self.slope_and_weight(y, n, x, variance)
        return Pseudo(x + slope / weight, 1 / namespace(weight).sqrt(weight))

    def laplace_term(self, y: Array, n: Array, x: Array) -> Array:
        slope, weight = self.slope_and_weight(y, n, x, None)
        return self.deviance(y, n, x) - slope * (slope / weight) + jnp.log(weight)


class CountFamily(DensityFamily):
    """A family of counts or amounts that a user can name. By default `E[y] = n exp(x)`.

    A new one needs a `name`, `deviance`, `noise` and `cdf`, and a line in `registry.py`. The other
    methods are optional:

    - A closed form for `slope_and_weight` makes it faster.
    - Another link overrides `link`, `first_guess`, `risk`, `steepness` and `result`.
    - `constant` completes the log-likelihood that a fit reports.
    - Censored counts need `largest` and `tail_derivative`, unless the family is a Poisson mixture.

    The only parameters that a family can have fitted are a dispersion and a power.

    Attributes:
        name: the name by which a user asks for the family.
        result: the class of its predictions.
        dispersed: whether it has a dispersion to be fitted.
        powered: whether it has a power to be fitted.
        additive: whether rows that share one risk can be replaced by their sum.
        whole: whether its observations are whole numbers, which can be censored.
    """

    name: ClassVar[str]
    result: ClassVar[type[Prediction]] = LogNormalPrediction
    dispersed: ClassVar[bool] = False
    powered: ClassVar[bool] = False
    additive: ClassVar[bool] = False
    whole: ClassVar[bool] = True

    @abc.abstractmethod
    def noise(self, mean: Array, variance: Array, n: Array) -> Array:
        """The sampling variance `E[Var(y / n | risk)]`, for a risk with this mean and variance."""

    @abc.abstractmethod
    def cdf(self, y: np.ndarray, n: np.ndarray, risk: np.ndarray) -> np.ndarray:
        """The probability of observing `y` or less, at a known risk and the exposure `n`."""

    def first_guess(self, y: Array, n: Array, level: Array) -> Array:
        xp = namespace(level)
        return level + xp.log((y + 0.5) / (n * xp.exp(level) + 0.5))

    def link(self, rate: Array) -> Array:
        return namespace(rate).log(rate)

    def risk(self, mean: Numbers, variance: Numbers | None) -> tuple[Any, Any]:
        """The risk's mean and variance, for a normal latent value with this mean and variance.

        If `variance` is None, the result is the inverse link of `mean`, and None.
        """
        xp = namespace(mean)
        if variance is None:
            return xp.exp(mean), None
        risk = xp.exp(mean + variance / 2)
        return risk, risk**2 * xp.expm1(variance)

    def steepness(self, risk: Numbers, variance: Numbers | float = 0) -> Numbers:
        """The expected derivative `E[d risk / dx]`, for a risk with this mean and variance.

        It is the slope of the inverse link, which carries an error in `x` over to the risk.
        """
        return risk

    def largest(self, n: Array) -> Array:
        """The largest count that is possible at the exposure `n`; by default infinity."""
        return namespace(n).full_like(n, np.inf)

    def tail_derivative(self, k: Array, n: Array) -> tuple[Array, Array]:
        """A factor `c` and an exposure `m` such that `d P(y >= k | n) / dx = c P(y = k | m)`.

        Censored counts get their tail probabilities by integrating this slope. The default, `c = k`
        and `m = n`, holds for the Poisson distribution, and so for any mixture of it over a
        multiplier of its mean.
        """
        return k, n

    def reviewed(self, data: Counts, own: np.ndarray) -> Counts:
        """Check that counts suit this family, and return them.

        Unsuitable counts raise an error, or are marked as invalid if they are traced.

        Args:
            own: `(p,)`, true for the variables that have this family.
        """
        return data


class Tilted(DensityFamily):
    """An exponentially tilted family, whose density is multiplied by `exp(added x)`.

    For a Poisson count that is the effect of `added` more cases. It carries Jeffreys's prior for a
    level of a category that has no case.

    Attributes:
        inner: the family before tilting.
        added: the fraction of a case that is added to each observation.
    """

    inner: DensityFamily = eqx.field(kw_only=True)
    added: Array = eqx.field(kw_only=True)

    def deviance(self, y: Array, n: Array, x: Array) -> Array:
        return self.inner.deviance(y, n, x) - 2 * self.added * x

    def expected_deviance(self, y: Array, n: Array, x: Array, variance: Array) -> Array:
        return self.inner.expected_deviance(y, n, x, variance) - 2 * self.added * x

    def laplace_term(self, y: Array, n: Array, x: Array) -> Array:
        slope, weight = self.inner.slope_and_weight(y, n, x, None)
        return self.inner.laplace_term(y, n, x) - self.added * (
            2 * x + (2 * slope + self.added) / weight
        )

    def slope_and_weight(
        self, y: Array, n: Array, x: Array, variance: Array | None
    ) -> tuple[Array, Array]:
        slope, weight = self.inner.slope_and_weight(y, n, x, variance)
        return slope + self.added, weight

    def first_guess(self, y: Array, n: Array, level: Array) -> Array:
        return self.inner.first_guess(y, n, level)
