"""A north-up raster of prediction targets."""

import math
from collections.abc import Callable, Hashable, Sized
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np

from ..basics.aliases import ArrayLike
from ..basics.checks import as_count, as_positive
from .crs import as_crs

if TYPE_CHECKING:
    from .crs import CRSLike

_JITTER = 0.02  # the share of a cell by which a centre may be off, as with rounded coordinates


@jax.tree_util.register_static
@dataclass(frozen=True, init=False, eq=False)
class Grid:
    """A north-up raster whose cell centres are the targets of a prediction.

    Row 0 is the northernmost, and results have the grid's `shape`. Give either `shape` or
    `resolution`.

    Args:
        bounds: `(xmin, ymin, xmax, ymax)`, the outer edges of the cells, in the units of the grid's
            coordinates.
        shape: the numbers of cells, `(rows, columns)`.
        resolution: the size of a cell, or its `(width, height)`, in the units of `bounds`. Where it
            does not divide the bounds they grow to the east and the south.
        mask: the study area: a boolean array of the grid's shape, or a function of arrays `x, y`
            that returns one. Cells where it is false cost nothing and are NaN.
        crs: the grid's coordinate reference system, such as `"EPSG:4326"`, if it is not that of the
            data. The cell centres are then reprojected.

    Examples:
        >>> grid = pck.Grid((0, 0, 20, 10), resolution=2)
        >>> grid.shape
        (5, 10)
        >>> grid.coords[0].tolist()  # the centre of the north-western cell
        [1.0, 9.0]
    """

    bounds: tuple[float, float, float, float]
    shape: tuple[int, int]
    mask: Any = field(repr=False)
    crs: str | None

    def __init__(
        self,
        bounds: ArrayLike,
        shape: tuple[int, int] | None = None,
        *,
        resolution: Any = None,
        mask: ArrayLike | Callable[[np.ndarray, np.ndarray], ArrayLike] | None = None,
        crs: "CRSLike | None" = None,
    ) -> None:
        west, south, east, north = _as_bounds(bounds)
        if (shape is None) == (resolution is None):
            raise ValueError("a Grid takes either shape=(rows, columns) or resolution=")
        if shape is None:
            sizes = _pair(
                "resolution", [resolution] * 2 if np.ndim(resolution) == 0 else resolution
            )
            width, height = (float(as_positive("resolution", size)) for size in sizes)
            columns, east = _cover(west, east, width)
            rows, south = _cover(north, south, -height)
        else:
            rows, columns = (as_count("shape", size) for size in _pair("shape", shape))
        object.__setattr__(self, "bounds", (west, south, east, north))
        object.__setattr__(self, "shape", (rows, columns))
        if mask is not None and not callable(mask):
            mask = _as_mask(np.array(mask), self.shape)
        object.__setattr__(self, "mask", mask)
        object.__setattr__(self, "crs", as_crs(crs))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[Hashable, ...]:
        return self.bounds, self.shape, id(self.mask), self.crs

    @property
    def resolution(self) -> tuple[float, float]:
        """A cell's `(width, height)`, in the units of `bounds`."""
        west, south, east, north = self.bounds
        return (east - west) / self.shape[1], (north - south) / self.shape[0]

    @property
    def x(self) -> np.ndarray:
        """The x coordinates of the columns' centres, `(columns,)`, from west to east."""
        return self.bounds[0] + (np.arange(self.shape[1]) + 0.5) * self.resolution[0]

    @property
    def y(self) -> np.ndarray:
        """The y coordinates of the rows' centres, `(rows,)`, from north to south."""
        return self.bounds[3] - (np.arange(self.shape[0]) + 0.5) * self.resolution[1]

    @property
    def coords(self) -> np.ndarray:
        """The centres of all cells, masked or not, `(rows * columns, 2)`, row by row."""
        return np.stack(np.meshgrid(self.x, self.y), axis=-1).reshape(-1, 2)


# Where to predict: coordinates or a grid. `Sized` stands for GeoPandas shapes and for an
# `areal.Support`, which this layer may not import.
TargetsLike: TypeAlias = ArrayLike | Grid | Sized


def cells_of(grid: Grid, rows: slice) -> tuple[np.ndarray, np.ndarray | None]:
    """The `(m, 2)` cell centres in some rows of a grid, and flags for those that its mask keeps.

    The flags are None if there is no mask.
    """
    x, y = np.meshgrid(grid.x, grid.y[rows])
    coords = np.column_stack([x.ravel(), y.ravel()])
    if grid.mask is None:
        return coords, None
    kept = (
        _as_mask(np.asarray(grid.mask(x, y)), x.shape) if callable(grid.mask) else grid.mask[rows]
    )
    return coords, kept.ravel()


def _step_of(offsets: np.ndarray) -> float | None:
    """The widest spacing that puts every offset near a multiple of it; None if there is none."""
    gaps = np.diff(ordered := np.sort(offsets), prepend=0)
    widths = np.unique(gaps)[::-1]  # the last is 0
    # The gaps between cells are far wider than those within one.
    for least in widths[:-1][widths[1:] < 5 * _JITTER * widths[:-1]]:
        # The gaps give each point's cell number, and a line through all of them gives the step.
        ranks = np.cumsum(np.round(gaps / least))
        step = float(np.polyfit(ranks, ordered, 1)[0])
        if np.ptp(offsets / step - np.round(offsets / step)) <= 2 * _JITTER:
            return step
    return None


def lattice_of(coords: np.ndarray, crs: str | None) -> tuple[Grid, np.ndarray] | None:
    """Recognise `(m, 2)` points as the centres of distinct cells of a grid; None if they are not.

    Returns:
        The grid, and the number of each point's cell, counted row by row.
    """
    if coords.shape[1] != 2 or len(coords) < 4:
        return None
    steps, cells = [], []
    for axis in coords.T * [[1], [-1]]:
        if (step := _step_of(offsets := axis - axis.min())) is None:
            return None
        steps.append(step)
        cells.append(np.round(offsets / step))
    (columns, rows), (width, height) = (int(x.max()) + 1 for x in cells), steps
    numbers = (cells[1] * columns + cells[0]).astype(np.int64)
    if len(np.unique(numbers)) < len(numbers) or rows * columns > 1000 * len(numbers):
        return None
    west = np.mean(coords[:, 0] - (cells[0] + 0.5) * width)
    north = np.mean(coords[:, 1] + (cells[1] + 0.5) * height)
    bounds = west, north - rows * height, west + columns * width, north
    return Grid(bounds, (rows, columns), crs=crs), numbers


def on_lattice(values: ArrayLike, grid: Grid, numbers: np.ndarray) -> np.ndarray:
    """An array of the grid's shape, with `values` in the cells `numbers` and NaN in the others."""
    cells = np.full(math.prod(grid.shape), np.nan, np.asarray(values).dtype)
    cells[numbers] = values
    return cells.reshape(grid.shape)


def _as_mask(mask: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if mask.dtype != bool or mask.shape != shape:
        raise ValueError(f"mask must be boolean with shape {shape}, got {mask.dtype} {mask.shape}")
    return mask


def _pair(name: str, value: Any) -> Any:
    if np.shape(value) != (2,):
        raise ValueError(f"{name} must be two numbers, got {value!r}")
    return value


def _as_bounds(value: ArrayLike) -> list[float]:
    bounds = np.asarray(value, dtype=float)
    if bounds.shape != (4,) or not np.isfinite(bounds).all() or (bounds[:2] >= bounds[2:]).any():
        raise ValueError(
            f"bounds must be (xmin, ymin, xmax, ymax), each max above its min, got {value!r}"
        )
    return bounds.tolist()


def _cover(start: float, end: float, step: float) -> tuple[int, float]:
    """The number of cells of size `step` from `start` to `end`, and the edge at which they end.

    Rounding error adds no cell: 0.3 / 0.1 counts as 3.
    """
    cells = (end - start) / step
    if round(cells) and abs(cells - round(cells)) < 1e-6:
        return round(cells), end
    return math.ceil(cells), start + math.ceil(cells) * step
