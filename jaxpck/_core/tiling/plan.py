"""Whether tiles pay, and their shapes. Costs are in flops at a matrix product's rate."""

import math
from functools import cache
from itertools import product
from typing import Any, TypeVar

import jax
import numpy as np

from ..basics.aliases import Numbers
from ..basics.arrays import is_concrete, known
from ..model.lmc import LMC
from ..model.support import AtPoints, OverBlocks
from ..results.targets import Targets
from ..space.grid import Grid
from .kinks import gaps
from .layout import PROBES, Sources, Tiling, node_coords
from .scattered import cell_positions, grid_over

T = TypeVar("T")

COMPILING = 5e10  # the cost of compiling one more program
# The costs of one covariance, of one element in a sweep of an array, and of a leaf's calls.
_COVARIANCE, _PASS, _LEAF = 150, 60, 2e6
_LEAVES, _FANS, _ORDERS = (16, 32, 64), (2, 4, 8), (6, 8, 10, 12)
_SAMPLE, _MOST_SOURCES, _QUANTILE = 12, 4000, 0.98
_BAND = 2**22  # cells in a row of tiles, which the host holds at once
_SAFETY = 2.0  # about the error, in standard deviations, of a series that does not converge


def dense_cost(values: int, sources: int, variance: bool) -> float:
    """The cost of kriging one cell exactly, from `values` values that have `sources` sources."""
    return _COVARIANCE * sources + 1.2 * values**2 * variance


def plan(
    model: LMC, values: int, given: Sources, targets: Targets, tolerance: float, variance: bool
) -> Tiling | None:
    """The cheapest tiling of the targets, or None unless it clearly beats the dense solve.

    Args:
        values: the number of values in the kriging system.
        tolerance: the error allowed, in standard deviations. With 0 there are no tiles.
        variance: whether the tiles are to give the variance, or the mean alone.
    """
    sources, support, scattered = given.size, given.support, not isinstance(targets.source, Grid)
    nodes = len(support.weights) if isinstance(support, OverBlocks) else 1
    dense = dense_cost(values, sources * nodes, variance)
    # The other costs are those of one pair of factors. The mean's program is half as long.
    compiling = COMPILING / given.factors**2 / (1 if variance else 2)
    if not tolerance or dense * targets.size < compiling or (grid := grid_of(targets)) is None:
        return None
    try:
        share, inside, rings = _survey(model, given, targets, grid)
    except ValueError:  # a mask may leave out cells that cannot be projected
        return None
    scale = sources / inside.shape[1]

    @cache
    def needed(side: int, order: int) -> float:
        """The number of near sources that suffices for nearly all squares of `side` cells."""
        # The series falls by `rate` a term for a source this many radii from the centre.
        rate = (_SAFETY / tolerance) ** (1 / (order - 1))
        reach = max((1 + (rate - 1 / rate) / 2) / 2**0.5, 1)
        counts = np.count_nonzero((inside <= reach * side) | (rings <= side), axis=1)
        return scale * np.sort(counts)[int(_QUANTILE * len(counts))]

    def room(side: int, order: int, deviations: float) -> int:
        """The number `needed` plus `deviations` times its root, in eights, up to all sources."""
        most = needed(side, order)
        return min(8 * int((most + deviations * most**0.5) / 8 + 1), sources)

    # A tile that overflows loses many leaves, so it gets more room to spare.
    tilings = [
        Tiling(leaf, fan, order, (room(leaf * fan, order, 2), room(leaf, order, 0.5)), scattered)
        for leaf, fan, order in product(_LEAVES, _FANS, _ORDERS)
        if leaf * fan <= min(*grid.shape, max(_BAND // grid.shape[1], 32))
    ]
    costs = {x: _cost(x, values, sources, nodes, grid.shape, share, variance) for x in tilings}
    best = min(costs, key=costs.__getitem__, default=None)
    whole = dense * share * math.prod(grid.shape)
    return best if best and 2 * costs[best] + compiling < whole else None


def grid_of(targets: Targets) -> Grid | None:
    """The targets' own grid, or one that is laid over them if they are scattered on a surface."""
    if isinstance(source := targets.source, Grid):
        return source
    return grid_over(np.asarray(source)) if is_concrete(source) and source.shape[1] == 2 else None


def with_more_slots(tiling: Tiling, sources: int) -> Tiling:
    """The tiling with up to three times the near sources, for tiles that fail, as in a cluster."""
    many = min(3 * tiling.near[0], sources)
    return tiling._replace(near=(many, min(3 * tiling.near[1], many)))


def _cost(
    tiling: Tiling,
    values: int,
    sources: int,
    nodes: int,
    shape: tuple[int, int],
    share: float,
    variance: bool,
) -> float:
    """The cost of a tiling on a grid of this shape, of whose cells a `share` is wanted.

    Args:
        nodes: the number of points that stand for a target's block, or 1 for a point.
    """
    (many, few), size, each = tiling.near, tiling.order**2, _COVARIANCE * nodes + _PASS
    tile = 4 * _LEAF + dense_cost(values, sources * nodes, variance) * (size + PROBES)
    leaf = _LEAF + size * (each + 8 * tiling.order) * many + tiling.leaf**2 * few * each
    if variance:
        spreading = 4 * (size if tiling.scattered else tiling.order)
        tile += values * (2 * (size + many) ** 2 + _PASS * many)
        leaf += size * (2 * (size + many) ** 2 + 4 * size * many)
        leaf += tiling.leaf**2 * few * (2 * few + spreading + 2 * _PASS)
    tiles, leaves = (np.ceil(np.divide(shape, x)).prod() for x in (tiling.side, tiling.leaf))
    return tiles * tile * share**0.5 + leaves * leaf * share


def _survey(
    model: LMC, sources: Sources, targets: Targets, grid: Grid
) -> tuple[float, np.ndarray, np.ndarray]:
    """Sample the grid, to learn how many sources lie near a typical cell.

    What is traced gets a stand-in. A plan that then proves too small is slow, and not wrong.

    Returns:
        The share of the cells that are wanted; and the `gaps` from sampled cells to sampled
        sources, and to the nearest ring of each, as `(cells, sources)` arrays in radii of a cell.
    """
    rng = np.random.default_rng(0)
    points, count, support = sources.points, sources.size, sources.support
    cells = rng.integers(0, np.subtract(grid.shape, 1).clip(1), (16 * _SAMPLE**2, 2))
    kept = np.ones(len(cells), bool)
    if grid is not targets.source:
        sample = np.asarray(targets.source)[rng.integers(targets.size, size=len(cells))]
        cells = cell_positions(grid, sample).T.clip(0, grid.shape).astype(int)
    elif callable(grid.mask):
        kept = np.asarray(grid.mask(grid.x[None, cells[:, 1]], grid.y[None, cells[:, 0]]))[0]
    elif grid.mask is not None:
        kept = grid.mask[cells[:, 0], cells[:, 1]]
    frame = _known(targets.frame, {"origin": 0.0, "axes": np.eye(3)})
    coords = node_coords(grid, cells[np.argsort(~kept, kind="stable")[: _SAMPLE**2]], 2, 1, 2)
    corners = frame.points(coords.reshape(-1, 2), targets.crs).T.reshape(-1, _SAMPLE**2, 4)
    if points is None:
        anywhere = rng.uniform(grid.bounds[:2], grid.bounds[2:], (min(count, _MOST_SOURCES), 2))
        points = frame.points(anywhere, targets.crs).T
    points = points[:, rng.permutation(points.shape[1])[:_MOST_SOURCES]]
    # No ring holds more sites than one of about this radius.
    scale = 0.4 * np.ptp(points, axis=1).max()
    model = _known(model, {"scale": scale, "ratio": 0.5, "angle": 45.0, "axes": frame.axes})
    inside, rings = gaps(model, AtPoints(), points, corners)
    rings = np.min(rings, axis=0) if rings else np.full_like(inside, np.inf)
    if isinstance(support, OverBlocks) and (offsets := known(support.offsets)) is not None:
        radius = np.linalg.norm(corners[:, :, 0] - corners[:, :, 3], axis=0)[:, None] / 2
        inside, rings = (
            x - np.linalg.norm(offsets, axis=0).max() / radius for x in (inside, rings)
        )
    return max(float(kept.mean()), 1 / len(kept)), inside, rings


def _known(tree: T, stand_ins: dict[str, float | Numbers | None]) -> T:
    """Copy a pytree to the host. A traced array gets the stand-in of its field's name, or 1."""

    def leaf(path: Any, x: Numbers) -> np.ndarray:
        found = known(x)
        return np.full(x.shape, stand_ins.get(path[-1].name, 1.0)) if found is None else found

    return jax.tree.map_with_path(leaf, tree)
