"""Times, as numbers or as dates. A date counts as the days since 1970."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np

from ..basics.arrays import as_numbers, is_concrete
from ..basics.messages import refuse_rows, warn

_DAY = np.timedelta64(1, "D")
_WEEK = re.compile(r"(\d{4})[-/ ]?W[- ]?(\d{1,2})(?:-?([1-7]))?", re.I)
_YEAR_LAST = re.compile(r"(\d{1,2})([-/. ])(\d{1,2})\2(\d{4}|\d\d)\b(.*)")
_DATE = re.compile(
    r"\d{4}[-/.]\d{1,2}([-/.]\d{1,2}([T ].*)?)?|\d{8}|\d{1,2}[-/]\d{4}"
    r"|\d{1,2}-[a-z]{3}-\d\d|(?=.*[a-z]{3}).*\d{4}.*",
    re.I,
)
_PERIOD = re.compile(r"(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d")
_SEASON = re.compile(r"\d\d(\d\d)[-/](\d\d)")
_NO_MONTH = re.compile(r"\d{4}[-/.](1[3-9]|[2-9]\d)")  # which pandas would take for a day


class Times(NamedTuple):
    """`values` in float64 unless they are traced, and their `clock`: "number" or "date"."""

    values: Any
    clock: str

    @staticmethod
    def of(value: Any, shape: tuple[int, ...]) -> "Times":
        """Finite times of this shape, or one for all."""
        dated = is_concrete(value) and _is_dated(value)
        values = _days(value) if dated else as_numbers("time", value)
        if values.shape not in ((), shape):
            raise ValueError(f"time must be one time, or have shape {shape}, got {values.shape}")
        if is_concrete(values):
            cells = values.reshape(-1, 1)
            refuse_rows(~np.isfinite(cells), cells, "time", ["time"], "must be given")
            if not dated and values.ndim and is_packed(values):
                warn(f"times such as {values.flat[0]:.0f} jump at each new year: give dates")
        return Times(values, "date" if dated else "number")

    @property
    def shown(self) -> Any:
        """As numbers, or as NumPy's dates."""
        if self.clock == "number":
            return self.values
        seconds = np.round(np.asarray(self.values, float) * 86_400).astype(np.int64)
        dates = seconds.astype("datetime64[s]")
        return dates if (seconds % 86_400).any() else dates.astype("datetime64[D]")

    @property
    def labels(self) -> list[str]:
        """Each as text."""
        return [f"{x:.15g}" if self.clock == "number" else str(x) for x in np.ravel(self.shown)]


def is_packed(numbers: np.ndarray) -> bool:
    """Whether they all read as a year and then a week or a month, as 202413 does."""
    year, part = np.divmod(numbers, 100)
    return bool(numbers.size and ((abs(year - 2000) < 100) & np.isin(part, range(1, 54))).all())


def _is_dated(value: Any) -> bool:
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


def _days(value: Any) -> np.ndarray:
    import pandas as pd

    cells = np.asarray(value)
    if cells.dtype.kind == "M":
        return (cells - np.datetime64(0, "D")).astype("timedelta64[us]") / _DAY
    codes, distinct = pd.factorize(cells.ravel().astype(object))
    texts = [str(getattr(x, "start_time", x)) for x in distinct]
    days = np.append(read_dates(texts), np.nan)[codes]
    bad = (np.isnan(days) & (codes >= 0))[:, None]
    refuse_rows(bad, cells.reshape(-1, 1), "time", ["time"], "must be dates, such as 2024-03-31")
    return days.reshape(cells.shape)


def read_dates(texts: list[str]) -> np.ndarray:
    """Days, or NaN for what is no date. A week or a month counts as its first day.

    A time zone is dropped, so a time is what the local clock showed.
    """
    texts = [_PERIOD.sub(r"\1", x.strip()) for x in texts]
    loose = [x for x in map(_YEAR_LAST.fullmatch, texts) if x]
    seasons = [x for x in map(_SEASON.fullmatch, texts) if x and int(x[1]) + 1 == int(x[2])]
    if len(seasons) == len(texts) > 1:
        raise ValueError(f"seasons such as {texts[0]!r}, which are no months: give the first year")
    short = [x for x in loose if len(x[4]) == 2]
    if len({x[4] for x in short}) > len({x[1] for x in short}) and short[0][2] == "-":
        raise ValueError(
            f"dates such as {short[0][0]!r} could have the year first: write it in full"
        )
    day_first, month_first = (any(int(x[i]) > 12 for x in loose) for i in (1, 3))
    if day_first == month_first and (unsure := [x[0] for x in loose if int(x[1]) != int(x[3])]):
        fault = "put the day first in some and the month in others"
        raise ValueError(
            f"dates such as {unsure[0]!r} "
            f"{fault if day_first else 'could have the day or the month first'}: write them as "
            "2024-03-31"
        )
    return np.array([_day_of(x, day_first) for x in texts], float)


def _day_of(text: str, day_first: bool) -> float:
    import pandas as pd

    try:
        if week := _WEEK.fullmatch(text):
            text = str(datetime.date.fromisocalendar(*(int(x or 1) for x in week.groups())))
        elif quarter := re.fullmatch(r"(\d{4})[- ]?Q([1-4])", text, re.I):
            text = f"{quarter[1]}-{3 * int(quarter[2]) - 2:02}-01"
        elif loose := _YEAR_LAST.fullmatch(text):
            day, month = (loose[1], loose[3]) if day_first else (loose[3], loose[1])
            year = datetime.datetime.strptime(loose[4], "%Y" if loose[4][2:] else "%y").year
            text = f"{datetime.date(year, int(month), int(day))}{loose[5]}"
        elif not _DATE.fullmatch(text) or _NO_MONTH.match(text):
            return np.nan
        return pd.Timestamp(text).tz_localize(None).timestamp() / 86_400
    except (ValueError, OverflowError):
        return np.nan
