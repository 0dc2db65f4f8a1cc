"""The table of target, zone and weight that a total sums, built for a block at a time."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._wording import Message, Rows, list_rows
from ..basics.aliases import Numbers
from ..basics.arrays import as_numbers, float_dtype, is_concrete, namespace
from ..basics.fills import is_fill
from ..basics.messages import warn
from ..rasters.raster import Raster, is_on_cells, people_at
from ..results.targets import Targets
from ..space.grid import Grid, cells_of
from ..space.zones import Everywhere, Zones, zone_labels
from .zoned import Zoned

_NEGLIGIBLE = 1e-5  # share of a zone's weight


def as_weights(value: Any, shape: tuple[int, ...]) -> Numbers:
    """Check a total's weights, one number or one for each target, and broadcast them to `shape`.

    A plain NumPy array keeps its type, so that it is not copied.
    """
    plain = (
        isinstance(value, np.ndarray)
        and value.dtype.kind in "biuf"
        and not np.ma.isMaskedArray(value)
    )
    weights = value if plain else as_numbers("weights", value)
    if weights.shape not in ((), shape, (math.prod(shape),)):
        raise ValueError(f"weights must be one number, or have shape {shape}, got {weights.shape}")
    return namespace(weights).broadcast_to(weights.reshape(shape if weights.ndim else ()), shape)


@dataclass(frozen=True)
class RasterWeights:
    """A population raster as a total's weights, read a few rows at a time. No data counts as 0."""

    raster: Raster
    grid: Grid
    crs: str | None

    @staticmethod
    def of(raster: Raster, targets: Targets) -> "RasterWeights":
        """Check that the targets are the raster's own cells, and take it as their weights.

        Other cells would count its people more than once, or never.
        """
        grid, crs = targets.source, targets.crs or targets.frame.crs
        if not (
            isinstance(grid, Grid) and is_on_cells(Grid(grid.bounds, grid.shape, crs=crs), raster)
        ):
            raise ValueError("a raster of weights needs its own cells as the targets: raster.grid")
        return RasterWeights(raster, Grid(grid.bounds, grid.shape), crs)

    def __getitem__(self, rows: slice) -> np.ndarray:
        return people_at(self.raster, cells_of(self.grid, rows)[0], self.crs)


class Summands(NamedTuple):
    """The terms of the totals in one block: the targets that have a prediction and a weight.

    Attributes:
        table: the rows to sum. Each weight is the target's own, times its share in the zone.
        cell: each row's target, counted from the block's first.
        lost: for each zone, the weight of the targets that have no prediction.
    """

    table: Zoned
    cell: np.ndarray
    lost: np.ndarray

    @staticmethod
    def of(
        targets: Targets, block: slice, weights: Numbers | RasterWeights, zones: Zones
    ) -> "Summands":
        """Build the table of a block from the zones and the weights, which may be traced."""
        own, table, (points, kept) = (
            weights[block].ravel(),
            zones.shares(block),
            targets.points(block),
        )
        lost: np.ndarray = np.zeros(zones.count)
        if kept is not None:
            # Without zones, the user's own mask says what is to be summed.
            wanted = (
                targets.wanted(block) if isinstance(zones, Everywhere) else ~np.zeros_like(kept)
            )
            gone, table = (
                table.where((wanted & ~kept)[table.target]),
                table.where(kept[table.target]),
            )
            if is_concrete(own):
                sizes = np.nan_to_num(np.abs(np.asarray(own)[gone.target]), posinf=0) * gone.share
                lost = np.bincount(gone.zone, sizes, zones.count)
        order = np.argsort(table.zone.astype(np.min_scalar_type(zones.count)), kind="stable")
        cell, zone, share = table.where(order)
        weight, first = own[cell], targets.numbers(slice(block.start, block.start + 1))[0]
        if is_concrete(own):
            _check(weight := np.asarray(weight), cell, first)
            if not (counts := weight * share != 0).all():
                cell, zone, share, weight = (x[counts] for x in (cell, zone, share, weight))
        weight = (weight * share.astype(float_dtype(), copy=False)).astype(float_dtype())
        position = cell if kept is None else np.cumsum(kept)[cell] - 1
        return Summands(
            Zoned(zone, points.take(position, axis=0), weight, first + cell), cell, lost
        )


def review_repeats(targets: Targets, weights: Numbers, zones: Any) -> None:
    """Warn if most points are repeated with the same weight, as in the rows of a long table."""
    given = targets.source, weights, targets.time, targets.terms and targets.terms.raw
    if isinstance(targets.source, Grid) or not is_concrete(given):
        return
    columns = [np.broadcast_to(x, targets.size) for x in (weights, targets.time) if x is not None]
    columns += [] if targets.terms is None else [targets.terms.raw]
    columns += (
        [zone_labels(zones)[0]]
        if np.shape(zones) == targets.shape and not hasattr(zones, "crs")
        else []
    )
    if (
        distinct := len(np.unique(np.column_stack([targets.source, *columns]), axis=0))
    ) <= targets.size / 2:
        warn(
            f"the {targets.size:,} targets repeat {distinct:,} places with the same weights, and "
            "each counts in the total. For one time of a long table, give each place once"
        )


def warn_of_lost_weight(lost: np.ndarray, summed: np.ndarray, cause: str) -> None:
    """Warn of the zones whose totals leave out some of their weight, naming the worst first.

    Args:
        lost, summed: each zone's weight that is left out, and its weight that is in the total.
        cause: the reason, which ends the warning.
    """
    share = np.divide(lost, lost + np.abs(summed), out=np.zeros(len(lost)), where=lost > 0)
    if count := int((share > _NEGLIGIBLE).sum()):
        zones = Rows(np.argsort(-share, kind="stable")[:count], of="zones")
        said = "a total leaves out {}{:.3g}% of the weight of {}, since {}"
        warn(Message(said, "up to " * (count > 1), 100 * share.max(), zones, cause))


def _check(weights: np.ndarray, cells: np.ndarray, first: int) -> None:
    """Refuse weights that are missing, naming their targets: `cells` counted from `first`."""
    bad, negative = ~np.isfinite(weights), np.flatnonzero(weights < 0)
    bad[negative] |= is_fill(weights[negative].astype(float))
    if bad.any():
        targets, rows = np.unique(first + cells[bad], return_index=True)
        raise ValueError(
            "weights must be finite, and no fill value; give 0 for a target that does not count: "
            + list_rows(targets, weights[bad][rows], "target")
        )
