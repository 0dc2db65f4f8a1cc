"""Reprojection of shapes. A straight edge becomes a curve, so it gets more vertices first."""

import numpy as np

from ..._extras import require
from .crs import WGS84, crs_label, is_lonlat, reproject
from .shapes import cut, fit_the_globe, mended

_STEP_METRES, _STEP_DEGREES = 1000, 0.01  # a chord this long strays by centimetres
_MOST_CORNERS = 2_000_000
_CENTRAL_MERIDIANS = ("8802", "8812", "8822", "8833")  # EPSG's codes of such parameters


def reproject_shapes(shapes: np.ndarray, source: str | None, target: str | None) -> np.ndarray:
    """Shapes reprojected to `target` and made valid, and cut at the edge of a projection's map.

    If either CRS is unknown they are only made valid.
    """
    shapes = mended(shapes, is_lonlat(source or target))
    if source is None or target is None or source == target:
        return shapes
    if is_lonlat(source) and not fit_the_globe(shapes):
        raise ValueError(
            f"the shapes are said to be in {crs_label(source)}, and are not in degrees"
        )
    if is_lonlat(target):
        return mended(_moved(shapes, source, target), True, longest=180)
    west = _central_meridian(target) - 180
    if is_lonlat(source):
        return mended(_moved(_within_map(shapes, west), source, target), False)
    degrees = _within_map(reproject_shapes(shapes, source, WGS84), west)
    low, _, high, _ = require("shapely").bounds(degrees).T
    torn, moved = high - low > 359, _moved(shapes, source, target)
    moved[torn] = _moved(degrees[torn], WGS84, target)
    return mended(moved, False)


def densified(shapes: np.ndarray, crs: str) -> np.ndarray:
    """Shapes with vertices added, so that no edge is longer than about a kilometre.

    The step is longer if that would take too many. Neighbouring shapes get the same new vertices.
    """
    shapely = require("shapely")
    metres = require("pyproj").CRS(crs).axis_info[0].unit_conversion_factor
    step = _STEP_DEGREES if is_lonlat(crs) else _STEP_METRES / metres
    return shapely.segmentize(shapes, max(step, np.nansum(shapely.length(shapes)) / _MOST_CORNERS))


def _within_map(shapes: np.ndarray, west: float) -> np.ndarray:
    """Shapes in degrees, cut to the 360 degrees from `west` and kept just inside their edges.

    Rounding could throw a point on the very edge to the other side of the map.
    """
    low, high = [west + 1e-9, -90], [west + 360 - 1e-9, 90]
    return require("shapely").transform(cut(shapes, west), lambda xy: np.clip(xy, low, high))


def _moved(shapes: np.ndarray, source: str, target: str) -> np.ndarray:
    """Shapes densified and then reprojected vertex by vertex. They may come out invalid."""
    return require("shapely").transform(
        densified(shapes, source), lambda coords: reproject(coords, source, target)
    )


def _central_meridian(crs: str) -> float:
    """The longitude in degrees at the middle of a projection's map; 0 if it names none."""
    system = require("pyproj").CRS(crs)
    projection = (system.source_crs if system.is_bound else system).coordinate_operation
    for parameter in projection.params if projection else ():
        if parameter.code in _CENTRAL_MERIDIANS:
            return round(float(np.degrees(parameter.value * parameter.unit_conversion_factor)), 11)
    return 0.0
