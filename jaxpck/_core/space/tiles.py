"""The pairs of sites that a variogram visits, planned on the host.

A *tile* is a run of `TILE` consecutive sites, in an order that keeps nearby sites together. Sites
are paired a pair of tiles at a time, so that distant tiles can be skipped whole.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

TILE = 64


class Visit(NamedTuple):
    """A plan of one pass over pairs of sites.

    Attributes:
        order: the sites' numbers, in an order whose runs of `TILE` are the tiles.
        pairs: the `(2, count)` pairs of tiles to visit.
        bins: the distance bins whose sums are kept from this pass.
    """

    order: np.ndarray
    pairs: np.ndarray
    bins: slice = slice(None)


def every_pair(n: int) -> Visit:
    """The visit of all pairs of `n` sites. It serves traced sites, whose distances are unknown."""
    return Visit(np.arange(n), np.array(np.triu_indices(-(-n // TILE))))


def near_pairs(points: np.ndarray, reach: float) -> Visit:
    """The visit of all pairs of tiles but those that are wholly farther apart than `reach`."""
    order = spatial_order(points)
    return Visit(order, _close_tiles(points[order], reach))


def sampled_pairs(
    points: np.ndarray, limits: np.ndarray, budget: int, seed: int
) -> Iterator[Visit]:
    """Visits of about `budget` random pairs of sites, shared equally between octaves of distance.

    `limits` are the edges of the bins, and an octave is the bins within one doubling of distance. A
    plain random sample would hold almost no close pairs. For each octave the sites are dealt at
    random into groups and paired only within those, so every site takes part, and all the pairs of
    one bin are equally likely to be drawn.
    """
    rng, n = np.random.default_rng(seed), len(points)
    spatial, extent = spatial_order(points), np.ptp(points, axis=0)
    octave = np.floor(np.log2(limits[-1] / limits[1:]))
    levels = np.unique(octave)
    share = budget / len(levels)
    for level in levels:
        bins = np.flatnonzero(octave == level)
        reach = limits[bins[-1] + 1]
        partners = n * np.prod(2 * reach / np.maximum(extent, 2 * reach)) / 2
        size = TILE * int(np.ceil(n / max(n * partners / share, 1) / TILE))
        group = rng.permutation(n) // size
        order = spatial[np.argsort(group, kind="stable")]
        apart = np.arange(n) // size * 2 * reach
        pairs = _close_tiles(np.column_stack([points[order], apart]), reach)
        kept = rng.permutation(pairs.shape[1])[: max(int(share) // TILE**2, 1)]
        yield Visit(order, pairs[:, np.sort(kept)], slice(bins[0], bins[-1] + 1))


def spatial_order(points: np.ndarray, leaf: int = TILE) -> np.ndarray:
    """An order of the points in which each run of `leaf` points is one leaf of a k-d tree."""
    order, pending = np.arange(len(points)), [(0, len(points))]
    columns = np.array(points.T, order="C")
    while pending:
        start, stop = pending.pop()
        if stop - start > leaf:
            part = columns[:, start:stop]
            half = leaf * (-(-(stop - start) // leaf) // 2)
            moved = np.argpartition(part[np.ptp(part, axis=1).argmax()], half)
            order[start:stop], columns[:, start:stop] = order[start:stop][moved], part[:, moved]
            pending += [(start, start + half), (start + half, stop)]
    return order


def _close_tiles(points: np.ndarray, reach: float) -> np.ndarray:
    """The pairs `i <= j` of consecutive tiles whose bounding boxes come within `reach`."""
    starts = np.arange(0, len(points), TILE)
    low, high = np.minimum.reduceat(points, starts), np.maximum.reduceat(points, starts)

    def close(lows: np.ndarray, highs: np.ndarray, others: np.ndarray) -> np.ndarray:
        gaps = np.maximum(lows[:, None] - high[others], low[others] - highs[:, None])
        return np.square(np.maximum(gaps, 0)).sum(axis=-1) <= (reach * (1 + 1e-6)) ** 2

    found = []
    for first in range(0, len(starts), TILE):
        lows, highs = low[first : first + TILE], high[first : first + TILE]
        others = np.arange(first, len(starts))
        others = others[close(lows.min(axis=0)[None], highs.max(axis=0)[None], others)[0]]
        i, j = np.nonzero(close(lows, highs, others))
        pairs = np.array([first + i, others[j]], np.int32)
        found.append(pairs[:, pairs[0] <= pairs[1]])
    return np.concatenate(found, axis=1)
