"""The marginal likelihood of a block, its score, and its average information.

Let `z` be the pseudo-observations at the posterior's mode, `S` their covariance, `X` the mean's
terms and `r = z - X beta`. Laplace's approximation to the deviance is

    log det S + r' S^-1 r + the family's Laplace terms,

which is exact for a Gaussian family. Restriction (REML) adds `log det X' S^-1 X`.

With `a = S^-1 r`, a change `dK` of the field's covariance changes the deviance directly by
`trace(S^-1 dK) - a' dK a`. It also moves the mode, and with it the noise in `S`. One adjoint
vector gives that effect for all the parameters at once (Rasmussen and Williams 2006, section 5.5).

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

    Attributes:
        deviance: without the restriction.
        restriction: what the block's share of it adds.
        gradient: `(n + q,)` of the sum of those two, in the directions and in the coefficients.
        products: `(n + q, n + q)` inner products in `S^-1` of each `dS a`, and of the terms.
        misfit: `(p,)` sums of the squared standardised leave-one-out errors.
        shape_information: `(n, n)`, as from the function of that name.
    """

    deviance: Array
    restriction: Array
    gradient: Array
    products: Array
    misfit: Array
    shape_information: Array | None


def block_deviance(block: Solver, family: Family, level: Array, mode: Array) -> tuple[Array, Array]:
    """A block's deviance at prior means `level`, and the products in `S^-1` of `r` and `X`."""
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
    """`P = S^-1 - share S^-1 X (X' S^-1 X)^-1 X' S^-1`, and `share log det X' S^-1 X`."""
    root = inverse_root(inverse.products(terms), RIDGE)
    lever = inverse.times(terms) @ root * jnp.sqrt(share)
    return inverse.less(lever), -2 * share * jnp.log(diagonal(root)).sum()


def dispersion_changes(values: Values, family: Family, count: int) -> Array:
    """`(p, count)` changes of each variable's noise, for `family`'s changes of the dispersions.

    On average a dispersion adds itself to the variance of a pseudo-observation, unless its family
    has a power too.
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
        shares: of each value's noise in its leave-one-out variance. The field can take up the rest,
            so only this share of a value's information counts.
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
        share: of its own restriction that each block bears: 1 over their number, or 0 for none.
        tolerance: of the loop that finds a block's mode.
    """

    point: Point
    directions: Directions
    share: Array
    tolerance: Array


def as_start(values: Values, latent: Array) -> Array:
    """Latent values as `block_score` carries them: with censored counts, as variational states."""
    if values.at_most is None or latent.ndim > values.rows.ndim:
        return latent
    return jnp.moveaxis(variational_state(latent, 0 * latent), 0, -2)


def as_latent(values: Values, carried: Array) -> Array:
    """The reverse of `as_start`."""
    return carried if values.at_most is None else carried[..., 0, :] - carried[..., 1, :]


def block_score(block: Solver, step: Step, guess: Array) -> tuple[Score, Array]:
    """A block's `Score`, which is NaN if its posterior is not found; and where that lies."""
    if block.values.at_most is not None:
        return _variational_score(block, step, as_start(block.values, guess))
    (_, family, coefficients), values = step.point, block.values
    level = values.terms @ coefficients
    mode, _, converged = posterior_mode(block, family, level, guess, step.tolerance)
    (value, log_deviation, term), pull = jax.vjp(partial(_local_parts, values), family, mode)
    deviation = jnp.exp(log_deviation)
    kriged = _Kriged.of(block, deviation, value - level, step.share)
    inverse, dual = kriged.inverse, kriged.dual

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
    """`block_score` at the variational posterior, in place of the mode."""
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
    kriged = _Kriged.of(block, deviation, value - level, step.share)
    return kriged.score(values, step, term, by_family, 0 * mean, mean), state


def _restricted_move(
    state: Array, given: tuple[Solver, Family, Array, Array]
) -> tuple[Array, None]:
    """Kriging at known means, with the block's share of their uncertainty in its variances."""
    block, family, level, share = given
    (value, deviation), terms = variational_pseudo(family, block.values, state), block.values.terms
    fitted, variance, products = block.smooth(deviation, jnp.column_stack([value - level, terms]))
    lever = (terms - fitted[:, 1:]) @ inverse_root(products[1:, 1:], RIDGE)
    variance += share * jnp.square(lever).sum(axis=1)
    return variational_state(level + fitted[:, 0], variance) - state, None


class _Kriged(NamedTuple):
    """The Gaussian part of a block's deviance: `S^-1`, `P`, the restriction, `r` and `a`."""

    inverse: Inverse
    projection: Inverse
    restriction: Array
    residual: Array
    dual: Array

    @staticmethod
    def of(block: Solver, deviation: Array, residual: Array, share: Array) -> "_Kriged":
        inverse = block.inverse(deviation)
        projection, restriction = restricted(inverse, block.values.terms, share)
        return _Kriged(inverse, projection, restriction, residual, inverse.times(residual))

    def score(
        self, values: Values, step: Step, term: Array, by_family: Family, adjoint: Array, at: Array
    ) -> Score:
        """The block's `Score`.

        Args:
            term, by_family: what the family adds to the deviance, and the slopes in its parameters.
            at: the latent values' posterior mode or mean.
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
    """The deviance's slopes in the family and in the mode, with the mode's response added.

    The mode is `X beta + K a`, so it moves by `K S^-1 (dz - dN a)` when the pseudo-observations
    and their noise `N` change.

    Args:
        pull: turns slopes in the `_local_parts` into slopes in the family and the mode.
        direct: the slopes while the mode is held still.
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
    """The `Score` of all the blocks, and their `(blocks, N)` modes.

    Args:
        basis: `(q, q)`; the gradient and the products are for the coefficients along its columns.
    """
    scores, modes = solver.under(step.point.model).map(block_score, step, guess)
    score = summed_over_blocks(scores)
    change = block_diag(jnp.eye(len(score.gradient) - len(basis), dtype=basis.dtype), basis)
    ridge = np.arange(len(change)) >= len(change) - len(basis)
    products = score.products + RIDGE * np.diag(ridge).astype(basis.dtype)
    return score._replace(
        gradient=score.gradient @ change, products=change.T @ products @ change
    ), modes


def average_information(products: Array, n: int) -> Array:
    """The curvature of the deviance, by average information (Gilmour et al. 1995).

    With `W` the `n` columns `dS a` of a `Score`'s products, that of the covariance's parameters is
    `W' P W`. The coefficients add the exact curvature of `r' S^-1 r` about their best values.
    """
    half = products[:, n:] @ inverse_root(products[n:, n:])
    return products + half @ half.T
