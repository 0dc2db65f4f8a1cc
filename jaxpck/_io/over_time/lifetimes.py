"""When each place of a long table exists, where areas were redrawn or recoded.

Two places *share ground* if their polygons overlap or their coordinates are the same. If one of
them takes over from the other, or they never report together, then they hold the same people, and
only one of them may have a row at any time.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..._core.space.crs import has_polygons, in_degrees
from ..._core.space.shapes import mended
from ..._extras import require

_OVERLAP = 0.1  # of the smaller polygon, which is more than two drawings of one border leave
_FEW_GAPS = 0.1  # of a table's places and times, for it to count as complete
_JUMP = 0.1  # of a place's exposure from one time to the next, which is more than growth gives
_SAME_PEOPLE = 0.25  # the most by which old and new places differ in exposure, as a share


class PlaceTimes(NamedTuple):
    """Some *cells* of a table of places and times.

    Attributes:
        place: the number of each cell's place.
        step: the position of each cell's time among all the times.
    """

    place: np.ndarray
    step: np.ndarray

    def latest(self, wanted: "PlaceTimes") -> np.ndarray:
        """The position of the last cell at an earlier step, in each wanted cell's place.

        If the place has none earlier it is its first cell, and if it has none at all, -1.
        """
        (place, step), (where, when) = self, wanted
        width, order = max(step.max(), when.max(initial=0)) + 1, np.lexsort((step, place))
        after = np.searchsorted((place * width + step)[order], where * width + when)
        earlier, later = order[np.maximum(after - 1, 0)], order[np.minimum(after, len(order) - 1)]
        return np.where(
            place[earlier] == where, earlier, np.where(place[later] == where, later, -1)
        )

    def taken(self, rows: np.ndarray) -> "PlaceTimes":
        """The cells that an index or a mask selects."""
        return PlaceTimes(self.place[rows], self.step[rows])

    def among(self, others: "PlaceTimes") -> np.ndarray:
        """Flags for the cells that are also in `others`."""
        width = max(self.step.max(initial=0), others.step.max(initial=0)) + 1
        return np.isin(self.place * width + self.step, others.place * width + others.step)


class Ground(NamedTuple):
    """The location of each place of a long table, to find the places that share ground.

    Attributes:
        location: a number for each place, which is the same for the same coordinates or shape.
        polygons: each place's Shapely polygon, if the places have any.
    """

    location: np.ndarray
    polygons: np.ndarray | None = None

    @staticmethod
    def of(location: np.ndarray, shapes: Any) -> "Ground":
        """The ground of places that have these GeoPandas shapes, or none."""
        if not has_polygons(shapes):
            return Ground(location)
        return Ground(location, mended(shapes.to_numpy(), in_degrees(shapes)))

    def touching(self) -> np.ndarray:
        """Candidate pairs of places that may share ground, as two rows, with both orders."""
        if self.polygons is not None:
            pairs = require("shapely").STRtree(self.polygons).query(self.polygons)
        else:
            places = pd.DataFrame({"location": self.location}).reset_index()
            sharers = places.groupby("location")["index"].transform("size")
            places = places[sharers.between(2, 100)]  # more than that are at a placeholder
            pairs = places.merge(places, on="location")[["index_x", "index_y"]].to_numpy().T
        return pairs[:, pairs[0] != pairs[1]]

    def overlap(self, pairs: np.ndarray) -> np.ndarray:
        """Flags for the pairs from `touching` that do share ground."""
        if self.polygons is None:
            return np.ones(pairs.shape[1], bool)
        shapely, (first, second) = require("shapely"), self.polygons[pairs]
        common = shapely.area(shapely.intersection(first, second))
        return common > _OVERLAP * np.minimum(shapely.area(first), shapely.area(second))


class Lifetimes(NamedTuple):
    """The steps at which each place may be given a row that it lacks.

    Attributes:
        begin, end: the first and the last such step of each place; infinite where it is open.
        held: the cells at which another place on the same ground has the row.
        changed: the places that any of this applies to.
    """

    begin: np.ndarray
    end: np.ndarray
    held: PlaceTimes
    changed: np.ndarray

    @staticmethod
    def of(rows: PlaceTimes, ground: Ground, exposure: np.ndarray | None) -> "Lifetimes":
        """The lifetimes that a table's rows show, each row with its exposure if that is known."""
        count = len(ground.location)
        seen = sparse.csr_array(
            (np.ones(len(rows.place), bool), rows), (count, rows.step.max() + 1)
        )
        first, last = np.full(count, np.inf), np.full(count, -np.inf)
        np.minimum.at(first, *rows)
        np.maximum.at(last, *rows)
        a, b = pairs = ground.touching()
        follows = (first[a] < first[b]) & (last[a] < last[b]) & (last[a] <= first[b])
        precedes = (first[b] < first[a]) & (last[b] < last[a]) & (last[b] <= first[a])
        apart = seen[a].multiply(seen[b]).sum(axis=1) == 0 if len(a) else follows
        pairs = pairs[:, (follows | precedes | apart) & np.isfinite(first[b])]
        a, b = pairs[:, ground.overlap(pairs)]
        ends, begins = np.zeros((2, count), bool)
        ends[a[last[b] > last[a]]] = begins[a[first[b] < first[a]]] = True
        if exposure is not None:
            ended, begun = _replaced(rows, first, last, exposure)
            ends, begins = ends | ended, begins | begun
        pair, step = seen[b].nonzero() if len(b) else (a, b)
        changed = np.union1d(a, np.flatnonzero(ends | begins))
        begin, end = np.where(begins, first, -np.inf), np.where(ends, last, np.inf)
        return Lifetimes(begin, end, PlaceTimes(a[pair], step), changed)

    def allow(self, cells: PlaceTimes) -> np.ndarray:
        """Flags for the cells at which their place exists."""
        alive = (self.begin[cells.place] <= cells.step) & (cells.step <= self.end[cells.place])
        return alive & ~cells.among(self.held)


def _replaced(
    rows: PlaceTimes, first: np.ndarray, last: np.ndarray, exposure: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Flags for the places that end, and for those that begin, judged by the exposures.

    That is where an otherwise complete table hands the people of the places that end to those
    that begin, or to places that go on with a jump, as after a merger.
    """
    ends, begins = np.zeros((2, len(first)), bool)
    people = pd.Series(np.nan_to_num(exposure)).groupby(list(rows)).sum()
    spans = (last - first + 1)[np.isfinite(first)]
    if len(people) < (1 - _FEW_GAPS) * spans.sum() or spans.mean() < 2:
        return ends, begins
    place, step = (people.index.get_level_values(x).to_numpy() for x in (0, 1))
    change = people.groupby(level=0).diff().fillna(0)
    jumps = (change.abs() > _JUMP * people).to_numpy()
    jumps = jumps & (jumps.mean() < 0.2)  # an effort varies all the time, and then tells nothing
    leaving = np.bincount(step, people * (step == last[place]))[:-1]
    arriving = np.bincount(step, people * (step == first[place]))[1:]
    moved = np.bincount(step, change * jumps)[1:]
    handed = np.abs(arriving + moved - leaving) < _SAME_PEOPLE * np.maximum(leaving, arriving)
    return np.isin(last, np.flatnonzero(handed)), np.isin(first, np.flatnonzero(handed) + 1)
