"""The neighbour search of one data set."""

from collections.abc import Iterator

import jax
import numpy as np

from .arrays import concrete
from .data import Data
from .geometry import Frame
from .grouping import Groups, by_cubes, cube_layout, merge, narrow
from .neighbors import Nearest, SiteIndex

_CUBE_CELLS = 2.5  # a cube fewer targets wide than this is not worth a larger system


class Search:
    """The spatial indexes. They are host objects, so a pytree holds them by identity."""

    def __init__(self, data: Data, nearest: Nearest) -> None:
        self.nearest = nearest
        self.frame: Frame = jax.tree.map(concrete, data._sites.frame)
        self.points = concrete(data._sites.points)
        rows = map(concrete, data._sites.rows)
        self.indexes = [SiteIndex(self.points, r, nearest.radius) for r in rows]
        self.sizes = tuple(min(nearest.k, len(index)) for index in self.indexes)
        self.layout = cube_layout(self.indexes, nearest.k)

    def own_sets(self, points: np.ndarray) -> list[np.ndarray]:
        """For each variable, the nearest rows of each point."""
        points = points[:, : self.points.shape[1]]
        return [index.nearest(points, k) for index, k in zip(self.indexes, self.sizes, strict=True)]

    def group(self, points: np.ndarray, spacing: float) -> Iterator[tuple[bool, Groups]]:
        """The groups with shared systems, then those whose sets are exactly the nearest."""
        k, own, points = self.nearest.k, [], points[:, : self.points.shape[1]]
        cubes, left = by_cubes(self.indexes, self.layout, points, _CUBE_CELLS * spacing)
        if len(cubes.members) and self.nearest.shared:
            yield True, cubes
        elif len(cubes.members):
            groups, tied = narrow(
                cubes, self.points, self.layout.sizes, k, points, self.indexes[0].reach
            )
            own, left = [groups], np.concatenate([left, tied])
        if len(left):
            sets = np.concatenate(self.own_sets(points[left]), axis=1)
            own.append(Groups(sets, np.ones(len(left), int), left))
        if own:
            yield False, merge(own, self.sizes)

    def held_out_sets(self, variable: int, folds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A variable's rows, and the set that predicts each of them without its fold."""
        rows = self.indexes[variable].rows[:-1]
        parts = self.own_sets(self.points[rows])
        parts[variable] = self._without_own_fold(variable, folds)
        return rows, np.concatenate(parts, axis=1)

    def _without_own_fold(self, variable: int, folds: np.ndarray) -> np.ndarray:
        """The nearest rows of each of a variable's sites, among those of other folds."""
        index, k = self.indexes[variable], self.sizes[variable]
        rows = index.rows[:-1]
        if folds.max() + 1 == len(rows):
            found = index.nearest(self.points[rows], k + 1)
            others = np.argsort(found == rows[:, None], axis=1, kind="stable")[:, :k]
            return np.take_along_axis(found, others, axis=1)
        found = np.empty((len(rows), k), np.int32)
        for fold in range(folds.max() + 1):
            rest = SiteIndex(self.points, rows[folds != fold], self.nearest.radius)
            found[folds == fold] = rest.nearest(self.points[rows[folds == fold]], k)
        return found
