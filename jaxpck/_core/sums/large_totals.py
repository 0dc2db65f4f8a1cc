"""The variances of totals over many targets, from one system of all the values at points.

The linear part of a total's error has the variance `C_zz - |v|^2 + |g|^2` of one target, where
`C_zz` comes from `within_zones`, and `v` and `g` from `zone_reach`. For log-normal risks with means
`m`, two errors have the covariance `m_i m_j (exp(C_ij) - 1)`. The *nonlinear part*, which that adds
to the linear part, is small and of short range, so a few anchors estimate it.
"""

import numpy as np

from ..basics.aliases import Numbers
from ..basics.arrays import power_of_two
from ..results.targets import Targets
from .within_zones import ZoneBoxes, by_pairs, by_transform
from .zone_reach import Piece, ZoneProjector
from .zoned import Zoned

_WIDTHS = 4, 16, 32, 64, 128, 256, 1024
# The nonlinear part's budgets: pairs of an anchor and a member, and solves for an anchor.
_PAIRS, _SOLVES = 2**24, 2**15
_FEWEST, _MOST = 4, 64  # anchors of a zone, for that part


class LargeTotals:
    """The variances of a job's totals, with one solve for each zone instead of each target.

    Args:
        exponential: whether the risks are log-normal.
    """

    def __init__(self, projector: ZoneProjector, targets: Targets, exponential: bool) -> None:
        self.projector, self.targets, self.exponential = projector, targets, exponential
        self.rng = np.random.default_rng(1)

    def of_whole(self, table: Zoned, most: int) -> tuple[np.ndarray, np.ndarray]:
        """The zones of a table of all the targets, and the variance of each zone's total.

        On a regular grid the FFT sums over all the pairs. Elsewhere a zone gets `most` anchors at
        most.
        """
        if (boxes := ZoneBoxes.of(table, self.targets)) is None:
            return self.of_block(table.thinned(most, self.rng), table)
        prior = by_transform(self.projector, table, boxes)
        return table.runs()[0], self._variances(table, table, prior)

    def of_block(self, anchors: Zoned, members: Zoned) -> tuple[np.ndarray, np.ndarray]:
        """The members' zones, and the covariance of each one's sum with its anchors' sum."""
        zones = members.runs()[0]
        if anchors is not members:
            anchors = anchors.take(np.isin(anchors.zone, zones))
        return zones, self._variances(anchors, members, by_pairs(self.projector, anchors, members))

    def _variances(self, anchors: Zoned, members: Zoned, prior: np.ndarray) -> np.ndarray:
        """Each zone's covariance of its anchors' and its members' errors, in the user's units.

        Args:
            prior: the standardised covariance of those two sums before any data, `C_zz`.
        """
        projector, explained, nonlinear = self.projector, [], []
        width = members.best_width(_WIDTHS, 16 if self.exponential else 4)
        count = self._nonlinear_anchors(members, width)
        for own in projector.in_groups(members):
            first, few = anchors.between(own.zone[0], own.zone[-1]), None
            if self.exponential:
                few = Piece.stacked(first.thinned(count, self.rng), count, projector.axes)[0]
            right = projector.sums(own, width, few)
            left = right if anchors is members else projector.sums(first, width)
            explained.append(_inner(left.whitened, right.whitened) - _inner(left.gap, right.gap))
            nonlinear.append(right.nonlinear if self.exponential else 0 * explained[-1])
        problem, variable = projector.problem, projector.variable
        spread, inflation = (
            float(np.asarray(x)[variable]) for x in (problem.spread, problem.inflation)
        )
        return spread**2 * inflation * (prior - np.concatenate(explained)) + np.concatenate(
            nonlinear
        )

    def _nonlinear_anchors(self, members: Zoned, width: int) -> int:
        """The number of a zone's anchors for the nonlinear part, which each piece solves for."""
        pieces = (-(-members.runs()[2] // width)).sum() * self.targets.size / members.size
        affordable = int(min(_PAIRS / self.targets.size, _SOLVES / pieces, width))
        return int(np.clip(power_of_two(affordable + 1) // 2, _FEWEST, _MOST))


def _inner(left: Numbers, right: Numbers) -> np.ndarray:
    return np.einsum("zi,zi->z", left, right, dtype=float)
