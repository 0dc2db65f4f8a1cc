"""The imputation of censored counts, from their bounds and their latent values.

The slope of a family's log-density in the latent value `x` is linear in the count. The slope of an
interval's log-probability is the mean of that slope over the interval, and its curvature holds the
variance. So the moments of a censored count follow from `interval`, with no sum over the counts
between its bounds.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..basics.aliases import ArrayLike
from ..basics.arrays import is_concrete, namespace, on_device, special, to_host
from ..basics.checks import as_level
from ..basics.status import first_status
from ..data.base import sites_of
from ..data.counts import Counts, upper_bounds, usable_counts
from ..families.censored import interval
from ..families.family import CountFamily, DensityFamily
from ..families.poisson import Poisson
from ..results.counts import least_count
from ..results.distributions import WEIGHTS, at_nodes
from ..results.prediction import Prediction, distribution_of
from ..results.streaming import Evaluated
from ..results.validation import Hidden
from ..runtime.programs import light


class _Bounded(NamedTuple):
    """Counts from `low` to `high`, whose latent values are normal with a `mean` and `variance`."""

    family: CountFamily
    low: Array
    high: Array
    exposure: Array
    mean: Array
    variance: Array

    @staticmethod
    def of(
        family: CountFamily, cells: tuple[Array, ...], risk: Array, variance: Array
    ) -> "_Bounded":
        """Bounded counts from their `cells` (low, high, exposure) and their risks' moments."""
        normal = distribution_of(family.result).normal
        return _Bounded(family, *cells, *normal(risk, variance))  # type: ignore[call-arg]

    def moments(self, updating: bool) -> tuple[Array, Array]:
        """Each count's mean and variance.

        Args:
            updating: whether the latent values' moments have yet to take the bounds into account.
        """
        logs, means, variances = at_nodes(self._given, self.mean, self.variance)
        xp = namespace(means)
        logs = np.log(WEIGHTS).astype(means.dtype)[:, None] + (logs if updating else 0)
        shares = special(logs, means).softmax(logs, axis=0)
        mean = (shares * means).sum(axis=0)
        return mean, (shares * (variances + xp.square(means - mean))).sum(axis=0)

    def _given(self, x: Array) -> tuple[Array, Array, Array]:
        """The log-probability of the bounds, and the count's mean and variance, at a latent `x`."""
        family, low, high, n, *_ = self
        xp, found = namespace(self, x), interval(family, low, high, n, x)
        # The slope is linear in the count. Two counts far apart fix that line without cancellation.
        far = xp.minimum(1 + n * family.risk(x, None)[0] + low, family.largest(n))
        first = family.slope_and_weight(0 * far, n, x, None)[0]
        rise = (family.slope_and_weight(far, n, x, None)[0] - first) / far
        mean = xp.clip((found.slope - first) / rise, low, high)
        variance = (family.slope_and_weight(mean, n, x, None)[1] - found.weight) / rise**2
        most = (mean - low) * xp.minimum(high - mean, np.finfo(np.float32).max ** 0.5)
        return found.log, mean, xp.clip(variance, 0, xp.where(xp.isinf(high), np.inf, most))

    def chance_of_at_most(self, counts: Any, which: np.ndarray) -> np.ndarray:
        """The CDF at `counts`, given the bounds, for the rows `which`. It runs on the host."""
        family, (low, high, n, mean, variance) = self.family, (x[which] for x in self[1:])

        def share(x: Any) -> Any:
            part, whole = (
                interval(family, low, top, n, x).log for top in (counts.clip(low, high), high)
            )
            return np.exp(part - whole)

        return WEIGHTS @ at_nodes(share, mean, variance) * (counts >= low)


class Imputed(Prediction):
    """A `Prediction` of counts within their bounds. Quantiles are only found outside `jit`."""

    _bounded: _Bounded

    def quantile(self, probability: ArrayLike) -> Array:
        """Find each row's least count that is not exceeded with some probability.

        Args:
            probability: one number between 0 and 1.

        Returns:
            `(n,)` whole numbers within the counts' bounds.
        """
        bounded, level = self._on_host(), float(as_level(probability, "probability"))
        high = np.minimum(bounded.high, bounded.family.largest(bounded.exposure))
        mean, free = np.asarray(self.mean, float), np.asarray(self.variance) > 0
        low, high = np.where(free, bounded.low - 1, mean), np.where(free, high, mean)
        return on_device(least_count(bounded.chance_of_at_most, level, low, high))

    def interval(self, level: ArrayLike = 0.95) -> tuple[Array, Array]:
        """Find an interval with equal tails for each row's count.

        Args:
            level: one number between 0 and 1. The bounds belong to the interval, so it holds at
                least this probability.

        Returns:
            The `(n,)` lower and upper bounds, which are whole numbers.
        """
        tail = (1 - as_level(level)) / 2
        return self.quantile(tail), self.quantile(1 - tail)

    def exceedance(self, threshold: ArrayLike) -> Array:
        """Find the probability that each row's count is above a threshold.

        Args:
            threshold: one count, or one for each row.

        Returns:
            `(n,)` probabilities.
        """
        bounded, mean = self._on_host(), np.asarray(self.mean, float)
        threshold = np.broadcast_to(np.asarray(threshold, float), mean.shape)
        chance = np.where(np.isnan(mean), np.nan, mean > threshold)
        rows = np.flatnonzero(np.asarray(self.variance) > 0)
        chance[rows] = 1 - bounded.chance_of_at_most(np.floor(threshold[rows]), rows)
        return on_device(chance.clip(0, 1))

    def _on_host(self) -> Any:
        """The `_Bounded` counts as float64 NumPy arrays. Traced ones are refused."""
        if not is_concrete(self):
            raise ValueError("the bounds of a count are whole numbers, found outside jit and vmap")
        return jax.tree.map(lambda x: x.astype(float), to_host(self._bounded))


@light("variable")
def imputed(
    family: DensityFamily, data: Counts, variable: int, risks: Evaluated, status: Array
) -> Imputed:
    """Impute a variable's censored and missing counts from the posterior of each row's risk."""
    xp, bounds = namespace(data.counts), upper_bounds(data)
    counts, exposure = data.counts[:, variable], data.exposure[:, variable]
    high = xp.full_like(counts, -1) if bounds is None else bounds[:, variable]
    free = ((high >= 0) | xp.isnan(counts)) & (exposure > 0) & (risks.mean > 0)
    cells = (
        xp.where(free & (high >= 0), counts, 0),
        xp.where(free & (high >= 0), high, np.inf),
        xp.where(free, exposure, 1),
    )
    moments = xp.where(free, risks.mean, 0.5), xp.where(free, risks.variance, 0.01)
    bounded = _Bounded.of(family.one(variable), cells, *moments)
    mean, variance = bounded.moments(updating=False)
    known = xp.where(exposure == 0, 0, xp.where(high >= 0, np.nan, counts))
    status = first_status(status, xp.asarray(risks.status).max())
    parts = xp.where(free, mean, known), xp.where(free, variance, 0 * known)
    mean, variance = (xp.where(xp.asarray(status) == 0, x, np.nan) for x in parts)
    return Imputed(mean, variance, status, bounded)


def held_out_counts(
    family: CountFamily, data: Counts, variable: int, risk: Array, variance: Array
) -> Hidden | None:
    """The moments and deviances of a variable's censored rows, given bounds and held-out risks.

    The result is None if no count is censored.

    Args:
        risk, variance: the held-out mean and variance of the risk at the variable's observed rows.
    """
    if (bounds := upper_bounds(data)) is None or not family.whole:
        return None
    xp, rows = namespace(risk), sites_of(data).seen[variable]
    counts, exposure, high = (x[rows, variable] for x in (*usable_counts(data)[:2], bounds))
    free = (high >= 0) & (risk > 0)
    cells = xp.where(free, counts, 0), xp.where(free, high, np.inf), xp.where(free, exposure, 1)
    bounded = _Bounded.of(family, cells, xp.where(free, risk, 0.5), xp.where(free, variance, 0.01))
    mean, spread = bounded.moments(updating=True)
    plain = interval(Poisson(), *cells, xp.log(xp.where(free, risk, 0.5)))
    return Hidden(high >= 0, mean / cells[2], spread / cells[2] ** 2, -2 * plain.log)
