"""The Gaussian posterior of the latent values, as a fixed point of kriging pseudo-observations.

With the pseudo-observations taken at the current mean, the fixed point is the posterior's mode,
which the Laplace approximation needs. But the mode overstates the risk where counts are mostly 0.
So for maps they are averaged over the current mean and variance. That fixed point is the
variational posterior: the Gaussian nearest to the true one (Opper and Archambeau 2009).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basics.arrays import divide, namespace, on_device, without_gradient
from ..families.censored import censored
from ..families.family import DensityFamily, Family, Pseudo, Tilted
from ..model.lmc import LMC, unlabelled
from ..runtime.fixed_point import Solution, fixed_point
from ..runtime.linalg import inverse_root
from ..runtime.programs import light, program
from ..solvers.composite import Composite
from ..solvers.solver import Solver, Values


def family_at(family: Family, values: Values) -> DensityFamily:
    """The family of each of a solver's values, with its bounds and any added cases."""
    own, added = censored(family.at(values.variables), values.at_most, values.short), values.added
    return own if added is None else own.wrapped(lambda x: Tilted(inner=x, added=added))


def pseudo_at(
    family: Family, values: Values, latent: Array, variance: Array | None = None
) -> Pseudo:
    """The pseudo-observations of a solver's values; 0 for padding."""
    found = family_at(family, values).pseudo(values.observed, values.exposure, latent, variance)
    return Pseudo(found.value * values.live, found.deviation)


def shortened(move: Array) -> Array:
    """Limit a move of log-risks. A full one up overshoots, and `log(1 + move)` is exact for a count
    on its own."""
    xp = namespace(move)
    return xp.where(move > 0, xp.log1p(xp.abs(move)), xp.maximum(move, -3))


def posterior_mode(
    block: Solver, family: Family, level: Array, guess: Array, tolerance: Array | float
) -> Solution:
    """The most probable latent values of a block, given their prior means `level`."""
    if family.gaussian:  # its pseudo-observations are the same wherever the mode lies
        return Solution(guess, None, jnp.array(True))
    return fixed_point(_newton_move, guess, (block, family, level), tolerance, shortened)


def _newton_move(latent: Array, given: tuple[Solver, Family, Array]) -> tuple[Array, None]:
    block, family, level = given
    pseudo = pseudo_at(family, block.values, latent)
    dual = block.solve(pseudo.deviation, pseudo.value - level)
    return level + block.field_times(dual) - latent, None


def variational_state(mean: Array, variance: Array) -> Array:
    """The form in which a posterior is iterated: `m + v / 2` and `v / 2`, stacked.

    The first is the log of the mean risk, which a large count pins down whatever `v` is.
    """
    return namespace(mean).stack([mean + variance / 2, variance / 2])


def variational_pseudo(family: Family, values: Values, state: Array) -> Pseudo:
    """The pseudo-observations of a solver's values at a `variational_state`."""
    return pseudo_at(family, values, state[0] - state[1], 2 * state[1])


def smoothed(block: Solver, family: Family, state: Array) -> tuple[Array, Array, Array]:
    """`Solver.smooth` of a block's pseudo-observations at a state, and of its mean's terms."""
    pseudo = variational_pseudo(family, block.values, state)
    return block.smooth(pseudo.deviation, jnp.column_stack([pseudo.value, block.values.terms]))


def own_pseudo(
    block: Solver, family: Family, state: Array, tolerance: float
) -> tuple[Pseudo, Array]:
    """The pseudo-observations of one block's own variational posterior, and whether it was found.

    Args:
        block: its one term holds the known means of its latent values.
        state: the `variational_state` to start from.
    """
    found = fixed_point(_own_move, state, (block, family), tolerance, shortened)
    return variational_pseudo(family, block.values, found.point), found.converged


def _own_move(state: Array, given: tuple[Solver, Family]) -> tuple[Array, None]:
    """Simple kriging of a block's pseudo-observations."""
    block, family = given
    fitted, variance, _ = smoothed(block, family, state)
    mean = block.values.terms[:, 0] + fitted[:, 0] - fitted[:, 1]
    return variational_state(mean, variance) - state, None


class VariationalPosterior(NamedTuple):
    """The variational posterior of the latent values, and of the means' coefficients.

    Attributes:
        state: `(2, blocks, N)`, as from `variational_state`.
        coefficients: `(p (1 + k),)`.
        root: a square root of the coefficients' covariance.
    """

    state: Array
    coefficients: Array
    root: Array
    converged: Array


def variational_posterior(
    model: LMC, family: Family, solver: Composite, guess: Array, tolerance: float, ridge: float = 0
) -> VariationalPosterior:
    """Iterate to the variational posterior. The means have a flat prior, and all blocks share them.

    Args:
        guess: `(blocks, N)` latent values to start from.
        ridge: a prior precision of the means, for a sample of blocks that may miss a category.
    """
    settings = on_device([tolerance, ridge])
    return _variational_posterior(
        unlabelled(model), family, solver, guess, settings, **solver.cost(20)
    )


@program(doing="finding the posterior")
def _variational_posterior(
    model: LMC, family: Family, solver: Composite, guess: Array, settings: Array
) -> VariationalPosterior:
    tolerance, ridge = settings
    start, args = variational_state(guess, 0 * guess), (solver.under(model), family, ridge)
    state, (coefficients, root), converged = fixed_point(
        _variational_move, start, args, tolerance, shortened
    )
    return VariationalPosterior(state, coefficients, root, converged)


def _variational_move(
    state: Array, given: tuple[Composite, Family, Array]
) -> tuple[Array, tuple[Array, Array]]:
    """Universal kriging of the pseudo-observations at their own sites."""
    solver, family, ridge = given
    fitted, variance, products = solver.map(smoothed, family, state.swapaxes(0, 1))
    products = products.sum(axis=0)
    root = inverse_root(products[1:, 1:], ridge)
    coefficients = root @ (products[0, 1:] @ root)
    unexplained = solver.values.terms - fitted[..., 1:]
    mean = fitted[..., 0] + unexplained @ coefficients
    variance += jnp.square(unexplained @ root).sum(axis=-1)
    return variational_state(mean, variance) - state, (coefficients, root)


def first_latent(family: Family, solver: Composite) -> Array:
    """Latent values between what each observation says and its variable's overall level.

    Where the values come time by time, that is the level of their own time. Newton's method lowers
    the log-risk of a zero by only 1 a step, which would be slow in a quiet season.
    """
    return _first_latent(family, solver.values, solver.blocks.steps_in_time)


@light("times")
def _first_latent(family: Family, values: Values, times: int) -> Array:
    xp, members = namespace(values), values.members.reshape(len(values.rows), times, -1, values.p)
    cases, exposure = (
        (x.reshape(*members.shape[:-1], 1) * members).sum(axis=(0, 2))
        for x in (values.observed, values.exposure)
    )
    level = family.level(divide(cases.sum(axis=0), exposure.sum(axis=0)))[None]
    if times > 1 and not family.gaussian:
        # A time with no exact count may have had more cases than its lower bounds say.
        told = exposure > 0
        if values.at_most is not None:
            exact = (values.at_most <= values.observed).reshape(*members.shape[:-1], 1)
            told = (cases > 0) | ((exact * members).sum(axis=(0, 2)) > 0)
        level = xp.where(told, family.first_guess(cases, xp.where(told, exposure, 1), level), level)
    step = np.arange(values.rows.shape[1]) // (values.rows.shape[1] // len(level))
    own = family_at(family, values)
    guess = own.first_guess(values.observed, values.exposure, level[step, values.variables])
    return without_gradient(xp.where(values.live, guess, 0))
