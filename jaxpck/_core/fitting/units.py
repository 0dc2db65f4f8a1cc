"""The change between a measurement's own units and the standard ones that inference works in.

A log-risk is of order 1 whatever the unit of the exposure, and the fit's priors, step limits and
tolerances rely on that. So a measurement that stands beside counts is standardised on its way in,
and the results are changed back. Each function returns its input if there are no such `units`.
"""

from dataclasses import replace

import numpy as np
from jax import Array

from ..basics.arrays import outer
from ..data.counts import StandardUnits
from ..data.observations import Observations
from ..model.lmc import LMC, with_sills
from ..runtime.programs import light


def standard_model(model: LMC, units: StandardUnits | None) -> LMC:
    """A model in standard units."""
    return model if units is None else _rescaled(model, units, -1)


def restored_model(model: LMC, units: StandardUnits | None) -> LMC:
    """A model in the user's units."""
    return model if units is None else _rescaled(model, units, 1)


@light("power")
def _rescaled(model: LMC, units: StandardUnits, power: int) -> LMC:
    return with_sills(model, model.sills * outer(units.spread) ** power)


@light()
def standard_coefficients(coefficients: Array, units: StandardUnits | None) -> Array:
    """The `(p, 1 + k)` coefficients of the means in standard units."""
    if units is None:
        return coefficients
    return (coefficients - _intercepts(units, coefficients)) / units.spread[:, None]


@light()
def restored_means(
    coefficients: Array, covariance: Array, units: StandardUnits | None
) -> tuple[Array, Array]:
    """The `(p, 1 + k)` coefficients and each variable's covariance of them, in the user's units."""
    if units is None:
        return coefficients, covariance
    spread = units.spread[:, None]
    return _intercepts(units, coefficients) + spread * coefficients, covariance * spread[
        :, None
    ] ** 2


def _intercepts(units: StandardUnits, like: Array) -> Array:
    return units.centre[:, None] * (np.arange(like.shape[1]) == 0)


def restored_table(table: Observations, units: StandardUnits | None) -> Observations:
    """Pseudo-observations, whose weights are their precisions, in the user's units."""
    return table if units is None else _restored_table(table, units)


@light()
def _restored_table(table: Observations, units: StandardUnits) -> Observations:
    values = (units.centre + units.spread * table.values) * table.observed
    noise, weight = table.noise * outer(units.spread), table.weight / units.spread**2
    return replace(table, values=values, noise=noise, weight=weight)
