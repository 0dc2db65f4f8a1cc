"""An exact search for neighbours in pure JAX, with fixed shapes.

The sites are held in a balanced k-d tree. A *box* is the bounding box of one of its nodes, and a
*leaf* is a node at the bottom, with a few sites. A target goes down the tree, and keeps a fixed
number of the nearest boxes at each level. Its set of neighbours is certain if no box that it left
behind is nearer than the set's farthest site. Otherwise the search has *overflowed*.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..basics.arrays import epsilon

_FAN = 8  # children of a box, and the most sites in a leaf
_SPARE = 16  # boxes kept, beyond one for each neighbour
_ALL = 1024  # up to so many sites are all looked at, so that nothing can overflow
_CLOSE = 4  # extra sites that are ranked again in float64, in case float32 cannot tell them apart


class Found(NamedTuple):
    """The result of the search for one target's neighbours.

    Attributes:
        rows: the neighbours' rows, with -1 for none.
        overflow: whether a box that was left behind might hold a nearer site.
        tied: whether rounding could change the set, by a near tie for the last place or a site at
            the radius.
    """

    rows: Array
    overflow: Array
    tied: Array


class BoxTree(eqx.Module):
    """A balanced k-d tree over one variable's sites, as arrays of fixed shape.

    Attributes:
        points: `(leaves, d, leaf)` points of each leaf; infinite where there is no site.
        rows: `(leaves, leaf)` row of each site, or -1.
        labels: `(leaves, leaf)` label of each site, by which a search can leave it out.
        boxes: for each level from the top, the `(parents, 2, d, children)` lowest and highest
            corners.
    """

    points: Array
    rows: Array
    labels: Array | None
    boxes: tuple[Array, ...]

    @staticmethod
    def of(points: Array, rows: Array, k: int, labels: Array | None = None) -> "BoxTree":
        """Build the tree of these rows of `(n, d)` points, for searches of the `k` nearest.

        The row -1 is left out.
        """
        count, keep = len(rows), k + _SPARE
        depth = 0 if count <= max(_ALL, keep * _FAN) else (-(-count // _FAN) - 1).bit_length()
        rows = jnp.pad(rows, (0, spare := -count % 2**depth), constant_values=-1)
        points = jnp.where(rows[:, None] >= 0, jax.lax.stop_gradient(points)[rows], jnp.inf)
        order = _kd_order(points, depth).reshape(2**depth, -1)
        points, boxes = points[order].mT, list[Array]()
        low, high = points, jnp.where(rows[order][:, None] >= 0, points, -jnp.inf)
        while len(low) > 1:
            fan = len(low) if len(low) <= keep * _FAN else _FAN
            corners = low.min(axis=-1), high.max(axis=-1)
            low, high = (x.reshape(-1, fan, x.shape[1]).mT for x in corners)
            boxes.insert(0, jnp.stack([low, high], axis=1))
        labels = None if labels is None else jnp.pad(labels, (0, spare))[order]
        return BoxTree(points, rows[order], labels, tuple(boxes))

    def width(self, k: int) -> int:
        """The most sites or boxes that a target compares at once."""
        return (k + _SPARE) * _FAN if self.boxes else self.rows.size

    def nearest(
        self, target: Array, k: int, radius: float | None, label: Array | None = None
    ) -> Found:
        """A target's `k` nearest sites within `radius`, nearest first, less those with `label`."""
        target = jax.lax.stop_gradient(target)[:, None]
        kept, left_behind = jnp.zeros(1, jnp.int32), jnp.full((), jnp.inf, target.dtype)
        for level in self.boxes:
            low, high = level[kept].swapaxes(0, 1)
            gaps = jnp.maximum(jnp.maximum(low - target, target - high), 0)
            squares, chosen = _least(jnp.square(gaps).sum(axis=1).ravel(), k + _SPARE + 1)
            fan, left_behind = level.shape[-1], jnp.minimum(left_behind, squares[-1])
            kept = (kept[chosen // fan] * fan + chosen % fan)[:-1]
        squares = jnp.square(self.points[kept] - target).sum(axis=1)
        if label is not None and self.labels is not None:
            squares = jnp.where(self.labels[kept] == label, jnp.inf, squares)
        squares, chosen = _least(squares.ravel(), k + 1, exactly=True)
        near, reach = 1 + 16 * epsilon(squares), jnp.inf if radius is None else radius**2
        within = (squares <= reach * max(near, 1 + 2e-12)) & (squares < jnp.inf)
        rows = jnp.where(within, self.rows[kept].ravel()[chosen], -1)[:k]
        farthest = jnp.minimum(squares[k - 1], reach) * (1 + 1e-6)
        tied = within[k] & (squares[k] <= squares[k - 1] * near)
        tied |= (within & (squares * near >= reach)).any()
        return Found(rows, left_behind < farthest, tied)


def _least(values: Array, count: int, exactly: bool = False) -> tuple[Array, Array]:
    """The `count` smallest values in order, and their indices.

    XLA is quick at this only in float32, so the values are ranked in that. With `exactly`, the best
    few are ranked again in their own precision.
    """
    again = exactly and values.dtype != jnp.float32
    first = count + _CLOSE * again
    values = jnp.pad(values, (0, max(first - len(values), 0)), constant_values=jnp.inf)
    chosen = jax.lax.top_k(-values.astype(jnp.float32), first)[1]
    if again:
        chosen = chosen[jax.lax.top_k(-values[chosen], count)[1]]
    return values[chosen], chosen


def _kd_order(points: Array, depth: int) -> Array:
    """The order of the sites in a k-d tree of `depth` levels.

    At each level, every run of sites is sorted along its widest axis and halved.
    """
    position = jnp.arange(len(points), dtype=jnp.int32)

    def halve(order: Array, level: Array) -> tuple[Array, None]:
        run, own = position // (len(points) >> level), points[order]
        low = jax.ops.segment_min(own, run, 2**depth, indices_are_sorted=True)
        real = jnp.where(own < jnp.inf, own, -jnp.inf)
        high = jax.ops.segment_max(real, run, 2**depth, indices_are_sorted=True)
        axis = jax.lax.argmax(high - low, 1, jnp.int32)[run]
        return jax.lax.sort((run, own[position, axis], order), num_keys=2)[2], None

    levels = jnp.arange(depth, dtype=jnp.int32)
    return jax.lax.scan(halve, position, levels)[0] if depth else position


class DeviceSearch(eqx.Module):
    """The neighbour search in JAX, with a tree for each variable; the twin of `Search.own_sets`.

    Attributes:
        members: for a variable whose places have several rows, the `(n + 1, most)` rows of each
            place, indexed by its first row; otherwise None.
        counts: for each variable, the number of places in a set.
        sizes: for each variable, the number of slots that a set has for the rows of those places.
    """

    trees: tuple[BoxTree, ...]
    members: tuple[Array | None, ...]
    counts: tuple[int, ...] = eqx.field(static=True)
    sizes: tuple[int, ...] = eqx.field(static=True)
    radius: float | None = eqx.field(static=True)

    @property
    def item_bytes(self) -> int:
        """The memory that the search for one target takes, in bytes."""
        width = sum(map(BoxTree.width, self.trees, self.counts))
        return width * (8 + 3 * self.trees[0].points.dtype.itemsize)

    def __call__(self, target: Array, label: Array | None = None) -> Found:
        """One target's neighbours, variable after variable; all -1 if the search overflowed."""
        place, sets = target[: self.trees[0].points.shape[1]], []
        found = [
            tree.nearest(place, k, self.radius, label)
            for tree, k in zip(self.trees, self.counts, strict=True)
        ]
        for own, members, size in zip(found, self.members, self.sizes, strict=True):
            spread = None if members is None else jax.lax.top_k(members[own.rows].ravel(), size)[0]
            sets.append(own.rows if spread is None else spread)
        overflow, tied = (jnp.stack([x[i] for x in found]).any() for i in (1, 2))
        return Found(jnp.where(overflow, -1, jnp.concatenate(sets)), overflow, tied)
