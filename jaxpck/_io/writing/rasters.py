"""Rasters written as they stream: GeoTIFF and NetCDF, in float32 with NaN for no data."""

from collections.abc import Iterable, Iterator, Sequence
from html import escape
from pathlib import Path

import numpy as np

from ..._core.basics.messages import warn
from ..._core.rasters.layers import NETCDF_LOCK
from ..._core.results.export import axis_attributes, crs_attributes
from ..._core.space.clock import Times
from ..._core.space.crs import as_crs, crs_label, is_lonlat, reproject_or_nan
from ..._core.space.grid import Grid
from ..._extras import require

Parts = Iterable[dict[str, np.ndarray]]
_TILE = 256
_DATED = {"standard_name": "time", "units": "days since 1970-01-01", "calendar": "standard"}


def _strips(parts: Parts) -> Iterator[tuple[int, np.ndarray]]:
    """`(bands, rows, columns)` strips one tile high, so that no tile is compressed twice."""
    held, top = list[np.ndarray](), 0
    for part in parts:
        held.append(np.array(list(part.values()), np.float32))
        while sum(x.shape[1] for x in held) >= _TILE:
            joined = np.concatenate(held, axis=1)
            yield top, joined[:, :_TILE]
            held, top = [joined[:, _TILE:]], top + _TILE
    if sum(x.shape[1] for x in held):
        yield top, np.concatenate(held, axis=1)


def write_geotiff(path: Path, grid: Grid, bands: Sequence[str], parts: Parts, about: str) -> None:
    """A tiled, compressed file with one named band for each result."""
    rasterio, (width, height) = require("rasterio"), grid.resolution
    profile = {
        "driver": "GTiff",
        "height": grid.shape[0],
        "width": grid.shape[1],
        "count": len(bands),
        "dtype": "float32",
        "crs": grid.crs,
        "transform": rasterio.Affine(width, 0, grid.bounds[0], 0, -height, grid.bounds[3]),
        "nodata": np.nan,
    }
    layout = {"tiled": True, "blockxsize": _TILE, "blockysize": _TILE, "interleave": "band"}
    packing = {
        "compress": "deflate",
        "predictor": 3,
        "bigtiff": "if_safer",
        "photometric": "minisblack",
    }
    with (
        rasterio.Env(GDAL_CACHEMAX=64 * 2**20),
        rasterio.open(path, "w", **profile, **layout, **packing) as file,
    ):
        file.descriptions = tuple(bands)
        file.update_tags(TIFFTAG_IMAGEDESCRIPTION=about)
        for top, strip in _strips(parts):
            file.write(strip, window=((top, top + strip.shape[1]), (0, grid.shape[1])))
    if grid.crs and not _holds_crs(path, grid):
        wkt = escape(require("pyproj").CRS(grid.crs).to_wkt(), quote=False)
        Path(f"{path}.aux.xml").write_text(f"<PAMDataset><SRS>{wkt}</SRS></PAMDataset>\n", "utf-8")
        warn(
            f"a GeoTIFF cannot hold {crs_label(grid.crs)}, so that is in {path.name}.aux.xml: "
            "keep the two files together"
        )


def _holds_crs(path: Path, grid: Grid) -> bool:
    """Whether the file's own keys put the grid where its CRS does."""
    rasterio = require("rasterio")
    with rasterio.Env(GDAL_PAM_ENABLED="NO"), rasterio.open(path) as file:
        found = file.crs
    if not found or not (found.is_projected or found.is_geographic):
        return bool(found) and not require("pyproj").CRS(grid.crs).geodetic_crs
    if found.to_string() == grid.crs:
        return True
    sample = Grid(grid.bounds, (3, 3)).coords
    moved = reproject_or_nan(sample, grid.crs, as_crs(found.to_wkt()))
    return bool((np.abs(moved - sample) < np.multiply(grid.resolution, 0.01)).all(axis=1).sum() > 4)


def _unlocked(strips: Iterator[tuple[int, np.ndarray]]) -> Iterator[tuple[int, np.ndarray]]:
    """While the next is made, other threads may read their covariates."""
    while True:
        NETCDF_LOCK.release()
        try:
            strip = next(strips, None)
        finally:
            NETCDF_LOCK.acquire()
        if strip is None:
            return
        yield strip


def write_netcdf(
    path: Path,
    grid: Grid,
    bands: Sequence[str],
    maps: Iterable[Parts],
    about: str,
    times: Times | None = None,
) -> None:
    """A CF file with one variable for each result, and a map for each of any `times`."""
    x, y = ("lon", "lat") if is_lonlat(grid.crs) else ("x", "y")
    with NETCDF_LOCK, require("netCDF4").Dataset(path, "w") as file:
        file.setncatts({"Conventions": "CF-1.8", "title": about})
        for name, axis, attributes in zip(
            (x, y), (grid.x, grid.y), axis_attributes(grid.crs), strict=True
        ):
            file.createDimension(name, len(axis))
            file.createVariable(name, "f8", (name,)).setncatts(attributes)
            file[name][:] = axis
        if grid.crs:
            file.createVariable("crs", "i4").setncatts(crs_attributes(grid.crs))
        axes, tile = [y, x], [min(size, _TILE) for size in grid.shape]
        if times is not None:
            axes, tile = ["time", *axes], [1, *tile]
            file.createDimension("time", len(times.values))
            dated = _DATED if times.clock == "date" else {}
            file.createVariable("time", "f8", ("time",)).setncatts({"axis": "T"} | dated)
            file["time"][:] = times.values
        for name in bands:
            layer = file.createVariable(
                name, "f4", axes, zlib=True, chunksizes=tile, fill_value=np.nan
            )
            layer.setncatts({"grid_mapping": "crs"} if grid.crs else {})
        for step, parts in enumerate(maps):
            for top, strip in _unlocked(_strips(parts)):
                where = *[step] * (times is not None), slice(top, top + strip.shape[1])
                for name, values in zip(bands, strip, strict=True):
                    file[name][where] = values
