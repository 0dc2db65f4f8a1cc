"""Cross-validation results, and the scores of their means and variances."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from ..._wording import Message, Rows, family_advice
from ..basics.arrays import concrete, divide, is_concrete, namespace, safe_sqrt, special
from ..basics.messages import warn
from ..basics.status import first_status, is_one_result
from ..basics.text import tabulate
from ..data.base import Data, row_table_of, sites_of
from ..data.counts import Counts, measured_variables
from ..data.observations import Observations, sum_into
from ..data.sites import Sites
from ..runtime.programs import light

if TYPE_CHECKING:
    import pandas as pd

Z95 = 1.959963984540054  # the 97.5% quantile of the standard normal distribution
RATE_FLOOR = 0.01  # the least predicted rate in a deviance, as a share of the overall rate
_TOTAL = 0.1  # share of the counts by which their held-out predictions may miss them
_UNSEEN = "A forecast needs an earlier case of every variable, and earlier rows of its own category"


class Future(NamedTuple):
    """Folds for rolling-origin forecasts, in place of a fold number for each value.

    The values from each of the centred times `origins` on are predicted from those before it.
    """

    origins: np.ndarray


Folds = np.ndarray | Future


class Hidden(NamedTuple):
    """The moments and deviances of censored counts, given their bounds and held-out risks.

    Attributes:
        censored: true for the rows whose count is censored. The other fields mean nothing
            elsewhere.
        mean, variance: the moments of the rate that was seen and not published.
        deviance: minus twice the Poisson log-probability of the bounds, at the predicted rate.
    """

    censored: Array
    mean: Array
    variance: Array
    deviance: Array


class HeldOut(NamedTuple):
    """Predictions of the risk at held-out values.

    Attributes:
        shared: the covariance of each prediction with its value's noise, which arises through the
            site's other counts.
        noise: the variance of each value's noise, if it is not the one in the data's table.
        hidden: the moments of the censored counts, if there are any.
    """

    mean: Array
    variance: Array
    shared: Array
    status: Array
    noise: Array | None = None
    hidden: Hidden | None = None

    def by_row(self, sites: Sites, variable: int) -> "HeldOut":
        """Repeat the prediction of each of a variable's pools for every row of that pool."""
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
        mean, variance: the held-out prediction of the risk and its variance, as from `predict`.
        observed: the held-out rate or value. For a censored count it is the rate that is expected
            within its bounds.
        standardized: `observed - mean` over its standard deviation, which includes the
            site's own noise and that noise's covariance with the site's other counts.
        rows: the index of each prediction's row in the data.
        scores: "rmse" and "bias" (`mean - observed`), both weighted by exposure;
            "msse", the mean squared standardised residual (1 is right); "coverage" of
            95% intervals; and for counts "deviance", the mean Poisson deviance, in
            which a predicted rate counts as at least 1% of the overall rate.
            Rows at one place are scored as their sum. A censored count adds the score that is
            expected within its bounds; the deviance is then taken row by row, and for such a
            count is minus twice the log-probability of its bounds.
            "log_score" and "crps" judge the whole predictive distribution, and lower is better.
            The first is the mean of minus the log-probability of a count, or of the log-density of
            an amount or a measurement. The second is the mean continuous ranked probability score,
            in counts or in the values' unit.
        status: a `Status` code.
        censored: true for the rows whose count is censored; None if the data have no such count.
        pit: randomised quantile residuals, from 0 to 1. They are uniform if the model is right, and
            high where a value exceeds its prediction. Poisson or binomial rows at one place share
            the residual of their sum, as do measurements; other rows have their own.
    """

    mean: Array
    variance: Array
    observed: Array
    standardized: Array
    rows: Array
    scores: dict[str, Array]
    status: Array
    censored: Array | None = None
    pit: Array | None = None
    _units: Any = None

    def to_frame(self) -> "pd.DataFrame":
        """The held-out predictions as a table.

        Returns:
            A pandas data frame indexed by the rows of the data, with the columns "observed",
            "mean", "variance" and "standardized", and "censored" and "pit" if those are set.
        """
        import pandas as pd

        names = ["observed", "mean", "variance", "standardized"]
        names += [x for x in ("censored", "pit") if getattr(self, x) is not None]
        columns = {name: np.asarray(getattr(self, name)) for name in names}
        return pd.DataFrame(columns, pd.Index(np.asarray(self.rows), name="row"))

    def __repr__(self) -> str:
        if not is_one_result(self, self.status):
            return eqx.tree_pformat(self)
        table = tabulate([[name, float(value)] for name, value in self.scores.items()])
        return f"Cross-validation of {len(self.rows)} rows\n{table}"


def units_of_result(result: CrossValidation) -> Any:
    """The `checks.scores.ScoredUnits` of a result: the rows or the places that it has scored."""
    return result._units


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


class Compared(NamedTuple):
    """Held-out values beside their predictions. Where the weight is 0, so are the other fields.

    Attributes:
        weight: the exposure of a count, or 1 for a measurement.
        value: the held-out rate or measurement.
        mean, deviation: the prediction of the risk, and its standard deviation.
        shared: the covariance of the prediction with the value's noise.
        noise: the variance of the value's noise.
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
        """The residuals `value - mean`, divided by their standard deviations."""
        return divide(self.value - self.mean, self.spread)


def _each_row(
    data: Data, variable: int, held: HeldOut, status: Array
) -> tuple[Compared, Observations, Array]:
    """A variable's rows beside their predictions, the data's table, and each row's value."""
    xp, table = namespace(held.mean), row_table_of(data)
    if table.counted and measured_variables(data)[variable]:
        table = replace(table, weight=table.observed.astype(table.weight.dtype), counted=False)
    rows, hidden = table.rows[variable], held.hidden
    value, seen = table.values[rows, variable], table.observed[rows, variable]
    doubt = xp.zeros_like(value)
    if hidden is not None:
        value = xp.where(hidden.censored, hidden.mean, value)
        doubt = xp.where(hidden.censored, hidden.variance, 0)
    live = seen & ~xp.isnan(held.mean) & (xp.asarray(first_status(status, held.status)) == 0)
    noise = table.noise[rows, variable, variable] if held.noise is None else held.noise
    parts = table.weight[rows, variable], value, held.mean, held.variance, held.shared, noise
    each = Compared(*(xp.where(live, x, 0) for x in (*parts, doubt)))
    return each._replace(deviation=safe_sqrt(each.deviation)), table, xp.where(seen, value, xp.nan)


@light("variable", "pooled")
def compared(
    data: Data, variable: int, held: HeldOut, status: Array, pooled: bool
) -> tuple[Compared, Array]:
    """A variable's values beside their predictions, by row or, if `pooled`, by place.

    Also returns the index of each row among the compared values.
    """
    (each, table, _), sites = _each_row(data, variable, held, status), sites_of(data)
    rows = namespace(each.value).arange(len(each.value), dtype=np.int32)
    if not pooled:
        return each, rows
    return _by_place(each, table, sites, variable), rows[sites.by_place().position(variable)]


@light("variable")
def score(data: Data, variable: int, held: HeldOut, status: Array) -> CrossValidation:
    """Score the predictions of each row. Those that are NaN are left out of the scores."""
    xp, hidden = namespace(held.mean), held.hidden
    each, table, observed = _each_row(data, variable, held, status)
    live, status = each.weight > 0, first_status(status, held.status)
    scores = _scores(_by_place(each, table, sites_of(data), variable), table, variable)
    if hidden is not None:
        deviances = xp.where(hidden.censored, hidden.deviance, _deviances(each, table, variable))
        scores["deviance"] = xp.where(live, deviances, 0).sum() / live.sum()
    mean, variance, standardized = (
        xp.where(live, x, xp.nan) for x in (held.mean, held.variance, each.standardized)
    )
    rows, censored = table.rows[variable], None if hidden is None else hidden.censored
    return CrossValidation(mean, variance, observed, standardized, rows, scores, status, censored)


def _by_place(each: Compared, table: Observations, sites: Sites, variable: int) -> Compared:
    """Merge the compared rows of each place into their weighted mean."""
    if sites.repeats is None:
        return each
    share = table.shares(sites.repeats.place)[table.rows[variable], variable]
    factors = 1 if table.counted else share, share, share, share, share, share**2, share**2
    place = sites.by_place().position(variable)
    return Compared(*(sum_into(place, f * x) for f, x in zip(factors, each, strict=True)))


def _scores(found: Compared, table: Observations, variable: int) -> dict[str, Array]:
    """The scores that need only means and variances; `CrossValidation` defines them."""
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


def _deviances(found: Compared, table: Observations, variable: int) -> Array:
    """The Poisson deviance of each value, with its predicted rate floored by `RATE_FLOOR`."""
    xp, value = namespace(found.value), found.value
    rate = xp.maximum(found.mean, RATE_FLOOR * table.average(table.values)[variable])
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
    names = ["mean", "variance", "observed", "standardized", "rows", "censored", "pit"]
    own = {x: _at((getattr(result, x),), kept)[0] for x in names if getattr(result, x) is not None}
    units = result._units._replace(of_row=_at((result._units.of_row,), kept)[0])
    return replace(result, **own, _units=units)  # type: ignore[arg-type]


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
