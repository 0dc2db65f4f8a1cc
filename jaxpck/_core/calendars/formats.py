"""The formats in which dates and periods are written. Each is explicit, and none guesses."""

import datetime
import re
from typing import NamedTuple

import numpy as np

from .weeks import ISO, WeekCalendar, first_of_month

_MONTHS = "january february march april may june july august september october november december"
_EPOCH = datetime.datetime(1970, 1, 1)

_YEAR, _SHORT_YEAR = r"(?P<year>\d{4})", r"(?P<short_year>\d\d)"
_MONTH = r"(?P<month>\d{1,2})"
_NAME = rf"(?P<name>{'|'.join(f'{x}|{x[:3]}' for x in _MONTHS.split())}|sept)\.?"
_DAY, _WEEK = r"(?P<day>\d{1,2})(?P<ending>st|nd|rd|th)?", r"(?P<week>\d{1,2})"
_GAP, _SOME_GAP = r"(?:[-/._ ]|[.,] )", r"(?:[-/._ ]|[.,] | of )?"
_WEEKDAY = r"(?P<weekday_name>(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_HOUR = r"(?P<hour>\d{1,2})(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:\.\d+)?))?)?"
_ZONE = r"(?: ?(?P<half>[ap])\.?m\.?)?(?: ?(?:z|[a-z]{1,3}t|utc))?(?: ?[-+]\d\d(?::?\d\d)?)?"
_CLOCK = rf"(?:(?:t|:|,? +){_HOUR}{_ZONE})?"
_WEEK_MARK = r"(?:w|wk|kw|ew|se|week|epi ?week)\.?[-_ ]?"


class Format(NamedTuple):
    """One way to write a time.

    Attributes:
        name: what messages call the format.
        pattern: a regular expression whose named groups are the time's fields.
        months: the length in months of each period that the field `part` numbers: 3 for quarters.
        first_month: the month in which the first of those periods begins; 0 is the December before.
        calendar: the calendar of its weeks, if the format itself says which.
    """

    name: str
    pattern: str
    months: int = 1
    first_month: int = 1
    calendar: WeekCalendar | None = None

    def match(self, text: str) -> re.Match[str] | None:
        """The match of a whole text, whose groups are the time's fields; None for another form."""
        return re.fullmatch(self.pattern, text, re.IGNORECASE)

    @property
    def counts_weeks(self) -> bool:
        """Whether the format numbers the weeks of a year."""
        return "<week>" in self.pattern


def _dates(name: str, *fields: str, gap: str = _GAP) -> Format:
    """A format of dates: an optional weekday, the `fields` joined by `gap`, an optional time."""
    return Format(name, _WEEKDAY + gap.join(fields) + _CLOCK)


def _weeks_from(weekday: int, name: str) -> Format:
    """DHIS2's format of weeks that begin on the day `name`, such as 2024WedW13."""
    calendar = WeekCalendar(f"weeks from {name}", weekday)
    return Format("weeks", f"{_YEAR}{name[:3]}W{_WEEK}", calendar=calendar)


YEAR_FIRST = Format(
    "dates, year first", _dates("", _YEAR, _MONTH, _DAY).pattern + r"(?P<end>/\d{4}-\d\d-\d\d)?"
)
DAY_FIRST = [_dates("dates, day first", _DAY, _MONTH, x) for x in (_YEAR, _SHORT_YEAR)]
MONTH_FIRST = [_dates("dates, month first", _MONTH, _DAY, x) for x in (_YEAR, _SHORT_YEAR)]
SHORT_YEAR_FIRST = _dates("dates, year first", _SHORT_YEAR, r"(?P<month>\d\d)", r"(?P<day>\d\d)")
PACKED_DATES = Format("dates, year first", rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)" + _CLOCK)
# A year with a bare number, which is a month or a week.
_BARE = [f"{_YEAR}[-/._ ]{{}}", f"{{}}[-/]{_YEAR}", f"{_YEAR}{{}}"]
BARE_MONTHS = [Format("months", x.replace("{}", _MONTH)) for x in _BARE]
BARE_WEEKS = [Format("weeks", x.replace("{}", _WEEK)) for x in _BARE]
BARE_QUARTERS = Format("quarters", rf"{_YEAR}[-/._ ]?(?P<part>0?\d)", 3)  # if the header says so

FORMATS = [
    YEAR_FIRST,
    PACKED_DATES,
    *DAY_FIRST,
    *MONTH_FIRST,
    SHORT_YEAR_FIRST,
    _dates("dates", _DAY, _NAME, _YEAR, gap=_SOME_GAP),
    _dates("dates", _DAY, _NAME, _SHORT_YEAR, gap=_SOME_GAP),
    _dates("dates", _NAME, _DAY, _YEAR, gap=_GAP + " ?"),
    _dates("dates", _YEAR, _NAME, _DAY, gap=_SOME_GAP),
    Format("dates", f"{_WEEKDAY}{_NAME} +{_DAY} {_HOUR}{_ZONE} {_YEAR}"),
    Format("weeks", f"{_YEAR}{_SOME_GAP}{_WEEK_MARK}{_WEEK}(?:-?(?P<weekday>[1-7]))??"),
    Format("weeks", f"{_WEEK_MARK}{_WEEK}(?:{_GAP}| of ){_YEAR}"),
    *BARE_MONTHS,
    *BARE_WEEKS,
    Format("months", f"{_YEAR}[- ]?M{_MONTH}"),
    Format("months", f"{_NAME}{_SOME_GAP}{_YEAR}"),
    Format("months", f"{_YEAR}{_SOME_GAP}{_NAME}"),  # DHIS2's financial years too, as 2024April
    Format("quarters", rf"{_YEAR}{_SOME_GAP}Q(?P<part>\d)", 3),
    Format("quarters", rf"Q(?P<part>\d){_SOME_GAP}{_YEAR}", 3),
    Format("half years", rf"{_YEAR}{_SOME_GAP}[SH](?P<part>\d)", 6),
    # The other period codes of DHIS2.
    Format("periods of two months", rf"{_YEAR}(?P<part>\d\d)B", 2),
    Format("quarters from November", rf"{_YEAR}NovQ(?P<part>\d)", 3, -1),
    Format("half years from April", rf"{_YEAR}AprilS(?P<part>\d)", 6, 4),
    Format("half years from November", rf"{_YEAR}NovS(?P<part>\d)", 6, -1),
    Format("weeks", f"{_YEAR}BiW{_WEEK}", calendar=WeekCalendar("pairs of ISO weeks", 0, 2)),
    *map(_weeks_from, (2, 3, 5, 6), ("Wednesday", "Thursday", "Saturday", "Sunday")),
]


class Notation(NamedTuple):
    """A format with all else that is needed to read one column, and to add cells to it.

    Attributes:
        format: the format of every cell.
        example: a cell of the column, whose punctuation new cells copy.
        calendar: the calendar that numbers the weeks, if the format has weeks.
        padded: whether numbers below 10 have a leading zero.
        last_year: the latest year that two digits can stand for.
    """

    format: Format
    example: str
    calendar: WeekCalendar = ISO
    padded: bool = True
    last_year: int = 2049

    @property
    def name(self) -> str:
        """The notation as messages name it: by its calendar if it has weeks, or by its format."""
        return self.calendar.name if self.format.counts_weeks else self.format.name

    def read(self, text: str) -> float:
        """The days since 1970, or NaN for a text of another form or a day that does not exist.

        A period counts as its first day. A time zone is dropped, so a time is the local clock's.
        """
        if not (found := self.format.match(text)):
            return np.nan
        fields = {key: x.lower() for key, x in found.groupdict().items() if x}
        try:
            return self._day(fields) + _fraction_of_day(fields)
        except ValueError:
            return np.nan

    def write(self, day: float) -> str:
        """The text of a time in days since 1970, in the form of the `example`."""
        found, fields, text = self.format.match(self.example), self.fields(day), self.example
        assert found is not None
        spans = [(found.span(key), key) for key, x in found.groupdict().items() if x]
        for (start, end), key in sorted(spans, reverse=True):
            own = fields.get(key, "")
            if key == "name":
                own = own[: 3 if end - start == 3 else None]
            elif key == "hour" and found["half"]:
                own = str((int(own) - 1) % 12 + 1)
            elif key in ("month", "day", "week", "hour", "part") and (self.padded or key == "part"):
                own = own.zfill(end - start if key == "part" else 2)
            text = text[:start] + own + text[end:]
        return text

    def fields(self, day: float) -> dict[str, str]:
        """The value of each field that a format can have, at one time."""
        moment = _EPOCH + datetime.timedelta(seconds=round(day * 86_400))
        year, month = divmod(12 * moment.year + moment.month - self.format.first_month, 12)
        numbers = {"year": year, "month": moment.month, "day": moment.day, "hour": moment.hour}
        numbers["part"] = month // self.format.months + 1
        if self.format.counts_weeks:
            numbers["year"], numbers["week"] = week = self.calendar.week_of(day)
            numbers["weekday"] = int(day - self.calendar.starts(week[0])[week[1] - 1]) + 1
        return {key: str(x) for key, x in numbers.items()} | {
            "short_year": f"{moment:%y}",
            "name": _MONTHS.split()[moment.month - 1].title(),
            "minute": f"{moment:%M}",
            "second": f"{moment:%S}",
            "half": "AP"[moment.hour >= 12],
        }

    def _day(self, fields: dict[str, str]) -> float:
        """The day since 1970 that the matched fields name; a `ValueError` if it does not exist."""
        if "short_year" in fields:
            year = self.last_year - (self.last_year - int(fields["short_year"])) % 100
        else:
            year = int(fields["year"])
        if "week" in fields:
            if not self.calendar.has((year, week := int(fields["week"]))):
                raise ValueError
            return float(self.calendar.starts(year)[week - 1] + int(fields.get("weekday", 1)) - 1)
        if "part" in fields:
            if not 0 <= (passed := (int(fields["part"]) - 1) * self.format.months) < 12:
                raise ValueError
            return first_of_month(year, self.format.first_month + passed)
        month = month_number(fields["name"]) if "name" in fields else int(fields["month"])
        return (datetime.datetime(year, month, int(fields.get("day", 1))) - _EPOCH).days


def month_number(name: str) -> int:
    """The number of a month from its English name or the start of that; 0 for any other word."""
    return next((i for i, x in enumerate(_MONTHS.split(), 1) if x.startswith(name.lower())), 0)


def _fraction_of_day(fields: dict[str, str]) -> float:
    hour, minute, second = (float(fields.get(key, 0)) for key in ("hour", "minute", "second"))
    if "half" in fields:
        hour = hour % 12 + 12 * (fields["half"] == "p")
    if hour > 24 or minute > 59 or second >= 61:
        raise ValueError
    return (3600 * hour + 60 * minute + second) / 86_400
