"""Cross-validation results, their scores, and the folds."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..._wording import Message, Rows, family_advice
from ..basics.arrays import concrete, divide, is_concrete, namespace, on_device, safe_sqrt, special
from ..basics.checks import as_choice, as_count
from ..basics.messages import warn
from ..basics.status import first_status, is_one_result
from ..basics.text import tabulate
from ..data.base import Data, host_table, row_table_of, sites_of, with_sites
from ..data.counts import Counts, measured_variables
from ..data.observations import Observations, sum_into
from ..data.sites import Sites
from ..runtime.programs import light

Z95 = 1.959963984540054
_RATE_FLOOR = 0.01
_MOST_ORIGINS = 52
_TOTAL = 0.1  # share of the counts by which their held-out predictions may miss them
_UNSEEN = "A forecast needs an earlier case of every variable, and earlier rows of its own category"


class Future(NamedTuple):
    """The values from each of these centred times on are predicted from those before it."""

    origins: np.ndarray


Folds = np.ndarray | Future


class Hidden(NamedTuple):
    """The moments and deviances of censored counts, given their bounds and held-out risks.

    Attributes:
        censored: true for those rows. The rest means nothing in the others.
        mean, variance: of the rate that was seen and not published.
        deviance: minus twice the Poisson log-probability of the bounds, at the predicted rate.
    """

    censored: Array
    mean: Array
    variance: Array
    deviance: Array


class HeldOut(NamedTuple):
    """Predictions of the risk at held-out values.

    Attributes:
        shared: the covariance of each with its value's noise, through the site's other counts.
        noise: the variance of that noise, if it is not the table's.
        hidden: if any count is censored.
    """

    mean: Array
    variance: Array
    shared: Array
    status: Array
    noise: Array | None = None
    hidden: Hidden | None = None

    def by_row(self, sites: Sites, variable: int) -> "HeldOut":
        """From one prediction a pool to one a row."""
        if sites.repeats is None:
            return self
        mean, variance, shared = _at(self[:3], sites.position(variable))
        return HeldOut(mean, variance, shared, self.status)


@light()
def _at(arrays: tuple[Array, ...], index: Array) -> tuple[Array, ...]:
    return tuple(x[index] for x in arrays)


class CrossValidation(eqx.Module):
    """Held-out predictions at a variable's observed sites, in the order of the rows.

    Attributes:
        mean, variance: of the risk, as from `predict`.
        observed: the held-out rate or value. For a censored count it is the rate that is expected
            within its bounds.
        standardized: `observed - mean` over its standard deviation, which includes the
            site's own noise and that noise's covariance with the site's other counts.
        rows: the rows of the data.
        scores: "rmse" and "bias" (`mean - observed`), both weighted by exposure;
            "msse", the mean squared standardised residual (1 is right); "coverage" of
            95% intervals; and for counts "deviance", the mean Poisson deviance, in
            which a predicted rate counts as at least 1% of the overall rate.
            Rows at one place are scored as their sum. A censored count adds the score that is
            expected within its bounds; the deviance is then taken row by row, and for such a
            count is minus twice the log-probability of its bounds.
        status: a `Status` code.
        censored: true for the rows whose count is censored; None if the data have no such count.
    """

    mean: Array
    variance: Array
    observed: Array
    standardized: Array
    rows: Array
    scores: dict[str, Array]
    status: Array
    censored: Array | None = None

    def to_frame(self) -> Any:
        """A pandas data frame, indexed by the rows of the data."""
        import pandas as pd

        names = ["observed", "mean", "variance", "standardized"]
        names += [] if self.censored is None else ["censored"]
        columns = {name: np.asarray(getattr(self, name)) for name in names}
        return pd.DataFrame(columns, pd.Index(np.asarray(self.rows), name="row"))

    def __repr__(self) -> str:
        if not is_one_result(self, self.status):
            return eqx.tree_pformat(self)
        table = tabulate([[name, float(value)] for name, value in self.scores.items()])
        return f"Cross-validation of {len(self.rows)} rows\n{table}"


def split(folds: Any, sites: Sites, variable: int, seed: int, hold_out: str | None) -> Folds:
    """From the arguments of `cross_validate`."""
    if hold_out is None:
        return as_folds(folds, sites, variable, seed)
    as_choice("hold_out", hold_out, ("places", "future"))
    if not sites.frame.clock or np.ndim(folds):
        raise ValueError(
            Message("`hold_out=` needs data with `time=`, and takes only a number of folds")
        )
    rows = concrete(sites.by_place().rows[variable])
    if hold_out == "places":
        places, labels = np.unique(sites.locations[rows], return_inverse=True)
        count = len(places) if folds is None else as_count("folds", folds, least=2)
        if not 2 <= count <= len(places):
            raise ValueError(
                Message("`folds` must be from 2 to the {} places, got {}", len(places), count)
            )
        return (np.random.default_rng(seed).permutation(len(places)) % count)[labels]
    times = np.unique(concrete(sites.points)[rows, -1])
    last = -(-len(times) // 5) if folds is None else as_count("folds", folds)
    if last >= len(times):
        raise ValueError(
            Message("`folds` must leave some of the {} times to forecast from", len(times))
        )
    return Future(times[-last :: 1 if folds else -(-last // _MOST_ORIGINS)])


def as_folds(folds: Any, sites: Sites, variable: int, seed: int) -> np.ndarray:
    """A fold number from 0 up for each of a variable's places."""
    n, count = len(sites.points), len(sites.by_place().rows[variable])
    if folds is None:
        labels = np.arange(count)
    elif np.ndim(folds) == 0:
        if as_count("folds", folds, least=2) > count:
            raise ValueError(
                Message("`folds` must be at most the {} observed sites, got {}", count, folds)
            )
        labels = np.random.default_rng(seed).permutation(count) % folds
    elif np.shape(folds) != (n,):
        raise ValueError(
            Message("`folds` must be a number or {} labels, got shape {}", n, np.shape(folds))
        )
    elif not is_concrete(folds, sites.rows):
        raise ValueError("fold labels need concrete data and labels; under jit give a number")
    else:
        labels = _labels_by_place(np.asarray(folds), sites, variable)
    if labels.max() == 0:
        raise ValueError("cross-validation needs the variable's sites in at least two folds")
    return labels


def _labels_by_place(folds: np.ndarray, sites: Sites, variable: int) -> np.ndarray:
    seen = np.asarray(sites.seen[variable])
    own = np.unique(folds[seen], return_inverse=True)[1]
    place = np.arange(len(seen))[sites.by_place().position(variable)]
    labels = own[np.unique(place, return_index=True)[1]]
    if len(moved := seen[labels[place] != own]):
        warn(
            Message(
                "a place is held out whole, in the fold of its first row, and these rows had "
                "another: {}",
                Rows(moved),
            )
        )
    return np.unique(labels, return_inverse=True)[1]


def by_pool(folds: Any, sites: Sites, variable: int) -> Any:
    """The `Folds` of a variable's pools, from those of its places."""
    if isinstance(folds, Future):
        return folds
    if sites.repeats is None or len(rows := sites.rows[variable]) == len(folds):
        return folds
    if not is_concrete(sites.repeats):
        raise ValueError("to cross-validate rows that repeat a place, close over the coordinates")
    place = np.asarray(sites.repeats.place)[np.asarray(rows)]
    return folds[np.unique(place, return_inverse=True)[1]]


class _Compared(NamedTuple):
    """Values beside their predictions. Where the weight is 0, so is the rest.

    Attributes:
        doubt: the variance of a value that is known only within bounds.
    """

    weight: Array
    value: Array
    mean: Array
    deviation: Array
    shared: Array
    noise: Array
    doubt: Array

    @property
    def spread(self) -> Array:
        """The standard deviation that the model gives to a value less its prediction."""
        xp = namespace(self.value)
        return safe_sqrt(xp.maximum(self.deviation**2 + self.noise - 2 * self.shared, 0))

    @property
    def standardized(self) -> Array:
        return divide(self.value - self.mean, self.spread)


@light("variable")
def score(data: Data, variable: int, held: HeldOut, status: Array) -> CrossValidation:
    """Score the predictions of each row. Those that are NaN are left out of the scores."""
    xp = namespace(held.mean)
    table, status = row_table_of(data), first_status(status, held.status)
    if table.counted and measured_variables(data)[variable]:
        table = replace(table, weight=table.observed.astype(table.weight.dtype), counted=False)
    rows, hidden = table.rows[variable], held.hidden
    value, seen = table.values[rows, variable], table.observed[rows, variable]
    doubt = xp.zeros_like(value)
    if hidden is not None:
        value = xp.where(hidden.censored, hidden.mean, value)
        doubt = xp.where(hidden.censored, hidden.variance, 0)
    live = seen & ~xp.isnan(held.mean) & (xp.asarray(status) == 0)
    noise = table.noise[rows, variable, variable] if held.noise is None else held.noise
    parts = table.weight[rows, variable], value, held.mean, held.variance, held.shared, noise
    each = _Compared(*(xp.where(live, x, 0) for x in (*parts, doubt)))
    each = each._replace(deviation=safe_sqrt(each.deviation))
    scores = _scores(_by_place(each, table, sites_of(data), variable), table, variable)
    if hidden is not None:
        deviances = xp.where(hidden.censored, hidden.deviance, _deviances(each, table, variable))
        scores["deviance"] = xp.where(live, deviances, 0).sum() / live.sum()
    mean, variance, standardized = (
        xp.where(live, x, xp.nan) for x in (held.mean, held.variance, each.standardized)
    )
    observed = xp.where(seen, value, xp.nan)
    censored = None if hidden is None else hidden.censored
    return CrossValidation(mean, variance, observed, standardized, rows, scores, status, censored)


def _by_place(each: _Compared, table: Observations, sites: Sites, variable: int) -> _Compared:
    if sites.repeats is None:
        return each
    share = table.shares(sites.repeats.place)[table.rows[variable], variable]
    factors = 1 if table.counted else share, share, share, share, share, share**2, share**2
    place = sites.by_place().position(variable)
    return _Compared(*(sum_into(place, f * x) for f, x in zip(factors, each, strict=True)))


def _scores(found: _Compared, table: Observations, variable: int) -> dict[str, Array]:
    xp = namespace(found.value)
    weight, value, error = found.weight, found.value, found.mean - found.value
    live, standardized = weight > 0, found.standardized
    blur = divide(safe_sqrt(found.doubt), found.spread)  # of a censored count's standardized error
    below = (special(blur).ndtr(divide(z - standardized, blur)) for z in (Z95, -Z95))
    covered = xp.where(blur > 0, xp.subtract(*below), xp.abs(standardized) <= Z95)
    scores = {
        "rmse": xp.sqrt((weight * (error**2 + found.doubt)).sum() / weight.sum()),
        "bias": (weight * error).sum() / weight.sum(),
        "msse": (xp.square(standardized) + xp.square(blur)).sum() / live.sum(),
        "coverage": (live * covered).sum(dtype=value.dtype) / live.sum(),
    }
    if table.counted:
        scores["deviance"] = _deviances(found, table, variable).sum() / live.sum()
    return scores


def _deviances(found: _Compared, table: Observations, variable: int) -> Array:
    xp, value = namespace(found.value), found.value
    rate = xp.maximum(found.mean, _RATE_FLOOR * table.average(table.values)[variable])
    unit = value * xp.log(xp.where(value > 0, value, rate) / rate) - (value - rate)
    return 2 * found.weight * unit


def only_predicted(result: CrossValidation, sites: Sites, future: Future) -> CrossValidation:
    """The result without the rows that have no forecast. A warning names any that were due one."""
    rows, missing = np.asarray(result.rows), np.isnan(result.mean)
    due = (concrete(sites.points)[rows, -1] >= future.origins[0]) & ~np.isnan(result.observed)
    if missing[due].all():
        raise ValueError(Message("none of the held-out rows can be forecast. {}", _UNSEEN))
    if missing[due].any():
        warn(Message("some rows are not forecast: {}. {}", Rows(rows[due & missing]), _UNSEEN))
    kept = np.flatnonzero(~missing)
    parts = result.mean, result.variance, result.observed, result.standardized, result.rows
    censored = None if result.censored is None else _at((result.censored,), kept)[0]
    return CrossValidation(*_at(parts, kept), result.scores, result.status, censored)  # type: ignore[call-arg,arg-type]


def review_total(result: CrossValidation, data: Counts, variable: int, family: str) -> None:
    """Warn if the held-out predictions do not add up to the counts, by more than chance."""
    exposure = np.asarray(data.exposure, float)[np.asarray(result.rows), variable]
    mean, observed = np.asarray(result.mean, float), np.asarray(result.observed, float)
    gaps = np.nan_to_num(exposure * (mean - observed))
    total = np.nansum((exposure * observed)[~np.isnan(mean)])
    if abs(gaps.sum()) > max(_TOTAL * total, np.linalg.norm(gaps)) > 0:
        said = Message(
            "the held-out predictions of {!r} add up to {:.2f} times its counts, so the map's "
            "totals will be off too.",
            *(data.names[variable], 1 + gaps.sum() / total),
        )
        advice = Message(
            " Where counts scatter widely between close sites, try {}.", family_advice("tweedie")
        )
        warn(said + advice * (family != "tweedie"))


def overall_mean(
    data: Data, folds: Any = None, seed: int = 0, hold_out: str | None = None, only: Any = None
) -> CrossValidation:
    """The score to beat: the first variable predicted by its weighted mean in the other folds.

    Args:
        only: the rows to score, if not all that can be predicted.
    """
    data = with_sites(data, sites_of(data).by_place())
    table, labels = (
        jax.tree.map(np.asarray, host_table(data)),
        split(folds, sites_of(data), 0, seed, hold_out),
    )
    rows = table.rows[0]
    weight, value, noise = table.weight[rows, 0], table.values[rows, 0], table.noise[rows, 0, 0]

    def others(x: np.ndarray) -> np.ndarray:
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
    return score(data, 0, held, ok)
