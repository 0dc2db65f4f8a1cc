"""Warnings, and errors that name rows. This does not import JAX, so files are refused quickly."""

import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

_SHOWN = 5


class RowError(ValueError):
    """Some rows of one column are not allowed.

    The parts are kept so that a file reader can restate them in the file's own terms.
    """

    def __init__(
        self, argument: str, column: str, rule: str, rows: np.ndarray, values: np.ndarray
    ) -> None:
        super().__init__(argument, column, rule, rows, values)
        self.argument, self.column, self.rule = argument, column, rule
        self.rows, self.values = rows, values

    def __str__(self) -> str:
        label = f"{self.argument} of {self.column!r}" if self.column else self.argument
        return f"{label} {self.rule}: {list_rows(self.rows, self.values)}"


def list_rows(rows: Any, values: Any, word: str = "row") -> str:
    """For instance "row 3 has -1, row 8 has -2, and 4 more"."""
    shown = [
        f"{word} {row} has {value!r}" if isinstance(value, str) else f"{word} {row} has {value:g}"
        for row, value in zip(rows[:_SHOWN], values[:_SHOWN], strict=True)
    ]
    more = [f"and {len(rows) - _SHOWN} more"] if len(rows) > _SHOWN else []
    return ", ".join(shown + more)


def some_rows(rows: np.ndarray | Sequence[int], word: str = "row") -> str:
    """For instance "row 3, 8, 9, 11, 20 and 4 more"."""
    more = f" and {len(rows) - _SHOWN} more" * (len(rows) > _SHOWN)
    return f"{word} {', '.join(map(str, rows[:_SHOWN]))}{more}"


def refuse_rows(
    bad: np.ndarray, values: np.ndarray, argument: str, columns: Sequence[str], rule: str
) -> None:
    """Raise for the first column of the `(n, columns)` mask `bad` that has any row set."""
    for index, column in enumerate(columns):
        if len(rows := np.flatnonzero(bad[:, index])):
            raise RowError(argument, column, rule, rows, values[rows, index])


class JaxpckWarning(UserWarning):
    """A result stands, but something about it needs a look."""


def warn(message: str) -> None:
    """Warn, pointing at the first frame outside this package."""
    package = str(Path(__file__).parents[2]) + os.sep, f"{os.sep}equinox{os.sep}", "contextlib.py"
    frame, level = sys._getframe(), 1
    while frame.f_back and any(part in frame.f_code.co_filename for part in package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxpckWarning, stacklevel=level)
