"""A balanced k-d tree of the places, and the cut through it that serves a box of targets.

A *cut* is a set of nodes that holds every place once. It starts as the root. The node that looks
largest from the box is then replaced by its two halves, again and again, until a budget is spent.
The budget counts *series*: one for each variable that a node of the cut has a value of.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_DEEPER = 0.999  # a node's priority over its parent's, at most
_STRIP = 64  # boxes that are cut at once, to stay in the cache
_TINY = 1e-300


class Boxes(NamedTuple):
    """Boxes of targets, from which the tree is seen.

    Attributes:
        low, high: `(m, d)` corners of each box.
        margin: `(m,)` distance around each box within which places are to be taken singly.
    """

    low: np.ndarray
    high: np.ndarray
    margin: np.ndarray


class Cut(NamedTuple):
    """The groups of sites that stand for all the data, as seen from each of `m` boxes.

    Both arrays are `(m, n)`, and give the tree node and the variable of each of a box's `n`
    series. Node 0 is padding.
    """

    nodes: np.ndarray
    variables: np.ndarray


@dataclass(frozen=True, eq=False)
class Tree:
    """A tree whose root is node 1, and in which node `i` has the halves `2 i` and `2 i + 1`.

    Attributes:
        order: the places, in the order of the leaves.
        first, size: `(nodes,)` start and length of each node's run of that order.
        low, high: `(d, nodes)` corners of each node's bounding box.
        present: `(nodes, p)`, true where a node has a value of the variable.
        radii: `(nodes,)` half the diagonal of each node's box.
        costs: `(nodes,)` number of series that splitting a node adds; -1 if it cannot be split.
    """

    order: np.ndarray
    first: np.ndarray
    size: np.ndarray
    low: np.ndarray
    high: np.ndarray
    present: np.ndarray
    radii: np.ndarray
    costs: np.ndarray

    @staticmethod
    def of(places: np.ndarray, present: np.ndarray) -> "Tree":
        """The tree of distinct `(n, d)` places, which have the variables that are `present`."""
        n, ranks = len(places), np.argsort(np.argsort(places, axis=0, kind="stable"), axis=0)
        order, levels = np.arange(n), []
        for level in range(max(n - 1, 1).bit_length() + 1):
            edges = (np.arange(2**level + 1) * n) >> level
            first, size = edges[:-1], np.diff(edges)
            low, high = (f.reduceat(places[order], first) for f in (np.minimum, np.maximum))
            seen = np.logical_or.reduceat(present[order], first) & (size > 0)[:, None]
            levels.append((first, size, low, high, seen))
            node = np.repeat(np.arange(len(size)), size)
            order = order[np.argsort(node * n + ranks[order, (high - low).argmax(axis=1)[node]])]
        padding = [np.zeros_like(x) for x in levels[0]]
        first, size, low, high, seen = map(np.concatenate, zip(padding, *levels, strict=True))
        costs = np.pad((seen[::2] & seen[1::2]).sum(axis=1), (0, len(size) // 2))
        radii = np.linalg.norm(high - low, axis=1) / 2
        costs = np.where(size > 1, costs, -1)
        return Tree(order, first, size, low.T.copy(), high.T.copy(), seen, radii, costs)

    @property
    def leaves(self) -> np.ndarray:
        """The place in each node of the last level; -1 for one that is empty."""
        last = slice(len(self.size) // 2, None)
        return np.where(self.size[last] > 0, self.order[self.first[last]], -1)

    @property
    def values(self) -> int:
        """The number of series in the finest cut."""
        return int(self.present[len(self.size) // 2 :].sum())

    def level_of(self, size: int) -> np.ndarray:
        """The nodes of the first level at which none has more than `size` places."""
        count = 1 << (-(-len(self.order) // size) - 1).bit_length()
        return np.arange(count, 2 * count)

    def cut(self, boxes: Boxes, budget: int, stops: np.ndarray | None = None) -> Cut:
        """The cut for each box, with at most `budget` series.

        Args:
            stops: `(m,)`; if given, a cut holds only the places before that point of the `order`.
        """
        stops = np.full(len(boxes.margin), len(self.order)) if stops is None else stops
        strips = (slice(x, x + _STRIP) for x in range(0, len(stops), _STRIP))
        parts = [self._cut(Boxes(*(x[own] for x in boxes)), budget, stops[own]) for own in strips]
        return Cut(*map(np.concatenate, zip(*parts, strict=True)))

    def _cut(self, boxes: Boxes, budget: int, stops: np.ndarray) -> Cut:
        """Descend level by level, and keep for each box the splits that it can afford so far."""
        count, seen = len(stops), []
        nodes, parents = np.ones((count, 1), int), np.full((count, 1), np.inf, np.float32)
        splits = np.zeros((count, 0), np.int64)
        least = np.zeros((count, 1), np.float32)  # the nodes with a higher priority are split
        while nodes.size:
            nodes = nodes * (self.first[nodes] < stops[:, None])
            priority = np.minimum(self._priorities(nodes, boxes), _DEEPER * parents)
            seen.append((nodes, priority, parents))
            splits = np.hstack([splits, _packed(priority, self.costs[nodes])])
            splits, least = _affordable(splits, least, budget - self.present[1].sum())
            nodes, parents = _compacted(priority > least, nodes, priority)
            nodes, parents = np.hstack([2 * nodes, 2 * nodes + (nodes > 0)]), np.tile(parents, 2)
        nodes, priority, parents = map(np.hstack, zip(*seen, strict=True))
        (nodes,) = _compacted((parents > least) & (priority <= least), nodes)
        return self._series(np.sort(nodes, axis=1), budget)

    def _priorities(self, nodes: np.ndarray, boxes: Boxes) -> np.ndarray:
        """Each node's apparent size from its box. Nodes in the box or its margin come first."""
        squares, widest = np.zeros((2, *nodes.shape))
        for axis, (low, high) in enumerate(zip(self.low, self.high, strict=True)):
            before, after = boxes.low[:, [axis]] - high[nodes], low[nodes] - boxes.high[:, [axis]]
            gap = np.maximum(np.maximum(before, after), 0)
            squares += gap * gap
            np.maximum(widest, gap, out=widest)
        radius, distance = self.radii[nodes], np.sqrt(squares)
        width = np.linalg.norm(boxes.high - boxes.low, axis=1, keepdims=True) + _TINY
        # Kriging weights fall off faster than the distance grows, hence the second factor.
        looks = radius / (radius + distance + _TINY) * (width / (width + distance))
        looks += (widest <= boxes.margin[:, None]) * 1.0 + (widest == 0)
        return (looks * (self.costs[nodes] >= 0)).astype(np.float32)

    def _series(self, nodes: np.ndarray, budget: int) -> Cut:
        """The `Cut` with a series for each variable of each of the `nodes`, padded to `budget`."""
        p = self.present.shape[1]
        variables = np.broadcast_to(
            np.arange(nodes.shape[1] * p) % p, (len(nodes), nodes.shape[1] * p)
        )
        found = _compacted(
            self.present[nodes].reshape(len(nodes), -1), nodes.repeat(p, 1), variables
        )
        return Cut(*(np.pad(x, [(0, 0), (0, budget - x.shape[1])]).astype(np.int32) for x in found))


def _packed(priorities: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Integers that sort from the highest priority to the lowest, and carry the costs along."""
    return -(priorities.view(np.int32).astype(np.int64) << 32) + costs.clip(0)


def _affordable(
    splits: np.ndarray, least: np.ndarray, budget: int
) -> tuple[np.ndarray, np.ndarray]:
    """The first `_packed` splits whose costs fit the budget, and the priority of the next."""
    splits = np.sort(splits, axis=1)
    priorities = (-(splits >> 32)).astype(np.int32).view(np.float32)
    refused = priorities * (np.cumsum(splits & 2**32 - 1, axis=1) > budget)
    least = np.maximum(least, refused.max(axis=1, keepdims=True))
    return splits[:, : (priorities > least).sum(axis=1).max()], least


def _compacted(kept: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
    """The kept entries of each row, moved to its front and followed by zeros."""
    counts = kept.sum(axis=1, keepdims=True)
    front, results = np.arange(counts.max()) < counts, []
    for array in arrays:
        results.append(np.zeros(front.shape, array.dtype))
        results[-1][front] = array[kept]
    return results
