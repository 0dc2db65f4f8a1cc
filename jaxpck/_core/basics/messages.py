"""Warnings, and errors that name rows. This does not import JAX, so files are refused quickly."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import numpy as np

from ..._wording import Message, Part, Rows, Subject

# Rewords the rows that a message names, for instance as lines of a file.
Citation = Callable[[Rows], Part]
_citations: ContextVar[tuple[tuple[Subject, Citation], ...]] = ContextVar("citations", default=())


class RowError(ValueError):
    """An error for the rows of one column that break a rule.

    The argument, the column and the rule are kept, so that a file reader can name its own column.
    """

    def __init__(
        self, argument: str, column: str, rule: str, rows: np.ndarray, values: np.ndarray
    ) -> None:
        label = f"{argument} of {column!r}" if column else argument
        super().__init__(Message("{} {}: {}", label, rule, Rows(rows, values)))
        self.argument, self.column, self.rule = argument, column, rule
        self.rows, self.values = rows, values

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return RowError, (self.argument, self.column, self.rule, self.rows, self.values)


def refuse_rows(
    bad: np.ndarray, values: np.ndarray, argument: str, columns: Sequence[str], rule: str
) -> None:
    """Raise a `RowError` for the first column of the `(n, columns)` mask `bad` with a row set.

    The message shows the `values` in those rows, and `rule` completes it, as "must be finite".
    """
    for index, column in enumerate(columns):
        if len(rows := np.flatnonzero(bad[:, index])):
            raise RowError(argument, column, rule, rows, values[rows, index])


class JaxpckWarning(UserWarning):
    """The category of jaxpck's warnings: a result is returned, but something needs a look."""


def warn(message: str) -> None:
    """Give a `JaxpckWarning` that points at the first frame outside this package."""
    for subject, citation in reversed(_citations.get()):
        message = _cited(message, subject, citation)
    package = str(Path(__file__).parents[2]) + os.sep, f"{os.sep}equinox{os.sep}", "contextlib.py"
    frame, level = sys._getframe(), 1
    while frame.f_back and any(part in frame.f_code.co_filename for part in package):
        frame, level = frame.f_back, level + 1
    warnings.warn(JaxpckWarning(message), stacklevel=level)


@contextmanager
def citing(subject: Subject, citation: Citation) -> Iterator[None]:
    """Reword, by `citation`, the `Rows` of one subject in this block's errors and warnings.

    Only the caller knows what the rows are: lines of a file, say, or cells of a grid.
    """
    token = _citations.set((*_citations.get(), (subject, citation)))
    try:
        yield
    except ValueError as error:
        error.args = tuple(
            _cited(x, subject, citation) if isinstance(x, str) else x for x in error.args
        )
        raise
    finally:
        _citations.reset(token)


@contextmanager
def rows_of(subject: Subject) -> Iterator[None]:
    """Mark the rows that this block's checks name as rows of the targets, or of the zones."""
    with citing("data", lambda rows: Rows(rows.positions, rows.values, subject)):
        yield


def _cited(message: str, subject: Subject, citation: Citation) -> str:
    if not isinstance(message, Message):
        return message
    return message.reworded(lambda x: citation(x) if isinstance(x, Rows) and x.of == subject else x)
