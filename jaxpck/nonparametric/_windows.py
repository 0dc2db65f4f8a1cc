"""The loop over targets and the sites within their reach.

The host sorts the targets into *tiles*, compact groups of `TILE` targets, and gives each tile the
sites that any of its targets can reach. A tile is then a small dense problem. If the geometry is
traced, or the sites are few, every tile gets all of them.
"""

from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from scipy.spatial import KDTree

from .._core.basics.aliases import Numbers, PyTree
from .._core.basics.arrays import is_concrete, is_eager, known, on_host_if_concrete
from .._core.methods.engines import positions
from .._core.runtime.chunks import (
    DEFAULT_MEMORY,
    call_size,
    chunk_size,
    in_calls,
    in_chunks,
    map_chunks,
    staged,
)
from .._core.runtime.devices import available_memory
from .._core.runtime.programs import program
from .._core.space.geometry import lags
from .._core.space.tiles import TILE, spatial_order
from .._wording import Either, Message

_FEW_SITES = 300
_SMALLEST_SET = 64


class Reach(NamedTuple):
    """The radius of a target's window.

    Attributes:
        distance: the fixed radius. If that holds no site, the window reaches half of `distance`
            beyond the nearest one.
        rank: if given, the window reaches instead to the next site after that many.
    """

    distance: Numbers
    rank: int | None = None


class KernelWindows:
    """A search for the sites within reach of targets, among those flagged as `usable`.

    They are indexed by a k-d tree if they are concrete and many.
    """

    def __init__(self, points: Any, usable: Numbers | None) -> None:
        self.count, self.tree = len(points), None
        points, usable = known(points), known(usable)
        if points is not None and usable is not None and self.count > _FEW_SITES:
            self.rows = np.flatnonzero(usable).astype(np.int32)
            self.tree = KDTree(points[self.rows], balanced_tree=False)

    def map(
        self,
        function: Callable[..., PyTree],
        options: Hashable,
        shared: PyTree,
        sites: PyTree,
        targets: tuple[Numbers, ...],
        reach: Reach,
        *,
        folds: tuple[Numbers, Numbers] | None = None,
        squared: bool = False,
        memory: float = DEFAULT_MEMORY,
        mesh: Mesh | None = None,
    ) -> PyTree:
        """Call `function(options, shared, near, tile)` on each tile, and join the results.

        Args:
            options: static settings.
            shared: arrays that every tile gets whole.
            sites: arrays with a row for each site. `near` is their rows within a tile's reach.
            targets: arrays with a row for each target, the points first. `tile` is a tile's rows.
            folds: labels of the sites and of the targets, if a target is to look past its own fold.
            squared: whether the function pairs its sites with each other, which takes more memory.

        Returns:
            The function's arrays, with a row for each target in the targets' order.
        """
        count, eager = len(targets[0]), is_eager(shared, sites, targets)
        targets = tuple(on_host_if_concrete(x) for x in targets)
        parts, orders = [], []
        for members, rows in self._tiles(known(targets[0]), count, reach, folds):
            width = rows.shape[1]
            size = 32 * width * (TILE + squared * width)
            if size > available_memory():
                raise MemoryError(
                    Message(
                        "a window holds about {:,} sites, too many for its variance: use a "
                        "smaller `bandwidth`{}",
                        width,
                        Either(", or variance=False"),
                    )
                )
            chunk = min(chunk_size(size, count // TILE + 1, memory, 1), count // TILE + 1)
            members, rows = in_chunks(members, chunk), in_chunks(rows, chunk)
            call = partial(_evaluate, shared, sites, function=function, options=options, mesh=mesh)
            calls = call_size(2 if mesh else count // TILE // chunk, mesh) if eager else None
            found = in_calls(call, (rows, tuple(x[members] for x in targets)), calls)
            parts.append(jax.tree.map(lambda x: x.reshape(-1, *x.shape[3:]), found))
            orders.append(members.ravel())
        position = positions(np.concatenate(orders), count)
        return jax.tree.map(lambda *x: (np if eager else jnp).concatenate(x)[position], *parts)

    def _tiles(
        self,
        points: np.ndarray | None,
        count: int,
        reach: Reach,
        folds: tuple[Numbers, Numbers] | None,
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield `(tiles, TILE)` targets and their `(tiles, width)` sites, for each width in use."""
        distance, everyone = known(reach.distance), np.arange(count, dtype=np.int32)
        if self.tree is None or points is None or distance is None or not is_concrete(folds):
            members, rows = in_chunks(everyone, TILE), np.arange(self.count, dtype=np.int32)
            yield members, np.broadcast_to(rows, (len(members), self.count))
            return
        for group, others, spare in self._groups(everyone, folds):
            members = in_chunks(group[spatial_order(points[group])], TILE)
            axes = [axis[members] for axis in points.T]
            low, high = (np.column_stack([f(x, axis=1) for x in axes]) for f in (np.min, np.max))
            # No target of a tile is farther than `radius` from its centre.
            centre, radius = (low + high) / 2, np.linalg.norm(high - low, axis=1) / 2
            rank = min((reach.rank or 0) + 1 + spare, others.n)
            widest = 1.01 * (others.query(centre, [rank])[0][:, 0] + radius)
            if not reach.rank:
                widest = np.where(widest < distance, distance, widest + distance / 2)
            needed = self.tree.query_ball_point(
                centre, 1.001 * (widest + radius), return_length=True
            )
            widths = np.minimum(
                2 ** np.ceil(np.log2(np.maximum(needed, _SMALLEST_SET))), self.tree.n
            )
            for width in np.unique(widths).astype(int):
                nearest = self.tree.query(centre[widths == width], width)[1]
                yield members[widths == width], self.rows[nearest.reshape(-1, width)]

    def _groups(
        self, targets: np.ndarray, folds: tuple[Numbers, Numbers] | None
    ) -> Iterator[tuple[np.ndarray, KDTree, int]]:
        """Split the targets into groups that can share a search, despite the folds.

        Yields:
            A group's targets, a tree of the sites to search, and the most of those sites that a
            target may have to skip because they are in its own fold.
        """
        assert self.tree is not None
        if folds is None:
            yield targets, self.tree, 0
            return
        at_sites, own = np.asarray(folds[0])[self.rows], np.asarray(folds[1])
        if (largest := np.bincount(at_sites[at_sites >= 0]).max()) <= TILE:
            yield targets, self.tree, largest
            return
        for label in np.unique(own):
            yield targets[own == label], KDTree(self.tree.data[at_sites != label]), 0


@program("function", "options", "mesh")
def _evaluate(
    shared: PyTree,
    sites: PyTree,
    chunks: PyTree,
    used: Array,
    function: Callable[..., PyTree],
    options: Hashable,
    mesh: Mesh | None,
) -> PyTree:
    """Apply `function` to every tile of the first `used` chunks, each with its own sites."""

    def chunk(common: PyTree, item: PyTree) -> PyTree:
        (shared, sites), (rows, tiles) = common, item
        near = jax.tree.map(lambda x: x[rows], sites)
        each = jax.vmap(partial(function, options), (None, 0, 0))
        return staged(rows[0, 0] >= 0, each, shared, near, tiles)

    return map_chunks(chunk, (shared, sites), chunks, used, mesh)


def squared_distances(targets: Array, sites: Array) -> Array:
    """The `(m, n)` squared distances between `(m, d)` targets and `(n, d)` sites."""
    first, *rest = map(jnp.square, lags(targets.T, sites.T))
    return sum(rest, first)


def window_squares(
    squares: Array, usable: Array, distance: Array, rank: int | None
) -> tuple[Array, Array]:
    """Squared distances in units of each target's bandwidth, and which windows were widened."""
    reachable = jnp.where(usable, squares, jnp.inf)
    nearest = reachable.min(axis=-1, keepdims=True)
    nearest = jnp.where(jnp.isinf(nearest), 0, nearest)
    if rank is None:
        empty = nearest >= distance**2
        width = jnp.where(
            empty, (jnp.sqrt(jnp.where(empty, nearest, 1)) + distance / 2) ** 2, distance**2
        )
        return squares / width, empty[..., 0]
    ranked = jnp.sort(reachable, axis=-1)[..., min(rank, squares.shape[-1] - 1), None]
    farthest = jnp.where(usable, squares, 0).max(axis=-1, keepdims=True)
    width = jnp.maximum(jnp.where(jnp.isinf(ranked), farthest, ranked), 1.02 * nearest)
    return squares / jnp.maximum(width, (1e-6 * distance) ** 2), jnp.zeros(len(squares), bool)
