"""A user's table, kept as text until a column is asked for as numbers."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._core.basics.labels import fold
from ..._core.basics.messages import warn
from ..._wording import LOG_GAUSSIAN, Message, Rows, list_rows, some_rows
from ..ranges import Range
from . import numerals
from .cells import Context, Finding, Reading, Role, as_text, decimal_mark, read_column, uncomputed


class Sheet:
    """One file's table.

    Attributes:
        path: the file.
        frame: the cells. Its index is each row's line in the file, or its feature number.
        shapes: the geometry of each row, with the same index, if the file has any.
        decimal: the decimal mark, if the user gave it.
        commas: whether commas separate the cells, which makes a decimal point likely.
        unit: what the index counts, for messages.
        roles: the columns that are used as numbers. No other bears on how one is read.
        time_columns: those that hold the times, if any.
        decisions: how its columns of times are read, by their names.
        dropped: the rows that were left out, each set with its reason.
        suppressed: the counts that a word or a symbol stands for, if the user has said.
        constants: numbers that stand in the place of a column, by their text. They are no part of
            the file, so no output has them.
        is_computed: whether the library made it, so that it has no units or totals among its rows.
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
        self.roles: dict[str, Role] = {}
        self._readings: dict[tuple[str, Role], Reading] = {}
        self._marks: dict[str, set[str]] = {}
        self._origins: dict[int, int | str] = {}  # of added rows
        self.time_columns: list[str] = []
        self.decisions: dict[tuple[str, ...], Any] = {}
        self.dropped: list[tuple[str, pd.DataFrame]] = []
        self.suppressed: Range | None = None
        self.constants: dict[str, float] = {}
        self.is_computed = False

    def named(self, name: str) -> list[str]:
        """The columns that a name can mean: exactly, or else whatever the case and spacing."""
        columns = list(self.frame.columns)
        return [c for c in columns if c == name] or [c for c in columns if fold(c) == fold(name)]

    def reading(self, column: str, role: Role) -> Reading:
        """How a column reads as numbers, with nothing said yet. One that does not is refused."""
        if (column, role) not in self._readings:
            reading = read_column(self.frame[column], role, self._context())
            if reading.fault:
                remedy = Message(". Give `decimal='.'` or `decimal=','`") * (
                    reading.decimal.mark is None
                )
                raise ValueError(self._state(reading.fault) + remedy)
            self._readings[column, role] = reading
        return self._readings[column, role]

    def numbers(self, column: str, role: Role = "value") -> np.ndarray:
        """A column as floats, NaN where it is missing, with a warning for each guess."""
        reading = self._remarked(column, role)
        if reading.bounds is not None:
            cells = self.frame[column][~np.isnan(reading.bounds[:, 0])]
            said = Message(
                "{} suppressed counts in {!r} are taken as unobserved, which biases the map upward "
                "if they are the small ones. Only {} uses their bounds, and not with `joint=`",
                *(len(cells), column, LOG_GAUSSIAN),
            )
            warn(self._state(Finding(cells, said)))
        return reading.values

    def counts(self, column: str) -> np.ndarray:
        """A column of counts as `(n, 2)` bounds. The upper one is NaN where a count is exact."""
        reading = self._remarked(column, "count")
        exact = np.column_stack([reading.values, np.nan * reading.values])
        return (
            exact
            if reading.bounds is None
            else np.where(np.isnan(reading.bounds), exact, reading.bounds)
        )

    def _remarked(self, column: str, role: Role) -> Reading:
        reading = self.reading(column, role)
        for remark in reading.remarks:
            warn(self._state(remark))
        self._readings[column, role] = reading._replace(remarks=[])
        return reading

    def labels(self, column: str) -> pd.Series:
        """A column of keys or levels, in which a word such as "NA" is a label like any other."""
        cells = as_text(self.frame[column])
        if fault := uncomputed(cells):
            raise ValueError(self._state(fault))
        if (failed := cells.str.fullmatch(numerals.SPREADSHEET_ERROR)).any():
            said = f"column {column!r} has spreadsheet errors"
            raise ValueError(self._state(Finding(cells[failed], said)))
        return cells

    @property
    def shapeless(self) -> np.ndarray:
        """Which features have a missing or empty geometry."""
        if self.shapes is None:
            return np.zeros(len(self.frame), bool)
        return (self.shapes.isna() | self.shapes.is_empty).to_numpy()

    def tidied(self, typed: bool) -> pd.DataFrame:
        """The cells, with the columns that were read as numbers in the plain form, or as floats."""
        frame = self.frame.copy()
        for (column, _), reading in self._readings.items():
            frame[column] = pd.to_numeric(reading.text, errors="coerce") if typed else reading.text
        return frame.drop(columns=list(self.constants), errors="ignore")

    def numeric(self) -> pd.DataFrame:
        """As `tidied`, with every other column of numbers too, but for codes such as 007."""
        frame = self.tidied(typed=True)
        for position, (_, own) in enumerate(list(frame.items())):
            if own.dtype.kind not in "OT":
                continue
            cells = numerals.tidy(as_text(own))
            cells = cells[~cells.str.lower().isin(numerals.MISSING)]
            mark = decimal_mark(cells, "coordinate", self._context()).mark
            coded = cells.str.match(r"0\d").any()
            if mark and len(cells) and not coded and numerals.readable(cells, mark).all():
                numbers = pd.to_numeric(numerals.plain(cells, mark))
                frame.isetitem(position, numbers.reindex(frame.index))
        return frame

    def keep(self, rows: np.ndarray, columns: Any, added: Mapping[str, np.ndarray]) -> None:
        """Shrink to some rows and columns, and add or replace others."""
        self.frame = self.frame.iloc[rows].loc[:, columns].copy()
        for name, values in added.items():
            self.frame[name] = values
        self.shapes = None if self.shapes is None else self.shapes.iloc[rows]
        self._readings = {}

    def allow_ranges(self, column: str) -> None:
        """Turn a column of typed counts into text, so that it can hold ranges too."""
        if pd.api.types.is_numeric_dtype(cells := self.frame[column]):
            counts = np.column_stack(
                [cells.to_numpy(float, na_value=np.nan), np.full(len(cells), np.nan)]
            )
            self.frame[column] = self.count_cells(counts)

    def count_cells(self, counts: np.ndarray) -> np.ndarray:
        """The text that this sheet reads back as these `(n, 2)` bounds of `counts`."""

        def cell(low: float, high: float) -> str:
            if np.isnan(low) or not np.isnan(high):
                return "" if np.isnan(low) else str(Range(low, high))
            number = f"{low:.0f}" if low % 1 == 0 else numerals.unambiguous(low)
            return number.replace(".", self.decimal or ".")

        return np.array([cell(*bounds) for bounds in counts], object)

    def extend(self, added: pd.DataFrame, like: np.ndarray) -> None:
        """Add rows of text. They have the shapes of the rows `like`, and are cited as those."""
        added = added.set_axis(self.frame.index.max() + 1 + np.arange(len(added)))
        origins = np.append(self.frame.index.to_numpy(object), "(added)")[like]
        self._origins |= dict(zip(added.index, origins, strict=True))
        parts = self.frame.copy(), added.copy()
        for name, cells in self.frame.items():
            if cells.dtype.kind in "iuf":
                parts[1][name] = pd.to_numeric(added[name], errors="coerce")
            elif cells.dtype.kind == "M":
                local = added[name].str.replace(r"(?<=:\d\d)(Z|[-+]\d\d:\d\d)$", "", regex=True)
                parts[0][name] = cells.dt.tz_localize(None)
                parts[1][name] = pd.to_datetime(local, format="ISO8601", errors="coerce")
            else:
                parts[0][name], parts[1][name] = as_text(cells), added[name].astype(str)
        self.frame, self._readings = pd.concat(parts), {}
        if self.shapes is not None:
            self.shapes = pd.concat([self.shapes, self.shapes.iloc[like].set_axis(added.index)])

    def leave_out(self, rows: np.ndarray, what: str) -> None:
        """Drop the flagged rows, and say as what."""
        if rows.any():
            warn(f"{self.path}: left out as {what}: {self.lines(rows)}")
            self.dropped = [*self.dropped, (what, self.frame[rows])]
            self.keep(np.flatnonzero(~rows), slice(None), {})

    def lines(self, rows: np.ndarray) -> str:
        """Some rows, by their place in the file."""
        return some_rows(pd.unique(self.in_file(self.frame.index[rows])), self.unit)

    def cite(self, cells: pd.Series) -> str:
        """Some cells, by their place in the file."""
        cells = cells.set_axis(self.in_file(cells.index))
        cells = cells[~cells.index.duplicated()]
        return list_rows(cells.index, cells.to_numpy(object), self.unit, "no value")

    def citation(self, rows: Rows) -> str:
        """The rows that a message of the library names, by their place in the file."""
        positions = np.asarray(rows.positions, int)
        if rows.values is None:
            return self.lines(positions)
        return self.cite(pd.Series(rows.values, self.frame.index[positions]))

    def in_file(self, index: pd.Index) -> np.ndarray:
        """Where the rows with these labels stand in the file."""
        return np.array([self._origins.get(x, x) for x in index], object)

    def sources(self) -> np.ndarray:
        """The position of the row that each added row copies; a row of the file gets its own."""
        found = self.frame.index.get_indexer(pd.Index(self.in_file(self.frame.index)))
        return np.where(found < 0, np.arange(len(found)), found)

    def _state(self, finding: Finding) -> str:
        return Message("{}: {}: {}", self.path, finding.message, self.cite(finding.cells))

    def _context(self) -> Context:
        for column in self.roles.keys() - self._marks.keys():
            cells = self.frame[column]
            typed = pd.api.types.is_numeric_dtype(cells)
            self._marks[column] = set() if typed else numerals.evidence(as_text(cells))
        marks: frozenset[str] = frozenset().union(*self._marks.values())
        return Context(self.decimal, marks, self.commas, self.suppressed)
