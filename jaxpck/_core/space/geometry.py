"""From the user's coordinates to the points that distances are taken between.

*Coordinates* are what the user gives. *Points* are what covariances are computed from: Cartesian,
centred in float32, and with any time as the last axis. A `Frame` turns the one into the other.
"""

import re
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..basics.aliases import Numbers
from ..basics.arrays import (
    float_dtype,
    is_concrete,
    namespace,
    numpy_for,
    on_device,
    on_host_if_concrete,
    safe_sqrt,
    without_gradient,
)
from ..basics.messages import refuse_rows, warn
from ..calendars.clock import Times
from .crs import is_lonlat, locate, reproject

_RADIUS, _ECCENTRICITY_SQUARED = 6378.137, 6.69437999014e-3  # WGS 84, in kilometres


_NORTH_THEN_EAST = r"(.*[\W_])?(y|north(ing)?)([\W_].*)?", r"(.*[\W_])?(x|east(ing)?)([\W_].*)?"


_MOST_TURN = 30  # degrees by which north at a site may differ from north amid the sites
# (0, 0) is suspect if there are 5 other places, and it is over 4 typical spacings from them all.
_FEWEST_OTHERS, _ISOLATED = 5, 4


class Frame(eqx.Module):
    """The transformation from the user's coordinates to points.

    Longitude and latitude go onto the ellipsoid, in kilometres. Distances are then chords, so every
    covariance that is valid in three dimensions is valid on the globe.

    Float32 resolves half a metre at a UTM northing, so points are centred in float64 before they
    are cast. The origin is itself a float32 number, which makes it exact inside `jit`. Float64
    needs no centring and gets none.

    Attributes:
        origin: what is subtracted from every point, with an element for each of its axes.
        crs: the CRS of the sites, if they have one.
        columns: the names of the sites' columns, if they came as a data frame.
        axes: on the globe, the `(3, 3)` directions of east, north and up amid the sites.
        clock: "number" or "date" if the data have times. A point's last axis is then its time.
    """

    origin: Array
    crs: str | None = eqx.field(static=True, default=None)
    columns: tuple[str, ...] | None = eqx.field(static=True, default=None)
    axes: Any = None
    clock: str | None = eqx.field(static=True, default=None)

    @staticmethod
    def around(
        coords: Numbers,
        crs: str | None = None,
        columns: tuple[str, ...] | None = None,
        time: Times | None = None,
    ) -> "Frame":
        """The frame of these `(n, d)` sites, centred in float32 on their bounding box."""
        if crs is not None and coords.shape[1] != 2:
            raise ValueError(f"coordinates with a CRS must have shape (n, 2), got {coords.shape}")
        points = without_gradient(_on_globe("coords", coords) if is_lonlat(crs) else coords)
        middle = (points.min(axis=0) + points.max(axis=0)) / 2
        axes = on_device(local_axes(middle)) if is_lonlat(crs) else None
        if time is not None:
            when = without_gradient(time.values)
            middle = namespace(middle, when).append(middle, (when.min() + when.max()) / 2)
        origin = np.zeros(len(middle)) if float_dtype() == np.float64 else middle
        return Frame(on_device(origin), crs, columns, axes, time and time.clock)

    @property
    def dimensions(self) -> int:
        """The number of coordinates that the user gives for a point."""
        return 2 if self.crs else self.places

    @property
    def places(self) -> int:
        """The number of a point's axes that are not time."""
        return self.origin.shape[-1] - bool(self.clock)

    def of_centred(self) -> "Frame":
        """A frame that changes nothing, for coordinates that are already points of this one."""
        return Frame(on_device(np.zeros(self.origin.shape)), clock=self.clock)

    def in_order(self, targets: Any, quiet: bool = False) -> Any:
        """Targets with their columns in the sites' order, if both are named alike.

        Anything but a data frame is returned as it is. `quiet` leaves out the warning about columns
        that seem to run north and then east.
        """
        if (names := axis_names(targets)) is None:
            return targets
        if self.columns and all(names.count(axis) == 1 for axis in self.columns):
            return targets.iloc[:, [names.index(axis) for axis in self.columns]]
        if self.columns and any(
            x in self.columns and x != y for x, y in zip(names, self.columns, strict=False)
        ):
            raise ValueError(f"the targets have the columns {names}, and the sites {self.columns}")
        if (
            not quiet
            and is_north_first(names)
            and not (self.columns and is_north_first(self.columns))
        ):
            warn(f"the targets' columns {names} are taken in that order, as east and then north")
        return targets

    def points(
        self, coords: Any, crs: str | None = None, time: Numbers | float | None = None
    ) -> Any:
        """Turn `(m, d)` coordinates in `crs` into centred points, in the working precision.

        The result is a NumPy array where possible. Without `time` it has only the axes of space.
        """
        if self.crs is None and is_lonlat(crs):
            raise ValueError("the targets are in degrees, and the data have no CRS: give them one")
        coords, dtype = reproject(coords, crs, self.crs), self.origin.dtype
        coords = _on_globe("targets", coords) if is_lonlat(self.crs) else coords
        if time is not None:
            xp = numpy_for(coords, time)
            coords = xp.column_stack([coords, xp.broadcast_to(time, len(coords))])
        origin = on_host_if_concrete(self.origin)
        origin = origin[: coords.shape[1]]
        if not is_concrete(coords):
            return coords - origin
        if is_concrete(origin):
            return (coords - np.asarray(origin, np.float64)).astype(dtype, copy=False)
        high = coords.astype(dtype)
        # The barrier stops XLA from adding the two constants first.
        return jax.lax.optimization_barrier(high - origin) + (coords - high).astype(dtype)


def axis_names(value: object) -> tuple[str, ...] | None:
    """The names of a data frame's columns, trimmed and in lower case; None for shapes or arrays."""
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


def located(value: object, crs: object) -> tuple[Any, str | None, tuple[str, ...] | None]:
    """The sites' coordinates, their CRS and the names of their columns.

    With a CRS, columns named as north and then east are swapped, with a warning.
    """
    coords, crs = locate(value, crs)
    names = axis_names(coords)
    if crs and names and len(names) == 2 and is_north_first(names):
        warn(
            f"a CRS runs east and then north, so the columns {names} are taken the other way round"
        )
        return coords.iloc[:, ::-1], crs, names[::-1]
    return coords, crs, names


def require_degrees(name: str, coords: np.ndarray) -> None:
    """Refuse `(n, 2)` coordinates that cannot be longitude and latitude in degrees."""
    rule = "must be in degrees, longitude (to 360) and then latitude (to 90)"
    # A region that straddles 360 degrees may carry its longitudes on, by up to half a turn.
    refuse_rows(np.abs(coords) > [540, 90], coords, name, "xy", rule)


def _on_globe(name: str, coords: Any) -> Any:
    """`(n, 3)` Earth-centred points on the WGS 84 ellipsoid, in km, from longitude and latitude."""
    xp = numpy_for(coords)
    if is_concrete(coords):
        require_degrees(name, coords)
    lon, lat = xp.radians(coords[:, 0] % 360), xp.radians(coords[:, 1])
    normal = _RADIUS / xp.sqrt(1 - _ECCENTRICITY_SQUARED * xp.sin(lat) ** 2)
    ring, height = normal * xp.cos(lat), normal * (1 - _ECCENTRICITY_SQUARED) * xp.sin(lat)
    return xp.stack([ring * xp.cos(lon), ring * xp.sin(lon), height], axis=1)


def local_axes(points: Numbers) -> Numbers:
    """`(3, 3, ...)` unit vectors east, north and up, at `(3, ...)` points on the globe."""
    xp, (x, y, z) = numpy_for(points), points
    lon, lat = xp.arctan2(y, x), xp.arctan2(z, xp.hypot(x, y) * (1 - _ECCENTRICITY_SQUARED))
    (sin, cos), (rise, run) = ((xp.sin(angle), xp.cos(angle)) for angle in (lon, lat))
    return xp.array(
        [[-sin, cos, 0 * sin], [-rise * cos, -rise * sin, run], [run * cos, run * sin, rise]]
    )


def require_directions(what: str, frame: Frame, points: Numbers) -> None:
    """Refuse a directional feature, named `what`, unless the sites share one north.

    They must have two coordinates. On the globe, a warning says by how much north varies among
    them, and too much is an error.
    """
    if frame.dimensions != 2:
        raise ValueError(f"{what} needs two coordinates, east and north")
    if frame.axes is None or not is_concrete(frame, points):
        return
    north = local_axes((np.asarray(points, float) + np.asarray(frame.origin)).T[:3])[1]
    turn = np.degrees(np.arccos(np.clip(np.asarray(frame.axes)[1] @ north, -1, 1).min()))
    if turn > _MOST_TURN:
        raise ValueError(
            f"{what} needs one north, and among these sites it turns by {turn:.0f} degrees: "
            "project their coordinates"
        )
    warn(
        f"the sites are in degrees, so {what} takes its directions from a plane that touches the "
        f"globe amid them. North at a site is up to {turn:.1f} degrees from that plane's."
    )


def lags(a: Array, b: Array) -> list[Array]:
    """The `(m, n)` differences along each axis between points `a`, `(d, m)`, and `b`, `(d, n)`.

    Distances are taken from these, since expanding the square into a matrix product loses the
    digits of close pairs. The axes come first because a CPU vectorises only over contiguous
    numbers.
    """
    return [x[:, None] - y for x, y in zip(a, b, strict=True)]


def length(parts: Sequence[Array]) -> Array:
    """The Euclidean length of vectors given as an array for each axis. Its gradient at 0 is 0."""
    first, *rest = map(namespace(parts).square, parts)
    return safe_sqrt(sum(rest, first))


def at_null_island(coords: np.ndarray, crs: str | None) -> np.ndarray:
    """Flags for the rows at (0, 0), if no other site is near. Surveys write that for "unknown".

    Coordinates without a CRS may well begin at their origin, and are never flagged.
    """
    flags: np.ndarray = (np.abs(coords).sum(axis=1) == 0) & (crs is not None)
    if not flags.any() or len(others := np.unique(coords[~flags], axis=0)) < _FEWEST_OTHERS:
        return flags & False
    from scipy.spatial import KDTree

    tree = KDTree(others)
    spacing = np.quantile(tree.query(others, [2])[0], 0.75)
    return flags & (tree.query([0, 0])[0] > _ISOLATED * spacing)
