"""Repair of arrays of Shapely shapes, so that they can be computed with.

Shapely works in a plane and trusts its input. Real polygons cross themselves, and in degrees they
cross the date line or hold a pole. A shape is *mended* once `mended` has dealt with those. A *turn*
is 360 degrees of longitude.
"""

from typing import TYPE_CHECKING

import numpy as np

from ..._extras import require
from ..._wording import Message, Rows
from ..basics.messages import warn
from .longitudes import narrowing_turns

if TYPE_CHECKING:
    from shapely import Geometry

# Degrees of longitude along one edge. Beyond the first it is taken to go the short way round,
# and beyond the second nobody could have meant the long way.
_LONGEST_EDGE, _PLAIN_JUMP = 270, 350
LONG_EDGE = "a polygon's long edge"


def mended(shapes: np.ndarray, lonlat: bool, longest: float = _LONGEST_EDGE) -> np.ndarray:
    """The shapes made valid and 2-D. In degrees, a ring that jumps at the date line runs past it.

    A ring jumps if it has an edge of more than `longest` degrees of longitude, or one of more than
    180 and is invalid as drawn. An edge from -180 to 180 alone is the width of the world.
    """
    shapely = require("shapely")
    shapes = shapely.force_2d(shapes)
    west, _, east, _ = shapely.bounds(shapes).T
    wide = (lonlat and fit_the_globe(shapes)) & (east - west > 180)
    for row in np.flatnonzero((wide | ~shapely.is_valid(shapes)) & ~np.isnan(west)):
        # Part by part, since `make_valid` would cut out the overlap of two parts.
        parts = [
            _unwrapped(part, longest) if wide[row] else shapely.make_valid(part)
            for part in _polygons(shapes[row])
        ]
        if parts := [piece for part in parts for piece in _polygons(part)]:
            shapes[row] = shapely.union_all(parts)
    return shapes


def fit_the_globe(shapes: np.ndarray) -> bool:
    """Whether the shapes can be in degrees: no y lies beyond 90 either way.

    The CRS alone cannot tell, since GDAL says degrees of any GeoJSON file without one.
    """
    return not (np.abs(require("shapely").bounds(shapes)[:, 1::2]) > 90 + 1e-6).any()


def as_areas(shapes: np.ndarray, lonlat: bool) -> np.ndarray:
    """Mended polygons, or an error for the rows that have no area."""
    shapely = require("shapely")
    if shapes.ndim != 1:
        raise ValueError(f"shapes must be one polygon a row, got an array of shape {shapes.shape}")
    shapes = mended(np.where(shapely.is_geometry(shapes), shapes, np.array(None)), lonlat)
    if len(flat := np.flatnonzero(~(shapely.area(shapes) > 0))):
        raise ValueError(Message("shapes must be polygons, and these are not: {}", Rows(flat)))
    return shapes


def cut(shapes: np.ndarray, west: float = -180) -> np.ndarray:
    """Mended shapes in degrees, cut and moved to lie from `west` to `west + 360`."""
    shapely, shapes = require("shapely"), shapes.copy()
    low, _, high, _ = shapely.bounds(shapes).T
    for row in np.flatnonzero((low < west) | (high > west + 360)):
        first, last = (int((x[row] - west) // 360) for x in (low, high))
        strip = shapely.box(west, -91, west + 360, 91)
        pieces = [strip & shifted(shapes[row], -360 * turn) for turn in range(first, last + 1)]
        if shapes[row].area:
            pieces = [polygon for piece in pieces for polygon in _polygons(piece)]
        shapes[row] = shapely.union_all(pieces)
    return shapes


def joined(shapes: np.ndarray) -> np.ndarray:
    """Mended shapes in degrees, each with its parts on one side of the date line."""
    shapely, shapes = require("shapely"), shapes.copy()
    west, _, east, _ = shapely.bounds(shapes).T
    for row in np.flatnonzero(east - west > 180):
        shapes[row] = shapely.union_all(side_by_side(shapely.get_parts(shapes[row])))
    return shapes


def side_by_side(shapes: np.ndarray) -> np.ndarray:
    """Shapes in degrees, each moved by whole turns so that their map is narrow."""
    west, _, east, _ = require("shapely").bounds(shapes).T
    turns, shapes = narrowing_turns(west, east), shapes.copy()
    for turn in np.unique(turns[turns != 0]):
        shapes[turns == turn] = shifted(shapes[turns == turn], turn)
    return shapes


def shifted(shapes: "np.ndarray | Geometry", east: float) -> "np.ndarray | Geometry":
    """Shapes moved by `east` along the x axis."""
    return require("shapely").transform(shapes, lambda coords: coords + [east, 0])


def distinct(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each distinct shape, and for every row the number of its distinct shape."""
    shapely = require("shapely")
    lone = (shapely.get_type_id(shapes) > 3) & (shapely.get_num_geometries(shapes) == 1)
    plain = shapely.normalize(np.where(lone, shapely.get_geometry(shapes, 0), shapes))
    numbers: dict[bytes, int] = {}
    place = np.array([numbers.setdefault(key, len(numbers)) for key in shapely.to_wkb(plain)])
    return np.unique(place, return_index=True)[1], place


def polygons_only(shapes: np.ndarray) -> np.ndarray:
    """The shapes without the lines and points that an intersection leaves beside its polygons."""
    shapely, shapes = require("shapely"), shapes.copy()
    for row in np.flatnonzero(~np.isin(shapely.get_type_id(shapes), (3, 6))):
        shapes[row] = shapely.MultiPolygon(_polygons(shapes[row]))
    return shapes


def _polygons(shape: "Geometry") -> list["Geometry"]:
    """The polygons of a shape that are not empty, from collections at any depth."""
    if hasattr(shape, "geoms"):
        return [polygon for part in shape.geoms for polygon in _polygons(part)]
    return [shape] if shape.geom_type == "Polygon" and not shape.is_empty else []


def _unwrapped(polygon: "Geometry", longest: float) -> "Geometry":
    """A polygon in degrees, made valid and continuous across the date line, with its holes."""
    shapely = require("shapely")
    shell, *holes = (_enclosed_by(ring, longest) for ring in shapely.get_rings(polygon))
    gaps = [shifted(hole, turn) for hole in holes for turn in (-360, 0, 360)]
    return shell - shapely.union_all(gaps) if gaps else shell


def _is_world_wide(x: np.ndarray, y: np.ndarray) -> bool:
    """Whether a ring is 360 degrees wide and runs along the map's edge, like Antarctica's."""
    on_edge = np.isin(x, [x.min(), x.max()]) & (np.ptp(x) > 360 - 1e-9)
    sides = on_edge[1:] & (np.diff(x) == 0) & (np.diff(y) != 0)
    return bool(sides.any())


def _enclosed_by(ring: "Geometry", longest: float) -> "Geometry":
    """The valid region that a ring in degrees encloses, even across the date line or at a pole."""
    shapely, drawn = require("shapely"), require("shapely").Polygon(ring)
    x, y = shapely.get_coordinates(ring).T
    steps = np.abs(np.diff(x))
    along_pole = (np.abs(y[1:]) == 90) & (np.abs(y[:-1]) == 90)
    jump = steps[(steps < 360 - 1e-9) & ~along_pole].max(initial=0)
    if drawn.is_valid and jump <= longest:
        return drawn
    if not jump > 180 and _is_world_wide(x, y):
        return shapely.union_all(_polygons(shapely.make_valid(drawn)))
    if drawn.is_valid and longest == _LONGEST_EDGE and jump < _PLAIN_JUMP:
        warn(
            f"{LONG_EDGE}, {jump:g} degrees, is taken to cross the date line. If it goes the long "
            "way round, give it a corner on the way"
        )
    x = x - 360 * np.append(0, np.cumsum(np.round(np.diff(x) / 360)))
    if abs(x[-1] - x[0]) > 180:  # it goes round the world, so it holds the nearer pole
        pole = np.copysign(90, np.diff(x) @ y[1:] / (x[-1] - x[0]))
        x, y = np.append(x, [x[-1], x[0]]), np.append(y, [pole, pole])
        cap = shapely.make_valid(shapely.Polygon(np.column_stack([x, y])))
        return cut(np.array([shapely.union_all(_polygons(cap))]))[0]
    return shapely.union_all(_polygons(shapely.make_valid(shapely.Polygon(np.c_[x, y]))))
