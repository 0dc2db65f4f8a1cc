"""The distribution of a count that is still to be seen: its risk's, with the family's noise."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .distributions import DISTRIBUTIONS

# Equal steps of the normal number, since a large count follows its risk too closely for Gauss's.
_NODES = np.linspace(-5, 5, 201)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_STRIP = 4096
_FINEST = 1e-3  # the step of an amount that is no whole number, as a share of its median mean

# The probability of so many or fewer, from the count, its exposure and its risk.
CountCDF = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Coming:
    """Counts over `(m,)` exposures, whose risks have these moments and distribution."""

    def __init__(self, mean: Any, variance: Any, exposure: Any, kind: str, cdf: CountCDF) -> None:
        normal, self.function, _ = DISTRIBUTIONS[kind]
        self.level, spread = normal(np.asarray(mean, float), np.asarray(variance, float))
        self.deviation, self.exposure = np.sqrt(spread), exposure
        self.cdf = cdf

    def at_most(self, counts: np.ndarray, which: Any = slice(None)) -> np.ndarray:
        """The chance of so many or fewer."""
        risk = self.function(self.level[which, None] + self.deviation[which, None] * _NODES)
        chance = self.cdf(np.maximum(counts, 0)[:, None], self.exposure[which, None], risk)
        return chance @ _WEIGHTS * (counts >= 0)

    def quantile(self, probability: float, whole: bool = True) -> np.ndarray:
        """The least count with that chance; or if it need not be `whole`, the least amount."""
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
    """The least counts above `low` and up to `high` that reach a probability.

    They are found by doubling and then halving.

    Args:
        chance: gives the probability of so many or fewer, for the rows with some numbers.
    """
    low, high = low.copy(), high.copy()
    while len(open_ := np.flatnonzero(high - low > np.maximum(1, 1e-9 * low))[:_STRIP]):
        a, b = low[open_], high[open_]
        trial = np.where(np.isinf(b), 2 * a + 2, np.floor((a + b) / 2))
        enough = chance(trial, open_) >= probability
        low[open_], high[open_] = np.where(enough, a, trial), np.where(enough, trial, b)
    return high
