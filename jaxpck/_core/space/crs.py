"""Coordinate reference systems, kept as text, and coordinates that come from data frames."""

import re
from collections.abc import Collection
from functools import cache
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ..._extras import require
from ..basics.messages import RowError, warn
from .longitudes import wrap
from .shapes import fit_the_globe, joined, mended

if TYPE_CHECKING:
    import pyproj
    from geopandas import GeoSeries

# A CRS as a user may give it: a code such as "EPSG:4326" or 4326, WKT, or a pyproj object.
CRSLike: TypeAlias = "str | int | pyproj.CRS"

WGS84 = "EPSG:4326"
_LONGITUDE = re.compile(r"(?i)(.*[\W_])?(lon|long|lng|longitude|decimallongitude)([\W_].*)?")
_LATITUDE = re.compile(r"(?i)(.*[\W_])?(lat|latitude|decimallatitude)([\W_].*)?")


def as_crs(value: object) -> str | None:
    """Any CRS that pyproj understands, as its code such as "EPSG:4326", or else as WKT.

    None stays None, and `WGS84` is recognised without pyproj.
    """
    if value is None or (isinstance(value, str | int) and str(value).upper() in (WGS84, "4326")):
        return None if value is None else WGS84
    pyproj = require("pyproj")
    try:
        # Through `CRS` itself, since `to_2d` fails on its subclasses before pyproj 3.8.
        crs = pyproj.CRS(pyproj.CRS.from_user_input(value).srs).to_2d()
    except pyproj.exceptions.CRSError:
        given = _shortened(str(value))
        raise ValueError(f"the CRS {given!r} is not known: give a code such as EPSG:4326") from None
    if crs.is_geographic and "degree" not in crs.axis_info[0].unit_name.lower():
        raise ValueError(f"the CRS {crs.name} is not in degrees: reproject it to EPSG:4326")
    code = crs.to_authority(min_confidence=100)
    if code == ("OGC", "CRS84"):  # the same, since longitude always comes first here
        return WGS84
    return ":".join(code) if code else crs.to_wkt()


def crs_label(crs: str | None) -> str:
    """A short label of a CRS from `as_crs`, for messages: its code, or else its name."""
    if crs is None or "[" not in crs:
        return crs or "no CRS"
    system = require("pyproj").CRS(crs)
    system = system.source_crs if system.is_bound else system
    if system.name.lower() not in ("unknown", "unnamed", "undefined", ""):
        return _shortened(system.name)
    projection = system.coordinate_operation
    return f"a custom {projection.method_name if projection else 'longitude and latitude'} CRS"


def _shortened(text: str) -> str:
    """Text cut off with "..." after its first square bracket, or after 60 characters."""
    return re.sub(r"(?s)(?<=\[).*|(?<=^.{60}).+", "...", text, count=1)


@cache
def is_lonlat(crs: str | None) -> bool:
    """Whether coordinates in this CRS are longitude and latitude."""
    return crs is not None and (crs == WGS84 or require("pyproj").CRS(crs).is_geographic)


def same_crs(first: str, second: str) -> bool:
    """Whether two texts describe one CRS, as a shapefile's and a code often do."""
    return first == second or require("pyproj").CRS(first).equals(second, ignore_axis_order=True)


def distance_unit(crs: str | None) -> str | None:
    """The unit of scales and distances, if it is known."""
    if crs is None:
        return None
    return "kilometre" if is_lonlat(crs) else require("pyproj").CRS(crs).axis_info[0].unit_name


def reproject(coords: np.ndarray, source: str | None, target: str | None) -> np.ndarray:
    """`(m, 2)` coordinates in the CRS `target`; an error if any has no place there.

    If either CRS is unknown the two are taken to agree.
    """
    if source is None or target is None or source == target:
        return coords
    moved = reproject_or_nan(coords, source, target)
    if np.isnan(moved).any():
        raise ValueError(
            f"some points cannot be projected from {crs_label(source)} to {crs_label(target)}: "
            "check the CRS"
        )
    return moved


def reproject_or_nan(coords: np.ndarray, source: str | None, target: str | None) -> np.ndarray:
    """`(m, 2)` coordinates in the CRS `target`, with NaN for points that have no place there.

    If either CRS is unknown the two are taken to agree.
    """
    if source is None or target is None or source == target:
        return coords
    moved = np.column_stack(_transformer(source, target).transform(*coords.T))
    return np.where(np.isfinite(moved).all(axis=1, keepdims=True), moved, np.nan)


@cache
def _transformer(source: str, target: str) -> "pyproj.Transformer":
    pyproj = require("pyproj")
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise ValueError(
            f"nothing can be projected from {crs_label(source)} to {crs_label(target)}: one of "
            "them has no place on the Earth"
        ) from None


def lonlat_columns(names: Collection[Any]) -> tuple[str, str] | None:
    """The names of the longitude and the latitude, if exactly one of `names` reads as each."""
    lon, lat = ([n for n in names if rule.fullmatch(str(n))] for rule in (_LONGITUDE, _LATITUDE))
    return (lon[0], lat[0]) if len(lon) == len(lat) == 1 and lon != lat else None


def has_polygons(value: Any) -> bool:
    """Whether these are GeoPandas shapes with an area among them."""
    return hasattr(value, "geom_type") and bool(value.geom_type.str.contains("Polygon").any())


def in_degrees(value: Any) -> bool:
    """Whether these are GeoPandas shapes in longitude and latitude, by CRS and by their numbers."""
    crs = as_crs(getattr(value, "crs", None))
    return is_lonlat(crs) and fit_the_globe(np.asarray(getattr(value, "geometry", value)))


def locate(value: Any, crs: object = None, quiet: bool = False) -> tuple[Any, str | None]:
    """Coordinates and their CRS, from an array, a data frame or GeoPandas shapes.

    A shape gives a point within it. Two columns named as longitude and latitude are put in that
    order, and without a `crs` are taken as WGS 84. `quiet` leaves out the warnings about that and
    about heights.
    """
    crs = as_crs(crs)
    if hasattr(value, "representative_point"):
        return _locate_shapes(value.geometry, crs, quiet)
    columns = list(getattr(value, "columns", ()))
    if len(columns) != 2 or not (pair := lonlat_columns(columns)):
        return value, crs
    if crs is None and not quiet:
        warn(
            f"columns {pair[0]!r} and {pair[1]!r} are taken as longitude and latitude in degrees "
            f"({WGS84}), so distances are in kilometres"
        )
    return value[list(pair)], crs or WGS84


def _locate_shapes(
    series: "GeoSeries", crs: str | None, quiet: bool
) -> tuple[np.ndarray, str | None]:
    """The `(n, 2)` coordinates of a point within each shape, and their CRS."""
    shapely, shapes, own = require("shapely"), series.to_numpy(), as_crs(series.crs)
    missing = shapely.is_missing(shapes)
    if len(rows := np.flatnonzero(missing | shapely.is_empty(shapes))):
        found = np.where(missing[rows], "NULL", "EMPTY").astype(object)
        raise RowError("coords", "", "must have a shape in every row", rows, found)
    plausible = fit_the_globe(shapes)
    # GDAL calls a GeoJSON file without a CRS degrees, whatever its numbers are.
    if own == WGS84 and crs and not plausible:
        own = None
    if own and crs and not same_crs(own, crs):
        raise ValueError(
            f"the shapes are in {crs_label(own)}, not {crs_label(crs)}: reproject them, or give "
            "no CRS"
        )
    crs = crs or own
    if not quiet:
        _note_heights(shapes)
    lonlat = is_lonlat(crs) and plausible
    west, _, east, _ = shapely.bounds(shapes).T
    shapes = joined(mended(shapes, True)) if lonlat else mended(shapes, False)
    points = shapely.point_on_surface(shapes)
    x, y = shapely.get_x(points), shapely.get_y(points)
    if lonlat:  # back to the shapes' own convention
        x = np.where((x < west) | (x > east), wrap(x), x)
    return np.column_stack([x, y]), crs


def _note_heights(shapes: np.ndarray) -> None:
    """Warn if points have differing Z coordinates, since those are ignored."""
    shapely = require("shapely")
    points = shapes[shapely.has_z(shapes) & (shapely.get_dimensions(shapes) == 0)]
    z = shapely.get_coordinates(points, include_z=True)[:, 2]
    if len(z := np.unique(z[~np.isnan(z)])) > 1:
        warn(
            f"the points' Z, from {z[0]:g} to {z[-1]:g}, is left out, so distances are horizontal. "
            "To use it, give x, y and z as three columns in one unit, with no CRS"
        )
