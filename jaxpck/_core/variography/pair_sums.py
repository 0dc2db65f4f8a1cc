"""Weighted sums over pairs of sites, for each distance bin."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..basics.aliases import Numbers
from ..basics.arrays import is_concrete, is_eager, numpy_for, on_host_if_concrete, to_host
from ..data.base import Data, place_table_of, sites_of
from ..data.sites import Sites, used_rows
from ..runtime.chunks import pad
from ..runtime.programs import MOST_UNROLLED, light
from ..space import tiles
from ..space.tiles import TILE, Visit
from .few_pairs import sum_listed, sum_on_host
from .many_pairs import sum_eagerly, sum_traced
from .tiled import Pass, as_tiles, tile

_FEW_TILES = 300  # the most pairs of tiles that NumPy sums, as about 1,500 sites have
_LISTED_TILES = 80  # the most whose pairs of sites are listed, as about 800 sites have

_place_table = light()(place_table_of)


def pair_sums(data: Data, job: Pass, pseudo: np.ndarray) -> Numbers:
    """The `(4, bins, p, p)` sums of one pass's three terms, and of 1, over the pairs of sites.

    `pseudo` is the `(p, p)` mask of the pairs of variables that get a pseudo cross variogram.
    """
    p, eager, limits = len(data.names), is_eager(data, job.limits), job.limits
    xp, sites = np if eager else jnp, sites_of(data).by_place()
    # One padded length for every pair of variables, so that they share a compilation.
    longest, table = max(map(len, sites.rows)), _place_table(data)

    def sum_visit(
        rows: Numbers, side: np.ndarray | None, count: int, variables: Numbers, pairs: np.ndarray
    ) -> Numbers:
        tiled = tile(table, rows, side, np.int32(count), variables, job.estimator)
        if eager and len(pairs) <= _FEW_TILES:
            return sum_on_host(to_host(tiled), pairs, job)
        if eager:
            return sum_eagerly(tiled, pairs, job)
        if len(pairs) > _LISTED_TILES or not is_concrete(sites, limits, job.sector):
            return sum_traced(tiled, pairs, job)
        places = as_tiles(np.asarray(sites.points)[rows], None, np.arange(len(rows)) < count, side)
        return sum_listed(tiled, places, pairs, job)

    def sum_pair(variables: Numbers, rows: Numbers, side: np.ndarray | None) -> Numbers:
        total = xp.zeros((len(limits) - 1, 4), float if eager else limits.dtype)
        for visit in _visits(sites.points, rows, limits, job.sample, job.seed):
            padded = TILE * -(-max(longest * eager, len(rows)) // TILE)
            ordered = jax.tree.map(lambda x, i=visit.order, n=padded: pad(x[i], n), (rows, side))
            kept = np.zeros((len(total), 1), bool)
            kept[visit.bins] = True
            pairs = visit.pairs.T.astype(np.int32)
            total += kept * sum_visit(ordered[0], ordered[1], len(rows), variables, pairs)
        return total

    # Many pairs of traced variables take one loop, over all the rows, and not a program each.
    every = np.transpose(np.triu_indices(p)).astype(np.int32)
    looped = ~pseudo[*every.T] & (not eager and p > MOST_UNROLLED)
    sums = [
        sum_pair(x, *(_both_sides(sites, *x) if pseudo[*x] else (_common_rows(sites, *x), None)))[
            None
        ]
        for x in every[~looped]
    ]
    if looped.any():
        rows = on_host_if_concrete(used_rows(sites))
        sums.append(jax.lax.map(lambda x: sum_pair(x, rows, None), every[looped]))
    (first, second), position = (
        every[np.argsort(looped, kind="stable")].T,
        np.empty((p, p), np.int32),
    )
    position[first, second] = position[second, first] = np.arange(len(every))
    return xp.concatenate(sums).T[..., position]


def _both_sides(sites: Sites, a: int, b: int) -> tuple[Numbers, np.ndarray]:
    """The rows of one variable and then of the other, and the variable of each."""
    parts = sites.rows[a], sites.rows[b]
    rows = numpy_for(parts).concatenate(parts)
    return rows, np.repeat(np.array([a, b], np.int32), list(map(len, parts)))


def _common_rows(sites: Sites, a: int, b: int) -> Numbers:
    """The rows that may have both variables; if the rows are traced, the shorter list."""
    if not is_concrete(sites.rows):
        return min(sites.rows[a], sites.rows[b], key=len)
    rows = np.asarray(sites.rows[a])
    return rows if a == b else rows[np.isin(rows, np.asarray(sites.rows[b]))]


def _visits(
    points: Numbers, rows: Numbers, limits: Any, sample: int | None, seed: int
) -> Iterator[Visit]:
    """Plan which pairs of tiles to sum: all if traced, and else a sample or those within reach."""
    n = len(rows)
    wanted = sample is not None and n * (n - 1) // 2 > sample
    if n < 2:
        return
    if not is_concrete(points, rows, limits):
        if wanted:
            raise ValueError("a sample of pairs needs concrete coordinates and edges")
        yield tiles.every_pair(n)
    elif sample is not None and wanted:
        yield from tiles.sampled_pairs(np.asarray(points, float)[rows], limits, sample, seed)
    else:
        yield tiles.near_pairs(np.asarray(points, float)[rows], float(limits[-1]))
