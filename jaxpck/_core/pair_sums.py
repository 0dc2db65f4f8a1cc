"""The one loop over pairs of sites: weighted sums for each distance bin."""

from collections.abc import Iterator
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import tiles
from .arrays import divide, epsilon, is_concrete, is_eager, power_of_two, safe_sqrt
from .chunks import hot_loop, map_chunks, pad, run_blocks, staged, with_progress
from .data import Data, Sites
from .devices import on_cpu
from .tiles import TILE, Visit

_CHUNKS_IN_BLOCK = 64


class Tiles(NamedTuple):
    """One pair of variables at its sites, as `(tiles, TILE)` arrays.

    A pair of sites counts if `first` of one is below `second` of the other. That takes
    each pair once, and leaves out padding and unobserved cells.
    """

    axes: tuple[Array, ...]
    inverse_exposure: Array
    a: Array
    b: Array
    noise: Array
    first: Array
    second: Array


def pair_sums(data: Data, limits: Any, sample: int | None = None, seed: int = 0) -> Any:
    """`(4, bins, p, p)` sums of `w (dz_a dz_b - E_i - E_j)`, `w`, distance and 1."""
    p, eager = len(data.names), is_eager(data, limits)
    xp, sum_visit = (np, _sum_eagerly) if eager else (jnp, _sum_traced)
    # One padded length for every pair of variables, so that they share a compilation.
    longest = max(map(len, data._sites.rows))
    sums = {}
    for a, b in combinations_with_replacement(range(p), 2):
        rows = _common_rows(data._sites, a, b)
        total = xp.zeros((len(limits) - 1, 4), float if eager else limits.dtype)
        for visit in _visits(data._sites.points, rows, limits, sample, seed):
            length = TILE * -(-(longest if eager else len(rows)) // TILE)
            ordered = pad(rows[visit.order], length)
            tiled = _tile(data, ordered, np.int32(len(rows)), np.array([a, b], np.int32))
            kept = np.zeros((len(total), 1), bool)
            kept[visit.bins] = True
            total += kept * sum_visit(tiled, visit.pairs.T.astype(np.int32), limits)
        sums[a, b] = sums[b, a] = total.T
    return xp.stack([xp.stack([sums[a, b] for b in range(p)], -1) for a in range(p)], -1)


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


def _sum_eagerly(tiled: Tiles, pairs: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Blocks are added in float64, which keeps float32 accurate over any number."""
    chunk, even = _chunk(), _is_even(limits)
    size = chunk * _CHUNKS_IN_BLOCK

    def work(start: int) -> np.ndarray:
        part = pairs[start : start + size]
        sums = sum_block(
            tiled, _as_chunks(part, size, chunk), np.int32(-(-len(part) // chunk)), limits, even
        )
        return np.asarray(sums, float)

    starts = range(0, len(pairs), size)
    return np.sum(list(with_progress(run_blocks(work, starts), len(starts), "variogram")), axis=0)


def _sum_traced(tiled: Tiles, pairs: np.ndarray, limits: Any) -> Array:
    chunk = min(_chunk(), len(pairs))
    chunks = -(-len(pairs) // chunk)
    return sum_block(
        tiled, _as_chunks(pairs, chunks * chunk, chunk), np.int32(chunks), limits, False
    )


def _as_chunks(pairs: np.ndarray, size: int, chunk: int) -> np.ndarray:
    """Pad with the pair (-1, -1), which stands for nothing."""
    return np.pad(pairs, [(0, size - len(pairs)), (0, 0)], constant_values=-1).reshape(-1, chunk, 2)


@jax.jit
def _tile(data: Data, rows: Array, count: Array, variables: Array) -> Tiles:
    table, (a, b) = data._table(), variables
    exposure = safe_sqrt(table.weight[rows, a]) * safe_sqrt(table.weight[rows, b])
    index = jnp.arange(len(rows), dtype=jnp.int32)
    live = (index < count) & (exposure > 0)
    tiled = Tiles(
        tuple(table.points[rows].T),
        jnp.where(live, divide(1.0, exposure), 1),
        table.values[rows, a],
        table.values[rows, b],
        table.noise[rows, a, b],
        jnp.where(live, index, len(rows)),
        jnp.where(live, index, -1),
    )
    return jax.tree.map(lambda x: x.reshape(-1, TILE), tiled)


def _is_even(limits: Any) -> bool:
    """Whether the bins are equally wide from 0, so that a division finds a pair's bin."""
    if not is_concrete(limits) or len(limits) < 4 or limits[0]:
        return False
    line, rounding = np.linspace(0, limits[-1], len(limits)), epsilon(limits) * limits[-1]
    widening = limits[1:] - line[1:]
    bend = widening - np.linspace(widening[0], 0, len(widening))
    return bool(abs(bend).max() <= 2 * rounding and 0 <= widening[0] < 1e3 * rounding)


@hot_loop("even")
def sum_block(tiled: Tiles, pairs: Array, used: Array, limits: Array, even: bool) -> Array:
    """`(bins, 4)` sums over the first `used` chunks of `(chunks, chunk, 2)` tile pairs."""

    def chunk_sums(tiled: Tiles, pair: Array) -> Array:
        left, right = (jax.tree.map(lambda x, i=i: x[pair[:, i]], tiled) for i in (0, 1))
        right = right._replace(second=jnp.where(pair[:, 1:] < 0, -1, right.second))
        return staged(pair[0, 0] >= 0, partial(_bin, pair[0, 0] >= 0, limits, even), left, right)

    return _pairwise_sum(map_chunks(chunk_sums, tiled, pairs, used))


def _bin(always: Array, limits: Array, even: bool, left: Tiles, right: Tiles) -> Array:
    i = jax.tree.map(lambda x: x[:, :, None], left)
    j = jax.tree.map(lambda x: x[:, None, :], right)
    h = safe_sqrt(sum(jnp.square(x - y) for x, y in zip(i.axes, j.axes, strict=True)))  # type: ignore[arg-type]
    weight = 1 / (i.inverse_exposure + j.inverse_exposure)
    product = weight * ((i.a - j.a) * (i.b - j.b) - i.noise - j.noise)
    # Slot 0 is below the first bin and slot len(limits) beyond the last.
    if even:
        beyond_first = (h - limits[1]) * ((len(limits) - 2) / (limits[-1] - limits[1]))
        slot = 1 + jnp.ceil(jnp.clip(beyond_first, 0, len(limits) - 1)).astype(jnp.int32)
    else:
        slot = sum((h > limit for limit in limits), jnp.int32(0))
    slot = jnp.where((i.first < j.second) & (h > 0), slot, 0)
    # Each pair of tiles has its own run of slots, which keeps float32 running sums short.
    slot += (len(limits) + 1) * jax.lax.broadcasted_iota(slot.dtype, slot.shape, 0)
    return jax.lax.platform_dependent(
        slot,
        product,
        weight,
        h,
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
