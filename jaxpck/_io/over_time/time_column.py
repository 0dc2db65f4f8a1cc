"""The time of each row of a sheet, from one column, or from a year and a week, month or quarter."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._core.basics.messages import citing, warn
from ..._core.calendars.clock import Times
from ..._core.calendars.column import MONTH_NAME, NEEDED, QUARTER_NAME, WEEK_NAME, TextColumn
from ..._core.calendars.formats import PACKED_DATES, Notation, month_number
from ..._core.calendars.weeks import CALENDARS, WeekCalendar
from ..._wording import Message
from ..columns import Columns
from ..sheets import numerals
from ..sheets.cells import as_text
from ..sheets.sheet import Sheet

_PARTS = {"week": WEEK_NAME, "month": MONTH_NAME, "quarter": QUARTER_NAME}
_YEAR_NAME = r"year|^(yr|jahr|ann[ée]e|a[ñn]o)$"
_DATE_NAME = rf"date|datum|fecha|^(data|dia|jour|tag|period)$|day|{WEEK_NAME}|{MONTH_NAME}"
_NUMBER = r"[-+]?[\d.,]+(?:[eE][-+]?\d+)?|"
_PACKED_PERIOD = r"(19|20)\d\d(0?[1-9]|[1-4]\d|5[0-3])"
# Numbers whose digits are a month and a year, or a day, a month and a year.
_DIGITS = r"(0?[1-9]|1[0-2])\.(19|20)\d\d", r"(19|20)\d\d\.(0[1-9]|1[0-2])", r"\d{3,4}(19|20)\d\d"
_SERIAL_OF_1970 = 25_569  # a spreadsheet counts days from 30 December 1899
_SERIALS = 29_221, 54_789  # from 1980 to 2049


class NumericTimes(NamedTuple):
    """The reading of a column of numbers as times: as they are, as dates, or across a new year.

    Attributes:
        serial: whether the numbers are a spreadsheet's date serials, which count days.
        first: the week, month or quarter that the data begin with, if the numbers start again at a
            new year. Lower numbers are of the next year, and have `period` added.
        period: how many of those a year has; 0 if the numbers do not start again.
    """

    serial: bool = False
    first: float = -np.inf
    period: int = 0

    @property
    def name(self) -> str:
        """A description of this notation, for messages."""
        if self.serial:
            return "a spreadsheet's date serials"
        return "numbers" + f" that start again after {self.period}" * bool(self.period)

    def times(self, numbers: np.ndarray) -> Times:
        """The times that these numbers stand for."""
        if self.serial:
            return Times(numbers - _SERIAL_OF_1970, "date")
        return Times(numbers + self.period * (numbers < self.first), "number")

    def write(self, time: float) -> str:
        """The text that the column would hold for a time."""
        if self.serial:
            return f"{time + _SERIAL_OF_1970:.15g}"
        wraps = self.period < time < self.period + self.first
        return f"{time - self.period * wraps:.15g}"


class TimeColumns(NamedTuple):
    """The one or two columns of a sheet's times, with the rules to read and write them."""

    names: tuple[str, ...]
    notation: Notation | NumericTimes

    @property
    def calendar(self) -> WeekCalendar | None:
        """The calendar, if the columns number weeks."""
        own = self.notation
        return own.calendar if isinstance(own, Notation) and own.format.counts_weeks else None

    def read(self, sheet: Sheet) -> Times:
        """The time of every row. A row without one is refused."""
        if isinstance(self.notation, Notation):
            with citing("data", sheet.citation):
                return Times(_text_column(sheet, self.names).days(self.notation), "date")
        return self.notation.times(_numbers(sheet, self.names[0]))

    def read_some(self, frame: pd.DataFrame) -> np.ndarray:
        """The times of rows that were left out, with NaN for any that has none."""
        cells = _cells([as_text(frame[name]) for name in self.names], self.names)
        if isinstance(self.notation, Notation):
            return cells.map({x: self.notation.read(x) for x in cells.unique()}).to_numpy(float)
        numbers = pd.to_numeric(cells.str.replace(",", "."), errors="coerce")
        return self.notation.times(numbers.to_numpy(float)).values

    def read_text(self, text: str, clock: str) -> float:
        """Parse a time that the user typed, in the column's format or any other; NaN if none."""
        own = self.notation
        with suppress(ValueError):
            if isinstance(own, NumericTimes) and (
                clock == "number" or re.fullmatch(r"\d{5}", text)
            ):
                return float(own.times(np.array(float(text))).values)
            column = TextColumn([text], "--times")
            fits = isinstance(own, Notation) and column.fits(own)
            return column.days(own if fits else column.notation(self.calendar, False))[0]  # type: ignore[arg-type]
        return np.nan

    def write(self, sheet: Sheet, times: np.ndarray) -> dict[str, list[str]]:
        """The cells that the sheet would hold for these times, by column."""
        own, first = self.notation, self.names[0]
        if isinstance(own, NumericTimes):
            mark = sheet.reading(first, "value").decimal.mark or "."
            return {first: [own.write(x).replace(".", mark) for x in times]}
        if len(self.names) == 1:
            return {first: list(map(own.write, times))}
        field = {"quarter": "part"}.get(part := str(_part_named(self.names[1])), part)
        fields = list(map(own.fields, times))
        return {first: [x["year"] for x in fields], self.names[1]: [x[field] for x in fields]}


def time_columns(
    sheet: Sheet, names: Sequence[str], weeks: str | None = None, like: TimeColumns | None = None
) -> TimeColumns:
    """Decide how a sheet's times are read, once for each sheet, and warn of any guess.

    Args:
        weeks: the name of the calendar, if the user gave it.
        like: the reading of the input's times, which another file shares if it can.
    """
    columns = tuple(sheet.named(name)[0] for name in names)
    if columns not in sheet.decisions:
        with citing("data", sheet.citation):
            notation = _choose(sheet, columns, CALENDARS[weeks] if weeks else None, like)
        sheet.decisions[columns] = TimeColumns(columns, notation)
    return sheet.decisions[columns]


def read_times(sheet: Sheet, columns: Columns, like: TimeColumns | None = None) -> Times:
    """The time of every row of a sheet."""
    return time_columns(sheet, columns.time, columns.weeks, like).read(sheet)


def _choose(
    sheet: Sheet, names: tuple[str, ...], calendar: WeekCalendar | None, like: TimeColumns | None
) -> Notation | NumericTimes:
    """Detect the notation of a sheet's time columns: a format of dates or periods, or numbers."""
    if len(names) == 2 and not _part_named(names[1]):
        said = "{}: after the year, `time=` takes a column named week, month or quarter, got {!r}"
        raise ValueError(Message(said, sheet.path, names[1]))
    column = _text_column(sheet, names)
    if len(names) == 2:
        _refuse_seasons(column, names[0])
    if not _holds_numbers(pd.Series(column.cells, dtype=str), names[0]):
        if like is None:
            return column.notation(calendar)
        return column.notation(like.calendar or calendar, is_given=False)
    numbers = _numbers(sheet, names[0])
    _refuse_digits(column)
    usual = like.notation if like and isinstance(like.notation, NumericTimes) else None
    if usual and (not usual.serial or _are_serials(numbers)):
        return usual
    return _serials(numbers, column) or _season(sheet, numbers, column) or NumericTimes()


def _refuse_seasons(column: TextColumn, year_name: str) -> None:
    """Refuse years that are those in which a season began: they change in the middle of a year."""
    numbers = pd.Series(column.cells, dtype=str).str.extract(r"^(\d{4})-[A-Z](\d+)$").astype(float)
    years, parts = np.diff(numbers[0]), np.diff(numbers[1])
    at_new_year = ((years == 1) & (parts < -numbers[1].max() / 2)).any()
    midway = ((years == 1) & (parts == 1)).any() or re.search("season|saison", year_name.casefold())
    restarts = ((years == 0) & (parts <= 1 - numbers[1].max()) & (parts < -2)).any()
    if midway and restarts and not at_new_year:
        raise ValueError(
            f"{column.subject} starts again within one {year_name!r}, as if that were the year in "
            "which a season began. Give each row its own calendar year"
        )


def _part_named(column: str) -> str | None:
    """The part of a year that a header names: "week", "month", "quarter", or None."""
    return next((key for key, x in _PARTS.items() if re.search(x, column.casefold())), None)


def _text_column(sheet: Sheet, names: Sequence[str]) -> TextColumn:
    cells = _cells([sheet.labels(name) for name in names], names)
    subject = f"{sheet.path}: column {' with '.join(map(repr, names))}"
    return TextColumn(cells.to_numpy(object), subject, " ".join(names))


def _cells(columns: list[pd.Series], names: Sequence[str]) -> pd.Series:
    """One text for each row. A year and a week become 2024-W13, and likewise for other parts."""
    columns = [numerals.tidy(x).str.replace(r"^(\d+)[.,]0$", r"\1", regex=True) for x in columns]
    if len(columns) == 1:
        return columns[0]
    year = columns[0].str.replace(r"^(\d)[., ](\d{3})$", r"\1\2", regex=True)
    part = columns[1].str.replace(r"^[A-Za-z. ]*0*(\d+)$", r"\1", regex=True)
    kind = str(_part_named(names[1]))
    if kind == "month":
        part = part.map({x: str(month_number(x) or x) if x[2:] else x for x in part.unique()})
    return year + f"-{kind[0].upper()}" + part


def _holds_numbers(cells: pd.Series, name: str) -> bool:
    """Whether most cells are plain numbers, and not codes such as 20240331 or 202413."""
    distinct = cells.drop_duplicates()
    numbers = cells.str.fullmatch(_NUMBER) & (cells.str.count(r"\.") < 2)
    if _part_named(name) == "quarter" and distinct.str.fullmatch(r"\d{4}[.0]?[1-4]").all():
        return False
    dated = Notation(PACKED_DATES, "")
    dates = distinct.str.fullmatch(r"(19|20)\d{6}") & distinct.map(dated.read).notna()
    periods = distinct.str.fullmatch(_PACKED_PERIOD)
    coded = dates.mean() > 0.5 or (
        periods.mean() > 0.8 and (distinct[periods].str.len() == 6).any()
    )
    return bool(numbers.mean() > 0.5 and not coded)


def _numbers(sheet: Sheet, column: str) -> np.ndarray:
    cells = sheet.labels(column)
    if (words := ~numerals.is_number(numerals.tidy(cells))).any():
        raise ValueError(
            f"{sheet.path}: column {column!r} needs {NEEDED}: {sheet.cite(cells[words])}"
        )
    numbers = sheet.numbers(column)
    if (bad := ~np.isfinite(numbers)).any():
        raise ValueError(
            f"{sheet.path}: column {column!r} needs {NEEDED}: {sheet.cite(cells[bad])}"
        )
    return numbers


def _refuse_digits(column: TextColumn) -> None:
    """Refuse numbers such as 2023.10, whose digits are a year and a month."""
    texts = pd.Series(column.texts)
    merged = {f"{x}0" for x in texts[texts.str.fullmatch(r"\d{4}\.[1-5]")]} & set(texts)
    quarters = texts.str.fullmatch(r"\d{4}\.[1-4]").all() and texts.str[:4].nunique() > 1
    if merged or quarters or any(texts.str.fullmatch(x).all() for x in _DIGITS):
        raise ValueError(
            Message(
                "{} has numbers such as {}, which jump at each new year. Write weeks as 2024-W13 "
                "and months as 2024-03, or give `time=` a column of years and one of weeks or "
                "months",
                column.subject,
                column.texts[0],
            )
        )


def _are_serials(numbers: np.ndarray) -> bool:
    """Whether nearly all the numbers would be recent dates in a spreadsheet."""
    low, high = np.quantile(numbers, [0.05, 0.95], method="nearest")
    return bool(_SERIALS[0] <= low and high <= _SERIALS[1])


def _serials(numbers: np.ndarray, column: TextColumn) -> NumericTimes | None:
    """The notation of a spreadsheet's date serials, if numbers and header suggest it; else None."""
    if not _are_serials(numbers):
        return None
    serials = NumericTimes(serial=True)
    example = f"{column.texts[0]} for {serials.times(numbers[:1]).labels[0]}"
    if re.search(_DATE_NAME, column.name):
        warn(f"{column.subject} is read as a spreadsheet's date serials: {example}")
        return serials
    warn(
        f"{column.subject} is read as plain numbers. If they are a spreadsheet's date serials "
        f"({example}), name the column date"
    )
    return None


def _start_of_season(numbers: np.ndarray, period: int) -> float | None:
    """The week or month that a file begins with, if it then rises through a new year."""
    steps, distinct = np.diff(numbers), np.unique(numbers)
    rising = (steps > 0).sum() > (steps < 0).sum()
    if not (rising and numbers[-1] < numbers[0] and np.ptp(distinct) > 0.8 * (period - 1)):
        return None
    if (gaps := np.diff(distinct)).max() > 1 + period / 8:  # the part of the year with no rows
        first = distinct[gaps.argmax() + 1]
        return first if numbers[-1] < first <= numbers[0] else None
    return numbers[0] if numbers[-1] == numbers[0] - 1 else None


def _season(sheet: Sheet, numbers: np.ndarray, column: TextColumn) -> NumericTimes | None:
    """The notation of weeks, months or quarters that start again once at a new year; else None."""
    part, order = _part_named(column.name), pd.unique(numbers)
    period = {"week": max(52, int(order.max())), "month": 12, "quarter": 4}.get(str(part), 0)
    if not np.isin(order, np.arange(1, min(period, 53) + 1)).all():
        return None
    advice = Message("Give `time=` a column of years and then this one")
    years = [
        x for x in sheet.frame if re.search(_YEAR_NAME, str(x).casefold()) and x != column.name
    ]
    if years and (as_text(sheet.frame[years[0]]).groupby(numbers).nunique() > 1).mean() > 0.5:
        said = "{} starts again in each {!r}, so the {}s of different years are taken as one. {}"
        warn(Message(said, column.subject, years[0], part, advice))
        return None
    if (first := _start_of_season(numbers, period)) is not None:
        said = "{} starts again after {:g}, which is taken as a new year after {} {}s. {}"
        warn(Message(said, column.subject, order.max(), period, part, advice))
        return NumericTimes(first=first, period=period)
    if np.diff(np.sort(order)).max(initial=0) > period - np.ptp(order) + period / 8:
        said = "{} has {}s from both ends of a year, which are taken to be of one year. {}"
        warn(Message(said, column.subject, part, advice))
    return None
