"""The kernel predictor's default distances, from the layout of the sites.

The map is taken to be the ground between sites of one *region*. So it takes in the gaps between
clusters, but not the way to a stray site or to a distant region. Regions are found from *anchors*:
a few sites far from each other, within whose *covering radius* nearly all the sites lie. *Cells*
are sample locations that stand for the map.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from .._core.basics.aliases import Numbers
from .._core.basics.arrays import is_concrete
from ._moments import LAGS

_CANDIDATES = 32
_WIDEST = 1000  # sites in the widest window that is tried, if they are spread evenly
_ANCHORS = 5  # more groups of sites than this are clusters on one map, and fewer are regions
_STRAY = 0.05  # the share of the sites that may lie anywhere
_LINK = 3  # in covering radii: what is farther from a region is no part of it
_CELLS = 512
_SLACK = 0.75  # the nearest site beyond a buffer lies some way beyond it


class Scales(NamedTuple):
    """The default distances of a fit.

    Attributes:
        close: the covariance's bandwidth, within which two sites stand for one place.
        trend: the trend's bandwidth.
        lags: `(LAGS,)` distances at which the covariance curves are estimated.
        candidates: the prediction bandwidths to try, in ascending order.
    """

    close: Numbers
    trend: Numbers
    lags: Numbers
    candidates: Numbers


def default_scales(points: Numbers, rows: tuple[Array, ...], d: int) -> Scales:
    """The default distances for sites on a map of `d` dimensions, given each variable's rows."""
    xp, points = _working(points, rows)
    densest = points[xp.asarray(max(rows, key=len))]
    diameter, share = _largest_region(xp, points)
    cells, weight = _cells(xp, points)
    gap = (_distance_to(xp, densest, cells) * weight).sum()
    # The spacing of sites spread evenly over the region; less if they fill only a strip of it.
    spacing = diameter / d**0.5 / (share * len(densest)) ** (1 / d)
    spacing = xp.where(gap > 0, xp.minimum(spacing, 4 * gap), spacing)
    closest = xp.median(_distance_to(xp, densest, _spread(xp, densest), apart=True))
    shortest = xp.clip(closest, spacing / 100, spacing / 8)
    widest = xp.minimum(diameter, xp.maximum(spacing * _WIDEST ** (1 / d) / 2, 6 * gap))
    half = xp.minimum(diameter / 2, widest)

    def ladder(last: Numbers, count: int) -> Numbers:
        return shortest * (last / shortest) ** xp.linspace(0, 1, count, dtype=points.dtype)

    return Scales(1.5 * spacing, half, ladder(half, LAGS), ladder(widest, _CANDIDATES))


def like_a_map(
    points: Numbers, rows: tuple[Array, ...], variable: int, scored: Array
) -> tuple[Numbers, Numbers]:
    """Weights and buffers with which cross-validation at the `scored` rows mimics mapping.

    The sites of a cluster share one weight. If each variable is left out within its buffer, the
    distance to the nearest value that remains is distributed about as it is from a map's cell.
    Evenly spread sites keep nearly all their neighbours.

    Returns:
        The `(scored,)` weights, and the `(scored, p)` radii of the buffers.
    """
    xp, points = _working(points, (rows, scored))
    sites, targets = [points[xp.asarray(own)] for own in rows], points[xp.asarray(scored)]
    cells, area = _cells(xp, sites[variable])
    gaps = [_distance_to(xp, own, cells) for own in sites]
    crowd = _count_within(xp, sites[variable], targets, (gaps[variable] * area).sum() / 2)
    weight = 1 / crowd.astype(points.dtype)

    def buffer(own: Numbers, gap: Numbers) -> Numbers:
        by_nearest = xp.argsort(_distance_to(xp, own, targets, apart=True), stable=True)
        level = (weight[by_nearest].cumsum() - weight[by_nearest] / 2) / weight.sum()
        by_gap = xp.argsort(gap)
        return xp.interp(level, area[by_gap].cumsum(), gap[by_gap])[xp.argsort(by_nearest)]

    return weight, _SLACK * xp.stack(list(map(buffer, sites, gaps)), axis=1)


def _working(points: Numbers, rows: object) -> tuple[ModuleType, Numbers]:
    """The array module and the points: NumPy's if they are known, else JAX's with no gradient."""
    if is_concrete(points, rows):
        return np, np.asarray(points, float)
    return jnp, jax.lax.stop_gradient(jnp.asarray(points))


def _between(xp: ModuleType, a: Numbers, b: Numbers) -> Numbers:
    """The matrix of distances between two sets of points."""
    return xp.sqrt(sum((x[:, None] - y) ** 2 for x, y in zip(a.T, b.T, strict=True)))


def _distance_to(xp: ModuleType, sites: Numbers, places: Numbers, apart: bool = False) -> Numbers:
    """The distance from each place to the nearest site; with `apart`, to one that is elsewhere."""
    if xp is np:
        tree = KDTree(np.unique(sites, axis=0) if apart else sites, balanced_tree=False)
        found = tree.query(places, 2)[0]
    else:
        found = _between(xp, places, sites)
    return (xp.where(found > 0, found, np.inf) if apart else found).min(axis=1)


def _count_within(xp: ModuleType, sites: Numbers, places: Numbers, radius: Numbers) -> Numbers:
    if xp is np:
        return KDTree(sites).query_ball_point(places, radius, return_length=True)
    return (_between(xp, places, sites) <= radius).sum(axis=1)


def _spread(xp: ModuleType, points: Numbers) -> Numbers:
    """A sample of `_CELLS` sites, which does not depend on the order of the rows or on the axes."""
    order = xp.argsort(_between(xp, points, points.mean(axis=0, keepdims=True))[:, 0])
    return points[order[(np.arange(_CELLS) * len(points) // _CELLS).astype(np.int32)]]


def _cover(xp: ModuleType, points: Numbers) -> tuple[Numbers, Numbers]:
    """The anchors, and the covering radius about them that holds all the sites but strays."""
    sample, last = _spread(xp, points), int((1 - _STRAY) * _CELLS)
    anchors, radius = sample[:1], _between(xp, sample, sample[:1]).max()
    for _ in range(min(max(len(points) // 4, 2), _ANCHORS)):
        distance = _between(xp, sample, anchors).min(axis=1)
        remote = xp.argsort(distance)[last]
        radius = xp.where(distance[remote] > 0, distance[remote], radius)
        anchors = xp.concatenate([anchors, sample[remote][None]])
    return anchors, radius


def _largest_region(xp: ModuleType, points: Numbers) -> tuple[Numbers, Numbers]:
    """The diameter of the widest region, and its share of the sites."""
    anchors, radius = _cover(xp, points)
    linked = _between(xp, anchors, anchors) <= _LINK * radius
    for _ in range(_ANCHORS.bit_length()):
        linked = xp.any(linked[:, :, None] & linked, axis=1)
    distance = _between(xp, points, anchors)
    inside = linked[distance.argmin(axis=1)] & (distance.min(axis=1) <= _LINK * radius)[:, None]
    for _ in range(2):  # the site farthest from the farthest one
        ends = points[xp.where(inside, distance, -1).argmax(axis=0)]
        distance = _between(xp, points, ends)
    diameters = xp.where(inside, distance, 0).max(axis=0)
    return diameters.max(), inside.mean(axis=0, dtype=points.dtype)[diameters.argmax()]


def _cells(xp: ModuleType, points: Numbers) -> tuple[Numbers, Numbers]:
    """Sample locations that stand for the map, and their weights, which sum to 1.

    Each lies on the segment from a site to the farthest one within the covering radius, and is
    weighted by the length of that segment.
    """
    sample, radius = _spread(xp, points), _cover(xp, points)[1]
    ways = _between(xp, sample, sample)
    ways = xp.where(ways <= 1.001 * radius, ways, 0)
    even = np.arange(1, _CELLS + 1) * (5**0.5 - 1) / 2 % 1
    # There is more ground far from a site than near it, so the middle of a way is favoured.
    along = np.where(even < 0.5, (even / 2) ** 0.5, 1 - ((1 - even) / 2) ** 0.5)
    cells = sample + along[:, None].astype(points.dtype) * (sample[ways.argmax(axis=1)] - sample)
    length = ways.max(axis=1)
    return cells, length / xp.where(length.any(), length.sum(), 1)
