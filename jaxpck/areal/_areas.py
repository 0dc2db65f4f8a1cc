"""A support in the frame of the data, arranged for averaging."""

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
    """Each area's points in pieces of one width, padded with weight 0.

    Attributes:
        points: `(width, d, pieces)`.
        weights: `(width, pieces)`; an area's sum to 1.
        owner: `(pieces,)` area, in ascending order.
    """

    points: Array
    weights: Array
    owner: Array


class Areas:
    """Inhabited points in the order of their areas. A host object, held by identity."""

    def __init__(self, points: np.ndarray, weights: np.ndarray, sizes: np.ndarray) -> None:
        self.points, self.weights, self.sizes = points, weights, sizes
        self.starts, self.owner = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)
        self.width = 1 if sizes.max() == 1 else WIDTH
        self.piece_counts = -(-sizes // self.width)
        self.piece_starts = np.cumsum(self.piece_counts) - self.piece_counts

    @staticmethod
    def of(support: Support, frame: Frame) -> "Areas":
        """From a support in which every area has a point."""
        if support.coords.shape[1] != frame.dimensions:
            raise ValueError(
                f"the support is {support.coords.shape[1]}-D and the data are {frame.dimensions}-D"
            )
        coords, shares, area = people(support)
        return Areas(frame.points(coords, support.crs), shares, np.bincount(area))

    @staticmethod
    def single(points: np.ndarray) -> "Areas":
        """Each point as an area."""
        return Areas(points, np.ones(len(points)), np.ones(len(points), int))

    def __len__(self) -> int:
        return len(self.sizes)

    def take(self, rows: np.ndarray) -> "Areas":
        """Some of the areas."""
        sizes = self.sizes[rows]
        kept = np.arange(sizes.sum()) + np.repeat(
            self.starts[rows] - np.cumsum(sizes) + sizes, sizes
        )
        return self._like(Areas(self.points[kept], self.weights[kept], sizes), rows)

    def weighted(self, weights: np.ndarray) -> "Areas":
        """With other shares. The centres stay, and so do the neighbourhoods."""
        return self._like(Areas(self.points, weights, self.sizes), slice(None))

    def _like(self, other: "Areas", rows: np.ndarray | slice) -> "Areas":
        other.centres = self.centres[rows]
        return other

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Over each area's points."""
        return np.add.reduceat(values, self.starts)

    def kinds(self) -> np.ndarray:
        """A number for each area, the same for those with the same points and weights."""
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
        """A few for each area, for a likelihood; None if every area is one point."""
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
        """On the device."""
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
    """Each area's inhabited points, once each and in order; their shares; and their areas."""
    if len(empty := empty_areas(support, len(support))):
        raise ValueError(Message("some areas have no support point: {}", Rows(empty)))
    weights = np.where(support.totals[support.area] > 0, support.population, 1)
    listed = np.column_stack([support.area, support.coords])[weights > 0]
    listed, place = np.unique(listed, axis=0, return_inverse=True)
    area, weights = listed[:, 0].astype(int), np.bincount(place.ravel(), weights[weights > 0])
    return listed[:, 1:], weights / np.bincount(area, weights)[area], area


def all_pairs(first: np.ndarray, second: np.ndarray, size: int) -> Iterator[tuple[np.ndarray, ...]]:
    """For sets of these two sizes, pair by pair: `(pair, i, j)` of all their members, in chunks."""
    counts = first.astype(np.int64) * second
    ends = np.cumsum(counts)
    for start in range(0, int(ends[-1]), size):
        stop = min(start + size, int(ends[-1]))
        low, high = np.searchsorted(ends, [start, stop - 1], "right")
        pair = np.repeat(
            np.arange(low, high + 1), np.diff(np.minimum(ends[low : high + 1], stop), prepend=start)
        )
        yield pair, *np.divmod(np.arange(start, stop) - (ends - counts)[pair], second[pair])
