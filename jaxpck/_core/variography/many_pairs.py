"""The compiled loop over pairs of tiles.

A *chunk* is the pairs of tiles that one step of the loop takes, and a *block* is the chunks of one
compiled call. A pair of sites is added into a *slot*: its bin, or a spare one at either end.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basics.aliases import Numbers
from ..basics.arrays import epsilon, is_concrete, power_of_two
from ..runtime.chunks import map_chunks, run_blocks, staged
from ..runtime.devices import on_cpu
from ..runtime.programs import program
from ..runtime.progress import with_progress
from .estimators import Terms
from .tiled import Pass, SiteTiles, counted_pairs, ends, facing

_CHUNKS_IN_BLOCK = 64


def _chunk() -> int:
    """Pairs of tiles in a chunk: what stays in a CPU's cache, or what fills a GPU."""
    return 4 if on_cpu() else 2048


def sum_eagerly(tiled: SiteTiles, pairs: np.ndarray, job: Pass) -> np.ndarray:
    """The `(bins, 4)` sums over pairs of tiles, with a compiled call for each block.

    The blocks are added in float64, which keeps float32 accurate over any number of them.
    """
    chunk, even = _chunk(), _is_even(job.limits)
    size = chunk * (_CHUNKS_IN_BLOCK if on_cpu() else 1)

    def work(start: int) -> np.ndarray:
        part = pairs[start : start + size]
        chunks, used = _as_chunks(part, size, chunk), np.int32(-(-len(part) // chunk))
        sums = sum_block(tiled, chunks, used, job.limits, job.sector, terms=job.terms, even=even)
        return np.asarray(sums, float)

    starts = range(0, len(pairs), size)
    return np.sum(list(with_progress(run_blocks(work, starts), len(starts), "variogram")), axis=0)


def sum_traced(tiled: SiteTiles, pairs: np.ndarray, job: Pass) -> Array:
    """The `(bins, 4)` sums over pairs of tiles, in one call within the caller's traced program."""
    chunk = min(_chunk(), len(pairs))
    used = -(-len(pairs) // chunk)
    chunks = _as_chunks(pairs, used * chunk, chunk)
    return sum_block(
        tiled, chunks, np.int32(used), job.limits, job.sector, terms=job.terms, even=False
    )


def _as_chunks(pairs: np.ndarray, size: int, chunk: int) -> np.ndarray:
    """The pairs of tiles as `(chunks, chunk, 2)`, padded to `size` with the empty pair (-1, -1)."""
    return np.pad(pairs, [(0, size - len(pairs)), (0, 0)], constant_values=-1).reshape(-1, chunk, 2)


def _is_even(limits: Numbers) -> bool:
    """Whether the bins are equally wide from 0, so that a division finds a pair's bin."""
    if not is_concrete(limits) or len(limits) < 4 or limits[0]:
        return False
    line, rounding = np.linspace(0, limits[-1], len(limits)), epsilon(limits) * limits[-1]
    widening = limits[1:] - line[1:]
    bend = widening - np.linspace(widening[0], 0, len(widening))
    return bool(abs(bend).max() <= 2 * rounding and 0 <= widening[0] < 1e3 * rounding)


@program("terms", "even")
def sum_block(
    tiled: SiteTiles,
    pairs: Array,
    used: Array,
    limits: Array,
    sector: Numbers | None,
    terms: Terms,
    even: bool,
) -> Array:
    """The `(bins, 4)` sums over the first `used` chunks of `(chunks, chunk, 2)` pairs of tiles."""

    def chunk_sums(tiled: SiteTiles, pair: Array) -> Array:
        left, right = ends(tiled, pair)
        right = right._replace(second=jnp.where(pair[:, 1:] < 0, -1, right.second))
        return staged(
            pair[0, 0] >= 0,
            partial(_bin, pair[0, 0] >= 0, limits, sector, terms, even),
            left,
            right,
        )

    return _pairwise_sum(map_chunks(chunk_sums, tiled, pairs, used))


def _bin(
    always: Array,
    limits: Array,
    sector: Numbers | None,
    terms: Terms,
    even: bool,
    left: SiteTiles,
    right: SiteTiles,
) -> Array:
    """The `(bins, 4)` sums over the pairs of sites in one chunk of `left` and `right` tiles."""
    i, j = facing(left, right)
    h, counted = counted_pairs(i, j, sector)
    # Slot 0 is below the first bin and slot len(limits) beyond the last.
    if even:
        beyond_first = (h - limits[1]) * ((len(limits) - 2) / (limits[-1] - limits[1]))
        slot = 1 + jnp.ceil(jnp.clip(beyond_first, 0, len(limits) - 1)).astype(jnp.int32)
    else:
        slot = sum((h > limit for limit in limits), jnp.int32(0))
    slot = jnp.where(counted, slot, 0)
    # Each pair of tiles has its own run of slots, which keeps float32 running sums short.
    slot += (len(limits) + 1) * jax.lax.broadcasted_iota(slot.dtype, slot.shape, 0)
    scattered = partial(staged, always, partial(scatter_sums, len(limits) - 1))
    masked = partial(masked_sums, len(limits) - 1)
    return jax.lax.platform_dependent(
        slot, *terms(i.columns, j.columns, h), cpu=scattered if on_cpu() else masked, default=masked
    )


def scatter_sums(bins: int, slot: Array, *terms: Array) -> Array:
    """Sum three terms and 1 by bin, with one four-wide scatter-add a pair.

    This suits a CPU, where a scatter is sequential.
    """
    unit = np.eye(4, dtype=terms[0].dtype)
    rows = sum(x.reshape(-1, 1) * unit[c] for c, x in enumerate(terms)) + unit[3]
    totals = jnp.zeros((len(slot) * (bins + 2), 4), rows.dtype)
    totals = totals.at[slot.ravel()].add(
        rows, mode="promise_in_bounds", wrap_negative_indices=False
    )
    return totals.reshape(len(slot), bins + 2, 4).sum(axis=0)[1:-1]


def masked_sums(bins: int, slot: Array, *terms: Array) -> Array:
    """Sum three terms and 1 by bin, with a masked sum for each bin.

    This suits a GPU, where a scatter would contend for the bins and add in no fixed order.
    """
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
