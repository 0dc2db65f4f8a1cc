"""Results as pandas and xarray objects."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._extras import require
from ..basics.checks import as_coordinates
from ..calendars.clock import Times
from ..space.crs import as_crs, is_lonlat, locate
from ..space.geometry import Frame
from ..space.grid import Grid, cells_of

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class Place(NamedTuple):
    """The locations and times of a prediction, for its tables and maps.

    Attributes:
        targets: the targets as the user gave them.
        crs, frame: the CRS and the frame of the data.
        time: the times of the targets, if they have any.
        name: the name of the variable, for a picture's title.
    """

    targets: Any
    crs: str | None = None
    frame: Frame | None = None
    time: Times | None = None
    name: str | None = None

    @property
    def own_crs(self) -> str | None:
        """The CRS that the targets are in."""
        if isinstance(self.targets, Grid) or hasattr(self.targets, "representative_point"):
            return as_crs(self.targets.crs) or self.crs
        # Columns named as degrees are in the data's own datum, if that has degrees.
        named = None if is_lonlat(self.crs) else locate(self._ordered, quiet=True)[1]
        return named or self.crs

    @property
    def _ordered(self) -> Any:
        """The targets, with a data frame's columns in the order of the sites' coordinates."""
        return self.targets if self.frame is None else self.frame.in_order(self.targets, quiet=True)

    @property
    def axes(self) -> list[str]:
        """Names for the coordinates."""
        return ["lon", "lat"] if is_lonlat(self.own_crs) else ["x", "y", "z"]

    @property
    def coords(self) -> np.ndarray:
        """The `(m, d)` coordinates of the targets, with every cell of a grid, masked or not."""
        if isinstance(self.targets, Grid):
            return self.targets.coords
        return as_coordinates("targets", locate(self._ordered, quiet=True)[0])


def beside(sites: "pd.DataFrame", columns: dict[str, np.ndarray]) -> "pd.DataFrame":
    """A copy of the sites' data frame, with the results as further columns.

    A column of the sites whose name is taken is kept, with "_input" added to its name.
    """
    names: list[Hashable] = []
    for name in sites.columns:
        while name in names or name in columns:
            name = f"{name}_input"
        names.append(name)
    frame = sites.set_axis(names, axis=1).copy()
    if hasattr(sites, "representative_point"):
        frame = frame.set_geometry(names[list(sites.columns).index(sites.geometry.name)])
    for name, values in columns.items():
        frame[name] = values.ravel()
    return frame


def to_frame(place: Place, columns: dict[str, np.ndarray]) -> "pd.DataFrame":
    """A data frame of results with one row a target. The masked cells of a grid are left out."""
    import pandas as pd

    targets = place.targets
    if place.time is not None:
        times = np.broadcast_to(np.ravel(place.time.shown), len(place.coords))
        columns = {"time": times} | columns
    if hasattr(targets, "representative_point") and not hasattr(targets, "columns"):
        targets = require("geopandas").GeoDataFrame(geometry=targets)
    if hasattr(targets, "representative_point") and targets.crs is None and place.crs:
        targets = targets.set_crs(place.crs)
    if hasattr(targets, "columns"):
        return beside(targets, columns)
    frame = beside(pd.DataFrame(dict(zip(place.axes, place.coords.T, strict=False))), columns)
    kept = cells_of(targets, slice(None))[1] if isinstance(targets, Grid) else None
    return frame if kept is None else frame[kept]


def to_xarray(place: Place, columns: dict[str, np.ndarray]) -> "xr.Dataset":
    """A dataset over a grid's axes, or over "site", with a CF grid mapping if there is a CRS."""
    grid, (x, y, *_) = place.targets, place.axes
    coords: dict[str, Any]
    if isinstance(grid, Grid):
        dimensions, (east, north) = [y, x], axis_attributes(place.own_crs)
        coords = {x: (x, grid.x, east), y: (y, grid.y, north)}
    else:
        dimensions = ["site"]
        coords = {
            name: ("site", axis) for name, axis in zip(place.axes, place.coords.T, strict=False)
        }
    if place.time is not None:
        times = place.time.shown
        times = times.astype("datetime64[ns]") if place.time.clock == "date" else times
        coords["time"] = (dimensions if times.ndim else (), times)
    attributes = {}
    if place.own_crs:
        coords["crs"], attributes = ((), 0, crs_attributes(place.own_crs)), {"grid_mapping": "crs"}
    layers = {name: (dimensions, values, attributes) for name, values in columns.items()}
    return require("xarray").Dataset(layers, coords)


def axis_attributes(crs: str | None) -> list[dict[str, str]]:
    """CF attributes of the x and the y axis."""
    if crs is None:
        return [
            {"axis": axis, "standard_name": f"projection_{axis.lower()}_coordinate"}
            for axis in "XY"
        ]
    system = require("pyproj").CRS(crs)
    first, second = system.cs_to_cf()[:2]
    directions = [axis.direction for axis in system.axis_info[:2]]
    swapped = second["axis"] == "X" or directions == ["north", "east"]
    axes = [second, first] if swapped else [first, second]
    if system.is_geographic:
        return axes
    # pyproj calls every axis Y but an easting, so both of a westing and a southing.
    return [own | plain for own, plain in zip(axes, axis_attributes(None), strict=True)]


def crs_attributes(crs: str) -> dict[str, Any]:
    """The attributes of a CRS's grid mapping, in the CF (Climate and Forecast) conventions."""
    return require("pyproj").CRS(crs).to_cf()
