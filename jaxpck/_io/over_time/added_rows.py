"""The rows that a table of places and times lacks: its gaps, and those of a forecast."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._core.basics.messages import warn
from ..._core.basics.wording import Message
from ..._core.calendars.clock import Times
from ..columns import Columns
from ..joining.join import Tables
from ..joining.strata import own_columns
from ..sheets.cells import as_text
from ..sheets.sheet import Sheet
from .time_column import as_cells, calendar, read_times

_MOST_GAPS, _MOST_ROWS = 4, 20_000_000  # places and times for each row; and in all


class Cells(NamedTuple):
    """The number of the place and of the time, for each of some rows."""

    place: np.ndarray
    step: np.ndarray

    def latest(self, wanted: "Cells") -> np.ndarray:
        """For each, its place's last row before that time, or else its first; -1 if it has none."""
        (place, step), (where, when) = self, wanted
        width, order = max(step.max(), when.max(initial=0)) + 1, np.lexsort((step, place))
        after = np.searchsorted((place * width + step)[order], where * width + when)
        earlier, later = order[np.maximum(after - 1, 0)], order[np.minimum(after, len(order) - 1)]
        return np.where(
            place[earlier] == where, earlier, np.where(place[later] == where, later, -1)
        )


class Gaps:
    """Those of a long sheet.

    Args:
        place: the number of each row's.
        names: the key of each place, if another file lists them.
    """

    def __init__(
        self,
        tables: Tables,
        columns: Columns,
        sheet: Sheet,
        place: np.ndarray,
        names: pd.Series | None,
    ) -> None:
        self.tables, self.columns, self.sheet, self.names = tables, columns, sheet, names
        times = read_times(sheet, columns.time)
        past, future = calendar(times, columns.forecast)
        self.times, self.past = Times(np.append(past, future), times.clock), len(past)
        self.rows = Cells(place, np.searchsorted(past, times.values))
        self.places = place.max() + 1 if names is None else len(names)
        self.cell = pd.Series(place * self.past + self.rows.step)
        self.missing = self.places * self.past - self.cell.nunique()
        self.text = sheet.frame.apply(as_text)
        self.lasting, self.timely = (self.text.groupby(x).nunique().max() == 1 for x in self.rows)

    def fill(self, axes: Sequence[str]) -> None:
        """Add rows for the places and times that have none, and for the forecast."""
        self._review()
        new = self._lacking(self._wanted())
        source = self.rows.latest(new)
        needed = self._own(*self.columns.covariates, *self.columns.scales * self.columns.fill_zeros)
        if needed and (bare := source < 0).any():
            assert self.names is not None
            lost = self.names.iloc[np.unique(new.place[bare])].tolist()
            warn(
                f"{self.sheet.path} has no {needed[0]!r} for {lost[:5]}, so {len(lost)} places "
                "are left out"
            )
            new, source = Cells(*(x[~bare] for x in new)), source[~bare]
        if not len(source):
            return
        # Where a place has several rows at a time, such as one an age, it gets as many.
        copies = pd.DataFrame({"cell": np.append(self.cell, -1)[source], **new._asdict()})
        copies = copies.merge(self.cell.rename("cell").reset_index(), "left").fillna(-1)
        place, step, source = (copies[x].to_numpy(int) for x in ("place", "step", "index"))
        self.sheet.extend(self._written(Cells(place, step), source, axes), source)

    def _own(self, *names: str) -> list[str]:
        return own_columns(self.tables, self.sheet, names)

    def _review(self) -> None:
        """Say what is made of repeated rows, of uneven times, and of the gaps."""
        columns, sheet, path = self.columns, self.sheet, self.sheet.path
        if (twice := self.cell.duplicated(keep=False).to_numpy()).any() and not columns.values:
            if len(self._own(*columns.scales)) < len(columns.scales):
                raise ValueError(
                    f"{path} has a place and time twice, and each row would get the place's "
                    f"whole exposure: {sheet.lines(twice)}. Sum them, or give each its own"
                )
            warn(f"{path}: rows of one place and time add up: {sheet.lines(twice)}")
        gaps = np.diff(self.times.values[: self.past])
        if columns.fill_zeros and len(gaps) and gaps.max() > 1.5 * gaps.min():
            warn(f"{path}: the times are uneven, so one that has no row at all gets no zeros")
        recurring = len(self.cell) >= 2 * len(np.unique(self.rows.place))
        if self.missing and columns.fill_zeros:
            warn(f"{path}: {self.missing:,} places and times have no row, and count as 0")
        elif self.missing and recurring:
            advice = Message(". If they had no cases, give `fill_zeros=True`") * (
                not columns.values
            )
            warn(
                f"{path}: {self.missing:,} of {self.places * self.past:,} places and times have "
                f"no row, and are unobserved{advice}"
            )
        if not recurring and columns.forecast and (own := self._own(*columns.covariates)):
            warn(f"{path}: the forecast keeps each place's own {', '.join(map(repr, own))}")

    def _wanted(self) -> np.ndarray:
        """The times at which every place is to have a row."""
        columns, path = self.columns, self.sheet.path
        varying = [x for x in self._own(*columns.covariates) if not self.lasting[x]]
        if varying and (columns.forecast or (self.missing and columns.fill_zeros)):
            raise ValueError(
                f"{path}: {varying[0]!r} changes with time, so rows cannot be added. Add them "
                "with it, with a count of 0, or an empty one for a forecast"
            )
        few = not varying and self.places * self.past <= _MOST_GAPS * len(self.cell)
        first = 0 if self.missing and (columns.fill_zeros or few) else self.past
        wanted = np.arange(first, len(self.times.values))
        if self.places * len(wanted) > _MOST_ROWS:
            raise ValueError(
                f"{path}: {self.places:,} places at {len(wanted):,} times are too many"
            )
        return wanted

    def _lacking(self, steps: np.ndarray) -> Cells:
        """Time by time, with the places in the order of the file."""
        (place, step), width = self.rows, len(self.times.values)
        every = (np.arange(self.places)[:, None] * width + steps).ravel()
        where, when = np.divmod(np.setdiff1d(every, place * width + step), width)
        first = np.full(self.places, len(place))
        np.minimum.at(first, place, np.arange(len(place)))
        order = np.lexsort((first[where], when))
        return Cells(where[order], when[order])

    def _written(self, new: Cells, source: np.ndarray, axes: Sequence[str]) -> pd.DataFrame:
        """What goes by place comes from the `source` row, and what goes by time from another."""
        columns, text, step = self.columns, self.text, self.rows.step
        added = pd.DataFrame("", range(len(source)), text.columns, object)
        firsts = pd.Series(np.arange(len(step))).groupby(step).first()
        same_time = firsts.reindex(new.step, fill_value=-1).to_numpy()
        carried = self.lasting | text.columns.isin(self._own(*columns.scales, *axes))
        for kept, rows in ((self.timely & ~self.lasting, same_time), (carried, source)):
            added.loc[rows >= 0, kept] = text.loc[:, kept].to_numpy(object)[rows[rows >= 0]]
        for name, labels in as_cells(self.sheet, columns.time, self.times).items():
            typed = text[name].to_numpy()[same_time]
            added[name] = np.where(same_time < 0, np.array(labels)[new.step], typed)
        if self.names is not None:
            keys = self.names.to_numpy()[new.place[source < 0]]
            added.loc[source < 0, self.tables.keys[self.sheet]] = keys
        for name in self._own(*columns.names, *columns.joint):
            added[name] = np.where((new.step < self.past) & columns.fill_zeros, "0", "")
        return added
