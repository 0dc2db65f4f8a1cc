"""Prediction targets, whether points or a grid, handed out a block at a time."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import concrete
from .checks import as_coordinates
from .crs import is_lonlat, locate
from .geometry import Frame
from .grid import Grid


@dataclass(frozen=True)
class Targets:
    """Checked targets in the frame of the data. A block is a slice of the first axis."""

    source: Any
    frame: Frame
    crs: str | None

    @staticmethod
    def of(targets: Any, frame: Frame) -> "Targets":
        """From a `Grid` or an `(m, d)` array."""
        if not isinstance(targets, Grid):
            coords, crs = locate(targets, quiet=True)
            if is_lonlat(frame.crs) and not hasattr(targets, "representative_point"):
                crs = frame.crs  # columns named as degrees are in the data's own datum
            return Targets(as_coordinates("targets", coords, frame.dimensions), frame, crs)
        if frame.dimensions != 2:
            raise ValueError(
                f"a Grid is 2-D and the data are {frame.dimensions}-D: pass the targets as an "
                f"(m, {frame.dimensions}) array"
            )
        return Targets(targets, frame, targets.crs)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a result."""
        return self.source.shape if isinstance(self.source, Grid) else self.source.shape[:1]

    @property
    def size(self) -> int:
        """The number of targets."""
        return math.prod(self.shape)

    def spacing(self, frame: Frame) -> float:
        """The typical distance between neighbouring targets."""
        if isinstance(self.source, Grid):
            x, y = self.source.x.mean(), self.source.y.mean()
            width, height = self.source.resolution
            corner, *sides = frame.points(
                np.array([[x, y], [x + width, y], [x, y - height / 2]]), self.crs
            )
            return float(np.sqrt(2 * np.linalg.norm(sides - corner, axis=1).prod()))
        extent = np.sort(np.ptp(self.on_host(frame), axis=0))[-frame.dimensions :]
        extent = extent[extent > 0].astype(float)
        return (extent.prod() / self.size) ** (1 / len(extent)) if len(extent) else np.inf

    def on_host(self, frame: Frame) -> np.ndarray:
        """All the unmasked points as a NumPy array, given a concrete copy of the frame."""
        source = self.source if isinstance(self.source, Grid) else concrete(self.source)
        return Targets(source, frame, self.crs).points(slice(None))[0]

    def blocks(self, size: int) -> list[slice]:
        """Blocks of about `size` targets; whole rows of a grid."""
        length, step = self.shape[0], max(size // math.prod(self.shape[1:]), 1)
        return [slice(start, min(start + step, length)) for start in range(0, length, step)]

    def points(self, block: slice) -> tuple[Any, np.ndarray | None]:
        """A block's centred points, and which of its cells they are if some are masked."""
        if not isinstance(self.source, Grid):
            return self.frame.points(self.source[block], self.crs), None
        coords, kept = self.source._rows(block)
        return self.frame.points(coords if kept is None else coords[kept], self.crs), kept
