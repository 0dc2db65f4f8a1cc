"""The marginal likelihood of a block, its score, and its average information.

A *block* is the solver of one block of a composite likelihood, and a *deviance* is minus twice a
log-likelihood, up to a constant. The symbols are:

    z       the N pseudo-observations at the posterior mode of the latent values
    K       the covariance of the latent field
    S       the covariance of z, which is K plus that of its noise
    X       the (N, q) design matrix of the means, or *terms*, and beta its q coefficients
    r       the residuals z - X beta
    a       S^-1 r, which the code calls `dual`
    P       REML's projection, S^-1 - S^-1 X (X' S^-1 X)^-1 X' S^-1
    dK, dS  the derivatives of K and S along one of n *directions* in the parameters
    W       the (N, n) matrix whose columns are dS a, which the code calls `pushes`

Laplace's approximation to the deviance is

    log det S + r' S^-1 r + the sum of the family's `laplace_term`,

which is exact for a Gaussian family. Restricted maximum likelihood (REML) adds the *restriction*,
`log det X' S^-1 X`.

A change `dK` of the field's covariance changes the deviance directly by

    trace(S^-1 dK) - a' dK a,

with `P` in the trace under REML. It also moves the mode, and with it the noise in `S`. One adjoint
vector gives that effect for all the parameters at once (Rasmussen and Williams 2006, section 5.5).
The curvature is approximated by the average information, `W' P W`.

A censored count's likelihood is flat on one side and steep on the other. Laplace's approximation
sees only the flat side, and where most counts are censored its estimates are far off. So such data
are fitted at the Gaussian posterior that the maps use: variational for the exact counts, and by
expectation propagation for the censored ones. Its deviance has the same form, with the family's
terms averaged over that posterior. It is stationary there, so its gradient needs no adjoint.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from ..basics.arrays import diagonal, safe_sqrt
from ..families.family import Family
from ..families.parameters import having
from ..model.lmc import LMC
from ..runtime.fixed_point import fixed_point, solve_by_iteration
from ..runtime.linalg import inverse_root
from ..solvers.composite import Composite, summed_over_blocks
from ..solvers.solver import Changes, Inverse, Solver, Values, model_numbers
from .posterior import (
    family_at,
    posterior_mode,
    pseudo_at,
    shortened,
    variational_pseudo,
    variational_state,
)

RIDGE = 1e-4  # prior precision of a standardised coefficient, for a term that a block lacks


class Point(NamedTuple):
    """A value of all the parameters: the model, the family and the `(q,)` coefficients."""

    model: LMC
    family: Family
    coefficients: Array


class Directions(NamedTuple):
    """The derivatives of a model and a family in `n` parameters, the last axis of every array."""

    model: Changes
    family: Family


class Decoder(Protocol):
    """A pytree that turns a flat vector of parameters into a model and a family."""

    def decode(self, params: Array) -> tuple[LMC, Family]: ...


@jax.jit  # so that the programs of one fit trace it once between them
def with_directions(decoder: Decoder, params: Array) -> tuple[LMC, Family, Directions]:
    """The model and the family that some parameters stand for, and their derivatives in them."""

    def numbers(params: Array) -> tuple[Directions, tuple[LMC, Family]]:
        model, family = decoder.decode(params)
        return Directions(model_numbers(model), family), (model, family)

    directions, (model, family) = jax.jacfwd(numbers, has_aux=True)(params)
    return model, family, directions


class Score(NamedTuple):
    """A block's deviance, gradient and information at one point. Each adds up over the blocks.

    There are `n` parameters of the model and the family, and `q` coefficients of the means.

    Attributes:
        deviance: the approximate deviance, without REML's restriction.
        restriction: the block's share of REML's term `log det X' S^-1 X`.
        gradient: `(n + q,)` gradient of the deviance plus the restriction, in the parameters and
            then in the coefficients.
        products: `(n + q, n + q)` matrix `[W, X]' S^-1 [W, X]`, for `average_information`.
        misfit: `(p,)` sums of the squared standardised leave-one-out errors, `a_i^2 / (S^-1)_ii`.
        shape_information: `(n, n)` information in the Tweedie dispersions and powers, or None if no
            family has a power.
    """

    deviance: Array
    restriction: Array
    gradient: Array
    products: Array
    misfit: Array
    shape_information: Array | None


def block_deviance(block: Solver, family: Family, level: Array, mode: Array) -> tuple[Array, Array]:
    """A block's Laplace deviance without the restriction, and the products `[r, X]' S^-1 [r, X]`.

    Args:
        level: `(N,)` prior means `X beta`, so that the residuals are `r = z - level`.
        mode: `(N,)` posterior mode, at which the pseudo-observations `z` are taken.
    """
    values = block.values
    value, log_deviation, term = _local_parts(values, family, mode)
    columns = jnp.column_stack([value - level, values.terms])
    log_determinant, products = block.evidence(jnp.exp(log_deviation), columns)
    return log_determinant + products[0, 0] + term, products


def _local_parts(values: Values, family: Family, mode: Array) -> tuple[Array, Array, Array]:
    """The pseudo-observations, the logs of their deviations, and the sum of the Laplace terms."""
    pseudo = pseudo_at(family, values, mode)
    terms = family_at(family, values).laplace_term(values.observed, values.exposure, mode)
    return pseudo.value, jnp.log(pseudo.deviation), (terms * values.live).sum()


def restricted(inverse: Inverse, terms: Array, share: Array | float = 1) -> tuple[Inverse, Array]:
    """REML's projection `P`, and its term `share log det X' S^-1 X` in the deviance.

    The projection is `P = S^-1 - share S^-1 X (X' S^-1 X)^-1 X' S^-1`. In both results, `RIDGE` is
    added to the diagonal of `X' S^-1 X`.

    Args:
        inverse: the inverse covariance `S^-1`.
        terms: the `(N, q)` design matrix `X`.
        share: the fraction of the restriction that applies: 1 for REML, and 0 for none.
    """
    root = inverse_root(inverse.products(terms), RIDGE)
    lever = inverse.times(terms) @ root * jnp.sqrt(share)
    return inverse.less(lever), -2 * share * jnp.log(diagonal(root)).sum()


def dispersion_changes(values: Values, family: Family, count: int) -> Array:
    """The `(p, count)` derivatives of each variable's noise variance, through its dispersion.

    On average a dispersion adds itself to the variance of a pseudo-observation, unless its family
    has a power too. For such a family, and for one with no dispersion, the result is 0.

    Args:
        family: the derivatives of the family's parameters, as in `Directions`.
        count: the number of directions.
    """
    if family.dispersion is None:
        return jnp.zeros((values.p, count), values.observed.dtype)
    return ~having(family, values.p, "powered")[:, None] * family.dispersion


def shape_information(
    values: Values, family: Family, changes: Family, mode: Array, shares: Array
) -> Array | None:
    """The `(n, n)` information in the dispersions and powers of the families that have a power.

    The share of zeros and the length of the tail tell most about those, and a pseudo-observation
    shows neither. So this is the sum of the outer products of each value's own score at the mode.

    Args:
        changes: the derivatives of the family's parameters along the `n` directions.
        mode: `(N,)` latent values at which the scores are taken.
        shares: `(N,)` share of each value's noise in its leave-one-out variance. The field can take
            up the rest, so only this share of a value's information counts.
    """
    if family.power is None:
        return None

    def deviances(family: Family) -> Array:
        return family.at(values.variables).deviance(values.observed, values.exposure, mode)

    # A value has only its own variable's parameters, so one derivative serves all the variables.
    zeros, ones = jnp.zeros_like(family.power), jnp.ones_like(family.power)
    members, scores = (
        values.members * having(family, values.p, "powered") * safe_sqrt(shares.clip(0))[:, None],
        0,
    )
    for along, change in [((ones, zeros), changes.dispersion), ((zeros, ones), changes.power)]:
        tangent = replace(family, dispersion=along[0], power=along[1])
        assert change is not None
        scores += jax.jvp(deviances, (family,), (tangent,))[1][:, None] / 2 * (members @ change)
    return jnp.transpose(scores) @ scores


class Step(NamedTuple):
    """The parameters and settings that all the blocks share in one step of a fit.

    Attributes:
        point: the current model, family and coefficients.
        directions: the derivatives of the model and the family in the search's parameters.
        share: the fraction of its own REML restriction that each block bears: 1 over the number of
            blocks, or 0 for plain maximum likelihood.
        tolerance: the largest move at which the loop for a block's mode ends.
    """

    point: Point
    directions: Directions
    share: Array
    tolerance: Array


def as_start(values: Values, latent: Array) -> Array:
    """Latent values in the form that `block_score` carries from one step to the next.

    With censored counts, `(..., N)` values become `(..., 2, N)` variational states with no
    variance, unless they are states already. Otherwise they stay as they are.
    """
    if values.at_most is None or latent.ndim > values.rows.ndim:
        return latent
    return jnp.moveaxis(variational_state(latent, 0 * latent), 0, -2)


def as_latent(values: Values, carried: Array) -> Array:
    """The `(..., N)` latent modes or means in what `block_score` carries; undoes `as_start`."""
    return carried if values.at_most is None else carried[..., 0, :] - carried[..., 1, :]


def block_score(block: Solver, step: Step, guess: Array) -> tuple[Score, Array]:
    """A block's `Score` at the parameters of a step, and the posterior that it rests on.

    Args:
        block: a solver that is `under` the step's model.
        guess: where the loop for the posterior starts, such as the last step's second result.

    Returns:
        The `Score`, whose deviance is NaN if that loop does not converge; and the `(N,)` posterior
        mode, or with censored counts the `(2, N)` variational state.
    """
    if block.values.at_most is not None:
        return _variational_score(block, step, as_start(block.values, guess))
    (_, family, coefficients), values = step.point, block.values
    level = values.terms @ coefficients
    mode, _, converged = posterior_mode(block, family, level, guess, step.tolerance)
    (value, log_deviation, term), pull = jax.vjp(partial(_local_parts, values), family, mode)
    deviation = jnp.exp(log_deviation)
    kriged = _GaussianPart.of(block, deviation, value - level, step.share)
    inverse, dual = kriged.inverse, kriged.dual

    # A name `by_x` stands for the derivative of the objective in `x`.
    adjoint, by_family = jnp.zeros_like(dual), family
    if not family.gaussian:
        noise_share = kriged.projection.diagonals()[1]
        by_noise = 2 * (noise_share - dual * block.noise_times(deviation, dual)) * values.live
        direct = pull((2 * dual, by_noise, jnp.ones_like(term)))
        by_family, by_mode = _through_the_mode(block, inverse, deviation, dual, pull, direct)
        adjoint = inverse.times(block.noise_times(deviation, by_mode))
        # The last of Newton's steps comes free, and corrects the deviance to first order.
        move = level + block.field_times(dual) - mode
        term, mode = term + by_mode @ move, mode + move
    term = jnp.where(converged, term, jnp.nan)
    return kriged.score(values, step, term, by_family, adjoint, mode), mode


def _variational_score(block: Solver, step: Step, guess: Array) -> tuple[Score, Array]:
    """The `block_score` of censored counts, at the variational posterior in place of the mode."""
    (_, family, coefficients), values = step.point, block.values
    level = values.terms @ coefficients
    given = block, family, level, step.share
    state, _, converged = fixed_point(_restricted_move, guess, given, step.tolerance, shortened)
    mean, variance = as_latent(values, state), 2 * state[1]
    value, deviation = pseudo_at(family, values, mean, variance)

    def expected_deviance(family: Family) -> Array:
        own = family_at(family, values)
        return own.expected_deviance(values.observed, values.exposure, mean, variance)

    expected, pull = jax.vjp(expected_deviance, family)
    gaussian = (jnp.square(value - mean) + variance) / deviation**2 + 2 * jnp.log(deviation)
    term = jnp.where(converged, ((expected - gaussian) * values.live).sum(), jnp.nan)
    by_family = pull(values.live.astype(mean.dtype))[0]
    kriged = _GaussianPart.of(block, deviation, value - level, step.share)
    return kriged.score(values, step, term, by_family, 0 * mean, mean), state


def _restricted_move(
    state: Array, given: tuple[Solver, Family, Array, Array]
) -> tuple[Array, None]:
    """The move of a variational state by kriging at known means.

    The variances include the block's `share` of the uncertainty in those means, to match REML.
    """
    block, family, level, share = given
    (value, deviation), terms = variational_pseudo(family, block.values, state), block.values.terms
    fitted, variance, products = block.smooth(deviation, jnp.column_stack([value - level, terms]))
    lever = (terms - fitted[:, 1:]) @ inverse_root(products[1:, 1:], RIDGE)
    variance += share * jnp.square(lever).sum(axis=1)
    return variational_state(level + fitted[:, 0], variance) - state, None


class _GaussianPart(NamedTuple):
    """The Gaussian part of a block's deviance, from which its `Score` is put together.

    Attributes:
        inverse: the inverse covariance `S^-1` of the pseudo-observations.
        projection, restriction: REML's projection `P`, and its term in the deviance.
        residual: `(N,)` residuals `r = z - X beta`.
        dual: `(N,)` vector `a = S^-1 r`.
    """

    inverse: Inverse
    projection: Inverse
    restriction: Array
    residual: Array
    dual: Array

    @staticmethod
    def of(block: Solver, deviation: Array, residual: Array, share: Array) -> "_GaussianPart":
        inverse = block.inverse(deviation)
        projection, restriction = restricted(inverse, block.values.terms, share)
        return _GaussianPart(inverse, projection, restriction, residual, inverse.times(residual))

    def score(
        self, values: Values, step: Step, term: Array, by_family: Family, adjoint: Array, at: Array
    ) -> Score:
        """The block's `Score`, from its Gaussian part and the family's.

        Args:
            term: what the family adds to the deviance.
            by_family: the derivatives in the family's parameters.
            adjoint: `(N,)` vector `u` such that the mode's response to a change `dK` adds `u' dK a`
                to the deviance.
            at: `(N,)` posterior mode or mean of the latent values.
        """
        (inverse, projection, restriction, residual, dual), changes = self, step.directions
        deviance = inverse.log_determinant + inverse.products(residual[:, None])[0, 0] + term
        traces, pushes = projection.along(changes.model, dual)
        gradient = traces + pushes.against(adjoint - dual)
        if by_family.dispersion is not None:
            gradient += sum(jax.tree.leaves(jax.tree.map(jnp.matmul, by_family, changes.family)))
            noises = dispersion_changes(values, changes.family, len(gradient))
            pushes = pushes.with_noise(values, dual, noises)
        gradient = jnp.concatenate([gradient, (adjoint - 2 * dual) @ values.terms])
        products = pushes.products(inverse, values.terms)
        misfit = (jnp.square(dual) / inverse.diagonals()[0]) @ values.members
        shares = projection.diagonals()[1]
        shapes = shape_information(values, step.point.family, changes.family, at, shares)
        return Score(deviance, restriction, gradient, products, misfit, shapes)


def _through_the_mode(
    block: Solver,
    inverse: Inverse,
    deviation: Array,
    dual: Array,
    pull: Callable[[tuple[Array, Array, Array]], tuple[Family, Array]],
    direct: tuple[Family, Array],
) -> tuple[Family, Array]:
    """The deviance's derivatives in the family and in the mode, with the mode's response added.

    The mode is `X beta + K a`, so it moves by `K S^-1 (dz - dE a)` when the pseudo-observations `z`
    and their noise's covariance `E` change.

    Args:
        pull: the vector-Jacobian product of `_local_parts`, which turns derivatives in its three
            results into derivatives in the family and the mode.
        direct: the derivatives in the family and the mode, before that response.
    """
    noise_times = partial(block.noise_times, deviation)

    def response(by_mode: Array) -> tuple[Family, Array]:
        weights = inverse.times(block.field_times(by_mode))
        by_noise = -weights * noise_times(dual) - dual * noise_times(weights)
        return pull((weights, by_noise, jnp.zeros((), dual.dtype)))

    by_family, by_mode = direct
    if block.values.noise is not None:
        # With correlated noise the step is not quite Newton's, so the mode responds to itself.
        by_mode = solve_by_iteration(lambda x: response(x)[1] - x, -by_mode)
    if by_family.dispersion is not None:
        by_family = jax.tree.map(jnp.add, by_family, response(by_mode)[0])
    return by_family, by_mode


def total_score(solver: Composite, step: Step, basis: Array, guess: Array) -> tuple[Score, Array]:
    """The `Score` of all the blocks together, and each block's posterior as from `block_score`.

    Args:
        basis: `(q, q)` matrix. The gradient and the products are for the coefficients along its
            columns.
        guess: the blocks' starting points, stacked: `(blocks, N)` latent values, or states.
    """
    scores, modes = solver.under(step.point.model).map(block_score, step, guess)
    score = summed_over_blocks(scores)
    change = block_diag(jnp.eye(len(score.gradient) - len(basis), dtype=basis.dtype), basis)
    ridge = np.arange(len(change)) >= len(change) - len(basis)
    products = score.products + RIDGE * np.diag(ridge).astype(basis.dtype)
    return score._replace(
        gradient=score.gradient @ change, products=change.T @ products @ change
    ), modes


def average_information(products: Array, n: int, crossed: bool = True) -> Array:
    """The deviance's `(n + q, n + q)` curvature, by average information (Gilmour et al. 1995).

    The coefficients have the exact curvature of `r' S^-1 r` about their best values. Once they are
    profiled out, the curvature in the `n` parameters of the covariance is `W' P W`.

    The cross derivative of the two is `X' S^-1 dS (2 a - u)`, where the mode's adjoint `u` is 0 for
    a Gaussian family. The products hold only its first part, `2 X' S^-1 W`.

    Args:
        products: a `Score`'s matrix `[W, X]' S^-1 [W, X]`, where `W` has the `n` columns `dS a`.
        crossed: True takes that part for the cross derivative. False takes its expected value, 0,
            as Fisher scoring does.
    """
    half = products[:, n:] @ inverse_root(products[n:, n:])
    if crossed:
        return products + half @ half.T
    return block_diag(products[:n, :n] - half[:n] @ half[:n].T, 2 * products[n:, n:])
