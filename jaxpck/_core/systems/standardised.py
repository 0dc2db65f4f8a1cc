"""A model and its data, standardised for the solver."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basics.arrays import diagonal, is_eager, namespace, outer, without_gradient
from ..basics.status import Status
from ..data.base import Data, table_of
from ..data.observations import Observations
from ..model.lmc import LMC, estimation_of, finite_stand_in, oriented, unlabelled
from ..model.support import AtPoints
from ..runtime.programs import MOST_PADDED_VARIABLES, light
from ..solvers.choice import Sample

MOST_PADDED = 1400


class Standardised(eqx.Module):
    """Data and model with each variable standardised, so that units cannot matter.

    Attributes:
        centre, spread: `(p,)`; a value is `centre + spread * standardised value`.
        plausible: `(2, p)` standardised bounds, outside which a prediction is wild.
        inflation, lowering: `(p,)`, as in the model's `Estimation`.
        ordinary: whether the means are estimated. Otherwise they equal `centre`.
        support: what each target is the mean over.
        revision: if the values depend on which others are in their system, what gives those of
            `(problem, slots, their field's covariance, sizes)` as new slots.
    """

    table: Observations
    model: LMC
    centre: Array
    spread: Array
    plausible: Array
    inflation: Array
    lowering: Array
    ordinary: bool = eqx.field(static=True)
    support: AtPoints = eqx.field(default_factory=AtPoints)
    revision: Any = None

    @staticmethod
    def of(model: LMC, table: Observations, means: Array | None) -> "Standardised":
        """Standardise. Results do not depend on how, so no gradient flows through it."""
        xp = namespace(table.values)
        model, finite = finite_stand_in(model)
        table = replace(table, valid=table.valid & finite)
        size = diagonal(model.sills.sum(axis=0)) + table.typical_noise()
        spread = xp.sqrt(
            without_gradient(xp.where((size > 0) & (not model.exponentiated), size, 1))
        )
        centre = without_gradient(table.average(table.values)) if means is None else means
        values = xp.where(table.observed, (table.values - centre) / spread, 0)
        table = replace(table, values=values, noise=table.noise / outer(spread))
        found = estimation_of(model)
        inflation = xp.ones_like(spread) if found.inflation is None else found.inflation
        lowering = xp.zeros_like(spread) if found.lowering is None else found.lowering
        model = eqx.tree_at(
            lambda m: m.sills, oriented(unlabelled(model), table.axes), model.sills / outer(spread)
        )
        low, high = without_gradient(table.extremes())
        low, high = xp.minimum(low, 0), xp.maximum(high, 0)
        margin = 2 * xp.maximum((high - low).max(), 2)
        margin *= 1 if table.drift is None else 25  # a drift may rightly extrapolate
        plausible = xp.stack([low - margin, high + margin])
        return Standardised(
            table, model, centre, spread, plausible, inflation, lowering, means is None
        )

    def padded(self) -> "Standardised":
        """The problem with its table padded to the size classes."""
        return replace(self, table=self.table.padded())

    def without_drift(self) -> "Standardised":
        """The problem with constant means."""
        return replace(self, table=replace(self.table, drift=None))

    def without_table(self) -> "Standardised":
        """The problem for a system that holds its own values, so that their number is no shape."""
        return replace(self, table=None)  # type: ignore[arg-type]

    @property
    def sample(self) -> Sample:
        """The standardised values as a solver takes them."""
        return Sample(self.table, self.table.drift, None, self.ordinary)

    def with_values(self, values: Array) -> "Standardised":
        """Other standardised values, of which no prediction counts as wild or is lowered."""
        table = replace(self.table, values=jnp.where(self.table.observed, values, 0))
        return replace(
            self, table=table, plausible=self.plausible * jnp.inf, lowering=0 * self.lowering
        )

    @property
    def means(self) -> Array | None:
        """The known means, if there are any."""
        return None if self.ordinary else self.centre

    def is_valid(self) -> Array:
        """Whether traced input keeps the rules that concrete input is checked against."""
        return self.table.valid & namespace(self.centre).isfinite(self.centre).all()

    def sill(self, a: int | Array, b: int | Array) -> Array:
        """The standardised covariance of two variables at one target."""
        return self.support.sill(self.model, a, b)

    def sills(self) -> Array:
        """The `(p, p)` standardised covariances of the variables at one target."""
        variables = jnp.arange(len(self.spread), dtype=jnp.int32)
        return jax.vmap(jax.vmap(self.sill, (None, 0)), (0, None))(variables, variables)

    def reach(
        self, points: Array, targets: Array, sills: Array, targets_first: bool = False
    ) -> Array:
        """Covariances `(N, m)` of `(d, N)` points with targets, for `(k, N)` sills."""
        return self.support.reach(self.model, points, targets, sills, targets_first)

    def restore(
        self, variable: int | Array, mean: Array, variance: Array | None
    ) -> tuple[Array, Any, Array]:
        """Mean and variance in the user's units, and a status for each: is it wild?"""
        wild = (mean < self.plausible[0, variable]) | (mean > self.plausible[1, variable])
        xp, spread = namespace(mean, self.spread), self.spread[variable]
        # A variance is negative only by rounding, at a site that is known exactly.
        mean = self.centre[variable] + spread * mean
        if variance is not None:
            variance = xp.maximum(variance, 0) * (spread**2 * self.inflation[variable])
            mean -= self.lowering[variable] * variance
        return mean, variance, wild * np.int8(Status.ILL_CONDITIONED.value)


@light()
def standardise(model: LMC, data: Data, means: Array | None) -> Standardised:
    """The problem that these pose."""
    return Standardised.of(model, table_of(data), means)


def is_padded(problem: Standardised) -> bool:
    """Whether a system of all its values is worked on in its size classes."""
    return is_eager(problem) and is_small(problem.table.rows)


def is_small(rows: tuple[Array, ...]) -> bool:
    """Whether the variables with these rows have so few values that padding them pays."""
    return len(rows) <= MOST_PADDED_VARIABLES and sum(map(len, rows)) <= MOST_PADDED
