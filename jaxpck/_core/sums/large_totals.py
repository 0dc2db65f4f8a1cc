"""The variances of totals over many targets, from one system of all the values at points.

The linear part of a total's error has the variance `C_zz - |v|^2 + |g|^2` of one target. For
log-normal risks with means `m`, two errors have the covariance `m_i m_j (exp(C_ij) - 1)`. What that
adds to the linear part is small and of short range, so a few anchors estimate it.
"""

import numpy as np

from ..basics.arrays import power_of_two
from ..results.targets import Targets
from .within_zones import ZoneBoxes, by_pairs, by_transform
from .zone_reach import Piece, Reacher
from .zoned import Zoned

_WIDTHS = 4, 16, 32, 64, 128, 256, 1024
_PAIRS, _SOLVES = 2**24, 2**15  # of anchors and members, and of anchors, for the curved part
_FEWEST, _MOST = 4, 64  # anchors of a zone, for that part


class LargeTotals:
    """Works out the variances of a job's totals, a block of its targets at a time.

    Args:
        exponential: whether the risks are log-normal.
    """

    def __init__(self, reacher: Reacher, targets: Targets, exponential: bool) -> None:
        self.reacher, self.targets, self.exponential = reacher, targets, exponential
        self.rng = np.random.default_rng(1)

    def of_whole(self, table: Zoned, most: int) -> tuple[np.ndarray, np.ndarray]:
        """`of_block` for a table of all the targets, with at `most` so many anchors in a zone."""
        if (boxes := ZoneBoxes.of(table, self.targets)) is None:
            return self.of_block(table.thinned(most, self.rng), table)
        prior = by_transform(self.reacher, table, boxes)
        return table.runs()[0], self._variances(table, table, prior)

    def of_block(self, anchors: Zoned, members: Zoned) -> tuple[np.ndarray, np.ndarray]:
        """The members' zones, and the covariance of each one's sum with its anchors' sum."""
        zones = members.runs()[0]
        if anchors is not members:
            anchors = anchors.take(np.isin(anchors.zone, zones))
        return zones, self._variances(anchors, members, by_pairs(self.reacher, anchors, members))

    def _variances(self, anchors: Zoned, members: Zoned, prior: np.ndarray) -> np.ndarray:
        reacher, explained, curved = self.reacher, [], []
        width = members.best_width(_WIDTHS, 16 if self.exponential else 4)
        count = self._curved_anchors(members, width)
        for own in reacher.in_groups(members):
            first, few = anchors.between(own.zone[0], own.zone[-1]), None
            if self.exponential:
                few = Piece.stacked(first.thinned(count, self.rng), count, reacher.axes)[0]
            right = reacher.sums(own, width, few)
            left = right if anchors is members else reacher.sums(first, width)
            explained.append(_inner(left.whitened, right.whitened) - _inner(left.gap, right.gap))
            curved.append(right.curved if self.exponential else 0 * explained[-1])
        problem, variable = reacher.problem, reacher.variable
        spread, inflation = (
            float(np.asarray(x)[variable]) for x in (problem.spread, problem.inflation)
        )
        return spread**2 * inflation * (prior - np.concatenate(explained)) + np.concatenate(curved)

    def _curved_anchors(self, members: Zoned, width: int) -> int:
        """The number of a zone's anchors for the curved part. Each piece solves for them anew."""
        pieces = (-(-members.runs()[2] // width)).sum() * self.targets.size / members.size
        affordable = int(min(_PAIRS / self.targets.size, _SOLVES / pieces, width))
        return int(np.clip(power_of_two(affordable + 1) // 2, _FEWEST, _MOST))


def _inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("zi,zi->z", left, right, dtype=float)
