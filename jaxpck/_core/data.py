"""What `Counts` and `Measurements` share: sites, names and the observed pattern."""

import abc
import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .arrays import as_numbers, full_precision, is_concrete
from .checks import as_coordinates, as_names, is_fill, list_rows, refuse_rows
from .crs import crs_label
from .sites import Sites
from .status import warn
from .table import Table


class Data(eqx.Module):
    """Observations of `p` variables at `n` sites."""

    _sites: eqx.AbstractVar[Sites]
    names: eqx.AbstractVar[tuple[str, ...]]

    @property
    def coords(self) -> Any:
        """The sites, `(n, d)`; in float64 when they are concrete."""
        parts = self._sites.degrees or (self._sites.points, self._sites.frame.origin)
        first, second = (np.asarray(x, float) if is_concrete(parts) else x for x in parts)
        return first + (second if self._sites.degrees else second[..., None, :])

    @property
    def crs(self) -> str | None:
        """The coordinate reference system, if one was given."""
        return self._sites.frame.crs

    @property
    def _relative(self) -> bool:
        """Whether the values are relative to a trend."""
        return False

    @abc.abstractmethod
    def _row_table(self) -> Table:
        """The values and their noise, row by row. Traced as part of each jitted computation."""

    def _table(self) -> Table:
        """The same, with each pool's rows summed into its first."""
        table, repeats = self._row_table(), self._sites.repeats
        if repeats is None:
            return replace(table, rows=self._sites.rows)
        return table.pooled(repeats.pool, self._sites.rows)

    def _place_table(self) -> Table:
        """One value of each variable at a place, less any drift."""
        table, repeats = self._row_table().detrended(), self._sites.repeats
        return table if repeats is None else table.pooled(repeats.place, repeats.place_rows)

    def _at(self, sites: Sites) -> Self:
        """The same observations, with their sites arranged otherwise."""
        object.__setattr__(result := copy.copy(self), "_sites", sites)
        return result

    def _apart(self, keys: Any) -> Self:
        """With rows whose `(n, k)` keys differ never summed."""
        return self._at(self._sites.apart(keys))

    def __repr__(self) -> str:
        sites = self._sites
        n, d = sites.points.shape[-2], sites.frame.dimensions
        size = f"{n} sites" if sites.places == n else f"{n} rows at {sites.places} places"
        seen = zip(self.names, sites.by_place().rows, strict=True)
        variables = ", ".join(f"{name} at {rows.shape[-1]}" for name, rows in seen)
        return f"{type(self).__name__}({size} in {crs_label(self.crs) if self.crs else f'{d}-D'}; {variables})"


class Prepared(Data):
    """Values and noise that a method has worked out itself, such as Newton's working values."""

    _sites: Sites
    names: tuple[str, ...] = eqx.field(static=True)
    table: Table

    def _row_table(self) -> Table:
        return self.table


@jax.jit
def table_of(data: Data) -> Table:
    """The table in one compiled call, for code that runs on the host."""
    return data._table()


@jax.jit
@full_precision
def place_table_of(data: Data) -> Table:
    """The same, by place."""
    return data._place_table()


def as_columns(
    coords: Any, argument: str, value: Any, names: Sequence[str] | None, observed: Any
) -> tuple[Any, Any, tuple[str, ...], Any]:
    """Checked coordinates, `(n, p)` values with NaN where unobserved, names, pattern."""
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
    xp = np if is_concrete(cells, observed) else jnp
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


def review_fills(
    argument: str, cells: np.ndarray, names: Sequence[str], codes: bool = True
) -> None:
    """Refuse a code for "no data". One such as 9999 can be true, and only gets a warning."""
    fills = np.column_stack([is_fill(column) for column in cells.T])
    sure = fills & ((np.abs(cells) > 1e19) | (codes & (cells < 0)))
    refuse_rows(sure, cells, argument, names, 'must not be a fill value: "no data" is NaN')
    for name, column, rows in zip(names, cells.T, map(np.flatnonzero, fills.T), strict=True):
        if codes and len(rows):
            found = list_rows(rows, column[rows])
            warn(f'{argument} of {name!r} may hold a code for "no data", and are used: {found}')


def by_name(value: Any, names: Sequence[Any]) -> Any:
    """A data frame with these columns in another order is put into theirs."""
    columns = {str(column): column for column in getattr(value, "columns", ())}
    wanted = [str(name) for name in names]
    return value[[columns[x] for x in wanted]] if columns and set(wanted) == set(columns) else value


def per_cell(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    """An `(n, p)` array from a scalar, one value a row, or one a cell."""
    array = as_numbers(name, value)
    n, p = shape
    if array.shape not in ((), (n,), (n, 1), (n, p)):
        raise ValueError(f"{name} must have shape ({n},) or ({n}, {p}), got {array.shape}")
    xp = np if is_concrete(array) else jnp
    return xp.broadcast_to(array[:, None] if array.ndim == 1 else array, shape)
