"""What `Counts` and `Measurements` share: sites, names and the observed pattern."""

import abc
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import as_numbers, constant, float_dtype, is_concrete, on_device
from .checks import as_coordinates, as_names
from .crs import is_lonlat
from .design import Design
from .geometry import Frame
from .table import Table


class Sites(eqx.Module):
    """Centred sites, with the rows at which each variable may be observed.

    `degrees` keeps longitude and latitude as given, as a rounded part and its remainder.
    """

    frame: Frame
    points: Array
    rows: tuple[Array, ...]
    degrees: tuple[Array, Array] | None
    design: Design | None
    drift: Array | None

    @staticmethod
    def of(
        coords: Any, crs: str | None, observed: Any, names: tuple[str, ...], drift: Any
    ) -> "Sites":
        """From checked coordinates and an `(n, p)` pattern, which may be traced."""
        pattern = np.asarray(observed) if is_concrete(observed) else np.ones(observed.shape, bool)
        for name, column in zip(names, pattern.T, strict=True):
            if not column.any():
                raise ValueError(f"variable {name!r} is never observed: leave it out")
        frame = Frame.around(coords, crs)
        rows = tuple(constant(np.flatnonzero(column).astype(np.int32)) for column in pattern.T)
        rounded = coords.astype(float_dtype())
        degrees = (on_device(rounded), on_device(coords - rounded)) if is_lonlat(crs) else None
        design = None
        if drift is not None:
            design, drift = Design.at_sites("drift", drift, len(coords), rows, names)
        return Sites(frame, on_device(frame.points(coords)), rows, degrees, design, drift)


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
    def _table(self) -> Table:
        """The values and their noise. Traced as part of each jitted computation."""

    def __repr__(self) -> str:
        n, d = self._sites.points.shape[-2], self._sites.frame.dimensions
        seen = zip(self.names, self._sites.rows, strict=True)
        variables = ", ".join(f"{name} at {rows.shape[-1]}" for name, rows in seen)
        return f"{type(self).__name__}({n} sites in {(self.crs or f'{d}-D')[:40]}; {variables})"


class Prepared(Data):
    """Values and noise that a method has worked out itself, such as Newton's working values."""

    _sites: Sites
    names: tuple[str, ...] = eqx.field(static=True)
    table: Table

    def _table(self) -> Table:
        return self.table


@jax.jit
def table_of(data: Data) -> Table:
    """The table in one compiled call, for code that runs on the host."""
    return data._table()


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
        observed = per_cell("observed", observed, cells.shape) != 0
        cells = xp.where(observed, cells, np.nan)
    pattern = ~xp.isnan(cells)
    if observed is not None and not is_concrete(pattern):
        pattern = observed
    return coords, cells, as_names(names, cells.shape[1]), pattern


def per_cell(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    """An `(n, p)` array from a scalar, one value a row, or one a cell."""
    array = as_numbers(name, value)
    n, p = shape
    if array.shape not in ((), (n,), (n, 1), (n, p)):
        raise ValueError(f"{name} must have shape ({n},) or ({n}, {p}), got {array.shape}")
    xp = np if is_concrete(array) else jnp
    return xp.broadcast_to(array[:, None] if array.ndim == 1 else array, shape)
