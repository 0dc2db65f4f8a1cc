"""The one kriging solver.

With `K = L L'` the covariance of the data, noise included, `F` the drift, `G = L^-1 F`
and `G'G = R R'`, a target with covariances `c`, drift `f` and `v = L^-1 c` has

    mean = f' beta + v' (L^-1 z - G beta)
    variance = C(0) - |v|^2 + |R^-1 (f - G'v)|^2

where `beta` is the generalised least-squares mean. This solves (27) of Payares-Garcia
et al. (2023) without forming the bordered matrix, which is indefinite.
"""

from collections.abc import Sequence
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import diagonal, epsilon, outer
from .linalg import cholesky, solve_lower
from .lmc import LMC
from .status import Status, first_failure
from .table import Table

_JITTER = 8  # machine epsilons, relative to the diagonal


class Problem(eqx.Module):
    """Data and model with each variable standardised, so that units cannot matter.

    Attributes:
        centre, spread: `(p,)`; a value is `centre + spread * standardised value`.
        plausible: `(2, p)` standardised bounds, outside which a prediction is wild.
        ordinary: whether the means are estimated. Otherwise they equal `centre`.
    """

    table: Table
    model: LMC
    centre: Array
    spread: Array
    plausible: Array
    ordinary: bool = eqx.field(static=True)

    @staticmethod
    def of(model: LMC, table: Table, means: Array | None) -> "Problem":
        """Standardise. Results do not depend on how, so no gradient flows through it."""
        size = diagonal(model.sills.sum(axis=0)) + table.typical_noise()
        spread = jnp.sqrt(jax.lax.stop_gradient(jnp.where(size > 0, size, 1)))
        centre = jax.lax.stop_gradient(table.average(table.values)) if means is None else means
        values = jnp.where(table.observed, (table.values - centre) / spread, 0)
        table = replace(table, values=values, noise=table.noise / outer(spread))
        model = eqx.tree_at(lambda m: m.sills, model, model.sills / outer(spread))
        low, high = jax.lax.stop_gradient(table.extremes())
        low, high = jnp.minimum(low, 0), jnp.maximum(high, 0)
        margin = 2 * jnp.maximum((high - low).max(), 2)
        plausible = jnp.stack([low - margin, high + margin])
        return Problem(table, model, centre, spread, plausible, means is None)

    def is_valid(self) -> Array:
        """Whether traced input keeps the rules that concrete input is checked against."""
        total = sum(leaf.sum() for leaf in jax.tree.leaves((self.model, self.centre)))
        return self.table.valid & jnp.isfinite(total)

    def sill(self, variable: int) -> Array:
        """The standardised variance of a variable's field."""
        return self.model.sills[:, variable, variable].sum()

    def restore(
        self, variable: int, mean: Array, variance: Array | None
    ) -> tuple[Array, Array | None, Array]:
        """Mean and variance in the user's units, and a status for each: is it wild?."""
        wild = (mean < self.plausible[0, variable]) | (mean > self.plausible[1, variable])
        spread = self.spread[variable]
        # A variance is negative only by rounding, at a site that is known exactly.
        variance = None if variance is None else jnp.maximum(variance, 0) * spread**2
        return self.centre[variable] + spread * mean, variance, wild * jnp.int8(Status.ILL_CONDITIONED.value)


class System(eqx.Module):
    """A factorised system of `N` values with `q` drift terms.

    Attributes:
        points: `(N, d)` site of each value.
        live: `(N,)`; a slot that is not live is padding, and has no effect.
        factor: `L`, `(N, N)`.
        drift: `G R^-T`, `(N, q)`, with orthonormal columns.
        drift_inverse: `R^-1`, `(q, q)`.
        residual: `L^-1 z - G beta`, `(N,)`.
        beta: `(q,)`.
        sizes: how many of the slots belong to each variable.
    """

    points: Array
    live: Array
    factor: Array
    drift: Array
    drift_inverse: Array
    residual: Array
    beta: Array
    sizes: tuple[int, ...] = eqx.field(static=True)

    def span(self, variable: int) -> slice:
        """The slots of one variable."""
        return slice(sum(self.sizes[:variable]), sum(self.sizes[: variable + 1]))

    def sills_with(self, model: LMC, variable: int) -> Array:
        """`(k, N)` partial sills between each slot and a target variable."""
        slots = np.repeat(np.arange(len(self.sizes), dtype=np.int32), self.sizes)
        return model.sills[:, slots, variable] * self.live

    def whiten(self, columns: Array) -> Array:
        """`L^-1 columns`."""
        return solve_lower(self.factor, columns)

    def back_solve(self, columns: Array) -> Array:
        """`L^-T columns`."""
        return solve_lower(self.factor, columns, transpose=True)

    def target_drift(self, variable: int) -> tuple[Array, Array]:
        """`f' beta` and `R^-1 f` for a target variable."""
        f = np.eye(len(self.sizes), len(self.beta), dtype=self.beta.dtype)[variable]
        return (f * self.beta).sum(), (self.drift_inverse * f).sum(axis=1)


def factorize(problem: Problem, rows: Sequence[Array], live: Sequence[Array]) -> System:
    """Factorise the values of each variable `a` at the table rows `rows[a]`."""
    table, sizes = problem.table, tuple(map(len, rows))
    alive = jnp.concatenate(live)
    covariance = _covariance(problem, rows)
    identity = jnp.eye(len(alive), dtype=covariance.dtype)
    covariance *= 1 + _JITTER * epsilon(covariance) * identity
    factor = cholesky(jnp.where(outer(alive), covariance, identity))
    values = jnp.concatenate([table.values[r, a] for a, r in enumerate(rows)])
    terms = len(sizes) if problem.ordinary else 0
    drift = np.repeat(np.eye(len(sizes), terms, dtype=values.dtype), sizes, axis=0)
    columns = jnp.column_stack([values, drift]) * alive[:, None]
    whitened = solve_lower(factor, columns)
    basis, inverse = _orthonormalise(whitened[:, 1:])
    projected = (whitened[:, :1] * basis).sum(axis=0)
    residual = whitened[:, 0] - (basis * projected).sum(axis=1)
    beta = (inverse * projected[:, None]).sum(axis=0)
    points = table.points[jnp.concatenate(rows)]
    return System(points, alive, factor, basis, inverse, residual, beta, sizes)


def _covariance(problem: Problem, rows: Sequence[Array]) -> Array:
    """Field plus noise. Noise links two values only if they share a row of the table."""
    table, model = problem.table, problem.model

    def block(a: int, b: int) -> Array:
        field = model._between(table.points[rows[a]], table.points[rows[b]], model.sills[:, a, b])
        return field + (rows[a][:, None] == rows[b]) * table.noise[rows[a], a, b][:, None]

    variables = range(len(rows))
    lower = {(a, b): block(a, b) for a in variables for b in range(a + 1)}
    return jnp.block(
        [[lower[a, b] if b <= a else lower[b, a].T for b in variables] for a in variables]
    )


def _orthonormalise(columns: Array) -> tuple[Array, Array]:
    """`G R^-T` and `R^-1`, by modified Gram-Schmidt over the few drift columns.

    A column of zeros, from a variable with no site in a neighbourhood, stays zero.
    """
    count, terms = columns.shape
    work = jnp.concatenate([columns, jnp.eye(terms, dtype=columns.dtype)]).T
    done: list[Array] = []
    for column in work:
        for unit in done:
            column -= (column[:count] * unit[:count]).sum() * unit
        square = jnp.square(column[:count]).sum()
        done.append(column * jax.lax.rsqrt(jnp.where(square == 0, 1, square)))
    work = jnp.stack(done) if done else work
    return work[:, :count].T, work[:, count:]


def check(problem: Problem, system: System, dual: Array) -> Array:
    """The status of a system with dual weights `K^-1 (z - F beta)`."""
    # The jitter acts like noise. If it moves the data visibly, it is what sets the map.
    shift = _JITTER * epsilon(dual) * jnp.abs(dual).max()
    return first_failure(
        (~problem.is_valid(), Status.INVALID_INPUT),
        (~jnp.isfinite(diagonal(system.factor)).all(), Status.NOT_POSITIVE_DEFINITE),
        (~(shift <= 1e-3 * problem.plausible.max()), Status.ILL_CONDITIONED),
    )


def moments(
    problem: Problem, system: System, variable: int, linear: Array, explained: Array
) -> tuple[Array, Array]:
    """Standardised mean and variance from `v' [residual, drift]` and `|v|^2`."""
    level, target = system.target_drift(variable)
    mean_error = jnp.square(target - linear[:, 1:]).sum(axis=1)
    return level + linear[:, 0], problem.sill(variable) - explained + mean_error


def solve(problem: Problem, system: System, variable: int, targets: Array) -> tuple[Array, Array]:
    """Standardised mean and variance at `(m, d)` targets, by substitution."""
    whitened = _whitened_covariances(problem, system, variable, targets)
    linear = whitened @ jnp.column_stack([system.residual, system.drift])
    return moments(problem, system, variable, linear, jnp.square(whitened).sum(axis=1))


def weights(problem: Problem, system: System, variable: int, targets: Array) -> Array:
    """`(m, N)` weights of the standardised values."""
    whitened = _whitened_covariances(problem, system, variable, targets)
    shortfall = system.target_drift(variable)[1] - whitened @ system.drift
    return system.back_solve((whitened + shortfall @ system.drift.T).T).T


def _whitened_covariances(problem: Problem, system: System, variable: int, targets: Array) -> Array:
    sills = system.sills_with(problem.model, variable)
    return system.whiten(problem.model._between(targets, system.points, sills).T).T
