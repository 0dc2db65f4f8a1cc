"""Plain maximum likelihood for a latent field: the Laplace approximation, maximised by BFGS."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..basics.arrays import epsilon
from ..families.family import Family
from ..families.parameters import free_parameters, with_free_parameters
from ..inference.estimate import Maximum
from ..inference.objective import Directions, Point, Step, total_score, with_directions
from ..inference.posterior import VariationalPosterior
from ..model.lmc import LMC
from ..runtime.fixed_point import Solution, implicit, solve_where_curved
from ..runtime.optimize import descend, quasi_newton
from ..runtime.programs import program
from ..solvers.composite import Composite
from .model_params import ModelParams
from .sill_factors import Pairs

_LEAST_SILL = 0.05
_GAIN = 0.01  # a negligible fall in the deviance; one of 1 moves an estimate by one standard error
_OFFSET = 3  # makes the deviance of a value positive, though joint counts can take off 1.2


class _Decoder(NamedTuple):
    """Turns a flat vector into a model and a family, whose `free_parameters` come last."""

    coding: ModelParams
    family: Family

    def decode(self, params: Array) -> tuple[LMC, Family]:
        own, free = jnp.split(params, [len(self.coding.start)])
        return self.coding.decode(own), with_free_parameters(self.family, free)


class _DevianceInputs(NamedTuple):
    """The fixed inputs of the deviance, whose last parameters stand for the means' coefficients.

    Attributes:
        origin, basis: the coefficients are `origin + basis @ their parameters`.
        guess: `(blocks, N)` latent values from which each posterior mode is sought.
    """

    solver: Composite
    decoder: _Decoder
    origin: Array
    basis: Array
    guess: Array

    def point(self, params: Array) -> tuple[Point, Directions]:
        """The model, family and coefficients at `params`, and the directions for their score."""
        own, shift = jnp.split(params, [len(params) - len(self.origin)])
        model, family, directions = with_directions(self.decoder, own)
        return Point(model, family, self.origin + self.basis @ shift), directions


def most_likely(
    start: LMC,
    family: Family,
    solver: Composite,
    first: VariationalPosterior,
    unshared: Pairs,
    turn: bool,
) -> Maximum:
    """Maximise the Laplace likelihood in the model, the family and the coefficients.

    Args:
        start, first: the starting model, and the posterior under it.
        unshared: pairs of variables whose cross nugget stays 0.
        turn: whether anisotropy is fitted.
    """
    return _most_likely(start, family, solver, first, unshared, turn, **solver.cost(20))


@program("unshared", "turn", doing="maximising the likelihood")
def _most_likely(
    start: LMC,
    family: Family,
    solver: Composite,
    first: VariationalPosterior,
    unshared: Pairs,
    turn: bool,
) -> Maximum:
    (state, origin, root, _), family = jax.lax.stop_gradient((first, family))
    coding = ModelParams.around(start, _LEAST_SILL, unshared, turn)
    count = solver.values.live.sum(dtype=origin.dtype)
    initial = jnp.concatenate([coding.start, *free_parameters(family), 0 * origin])
    basis = root * jnp.sqrt(count / 2)
    setting = _DevianceInputs(
        solver.prepared(), _Decoder(coding, family), origin, basis, state[0] - state[1]
    )

    fixed = jax.lax.stop_gradient(setting)

    def loss(params: Array) -> tuple[Array, Array]:
        """The deviance per value, with the score as its gradient; and the whole deviance."""
        gradient, deviance = _score(anchor := jax.lax.stop_gradient(params), fixed)
        value = deviance + gradient @ (params - anchor)
        return jnp.nan_to_num(_OFFSET + value / count, nan=jnp.inf), deviance

    tolerance = jnp.maximum(_GAIN / count / 5, 10 * epsilon(origin))
    found = descend(loss, initial, quasi_newton(), 500, 4, tolerance)
    solution = Solution(found.params, found.reported, found.converged)
    params, deviance, _ = implicit(_score, solve_where_curved, solution, setting)
    nothing = jnp.zeros(0, origin.dtype)
    return Maximum(
        setting.point(params)[0], nothing, deviance, nothing, found.steps, found.converged
    )


def _score(params: Array, setting: _DevianceInputs) -> tuple[Array, Array]:
    """The deviance's gradient, and the deviance."""
    point, directions = setting.point(params)
    step = Step(point, directions, jnp.zeros((), params.dtype), epsilon(params) ** 0.25)
    score = total_score(setting.solver, step, setting.basis, setting.guess)[0]
    return score.gradient, score.deviance
