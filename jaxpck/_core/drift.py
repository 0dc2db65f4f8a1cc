"""The coefficients of a linear drift in measurements."""

import numpy as np
from jax import Array

from .arrays import on_device
from .data import Data
from .design import coefficient_table, in_user_units
from .global_cokriger import factorize_all
from .lmc import LMC
from .status import raise_on_failure


def drift_table(model: LMC, data: Data, most: int) -> str:
    """By generalised least squares, or beyond `most` values by ordinary least squares."""
    design = data._sites.design
    assert design is not None
    exact = sum(map(len, data._sites.rows)) <= most
    standardised = _generalised(model, data) if exact else _ordinary(data)
    table = coefficient_table(
        ("intercept", *design.names), data.names, in_user_units(standardised, design)
    )
    return f"Linear drift, by {'generalised' if exact else 'ordinary'} least squares\n{table}"


def _generalised(model: LMC, data: Data) -> Array:
    status, problem, system, _ = factorize_all(model, data, None)
    raise_on_failure(status)
    beta = system.beta.reshape(len(data.names), -1) * problem.spread[:, None]
    return beta.at[:, 0].add(problem.centre)


def _ordinary(data: Data) -> Array:
    table = data._table()
    values = np.asarray(table.values, float)
    columns = np.column_stack([np.ones(len(values)), np.asarray(table.drift, float)])
    rows = map(np.asarray, table.rows)
    return on_device([np.linalg.lstsq(columns[r], values[r, a])[0] for a, r in enumerate(rows)])
