"""Each structure's correlation, averaged over the populations of areas.

Between areas A and B it is `sum_ab w_a w_b rho(x_a - x_b)`, over their points `x` with population
shares `w`. The sums are taken in chunks, to bound the memory.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.basics.aliases import Numbers
from .._core.basics.arrays import float_dtype, power_of_two
from .._core.model.structures import Structure, correlation_at_lags
from .._core.runtime.chunks import chunk_size, in_chunks, staged
from .._core.runtime.programs import program
from .._core.space.geometry import lags, length
from ._areas import AreaPieces, Areas, all_pairs

Structures = tuple[Structure, ...]

_PAIRS_IN_CALL = 2**15


def _correlations(structures: Structures, apart: Sequence[Array]) -> list[Array]:
    h = length(apart)
    return [correlation_at_lags(structure, apart, h) for structure in structures]


def to_points(structures: Structures, pieces: AreaPieces, count: int, targets: Array) -> Array:
    """The `(k, count, m)` mean correlations between `count` areas and `(d, m)` target points."""

    def add(totals: list[Array], row: Any) -> tuple[list[Array], None]:
        found = _correlations(structures, lags(row[0], axes))
        return [x + row[1][:, None] * y for x, y in zip(totals, found, strict=True)], None

    # A scan, with an array for each coordinate, since a CPU does not vectorise the unrolled sum.
    axes: Any = list(targets)
    start = [jnp.zeros((len(pieces.owner), targets.shape[1]), targets.dtype)] * len(structures)
    totals = jax.lax.scan(add, start, (list(pieces.points.swapaxes(0, 1)), pieces.weights))[0]
    if len(pieces.owner) > count:
        totals = [
            jax.ops.segment_sum(x, pieces.owner, count, indices_are_sorted=True) for x in totals
        ]
    return jnp.stack(totals)


def bytes_per_point(structures: Structures, areas: Areas) -> int:
    """The bytes of working memory that `to_points` needs for each target."""
    return 2 * len(structures) * int(areas.piece_counts.sum()) * float_dtype().itemsize


def between(structures: Structures, areas: Areas, others: Areas, memory: float) -> Array:
    """The `(k, areas, others)` mean correlations between two sets of areas."""
    count = len(others.weights)
    chunk = min(chunk_size(bytes_per_point(structures, areas), count, memory, 32), count)
    weights = np.pad(others.weights.astype(float_dtype()), (0, -count % chunk))
    points, owner = in_chunks(others.points, chunk), in_chunks(others.owner.astype(np.int32), chunk)
    chunks = points.mT, weights.reshape(-1, chunk), owner
    shape = len(areas), len(others)
    return _between(structures, areas.pieces, chunks, shape, work=len(areas.weights) * count)


@program("shape")
def _between(
    structures: Structures,
    pieces: AreaPieces,
    chunks: tuple[Numbers, Numbers, Numbers],
    shape: tuple[int, int],
) -> Array:
    @jax.checkpoint
    def add(total: Array, chunk: tuple[Array, Array, Array]) -> tuple[Array, None]:
        points, weights, owner = chunk
        found = jnp.moveaxis(to_points(structures, pieces, shape[0], points) * weights, 2, 0)
        return total.at[owner].add(found, indices_are_sorted=True), None

    start = jnp.zeros((shape[1], len(structures), shape[0]), pieces.weights.dtype)
    return jnp.moveaxis(jax.lax.scan(add, start, chunks)[0], 0, 2)


def for_pairs(
    structures: Structures, areas: Areas, i: np.ndarray, others: Areas, j: np.ndarray
) -> Array:
    """The `(k, size)` mean correlations between `areas[i]` and `others[j]`, pair by pair.

    `size` is a power of two above the number of pairs, so that few shapes are compiled. The entries
    after the last pair are padding.
    """
    size = max(power_of_two(len(i) + 1), 1024)
    total: Any = np.zeros((len(structures), size), float_dtype())
    for pair, a, b in all_pairs(areas.piece_counts[i], others.piece_counts[j], _PAIRS_IN_CALL):
        index = np.stack([pair, areas.piece_starts[i[pair]] + a, others.piece_starts[j[pair]] + b])
        index = np.pad(index.astype(np.int32), [(0, 0), (0, _PAIRS_IN_CALL - len(pair))])
        index[0, len(pair) :] = size - 1
        total = _add_pairs(total, structures, areas.pieces, others.pieces, index)
    return total


@program()
def _add_pairs(
    total: Array, structures: Structures, first: AreaPieces, second: AreaPieces, index: Array
) -> Array:
    """Add pairs of pieces to `total`. The rows of `index` are its column and the two pieces."""

    def means(structures: Structures, x: Array, u: Array, y: Array, v: Array) -> Array:
        apart = [x[:, None, axis] - y[:, axis] for axis in range(x.shape[1])]
        return jnp.stack(
            [(u[:, None] * v * c).sum(axis=(0, 1)) for c in _correlations(structures, apart)]
        )

    picked = [
        x[..., own] for pieces, own in [(first, index[1]), (second, index[2])] for x in pieces[:2]
    ]
    return total.at[:, index[0]].add(staged(index[0, 0] >= 0, means, structures, *picked))


def within(structures: Structures, areas: Areas) -> Array:
    """The `(k, areas)` mean correlation of each area with itself."""
    rows = np.arange(len(areas))
    return for_pairs(structures, areas, rows, areas, rows)[:, : len(rows)]
