"""The entry points that lead to a `Cokriger` or a `Prediction`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from .arrays import as_numbers, is_concrete, on_device
from .checks import require_type
from .cokriger import Cokriger
from .data import Data
from .fit_lmc import fit_lmc
from .global_cokriger import condition_globally
from .lmc import LMC
from .prediction import Prediction
from .status import raise_on_failure
from .structures import Structure
from .variogram import variogram


def condition(model: LMC, data: Data, *, means: Any = None) -> Cokriger:
    """Condition a model on data, factorising once for any number of predictions.

    Args:
        model: the covariance of the risks.
        data: `Counts` or `Measurements`.
        means: `(p,)` known means, for simple cokriging. By default the means are
            unknown: ordinary cokriging.
    """
    require_type("model", model, LMC, "an LMC, such as fit_lmc(...).model")
    require_type("data", data, Data, "Counts or Measurements")
    _require_same_variables(model, data)
    cokriger = condition_globally(model, data, _as_means(means, len(data.names)))
    raise_on_failure(cokriger.status)
    return cokriger


def fit(
    data: Data, structures: Sequence[Structure] | None = None, *, means: Any = None
) -> Cokriger:
    """`variogram`, `fit_lmc` and `condition` in one call, with their defaults."""
    return condition(fit_lmc(variogram(data), structures).model, data, means=means)


def cokrige(
    model: LMC,
    data: Data,
    targets: Any,
    variable: int | str = 0,
    *,
    means: Any = None,
    variance: bool = True,
) -> Prediction:
    """`condition` and `Cokriger.predict` in one call."""
    return condition(model, data, means=means).predict(targets, variable, variance)


def _require_same_variables(model: LMC, data: Data) -> None:
    if (p := model.sills.shape[-1]) != len(data.names):
        raise ValueError(f"the model has {p} variables and the data have {len(data.names)}")
    for index, name in enumerate(model.names or ()):
        if name in data.names and data.names[index] != name:
            raise ValueError(
                f"the model's variables are {model.names} and the data's are {data.names}: "
                "put the columns in the model's order"
            )


def _as_means(value: Any, p: int) -> Array | None:
    if value is None:
        return None
    means = as_numbers("means", value)
    if means.size != p or means.ndim > 1 or (is_concrete(means) and not np.isfinite(means).all()):
        raise ValueError(f"means must be {p} finite numbers, one a variable, got {value!r}")
    return on_device(means.reshape(p))
