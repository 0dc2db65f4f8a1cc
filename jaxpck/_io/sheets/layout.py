"""Finding the table in rows of text: its header, and what is only a title or a note."""

import re
from collections.abc import Sequence

import pandas as pd

from ..._core.basics.labels import fold, key_of
from ..._core.basics.messages import warn
from ..._wording import some_rows
from .cells import as_text
from .numerals import is_number

NumberedRows = list[tuple[int, list[str]]]
_RULE = re.compile(r"[-=_*]{3,}")


def match_keys(cells: pd.Series) -> pd.Series:
    """Keys in the form in which they are compared.

    Case and spacing are ignored, as are the leading zeros that a spreadsheet drops and the ".0"
    that it adds.
    """
    cells = as_text(cells)
    return cells.map({x: key_of(x) for x in cells.unique()}).astype(str)


def matches(columns: Sequence[str], wanted: Sequence[str]) -> int:
    """Count the wanted names, which may start with "file.", that are among the columns."""
    names = {fold(str(column).lstrip("#")) for column in columns}
    return sum(fold(name) in names or fold(name.rpartition(".")[2]) in names for name in wanted)


def frame_from_rows(source: str, rows: NumberedRows, wanted: Sequence[str]) -> pd.DataFrame:
    """The table in rows of text, without titles, notes, and empty rows and columns.

    Its index is each row's line number. The `wanted` names help to find the header, and `source`
    names the file in messages.
    """
    rows = [(line, list(map(str.strip, cells))) for line, cells in rows]
    rows = [(line, cells) for line, cells in rows if any(cells)]
    if len(rows) < 2:
        raise ValueError(f"{source} has no rows of data")
    start = _header_position(rows[:100], wanted)
    header, body = rows[start][1], rows[start + 1 :]
    header[0] = header[0].lstrip("# ") or header[0]
    end = _footer_position(body, header)
    notes = [line for line, cells in body[:end] if _is_note(cells, header)]
    notes += [line for line, _ in body[end:]]
    if notes:
        warn(f"{source}: left out as notes or repeated headers: {some_rows(notes, 'line')}")
        skipped = set(notes)
        body = [row for row in body if row[0] not in skipped]
    if not body:
        raise ValueError(f"{source} has no rows of data")
    width = len(header)
    needed = max(i for i, name in enumerate(header) if name) + 1
    for line, cells in body:
        if len(cells) < needed or any(cells[width:]):
            raise ValueError(
                f"{source}, line {line}: {len(cells)} cells under a header of {needed}. Look for "
                "a missing cell, or a delimiter inside a value that is not in quotes."
            )
    padded = [row[:width] + [""] * (width - len(row)) for _, row in body]
    frame = pd.DataFrame(padded, index=[line for line, _ in body], dtype=object)
    keep = [i for i, name in enumerate(header) if name or (frame[i] != "").any()]
    return frame[keep].set_axis([header[i] or f"column {i + 1}" for i in keep], axis=1)


def _header_position(rows: NumberedRows, wanted: Sequence[str]) -> int:
    """The header's position: the row with the most wanted names, or else the first full one."""
    hits = [matches(cells, wanted) for _, cells in rows]
    filled = [sum(map(bool, cells)) for _, cells in rows]
    if max(hits):
        best = [i for i, count in enumerate(hits) if count == max(hits)]
        return max(best, key=lambda i: (filled[i] > 1, _numbers_below(rows[i : i + 3], wanted)))
    return next(i for i, count in enumerate(filled) if 2 * count > max(filled))


def _numbers_below(rows: NumberedRows, wanted: Sequence[str]) -> int:
    """Count the numbers under the wanted names of the first row. A title has few."""
    columns = [i for i, name in enumerate(rows[0][1]) if matches([name], wanted)]
    below = [cells[i] for _, cells in rows[1:] for i in columns if i < len(cells)]
    return int(is_number(pd.Series(below, dtype=str)).sum())


def _footer_position(body: NumberedRows, header: list[str]) -> int:
    """The start of the closing notes: short rows of words, or any short rows under a rule."""
    start = len(body)
    while start and len(body[start - 1][1]) < len(header):
        start -= 1
    tail = [cells for _, cells in body[start:]]
    if start == 0:
        return len(body)
    rule = next((i for i, cells in enumerate(tail) if _RULE.fullmatch("".join(cells))), len(tail))
    while rule and not is_number(pd.Series(tail[rule - 1], dtype=str)).any():
        rule -= 1
    return start + rule


def _is_note(cells: list[str], header: list[str]) -> bool:
    """Whether a row is a repeated header, a comment, a rule, or one lone cell of words."""
    if len(cells) >= len(header) and cells[-1] and cells[0] != header[0] and "---" not in cells[-1]:
        return False
    filled = [cell for cell in cells if cell]
    short_comment = cells[0].startswith("#") and len(cells) != len(header)
    alone = len(filled) == 1 and (len(header) > 2 or len(cells) < len(header))
    lone_words = alone and any(map(str.isalpha, filled[0]))
    return cells == header or short_comment or lone_words or all(map(_RULE.fullmatch, filled))
