"""The rows that a table of places and times lacks: its gaps, and those of a forecast.

A *step* is the position of a time among all the times, past and forecast. A *cell* is a pair of a
place and a step.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._core.basics.messages import warn
from ..._core.calendars.clock import Times
from ..._core.calendars.steps import regular_times, stray_times
from ..._wording import Message, some_rows
from ..columns import Columns
from ..joining.join import Tables
from ..joining.strata import own_columns
from ..sheets.cells import as_text
from ..sheets.layout import match_keys
from ..sheets.sheet import Sheet
from .dropped_rows import dropped_cells, place_names
from .lifetimes import Ground, Lifetimes, PlaceTimes
from .time_column import time_columns

_MANY_PLACES = 5
_MOST_GAPS, _MOST_ROWS = 4, 20_000_000  # the most cells for each row, and in all


class Gaps:
    """The places and times at which a long sheet has no row.

    Args:
        place: the number of each row's place.
        ground: the location and any polygon of each place.
        names: the key of each place, if another file lists the places.
        exposure: the exposure of each row, if it is at hand.
    """

    def __init__(
        self,
        tables: Tables,
        columns: Columns,
        sheet: Sheet,
        place: np.ndarray,
        ground: Ground,
        names: pd.Series | None,
        exposure: np.ndarray | None,
    ) -> None:
        self.tables, self.columns, self.sheet, self.names = tables, columns, sheet, names
        self.places = len(ground.location)
        # The cell of a count that has no row, if the user has said what that stands for.
        self.filler = "0" if columns.fill_zeros else str(columns.absent or "")
        self._require_few(columns.forecast)
        self.reading = time_columns(sheet, columns.time, columns.weeks)
        times = self.reading.read(sheet)
        stray = self._stray_rows(times)
        usual = Times(times.values[~stray], times.clock)
        past, future = regular_times(usual, columns.forecast, self.reading.calendar)
        past = np.union1d(past, times.values[stray])
        self.times, self.past = np.append(past, future), len(past)
        self.steps = np.flatnonzero(~np.isin(self.times, times.values[stray]))
        self.rows = PlaceTimes(place, np.searchsorted(past, times.values))
        self.cell = pd.Series(place * self.past + self.rows.step)
        self.lifetimes = Lifetimes.of(self.rows, ground, exposure)
        self.text = sheet.frame.apply(as_text)
        self.matched = self.text.apply(match_keys)

    def fill(self, axes: Sequence[str]) -> None:
        """Add rows for the places and times that have none, and for the forecast."""
        self._review_rows()
        missing = self._count_missing()
        new = self._lacking(self._wanted(missing))
        new = self._with_sources(new.taken(self.lifetimes.allow(new)))
        filled = (new.step < self.past) & bool(self.filler)
        if self.filler:
            filled &= ~self._dropped(new, axes)
        self._review_gaps(missing, int(filled.sum()), bool((new.step < self.past).any()))
        if not len(new.place):
            return
        # Where a place has several rows at a time, such as one an age, it gets as many.
        cell = np.append(self.cell, -1)[self.rows.latest(new)]
        copies = pd.DataFrame({"cell": cell, "filled": filled, **new._asdict()})
        copies = copies.merge(self.cell.rename("cell").reset_index(), "left").fillna(-1)
        place, step, source = (copies[x].to_numpy(int) for x in ("place", "step", "index"))
        added = self._written(PlaceTimes(place, step), source, axes)
        for name in self._own(*self.columns.names, *self.columns.joint):
            added[name] = np.where(copies["filled"], self.filler, "")
            if self.columns.absent:
                self.sheet.allow_ranges(name)
        self.sheet.extend(added, source)

    def _own(self, *names: str) -> list[str]:
        return own_columns(self.tables, self.sheet, names)

    def _require_few(self, steps: int) -> None:
        if self.places * steps > _MOST_ROWS:
            raise ValueError(
                f"{self.sheet.path}: {self.places:,} places at {steps:,} times are too many: at "
                f"most {_MOST_ROWS:,} rows can be added"
            )

    def _stray_rows(self, times: Times) -> np.ndarray:
        """Flags for the rows whose time looks mistyped: far from the rest, and with few rows.

        No other place is given a row at such a time. The data's own check names those rows.
        """
        sizes = pd.Series(times.values).groupby(times.values).size()
        thin = (sizes[times.values] < sizes.median() / 2).to_numpy()
        stray = stray_times(times.values) & thin
        if sizes.median() >= max(0.9 * self.places, _MANY_PLACES):  # nearly all report every time
            full = sizes.index[sizes >= sizes.median() / 2]
            reach = 1.5 * np.diff(full.to_numpy(float)).min(initial=np.inf)
            lone = (times.values < full[0] - reach) | (times.values > full[-1] + reach)
            if (lone := lone & (sizes[times.values] == 1).to_numpy() & ~stray).any():
                cells = self.sheet.cite(self.sheet.labels(self.reading.names[0])[lone])
                warn(
                    f"{self.sheet.path}: a time apart from the rest has one row. Check it: {cells}"
                )
            stray |= lone
        if (
            self.columns.forecast
            and (late := stray & (times.values > np.median(times.values))).any()
        ):
            cells = self.sheet.labels(self.reading.names[0])[late]
            raise ValueError(
                f"{self.sheet.path}: the last time is far from all the others, so no forecast can "
                f"follow it. Correct or remove it: {self.sheet.cite(cells)}"
            )
        return stray

    def _named(self, places: np.ndarray) -> str:
        """Some places as text for a message: by their keys, or else by a line of each."""
        key, (seen, first) = self.tables.keys.get(self.sheet), np.unique(self.rows.place, True)
        if key is None:
            return self.sheet.lines(first[np.isin(seen, places)])
        names = self.text[key].iloc[first] if self.names is None else self.names
        return some_rows([repr(x) for x in names.iloc[places]], key)

    def _review_rows(self) -> None:
        """Warn of repeated rows, of uneven times, and of places that replace others."""
        columns, sheet, path = self.columns, self.sheet, self.sheet.path
        if (twice := self.cell.duplicated(keep=False).to_numpy()).any() and not columns.values:
            if len(self._own(*columns.scales)) < len(columns.scales):
                raise ValueError(
                    f"{path} has a place and time twice, and each row would get the place's "
                    f"whole exposure: {sheet.lines(twice)}. Sum them, or give each its own"
                )
            warn(f"{path}: rows of one place and time add up: {sheet.lines(twice)}")
        gaps = np.diff(self.times[self.steps[self.steps < self.past]])
        if self.filler and len(gaps) and gaps.max() > 1.5 * gaps.min():
            filled = "zeros" if columns.fill_zeros else "suppressed counts"
            warn(f"{path}: the times are uneven, so one that has no row at all gets no {filled}")
        if len(changed := self.lifetimes.changed):
            warn(
                f"{path}: {len(changed):,} places take over from others on the same ground, or "
                "give way to them, as when areas are redrawn or a key is recoded or mistyped. They "
                f"get no rows beyond their own first and last time: {self._named(changed)}"
            )

    def _count_missing(self) -> int:
        """The number of past cells that have no row, although their place exists then."""
        steps, life = self.steps[self.steps < self.past], self.lifetimes
        alive = np.searchsorted(steps, life.end, "right") - np.searchsorted(steps, life.begin)
        known = PlaceTimes(*map(np.concatenate, zip(self.rows, life.held, strict=True)))
        inside = (life.begin[known.place] <= known.step) & (known.step <= life.end[known.place])
        place, step = known.taken(inside & np.isin(known.step, steps))
        return int(alive.clip(0).sum()) - len(np.unique(place * self.past + step))

    def _review_gaps(self, missing: int, filled: int, added: bool) -> None:
        """Warn of the cells without a row, and of how they are read."""
        columns, path = self.columns, self.sheet.path
        recurring = len(self.cell) >= 2 * len(np.unique(self.rows.place))
        if filled:
            warn(f"{path}: {filled:,} places and times have no row, and count as {self.filler}")
        elif missing and recurring and not self.filler:
            advice = Message(". If they had no cases, give `fill_zeros=True`") * (
                not columns.values
            )
            said = "{}: {:,} of {:,} places and times have no row, and are unobserved{}"
            warn(Message(said, path, missing, missing + self.cell.nunique(), advice))
        if not recurring and added and self.sheet not in self.tables.keys:
            said = (
                "{}: most coordinates have one row only. Each pair is a place of its own, with a "
                "row at every time. If they are the same places, name those with `key=`"
            )
            warn(Message(said, path))
        if not recurring and columns.forecast and (own := self._own(*columns.covariates)):
            warn(f"{path}: the forecast keeps each place's own {', '.join(map(repr, own))}")

    def _wanted(self, missing: int) -> np.ndarray:
        """The steps at which every place is to have a row.

        Those of a forecast always are. Past steps are too if missing counts have a stated value, or
        if the gaps are few and no covariate changes with time.
        """
        columns, path = self.columns, self.sheet.path
        values = self.matched[self._own(*columns.covariates)].groupby(self.rows.place).nunique()
        varying = [name for name, counts in values.items() if counts.max() > 1]
        if varying and (columns.forecast or (missing and self.filler)):
            raise ValueError(
                f"{path}: {varying[0]!r} changes with time, so rows cannot be added. Add them "
                "with it, with a count of 0, or an empty one for a forecast"
            )
        few = not varying and missing <= (_MOST_GAPS - 1) * len(self.cell)
        wanted = self.steps[self.steps >= (0 if missing and (self.filler or few) else self.past)]
        self._require_few(len(wanted))
        return wanted

    def _lacking(self, steps: np.ndarray) -> PlaceTimes:
        """The cells with no row: time by time, with the places in the order of the file."""
        (place, step), width = self.rows, len(self.times)
        every = (np.arange(self.places)[:, None] * width + steps).ravel()
        where, when = np.divmod(np.setdiff1d(every, place * width + step), width)
        first = np.full(self.places, len(place))
        np.minimum.at(first, place, np.arange(len(place)))
        return PlaceTimes(where, when).taken(np.lexsort((first[where], when)))

    def _with_sources(self, new: PlaceTimes) -> PlaceTimes:
        """The new cells, less those of places with no row to copy a covariate or exposure from."""
        columns = self.columns
        needed = self._own(*columns.covariates, *columns.scales * bool(self.filler))
        if not needed or not (bare := self.rows.latest(new) < 0).any():
            return new
        assert self.names is not None
        lost = self.names.iloc[np.unique(new.place[bare])].tolist()
        warn(
            f"{self.sheet.path} has no {needed[0]!r} for {lost[:5]}, so {len(lost)} places "
            "are left out"
        )
        return new.taken(~bare)

    def _dropped(self, new: PlaceTimes, axes: Sequence[str]) -> np.ndarray:
        """Flags for the new cells whose row may be one that was left out, with a warning."""
        key = self.tables.keys.get(self.sheet)
        if not (identity := self._own(*axes) if key is None else [key]):
            return np.zeros(len(new.place), bool)
        if self.names is None:
            first = np.unique(self.rows.place, return_index=True)[1]
            names = place_names(self.text.iloc[first], identity)
        else:
            names = match_keys(self.names)
        given = pd.Index(names), self.reading, self.times[: self.past], self.rows
        if (doubtful := new.among(dropped_cells(self.sheet, identity, *given))).any():
            warn(
                f"{self.sheet.path}: {doubtful.sum():,} places and times are unobserved, and not "
                f"{self.filler}, since a row that was left out may be theirs: "
                + self._named(np.unique(new.place[doubtful]))
            )
        return doubtful

    def _carried(self, axes: Sequence[str]) -> np.ndarray:
        """Flags for the columns that describe a place, so that its latest row holds until the next.

        A region is one, although a few places move to another. A count is not, even if most
        places always have 0.
        """
        by_place = self.matched.groupby(self.rows.place)
        steady = by_place.nunique() == 1
        tells_apart = by_place.first().where(steady).nunique() > 1
        needed = self.text.columns.isin(self._own(*self.columns.scales, *axes))
        return (steady.all() | ((steady.mean() >= 0.5) & tells_apart)).to_numpy() | needed

    def _written(self, new: PlaceTimes, source: np.ndarray, axes: Sequence[str]) -> pd.DataFrame:
        """The text of the new rows.

        The columns that describe a place are copied from the `source` row, and those that describe
        a time from any row at that time.
        """
        text, step = self.text, self.rows.step
        added = pd.DataFrame("", range(len(source)), text.columns, object)
        firsts = pd.Series(np.arange(len(step))).groupby(step).first()
        same_time = firsts.reindex(new.step, fill_value=-1).to_numpy()
        timely = (self.matched.groupby(step).nunique().max() == 1).to_numpy()
        for kept, rows in ((timely, same_time), (self._carried(axes), source)):
            added.loc[rows >= 0, kept] = text.loc[:, kept].to_numpy(object)[rows[rows >= 0]]
        steps, position = np.unique(new.step, return_inverse=True)
        for name, cells in self.reading.write(self.sheet, self.times[steps]).items():
            typed = text[name].to_numpy()[same_time]
            added[name] = np.where(same_time < 0, np.array(cells)[position], typed)
        if self.names is not None:
            keys = self.names.to_numpy()[new.place[source < 0]]
            added.loc[source < 0, self.tables.keys[self.sheet]] = keys
        return added
