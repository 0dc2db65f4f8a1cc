"""The tiles whose targets share a system, and the blending that leaves no seam between them.

Tiles are the boxes that are halved, one axis after another, until they hold few sites. Each serves
its own box and a margin around it, and is small enough for all the sites in there to be taken
singly. Its weight falls linearly to 0 across its border, and a target's mean is the weighted mean
of its tiles' predictions.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..basics.aliases import Numbers
from ..basics.arrays import namespace
from ..neighborhoods.grouping import ranks
from .tree import Boxes

_MARGIN = 0.5  # the width of a box's margin, as a share of half its shortest side
_FILL = 0.75  # share of the allowed values that a typical tile is to have
_SMALLEST = 2.0**-30  # the least half side of a box, relative to that of a typical one


class TileLattice(NamedTuple):
    """Boxes on a lattice. Positions on it are `(point - origin) / unit`, so that borders are exact.

    Attributes:
        centres, halves: `(tiles, d)` centre and half sides of each box.
        bound: the tiles fill the cube from `-bound` to `bound`. A target outside it takes the
            tiles of the nearest point inside.
    """

    origin: np.ndarray
    unit: float
    centres: np.ndarray
    halves: np.ndarray
    bound: float

    @staticmethod
    def of(points: np.ndarray, most: int) -> "TileLattice":
        """Tiles that each hold no more than `most` of the `(n, d)` points, margins included."""
        low, high, d = points.min(axis=0), points.max(axis=0), points.shape[1]
        tree, extent = KDTree(points, balanced_tree=False), (high - low).max() or 1.0
        sample, rank = points[:: len(points) // 256 + 1], min(round(_FILL * most), len(points))
        typical = np.median(tree.query(sample, [rank], p=np.inf)[0]) or extent
        origin, unit = (low + high) / 2, float(typical) / (1 + _MARGIN)
        bound, positions = (
            2.0 ** np.ceil(np.log2(2 * extent / unit)),
            (points - origin).T.copy() / unit,
        )
        centres, half, found = np.zeros((1, d)), np.full(d, bound), []
        boxes, members = np.zeros(len(points), int), np.arange(len(points))  # pairs within reach
        while len(centres):
            full = (np.bincount(boxes, minlength=len(centres)) > most) & (half.min() > _SMALLEST)
            found.append((centres[~full], np.tile(half, ((~full).sum(), 1))))
            half = half / (1 + (step := np.eye(d)[half.argmax()]))
            centres = (centres[full, None] + np.outer([-1, 1], step * half)).reshape(-1, d)
            kept = full[boxes]
            boxes = 2 * (np.cumsum(full) - 1)[boxes[kept]]
            boxes, members = np.r_[boxes, boxes + 1], np.tile(members[kept], 2)
            near = np.ones(len(boxes), bool)
            for position, centre, reach in zip(positions, centres.T, _reach(half), strict=True):
                near &= np.abs(position[members] - centre[boxes]) <= reach
            boxes, members = boxes[near], members[near]
        centres, halves = map(np.concatenate, zip(*found, strict=True))
        return TileLattice(origin, unit, centres, halves, bound)

    def boxes(self, tiles: np.ndarray) -> Boxes:
        """The boxes and margins of the given tiles, in the points' own units."""
        centres = self.origin + self.unit * self.centres[tiles]
        halves = self.unit * self.halves[tiles]
        return Boxes(centres - halves, centres + halves, _MARGIN * halves.min(axis=1))

    def positions(self, points: Numbers) -> Any:
        """The positions of `(m, d)` points on the lattice, clipped to the cube that it fills."""
        return ((points - self.origin) / self.unit).clip(-self.bound, self.bound * (1 - 1e-6))

    def pairs(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every pair of a tile and a target that it serves, as two arrays of indices."""
        reach, order = _reach(self.halves), np.argsort(positions[:, -1]).astype(np.int32)
        low, high, ordered = self.centres - reach, self.centres + reach, positions[order].T.copy()
        near = ((low < positions.max(axis=0)) & (high > positions.min(axis=0))).all(axis=1)
        tiles, members = [], []
        # The tiles of one band along the last axis share its targets, sorted along the first.
        bands, band_of = np.unique(
            np.c_[low[near, -1], high[near, -1]], axis=0, return_inverse=True
        )
        for index, (start, stop) in enumerate(np.searchsorted(ordered[-1], bands)):
            band = start + np.argsort(ordered[0, start:stop])
            own = np.flatnonzero(near)[band_of == index]
            first, last = (np.searchsorted(ordered[0, band], x[own, 0]) for x in (low, high))
            tiles.append(own.repeat(last - first))
            members.append(band[first.repeat(last - first) + ranks(last - first)])
        tile, member = np.concatenate(tiles), np.concatenate(members)
        for axis in range(1, len(ordered) - 1):
            kept = np.abs(ordered[axis, member] - self.centres[tile, axis]) < reach[tile, axis]
            tile, member = tile[kept], member[kept]
        return tile, order[member]

    def weights(self, tiles: np.ndarray, positions: Numbers) -> tuple[Any, Any]:
        """Each tile's weight at a position, before normalising; and whether its box holds that."""
        xp, weights, owned = namespace(positions), 1, True
        ramps = (2 * _MARGIN * self.halves.min(axis=1)).astype(positions.dtype)[tiles]
        for axis, position in enumerate(positions.T):
            centres = self.centres[:, axis].astype(positions.dtype)[tiles]
            halves = self.halves[:, axis].astype(positions.dtype)[tiles]
            owned &= (centres - halves <= position) & (position < centres + halves)
            weights *= (0.5 + (halves - xp.abs(position - centres)) / ramps).clip(0, 1)
        return weights, owned


def _reach(halves: np.ndarray) -> np.ndarray:
    """The half sides of boxes with their margins."""
    return halves + _MARGIN * halves.min(axis=-1, keepdims=True)
