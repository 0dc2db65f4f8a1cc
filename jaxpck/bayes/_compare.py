"""Information criteria of fitted models."""

import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.basics.checks import require_type
from .._core.basics.messages import warn
from ._models import MODELS
from ._result import Posterior, arviz, log_likelihood

if TYPE_CHECKING:
    import pandas as pd


def compare(
    fits: Iterable[Posterior] | Mapping[str, Posterior] | Mapping[int, Posterior],
) -> "pd.DataFrame":
    """Compare models of the same counts by DIC, WAIC and PSIS-LOO. Lower is better.

    Args:
        fits: results of `bayes.fit`, or a mapping from labels to them. A generator keeps only one
            in memory at a time.

    Returns:
        A pandas frame with a row for each fit, the best LOO first, labelled by model number or by
        the mapping's keys. `dic`, `waic` and `loo` are on the deviance scale, and `p_dic`, `p_waic`
        and `p_loo` are their effective numbers of parameters. `loo_gap` is the distance from the
        best model, and `loo_gap_error` its standard error. `unreliable` counts the observations
        whose Pareto k exceeds 0.7, and `checks_pass` is false for a poor run.
    """
    import pandas as pd

    rows, pointwise, first = [], [], None
    for fitted in fits.values() if isinstance(fits, Mapping) else fits:
        require_type("each fit", fitted, Posterior, "the result of bayes.fit")
        data = np.stack([fitted.observed, fitted.expected])
        if not np.array_equal(data, first := data if first is None else first, equal_nan=True):
            raise ValueError("the models must be fitted to the same observed and expected counts")
        row, terms = _criteria(fitted)
        rows.append(row)
        pointwise.append(terms)
    if not rows:
        raise ValueError("compare needs at least one fit")
    table = pd.DataFrame(rows).set_index("model")
    if isinstance(fits, Mapping):
        table.index = pd.Index(list(fits), name="model")
    gaps = np.array(pointwise) - pointwise[int(table["loo"].argmin())]
    table.insert(7, "loo_gap", gaps.sum(axis=1))
    table.insert(8, "loo_gap_error", gaps.std(axis=1) * gaps.shape[1] ** 0.5)
    if (most := table["unreliable"].max()) > 0:
        warn(
            f"up to {most} of {gaps.shape[1]} counts have a Pareto k above 0.7, so LOO and WAIC "
            "are optimistic. That is usual when each area has an effect of its own; take small "
            "differences as ties."
        )
    return table.sort_values("loo")


def _criteria(fitted: Posterior) -> tuple[dict[str, object], np.ndarray]:
    """One fit's row of the table, and its LOO deviance for each observation.

    DIC plugs in the posterior mean of the log relative risks.
    """
    data: Any  # ArviZ adds the groups as attributes at run time
    az, data = arviz(), fitted.to_arviz()
    mean = -2 * float(data.log_likelihood["observed"].mean(["chain", "draw"]).sum())
    plugged = -2 * log_likelihood(fitted, np.exp(np.log(fitted.relative_risk).mean(axis=0))).sum()
    efficiency = min(fitted.diagnostics["ess"] / len(fitted.relative_risk), 1)
    with warnings.catch_warnings(), np.errstate(over="ignore"):
        warnings.simplefilter("ignore", UserWarning)  # `compare` counts these cases
        waic = az.waic(data, scale="deviance")
        loo = az.loo(data, pointwise=True, reff=efficiency, scale="deviance")
    row = {
        "model": fitted.model,
        "name": MODELS[fitted.model - 1],
        "dic": 2 * mean - plugged,
        "p_dic": mean - plugged,
        "waic": waic.elpd_waic,
        "p_waic": waic.p_waic,
        "loo": loo.elpd_loo,
        "p_loo": loo.p_loo,
        "unreliable": int((loo.pareto_k > 0.7).sum()),
        "checks_pass": not fitted.problems,
    }
    return row, np.asarray(loo.loo_i)
