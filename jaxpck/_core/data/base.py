"""The base of `Counts` and `Measurements`: sites, names and the pattern of observed cells.

A *cell* is one variable in one row, and a *table* is the `Observations` of a data set. The module
`sites` defines *place* and *pool*.
"""

import abc
import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import equinox as eqx
import numpy as np

from ..basics.aliases import ArrayLike, Numbers
from ..basics.arrays import as_numbers, is_concrete, numpy_for, to_device
from ..basics.checks import as_coordinates, as_names
from ..basics.fills import review_fills
from ..basics.text import MANY_VARIABLES
from ..calendars.clock import Times
from ..covariates.design import Design
from ..runtime.devices import require_memory
from ..runtime.programs import light
from ..space.crs import crs_label
from .observations import Observations
from .sites import Sites

if TYPE_CHECKING:
    import geopandas as gpd
    import pandas as pd

# What a user may give as sites, and as values with a column for each variable.
CoordinatesLike: TypeAlias = "ArrayLike | pd.DataFrame | gpd.GeoSeries"
ColumnsLike: TypeAlias = "ArrayLike | pd.DataFrame"

_TABLES = 16  # arrays of shape (n, p, p) that a fit holds at once


class Data(eqx.Module):
    """Observations of `p` variables at `n` sites."""

    _sites: eqx.AbstractVar[Sites]
    names: eqx.AbstractVar[tuple[str, ...]]

    @property
    def coords(self) -> Numbers:
        """The `(n, d)` coordinates of the rows; in float64 when they are concrete."""
        return self._sites.coords

    @property
    def time(self) -> Any:
        """The `(n,)` times of the rows, as numbers or NumPy's dates; None for data without time."""
        return times_of(self).shown if self._sites.frame.clock else None

    @property
    def crs(self) -> str | None:
        """The coordinate reference system, if one was given."""
        return self._sites.frame.crs

    @property
    def _relative(self) -> bool:
        """Whether the values are relative to a trend."""
        return False

    @abc.abstractmethod
    def _observations(self) -> Observations:
        """The values and their noise, row by row. Traced as part of each jitted computation."""

    def __repr__(self) -> str:
        sites = self._sites
        n, d = sites.points.shape[-2], sites.frame.dimensions
        where = crs_label(self.crs) if self.crs else f"{d}-D"
        size = f"{n} sites" if sites.places == n else f"{n} rows at {sites.places} places"
        if sites.frame.clock:
            size = f"{n} rows"
            if is_concrete(sites) and sites.points.ndim == 2:
                counts = (len(np.unique(x)) for x in (self.time, sites.locations))
                size += " at {} times and {} places".format(*counts)
        sizes = [rows.shape[-1] for rows in sites.by_place().rows]
        variables = ", ".join(f"{x} at {y}" for x, y in zip(self.names, sizes, strict=True))
        if len(sizes) > MANY_VARIABLES:
            each = " to ".join(map(str, sorted({min(sizes), max(sizes)})))
            variables = (
                f"{len(sizes)} variables, {self.names[0]} to {self.names[-1]}, each at {each}"
            )
        return f"{type(self).__name__}({size} in {where}; {variables})"


D = TypeVar("D", bound=Data)


def sites_of(data: Data) -> Sites:
    """The data's `Sites`: where the rows are, and how they are pooled."""
    return data._sites


def times_of(data: Data) -> Times:
    """The time of each row, of data that have times."""
    frame = data._sites.frame
    assert frame.clock is not None
    parts = data._sites.points, frame.origin[..., None, :]
    first, second = (np.asarray(x, float) if is_concrete(x) else x for x in parts)
    return Times((first + second)[..., -1], frame.clock)


def is_relative(data: Data) -> bool:
    """Whether the values are relative to a trend."""
    return data._relative


def row_table_of(data: Data) -> Observations:
    """The observations row by row, with the drift and the geometry of their sites."""
    return replace(data._observations(), drift=data._sites.drift, axes=data._sites.frame.axes)


def table_of(data: Data) -> Observations:
    """The observations, with the rows of each pool merged into the pool's first row."""
    table, repeats = row_table_of(data), data._sites.repeats
    if repeats is None:
        return replace(table, rows=data._sites.rows)
    return table.pooled(repeats.pool, data._sites.rows)


def require_table_room(data: Data) -> None:
    """Refuse so many variables that their `(n, p, p)` tables of noise cannot fit in memory."""
    n, p, size = len(data._sites.points), len(data.names), data._sites.points.dtype.itemsize
    what = f"the tables of {p:,} variables in {n:,} rows"
    require_memory(_TABLES * n * p**2 * size, what, "take fewer variables at a time")


def place_table_of(data: Data) -> Observations:
    """The observations merged into one value of each variable at a place, less any fitted drift."""
    table, repeats = row_table_of(data).detrended(), data._sites.repeats
    return table if repeats is None else table.pooled(repeats.place, repeats.place_rows)


def with_sites(data: D, sites: Sites) -> D:
    """A copy of the data with other `Sites`, such as ones that pool the rows differently."""
    object.__setattr__(result := copy.copy(data), "_sites", sites)
    return result


def kept_apart(data: D, keys: Numbers | None) -> D:
    """A copy of the data in which rows whose `(n, k)` keys differ are never pooled."""
    return with_sites(data, data._sites.apart(keys))


class WorkingData(Data):
    """Values and noise that a method has worked out itself, such as pseudo-observations."""

    _sites: Sites
    names: tuple[str, ...] = eqx.field(static=True)
    table: Observations

    def _observations(self) -> Observations:
        return self.table


def plain_values(
    like: Data,
    rows: np.ndarray,
    variables: np.ndarray,
    values: np.ndarray,
    noise: np.ndarray,
    design: Design | None = None,
    drift: np.ndarray | None = None,
) -> WorkingData:
    """Data with one row for each given value and independent noise. No rows are pooled.

    Args:
        like: the data whose frame, sites and names are used.
        rows: `(m,)` row of `like` at whose site each value lies.
        variables: `(m,)` index of each value's variable.
        values, noise: `(m,)` values, and the variances of their noise.
        design, drift: the design of a linear mean and its standardised columns, if there is one.
    """
    p, own = len(like.names), like._sites
    member, points = np.eye(p)[variables], np.asarray(own.points)[rows]
    lists = tuple(np.flatnonzero(variables == a).astype(np.int32) for a in range(p))
    cells = member * values[:, None], member[:, None] * np.eye(p) * noise[:, None, None], member
    table = Observations(points, *cells, lists, np.True_, counted=False)  # type: ignore[arg-type]
    sites = Sites(own.frame, points, lists, None, design, drift)  # type: ignore[arg-type]
    return WorkingData(to_device(sites), like.names, to_device(table))


@light()
def host_table(data: Data) -> Observations:
    """`table_of` as one `light` call, for code that runs on the host."""
    return table_of(data)


def as_columns(
    coords: CoordinatesLike,
    argument: str,
    value: Any,
    names: Sequence[str] | None,
    observed: "ColumnsLike | None",
) -> tuple[Any, Any, tuple[str, ...], Any]:
    """Check the coordinates and the values that a user gives for a data set.

    Args:
        argument: the name under which `value` was given, for messages.

    Returns:
        The `(n, d)` coordinates, the `(n, p)` values with NaN where unobserved, the variables'
        names, and the `(n, p)` mask of observed cells.
    """
    if names is None and hasattr(value, "iloc"):
        names = (
            list(value.columns) if value.ndim == 2 else None if value.name is None else [value.name]
        )
    coords, cells = as_coordinates("coords", coords), as_numbers(argument, value)
    n = len(coords)
    if cells.ndim not in (1, 2) or len(cells) != n or not cells.size:
        raise ValueError(
            f"{argument} must have shape (n,) or (n, p), one row for each of the n = {n} rows "
            f"of coords {coords.shape}, and at least one, got {cells.shape}"
        )
    cells = cells.reshape(n, -1)
    xp = numpy_for(cells, observed)
    if observed is not None:
        observed = (
            per_cell("observed", by_name(observed, getattr(value, "columns", ())), cells.shape) != 0
        )
        cells = xp.where(observed, cells, np.nan)
    if is_concrete(cells):
        review_fills(argument, cells, as_names(names, cells.shape[1]))
    if is_concrete(coords):
        review_fills("coords", coords, "xyz"[: coords.shape[1]], codes=False)
    pattern = ~xp.isnan(cells)
    if observed is not None and not is_concrete(pattern):
        pattern = observed
    return coords, cells, as_names(names, cells.shape[1]), pattern


def by_name(value: Any, names: Sequence[object]) -> Any:
    """Put a data frame's columns in the order of `names`, if those are exactly its columns.

    Any other value is returned as it is.
    """
    columns = {str(column): column for column in getattr(value, "columns", ())}
    wanted = [str(name) for name in names]
    return value[[columns[x] for x in wanted]] if columns and set(wanted) == set(columns) else value


def per_cell(name: str, value: ColumnsLike, shape: tuple[int, ...]) -> Any:
    """Broadcast a scalar, one value a row or one value a cell to the `(n, p)` shape."""
    array = as_numbers(name, value)
    n, p = shape
    if array.shape not in ((), (n,), (n, 1), (n, p)):
        raise ValueError(f"{name} must have shape ({n},) or ({n}, {p}), got {array.shape}")
    xp = numpy_for(array)
    return xp.broadcast_to(array[:, None] if array.ndim == 1 else array, shape)
