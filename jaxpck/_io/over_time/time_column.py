"""The time of each row, from one column, or from a year and a week or a month."""

import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._core.basics.wording import Message
from ..._core.calendars.clock import Times, is_packed, read_dates
from ..sheets.sheet import Sheet

_MOST_EMPTY = 5  # times that a regular calendar may have, for each that has a row
_UNEVEN = 0.05  # of a step, as from rounded decimal years
_WEEK, _MONTH = r"week|wk|woche|semaine|semana|^k?w$", r"month|^(mon|mm?|mes|mois|monat)$"
# Numbers whose digits are a month and a year, or a day, a month and a year.
_DIGITS = r"(0?[1-9]|1[0-2])\.(19|20)\d\d", r"(19|20)\d\d\.(0[1-9]|1[0-2])", r"\d{3,4}(19|20)\d\d"


def read_times(sheet: Sheet, names: Sequence[str]) -> Times:
    """Every row must have one."""
    columns = [sheet.named(name)[0] for name in names]
    cells = sheet.labels(columns[0])
    cells = cells.str.replace(r"^(\d{8})\.0$", r"\1", regex=True)
    if len(columns) == 2:
        if not re.search(f"{_WEEK}|{_MONTH}", columns[1].casefold()):
            raise ValueError(
                Message(
                    "{}: after the year, `time=` takes a column named week or month, got {!r}",
                    sheet.path,
                    columns[1],
                )
            )
        year, part = (pd.Series(sheet.numbers(x), cells.index).map("{:g}".format) for x in columns)
        cells = year + ("-" if _is_month(columns[1]) else "-W") + part
    codes, distinct = pd.factorize(cells)
    subject = f"{sheet.path}: column {' with '.join(map(repr, columns))}"
    try:
        days = read_dates(list(distinct))[codes]
    except ValueError as error:
        raise ValueError(f"{subject} has {error}") from None
    numbers = cells.str.fullmatch(r"[-+]?[\d.,]+(?:[eE][-+]?\d+)?|")
    # Eight digits are a date only if all are.
    digits = cells.str.fullmatch(r"(19|20)\d{6}").all() and not np.isnan(days).any()
    counted = numbers.mean() > 0.5 and not digits and not (cells.str.count(r"\.") > 1).mean() > 0.5
    times = Times(sheet.numbers(columns[0]), "number") if counted else Times(days, "date")
    if (bad := ~np.isfinite(times.values)).any():
        raise ValueError(
            f"{subject} needs a number, a date such as 2024-03-31 or a week such as 2024-W13 in "
            f"every row: {sheet.cite(cells[bad])}"
        )
    texts = pd.Series(distinct)
    merged = {f"{x}0" for x in texts[texts.str.fullmatch(r"\d{4}\.[1-5]")]} & set(texts)
    spelt = any(texts.str.fullmatch(x).all() for x in _DIGITS)
    if counted and (is_packed(times.values) or merged or spelt):
        raise ValueError(
            Message(
                "{} has numbers such as {}, which jump at each new year. Write weeks as 2024-W13 "
                "and months as 2024-03, or give `time=` a column of years and one of weeks or "
                "months",
                subject,
                cells.iloc[0],
            )
        )
    return times


def _is_month(column: str) -> bool:
    return bool(re.search(_MONTH, column.casefold()))


def calendar(times: Times, ahead: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times, with those that even steps leave out; and so many steps after them."""
    distinct = np.unique(times.values)
    days = np.floor(distinct).astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    # The same day of each month, counted from its start or from the next one's.
    offsets = [distinct - (months + x).astype(days.dtype).astype(float) for x in (0, 1)]
    shift = next((x for x in (0, 1) if not np.ptp(offsets[x]) and times.clock == "date"), None)
    steps = distinct if shift is None else months.astype(float)
    gaps = np.diff(steps) if len(steps) > 1 else np.ones(1)
    ranks = np.append(0, np.cumsum(multiples := np.round(gaps / gaps.min())))
    step = gaps.sum() / ranks[-1]
    if abs(gaps / step - multiples).max() < _UNEVEN and ranks[-1] < _MOST_EMPTY * len(steps):
        whole = np.interp(np.arange(ranks[len(steps) - 1] + 1), ranks[: len(steps)], steps)
    else:
        whole, step = steps, np.sort(gaps)[len(gaps) // 2]
    both = np.append(whole, whole[-1] + step * np.arange(1, ahead + 1))
    if shift is not None:
        starts = (both + shift).astype(int).astype(months.dtype).astype(days.dtype)
        both = starts.astype(float) + offsets[shift][0]
    return both[: len(whole)], both[len(whole) :]


def as_cells(sheet: Sheet, names: Sequence[str], times: Times) -> dict[str, list[str]]:
    """Times as the sheet would hold them: in its two columns, as weeks, or plainly."""
    columns = [sheet.named(name)[0] for name in names]
    first = sheet.labels(columns[0]).iloc[0].lower()
    if len(columns) == 1 and (times.clock == "number" or "w" not in first[4:6]):
        packed = times.clock == "date" and first.removesuffix(".0").isdecimal()
        end = " 00:00:00" * (first.endswith(" 00:00:00") and len(times.labels[0]) == 10)
        return {columns[0]: [x.replace("-", "") if packed else x + end for x in times.labels]}
    days = [datetime.date.fromisoformat(x[:10]) for x in times.labels]
    if len(columns) == 1:
        return {columns[0]: [f"{x:%G-W%V}" for x in days]}
    forms = ("%Y", "%m") if _is_month(columns[1]) else ("%G", "%V")
    return {c: [str(int(x.strftime(f))) for x in days] for c, f in zip(columns, forms, strict=True)}
