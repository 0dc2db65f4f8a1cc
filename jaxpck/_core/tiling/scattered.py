"""Scattered targets, sorted into the leaves of a grid that is laid over them.

A leaf has room for as many targets as it has cells. A leaf with more targets is repeated until they
fit, and a tile is repeated likewise if it then has too many leaves.
"""

import numpy as np

from ..neighborhoods.grouping import ranks
from ..space.grid import Grid
from .layout import Tiles, Tiling, probes_among

MOST_SCATTERED = 2**22  # targets that the host sorts at once
_FULL = 0.92  # the mean share of a leaf's slots in use, at which few even leaves overflow
_SAMPLE, _OUTLYING, _MARGIN = 10_000, 0.001, 0.1


def grid_over(coords: np.ndarray) -> Grid | None:
    """A grid with about a cell for each of `(m, 2)` targets, unless they lie along a line.

    A few targets far from the rest stay outside, so that they do not coarsen it.
    """
    sample = coords[:: len(coords) // _SAMPLE + 1]
    low, high = np.quantile(sample, [_OUTLYING, 1 - _OUTLYING], axis=0)
    margin = _MARGIN * (high - low)
    low = np.maximum(low - margin, [axis.min() for axis in coords.T])
    high = np.minimum(high + margin, [axis.max() for axis in coords.T])
    if (area := (high - low).prod()) == 0:
        return None
    size = (area * _FULL / min(len(coords), MOST_SCATTERED)) ** 0.5
    columns, rows = ((high - low) // size).astype(int) + 1
    return Grid((*low, *(low + size * np.array([columns, rows]))), (rows, columns))


def cell_positions(grid: Grid, coords: np.ndarray) -> np.ndarray:
    """The `(2, m)` rows and columns of `(m, 2)` targets, counted from the grid's outer edge."""
    (west, _, _, north), (width, height) = grid.bounds, grid.resolution
    return np.stack([(north - coords[:, 1]) / height, (coords[:, 0] - west) / width])


def sort_into_tiles(tiling: Tiling, grid: Grid, coords: np.ndarray) -> Tiles | None:
    """Sort `(m, 2)` targets into tiles, leaving out those beyond them. None if none is left."""
    fan, slots = tiling.fan, tiling.leaf**2
    down, across = (-(-x // tiling.side) for x in grid.shape)
    within = cell_positions(grid, coords)
    within /= tiling.leaf
    inside = (within.min(axis=0) >= 0) & (within[0] <= down * fan) & (within[1] <= across * fan)
    if not inside.any():
        return None
    row, column = (
        x.clip(0, n * fan - 1).astype(np.int32) for x, n in zip(within, (down, across), strict=True)
    )
    for axis, first in zip(within, (row, column), strict=True):  # in place, as they are long
        axis -= first + 0.5
        np.clip(2 * axis, -1, 1, out=axis)
    # Leaves are numbered tile by tile. The last number is for the targets outside.
    count = down * across * fan**2
    numbers = np.arange(count).reshape(down, across, fan, fan).swapaxes(1, 2).astype(np.int32)
    leaves = np.where(inside, numbers.reshape(down * fan, -1)[row, column], count)
    order = np.argsort(leaves.astype(np.min_scalar_type(count)), kind="stable")
    sizes = np.bincount(leaves, minlength=count + 1)[:-1]

    pieces, leaf_of = _in_rows(order[: sizes.sum()], sizes, slots)
    tile_sizes = np.bincount(leaf_of // fan**2, minlength=down * across)
    held, tile_of = _in_rows(np.arange(len(pieces)), tile_sizes, fan**2)
    members = pieces[held]
    members[held < 0] = -1
    places = np.stack(np.divmod(leaf_of[held] % fan**2, fan), axis=-1).astype(np.int32)
    offsets = np.moveaxis(within.take(members, axis=1), 0, 2)
    corners = tiling.side * np.stack(np.divmod(tile_of, across), axis=1)
    return Tiles(corners, places, members, np.stack([*map(probes_among, members)]), offsets)


def _in_rows(items: np.ndarray, sizes: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Lay out consecutive runs of items, of these `sizes`, in rows of one width.

    Returns:
        The `(rows, width)` table, in which each run starts a row and is padded with -1; and the run
        that each row belongs to.
    """
    rows = -(-sizes // width)
    run = np.repeat(np.arange(len(sizes)), rows)
    table = np.full((len(run), width), -1, np.int32)
    table[np.arange(width) < (sizes[run] - width * ranks(rows))[:, None]] = items
    return table, run
