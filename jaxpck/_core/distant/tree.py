"""A balanced k-d tree of the places, and the cut through it that serves a box of targets.

A *cut* is a set of nodes that holds every place once. It starts as the root. The node that looks
largest from the box is then replaced by its two halves, again and again, until a budget is spent.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_DEEPER = 0.999  # a node's priority over its parent's, at most
_FALL = 0.5  # power of the distance by which a priority falls faster than a node's apparent size


class Boxes(NamedTuple):
    """`(m, d)` corners of some boxes, and `(m,)` margins within which every place is to be single."""

    low: np.ndarray
    high: np.ndarray
    margin: np.ndarray


class Cut(NamedTuple):
    """For each of `m` boxes, the `(m, n)` node and variable of its series. Node 0 is padding."""

    nodes: np.ndarray
    variables: np.ndarray


@dataclass(frozen=True, eq=False)
class Tree:
    """A tree whose root is node 1, and in which node `i` has the halves `2 i` and `2 i + 1`.

    Attributes:
        order: the places, in the order of the leaves.
        first, size: `(nodes,)` start and length of each node's run of that order.
        low, high: `(d, nodes)` corners of its bounding box.
        present: `(nodes, p)`, true where it has a value of the variable.
    """

    order: np.ndarray
    first: np.ndarray
    size: np.ndarray
    low: np.ndarray
    high: np.ndarray
    present: np.ndarray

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
        return Tree(order, first, size, low.T.copy(), high.T.copy(), seen)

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
        """The nodes of the first level at which none has more than so many places."""
        count = 1 << (-(-len(self.order) // size) - 1).bit_length()
        return np.arange(count, 2 * count)

    def cut(self, boxes: Boxes, budget: int, stops: np.ndarray | None = None) -> Cut:
        """The cut for each box, with at most `budget` series.

        Args:
            stops: `(m,)`; if given, a cut holds only the places before that point of the `order`.
        """
        count = len(boxes.margin)
        values = self.present.sum(axis=1)
        nodes, parents = np.ones((count, 1), int), np.full((count, 1), np.inf)
        seen, ranked, costs = [], np.zeros((count, 0)), np.zeros((count, 0), int)
        least = np.zeros((count, 1))  # the nodes with a higher priority are split
        while nodes.size:
            if stops is not None:
                nodes = np.where(self.first[nodes] < stops[:, None], nodes, 0)
            priority = np.minimum(self._priorities(nodes, boxes), _DEEPER * parents)
            seen.append((nodes, priority, parents))
            halves = 2 * np.where(priority > 0, nodes, 0)
            added = values[halves] + values[halves + 1] - values[nodes]
            ranked, costs = np.hstack([ranked, priority]), np.hstack([costs, added])
            ranked, costs, least = _affordable(ranked, costs, least, budget - values[1])
            nodes, parents = _compacted(priority > least, nodes, priority)
            nodes, parents = np.hstack([2 * nodes, 2 * nodes + (nodes > 0)]), np.tile(parents, 2)
        nodes, priority, parents = map(np.hstack, zip(*seen, strict=True))
        (nodes,) = _compacted((parents > least) & (priority <= least), nodes)
        return self._series(np.sort(nodes, axis=1), budget)

    def _priorities(self, nodes: np.ndarray, boxes: Boxes) -> np.ndarray:
        """How large each node looks from its box. Those in the box or its margin come first."""
        squares, gaps, widest = 0.0, 0.0, 0.0
        for low, high, start, stop in zip(
            self.low, self.high, boxes.low.T, boxes.high.T, strict=True
        ):
            low, high = low[nodes], high[nodes]
            gap = np.maximum(np.maximum(low - stop[:, None], start[:, None] - high), 0)
            squares, gaps = squares + np.square(high - low), gaps + np.square(gap)
            widest = np.maximum(widest, gap)
        splittable, radius, distance = self.size[nodes] > 1, np.sqrt(squares) / 2, np.sqrt(gaps)
        width = np.linalg.norm(boxes.high - boxes.low, axis=1, keepdims=True)
        with np.errstate(invalid="ignore"):
            looks = radius / (radius + distance) * (1 + distance / width) ** -_FALL
        near = (widest <= boxes.margin[:, None]) * 1.0 + (widest == 0)
        return np.where(splittable, np.nan_to_num(looks, nan=1.0) + near, 0)

    def _series(self, nodes: np.ndarray, budget: int) -> Cut:
        p = self.present.shape[1]
        variables = np.broadcast_to(
            np.arange(nodes.shape[1] * p) % p, (len(nodes), nodes.shape[1] * p)
        )
        found = _compacted(
            self.present[nodes].reshape(len(nodes), -1), nodes.repeat(p, 1), variables
        )
        return Cut(*(np.pad(x, [(0, 0), (0, budget - x.shape[1])]).astype(np.int32) for x in found))


def _affordable(
    priorities: np.ndarray, costs: np.ndarray, least: np.ndarray, budget: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The highest priorities whose costs fit the budget, those costs, and the first that does not."""
    order = np.argsort(-priorities, axis=1)
    priorities, costs = (np.take_along_axis(x, order, axis=1) for x in (priorities, costs))
    refused = np.where(np.cumsum(costs, axis=1) > budget, priorities, 0)
    least = np.maximum(least, refused.max(axis=1, keepdims=True))
    kept = (priorities > least).sum(axis=1).max()
    return priorities[:, :kept], costs[:, :kept], least


def _compacted(kept: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
    """The kept entries of each row, moved to its front and followed by zeros."""
    counts = kept.sum(axis=1, keepdims=True)
    front, results = np.arange(counts.max()) < counts, []
    for array in arrays:
        results.append(np.zeros(front.shape, array.dtype))
        results[-1][front] = array[kept]
    return results
