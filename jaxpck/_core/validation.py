"""Cross-validation results, their scores, and the folds."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy

from .arrays import divide, is_concrete, on_device, safe_sqrt
from .checks import as_count
from .counts import Counts
from .data import Data, table_of
from .status import first_failure
from .text import tabulate

_Z95 = 1.959963984540054
_RATE_FLOOR = 0.01


class HeldOut(NamedTuple):
    """Predictions of the risk at held-out values, and the variance of `value - mean`."""

    mean: Array
    variance: Array
    residual_variance: Array
    status: Array


class CrossValidation(eqx.Module):
    """Held-out predictions at a variable's observed sites, in the order of the rows.

    Attributes:
        mean, variance: of the risk, as from `predict`.
        observed: the held-out rate or value.
        standardized: `observed - mean` over its standard deviation, which includes the
            site's own noise and that noise's covariance with the site's other counts.
        rows: the rows of the data.
        scores: "rmse" and "bias" (`mean - observed`), both weighted by exposure;
            "msse", the mean squared standardised residual (1 is right); "coverage" of
            95% intervals; and for counts "deviance", the mean Poisson deviance, in
            which a predicted rate counts as at least 1% of the overall rate.
        status: a `Status` code.
    """

    mean: Array
    variance: Array
    observed: Array
    standardized: Array
    rows: Array
    scores: dict[str, Array]
    status: Array

    def to_frame(self) -> Any:
        """A pandas data frame, indexed by the rows of the data."""
        import pandas as pd

        names = "observed", "mean", "variance", "standardized"
        columns = {name: np.asarray(getattr(self, name)) for name in names}
        return pd.DataFrame(columns, pd.Index(np.asarray(self.rows), name="row"))

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.status):
            return eqx.tree_pformat(self)
        table = tabulate([[name, float(value)] for name, value in self.scores.items()])
        return f"Cross-validation at {len(self.rows)} sites\n{table}"


def as_folds(folds: Any, rows: Array, n: int, seed: int) -> np.ndarray:
    """A fold number from 0 up for each of `rows`."""
    count = len(rows)
    if folds is None:
        labels = np.arange(count)
    elif np.ndim(folds) == 0:
        if as_count("folds", folds, least=2) > count:
            raise ValueError(f"folds must be at most the {count} observed sites, got {folds}")
        labels = np.random.default_rng(seed).permutation(count) % folds
    elif np.shape(folds) != (n,):
        raise ValueError(f"folds must be a number or {n} labels, got shape {np.shape(folds)}")
    elif not is_concrete(folds, rows):
        raise ValueError("fold labels need concrete data and labels; under jit give a number")
    else:
        labels = np.unique(np.asarray(folds)[np.asarray(rows)], return_inverse=True)[1]
    if labels.max() == 0:
        raise ValueError("cross-validation needs the variable's sites in at least two folds")
    return labels


@partial(jax.jit, static_argnames="variable")
def score(data: Data, variable: int, held: HeldOut, status: Array) -> CrossValidation:
    """Score held-out predictions. Those that are NaN are left out of the scores."""
    table, status = data._table(), first_failure((status != 0, status), (True, held.status))
    rows = table.rows[variable]
    value, seen = table.values[rows, variable], table.observed[rows, variable]
    live = seen & ~jnp.isnan(held.mean) & (status == 0)
    weight = jnp.where(live, table.weight[rows, variable], 0)
    error = jnp.where(live, held.mean - value, 0)
    standardized = -divide(error, safe_sqrt(jnp.where(live, held.residual_variance, 1)))
    scores = {
        "rmse": jnp.sqrt((weight * error**2).sum() / weight.sum()),
        "bias": (weight * error).sum() / weight.sum(),
        "msse": jnp.square(standardized).sum() / live.sum(),
        "coverage": (live & (jnp.abs(standardized) <= _Z95)).sum(dtype=value.dtype) / live.sum(),
    }
    if isinstance(data, Counts):
        rate = jnp.maximum(value + error, _RATE_FLOOR * table.average(table.values)[variable])
        unit = xlogy(value, jnp.where(value > 0, value, rate) / rate) - (value - rate)
        scores["deviance"] = 2 * (weight * unit).sum() / live.sum()
    mean, variance, standardized = (
        jnp.where(live, x, jnp.nan) for x in (held.mean, held.variance, standardized)
    )
    observed = jnp.where(seen, value, jnp.nan)
    return CrossValidation(mean, variance, observed, standardized, rows, scores, status)


def overall_mean(data: Data, folds: Any = None, seed: int = 0) -> CrossValidation:
    """The score to beat: the first variable predicted by its weighted mean in the other folds."""
    table = jax.tree.map(np.asarray, table_of(data))
    rows = table.rows[0]
    labels = as_folds(folds, rows, len(table.points), seed)
    weight, value, noise = table.weight[rows, 0], table.values[rows, 0], table.noise[rows, 0, 0]

    def others(x: np.ndarray) -> np.ndarray:
        return x.sum(dtype=float) - np.bincount(labels, x)[labels]

    variance = others(weight**2 * noise) / others(weight) ** 2
    if not isinstance(data, Counts):  # nothing is known of a measurement but the spread of all
        noise = np.full(len(value), value.var(ddof=1))
        variance = noise / others(weight)
    held = [others(weight * value) / others(weight), variance, variance + noise]
    ok = jnp.int32(0)
    return score(data, 0, HeldOut(*(on_device(x) for x in held), ok), ok)  # type: ignore[call-arg]
