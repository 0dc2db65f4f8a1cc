"""Kriging the latent field from moving neighbourhoods.

Pseudo-observations stand for their counts only together with the others that they were found with.
In space that matters little. A temporal main effect is shared by all places, so a few of a quiet
week's zeros would say far too little, and a week's values would hint at the next. So with time,
each neighbourhood finds a posterior of its own.
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.basics.arrays import diagonal, namespace, on_device, outer
from .._core.data.base import Data, WorkingData, sites_of
from .._core.data.counts import Counts, units_of
from .._core.data.observations import Observations, variables_of
from .._core.families.family import DensityFamily
from .._core.inference.posterior import family_at, own_pseudo
from .._core.inference.samples import count_sample, noise_correlation
from .._core.methods.kriging import Kriging
from .._core.model.lmc import LMC
from .._core.neighborhoods.neighbors import Nearest
from .._core.predictors.choice import krige
from .._core.runtime.linalg import cholesky, solve_lower
from .._core.runtime.programs import light
from .._core.solvers.choice import Sample
from .._core.solvers.dense import Dense
from .._core.solvers.solver import Values
from .._core.systems.solver import Slots, noise_covariance, padded
from .._core.systems.standardised import Standardised

_TOLERANCE = 0.01


class OwnPosterior(eqx.Module):
    """A kriging problem's `revision`, which gives each neighbourhood its own posterior.

    Attributes:
        sample: the counts. The noise in its table is their `(n, p, p)` correlation.
        trend: `(n, p)` known means of the latent values, in standard units.
        unit: `(p,)` sizes of those standard units, in the user's.
    """

    family: DensityFamily
    sample: Sample
    trend: Array
    unit: Array

    def __call__(
        self, problem: Standardised, slots: Slots, field: Array, sizes: tuple[int, ...]
    ) -> Slots:
        """Replace a neighbourhood's values and noise by pseudo-observations of its own counts.

        Args:
            field: the field's covariance matrix between the neighbourhood's slots.
            sizes: the number of slots of each variable.
        """
        variables, table = variables_of(sizes), self.sample.table
        live, cells = slots.rows >= 0, (jnp.maximum(slots.rows, 0), variables)
        spread, trend = (problem.spread / self.unit)[variables], self.trend[cells] * live
        values = Values(
            observed=table.values[cells] * live,
            exposure=jnp.where(live & table.observed[cells], table.weight[cells], 1),
            rows=slots.rows,
            variables=jnp.asarray(variables),
            terms=trend[:, None],
            noise=table.noise[cells],
            p=len(sizes),
            short=self.sample.short,
            at_most=jax.tree.map(lambda x: jnp.where(live, x[cells], -1), self.sample.at_most),
            added=jax.tree.map(lambda x: x[cells] * live, self.sample.added),
        )
        block = replace(Dense(values, slots.points).prepared(), field=field * outer(spread * live))
        mean, variance = jax.lax.stop_gradient(_kriged(slots, field, sizes))
        half = variance * spread**2 * live / 2
        # The start is capped near the counts' own rates, since the given values may say too little.
        level = family_at(self.family, values).first_guess(values.observed, values.exposure, trend)
        guess = jnp.stack([jnp.minimum(trend + mean * spread + half, level + 1) * live, half])
        (value, deviation), converged = own_pseudo(block, self.family, guess, _TOLERANCE)
        value, deviation = (
            jnp.where(converged, value - trend, jnp.nan) / spread,
            deviation / spread,
        )
        # For each slot, the deviation of each variable's value in the same row.
        beside = (values.members.T * deviation) @ (slots.rows[:, None] == slots.rows)
        noise = table.noise[cells].T * beside * deviation
        return slots._replace(values=value * live, noise=noise)


def _kriged(slots: Slots, field: Array, sizes: tuple[int, ...]) -> tuple[Array, Array]:
    """The field's simple kriging mean and variance at a neighbourhood's own slots."""
    live = slots.rows >= 0
    factor = cholesky(padded(field + noise_covariance(slots, sizes), slots.rows))
    white = solve_lower(factor, jnp.column_stack([slots.values, field]) * live[:, None])
    return white[:, 0] @ white[:, 1:], diagonal(field) - jnp.square(white[:, 1:]).sum(axis=0)


def from_neighbors(
    model: LMC,
    family: DensityFamily,
    data: Data,
    counts: Counts,
    pseudo: Observations,
    mean: tuple[Array, Array | None],
    neighbors: int | Nearest,
) -> Kriging:
    """Set up simple kriging of the field less its trend, from moving neighbourhoods.

    The trend is taken as known, since a neighbourhood with no case could not estimate its own mean.

    Args:
        mean: the trend's `(p, 1 + k)` coefficients, and its `(n, k)` standardised covariates or
            None.
    """
    timed = sites_of(data).frame.clock
    # Without the trend, rows at one place can be summed, unless their noise is unlike.
    sites = sites_of(data if counts.joint is None and not timed else counts)
    flat, trend = _without_trend(pseudo, *mean)
    known = on_device(np.zeros(len(data.names)))
    field = krige(model, WorkingData(sites, data.names, flat), neighbors, known)
    if not timed:
        return field
    revision = OwnPosterior(
        family, *_own_posterior_parts(counts, count_sample(counts, None), trend)
    )
    return replace(field, problem=replace(field.problem, revision=revision))


@light()
def _without_trend(
    table: Observations, beta: Array, columns: Array | None
) -> tuple[Observations, Array]:
    """The pseudo-observations less their linear trend, and that trend."""
    xp = namespace(beta)
    trend = beta[:, 0] + (0 if columns is None else (columns[:, None] * beta[:, 1:]).sum(axis=-1))
    return replace(table, values=xp.where(table.observed, table.values - trend, 0)), trend


@light()
def _own_posterior_parts(
    counts: Counts, sample: Sample, trend: Array
) -> tuple[Sample, Array, Array]:
    """The `sample`, `trend` and `unit` of an `OwnPosterior`, from a trend in the user's units."""
    units = units_of(counts)
    sample = replace(sample, table=replace(sample.table, noise=noise_correlation(counts)))
    trend = trend + 0 * sample.table.values
    if units is None:
        return sample, trend, namespace(trend).ones_like(trend[0])
    return sample, (trend - units.centre) / units.spread, units.spread
