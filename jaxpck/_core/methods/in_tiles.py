"""The engine for a large grid from all the data, with its ways back to the dense solve."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from ..basics.arrays import epsilon, on_device
from ..results.streaming import Engine, Evaluated, Request
from ..runtime.chunks import call_size, in_calls, in_chunks, where_needed
from ..runtime.devices import local_mesh, on_cpu, replicate
from ..runtime.programs import program
from ..systems.solver import System
from ..systems.standardised import Standardised
from ..systems.surface import product_surface
from ..tiling.factor_forms import TiledFactors
from ..tiling.forms import Tile, TiledSurface, evaluate_tiles
from ..tiling.layout import Sources, Tiles, Tiling, cut, node_coords
from ..tiling.plan import COMPILING, dense_cost, plan, roomier
from .engines import positions, surface_engine, take

_CELL_BYTES, _LEAST_MEMORY = 60, 2**26  # on the host, which holds a row of tiles
_ROUNDING = 1000  # machine epsilons, within which two ways of solving cannot be told apart


def in_tiles(
    problem: Standardised, system: System, sources: Sources, item_bytes: int, request: Request
) -> Engine | None:
    """None where tiles would not pay. The dense solve holds `item_bytes` for each target."""
    if (tiling := planned_tiles(problem, len(system.live), sources, request)) is None:
        return None
    surface = TiledSurface.of(product_surface(problem, system, request.variable), sources)
    return tiled_engine(surface, tiling, item_bytes, request)


def planned_tiles(
    problem: Standardised, values: int, sources: Sources, request: Request
) -> Tiling | None:
    """The tiling for a system of so many values, or None where tiles would not pay."""
    if not (request.eager or on_cpu()):  # a traced way back takes branches, at which a GPU waits
        return None
    if request.targets.frame.clock:
        return None
    variance = request.variance or problem.model.exponentiated
    tiling = plan(
        problem.model, values, sources, request.targets, _tolerance(problem, request), variance
    )
    if tiling is None:
        return None
    held = _CELL_BYTES * tiling.side * request.targets.shape[1]
    return tiling if held <= max(request.memory, _LEAST_MEMORY) else None


def _tolerance(problem: Standardised, request: Request) -> float:
    return request.tolerance and max(request.tolerance, _ROUNDING * epsilon(problem.spread))


def tiled_engine(
    surface: TiledSurface | TiledFactors, tiling: Tiling, item_bytes: int, request: Request
) -> Engine:
    """Leaves that fail their checks get a roomier tiling if they are many, and then no tiling."""
    targets, mesh = request.targets, local_mesh() if request.eager else None
    dense = surface_engine(surface.dense, item_bytes, request)
    tolerance = on_device(_tolerance(surface.dense.problem, request))
    (values, sources, factors), variables = surface.sizes, np.size(surface.dense.variable)
    shared = replicate((surface, tolerance), mesh)
    down, across = (-(-x // tiling.side) for x in targets.shape)
    devices = mesh.size if mesh else 1

    def most_tiles(tiling: Tiling) -> int:
        """In a chunk. A GPU holds all the leaves of each at once."""
        (many, few), nodes = tiling.near, tiling.order**2
        leaf = 3 * (nodes + many) * (nodes + few) + 3 * tiling.leaf**2 * (few + 4)
        leaf = factors**2 * leaf + 6 * tiling.leaf**2 * (variables - 1)
        held = 3 * factors * (sources * nodes + values * (nodes + many)) + tiling.fan**2 * leaf
        return max(int(request.memory) // (held * tolerance.dtype.itemsize), 1)

    # A block is whole rows of tiles, and on a GPU enough of them for a chunk on each device.
    high = 1 if on_cpu() else int(np.clip(devices * most_tiles(tiling) // across, 1, down))
    high = -(-down // -(-down // high))

    def attempt(tiling: Tiling, first: int, wanted: np.ndarray, points: Any) -> tuple[Any, ...]:
        """The tiles' members, their results and their flags, each leaf by leaf."""
        tiles, each = cut(tiling, targets.shape, first, wanted), -(-high * across // devices)
        chunk = 1 if on_cpu() else -(-each // -(-each // most_tiles(tiling)))
        call = partial(evaluate_tiles, *shared, tiling=tiling, mesh=mesh, one_by_one=on_cpu())
        given = jax.tree.map(
            partial(in_chunks, size=chunk), _as_points(tiling, tiles, request, points)
        )
        found, good = in_calls(call, given, call_size(across, mesh) if request.eager else None)
        members = tiles.members.reshape(-1, tiling.leaf**2)
        leaves = -1, tiling.leaf**2, *np.shape(surface.dense.variable)
        found = jax.tree.map(lambda x: x.reshape(leaves)[: len(members)], found)
        return members, found, good.ravel()[: len(members)]

    def eagerly(tilings: list[Tiling], first: int, wanted: np.ndarray, points: Any) -> Evaluated:
        try:
            members, found, good = attempt(tilings[0], first, wanted, points)
        except _Unprojectable:
            return dense.evaluate(points)
        position = positions(members, len(points))
        found = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[position], found)
        if not good[members.max(axis=1) >= 0].all():
            failed, left = ~good[position // members.shape[1]], wanted.copy()
            left[wanted] = failed
            if tilings[1:] and failed.sum() * dense_cost(values, sources, True) > COMPILING / 2:
                again = eagerly(tilings[1:], first, left, points[failed])
            else:
                again = dense.evaluate(points[failed])
            for whole, part in zip(found[:3], again, strict=False):
                whole[failed] = part
        return found

    def traced(first: int, wanted: np.ndarray, points: Any) -> Evaluated:
        try:
            members, found, good = attempt(tiling, first, wanted, points)
        except _Unprojectable:
            return dense.evaluate(points)
        failed = ~good & (members.max(axis=1) >= 0)
        found = _mended(surface.dense, found, failed, take(points, members))
        position = positions(members, len(points))
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[position], found)

    def within(rows: slice, kept: np.ndarray | None) -> Callable[[Any], Evaluated]:
        first, stop, _ = rows.indices(targets.shape[0])
        shape = stop - first, targets.shape[1]
        wanted = np.ones(shape, bool) if kept is None else kept.reshape(shape)
        if not request.eager:
            return partial(traced, first, wanted)
        return partial(
            eagerly, list(dict.fromkeys([tiling, roomier(tiling, sources)])), first, wanted
        )

    return Engine(dense.evaluate, high * tiling.side * targets.shape[1], within)


class _Unprojectable(Exception):
    """A node lies where the grid's CRS does not hold, which a mask hides from the cells."""


def _as_points(tiling: Tiling, tiles: Tiles, request: Request, points: Any) -> Tile:
    grid, frame = request.targets.source, request.targets.frame

    def nodes(corners: np.ndarray, side: int) -> Any:
        coords = node_coords(grid, corners, side, tiling.order)
        try:
            found = frame.points(coords.reshape(-1, 2), grid.crs)
        except ValueError:
            raise _Unprojectable from None
        return found.reshape(*coords.shape[:-1], -1).mT

    leaves = nodes(tiles.corners[:, None] + tiling.leaf * tiles.places, tiling.leaf)
    cells = take(points, tiles.members), tiles.members >= 0
    parts: Any = tiles.probes, tiles.places, leaves, *cells
    return Tile(nodes(tiles.corners, tiling.side), *parts)


@program()
def _mended(dense: Any, found: Evaluated, failed: Array, targets: Array) -> Evaluated:
    def solve(points: Array) -> Evaluated:
        return Evaluated(*dense.problem.restore(dense.variable, *dense(points)))

    return where_needed(failed, solve, targets, found)
