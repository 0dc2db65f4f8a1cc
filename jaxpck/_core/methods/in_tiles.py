"""The engine that predicts many targets from all the data in tiles; see `tiling/layout`.

Targets whose leaf fails its check of the error fall back on the *dense* solve, which is exact.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..basics.aliases import Numbers
from ..basics.arrays import epsilon, on_device
from ..results.streaming import Engine, Evaluate, Evaluated, Request
from ..runtime.chunks import call_size, in_calls, in_chunks, in_parallel_calls, where_needed
from ..runtime.devices import local_mesh, on_cpu, replicate
from ..runtime.programs import program
from ..space.grid import Grid
from ..systems.low_rank.surface import FactorSurface
from ..systems.solver import System
from ..systems.standardised import Standardised
from ..systems.surface import Surface, product_surface
from ..tiling.factor_forms import TiledFactors
from ..tiling.forms import Tile, TiledSurface, evaluate_tiles
from ..tiling.layout import Sources, Tiles, Tiling, cut, node_coords
from ..tiling.mean_forms import TiledMean
from ..tiling.plan import COMPILING, dense_cost, grid_of, plan, with_more_slots
from ..tiling.scattered import MOST_SCATTERED, sort_into_tiles
from .engines import positions, surface_engine, take

_CELL_BYTES, _LEAST_MEMORY = 60, 2**26  # bytes on the host, which holds a row of tiles
_ROUNDING = 1000  # machine epsilons, within which two ways of solving cannot be told apart
# Without a variance, this share of the field's standard deviation stands in for the kriging one.
_UNKNOWN_DEVIATION = 0.1

Tiled = TiledSurface | TiledMean | TiledFactors
# Cuts the targets that a mask flags into tiles. It gives None if they have no tile.
Cutter = Callable[[Tiling, np.ndarray], Tiles | None]


def in_tiles(
    problem: Standardised, system: System, sources: Sources, item_bytes: int, request: Request
) -> Engine | None:
    """The engine of a mean and a variance in tiles, or None where tiles would not pay.

    Args:
        item_bytes: the working memory that the dense solve takes for each target.
    """
    if (tiling := planned_tiles(problem, len(system.live), sources, request)) is None:
        return None
    surface = TiledSurface.of(product_surface(problem, system, request.variable), sources)
    return tiled_engine(surface, tiling, item_bytes, request)


def planned_tiles(
    problem: Standardised, values: int, sources: Sources, request: Request, variance: bool = True
) -> Tiling | None:
    """The tiling for a system of `values` values, or None where tiles would not pay.

    Args:
        variance: whether the tiles work out the variance; False for a `TiledMean`.
    """
    targets, on_grid = request.targets, isinstance(request.targets.source, Grid)
    # When traced, falling back on the dense solve takes branches, at which a GPU waits.
    if targets.frame.clock or not (request.eager or (on_cpu() and on_grid)):
        return None
    tolerance = _tolerance(problem, request, variance)
    tiling = plan(problem.model, values, sources, targets, tolerance, variance)
    if tiling is None:
        return None
    # Tiles that work out an unwanted variance must still beat the dense mean.
    unwanted = variance and not (request.variance or problem.model.exponentiated)
    if unwanted and dense_cost(values, sources.size, False) * targets.size < COMPILING + values**3:
        return None
    held = tiling.side * targets.shape[1] if on_grid else 2 * min(targets.size, MOST_SCATTERED)
    return tiling if _CELL_BYTES * held <= max(request.memory, _LEAST_MEMORY) else None


def _tolerance(problem: Standardised, request: Request, variance: bool) -> float:
    """The error allowed, in standard deviations: 0 for no tiles, and otherwise above rounding."""
    wanted = request.tolerance * (1 if variance else _UNKNOWN_DEVIATION)
    return wanted and max(wanted, _ROUNDING * epsilon(problem.spread))


def tiled_engine(surface: Tiled, tiling: Tiling, item_bytes: int, request: Request) -> Engine:
    """The engine that evaluates a tiled surface.

    Leaves that fail their checks are tried again with more near sources if they are many and the
    request is eager. Those that are left get the dense solve.
    """
    targets, mesh = request.targets, local_mesh() if request.eager else None
    variance, grid = not isinstance(surface, TiledMean), grid_of(targets)
    assert grid is not None
    tolerance = on_device(_tolerance(surface.dense.problem, request, variance))
    dense = surface_engine(surface.dense, item_bytes, request).evaluate
    job = _TiledJob(*replicate((surface, tolerance), mesh), dense, request, grid, mesh)
    tilings = list(dict.fromkeys([tiling, with_more_slots(tiling, surface.sizes[1])]))

    def in_band(rows: slice, kept: np.ndarray | None) -> Evaluate:
        first, stop, _ = rows.indices(grid.shape[0])
        shape = stop - first, grid.shape[1]
        wanted = np.ones(shape, bool) if kept is None else kept.reshape(shape)

        def cutter(tiling: Tiling, wanted: np.ndarray) -> Tiles:
            return cut(tiling, grid.shape, first, wanted)

        if request.eager:
            return partial(job.eagerly, tilings, cutter, wanted)
        return partial(job.traced, tiling, cutter(tiling, wanted))

    def scattered(rows: slice, _: np.ndarray | None) -> Evaluate:
        coords = np.asarray(targets.source[rows])

        def cutter(tiling: Tiling, wanted: np.ndarray) -> Tiles | None:
            return sort_into_tiles(tiling, grid, coords if wanted.all() else coords[wanted])

        return partial(job.eagerly, tilings, cutter, np.ones(len(coords), bool))

    if tiling.scattered:
        return Engine(dense, MOST_SCATTERED, scattered)
    return Engine(dense, job.rows_of_tiles(tiling) * tiling.side * grid.shape[1], in_band)


class _Unprojectable(Exception):
    """A node lies where the targets' CRS does not hold, though no wanted target does."""


@dataclass(frozen=True)
class _TiledJob:
    """A tiled surface on its devices, with the request that it serves.

    Attributes:
        dense: the exact solve at any points, for the targets that tiles cannot serve.
        grid: the targets' own grid, or the one that is laid over them.
    """

    surface: Tiled
    tolerance: Array
    dense: Evaluate
    request: Request
    grid: Grid
    mesh: Mesh | None

    def rows_of_tiles(self, tiling: Tiling) -> int:
        """The rows of tiles in a block: on a GPU, enough of them for a chunk on each device."""
        down, across = (-(-x // tiling.side) for x in self.grid.shape)
        most = self._devices * self._most_tiles(tiling) // across
        return -(-down // -(-down // (1 if on_cpu() else int(np.clip(most, 1, down)))))

    def eagerly(
        self, tilings: list[Tiling], cutter: Cutter, wanted: np.ndarray, points: Numbers
    ) -> Evaluated:
        """Predict at the `wanted` targets' points by the first tiling, and redo those that fail.

        They go to the next tiling if they are enough to repay compiling it, or else to `dense`.
        """
        try:
            if (tiles := cutter(tilings[0], wanted)) is None:
                return self.dense(points)
            members, found, good = self._attempt(tilings[0], tiles, points)
        except _Unprojectable:
            return self.dense(points)
        position = positions(members, len(points))
        found = _in_order(found, position)
        if good[members.max(axis=1) >= 0].all() and position.min() >= 0:
            return found
        failed, left = ~good[position // members.shape[1]] | (position < 0), wanted.copy()
        left[wanted] = failed
        each = dense_cost(*self.surface.sizes[:2], found.variance is not None)
        if tilings[1:] and failed.sum() * each > COMPILING / 2:
            again = self.eagerly(tilings[1:], cutter, left, points[failed])
        else:
            again = self.dense(points[failed])
        for whole, part in zip(*map(jax.tree.leaves, (found, again)), strict=True):
            whole[failed] = part
        return found

    def traced(self, tiling: Tiling, tiles: Tiles, points: Numbers) -> Evaluated:
        """Evaluate the points of these tiles as part of the caller's computation."""
        try:
            members, found, good = self._attempt(tiling, tiles, points)
        except _Unprojectable:
            return self.dense(points)
        failed = ~good & (members.max(axis=1) >= 0)
        found = _solve_failed_leaves(self.surface.dense, found, failed, take(points, members))
        return _in_order(found, positions(members, len(points)))

    @property
    def _devices(self) -> int:
        return self.mesh.size if self.mesh else 1

    def _most_tiles(self, tiling: Tiling) -> int:
        """The number of tiles that fit in a chunk. A GPU holds all the leaves of each at once."""
        (many, few), nodes = tiling.near, tiling.order**2
        values, sources, factors = self.surface.sizes
        leaf = 3 * (nodes + many) * (nodes + few) + 3 * tiling.leaf**2 * (few + 4)
        others = 6 * (np.size(self.surface.dense.variable) - 1) + 2 * nodes * tiling.scattered
        leaf = factors**2 * leaf + tiling.leaf**2 * others
        held = 3 * factors * (sources * nodes + values * (nodes + many)) + tiling.fan**2 * leaf
        held //= 2 if isinstance(self.surface, TiledMean) else 1
        return max(int(self.request.memory) // (held * self.tolerance.dtype.itemsize), 1)

    def _attempt(
        self, tiling: Tiling, tiles: Tiles, points: Numbers
    ) -> tuple[np.ndarray, Evaluated, Array]:
        """Evaluate tiles, without falling back on the dense solve.

        Returns:
            The `(leaves, cells)` indices of the targets, their predictions, and `(leaves,)` flags
            for the leaves that can be trusted.
        """
        across, mesh = -(-self.grid.shape[1] // tiling.side), self.mesh
        each = -(-self.rows_of_tiles(tiling) * across // self._devices)
        chunk = 1 if on_cpu() else -(-each // -(-each // self._most_tiles(tiling)))
        options = {"tiling": tiling, "mesh": mesh, "one_by_one": on_cpu()}
        call = partial(evaluate_tiles, self.surface, self.tolerance, **options)
        given = jax.tree.map(partial(in_chunks, size=chunk), self._as_points(tiling, tiles, points))
        if tiling.scattered:  # they are all one block, so the cores must share it
            found, good = in_parallel_calls(call, given, True, mesh)
        else:
            size = call_size(across, mesh) if self.request.eager else None
            found, good = in_calls(call, given, size)
        members = tiles.members.reshape(-1, tiling.leaf**2)
        leaves = -1, tiling.leaf**2, *np.shape(self.surface.dense.variable)
        found = jax.tree.map(lambda x: x.reshape(leaves)[: len(members)], found)
        return members, found, good.ravel()[: len(members)]

    def _as_points(self, tiling: Tiling, tiles: Tiles, points: Numbers) -> Tile:
        """The tiles as a stacked `Tile`, with their nodes and their targets as centred points."""
        targets = self.request.targets

        def nodes(corners: np.ndarray, side: int) -> Any:
            coords = node_coords(self.grid, corners, side, tiling.span(side), tiling.order)
            try:
                found = targets.frame.points(coords.reshape(-1, 2), targets.crs)
            except ValueError:
                raise _Unprojectable from None
            return found.reshape(*coords.shape[:-1], -1).mT

        leaves = nodes(tiles.corners[:, None] + tiling.leaf * tiles.places, tiling.leaf)
        offsets = jax.tree.map(lambda x: x.astype(points.dtype, copy=False), tiles.offsets)
        cells = take(points, tiles.members), tiles.members >= 0, offsets
        parts: Any = tiles.probes, tiles.places, leaves, *cells
        return Tile(nodes(tiles.corners, tiling.side), *parts)


def _in_order(by_leaf: Evaluated, position: np.ndarray) -> Evaluated:
    """Rearrange results from `(leaves, cells)` into the order of the targets."""
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[position], by_leaf)


@program()
def _solve_failed_leaves(
    dense: Surface | FactorSurface, found: Evaluated, failed: Array, targets: Array
) -> Evaluated:
    """Replace the results of the `failed` leaves by the dense solve at their `targets`."""

    def solve(points: Array) -> Evaluated:
        return Evaluated(*dense.problem.restore(dense.variable, *dense(points)))

    return where_needed(failed, solve, targets, found)
