"""Rasters written as they stream: GeoTIFF and NetCDF, in float32 with NaN for no data."""

import re
import unicodedata
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from html import escape
from pathlib import Path

import numpy as np

from ..._atomic import incomplete
from ..._core.basics.messages import warn
from ..._core.calendars.clock import Times
from ..._core.rasters.netcdf import NETCDF_LOCK
from ..._core.results.export import axis_attributes, crs_attributes
from ..._core.space.crs import as_crs, crs_label, is_lonlat, reproject_or_nan
from ..._core.space.grid import Grid
from ..._extras import require

Parts = Iterable[dict[str, np.ndarray]]
_TILE = 256
_LONGEST_NAME = 128  # bytes of a NetCDF variable's name
_DATED = {"standard_name": "time", "units": "days since 1970-01-01", "calendar": "standard"}


def _strips(parts: Parts) -> Iterator[tuple[int, np.ndarray]]:
    """Regroup the parts into `(bands, rows, columns)` strips, each with its first row's number.

    A strip is as high as a tile, the square in which the file is compressed, so that no tile is
    compressed twice.
    """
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
    """Write a tiled, compressed GeoTIFF with the named bands, and read it back as a check."""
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
    checksums = {}
    try:
        with rasterio.Env(GDAL_CACHEMAX=64 * 2**20):
            with rasterio.open(path, "w", **profile, **layout, **packing) as file:
                file.descriptions = tuple(bands)
                file.update_tags(TIFFTAG_IMAGEDESCRIPTION=about)
                for top, strip in _strips(parts):
                    window = (top, top + strip.shape[1]), (0, grid.shape[1])
                    file.write(strip, window=window)
                    checksums[window] = _checksum(strip)
            # GDAL writes the last tiles as it closes the file, and does not report a failure there.
            with rasterio.open(path) as file:
                whole = all(_checksum(file.read(window=x)) == y for x, y in checksums.items())
    except (rasterio.errors.RasterioError, rasterio.errors.RasterioIOError) as error:
        raise incomplete(path, error.__cause__ or error) from None
    if not whole:
        raise incomplete(path)
    if grid.crs and not _holds_crs(path, grid):
        wkt = escape(require("pyproj").CRS(grid.crs).to_wkt(), quote=False)
        Path(f"{path}.aux.xml").write_text(f"<PAMDataset><SRS>{wkt}</SRS></PAMDataset>\n", "utf-8")
        warn(
            f"a GeoTIFF cannot hold {crs_label(grid.crs)}, so that is in {path.name}.aux.xml: "
            "keep the two files together"
        )


def _checksum(values: np.ndarray) -> int:
    """A checksum of an array that does not depend on which bits stand for NaN."""
    return zlib.crc32(np.ascontiguousarray(np.nan_to_num(values, nan=-np.inf)).data)


def _holds_crs(path: Path, grid: Grid) -> bool:
    """Whether the CRS stored in the GeoTIFF itself puts the grid where the grid's own CRS does."""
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
    """Yield the strips, and release the NetCDF lock while each is computed.

    Other threads may need the lock meanwhile, to read their covariates.
    """
    while True:
        NETCDF_LOCK.release()
        try:
            strip = next(strips, None)
        finally:
            NETCDF_LOCK.acquire()
        if strip is None:
            return
        yield strip


@contextmanager
def _reporting(path: Path) -> Iterator[None]:
    """Turn the NetCDF library's failure to write into an `OSError`."""
    try:
        yield
    except RuntimeError as error:
        if type(error) is not RuntimeError:  # a subclass comes from the running prediction
            raise
        raise incomplete(path, error) from None


def _variable_names(bands: Sequence[str]) -> list[str]:
    """Distinct names that NetCDF allows. It would take a slash for the path of a group."""
    names: list[str] = []
    for band in bands:
        name = re.sub(r"[/\x00-\x1f\x7f]|\s$", "_", unicodedata.normalize("NFC", band))
        name = name.encode()[:_LONGEST_NAME].decode(errors="ignore").rstrip()
        while name in names or (name != band and name in bands):
            name += "_"
        names.append(name)
    return names


def write_netcdf(
    path: Path,
    grid: Grid,
    bands: Sequence[str],
    maps: Iterable[Parts],
    about: str,
    times: Times | None = None,
    variables: Sequence[str] = (),
) -> None:
    """Write a CF NetCDF file with one array for each band, such as the mean and the variance.

    Args:
        maps: the parts of one map for each of the `times`, or of the only map.
        about: the file's title.
        variables: the variables' names if there are several, which then make an axis. The `bands`
            then go variable by variable, and end in those names.
    """
    if variables:
        bands = [x.removesuffix(f"_{variables[0]}") for x in bands[: len(bands) // len(variables)]]
    x, y = ("lon", "lat") if is_lonlat(grid.crs) else ("x", "y")
    names = _variable_names(bands)
    with NETCDF_LOCK, _reporting(path), require("netCDF4").Dataset(path, "w") as file:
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
        if variables:
            axes, tile = ["variable", *axes], [1, *tile]
            file.createDimension("variable", len(variables))
            file.createVariable("variable", str, ("variable",))[:] = np.array(variables, object)
        if times is not None:
            axes, tile = ["time", *axes], [1, *tile]
            file.createDimension("time", len(times.values))
            dated = _DATED if times.clock == "date" else {}
            file.createVariable("time", "f8", ("time",)).setncatts({"axis": "T"} | dated)
            file["time"][:] = times.values
        for name, band in zip(names, bands, strict=True):
            layer = file.createVariable(
                name, "f4", axes, zlib=True, chunksizes=tile, fill_value=np.nan
            )
            layer.setncatts({"grid_mapping": "crs"} if grid.crs else {})
            layer.setncatts({"long_name": band} if band != name else {})
        for step, parts in enumerate(maps):
            for top, strip in _unlocked(_strips(parts)):
                rows = slice(top, top + strip.shape[1])
                where = *[step] * (times is not None), *[slice(None)] * bool(variables), rows
                if variables:
                    strip = strip.reshape(len(variables), -1, *strip.shape[1:]).swapaxes(0, 1)
                for name, values in zip(names, strip, strict=True):
                    file[name][where] = values
