"""Neighbourhoods: the rules that choose the sites from which a target is predicted."""

from dataclasses import dataclass

import jax
import numpy as np
from scipy.spatial import KDTree

from ..basics.checks import as_count, as_positive


@jax.tree_util.register_static
@dataclass(frozen=True)
class Nearest:
    """A moving neighbourhood: the `k` nearest sites of each variable.

    For data with times the neighbours are the `k` values that are most correlated with the target,
    and targets do not share systems unless `far` is set.

    Args:
        k: the number of sites of each variable; gstat's `nmax`. A variable with fewer sites gives
            all of them.
        radius: the greatest distance to a neighbour; gstat's `maxdist`. A target with no site of
            its own variable this close is NaN.
        shared: let nearby targets share one system of up to `2 k` sites a variable, which holds
            each one's own `k` nearest. It is several times faster on a fine grid, and its variance
            is never larger.
        far: let all the other sites take part too, as the means of groups that grow with their
            distance. The map is then close to that from all the data, even where counts are sparse.
            A tile of nearby targets shares one system, of `18 k` values for one variable, or of
            `8 k` at each time for data with times. So `shared` changes nothing, and there is no
            `radius`.

    Examples:
        >>> local = pck.lognormal.condition(fitted.model, data, pck.Nearest(16, shared=True))
        >>> local.predict(grid).mean.shape
        (20, 20)
    """

    k: int
    radius: float | None = None
    shared: bool = False
    far: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "k", as_count("the number of neighbors", self.k))
        if self.radius is not None:
            object.__setattr__(self, "radius", float(as_positive("radius", self.radius)))
        if self.far and self.radius is not None:
            raise ValueError("far=True uses the sites at every distance, so it takes no radius")

    def __repr__(self) -> str:
        last = "far=True" if self.far else f"radius={self.radius}, shared={self.shared}"
        return f"Nearest(k={self.k}, {last})"


def as_nearest(neighbors: int | Nearest) -> Nearest:
    """The user's `neighbors` as a `Nearest`; a number is taken as its `k`."""
    return neighbors if isinstance(neighbors, Nearest) else Nearest(neighbors)


def is_far(neighbors: int | Nearest | None) -> bool:
    """Whether distant sites take part as group means."""
    return isinstance(neighbors, Nearest) and neighbors.far


class SiteIndex:
    """A k-d tree over one variable's sites. Its answers are rows of the data, with -1 for none."""

    def __init__(self, points: np.ndarray, rows: np.ndarray, radius: float | None) -> None:
        self.rows = np.append(rows, [-1]).astype(np.int32)
        self.tree = KDTree(points[rows], balanced_tree=False)
        # The tree's bound is strict, and a site exactly at the radius belongs.
        self.reach = np.inf if radius is None else radius * (1 + 1e-12)

    def __len__(self) -> int:
        return len(self.rows) - 1

    def nearest(self, targets: np.ndarray, k: int) -> np.ndarray:
        """The `(m, k)` rows of the targets' nearest sites within the radius, nearest first."""
        found = self.tree.query(targets, k, distance_upper_bound=self.reach)[1]
        return self.rows[found.reshape(len(targets), k)]

    def typical_reach(self, k: int) -> float:
        """The median distance from a site to its `k`-th neighbour."""
        sample = self.tree.data[:: len(self) // 64 + 1]
        return float(np.median(self.tree.query(sample, [min(k + 1, len(self))])[0]))

    def covering(
        self, centres: np.ndarray, half: float, k: int, size: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `size` rows of each cube, and whether they hold the `k` nearest of all its points.

        The cubes have these `(cubes, d)` centres, and sides of `2 * half`.
        """
        count = min(3 * size // 2 + 2, len(self))
        distance, found = (x.reshape(len(centres), count) for x in self.tree.query(centres, count))
        corner = half * centres.shape[1] ** 0.5
        rows = np.where(distance <= self.reach + corner, self.rows[found], -1)
        if count <= size:
            return rows, np.ones(len(centres), bool)
        # Moving to a corner brings a site nearer, and the k-th farther, by at most `corner`.
        bound = np.minimum(distance[:, k - 1] + 2 * corner, self.reach + corner) * (1 + 1e-9)
        good = (distance[:, -1] > bound) | (count == len(self))
        needed = distance <= bound[:, None]
        doubt = np.flatnonzero(good & needed[:, size:].any(axis=1))
        offsets = self.tree.data[found[doubt]] - centres[doubt, None]
        needed[doubt, size:] &= ~_outranked(offsets, half, k, slice(size, None))
        # A needed site beyond the first `size` can take the place of one that is not.
        doubt = np.flatnonzero(good & needed[:, size:].any(axis=1))
        offsets = self.tree.data[found[doubt]] - centres[doubt, None]
        needed[doubt, k:size] &= ~_outranked(offsets, half, k, slice(k, size))
        chosen = np.argsort(~needed, axis=1, kind="stable")[:, :size]
        return np.take_along_axis(rows, chosen, axis=1), good & (needed.sum(axis=1) <= size)


def _outranked(offsets: np.ndarray, half: float, k: int, which: slice) -> np.ndarray:
    """Whether `k` other sites are nearer than a site to every point of a cube about 0.

    The difference of two squared distances is linear in the point, so a corner decides.
    """
    rivals = slice(0, 3 * k // 2 + 1)
    offsets = (offsets / half).astype(np.float32)
    squares = np.square(offsets).sum(axis=-1)
    lead = squares[:, which, None] * np.float32(1 - 1e-5) - squares[:, None, rivals]
    for axis in 2 * np.moveaxis(offsets, -1, 0):
        lead -= np.abs(axis[:, which, None] - axis[:, None, rivals])
    return np.count_nonzero(lead > 0, axis=-1) >= k
