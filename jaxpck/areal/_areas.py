"""The areas of a `Support` in the data's frame, arranged for averaging over their points.

A point's *weight* is its share of its area's population. A *piece* is a run of `WIDTH` points of
one area: cutting the areas into pieces gives arrays of one width, however unequal the areas are.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jax import Array

from .._core.basics.arrays import constant, float_dtype, on_device
from .._core.runtime.chunks import pad_with
from .._core.solvers.dense import Nodes
from .._core.space.geometry import Frame
from .._wording import Message, Rows
from ._sources import merge_points
from ._support import Support, empty_areas

WIDTH = 4
_NODES = 5


class AreaPieces(NamedTuple):
    """The areas' points in pieces of equal width. An area's last piece is padded with weight 0.

    Attributes:
        points: `(width, d, pieces)` coordinates.
        weights: `(width, pieces)` population shares, which sum to 1 over each area.
        owner: `(pieces,)` area of each piece, in ascending order.
    """

    points: Array
    weights: Array
    owner: Array


class Areas:
    """The inhabited points of some areas, sorted by area. A host object, compared by identity.

    Attributes:
        points: `(s, d)` coordinates in the data's frame.
        weights: `(s,)` population shares, which sum to 1 over each area.
        sizes, starts: each area's number of points, and the index of its first.
        owner: `(s,)` area of each point.
        width: the number of points in a piece; 1 if every area is a single point.
        piece_counts, piece_starts: each area's number of pieces, and the index of its first.
    """

    def __init__(self, points: np.ndarray, weights: np.ndarray, sizes: np.ndarray) -> None:
        self.points, self.weights, self.sizes = points, weights, sizes
        self.starts, self.owner = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)
        self.width = 1 if sizes.max() == 1 else WIDTH
        self.piece_counts = -(-sizes // self.width)
        self.piece_starts = np.cumsum(self.piece_counts) - self.piece_counts

    @staticmethod
    def of(support: Support, frame: Frame) -> "Areas":
        """Arrange a support in the data's frame. Every area must have a point."""
        if support.coords.shape[1] != frame.dimensions:
            raise ValueError(
                f"the support is {support.coords.shape[1]}-D and the data are {frame.dimensions}-D"
            )
        coords, shares, area = people(support)
        return Areas(frame.points(coords, support.crs), shares, np.bincount(area))

    @staticmethod
    def single(points: np.ndarray) -> "Areas":
        """Treat each of the `(m, d)` points as an area of its own."""
        return Areas(points, np.ones(len(points)), np.ones(len(points), int))

    def __len__(self) -> int:
        return len(self.sizes)

    def take(self, rows: np.ndarray) -> "Areas":
        """Select the areas with these numbers, in this order."""
        sizes = self.sizes[rows]
        kept = np.arange(sizes.sum()) + np.repeat(
            self.starts[rows] - np.cumsum(sizes) + sizes, sizes
        )
        return self._like(Areas(self.points[kept], self.weights[kept], sizes), rows)

    def weighted(self, weights: np.ndarray) -> "Areas":
        """Reweight the points. The centres are kept, so the neighbourhoods do not change."""
        return self._like(Areas(self.points, weights, self.sizes), slice(None))

    def _like(self, other: "Areas", rows: np.ndarray | slice) -> "Areas":
        """Give `other` the centres of these `rows`, and return it."""
        other.centres = self.centres[rows]
        return other

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Sum values, one for each point, within each area."""
        return np.add.reduceat(values, self.starts)

    def kinds(self) -> np.ndarray:
        """Label the areas, so that those with the same points and weights share a number."""
        rows = np.column_stack([self.points, self.weights.round(12)])
        labels: dict[bytes, int] = {}
        parts = np.split(rows, self.starts[1:])
        return np.array([labels.setdefault(part.tobytes(), len(labels)) for part in parts])

    @cached_property
    def centres(self) -> np.ndarray:
        """`(areas, d)` centres of population."""
        return np.add.reduceat(self.points * self.weights[:, None], self.starts).astype(
            float_dtype()
        )

    @cached_property
    def nodes(self) -> Nodes | None:
        """Each area merged to at most five points, for a likelihood; None if all are one point."""
        if (most := min(int(self.sizes.max()), _NODES)) == 1:
            return None
        parts = (np.split(x.astype(float), self.starts[1:]) for x in (self.points, self.weights))
        merged = [merge_points(x, w, most) for x, w in zip(*parts, strict=True)]
        points, weights, spreads = zip(*merged, strict=True)
        offsets = [x - centre for x, centre in zip(points, self.centres, strict=True)]
        stacked = (
            np.stack([pad_with(x, most) for x in part]) for part in (offsets, weights, spreads)
        )
        return Nodes(*map(on_device, (*stacked, np.add.reduceat(self.weights**2, self.starts))))

    @cached_property
    def pieces(self) -> AreaPieces:
        """The points and their weights, cut into pieces and put on the device."""
        owner = np.repeat(np.arange(len(self), dtype=np.int32), self.piece_counts)
        place = (np.arange(len(owner)) - self.piece_starts[owner]) * self.width + np.arange(
            self.width
        )[:, None]
        index = self.starts[owner] + np.minimum(place, self.sizes[owner] - 1)
        weights = self.weights[index] * (place < self.sizes[owner])
        return AreaPieces(
            on_device(self.points[index].swapaxes(1, 2)), on_device(weights), constant(owner)
        )


def people(support: Support) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct inhabited points of each area, sorted by area.

    In an area with no population at all, the points count equally.

    Returns:
        The `(s, d)` coordinates, each point's share of its area's population, and its area.
    """
    if len(empty := empty_areas(support, len(support))):
        raise ValueError(Message("some areas have no support point: {}", Rows(empty)))
    weights = np.where(support.totals[support.area] > 0, support.population, 1)
    listed = np.column_stack([support.area, support.coords])[weights > 0]
    listed, place = np.unique(listed, axis=0, return_inverse=True)
    area, weights = listed[:, 0].astype(int), np.bincount(place.ravel(), weights[weights > 0])
    return listed[:, 1:], weights / np.bincount(area, weights)[area], area


def all_pairs(first: np.ndarray, second: np.ndarray, size: int) -> Iterator[tuple[np.ndarray, ...]]:
    """Enumerate every pair of members of some pairs of sets, in chunks of at most `size`.

    Args:
        first, second: the sizes of the two sets in each pair of sets.

    Yields:
        Arrays `(pair, i, j)`: the pair of sets, and a member's index within each of the two.
    """
    counts = first.astype(np.int64) * second
    ends = np.cumsum(counts)
    for start in range(0, int(ends[-1]), size):
        stop = min(start + size, int(ends[-1]))
        low, high = np.searchsorted(ends, [start, stop - 1], "right")
        pair = np.repeat(
            np.arange(low, high + 1), np.diff(np.minimum(ends[low : high + 1], stop), prepend=start)
        )
        yield pair, *np.divmod(np.arange(start, stop) - (ends - counts)[pair], second[pair])
