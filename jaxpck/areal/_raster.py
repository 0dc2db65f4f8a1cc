"""Support points from a raster of people per cell."""

import os
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._core.basics.messages import warn
from .._core.space.crs import as_crs, is_lonlat
from .._core.space.outlines import reproject_shapes
from .._core.space.shapes import joined, shifted
from .._extras import require
from ._sources import merge_points

if TYPE_CHECKING:
    from geopandas import GeoSeries
    from rasterio import DatasetReader
    from shapely import Geometry

_CELLS_IN_READ = 2**22
_BEYOND_BELIEF = 1e15
# The ends of the integer types, which survive a conversion to floats, and rows of nines.
_HIGH_FILLS = [2**31 - 1, 2**31, 2**32 - 1, 2**32]
_LOW_FILLS = [
    *(-(2**bits) + step for bits in (7, 15, 31) for step in (0, 1)),
    *(1 - 10**digits for digits in range(2, 10)),
]


def raster_points(
    shapes: "GeoSeries", path: str | os.PathLike[str], most: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, str | None]:
    """Coordinates, populations, rows and the CRS."""
    rasterio, parts, fills = require("rasterio"), [], Counter[float]()
    Path(path).stat()  # GDAL would take anything else for an address
    try:
        with rasterio.open(Path(path)) as raster:
            crs = as_crs(raster.crs.to_wkt()) if raster.crs else as_crs(shapes.crs)
            outlines = reproject_shapes(shapes.to_numpy(), as_crs(shapes.crs), crs)
            for row, shape in enumerate(joined(outlines) if is_lonlat(crs) else outlines):
                for cells in _pieces(raster, shape, is_lonlat(crs), fills):
                    coords, people, _ = merge_points(cells[:, :2], cells[:, 2], most)
                    parts.append(np.column_stack([coords, people, np.full(len(people), row)]))
    except rasterio.errors.RasterioError as error:
        raise ValueError(f"{path} cannot be read as a raster: {error}") from None
    if fills:
        warn(
            f"{path} holds {', '.join(f'{value:g}' for value in list(fills)[:5])} in "
            f"{fills.total():,} cells of the areas. That is taken as a fill value, not as people: "
            "declare it as no data, or if it is real, store the raster in a wider type"
        )
    if not len(found := np.vstack(parts)):
        raise ValueError(f"{path} has no population in any polygon: check their units and CRS")
    return found[:, :2], found[:, 2], found[:, 3], crs


def _pieces(
    raster: "DatasetReader", shape: "Geometry", lonlat: bool, fills: Counter[float]
) -> Iterator[np.ndarray]:
    """A shape's inhabited cells as rows of x, y and people, in sets that may be averaged."""
    if lonlat:
        turns = (-360, 0, 360)
        yield np.vstack([_cells(raster, shifted(shape, t), fills) - [t, 0, 0] for t in turns])
        return
    cells = _cells(raster, shape, fills)
    # Parts at the two edges of a world map must not be averaged into its middle.
    west, _, east, _ = shape.bounds
    if raster.crs and (east - west) * _metres(raster) > 1e7:
        left = cells[:, 0] < (west + east) / 2
        yield from (cells[left], cells[~left])
    else:
        yield cells


def _metres(raster: "DatasetReader") -> float:
    return raster.crs.linear_units_factor[1] if raster.crs.is_projected else 0.0


def _cells(raster: "DatasetReader", shape: "Geometry", fills: Counter[float]) -> np.ndarray:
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
        stored = raster.read(1, window=window, masked=True)
        moved = forward @ [[1, 0, left], [0, 1, first], [0, 0, 1]]
        transform = type(raster.transform)(*moved[:2].ravel())
        outside = features.geometry_mask([shape], stored.shape, transform)
        rows, columns = np.nonzero(~(outside | np.ma.getmaskarray(stored) | np.isnan(stored.data)))
        people = _people(raster, stored.data[rows, columns], fills)
        rows, columns, people = (x[people > 0] for x in (rows, columns, people))
        centres = np.column_stack([columns + 0.5, rows + 0.5, np.ones(len(rows))]) @ moved[:2].T
        found.append(np.column_stack([centres, people]))
    return np.vstack(found)


def _people(raster: "DatasetReader", stored: np.ndarray, fills: Counter[float]) -> np.ndarray:
    """Stored values, scaled and offset. A fill value is 0, and is counted in `fills`."""
    raw = stored.astype(float)
    is_fill = ~(np.abs(raw) < _BEYOND_BELIEF) | np.isin(raw, _HIGH_FILLS)
    if stored.dtype.kind in "iu":
        is_fill |= stored == np.iinfo(stored.dtype).max
    people = np.where(is_fill, 0, raw) * raster.scales[0] + raster.offsets[0]
    is_fill |= (people < 0) & np.isin(raw, _LOW_FILLS)  # an offset can make these real
    fills.update(raw[is_fill].tolist())
    people[is_fill] = 0
    if (people < 0).any():
        raise ValueError(
            f"{raster.name} has the population {people.min():g}: declare it as no data"
        )
    return people
