"""Targets cut into square tiles and leaves, each with its Chebyshev nodes.

- A *tile* is a square of `fan x fan` leaves, and a *leaf* a square of `leaf x leaf` grid cells.
- Each tile and each leaf has `R = order^2` *nodes*, between which covariances are interpolated.
- A *source* is a point at which the data enter a covariance: a value's site, or one of the points
  that stand for its area. The covariances with the *near* sources are not interpolated.
- A *probe* is a cell that is also solved exactly, as a check.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from ..model.support import AtPoints
from ..space.grid import Grid

PROBES = 16  # cells of a tile that are also solved densely
_GOLDEN = (5**0.5 - 1) / 2


class Sources(NamedTuple):
    """`M` points, whose weighted covariances with a target add up to those of the values.

    Attributes:
        points: `(d, M)` positions on the host, or None if they are traced.
        size: the number `M`.
        slots, weights: `(M,)` the value that each source is a part of, in ascending order, and its
            share in that value. None if each source is a whole value.
        support: the support of the targets.
        factors: the number of a low-rank model's factors, each of which has its own covariances.
    """

    points: np.ndarray | None
    size: int
    slots: np.ndarray | None
    weights: np.ndarray | None
    support: AtPoints
    factors: int = 1


class Tiling(NamedTuple):
    """The sizes of the tiles and their leaves, which depend on neither the memory nor the devices.

    Attributes:
        leaf: the number of cells along a leaf's side.
        fan: the number of leaves along a tile's side.
        order: the number of nodes along the side of a tile or of a leaf.
        near: how many sources a tile, and then a leaf, does not interpolate.
        scattered: whether the targets lie anywhere within the cells, and not at their centres.
    """

    leaf: int
    fan: int
    order: int
    near: tuple[int, int]
    scattered: bool = False

    @property
    def side(self) -> int:
        """The number of cells along a tile's side."""
        return self.leaf * self.fan

    def span(self, side: int) -> int:
        """The distance, in cells, from the first node of a square with this side to its last."""
        return side if self.scattered else side - 1


class Tiles(NamedTuple):
    """Tiles and the targets that they hold. In each, the leaves with a wanted cell come first.

    Attributes:
        corners: `(tiles, 2)` row and column of each tile's first cell in the grid.
        places: `(tiles, leaves, 2)` row and column of each leaf within its tile.
        members: `(tiles, leaves, cells)` number of each wanted cell, or -1.
        probes: `(tiles, PROBES)` positions of the probes in each tile's flattened `members`.
        offsets: `(tiles, leaves, 2, cells)` rows and columns of scattered targets, from -1 to 1
            across their leaf.
    """

    corners: np.ndarray
    places: np.ndarray
    members: np.ndarray
    probes: np.ndarray
    offsets: np.ndarray | None = None


def cut(tiling: Tiling, shape: tuple[int, ...], first: int, wanted: np.ndarray) -> Tiles:
    """Cut a band of a grid's rows into tiles, and number its wanted cells in order.

    The last tiles move back into the grid, since beyond it a projection may not hold.

    Args:
        shape: the shape of the whole grid.
        first: the band's first row.
        wanted: `(rows, columns)` flags for the cells of the band. A tile with none is left out.
    """
    side, leaf, fan = tiling.side, tiling.leaf, tiling.fan
    numbers = np.full(wanted.shape, -1, np.int32)
    numbers[wanted] = np.arange(np.count_nonzero(wanted), dtype=np.int32)
    found = []
    for row in range(0, len(wanted), side):
        for column in range(0, shape[1], side):
            part = numbers[row : row + side, column : column + side]
            if part.max() < 0:
                continue
            members = np.full((side, side), -1, np.int32)
            members[-part.shape[0] :, -part.shape[1] :] = part
            members = members.reshape(fan, leaf, fan, leaf).swapaxes(1, 2).reshape(fan**2, -1)
            order = np.argsort(members.max(axis=1) < 0, kind="stable").astype(np.int32)
            members = members[order]
            corner = np.add((first + row, column), part.shape) - side
            places = np.stack(np.divmod(order, fan), axis=1)
            found.append((corner, places, members, probes_among(members)))
    return Tiles(*map(np.stack, zip(*found, strict=True)))


def probes_among(members: np.ndarray) -> np.ndarray:
    """The positions of `PROBES` of one tile's wanted cells, spread evenly over them."""
    cells = np.flatnonzero(members >= 0).astype(np.int32)
    spread = (np.arange(PROBES) + np.arange(1, PROBES + 1) * _GOLDEN % 1) / PROBES
    return cells[(spread * len(cells)).astype(int)]


def node_coords(grid: Grid, corners: np.ndarray, side: int, span: int, order: int) -> np.ndarray:
    """The `(..., order^2, 2)` coordinates of the nodes of squares on a grid, row by row.

    Args:
        corners: `(..., 2)` row and column of each square's first cell.
        side, span: a square's side, and the distance from its first node to its last, in cells.
    """
    steps = (side + span * lobatto(order)) / 2
    x = grid.bounds[0] + (corners[..., 1, None, None] + steps) * grid.resolution[0]
    y = grid.bounds[3] - (corners[..., 0, None, None] + steps[:, None]) * grid.resolution[1]
    return np.stack(np.broadcast_arrays(x, y), axis=-1).reshape(*corners.shape[:-1], -1, 2)


def lobatto(order: int) -> np.ndarray:
    """Chebyshev-Lobatto nodes from -1 to 1. They include the ends, so no corner goes unseen."""
    return -np.cos(np.linspace(0, np.pi, order))


@cache
def to_series(order: int) -> np.ndarray:
    """The `(order, order)` matrix from the values at the nodes to their Chebyshev coefficients."""
    return np.linalg.inv(chebvander(lobatto(order), order - 1))


def interpolation(order: int, at: np.ndarray) -> np.ndarray:
    """The `(..., order)` weights that interpolate from one axis's nodes to places in [-1, 1]."""
    return chebvander(at, order - 1) @ to_series(order)


def to_leaves(tiling: Tiling) -> np.ndarray:
    """The `(fan, order, order)` matrices from a tile's nodes to each leaf's, along one axis."""
    middles = tiling.leaf * (2 * np.arange(tiling.fan)[:, None] + 1 - tiling.fan)
    at = middles + tiling.span(tiling.leaf) * lobatto(tiling.order)
    return interpolation(tiling.order, at / tiling.span(tiling.side))


def to_tails(order: int, count: int) -> np.ndarray:
    """The matrix from the values at a square's nodes to their last `count` Chebyshev coefficients.

    It is `(order^2, 2 order count)`, since each row and each column of nodes has its own series.
    """
    last, each = to_series(order)[-count:].T, np.eye(order)
    return np.hstack([np.kron(each, last), np.kron(last, each)])
