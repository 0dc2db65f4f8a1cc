"""Messages that keep their arguments and rows as data, so that each reader gets its own terms.

A Python user is told of `max_distance` and of "row 3". A user of the command line needs
`--max-distance` and "line 5". Both are worded from the same `Message`, and no finished sentence
is ever searched, so the user's own text in a message stays as it is.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from string import Formatter
from typing import TYPE_CHECKING, Any, Literal, SupportsIndex

if TYPE_CHECKING:  # `--help` imports this module, and must not wait for NumPy
    import numpy as np

SHOWN = 5  # rows that a message lists
Subject = Literal["data", "targets", "zones", "other"]


@dataclass(frozen=True)
class Argument:
    """A keyword of the library, which the command line may have as a flag.

    Attributes:
        value: None for the bare name, "" for `name=`, or a value as Python writes it.
    """

    name: str
    value: str | None = None

    def __str__(self) -> str:
        return self.name if self.value is None else f"{self.name}={self.value}"


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows that a message names.

    Attributes:
        positions: the rows' numbers, counted from 0.
        values: the value in each of those rows, if the message is to show it.
        of: what they are rows of, such as the data, the targets or the zones.
    """

    positions: "Sequence[int] | np.ndarray"
    values: "Sequence[Any] | np.ndarray | None" = None
    of: Subject = "data"

    def __str__(self) -> str:
        word = "zone" if self.of == "zones" else "row"
        if self.values is None:
            return some_rows(self.positions, word)
        return list_rows(self.positions, self.values, word)


@dataclass(frozen=True)
class Either:
    """Advice that differs between Python and the command line by more than an argument's name."""

    python: str
    command_line: str = ""

    def __str__(self) -> str:
        return self.python


Part = str | Argument | Rows | Either
LOG_GAUSSIAN = Either("jaxpck.lognormal", "--method lognormal")


def family_advice(family: str) -> Either:
    """Advice on asking for the log-Gaussian method with this family of counts."""
    return Either(f'lognormal.fit with family="{family}"', f"--method lognormal --family {family}")


class Message(str):
    """The text of an error or a warning as Python shows it, which keeps the parts it was made of.

    Args:
        template: a format string, as for `str.format`. A word in backticks is an `Argument`. The
            template is always the library's own text, and anything from the user goes into a field.
        fields, named: the values of its fields. An `Argument`, `Rows`, `Either` or `Message` stays
            a part of its own, which can be reworded.
    """

    parts: tuple[Part, ...]

    def __new__(cls, template: str, *fields: object, **named: object) -> "Message":
        return cls.joined(_parts(template, iter(fields), named))

    @classmethod
    def joined(cls, parts: Iterable[Part]) -> "Message":
        """The message that consists of these parts, one after another."""
        flat = tuple(x for part in parts for x in getattr(part, "parts", [part]))
        message = str.__new__(cls, "".join(map(str, flat)))
        message.parts = flat
        return message

    def reworded(self, change: Callable[[Part], Part]) -> "Message":
        """The message with `change` applied to each of its parts."""
        return Message.joined(map(change, self.parts))

    def __str__(self) -> "Message":
        return self  # so that `str(error)` keeps the parts

    def __add__(self, other: str) -> "Message":
        return Message.joined([self, other])

    def __radd__(self, other: str) -> "Message":
        return Message.joined([other, self])

    def __mul__(self, times: SupportsIndex) -> "Message":
        return Message.joined(self.parts * times)

    def __reduce__(self) -> tuple[object, ...]:
        return Message.joined, (self.parts,)


def _parts(template: str, fields: Iterator[object], named: dict[str, object]) -> Iterator[Part]:
    """Split a template into a message's parts: text, arguments in backticks, and filled fields."""
    formatter = Formatter()
    for literal, name, layout, conversion in formatter.parse(template):
        for index, text in enumerate(re.split("`([^`]+)`", literal)):
            yield Argument(*text.split("=", 1)) if index % 2 else text
        if name is None:
            continue
        value = named[name] if name else next(fields)
        if isinstance(value, Argument | Rows | Either | Message) and not conversion:
            yield value
        else:
            yield format(formatter.convert_field(value, conversion), layout or "")


def list_rows(
    rows: "Sequence[object] | np.ndarray",
    values: "Sequence[float | str] | np.ndarray",
    word: str = "row",
    absent: str = "nan",
) -> str:
    """Rows with their values, such as "row 3 has -1, row 8 has -2, and 4 more"."""

    def text(value: float | str) -> str:
        return repr(value) if isinstance(value, str) else f"{value:g}" if value == value else absent

    pairs = zip(rows[:SHOWN], values[:SHOWN], strict=True)
    shown = [f"{word} {row} has {text(value)}" for row, value in pairs]
    more = [f"and {len(rows) - SHOWN} more"] if len(rows) > SHOWN else []
    return ", ".join(shown + more)


def some_rows(rows: "np.ndarray | Sequence[object]", word: str = "row") -> str:
    """Rows by number or name, such as "row 3, 8, 9, 11, 20 and 4 more"."""
    more = f" and {len(rows) - SHOWN} more" * (len(rows) > SHOWN)
    return f"{word} {', '.join(map(str, rows[:SHOWN]))}{more}"
