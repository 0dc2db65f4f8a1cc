"""The estimate of any model: the mode of its restricted likelihood times the priors."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..basics.arrays import divide, epsilon, on_device, outer
from ..families.family import Family
from ..runtime.fixed_point import Solution, implicit, solve_by_elimination
from ..runtime.linalg import inverse_root
from ..runtime.programs import program
from ..solvers.composite import Composite
from ..solvers.solver import Values
from .newton import Evaluation, newton
from .objective import RIDGE, Point, Step, average_information, total_score, with_directions
from .posterior import first_latent, pseudo_at
from .priors import TYPICAL, Prior

_ROUGH = 2e-3  # the decrement at which a search for the likelihood's own maximum ends
_LOOSEST_MODE = 0.03


class Maximum(NamedTuple):
    """The result of a search. If it has not `converged`, the point is its finite start.

    Attributes:
        params: the parameters of the `Prior`.
        deviance: without the restriction and the priors.
        misfit: `(p,)` mean squares of the standardised leave-one-out errors.
    """

    point: Point
    params: Array
    deviance: Array
    misfit: Array
    steps: Array
    converged: Array


class _Extra(NamedTuple):
    modes: Array
    deviance: Array
    misfit: Array


class _Objective(eqx.Module):
    """The function that is minimised, of the prior's parameters followed by the coefficients'.

    Attributes:
        origin, basis: the coefficients are `origin + basis @ their parameters`, and a unit of any
            of those moves the latent values by about 1.
        calibrated: 1 for the restriction and the priors, and 0 for the plain likelihood.
    """

    solver: Composite
    prior: Prior
    origin: Array
    basis: Array
    calibrated: Array

    def decode(self, params: Array) -> Point:
        own, shift = params[: self.prior.size], params[self.prior.size :]
        return Point(*self.prior.decode(own), self.origin + self.basis @ shift)

    def penalty(self, params: Array) -> Array:
        """The prior's penalty, and a trace of one that holds a coefficient which no value sees."""
        own, shift = params[: self.prior.size], params[self.prior.size :]
        return self.calibrated * self.prior.penalty(own) + epsilon(params) ** 0.6 * shift @ shift

    def __call__(self, params: Array, last: _Extra, length: Array | float) -> Evaluation:
        point, directions = with_directions(self.decode, params)
        # A mode is found more exactly as the steps shorten; with correlated noise, more slowly.
        wanted = length * (1 if self.solver.values.noise is None else 0.03)
        tolerance = jnp.clip(wanted, epsilon(params) ** 0.45, _LOOSEST_MODE)
        step = Step(point, directions, self.calibrated / len(self.solver), tolerance)
        score, modes = total_score(self.solver, step, last.modes)
        penalty, slope = jax.value_and_grad(self.penalty)(params)
        # Without a prior, a variance that runs to 0 has its curvature from its slope alone.
        size = self.prior.size
        added = jnp.where(
            self.calibrated > 0,
            2 * self.prior.precision(params[:size]),
            jnp.abs(score.gradient[:size]) + RIDGE,
        )
        curvature = average_information(score.products, directions.coefficients)
        return Evaluation(
            score.deviance + score.restriction + penalty,
            score.gradient + slope,
            curvature + jnp.diag(jnp.pad(added, (0, len(params) - size))),
            _Extra(modes, score.deviance, score.misfit),
        )


def maximise(prior: Prior, solver: Composite, calibrated: bool = True) -> Maximum:
    """Estimate the model, the family's dispersions and the coefficients together.

    The result has derivatives of any order in the solver's data and in the prior.

    Args:
        calibrated: False maximises the plain likelihood, and only far enough for the deviance to
            be right.
    """
    return _maximise(prior, solver, on_device(float(calibrated)), **solver.cost(20))


@program(doing="maximising the likelihood")
def _maximise(prior: Prior, solver: Composite, calibrated: Array) -> Maximum:
    values = jax.lax.stop_gradient(solver.values)
    counts, guess = values.members.sum(axis=(0, 1)), first_latent(prior.family, values)
    origin, basis = _first_coefficients(jax.lax.stop_gradient(prior.family), values, guess)
    objective = _Objective(solver.prepared(), prior, origin, basis, calibrated)
    fixed, eps = jax.lax.stop_gradient(objective), epsilon(guess)
    start = jnp.pad(jnp.nan_to_num(fixed.prior.start()), (0, len(origin)))
    first, tolerance = (
        _Extra(guess, 0 * counts.sum(), 0 * counts),
        jnp.where(calibrated > 0, eps**0.7, _ROUGH),
    )
    (params, extra, converged), steps = newton(
        fixed, start, first, tolerance, 30 * eps * counts.sum()
    )
    found = Solution(params, extra.deviance, converged)
    params, deviance, _ = implicit(_gradient, solve_by_elimination, found, (objective, extra))
    misfit = divide(extra.misfit, counts)
    return Maximum(
        objective.decode(params), params[: prior.size], deviance, misfit, steps, converged
    )


def _gradient(params: Array, given: tuple[_Objective, _Extra]) -> tuple[Array, Array]:
    """The equation that the estimates solve, with the deviance as its by-product."""
    objective, last = given
    found = objective(params, last, 0.0)
    return found.gradient, found.extra.deviance


def _first_coefficients(family: Family, values: Values, latent: Array) -> tuple[Array, Array]:
    """Weighted least-squares coefficients of latent values, and a basis that whitens the terms."""
    terms, live = values.terms.reshape(-1, values.terms.shape[-1]), values.live.ravel()
    weight = 1 / (TYPICAL**2 + jnp.square(pseudo_at(family, values, latent).deviation).ravel())
    sizes = (values.members.sum(axis=(0, 1))).repeat(terms.shape[1] // values.p)
    basis = inverse_root(terms.T @ terms / outer(jnp.sqrt(jnp.maximum(sizes, 1))), RIDGE / 100)
    white = terms @ basis * jnp.sqrt(weight * live)[:, None]
    root = inverse_root(white.T @ white, RIDGE)
    return basis @ (root @ ((jnp.sqrt(weight) * latent.ravel()) @ white @ root)), basis
