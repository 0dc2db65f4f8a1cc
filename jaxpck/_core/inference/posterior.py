"""The Gaussian posterior of the latent values, as a fixed point of kriging pseudo-observations.

The symbols are:

    x       the N latent values, with the prior mean X beta and the prior covariance K
    X       the (N, q) design matrix of the means, and beta its q coefficients
    z       the pseudo-observations that the family gives at the current guess of x
    S       the covariance of z, which is K plus that of its noise
    m, v    the posterior mean and variance of each latent value

Kriging the pseudo-observations at their own sites, with known means, gives

    m = X beta + K S^-1 (z - X beta),    v = diag(K - K S^-1 K).

Both `z` and its noise depend on the guess, so this step is repeated until nothing moves.

With `z` taken at the current mean, the step is Newton's and the fixed point is the posterior mode,
which the Laplace approximation needs. But the mode overstates the risk where counts are mostly 0.
So for maps the family's slope and curvature are averaged over a normal with the current `m` and
`v`. That fixed point is the variational posterior: the Gaussian nearest to the true one in
Kullback-Leibler divergence (Opper and Archambeau 2009).

Large data are cut into *blocks* of nearby sites, which are taken as independent; small data are one
block. An argument named `block` is the `Solver` that does one block's linear algebra, and its
`Values` are the observations, padded with unused slots so that all blocks have one size. A *move*
is the change that one step proposes, and a loop ends when no entry of it exceeds the `tolerance`.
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
    """The pseudo-observations of a solver's values, at these latent values; 0 for padding.

    Args:
        variance: the latent values' variances, to average over; None to take them as known.
    """
    found = family_at(family, values).pseudo(values.observed, values.exposure, latent, variance)
    return Pseudo(found.value * values.live, found.deviation)


def shortened(move: Array) -> Array:
    """Damp a move of the log-risks: a rise becomes `log(1 + move)`, and a fall is at most 3.

    A full Newton step upwards overshoots. For a Poisson count `y` on its own, with the current mean
    `mu`, the step is `y / mu - 1`, so `log(1 + move)` is exact.
    """
    xp = namespace(move)
    return xp.where(move > 0, xp.log1p(xp.abs(move)), xp.maximum(move, -3))


def posterior_mode(
    block: Solver, family: Family, level: Array, guess: Array, tolerance: Array | float
) -> Solution:
    """The posterior mode of a block's latent values, by Newton's method.

    The mode `x` solves `x = level + K S^-1 (z - level)`, where `K` is the field's covariance, and
    the pseudo-observations `z` and their covariance `S` are taken at `x`.

    Args:
        block: a solver that has been given the covariance model, by its method `under`.
        level: `(N,)` prior means of the latent values.
        guess: `(N,)` latent values to start from.
        tolerance: the largest move at which the loop ends.

    Returns:
        A `Solution` whose point is the `(N,)` mode. A Gaussian family needs no mode, and gets
        `guess` back.
    """
    if family.gaussian:  # its pseudo-observations are the same wherever the mode lies
        return Solution(guess, None, jnp.array(True))
    return fixed_point(_newton_move, guess, (block, family, level), tolerance, shortened)


def _newton_move(latent: Array, given: tuple[Solver, Family, Array]) -> tuple[Array, None]:
    """Newton's step towards the mode: the kriged pseudo-observations, less the current values."""
    block, family, level = given
    pseudo = pseudo_at(family, block.values, latent)
    dual = block.solve(pseudo.deviation, pseudo.value - level)  # S^-1 (z - level)
    return level + block.field_times(dual) - latent, None


def variational_state(mean: Array, variance: Array) -> Array:
    """The form in which a posterior is iterated: `m + v / 2` and `v / 2`, stacked.

    Here `m` and `v` are the latent values' `mean` and `variance`. With the log link the first row
    is the log of the mean risk, which a large count pins down whatever `v` is.
    """
    return namespace(mean).stack([mean + variance / 2, variance / 2])


def variational_pseudo(family: Family, values: Values, state: Array) -> Pseudo:
    """The pseudo-observations of a solver's values at a `variational_state`."""
    return pseudo_at(family, values, state[0] - state[1], 2 * state[1])


def smoothed(block: Solver, family: Family, state: Array) -> tuple[Array, Array, Array]:
    """Simple kriging of a block's pseudo-observations `z` at a state, and of its design `X`.

    Returns:
        The `(N, 1 + q)` predictions `K S^-1 [z, X]`, the `(N,)` kriging variances, and the
        `(1 + q, 1 + q)` products `[z, X]' S^-1 [z, X]`.
    """
    pseudo = variational_pseudo(family, block.values, state)
    return block.smooth(pseudo.deviation, jnp.column_stack([pseudo.value, block.values.terms]))


def own_pseudo(
    block: Solver, family: Family, state: Array, tolerance: float
) -> tuple[Pseudo, Array]:
    """The pseudo-observations of one block's own variational posterior, and whether it converged.

    A neighbourhood, or one time of a forecast, finds its posterior so without the other data.

    Args:
        block: a solver whose design matrix is one column, which holds the known prior means.
        state: the `(2, N)` `variational_state` to start from.
    """
    found = fixed_point(_simple_kriging_move, state, (block, family), tolerance, shortened)
    return variational_pseudo(family, block.values, found.point), found.converged


def _simple_kriging_move(state: Array, given: tuple[Solver, Family]) -> tuple[Array, None]:
    """The move of a variational state by simple kriging of the block's pseudo-observations."""
    block, family = given
    fitted, variance, _ = smoothed(block, family, state)
    mean = block.values.terms[:, 0] + fitted[:, 0] - fitted[:, 1]
    return variational_state(mean, variance) - state, None


class VariationalPosterior(NamedTuple):
    """The variational posterior of the latent values, and of the means' coefficients.

    Attributes:
        state: `(2, blocks, N)` array of `m + v / 2` and `v / 2`, for the latent values' posterior
            means `m` and variances `v`.
        coefficients: `(q,)` posterior means of the coefficients: for each of the `p` variables in
            turn, its intercept and `k` slopes.
        root: `(q, q)` matrix such that `root root'` is the coefficients' covariance.
        converged: whether the loop reached its tolerance.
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
        model: the covariance model of the latent field.
        family: the distribution of the observations, with its parameters.
        solver: the observations, in blocks that are taken as independent given the means.
        guess: `(blocks, N)` latent values to start from.
        tolerance: the largest move of the `variational_state` at which the loop ends.
        ridge: a prior precision of the means, for a sample of blocks that may miss a category.
    """
    settings = on_device([tolerance, ridge])
    # Without its names, the model shares a compiled program with others. The work of some 20 steps
    # decides whether that program is worth optimising.
    cost = solver.cost(20)
    return _variational_posterior(unlabelled(model), family, solver, guess, settings, **cost)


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
    """The move of a variational state by universal kriging of the pseudo-observations.

    With `V = (X' S^-1 X + ridge I)^-1` from all the blocks, and `U = X - K S^-1 X`,

        beta = V X' S^-1 z,
        m = K S^-1 z + U beta,
        v = diag(K - K S^-1 K + U V U').

    The by-products are `beta` and a square root of its covariance `V`.
    """
    solver, family, ridge = given
    fitted, variance, products = solver.map(smoothed, family, state.swapaxes(0, 1))
    products = products.sum(axis=0)
    root = inverse_root(products[1:, 1:], ridge)
    coefficients = root @ (products[0, 1:] @ root)
    design_left = solver.values.terms - fitted[..., 1:]  # U
    mean = fitted[..., 0] + design_left @ coefficients
    variance += jnp.square(design_left @ root).sum(axis=-1)
    return variational_state(mean, variance) - state, (coefficients, root)


def first_latent(family: Family, solver: Composite) -> Array:
    """Starting latent values, `(blocks, N)`, between each observation and its variable's level.

    The level is the link of the variable's overall rate. Where a filter holds the counts, it is the
    level of their own period: Newton's method lowers the log-risk of a zero by only 1 a step, which
    would be slow in a quiet season.
    """
    return _first_latent(family, solver.values, solver.blocks.steps_in_time)


@light("times")
def _first_latent(family: Family, values: Values, times: int) -> Array:
    """The starting values of `first_latent`, for blocks whose slots are in `times` equal runs."""
    # `members` is (blocks, times, slots, p), and is 1 where a slot holds a value of that variable.
    xp, members = namespace(values), values.members.reshape(len(values.rows), times, -1, values.p)
    # The totals of each time and variable, (times, p).
    cases, exposure = (
        (x.reshape(*members.shape[:-1], 1) * members).sum(axis=(0, 2))
        for x in (values.observed, values.exposure)
    )
    level = family.link(divide(cases.sum(axis=0), exposure.sum(axis=0)))[None]
    if times > 1 and not family.gaussian:
        # A time with no exact count may have had more cases than its lower bounds say.
        informative = exposure > 0
        if values.at_most is not None:
            exact = (values.at_most <= values.observed).reshape(*members.shape[:-1], 1)
            informative = (cases > 0) | ((exact * members).sum(axis=(0, 2)) > 0)
        level = xp.where(
            informative, family.first_guess(cases, xp.where(informative, exposure, 1), level), level
        )
    time_of_slot = np.arange(values.rows.shape[1]) // (values.rows.shape[1] // len(level))
    own = family_at(family, values)
    guess = own.first_guess(values.observed, values.exposure, level[time_of_slot, values.variables])
    return without_gradient(xp.where(values.live, guess, 0))
