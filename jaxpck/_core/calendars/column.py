"""Choosing one format and one calendar for a whole column of dates or periods."""

import re
from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from ..._wording import Message, Rows
from ..basics.messages import warn
from . import formats
from .formats import FORMATS, Format, Notation
from .weeks import CALENDARS, ISO, WeekCalendar, choose_calendar

WEEK_NAME = r"week|wk|woche|semaine|semana|settimana|^k?w$"
MONTH_NAME = r"month|^(mon|mm?|mes|mois|monat)$"
QUARTER_NAME = r"quarter|^(q|qtr|trimestre|quartal)$"
NEEDED = "a number, a date such as 2024-03-31 or a week such as 2024-W13 in every row"
_SEASON = re.compile(r"\d\d(\d\d)[-/](\d\d)")
_CALENDAR_NAMES = {"mmwr": "mmwr|cdc", "iso": "iso(?![a-z])|isoweek"}
_SHORTER = 3  # a reading of two-digit years rules out one whose span is over 3 times as long
_LAST_SHORT_YEAR = 2049


class TextColumn:
    """A column of dates or periods that are written as text.

    Args:
        cells: the text in each row.
        subject: the column as messages name it.
        name: its header, which may say that it holds weeks or months, and of which calendar.

    Attributes:
        texts: the distinct cells, without surrounding spaces.
        codes: each row's position in `texts`.
    """

    def __init__(self, cells: Sequence[str] | np.ndarray, subject: str, name: str = "") -> None:
        self.cells, self.subject, self.name = np.asarray(cells, object), subject, name.casefold()
        numbers: dict[str, int] = {}
        self.codes = np.array(
            [numbers.setdefault(x.strip(), len(numbers)) for x in self.cells], int
        )
        self.texts = list(numbers)

    def days(self, notation: Notation) -> np.ndarray:
        """Every cell as days since 1970. A cell that the notation cannot read is refused."""
        found = self._read(notation)
        if np.isnan(found).any():
            rule = Message("needs {}", NEEDED)
            if notation.format.counts_weeks:
                said = ". It is read as {} (`weeks=` takes iso, mmwr or 52), which lack these"
                rule += Message(said, notation.name)
            self._refuse(np.isnan(found), rule)
        return found[self.codes]

    def fits(self, notation: Notation) -> bool:
        """Whether a notation reads every cell."""
        return not np.isnan(self._read(notation)).any()

    def notation(self, calendar: WeekCalendar | None = None, is_given: bool = True) -> Notation:
        """The one notation of all the cells, or an error if there is none or there are several.

        Args:
            calendar: the calendar that numbers the weeks, if it is known.
            is_given: whether the user gave that calendar for this column, so that a bare number
                beside a year is a week.
        """
        quarters = [formats.BARE_QUARTERS] * bool(re.search(QUARTER_NAME, self.name))
        found = [x for x in quarters + FORMATS if all(map(x.match, self.texts))]
        if not found:
            self._refuse_mixture()
        if found[0] in formats.BARE_MONTHS:
            weekly = (calendar and is_given) or self._counts_weeks(found[0], calendar is not None)
            found = [found[-1] if weekly else found[0]]
        if found[0].counts_weeks:
            return self._notation_of(found[0])._replace(calendar=self._calendar(found[0], calendar))
        if found[0] in (*formats.DAY_FIRST, *formats.MONTH_FIRST):
            chosen = self._order_of_fields(list(map(self._notation_of, found)))
        else:
            chosen = self._notation_of(found[0])
        if "<short_year>" in chosen.format.pattern and self.fits(chosen):
            last = chosen.fields(self._read(chosen).max())["year"]
            if int(last) < 2000:
                warn(f"{self.subject} has years of two digits, which are taken to end in {last}")
        return chosen

    def _read(self, notation: Notation) -> np.ndarray:
        return np.array([notation.read(x) for x in self.texts], float)

    def _numbers(self, form: Format, *fields: str) -> list[tuple[int, ...]]:
        """The named fields, as integers, of each distinct cell that matches the format."""
        matches = filter(None, map(form.match, self.texts))
        return [tuple(int(found[x]) for x in fields) for found in matches]

    def _notation_of(self, form: Format) -> Notation:
        """The notation of a format, with what the cells show of leading zeros and the century."""
        fields = [x for x in ("month", "day", "week") if f"<{x}>" in form.pattern]
        matches = list(filter(None, map(form.match, self.texts)))
        padded = all(len(found[x]) == 2 for found in matches for x in fields)
        notation = Notation(form, max(self.texts, key=len), padded=padded)
        if "<short_year>" not in form.pattern:
            return notation
        # The years run on without a break of a century: they end before their widest gap.
        years = np.unique(self._numbers(form, "short_year"))
        gaps = np.diff(years, append=years[0] + 100)
        last = _LAST_SHORT_YEAR - (_LAST_SHORT_YEAR - years[gaps.argmax()]) % 100
        return notation._replace(last_year=int(last + gaps.max() - 1))

    def _counts_weeks(self, months: Format, beside_weeks: bool) -> bool:
        """Whether the bare number beside each year, as in 2024-03 or 202403, is a week.

        Args:
            beside_weeks: whether the times of the run's input are weeks.
        """
        seasons = [x for x in map(_SEASON.fullmatch, self.texts) if x]
        if 1 < len(self.texts) == sum((int(x[1]) + 1) % 100 == int(x[2]) for x in seasons):
            raise ValueError(
                f"{self.subject} has seasons such as {self.texts[0]!r}, which are no months: give "
                "the first year"
            )
        says_week, says_month = (re.search(x, self.name) for x in (WEEK_NAME, MONTH_NAME))
        if says_week or says_month:
            return bool(says_week)
        periods = set(self._numbers(months, "year", "month"))
        crosses = any(part == 12 and (year + 1, 1) in periods for year, part in periods)
        weekly = len({part for _, part in periods if part > 12}) > crosses
        weekly |= beside_weeks and not crosses and len({part for _, part in periods}) < 12
        if weekly or ((beside_weeks or self.texts[0].isdecimal()) and not crosses):
            said = "{} has cells such as {}, which are read as a year and a {}{}"
            advice = Message(". If they are weeks, give `weeks=`") * (not (weekly or beside_weeks))
            warn(Message(said, self.subject, self.texts[0], "week" if weekly else "month", advice))
        return weekly

    def _calendar(self, form: Format, given: WeekCalendar | None) -> WeekCalendar:
        """The calendar of the weeks: the format's, the `given` one, the header's, or inferred."""
        named = (CALENDARS[key] for key, x in _CALENDAR_NAMES.items() if re.search(x, self.name))
        if known := form.calendar or given or next(named, None):
            return known
        weeks = {(year, week) for year, week in self._numbers(form, "year", "week")}
        return choose_calendar(weeks, self.subject) if weeks else ISO

    def _order_of_fields(self, readings: list[Notation]) -> Notation:
        """Choose the reading of dates such as 01/02/24: with the day, month or year first."""
        valid = [x for x in readings if self.fits(x)]
        example = f"{self.subject} has dates such as {self.texts[0]!r}"
        if not valid:
            day_first, month_first = (np.isnan(self._read(x)) for x in readings[:2])
            if not (day_first & month_first).any():
                fault = "put the day first in some and the month in others"
                raise ValueError(f"{example}, which {fault}: write them as 2024-03-31")
            return readings[int(day_first.sum() > month_first.sum())]
        if len(valid) > 1 and valid[-1].format is formats.SHORT_YEAR_FIRST:
            *spans, other = (np.ptp(self._read(x)) for x in valid)
            if not _SHORTER * min(spans) < other:
                raise ValueError(f"{example}, which could have the year first: write it in full")
            warn(f"{example}, which are read with the year last, since that keeps them together")
            valid.pop()
        if len(valid) > 1 and (self._read(valid[0]) != self._read(valid[1])).any():
            fault = "could have the day or the month first"
            raise ValueError(f"{example}, which {fault}: write them as 2024-03-31")
        return valid[0]

    def _refuse_mixture(self) -> NoReturn:
        """Raise an error for the cells that are in no known format, or not in the commonest."""
        matched = np.array([[bool(x.match(text)) for text in self.texts] for x in FORMATS])
        if (unknown := matched.sum(axis=0) == 0).any():
            self._refuse(unknown, f"needs {NEEDED}")
        usual = matched[(matched @ np.bincount(self.codes)).argmax()]
        rule = (
            f"mixes formats, and must keep to one, such as that of {self.texts[usual.argmax()]!r}"
        )
        kinds = formats.YEAR_FIRST, *formats.DAY_FIRST
        typed, *loose = (matched[FORMATS.index(x)].any() for x in kinds)
        if typed and any(loose):
            rule += (
                ". A spreadsheet that took some of the text for dates may have swapped their day "
                "and month, so check those"
            )
        self._refuse(~usual, rule)

    def _refuse(self, bad: np.ndarray, rule: str) -> NoReturn:
        rows = np.flatnonzero(bad[self.codes])
        raise ValueError(Message("{} {}: {}", self.subject, rule, Rows(rows, self.cells[rows])))
