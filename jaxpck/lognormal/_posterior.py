"""The Gaussian posterior of the log-risks, as working values for the solver.

The mode overstates the risk where counts are mostly 0. So the expected count in Newton's
step is taken as its posterior mean, `n exp(m + v / 2)`. The fixed point is the Gaussian
nearest to the posterior in Kullback-Leibler divergence (Opper and Archambeau 2009).
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.data.base import table_of
from .._core.data.counts import Counts
from .._core.data.observations import Observations
from .._core.model.lmc import LMC
from .._core.runtime.arrays import diagonal, divide, epsilon, full_precision, outer
from .._core.runtime.linalg import cholesky, solve_lower
from .._core.runtime.status import Status, first_failure
from ._family import Family
from ._newton import Linearised, first_guess, iterate
from ._patches import Layout, Patch, cut, noise_correlation, over_patches

MATRICES = 7  # N x N arrays that `settle` holds at once


class Posterior(NamedTuple):
    """The working values, and the `(p (1 + k),)` coefficients with a root of their covariance."""

    table: Observations
    beta: Array
    beta_root: Array
    status: Array


@jax.jit
@full_precision
def settle(
    model: LMC, family: Family, data: Counts, columns: Array | None, layout: Layout, ridge: float
) -> Posterior:
    """Iterate to the fixed point. The means have a flat prior, and are common to the patches.

    The state holds each count's log mean risk `m + v / 2`, and `v / 2`. A `ridge` is a prior
    precision of the means, for a sample of patches that may miss a category.
    """
    patches, table = cut(data, columns, layout), table_of(data)

    def update(state: Array) -> tuple[Array, tuple[Array, Array]]:
        smoothed, variance, products = over_patches(
            partial(_krige, sizes=layout.sizes), (model, family), (patches, *state)
        )
        products = products.sum(axis=0) + ridge * jnp.eye(products.shape[-1], dtype=state.dtype)
        root = solve_lower(
            cholesky(products[1:, 1:]), jnp.eye(len(products) - 1, dtype=state.dtype)
        ).T
        beta, gap = root @ (products[0, 1:] @ root), patches.terms - smoothed[..., 1:]
        half = (variance + jnp.square(gap @ root).sum(axis=-1)) / 2
        return jnp.stack([smoothed[..., 0] + gap @ beta + half, half]) - state, (beta, root)

    # Patches are an approximation in any case.
    tolerance = epsilon(table.values) ** 0.42 if len(patches.exposure) == 1 else 3e-3
    level = family.level(table.average(table.values))[layout.variables]
    guess = jax.lax.stop_gradient(jax.vmap(first_guess, (None, 0, None))(family, patches, level))

    def solve(move: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
        state, _, found = iterate(lambda x: (move(x), None), start, tolerance)
        return state, found.astype(start.dtype)

    update = jax.jit(update)
    state, found = jax.lax.custom_root(
        lambda x: update(x)[0], jnp.stack([guess, 0 * guess]), solve, _solve_linear, has_aux=True
    )
    status = first_failure(
        (~(table.valid & jnp.isfinite(model.sills).all()), Status.INVALID_INPUT),
        (found == 0, Status.NOT_CONVERGED),
    )
    beta, root = update(state)[1]
    return Posterior(_working_table(family, data, layout, patches, state), beta, root, status)


def _krige(
    shared: tuple[LMC, Family], item: tuple[Patch, Array, Array], sizes: tuple[int, ...]
) -> tuple[Array, Array, Array]:
    """Simple kriging at the patch's own sites, of the working values and of each mean term.

    Returns those `(N, 1 + q)` predictions, their variance, and the columns' inner products.
    """
    patch, log_risk, half = item
    parts = Linearised.of(*shared, patch, sizes)
    excess, deviation = parts.working(log_risk - half, 2 * half)
    system = parts.system(log_risk - half + excess, deviation, sizes)
    columns = jnp.column_stack([system.residual, system.whiten(patch.terms)])
    reach = system.whiten(parts.field)
    variance = diagonal(parts.field) - jnp.square(reach).sum(axis=0)
    return reach.T @ columns, variance, columns.T @ columns


def _solve_linear(jacobian: Callable[[Array], Array], right: Array) -> Array:
    """The derivative of the fixed point, by the iteration that found it."""

    def solve(apply: Callable[[Array], Array], right: Array) -> Any:
        size = jnp.abs(right).max()
        unit = divide(right, size)
        found = iterate(lambda x: (apply(x) - unit, None), -unit, epsilon(right) ** 0.55)
        return jnp.where(found[2], found[0] * size, jnp.nan)

    return jax.lax.custom_linear_solve(jacobian, right, solve, solve)


def _working_table(
    family: Family, data: Counts, layout: Layout, patches: Patch, state: Array
) -> Observations:
    table = table_of(data)
    rows = jnp.where(patches.live, patches.slots.rows, len(table.values))
    log_risk, half = (
        jnp.zeros_like(table.values).at[rows, layout.variables].set(x, mode="drop") for x in state
    )
    exposure = jnp.where(table.observed, table.weight, 1)
    slope, weight = family.slopes(table.values * exposure, exposure, log_risk - half, 2 * half)
    values = (log_risk - half + slope / weight) * table.observed
    noise = noise_correlation(data) * outer(jax.lax.rsqrt(weight) * table.observed)
    return Observations(
        table.points, values, noise, weight * table.observed, table.rows, table.valid
    )
