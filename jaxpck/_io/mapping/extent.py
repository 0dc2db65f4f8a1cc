"""The study area, and the grid that covers it."""

import shutil
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..._core.space.crs import as_crs, has_polygons, is_lonlat, reproject, reproject_or_nan
from ..._core.space.grid import Grid
from ..._core.space.longitudes import together
from ..._core.space.outlines import reproject_shapes
from ..._core.space.shapes import LONG_EDGE, distinct, side_by_side
from ..._core.space.shares import on_grid
from ..._core.space.study_area import Area
from ..._extras import require
from ..formats import DRIVERS, PICTURES, RASTERS, TEXT
from ..reading.sites import LocatedRows, read_places
from ..reading.table import Table, some_of, source_of

if TYPE_CHECKING:
    from geopandas import GeoSeries
    from shapely import Geometry

_DEFAULT_CELLS = 400  # along the longer side, at least
# The most cells of a grid, and about how many bytes each takes.
_LIMITS = (
    dict.fromkeys(RASTERS, (500_000_000, 16))
    | dict.fromkeys(PICTURES, (500_000_000, 0))
    | dict.fromkeys((*TEXT, ".parquet"), (50_000_000, 100))
    | dict.fromkeys(DRIVERS, (2_000_000, 250))
)


def read_area(path: Path, table: Table, flag: str = "--mask") -> Area:
    """Read the study area from a file: its polygons, or the ring of the points that it lists."""
    sites, columns = source_of(table)[:2]
    shapely = require("shapely")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", LONG_EDGE)  # `Area.of` settles it by the sites
        found = read_places(path, columns, sites)
    if found.coords.shape[1] != 2 or (found.shapes is None and len(found.coords) < 3):
        raise ValueError(
            f"{flag} needs polygons, or three or more corners in 2-D; {path} has neither"
        )
    if sites.coords.shape[1] != 2:
        raise ValueError(f"{flag} needs sites with two coordinates")
    parts = [shapely.Polygon(found.coords)] if found.shapes is None else found.shapes.to_numpy()
    area = Area.of(np.asarray(parts), found.crs, sites.coords, sites.crs)
    if not area.shape.area:
        raise ValueError(f"{flag} needs polygons, and {path} has none")
    if area.lies_far_from(sites.coords, sites.crs):
        raise ValueError(f"{flag} {path} lies far from every site: check the units and --crs")
    return area


def read_borders(path: Path, table: Table) -> "GeoSeries":
    """The polygons or lines of a file as a GeoSeries, or the line through the points it lists."""
    sites, columns = source_of(table)[:2]
    shapely, found = require("shapely"), read_places(path, columns, sites)
    shapes = None if found.shapes is None else found.shapes.to_numpy()
    if shapes is None and found.coords.shape[1] == 2 and len(found.coords) > 1:
        shapes = [shapely.LineString(found.coords)]
    if shapes is None or shapely.get_dimensions(shapes).max() < 1:
        raise ValueError(f"--borders needs polygons or lines, and {path} has neither")
    return require("geopandas").GeoSeries(list(shapes), crs=found.crs)


def areas_of(table: Table) -> "GeoSeries | None":
    """The distinct polygons of a table's rows as a GeoSeries, or None if they are points."""
    if table.shapes is None or not has_polygons(table.shapes):
        return None
    shapes = table.shapes.dropna().to_numpy()
    crs = table.shapes.crs or source_of(table).sites.crs
    return require("geopandas").GeoSeries(shapes[distinct(shapes)[0]], crs=crs)


def clipped(grid: Grid, areas: "GeoSeries") -> Grid:
    """The grid masked to the cells whose centres lie in the areas; unmasked if none does."""
    shapely = require("shapely")
    points = reproject_or_nan(grid.coords, grid.crs, areas.crs and areas.crs.to_wkt())
    west = areas.total_bounds[0]
    if areas.crs and areas.crs.is_geographic:
        points = np.stack([west + (points[:, 0] - west) % 360, points[:, 1]], axis=1)
    inside, tree = np.zeros(len(points), bool), shapely.STRtree(shapely.points(points))
    inside[tree.query(shapely.make_valid(areas.to_numpy()), "intersects")[1]] = True
    mask = inside.reshape(grid.shape) if inside.any() else None
    return Grid(grid.bounds, grid.shape, mask=mask, crs=grid.crs)


def within(table: Table, area: Area, path: Path) -> Table:
    """The rows of a table that lie in the area. `path` names the area's file in an error."""
    sites = source_of(table).sites
    if not (kept := area.contains(sites.coords, sites.crs)).any():
        raise ValueError(f"no site lies within --mask {path}")
    return some_of(table, kept)


def grid_for(
    out: Path,
    table: Table,
    area: Area | None,
    crs: str | None,
    resolution: float | None,
    flag: str,
    cells: Grid | None = None,
    whole: bool = False,
) -> Grid:
    """The grid to write to `out`. One too large for that format or for the disk is refused.

    Args:
        area: the study area, which masks the grid. Without one the grid covers the input.
        crs: the grid's CRS; by default the input's.
        resolution: the side of a cell, in the units of that CRS; by default a round number.
        flag: the flag that gave the area, "--mask" or "--zones".
        cells: a raster's grid, whose cells are used in place of `crs` and `resolution`.
        whole: whether all of those cells are used if there is no area, and not only the ones that
            cover the input.
    """
    (limit, cell_bytes), sites = _LIMITS[out.suffix.lower()], source_of(table).sites
    if cells is None:
        grid = grid_over(_extent(sites, area, crs), resolution, limit, as_crs(crs) or sites.crs)
    else:
        cells = Grid(cells.bounds, cells.shape, crs=cells.crs or sites.crs)
        points = _extent(sites, area, cells.crs if sites.crs else None)
        grid = cells if whole and area is None else _cropped(cells, points)
        if np.prod(grid.shape) > limit:
            raise ValueError(
                f"{out} can hold {limit:,} cells, and the raster has more: give --mask"
            )
    grid = grid if area is None else _masked(grid, area, flag)
    needed = np.prod(grid.shape) * cell_bytes
    if needed > (free := shutil.disk_usage(out.resolve().parent).free):
        raise ValueError(
            f"{out} would take about {needed / 1e9:.1f} GB, and {free / 1e9:.1f} are free"
        )
    return grid


def _cropped(cells: Grid, points: np.ndarray) -> Grid:
    """The smallest rectangle of a grid's cells that covers the points, as far as it reaches."""
    corner, size = np.array(cells.bounds[:2]), np.array(cells.resolution)
    if is_lonlat(cells.crs):
        points = together(points)
        points = points + [360 * round((cells.x.mean() - points[:, 0].mean()) / 360), 0]
    low = np.clip(np.floor((points.min(axis=0) - corner) / size + 1e-9), 0, cells.shape[::-1])
    high = np.clip(np.ceil((points.max(axis=0) - corner) / size - 1e-9), 0, cells.shape[::-1])
    if (high <= low).any():
        raise ValueError("the raster has no cell in the region to be mapped: check the two CRSs")
    columns, rows = (high - low).astype(int)
    return Grid((*(corner + low * size), *(corner + high * size)), (rows, columns), crs=cells.crs)


def _extent(sites: LocatedRows, area: Area | None, crs: str | None) -> np.ndarray:
    """Points that span the mask, or else the shapes, or else the sites."""
    if sites.coords.shape[1] != 2:
        raise ValueError("a grid needs two coordinates; for others list the sites with --at")
    if crs and not sites.crs:
        raise ValueError("--grid-crs needs the input's own CRS: give it with --crs")
    crs = as_crs(crs) or sites.crs
    if area is not None:
        return _diagonal(area.parts, area.crs, crs)
    if sites.shapes is not None and not sites.axes:
        return _diagonal(sites.shapes.to_numpy(), sites.crs, crs)
    return reproject(sites.coords, sites.crs, crs)


def _masked(grid: Grid, area: Area, flag: str) -> Grid:
    """The grid masked to the cells whose centres lie in the area.

    If there is none, zones get the cells that they touch, and a mask is refused.
    """

    def inside(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return area.contains(np.column_stack([x.ravel(), y.ravel()]), grid.crs).reshape(x.shape)

    if any(inside(grid.x, np.full(len(grid.x), y)).any() for y in grid.y):
        return Grid(grid.bounds, grid.shape, mask=inside, crs=grid.crs)
    if flag == "--zones":
        return touching(
            grid, require("shapely").union_all(on_grid(area.parts, area.crs, grid, grid.crs))
        )
    raise ValueError(
        f"no cell of size {grid.resolution[0]:g} has its centre within {flag}: give a finer "
        "--resolution"
    )


def touching(grid: Grid, shape: "Geometry") -> Grid:
    """The grid, masked to the cells that a Shapely polygon in its CRS touches, and a few more."""
    reach = np.hypot(*grid.resolution) / 2
    near = Area(shape.simplify(reach / 4).buffer(1.5 * reach), np.empty(0), None)

    def mask(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return near.contains(np.column_stack([x.ravel(), y.ravel()]), None).reshape(x.shape)

    return Grid(grid.bounds, grid.shape, mask=mask, crs=grid.crs)


def _diagonal(shapes: np.ndarray, source: str | None, crs: str | None) -> np.ndarray:
    """Points along the diagonal of the shapes' bounding box in `crs`.

    The two ends alone could be joined either way round the globe.
    """
    shapely = require("shapely")
    parts = shapely.get_parts(reproject_shapes(shapes, source, crs))
    parts = parts[~shapely.is_empty(parts)]
    bounds = shapely.total_bounds(side_by_side(parts) if is_lonlat(crs) else parts)
    if is_lonlat(crs) and bounds[0] < -180 - 1e-6:
        bounds += [360, 0, 360, 0]
    return np.linspace(bounds[:2], bounds[2:], 361)


def grid_over(
    coords: np.ndarray, resolution: float | None, limit: float = np.inf, crs: str | None = None
) -> Grid:
    """The grid that covers the points, with edges on multiples of a round resolution."""
    coords = together(coords) if is_lonlat(crs) else coords
    width, height = np.ptp(coords, axis=0)
    if resolution is None:
        rough = (max(width, height) or 1) / _DEFAULT_CELLS
        decade = 10 ** np.floor(np.log10(rough))
        resolution = float(
            decade * max(step for step in (1, 2, 5) if step * decade <= rough * (1 + 1e-9))
        )
    with np.errstate(over="ignore", invalid="ignore"):
        low = np.floor(coords.min(axis=0) / resolution + 1e-9)
        high = np.maximum(np.ceil(coords.max(axis=0) / resolution - 1e-9), low + 1)
        if is_lonlat(crs):  # no centre may lie beyond a pole
            rows = max(np.floor(90 / resolution + 0.5), 1)
            low[1], high[1] = np.clip(low[1], -rows, rows - 1), np.clip(high[1], 1 - rows, rows)
        cells = np.prod(high - low)
    if not cells <= limit:
        raise ValueError(
            f"--resolution {resolution:g} makes {cells:.3g} cells, and the limit is "
            f"{limit:,.0f} for "
            f"this format. It is in the units of the coordinates, which span {width:g} by "
            f"{height:g}."
        )
    columns, rows = (high - low).astype(int)
    return Grid((*(low * resolution), *(high * resolution)), (rows, columns), crs=crs)
