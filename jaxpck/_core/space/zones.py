"""Which points lie in which zones: by their labels, or within polygons."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._extras import require
from ..basics.messages import warn
from ..basics.wording import Message, Rows
from .crs import as_crs, in_degrees, is_lonlat, reproject_or_nan
from .grid import Grid
from .longitudes import wrap
from .shapes import as_areas, cut, distinct, mended


class Zones(NamedTuple):
    """So many zones, given by `codes` of the targets' shape, where -1 is none, or by `shapes`."""

    number: int
    codes: np.ndarray | None = None
    shapes: Any = None

    @staticmethod
    def of(zones: Any, shape: tuple[int, ...]) -> "Zones":
        """From None, GeoPandas polygons, or a label for each target."""
        if zones is None:
            return Zones(1)
        if hasattr(zones, "representative_point"):
            return Zones(len(zones), shapes=as_polygons(zones))
        codes, labels = zone_labels(zones)
        if np.shape(zones) not in (shape, (np.prod(shape),)) or not len(labels):
            raise ValueError(
                f"zones must be polygons, or a label for each target, with shape {shape}; got "
                f"shape {np.shape(zones)} and {len(labels)} labels"
            )
        return Zones(len(labels), codes.reshape(shape))

    def review(self, grid: Grid, crs: str | None) -> None:
        """Warn of polygons that reach beyond a grid, by more than a cell."""
        if self.shapes is None:
            return
        corners, owner = require("shapely").get_coordinates(
            self.shapes.to_numpy(), return_index=True
        )
        corners = reproject_or_nan(corners, as_crs(self.shapes.crs), crs)
        low, high = np.reshape(grid.bounds, (2, 2)) + np.outer([-1, 1], grid.resolution)
        if is_lonlat(crs):
            corners[:, 0] = low[0] + (corners[:, 0] - low[0]) % 360
        if len(beyond := np.unique(owner[~((corners >= low) & (corners <= high)).all(axis=1)])):
            warn(Message("only the part on the grid is summed of {}", Rows(beyond, of="zones")))

    def members(
        self, block: slice, kept: np.ndarray | None, coords: Any, crs: str | None
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each zone with any of a block's kept targets: their positions, and its shares."""
        index, share = np.arange(len(coords)), np.ones(len(coords))
        if self.shapes is not None:
            if coords.shape[1] != 2:
                raise ValueError("zones that are polygons need targets with two coordinates")
            moved = reproject_or_nan(np.asarray(coords), crs, as_crs(self.shapes.crs))
            index, zone, share = points_within(self.shapes, moved)
        elif self.codes is None:
            zone = 0 * index
        else:
            zone = self.codes[block].ravel()[slice(None) if kept is None else kept]
        order = np.argsort(zone, kind="stable")
        for part in np.split(order, np.flatnonzero(np.diff(zone[order])) + 1):
            if len(part) and zone[part[0]] >= 0:
                yield int(zone[part[0]]), index[part], share[part]


def zone_labels(zones: Any) -> tuple[np.ndarray, Any]:
    """Each label's position among the sorted ones, or -1 if it is missing; and those."""
    import pandas as pd

    cells = np.ma.getdata(zones).ravel()
    given = ~np.ma.getmaskarray(zones).ravel() if np.ma.isMaskedArray(zones) else slice(None)
    codes = np.full(len(cells), -1, np.int32)
    codes[given], labels = pd.factorize(cells[given], sort=True)
    return codes, labels


def as_polygons(shapes: Any, crs: str | None = None) -> Any:
    """A GeoSeries, each row of which has an area. `crs` is for shapes that have none."""
    shapes = require("geopandas").GeoSeries(getattr(shapes, "geometry", shapes))
    shapes = shapes.set_crs(crs) if crs and shapes.crs is None else shapes
    as_areas(shapes.to_numpy(), in_degrees(shapes))
    return shapes


def points_within(shapes: Any, coords: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A point, a row whose polygon holds it, and its share.

    A point on a common border is split. Rows that repeat a polygon each get what it alone would.
    """
    import pandas as pd

    shapely, lonlat = require("shapely"), in_degrees(shapes)
    polygons, source = mended(shapes.to_numpy(), lonlat), np.arange(len(coords))
    if lonlat:
        polygons, x = cut(polygons), wrap(coords[:, 0])
        twice = np.flatnonzero(np.abs(x) == 180)
        source = np.append(source, twice)
        coords = np.column_stack([np.append(x, -x[twice]), coords[source, 1]])
    first, place = distinct(polygons)
    polygons = polygons[first]
    area, point = shapely.STRtree(shapely.points(coords)).query(polygons, "intersects")
    shapely.prepare(polygons)
    border = ~shapely.contains_xy(polygons[area], *coords[point].T)
    held = pd.DataFrame({"place": area, "point": source[point], "border": border})
    held = held.drop_duplicates(["place", "point"])
    held["sharers"] = held.groupby("point")["border"].transform("sum").where(held["border"], 1)
    held = pd.DataFrame({"place": place, "row": np.arange(len(place))}).merge(held)
    return held["point"].to_numpy(), held["row"].to_numpy(), 1 / held["sharers"].to_numpy(float)
