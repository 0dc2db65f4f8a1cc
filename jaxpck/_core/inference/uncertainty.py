"""The uncertainty of the estimated parameters, and its share in a prediction's error.

The estimates' covariance is the inverse of their average information, with the prior's precision
added. The same derivatives of the covariance say how far the leave-one-out predictions, which stand
for a map's, spread over that uncertainty. A map's variances grow by that share. In a low-rank
model a site's other variables would tell much of one that is left out, so there the predictions
just beside the sites stand for a map's.

The symbols `S`, `P`, `z`, `a` and `dS` are defined in `objective`.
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
from ..model.lmc import LMC, factor_count
from ..model.reported import reported
from ..runtime.devices import on_cpu
from ..runtime.linalg import inverse_root
from ..runtime.programs import compiling_in_background, program
from ..solvers.composite import Composite
from ..solvers.dense import DenseInverse
from ..solvers.low_rank.solver import LowRank, LowRankInverse, LowRankPushes
from ..solvers.solver import Inverse, Pushes, Solver, model_numbers, with_numbers
from .objective import RIDGE, Directions, dispersion_changes, restricted, with_directions
from .priors import Prior

# A value is unpredictable if its leave-one-out variance is so many times its prior variance.
_ALONE = 10.0


class Uncertainty(NamedTuple):
    """The uncertainty of a fit's estimates.

    Attributes:
        errors: the standard errors of the numbers that `reported` lists, in its order.
        inflation: `(p,)` factors by which that uncertainty multiplies the kriging variances.
    """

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
    """The standard errors of the estimates, and the factors that they put on a map's variances.

    Args:
        prior: the prior under which the model was fitted.
        params: the estimates, as that prior's parameters.
        solver: Gaussian values, or pseudo-observations whose noise holds any dispersion.
        repetition: `(2,)` mean numbers of its blocks that hold a location, and a time; or None.
        dense: if the solver is a filter, a few dense blocks whose leave-one-out predictions stand
            for its own. Those would take a pass of the smoother for each parameter.
        shapes: the `shape_information`, if the family has a power.
    """
    return _assess(prior, params, solver, repetition, dense, shapes, **solver.cost(20))


def assessing_ahead(
    prior: Prior, solver: Composite, repetition: Array | None, dense: Composite | None
) -> AbstractContextManager[None]:
    """A context manager that compiles `assess` in the background, if eager and on a CPU."""
    given = prior, solver, repetition, dense
    if not is_eager(given) or not on_cpu():
        return nullcontext()
    params = on_device(np.zeros(len(prior.mode)))
    shapes = None if prior.family.power is None else on_device(np.eye(len(params)))
    leaves, tree = jax.tree.flatten(given)
    key = tree, tuple((x.shape, x.dtype) for x in leaves)
    return compiling_in_background(
        lambda: assess(prior, params, solver, repetition, dense, shapes), key
    )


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
    solver, low_rank = solver.under(model), isinstance(solver.blocks, LowRank)
    if not low_rank:
        blocks = solver if dense is None else dense.under(model)
        information, moved, variance = blocks.sum(_leave_one_out, directions)
    if low_rank or dense is not None:
        information = solver.sum(_information, directions)
    if repetition is not None:
        information *= outer(jnp.sqrt(prior.unrepeated(repetition)))
    if shapes is not None:
        information += shapes
    root = inverse_root(information + jnp.diag(prior.precision(params)))
    # Along these directions the estimates' errors are independent, and have the variance 1.
    directions = jax.tree.map(lambda x: (x @ root).astype(x.dtype), directions)
    if low_rank:
        added, variance = solver.sum(_beside_sites, directions)
    else:
        added = (moved * (root @ root.T)).sum(axis=(1, 2))
    errors = jnp.linalg.norm(_reported_slopes(model, family, directions), axis=1)
    return Uncertainty(errors, 1 + divide(added, variance))


def _reported_slopes(model: LMC, family: Family, directions: Directions) -> Array:
    """The derivatives of what is `reported`, with a column for each direction."""

    def listed(numbers: Directions) -> Array:
        moved = with_numbers(model, numbers.model)
        return reported(moved, factor_count(model), *fitted_parameters(numbers.family))

    at = Directions(model_numbers(model), family)
    return jax.vmap(lambda change: jax.jvp(listed, (at,), (change,))[1], -1, -1)(directions)


class _Responses(NamedTuple):
    """The responses of a block's values to changes in `n` parameters.

    Attributes:
        inverse, projection, dual: `S^-1`, `P`, and `a = P z`.
        noises: `(p, n)` changes of each variable's noise.
        pushes: the columns `dS a`.
    """

    inverse: Inverse
    projection: Inverse
    dual: Array
    noises: Array
    pushes: Pushes


def _responses(block: Solver, directions: Directions) -> _Responses:
    values = block.values
    inverse = block.inverse(jnp.ones_like(values.observed))
    projection = restricted(inverse, values.terms)[0]
    dual = projection.times(values.observed)
    pushes = projection.along(directions.model, dual)[1]
    noises = dispersion_changes(values, directions.family, directions.model.sills.shape[-1])
    return _Responses(inverse, projection, dual, noises, pushes.with_noise(values, dual, noises))


def _information(block: Solver, directions: Directions) -> Array:
    """A block's `(n, n)` average information, `(dS a)' P (dS a) / 2`."""
    inverse, _, _, noises, pushes = _responses(block, directions)
    products, n = pushes.products(inverse, block.values.terms), noises.shape[1]
    explained = products[:n, n:] @ inverse_root(products[n:, n:], RIDGE)
    return (products[:n, :n] - explained @ explained.T) / 2


def _leave_one_out(block: Solver, directions: Directions) -> tuple[Array, Array, Array]:
    """A block's information, and how its leave-one-out predictions move with the parameters.

    Returns:
        The `(n, n)` average information; for each variable, the `(p, n, n)` sum of the outer
        products of the predictions' gradients; and the `(p,)` sums of the predictions' variances.
    """
    _, projection, dual, noises, pushes = _responses(block, directions)
    assert isinstance(projection, DenseInverse)
    values, (precision, noise_share) = block.values, projection.diagonals()
    own, pulls = divide(1.0, precision), projection.times(pushes.matrix())
    # A value less its prediction is `a_i / P_ii` (Dubrule 1983), and `dP = -P dS P`.
    sandwiches = projection.sandwiches(directions.model, values.members @ noises)
    moves = own[:, None] * (pulls - (dual * own)[:, None] * sandwiches)
    field, noise = block.variances()
    variance = jnp.maximum(own * (1 - 2 * noise_share) + noise, 0)
    # The only value of a category cannot be predicted from the others.
    usable = values.members.T * ((own > 0) & (own < _ALONE * (field + noise)))
    information = pushes.matrix().T @ pulls / 2
    return information, (usable[:, None] * moves.T) @ moves, usable @ variance


def _beside_sites(block: LowRank, directions: Directions) -> tuple[Array, Array]:
    """The sensitivity to the parameters of a low-rank model's predictions just beside the sites.

    The results are two `(p,)` weighted sums over each variable's predictions: that of their squared
    gradients in the parameters, and that of their variances.

    With `D` the covariance given the factors, such a prediction is `z - D a`. Since `dP = -P dS P`,
    it moves by `D P dS a - dD a`. The sums are weighted by `1 / D`. Otherwise the places where a
    rare variable is absent, whose log-risks rest on its loadings alone, would decide its factor.
    """
    _, projection, _, _, pushes = _responses(block, directions)
    assert isinstance(projection, LowRankInverse) and isinstance(pushes, LowRankPushes)
    noise, nugget = block.by_site(block.variances()[1]), block.nugget[:, None]

    def given_factors(columns: Array) -> Array:
        return noise * columns + nugget * block.over_places(columns)

    moves = given_factors(block.by_site(projection.times(pushes.matrix())))
    moves -= pushes.of_own(slice(None, None, block.rank + 1))  # the nugget and the dispersion
    variance = block.nugget + projection.shared_variances(projection.reach())
    assert projection.lever is not None
    variance += jnp.square(given_factors(projection.lever)).sum(axis=-1)  # the means' error
    weights = block.by_site(divide(1.0, noise + nugget))[..., 0]
    return (weights * jnp.square(moves).sum(axis=-1)).sum(axis=0), (weights * variance).sum(axis=0)
