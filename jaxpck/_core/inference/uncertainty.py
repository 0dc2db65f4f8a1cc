"""How uncertain the estimates are, and what that adds to a prediction's error.

The estimates' covariance is the inverse of their average information, with the prior's precision
added. The same derivatives of the covariance say how far the leave-one-out predictions, which stand
for a map's, spread over that uncertainty. A map's variances grow by that share.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basics.arrays import divide, is_eager, on_device, outer
from ..families.family import Family
from ..families.parameters import fitted_parameters
from ..model.estimation import reported
from ..model.lmc import LMC
from ..runtime.devices import on_cpu
from ..runtime.linalg import inverse_root
from ..runtime.programs import program, rehearsing
from ..solvers.composite import Composite
from ..solvers.dense import DenseInverse
from ..solvers.solver import Inverse, Solver, model_numbers, with_numbers
from .objective import Directions, dispersion_changes, restricted, with_directions
from .priors import Prior

_ALONE = 10.0  # times a value's own variance


class Uncertainty(NamedTuple):
    """The standard errors of what is `reported`, and each variable's factor on its variances."""

    errors: Array
    inflation: Array


def assess(
    prior: Prior,
    params: Array,
    solver: Composite,
    repetition: Array | None,
    dense: Composite | None = None,
    shapes: Array | None = None,
) -> Uncertainty:
    """The uncertainty of the estimates `params`.

    Args:
        solver: of Gaussian values, or of pseudo-observations whose noise holds any dispersion.
        repetition: that of its blocks.
        dense: if the solver is a filter, a few dense blocks whose leave-one-out predictions stand
            for its own. Those would take a pass of the smoother for each parameter.
        shapes: the `shape_information`, if the family has a power.
    """
    return _assess(prior, params, solver, repetition, dense, shapes, **solver.cost(20))


def assessing_ahead(
    prior: Prior, solver: Composite, repetition: Array | None, dense: Composite | None
) -> AbstractContextManager[None]:
    """Compile `assess` in the background during this block."""
    given = prior, solver, repetition, dense
    if not is_eager(given) or not on_cpu():
        return nullcontext()
    params = on_device(np.zeros(len(prior.mode)))
    shapes = None if prior.family.power is None else on_device(np.eye(len(params)))
    leaves, tree = jax.tree.flatten(given)
    key = tree, tuple((x.shape, x.dtype) for x in leaves)
    return rehearsing(lambda: assess(prior, params, solver, repetition, dense, shapes), key)


@program(doing="estimating the uncertainty")
def _assess(
    prior: Prior,
    params: Array,
    solver: Composite,
    repetition: Array | None,
    dense: Composite | None,
    shapes: Array | None,
) -> Uncertainty:
    model, family, directions = with_directions(prior, params)
    blocks = solver if dense is None else dense
    information, moved, variance = blocks.under(model).sum(_leave_one_out, directions)
    if dense is not None:
        information = solver.under(model).sum(lambda *x: _responses(*x).information, directions)
    if repetition is not None:
        information *= outer(jnp.sqrt(prior.unrepeated(repetition)))
    if shapes is not None:
        information += shapes
    root = inverse_root(information + jnp.diag(prior.precision(params)))
    errors = jnp.linalg.norm(_reported_slopes(model, family, directions) @ root, axis=1)
    return Uncertainty(errors, 1 + divide((moved * (root @ root.T)).sum(axis=(1, 2)), variance))


def _reported_slopes(model: LMC, family: Family, directions: Directions) -> Array:
    """The derivatives of what is `reported`, with a column for each direction."""

    def listed(numbers: Directions) -> Array:
        return reported(with_numbers(model, numbers.model), *fitted_parameters(numbers.family))

    at = Directions(model_numbers(model), family)
    return jax.vmap(lambda change: jax.jvp(listed, (at,), (change,))[1], -1, -1)(directions)


class _Responses(NamedTuple):
    """How a block's values respond to `n` parameters.

    Attributes:
        projection, dual: `P`, and `a = P z`.
        noises: `(N, n)` changes of the noise.
        pulls: `(N, n)` columns `P dS a`.
        information: `(n, n)`.
    """

    projection: Inverse
    dual: Array
    noises: Array
    pulls: Array
    information: Array


def _responses(block: Solver, directions: Directions) -> _Responses:
    values = block.values
    projection = restricted(block.inverse(jnp.ones_like(values.observed)), values.terms)[0]
    dual = projection.times(values.observed)
    pushes = projection.along(directions.model, dual)[1]
    noises = dispersion_changes(values, directions.family, pushes.shape[1])
    pulls = projection.times(pushes := pushes + dual[:, None] * noises)
    return _Responses(projection, dual, noises, pulls, pushes.T @ pulls / 2)


def _leave_one_out(block: Solver, directions: Directions) -> tuple[Array, Array, Array]:
    """A block's `(n, n)` information. And for each variable, the sum of the outer products of its
    leave-one-out predictions' gradients, and the sum of those predictions' variances."""
    projection, dual, noises, pulls, information = _responses(block, directions)
    assert isinstance(projection, DenseInverse)
    values, (precision, noise_share) = block.values, projection.diagonals()
    own = divide(1.0, precision)
    # A value less its prediction is `a_i / P_ii` (Dubrule 1983), and `dP = -P dS P`.
    sandwiches = projection.sandwiches(directions.model, noises)
    moves = own[:, None] * (pulls - (dual * own)[:, None] * sandwiches)
    field, noise = block.variances()
    variance = jnp.maximum(own * (1 - 2 * noise_share) + noise, 0)
    # The only value of a category cannot be predicted from the others.
    usable = values.members.T * ((own > 0) & (own < _ALONE * (field + noise)))
    return information, (usable[:, None] * moves.T) @ moves, usable @ variance
