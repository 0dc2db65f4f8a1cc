"""Sums over pairs by distance and by time lag. The pairs are listed on the host."""

from itertools import pairwise

import numpy as np

from ..._wording import Message
from ..basics.aliases import Numbers
from ..basics.arrays import concrete, epsilon, namespace
from ..data.observations import Observations, sum_into
from .estimators import PASSES, VariablePair, columns

SAMPLE = 1_000_000  # pairs in each class of lags
_CLASSES = 5


def default_lags(times: np.ndarray) -> np.ndarray:
    """Default edges of the classes of time lags: single steps, widening to a third of the span."""
    if len(distinct := np.unique(times).astype(float)) < 2:
        raise ValueError(Message("a variogram with `time=` needs rows at two times, or more"))
    span = np.ptp(distinct)
    step = max(float(np.median(np.diff(distinct))), span / 1000)
    steps = np.unique(np.round(np.geomspace(1, max(span / 3 / step, 2), _CLASSES)))
    return np.append(0, (steps + 0.5) * step)


def timed_sums(
    table: Observations,
    variables: tuple[int, int],
    edges: np.ndarray,
    lags: np.ndarray,
    estimator: str,
    sample: int,
    seed: int,
) -> tuple[list[Numbers], np.ndarray, bool]:
    """Sum an estimator's terms for two variables, by class of time lags and by distance.

    The first of the bins in space is the distance 0, and the first in time the lag 0. A class of
    lags with more than `sample` pairs is sampled.

    Returns:
        Each pass's `(4, bins)` sums, the `(bins,)` sums of the time lags, and whether any pairs
        were sampled.
    """
    a, b = variables
    points = concrete(table.points)
    rows = np.intersect1d(concrete(table.rows[a]), concrete(table.rows[b]))
    rows = rows[np.argsort(points[rows, -1], kind="stable")]
    places, times = points[rows, :-1].astype(float), points[rows, -1].astype(float)
    own, live = columns(table, rows, a, b, np.ones(len(rows), bool), estimator)  # type: ignore[arg-type]
    # Rounding must not split the pairs that lie on an edge.
    slack = 4 * epsilon(points) * np.abs(points).max(axis=0).astype(float)
    ends = [np.searchsorted(times, times + x + slack[-1] * (x > 0), "right") for x in (0, *lags)]
    spans = [(np.arange(len(rows)) + 1, ends[0]), *pairwise(ends[1:])]
    rng, sampled, parts = np.random.default_rng(seed), False, []
    for first, stop in spans:
        last = np.cumsum(stop - first)
        total = int(last[-1:].sum())
        sampled |= total > sample
        chosen = np.sort(rng.integers(0, total, sample)) if total > sample else np.arange(total)
        i = np.searchsorted(last, chosen, "right")
        j = stop[i] - (last[i] - chosen)
        h = np.linalg.norm(places[i] - places[j], axis=1)
        slot = np.searchsorted(edges + slack[:-1].max() * (edges > 0), h)
        inside = (slot < len(edges)) & ((slot > 0) | (h == 0))
        i, j, h, slot = (x[inside] for x in (i, j, h, slot))
        xp, used = namespace(own), live[i] & live[j]
        left, right = (VariablePair(*(x[side] for x in own)) for side in (i, j))
        terms = [x for each in PASSES[estimator] for x in (*each(left, right, h), 1)]
        cells = xp.stack([xp.where(used, x, 0) for x in (*terms, times[j] - times[i])], axis=1)
        parts.append(sum_into(slot, cells.astype(float) if xp is np else cells, len(edges)))
    sums = namespace(parts).concatenate(parts).T
    return [sums[x : x + 4] for x in range(0, len(sums) - 1, 4)], sums[-1], sampled
