"""A model and its data, standardised for the solver."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import diagonal, outer
from .lmc import LMC
from .quadrature import Quadrature
from .status import Status
from .structures import Nugget
from .table import Table


class Problem(eqx.Module):
    """Data and model with each variable standardised, so that units cannot matter.

    Attributes:
        centre, spread: `(p,)`; a value is `centre + spread * standardised value`.
        plausible: `(2, p)` standardised bounds, outside which a prediction is wild.
        ordinary: whether the means are estimated. Otherwise they equal `centre`.
        block: if given, each target is the mean over this region around it.
        averaged: if given, the values or the targets are means over areas, with these
            correlations: `(k, N, m)` between them, and `(k, m)` of each target with itself.
    """

    table: Table
    model: LMC
    centre: Array
    spread: Array
    plausible: Array
    ordinary: bool = eqx.field(static=True)
    block: Quadrature | None = None
    averaged: tuple[Array, Array] | None = None

    @staticmethod
    def of(model: LMC, table: Table, means: Array | None) -> "Problem":
        """Standardise. Results do not depend on how, so no gradient flows through it."""
        size = diagonal(model.sills.sum(axis=0)) + table.typical_noise()
        spread = jnp.sqrt(
            jax.lax.stop_gradient(jnp.where((size > 0) & (not model.exponentiated), size, 1))
        )
        centre = jax.lax.stop_gradient(table.average(table.values)) if means is None else means
        values = jnp.where(table.observed, (table.values - centre) / spread, 0)
        table = replace(table, values=values, noise=table.noise / outer(spread))
        model = eqx.tree_at(lambda m: m.sills, model, model.sills / outer(spread))
        low, high = jax.lax.stop_gradient(table.extremes())
        low, high = jnp.minimum(low, 0), jnp.maximum(high, 0)
        margin = 2 * jnp.maximum((high - low).max(), 2)
        margin *= 1 if table.drift is None else 25  # a drift may rightly extrapolate
        plausible = jnp.stack([low - margin, high + margin])
        return Problem(table, model, centre, spread, plausible, means is None)

    def with_values(self, values: Array) -> "Problem":
        """Other standardised values, of which no prediction counts as wild."""
        table = replace(self.table, values=jnp.where(self.table.observed, values, 0))
        return replace(self, table=table, plausible=self.plausible * jnp.inf)

    @property
    def means(self) -> Array | None:
        """The known means, if there are any."""
        return None if self.ordinary else self.centre

    def is_valid(self) -> Array:
        """Whether traced input keeps the rules that concrete input is checked against."""
        total = sum(leaf.sum() for leaf in jax.tree.leaves((self.model, self.centre)))
        return self.table.valid & jnp.isfinite(total)

    def sill(self, a: int, b: int) -> Array:
        """The standardised covariance of two variables at one target."""
        if self.averaged is not None:
            return (self.model.sills[:, a, b, None] * self.averaged[1]).sum(axis=0)
        if self.block is None:
            return self.model._total(self.model.sills[:, a, b])
        offsets, weights = self.block
        return (
            self.model._between(offsets, offsets, self._spread_out(self.model.sills[:, a, b]))
            * outer(weights)
        ).sum()

    def reach(
        self, points: Array, targets: Array, sills: Array, targets_first: bool = False
    ) -> Array:
        """Covariances `(N, m)` of `(d, N)` points with targets, for `(k, N)` sills.

        A target is a column: its point, and then its drift terms.
        """
        if self.averaged is not None:
            return (sills[:, :, None] * self.averaged[0]).sum(axis=0)

        def at(places: Array, sills: Array) -> Array:
            if targets_first:
                return self.model._between(places, points, sills)
            return self.model._between(points, places, sills[:, :, None])

        places = targets[: len(points)]
        if self.block is None:
            return at(places, sills)

        def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
            return total + node[1] * at(places + node[0][:, None], self._spread_out(sills)), None

        return jax.lax.scan(
            add, jnp.zeros_like(at(places, sills)), (self.block.offsets.T, self.block.weights)
        )[0]

    def _spread_out(self, sills: Array) -> Array:
        """A nugget averages to nothing over a region."""
        keep = np.array([not isinstance(s, Nugget) for s in self.model.structures])
        return (sills.T * keep).T

    def restore(
        self, variable: int, mean: Array, variance: Array | None
    ) -> tuple[Array, Any, Array]:
        """Mean and variance in the user's units, and a status for each: is it wild?"""
        wild = (mean < self.plausible[0, variable]) | (mean > self.plausible[1, variable])
        spread = self.spread[variable]
        # A variance is negative only by rounding, at a site that is known exactly.
        variance = None if variance is None else jnp.maximum(variance, 0) * spread**2
        return (
            self.centre[variable] + spread * mean,
            variance,
            wild * jnp.int8(Status.ILL_CONDITIONED.value),
        )
