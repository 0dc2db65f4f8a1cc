"""Counts that are known only to lie in an interval, for any family of whole numbers.

The probability of a short interval is the sum over its counts. A long or an open one is found from
its tails. As `x` grows, `P(y >= k)` rises from 0 to 1, and its slope is a multiple of the family's
own probability of `k`. So either tail at `k` is an integral of that probability over the latent
value. The smaller tail is integrated, which keeps its digits however far out it lies. This needs no
incomplete gamma or beta function, whose derivatives in a dispersion JAX lacks.

Either way the probability is a signed sum of the family's densities. Its slope and its curvature
follow from theirs, as those of a mixture do.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..basics.arrays import epsilon, is_concrete, namespace, safe_sqrt, special, without_gradient
from ..data.bounds import SHORT
from ..results.distributions import NODES, WEIGHTS, at_nodes
from .family import CountFamily, DensityFamily

# Gauss-Legendre nodes in the square root of the distance, since a tail bends most at its start.
_ROOTS, _WIDTHS = np.polynomial.legendre.leggauss(20)
_STEPS = np.append(((_ROOTS + 1) / 2) ** 2, 1)
_WIDTHS = np.append(_WIDTHS * (_ROOTS + 1) / 2, 0)
# The fall of the log-density over a tail's nodes, and the greatest distance in `x` that they span.
_DROP, _FARTHEST = 16.0, 25.0
_TRIALS = np.geomspace(1 / 6, 4, 12)  # multiples of the move that a quadratic would need
_MATCHING_STEPS, _RIDGE = 6, 1e-4
# Far inside its interval a count has almost no weight, so machine epsilon to this power is added.
_LEAST_WEIGHT = 0.75


class _Terms(NamedTuple):
    """The terms `size exp(log)` of a signed sum of densities, along the first axis.

    Attributes:
        slope, weight: the slope of each `log` in `x`, and minus its curvature.
    """

    size: Array
    log: Array
    slope: Array
    weight: Array


class Interval(NamedTuple):
    """The log-probability of an interval of counts, its slope in `x`, and minus its curvature."""

    log: Array
    slope: Array
    weight: Array


def interval(family: CountFamily, low: Array, high: Array, n: Array, x: Array) -> Interval:
    """The log-probability and its slopes, for a count from `low` to `high` (perhaps infinite)."""
    given = family, low, high, n, x
    is_short = (high - low < SHORT).all()
    if is_concrete(is_short):
        return (_by_counts if is_short else _by_tails)(*given)
    return jax.lax.cond(is_short, _by_counts, _by_tails, *given)


def _by_counts(family: CountFamily, low: Array, high: Array, n: Array, x: Array) -> Interval:
    """An `Interval` of at most `SHORT` counts, by adding up their probabilities."""
    xp = namespace(family, low, high, n, x)
    counts = low + np.arange(SHORT, dtype=x.dtype).reshape(-1, *[1] * x.ndim)
    size = (counts <= xp.minimum(high, family.largest(n))).astype(x.dtype)
    counts, x = xp.where(size > 0, counts, low), x + 0 * counts
    log = family.constant(counts, n) - family.deviance(counts, n, x) / 2
    return _mixture(_Terms(size, log, *family.slope_and_weight(counts, n, x, None)))


def _by_tails(family: CountFamily, low: Array, high: Array, n: Array, x: Array) -> Interval:
    """An `Interval` of any length, from the tail probabilities at its two ends."""
    xp = namespace(family, low, high, n, x)
    closed = high < family.largest(n)
    edges = xp.stack([low + 0 * x, xp.where(closed, high, 0) + 1 + 0 * x])
    present = xp.stack([low > 0 * x, closed & (x == x)])
    tails, is_upper = _smaller_tails(family, xp.where(present, edges, 1), n, x + 0 * edges)
    # The probability is P(y >= low) - P(y > high), and each of those is a tail or 1 less a tail.
    signs = xp.where(is_upper, 1, -1).astype(x.dtype) * present
    tails = tails._replace(size=tails.size * xp.stack([signs[0], -signs[1]]))
    spans = (~present[0] | ~is_upper[0]) & (~present[1] | is_upper[1])
    whole = _Terms(spans.astype(x.dtype), *[xp.zeros_like(x)] * 3)
    pairs = zip(tails, whole, strict=True)
    return _mixture(_Terms(*(xp.concatenate([a.reshape(-1, *x.shape), b[None]]) for a, b in pairs)))


def _mixture(terms: _Terms) -> Interval:
    """The logarithm of a signed sum of densities, with its slope and minus its curvature."""
    xp = namespace(terms)
    logs = xp.where(terms.size != 0, terms.log, -np.inf)
    top = without_gradient(logs.max(axis=0))
    parts = terms.size * xp.exp(logs - top)
    shares = parts / (total := parts.sum(axis=0))
    slopes = xp.where(parts != 0, terms.slope, 0)
    slope = (shares * slopes).sum(axis=0)
    weight = (shares * (terms.weight - xp.square(slopes - slope))).sum(axis=0)
    return Interval(top + xp.log(total), slope, xp.maximum(weight, 0))


def _smaller_tails(family: CountFamily, k: Array, n: Array, x: Array) -> tuple[_Terms, Array]:
    """The quadrature terms of the smaller of `P(y >= k)` and `P(y < k)`; true if the former."""
    xp = namespace(family, k, n, x)
    factor, n = family.tail_derivative(k, n)
    is_upper, reach = _reach(*without_gradient((family, k, n, x)))
    steps, widths = (v.astype(x.dtype).reshape(-1, *[1] * x.ndim) for v in (_STEPS, _WIDTHS))
    nodes = x + steps * reach
    slope, weight = family.slope_and_weight(k, n, nodes, None)
    log = family.constant(k, n) - family.deviance(k, n, nodes) / 2
    # Beyond the last node the tail is taken as exponential.
    size = widths * xp.abs(reach) + (widths == 0) / xp.abs(slope[-1])
    return _Terms(factor * size, log, slope, weight), is_upper


def _reach(family: CountFamily, k: Array, n: Array, x: Array) -> tuple[Array, Array]:
    """Whether the density of `k` rises with `x`, and a move that lowers its log by `_DROP`."""
    xp = namespace(family, k, n, x)
    slope, weight = family.slope_and_weight(k, n, x, None)
    side = xp.where(slope > 0, -1, 1).astype(x.dtype)
    quadratic = 2 * _DROP / (xp.abs(slope) + xp.hypot(slope, xp.sqrt(2 * _DROP * weight)))
    trials = xp.minimum(quadratic, _FARTHEST) * _TRIALS.astype(x.dtype).reshape(-1, *[1] * x.ndim)
    trials = xp.minimum(trials, _FARTHEST)
    drops = (family.deviance(k, n, x + side * trials) - family.deviance(k, n, x)) / 2
    return slope > 0, side * xp.where(drops > _DROP, trials, trials[-1]).min(axis=0)


def matched(at: Callable[[Array], Interval], mean: Array, variance: Array) -> Interval:
    """The Gaussian factor that stands for a likelihood in a posterior with these moments.

    This is the fixed point of expectation propagation (Minka 2001): putting the likelihood in the
    factor's place must change neither moment. The variational factor would make the posterior too
    narrow beside an interval's steep side. In the standardised latent value `z`, the factor is
    `exp(-a z - b (z^2 - 1) / 2)`, and `a` and `b` minimise the log of the posterior mean of the
    likelihood over the factor. That minimum is the `log` of the result.
    """
    local, logs = at(mean), at_nodes(lambda x: at(x).log, mean, variance)
    xp, deviation = namespace(logs), safe_sqrt(variance)
    z, log_weights = (
        v.astype(mean.dtype).reshape(-1, *[1] * mean.ndim) for v in (NODES, np.log(WEIGHTS))
    )
    square = (z**2 - 1) / 2
    # The search is for a correction to the likelihood's own quadratic at the mean.
    logs += log_weights - local.slope * deviation * z + local.weight * variance * square

    def step(logs: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        shares = special(logs).softmax(logs + found[0] * z + found[1] * square, axis=0)
        first, second = ((shares * v).sum(axis=0) for v in (z, square))
        u, v = z - first, square - second
        uu, uv, vv = ((shares * w).sum(axis=0) for w in (u * u + _RIDGE, u * v, v * v + _RIDGE))
        a, b = (x / (uu * vv - uv**2) for x in (uv * second - vv * first, uv * first - uu * second))
        length = xp.maximum(xp.maximum(xp.abs(a), 2 * xp.abs(b)), 1)
        return found[0] + a / length, found[1] + b / length

    found, fixed = (0 * mean, 0 * mean), without_gradient(logs)
    if xp is np:
        for _ in range(_MATCHING_STEPS):
            found = step(fixed, found)
    else:
        found = jax.lax.fori_loop(0, _MATCHING_STEPS, lambda _, x: step(fixed, x), found)
    a, b = step(logs, step(logs, found))  # two of Newton's steps give two derivatives
    widened = variance + epsilon(mean) ** 0.75  # for a start with no variance
    return Interval(
        special(logs).logsumexp(logs + a * z + b * square, axis=0),
        local.slope - a / xp.sqrt(widened),
        xp.maximum(local.weight + b / widened, 0),
    )


class Censored(DensityFamily):
    """A family of interval-censored counts, whose density is the probability of the interval.

    Attributes:
        inner: the family of the counts before censoring.
        at_most: the upper bounds. A count lies from `y` to `at_most` wherever that is larger than
            `y`, and is exact elsewhere.
        short: whether every interval is known to hold at most `SHORT` counts.
    """

    inner: CountFamily = eqx.field(kw_only=True)
    at_most: Array = eqx.field(kw_only=True)
    short: bool = eqx.field(static=True, kw_only=True)

    def deviance(self, y: Array, n: Array, x: Array) -> Array:
        return self._either(y, -2 * self._interval(y, n)(x).log, self.inner.deviance(y, n, x))

    def constant(self, y: Array, n: Array) -> Array:
        return self._either(y, 0, self.inner.constant(y, n))

    def slope_and_weight(
        self, y: Array, n: Array, x: Array, variance: Array | None
    ) -> tuple[Array, Array]:
        at = self._interval(y, n)
        found = at(x) if variance is None else matched(at, x, variance)
        slope, weight = self.inner.slope_and_weight(y, n, x, variance)
        least = epsilon(x) ** _LEAST_WEIGHT
        return self._either(y, found.slope, slope), self._either(y, found.weight + least, weight)

    def expected_deviance(self, y: Array, n: Array, x: Array, variance: Array) -> Array:
        found = matched(self._interval(y, n), x, variance)
        return self._either(y, -2 * found.log, self.inner.expected_deviance(y, n, x, variance))

    def first_guess(self, y: Array, n: Array, level: Array) -> Array:
        expected = n * self.inner.risk(level, None)[0]
        return self.inner.first_guess(nearest_within(expected, y, self.at_most), n, level)

    def _interval(self, y: Array, n: Array) -> Callable[[Array], Interval]:
        """The `Interval` of each censored count, as a function of the latent value."""
        # An exact count, which may be fractional, stands in as 0.
        low, high = self._either(y, y, 0), self._either(y, self.at_most, 0)
        return partial(_by_counts if self.short else interval, self.inner, low, high, n)

    def _either(self, y: Array, censored: Array | int, exact: Array | int) -> Array:
        return namespace(self, y, censored, exact).where(self.at_most > y, censored, exact)


def censored(family: DensityFamily, at_most: Array | None, short: bool = False) -> DensityFamily:
    """The family of counts with the upper bounds `at_most`; unchanged if those are None.

    Only families of whole numbers are wrapped. `short` promises that every interval holds at most
    `SHORT` counts.
    """
    if at_most is None:
        return family
    return family.wrapped(
        lambda own: Censored(inner=own, at_most=at_most, short=short) if own.whole else own
    )


def nearest_within(expected: Array, y: Array, at_most: Array | None) -> Array:
    """The counts, with each censored one as near to its expectation as its bounds allow."""
    if at_most is None:
        return y
    xp = namespace(expected, y, at_most)
    return xp.where(at_most > y, xp.clip(expected, y, at_most), y)
