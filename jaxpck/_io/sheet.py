"""A user's table, kept as text until a column is asked for as numbers."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from .._core.checks import list_rows
from .._core.status import warn
from . import numerals
from .delimited import Rows, read_rows

_TOTAL = r"(?i)(?:grand |sub-?)?(?:totals?|sum|all|overall|gesamt|summe|totale?s?)\b.*"


def fold(name: str) -> str:
    """A column name without its case, spacing or choice of accents' encoding."""
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name)).strip().casefold()


@dataclass
class Sheet:
    """A table whose index holds each row's line in its file.

    Attributes:
        source: the file's name, for messages.
        frame: the cells.
        decimal: the decimal mark, if the user gave it.
        commas: whether commas separate the cells, which makes a decimal point the rule.
    """

    source: str
    frame: pd.DataFrame
    decimal: str | None = None
    commas: bool = False

    def find(self, name: str) -> str:
        """The column that the user means."""
        columns = list(self.frame.columns)
        matches = [c for c in columns if c == name] or [c for c in columns if fold(c) == fold(name)]
        if len(matches) != 1:
            problem = f"{len(matches)} columns named" if matches else "no column"
            raise ValueError(f"{self.source} has {problem} {name!r}. It has: {', '.join(columns)}")
        return matches[0]

    def numbers(self, name: str, role: str = "value") -> np.ndarray:
        """A column as floats, NaN where it is missing; its text becomes the plain form.

        `role` is "count" if suppressed cells are allowed, or "coordinate".
        """
        column = self.find(name)
        if pd.api.types.is_numeric_dtype(self.frame[column]):
            return self.frame[column].to_numpy(float, na_value=np.nan)
        original = self.frame[column].fillna("").astype(str)
        cells = numerals.tidy(original)
        absent = cells.str.casefold().isin(numerals.MISSING)
        hidden = ~absent & cells.str.fullmatch(numerals.SUPPRESSED) & (role == "count")
        if hidden.any():
            warn(
                f"{hidden.sum()} suppressed counts in {column!r} are taken as unobserved, which "
                f"biases the map upward if they are the small ones: {self._list(cells[hidden])}"
            )
        cells = cells[~absent & ~hidden]
        decimal = self._decimal_mark(column, cells, role)
        if not (good := numerals.readable(cells, decimal)).all():
            raise ValueError(
                f"{self.source}: column {column!r} must hold numbers, with the decimal mark "
                f"{decimal!r}: {self._list(cells[~good])}"
            )
        text = numerals.plain(cells, decimal).reindex(original.index, fill_value="")
        self.frame[column] = text.where(~hidden, original)
        return np.array(text.replace("", "nan").to_numpy(object), dtype=float)

    def columns(self, names: Sequence[str], role: str = "value") -> np.ndarray:
        """Several columns as an `(n, len(names))` array."""
        return np.column_stack([self.numbers(name, role) for name in names])

    def settle_decimal(self) -> None:
        """Learn the decimal mark from all the columns, before any is rewritten."""
        text = (cells for _, cells in self.frame.items() if cells.dtype.kind in "OT")
        self._marks = set[str]().union(*(numerals.evidence(c.dropna().astype(str)) for c in text))

    def _decimal_mark(self, column: str, cells: pd.Series, role: str) -> str:
        if self.decimal:
            return self.decimal
        if own := numerals.evidence(cells):
            return max(own, key=lambda mark: (numerals.readable(cells, mark).sum(), mark))
        doubtful = cells[cells.str.fullmatch(numerals.AMBIGUOUS)]
        if doubtful.empty:
            return "."
        if len(self._marks) == 1:
            return next(iter(self._marks))
        if self.commas and role == "coordinate" and "." in doubtful.iloc[0]:
            return "."
        raise ValueError(
            f"{self.source}: column {column!r} is ambiguous, since its mark may separate "
            f"decimals or thousands: {self._list(doubtful)}. Give --decimal . or --decimal ,"
        )

    def drop_totals(self, summed: Sequence[str], coords: Sequence[str] = ()) -> None:
        """Leave out rows that add up the others: by their label, or by their numbers."""
        frame = self.frame
        text = frame.select_dtypes(exclude="number").astype(str)
        # Totals stand first or last, or have no place.
        placeless = np.zeros(len(frame), bool)
        for name in coords:
            placeless |= (frame[self.find(name)].fillna("") == "").to_numpy()
        edge = np.isin(np.arange(len(frame)), [0, len(frame) - 1])
        totals = np.zeros(len(frame), bool)
        for row in np.flatnonzero(placeless | edge)[:1000]:
            label = text.iloc[row].str.fullmatch(
                _TOTAL if placeless[row] else r"(?i)(?:grand )?totals?:?"
            )
            totals[row] = label.any()
        self._drop(totals)
        if summed and len(self.frame) > 3:
            quiet = Sheet(self.source, self.frame.copy(), self.decimal, self.commas)
            quiet._marks = self._marks
            for name in summed:
                cells = quiet.frame[quiet.find(name)]
                if not pd.api.types.is_numeric_dtype(cells):
                    quiet.frame[cells.name] = cells.mask(
                        cells.astype(str).str.fullmatch(numerals.SUPPRESSED), ""
                    )
            values = np.nan_to_num(quiet.columns(summed))
            self._drop(
                (np.isclose(2 * values, values.sum(axis=0), rtol=1e-6, atol=0) & (values > 0)).all(
                    axis=1
                )
            )

    def _drop(self, totals: np.ndarray) -> None:
        if totals.any():
            lines = ", ".join(map(str, self.frame.index[totals][:5]))
            warn(f"{self.source}: left out as a row of totals: line {lines}")
            self.frame = self.frame[~totals].copy()

    @staticmethod
    def _list(cells: pd.Series) -> str:
        return list_rows(cells.index, cells.to_numpy(object), "line")

    def __post_init__(self) -> None:
        self.settle_decimal()


def read_text(
    path: Path, wanted: Sequence[str], encoding: str | None = None, decimal: str | None = None
) -> Sheet:
    """A CSV or TSV file. The `wanted` column names help to find its header."""
    rows, delimiter = read_rows(path, encoding)
    return Sheet(str(path), frame_from_rows(str(path), rows, wanted), decimal, delimiter == ",")


def frame_from_rows(source: str, rows: Rows, wanted: Sequence[str]) -> pd.DataFrame:
    """Find the header, and leave out titles, notes, and empty rows and columns."""
    rows = [(line, list(map(str.strip, cells))) for line, cells in rows]
    rows = [(line, cells) for line, cells in rows if any(cells)]
    if len(rows) < 2:
        raise ValueError(f"{source} has no rows of data")
    start = _header_position(rows[:100], wanted)
    header, body = rows[start][1], rows[start + 1 :]
    header[0] = header[0].lstrip("# ") or header[0]
    notes = [line for line, cells in body if _is_note(cells, header)]
    if notes:
        warn(
            f"{source}: left out as notes or repeated headers: line {', '.join(map(str, notes[:5]))}"
        )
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
    cells = [row[:width] + [""] * (width - len(row)) for _, row in body]
    frame = pd.DataFrame(cells, index=[line for line, _ in body], dtype=object)
    keep = [i for i, name in enumerate(header) if name or (frame[i] != "").any()]
    return frame[keep].set_axis([header[i] or f"column {i + 1}" for i in keep], axis=1)


def _header_position(rows: Rows, wanted: Sequence[str]) -> int:
    """The first row with the most of the wanted names, else the first full one."""
    names = set(map(fold, wanted))
    hits = [len(names & {fold(cell.lstrip("#")) for cell in cells}) for _, cells in rows]
    filled = [sum(map(bool, cells)) for _, cells in rows]
    if max(hits):
        return max(range(len(rows)), key=lambda i: (hits[i], filled[i] > 1))
    return next(i for i, count in enumerate(filled) if 2 * count > max(filled))


def _is_note(cells: list[str], header: list[str]) -> bool:
    """A repeated header, a comment line, or words alone in a row."""
    if len(cells) >= len(header) and cells[-1] and cells[0] != header[0]:
        return False
    filled = [cell for cell in cells if cell]
    short_comment = cells[0].startswith("#") and len(cells) != len(header)
    lone_words = len(header) > 2 and len(filled) == 1 and any(map(str.isalpha, filled[0]))
    return cells == header or short_comment or lone_words
