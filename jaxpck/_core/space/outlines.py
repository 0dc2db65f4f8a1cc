"""Shapes in another CRS. A straight edge becomes a curve, so it gets more corners first."""

import numpy as np

from ..._extras import require
from .crs import WGS84, crs_label, is_lonlat, reproject
from .shapes import cut, fit_the_globe, mended

_STEP_METRES, _STEP_DEGREES = 1000, 0.01  # a chord this long strays by centimetres
_MOST_CORNERS = 2_000_000
_CENTRAL_MERIDIANS = ("8802", "8812", "8822", "8833")  # EPSG's codes of such parameters


def reproject_shapes(shapes: np.ndarray, source: str | None, target: str | None) -> np.ndarray:
    """Valid shapes in `target`, cut where its map ends. With a CRS unknown, they only get valid."""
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
    """With no edge longer than about a kilometre. Neighbours get the same new corners."""
    shapely = require("shapely")
    metres = require("pyproj").CRS(crs).axis_info[0].unit_conversion_factor
    step = _STEP_DEGREES if is_lonlat(crs) else _STEP_METRES / metres
    return shapely.segmentize(shapes, max(step, np.nansum(shapely.length(shapes)) / _MOST_CORNERS))


def _within_map(shapes: np.ndarray, west: float) -> np.ndarray:
    """Cut, and kept off the very edges, which rounding could throw to the other side."""
    low, high = [west + 1e-9, -90], [west + 360 - 1e-9, 90]
    return require("shapely").transform(cut(shapes, west), lambda xy: np.clip(xy, low, high))


def _moved(shapes: np.ndarray, source: str, target: str) -> np.ndarray:
    return require("shapely").transform(
        densified(shapes, source), lambda coords: reproject(coords, source, target)
    )


def _central_meridian(crs: str) -> float:
    system = require("pyproj").CRS(crs)
    projection = (system.source_crs if system.is_bound else system).coordinate_operation
    for parameter in projection.params if projection else ():
        if parameter.code in _CENTRAL_MERIDIANS:
            return round(float(np.degrees(parameter.value * parameter.unit_conversion_factor)), 11)
    return 0.0
