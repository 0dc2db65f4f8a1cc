"""The binomial family with the logit link, for cases among a number examined."""

from typing import Any, ClassVar

import numpy as np
from jax import Array
from scipy.special import betainc

from ..basics.aliases import Numbers
from ..basics.arrays import namespace, on_host_if_concrete, special
from ..basics.messages import refuse_rows
from ..data.counts import Counts, invalid_if
from ..results.distributions import averaged, of_logistic
from ..results.prediction import LogitNormalPrediction, Prediction
from .family import CountFamily
from .poisson import Poisson


def logistic_slope_and_weight(
    hits: Array, misses: Array, x: Array, variance: Array | None
) -> tuple[Array, Array]:
    """The slope and the weight of `hits log p + misses log(1 - p)` in the log-odds `x` of `p`.

    The weight is minus the curvature. With a `variance`, both are averaged over a normal about `x`.
    """
    expit = special(x).expit

    def exactly(x: Numbers) -> tuple[Array, Array]:
        chance, rest = expit(x), expit(-x)
        return hits * rest - misses * chance, (hits + misses) * chance * rest

    if variance is None:
        return exactly(x)
    slope = averaged(lambda x: exactly(x)[0], x, variance)
    return slope, averaged(lambda x: exactly(x)[1], x, variance)


class Binomial(CountFamily):
    """The binomial family: `y` cases in `n` trials, where `x` is the log-odds of the risk."""

    name: ClassVar[str] = "binomial"
    result: ClassVar[type[Prediction]] = LogitNormalPrediction
    additive: ClassVar[bool] = True

    def slope_and_weight(
        self, y: Array, n: Array, x: Array, variance: Array | None
    ) -> tuple[Array, Array]:
        return logistic_slope_and_weight(y, n - y, x, variance)

    def deviance(self, y: Array, n: Array, x: Array) -> Array:
        cases, others = (-namespace(x).logaddexp(0, sign * x) for sign in (-1, 1))
        return Poisson().deviance(y, n, cases) + Poisson().deviance(n - y, n, others)

    def noise(self, mean: Array, variance: Array, n: Array) -> Array:
        return (mean * (1 - mean) - variance) / n

    def cdf(self, y: np.ndarray, n: np.ndarray, risk: np.ndarray) -> np.ndarray:
        return np.where(y < n, betainc(np.maximum(n - y, 1e-9), y + 1, 1 - risk), 1)

    def constant(self, y: Array, n: Array) -> Array:
        poisson = Poisson().constant
        return poisson(y, n) + poisson(n - y, n) - poisson(n, n)

    def first_guess(self, y: Array, n: Array, level: Array) -> Array:
        expit = special(level).expit
        ratio = (y + 0.5) / (n * expit(level) + 0.5) * (n * expit(-level) + 0.5) / (n - y + 0.5)
        return level + super().link(ratio)

    def link(self, rate: Array) -> Array:
        return special(rate).logit(rate)

    def risk(self, mean: Numbers, variance: Numbers | None) -> tuple[Any, Any]:
        return (
            (special(mean).expit(mean), None) if variance is None else of_logistic(mean, variance)
        )

    def steepness(self, risk: Numbers, variance: Numbers | float = 0) -> Numbers:
        return risk * (1 - risk) - variance

    def largest(self, n: Array) -> Array:
        return n

    def tail_derivative(self, k: Array, n: Array) -> tuple[Array, Array]:
        return k * (n + 1 - k) / (n + 1), n + 1

    def reviewed(self, data: Counts, own: np.ndarray) -> Counts:
        y, n, at_most = on_host_if_concrete((data.counts, data.exposure, data.at_most))
        xp = namespace(y, n, at_most)
        excess, healthy = (y > n) & own, (y if at_most is None else xp.fmax(y, at_most)) < n
        saturated = ~healthy.any(axis=0) & own
        if xp is not np:
            return invalid_if(excess.any() | saturated.any(), data)
        rule = "must not exceed the exposure, which for the binomial family is the number examined"
        refuse_rows(excess, y, "counts", data.names, rule)  # type: ignore[arg-type]
        for a in np.flatnonzero(saturated):
            said = "all who were examined {} cases of {!r}, so its risk cannot be mapped"
            raise ValueError(said.format("may be" if (y < n)[:, a].any() else "are", data.names[a]))
        return data
