"""The systems from which the covariances between targets' errors are taken.

One matrix or one filter of all the values gives them exactly. Beyond that, a pair of close targets
takes its covariance from a *window*, whose system has the sites around them singly and the rest as
group means. A pair that is farther apart takes it from one coarse system of groups.
"""

import abc
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..basics.aliases import Numbers
from ..basics.arrays import concrete, numpy_for, on_host_if_concrete
from ..distant.tree import Cut
from ..methods.from_filter import FromFilter
from ..methods.from_groups import FromGroups
from ..methods.from_nearest import FromNearest
from ..methods.kriging import Kriging, PointKriging
from ..model.support import AtPoints
from ..neighborhoods.by_correlation import TimedSearch
from ..neighborhoods.neighbors import Nearest
from ..systems.smoother import Smoother
from ..systems.solver import Factorised
from ..systems.standardised import Standardised
from .zoned import Zoned

# The most values that are taken as one matrix; `_FEW` is for plain neighbourhoods in time.
_ONE_SYSTEM, _FEW = 3000, 640
_WINDOW, _TIMED_WINDOW = 512, 96  # places of each variable in a window, without and with times
_CORES = 4  # a window holds this many times the places of its core
_COARSE = 2048  # series of the coarse system, if there is one time


class ErrorSystem(NamedTuple):
    """A factorised system, and its problem without the table."""

    problem: Standardised
    system: Factorised


Served = tuple[ErrorSystem, Zoned, Zoned]  # a system, and the anchors and members that it serves


class ErrorSystems(abc.ABC):
    """Base class of the rules that choose a kriging system for each pair of targets.

    Attributes:
        whole: the one system of all the values that serves every pair, if there is one.
    """

    whole: ErrorSystem | None = None

    def __init__(self, kriging: Kriging, problem: Standardised, variable: int) -> None:
        self.kriging, self.problem, self.variable = kriging, problem, variable

    @abc.abstractmethod
    def around(self, points: Numbers) -> ErrorSystem:
        """One system that serves all the pairs of these `(m, d)` points."""

    def covering(self, anchors: Zoned, members: Zoned) -> Iterator[Served]:
        """Yield systems, each with the anchors and the members whose pairs it serves."""
        for own in members.by_zone():
            first = anchors.between(own.zone[0], own.zone[0])
            yield self.around(first.points), first, own

    def _of_rows(self, rows: tuple[Any, ...]) -> ErrorSystem:
        """The system of the values in these rows of the table, listed for each variable."""
        table = replace(self.problem.table, rows=rows)
        problem, system = self.kriging.among(replace(self.problem, table=table))
        return ErrorSystem(problem.without_table(), system)

    def _of_smoother(self, smoother: Smoother, points: Numbers) -> ErrorSystem:
        """A smoother's system for the run of times that holds these points."""
        times = points[:, self.kriging.sites.frame.places - (not smoother.timed)]
        window = smoother.window_over(times, self.problem.ordinary)
        return ErrorSystem(self.problem.without_table(), window)


def error_systems(kriging: Kriging, problem: Standardised, variable: int) -> ErrorSystems:
    """Choose the most exact systems that are affordable for a kriging.

    Args:
        problem: the kriging's problem, which may estimate means that the kriging takes as known.
    """
    plain_in_time = isinstance(kriging, FromNearest) and bool(kriging.sites.frame.clock)
    if isinstance(kriging, FromFilter):
        return _Filtered(kriging, problem, variable)
    if kriging.whole is not None or kriging.sites.size <= (_FEW if plain_in_time else _ONE_SYSTEM):
        return _OneMatrix(kriging, problem, variable)
    return (_Neighbours if plain_in_time else WindowSystems)(kriging, problem, variable)


class _OneMatrix(ErrorSystems):
    """One factorised system of all the values, for every pair of targets."""

    def __init__(self, kriging: Kriging, problem: Standardised, variable: int) -> None:
        super().__init__(kriging, problem, variable)
        self.whole = self._of_rows(problem.table.rows)

    def around(self, points: Numbers | None) -> ErrorSystem:
        assert self.whole is not None
        return self.whole

    def covering(self, anchors: Zoned, members: Zoned) -> Iterator[Served]:
        yield self.around(None), anchors, members


class _Filtered(ErrorSystems):
    """The kriging's own Kalman smoother, over the times of the targets in hand."""

    kriging: FromFilter

    def around(self, points: Numbers) -> ErrorSystem:
        return self._of_smoother(self.kriging.smoother, points)

    def covering(self, anchors: Zoned, members: Zoned) -> Iterator[Served]:
        """Yield one system for each group of zones whose members span the same times."""
        zones, starts, _ = members.runs()
        times = concrete(members.points)[:, self.kriging.sites.frame.places]
        spans = np.column_stack([x.reduceat(times, starts) for x in (np.minimum, np.maximum)])
        kinds = np.unique(spans, axis=0, return_inverse=True)[1]
        for kind in range(kinds.max() + 1):
            some = [x.take(np.isin(x.zone, zones[kinds == kind])) for x in (anchors, members)]
            yield self.around(_points_of(*some)), some[0], some[1]


class _Neighbours(ErrorSystems):
    """One system of the values that bear most on a zone, for plain neighbourhoods in time."""

    kriging: FromNearest

    def around(self, points: Numbers) -> ErrorSystem:
        search, p = self.kriging.search, len(self.problem.spread)
        assert isinstance(search, TimedSearch)
        most = int(np.clip(4 * len(points), _FEW, _ONE_SYSTEM // p))
        return self._of_rows(search.around(concrete(points), most))


class WindowSystems(ErrorSystems):
    """Local systems for close pairs of targets, and one coarse system for distant pairs.

    The places are split into compact *cores*. Each core has a window around it, and each anchor
    takes the window of the nearest core.

    Attributes:
        size: the number of each variable's places in a window.
        trees: a k-d tree of each variable's places.
        centres: a k-d tree of the cores' centroids.
        reaches: `(cores, p)` radius of each window, for each variable.
    """

    def __init__(self, kriging: Kriging, problem: Standardised, variable: int) -> None:
        super().__init__(kriging, problem, variable)
        if isinstance(kriging, FromGroups):
            self.groups = kriging
        else:
            self.groups = FromGroups.of(
                kriging.sites, replace(problem, support=AtPoints()), Nearest(16, far=True)
            )
        atlas = self.atlas = self.groups.atlas
        self.size = _TIMED_WINDOW if kriging.sites.frame.clock else _WINDOW
        own = (np.unique(atlas.place_of[concrete(x)]) for x in kriging.sites.rows)
        self.trees = [KDTree(atlas.places[x]) for x in own]
        cores = atlas.tree.level_of(self.size // _CORES)
        sums = np.add.reduceat(atlas.places[atlas.tree.order], atlas.tree.first[cores])
        self.centres = KDTree(sums / atlas.tree.size[cores, None])
        # Beyond a variable's last place the distance is infinite, and the window holds them all.
        self.reaches = np.hstack(
            [x.query(self.centres.data, [self.size + 1])[0] for x in self.trees]
        )

    def around(self, points: Numbers) -> ErrorSystem:
        places = self.atlas.planar(concrete(points))
        return self._of_smoother(self.groups.smoother(self._coarse_cut(places)), points)

    def covering(self, anchors: Zoned, members: Zoned) -> Iterator[Served]:
        anchors = anchors.take(np.isin(anchors.zone, members.runs()[0]))
        own_cores, (places, cores) = self._located(anchors.points)[1], self._located(members.points)
        for core in np.unique(own_cores):
            first = anchors.take(own_cores == core)
            rows = np.flatnonzero(np.isin(members.zone, first.runs()[0]))
            own = members.take(rows[self._inside(core, places[rows], cores[rows])])
            if own.size:
                yield self._window(core, first, own), first, own

    def apart(self, points: Numbers) -> np.ndarray:
        """`(m, m)` flags for the pairs whose second point is outside the first one's window."""
        places, cores = self._located(points)
        distinct, index = np.unique(cores, return_inverse=True)
        return ~np.stack([self._inside(x, places, cores) for x in distinct])[index]

    def coarse(self, points: Numbers) -> tuple[ErrorSystem, Numbers, Numbers]:
        """The coarse system of groups, and `(m, d)` points as that system is to see them.

        Groups cannot tell how the field varies within them, though their sites can. So a point
        within a group is taken as that group, or its error would be far too large.

        Returns:
            The system; the points, with each that is within a group moved to its centroid; and
            their `(m,)` spreads for `Window.blur`, which are 0 for the other points.
        """
        (cut, smoother), tree = self._coarse, self.atlas.tree
        own = np.flatnonzero((cut.variables == self.variable) & (cut.nodes > 0))
        middles = (tree.low + tree.high).T[cut.nodes[own]] / 2
        distance, nearest = KDTree(middles).query(self.atlas.planar(concrete(points)))
        within, series = distance < tree.radii[cut.nodes[own[nearest]]], smoother.solver.series
        centres, spreads = on_host_if_concrete((series.points, series.spreads))
        xp, d = numpy_for(points, centres), len(centres)
        places, rest = points[:, :d], points[:, d:]
        points = xp.hstack([xp.where(within[:, None], centres.T[own[nearest]], places), rest])
        problem, window = self._of_smoother(smoother, points)
        assert spreads is not None
        blur = spreads[own[nearest]] * within
        return ErrorSystem(replace(problem, support=AtPoints()), window), points, blur

    @cached_property
    def _coarse(self) -> tuple[Cut, Smoother]:
        cut = self._coarse_cut(self.atlas.places)
        return cut, self.groups.smoother(cut)

    def _coarse_cut(self, places: np.ndarray) -> Cut:
        series = 16 * math.ceil(_COARSE / 16 / len(self.atlas.times) ** 0.5)
        return self.groups.cut_around(
            places.min(axis=0), places.max(axis=0), max(series, self.atlas.series)
        )

    def _located(self, points: Numbers) -> tuple[np.ndarray, np.ndarray]:
        """The points in the atlas's axes, and the core that is nearest to each."""
        places = self.atlas.planar(concrete(points))
        return places, self.centres.query(places)[1]

    def _inside(self, core: int, places: np.ndarray, cores: np.ndarray) -> np.ndarray:
        """Flags for the places in a core's window: those within its radius, or nearest to it."""
        distances = np.linalg.norm(places - self.centres.data[core], axis=1)
        return (distances < self.reaches[core, self.variable]) | (cores == core)

    def _window(self, core: int, anchors: Zoned, members: Zoned) -> ErrorSystem:
        """The system of a core's window, for the times of these anchors and members."""
        centre, atlas = self.centres.data[core], self.atlas
        if not isinstance(self.kriging, PointKriging):  # areas, which are not grouped
            distances = np.linalg.norm(atlas.places - centre, axis=1)[atlas.place_of]
            lists = map(concrete, self.problem.table.rows)
            return self._of_rows(
                tuple(np.sort(x[np.argsort(distances[x])[: self.size]]) for x in lists)
            )
        half = min(0.7 * self.reaches[core].min(), np.ptp(atlas.places, axis=0).max())
        series = max(sum(min(3 * self.size // 2, x.n) for x in self.trees), atlas.series)
        smoother = self.groups.smoother(
            self.groups.cut_around(centre - half, centre + half, series)
        )
        return self._of_smoother(smoother, _points_of(anchors, members))


def _points_of(*tables: Zoned) -> Numbers:
    points = [table.points for table in tables]
    return numpy_for(points).concatenate(points)
