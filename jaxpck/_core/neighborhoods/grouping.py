"""Targets grouped by the neighbour set that they use, and packed into fixed shapes.

A *set* lists the rows of a kriging system, variable after variable. Each variable has a fixed
number of *slots* in it, and an empty slot holds -1. A *cube* is a cell of a quadtree (an octree in
three dimensions) over the targets; its set holds the `k` nearest sites of every point in it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .neighbors import SiteIndex

_DEPTH = 20  # levels of the tree of cubes, below its root
_STRIP = 1024  # targets whose distances are held at once, to stay in the cache
_ROOT = 16  # the tree of cubes spans at least this many times the extent of the sites


class Groups(NamedTuple):
    """Targets in groups, each of which has one set of neighbours.

    Attributes:
        sets: `(groups, slots)` rows of the data in each group's set.
        counts: `(groups,)` number of targets in each group.
        members: the indices of the targets, group after group.
    """

    sets: np.ndarray
    counts: np.ndarray
    members: np.ndarray


class CubeLayout(NamedTuple):
    """The sizes of the cubes and of their sets.

    Attributes:
        k: the number of neighbours of each variable that a target needs.
        sizes: each variable's number of slots in a cube's set.
        width: the side of the cubes at one level of the tree, which fixes the other levels.
    """

    k: int
    sizes: tuple[int, ...]
    width: float


class Packed(NamedTuple):
    """Groups in chunks of fixed shape. A *piece* is a few targets with one kriging system.

    Attributes:
        sets: `(chunks, systems, slots)` rows of the data in each system.
        system: `(chunks, pieces)` the system of each piece within its chunk, or -1.
        members: `(chunks, pieces, width)` the targets of each piece, or -1.
    """

    sets: np.ndarray
    system: np.ndarray
    members: np.ndarray


def narrow(
    cubes: Groups, sites: np.ndarray, sizes: Sequence[int], k: int, points: np.ndarray, reach: float
) -> tuple[Groups, np.ndarray]:
    """Group targets by their own `k` nearest sites, picked from their cubes' sets.

    That is far cheaper than a search of the tree. Also returns the targets that are left to such a
    search: those with a tie for the last place.
    """
    cube = np.repeat(np.arange(len(cubes.counts)), cubes.counts)
    targets, chosen, tied = points[cubes.members].astype(float), [], np.zeros(len(cube), bool)
    for rows in np.split(cubes.sets, np.cumsum(sizes)[:-1], axis=1):
        axes = np.where(rows < 0, np.inf, np.moveaxis(sites[rows], -1, 0)).astype(float)
        mask = np.empty((len(cube), rows.shape[1]), bool)
        for start in range(0, len(cube), _STRIP):
            part = slice(start, start + _STRIP)
            squares = sum(
                np.square(x[cube[part]] - t[:, None])
                for x, t in zip(axes, targets[part].T, strict=True)
            )
            ranked = np.sort(squares, axis=1)
            limit = np.minimum(ranked[:, :k][:, -1], min(reach**2, np.finfo(float).max))
            mask[part] = squares <= limit[:, None]
            tied[part] |= (ranked[:, k : k + 1] <= limit[:, None]).any(axis=1)
        chosen.append(mask)
    # Neighbouring cells mostly agree, so only one target of each kind has its rows looked up.
    bits = np.packbits(np.concatenate(chosen, axis=1), axis=1)
    keys = np.pad(bits, [(0, 0), (0, -bits.shape[1] % 4)]).view(np.int32)
    kept = np.flatnonzero(~tied)
    order, starts = _equal_runs(np.column_stack([cube.astype(np.int32), keys])[kept])
    order, first = kept[order], kept[order[starts]]
    parts = zip(
        chosen, np.split(cubes.sets[cube[first]], np.cumsum(sizes)[:-1], axis=1), strict=True
    )
    sets = [np.sort(np.where(mask[first], rows, -1), axis=1)[:, -k:] for mask, rows in parts]
    counts = np.diff(starts, append=len(order))
    return Groups(np.concatenate(sets, axis=1), counts, cubes.members[order]), cubes.members[tied]


def merge(parts: Sequence[Groups], sizes: Sequence[int]) -> Groups:
    """Join lists of groups, and merge those whose sets hold the same rows.

    `sizes` gives each variable's number of slots.
    """
    sets, counts, members = map(np.concatenate, zip(*parts, strict=True))
    for rows in np.split(sets, np.cumsum(sizes)[:-1], axis=1):
        rows.sort(axis=1)
    order, starts = _equal_runs(sets)
    moved = np.repeat((np.cumsum(counts) - counts)[order], counts[order]) + ranks(counts[order])
    return Groups(sets[order[starts]], np.add.reduceat(counts[order], starts), members[moved])


def _equal_runs(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An order in which equal rows are adjacent, and where each run of them starts.

    A hash gives the order. The runs come from comparing, so a collision only splits one.
    """
    mix = np.random.default_rng(0).integers(1, 2**62, rows.shape[1])
    order = np.argsort(np.einsum("ij,j->i", rows, mix))
    ordered = rows[order]
    return order, np.flatnonzero(np.r_[len(rows) > 0, (ordered[1:] != ordered[:-1]).any(axis=1)])


def cube_layout(indexes: Sequence[SiteIndex], k: int) -> CubeLayout:
    """Choose slots for `2 k` sites of the densest variable, and the cube that these usually serve.

    A sparser variable's neighbours change less across a cube, so it needs fewer slots.
    """
    reaches, d = [index.typical_reach(k) for index in indexes], indexes[0].tree.m
    margin = (2 ** (1 / d) - 1) * min(reaches)
    needs = [k * (1 + margin / reach) ** d if reach else 2 * k for reach in reaches]
    sizes = [min(4 * math.ceil(n / 4), 2 * k, len(i)) for n, i in zip(needs, indexes, strict=True)]
    return CubeLayout(k, tuple(sizes), 0.9 * margin)


def by_cubes(
    indexes: Sequence[SiteIndex], layout: CubeLayout, points: np.ndarray, smallest: float
) -> tuple[Groups, np.ndarray]:
    """Group targets by the largest cube around them that one system can serve.

    The cubes form a fixed quadtree, so a target's system does not depend on how the
    work is cut up. Also returns the targets left over: those outside the tree, and those
    whose cube would be narrower than `smallest`, where sharing no longer pays.
    """
    low = np.min([index.tree.mins for index in indexes], axis=0)
    high = np.max([index.tree.maxes for index in indexes], axis=0)
    extent, d = np.max(high - low) or 1.0, points.shape[1]
    k, sizes, ideal = layout.k, layout.sizes, layout.width or extent
    side = ideal * 2 ** np.ceil(np.log2(_ROOT * extent / ideal))
    corner = (low + high - side) / 2
    cells = (np.array(points.T, float, order="C") - corner[:, None]) * (2**_DEPTH / side)
    inside = (cells.min(axis=0) >= 0) & (cells.max(axis=0) < 2**_DEPTH)
    cells = (cells * inside).astype(np.int64)
    codes = np.where(inside, _morton(cells), -1)
    order = np.argsort(codes)[np.count_nonzero(~inside) :]
    codes = codes[order]
    cubes, found = np.zeros(1, np.int64), []
    for level in range(_DEPTH + 1):
        shift, width = _DEPTH - level, side / 2**level
        start, stop = (np.searchsorted(codes, c << d * shift) for c in (cubes, cubes + 1))
        cubes, start, stop = (x[stop > start] for x in (cubes, start, stop))
        if width < smallest or not len(cubes):
            break
        centres = corner + ((cells.T[order[start]] >> shift) + 0.5) * width
        sets, good = _cover(indexes, k, sizes, centres, width / 2)
        found.append((sets, start[good], (stop - start)[good]))
        cubes = ((cubes[~good, None] << d) + np.arange(2**d)).ravel()
    empty = np.zeros((0, sum(sizes)), np.int32), np.zeros(0, int), np.zeros(0, int)
    sets, start, counts = map(np.concatenate, zip(empty, *found, strict=True))
    members = order[np.repeat(start, counts) + ranks(counts)]
    left = np.ones(len(points), bool)
    left[members] = False
    return Groups(sets, counts, members), np.flatnonzero(left)


def _cover(
    indexes: Sequence[SiteIndex], k: int, sizes: Sequence[int], centres: np.ndarray, half: float
) -> tuple[np.ndarray, np.ndarray]:
    """The sets of the cubes that every variable can serve, and the mask of those cubes.

    The densest variable is tried first, since it is the likeliest to fail.
    """
    sets = [np.zeros((len(centres), size), np.int32) for size in sizes]
    good = np.arange(len(centres))
    for a in sorted(range(len(sizes)), key=lambda a: -len(indexes[a])):
        sets[a][good], served = indexes[a].covering(centres[good], half, k, sizes[a])
        good = good[served]
    return np.concatenate(sets, axis=1)[good], np.isin(np.arange(len(centres)), good)


def _morton(cells: np.ndarray) -> np.ndarray:
    """The Morton codes of `(d, m)` cells: interleaved bits, so that a cube is one run of codes."""
    d, half = len(cells), _DEPTH // 2
    spread = sum(((np.arange(2**half) >> bit) & 1) << d * bit for bit in range(half))
    parts = (
        (spread[axis >> half] << d * half | spread[axis & 2**half - 1]) << i  # type: ignore[index]
        for i, axis in enumerate(cells)
    )
    return sum(parts, np.zeros(cells.shape[1], np.int64))


def ranks(counts: np.ndarray) -> np.ndarray:
    """Each element's position within its run, for runs of these lengths: [2, 3] gives 0 1 0 1 2."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def pack(groups: Groups, systems: int, pieces: int, width: int) -> Packed:
    """Pack groups into chunks of at most `systems` sets and `pieces` pieces of `width` targets."""
    shares = -(-groups.counts // width)
    owner = np.repeat(np.arange(len(shares)), shares)
    first = np.cumsum(shares) - shares
    members = np.full(len(owner) * width, -1, np.int32)
    members[np.repeat(first * width, groups.counts) + ranks(groups.counts)] = groups.members
    cuts = [0]
    while cuts[-1] < len(owner):
        following = owner[cuts[-1]] + systems
        cuts.append(
            min(cuts[-1] + pieces, first[following] if following < len(first) else len(owner))
        )
    starts, stops = np.array(cuts[:-1])[:, None], np.array(cuts[1:])[:, None]
    piece = np.minimum(starts + np.arange(pieces), len(owner) - 1)
    used = starts + np.arange(pieces) < stops
    return Packed(
        groups.sets[np.minimum(owner[starts] + np.arange(systems), len(shares) - 1)],
        np.where(used, owner[piece] - owner[starts], -1).astype(np.int32),
        np.where(used[..., None], members.reshape(-1, width)[piece], -1),
    )
