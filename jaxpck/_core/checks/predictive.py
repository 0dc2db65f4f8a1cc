"""The predictive distribution of held-out counts: the family's, mixed over the held-out risk.

A risk is a function of a standard normal number `z`. A large count's probability changes within a
narrow band of `z`, so the integrals take the trapezoid rule in `t`, with
`z = centre + width sinh t`. Its nodes are dense in that band and still cover the rest. All of this
runs on the host, in float64.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from scipy.special import logsumexp, ndtr

from ..families.family import CountFamily
from ..results.distributions import DISTRIBUTIONS
from ..runtime.chunks import run_blocks

_STRIP = 1024  # counts that are scored at once
_KNOTS = 96  # counts at which the CDF is evaluated for the CRPS
_SHARP = 0.1  # a band's width in `z` below which the CRPS takes a count's noise as normal
_TINY = 1e-300


class _Rule(NamedTuple):
    """A quadrature rule: its reach in `z`, and its step in `t`."""

    reach: float
    step: float


_FINE, _ROUGH = _Rule(8.5, 0.15), _Rule(4.5, 0.5)


class Forecasts(eqx.Module):
    """`(m,)` held-out counts, each with the prediction of its risk that was made without it.

    Attributes:
        counts: each count, or its lower bound if it is censored.
        at_most: the upper bound of a censored count, and -1 for an exact one.
        mean, variance: the moments of each count's predicted risk.
        floor: the least risk, which matters where the risk's distribution is normal.
        live: whether a count is to be scored.
        family: the counts' distribution, with a value of each parameter for each count.
        kind: the name of the risk's distribution, a key of `DISTRIBUTIONS`.
    """

    counts: Array
    at_most: Array
    exposure: Array
    mean: Array
    variance: Array
    floor: Array
    live: Array
    family: CountFamily
    kind: str = eqx.field(static=True)


class Predictive:
    """The predictive distributions of held-out counts, with their CDFs and their scores.

    Args:
        forecasts: the counts and the predictions of their risks.
        near: nearly the same forecasts, whose nodes and knots are to be used. Scores that share
            those differ smoothly, as finite differences need.
    """

    def __init__(self, forecasts: Forecasts, near: Forecasts | None = None) -> None:
        self._near = None if near is None else Predictive(near)
        own = jax.tree.map(lambda x: np.asarray(x, float), forecasts)
        normal, self.function, self.inverse = DISTRIBUTIONS[own.kind]
        self.level, spread = normal(own.mean, own.variance)
        self.deviation, self.forecasts, self.whole = np.sqrt(spread), own, own.family.whole
        self.low = np.round(own.counts) if self.whole else own.counts
        self.high = np.where(own.at_most < 0, self.low, np.round(own.at_most))

    def scores(self) -> np.ndarray:
        """`(4, m)` values for the counts `y`: `P(Y < y)`, `P(Y <= y)`, the log score and the CRPS.

        A censored count is scored by the probability of its bounds.
        """
        found, rows = np.zeros((4, len(self.low))), np.flatnonzero(self.forecasts.live)
        if len(rows):
            strips = np.array_split(rows, -(-len(rows) // _STRIP))
            found[:, rows] = np.hstack(list(run_blocks(self._scores, strips)))
        return found

    def at_most(self, counts: np.ndarray, rows: np.ndarray, rule: _Rule = _FINE) -> np.ndarray:
        """The predictive CDF `P(Y <= counts)` of some rows, with one count for each."""
        usable = np.where(np.isinf(counts), 0, counts.clip(0))
        risks, logs = self._nodes(usable, rows, rule)
        weights, exposure = np.exp(logs), self.forecasts.exposure[rows, None]
        chances = self._family(rows[:, None]).cdf(usable[:, None], exposure, risks)
        found = (weights * chances).sum(axis=1) / weights.sum(axis=1)
        return np.where(np.isinf(counts), 1, found.clip(0, 1) * (counts >= 0))

    def _scores(self, rows: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):  # far nodes overflow, and have no weight
            low, high = self.low[rows], self.high[rows]
            up_to = self.at_most(high, rows)
            below = self.at_most(low - 1, rows) if self.whole else up_to * (low > 0)
            between = np.log(np.maximum(up_to - below, np.finfo(float).eps))
            logs = np.where(high > low, between, self._log_density(rows))
            return np.stack([below, up_to, -logs, self._crps(rows)])

    def _log_density(self, rows: np.ndarray) -> np.ndarray:
        """The log of the predictive probability, or density, of some rows' own counts."""
        (risks, logs), family = (
            self._nodes(self.low[rows], rows, _FINE),
            self._family(rows[:, None]),
        )
        counts, exposure = (x[rows, None] + 0 * logs for x in (self.low, self.forecasts.exposure))
        deviances = family.deviance(counts, exposure, family.link(risks))
        densities = family.constant(counts, exposure) - np.nan_to_num(deviances, nan=np.inf) / 2
        return logsumexp(logs + densities, axis=1)

    def _crps(self, rows: np.ndarray) -> np.ndarray:
        """The continuous ranked probability score (CRPS) of some rows.

        For the CDF `F`, that is the sum or integral of `F^2` below the count and of `(1 - F)^2`
        from it on. Between the bounds of a censored count nothing is known, and nothing is added.
        """
        low, high, knots = (
            self.low[rows, None],
            self.high[rows, None],
            (self._near or self)._knots(rows),
        )
        knots = np.sort(np.hstack([knots, low, np.where(np.isinf(high), low, high)]), axis=1)
        fresh = np.diff(knots, axis=1, prepend=-1) > 0
        cdf = self._rough_cdf(knots[fresh], rows[np.nonzero(fresh)[0]])
        cdf, total = cdf[np.cumsum(fresh).reshape(fresh.shape) - 1], 0
        for squares, wanted in [
            (cdf**2, knots[:, 1:] <= low),
            ((1 - cdf) ** 2, knots[:, :-1] >= high),
        ]:
            # The trapezoid rule, with the correction that makes it exact for one whole step.
            areas = np.diff(knots) * (squares[:, :-1] + squares[:, 1:]) - self.whole * np.diff(
                squares
            )
            total += (areas * wanted).sum(axis=1) / 2
        return total  # type: ignore[return-value]

    def _knots(self, rows: np.ndarray) -> np.ndarray:
        """`(m, K)` counts that span each row's distribution, and are densest about its middle."""
        family, exposure = self._family(rows[:, None]), self.forecasts.exposure[rows, None]
        risks = self._risks(rows, np.array([-4.5, -0.5, 0, 0.5, 4]))
        means, noises = exposure * risks, exposure * np.sqrt(family.noise(risks, 0, exposure))
        first = np.maximum(means[:, 0] - 5 * noises[:, :3].max(axis=1), 0)
        last = np.minimum(
            means[:, 4] + 8 * noises[:, 2:].max(axis=1) + 2 * self.whole,
            family.largest(exposure[:, 0]),
        )
        scale = np.minimum(
            np.hypot(means[:, 3] - means[:, 1], noises[:, 2]), means[:, 2] + self.whole
        )
        ends = [np.arcsinh((x - means[:, 2]) / scale) for x in (first, last)]
        steps = np.linspace(ends[0], ends[1], _KNOTS)
        knots = (means[:, 2] + scale * np.sinh(steps)).T.clip(0)
        return np.round(knots) if self.whole else knots

    def _rough_cdf(self, counts: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """A quick CDF for the CRPS: normal for large, precise counts, else by a coarse rule."""
        gap, noise = self._on_latent_scale(counts, rows)
        spread = np.hypot(self.deviation[rows], noise)
        cdf, width = ndtr(gap / spread), (self._near or self)._band(counts, rows)[1]
        if len(wide := np.flatnonzero(~(width < _SHARP) | (counts < 1 / _SHARP**2))):
            cdf[wide] = self.at_most(counts[wide], rows[wide], _ROUGH)
        return cdf

    def _on_latent_scale(
        self, counts: np.ndarray, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each count's distance from its prediction, and its noise, on the risk's normal scale.

        The noise is a standard deviation, by the delta method.
        """
        family, exposure = self._family(rows), self.forecasts.exposure[rows]
        rate = np.minimum(counts + 0.5 * self.whole, family.largest(exposure) - 0.5) / exposure
        rate = np.maximum(rate, 1e-3 * self._risks(rows, np.zeros(1))[:, 0])
        latent = self.inverse(rate)
        slope = (latent - self.inverse(rate * (1 - 1e-6))) / (1e-6 * rate)
        return latent - self.level[rows], slope * np.sqrt(family.noise(rate, 0, exposure))

    def _band(self, counts: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The centre and the width of the band of `z` in which these counts are likely."""
        (gap, noise), deviation = self._on_latent_scale(counts, rows), self.deviation[rows]
        spread = np.hypot(deviation, noise)
        return np.nan_to_num(gap * deviation / spread**2), np.fmin(noise / spread, 1)

    def _nodes(self, counts: np.ndarray, rows: np.ndarray, rule: _Rule) -> tuple[np.ndarray, ...]:
        """Quadrature for these counts' probabilities: `(m, N)` risks, and their log weights."""
        centre, width = (self._near or self)._band(counts, rows)
        ends = [np.arcsinh((x - centre) / width) for x in (-rule.reach, rule.reach)]
        own = np.arcsinh(rule.reach)  # about the centre itself
        first, last = np.minimum(ends[0], -own), np.maximum(ends[1], own)
        count = int(np.ceil(np.max(last - first, initial=0) / rule.step)) + 2
        t, step = np.linspace(first, last, count, retstep=True)
        z = (centre + width * np.sinh(t)).T
        logs = np.log(step * width * np.cosh(t) / np.sqrt(2 * np.pi)).T - z**2 / 2
        return self._risks(rows, z), logs

    def _risks(self, rows: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The risks of some rows at standard normal values `z`, kept above their floor."""
        risks = self.function(self.level[rows, None] + self.deviation[rows, None] * z)
        return np.maximum(risks, np.maximum(self.forecasts.floor[rows, None], _TINY))

    def _family(self, rows: np.ndarray) -> Any:
        """The `CountFamily` of some rows, whose methods then take and give NumPy arrays."""
        return jax.tree.map(lambda x: x[rows], self.forecasts.family)
