"""The verdict on a model, from the checks of its cross-validation. The worst check decides.

With many counts every model is detectably wrong, and with few nothing is certain. So a check fails
only if a fault is both beyond chance and large enough to matter.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri

from ..data.base import Data, sites_of
from ..results.validation import CrossValidation, units_of_result
from .predictive import Predictive

_SURE = 2.8  # standard errors; each one-sided check then fails a right model once in 400
_LEVEL = 0.005  # the significance level of the checks that have a p-value
_LEAST_GAIN, _MOST_LOSS = 0.05, 0.1  # shares of the overall mean's score
# Limits on mean squares that should be 1: two for the normal scores, and two for the standardised
# errors, with and without an outlier.
_NARROW, _WIDE, _SWAYED, _MSSE = 1.3, 0.6, 2.0, 5.0
_SKEW, _KURTOSIS = 0.2, 1.0  # the least skewness and excess kurtosis that matter
_EXCESS = 0.1  # share by which zeros or a total may be missed
_NEIGHBOURS, _CLUSTERED = 6, 0.1  # for Moran's I: the neighbours, and the least I that matters
_FEWEST = 20  # units, below which the checks can tell little
_EXTREME = 1e-12


class Grade(IntEnum):
    """The outcome of a check. A higher grade is worse."""

    PASSED = 0
    DOUBTFUL = 1
    FAILED = 2


class Check(NamedTuple):
    """One check's name and grade, what it found, and what to try if it did not pass."""

    name: str
    grade: Grade
    finding: str
    advice: str = ""


class Verdict(NamedTuple):
    """The checks of a model, the worst first."""

    checks: Sequence[Check]

    @property
    def grade(self) -> Grade:
        """The grade of the worst check."""
        return self.checks[0].grade

    @property
    def headline(self) -> str:
        """The verdict in one sentence."""
        return {
            Grade.PASSED: "The model passes its checks.",
            Grade.DOUBTFUL: "Use this map with care.",
            Grade.FAILED: "The model fails its checks, so do not use this map as it is.",
        }[self.grade]

    @property
    def reasons(self) -> str:
        """The findings of the checks that decide the verdict, and their advice, as one text."""
        if self.grade is Grade.PASSED:
            return " ".join(x.finding for x in self.checks if x.name in ("Skill", "Intervals"))
        worst = [x for x in self.checks if x.grade is self.grade]
        return " ".join(
            [*(x.finding for x in worst), *dict.fromkeys(x.advice for x in worst)]
        ).strip()


def verdict_on(
    own: CrossValidation, overall: CrossValidation, data: Data, family: str | None, forward: bool
) -> Verdict:
    """Run every check on the first variable's cross-validation.

    Args:
        own: the model's cross-validation.
        overall: the cross-validation of the overall mean, on the same folds.
        family: the name of the log-Gaussian method's family; None for any other method.
        forward: whether later times were forecast, in place of single places being left out.
    """
    found = _Residuals(own, data, family, forward)
    checks = [_skill(own, overall), *(check(found) for check in _CHECKS)]
    return Verdict(sorted(filter(None, checks), key=lambda x: -x.grade))


class _Residuals:
    """A cross-validation's residuals, one for each scored unit (row or place) with a prediction.

    Attributes:
        pit: the randomised quantile residuals, from 0 to 1.
        scores: the residuals as normal scores.
        clusters: labels of the units whose errors are correlated: those of a place, or of a time.
        predictive: the counts' predictive distributions; None for measurements.
    """

    def __init__(
        self, result: CrossValidation, data: Data, family: str | None, forward: bool
    ) -> None:
        self.result, self.family, self.forward = result, family, forward
        units, pit, sites = units_of_result(result), np.asarray(result.pit, float), sites_of(data)
        known = np.flatnonzero(~np.isnan(pit))
        self.units, first = np.unique(np.asarray(units.of_row)[known], return_index=True)
        self.rows = np.asarray(result.rows)[known[first]]
        self.pit = pit[known[first]]
        tail = max(_EXTREME, np.finfo(np.asarray(result.pit).dtype).eps)
        self.scores = ndtri(self.pit.clip(tail, 1 - tail))
        points = np.asarray(sites.points)[self.rows]
        self.places = points[:, : sites.frame.places]
        keys = points[:, -1:] if forward else points
        self.clusters = np.unique(keys, axis=0, return_inverse=True)[1]
        self.predictive = units.forecasts and Predictive(units.forecasts)

    def beyond_chance(self, terms: np.ndarray, variance: float) -> bool:
        """Whether a sum of `terms` is significantly above 0, given that sum's null `variance`.

        Where the units form clusters, the cluster-robust variance is used if it is larger.
        """
        if 1 < self.clusters.max() + 1 < len(terms):
            sums = np.bincount(self.clusters, terms - terms.mean())
            variance = max(variance, float(sums @ sums) * len(sums) / (len(sums) - 1))
        return bool(terms.sum() > _SURE * variance**0.5)

    def at_most(self, count: float) -> np.ndarray:
        """Each unit's predictive probability of `count` or fewer."""
        assert self.predictive is not None
        parts = np.array_split(self.units, len(self.units) // 2048 + 1)
        with np.errstate(all="ignore"):
            return np.concatenate(
                [self.predictive.at_most(np.full(len(x), count), x) for x in parts]
            )

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most that each unit's count can be."""
        assert self.predictive is not None
        return self.predictive.low[self.units], self.predictive.high[self.units]

    @property
    def other_family(self) -> str:
        """Advice on a model that lets the values scatter more."""
        if self.predictive is None:
            return "Try the logarithm of the values, a covariate, or a nugget."
        return {
            None: "Try --method lognormal, with --family negative_binomial if it is needed.",
            "poisson": "Try --family negative_binomial, or tweedie for amounts with many zeros.",
            "negative_binomial": "Try --family tweedie, or a covariate for the extreme counts.",
        }.get(self.family, "Try a covariate that explains the extreme counts.")


def _skill(own: CrossValidation, overall: CrossValidation) -> Check:
    """Whether the held-out predictions beat the overall mean, in every score."""
    ratios = {
        label: float(own.scores[name]) / max(float(overall.scores[name]), np.finfo(float).tiny)
        for name, label in [("deviance", "deviance"), ("crps", "CRPS"), ("rmse", "RMSE")]
        if name in own.scores
    }
    advice = "Try a covariate, or a related count."
    worst = max(ratios, key=lambda x: np.nan_to_num(ratios[x], nan=np.inf))
    if not ratios[worst] <= 1 + _MOST_LOSS:
        said = "The map predicts worse than the overall mean"
        said += f": its {worst} is {ratios[worst]:.3g} times that."
        return Check("Skill", Grade.FAILED, said, advice)
    measure = "deviance" if "deviance" in ratios else "squared error"
    gain = 1 - ratios.get("deviance", ratios["RMSE"] ** 2)
    if gain < _LEAST_GAIN or ratios[worst] > 1:
        said = "The map predicts little or no better than the overall mean"
        said += f": its {worst} is {ratios[worst]:.3g} times that."
        return Check("Skill", Grade.DOUBTFUL, said, advice)
    said = f"The map predicts better than the overall mean, with {gain:.0%} less {measure}."
    return Check("Skill", Grade.PASSED, said)


def _intervals(found: _Residuals) -> Check:
    """Whether the residuals spread as widely as the model says."""
    squares, count = found.scores**2, len(found.scores)
    held = np.mean(abs(found.pit - 0.5) <= 0.475)
    said = f"The 95% intervals hold {held:.0%} of the held-out values"
    if squares.mean() > _NARROW and found.beyond_chance(squares - 1, 2 * count):
        return Check("Intervals", Grade.FAILED, f"{said}, and are too narrow.", found.other_family)
    if squares.mean() < _WIDE and found.beyond_chance(1 - squares, 2 * count):
        advice = "Check the exposure, and that no value is a copy of another."
        return Check("Intervals", Grade.DOUBTFUL, f"{said}, and are too wide.", advice)
    if count < _FEWEST:
        return Check("Intervals", Grade.DOUBTFUL, f"Only {count} values are too few to check.")
    return Check("Intervals", Grade.PASSED, f"{said}.")


def _outliers(found: _Residuals) -> Check:
    """Whether any residual passes a Bonferroni bound, or a few dominate the squared errors."""
    count = np.count_nonzero(abs(found.scores) > -ndtri(_LEVEL / 2 / len(found.scores)))
    msse = float(found.result.scores["msse"])
    if not count and msse <= _MSSE:
        return Check("Outliers", Grade.PASSED, "No value lies far outside its prediction.")
    values = "value lies" if count == 1 else "values lie"
    said = f"{count:,} {values} far outside what the model allows. " * bool(count)
    advice = f"Look for mistakes in the most extreme values. {found.other_family}"
    if msse <= _SWAYED:
        return Check("Outliers", Grade.DOUBTFUL, said.strip(), advice)
    said += f"The mean squared standardised error is {msse:.3g} where it should be 1."
    return Check("Outliers", Grade.FAILED, said, advice)


def _shape(found: _Residuals) -> Check | None:
    """Whether the residuals' normal scores are normal.

    A failure must remain without the lowest and the highest score, which `_outliers` judges.
    """
    from scipy import stats  # slow to import

    inner = np.sort(found.scores)[1:-1]
    if len(found.scores) < _FEWEST or not np.ptp(inner):
        return None
    skew, kurtosis = stats.skew(found.scores), stats.kurtosis(found.scores)
    slight = abs(skew) < _SKEW and abs(kurtosis) < _KURTOSIS
    if slight or _could_be_normal(found.scores) or _could_be_normal(inner):
        return Check("Shape", Grade.PASSED, "The residuals have the shape that they should.")
    said = f"The residuals have {'heavier' if kurtosis > 0 else 'lighter'} tails than they should."
    if abs(skew) >= _SKEW:
        said = f"Very {'high' if skew > 0 else 'low'} residuals are commoner than they should be."
    said += f" Their skewness is {skew:.2f}, and their excess kurtosis {kurtosis:.2f}."
    return Check("Shape", Grade.FAILED, said, found.other_family)


def _could_be_normal(scores: np.ndarray) -> bool:
    """Whether scores pass the test of Shapiro and Wilk."""
    from scipy import stats  # slow to import

    sample = np.random.default_rng(0).permutation(scores)[:5000]  # as many as the test takes
    return bool(stats.shapiro(sample)[1] > 2 * _LEVEL)


def _zeros(found: _Residuals) -> Check | None:
    """Whether as many counts are 0 as the model expects."""
    if found.predictive is None or ((found.bounds[0] == 0) & (found.bounds[1] > 0)).any():
        return None
    zero, chances = found.bounds[1] == 0, found.at_most(0)
    said = (
        f"{zero.sum():,} of {len(zero):,} counts are 0, and the model expects {chances.sum():,.0f}."
    )
    variance, excess = chances @ (1 - chances) + 1, zero - chances
    if excess.sum() > _EXCESS * chances.sum() and found.beyond_chance(excess, variance):
        advice = "If a 0 stands for a count that is missing or hidden, leave it blank or write <10."
        return Check("Zeros", Grade.FAILED, said, f"{found.other_family} {advice}")
    if -excess.sum() > 2 * _EXCESS * chances.sum() and found.beyond_chance(-excess, variance):
        advice = "If places with no case were left out of the file, put them back."
        return Check("Zeros", Grade.FAILED, said, advice)
    return Check("Zeros", Grade.PASSED, said)


def _small_counts(found: _Residuals) -> Check | None:
    """Whether the small counts above 0 are missing, as when they were suppressed."""
    if found.predictive is None or not found.predictive.whole:
        return None
    low, high = found.bounds
    least = np.maximum(low, 1)[high > 0].min(initial=np.inf)
    chances = found.at_most(least - 1) - found.at_most(0) if 1 < least < np.inf else np.zeros(1)
    if np.prod(1 - chances) > 2 * _LEVEL:
        return Check("Small counts", Grade.PASSED, "Small counts are as common as they should be.")
    span = "1" if least == 2 else f"from 1 to {least - 1:,.0f}"
    said = f"No count is {span}, and the model expects {chances.sum():,.0f} such counts."
    advice = "If small counts were suppressed, say so with --suppressed, or write them as <10."
    return Check("Small counts", Grade.FAILED, said, advice)


def _total(found: _Residuals) -> Check | None:
    """Whether the held-out predictions add up to the counts."""
    if found.predictive is None:
        return None
    exposure = np.asarray(found.predictive.forecasts.exposure)[found.units]
    expected = exposure * np.asarray(found.predictive.forecasts.mean)[found.units]
    hidden = (
        exposure * np.asarray(found.result.observed)[np.searchsorted(found.result.rows, found.rows)]
    )
    counts = np.where(found.bounds[1] > found.bounds[0], hidden, found.bounds[0])
    gaps, ratio = expected - counts, expected.sum() / max(counts.sum(), np.finfo(float).tiny)
    said = f"The held-out predictions add up to {ratio:.2f} times the counts."
    if abs(ratio - 1) <= _EXCESS:
        return Check("Total", Grade.PASSED, said)
    if found.beyond_chance(np.sign(gaps.sum()) * gaps, gaps @ gaps):
        return Check("Total", Grade.FAILED, said, found.other_family)
    return Check(
        "Total",
        Grade.DOUBTFUL if gaps.sum() ** 2 > 4 * gaps @ gaps else Grade.PASSED,
        said,
        found.other_family,
    )


def _pattern(found: _Residuals) -> Check | None:
    """Whether neighbouring places have like residuals, by Moran's I."""
    places, label = np.unique(found.places, axis=0, return_inverse=True)
    if found.forward or len(places) < _FEWEST:
        return None
    scores = np.bincount(label, found.scores) / np.bincount(label)
    scores -= scores.mean()
    near = KDTree(places).query(places, _NEIGHBOURS + 1)[1][:, 1:]
    moran = scores @ scores[near].mean(axis=1) / max(scores @ scores, np.finfo(float).tiny)
    if moran < max(_CLUSTERED, _SURE * (2 / _NEIGHBOURS / len(places)) ** 0.5):
        return Check("Pattern", Grade.PASSED, "The residuals show no spatial pattern.")
    said = f"Neighbouring places have like residuals, with a Moran's I of {moran:.2f}."
    return Check("Pattern", Grade.DOUBTFUL, said, "Try a covariate, or a second structure.")


_CHECKS: tuple[Callable[[_Residuals], Check | None], ...] = (
    *(_intervals, _outliers, _shape),
    *(_small_counts, _zeros, _total, _pattern),
)
