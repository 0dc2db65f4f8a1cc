"""Leave-one-out and k-fold predictions in closed form, from one factorisation.

Let `Q` be the data block of the inverse bordered matrix and `alpha = Q z`. Dropping a
set `S` predicts its noisy values as `z_S - Q_SS^-1 alpha_S` (Dubrule 1983). That
prediction also uses the noise which `S` shares with the other variables at its sites,
and the risk has none of it. With `U` the columns of that shared noise, the terms in `U`
below take it out again.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import orth

from ..basics.arrays import diagonal, is_concrete, outer, power_of_two, to_device, to_host
from ..results.validation import HeldOut
from ..runtime.chunks import pad
from ..runtime.linalg import cholesky, solve_lower
from ..runtime.programs import program, size_class
from .solver import System
from .standardised import Standardised, is_padded

_FEW = 20  # folds; up to this many, their number is taken as the user's choice and is not padded
_NEARLY_ONE = 1 - 1e-9


def hold_out(problem: Standardised, system: System, variable: int, folds: np.ndarray) -> HeldOut:
    """Predict each value of `variable` from the values outside its fold, in the user's units.

    Args:
        system: the factorised system of all the problem's values.
        folds: the number of the fold of each of the variable's values.
    """
    shape, size = (int(folds.max()) + 1, np.bincount(folds).max()), len(system.live)
    if padded := is_padded(problem) and is_concrete(system):
        problem = problem.padded()
        system = system.resized(tuple(map(len, problem.table.rows)))
        number, width = shape
        if number > _FEW:
            shape = size_class(number), power_of_two(int(width))
        else:  # folds of equal size get one width throughout a size class, to share a program
            even = -(-system.sizes[variable] // number)
            shape = number, even if width <= even else power_of_two(int(width))
    members, position = fold_members(folds, shape)
    position = pad(position, system.sizes[variable])
    held = _hold_out(problem, system, members, position, variable, work=10 * size**2, order=size)
    return (
        to_device(jax.tree.map(lambda x: x[: len(folds)] if x.ndim else x, to_host(held)))
        if padded
        else held
    )


def fold_members(
    folds: np.ndarray, shape: tuple[int, int] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Arrange values in a table with a row for each fold.

    Args:
        folds: `(n,)` number of each value's fold.
        shape: the table's shape, if it is to be larger than the folds need.

    Returns:
        The `(folds, width)` indices of each fold's values, padded with -1, and the `(n,)` position
        of each value in the flattened table.
    """
    sizes, order = np.bincount(folds), np.argsort(folds, kind="stable")
    place = np.empty_like(order)
    place[order] = np.arange(len(folds)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    members = np.full(shape or (len(sizes), sizes.max()), -1, np.int32)
    members[folds, place] = np.arange(len(folds))
    return members, (folds * members.shape[1] + place).astype(np.int32)


def indispensable(problem: Standardised, variable: int, folds: np.ndarray) -> np.ndarray:
    """Flags for the values that fix a coefficient of the trend which no other fold does.

    Such a fold's block of the hat matrix has an eigenvalue of 1, so its leverages sum to 1 or more.
    """
    table, needed = problem.table, np.zeros(len(folds), bool)
    given = table.drift, table.rows[variable], table.weight
    if table.drift is None or not problem.ordinary or not is_concrete(given):
        return needed
    drift, rows, weight = map(np.asarray, given)
    live = np.flatnonzero(weight[rows, variable] > 0)
    basis, folds = orth(np.column_stack([np.ones(len(live)), drift[rows[live]]])), folds[live]
    for fold in np.flatnonzero(np.bincount(folds, np.square(basis).sum(axis=1)) > _NEARLY_ONE):
        left, singular, _ = np.linalg.svd(basis[folds == fold], full_matrices=False)
        needed[live[folds == fold]] = np.abs(left[:, singular**2 > _NEARLY_ONE]).sum(axis=1) > 1e-4
    return needed


@program("variable")
def _hold_out(
    problem: Standardised, system: System, members: Array, position: Array, variable: int
) -> HeldOut:
    """Apply the module's formula to every fold. `members` and `position` are `fold_members`'s."""
    table, span = problem.table, system.span(variable)
    rows, (all_rows, variables) = table.rows[variable], table.stacked()
    live = system.live[span]

    def root(columns: Array) -> Array:
        """A row for each column; the rows' inner products are `columns' Q columns`."""
        whitened = system.whiten(columns * system.live[:, None]).T
        return whitened - whitened @ system.drift @ system.drift.T

    shared = table.noise[all_rows, variables, variable] * (variables != variable)
    own = root(jnp.eye(len(all_rows), len(rows), -span.start, dtype=shared.dtype))
    link = root(shared[:, None] * (all_rows[:, None] == rows))

    def fold(member: Array) -> tuple[Array, Array, Array]:
        """One fold's errors, their variances, and the predictions' covariances with the noise."""
        used = (member >= 0) & live[member]
        a, u = own[member] * used[:, None], link[member] * used[:, None]
        identity = jnp.eye(len(a), dtype=a.dtype)
        half = solve_lower(cholesky(jnp.where(outer(used), a @ a.T, identity)), identity)
        inverse = half.T @ half
        coupling, step = u @ a.T, inverse @ (a @ system.residual)
        gain = coupling @ inverse
        error = step + u @ system.residual - coupling @ step
        leak = jnp.square(u).sum(axis=1) - (gain * coupling).sum(axis=1)
        return error, diagonal(inverse) - 2 * diagonal(gain) - leak, -diagonal(gain) - leak

    error, variance, shared = (x.ravel()[position] for x in jax.vmap(fold)(members))
    variance -= table.noise[rows, variable, variable]
    mean, variance, status = problem.restore(
        variable, table.values[rows, variable] - error, variance
    )
    return HeldOut(mean, variance, shared * problem.spread[variable] ** 2, (status * live).max())
