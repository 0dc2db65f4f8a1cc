"""Data whose places recur, laid out as a table of times by series.

A *series* is one variable at one place. Rows of one place and time that cannot be summed, such as
strata with their own covariates, go to separate series.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array


class Panel(NamedTuple):
    """The rows of a data set at `T` times, in order, and in `n` series.

    Attributes:
        rows: `(T, n)` row of each series at each time, with -1 where it has no value.
        variables: `(n,)` index of each series' variable.
        places: `(n,)` a row that lies at each series' place.
        times: `(T,)` a row that lies at each time.
    """

    rows: Array
    variables: Array
    places: Array
    times: Array

    @staticmethod
    def of(points: np.ndarray, lists: Sequence[np.ndarray], most: float) -> "Panel | None":
        """The panel of each variable's rows, or None if it would have more than `most` cells.

        Args:
            points: `(rows, d)` points, whose last coordinate is the time.
            lists: for each variable, its rows.
        """
        rows = np.concatenate(lists)
        variables = np.repeat(np.arange(len(lists)), [len(x) for x in lists])
        place, _ = sorted_labels(points[rows, :-1])
        step, times = sorted_labels(points[rows, -1:])
        keys = np.column_stack([place, variables])
        rank = _ranks_among_equals(sorted_labels(np.column_stack([keys, step]))[0])
        series, firsts = sorted_labels(np.column_stack([keys, rank]))
        if len(times) * len(firsts) > most:
            return None
        table = np.full((len(times), len(firsts)), -1)
        table[step, series] = rows
        parts = table, variables[firsts], rows[firsts], rows[times]
        return Panel(*(x.astype(np.int32) for x in parts))  # type: ignore[arg-type]


def sorted_labels(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows of `keys` in sorted order. Also returns the first row of each."""
    order = np.lexsort(keys.T[::-1])
    fresh = np.r_[True, (keys[order[1:]] != keys[order[:-1]]).any(axis=1)]
    labels = np.empty(len(keys), int)
    labels[order] = np.cumsum(fresh) - 1
    return labels, order[fresh]


def _ranks_among_equals(labels: np.ndarray) -> np.ndarray:
    """The number of earlier labels that equal each label."""
    order, ranks = np.argsort(labels, kind="stable"), np.empty_like(labels)
    ranks[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return ranks
