"""The *atlas* of a data set: its distinct places, their k-d tree and the tiles of the targets.

All of it is planned on the host, from where the values lie and not from what they are.
"""

import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from ..basics.aliases import Numbers
from ..basics.arrays import concrete, diagonal, divide, namespace
from ..data.observations import Observations, sum_into
from ..data.panel import sorted_labels
from ..data.sites import Sites, first_alike
from ..runtime.programs import light
from ..solvers.filter import padded_times
from ..space.geometry import Frame
from .groups import PanelCells
from .tiles import TileLattice
from .tree import Cut, Tree

# The series in a tile's system for each neighbour that is asked for, without and with time.
_SERIES, _TIMED_SERIES = 18, 8
_LEAST_SERIES = 128  # for each variable; fewer could not reach from a tile to the whole region
_SINGLE = 0.45  # share of a system's series that a tile and its margin may hold
# Sites on the globe are planned in a plane if they bulge by at most this share of their width.
_FLAT = 0.25


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class Atlas:
    """The plan of a data set's groups. It is a host object, so a pytree holds it by identity.

    Attributes:
        frame: a concrete copy of the sites' frame.
        times: `(T,)` the filter's times. Data that have none count as one time.
        plane: `(3, 2)` axes in which sites on the globe are planned, or None for their own.
        places: `(places, d)` distinct locations, in those axes.
        place_of: `(rows,)` index of each row's place, or -1 if the row has no value.
        step_of: `(rows,)` index of each row's time.
        first: `(rows,)` for each row, the first row that has its place and its time.
        cells: `(leaves, T)` that first row for each leaf of the tree and each time, or -1.
        place_rows, time_rows: a row at each leaf's place, and a row at each time.
        spacing: the typical distance between neighbouring places.
        series: the number of single values and group means in a tile's system, at one time.
        tree: the k-d tree of the places.
        tiles: the boxes whose targets share a kriging system.
    """

    frame: Frame
    times: np.ndarray
    plane: np.ndarray | None
    places: np.ndarray
    place_of: np.ndarray
    step_of: np.ndarray
    first: np.ndarray
    cells: np.ndarray
    place_rows: np.ndarray
    time_rows: np.ndarray
    spacing: float
    series: int
    tree: Tree
    tiles: TileLattice

    @staticmethod
    def of(sites: Sites, k: int) -> "Atlas":
        """The plan for concrete sites, and a neighbourhood of `k`."""
        points, lists, axes = (
            concrete(sites.points),
            list(map(concrete, sites.rows)),
            sites.frame.places,
        )
        rows, first = np.unique(np.concatenate(lists)), first_alike(points)
        label, firsts = sorted_labels(points[rows, :axes])
        place_of, step_of = np.full(len(points), -1), np.zeros(len(points), int)
        place_of[rows], time_rows = label, rows[:1]
        if sites.frame.clock:
            step_of[rows], starts = sorted_labels(points[rows, axes:])
            time_rows = np.pad(rows[starts], (0, padded_times(len(starts)) - len(starts)), "edge")
        present = np.zeros((len(firsts), len(lists)), bool)
        for variable, own in enumerate(lists):
            present[place_of[own], variable] = True
        places = points[rows[firsts], :axes].astype(float)
        places = places if (plane := _plane(sites, places)) is None else places @ plane
        tree, cells = Tree.of(places, present), np.full((len(places) + 1, len(time_rows)), -1)
        cells[label, step_of[rows]] = first[rows]
        series = _series(k, len(lists), bool(sites.frame.clock))
        whole = series >= present.sum()
        tiles = TileLattice.of(
            places.repeat(present.sum(axis=1), axis=0), series if whole else int(_SINGLE * series)
        )
        return Atlas(
            frame=jax.tree.map(concrete, sites.frame),
            times=points[time_rows, -1],
            plane=plane,
            places=places,
            place_of=place_of,
            step_of=step_of,
            first=first,
            cells=cells[tree.leaves].astype(np.int32),
            place_rows=rows[firsts][tree.leaves],
            time_rows=time_rows,
            spacing=_spacing(places),
            series=min(series, int(present.sum())),
            tree=tree,
            tiles=tiles,
        )

    def planar(self, points: Numbers) -> Any:
        """The spatial coordinates of points in the plan's axes, without any time or drift."""
        if self.plane is None:
            return points[:, : self.places.shape[1]]
        return (points[:, :3, None] * self.plane).sum(axis=1)

    def series_of(self, cut: Cut, boxes: np.ndarray, rows: np.ndarray, variable: int) -> np.ndarray:
        """The index of the series that holds each of a variable's `rows`, in its box's cut.

        Args:
            boxes: for each of the rows, the index of its box in the `cut`.
        """
        tree, count = self.tree, len(self.places)
        starts = tree.first[cut.nodes] + count * np.arange(len(cut.nodes))[:, None]
        starts = np.where((cut.variables == variable) & (cut.nodes > 0), starts, -1).ravel()
        order, wanted = np.argsort(starts), np.argsort(tree.order)[self.place_of[rows]]
        found = order[np.searchsorted(starts[order], wanted + count * boxes, "right") - 1]
        return found % cut.nodes.shape[1]

    def cells_of(self, table: Observations) -> tuple[PanelCells, Array]:
        """A table's values by leaf and time, and the products of the rows' departures from them.

        Rows of one place and time see the same field, so their departures depend on the noise
        alone. The products are of the values and the terms, as in `Solver.evidence`.
        """
        axes = self.places.shape[1] if self.plane is None else len(self.plane)
        return _cells_of(table, self.first, self.cells, self.place_rows, axes)


def _series(k: int, p: int, timed: bool) -> int:
    """The number of series in a tile's system, for `k` neighbours and `p` variables."""
    wanted = (_TIMED_SERIES if timed else _SERIES) * k * min(p, 2)
    return 16 * math.ceil(max(wanted, _LEAST_SERIES * p) / 16)


def _plane(sites: Sites, places: np.ndarray) -> np.ndarray | None:
    """The `(3, 2)` axes east and north for nearly flat places on the globe; otherwise None."""
    if sites.frame.axes is None:
        return None
    axes = concrete(sites.frame.axes).astype(float).T
    *widths, bulge = np.ptp(places @ axes, axis=0)
    return axes[:, :2] if bulge <= _FLAT * max(widths) else None


def _spacing(places: np.ndarray) -> float:
    """The median distance from a place to its second nearest neighbour, in a sample of places."""
    sample = places[:: len(places) // 256 + 1]
    nearest = KDTree(places, balanced_tree=False).query(sample, [min(3, len(places))])[0]
    return float(np.median(nearest))


@light("axes")
def _cells_of(
    table: Observations, first: Array, cells: Array, place_rows: Array, axes: int
) -> tuple[PanelCells, Array]:
    xp, p = namespace(table), table.values.shape[1]
    shares, columns = table.precision_shares(first), table.values[:, :, None]
    if table.drift is not None:
        drift = table.drift if table.drift.ndim == 3 else table.drift[:, None] + 0 * columns
        columns = xp.concatenate([columns, drift], axis=2)
    means = sum_into(first, shares[:, :, None] * columns)
    noise = sum_into(first, shares[:, :, None] * shares[:, None] * table.noise)
    live = (sum_into(first, shares) > 0)[cells] & (cells >= 0)[:, :, None]
    gaps = (columns - means[first]) * (shares < 1)[:, :, None] * table.observed[:, :, None]
    terms = xp.concatenate([0 * gaps[:, :, :1], gaps[:, :, 1:]], axis=2)
    terms = (np.eye(p, dtype=gaps.dtype)[:, :, None] * terms[:, :, None]).reshape(len(gaps), p, -1)
    each = xp.concatenate([gaps[:, :, :1], terms], axis=2).reshape(len(gaps) * p, -1)
    products = each.T @ (each * divide(1.0, diagonal(table.noise)).reshape(-1, 1))
    return PanelCells(table.points[place_rows, :axes], means[cells], noise[cells], live), products
