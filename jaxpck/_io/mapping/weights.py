"""The weights that `--weights` names: a column, a number, a raster, or the area of a cell."""

import numpy as np

from ..._core.rasters.raster import Raster
from ..._core.space.crs import distance_unit, is_lonlat
from ..._core.space.grid import Grid
from ..._extras import require
from ..formats import RasterName
from ..reading.table import source_of
from .summed_rows import Listing, Weights

SumWeights = float | np.ndarray | Raster  # as `total` takes them


def row_weights(text: str | None, listing: Listing) -> tuple[Weights, str]:
    """The weight of each listed row that `--weights` gives, and a description of the weights."""
    tables, columns = listing.sites.tables, source_of(listing.where).columns
    if text is None:
        text = (*columns.exposure, *columns.expected, None)[0]
        if text is None or not tables.has(text):
            raise ValueError("--zones needs --weights: a column of the targets, or a number")
    elif not tables.has(text) and (number := _number(text)) is not None:
        return Weights(np.full(len(listing.place), number), None), text
    return listing.weights(text), text


def cell_weights(text: str | None, grid: Grid, crs: str | None) -> tuple[SumWeights, str]:
    """The weights of a grid's cells as `total` takes them, and a description of them."""
    if raster := RasterName.of(text):
        return Raster(raster.path, raster.layer), raster.name
    if text is None:
        return _cell_areas(grid, crs)
    if (number := _number(text)) is None:
        raise ValueError(f"on a grid --weights is a number or a raster, got {text!r}")
    return number, text


def _number(text: str) -> float | None:
    try:
        return number if np.isfinite(number := float(text)) else None
    except ValueError:
        return None


def _cell_areas(grid: Grid, crs: str | None) -> tuple[float | np.ndarray, str]:
    """The area of a grid's cells, and its description. For degrees it is in square kilometres."""
    width, height = grid.resolution
    if not is_lonlat(crs):
        return width * height, f"area (square {distance_unit(crs) or 'unit'}s)"
    globe = require("pyproj").CRS(crs).get_geod()
    edges = [np.clip([y - height / 2] * 2 + [y + height / 2] * 2, -90, 90) for y in grid.y]
    areas = [globe.polygon_area_perimeter([0, width, width, 0], y)[0] / 1e6 for y in edges]
    return np.broadcast_to(np.abs(areas)[:, None], grid.shape), "area (square kilometres)"
