"""The neighbour search of one data set."""

from collections.abc import Iterator

import jax
import numpy as np

from ..basics.arrays import concrete
from ..data.sites import Sites
from ..space.geometry import Frame
from .grouping import CubeLayout, Groups, by_cubes, cube_layout, merge, narrow, ranks
from .neighbors import Nearest, SiteIndex

_CUBE_CELLS = 2.5  # a cube fewer targets wide than this is not worth a larger system


class Search:
    """The neighbour search on the host, with a spatial index for each variable.

    The indexes are host objects, so a pytree holds them by identity. They hold one row for each
    place, and a set of neighbours then gets all the rows of its places.

    Attributes:
        sizes, shared_sizes: each variable's number of slots in a target's own set, and in a set
            that a cube of targets shares.
    """

    def __init__(self, sites: Sites, nearest: Nearest) -> None:
        self.nearest = nearest
        self.frame: Frame = jax.tree.map(concrete, sites.frame)
        self.points = concrete(sites.points)
        self.rows = [concrete(rows) for rows in sites.rows]
        place = np.arange(len(self.points)) if sites.repeats is None else sites.repeats.place
        self._places = [_Places(rows, concrete(place)) for rows in self.rows]
        self.indexes = [self._index(x.first) for x in self._places]
        self._counts = tuple(min(nearest.k, len(index)) for index in self.indexes)
        self.layout = self._layout()
        self.sizes, self.shared_sizes = (
            tuple(map(_Places.room, self._places, counts))
            for counts in (self._counts, self.layout.sizes)
        )

    def _index(self, rows: np.ndarray) -> SiteIndex:
        return SiteIndex(self.points, rows, self.nearest.radius)

    def _layout(self) -> CubeLayout:
        return cube_layout(self.indexes, self.nearest.k)

    def own_sets(self, points: np.ndarray) -> list[np.ndarray]:
        """The rows of each point's nearest places, as one array for each variable."""
        return list(map(_Places.spread, self._places, self._nearest(points)))

    def places(self) -> tuple[list[np.ndarray], tuple[np.ndarray | None, ...]]:
        """The first row of each place, and all the rows of each place. Both go by variable.

        The second is `_Places.members`, which is None where each place has a single row.
        """
        return [x.first for x in self._places], tuple(x.members() for x in self._places)

    def _nearest(self, points: np.ndarray) -> list[np.ndarray]:
        points = points[:, : self.points.shape[1]]
        return [x.nearest(points, k) for x, k in zip(self.indexes, self._counts, strict=True)]

    def _spread(self, groups: Groups, counts: tuple[int, ...]) -> Groups:
        """The groups with each place of their sets replaced by all its rows."""
        parts = np.split(groups.sets, np.cumsum(counts)[:-1], axis=1)
        return groups._replace(sets=np.hstack(list(map(_Places.spread, self._places, parts))))

    def group(self, points: np.ndarray, spacing: float) -> Iterator[tuple[bool, Groups]]:
        """Yield `(shared, groups)`: first the targets that share a cube's system, then the others.

        The sets of the others are exactly their nearest places. `spacing` is the typical distance
        between the targets.
        """
        k, own, points = self.nearest.k, [], points[:, : self.points.shape[1]]
        cubes, left = by_cubes(self.indexes, self.layout, points, _CUBE_CELLS * spacing)
        if len(cubes.members) and self.nearest.shared:
            yield True, self._spread(cubes, self.layout.sizes)
        elif len(cubes.members):
            groups, tied = narrow(
                cubes, self.points, self.layout.sizes, k, points, self.indexes[0].reach
            )
            own, left = [groups], np.concatenate([left, tied])
        if len(left):
            sets = np.concatenate(self._nearest(points[left]), axis=1)
            own.append(Groups(sets, np.ones(len(left), int), left))
        if own:
            yield False, self._spread(merge(own, self._counts), self._counts)

    def held_out_sets(self, variable: int, folds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A variable's rows, and the set that predicts each of them without its fold."""
        rows, places = self.rows[variable], self._places[variable]
        parts = self.own_sets(self.points[rows])
        found = self._without_own_fold(variable, folds[np.searchsorted(rows, places.first)])
        parts[variable] = places.spread(found[places.label[rows]])
        return rows, np.concatenate(parts, axis=1)

    def _without_own_fold(self, variable: int, folds: np.ndarray) -> np.ndarray:
        """The nearest places to each place of a variable, among the places of the other folds."""
        index, k = self.indexes[variable], self._counts[variable]
        rows = index.rows[:-1]
        if folds.max() + 1 == len(rows):
            found = index.nearest(self.points[rows], k + 1)
            others = np.argsort(found == rows[:, None], axis=1, kind="stable")[:, :k]
            return np.take_along_axis(found, others, axis=1)
        found = np.empty((len(rows), k), np.int32)
        for fold in range(folds.max() + 1):
            rest = self._index(rows[folds != fold])
            found[folds == fold] = rest.nearest(self.points[rows[folds == fold]], k)
        return found


class _Places:
    """One variable's rows, grouped by place.

    Attributes:
        first: the first row of each place.
        label: the index of each row's place. The last entry, for the row -1, is an empty place.
    """

    def __init__(self, rows: np.ndarray, place: np.ndarray) -> None:
        _, first, own = np.unique(place[rows], return_index=True, return_inverse=True)
        self.first, self.label = rows[first], np.full(len(place) + 1, len(first))
        self.label[rows] = own
        self._members = rows[np.argsort(own, kind="stable")]
        self._sizes = np.append(np.bincount(own), 0)

    def members(self) -> np.ndarray | None:
        """The `(n + 1, most)` rows at each row's place; None if each place has a single row."""
        if len(self._members) == len(self.first):
            return None
        return self.spread(np.append(np.arange(len(self.label) - 1), -1)[:, None])

    def room(self, count: int) -> int:
        """The number of slots that the rows of any `count` places fit in."""
        return max(int(np.sort(self._sizes)[-count:].sum()), count)

    def spread(self, sets: np.ndarray) -> np.ndarray:
        """Expand `(m, k)` sets of places into sets of all their rows, padded with -1."""
        if len(self._members) == len(self.first):
            return sets
        places = self.label[sets]
        sizes, starts = self._sizes[places], (np.cumsum(self._sizes) - self._sizes)[places]
        result = np.full((len(sets), self.room(sets.shape[1])), -1, np.int32)
        used = np.arange(result.shape[1]) < sizes.sum(axis=1, keepdims=True)
        result[used] = self._members[starts.repeat(sizes.ravel()) + ranks(sizes.ravel())]
        return result
