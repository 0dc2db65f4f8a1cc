"""One or more sheets seen as one table, joined on a key.

The *base* is the sheet that gives the joined table its rows. Each other sheet is *lined up* with
it: it has a matching row, or none, for each row of the base.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy

import numpy as np
import pandas as pd

from ..._core.basics.labels import fold
from ..._core.basics.messages import RowError, warn
from ..._wording import Message
from ..ranges import Range
from ..sheets.cells import Role, as_text
from ..sheets.layout import match_keys
from ..sheets.sheet import Sheet
from .extra_rows import leave_out_extra_rows


class Tables:
    """Sheets whose rows are lined up with those of the `base`, which has the sites.

    A column that several files have is named as `file.column`, without the file's suffix.
    """

    def __init__(self, sheets: Sequence[Sheet]) -> None:
        self.sheets, self.base = list(sheets), sheets[0]
        self.keys: dict[Sheet, str] = {}
        self._rows: dict[Sheet, np.ndarray] = {}
        self.absent: Range | None = None  # the counts that a missing row stands for, if it is said

    def find(self, name: str) -> tuple[Sheet, str]:
        """The sheet and the column that a name means. An unknown or ambiguous name is refused."""
        found = [(sheet, column) for sheet in self.sheets for column in sheet.named(name)]
        for sheet in self.sheets if not found else ():
            for prefix in (f"{sheet.path.name}.", f"{sheet.path.stem}."):
                if name.casefold().startswith(prefix.casefold()):
                    found += [(sheet, column) for column in sheet.named(name[len(prefix) :])]
        if len(found) == 1:
            return found[0]
        files = ", ".join(str(sheet.path) for sheet in self.sheets)
        if found:
            options = ", ".join(f"{sheet.path.stem}.{column}" for sheet, column in found)
            advice = f"Say which: {options}" if len({s for s, _ in found}) > 1 else "Rename one"
            raise ValueError(f"{files}: {len(found)} columns are named {name!r}. {advice}")
        raise ValueError(
            f"{files}: there is no column {name!r}. The columns are: {', '.join(self.columns)}"
        )

    def has(self, name: str) -> bool:
        """Whether any sheet has this column."""
        return any(sheet.named(name) for sheet in self.sheets)

    @property
    def columns(self) -> list[str]:
        """Every column, as the user can name it."""
        return [
            self.label(sheet, column) for sheet in self.sheets for column in sheet.frame.columns
        ]

    def label(self, sheet: Sheet, column: str) -> str:
        """A column's name, with that of its file if another file has it too."""
        shared = any(other.named(column) for other in self.sheets if other is not sheet)
        is_key = sheet is self.base and self.keys.get(sheet) == column
        return f"{sheet.path.stem}.{column}" if shared and not is_key else column

    def choose_keys(self, names: Sequence[str] | None, besides: Sequence[str] = ()) -> None:
        """Set each sheet's key column.

        `names` has one name for all the files, or one for each. Without any, the key is the only
        column that the files share, `besides` some.
        """
        if len(self.sheets) == 1 and not names:
            return
        if not names:
            shared = sorted(set.intersection(*({*map(fold, s.frame.columns)} for s in self.sheets)))
            shared = [name for name in shared if name not in map(fold, besides)]
            if len(shared) != 1:
                raise ValueError(
                    Message(
                        "the files share the columns {}: give the one to join on with `key=`",
                        shared,
                    )
                )
            names = shared
        if len(names) not in (1, len(self.sheets)):
            raise ValueError(
                Message(
                    "`key=` takes one column, or one for each of the {} files", len(self.sheets)
                )
            )
        for index, sheet in enumerate(self.sheets):
            self.keys[sheet] = Tables([sheet]).find(names[index % len(names)])[1]

    def use(self, axes: Sequence[str], roles: Mapping[str, Role]) -> None:
        """Set the roles of the columns of numbers, and leave out the rows that are not data."""
        placed = [self.find(axis) for axis in axes]
        for sheet, column in placed:
            sheet.roles[column] = "coordinate"
        for name, role in roles.items():
            if not any(name in sheet.constants for sheet in self.sheets):
                sheet, column = self.find(name)
                sheet.roles[column] = role
        for sheet in self.sheets:
            own = [column for home, column in placed if home is sheet]
            leave_out_extra_rows(sheet, own, self.keys.get(sheet))
            sheet.frame = sheet.frame.assign(**sheet.constants)

    def join(self, base: Sheet) -> None:
        """Line the rows up with those of `base`, and report the keys that find no match."""
        if self._rows:  # `line_up` has joined a long table already
            return
        self.base = base
        keys = {
            s: unique_keys(s, column) for s, column in self.keys.items() if len(self.sheets) > 1
        }
        for sheet in (sheet for sheet in self.sheets if sheet is not base):
            self._rows[sheet] = rows = keys[sheet].get_indexer(keys[base])
            if (rows < 0).all():
                samples = " and ".join(
                    f"{s.path} has {s.frame[self.keys[s]].head(3).tolist()}" for s in (base, sheet)
                )
                raise ValueError(Message("no key matches: {}. Check `key=`", samples))
            report_keys(
                base,
                self.keys[base],
                rows < 0,
                f"are not in {sheet.path}, so its counts are {self.fate_of_absent} there",
            )
            report_keys(
                sheet,
                self.keys[sheet],
                ~keys[sheet].isin(keys[base]),
                f"have no site in {base.path}, and are left out",
            )

    def line_up(self, base: Sheet, rows: dict[Sheet, np.ndarray]) -> None:
        """Set a join that was made elsewhere: each other sheet's row for each of `base`, or -1."""
        self.base, self._rows = base, rows

    def leave_out(self, rows: np.ndarray, what: str) -> None:
        """Drop the flagged rows of the joined table, with a warning that gives `what` they are."""
        self.base.leave_out(rows, what)
        self._rows = {sheet: own[~rows] for sheet, own in self._rows.items()}

    def snapshot(self) -> "Tables":
        """A copy that keeps the rows which `leave_out` later drops from this one."""
        found, base = copy(self), copy(self.base)
        found.sheets = [base if sheet is self.base else sheet for sheet in self.sheets]
        found.keys = {base if sheet is self.base else sheet: x for sheet, x in self.keys.items()}
        found.base = base
        return found

    def rows_of(self, cells: pd.Series) -> np.ndarray:
        """The row of the base that each of these keys names, or -1."""
        return unique_keys(self.base, self.keys[self.base]).get_indexer(match_keys(cells))

    def numbers(self, names: Sequence[str], role: Role = "value") -> np.ndarray:
        """Columns as an `(n, len(names))` array."""
        columns = []
        for sheet, column in map(self.find, names):
            values = sheet.numbers(column, role)
            columns.append(
                values if sheet is self.base else np.append(values, np.nan)[self._rows[sheet]]
            )
        return np.column_stack(columns)

    def counts(self, names: Sequence[str], time: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """The `(n, p)` counts and their upper bounds, as `Counts` takes them.

        A censored count is given by its lower bound, and an exact one has the upper bound NaN. A
        joined file says nothing of a `time` before its first or after its last, such as a
        forecast's.
        """
        columns = []
        for sheet, column in map(self.find, names):
            bounds = sheet.counts(column)
            if sheet is not self.base:
                rows = self._rows[sheet]
                bounds = np.vstack([bounds, self.absent or [np.nan, np.nan]])[rows]
                if time is not None and len(told := time[rows >= 0]):
                    bounds[(time < told.min()) | (time > told.max())] = np.nan
            columns.append(bounds)
        low, high = np.transpose(columns, (2, 1, 0))
        return low, high

    @property
    def fate_of_absent(self) -> str:
        """The words with which a warning says how a count that has no row is read."""
        return f"taken as {self.absent}" if self.absent else "unobserved"

    def text(self, name: str) -> pd.Series:
        """A column as text, empty where it is missing."""
        sheet, column = self.find(name)
        return self._lined_up(sheet, as_text(sheet.frame[column]))

    def labels(self, name: str) -> pd.Series:
        """A column as text, empty where it is missing. Formulas and error cells are refused."""
        sheet, column = self.find(name)
        return self._lined_up(sheet, sheet.labels(column))

    def _lined_up(self, sheet: Sheet, text: pd.Series) -> pd.Series:
        """A sheet's column of text in the order of the base, empty where it has no row."""
        cells = np.append(text.to_numpy(object), "")
        return pd.Series(cells[:-1] if sheet is self.base else cells[self._rows[sheet]], dtype=str)

    def withheld(self, name: str, role: Role) -> np.ndarray:
        """Flags for the rows in which a column is suppressed, or for which its file has no row."""
        sheet, column = self.find(name)
        flags = sheet.reading(column, role).withheld
        return flags if sheet is self.base else np.append(flags, True)[self._rows[sheet]]

    def frame(self, cells: Callable[[Sheet], pd.DataFrame]) -> pd.DataFrame:
        """The users' own columns, in the form that `cells` gives each sheet, with the key once."""
        parts = []
        for sheet in [self.base, *(s for s in self.sheets if s is not self.base)]:
            frame = cells(sheet).reset_index(drop=True)
            if sheet is not self.base:
                frame = (
                    frame.drop(columns=self.keys[sheet])
                    .reindex(self._rows[sheet])
                    .reset_index(drop=True)
                )
            parts.append(frame.set_axis([self.label(sheet, c) for c in frame.columns], axis=1))
        return pd.concat(parts, axis=1)

    @contextmanager
    def naming(self, columns: dict[tuple[str, str], str]) -> Iterator[None]:
        """A scope that restates an error about an argument's rows as one about a file's lines.

        `columns` maps the argument and the column that an error names to the user's column.
        """
        try:
            yield
        except RowError as error:
            name = columns.get((error.argument, error.column))
            sheet, column = self.find(name) if name else (self.base, "geometry")
            rows = error.rows if sheet is self.base else self._rows[sheet][error.rows]
            if (lost := error.rows[rows < 0]).size:
                keys = self.base.cite(self.base.frame[self.keys[self.base]].iloc[lost].astype(str))
                raise ValueError(
                    f"{sheet.path} has no {column!r} for these keys of {self.base.path}: {keys}"
                ) from None
            cells = sheet.cite(pd.Series(error.values, sheet.frame.index[rows]))
            subject = f"column {column!r}" if name else "the geometry"
            raise ValueError(
                Message("{}: {} {}: {}", sheet.path, subject, error.rule, cells)
            ) from None


def unique_keys(sheet: Sheet, column: str) -> pd.Index:
    """A sheet's keys in the form in which they are matched. Blank or repeated keys are refused."""
    cells, keys = sheet.labels(column), match_keys(sheet.frame[column])
    if (bad := keys.duplicated(keep=False) | (keys == "")).any():
        raise ValueError(
            Message(
                "{}: the key {!r} must be present and unique: {}. To join files, give each one "
                "row for each key; `strata=`, `disease=` and `time=` read a long table.",
                sheet.path,
                column,
                sheet.cite(cells[bad]),
            )
        )
    return pd.Index(keys)


def report_keys(sheet: Sheet, column: str, lost: np.ndarray, fate: str) -> None:
    """Warn of the flagged rows' keys, and of what becomes of them."""
    if lost.any():
        warn(
            f"{lost.sum()} keys of {sheet.path} {fate}: "
            f"{sheet.cite(sheet.frame[column][lost].astype(str))}"
        )
