"""The tiles whose targets share a system, and the blending that leaves no seam between them.

Tiles are the leaves of a quadtree that depends on the sites alone. Each serves its own cube and a
margin around it, and is small enough for all the sites in there to be taken singly. Its weight falls
linearly to 0 across its border, and a target's mean is the weighted mean of its tiles' predictions.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..basics.arrays import namespace
from .tree import Boxes

_MARGIN = 0.5  # of half a cube's side
_FILL = 0.75  # share of the allowed values that a typical tile is to have
_SMALLEST = 2.0**-30  # half side of a cube, in those of a typical one


class Tiles(NamedTuple):
    """Cubes on a lattice. Positions on it are `(point - origin) / unit`, so that borders are exact.

    Attributes:
        centres, halves: `(tiles, d)` and `(tiles,)` centre and half side of each cube.
        bound: half the side of the cube that they fill. Points beyond it belong to its surface.
    """

    origin: np.ndarray
    unit: float
    centres: np.ndarray
    halves: np.ndarray
    bound: float

    @staticmethod
    def of(points: np.ndarray, most: int) -> "Tiles":
        """Tiles that each hold at `most` so many of these `(n, d)` points, their margins included."""
        low, high, d = points.min(axis=0), points.max(axis=0), points.shape[1]
        tree, extent = KDTree(points, balanced_tree=False), (high - low).max() or 1.0
        sample, rank = points[:: len(points) // 256 + 1], min(round(_FILL * most), len(points))
        typical = np.median(tree.query(sample, [rank], p=np.inf)[0]) or extent
        origin, unit = (low + high) / 2, float(typical) / (1 + _MARGIN)
        bound = half = 2.0 ** np.ceil(np.log2(2 * extent / unit))
        corners, cubes, found = np.array(list(product([-1, 1], repeat=d))), np.zeros((1, d)), []
        while len(cubes):
            reach = (1 + _MARGIN) * half * unit
            counts = tree.query_ball_point(origin + unit * cubes, reach, np.inf, return_length=True)
            full = (counts > most) & (half > _SMALLEST)
            found.append((cubes[~full], np.full((~full).sum(), half)))
            half /= 2
            cubes = (cubes[full, None] + half * corners).reshape(-1, d)
        centres, halves = map(np.concatenate, zip(*found, strict=True))
        return Tiles(origin, unit, centres, halves, bound)

    def boxes(self, tiles: np.ndarray) -> Boxes:
        """Those tiles' cubes and margins, in the points' own units."""
        centres, halves = (
            self.origin + self.unit * self.centres[tiles],
            self.unit * self.halves[tiles],
        )
        return Boxes(centres - halves[:, None], centres + halves[:, None], _MARGIN * halves)

    def positions(self, points: Any) -> Any:
        """The `(m, d)` points on the lattice."""
        return ((points - self.origin) / self.unit).clip(-self.bound, self.bound * (1 - 1e-6))

    def pairs(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each tile with each target that it serves, sorted by tile."""
        reach = (1 + _MARGIN) * self.halves
        gaps = np.maximum(
            positions.min(axis=0) - self.centres, self.centres - positions.max(axis=0)
        )
        near = np.flatnonzero(gaps.max(axis=1) <= reach)
        tree = KDTree(positions, 64, compact_nodes=False, balanced_tree=False)
        found = tree.query_ball_point(self.centres[near], reach[near], np.inf, return_sorted=False)
        members = np.concatenate([np.array(x, np.int32) for x in found])
        return near.repeat([len(x) for x in found]), members

    def weights(self, tiles: np.ndarray, positions: Any) -> tuple[Any, Any]:
        """Each tile's weight at a position, before normalising; and whether its cube holds that."""
        xp, weights, owned = namespace(positions), 1, True
        halves = self.halves[tiles].astype(positions.dtype)
        for position, centres in zip(
            positions.T, self.centres.T.astype(positions.dtype), strict=True
        ):
            centres = centres[tiles]
            owned &= (centres - halves <= position) & (position < centres + halves)
            weights *= (0.5 + (1 - xp.abs(position - centres) / halves) / (2 * _MARGIN)).clip(0, 1)
        return weights, owned
