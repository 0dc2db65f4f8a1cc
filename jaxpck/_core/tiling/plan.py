"""Whether tiles pay, and their shapes. Costs are in flops at a matrix product's rate."""

from itertools import product
from typing import Any

import jax
import numpy as np

from ..basics.arrays import known
from ..model.lmc import LMC
from ..model.support import AtPoints, OverBlocks
from ..results.targets import Targets
from ..space.grid import Grid
from .kinks import gaps
from .layout import PROBES, Sources, Tiling, node_coords

COMPILING = 5e10  # what one more program costs
_COVARIANCE, _PASS, _LEAF = 150, 60, 2e6  # one covariance, one sweep of an array, a leaf's calls
_LEAVES, _FANS, _ORDERS = (16, 32, 64), (2, 4, 8), (6, 8, 10, 12)
_SAMPLE, _MOST_SOURCES, _QUANTILE = 12, 4000, 0.98
_BAND = 2**22  # cells in a row of tiles, which the host holds at once
_SAFETY = 2.0  # about the error, in standard deviations, of a series that does not converge


def dense_cost(values: int, sources: int, variance: bool) -> float:
    """That of a cell, for so many covariances."""
    return _COVARIANCE * sources + 1.2 * values**2 * variance


def plan(
    model: LMC, values: int, given: Sources, targets: Targets, tolerance: float, variance: bool
) -> Tiling | None:
    """The cheapest tiling for so many values, if it clearly beats the dense solve."""
    grid, sources, support = targets.source, given.size, given.support
    nodes = len(support.weights) if isinstance(support, OverBlocks) else 1
    dense = dense_cost(values, sources * nodes, variance)
    compiling = COMPILING / given.factors**2  # the other costs are those of one pair of factors
    if not isinstance(grid, Grid) or not tolerance or dense * targets.size < compiling:
        return None
    try:
        share, inside, rings = _survey(model, given, targets)
    except ValueError:  # a mask may leave out cells that cannot be projected
        return None
    scale = sources / inside.shape[1]

    def capacity(side: int, order: int) -> int:
        # The series falls by `rate` a term for a source this many radii from the centre.
        rate = (_SAFETY / tolerance) ** (1 / (order - 1))
        reach = max((1 + (rate - 1 / rate) / 2) / 2**0.5, 1)
        counts = np.count_nonzero((inside <= reach * side) | (rings <= side), axis=1)
        most = scale * np.quantile(counts, _QUANTILE)
        return min(8 * int((most + most**0.5) / 8 + 1), sources)

    sides = {leaf * fan for leaf in _LEAVES for fan in (1, *_FANS)}
    near = {key: capacity(*key) for key in product(sides, _ORDERS)}
    tilings = [
        Tiling(leaf, fan, order, (many := near[leaf * fan, order], min(near[leaf, order], many)))
        for leaf, fan, order in product(_LEAVES, _FANS, _ORDERS)
        if leaf * fan <= min(*grid.shape, max(_BAND // grid.shape[1], 32))
    ]
    costs = {x: _cost(x, values, sources, nodes, grid.shape, share) for x in tilings}
    best = min(costs, key=costs.__getitem__, default=None)
    whole = dense * share * targets.size
    return (
        best if best and 2 * costs[best] + compiling + values**3 * (not variance) < whole else None
    )


def roomier(tiling: Tiling, sources: int) -> Tiling:
    """For the tiles that a plan could not serve, as in a cluster."""
    many = min(3 * tiling.near[0], sources)
    return tiling._replace(near=(many, min(3 * tiling.near[1], many)))


def _cost(
    tiling: Tiling, values: int, sources: int, nodes: int, shape: tuple[int, int], share: float
) -> float:
    (many, few), size, each = tiling.near, tiling.order**2, _COVARIANCE * nodes + _PASS
    tile = dense_cost(values, sources * nodes, True) * (size + PROBES)
    tile += values * (2 * (size + many) ** 2 + _PASS * many)
    leaf = _LEAF + size * (2 * (size + many) ** 2 + 4 * size * many + each * many)
    leaf += tiling.leaf**2 * few * (2 * few + 4 * tiling.order + each + 2 * _PASS)
    tiles, leaves = (np.ceil(np.divide(shape, x)).prod() for x in (tiling.side, tiling.leaf))
    return tiles * tile * share**0.5 + leaves * leaf * share


def _survey(model: LMC, sources: Sources, targets: Targets) -> tuple[float, np.ndarray, np.ndarray]:
    """The share of the cells that are wanted, and the `gaps` about some of them, in cells.

    What is traced gets a stand-in. A plan that then proves too small is slow, and not wrong.
    """
    grid, rng = targets.source, np.random.default_rng(0)
    points, count, support = sources.points, sources.size, sources.support
    cells = rng.integers(0, np.subtract(grid.shape, 1).clip(1), (16 * _SAMPLE**2, 2))
    kept = np.ones(len(cells), bool)
    if callable(grid.mask):
        kept = np.asarray(grid.mask(grid.x[None, cells[:, 1]], grid.y[None, cells[:, 0]]))[0]
    elif grid.mask is not None:
        kept = grid.mask[cells[:, 0], cells[:, 1]]
    frame = _known(targets.frame, {"origin": 0.0, "axes": np.eye(3)})
    coords = node_coords(grid, cells[np.argsort(~kept, kind="stable")[: _SAMPLE**2]], 2, 2)
    corners = frame.points(coords.reshape(-1, 2), grid.crs).T.reshape(-1, _SAMPLE**2, 4)
    if points is None:
        anywhere = rng.uniform(grid.bounds[:2], grid.bounds[2:], (min(count, _MOST_SOURCES), 2))
        points = frame.points(anywhere, grid.crs).T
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


def _known(tree: Any, stand_ins: dict[str, Any]) -> Any:
    """On the host, with these stand-ins by the name of the field for what is traced."""

    def leaf(path: Any, x: Any) -> np.ndarray:
        found = known(x)
        return np.full(x.shape, stand_ins.get(path[-1].name, 1.0)) if found is None else found

    return jax.tree.map_with_path(leaf, tree)
