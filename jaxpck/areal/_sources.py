"""Support points spread evenly over polygons, and the merging of many points into few."""

from typing import TYPE_CHECKING

import numpy as np

from .._core.space.crs import in_degrees
from .._core.space.shapes import joined, mended
from .._core.space.tiles import spatial_order
from .._extras import require

if TYPE_CHECKING:
    import geopandas as gpd

POINTS = 32
_MOST_NODES = 1_000_000


def even_points(shapes: "gpd.GeoSeries", count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lay a lattice of about `count` points within each polygon.

    Returns:
        The `(s, 2)` coordinates, the surface that each point stands for, and its polygon's row.
    """
    shapely, parts = require("shapely"), []
    lonlat = in_degrees(shapes)
    polygons = mended(shapes.to_numpy(), lonlat)
    for row, shape in enumerate(joined(polygons) if lonlat else polygons):
        low, high = np.reshape(shape.bounds, (2, 2))
        spacing = max(shape.area / count, np.prod(high - low) / _MOST_NODES) ** 0.5
        steps = np.maximum(np.round((high - low) / spacing), 1).astype(int)
        nodes = low + (np.argwhere(np.ones(steps, bool)) + 0.5) * (high - low) / steps
        shapely.prepare(shape)
        nodes = nodes[shapely.contains_xy(shape, *nodes.T)]
        nodes = nodes if len(nodes) else shapely.get_coordinates(shape.representative_point())
        parts.append(
            np.column_stack([nodes, np.full((len(nodes), 2), [shape.area / len(nodes), row])])
        )
    found = np.vstack(parts)
    narrowing = np.cos(np.radians(found[:, 1])) if lonlat else 1
    return found[:, :2], found[:, 2] * narrowing, found[:, 3].astype(int)


def merge_points(
    points: np.ndarray, weights: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Merge weighted points into at most `most` compact groups.

    Returns:
        Each group's weighted centre, its total weight, and the weighted mean squared distance of
        its points from that centre.
    """
    if len(points) <= most:
        return points, weights, np.zeros(len(points))
    size = -(-len(points) // most)
    order, starts = spatial_order(points, size), np.arange(0, len(points), size)
    points, weights = points[order], weights[order]
    totals = np.add.reduceat(weights, starts)
    centres = np.add.reduceat(points * weights[:, None], starts) / totals[:, None]
    squares = np.square(points - centres[np.arange(len(points)) // size]).sum(axis=1)
    return centres, totals, np.add.reduceat(squares * weights, starts) / totals
