"""Support points from polygons and rasters."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from .._core.crs import as_crs, is_lonlat
from .._core.tiles import spatial_order
from .._extras import require

POINTS = 32
_MOST_NODES = 1_000_000
_CELLS_IN_READ = 2**22


def as_polygons(shapes: Any) -> Any:
    """A GeoSeries, each row of which has an area."""
    geopandas, shapely = require("geopandas"), require("shapely")
    shapes = geopandas.GeoSeries(getattr(shapes, "geometry", shapes))
    if len(flat := np.flatnonzero(~(shapely.area(shapely.make_valid(shapes.to_numpy())) > 0))):
        raise ValueError(f"shapes must be polygons, and rows {flat[:5].tolist()} are not")
    return shapes


def even_points(shapes: Any, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes of a lattice within each polygon, the surface each stands for, and its row."""
    shapely, parts = require("shapely"), []
    for row, shape in enumerate(shapely.make_valid(shapes.to_numpy())):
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
    narrowing = np.cos(np.radians(found[:, 1])) if is_lonlat(as_crs(shapes.crs)) else 1
    return found[:, :2], found[:, 2] * narrowing, found[:, 3].astype(int)


def points_within(shapes: Any, coords: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A point, a polygon that holds it, and its share: a point on a common border is split."""
    shapely = require("shapely")
    polygons = shapely.make_valid(shapes.to_numpy())
    area, point = shapely.STRtree(shapely.points(coords)).query(polygons, "intersects")
    shapely.prepare(polygons)
    border = ~shapely.contains_xy(polygons[area], *coords[point].T)
    return point, area, 1 / np.where(border, np.bincount(point, border)[point], 1)


def raster_points(shapes: Any, path: str | os.PathLike[str], most: int) -> tuple[Any, ...]:
    """Coordinates, populations, rows and the CRS."""
    rasterio, parts = require("rasterio"), []
    Path(path).stat()  # GDAL would take anything else for an address
    try:
        with rasterio.open(Path(path)) as raster:
            crs = as_crs(raster.crs.to_string()) if raster.crs else as_crs(shapes.crs)
            for row, shape in enumerate(shapes.to_crs(crs) if shapes.crs else shapes):
                coords, people = _cells_within(raster, shape, path)
                coords, people, _ = merge_points(coords, people, most)
                parts.append(np.column_stack([coords, people, np.full(len(people), row)]))
    except rasterio.errors.RasterioError as error:
        raise ValueError(f"{path} cannot be read as a raster: {error}") from None
    if not len(found := np.vstack(parts)):
        raise ValueError(f"{path} has no population in any polygon: check their units and CRS")
    return found[:, :2], found[:, 2], found[:, 3], crs


def _cells_within(raster: Any, shape: Any, path: Any) -> tuple[np.ndarray, np.ndarray]:
    """Read in strips, so that memory follows the inhabited cells."""
    features, windows = require("rasterio.features"), require("rasterio.windows")
    west, south, east, north = shape.bounds
    corners = np.array([[west, east, west, east], [south, south, north, north], np.ones(4)])
    forward = np.reshape(raster.transform, (3, 3))
    cells, size = np.linalg.solve(forward, corners)[:2], [raster.width, raster.height]
    left, top = np.clip(np.floor(cells.min(axis=1)), 0, size).astype(int)
    right, bottom = np.clip(np.ceil(cells.max(axis=1)), 0, size).astype(int)
    found, step = [np.empty((0, 3))], _CELLS_IN_READ // max(right - left, 1) + 1
    for first in range(top, bottom if right > left else top, step):
        window = windows.Window(left, first, right - left, min(step, bottom - first))
        stored = raster.read(1, window=window, masked=True).astype(float).filled(np.nan)
        people = np.nan_to_num(stored * raster.scales[0] + raster.offsets[0])
        moved = forward @ [[1, 0, left], [0, 1, first], [0, 0, 1]]
        transform = type(raster.transform)(*moved[:2].ravel())
        people[features.geometry_mask([shape], people.shape, transform)] = 0
        if (people < 0).any():
            raise ValueError(f"{path} has the population {people.min():g}: declare it as no data")
        rows, columns = np.nonzero(people)
        centres = np.column_stack([columns + 0.5, rows + 0.5, np.ones(len(rows))]) @ moved[:2].T
        found.append(np.column_stack([centres, people[rows, columns]]))
    cells = np.vstack(found)
    return cells[:, :2], cells[:, 2]


def merge_points(
    points: np.ndarray, weights: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At most `most` centres of compact groups, their weights, and their squared radii."""
    if len(points) <= most:
        return points, weights, np.zeros(len(points))
    size = -(-len(points) // most)
    order, starts = spatial_order(points, size), np.arange(0, len(points), size)
    points, weights = points[order], weights[order]
    totals = np.add.reduceat(weights, starts)
    centres = np.add.reduceat(points * weights[:, None], starts) / totals[:, None]
    squares = np.square(points - centres[np.arange(len(points)) // size]).sum(axis=1)
    return centres, totals, np.add.reduceat(squares * weights, starts) / totals
