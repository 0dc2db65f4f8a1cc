"""Neighbourhoods in space and time.

No one distance serves there: a spatial main effect is best seen at the same place, and a temporal
main effect at the same time. So the structures take turns, each choosing its most correlated value.
"""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from ..._wording import Message
from ..basics.arrays import known
from ..data.sites import Sites
from ..model.space_time import Seasonal, SpaceTime
from ..model.structures import Nugget, Structure, reach_of
from .grouping import CubeLayout, Groups, merge
from .neighbors import Nearest
from .search import Search

# The ranges given to a constant and to a nugget, in extents of the data. They only break ties.
_CONSTANT, _NUGGET = 100.0, 1e-4
_STRIP = 8192  # targets whose candidates are held at once


class _Metric:
    """A map of points to coordinates in which one structure's correlation falls with distance.

    Space and time are each divided by their practical range. A seasonal time goes onto a circle,
    with a further, much shrunken axis of time, so that the nearer cycle wins a tie.
    """

    def __init__(self, structure: SpaceTime, points: np.ndarray) -> None:
        *widths, span = np.ptp(points, axis=0).astype(float)
        self.space = _range(structure.space, float(np.linalg.norm(widths)) or 1.0)
        self.time, self.drift = _range(structure.time, span or 1.0), 100 * _CONSTANT * (span or 1)
        self.period = _number(x.period) if isinstance(x := structure.time, Seasonal) else None

    def __call__(self, points: np.ndarray) -> np.ndarray:
        place, time = points[:, :-1].astype(float), points[:, -1].astype(float)
        if self.period is None:
            return np.column_stack([place / self.space, time / self.time])
        circle = np.exp(2j * np.pi * time / self.period) * self.period / (2 * np.pi * self.time)
        return np.column_stack([place / self.space, circle.real, circle.imag, time / self.drift])


def _range(structure: Structure | None, extent: float) -> float:
    """The practical range of one side of a `SpaceTime`; nominal for a constant or a nugget."""
    if structure is None or isinstance(structure, Nugget):
        return extent * (_CONSTANT if structure is None else _NUGGET)
    structure = getattr(structure, "inner", structure)
    with jax.ensure_compile_time_eval():
        return _number(structure.scale) * _number(reach_of(structure))


def _number(value: Array | float) -> float:
    """A scalar as a Python float. One that `jit` or `vmap` traces is refused."""
    if (found := known(value)) is None:
        raise ValueError(TRACED)
    return float(found)


TRACED = (
    "neighbors in space and time are found on the host: under jit or vmap, close over the sites, "
    "the targets and the scales, or use all the data"
)


class _CorrelationIndex:
    """The counterpart of `SiteIndex` for data with times, with a k-d tree for each structure."""

    def __init__(self, points: np.ndarray, rows: np.ndarray, metrics: list[_Metric]) -> None:
        self.rows, self.metrics = np.append(rows, [-1]).astype(np.int32), metrics
        self.trees = [KDTree(x(points[rows]), balanced_tree=False) for x in metrics]

    def __len__(self) -> int:
        return len(self.rows) - 1

    def nearest(self, targets: np.ndarray, k: int) -> np.ndarray:
        """The `(m, k)` rows of the targets' neighbours, in the order in which they were chosen."""
        strips = np.split(targets, range(_STRIP, len(targets), _STRIP))
        return np.concatenate([self._in_turns(x, k) for x in strips])

    def _in_turns(self, targets: np.ndarray, k: int) -> np.ndarray:
        """Interleave the structures' `k` nearest rows, drop the repeats, and keep the first `k`."""
        found = [
            tree.query(metric(targets), np.arange(k) + 1, workers=-1)[1]
            for tree, metric in zip(self.trees, self.metrics, strict=True)
        ]
        turns = np.stack(found, axis=-1).reshape(len(targets), k * len(found))
        order = np.argsort(turns, axis=1, kind="stable")
        again = np.diff(np.take_along_axis(turns, order, axis=1), prepend=-1) == 0
        np.put_along_axis(chosen := np.empty_like(again), order, again, axis=1)
        firsts = np.argsort(chosen, axis=1, kind="stable")[:, :k]
        return self.rows[np.take_along_axis(np.where(chosen, -1, turns), firsts, axis=1)]


class TimedSearch(Search):
    """The neighbour search for data with times. Each target has its own set of neighbours."""

    def __init__(self, sites: Sites, nearest: Nearest, structures: Sequence[Structure]) -> None:
        if nearest.radius is not None:
            raise ValueError(
                Message("a radius does not go with `time=`: neighbors go by correlation")
            )
        products = [x for x in structures if isinstance(x, SpaceTime)] or [SpaceTime(Nugget())]
        if (points := known(sites.points)) is None:
            raise ValueError(TRACED)
        self.metrics = [_Metric(x, points) for x in products]
        self.spacing = np.linalg.norm(np.ptp(points[:, :-1], axis=0))
        self.spacing /= len(np.unique(sites.locations)) ** 0.5
        super().__init__(sites, nearest)

    def _index(self, rows: np.ndarray) -> Any:
        return _CorrelationIndex(self.points, rows, self.metrics)

    def _layout(self) -> CubeLayout:
        return CubeLayout(self.nearest.k, self._counts, float(self.spacing))

    def group(self, points: np.ndarray, spacing: float) -> Iterator[tuple[bool, Groups]]:
        sets, members = np.concatenate(self._nearest(points), axis=1), np.arange(len(points))
        groups = merge([Groups(sets, np.ones(len(points), int), members)], self._counts)
        yield False, self._spread(groups, self._counts)

    def before(self, time: float) -> "TimedSearch":
        """A search among the values before this centred time alone, with sets of the same size."""
        earlier = copy.copy(self)
        rows = (index.rows[:-1] for index in self.indexes)
        earlier.indexes = [self._index(x[self.points[x, -1] < time]) for x in rows]
        return earlier

    def around(self, points: np.ndarray, most: int) -> tuple[np.ndarray, ...]:
        """Up to `most` rows of each variable among these points' neighbours, in sorted order.

        Every point's first choice is taken before any point's second, and so on.
        """
        found = []
        for sets in self.own_sets(points):
            rows, first = np.unique(sets.T, return_index=True)
            found.append(np.sort((x := rows[np.argsort(first)])[x >= 0][:most]))
        return tuple(found)
