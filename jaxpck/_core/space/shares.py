"""The share of a point, of a grid's cell or of an area that lies within each of some polygons."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._extras import require
from .crs import WGS84, as_crs, in_degrees, is_lonlat
from .grid import Grid
from .longitudes import wrap
from .outlines import reproject_shapes
from .shapes import as_areas, cut, distinct, fit_the_globe, mended

if TYPE_CHECKING:
    from geopandas import GeoSeries

_SLIVER = 1e-6  # a share that rounding can leave along a common edge


class Shares(NamedTuple):
    """A table with a row for each pair of a target and a zone that holds some of it.

    Attributes:
        target: the target's number.
        zone: the zone's number.
        share: the fraction of the target that lies in the zone.
    """

    target: np.ndarray
    zone: np.ndarray
    share: np.ndarray

    def where(self, kept: np.ndarray) -> "Shares":
        """The table with only the rows that are `kept`."""
        return Shares(*(column[kept] for column in self))


def as_polygons(shapes: object, crs: str | None = None) -> "GeoSeries":
    """Shapes as a GeoSeries, refusing any row without an area. `crs` serves if they have none."""
    shapes = require("geopandas").GeoSeries(getattr(shapes, "geometry", shapes))
    shapes = shapes.set_crs(crs) if crs and shapes.crs is None else shapes
    as_areas(shapes.to_numpy(), in_degrees(shapes))
    return shapes


def points_within(shapes: "GeoSeries", coords: np.ndarray) -> Shares:
    """The share of each of `(m, 2)` points in each polygon, both being in the same CRS.

    A point on a common border is split equally. Rows that repeat a polygon each get what it alone
    would.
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
    return Shares(
        held["point"].to_numpy(), held["row"].to_numpy(), 1 / held["sharers"].to_numpy(float)
    )


def cells_within(polygons: np.ndarray, grid: Grid, rows: slice) -> Shares:
    """The share of each cell in some rows that Shapely polygons in the grid's CRS cover.

    The cells are numbered row by row, from the first of those rows.
    """
    shapely, (start, stop, _) = require("shapely"), rows.indices(grid.shape[0])
    west, _, east, top = grid.bounds
    north, south = (top - x * grid.resolution[1] for x in (start, stop))
    low_x, low_y, high_x, high_y = shapely.bounds(polygons).T
    near = np.flatnonzero((low_x < east) & (high_x > west) & (low_y < north) & (high_y > south))
    if not len(near):
        return Shares(near, near, np.empty(0))
    blank = np.zeros((stop - start, grid.shape[1]), np.int8)
    source = require("exactextract.raster").NumPyRasterSource(blank, west, south, east, north)
    # exactextract insists on a CRS for the polygons, and makes no use of it.
    features = require("geopandas").GeoDataFrame(geometry=polygons[near], crs=WGS84)
    found = require("exactextract").exact_extract(source, features, ["cell_id", "coverage"])
    cells, covered = ([x["properties"][key] for x in found] for key in ("cell_id", "coverage"))
    zone = near.repeat(list(map(len, cells)))
    shares = Shares(np.concatenate(cells).astype(int), zone, np.concatenate(covered).astype(float))
    return shares.where(shares.share > _SLIVER)


def overlaps(areas: "GeoSeries", zones: "GeoSeries") -> tuple[Shares, np.ndarray]:
    """The share of each of the `areas` that lies in each of the `zones`, by surface.

    Returns:
        The table, and for each of its rows the intersection, as a Shapely shape in the areas' CRS.
    """
    shapely, crs, lonlat = require("shapely"), as_crs(areas.crs), in_degrees(areas)
    own = mended(areas.to_numpy(), lonlat)
    if crs is not None and zones.crs is not None and crs != as_crs(zones.crs):
        others = reproject_shapes(zones.to_numpy(), as_crs(zones.crs), crs)
    else:
        others = mended(zones.to_numpy(), lonlat)
    own, others = (cut(x) if lonlat else x for x in (own, others))
    zone, area = shapely.STRtree(own).query(others, "intersects")
    shapely.prepare(others)
    parts, divided = own[area], ~shapely.covers(others[zone], own[area])
    parts[divided] = shapely.intersection(parts[divided], others[zone[divided]])

    def surface(shapes: np.ndarray) -> np.ndarray:
        if lonlat:  # the cylindrical equal-area projection
            shapes = shapely.transform(
                shapes, lambda x: np.c_[x[:, 0], np.sin(np.radians(x[:, 1]))]
            )
        return shapely.area(shapes)

    whole = surface(own)[area]
    share = np.divide(surface(parts), whole, out=np.ones(len(area)), where=whole > 0)
    return Shares(area, zone, share).where(share > _SLIVER), parts[share > _SLIVER]


def on_grid(shapes: np.ndarray, crs: str | None, grid: Grid, grid_crs: str | None) -> np.ndarray:
    """Shapely polygons, mended and moved from `crs` to the grid's CRS, `grid_crs`.

    In degrees they are cut to lie within the 360 that begin at the grid's western edge.
    """
    moved = reproject_shapes(shapes, crs, grid_crs) if crs != grid_crs else shapes
    lonlat = is_lonlat(grid_crs or crs) and fit_the_globe(moved)
    return cut(mended(moved, True), grid.bounds[0]) if lonlat else mended(moved, False)
