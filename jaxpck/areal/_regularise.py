"""Regularisation: the variogram of areas as a linear function of the correlation at points.

Two areas have the semivariance `(C_ii + C_jj) / 2 - C_ij`, each term a mean over pairs of people.
So a bin's semivariance is a weighted sum of the correlation at many lags, whose weights depend on
the map alone. They are counted once, at the *nodes* of a fine, geometrically spaced *ladder* of
distances. The fit then differentiates through that sum, and a step of it costs no more than one for
points.
"""

from dataclasses import replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from .._core.basics.arrays import concrete, on_device
from .._core.data.base import Data, sites_of
from .._core.data.counts import Counts
from .._core.variography.bins import widened
from .._core.variography.defaults import Binning, default_variogram
from .._core.variography.variogram import Averaging, Variogram
from ._areas import Areas, all_pairs
from ._sources import merge_points

_NODES, _SHORTEST = 256, 1e-5  # as a share of the longest distance
_MOST_POINTS = 64
_PAIRS_IN_BIN = 4000
_MOST_DISTANCES = 20_000_000
_CHUNK, _CELLS = 2**16, 2**22
_ANGLES = 16


class _LagGrid(NamedTuple):
    """The nodes at which the correlation is evaluated: every distance at every angle.

    Attributes:
        distances: 0, and then a geometric sequence.
        angles: the number of directions, evenly spread over half a turn.
        plane: `(2, d)` directions of east and north, if there is more than one angle.
    """

    distances: np.ndarray
    angles: int
    plane: np.ndarray | None

    @property
    def size(self) -> int:
        return len(self.distances) * self.angles


def areal_variogram(data: Data, areas: Areas, binning: Binning) -> Variogram:
    """The variogram between the areas' centres, with the weights that a deconvolution needs."""
    vario = default_variogram(data, binning)
    if areas.sizes.max() == 1:
        return vario
    longest = 1.5 * np.linalg.norm(np.ptp(areas.points.astype(float), axis=0))
    ladder = _LagGrid(np.append(0, longest * np.geomspace(_SHORTEST, 1, _NODES - 1)), 1, None)
    if binning.anisotropic:
        axes = sites_of(data).frame.axes
        plane = np.eye(2) if axes is None else concrete(axes)[:2]
        ladder = _LagGrid(np.append(0, ladder.distances[1::2]), _ANGLES, plane)
    weights = _weights(vario, data, areas, ladder)
    angles = np.tile(np.arange(ladder.angles) * np.pi / ladder.angles, len(ladder.distances))
    nodes = on_device(ladder.distances.repeat(ladder.angles))
    return replace(vario, _averaging=Averaging(nodes, on_device(weights), on_device(angles)))


def _weights(vario: Variogram, data: Data, areas: Areas, ladder: _LagGrid) -> np.ndarray:
    """The `(bins, p, p, nodes)` weights of the point covariance in each bin's semivariance."""
    n, bins, merged = len(areas), len(vario.gamma), _merged(areas)
    entries = list(combinations_with_replacement(range(len(vario.names)), 2))
    parts = [_binned_pairs(vario, data, a, b, ladder.plane) for a, b in entries]
    i, j, slot, weight = map(np.concatenate, zip(*parts, strict=True))
    slot += bins * np.repeat(range(len(entries)), [len(part[0]) for part in parts])
    weight /= np.bincount(slot, weight)[slot]

    def shares(column: np.ndarray, count: int) -> sparse.csc_array:
        return sparse.csc_array((weight, (slot, column)), (bins * len(entries), count))

    own = _distance_counts(merged, np.arange(n), np.arange(n), ladder)
    # Merging points hides the pairs at distance 0, which are all that a nugget has.
    alone, zero = np.add.reduceat(areas.weights**2, areas.starts), slice(ladder.angles)
    own *= ((1 - alone) / np.maximum(1 - own[:, zero].sum(axis=1), 1e-12))[:, None]
    own[:, zero] = alone[:, None] / ladder.angles
    first = ((shares(i, n) + shares(j, n)) @ own / 2).reshape(len(entries), bins, -1)
    keys, column = np.unique(i * n + j, return_inverse=True)
    by_pair, step = shares(column, len(keys)), _CELLS // ladder.size
    second = sum(
        by_pair[:, k : k + step]
        @ _distance_counts(merged, *np.divmod(keys[k : k + step], n), ladder)
        for k in range(0, len(keys), step)
    )
    weights = np.zeros((*vario.gamma.shape, ladder.size))
    for (a, b), within, among in zip(entries, first, np.reshape(second, first.shape), strict=True):
        # A pseudo cross variogram has a free intercept, in place of the areas' own terms.
        within = (
            among.sum(axis=1)[:, None] * np.eye(1, ladder.size)
            if (a, b) in vario.pseudo
            else within
        )
        weights[:, a, b] = weights[:, b, a] = within - among
    return weights


def _binned_pairs(
    vario: Variogram, data: Data, a: int, b: int, plane: np.ndarray | None
) -> tuple[np.ndarray, ...]:
    """The pairs of rows in the variogram of variables `a` and `b`; a sample, in crowded bins.

    Returns:
        For each pair: its lower row, its higher row, its bin and its weight.
    """
    sites = sites_of(data).by_place()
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
    if plane is not None:
        turns = np.arctan2(*(plane @ (points[i] - points[j]).T)) / np.pi
        count = len(vario.gamma) // (len(limits) - 1)
        slot += (np.round(turns * count).astype(int) % count) * (len(limits) - 1)
    weight = 1 / (1 / sizes[0][i] + 1 / sizes[1][j])
    # In a crowded bin, heavier pairs are the likelier to be drawn.
    chance = np.minimum(_PAIRS_IN_BIN * weight / np.bincount(slot, weight)[slot], 1)
    chance[np.bincount(slot)[slot] <= _PAIRS_IN_BIN] = 1
    kept = rng.random(len(slot)) < chance
    return np.minimum(i, j)[kept], np.maximum(i, j)[kept], slot[kept], (weight / chance)[kept]


def _relative_exposure(data: Data, variable: int) -> np.ndarray:
    """Each place's total exposure over the mean of those totals, at the row that stands for it.

    Measurements have 1 in every row.
    """
    sites = sites_of(data).by_place()
    if not isinstance(data, Counts):
        return np.ones(len(sites.points))
    seen = concrete(sites.seen[variable])
    first = seen if sites.repeats is None else concrete(sites.repeats.place)[seen]
    total = np.bincount(first, concrete(data.exposure)[seen, variable], len(sites.points))
    return total * len(sites.rows[variable]) / total.sum()


class _Merged(NamedTuple):
    """The areas' populations, each merged to at most `_MOST_POINTS` points.

    Attributes:
        axes: `(d, s)` coordinates, sorted by area.
        weights: `(s,)` population shares.
        spreads: `(s,)` mean squared distance from a point to the people that it stands for.
        sizes: the number of points in each area.
    """

    axes: np.ndarray
    weights: np.ndarray
    spreads: np.ndarray
    sizes: np.ndarray


def _merged(areas: Areas) -> _Merged:
    parts = (np.split(x.astype(float), areas.starts[1:]) for x in (areas.points, areas.weights))
    merged = [merge_points(x, w, _MOST_POINTS) for x, w in zip(*parts, strict=True)]
    points, weights, spreads = map(np.concatenate, zip(*merged, strict=True))
    sizes = np.array([len(part[0]) for part in merged])
    return _Merged(np.ascontiguousarray(points.T), weights, spreads, sizes)


def _distance_counts(merged: _Merged, i: np.ndarray, j: np.ndarray, ladder: _LagGrid) -> np.ndarray:
    """The `(pairs, nodes)` distribution of the lags between the people of areas `i` and `j`.

    The weight of a pair of points is split linearly between the two nodes about its distance.
    """
    (axes, weights, spreads, sizes), nodes = merged, ladder.distances
    starts, counts = np.cumsum(sizes) - sizes, np.zeros(len(i) * ladder.size)
    gaps, rung = np.diff(nodes), np.log(nodes[2] / nodes[1])
    for pair, a, b in all_pairs(sizes[i], sizes[j], _CHUNK):
        a, b = a + starts[i[pair]], b + starts[j[pair]]
        lags = [x[a] - x[b] for x in axes]
        apart = np.sqrt(sum(map(np.square, lags)) + spreads[a] + spreads[b])
        below = np.where(apart > 0, np.log(np.maximum(apart / nodes[1], 1)) / rung + 1, 0)
        below = below.astype(int)
        mass, upper = weights[a] * weights[b], np.maximum(apart - nodes[below], 0) / gaps[below]
        first, last = pair[0] * ladder.size, (pair[-1] + 1) * ladder.size
        cell = pair * ladder.size + below * ladder.angles - first
        if ladder.plane is not None:
            turns = np.arctan2(*(ladder.plane @ lags)) / np.pi
            cell += np.round(turns * ladder.angles).astype(int) % ladder.angles
        counts[first:last] += np.bincount(cell, mass * (1 - upper), last - first)
        counts[first:last] += np.bincount(cell + ladder.angles, mass * upper, last - first)
    return counts.reshape(len(i), ladder.size)
