"""The likelihood of a given model, with all its constants, and its generalised least squares.

A *pool* is a set of the data's rows that the solver sees as one value: their mean, or for counts
their sum. The other symbols are defined in `objective`.
"""

import math
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basics.arrays import diagonal, divide, epsilon, namespace, on_device, outer, without_gradient
from ..basics.status import Status, first_failure, raise_on_failure, unless_failed
from ..data.base import Data, row_table_of, sites_of, table_of
from ..data.counts import Counts, units_of, upper_bounds, usable_counts
from ..data.observations import Observations, sum_into
from ..distant.atlas import Atlas
from ..distant.grouped import Grouped
from ..families.censored import censored
from ..families.family import DensityFamily
from ..families.gaussian import KnownNoise
from ..families.parameters import having
from ..model.lmc import LMC, finite_stand_in, oriented, unlabelled
from ..runtime.linalg import solve_positive
from ..runtime.programs import light, program
from ..solvers.choice import Layout, solver_for
from ..solvers.composite import Composite
from ..solvers.dense import Nodes
from ..solvers.solver import Solver
from .objective import RIDGE, Point, block_deviance
from .posterior import first_latent, posterior_mode
from .samples import Scaled, gaussian_sample

TOO_LARGE_FOR_A_LIKELIHOOD = "Add up the likelihoods of compact parts of the region."


def deviance_at(point: Point, solver: Composite, guess: Array | None = None) -> tuple[Array, Array]:
    """The Laplace deviance at a point, and the `(1 + q, 1 + q)` products `[r, X]' S^-1 [r, X]`.

    Here `r` holds the residuals, `X` is the design matrix and `S` the covariance. Both results have
    derivatives of any order. The deviance is NaN if a mode is not found.

    Args:
        guess: `(blocks, N)` latent values near the mode, if any are known.
    """
    guess = first_latent(point.family, solver) if guess is None else guess
    point = point._replace(model=unlabelled(point.model))
    return _deviance_at(point, solver, guess, **solver.cost(4))


@program(doing="working out the likelihood")
def _deviance_at(point: Point, solver: Composite, guess: Array) -> tuple[Array, Array]:
    def one(block: Solver, point: Point, guess: Array) -> tuple[Array, Array]:
        level, tolerance = block.values.terms @ point.coefficients, epsilon(guess) ** 0.35
        mode, _, converged = posterior_mode(block, point.family, level, guess, tolerance)
        deviance, products = block_deviance(block, point.family, level, mode)
        return jnp.where(converged, deviance, jnp.nan), products

    return solver.under(point.model).sum(one, point, guess)


def _deviance_at_zero(scaled: Scaled, layout: Layout) -> tuple[Array, Array]:
    """The results of `deviance_at` for standardised Gaussian values, at coefficients of 0."""
    solver = solver_for(scaled.sample, layout)
    zeros = on_device(np.zeros(solver.values.terms.shape[-1]))
    return deviance_at(Point(scaled.model, KnownNoise(), zeros), solver)


def gaussian_deviance(scaled: Scaled, layout: Layout) -> Array:
    """The deviance of Gaussian values in standard units, at their best coefficients."""
    return _profiled_deviance(*_deviance_at_zero(scaled, layout))


@light()
def _profiled_deviance(deviance: Array, products: Array) -> Array:
    """The deviance at the best coefficients, from the deviance and the products at zero."""
    xp, information = namespace(products), products[1:, 1:]
    unseen = xp.diag(diagonal(information) == 0)  # such as the intercepts, if the means are known
    return deviance - products[0, 1:] @ solve_positive(information + unseen, products[1:, :1])[:, 0]


@light()
def gaussian_log_likelihood(deviance: Array, spread: Array, data: Data) -> Array:
    """The log-density of every row, from the deviance of the pools' means in standard units.

    Beyond the density of its mean, a pool has that of its rows about the mean, which holds no
    parameter. That part takes the noise of two variables in a row as independent.
    """
    xp, pools, repeats = namespace(spread), table_of(data), sites_of(data).repeats
    deviance = deviance + (pools.observed * xp.log(2 * math.pi * spread**2)).sum()
    if repeats is not None:
        rows = row_table_of(data)
        deviance += _normal_deviance(rows.values - pools.values[repeats.pool], diagonal(rows.noise))
        deviance -= _normal_deviance(0 * pools.values, diagonal(pools.noise))
    return -deviance / 2


def _normal_deviance(errors: Array, variances: Array) -> Array:
    """Minus twice the log-density of normal errors, leaving out those with no variance."""
    xp = namespace(errors)
    safe = xp.where(variances > 0, variances, 1)
    return xp.where(variances > 0, xp.log(2 * math.pi * safe) + errors**2 / safe, 0).sum()


@light()
def count_log_likelihood(deviance: Array, family: DensityFamily, data: Counts) -> Array:
    """The log-probability of every row, from the deviance of the pools' sums.

    Beyond the probability of its sum, a pool has that of the way in which it is shared out among
    its rows. That is the same at any risk, so it is taken at the pool's own rate.
    """
    xp, (y, n, _), repeats = namespace(deviance), usable_counts(data), sites_of(data).repeats
    if repeats is not None and having(family, len(data.names), "additive").all():
        rate = divide(sum_into(repeats.pool, y), sum_into(repeats.pool, n))[repeats.pool]
        varied = (n > 0) & xp.isfinite(family.link(without_gradient(rate)))
        level = family.link(xp.where(varied, rate, 0.5))
        shares = family.deviance(y, xp.where(varied, n, 1), level)
        deviance = deviance + xp.where(varied, shares, 0).sum()
    constants = censored(family, upper_bounds(data)).constant(y, n)
    if (units := units_of(data)) is not None:
        constants -= (n > 0) * xp.log(units.spread)
    return constants.sum() - deviance / 2


def checked_likelihood(value: Array, model: LMC, table: Observations) -> Array:
    """A log-likelihood, or NaN if its traced input is not valid. An eager failure is raised."""
    raise_on_failure(status := _likelihood_status(value, unlabelled(model), table.valid))
    return unless_failed(status, value)


@light()
def _likelihood_status(value: Array, model: LMC, valid: Array) -> Array:
    return first_failure(
        (~(valid & finite_stand_in(model)[1]), Status.INVALID_INPUT),
        (namespace(value).isnan(value), Status.NOT_POSITIVE_DEFINITE),
    )


def normal_equations(
    model: LMC,
    table: Observations,
    columns: Array | None,
    nodes: Nodes | None,
    layout: Layout | Atlas,
) -> tuple[Array, Array]:
    """The matrix `X' S^-1 X` and the vector `X' S^-1 z` of generalised least squares.

    They give the coefficients of the design `X`, for a table's values `z` with the covariance `S`.
    Both are in the user's units, and include a slight ridge.

    Args:
        columns: the standardised terms of the means, besides the intercept.
        nodes: the points that stand for each area, if the values are means over areas.
        layout: the blocks of a composite likelihood, or an `Atlas` for distant sites as group
            means.
    """
    scaled = gaussian_sample(model, replace(table, drift=None), columns, None, nodes)
    if isinstance(layout, Atlas):
        values = replace(scaled.sample.table, drift=columns)
        products = Grouped.of(layout, values, oriented(scaled.model, table.axes), True).products(
            layout
        )
    else:
        products = _deviance_at_zero(scaled, layout)[1]
    return _unscaled(products, scaled.centre, scaled.spread)


@light()
def _unscaled(products: Array, centre: Array, spread: Array) -> tuple[Array, Array]:
    """The normal equations in the user's units, from `[z, X]' S^-1 [z, X]` in standard ones."""
    xp, terms = namespace(products), (len(products) - 1) // len(spread)
    units = xp.repeat(spread, terms)
    matrix = (products[1:, 1:] + RIDGE * xp.eye(len(units), dtype=units.dtype)) / outer(units)
    return matrix, products[0, 1:] / units + matrix[:, ::terms] @ centre
