"""Which areas are neighbours, as `(e, 2)` rows with each pair once."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._core.arrays import as_numbers
from .._core.checks import as_choice, as_coordinates, as_count, refuse_rows
from .._core.crs import locate
from .._core.geometry import Frame
from .._extras import require


def edges_from_polygons(shapes: Any, rule: str = "queen", tolerance: float = 0.0) -> np.ndarray:
    """Pairs of polygons that meet.

    Args:
        shapes: GeoPandas or Shapely polygons.
        rule: "queen" for any common point, or "rook" for a common stretch of border.
        tolerance: gaps up to this wide count as borders, in the units of the coordinates.
            Simplified boundaries often have such gaps.
    """
    shapely, rule = require("shapely"), as_choice("rule", rule, ("queen", "rook"))
    shapes = np.asarray(getattr(shapes, "geometry", shapes), object)
    if not 0 <= tolerance < np.inf:
        raise ValueError(f"tolerance must be a distance of 0 or more, got {tolerance!r}")
    polygon = shapely.is_geometry(shapes)
    polygon[polygon] = shapely.area(shapes[polygon]) > 0
    if shapes.ndim != 1 or not polygon.all():
        raise ValueError(
            f"shapes must be polygons, and rows {np.flatnonzero(~polygon)[:5]} are not"
        )
    shapes = shapely.make_valid(shapes)
    tree = shapely.STRtree(shapes)
    pairs = (
        tree.query(shapes, "dwithin", tolerance) if tolerance else tree.query(shapes, "intersects")
    )
    edges = as_edges(pairs.T[pairs[0] < pairs[1]], len(shapes))
    if rule == "queen":
        return edges
    first, second = shapes[edges.T]
    second = shapely.buffer(second, tolerance) if tolerance else second
    # Around a common corner, the buffer takes in a little of the border.
    return edges[
        shapely.length(shapely.intersection(shapely.boundary(first), second)) > 4 * tolerance
    ]


def edges_from_points(coords: Any, neighbors: int = 5, *, crs: Any = None) -> np.ndarray:
    """Each of the `(n, d)` points with its nearest few. A pair counts if either chooses it."""
    coords, crs = locate(coords, crs)
    coords = as_coordinates("coords", coords)
    if (n := len(coords)) <= as_count("neighbors", neighbors):
        raise ValueError(f"neighbors must be fewer than the {n} points, got {neighbors}")
    points = Frame.around(coords, crs).points(coords)
    nearest = KDTree(points).query(points, neighbors + 1)[1]
    pairs = np.column_stack([np.repeat(np.arange(n), neighbors + 1), nearest.ravel()])
    return as_edges(pairs[pairs[:, 0] != pairs[:, 1]], n)


def as_edges(value: Any, n: int) -> np.ndarray:
    """Checked pairs of rows. A pair may be listed twice, or both ways round."""
    edges = as_numbers("edges", value)
    edges = edges if edges.size else edges.reshape(0, 2)
    if edges.ndim != 2 or edges.shape[1] != 2:
        raise ValueError(f"edges must have shape (e, 2), one pair of rows each, got {edges.shape}")
    outside = ~((edges >= 0) & (edges < n) & (edges == np.round(edges)))
    refuse_rows(outside, edges, "edges", ["", ""], f"must be row numbers from 0 to {n - 1}")
    refuse_rows(edges[:, :1] == edges[:, 1:], edges, "edges", [""], "must join two different rows")
    return np.unique(np.sort(edges.astype(np.int32), axis=1), axis=0)
