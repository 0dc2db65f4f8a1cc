"""Targets grouped by the neighbour set they use, and packed into fixed shapes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .neighbors import SiteIndex

_DEPTH = 20
_ROOT = 16  # the tree of cubes spans this many times the extent of the sites


class Groups(NamedTuple):
    """`sets[g]` holds the table rows for the next `counts[g]` entries of `members`."""

    sets: np.ndarray
    counts: np.ndarray
    members: np.ndarray


class Packed(NamedTuple):
    """Groups in chunks of fixed shape. A *piece* is a few targets with one system.

    Attributes:
        sets: `(chunks, systems, K)` table rows.
        system: `(chunks, pieces)` the system of each piece within its chunk, or -1.
        members: `(chunks, pieces, width)` the targets of each piece, or -1.
    """

    sets: np.ndarray
    system: np.ndarray
    members: np.ndarray


def by_own_neighbors(
    indexes: Sequence[SiteIndex], sizes: Sequence[int], points: np.ndarray, which: np.ndarray
) -> Groups:
    """Group those of the targets `which` whose nearest sites are the same."""
    sets = [index.nearest(points[which], k) for index, k in zip(indexes, sizes, strict=True)]
    for rows in sets:
        rows.sort(axis=1)
    joined = np.concatenate(sets, axis=1)
    # Sorting by a hash brings equal sets together; the comparison then makes it exact.
    mix = np.random.default_rng(0).integers(1, 2**31, joined.shape[1], dtype=np.int32)
    order = np.argsort(np.einsum("ij,j->i", joined, mix))
    joined = joined[order]
    starts = np.flatnonzero(np.r_[True, (joined[1:] != joined[:-1]).any(axis=1)])
    return Groups(joined[starts], np.diff(starts, append=len(order)), which[order])


def by_cubes(
    indexes: Sequence[SiteIndex], k: int, sizes: Sequence[int], points: np.ndarray, smallest: float
) -> tuple[Groups, np.ndarray]:
    """Group targets by the largest cube around them that one system can serve.

    The cubes form a fixed quadtree, so a target's system does not depend on how the
    work is cut up. Also returns the targets left over: those outside the tree, and those
    whose cube would be narrower than `smallest`, where sharing no longer pays.
    """
    low = np.min([index.tree.mins for index in indexes], axis=0)
    high = np.max([index.tree.maxes for index in indexes], axis=0)
    side, d = _ROOT * (np.max(high - low) or 1.0), points.shape[1]
    corner = (low + high - side) / 2
    cells = np.floor((points - corner) * (2**_DEPTH / side))
    inside = ((cells >= 0) & (cells < 2**_DEPTH)).all(axis=1)
    cells = np.where(inside[:, None], cells, 0).astype(np.int64)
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
        centres = corner + ((cells[order[start]] >> shift) + 0.5) * width
        sets, good = _cover(indexes, k, sizes, centres, width / 2)
        found.append((sets, start[good], (stop - start)[good]))
        cubes = ((cubes[~good, None] << d) + np.arange(2**d)).ravel()
    empty = np.zeros((0, sum(sizes)), np.int32), np.zeros(0, int), np.zeros(0, int)
    sets, start, counts = map(np.concatenate, zip(empty, *found, strict=True))
    members = order[np.repeat(start, counts) + _ranks(counts)]
    left = np.ones(len(points), bool)
    left[members] = False
    return Groups(sets, counts, members), np.flatnonzero(left)


def _cover(
    indexes: Sequence[SiteIndex], k: int, sizes: Sequence[int], centres: np.ndarray, half: float
) -> tuple[np.ndarray, np.ndarray]:
    """The cubes that every variable can serve, and their sets. The densest fails first."""
    sets = [np.zeros((len(centres), size), np.int32) for size in sizes]
    good = np.arange(len(centres))
    for a in sorted(range(len(sizes)), key=lambda a: -len(indexes[a])):
        sets[a][good], served = indexes[a].covering(centres[good], half, k, sizes[a])
        good = good[served]
    return np.concatenate(sets, axis=1)[good], np.isin(np.arange(len(centres)), good)


def _morton(cells: np.ndarray) -> np.ndarray:
    """Interleave the bits of the axes, so that every cube is one run of codes."""
    d, half = cells.shape[1], _DEPTH // 2
    spread = sum(((np.arange(2**half) >> bit) & 1) << d * bit for bit in range(half))
    parts = (
        (spread[axis >> half] << d * half | spread[axis & 2**half - 1]) << i  # type: ignore[index]
        for i, axis in enumerate(cells.T)
    )
    return sum(parts, np.zeros(len(cells), np.int64))


def _ranks(counts: np.ndarray) -> np.ndarray:
    """0, 1, ... counted afresh within each run of these lengths."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def pack(groups: Groups, systems: int, pieces: int, width: int) -> Packed:
    """Fill chunks of at most `systems` sets and `pieces` pieces of `width` targets."""
    shares = -(-groups.counts // width)
    owner = np.repeat(np.arange(len(shares)), shares)
    first = np.cumsum(shares) - shares
    members = np.full(len(owner) * width, -1, np.int32)
    members[np.repeat(first * width, groups.counts) + _ranks(groups.counts)] = groups.members
    cuts = [0]
    while cuts[-1] < len(owner):
        following = owner[cuts[-1]] + systems
        cuts.append(min(cuts[-1] + pieces, first[following] if following < len(first) else len(owner)))
    starts, stops = np.array(cuts[:-1])[:, None], np.array(cuts[1:])[:, None]
    piece = np.minimum(starts + np.arange(pieces), len(owner) - 1)
    used = starts + np.arange(pieces) < stops
    return Packed(
        groups.sets[np.minimum(owner[starts] + np.arange(systems), len(shares) - 1)],
        np.where(used, owner[piece] - owner[starts], -1).astype(np.int32),
        np.where(used[..., None], members.reshape(-1, width)[piece], -1),
    )
