"""The scores that a map must beat: those of one rate, or one mean, for all the places."""

from typing import Any

import numpy as np
from jax import Array

from ..basics.aliases import Numbers
from ..basics.arrays import divide, on_device, to_device, to_host
from ..basics.status import first_status
from ..data.base import Data, host_table, sites_of, with_sites
from ..data.counts import Counts, upper_bounds, usable_counts
from ..families.censored import censored
from ..families.poisson import Poisson
from ..results.validation import CrossValidation, Folds, Future, HeldOut
from .imputation import held_out_counts
from .scores import Scoring, scored


def overall_mean(
    data: Data, labels: Folds, scoring: Scoring, only: Numbers | None = None
) -> CrossValidation:
    """Cross-validate a baseline that predicts the first variable by its mean in the other folds.

    The mean is weighted as the data's table weighs its rows: by exposure, for counts.

    Args:
        labels: the folds.
        only: the rows to score; by default all that can be predicted.
    """
    data = with_sites(data, sites_of(data).by_place())
    table = to_host(host_table(data))
    rows = table.rows[0]
    weight, value, noise = table.weight[rows, 0], table.values[rows, 0], table.noise[rows, 0, 0]

    def others(x: Any) -> np.ndarray:
        """Each row's sum of `x` over the other folds, or over the times before its origin."""
        if isinstance(labels, Future):
            step = np.searchsorted(labels.origins, table.points[rows, -1], "right")
            return np.append(np.nan, np.cumsum(np.bincount(step, x)))[step]
        return x.sum(dtype=float) - np.bincount(labels, x)[labels]

    variance = others(weight**2 * noise) / others(weight) ** 2
    if not table.counted:  # nothing is known of a measurement but the spread of all
        variance = np.maximum(value.var(ddof=1) * (1 + 1 / others(weight)) - noise, 0)
    mean, ok = on_device(others(weight * value) / others(weight)), first_status()
    held = HeldOut(mean, on_device(variance), on_device(0 * variance), ok)
    held = held.by_row(sites_of(data), 0)
    if only is not None:
        wanted = np.isin(sites_of(data).seen[0], only)
        held = held._replace(mean=on_device(np.where(wanted, held.mean, np.nan)))
    return scored(data, 0, held, ok, scoring)


def overall_rate(data: Counts, scoring: Scoring, only: Array) -> CrossValidation:
    """Score a baseline of one rate for all the rows, where the first variable is censored.

    The rate is the most likely one for Poisson counts with these bounds. It has seen every row, so
    it is a little harder to beat than a held-out mean.

    Args:
        only: the rows to score.
    """
    from scipy.optimize import brentq  # slow to import, and seldom needed

    data, rows = to_host(data), np.asarray(sites_of(data).seen[0])
    cells = *usable_counts(data)[:2], upper_bounds(data)
    counts, exposure, high = (np.asarray(x, float)[rows, 0] for x in cells)
    seen = exposure > 0
    family, given = censored(Poisson(), high[seen]), (counts[seen], exposure[seen])

    def slope(level: float) -> float:
        return float(family.slope_and_weight(*given, np.full(seen.sum(), level), None)[0].sum())  # type: ignore[arg-type]

    least = np.log(counts.sum() / exposure.sum())  # as if each count were at its lower bound
    rate = np.exp(brentq(slope, least - 1, least + 20))
    mean, zeros = np.where(np.isin(rows, only), rate, np.nan), np.zeros(len(rows))
    hidden = held_out_counts(Poisson(), data, 0, mean, zeros)  # type: ignore[arg-type]
    held = HeldOut(mean, zeros, zeros, first_status(), divide(rate, exposure), hidden)  # type: ignore[arg-type]
    return scored(to_device(data), 0, to_device(held), held.status, scoring)
