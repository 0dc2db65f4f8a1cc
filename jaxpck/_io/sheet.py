"""A user's table, kept as text until a column is asked for as numbers."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._core.checks import list_rows
from .._core.status import warn
from . import numerals
from .layout import fold

_TOTAL = r"(?:grand |sub-?)?(?:total[es]?|totaux|sum|gesamt|summe):?"
_PLACELESS_TOTAL = rf"{_TOTAL}\b.*|.*\btotal|all|overall"


class Sheet:
    """One file's table.

    Attributes:
        path: the file.
        frame: the cells. Its index is each row's line in the file, or its feature number.
        shapes: the geometry of each row, with the same index, if the file has any.
        decimal: the decimal mark, if the user gave it.
        commas: whether commas separate the cells, which makes a decimal point likely.
        unit: what the index counts, for messages.
    """

    def __init__(
        self,
        path: Path,
        frame: pd.DataFrame,
        decimal: str | None,
        *,
        shapes: Any = None,
        commas: bool = False,
        unit: str = "line",
    ) -> None:
        self.path, self.frame, self.shapes = path, frame, shapes
        self.decimal, self.commas, self.unit = decimal, commas, unit
        self._plain: dict[str, pd.Series] = {}

    def named(self, name: str) -> list[str]:
        """The columns that a name can mean: exactly, or else whatever the case and spacing."""
        columns = list(self.frame.columns)
        return [c for c in columns if c == name] or [c for c in columns if fold(c) == fold(name)]

    def numbers(self, column: str, role: str = "value") -> np.ndarray:
        """A column as floats, NaN where it is missing.

        `role` is "count" if suppressed cells are allowed, or "coordinate".
        """
        values, hidden = self._parse(column, role)
        if len(hidden):
            warn(
                f"{len(hidden)} suppressed counts in {column!r} are taken as unobserved, which "
                f"biases the map upward if they are the small ones: {self.cite(hidden)}"
            )
        dashes = as_text(self.frame[column]).isin(numerals.DASHES).sum() if role == "count" else 0
        if dashes:
            warn(
                f"{dashes} dashes in {column!r} are taken as unobserved: write 0 if they mean "
                "no cases"
            )
        return values

    def tidied(self, typed: bool) -> pd.DataFrame:
        """The cells, with the columns that were read as numbers in the plain form, or as floats."""
        frame = self.frame.copy()
        for column, text in self._plain.items():
            frame[column] = pd.to_numeric(text, errors="coerce") if typed else text
        return frame

    def keep(self, rows: np.ndarray, columns: Any, added: dict[str, np.ndarray]) -> None:
        """Shrink to some rows and columns, and add or replace others."""
        self.frame, self._plain = self.frame.iloc[rows][columns].assign(**added), {}
        self.shapes = None if self.shapes is None else self.shapes.iloc[rows]

    def cite(self, cells: pd.Series) -> str:
        """Some cells, by their place in the file."""
        return list_rows(cells.index, cells.to_numpy(object), self.unit)

    def _parse(self, column: str, role: str) -> tuple[np.ndarray, pd.Series]:
        if pd.api.types.is_numeric_dtype(original := self.frame[column]):
            return original.to_numpy(float, na_value=np.nan), original[:0]
        original = as_text(original)
        cells = numerals.tidy(original)
        absent = cells.str.lower().isin(numerals.MISSING)
        hidden = ~absent & cells.str.fullmatch(numerals.SUPPRESSED) & (role == "count")
        cells = cells[~absent & ~hidden]
        decimal = self._decimal_mark(column, cells, role)
        if not (good := numerals.readable(cells, decimal)).all():
            raise ValueError(
                f"{self.path}: column {column!r} must hold numbers, with the decimal mark "
                f"{decimal!r}: {self.cite(cells[~good])}"
            )
        text = numerals.plain(cells, decimal).reindex(original.index, fill_value="")
        self._plain[column] = text.where(~hidden, original)
        return np.array(text.replace("", "nan").to_numpy(object), dtype=float), original[hidden]

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that the whole table gives evidence of."""
        text = (as_text(cells) for _, cells in self.frame.items() if cells.dtype.kind in "OT")
        return set[str]().union(*map(numerals.evidence, text))

    def _decimal_mark(self, column: str, cells: pd.Series, role: str) -> str:
        if self.decimal:
            return self.decimal
        if own := numerals.evidence(cells):
            return max(own, key=lambda mark: (numerals.readable(cells, mark).sum(), mark))
        doubtful = cells[cells.str.fullmatch(numerals.AMBIGUOUS)]
        if doubtful.empty:
            return "."
        mark = "." if "." in doubtful.iloc[0] else ","
        # Other columns settle it, except that 1.234 among whole numbers may well be 1234.
        mixed = role != "coordinate" and len(doubtful) < len(cells) and self._marks == {mark}
        if len(self._marks) == 1 and not (mixed and _looks_grouped(cells, doubtful)):
            if role != "coordinate" and self._marks == {mark} and len(doubtful) == len(cells):
                warn(
                    f"{self.path}: every number in {column!r} has three digits after its mark, "
                    "which is read as a decimal mark, as in the other columns. --decimal "
                    "settles it."
                )
            return next(iter(self._marks))
        if self.commas and role == "coordinate" and mark == ".":
            return "."
        raise ValueError(
            f"{self.path}: column {column!r} is ambiguous, since its mark may separate "
            f"decimals or thousands: {self.cite(doubtful)}. Give --decimal . or --decimal ,"
        )

    def drop_totals(self, summed: dict[str, str], required: list[str]) -> None:
        """Leave out rows that add up the others, found by their label or by their numbers.

        `summed` maps columns to their roles. A site has a value in each `required` column.
        """
        placeless = np.zeros(len(self.frame), bool)
        for column in required:
            placeless |= as_text(self.frame[column]).str.lower().isin(numerals.MISSING).to_numpy()
        totals = np.zeros(len(self.frame), bool)
        for row in {0, len(totals) - 1, *np.flatnonzero(placeless)[:1000].tolist()}:
            rule = _PLACELESS_TOTAL if placeless[row] else _TOTAL
            labels = np.flatnonzero(as_text(self.frame.iloc[row]).str.fullmatch(f"(?i:{rule})"))
            # A column that says "Total" on most rows names a group, such as both sexes.
            shares = [(self.frame.iloc[:, c] == self.frame.iat[row, c]).sum() for c in labels]
            totals[row] = any(2 * share <= len(totals) for share in shares)
        self._drop(totals)
        if summed and len(self.frame) > 3:
            parsed = [self._parse(*item) for item in summed.items()]
            # A column with suppressed cells cannot add up, so the others decide.
            whole = np.nan_to_num(
                [x for x, hidden in parsed if not len(hidden)] or [parsed[0][0]]
            ).T
            is_sum = np.isclose(2 * whole, whole.sum(axis=0), rtol=1e-6, atol=0) & (whole > 0)
            # One column can match by chance, so then the row must also stand first or last.
            edge = np.isin(np.arange(len(whole)), [0, len(whole) - 1])
            self._drop(is_sum.all(axis=1) & (edge | (whole.shape[1] > 1)))

    def _drop(self, totals: np.ndarray) -> None:
        if totals.any():
            places = ", ".join(map(str, self.frame.index[totals][:5]))
            warn(f"{self.path}: left out as a row of totals: {self.unit} {places}")
            self.frame = self.frame[~totals]
            self.shapes = None if self.shapes is None else self.shapes[~totals]


def as_text(cells: pd.Series) -> pd.Series:
    """Cells of any type as text, empty where they are missing."""
    return cells.astype(object).where(cells.notna(), "").astype(str).str.strip()


def _looks_grouped(cells: pd.Series, doubtful: pd.Series) -> bool:
    """Whether every other cell is a small whole number, as with thousands separators."""
    return bool(cells.drop(doubtful.index).str.fullmatch(r"\d{1,4}").all())
