"""The kriging system of all of a problem's values, as one dense matrix."""

import numpy as np
from jax import Array

from ..basics.arrays import on_device, to_device
from ..runtime.programs import program, size_class
from .solver import Slots, System, check, factorize
from .standardised import Standardised, is_padded


def factorize_problem(problem: Standardised) -> tuple[Array, System, Array]:
    """Factorise the system of all the values. A small one is padded to size classes meanwhile.

    Returns:
        The status, the system and the `(N,)` dual weights `K^-1 (z - F beta)`, without the padding.
    """
    sizes = tuple(map(len, problem.table.rows))
    size = {"work": 10 * sum(sizes) ** 2, "order": sum(sizes)}
    if not is_padded(problem):
        return _factorize(problem, **size)
    status, system, dual = _factorize(problem.padded(), **size)
    kept = np.concatenate([np.arange(size_class(n)) < n for n in sizes])
    return status, to_device(system.resized(sizes)), on_device(np.asarray(dual)[kept])


@program(doing="factorising")
def _factorize(problem: Standardised) -> tuple[Array, System, Array]:
    table, sizes = problem.table, tuple(map(len, problem.table.rows))
    system = factorize(problem, Slots.at(table, table.stacked()[0], sizes), sizes)
    dual = system.back_solve(system.residual)
    return check(problem, system, dual), system, dual
