"""A kriging *problem*: a model and its data, standardised for the solver."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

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

if TYPE_CHECKING:
    from .solver import Slots

MOST_PADDED = 1400  # values; a larger system is not padded to its size classes


class Standardised(eqx.Module):
    """Data and model with each variable standardised, so that units cannot matter.

    Attributes:
        centre, spread: `(p,)`; a value is `centre + spread * standardised value`.
        plausible: `(2, p)` standardised bounds. A mean outside them is *wild*, and gets the status
            `ILL_CONDITIONED`.
        inflation: `(p,)` factors on the kriging variances, for the error in the parameters.
        lowering: `(p,)` multiples of its variance by which a predicted mean is lowered.
        ordinary: whether the means are estimated. Otherwise they equal `centre`.
        support: what each target is the mean over: a point, a block or an area.
        revision: None, unless the values depend on which others are in their system. It then maps
            `(problem, slots, their field's covariance, sizes)` to the slots that are factorised.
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
    revision: "Callable[[Standardised, Slots, Array, tuple[int, ...]], Slots] | None" = None

    @staticmethod
    def of(model: LMC, table: Observations, means: Array | None) -> "Standardised":
        """Standardise a model and its table, given the `(p,)` known means or None.

        Results do not depend on the choice of centre and spread, so no gradient flows through it.
        """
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
        """The problem without its table, for a system that holds its own values.

        The number of the table's rows then does not decide which program is compiled.
        """
        return replace(self, table=None)  # type: ignore[arg-type]

    @property
    def sample(self) -> Sample:
        """The standardised values as a solver takes them."""
        return Sample(self.table, self.table.drift, None, self.ordinary)

    def with_values(self, values: Array) -> "Standardised":
        """The problem with other `(n, p)` standardised values; no mean is then wild or lowered."""
        table = replace(self.table, values=jnp.where(self.table.observed, values, 0))
        return replace(
            self, table=table, plausible=self.plausible * jnp.inf, lowering=0 * self.lowering
        )

    @property
    def means(self) -> Array | None:
        """The `(p,)` known means, or None if the means are estimated."""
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
        """The `(N, m)` covariances of `(d, N)` points with the targets, for `(k, N)` sills.

        With `targets_first` they are `(m, N)`.
        """
        return self.support.reach(self.model, points, targets, sills, targets_first)

    def restore(
        self, variable: int | Array, mean: Array, variance: Array | None
    ) -> tuple[Array, Any, Array]:
        """Turn a standardised mean and variance into the user's units, inflated and lowered.

        Returns:
            The mean; the variance, or None if none was given; and a status for each mean, which is
            `ILL_CONDITIONED` where it is outside the `plausible` bounds.
        """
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
    """The standardised problem of a model and data, given the `(p,)` known means or None."""
    return Standardised.of(model, table_of(data), means)


def is_padded(problem: Standardised) -> bool:
    """Whether the system of all a problem's values is padded, to share its compiled programs."""
    return is_eager(problem) and is_small(problem.table.rows)


def is_small(rows: tuple[Array, ...]) -> bool:
    """Whether the variables with these rows have so few values that padding them pays."""
    return len(rows) <= MOST_PADDED_VARIABLES and sum(map(len, rows)) <= MOST_PADDED
