"""The table that a total sums: weighted targets, sorted by zone."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..basics.aliases import Numbers
from ..basics.arrays import float_dtype, is_concrete, numpy_for
from ..data.observations import sum_into
from ..neighborhoods.grouping import ranks

_PIECE = 256  # rows that a traced sum adds at once, which keeps the digits of float32


class ZonePieces(NamedTuple):
    """A table's rows in `P` pieces of one width `W`, each of which lies within one zone.

    Attributes:
        rows: `(P, W)` rows of the table; the padding repeats the zone's last row.
        live: `(P, W)` flags, false for the padding.
        run: `(P,)` position of each piece's zone among the table's zones.
    """

    rows: np.ndarray
    live: np.ndarray
    run: np.ndarray


class Zoned(NamedTuple):
    """Weighted targets, with a row for each zone that a target counts in. Rows ascend by zone.

    Attributes:
        zone: `(m,)` number of each row's zone.
        points: `(m, d)` centred points, each followed by its covariates.
        weights: `(m,)` weight of each row's risk in its zone's total.
        cells: `(m,)` number of each target among all, which a grid counts row by row.
        slopes: `(m,)` mean derivative of the risk in the field; None if the risk is the field.
        sizes: `(m,)` each row's chance of being drawn as an anchor, up to a factor.
    """

    zone: np.ndarray
    points: Any
    weights: Numbers
    cells: np.ndarray
    slopes: Any = None
    sizes: Any = None

    @staticmethod
    def joined(tables: Sequence["Zoned"]) -> "Zoned":
        """Join several tables into one, sorted by zone."""
        if len(tables) == 1:
            return tables[0]
        columns = zip(*tables, strict=True)
        whole = Zoned(*(None if x[0] is None else numpy_for(x).concatenate(x) for x in columns))  # type: ignore[arg-type]
        return whole.take(np.argsort(whole.zone, kind="stable"))

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.zone)

    @property
    def field_weights(self) -> Numbers:
        """The weights of the field's values in the linear part of the sum of the risks."""
        return self.weights if self.slopes is None else self.weights * self.slopes

    def take(self, rows: np.ndarray | slice) -> "Zoned":
        """The table of the rows that a slice, a mask or an array of indices selects."""
        return Zoned(*(None if x is None else x[rows] for x in self))  # type: ignore[arg-type]

    def between(self, first: int, last: int) -> "Zoned":
        """The rows of the zones from `first` to `last`."""
        return self.take(
            slice(*np.searchsorted(self.zone, np.array([first, last + 1], self.zone.dtype)))
        )

    def runs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The zones that have any rows, with their first rows and their numbers of rows."""
        starts = np.flatnonzero(np.r_[self.size > 0, self.zone[1:] != self.zone[:-1]])
        return self.zone[starts], starts, np.diff(starts, append=self.size)

    def by_zone(self, count: int = 1) -> Iterator["Zoned"]:
        """Split the table into parts of `count` whole zones each."""
        starts = [*self.runs()[1][::count], self.size]
        return (self.take(slice(a, b)) for a, b in pairwise(starts))

    def pieces(self, width: int) -> ZonePieces:
        """The rows, cut into pieces of this width."""
        _, starts, counts = self.runs()
        shares = -(-counts // width)
        run = np.repeat(np.arange(len(shares)), shares)
        rows = (starts[run] + width * ranks(shares))[:, None] + np.arange(width)
        stops = (starts + counts)[run, None]
        return ZonePieces(np.minimum(rows, stops - 1), rows < stops, run)

    def best_width(self, widths: Sequence[int], overhead: float) -> int:
        """The cheapest of these widths, if a piece costs as much as `width + overhead` rows."""
        counts = self.runs()[2]
        return min(widths, key=lambda width: (-(-counts // width)).sum() * (width + overhead))

    def sums(self, values: Numbers, zones: int) -> Numbers:
        """Add up `(m, ...)` values by zone, to `(zones, ...)`; in float64 if they are concrete."""
        own, starts, _ = self.runs()
        if is_concrete(values):
            total = np.zeros((zones, *values.shape[1:]))
            total[own] = np.add.reduceat(np.asarray(values), starts, dtype=float) if len(own) else 0
            return total
        rows, live, run = self.pieces(self.best_width((1, 16, _PIECE), 1))
        return sum_into(own[run], (values[rows].T * live.T).T.sum(axis=1), zones)

    def thinned(self, count: int, rng: np.random.Generator) -> "Zoned":
        """A stratified sample of at most `count` rows of each zone, weighted to keep sums unbiased.

        A larger zone is cut into `count` equal shares of its `sizes`, and one row is drawn in each.
        """
        _, starts, counts = self.runs()
        if not (large := np.flatnonzero(counts > count)).size:
            return self
        totals = np.add.reduceat(self.sizes, starts)
        ends = np.cumsum(self.sizes / np.repeat(totals, counts))
        shares = (np.arange(count) + rng.random((len(large), count))) / count
        first, last = starts[large, None], (starts + counts - 1)[large, None]
        drawn = np.searchsorted(ends, ends[last] - 1 + shares).clip(first, last)
        kept = np.flatnonzero(np.repeat(counts <= count, counts))
        rows, hits = np.unique(np.append(drawn, kept), return_counts=True)
        table, run = self.take(rows), np.searchsorted(starts, rows, "right") - 1
        sizes = np.where(counts[run] > count, hits * totals[run] / count, table.sizes)
        factors = (sizes / table.sizes).astype(float_dtype())
        return table._replace(weights=table.weights * factors, sizes=sizes)
