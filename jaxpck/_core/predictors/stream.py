"""A prediction that is made a part at a time."""

from collections.abc import Callable, Generator
from typing import Any

from ..results.export import Place
from ..results.prediction import Prediction

Parts = Generator[tuple[slice, Prediction], None, None]


class Stream(Generator[tuple[slice, Prediction], None, None]):
    """A generator of the `(rows, prediction)` parts of a map, in order.

    Attributes:
        place: all the targets, which a writer needs to know before the first part.
    """

    def __init__(self, start: Callable[[bool], Parts], place: Place) -> None:
        self._start, self.place = start, place
        self._parts: Parts | None = None

    def send(self, value: None) -> tuple[slice, Prediction]:
        return self._started(ahead=False).send(value)

    def throw(self, *error: Any) -> tuple[slice, Prediction]:
        return self._started(ahead=False).throw(*error)

    def _started(self, ahead: bool) -> Parts:
        """The generator of the parts, which the first call starts."""
        self._parts = self._parts or self._start(ahead)
        return self._parts


def running_ahead(stream: Stream) -> Parts:
    """A stream's parts for the library's writers; later ones are computed while they write."""
    return stream._started(ahead=True)
