"""The one loop over pairs of sites: weighted sums for each distance bin."""

from collections.abc import Iterator
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basics.arrays import (
    divide,
    epsilon,
    is_concrete,
    is_eager,
    namespace,
    power_of_two,
    safe_sqrt,
    to_host,
)
from ..data.base import Data, place_table_of, sites_of
from ..data.observations import Observations
from ..data.sites import Sites
from ..runtime.chunks import map_chunks, pad, run_blocks, staged
from ..runtime.devices import on_cpu
from ..runtime.programs import light, program
from ..runtime.progress import with_progress
from ..space import tiles
from ..space.geometry import length
from ..space.tiles import TILE, Visit
from .estimators import Columns, Terms, columns

_CHUNKS_IN_BLOCK = 64
_FEW_TILES = 300  # pairs of them, as about 1,500 sites have


class Tiles(NamedTuple):
    """One pair of variables at its sites, as `(tiles, TILE)` arrays.

    A pair of sites counts if `first` of one is below `second` of the other. That takes
    each pair once, and leaves out padding and unobserved cells. For a pseudo cross
    variogram each entry is one variable, its `side`, and only unlike sides pair.
    """

    axes: tuple[Array, ...]
    columns: Columns
    first: Array
    second: Array
    side: Array | None


class Pass(NamedTuple):
    """What one run of the loop adds up, and over which pairs.

    Attributes:
        limits: the edges of the bins.
        sector: the unit vector of a direction, and the cosine of its tolerance.
    """

    estimator: str
    terms: Terms
    limits: Any
    sector: Any
    sample: int | None
    seed: int


def pair_sums(data: Data, job: Pass, pseudo: np.ndarray) -> Any:
    """`(4, bins, p, p)` sums of the three terms and of 1; `pseudo` marks pairs of variables."""
    p, eager, limits = len(data.names), is_eager(data, job.limits), job.limits
    xp, sum_visit = (np, _sum_eagerly) if eager else (jnp, _sum_traced)
    # One padded length for every pair of variables, so that they share a compilation.
    sites, sums = sites_of(data).by_place(), {}
    longest, table = max(map(len, sites.rows)), _place_table(data)
    for a, b in combinations_with_replacement(range(p), 2):
        rows, side = _both_sides(sites, a, b) if pseudo[a, b] else (_common_rows(sites, a, b), None)
        total = xp.zeros((len(limits) - 1, 4), float if eager else limits.dtype)
        for visit in _visits(sites.points, rows, limits, job.sample, job.seed):
            padded = TILE * -(-max(longest * eager, len(rows)) // TILE)
            ordered = jax.tree.map(lambda x, i=visit.order, n=padded: pad(x[i], n), (rows, side))
            tiled = _tile(
                table, *ordered, np.int32(len(rows)), np.array([a, b], np.int32), job.estimator
            )
            kept = np.zeros((len(total), 1), bool)
            kept[visit.bins] = True
            total += kept * sum_visit(tiled, visit.pairs.T.astype(np.int32), job)
        sums[a, b] = sums[b, a] = total.T
    return xp.stack([xp.stack([sums[a, b] for b in range(p)], -1) for a in range(p)], -1)


def _both_sides(sites: Sites, a: int, b: int) -> tuple[Any, np.ndarray]:
    """The rows of one variable and then of the other, and the variable of each."""
    parts = sites.rows[a], sites.rows[b]
    rows = np.concatenate(parts) if is_concrete(parts) else jnp.concatenate(parts)
    return rows, np.repeat(np.array([a, b], np.int32), list(map(len, parts)))


def _common_rows(sites: Sites, a: int, b: int) -> Any:
    if not is_concrete(sites.rows):
        return min(sites.rows[a], sites.rows[b], key=len)
    rows = np.asarray(sites.rows[a])
    return rows if a == b else rows[np.isin(rows, np.asarray(sites.rows[b]))]


def _visits(points: Any, rows: Any, limits: Any, sample: int | None, seed: int) -> Iterator[Visit]:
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


def _chunk() -> int:
    """Pairs of tiles in a chunk: what stays in a CPU's cache, or what fills a GPU."""
    return 4 if on_cpu() else 512


def _sum_eagerly(tiled: Tiles, pairs: np.ndarray, job: Pass) -> np.ndarray:
    """Blocks are added in float64, which keeps float32 accurate over any number."""
    if len(pairs) <= _FEW_TILES:
        return _sum_on_host(to_host(tiled), pairs, job)
    chunk, even = _chunk(), _is_even(job.limits)
    size = chunk * _CHUNKS_IN_BLOCK

    def work(start: int) -> np.ndarray:
        part = pairs[start : start + size]
        chunks, used = _as_chunks(part, size, chunk), np.int32(-(-len(part) // chunk))
        sums = sum_block(tiled, chunks, used, job.limits, job.sector, terms=job.terms, even=even)
        return np.asarray(sums, float)

    starts = range(0, len(pairs), size)
    return np.sum(list(with_progress(run_blocks(work, starts), len(starts), "variogram")), axis=0)


def _sum_on_host(tiled: Tiles, pairs: np.ndarray, job: Pass) -> np.ndarray:
    """So few pairs take less time than compiling would."""
    i, j = _facing(*(jax.tree.map(lambda x, k=k: x[pairs[:, k]], tiled) for k in (0, 1)))
    h, counted = _counted(i, j, job.sector)
    slot = np.searchsorted(job.limits, h[counted])
    terms = [x[counted] for x in job.terms(i.columns, j.columns, h)]
    return np.column_stack(
        [np.bincount(slot, x, len(job.limits) + 1)[1:-1] for x in (*terms, None)]
    )


def _sum_traced(tiled: Tiles, pairs: np.ndarray, job: Pass) -> Array:
    chunk = min(_chunk(), len(pairs))
    used = -(-len(pairs) // chunk)
    chunks = _as_chunks(pairs, used * chunk, chunk)
    return sum_block(
        tiled, chunks, np.int32(used), job.limits, job.sector, terms=job.terms, even=False
    )


def _as_chunks(pairs: np.ndarray, size: int, chunk: int) -> np.ndarray:
    """Pad with the pair (-1, -1), which stands for nothing."""
    return np.pad(pairs, [(0, size - len(pairs)), (0, 0)], constant_values=-1).reshape(-1, chunk, 2)


_place_table = light()(place_table_of)


@light("estimator")
def _tile(
    table: Observations,
    rows: Array,
    side: Array | None,
    count: Array,
    variables: Array,
    estimator: str,
) -> Tiles:
    xp = namespace(rows)
    index = xp.arange(len(rows), dtype=xp.int32)
    a, b = variables if side is None else (side, side)
    found, live = columns(table, rows, a, b, index < count, estimator)
    if side is not None:
        # Standardised, and then in the units of the product of the two variables.
        level = table.average(table.values)
        spread = safe_sqrt(table.average(xp.square(table.values - level)))
        factor = divide(safe_sqrt(spread[variables].prod()), spread)[side]
        values = (found.a - level[side]) * factor
        found = Columns(found.size, values, values, found.noise * factor**2)
    first, second = xp.where(live, index, len(rows)), xp.where(live, index, -1)
    tiled = Tiles(tuple(table.points[rows].T), found, first, second, side)
    return jax.tree.map(lambda x: x.reshape(-1, TILE), tiled)


def _is_even(limits: Any) -> bool:
    """Whether the bins are equally wide from 0, so that a division finds a pair's bin."""
    if not is_concrete(limits) or len(limits) < 4 or limits[0]:
        return False
    line, rounding = np.linspace(0, limits[-1], len(limits)), epsilon(limits) * limits[-1]
    widening = limits[1:] - line[1:]
    bend = widening - np.linspace(widening[0], 0, len(widening))
    return bool(abs(bend).max() <= 2 * rounding and 0 <= widening[0] < 1e3 * rounding)


@program("terms", "even")
def sum_block(
    tiled: Tiles, pairs: Array, used: Array, limits: Array, sector: Any, terms: Terms, even: bool
) -> Array:
    """`(bins, 4)` sums over the first `used` chunks of `(chunks, chunk, 2)` tile pairs."""

    def chunk_sums(tiled: Tiles, pair: Array) -> Array:
        left, right = (jax.tree.map(lambda x, i=i: x[pair[:, i]], tiled) for i in (0, 1))
        right = right._replace(second=jnp.where(pair[:, 1:] < 0, -1, right.second))
        return staged(
            pair[0, 0] >= 0,
            partial(_bin, pair[0, 0] >= 0, limits, sector, terms, even),
            left,
            right,
        )

    return _pairwise_sum(map_chunks(chunk_sums, tiled, pairs, used))


def _facing(left: Tiles, right: Tiles) -> tuple[Tiles, Tiles]:
    """Shaped so that every site of one tile meets every site of the other."""
    return jax.tree.map(lambda x: x[:, :, None], left), jax.tree.map(lambda x: x[:, None], right)


def _counted(i: Tiles, j: Tiles, sector: Any) -> tuple[Array, Array]:
    """The distances, and which pairs count."""
    apart = [x - y for x, y in zip(i.axes, j.axes, strict=True)]
    h = length(apart)
    counted = (i.first < j.second) & (h > 0)
    if i.side is not None:
        counted &= i.side != j.side
    if sector is not None:
        counted &= abs(sum(x * sector[k] for k, x in enumerate(apart))) >= h * sector[-1]
    return h, counted


def _bin(
    always: Array, limits: Array, sector: Any, terms: Terms, even: bool, left: Tiles, right: Tiles
) -> Array:
    i, j = _facing(left, right)
    h, counted = _counted(i, j, sector)
    # Slot 0 is below the first bin and slot len(limits) beyond the last.
    if even:
        beyond_first = (h - limits[1]) * ((len(limits) - 2) / (limits[-1] - limits[1]))
        slot = 1 + jnp.ceil(jnp.clip(beyond_first, 0, len(limits) - 1)).astype(jnp.int32)
    else:
        slot = sum((h > limit for limit in limits), jnp.int32(0))
    slot = jnp.where(counted, slot, 0)
    # Each pair of tiles has its own run of slots, which keeps float32 running sums short.
    slot += (len(limits) + 1) * jax.lax.broadcasted_iota(slot.dtype, slot.shape, 0)
    return jax.lax.platform_dependent(
        slot,
        *terms(i.columns, j.columns, h),
        cpu=lambda *terms: staged(always, partial(scatter_sums, len(limits) - 1), *terms),
        default=partial(masked_sums, len(limits) - 1),
    )


def scatter_sums(bins: int, slot: Array, *terms: Array) -> Array:
    """For a CPU, where a scatter is sequential: one four-wide addition a pair."""
    unit = np.eye(4, dtype=terms[0].dtype)
    rows = sum(x.reshape(-1, 1) * unit[c] for c, x in enumerate(terms)) + unit[3]
    totals = jnp.zeros((len(slot) * (bins + 2), 4), rows.dtype)
    totals = totals.at[slot.ravel()].add(
        rows, mode="promise_in_bounds", wrap_negative_indices=False
    )
    return totals.reshape(len(slot), bins + 2, 4).sum(axis=0)[1:-1]


def masked_sums(bins: int, slot: Array, *terms: Array) -> Array:
    """For a GPU, where a scatter would contend for the bins and add in no fixed order."""
    member = slot % (bins + 2) == jnp.arange(1, bins + 1, dtype=slot.dtype)[:, None, None, None]
    columns = (*terms, jnp.ones_like(terms[0]))
    return jnp.stack(
        [jnp.where(member, x, 0).sum(axis=(2, 3)).sum(axis=1) for x in columns], axis=1
    )


def _pairwise_sum(x: Array) -> Array:
    """The sum along the first axis, with an error that grows as the log of its length."""
    x = jnp.pad(x, [(0, power_of_two(len(x)) - len(x)), (0, 0), (0, 0)])
    while len(x) > 1:
        x = x.reshape(min(len(x), 128), -1, *x.shape[1:]).sum(axis=0)
    return x[0]
