"""Prediction targets, whether points or a grid, handed out a block at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._wording import Message
from ..basics.aliases import Numbers, PyTree
from ..basics.arrays import concrete, numpy_for
from ..basics.checks import as_coordinates
from ..calendars.clock import TimeLike, Times
from ..covariates.design import Design
from ..covariates.encoding import CovariatesLike
from ..space.crs import is_lonlat, locate
from ..space.geometry import Frame, is_north_first
from ..space.grid import Grid, TargetsLike, cells_of
from .terms import Terms, WithData, citing_targets, terms_at

# The fewest targets that count as a map, and the gap, in widths of the sites, that is too far.
_MAP, _FAR = 10, 3


@dataclass(frozen=True)
class Targets:
    """Checked targets in the frame of the data.

    A *block* is a slice of the targets' first axis: a run of points, or whole rows of a grid. Its
    *kept* cells are those that a grid's mask leaves in.

    Attributes:
        source: a `Grid`, or `(m, d)` coordinates.
        frame: the frame of the data.
        crs: the CRS that `source` is in, if it is known.
        terms: the targets' covariates, if the model has any.
        time: one time for all the targets, or one for each, as numbers; None without time.
    """

    source: Any
    frame: Frame
    crs: str | None
    terms: Terms | None = None
    time: Any = None

    @staticmethod
    def of(targets: TargetsLike, frame: Frame) -> "Targets":
        """Check the user's targets: a `Grid`, `(m, d)` coordinates, a data frame or shapes."""
        if not isinstance(targets, Grid):
            coords, crs = locate(frame.in_order(targets), quiet=True)
            if is_lonlat(frame.crs) and not hasattr(targets, "representative_point"):
                crs = frame.crs  # columns named as degrees are in the data's own datum
            return Targets(as_coordinates("targets", coords, frame.dimensions), frame, crs)
        if frame.dimensions != 2:
            raise ValueError(
                f"a Grid is 2-D and the data are {frame.dimensions}-D: pass the targets as an "
                f"(m, {frame.dimensions}) array"
            )
        if frame.columns and is_north_first(frame.columns):
            raise ValueError(
                f"a Grid runs east and then north, and the sites' columns are {frame.columns}: "
                "put them the other way round"
            )
        return Targets(targets, frame, targets.crs)

    def at(self, time: "TimeLike | None", known: Callable[[], object] | None = None) -> "Targets":
        """Return these targets with the times at which they are to be predicted.

        Args:
            time: one time for all the targets, or one for each.
            known: returns the data's times, whose calendar a week in `time` follows.
        """
        if (clock := self.frame.clock) is None:
            if time is not None:
                raise ValueError(Message("the data have no `time=`, so the targets can have none"))
            return self
        if time is None:
            raise ValueError(
                Message("the data have times, so give `time=`: one, or one for each target")
            )
        if (found := Times.of(time, self.shape, known)).clock != clock:
            raise ValueError(
                Message("the data's times are {}s, and `time=` has {}s", clock, found.clock)
            )
        return replace(self, time=found.values)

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
        extent = np.sort(np.ptp(self.on_host(frame)[:, : frame.places], axis=0))[
            -frame.dimensions :
        ]
        extent = extent[extent > 0].astype(float)
        return (extent.prod() / self.size) ** (1 / len(extent)) if len(extent) else np.inf

    def lie_far_from(self, sites: np.ndarray) -> bool:
        """Whether a whole map lies so far from the sites' points that its units must differ."""
        if self.size < _MAP:
            return False
        if isinstance(source := self.source, Grid):
            sample = Grid(source.bounds, (min(source.shape[0], 9), min(source.shape[1], 9))).coords
        else:
            sample = source[:: len(source) // 1000 + 1]
        try:
            points = self.frame.points(sample, self.crs)
        except ValueError:  # a mask may yet leave out the cells that cannot be projected
            return False
        sites = sites[:, : self.frame.places]
        low, high = sites.min(axis=0), sites.max(axis=0)
        gap = np.maximum(points.min(axis=0) - high, low - points.max(axis=0)).max()
        return bool(0 < _FAR * (high - low).max() < gap)

    def shown(self, given: Any) -> Any:
        """The places that show the `given` targets in a table or on a map; here, themselves."""
        return given

    def identity(self) -> PyTree:
        """The arrays behind the targets, for processes to compare."""
        own = self.source.mask if isinstance(self.source, Grid) else self.source
        raw = self.terms and self.terms.raw
        return None if callable(own) else own, None if callable(raw) else raw, self.time

    def on_host(self, frame: Frame) -> np.ndarray:
        """All the unmasked points as a NumPy array, given a concrete copy of the frame."""
        source = self.source if isinstance(self.source, Grid) else concrete(self.source)
        time = None if self.time is None else concrete(self.time)
        return Targets(source, frame, self.crs, time=time).points(slice(None))[0]

    def blocks(self, size: int) -> list[slice]:
        """Blocks of about `size` targets; whole rows of a grid."""
        length, step = self.shape[0], max(size // math.prod(self.shape[1:]), 1)
        return [slice(start, min(start + step, length)) for start in range(0, length, step)]

    def with_columns(
        self, argument: str, design: Design | None, value: CovariatesLike | None
    ) -> "Targets":
        """The targets with their covariates `value`, if the model has a `design` for any.

        `argument` is the keyword under which the user gave them, for messages.
        """
        if design is None:
            if value is not None:
                raise ValueError(f"the data have no {argument}, so the targets can have none")
            return self
        crs = self.crs or self.frame.crs
        with citing_targets(self.source, lambda: np.arange(self.size)):
            source, terms = terms_at(argument, design, value, self.source, crs, self.shape)
        return replace(self, source=source, terms=terms)

    def columns(self, block: slice, kept: np.ndarray | None) -> Numbers:
        """The standardised covariates of a block's kept cells."""
        assert self.terms is not None
        with citing_targets(self.source, lambda: self.numbers(block, kept)):
            return self.terms.columns(block, kept, self.shape)

    def wanted(self, block: slice) -> np.ndarray:
        """Flag the cells of a grid's block that the user's mask keeps, with covariates or not."""
        mask = self.source.mask
        coords, kept = cells_of(mask.grid if isinstance(mask, WithData) else self.source, block)
        return np.ones(len(coords), bool) if kept is None else kept

    def numbers(self, block: slice, kept: np.ndarray | None = None) -> np.ndarray:
        """The index of each of a block's kept targets among all; a grid counts row by row."""
        (start, stop, _), width = block.indices(self.shape[0]), math.prod(self.shape[1:])
        return np.arange(start * width, stop * width)[slice(None) if kept is None else kept]

    def points(self, block: slice) -> tuple[Any, np.ndarray | None]:
        """A block's centred points, each followed by its drift terms, and the mask of kept cells.

        The mask is None if every cell is kept.
        """
        coords, kept = (
            cells_of(self.source, block)
            if isinstance(self.source, Grid)
            else (self.source[block], None)
        )
        wanted = slice(None) if kept is None else kept
        time = self.time[block].ravel()[wanted] if np.ndim(self.time) else self.time
        points = self.frame.points(coords[wanted], self.crs, time)
        if self.terms is None:
            return points, kept
        parts = [points, self.columns(block, kept)]
        return numpy_for(parts).concatenate(parts, axis=1), kept
