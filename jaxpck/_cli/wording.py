"""Errors and warnings in the terms of the command line: its flags, and the lines of its files."""

import sys
from collections.abc import Collection
from contextlib import ExitStack
from typing import TYPE_CHECKING

from .._wording import Argument, Either, Message, Part, Rows

if TYPE_CHECKING:
    from .._io.reading.table import Table


class Messages(ExitStack):
    """Prints a run's errors and warnings, and keeps the warnings for its report.

    Args:
        flags: the names of the command's flags, with underscores.
        predict_flags: those of `jaxpck predict`, to which advice points if this command lacks one.
    """

    def __init__(self, flags: Collection[str], predict_flags: Collection[str] = ()) -> None:
        super().__init__()
        self.warnings: list[str] = []
        self._flags, self._predict_flags = flags, predict_flags

    def cite(self, table: "Table") -> None:
        """Until the run ends, name the rows of the data by their lines in this table's file."""
        from .._io.reading.table import citing_lines

        self.enter_context(citing_lines(table))

    def show(self, kind: str, message: object) -> None:
        """Print an "error" or a "warning", unless an earlier map gave the same warning."""
        text = for_command_line(str(message), self._flags, self._predict_flags)
        if text in self.warnings:
            return
        self.warnings += [text] * (kind == "warning")
        print(f"jaxpck: {kind}: {text}", file=sys.stderr)


def for_command_line(
    message: str, flags: Collection[str], predict_flags: Collection[str] = ()
) -> str:
    """The text of a message for a command that has these flags.

    An argument that is only among the `predict_flags` is named as a flag of `jaxpck predict`.
    """

    def worded(part: Part) -> str:
        if isinstance(part, Argument) and (part.name in flags or part.name in predict_flags):
            value = "" if part.value in (None, "True") else str(part.value).strip("'\"")
            flag = f"--{part.name.replace('_', '-')} {value}".rstrip()
            return flag if part.name in flags else f"{flag} in jaxpck predict"
        if isinstance(part, Either):
            return part.command_line
        return f"{part} (counting from 0)" if isinstance(part, Rows) else str(part)

    return "".join(map(worded, message.parts)) if isinstance(message, Message) else message
