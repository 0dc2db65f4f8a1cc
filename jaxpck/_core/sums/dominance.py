"""The warning for a total that a few cells decide."""

import numpy as np

from ..._wording import Message, Rows
from ..basics.messages import warn

_FEW, _MOST_KEPT = 100, 2000  # one cell in so many, and so many cells at most


class LargestTerms:
    """The largest terms of each zone's sum, to warn of a total that a few cells decide."""

    def __init__(self, targets: int) -> None:
        self.kept = min(targets // _FEW, _MOST_KEPT)
        self.terms: dict[int, np.ndarray] = {}  # each with its weight
        self.totals: dict[int, np.ndarray] = {}  # of the terms, of the weights, and their number

    def add(self, zone: int, weights: np.ndarray, risks: np.ndarray) -> None:
        """Take in some of a zone's targets."""
        terms = np.abs(np.column_stack([weights * risks, weights])).astype(float)
        self.totals[zone] = self.totals.get(zone, 0) + np.append(terms.sum(axis=0), len(terms))
        terms = np.vstack([self.terms.get(zone, terms[:0]), terms])
        first = max(len(terms) - self.kept - 1, 0)
        self.terms[zone] = terms[np.argpartition(terms[:, 0], first)[first:]]

    def review(self) -> None:
        """Warn of the zones in which a hundredth of the cells have most of the total."""
        shares = {}
        for zone, (total, weight, count) in self.totals.items():
            top = self.terms[zone][np.argsort(-self.terms[zone][:, 0])[: int(count) // _FEW]]
            if top[:, 0].sum() >= total / 2 > 0 and top[:, 1].sum() < weight / 10:
                shares[zone] = top[:, 0].sum() / total if np.isfinite(total) else 1
        if shares:
            where = Message(" in {}", Rows(sorted(shares), of="zones")) * (len(self.totals) > 1)
            said = (
                "a few cells decide the total{}: at most 1% of them hold {:.0%} of it. Look at the "
                "map, since a risk is highest where a covariate is extrapolated or data are far."
            )
            warn(Message(said, where, max(shares.values())))
