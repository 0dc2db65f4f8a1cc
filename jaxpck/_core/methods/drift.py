"""The coefficients of a linear drift."""

import numpy as np

from ..basics.arrays import on_device
from ..data.design import coefficient_table, in_user_units
from .from_all import FromAll
from .kriging import Kriging


def drift_table(kriging: Kriging, names: tuple[str, ...]) -> str:
    """By generalised least squares. Neighbourhoods have no common drift, and get the ordinary."""
    design, problem = kriging.sites.design, kriging.problem
    assert design is not None
    if isinstance(kriging, FromAll):
        kind, beta = "generalised", np.reshape(np.asarray(kriging.system.beta), (len(names), -1))
    else:
        table, values = problem.table, np.asarray(problem.table.values, float)
        columns = np.column_stack([np.ones(len(values)), np.asarray(table.drift, float)])
        parts = [
            (columns[rows], values[rows, a]) for a, rows in enumerate(map(np.asarray, table.rows))
        ]
        kind, beta = "ordinary", np.array([np.linalg.lstsq(*part)[0] for part in parts])
    beta = beta * np.asarray(problem.spread)[:, None]
    beta[:, 0] += np.asarray(problem.centre)
    coefficients = in_user_units(on_device(beta), design)
    table_text = coefficient_table(("intercept", *design.names), names, coefficients)
    return f"Linear drift, by {kind} least squares\n{table_text}"
