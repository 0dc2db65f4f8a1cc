"""Layers of NetCDF files and xarray objects, with all that the CF conventions declare of them."""

import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._extras import require
from ..basics.messages import warn
from ..space.crs import WGS84, as_crs, is_lonlat, lonlat_columns
from .layers import Layer, Packing, choose_layer

if TYPE_CHECKING:
    import xarray as xr

# The library behind NetCDF files must not be entered by two threads, even for different files.
NETCDF_LOCK = threading.RLock()
# The names, standard names and units that mark the x axis and the y axis.
_AXES = (
    {"x", "easting", "rlon", "projection_x_coordinate", "grid_longitude", "longitude"},
    {"y", "northing", "rlat", "projection_y_coordinate", "grid_latitude", "latitude"},
)
_DEGREES = (
    {"degrees_east", "degree_east", "degrees_e"},
    {"degrees_north", "degree_north", "degrees_n"},
)
_METRES = {"m": 1, "metre": 1, "meter": 1, "km": 1000, "kilometre": 1000, "kilometer": 1000}
_METRES_IN_FOOT = {"ft": 0.3048, "foot": 0.3048, "feet": 0.3048, "us_survey_foot": 1200 / 3937}
# What a cell holds that was never written. Bytes have no such value, since they need their range.
_DEFAULT_FILLS = {"i2": 1 - 2**15, "u2": 2**16 - 1, "i4": 1 - 2**31, "u4": 2**32 - 1}
_DEFAULT_FILLS |= {"i8": 2 - 2**63, "u8": 2**64 - 2}
_DEFAULT_FLOAT_FILL = 9.969209968386869e36


def from_netcdf(path: Path, wanted: str | int | None, crs: str | None) -> Layer:
    """The layer of one variable of a NetCDF file. Only its axes are read here, and cells later."""
    xarray, _ = require("xarray"), require("netCDF4")
    try:
        with NETCDF_LOCK, _decoding():
            dataset = xarray.open_dataset(path, engine="netcdf4", cache=False, decode_times=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"{path} cannot be read as NetCDF: {error}") from None
    layer = from_xarray(dataset, wanted, crs, str(path))

    def read(rows: slice, columns: slice) -> np.ndarray:
        with NETCDF_LOCK, dataset:  # which opens the file again when it is needed
            return layer.read(rows, columns)

    with NETCDF_LOCK, dataset:
        return layer._replace(read=read)


def from_xarray(
    source: Any, wanted: str | int | None, given: str | None, label: str = "the array"
) -> Layer:
    """The layer of a `DataArray`, or of the `wanted` variable of a `Dataset`.

    The axes must be evenly spaced, in any order and direction. They are put in the unit of the
    source's CRS, or else of the CRS that the user has `given`. Messages call the source `label`.
    """
    array = source
    if hasattr(source, "data_vars"):
        names = [str(name) for name, x in source.data_vars.items() if _axes(x)]
        array = source[names[choose_layer(label, names, wanted)]]
    if not (axes := _axes(array)):
        raise ValueError(f"{label} needs axes x and y, or lon and lat, with their coordinates")
    if others := [name for name in array.dims if name not in axes and array.sizes[name] > 1]:
        raise ValueError(f"{label} also varies along {others[0]!r}: select one of those, or a mean")
    crs = _crs_of(source, array, axes, label) or (WGS84 if _in_degrees(array, axes) else None)
    name, array = str(array.name or "raster"), _unpacked(array)
    packing = _packing(array)
    is_missing = _missing_test(array, packing)
    array = array.squeeze([name for name in array.dims if name not in axes]).transpose(*axes[::-1])
    (west, width), (north, height) = (_spacing(label, array[x], crs or given) for x in axes)

    def read(rows: slice, columns: slice) -> np.ndarray:
        with NETCDF_LOCK:
            values = np.array(array[rows, columns], float)
        return np.where(is_missing(values), np.nan, values)

    transform = np.array([[width, 0, west], [0, height, north]])
    return Layer(name, array.shape, transform, crs, read, packing, "flag_values" in array.attrs)


@contextmanager
def _decoding() -> Iterator[None]:
    """Silence xarray's note that a variable has several fill values. All of them are honoured."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*multiple fill values")
        yield


def _unpacked(array: "xr.DataArray") -> Any:
    """The array with its fill values, scale and offset applied, if its reader has left them."""
    pending = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}
    if not (pending := pending & array.attrs.keys()):
        return array
    array = array.copy(deep=False)
    array.encoding = {key: x for key, x in array.encoding.items() if key not in pending}
    with _decoding():
        options = {"decode_times": False, "decode_coords": False}
        return require("xarray").decode_cf(array.to_dataset(name="layer"), **options)["layer"]


def _packing(array: "xr.DataArray") -> Packing:
    encoding = array.encoding
    dtype = np.dtype(encoding.get("dtype", array.dtype))
    if str(encoding.get("_Unsigned")).lower() == "true" and dtype.kind == "i":
        dtype = np.dtype(f"u{dtype.itemsize}")
    scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
    return Packing(dtype, float(np.ravel(scale)[0]), float(np.ravel(offset)[0]))


def _missing_test(array: "xr.DataArray", packing: Packing) -> Callable[[np.ndarray], np.ndarray]:
    """A function that flags the missing values that xarray does not mask.

    Those are values outside the valid range, cells never written, and overlooked markers.
    """
    attributes, kind = array.attrs, packing.dtype.kind
    low, high = np.ravel(attributes.get("valid_range", [np.nan, np.nan]))[[0, -1]]
    limits = [
        np.ravel(attributes.get(x, y))[0] for x, y in (("valid_min", low), ("valid_max", high))
    ]
    default = _DEFAULT_FLOAT_FILL if kind == "f" else _DEFAULT_FILLS.get(packing.dtype.str[1:])
    if "source" not in array.encoding or "_FillValue" in array.encoding:
        default = None

    # xarray overlooks a marker whose type is not that of the cells, or that is meant as unsigned.
    markers = np.ravel(array.encoding.get("missing_value", []))
    cast = kind == "f" or (markers.dtype.kind == "i" and "_Unsigned" in array.encoding)
    markers = markers.astype(packing.dtype) if cast and markers.dtype.kind in "iuf" else np.empty(0)

    def excess(limit: np.number, values: np.ndarray, stored: np.ndarray) -> np.ndarray:
        """By how much the values exceed a limit, whose type says whether it is packed too."""
        if limit.dtype.kind not in "iuf":
            return 0 * values
        if limit.dtype.kind == "f":
            return (stored if kind == "f" else values) - float(limit)
        if kind == "f" and "dtype" not in array.encoding:  # arithmetic has lost the packing
            return 0 * values
        return stored - float(
            limit.astype(packing.dtype) if kind == "u" and "_Unsigned" in array.encoding else limit
        )

    def is_missing(values: np.ndarray) -> np.ndarray:
        stored = packing.stored(values)
        slack = [1e-6 * abs(float(x)) if x.dtype.kind == "f" else 0 for x in limits]  # of float32
        below, above = (excess(limit, values, stored) for limit in limits)
        unwritten = default is not None and np.isclose(
            stored, float(default), 1e-6 * (kind == "f"), 0
        )
        return (below < -slack[0]) | (above > slack[1]) | unwritten | np.isin(stored, markers)

    return is_missing


def _marks(axis: "xr.DataArray") -> set[str]:
    """An axis's name, standard name and units, in lower case, any of which may identify it."""
    return {str(x).lower() for x in (axis.name, *map(axis.attrs.get, ("standard_name", "units")))}


def _axes(array: Any) -> tuple[str, str] | None:
    """The names of an array's x and y dimensions, or None if it lacks either."""
    names = [name for name in array.dims if name in array.coords]
    found = [
        [x for x in names if _marks(array[x]) & (known | units) or array[x].attrs.get("axis") == to]
        for known, units, to in zip(_AXES, _DEGREES, "XY", strict=True)
    ]
    return lonlat_columns(names) or ((found[0][0], found[1][0]) if all(found) else None)


def _in_degrees(array: "xr.DataArray", axes: tuple[str, str]) -> bool:
    return bool(lonlat_columns(axes) or _marks(array[axes[0]]) & {"longitude", *_DEGREES[0]})


def _spacing(label: str, axis: "xr.DataArray", crs: str | None) -> tuple[float, float]:
    """The outer edge of an axis's first cell and its step, in the unit of the CRS."""
    centres = np.asarray(axis, float) * _conversion(label, axis, crs)
    step = (centres[-1] - centres[0]) / max(len(centres) - 1, 1)
    even = centres[0] + step * np.arange(len(centres))
    if not np.abs(centres - even).max() < abs(step) / 10:
        raise ValueError(f"the axis {axis.name!r} of {label} is not evenly spaced: resample it")
    return centres[0] - step / 2, step


def _conversion(label: str, axis: "xr.DataArray", crs: str | None) -> float:
    """The factor from an axis's own unit, such as km, to that of a projected CRS."""
    declared = str(axis.attrs.get("units", "")).strip()
    if crs is None or is_lonlat(crs) or not declared:
        return 1
    own = require("pyproj").CRS(crs).axis_info[0]
    # A unit may have a factor before it, as pyproj writes it: "0.3048 metre".
    found = re.fullmatch(r"([\d.]+(?:e[-+]?\d+)?)?\s*(.*?)s?", declared.lower())
    unit = found[2].replace(" ", "_") if found else ""
    if not found or (metres := (_METRES | _METRES_IN_FOOT).get(unit)) is None:
        warn(f"the axis {axis.name!r} of {label} is in {declared!r}, taken as {own.unit_name}")
        return 1
    ratio = float(found[1] or 1) * metres / own.unit_conversion_factor
    return 1 if abs(ratio - 1) < 1e-5 else ratio  # "foot" also stands for the survey foot


def _crs_of(
    source: "xr.DataArray | xr.Dataset", array: "xr.DataArray", axes: tuple[str, str], label: str
) -> str | None:
    """The CRS of a CF grid mapping, whether that has the projection's parameters or its WKT."""
    named = str(array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping") or "")
    # The long form gives each mapping its coordinates: "utm: x y wgs84: lat lon".
    listed = re.findall(r"(\S+):((?:\s+[^\s:]+(?=\s|$))+)", named)
    named = next((name for name, own in listed if axes[0] in own.split()), named)
    held = getattr(source, "variables", source.coords)
    name = next((x for x in (named, "spatial_ref", "crs") if x in held), None)
    if name is None:
        return as_crs(array.attrs.get("crs"))
    pyproj, attributes = require("pyproj"), held[name].attrs
    try:
        return as_crs(pyproj.CRS.from_cf(attributes).to_wkt())
    except (pyproj.exceptions.CRSError, KeyError) as error:
        for key in ("epsg_code", "proj4", "proj4_params", "proj4text"):
            if key in attributes:
                return as_crs(str(attributes[key]))
        if "grid_mapping_name" in attributes:
            warn(f"the grid mapping {name!r} of {label} cannot be read, and is ignored: {error}")
        return None
