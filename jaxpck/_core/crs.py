"""Coordinate reference systems, kept as text, and coordinates that come from data frames."""

import re
from functools import cache
from typing import Any

import numpy as np

from .._extras import require
from .status import warn

WGS84 = "EPSG:4326"
_LONGITUDE = re.compile(r"(?i)(.*[\W_])?(lon|long|lng|longitude|decimallongitude)([\W_].*)?")
_LATITUDE = re.compile(r"(?i)(.*[\W_])?(lat|latitude|decimallatitude)([\W_].*)?")


def as_crs(value: Any) -> str | None:
    """Anything that pyproj understands, as text. `WGS84` needs no pyproj."""
    if value is None or (isinstance(value, str | int) and str(value).upper() in (WGS84, "4326")):
        return None if value is None else WGS84
    pyproj = require("pyproj")
    try:
        crs = pyproj.CRS.from_user_input(value).to_2d()
    except pyproj.exceptions.CRSError:
        raise ValueError(f"the CRS {value!r} is not known: give a code such as EPSG:4326") from None
    if crs.is_geographic and "degree" not in crs.axis_info[0].unit_name.lower():
        raise ValueError(f"the CRS {crs.name} is not in degrees: reproject it to EPSG:4326")
    code = crs.to_authority(min_confidence=100)
    return ":".join(code) if code else crs.to_wkt()


@cache
def is_lonlat(crs: str | None) -> bool:
    """Whether coordinates in this CRS are longitude and latitude."""
    return crs is not None and (crs == WGS84 or require("pyproj").CRS(crs).is_geographic)


def require_plane(what: str, crs: str | None, dimensions: int) -> None:
    """Refuse coordinates in which a direction has no one meaning."""
    if dimensions != 2 or is_lonlat(crs):
        raise ValueError(f"{what} needs two projected coordinates, east and north")


def distance_unit(crs: str | None) -> str | None:
    """The unit of scales and distances, if it is known."""
    if crs is None:
        return None
    return "kilometre" if is_lonlat(crs) else require("pyproj").CRS(crs).axis_info[0].unit_name


def reproject(coords: np.ndarray, source: str | None, target: str | None) -> np.ndarray:
    """`(m, 2)` coordinates in another CRS. With either unknown they are taken to agree."""
    if source is None or target is None or source == target:
        return coords
    moved = np.column_stack(_transformer(source, target).transform(*coords.T))
    if not np.isfinite(moved).all():
        raise ValueError(
            f"some points cannot be projected from {source} to {target}: check the CRS"
        )
    return moved


@cache
def _transformer(source: str, target: str) -> Any:
    return require("pyproj").Transformer.from_crs(source, target, always_xy=True)


def lonlat_columns(names: Any) -> tuple[str, str] | None:
    """The longitude and the latitude, if exactly one name reads as each."""
    lon, lat = ([n for n in names if rule.fullmatch(str(n))] for rule in (_LONGITUDE, _LATITUDE))
    return (lon[0], lat[0]) if len(lon) == len(lat) == 1 and lon != lat else None


def has_polygons(value: Any) -> bool:
    """Whether these are GeoPandas shapes with an area among them."""
    return hasattr(value, "geom_type") and bool(value.geom_type.str.contains("Polygon").any())


def locate(value: Any, crs: Any = None, quiet: bool = False) -> tuple[Any, str | None]:
    """Coordinates and their CRS, from an array, a data frame or GeoPandas shapes."""
    crs = as_crs(crs)
    if hasattr(value, "representative_point"):
        own = as_crs(value.crs)
        # GDAL calls a GeoJSON file without a CRS degrees, whatever its numbers are.
        if own == WGS84 and crs and np.abs(value.total_bounds[1::2]).max() > 90:
            own = None
        if own and crs and own != crs:
            raise ValueError(f"the shapes are in {own}, not {crs}: reproject them, or give no CRS")
        points = value.representative_point()
        return np.column_stack([points.x, points.y]), own or crs
    columns = list(getattr(value, "columns", ()))
    if len(columns) != 2 or not (pair := lonlat_columns(columns)):
        return value, crs
    if crs is None and not quiet:
        warn(
            f"columns {pair[0]!r} and {pair[1]!r} are taken as longitude and latitude in degrees "
            f"({WGS84}), so distances are in kilometres"
        )
    return value[list(pair)], crs or WGS84
