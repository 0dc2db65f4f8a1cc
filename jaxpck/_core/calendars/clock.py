"""Times, as numbers or as dates. A date counts as the days since 1970.

A *clock* says which of the two a set of times is: "number" or "date".
"""

import datetime
import re
from collections.abc import Callable, Sequence
from datetime import date
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from ..._wording import Rows
from ..basics.aliases import ArrayLike
from ..basics.arrays import as_numbers, is_concrete
from ..basics.messages import citing, refuse_rows, warn
from .column import TextColumn
from .formats import FORMATS, Notation
from .weeks import ISO, calendar_of

if TYPE_CHECKING:
    import pandas as pd

# One time, or one for each row or target: numbers, dates, pandas periods, or dates as text.
TimeLike: TypeAlias = "ArrayLike | date | Sequence[date] | pd.Period | Times"

_DAY = np.timedelta64(1, "D")


class Times(NamedTuple):
    """Times as numbers, with the clock that says how to read them.

    Attributes:
        values: the times, in float64 unless they are traced. Dates are days since 1970.
        clock: "number" or "date".
    """

    values: Any
    clock: str

    @staticmethod
    def of(
        value: TimeLike, shape: tuple[int, ...], known: Callable[[], object] | None = None
    ) -> "Times":
        """Read the user's `time` argument: numbers, dates, pandas periods, or dates as text.

        Args:
            value: finite times of this `shape`, or one time for all.
            shape: the shape of the rows or the targets.
            known: gives the data's own dates, whose calendar a week such as 2026-W01 then follows.
        """
        if isinstance(value, Times):
            return value
        dated = is_concrete(value) and _is_dated(value)
        values = _days(value, known) if dated else as_numbers("time", value)
        if values.shape not in ((), shape):
            raise ValueError(f"time must be one time, or have shape {shape}, got {values.shape}")
        if is_concrete(values):
            cells = values.reshape(-1, 1)
            refuse_rows(~np.isfinite(cells), cells, "time", ["time"], "must be given")
            if not dated and values.ndim and _is_packed(values):
                warn(f"times such as {values.flat[0]:.0f} jump at each new year: give dates")
        return Times(values, "date" if dated else "number")

    @property
    def shown(self) -> Any:
        """The times as a user sees them: numbers, or NumPy dates to the day or to the second."""
        if self.clock == "number":
            return self.values
        seconds = np.round(np.asarray(self.values, float) * 86_400).astype(np.int64)
        dates = seconds.astype("datetime64[s]")
        return dates if (seconds % 86_400).any() else dates.astype("datetime64[D]")

    @property
    def labels(self) -> list[str]:
        """Each time as text."""
        return [f"{x:.15g}" if self.clock == "number" else str(x) for x in np.ravel(self.shown)]


def _is_packed(numbers: np.ndarray) -> bool:
    """Whether all the numbers read as a year and then a week or a month, as 202413 does."""
    year, part = np.divmod(numbers, 100)
    return bool(numbers.size and ((abs(year - 2000) < 100) & np.isin(part, range(1, 54))).all())


def _is_dated(value: object) -> bool:
    """Whether any time is a date, a period or text other than a whole number of up to 7 digits.

    Durations are refused.
    """
    cells = np.asarray(value)
    if cells.dtype.kind == "m":
        raise ValueError("time must be numbers or dates, and not durations: divide by their unit")
    if cells.dtype.kind not in "OUT":
        return cells.dtype.kind == "M"
    return any(
        not re.fullmatch(r"\d{1,7}", x)
        if isinstance(x, str)
        else isinstance(x, datetime.date | np.datetime64) or hasattr(x, "start_time")
        for x in cells.flat
    )


def _notation(column: TextColumn, known: Callable[[], object] | None) -> Notation:
    """The notation of times given as text. Weeks follow the calendar of the `known` dates."""
    dates = (
        known()
        if known and any(x.match(column.texts[0]) and x.counts_weeks for x in FORMATS)
        else None
    )
    dated = isinstance(dates, np.ndarray) and dates.dtype.kind == "M"
    calendar = calendar_of(_days(dates, None)) if dated else None
    notation = column.notation(calendar, is_given=False)
    if calendar not in (None, ISO) and notation.format.counts_weeks:
        warn(f"time is read as {notation.name}, as the data's own times are")
    return notation


def _days(value: object, known: Callable[[], object] | None) -> np.ndarray:
    """Dates, periods and their texts as days since 1970, in the shape of `value`."""
    import pandas as pd

    cells = np.asarray(value)
    if cells.dtype.kind == "M":
        return (cells - np.datetime64(0, "D")).astype("timedelta64[us]") / _DAY
    flat = cells.ravel().astype(object)
    days, is_text = np.full(len(flat), np.nan), np.array([isinstance(x, str) for x in flat], bool)
    if len(rows := np.flatnonzero(is_text)):
        column = TextColumn(flat[rows], "time")
        with citing("data", lambda x: Rows(rows[np.asarray(x.positions)], x.values)):
            days[rows] = column.days(_notation(column, known))
    codes, distinct = pd.factorize(flat[~is_text])
    moments = [getattr(x, "start_time", x) for x in distinct]  # a pandas period is its first day
    if others := [x for x in moments if not isinstance(x, datetime.date | np.datetime64)]:
        raise ValueError(f"time must be all dates or all numbers, got {others[0]!r} among dates")
    found = [pd.Timestamp(x).tz_localize(None).timestamp() / 86_400 for x in moments]
    days[~is_text] = np.append(found, np.nan)[codes]
    return days.reshape(cells.shape)
