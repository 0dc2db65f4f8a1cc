"""The calendars that number the weeks of a year, and which of them a column follows."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ..._wording import Either, Message
from ..basics.messages import warn

_THURSDAY = 3  # the weekday of 1 January 1970, where Monday is 0
Week = tuple[int, int]  # a year, and a week's number in it


def first_of_month(year: int, month: int) -> int:
    """The day since 1970 on which a month begins. A month past 12 runs into the next year."""
    return int(np.datetime64(12 * (year - 1970) + month - 1, "M").astype("M8[D]").astype(int))


class WeekCalendar(NamedTuple):
    """A way to number the weeks of a year.

    Attributes:
        name: what messages call the calendar.
        weekday: the day on which a week begins, where Monday is 0. Week 1 is then the one that
            holds 4 January. None is for years of 52 weeks from 1 January, whose last week is
            longer.
        length: the number of weeks in each numbered period.
    """

    name: str
    weekday: int | None
    length: int = 1

    def starts(self, year: int) -> np.ndarray:
        """The day since 1970 on which each of a year's periods begins."""
        if self.weekday is None:
            return first_of_month(year, 1) + 7 * np.arange(0, 52, self.length)
        fourths = np.array([first_of_month(year + x, 1) + 3 for x in (0, 1)])
        first, following = fourths - (fourths + _THURSDAY - self.weekday) % 7
        return np.arange(first, following, 7 * self.length)

    def has(self, week: Week) -> bool:
        """Whether a `(year, number)` week exists in this calendar."""
        return 1 <= week[1] <= len(self.starts(week[0]))

    def week_of(self, day: float) -> Week:
        """The year and the number of the week that holds a day."""
        year = int(np.datetime64(int(day), "D").astype("M8[Y]").astype(int)) + 1971
        while self.starts(year)[0] > day:
            year -= 1
        return year, int(np.searchsorted(self.starts(year), day, "right"))


ISO = WeekCalendar("ISO weeks, from Monday", 0)
CALENDARS = {
    "iso": ISO,
    "mmwr": WeekCalendar("MMWR weeks, from Sunday", 6),
    "52": WeekCalendar("years of 52 weeks", None),
}


def calendar_of(days: np.ndarray) -> WeekCalendar | None:
    """The first calendar in which all these days begin a week; None if none, or for a lone day."""
    if len(days := np.unique(days)) < 2:
        return None
    years = range(ISO.week_of(days[0])[0] - 1, ISO.week_of(days[-1])[0] + 2)
    starts = {x: np.concatenate([x.starts(year) for year in years]) for x in CALENDARS.values()}
    return next((x for x, own in starts.items() if np.isin(days, own).all()), None)


def choose_calendar(weeks: Collection[Week], subject: str) -> WeekCalendar:
    """The calendar of `(year, number)` weeks: ISO's, unless they contradict it at a new year.

    The calendars differ in which years have a week 53. One is ruled out if it lacks a week that is
    present, and is doubtful if its week 53 is all that is absent between a week 52 and a week 1.
    Where ISO's is in doubt, a warning names the column as `subject` and says what was chosen.
    """
    years = {year for year, _ in weeks}
    possible = [x for x in CALENDARS.values() if all(x.has(w) for w in weeks if w[1] == 53)]
    if not possible:
        return ISO  # the caller refuses the week that does not exist

    def absent(calendar: WeekCalendar) -> list[int]:
        crossed = [x for x in sorted(years) if x + 1 in years and calendar.has((x, 53))]
        return [x for x in crossed if (x, 53) not in weeks]

    def skipped(calendar: WeekCalendar) -> list[int]:
        return [x for x in absent(calendar) if (x, 52) in weeks and (x + 1, 1) in weeks]

    chosen = min(possible, key=lambda calendar: len(skipped(calendar)))
    if ISO not in possible:
        year = min(w[0] for w in weeks if w[1] == 53 and not ISO.has(w))
        cause = f"{year} has a week 53 here, and none in ISO's calendar"
    elif doubtful := skipped(ISO) or absent(ISO):
        cause = f"no row is of week 53 of {doubtful[0]}, which ISO's calendar has"
    else:
        return ISO
    said = "{} is read as {}: {}. `weeks=`{} takes iso, mmwr or 52, and settles it"
    warn(Message(said, subject, chosen.name, cause, Either(" of io.read")))
    return chosen
