"""The table of target, zone and weight that a total sums, built for a block at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._wording import Message, Rows, list_rows
from ..basics.arrays import as_numbers, float_dtype, is_concrete, namespace
from ..basics.fills import is_fill
from ..basics.messages import warn
from ..rasters.raster import Raster, is_on_cells, people_at
from ..results.targets import Targets
from ..space.grid import Grid, cells_of
from ..space.zones import Everywhere, Zones, zone_labels

_NEGLIGIBLE = 1e-5  # share of a zone's weight


class Weighted(NamedTuple):
    """Some targets' `(m, d)` points and their weights. `sizes` are the chances of a draw."""

    points: Any
    weights: Any
    sizes: Any = None

    def joined(self, other: "Weighted") -> "Weighted":
        return Weighted(*(namespace(*x).concatenate(x) for x in zip(self, other, strict=True)))

    def thinned(self, count: int, rng: np.random.Generator) -> "Weighted":
        """At most `count` of them with the same expected sums: one draw from each equal share."""
        if len(self.sizes) <= count:
            return self
        ends = np.cumsum(self.sizes)
        step = ends[-1] / count
        drawn = np.searchsorted(ends, (np.arange(count) + rng.random(count)) * step)
        index, hits = np.unique(np.minimum(drawn, len(ends) - 1), return_counts=True)
        factors = (hits * step / self.sizes[index]).astype(float_dtype())
        return Weighted(self.points[index], self.weights[index] * factors, hits * step)


def as_weights(value: Any, shape: tuple[int, ...]) -> Any:
    """One number, or one for each target. A concrete array keeps its type, so it is not copied."""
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
    """People by cell, read for some rows at a time. Where there is no data there is nobody."""

    raster: Raster
    grid: Grid
    crs: str | None

    @staticmethod
    def of(raster: Raster, targets: Targets) -> "RasterWeights":
        """Other cells than the raster's own would count its people more than once, or never."""
        grid, crs = targets.source, targets.crs or targets.frame.crs
        if not (
            isinstance(grid, Grid) and is_on_cells(Grid(grid.bounds, grid.shape, crs=crs), raster)
        ):
            raise ValueError("a raster of weights needs its own cells as the targets: raster.grid")
        return RasterWeights(raster, Grid(grid.bounds, grid.shape), crs)

    def __getitem__(self, rows: slice) -> np.ndarray:
        return people_at(self.raster, cells_of(self.grid, rows)[0], self.crs)


class Summands(NamedTuple):
    """The rows of the table for one block. Only targets that have a prediction are in it.

    Attributes:
        cell: each row's target, counted from the block's first.
        weight: the target's own, times its share in the zone.
        points: the centred point of each row's target, followed by its covariates.
        lost: for each zone, the weight of the targets that have no prediction.
    """

    cell: np.ndarray
    zone: np.ndarray
    weight: Any
    points: Any
    lost: np.ndarray

    @staticmethod
    def of(targets: Targets, block: slice, weights: Any, zones: Zones) -> "Summands":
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
        if is_concrete(own):
            _check(np.asarray(own)[table.target], targets.numbers(block)[table.target])
            table = table.where(np.asarray(own)[table.target] * table.share != 0)
        cell, zone, share = table.where(np.argsort(table.zone, kind="stable"))
        weight = (own[cell] * share.astype(float_dtype())).astype(float_dtype())
        position = cell if kept is None else np.cumsum(kept)[cell] - 1
        return Summands(cell, zone, weight, points[position], lost)

    def by_zone(self) -> Iterator[tuple[int, np.ndarray, Weighted]]:
        """Each zone that has any rows, with their cells, and their points and weights."""
        zones, starts = np.unique(self.zone, return_index=True)
        for zone, start, stop in zip(zones.tolist(), starts, [*starts[1:], None], strict=False):
            rows = slice(start, stop)
            yield zone, self.cell[rows], Weighted(self.points[rows], self.weight[rows])


def review_repeats(targets: Targets, weights: Any, zones: Any) -> None:
    """Warn if most points stand several times with one weight, as in a long table's rows."""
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
    """Name the zones whose totals leave out some of their weight, the worst first."""
    share = np.divide(lost, lost + np.abs(summed), out=np.zeros(len(lost)), where=lost > 0)
    if count := int((share > _NEGLIGIBLE).sum()):
        zones = Rows(np.argsort(-share, kind="stable")[:count], of="zones")
        said = "a total leaves out {}{:.3g}% of the weight of {}, since {}"
        warn(Message(said, "up to " * (count > 1), 100 * share.max(), zones, cause))


def _check(weights: np.ndarray, targets: np.ndarray) -> None:
    if (bad := ~np.isfinite(weights) | is_fill(weights.astype(float)) & (weights < 0)).any():
        raise ValueError(
            "weights must be finite, and no fill value; give 0 for a target that does not count: "
            + list_rows(targets[bad], weights[bad], "target")
        )
