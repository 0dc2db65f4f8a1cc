"""The steps between a table's times: those that it skips, those that follow, and stray times."""

import numpy as np

from .clock import Times
from .weeks import WeekCalendar

_MOST_EMPTY = 5  # times that a regular calendar may have, for each that has a row
_UNEVEN = 0.05  # the share of a step by which a gap may be off, as with rounded decimal years
_FAR = 10  # median gaps that a stray time must at least lie from the others
_LAST_DAY = 2_932_000  # late in the year 9999


def stray_times(values: np.ndarray) -> np.ndarray:
    """Flags for outlying times: the few at either end that a wide gap parts from the rest."""
    distinct = np.unique(values)
    few = max(len(distinct) // 10, 1)
    if len(distinct) < 2 * few + 2:
        return np.zeros(np.shape(values), bool)
    gaps, core = np.diff(distinct), distinct[few:-few]
    wide = gaps > max(_FAR * np.median(gaps), np.ptp(core) / 2, 3 * np.diff(core).max())
    first = distinct[1:][:few][wide[:few]].max(initial=-np.inf)
    last = distinct[:-1][-few:][wide[-few:]].min(initial=np.inf)
    return (values < first) | (values > last)


def regular_times(
    times: Times, ahead: int, weeks: WeekCalendar | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Complete a table's times to a regular sequence, and continue it for `ahead` steps.

    Dates may step by numbered weeks, by calendar months, or by a fixed duration. Times that are not
    regular are left as they are, and continued by their median gap.

    Args:
        times: the time of each row.
        ahead: the number of future times.
        weeks: the calendar, if the times are the starts of its numbered weeks.

    Returns:
        The sorted distinct times with any that they skip, and the future times.
    """
    distinct = np.unique(times.values)
    if times.clock == "number":
        return _fill_and_extend(distinct, ahead)
    if distinct[-1] + ahead * np.diff(distinct, prepend=-np.inf).clip(max=366).min() > _LAST_DAY:
        raise ValueError(f"{ahead:,} steps are too many: they pass the year 9999")
    if weeks is not None:
        first, last = (weeks.week_of(x)[0] for x in distinct[[0, -1]])
        years = range(
            first, last + 2 + int(ahead * np.diff(distinct, prepend=distinct[0] - 14).max() / 364)
        )
        starts = np.concatenate([weeks.starts(year) for year in years]).astype(float)
        if np.isin(distinct, starts).all():
            past, future = _fill_and_extend(np.searchsorted(starts, distinct), ahead)
            return starts[past.round().astype(int)], starts[future.round().astype(int)]
    months = np.floor(distinct).astype("M8[D]").astype("M8[M]").astype(int)
    # Monthly times fall on the same day of each month, counted from its start or the next one's.
    for shift in (0, 1):
        if not np.ptp(offsets := distinct - _first_days(months + shift)):
            past, future = _fill_and_extend(months + shift, ahead)
            return _first_days(past) + offsets[0], _first_days(future) + offsets[0]
    # New times are no finer than the given ones: whole days, say.
    seconds = np.round(distinct * 86_400)
    unit = next(x for x in (86_400, 3600, 60, 1) if not (seconds % x).any()) / 86_400
    past, future = (np.round(x / unit) * unit for x in _fill_and_extend(distinct, ahead))
    past[_nearest(past, distinct)] = distinct
    return past, future


def _nearest(sorted_values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The position in `sorted_values` of the value nearest to each of `wanted`."""
    return np.searchsorted((sorted_values[1:] + sorted_values[:-1]) / 2, wanted)


def _first_days(months: np.ndarray) -> np.ndarray:
    """The first day, in days since 1970, of months that are counted from January 1970."""
    return np.round(months).astype(int).astype("M8[M]").astype("M8[D]").astype(float)


def _fill_and_extend(steps: np.ndarray, ahead: int) -> tuple[np.ndarray, np.ndarray]:
    """Increasing numbers with any even steps that they skip filled in, and the next `ahead`."""
    gaps = np.diff(steps) if len(steps) > 1 else np.ones(1)
    ranks = np.append(0, np.cumsum(multiples := np.round(gaps / gaps.min())))
    step = gaps.sum() / ranks[-1]
    if abs(gaps / step - multiples).max() < _UNEVEN and ranks[-1] < _MOST_EMPTY * len(steps):
        whole = np.interp(np.arange(ranks[len(steps) - 1] + 1), ranks[: len(steps)], steps)
    else:
        whole, step = steps.astype(float), np.sort(gaps)[len(gaps) // 2]
    return whole, whole[-1] + step * np.arange(1, ahead + 1)
