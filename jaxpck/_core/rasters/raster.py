"""A raster's values at points, over polygons and on grids."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._extras import require
from ..basics.messages import warn
from ..space.crs import (
    as_crs,
    crs_label,
    has_polygons,
    is_lonlat,
    locate,
    reproject_or_nan,
    same_crs,
)
from ..space.grid import Grid
from ..space.outlines import reproject_shapes
from ..space.shapes import joined, mended
from .layers import from_gdal, undeclared_fills
from .netcdf import from_netcdf, from_xarray

if TYPE_CHECKING:
    import xarray as xr
    from shapely import Geometry

    from ..space.crs import CRSLike

_TILE = 1024  # rows and columns that are read at once
_NUDGE = np.array([1e-7, 1.7e-7])  # in cells; unequal, so that it leaves a diagonal border too


class Raster:
    """A covariate or a population, given cell by cell. Only the windows that are needed are read.

    A point takes the value of the cell that holds it, whatever the two CRSs and resolutions.

    Args:
        source: the path of a GeoTIFF or a NetCDF file, or an xarray `DataArray` or `Dataset`.
        layer: a variable's or a band's name, or its number from 1, if there are several.
        crs: the coordinate reference system, if the source has none. Without either, it is taken to
            be the targets'.
        categorical: whether the values are codes of classes, which are never averaged. A NetCDF
            variable with `flag_values` says so itself.

    Attributes:
        name: the name of the variable or the band, or of a GeoTIFF that has only one band.
        crs: the coordinate reference system of the cells, or None if it is unknown.
        categorical: whether the values are codes of classes.
    """

    name: str
    crs: str | None
    categorical: bool

    def __init__(
        self,
        source: "str | os.PathLike[str] | xr.DataArray | xr.Dataset",
        layer: str | int | None = None,
        *,
        crs: "CRSLike | None" = None,
        categorical: bool = False,
    ) -> None:
        given = as_crs(crs)
        if hasattr(source, "dims"):
            self._layer, self._label = from_xarray(source, layer, given), "the array"
        elif isinstance(source, str | os.PathLike):
            (path := Path(source).resolve()).stat()  # GDAL would take anything else for an address
            is_netcdf = path.suffix.lower() in (".nc", ".nc4")
            reader = partial(from_netcdf, crs=given) if is_netcdf else from_gdal
            self._layer, self._label = reader(Path(source).absolute(), layer), str(source)
        else:
            raise TypeError(f"a Raster is made from a path or an xarray object, got {source!r}")
        own = self._layer.crs
        if own and given and not same_crs(own, given):
            raise ValueError(f"{self._label} is in {crs_label(own)}, not {crs_label(given)}")
        self.name, self.crs, self._warned = self._layer.name, own or given, set[str]()
        self.categorical = bool(categorical) or self._layer.categorical

    @property
    def grid(self) -> Grid:
        """The `Grid` of the raster's own cells, to predict on. A rotated raster has none."""
        (width, skew, west), (shear, height, north) = self._layer.transform
        if skew or shear:
            raise ValueError(f"{self._label} is rotated, so it makes no north-up grid")
        rows, columns = self._layer.shape
        x, y = np.sort([[west, west + columns * width], [north, north + rows * height]])
        return Grid((x[0], y[0], x[1], y[1]), (rows, columns), crs=self.crs)

    def at(self, places: Any, crs: "CRSLike | None" = None) -> np.ndarray:
        """Read the raster's values at points, over polygons or on a grid.

        Args:
            places: `(m, 2)` coordinates, `Counts` or `Measurements`, a `Grid`, or GeoPandas shapes.
                A polygon gets the mean of the cells whose centres it holds, or their commonest
                class, and a small one the value at a point within it.
            crs: the coordinate reference system of coordinates, shapes or a grid that have none of
                their own.

        Returns:
            The values, `(m,)` or in a grid's shape, with NaN where the raster has no data.
        """
        if isinstance(places, Grid):
            return self.at(places.coords, places.crs or crs).reshape(places.shape)
        if hasattr(places, "names") and hasattr(places, "coords"):
            places, crs = places.coords, places.crs
        coords, crs = locate(places, crs, quiet=True)
        if (coords := np.asarray(coords, float)).ndim != 2 or coords.shape[1] != 2:
            raise ValueError(f"a raster is read at (m, 2) coordinates, got shape {coords.shape}")
        self._review(crs)
        values = self._at_points(reproject_or_nan(coords, crs, self.crs), self.crs or crs)
        if has_polygons(places):
            shapes = reproject_shapes(places.geometry.to_numpy(), crs, self.crs)
            shapes = mended(shapes, lonlat := is_lonlat(self.crs or crs))
            found = [self._summary(x, lonlat) for x in (joined(shapes) if lonlat else shapes)]
            values = np.where(np.isnan(found), values, found)
        return values

    def __repr__(self) -> str:
        rows, columns = self._layer.shape
        return f"Raster({self.name!r}, {rows:,} x {columns:,} cells in {crs_label(self.crs)})"

    def _review(self, crs: str | None) -> None:
        """Warn if only one of the raster and the places has a CRS."""
        if crs is None and self.crs is not None:
            self._warn_once(f"the sites have no CRS, and are taken to be in that of {self._label}")
        if crs is not None and self.crs is None:
            self._warn_once(f"{self._label} has no CRS, and is taken to be in {crs_label(crs)}")

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(message)

    def _cells(self, coords: np.ndarray) -> np.ndarray:
        """The fractional `(column, row)` of `(m, 2)` coordinates in the raster's CRS."""
        transform = self._layer.transform
        return (coords - transform[:, 2]) @ np.linalg.inv(transform[:, :2]).T

    def _read(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The window of values from the `(column, row)` `low` up to, but without, `high`."""
        return self._layer.read(slice(low[1], high[1]), slice(low[0], high[0]))

    def _known(self, values: np.ndarray) -> np.ndarray:
        """The values, with NaN for the fill values that the file has not declared."""
        return self._without(values, undeclared_fills(values, self._layer.packing, people=False))

    def _people(self, values: np.ndarray) -> np.ndarray:
        """The values as numbers of people. Where there is no data there is nobody."""
        fills = undeclared_fills(values, self._layer.packing, people=True)
        if (least := np.nan_to_num(values[~fills]).min(initial=0)) < 0:
            raise ValueError(f"{self._label} has the population {least:g}: declare it as no data")
        return np.nan_to_num(self._without(values, fills))

    def _without(self, values: np.ndarray, fills: np.ndarray) -> np.ndarray:
        """The values with NaN at the flagged `fills`, and a warning if there are any."""
        if fills.any():
            stored = self._layer.packing.stored(values[fills][0])
            self._warn_once(
                f"{self._label} holds {stored:.10g}, which is taken as a fill value. Declare it as "
                "no data, or if it is real, store the raster in a wider type"
            )
        return np.where(fills, np.nan, values)

    def _at_points(self, coords: np.ndarray, crs: str | None, people: bool = False) -> np.ndarray:
        """The values of the cells that hold `(m, 2)` points, read a window at a time.

        Where there is no data the result is NaN, or 0 if the values are `people`.
        """
        size, values = np.array(self._layer.shape[::-1]), np.full(len(coords), np.nan)
        if is_lonlat(crs):
            transform = self._layer.transform
            west = transform[0, 2] + np.minimum(transform[0, :2] * size, 0).sum()
            coords = np.column_stack([west + (coords[:, 0] - west) % 360, coords[:, 1]])
        cells = self._cells(coords)
        inside = np.flatnonzero(((cells > -1e-9) & (cells < size + 1e-9)).all(axis=1))
        cells = np.minimum(cells[inside].astype(int), size - 1)
        tiles = cells // _TILE @ [1, size[0]]
        order = np.argsort(tiles, kind="stable")
        for part in (
            np.split(order, np.flatnonzero(np.diff(tiles[order])) + 1) if len(order) else ()
        ):
            low, high = cells[part].min(axis=0), cells[part].max(axis=0) + 1
            values[inside[part]] = self._read(low, high)[*(cells[part] - low).T[::-1]]
        return self._people(values) if people else self._known(values)

    def _cells_within(self, shape: "Geometry", lonlat: bool) -> Iterator[tuple[np.ndarray, ...]]:
        """The x, y and value of the cells whose centres a shape holds, a window at a time."""
        shapely, size = require("shapely"), self._layer.shape[::-1]
        shapely.prepare(shape)
        box = np.reshape(shape.bounds, (2, 2))[[[0, 0], [0, 1], [1, 0], [1, 1]], [0, 1]]
        for turn in (-360, 0, 360) if lonlat else (0,):
            corners = self._cells(box + [turn, 0])
            first = np.clip(np.floor(corners.min(axis=0)), 0, size).astype(int)
            last = np.clip(np.ceil(corners.max(axis=0)), 0, size).astype(int)
            for step in np.ndindex(*-((first - last) // _TILE)):
                low = first + _TILE * np.array(step)
                values = self._read(low, np.minimum(low + _TILE, last))
                rows, columns = np.nonzero(~np.isnan(values))
                centres = [columns + low[0] + 0.5, rows + low[1] + 0.5, np.ones(len(rows))]
                x, y = self._layer.transform @ centres - [[turn], [0]]
                # A centre on a common border goes to one side, so that its people count once.
                nudge = _NUDGE * np.abs(self._layer.transform[:, :2]).sum(axis=1)
                inside = shapely.contains_xy(shape, x + nudge[0], y + nudge[1])
                yield x[inside], y[inside], values[rows[inside], columns[inside]]

    def _summary(self, shape: "Geometry", lonlat: bool) -> float:
        """The mean or the commonest class within a shape, by area; NaN if it holds no value."""
        values, areas = [np.empty(0)], [np.empty(0)]
        for _, y, found in self._cells_within(shape, lonlat):
            found, area = self._known(found), np.cos(np.radians(y * lonlat))
            value, weight = summarise(found, area, self.categorical)
            values, areas = [*values, value], [*areas, weight]
        value, weight = summarise(np.concatenate(values), np.concatenate(areas), self.categorical)
        return value[weight.argmax()] if len(value) else np.nan


def summarise(
    values: np.ndarray, weights: np.ndarray, categorical: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Reduce weighted values to their classes if `categorical`, and otherwise to their mean.

    Returns:
        The classes, or the one weighted mean, and the total weight of each. NaN is skipped.
    """
    kept = ~np.isnan(values) & (weights > 0)
    values, weights = values[kept], weights[kept]
    if categorical or not len(values):
        classes, member = np.unique(values, return_inverse=True)
        return classes, np.bincount(member, weights)
    return np.array([np.average(values, weights=weights)]), weights.sum(keepdims=True)


def people_at(raster: Raster, coords: np.ndarray, crs: str | None) -> np.ndarray:
    """The population of the cells that hold `(m, 2)` points in `crs`; 0 where there is no data."""
    raster._review(crs)
    return raster._at_points(reproject_or_nan(coords, crs, raster.crs), raster.crs or crs, True)


def people_within(raster: Raster, shape: "Geometry", lonlat: bool) -> np.ndarray:
    """The inhabited cells of a shape in the raster's CRS, as rows of x, y and people."""
    found = [np.empty((0, 3))]
    for x, y, values in raster._cells_within(shape, lonlat):
        people = raster._people(values)
        found.append(np.column_stack([x, y, people])[people > 0])
    return np.vstack(found)


def is_on_cells(grid: Grid, raster: Raster) -> bool:
    """Whether a grid's cells line up with the raster's: in CRS, in size and at their edges."""
    own = raster.grid
    steps = np.subtract(grid.bounds, own.bounds) / np.tile(own.resolution, 2)
    alike = None in (grid.crs, own.crs) or same_crs(grid.crs, own.crs)  # type: ignore[arg-type]
    return bool(
        alike
        and np.allclose(grid.resolution, own.resolution)
        and np.allclose(steps, steps.round(), 0, 1e-3)
    )
