"""Forecasts of every value of a panel from the earlier times alone, by one pass of the filter.

The means' coefficients are estimated along the way. Each time's counts are replaced by the
pseudo-observations of their own variational posterior, whose prior is that time's forecast. This is
assumed-density filtering: no later count reaches back into an earlier forecast.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from ..basics.arrays import diagonal, epsilon, outer
from ..families.family import Family, Pseudo
from ..model.lmc import LMC
from ..runtime.linalg import inverse_root
from ..runtime.programs import program
from ..solvers.composite import Composite
from ..solvers.dense import Dense
from ..solvers.filter import no_state, predicted, updated, whitening
from ..solvers.kalman import Kalman, noise_at
from ..solvers.solver import Values, spread_product
from ..solvers.state_space import Moment
from .posterior import family_at, own_pseudo, pseudo_at, variational_state

_PRIOR_DEVIATION = 3.0  # the prior standard deviation of a standardised coefficient, for counts
_TOLERANCE = 1e-3


@program(doing="forecasting")
def forecasts(
    model: LMC, family: Family, solver: Composite, levels: Array
) -> tuple[Array, Array, Array]:
    """The latent values' `(T n,)` forecast means and variances, and whether all loops converged.

    A mean is NaN where the coefficients' prior would add more variance than the field has, as for
    the first values of a category's level.

    Args:
        solver: a composite of one Kalman filter.
        levels: `(p,)` prior means of the intercepts. A series that starts with zeros has no
            posterior under a flat prior, so that of counts is weak. A Gaussian one is flat.
    """
    block: Kalman = solver.only().under(model)
    space, q = block.space, block.values.terms.shape[1]
    precision = epsilon(levels) ** 0.75 if family.gaussian else _PRIOR_DEVIATION**-2
    prior = jnp.pad(levels[:, None], [(0, 0), (0, q // len(levels) - 1)]).ravel()

    def step(
        carried: tuple[Array, Array, Array], item: tuple[Moment, Values]
    ) -> tuple[tuple[Array, Array, Array], tuple[Array, ...]]:
        (explained, means, products), (moment, values) = carried, item
        prediction = predicted(space, explained, moment)
        expected = space.observe(space.advance(means, moment.gap), moment)
        root, unexplained = (
            inverse_root(products[1:, 1:], precision),
            values.terms - expected[:, 1:],
        )
        lever = unexplained @ root
        mean = expected[:, 0] + lever @ ((products[0, 1:] + precision * prior) @ root)
        covariance = prediction[2] + spread_product(lever, lever)
        pseudo, found = _pseudo(family, values, mean, covariance)
        noise = noise_at(values, pseudo.deviation)
        explained, factor = updated(space, moment, prediction, noise, values.live)
        columns = jnp.column_stack([pseudo.value, values.terms])
        means, (whitened, _) = whitening(space, means, (factor, columns))
        carried = explained, means, products + whitened.T @ whitened
        unknown = precision * jnp.square(lever @ root.T).sum(axis=1) > space.variances(moment)
        return carried, (jnp.where(unknown, jnp.nan, mean), diagonal(covariance), found)

    products = jnp.zeros((1 + q, 1 + q), levels.dtype)
    start = 0 * space.stationary, no_state(space, products), products
    items = space.moments(block.times), block.by_time(block.values)
    mean, variance, found = jax.lax.scan(jax.checkpoint(step), start, items)[1]
    return mean.ravel(), variance.ravel(), found.all()


def _pseudo(family: Family, values: Values, mean: Array, covariance: Array) -> tuple[Pseudo, Array]:
    """One time's pseudo-observations under its forecast, and whether they were found."""
    if family.gaussian:
        return pseudo_at(family, values, mean), jnp.array(True)
    live, level = values.live, mean * values.live
    block = Dense(replace(values, terms=level[:, None]), jnp.zeros_like(mean)[None]).prepared()
    guess = family_at(family, values).first_guess(values.observed, values.exposure, level) * live
    block, state = (
        replace(block, field=covariance * outer(live)),
        variational_state(guess, 0 * guess),
    )
    return own_pseudo(block, family, state, _TOLERANCE)
