"""Support points from a raster of people per cell."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from .._core.rasters.raster import Raster, people_within
from .._core.space.crs import as_crs, is_lonlat
from .._core.space.outlines import reproject_shapes
from .._core.space.shapes import joined
from .._extras import require
from ._sources import merge_points

if TYPE_CHECKING:
    from geopandas import GeoSeries
    from shapely import Geometry

_WORLD_WIDE = 1e7  # metres


def raster_points(
    shapes: "GeoSeries", raster: Raster, most: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, str | None]:
    """Support points from a population raster, merged to at most `most` for each polygon.

    A polygon at both edges of a world map may have so many at each edge.

    Returns:
        The `(s, 2)` coordinates, each point's population, the row of its polygon, and the CRS of
        the coordinates.
    """
    crs, parts = raster.crs or as_crs(shapes.crs), []
    outlines = reproject_shapes(shapes.to_numpy(), as_crs(shapes.crs), crs)
    for row, shape in enumerate(joined(outlines) if is_lonlat(crs) else outlines):
        for cells in _sides(people_within(raster, shape, is_lonlat(crs)), shape, crs):
            coords, people, _ = merge_points(cells[:, :2], cells[:, 2], most)
            parts.append(np.column_stack([coords, people, np.full(len(people), row)]))
    if not len(found := np.vstack(parts)):
        raise ValueError(f"{raster!r} has no population in any polygon: check their units and CRS")
    return found[:, :2], found[:, 2], found[:, 3], crs


def _sides(cells: np.ndarray, shape: "Geometry", crs: str | None) -> Iterator[np.ndarray]:
    """Split a polygon's cells in two if it spans a projected world map, so no mean joins them.

    Otherwise the first of the two sets is empty.
    """
    west, _, east, _ = shape.bounds
    system = require("pyproj").CRS(crs) if crs else None
    metres = system.axis_info[0].unit_conversion_factor if system and system.is_projected else 0
    left = (cells[:, 0] < (west + east) / 2) & ((east - west) * metres > _WORLD_WIDE)
    yield from (cells[left], cells[~left])
