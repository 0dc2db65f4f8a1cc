"""The covariates of targets: held whole, or read from rasters a block at a time."""

import math
import re
import threading
from collections.abc import Callable, Hashable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..._wording import SHOWN, Rows, list_rows, some_rows
from ..basics.aliases import Numbers
from ..basics.arrays import is_concrete
from ..basics.messages import citing, warn
from ..covariates.design import Design
from ..rasters.raster import Raster
from ..space.grid import Grid, cells_of

_FAR = 0.5  # extrapolation is far beyond this share of a covariate's range at the sites


@dataclass(eq=False)
class _SeenExtremes:
    """The extremes of each block's standardised columns."""

    extremes: list[np.ndarray] = field(default_factory=list)


class WithData:
    """A grid's mask, less the cells whose covariates cannot be had from their rasters.

    Those are the cells with no data, with a class that no site has, or with a term that is not
    finite, such as the logarithm of 0. The columns that were last built are kept for `at`.
    """

    def __init__(
        self, grid: Grid, crs: str | None, given: dict[Any, Any], argument: str, design: Design
    ) -> None:
        self.grid, self.crs, self.argument, self.design = grid, crs, argument, design
        self.rasters = {name: x for name, x in given.items() if isinstance(x, Raster)}
        self.arrays = {name: x for name, x in given.items() if name not in self.rasters}
        self._empty: dict[float, int] = {}  # cells with no data, by a row's y
        self._unusable: dict[float, tuple[int, str]] = {}  # the others, and one as an example
        self._last = threading.local()

    def __call__(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The mask at the cell centres `x` and `y`, which are 2-D arrays of one shape."""
        (west, *_, north), (width, height) = self.grid.bounds, self.grid.resolution
        cells = ((north - y) / height).astype(int), ((x - west) / width).astype(int)
        mask, wanted = self.grid.mask, np.ones(x.shape, bool)
        if mask is not None:
            wanted = np.array(mask(x, y) if callable(mask) else mask[cells])
        coords = np.column_stack([x[wanted], y[wanted]])
        values = {name: raster.at(coords, self.crs) for name, raster in self.rasters.items()}
        present = wanted.copy()
        present[wanted] = known = ~np.isnan(list(values.values())).any(axis=0)
        values = {name: cells[known] for name, cells in values.items()}
        raw = self._columns(values, (cells[0][present], cells[1][present]))
        kept = present.copy()
        kept[present] = usable = np.isfinite(raw).all(axis=1)
        if x.shape[1] == self.grid.shape[1] and np.ptp(y[0]) == 0:
            self._empty |= dict(zip(y[:, 0], (wanted & ~present).sum(axis=1), strict=True))
            if not usable.all():
                example = _describe(coords[known], values, int(usable.argmin()))
                counts = zip(y[:, 0], (present & ~kept).sum(axis=1), strict=True)
                self._unusable |= {row: (count, example) for row, count in counts}
        self._last.found = (y[0, 0], y.shape), raw[usable]
        return kept

    def at(self, block: slice) -> np.ndarray:
        """The `(m, k)` columns of the kept cells in some rows, not yet standardised."""
        y, width = self.grid.y[block], self.grid.shape[1]
        if getattr(self._last, "found", [None])[0] != (y[0], (len(y), width)):
            self(*np.meshgrid(self.grid.x, y))
        return self._last.found[1]

    def review(self) -> None:
        """Warn of the cells that were left out."""
        if count := sum(self._empty.values()):
            warn(f"{count:,} cells have no data for a covariate, and so none for the prediction")
        if self._unusable:
            warn(
                f"{sum(x[0] for x in self._unusable.values()):,} cells have a class that no site "
                "has, or a value that the formula cannot use, and so no prediction: "
                + self._unusable[max(self._unusable)][1]
            )

    def _columns(
        self, values: dict[Hashable, np.ndarray], cells: tuple[np.ndarray, ...]
    ) -> np.ndarray:
        """The design's unstandardised columns at some cells, from the rasters' `values` there."""
        if not len(cells[0]):
            return np.empty((0, len(self.design.names)))
        others = {
            name: x if np.ndim(x) == 0 else np.reshape(np.asarray(x), self.grid.shape)[cells]
            for name, x in self.arrays.items()
        }
        with citing(
            "data",
            lambda rows: _cited_cells(
                self.grid, np.ravel_multi_index(cells, self.grid.shape), rows
            ),
        ):
            return self.design.raw(self.argument, values | others, cells[0].shape, self.rasters)


def _describe(coords: np.ndarray, values: dict[Hashable, np.ndarray], index: int) -> str:
    """Name one cell and its rasters' values, as an example in a warning."""
    listed = " and ".join(f"{name} = {cells[index]:g}" for name, cells in values.items())
    return f"the cell at ({coords[index, 0]:.8g}, {coords[index, 1]:.8g}) has {listed}"


def _cited_cells(grid: Grid, numbers: np.ndarray, rows: Rows) -> str:
    """Name a message's `rows` by their cells' centres; `numbers` maps rows to the grid's cells."""
    row, column = np.divmod(numbers[np.asarray(rows.positions)], grid.shape[1])
    centres = np.column_stack([grid.x[column], grid.y[row]])
    names = [f"({x:.8g}, {y:.8g})" for x, y in centres[:SHOWN]] + [""] * (len(centres) - SHOWN)
    if rows.values is None:
        return some_rows(names, "the cell at")
    return list_rows(names, rows.values, "the cell at")


def citing_targets(
    source: Grid | Numbers, numbers: Callable[[], np.ndarray]
) -> AbstractContextManager[None]:
    """A context in which a message about rows names targets, or the cells of a grid.

    `numbers` returns the index of each row among all the targets.
    """

    def citation(rows: Rows) -> str | Rows:
        if isinstance(source, Grid):
            return _cited_cells(source, numbers(), rows)
        return Rows(numbers()[np.asarray(rows.positions)], rows.values, "targets")

    return citing("data", citation)


class Terms(NamedTuple):
    """The covariates of some targets.

    Attributes:
        argument: the keyword under which the user gave them, for messages.
        design: what turns covariates into the model's columns.
        raw: `(m, k)` columns that are not yet standardised, or what gives them block by block.
        seen: the extremes of the columns so far, for the warning about extrapolation.
    """

    argument: str
    design: Design
    raw: Any
    seen: _SeenExtremes

    def columns(self, block: slice, kept: np.ndarray | None, shape: tuple[int, ...]) -> Numbers:
        """The standardised columns of a block's kept cells."""
        if isinstance(self.raw, WithData):
            raw = self.raw.at(block)
        else:
            raw = self.raw.reshape(shape[0], math.prod(shape[1:]), -1)[block]
            raw = raw.reshape(-1, self.raw.shape[1])[slice(None) if kept is None else kept]
        columns = self.design.standardise(self.argument, raw)
        if is_concrete(columns) and len(columns):
            self.seen.extremes.append(np.stack([np.min(columns, 0), np.max(columns, 0)]))
        return columns

    def review(self) -> None:
        """Once the targets are done, warn of those without data, and of extrapolation."""
        if isinstance(self.raw, WithData):
            self.raw.review()
        if not self.seen.extremes:
            return
        design, found = self.design, np.concatenate(self.seen.extremes)
        own, theirs = np.asarray(design.extremes), np.stack([found.min(0), found.max(0)])
        far = ((theirs - own) * [[-1], [1]]).max(axis=0) > _FAR * np.ptp(own, axis=0)
        spans = (x * np.asarray(design.spread) + np.asarray(design.centre) for x in (own, theirs))
        notes: dict[str, str] = {}
        for name, (a, b), (c, d), beyond in zip(
            design.names, *(x.T for x in spans), far, strict=True
        ):
            term = re.sub(r"\[\d+\]", "", name)
            figures = f" ({c:.4g} to {d:.4g}, and {a:.4g} to {b:.4g} at the sites)" * (term == name)
            notes |= {term: f"{term!r}{figures}"} if beyond else {}
        if notes:
            listed = ", ".join(notes.values())
            warn(f"the prediction extrapolates far beyond the sites' values of {listed}")


def terms_at(
    argument: str, design: Design, value: Any, source: Any, crs: str | None, shape: tuple[int, ...]
) -> tuple[Any, Terms]:
    """Prepare the covariates `value` of the targets `source`.

    Returns:
        The targets and their `Terms`. A grid whose covariates come from rasters gets a mask that
        leaves out the cells without data; other targets are returned as they are.
    """
    if isinstance(value, Raster):
        sources = design.sources or [(0, None)] * len(design.names)
        if len(sources) > 1:
            raise ValueError(f"the model has several {argument}: give a mapping from their names")
        value = {sources[0][0]: value}
    if not isinstance(value, Mapping) or not any(isinstance(x, Raster) for x in value.values()):
        return source, Terms(argument, design, design.raw(argument, value, shape), _SeenExtremes())
    if not isinstance(source, Grid):
        value = {k: x.at(source, crs) if isinstance(x, Raster) else x for k, x in value.items()}
        return source, Terms(argument, design, design.raw(argument, value, shape), _SeenExtremes())
    for name, x in value.items():
        if not isinstance(x, Raster) and np.shape(x) not in ((), shape, (math.prod(shape),)):
            raise ValueError(f"{argument} {name!r} must have shape {shape}, got {np.shape(x)}")
    cells_of(source, slice(0, 1))  # a wrong mask is refused in its own words
    reader = WithData(source, crs, dict(value), argument, design)
    grid = Grid(source.bounds, source.shape, mask=reader, crs=source.crs)
    return grid, Terms(argument, design, reader, _SeenExtremes())
