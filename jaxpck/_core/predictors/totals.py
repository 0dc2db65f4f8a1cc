"""Weighted sums of a map over zones, in bounded memory.

A sum's variance is the double sum of the covariances between the targets' errors. One of the two
sums runs over every target. The other does too in a small zone, and in a large one over a sample
of *anchors*, drawn in proportion to weight times standard deviation.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..basics.arrays import as_numbers, float_dtype, is_concrete, known, namespace, to_host
from ..basics.fills import is_fill
from ..basics.messages import warn
from ..basics.wording import list_rows
from ..methods.error_sums import CHUNK, ErrorSums
from ..methods.log_linear import LogLinear
from ..methods.method import Method
from ..rasters.raster import Raster, is_on_cells, people_at
from ..results.streaming import Request
from ..results.targets import Targets
from ..runtime.progress import with_progress
from ..space.grid import Grid, cells_of
from ..space.zones import Zones

_BLOCK = 2**18  # targets on the host at once
_PAIRS, _MOST_ANCHORS = 2**25, 16 * CHUNK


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


def totals(
    method: Method,
    request: Request,
    mapped: Iterable[tuple[slice, Any, Any]],
    weights: Any,
    zones: Zones,
) -> tuple[Any, Any, bool]:
    """Each zone's mean and variance, and whether no weight is negative.

    `mapped` gives blocks of the targets, with the means and the variances there.
    """
    most = int(
        np.clip(_PAIRS // max(request.targets.size, 1) // CHUNK * CHUNK, CHUNK, _MOST_ANCHORS)
    )
    if isinstance(grid := request.targets.source, Grid):
        zones.review(grid, grid.crs or request.targets.frame.crs)
    sums: list[Any] = [0.0] * zones.number
    levers: list[Any] = [0.0] * zones.number
    link = method if isinstance(method, LogLinear) and method.adds_error else None
    anchors: dict[int, Weighted] = {}
    rng, reached, positive = np.random.default_rng(0), set(), True
    for block, mean, variance in _regrouped(mapped):
        for zone, cells, own in _members(request, block, weights, zones):
            reached.add(zone)
            sums[zone] += (own.weights * mean.ravel()[cells]).sum()
            if link:
                parts = own.weights * link.steepness(mean.ravel()[cells])
                levers[zone] += (parts[:, None] * link.split(own.points)[1]).sum(axis=0)
            if (sizes := known(own.weights)) is not None:
                positive &= bool((sizes >= 0).all())
            if variance is not None:
                sizes = np.ones(len(cells)) if sizes is None else np.abs(sizes).astype(float)
                if (spread := known(variance)) is not None:
                    sizes *= np.sqrt(np.nan_to_num(spread.ravel()[cells]).astype(float)) + 1e-300
                own = own._replace(sizes=sizes)
                own = anchors[zone].joined(own) if zone in anchors else own
                anchors[zone] = own.thinned(_MOST_ANCHORS, rng)
    if len(reached) < zones.number:
        warn(
            f"{zones.number - len(reached):,} of {zones.number:,} zones hold no target with a "
            "weight, and are NaN"
        )
        sums = [x if zone in reached else np.nan for zone, x in enumerate(sums)]
    mean = _stacked(sums)
    if not request.variance:
        return mean, None, positive
    errors = ErrorSums(method, request.variable, zones.number)
    anchors = {zone: own.thinned(most, rng) for zone, own in anchors.items()}
    blocks = request.targets.blocks(_BLOCK if request.eager else request.targets.size)
    for block in with_progress(blocks, len(blocks), "summing"):
        members = {zone: own for zone, _, own in _members(request, block, weights, zones)}
        errors.add({zone: (anchors[zone][:2], own[:2]) for zone, own in members.items()})
    variances = errors.variances(sums)
    if link:
        for zone in reached:
            lever = levers[zone][None]
            variances[zone] = link.with_slope_error(variances[zone], lever, request.variable)[0]
    return mean, _stacked(variances) + 0 * mean, positive


def _stacked(values: list[Any]) -> Any:
    values = to_host(values) if is_concrete(values) else values
    return namespace(values).asarray(values, float_dtype())


def _regrouped(mapped: Iterable[tuple[slice, Any, Any]]) -> Iterator[tuple[slice, Any, Any]]:
    """Small blocks joined, since each block costs a search of the zones."""
    held: list[tuple[slice, Any, Any]] = []

    def joined() -> tuple[slice, Any, Any]:
        blocks, *layers = zip(*held, strict=True)
        mean, variance = (
            x[0] if len(x) == 1 or x[0] is None else np.concatenate(x) for x in layers
        )
        held.clear()
        return slice(blocks[0].start, blocks[-1].stop), mean, variance

    for part in mapped:
        held.append(part)
        if sum(x[1].size for x in held) >= _BLOCK:
            yield joined()
    if held:
        yield joined()


def _members(
    request: Request, block: slice, weights: Any, zones: Zones
) -> Iterator[tuple[int, np.ndarray, Weighted]]:
    """Each zone with some of a block's targets: their cells in the block, and themselves."""
    targets, own = request.targets, weights[block].ravel()
    points, kept = targets.points(block)
    cells = np.arange(len(points)) if kept is None else np.flatnonzero(kept)
    coords = (
        cells_of(targets.source, block)[0][cells]
        if isinstance(targets.source, Grid)
        else targets.source[block]
    )
    for zone, index, share in zones.members(block, kept, coords, targets.crs or targets.frame.crs):
        if is_concrete(own):
            _check(own[cells[index]], cells[index] + block.start * math.prod(targets.shape[1:]))
            index, share = (x[own[cells[index]] != 0] for x in (index, share))
        if len(index):
            weight = (own[cells[index]] * share.astype(float_dtype())).astype(float_dtype())
            yield zone, cells[index], Weighted(points[index], weight)


def _check(weights: np.ndarray, rows: np.ndarray) -> None:
    if (bad := ~np.isfinite(weights) | is_fill(weights.astype(float)) & (weights < 0)).any():
        raise ValueError(
            "weights must be finite, and no fill value; give 0 for a target that does not count: "
            + list_rows(rows[bad], weights[bad], "target")
        )
