"""The predictive distribution of a count: the family's, mixed over the uncertainty of the risk."""

from collections.abc import Callable

import numpy as np

from ..basics.aliases import Numbers
from .distributions import DISTRIBUTIONS

# Evenly spaced nodes: the CDF of a large count is too steep in its risk for Gauss-Hermite ones.
_NODES = np.linspace(-5, 5, 201)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_STRIP = 4096  # rows that are searched at once
_FINEST = 1e-3  # the resolution of a continuous amount, as a share of its mean at the median risk

# A family's CDF, as a function of the count, its exposure and its risk.
CountCDF = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Coming:
    """The predictive distributions of `m` counts that are still to be observed.

    The counts have `(m,)` exposures. Their risks have this `mean` and `variance`, and the
    distribution that `kind` names in `DISTRIBUTIONS`.
    """

    def __init__(
        self, mean: Numbers, variance: Numbers, exposure: np.ndarray, kind: str, cdf: CountCDF
    ) -> None:
        normal, self.function, _ = DISTRIBUTIONS[kind]
        self.level, spread = normal(np.asarray(mean, float), np.asarray(variance, float))
        self.deviation, self.exposure = np.sqrt(spread), exposure
        self.cdf = cdf

    def at_most(self, counts: np.ndarray, which: slice | np.ndarray = slice(None)) -> np.ndarray:
        """The probability of `counts` or fewer, for the rows that `which` selects."""
        risk = self.function(self.level[which, None] + self.deviation[which, None] * _NODES)
        chance = self.cdf(np.maximum(counts, 0)[:, None], self.exposure[which, None], risk)
        return chance @ _WEIGHTS * (counts >= 0)

    def quantile(self, probability: float, whole: bool = True) -> np.ndarray:
        """The least count whose CDF reaches `probability`; or, unless `whole`, the least amount."""
        known = np.isfinite(self.level + self.deviation + self.exposure)
        low, high = np.full(len(known), -1.0), np.where(known, np.inf, np.nan)
        step = 1 if whole else _FINEST * self.exposure * self.function(self.level)

        def chance(steps: np.ndarray, which: np.ndarray) -> np.ndarray:
            return self.at_most(steps * np.broadcast_to(step, len(known))[which], which)

        return step * least_count(chance, probability, low, high)


def least_count(
    chance: Callable[[np.ndarray, np.ndarray], np.ndarray],
    probability: float,
    low: np.ndarray,
    high: np.ndarray,
) -> np.ndarray:
    """Each row's least count above `low` and up to `high` whose CDF reaches `probability`.

    The search doubles a count until it is enough, and then bisects.

    Args:
        chance: the CDF, as a function of some counts and of the indices of their rows.
    """
    low, high = low.copy(), high.copy()
    while len(open_ := np.flatnonzero(high - low > np.maximum(1, 1e-9 * low))[:_STRIP]):
        a, b = low[open_], high[open_]
        trial = np.where(np.isinf(b), 2 * a + 2, np.floor((a + b) / 2))
        enough = chance(trial, open_) >= probability
        low[open_], high[open_] = np.where(enough, a, trial), np.where(enough, trial, b)
    return high
