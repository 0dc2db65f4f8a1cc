"""The rows of a data set: where each is, and which of them are summed.

A *place* is a point at which the field has one value: a *location*, which is a set of coordinates,
together with a time if the data have times. The weighted mean of rows at one place tells as much as
they all do. Rows that can be replaced by that mean form a *pool*, which its first row stands for.
Rows that differ in a covariate stay in separate pools, and still count as one place.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from ..._wording import Message, Rows
from ..basics.aliases import Numbers
from ..basics.arrays import (
    concrete,
    constant,
    divide,
    float_dtype,
    is_concrete,
    known,
    namespace,
    numpy_for,
    on_device,
    on_host_if_concrete,
    to_device,
)
from ..basics.messages import warn
from ..calendars.clock import Times
from ..calendars.steps import stray_times
from ..covariates.design import Design
from ..covariates.encoding import CovariatesLike
from ..space.crs import is_lonlat
from ..space.geometry import Frame, at_null_island
from .observations import sum_into
from .panel import Panel

RowLists = tuple[Array, ...]
MIN_SHARED = 30  # places in common that are always enough for a cross variogram
YEAR = 365.25  # days
_BALL = 256  # values in the neighbourhood that `evened` balances between space and time
_FEW_VALUES = 360  # up to so many values, every method takes one matrix and needs no panel
_MOST_EMPTY = 48  # the most cells that a panel may have for each value


class Repeats(NamedTuple):
    """The grouping of rows into places and pools, for data in which some rows share a place.

    Attributes:
        place, pool: `(n,)` first row of each row's place, and of its pool.
        seen: for each variable, every row that may be observed.
        place_rows: for each variable, the first rows of its places.
    """

    place: Array
    pool: Array
    seen: RowLists
    place_rows: RowLists


class Sites(eqx.Module):
    """The centred points of a data set's rows, with their pooling and their drift.

    Attributes:
        frame: the map from the user's coordinates to points.
        points: `(n, d)` centred points, whose last coordinate is the time if there is one.
        rows: for each variable, the first rows of the pools in which it may be observed.
        degrees: longitude and latitude as given, as a rounded part and its remainder.
        design, drift: the design of a linear mean and its `(n, k)` standardised columns, if any.
        repeats: the rows' places and pools; None if every row has a place of its own, or the
            coordinates were traced.
        unshared: the pairs of variables that share too few places for a cross variogram.
        panel: the pools by time and series, if they are many and their places recur.
        has_seasons: whether the panel has dates that span two years, and several in each.
    """

    frame: Frame
    points: Array
    rows: RowLists
    degrees: tuple[Array, Array] | None
    design: Design | None
    drift: Array | None
    repeats: Repeats | None = None
    unshared: tuple[tuple[int, int], ...] = eqx.field(static=True, default=())
    panel: Panel | None = None
    has_seasons: bool = eqx.field(static=True, default=False)

    @staticmethod
    def of(
        coords: Numbers,
        frame: Frame,
        observed: Numbers,
        names: tuple[str, ...],
        drift: CovariatesLike | None,
        time: Times | None = None,
    ) -> "Sites":
        """Build the sites from checked coordinates and an `(n, p)` mask, which may be traced."""
        pattern = np.asarray(observed) if is_concrete(observed) else np.ones(observed.shape, bool)
        for name, column in zip(names, pattern.T, strict=True):
            if not column.any():
                raise ValueError(f"variable {name!r} is never observed: leave it out")
        rows = tuple(constant(np.flatnonzero(column).astype(np.int32)) for column in pattern.T)
        _review_placeholders(coords, frame, time)
        rounded = coords.astype(float_dtype())
        degrees = (
            (on_device(rounded), on_device(coords - rounded)) if is_lonlat(frame.crs) else None
        )
        design = None
        if drift is not None:
            design, drift = Design.at_sites("drift", drift, len(coords), rows, names)
        points = frame.points(coords, None, time and time.values)
        sites = Sites(frame, on_device(points), rows, degrees, design, drift)
        if not is_concrete(points) or len(np.unique(place := first_alike(points))) == len(points):
            return sites.with_unshared().with_panel()
        return sites._pooled(place, place).apart(drift).with_unshared()

    def with_unshared(self) -> "Sites":
        """The sites with `unshared` worked out, which needs concrete rows.

        A pair of variables is listed if it shares fewer than `MIN_SHARED` places, and fewer than
        half of the places of the variable that has fewer.
        """
        seen = np.zeros((len(self.rows), len(self.points)))
        for own, rows in zip(seen, self.by_place().rows, strict=True):
            own[np.asarray(rows)] = 1
        shared = seen @ seen.T
        few = (shared < MIN_SHARED) & (2 * shared < np.minimum.outer(*[shared.diagonal()] * 2))
        return replace(self, unshared=tuple((a, b) for a, b in np.argwhere(np.triu(few)).tolist()))

    def with_panel(self) -> "Sites":
        """The sites with `panel` and `has_seasons` worked out anew. Traced sites have no panel."""
        wanted = self.frame.clock and self.size > _FEW_VALUES
        panel, seasons = self.as_panel() if wanted else None, False
        if panel is not None and self.frame.clock == "date" and len(panel.times) > 1:
            days = concrete(self.points)[np.asarray(panel.times), -1]
            step = np.median(np.diff(days))
            seasons = bool(np.ptp(days) + step > 1.98 * YEAR and step < YEAR / 3)
        return replace(self, panel=panel, has_seasons=seasons)

    def as_panel(self) -> Panel | None:
        """The pools of concrete sites by time and series, unless nearly all the cells are empty."""
        if any(known(x) is None for x in (self.points, *self.rows)) or self.points.ndim != 2:
            return None
        rows = [concrete(x) for x in self.rows]
        return to_device(Panel.of(concrete(self.points), rows, _MOST_EMPTY * self.size))

    @property
    def coords(self) -> Numbers:
        """The `(n, d)` coordinates as the user gave them; in float64 when they are concrete."""
        parts = self.degrees or (self.points, self.frame.origin)
        first, second = (np.asarray(x, float) if is_concrete(parts) else x for x in parts)
        if self.degrees:
            return first + second
        return (first + second[..., None, :])[..., : self.frame.places]

    @property
    def seen(self) -> RowLists:
        """The indices of all the rows that may be observed, as one array for each variable."""
        return self.rows if self.repeats is None else self.repeats.seen

    @property
    def size(self) -> int:
        """The number of values in a system of all the data."""
        return sum(rows.shape[-1] for rows in self.rows)

    @property
    def places(self) -> int:
        """The number of places, as far as it can be known."""
        known = self.repeats is not None and is_concrete(self.repeats)
        return len(np.unique(self.repeats.place)) if known else self.points.shape[-2]  # type: ignore[union-attr]

    @property
    def locations(self) -> np.ndarray:
        """The index of the first row with each row's coordinates, whatever its time."""
        return first_alike(concrete(self.points)[:, : self.frame.places])

    def by_place(self) -> "Sites":
        """The sites with all the rows of each place in one pool."""
        if (repeats := self.repeats) is None:
            return self
        repeats = repeats._replace(pool=repeats.place)
        return replace(self, rows=repeats.place_rows, repeats=repeats, panel=None)

    def apart(self, keys: Numbers | None, places: bool = False) -> "Sites":
        """The sites with rows whose `(n, k)` keys differ in separate pools.

        With `places`, such rows also count as separate places. If the keys are traced, every row
        becomes a pool of its own.
        """
        if (repeats := self.repeats) is None or keys is None:
            return self
        if not is_concrete(keys, repeats):
            alone = constant(np.arange(len(self.points), dtype=np.int32))
            return replace(
                self, rows=repeats.seen, repeats=repeats._replace(pool=alone)
            ).with_panel()
        place, pool = (first_alike(np.column_stack([x, keys])) for x in repeats[:2])
        return self._pooled(place if places else np.asarray(repeats.place), pool)

    def without(self, cells: np.ndarray) -> "Sites":
        """The sites with the cells of an `(n, p)` mask unobserved."""
        listed = enumerate(map(np.asarray, self.seen))
        seen = tuple(constant(rows[~cells[rows, a]]) for a, rows in listed)
        if (repeats := self.repeats) is None:
            return replace(self, rows=seen).with_unshared().with_panel()
        fewer = replace(self, repeats=repeats._replace(seen=seen))
        return fewer._pooled(np.asarray(repeats.place), np.asarray(repeats.pool)).with_unshared()

    def extended(self, points: Numbers, degrees: Any, variable: int) -> "Sites":
        """The sites followed by more rows of one variable, none of which is summed with another.

        Args:
            points: `(m, d + k)` centred points, each followed by its drift terms.
            degrees: their longitudes and latitudes, if the sites have those.
        """
        (n, d), repeats = self.points.shape, self.repeats
        rows = np.arange(n + len(points), dtype=np.int32)

        def listed(lists: RowLists) -> RowLists:
            return tuple(_joined(x, rows[n:]) if a == variable else x for a, x in enumerate(lists))

        if self.degrees:
            parts = (rounded := degrees.astype(float_dtype())), on_device(degrees - rounded)
            degrees = tuple(map(_joined, self.degrees, parts))
        all_points, drift = _joined(self.points, points[:, :d]), _joined(self.drift, points[:, d:])
        sites = replace(
            self, points=all_points, rows=listed(self.rows), degrees=degrees, drift=drift
        )
        alike = first_alike(np.asarray(all_points))[n:] if is_concrete(all_points) else rows[n:]
        if repeats is None and (alike == rows[n:]).all():
            return sites.with_panel()
        place, pool, seen, place_rows = repeats or Repeats(rows[:n], rows[:n], self.rows, self.rows)  # type: ignore[arg-type]
        place, pool = _joined(place, rows[n:]), _joined(pool, rows[n:])
        sites = replace(sites, repeats=Repeats(place, pool, listed(seen), listed(place_rows)))
        if not is_concrete(sites.repeats):
            return sites.with_panel()
        return sites._pooled(np.asarray(place)[np.append(rows[:n], alike)], np.asarray(pool))

    def position(self, variable: int) -> Any:
        """The index in a variable's `rows` of the pool of each of its `seen` rows.

        If no place repeats, this is `slice(None)`.
        """
        if self.repeats is None:
            return slice(None)
        parts = self.rows[variable], self.repeats.pool, self.seen[variable]
        xp = numpy_for(parts)
        rows, pool, seen = map(xp.asarray, parts)
        return xp.searchsorted(rows, pool[seen])

    def _pooled(self, place: np.ndarray, pool: np.ndarray) -> "Sites":
        """The sites with these `(n,)` first rows of each row's place and of its pool."""

        def first_rows(first: np.ndarray) -> RowLists:
            return tuple(constant(np.unique(first[np.asarray(rows)])) for rows in self.seen)

        repeats = Repeats(constant(place), constant(pool), self.seen, first_rows(place))
        return replace(self, rows=first_rows(pool), repeats=repeats).with_panel()


def _joined(first: Any, second: Any) -> Any:
    """Concatenate two arrays on the device; None if `first` is None."""
    xp = numpy_for(first, second)
    return None if first is None else to_device(xp.concatenate([first, second]))


def used_rows(sites: Sites) -> Array:
    """The rows at which any variable may be observed. If those are traced, some more may follow."""
    lists = on_host_if_concrete(sites.rows)
    xp, n = namespace(lists), len(sites.points)
    rows = xp.concatenate(lists)
    unseen = sum_into(rows, xp.ones_like(rows), n) == 0
    count = n - np.count_nonzero(unseen) if xp is np else min(n, len(rows))
    return to_device(xp.argsort(unseen, stable=True)[:count].astype(np.int32))


def evened(sites: Sites) -> Array:
    """The points with time rescaled, so that neighbourhoods are balanced between space and time.

    A ball of some hundreds of values then holds about as many times as locations. Points without
    time are returned as they are.
    """
    xp, points = namespace(sites.points), sites.points
    if not sites.frame.clock:
        return points
    widths, span = xp.ptp(points[:, :-1], axis=0), xp.ptp(points[:, -1])
    locations, times = ((x.max() + 1).astype(points.dtype) for x in place_and_time_labels(points))
    share = xp.minimum(_BALL * times / locations / len(points), 1) ** 0.5  # of the locations
    stretch = divide(xp.linalg.norm(widths) * (2 * share) ** -0.5 * times / locations, span)
    return xp.column_stack([points[:, :-1], points[:, -1] * xp.where(stretch > 0, stretch, 1)])


def place_and_time_labels(points: Array) -> tuple[Array, Array]:
    """Integer labels of each point's location and of its time, which is its last coordinate."""
    xp = namespace(points)

    def labels(keys: Array) -> Array:
        order = xp.lexsort(keys.T)
        fresh = (keys[order] != xp.roll(keys[order], 1, axis=0)).any(axis=1)
        return sum_into(order, xp.cumsum(fresh, dtype=np.int32) - fresh[0])

    return labels(points[:, :-1]), labels(points[:, -1:])


def first_alike(keys: np.ndarray) -> np.ndarray:
    """The index of the first row of an `(n, k)` array that equals each of its rows."""
    order = np.lexsort(keys.T)
    fresh = np.r_[True, (keys[order[1:]] != keys[order[:-1]]).any(axis=1)]
    first = np.empty(len(keys), np.int32)
    first[order] = order[fresh][np.cumsum(fresh) - 1]
    return first


def _review_placeholders(coords: Any, frame: Frame, time: Times | None) -> None:
    """Warn of rows whose place or time looks like a slip, or like a code for "unknown"."""
    if is_concrete(coords) and len(rows := np.flatnonzero(at_null_island(coords, frame.crs))):
        said = (
            "some sites are at (0, 0), far from the others, as if their position were unknown: {}"
        )
        warn(Message(said, Rows(rows)))
    if time and is_concrete(time.values) and len(rows := np.flatnonzero(stray_times(time.values))):
        labels = np.array(Times(time.values[rows], time.clock).labels, object)
        warn(Message("some times are far from all the others. Check them: {}", Rows(rows, labels)))
