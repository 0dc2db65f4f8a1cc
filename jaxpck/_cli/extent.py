"""The study area, and the grid that covers it."""

from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np

from .._core.crs import as_crs, is_lonlat, reproject
from .._core.grid import Grid
from .._extras import require
from .inputs import Sites, read_places

_DEFAULT_CELLS = 400  # along the longer side, at least


class Area(NamedTuple):
    """A boundary and its CRS."""

    shape: Any
    crs: str | None

    def contains(self, coords: np.ndarray, crs: str | None) -> np.ndarray:
        """Which of these `(m, 2)` points are inside or on the boundary."""
        x, y = reproject(coords, crs, self.crs).T
        turns = (0, -360, 360) if is_lonlat(self.crs) else (0,)
        shapely = require("shapely")
        # A prepared geometry is not safe to share between threads, so each call has its own.
        shape = shapely.from_wkb(self.shape.wkb)
        shapely.prepare(shape)
        return np.any([shapely.intersects_xy(shape, x + turn, y) for turn in turns], axis=0)


def read_area(args: Namespace, sites: Sites) -> Area | None:
    """The polygons of `--mask`, or the ring of the points that it lists."""
    if args.mask is None:
        return None
    shapely, found = require("shapely"), read_places(args.mask, args, sites)
    if found.coords.shape[1] != 2 or (found.shapes is None and len(found.coords) < 3):
        raise ValueError(
            f"--mask needs polygons, or three or more corners in 2-D; {args.mask} has neither"
        )
    parts = [shapely.Polygon(found.coords)] if found.shapes is None else found.shapes.to_numpy()
    area = Area(shapely.union_all(shapely.make_valid(parts)), found.crs)
    if not area.shape.area:
        raise ValueError(f"--mask needs polygons, and {args.mask} has none")
    low, high = sites.coords.min(axis=0), sites.coords.max(axis=0)
    outline = reproject(shapely.get_coordinates(area.shape), area.crs, sites.crs)
    reach = (high - low).max()
    if (
        not is_lonlat(sites.crs)
        and ((outline.min(axis=0) > high + reach) | (outline.max(axis=0) < low - reach)).any()
    ):
        raise ValueError(f"--mask {args.mask} lies far from every site: check the units and --crs")
    return area


def cover(
    sites: Sites, area: Area | None, crs: Any, resolution: float | None, limit: float
) -> Grid:
    """A grid over the mask, or else the shapes, or else the sites."""
    if sites.coords.shape[1] != 2:
        raise ValueError("a grid needs two coordinates; for others list the sites with --at")
    if crs and not sites.crs:
        raise ValueError("--grid-crs needs the input's own CRS: give it with --crs")
    crs, outline, source = as_crs(crs) or sites.crs, sites.coords, sites.crs
    if area is not None:
        outline, source = require("shapely").get_coordinates(area.shape), area.crs
    elif sites.shapes is not None and not sites.axes:
        outline = require("shapely").get_coordinates(sites.shapes.to_numpy())
    grid = grid_over(reproject(outline, source, crs), resolution, limit, crs)
    if area is None:
        return grid

    def inside(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return area.contains(np.column_stack([x.ravel(), y.ravel()]), crs).reshape(x.shape)

    return Grid(grid.bounds, grid.shape, mask=inside, crs=crs)


def grid_over(
    coords: np.ndarray, resolution: float | None, limit: float = np.inf, crs: str | None = None
) -> Grid:
    """The grid that covers the points, with edges on multiples of a round resolution."""
    if is_lonlat(crs) and np.ptp(coords[:, 0] % 360) < np.ptp(coords[:, 0]) - 1:
        coords = np.column_stack([coords[:, 0] % 360, coords[:, 1]])  # across the date line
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
