"""The warning for a total that a few cells decide."""

import numpy as np

from ..._wording import Message, Rows
from ..basics.messages import warn
from .zoned import Zoned

_FEW, _MOST_KEPT = 100, 2000  # "a few" is one cell in `_FEW`, up to about `_MOST_KEPT` cells


class LargestTerms:
    """The largest terms `|weight * risk|` of each zone, to warn of a total that a few decide."""

    def __init__(self, targets: int, zones: int) -> None:
        self.kept = min(targets // _FEW, _MOST_KEPT) + 1
        self.terms: list[Zoned] = []  # the rows that are kept, with their terms as `sizes`
        self.totals = np.zeros((3, zones))  # each zone's summed terms, summed weights and rows

    def add(self, table: Zoned, risks: np.ndarray) -> None:
        """Add a block's rows and their risks to the zones' sums, and keep the largest terms."""
        weights, (zones, starts, counts) = np.abs(table.weights), table.runs()
        terms = np.abs(weights * risks)
        self.totals[:2] += [table.sums(x, self.totals.shape[1]) for x in (terms, weights)]
        self.totals[2, zones] += counts
        kept, large = np.repeat(counts <= self.kept, counts), counts > self.kept
        for start, count in zip(starts[large], counts[large], strict=True):
            order = np.argpartition(terms[start : start + count], -self.kept)
            kept[start + order[-self.kept :]] = True
        self.terms.append(Zoned(table.zone, None, weights, table.cells, sizes=terms).take(kept))

    def review(self) -> None:
        """Warn of zones where 1% of the cells hold half the total, but under 10% of the weight."""
        if not self.terms or not (table := Zoned.joined(self.terms)).size:
            return
        (zones, starts, _), shares = table.runs(), {}
        totals, weights, few = *self.totals[:2], np.minimum(self.totals[2] // _FEW, self.kept)
        for zone in zones[np.fmax.reduceat(table.sizes, starts) * few[zones] >= totals[zones] / 2]:
            own, total = table.between(zone, zone), totals[zone]
            top = own.take(np.argsort(-own.sizes)[: int(few[zone])])
            if top.sizes.sum() >= total / 2 > 0 and top.weights.sum() < weights[zone] / 10:
                shares[int(zone)] = top.sizes.sum() / total if np.isfinite(total) else 1
        if shares:
            where = Message(" in {}", Rows(sorted(shares), of="zones")) * (len(zones) > 1)
            said = (
                "a few cells decide the total{}: at most 1% of them hold {:.0%} of it. Look at the "
                "map, since a risk is highest where a covariate is extrapolated or data are far."
            )
            warn(Message(said, where, max(shares.values())))
