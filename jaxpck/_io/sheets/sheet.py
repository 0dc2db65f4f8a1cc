"""A *sheet*: the table of one file, kept as text until a column is asked for as numbers."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._core.basics.labels import fold
from ..._core.basics.messages import warn
from ..._wording import LOG_GAUSSIAN, Message, Rows, list_rows, some_rows
from ..ranges import Range
from . import numerals
from .cells import Context, Finding, Reading, Role, as_text, decimal_mark, read_column, uncomputed

if TYPE_CHECKING:
    from ..over_time.time_column import TimeColumns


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
        time_columns: the columns that hold the times, if any.
        decisions: the `TimeColumns` that reads each set of time columns, keyed by their names.
        dropped: the rows that were left out, each set with its reason.
        suppressed: the counts that a word or a symbol stands for, if the user has said.
        constants: numbers that stand in the place of a column, by their text. They are no part of
            the file, so no output has them.
        is_computed: whether the library made the sheet, so that no row holds units or totals.
    """

    def __init__(
        self,
        path: Path,
        frame: pd.DataFrame,
        decimal: str | None,
        *,
        shapes: Any = None,  # a GeoSeries or None
        commas: bool = False,
        unit: str = "line",
    ) -> None:
        self.path, self.frame, self.shapes = path, frame, shapes
        self.decimal, self.commas, self.unit = decimal, commas, unit
        self.roles: dict[str, Role] = {}
        self._readings: dict[tuple[str, Role], Reading] = {}
        self._marks: dict[str, set[str]] = {}
        self._origins: dict[int, int | str] = {}  # the row that each added row is cited as
        self.time_columns: list[str] = []
        self.decisions: dict[tuple[str, ...], TimeColumns] = {}
        self.dropped: list[tuple[str, pd.DataFrame]] = []
        self.suppressed: Range | None = None
        self.constants: dict[str, float] = {}
        self.is_computed = False

    def named(self, name: str) -> list[str]:
        """The columns that a name can mean: exactly, or else whatever the case and spacing."""
        columns = list(self.frame.columns)
        return [c for c in columns if c == name] or [c for c in columns if fold(c) == fold(name)]

    def reading(self, column: str, role: Role) -> Reading:
        """The cached `Reading` of a column. It gives no warning, but refuses unreadable cells."""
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
        """The `Reading` of a column, with its warnings given the first time only."""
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
        """A mask of the features that have a missing or empty geometry."""
        if self.shapes is None:
            return np.zeros(len(self.frame), bool)
        return (self.shapes.isna() | self.shapes.is_empty).to_numpy()

    def tidied(self, typed: bool) -> pd.DataFrame:
        """A copy of the cells, in which the columns that were read as numbers are normalised.

        Those become numbers if `typed`, and else text in the plain form, such as 1234.5.
        """
        frame = self.frame.copy()
        for (column, _), reading in self._readings.items():
            frame[column] = pd.to_numeric(reading.text, errors="coerce") if typed else reading.text
        return frame.drop(columns=list(self.constants), errors="ignore")

    def numeric(self) -> pd.DataFrame:
        """A copy of the cells, with every column of numbers typed. Codes such as 007 stay text."""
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

    def keep(
        self, rows: np.ndarray, columns: np.ndarray | slice, added: Mapping[str, np.ndarray]
    ) -> None:
        """Shrink the sheet in place to some rows and columns, and set the `added` columns."""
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
        """Append rows of text in place.

        Each takes the shape of the row at its position in `like`, and messages cite it as that row.
        A position of -1 is cited as "(added)".
        """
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
        """Drop the flagged rows in place, with a warning that they are left out as `what`."""
        if rows.any():
            warn(f"{self.path}: left out as {what}: {self.lines(rows)}")
            self.dropped = [*self.dropped, (what, self.frame[rows])]
            self.keep(np.flatnonzero(~rows), slice(None), {})

    def lines(self, rows: np.ndarray) -> str:
        """The line or feature numbers of some rows, as text for a message."""
        return some_rows(pd.unique(self.in_file(self.frame.index[rows])), self.unit)

    def cite(self, cells: pd.Series) -> str:
        """Some cells' values with their line or feature numbers, as text for a message."""
        cells = cells.set_axis(self.in_file(cells.index))
        cells = cells[~cells.index.duplicated()]
        return list_rows(cells.index, cells.to_numpy(object), self.unit, "no value")

    def citation(self, rows: Rows) -> str:
        """The rows that a library message names, restated by their line or feature numbers."""
        positions = np.asarray(rows.positions, int)
        if rows.values is None:
            return self.lines(positions)
        return self.cite(pd.Series(rows.values, self.frame.index[positions]))

    def in_file(self, index: pd.Index) -> np.ndarray:
        """The line or feature number of each index label; an added row has its original's."""
        return np.array([self._origins.get(x, x) for x in index], object)

    def sources(self) -> np.ndarray:
        """The position of the row that each added row copies; a row of the file gets its own."""
        found = self.frame.index.get_indexer(pd.Index(self.in_file(self.frame.index)))
        return np.where(found < 0, np.arange(len(found)), found)

    def _state(self, finding: Finding) -> str:
        """The text of a warning or an error, with the file and the cells that it is about."""
        return Message("{}: {}: {}", self.path, finding.message, self.cite(finding.cells))

    def _context(self) -> Context:
        for column in self.roles.keys() - self._marks.keys():
            cells = self.frame[column]
            typed = pd.api.types.is_numeric_dtype(cells)
            self._marks[column] = set() if typed else numerals.evidence(as_text(cells))
        marks: frozenset[str] = frozenset().union(*self._marks.values())
        return Context(self.decimal, marks, self.commas, self.suppressed)
