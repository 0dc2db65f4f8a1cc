"""Prediction targets, whether points or a grid, handed out a block at a time."""

import math
from dataclasses import dataclass
from typing import Any

from .checks import as_coordinates
from .geometry import Frame
from .grid import Grid


@dataclass(frozen=True)
class Targets:
    """Checked targets in the frame of the data."""

    source: Any
    frame: Frame

    @staticmethod
    def of(targets: Any, frame: Frame) -> "Targets":
        """From a `Grid` or an `(m, d)` array."""
        if not isinstance(targets, Grid):
            return Targets(as_coordinates("targets", targets, frame.dimensions), frame)
        if frame.dimensions != 2:
            raise ValueError(
                f"a Grid is 2-D and the data are {frame.dimensions}-D: pass the targets as an "
                f"(m, {frame.dimensions}) array"
            )
        return Targets(targets, frame)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a result."""
        return self.source.shape if isinstance(self.source, Grid) else self.source.shape[:1]

    @property
    def size(self) -> int:
        """The number of targets."""
        return math.prod(self.shape)

    def points(self, start: int, stop: int) -> Any:
        """The centred points of a run of targets."""
        if isinstance(self.source, Grid):
            return self.frame.points(self.source._coords(start, stop))
        return self.frame.points(self.source[start:stop])
