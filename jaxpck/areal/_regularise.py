"""The variogram of areas, as a linear function of the point-scale correlation.

Two areas have the semivariance `(C_ii + C_jj) / 2 - C_ij`, each term a mean over pairs of
people. So a bin's semivariance is a sum of the correlation over distances, whose weights
depend on the map alone. They are counted once, on a fine ladder of distances. The fit then
differentiates through that sum, and a step of it costs no more than one for points.
"""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
from scipy.spatial.distance import cdist

from .._core.arrays import concrete, on_device
from .._core.bins import widened
from .._core.counts import Counts
from .._core.data import Data
from .._core.variogram import Averaging, Variogram
from ._areas import Areas, all_pairs
from ._sources import merge_points

_NODES, _SHORTEST = 256, 1e-5  # as a share of the longest distance
_MOST_POINTS = 64
_PAIRS_IN_BIN = 4000
_MOST_DISTANCES = 20_000_000
_CHUNK = 2**16


def regularised(vario: Variogram, data: Data, areas: Areas) -> Variogram:
    """The variogram of the areas' centres, with what a fit needs to deconvolve it."""
    if areas.sizes.max() == 1:
        return vario
    longest = 1.5 * np.linalg.norm(np.ptp(areas.points.astype(float), axis=0))
    nodes, n = np.append(0, longest * np.geomspace(_SHORTEST, 1, _NODES - 1)), len(areas)
    entries = {
        ab: _binned_pairs(vario, data, *ab)
        for ab in combinations_with_replacement(range(len(vario.names)), 2)
    }
    keys = np.unique(
        np.concatenate([np.arange(n) * (n + 1), *(i * n + j for i, j, *_ in entries.values())])
    )
    counts = _distance_counts(areas, *np.divmod(keys, n), nodes)
    own = counts[np.searchsorted(keys, np.arange(n) * (n + 1))]
    # Merging points hides the pairs at distance 0, which are all that a nugget has.
    alone = np.add.reduceat(areas.weights**2, areas.starts)
    own[:, 1:] *= ((1 - alone) / np.maximum(1 - own[:, 0], 1e-12))[:, None]
    own[:, 0] = alone
    weights, bins = np.zeros((*vario.gamma.shape, _NODES)), np.arange(len(vario.gamma))
    for (a, b), (i, j, slot, weight) in entries.items():
        # A pseudo cross variogram has a free intercept, in place of the areas' own terms.
        first = np.eye(_NODES)[0] if (a, b) in vario.pseudo else (own[i] + own[j]) / 2
        shares = (slot == bins[:, None]) * weight
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
        weights[:, a, b] = weights[:, b, a] = shares @ (
            first - counts[np.searchsorted(keys, i * n + j)]
        )
    return replace(vario, _averaging=Averaging(on_device(nodes), on_device(weights)))


def _binned_pairs(vario: Variogram, data: Data, a: int, b: int) -> tuple[np.ndarray, ...]:
    """The variogram's pairs of rows, or a sample of each bin's, with their bins and weights."""
    sites = data._sites.by_place()
    points, rows = concrete(sites.points), [concrete(sites.rows[x]) for x in (a, b)]
    sizes = [_relative_exposure(data, x) for x in (a, b)]
    if not (pseudo := (a, b) in vario.pseudo):
        rows, sizes = [np.intersect1d(rows[0], rows[1])] * 2, [np.sqrt(sizes[0] * sizes[1])] * 2
    rng, step = np.random.default_rng(0), len(rows[0]) * len(rows[1]) // _MOST_DISTANCES + 1
    anchors, limits = rows[0][::step], widened(points, concrete(vario.edges))
    slot = np.searchsorted(limits, cdist(points[anchors], points[rows[1]])) - 1
    chosen = (slot >= 0) & (slot < len(limits) - 1)
    if not pseudo and step == 1:
        chosen &= anchors[:, None] < rows[1]
    (i, j), slot = np.nonzero(chosen), slot[chosen]
    i, j = anchors[i].astype(np.int64), rows[1][j].astype(np.int64)
    weight = 1 / (1 / sizes[0][i] + 1 / sizes[1][j])
    # In a crowded bin, heavier pairs are the likelier to be drawn.
    chance = np.minimum(_PAIRS_IN_BIN * weight / np.bincount(slot, weight)[slot], 1)
    chance[np.bincount(slot)[slot] <= _PAIRS_IN_BIN] = 1
    kept = rng.random(len(slot)) < chance
    return np.minimum(i, j)[kept], np.maximum(i, j)[kept], slot[kept], (weight / chance)[kept]


def _relative_exposure(data: Data, variable: int) -> np.ndarray:
    """By row: that of the place which the row stands for, over the mean."""
    sites = data._sites.by_place()
    if not isinstance(data, Counts):
        return np.ones(len(sites.points))
    seen = concrete(sites.seen[variable])
    first = seen if sites.repeats is None else concrete(sites.repeats.place)[seen]
    total = np.bincount(first, concrete(data.exposure)[seen, variable], len(sites.points))
    return total * len(sites.rows[variable]) / total.sum()


def _distance_counts(areas: Areas, i: np.ndarray, j: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """`(pairs, nodes)`: each pair of people, shared between the two nodes about its distance."""
    parts = zip(
        *(np.split(x.astype(float), areas.starts[1:]) for x in (areas.points, areas.weights)),
        strict=True,
    )
    merged = [merge_points(x, w, _MOST_POINTS) for x, w in parts]
    sizes = np.array([len(part[0]) for part in merged])
    (points, weights, spreads), starts = (
        map(np.concatenate, zip(*merged, strict=True)),
        np.cumsum(sizes) - sizes,
    )
    axes, counts = np.ascontiguousarray(points.T), np.zeros(len(i) * _NODES)
    gaps, rung = np.diff(nodes), np.log(nodes[2] / nodes[1])
    for pair, a, b in all_pairs(sizes[i], sizes[j], _CHUNK):
        a, b = a + starts[i[pair]], b + starts[j[pair]]
        apart = np.sqrt(sum(np.square(x[a] - x[b]) for x in axes) + spreads[a] + spreads[b])
        below = np.where(apart > 0, np.log(np.maximum(apart / nodes[1], 1)) / rung + 1, 0).astype(
            int
        )
        mass, upper = weights[a] * weights[b], np.maximum(apart - nodes[below], 0) / gaps[below]
        first, last = pair[0] * _NODES, (pair[-1] + 1) * _NODES
        cell = pair * _NODES + below - first
        counts[first:last] += np.bincount(cell, mass * (1 - upper), last - first)
        counts[first:last] += np.bincount(cell + 1, mass * upper, last - first)
    return counts.reshape(len(i), _NODES)
