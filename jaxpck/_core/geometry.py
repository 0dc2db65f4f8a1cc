"""From the user's coordinates to the points that distances are taken between."""

import re
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import float_dtype, is_concrete, on_device, safe_sqrt
from .checks import refuse_rows
from .crs import is_lonlat, locate, reproject
from .status import warn

_RADIUS, _ECCENTRICITY_SQUARED = 6378.137, 6.69437999014e-3  # WGS 84, in kilometres


_NORTH_THEN_EAST = r"(.*[\W_])?(y|north(ing)?)([\W_].*)?", r"(.*[\W_])?(x|east(ing)?)([\W_].*)?"


class Frame(eqx.Module):
    """How coordinates become points.

    Longitude and latitude go onto the ellipsoid, in kilometres. Distances are then chords,
    so every covariance that is valid in three dimensions is valid on the globe.

    Float32 resolves half a metre at a UTM northing, so points are centred in float64
    before they are cast. The origin is itself a float32 number, which makes it exact
    inside `jit`. Float64 needs no centring and gets none.

    `axes` are the names of the sites' columns, if they came as a data frame.
    """

    origin: Array
    crs: str | None = eqx.field(static=True, default=None)
    axes: tuple[str, ...] | None = eqx.field(static=True, default=None)

    @staticmethod
    def around(coords: Any, crs: str | None = None, axes: tuple[str, ...] | None = None) -> "Frame":
        """The frame for these `(n, d)` sites."""
        if crs is not None and coords.shape[1] != 2:
            raise ValueError(f"coordinates with a CRS must have shape (n, 2), got {coords.shape}")
        points = _on_globe("coords", coords) if is_lonlat(crs) else coords
        if float_dtype() == np.float64:
            return Frame(on_device(np.zeros(points.shape[1])), crs, axes)
        middle = (points.min(axis=0) + points.max(axis=0)) / 2
        return Frame(
            on_device(middle if is_concrete(middle) else jax.lax.stop_gradient(middle)), crs, axes
        )

    @property
    def dimensions(self) -> int:
        """The number of coordinates that the user gives for a point."""
        return 2 if self.crs else self.origin.shape[-1]

    def in_order(self, targets: Any, quiet: bool = False) -> Any:
        """A data frame of targets, with the sites' own columns if it has them."""
        if (names := axis_names(targets)) is None:
            return targets
        if self.axes and all(names.count(axis) == 1 for axis in self.axes):
            return targets.iloc[:, [names.index(axis) for axis in self.axes]]
        if self.axes and any(
            x in self.axes and x != y for x, y in zip(names, self.axes, strict=False)
        ):
            raise ValueError(f"the targets have the columns {names}, and the sites {self.axes}")
        if not quiet and is_north_first(names) and not (self.axes and is_north_first(self.axes)):
            warn(f"the targets' columns {names} are taken in that order, as east and then north")
        return targets

    def points(self, coords: Any, crs: str | None = None) -> Any:
        """Centred points in the working precision; a NumPy array where possible."""
        if self.crs is None and is_lonlat(crs):
            raise ValueError("the targets are in degrees, and the data have no CRS: give them one")
        coords, dtype = reproject(coords, crs, self.crs), self.origin.dtype
        coords = _on_globe("targets", coords) if is_lonlat(self.crs) else coords
        if not is_concrete(coords):
            return coords - self.origin
        if is_concrete(self.origin):
            return (coords - np.asarray(self.origin, np.float64)).astype(dtype)
        high = coords.astype(dtype)
        # The barrier stops XLA from adding the two constants first.
        return jax.lax.optimization_barrier(high - self.origin) + (coords - high).astype(dtype)


def axis_names(value: Any) -> tuple[str, ...] | None:
    """The names of a data frame's columns, whatever their case; None for shapes or arrays."""
    if hasattr(value, "representative_point") or not hasattr(value, "columns"):
        return None
    names = tuple(value.columns)
    return (
        tuple(x.strip().casefold() for x in names)
        if all(isinstance(x, str) for x in names)
        else None
    )


def is_north_first(names: tuple[str, ...]) -> bool:
    """Whether the first two names read as y and then x."""
    return len(names) > 1 and all(map(re.fullmatch, _NORTH_THEN_EAST, names))


def sites_of(value: Any, crs: Any) -> tuple[Any, str | None, tuple[str, ...] | None]:
    """The sites' coordinates, their CRS and the names of their columns."""
    coords, crs = locate(value, crs)
    names = axis_names(coords)
    if crs and names and len(names) == 2 and is_north_first(names):
        warn(
            f"a CRS runs east and then north, so the columns {names} are taken the other way round"
        )
        return coords.iloc[:, ::-1], crs, names[::-1]
    return coords, crs, names


def require_degrees(name: str, coords: np.ndarray) -> None:
    """Refuse what cannot be longitude and latitude."""
    rule = "must be in degrees, longitude (to 360) and then latitude (to 90)"
    refuse_rows(np.abs(coords) > [540, 90], coords, name, "xy", rule)


def _on_globe(name: str, coords: Any) -> Any:
    xp = np if is_concrete(coords) else jnp
    if is_concrete(coords):
        require_degrees(name, coords)
    lon, lat = xp.radians(coords[:, 0] % 360), xp.radians(coords[:, 1])
    normal = _RADIUS / xp.sqrt(1 - _ECCENTRICITY_SQUARED * xp.sin(lat) ** 2)
    ring, height = normal * xp.cos(lat), normal * (1 - _ECCENTRICITY_SQUARED) * xp.sin(lat)
    return xp.stack([ring * xp.cos(lon), ring * xp.sin(lon), height], axis=1)


def lags(a: Array, b: Array) -> list[Array]:
    """Differences `(m, n)` along each axis between points `(d, m)` and `(d, n)`.

    Distances come from these: the expansion into a matrix product loses close pairs. The
    axes come first because a CPU vectorises only over contiguous numbers.
    """
    return [x[:, None] - y for x, y in zip(a, b, strict=True)]


def length(parts: Sequence[Array]) -> Array:
    """The length of vectors given by axis, with a finite gradient where it is 0."""
    return safe_sqrt(sum(map(jnp.square, parts[1:]), jnp.square(parts[0])))
