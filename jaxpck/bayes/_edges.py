"""The edges of the adjacency graph: `(e, 2)` row numbers of neighbouring areas, each pair once."""

import numpy as np
from scipy.spatial import KDTree

from .._core.basics.aliases import ArrayLike
from .._core.basics.arrays import as_numbers
from .._core.basics.checks import as_choice, as_coordinates, as_count
from .._core.basics.messages import refuse_rows
from .._core.data.base import CoordinatesLike
from .._core.space.crs import CRSLike, in_degrees, locate
from .._core.space.geometry import Frame
from .._core.space.shapes import as_areas, cut, shifted
from .._extras import require
from .._wording import Message


def edges_from_polygons(
    shapes: CoordinatesLike, rule: str = "queen", tolerance: float = 0.0
) -> np.ndarray:
    """Find the pairs of polygons that meet, as the `edges` of `bayes.fit`.

    Args:
        shapes: `n` GeoPandas or Shapely polygons.
        rule: "queen" for any common point, or "rook" for a common stretch of border.
        tolerance: gaps up to this wide count as borders, in the units of the coordinates.
            Simplified boundaries often have such gaps. Those left by rounding always count.

    Returns:
        `(e, 2)` row numbers. Each pair is listed once, with the lower row first.
    """
    shapely, rule = require("shapely"), as_choice("rule", rule, ("queen", "rook"))
    if not 0 <= tolerance < np.inf:
        raise ValueError(f"tolerance must be a distance of 0 or more, got {tolerance!r}")
    lonlat = in_degrees(shapes)
    shapes = as_areas(np.asarray(getattr(shapes, "geometry", shapes), object), lonlat)
    if not (n := len(shapes)):
        return as_edges([], 0)
    slack, rows = _rounding(shapes), np.arange(n)
    if lonlat:  # polygons at -180 are copied to +180, to meet those across the date line
        shapes = cut(shapes)
        twice = np.flatnonzero(shapely.bounds(shapes)[:, 0] <= -180 + tolerance + slack)
        shapes, rows = np.append(shapes, shifted(shapes[twice], 360)), np.append(rows, twice)
    pairs = shapely.STRtree(shapes).query(shapes, "dwithin", tolerance + slack).T
    pairs = pairs[rows[pairs[:, 0]] < rows[pairs[:, 1]]]
    if rule == "rook":
        pairs = pairs[_share_a_border(shapes, pairs, tolerance, slack)]
    elif lonlat:
        pairs = np.vstack([pairs, *_at_a_pole(shapes[:n], slack)])
    return as_edges(rows[pairs], n)


def _rounding(shapes: np.ndarray) -> float:
    """The widest gap put down to rounding: that of float32, if it is tiny beside a polygon."""
    shapely = require("shapely")
    magnitude, size = np.abs(shapely.bounds(shapes)).max(), np.median(shapely.area(shapes)) ** 0.5
    return float(max(min(2.5e-7 * magnitude, 1e-4 * size), 1e-14 * magnitude))


def _share_a_border(
    shapes: np.ndarray, pairs: np.ndarray, tolerance: float, slack: float
) -> np.ndarray:
    """Flag the pairs of polygons that have a stretch of border in common, and not only a corner."""
    shapely, (first, second) = require("shapely"), pairs.T
    borders = shapely.boundary(shapely.buffer(shapes, 0))[first]

    def length_within(reach: float) -> np.ndarray:
        return shapely.length(shapely.intersection(borders, shapely.buffer(shapes, reach)[second]))

    # Around a common corner a buffer takes in a little of the border, in proportion to its width.
    # So the length is extrapolated to a buffer with no slack.
    length = 2 * length_within(tolerance + 2 * slack) - length_within(tolerance + 4 * slack)
    return length > 4 * tolerance + 16 * slack


def _at_a_pole(shapes: np.ndarray, slack: float) -> list[np.ndarray]:
    """The pairs of polygons that reach the same pole, for each pole."""
    _, south, _, north = require("shapely").bounds(shapes).T
    reaching = (np.flatnonzero(latitude >= 90 - slack) for latitude in (north, -south))
    return [rows[np.column_stack(np.triu_indices(len(rows), 1))] for rows in reaching]


def edges_from_points(
    coords: CoordinatesLike,
    neighbors: int = 5,
    *,
    crs: "CRSLike | None" = None,
) -> np.ndarray:
    """Join each point to its nearest neighbours, as the `edges` of `bayes.fit`.

    A pair is an edge if either of its points is among the other's nearest.

    Args:
        coords: `(n, d)` coordinates, or GeoPandas shapes.
        neighbors: how many nearest points each is joined to; fewer than `n`.
        crs: the coordinate reference system of `coords`, unless they carry one.

    Returns:
        `(e, 2)` row numbers. Each pair is listed once, with the lower row first.
    """
    coords, crs = locate(coords, crs)
    coords = as_coordinates("coords", coords)
    if (n := len(coords)) <= as_count("neighbors", neighbors):
        raise ValueError(
            Message("`neighbors` must be fewer than the {} points, got {}", n, neighbors)
        )
    points = Frame.around(coords, crs).points(coords)
    nearest = KDTree(points).query(points, neighbors + 1)[1]
    pairs = np.column_stack([np.repeat(np.arange(n), neighbors + 1), nearest.ravel()])
    return as_edges(pairs[pairs[:, 0] != pairs[:, 1]], n)


def as_edges(value: ArrayLike, n: int) -> np.ndarray:
    """Validate edges among `n` areas, and list each pair once, with the lower row first.

    In `value` a pair may be listed twice, or both ways round.
    """
    edges = as_numbers("edges", value)
    edges = edges if edges.size else edges.reshape(0, 2)
    if edges.ndim != 2 or edges.shape[1] != 2:
        raise ValueError(f"edges must have shape (e, 2), one pair of rows each, got {edges.shape}")
    outside = ~((edges >= 0) & (edges < n) & (edges == np.round(edges)))
    refuse_rows(outside, edges, "edges", ["", ""], f"must be row numbers from 0 to {n - 1}")
    refuse_rows(edges[:, :1] == edges[:, 1:], edges, "edges", [""], "must join two different rows")
    return np.unique(np.sort(edges.astype(np.int32), axis=1), axis=0)
