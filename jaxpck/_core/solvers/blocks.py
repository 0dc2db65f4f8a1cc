"""The division of the values into the blocks of a composite likelihood.

Blocks are the leaves of a k-d tree. The tree is built by sorting, in arrays whose shapes follow
from the number of values alone, so that traced sites get the same blocks as concrete ones. Every
tie is broken by the data themselves, so that the order of the rows does not matter.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..basics.arrays import (
    divide,
    float_dtype,
    namespace,
    numpy_for,
    to_host,
    without_gradient,
)
from ..data.observations import sum_into, variables_of
from ..data.sites import RowLists, Sites, evened
from ..runtime.chunks import pad_with
from ..runtime.programs import light, size_class

BLOCK_VALUES = 256
MOST_BLOCKS = 128  # compact blocks in a fit
_THINNING = 8  # each level of `nested_blocks` keeps one in so many of the last level's rows
_WIDE_ENOUGH = 4  # so few blocks are each about half as wide as the region
_GOLDEN = 0.5 * (5**0.5 - 1)


class Blocks(NamedTuple):
    """The layout for dense solvers: which values are in each block.

    Attributes:
        rows: `(blocks, N)` row of the data for each value; -1 for padding.
        variables: `(blocks, N)` index of each value's variable.
    """

    rows: Array
    variables: Array


def one_block(rows: RowLists, padded: bool = False) -> Blocks:
    """One block of every variable's `rows`. Concrete ones may be `padded` to their size classes."""
    lists: Any = [pad_with(x, size_class(len(x)), -1) for x in to_host(rows)] if padded else rows
    stacked = numpy_for(rows).concatenate(lists)
    return Blocks(stacked[None], variables_of([len(x) for x in lists])[None])  # type: ignore[arg-type]


def is_sampled(sites: Sites) -> bool:
    """Whether `nested_blocks` leaves some of the values out."""
    return sites.size > MOST_BLOCKS * BLOCK_VALUES


@light("size")
def compact_blocks(sites: Sites, ties: Array | None, size: int | None = None) -> Blocks:
    """Blocks of at most `size` nearby values, which together hold every value once.

    Args:
        ties: `(n, m)` numbers that tell apart the rows of one place.
    """
    tree = _Tree.of(sites, ties)
    return tree.layout(tree.leaves(tree.used, math.ceil(sites.size / (size or BLOCK_VALUES))))


@light("size", "most")
def nested_blocks(
    sites: Sites, ties: Array | None, size: int | None = None, most: int | None = None
) -> Blocks:
    """Compact blocks, and ever sparser and wider ones that see the long scales.

    Beyond `most` compact blocks some are left out, but hardly any that holds a rare variable.
    """
    xp, tree = namespace(sites.points), _Tree.of(sites, ties)
    size, most = size or BLOCK_VALUES, most or MOST_BLOCKS
    level = tree.leaves(tree.used, math.ceil(sites.size / size))
    chosen = [tree.most_informative(level, most)]
    while len(level) > _WIDE_ENOUGH:
        count, most = math.ceil(len(level) / _THINNING), max(most // _THINNING, 1)
        rows = level.ravel()
        rows = rows[spread_sample(rows >= 0, count * level.shape[1])]
        level = tree.leaves(rows, count)
        chosen.append(tree.most_informative(level, most))
    return tree.layout(xp.concatenate(chosen))


def spread_sample(weights: Array, count: int) -> Array:
    """The positions of `count` items, spread evenly along their order and favouring heavy ones.

    This is priority sampling (Duffield et al. 2007), with multiples of the golden ratio in place
    of random numbers. Unlike every eighth item, those cannot fall into step with a regular design.
    """
    xp = namespace(weights)
    uniform = (np.arange(1, len(weights) + 1) * _GOLDEN % 1).astype(float_dtype())
    return xp.sort(xp.argsort(-(weights / uniform), stable=True)[:count])


class _Tree(NamedTuple):
    """The arrays from which the k-d tree of some sites is built.

    Attributes:
        points: `(n, d)` coordinates of the rows.
        ranks: `(n, d)` rank of each row along each axis.
        seen: `(n, p)`, true where a row has a value of the variable.
        used: the rows that have any value, followed by -1.
    """

    points: Array
    ranks: Array
    seen: Array
    used: Array

    @staticmethod
    def of(sites: Sites, ties: Array | None) -> "_Tree":
        xp, points = namespace(sites.points), evened(without_gradient(sites))
        cells = xp.concatenate(sites.rows) * len(sites.rows) + variables_of([*map(len, sites.rows)])
        seen = sum_into(cells, xp.ones_like(cells), len(points) * len(sites.rows)) > 0
        seen = seen.reshape(len(points), -1)
        keys = [*([] if ties is None else without_gradient(ties).T), *points.T]
        tie_break = _ranks(xp.lexsort(keys))
        ranks = xp.stack([_ranks(xp.lexsort([tie_break, axis])) for axis in points.T], axis=1)
        used = xp.argsort(~seen.any(axis=1), stable=True)[: sites.size].astype(np.int32)
        return _Tree(points, ranks, seen, xp.where(seen.any(axis=1)[used], used, -1))

    def leaves(self, rows: Array, count: int) -> Array:
        """Share `rows` out equally among `count` leaves, as `(count, width)`. Padding is -1."""
        xp = namespace(rows)
        rows = rows[xp.argsort(rows < 0, stable=True)]
        position, total = xp.arange(len(rows), dtype=np.int32), (rows >= 0).sum(dtype=np.int32)
        leaf = -(-total // count)
        # Each position knows the range of positions that make up its node of the tree.
        start, stop = xp.where(position < total, 0, total), total + 0 * position
        for _ in range(math.ceil(math.log2(count))):
            points = self.points[rows]
            widths = _node_maxima(points, start) + _node_maxima(-points, start)
            rows = rows[xp.lexsort([self.ranks[rows, widths.argmax(axis=1)], start])]
            middle = start + leaf * (-(-(stop - start) // leaf) // 2)
            splits, left = stop - start > leaf, position < middle
            start, stop = (
                xp.where(splits & ~left, middle, start),
                xp.where(splits & left, middle, stop),
            )
        within = np.arange(-(-len(rows) // count), dtype=np.int32)
        slots = np.arange(count, dtype=np.int32)[:, None] * leaf + within
        return xp.where((within < leaf) & (slots < total), rows[xp.minimum(slots, total - 1)], -1)

    def most_informative(self, leaves: Array, most: int) -> Array:
        """Up to `most` of the leaves, favouring those with a large share of some variable."""
        if len(leaves) <= most:
            return leaves
        counts = (self.seen[leaves] & (leaves >= 0)[..., None]).sum(axis=1, dtype=self.points.dtype)
        return leaves[spread_sample(divide(counts, counts.sum(axis=0)).max(axis=1), most)]

    def layout(self, leaves: Array) -> Blocks:
        """The values at the leaves' rows. On the host the padding is cut to what is needed."""
        xp, (count, width) = namespace(leaves), leaves.shape
        rows = xp.where(self.seen[leaves].mT, leaves[:, None], -1).reshape(count, -1)
        order = xp.argsort(rows < 0, axis=1, stable=True).astype(np.int32)
        order = order[:, : (rows >= 0).sum(axis=1).max()] if xp is np else order
        return Blocks(xp.take_along_axis(rows, order, axis=1), order // width)


def _ranks(order: Array) -> Array:
    """The inverse of a permutation."""
    return sum_into(order, namespace(order).arange(len(order), dtype=np.int32))


def _node_maxima(points: Array, start: Array) -> Array:
    """The greatest coordinates in each point's node of the tree, which its `start` names."""
    if namespace(points) is not np:
        return jax.ops.segment_max(points, start, len(start), indices_are_sorted=True)[start]
    firsts = np.flatnonzero(np.diff(start, prepend=-1))
    maxima: Any = np.maximum.reduceat(points, firsts)
    return maxima.repeat(np.diff(firsts, append=len(start)), axis=0)
