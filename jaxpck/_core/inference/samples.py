"""Data sets as the `Sample` that inference takes: Gaussian values, counts, pseudo-observations."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
from jax import Array

from ..basics.arrays import diagonal, divide, namespace, outer, safe_sqrt
from ..data.base import sites_of, table_of
from ..data.counts import (
    Counts,
    added_cases,
    has_short_bounds,
    semidefinite,
    upper_bounds,
    usable_counts,
    with_added_cases,
)
from ..data.observations import Observations, sum_into
from ..model.lmc import LMC, finite_stand_in, unlabelled, with_sills
from ..runtime.programs import light
from ..solvers.choice import Sample
from ..solvers.dense import Nodes
from .priors import TYPICAL

_PRIOR_CASES = 10.0  # the weight, in cases, of the pooled correlation in that of one site
_MOST_CORRELATED = 0.95


class Scaled(NamedTuple):
    """Gaussian values and their model in standard units, so that the user's cannot matter.

    Attributes:
        centre, spread: `(p,)` shifts and scales. A value is `centre + spread * standard value`,
            besides any drift.
        unit: `(p,)` typical standard deviations of the field, in standard units.
    """

    sample: Sample
    model: LMC
    centre: Array
    spread: Array
    unit: Array


@light()
def gaussian_sample(
    model: LMC, table: Observations, columns: Array | None, means: Array | None, nodes: Nodes | None
) -> Scaled:
    """Standardise values with known noise, whose `means` are known or else linear in `columns`.

    The unit is the spread of the values less their noise. So that it is never 0, a typical share
    of their mean is added for counts, and the noise is left in for measurements.
    """
    xp, flat = namespace(table.values), table.detrended().values
    variance = table.average(xp.square(flat - table.average(flat)))
    level, noise = table.average(table.values), table.typical_noise()
    least = (TYPICAL * level) ** 2 if table.counted else noise
    unit = xp.sqrt(xp.hypot(least, xp.maximum(variance - noise, 0)))
    spread = xp.ones_like(unit) if model.exponentiated else unit
    centre = level if means is None else means
    # Taking a drift off first changes no likelihood, and keeps the coefficients small.
    values = table.values - centre if table.drift is None else flat
    table = replace(table, values=values / spread, noise=table.noise / outer(spread))
    model = finite_stand_in(unlabelled(model))[0]
    model = with_sills(model, model.sills / outer(spread))
    return Scaled(
        Sample(table, columns, nodes, means is None), model, centre, spread, unit / spread
    )


@light()
def count_sample(data: Counts, columns: Array | None, nodes: Nodes | None = None) -> Sample:
    """The sample of counts whose latent means are linear in `columns`. Pooled rows are summed."""
    observed, repeats = with_added_cases(data, None), sites_of(data).repeats
    counts, added = jax.tree.map(
        lambda cells: cells if repeats is None else sum_into(repeats.pool, cells),
        (usable_counts(observed)[0], added_cases(data)),
    )
    noise: Any = None if data.joint is None else noise_correlation(data)
    table = replace(table_of(observed), values=counts, noise=noise)
    return Sample(table, columns, nodes, True, upper_bounds(data), added, has_short_bounds(data))


@light()
def pseudo_sample(table: Observations, columns: Array | None, nodes: Nodes | None) -> Sample:
    """The sample of pseudo-observations as Gaussian values, centred for small intercepts."""
    return Sample(replace(table, values=table.values - table.average(table.values)), columns, nodes)


def noise_correlation(data: Counts) -> Array:
    """The `(n, p, p)` correlations of the Poisson noise, which joint cases cause.

    With many cases that is `joint / sqrt(count_a count_b)` at each site, whatever the
    joint risk does. With few it shrinks to the correlation of the linear method.
    """
    xp, table = namespace(data.counts), table_of(data)
    identity = xp.eye(len(data.names), dtype=table.values.dtype)
    if data.joint is None:
        return identity + 0 * table.noise
    pooled = table.noise * outer(divide(1.0, safe_sqrt(diagonal(table.noise))))
    size = outer(xp.sqrt(table.values * table.weight + _PRIOR_CASES))
    repeats, joint = sites_of(data).repeats, xp.where(table.valid, data.joint, 0)
    joint = joint if repeats is None else sum_into(repeats.pool, joint)
    own = (xp.nan_to_num(joint) + _PRIOR_CASES * pooled) / size
    cross = xp.where(xp.isnan(joint), pooled, own) * (1 - identity) * outer(table.observed)
    return identity + _MOST_CORRELATED * semidefinite(cross / _MOST_CORRELATED, 1 + 0 * cross[:, 0])
