"""Results as pandas and xarray objects."""

from typing import Any, NamedTuple

import numpy as np

from .._extras import require
from .checks import as_coordinates
from .crs import is_lonlat, locate
from .grid import Grid


class Place(NamedTuple):
    """Where a prediction is: the targets as the user gave them, and the data's CRS."""

    targets: Any
    crs: str | None = None

    @property
    def own_crs(self) -> str | None:
        """The CRS that the targets are in."""
        own = (
            self.targets.crs
            if isinstance(self.targets, Grid)
            else locate(self.targets, quiet=True)[1]
        )
        return own or self.crs

    @property
    def axes(self) -> list[str]:
        """Names for the coordinates."""
        return ["lon", "lat"] if is_lonlat(self.own_crs) else ["x", "y", "z"]

    @property
    def coords(self) -> np.ndarray:
        """`(m, d)`, every cell of a grid included."""
        if isinstance(self.targets, Grid):
            return self.targets.coords
        return as_coordinates("targets", locate(self.targets, quiet=True)[0])


def beside(sites: Any, columns: dict[str, np.ndarray]) -> Any:
    """The sites' own columns, then the results. An own column never gives way to a result."""
    names: list[Any] = []
    for name in sites.columns:
        while name in names or name in columns:
            name = f"{name}_input"
        names.append(name)
    return sites.set_axis(names, axis=1).assign(**{k: v.ravel() for k, v in columns.items()})


def to_frame(place: Place, columns: dict[str, np.ndarray]) -> Any:
    """One row a target; the masked cells of a grid are left out."""
    import pandas as pd

    targets = place.targets
    if hasattr(targets, "representative_point") and not hasattr(targets, "columns"):
        targets = require("geopandas").GeoDataFrame(geometry=targets)
    if hasattr(targets, "columns"):
        return beside(targets, columns)
    frame = beside(pd.DataFrame(dict(zip(place.axes, place.coords.T, strict=False))), columns)
    kept = targets._rows(slice(None))[1] if isinstance(targets, Grid) else None
    return frame if kept is None else frame[kept]


def to_xarray(place: Place, columns: dict[str, np.ndarray]) -> Any:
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
    return sorted(require("pyproj").CRS(crs).cs_to_cf()[:2], key=lambda a: a["axis"])


def crs_attributes(crs: str) -> dict[str, Any]:
    """The CF grid mapping."""
    return require("pyproj").CRS(crs).to_cf()
