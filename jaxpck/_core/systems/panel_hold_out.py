"""Cross-validation of a panel's values, from the diagonal blocks of `S^-1` at each time.

A panel has values at the same places at several times, and `S` is their covariance, noise included.
Leaving out one place and time after another has a closed form, as in `hold_out`. Any other fold,
such as one that spans times, is *hidden* instead: its values get a noise so large that they have no
weight.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basics.arrays import concrete, diagonal, epsilon, namespace, outer
from ..basics.status import Status, first_failure, first_status
from ..data.observations import Observations, sum_into
from ..data.sites import Sites
from ..results.validation import Folds, Future, HeldOut
from ..runtime.linalg import solve_positive
from ..runtime.programs import light
from ..runtime.progress import with_progress
from ..solvers.filter import smoothing
from ..solvers.kalman import Kalman
from ..solvers.solver import Values, spread_product
from .smoother import Coefficients
from .standardised import Standardised


class Withheld(NamedTuple):
    """The predictions of values that were held out, in standardised units.

    Attributes:
        mean, variance: the moments of the field at each held-out value.
        shared: the covariance of each prediction with the noise of the value that it predicts.
    """

    mean: Array
    variance: Array
    shared: Array


# A function from a problem, and `(n,)` flags for the rows that are hidden in it, to one variable's
# `(n,)` results and a status. With no flags, each place and time is left out in turn.
Withholding = Callable[[Standardised, np.ndarray | None], tuple[Withheld, Array]]


def hold_out_folds(
    problem: Standardised, sites: Sites, variable: int, folds: Folds, predict: Withholding
) -> HeldOut:
    """Predict each of a variable's pools of rows from the values outside its fold.

    If each place and time is a fold of its own, one call of `predict` serves them all. Otherwise it
    is called once for each fold, with that fold hidden.
    """
    assert not isinstance(folds, Future)
    rows, count = concrete(sites.rows[variable]), int(folds.max()) + 1
    if count == len(sites.by_place().rows[variable]):
        return _restored(problem, *predict(problem, None), variable)
    each, status = [], first_status()
    for fold in with_progress(range(count), count, "cross-validating"):
        flags = np.zeros(len(sites.points), bool)
        flags[own := rows[folds == fold]] = True
        found, failed = predict(
            replace(problem, table=_hidden(problem.table, flags, variable)), flags
        )
        each.append(_taken(found, own))
        status = first_status(status, failed)
    order = rows[np.argsort(folds, kind="stable")]
    return _restored(problem, _placed(each, order, len(sites.points)), status, variable)


@light("variable")
def _hidden(table: Observations, rows: Array, variable: int) -> Observations:
    """A standardised table in which one variable has no weight where the `(n,)` flags are set."""
    own = np.diag(np.arange(table.values.shape[1]) == variable)
    added = (rows[:, None, None] * own).astype(table.noise.dtype) / epsilon(table.noise)
    return replace(table, noise=table.noise + added)


@light()
def _taken(found: Withheld, rows: Array) -> Withheld:
    return Withheld(*(x[rows] for x in found))


@light("n")
def _placed(parts: list[Withheld], rows: Array, n: int) -> Withheld:
    """Join the folds' results, and put them at their `rows` among `n`, with 0 elsewhere."""
    return jax.tree.map(lambda *x: sum_into(rows, namespace(x).concatenate(x), n), *parts)


@light("variable")
def _restored(problem: Standardised, found: Withheld, status: Array, variable: int) -> HeldOut:
    """Turn `(n,)` standardised results into a `HeldOut` of one variable, in the user's units."""
    rows = problem.table.rows[variable]
    mean, variance, wild = problem.restore(variable, found.mean[rows], found.variance[rows])
    shared, seen = found.shared[rows], problem.table.observed[rows, variable]
    failed = (namespace(mean).isnan(mean) & seen).any(), Status.NOT_POSITIVE_DEFINITE
    status = first_failure((status != 0, status), failed, (True, (wild * seen).max()))
    return HeldOut(mean, variance, shared * problem.spread[variable] ** 2, status)


def withheld(solver: Kalman, coefficients: Coefficients | None, singly: bool) -> Withheld:
    """The `(T, n)` held-out predictions of a Kalman solver's values.

    Args:
        coefficients: the means' coefficients, if they come from more data than the solver's. None
            estimates them from its values.
        singly: whether to leave out each value in turn. Otherwise the hidden values are predicted
            from the rest.
    """
    return (_left_out if singly else _without_hidden)(solver, coefficients)


def _left_out(solver: Kalman, coefficients: Coefficients | None) -> Withheld:
    """Predict each value from all the values but those of its own variable, place and time."""
    series, (precision, dual, _) = solver.series, _precision(solver, coefficients)
    together = (series.points[:, :, None] == series.points[:, None]).all(axis=0)
    together &= (series.members[:, None] == series.members).all(axis=-1)

    def one_time(item: tuple[Values, Array, Array]) -> Withheld:
        values, precision, dual = item
        live, identity = values.live, jnp.eye(len(dual), dtype=dual.dtype)
        noise, fold = values.noise_among(), together & outer(live)
        link = jnp.where(fold, 0, noise)
        inverse = solve_positive(jnp.where(fold, precision, identity * ~live), identity)
        reach = link @ precision
        coupling, step = reach * fold, inverse @ dual
        gain = coupling @ inverse
        leak = (reach * link).sum(axis=1) - (gain * coupling).sum(axis=1)
        error = step + link @ dual - coupling @ step
        variance = diagonal(inverse) - 2 * diagonal(gain) - leak - diagonal(noise)
        return Withheld(values.observed - error, variance, -diagonal(gain) - leak)

    return jax.lax.map(one_time, (solver.by_time(solver.values), precision, dual))


def _without_hidden(solver: Kalman, coefficients: Coefficients | None) -> Withheld:
    """Predict from the values that are not hidden. Only a hidden value's result has a meaning."""
    values, (precision, _, coefficients) = solver.values, _precision(solver, coefficients)
    columns = jnp.column_stack([values.observed, values.terms])
    fitted, variance, _ = solver.smooth(jnp.ones_like(values.observed), columns)
    unexplained = values.terms - fitted[:, 1:]
    mean = fitted[:, 0] + unexplained @ coefficients.beta
    variance += jnp.square(unexplained @ coefficients.root).sum(axis=1)

    def shared(item: tuple[Values, Array]) -> Array:
        # The weights that predict a hidden value, noise and all, are minus that noise times its
        # precisions with the others. The part of them that predicts the noise is taken out again.
        noise, precision = item[0].noise_among(), item[1]
        link = jnp.where(jnp.eye(len(noise), dtype=bool), 0, noise)
        return -((diagonal(noise)[:, None] * precision + link @ precision) * link).sum(axis=1)

    links = jax.lax.map(shared, (solver.by_time(values), precision))
    return Withheld(*solver.by_time((mean, variance)), links)


def _precision(
    solver: Kalman, coefficients: Coefficients | None
) -> tuple[Array, Array, Coefficients]:
    """The parts of `Q`, the inverse covariance `S^-1` with allowance for the estimated means.

    Returns:
        The `(T, n, n)` diagonal blocks of `Q`, the `(T, n)` dual weights `Q z`, and the means'
        coefficients, which are estimated here if none were given.
    """
    space, values = solver.space, solver.values
    factor = solver.factorised(jnp.ones_like(values.observed))[0]
    columns = jnp.column_stack([values.observed, values.terms])
    if coefficients is None:
        whitened = solver.whitened(factor, columns)
        coefficients = Coefficients.of(whitened.T @ whitened)
    solved = solver.by_time(solver.inverse_times(factor, columns @ coefficients.change()))
    found = jax.lax.scan(partial(smoothing, space), 0 * space.stationary, factor, reverse=True)[1]
    levers = solved[:, :, 1:]
    return found.precision - jax.vmap(spread_product)(levers, levers), solved[:, :, 0], coefficients
