"""Numbers as people type them: decimal commas, thousands separators, words for "missing"."""

import re

import pandas as pd

from ..ranges import PATTERN as _BOUNDED

_WORDS = (
    "na n/a n.a. #n/a <na> nan null none missing unknown \\n - -- \u2013 \u2014 . .. ... ? nd n.d."
)
DASHES = ("-", "--", "\u2013", "\u2014")
MISSING = frozenset(["", *_WORDS.split()])
UNKNOWN = "not (?:applicable|available|reported)"  # which says nothing of a number's size
_UNSAID = rf"\*+|x|s|c|\(.\)|~|supp(?:r|ressed)?\.?|{UNKNOWN}"
# The marks that publishers put in place of a number, by the role of the column.
WITHHELD = {
    "count": f"(?i){_UNSAID}|{_BOUNDED}",
    "exposure": f"(?i){_UNSAID}|{_BOUNDED}",
    "rate": f"(?i){_UNSAID}|{_BOUNDED}|unreliable|unstable",
    "value": f"(?i)suppressed|{UNKNOWN}",
    "coordinate": f"(?i)suppressed|{UNKNOWN}",
}
SPREADSHEET_ERROR = r"#(?:N/A|NAME\?|(?:DIV/0|VALUE|REF|NUM|NULL|SPILL|CALC)!)|Err:\d{3}"
FORMULA = r'(?s)=[^"].*'

_SPACES = "[ \u00a0\u2009\u202f'\u2019]"
_EXPONENT = r"(?:[eE][+-]?\d+)?"
# One separator before exactly three digits reads both ways: 1.234 or 1,234.
AMBIGUOUS = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"


def _pattern(decimal: str) -> str:
    """A regular expression for a number with this decimal mark, and any thousands separators."""
    mark, group = re.escape(decimal), re.escape("," if decimal == "." else ".")
    grouped = (
        rf"[1-9]\d{{0,2}}(?:(?:{group}|{_SPACES})\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    )
    return rf"[+-]?(?:(?:\d+|{grouped})(?:{mark}\d*)?|{mark}\d+){_EXPONENT}"


def tidy(cells: pd.Series) -> pd.Series:
    """Cells without a spreadsheet's quoting or the flag "(Unreliable)", and with plain minuses."""
    cells = cells.str.replace(r"\s*\(Unreliable\)$", "", regex=True)
    cells = cells.str.replace("\u2212", "-", regex=False)
    return cells.str.replace(r"""^'(.*)$|^="(.*)"$""", r"\1\2", regex=True)


def readable(cells: pd.Series, decimal: str) -> pd.Series:
    """A mask of the cells that are numbers with this decimal mark."""
    return cells.str.fullmatch(_pattern(decimal))


def is_number(cells: pd.Series) -> pd.Series:
    """A mask of the cells that are numbers with either decimal mark."""
    return readable(cells, ".") | readable(cells, ",")


def evidence(cells: pd.Series) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    cells = cells[cells.str.contains("[.,]")].drop_duplicates().head(2000)
    point, comma = readable(cells, "."), readable(cells, ",")
    return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}


def plain(cells: pd.Series, decimal: str) -> pd.Series:
    """Readable cells in the plain form, such as 1234.5."""
    group = "," if decimal == "." else r"\."
    return cells.str.replace(f"{group}|{_SPACES}", "", regex=True).str.replace(
        ",", ".", regex=False
    )


def unambiguous(number: float) -> str:
    """The number with a decimal point that cannot be taken for a thousands separator."""
    text = repr(float(number))
    return text + "0" if re.fullmatch(AMBIGUOUS, text) else text
