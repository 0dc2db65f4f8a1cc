"""The reading of one column as numbers: its decimal mark, and its missing and censored cells.

The *role* of a column is what it holds, such as counts or coordinates. It decides which marks may
stand in place of a number. A cell with such a mark, as "*" or "<10", is *withheld*. A withheld
count whose range is known is *censored*.
"""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ..._core.basics.fills import is_fill
from ..._wording import Argument, Message
from ..ranges import PATTERN, Range
from . import numerals

Role = Literal["count", "exposure", "rate", "value", "coordinate"]
_SUPPRESSED = "unobserved, which biases the map upward if they are the small ones"
_SAY_WHAT = Message(". Say which counts they stand for, as with `suppressed='1-9'`")


class Context(NamedTuple):
    """All that bears on the reading of a column, besides its own cells.

    Attributes:
        declared: the decimal mark that the user gave.
        marks: the decimal marks that some cell in the file's used columns can only be read with.
        commas: whether commas separate the cells, which makes a decimal point likely.
        suppressed: the counts that a word or a symbol stands for, if the user has said.
    """

    declared: str | None
    marks: frozenset[str]
    commas: bool
    suppressed: Range | None = None


class Mark(NamedTuple):
    """A decimal mark, or None if nothing settles it; the reason; and whether it is a guess."""

    mark: str | None
    reason: str
    guessed: bool = False


class Finding(NamedTuple):
    """A warning or an error about a column, with the cells that it is to cite."""

    cells: pd.Series
    message: str


class Reading(NamedTuple):
    """A column read as numbers, with the decisions that this took.

    Attributes:
        values: floats, NaN where there is no number.
        text: the numbers in the plain form, with the marks of withheld cells.
        withheld: which cells the publisher has suppressed.
        decimal: the decimal mark, and why.
        remarks: decisions that the user must hear of.
        fault: why the column cannot be read, if so; `values` is then empty.
        bounds: `(n, 2)` lower and upper bounds of the censored counts, with NaN in the other rows;
            None if no count is censored.
    """

    values: np.ndarray
    text: pd.Series
    withheld: np.ndarray
    decimal: Mark
    remarks: list[Finding]
    fault: Finding | None = None
    bounds: np.ndarray | None = None


def as_text(cells: pd.Series) -> pd.Series:
    """Cells of any type as text, empty where they are missing."""
    return cells.astype(object).where(cells.notna(), "").astype(str).str.strip()


def read_column(column: pd.Series, role: Role, context: Context) -> Reading:
    """Read a column as numbers. Warnings and errors are returned in the result, not raised."""
    if pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(float, na_value=np.nan)
        reading = Reading(values, column, np.zeros(len(column), bool), Mark(".", "it is typed"), [])
    else:
        reading = _read_text(as_text(column), role, context)
    if not (fill := is_fill(reading.values)).any():
        return reading
    said = f"{fill.sum()} fill values in {column.name!r} are taken as missing"
    return reading._replace(
        values=np.where(fill, np.nan, reading.values),
        text=reading.text.mask(fill),
        remarks=[*reading.remarks, Finding(column[fill], said)],
    )


def _read_text(original: pd.Series, role: Role, context: Context) -> Reading:
    """Read a column of text: set aside missing, withheld and censored cells, and parse the rest."""
    name, cells = repr(original.name), numerals.tidy(original)
    absent = cells.str.lower().isin(numerals.MISSING)
    failed = cells.str.fullmatch(numerals.SPREADSHEET_ERROR)
    withheld = ~absent & cells.str.fullmatch(numerals.WITHHELD[role])
    dashes = cells.isin(numerals.DASHES if role in ("count", "rate") else ())
    ranges: dict[str, Range | None] = {}
    if role == "count":
        ranges = _ranges(cells[~(absent | failed)], cells[dashes], context.suppressed)
    # A range that holds no count, such as 9-1, is left among the numbers, and is refused there.
    withheld &= ~cells.isin(list(ranges))
    censored = cells.isin([text for text, found in ranges.items() if found])
    marks, dashes = cells[censored], dashes & ~censored
    cells = cells[~(absent | failed | withheld | censored)]
    mark, reason, guessed = decimal = decimal_mark(cells, role, context)
    if fault := uncomputed(cells) or _unreadable(cells, mark, reason):
        if role == "count" and mark and not fault.cells.str.contains(r"\d|^=").any():
            hint = Message(" (if these are suppressed counts, give `suppressed=`)")
            fault = fault._replace(message=fault.message + hint)
        return Reading(np.empty(0), original, withheld.to_numpy(bool), decimal, [], fault)
    assert mark is not None
    advisable = role == "count" and context.suppressed is None
    remarks = [
        Finding(
            original[flags], Message("{} {} in {} are taken as {}", flags.sum(), what, name, fate)
        )
        for flags, what, fate in [
            (withheld, f"suppressed {role}s", _SUPPRESSED + _SAY_WHAT * advisable),
            (dashes, "dashes", "unobserved (write 0 if they mean no cases)"),
            (failed, "spreadsheet errors", "missing"),
        ]
        if flags.any()
    ]
    if guessed:
        said = Message(
            "every number in {} has three digits after its mark, which is read as a decimal "
            "mark, since {}. `decimal=` settles it",
            name,
            reason,
        )
        remarks.append(Finding(cells[:1], said))
    text = numerals.plain(cells, mark).reindex(original.index, fill_value="")
    values = np.array(text.replace("", "nan").to_numpy(object), dtype=float)
    text, bounds = text.where(~(withheld | censored), original), None
    if len(marks):
        bounds = np.full((len(values), 2), np.nan)
        bounds[censored.to_numpy(bool)] = [ranges[mark] for mark in marks]
        remarks += _beside_zeros(marks, ranges, values, name)
    return Reading(
        values, text, (withheld | censored).to_numpy(bool), decimal, remarks, None, bounds
    )


def _ranges(cells: pd.Series, dashes: pd.Series, said: Range | None) -> dict[str, Range | None]:
    """The counts that each distinct mark of a censored count stands for.

    With a range that the user has `said`, words and symbols stand for it, and so do dashes if there
    is no other mark. A bound such as <10 then starts where that range does, if it ends there too.
    """
    cells = cells.drop_duplicates()
    ranges = {text: Range.of(text) for text in cells[cells.str.fullmatch(f"(?i){PATTERN}")]}
    if said is None:
        return ranges
    wordy = ~cells.str.contains(r"\d|^=") & ~cells.str.fullmatch(f"(?i){numerals.UNKNOWN}")
    words = cells[wordy] if wordy.any() or ranges else dashes
    ranges |= {text: said for text, own in ranges.items() if _may_mean(text, own, said.high)}
    return ranges | dict.fromkeys(words, said)


def _may_mean(text: str, own: Range | None, high: float) -> bool:
    """Whether a mark gives this upper bound, and leaves the lower one unsaid."""
    return own == (0, high) and not text.startswith("0")


def _beside_zeros(
    marks: pd.Series, ranges: dict[str, Range | None], values: np.ndarray, name: str
) -> list[Finding]:
    """A warning about bounds such as <10 in a column with zeros, where they may exclude 0."""
    own = {x: found for x, found in ranges.items() if found and _may_mean(x, found, found.high)}
    if not (values == 0).any() or not (high := max((x.high for x in own.values()), default=0)):
        return []
    said = Message(
        "{} has zeros, and bounds that are taken to include 0. If no zero is suppressed, give {}",
        *(name, Argument("suppressed", f"'{Range(1, high)}'")),
    )
    return [Finding(marks[marks.isin(list(own))], said)]


def uncomputed(cells: pd.Series) -> Finding | None:
    """An error about the cells that hold a formula in place of its value; None if none does."""
    if not (formulas := cells.str.fullmatch(numerals.FORMULA)).any():
        return None
    said = (
        f"column {cells.name!r} has formulas with no stored value, so open the file in a "
        "spreadsheet program, recalculate and save it"
    )
    return Finding(cells[formulas], said)


def _unreadable(cells: pd.Series, mark: str | None, reason: str) -> Finding | None:
    """An error about the cells that are ambiguous or no numbers; None if all can be read."""
    if mark is None:
        said = f"column {cells.name!r} is ambiguous, since {reason}"
        return Finding(cells[cells.str.fullmatch(numerals.AMBIGUOUS)], said)
    if (good := numerals.readable(cells, mark)).all():
        return None
    said = f"column {cells.name!r} must hold numbers, with the decimal mark {mark!r}"
    return Finding(cells[~good], said)


def decimal_mark(cells: pd.Series, role: Role, context: Context) -> Mark:
    """Choose a column's decimal mark.

    The first of these that settles it is followed: the user, the column's own cells, the other used
    columns, and the delimiter.
    """
    if context.declared:
        return Mark(context.declared, "it was given")
    if own := numerals.evidence(cells):
        best = max(own, key=lambda mark: (numerals.readable(cells, mark).sum(), mark))
        return Mark(best, "some cells read in no other way")
    doubtful = cells.str.fullmatch(numerals.AMBIGUOUS)
    if not doubtful.any():
        return Mark(".", "no cell depends on it")
    seen = "." if "." in cells[doubtful].iloc[0] else ","
    if len(context.marks) == 1 and seen not in context.marks:
        return Mark(min(context.marks), "the other columns have this one")
    # 1.234 among small whole numbers may well be 1234, whatever the rest of the file says.
    grouped = not doubtful.all() and cells[~doubtful].str.fullmatch(r"\d{1,4}").all()
    guessed = role != "coordinate" and bool(doubtful.all())
    if role == "coordinate" or not grouped:
        if context.marks == {seen}:
            return Mark(seen, "the other columns have it as one", guessed)
        if context.commas and seen == "." and role not in ("count", "exposure"):
            return Mark(".", "commas separate the cells", guessed)
    return Mark(None, "its mark may separate decimals or thousands")
