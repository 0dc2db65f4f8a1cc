"""Zones: the regions over which `total` sums predictions.

Each kind of zone gives a `Shares` table, of the targets that count and their shares in each zone.
"""

import abc
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ..._extras import require
from ..._wording import Message, Rows
from ..basics.aliases import ArrayLike, Numbers
from ..basics.messages import rows_of, warn
from .crs import as_crs, has_polygons, reproject_or_nan
from .grid import Grid
from .shares import Shares, as_polygons, cells_within, on_grid, overlaps, points_within

if TYPE_CHECKING:
    import geopandas as gpd
    from geopandas import GeoSeries

# The zones of a sum: a label for each target, or polygons.
ZonesLike: TypeAlias = "ArrayLike | gpd.GeoSeries"

_MARGIN = 0.01  # the share of a cell by which a zone may pass a grid's edge without a warning


@dataclass(frozen=True, eq=False)
class Zones(abc.ABC):
    """Interface of `count` zones laid over some targets."""

    count: int

    @abc.abstractmethod
    def shares(self, block: slice) -> Shares:
        """The shares in the zones of a block of points, or of a block of a grid's rows.

        Targets are numbered from the first one of the block.
        """


@dataclass(frozen=True, eq=False)
class Everywhere(Zones):
    """One zone that holds all the targets, of this `shape`."""

    shape: tuple[int, ...]

    def shares(self, block: slice) -> Shares:
        size = len(range(self.shape[0])[block]) * math.prod(self.shape[1:])
        return Shares(np.arange(size), np.zeros(size, int), np.ones(size))


@dataclass(frozen=True, eq=False)
class Labelled(Zones):
    """Zones given by labels. `codes` has the targets' shape: each one's zone, or -1 for none."""

    codes: np.ndarray

    def shares(self, block: slice) -> Shares:
        codes = self.codes[block].ravel()
        return Shares(np.arange(len(codes)), codes, np.ones(len(codes))).where(codes >= 0)


@dataclass(frozen=True, eq=False)
class Listed(Zones):
    """Zones whose whole table of shares is worked out beforehand, for targets that are no grid."""

    table: Shares

    def shares(self, block: slice) -> Shares:
        own = self.table.where(
            (block.start <= self.table.target) & (self.table.target < block.stop)
        )
        return own._replace(target=own.target - block.start)


@dataclass(frozen=True, eq=False)
class OverCells(Zones):
    """Zones that are Shapely polygons in a grid's CRS. A cell counts by the share they cover."""

    polygons: np.ndarray
    grid: Grid

    def shares(self, block: slice) -> Shares:
        return cells_within(self.polygons, self.grid, block)

    def review(self) -> None:
        """Warn of the polygons that reach beyond the grid."""
        beyond = (require("shapely").bounds(self.polygons) - self.grid.bounds) * [-1, -1, 1, 1]
        margin = _MARGIN * np.tile(self.grid.resolution, 2)
        if len(zones := np.flatnonzero((beyond > margin).any(axis=1))):
            warn(Message("only the part on the grid is summed of {}", Rows(zones, of="zones")))


def as_zones(zones: Any, targets: Grid | Numbers, crs: str | None, shapes: Any = None) -> Zones:
    """Read the `zones` argument of `total`.

    Args:
        zones: None for one zone, GeoPandas polygons, or a label for each target.
        targets: a `Grid`, or `(m, d)` points.
        crs: the CRS of the targets.
        shapes: the targets as the user gave them, which count by area if they are polygons.
    """
    shape = targets.shape if isinstance(targets, Grid) else targets.shape[:1]
    if isinstance(zones, Zones):
        return zones
    if zones is None:
        return Everywhere(1, shape)
    if not hasattr(zones, "representative_point"):
        codes, labels = zone_labels(zones)
        if np.shape(zones) not in (shape, (math.prod(shape),)) or not len(labels):
            raise ValueError(
                f"zones must be polygons, or a label for each target, with shape {shape}; got "
                f"shape {np.shape(zones)} and {len(labels)} labels"
            )
        return Labelled(len(labels), codes.reshape(shape))
    with rows_of("zones"):
        polygons = as_polygons(zones)
    if isinstance(targets, Grid):
        moved = on_grid(polygons.to_numpy(), as_crs(polygons.crs), targets, crs)
        return OverCells(len(polygons), moved, targets)
    return Listed(len(polygons), places_within(polygons, targets, crs, shapes))


def places_within(polygons: "GeoSeries", coords: Numbers, crs: str | None, shapes: Any) -> Shares:
    """The share of each target in each polygon: by area if `shapes` are polygons, else by point."""
    if coords.shape[1] != 2:
        raise ValueError("zones that are polygons need targets with two coordinates")
    if has_polygons(shapes):
        areas = shapes.geometry
        return overlaps(areas.set_crs(crs) if areas.crs is None and crs else areas, polygons)[0]
    return points_within(polygons, reproject_or_nan(np.asarray(coords), crs, as_crs(polygons.crs)))


def zone_labels(zones: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Each target's position among the sorted distinct labels, or -1 if missing; and the labels."""
    import pandas as pd

    cells = np.ma.getdata(zones).ravel()
    given = ~np.ma.getmaskarray(zones).ravel() if np.ma.isMaskedArray(zones) else slice(None)
    codes = np.full(len(cells), -1, np.int32)
    codes[given], labels = pd.factorize(cells[given], sort=True)
    return codes, labels
