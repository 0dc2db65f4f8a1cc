"""Slopes that take the spatial correlation into account.

If a trend's slopes are off by `b`, the risk over that trend has the linear drift `b`. So the
slopes are moved by its generalised least-squares estimate until that is 0. These are the
estimating equations of Liang and Zeger, and they ask for no more than means and covariances.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._core.basics.arrays import (
    divide,
    epsilon,
    is_eager,
    namespace,
    on_device,
    own_blocks,
)
from .._core.basics.status import JaxpckError, Status
from .._core.data.base import kept_apart, row_table_of, sites_of, table_of, with_sites
from .._core.data.counts import Counts, relative_to
from .._core.data.observations import Observations, sum_into
from .._core.likelihood.calibration import Start, calibrated
from .._core.likelihood.gaussian import generalised
from .._core.likelihood.layouts import exact_size, partition
from .._core.likelihood.patches import Nodes
from .._core.likelihood.recurrence import widened
from .._core.model.lmc import LMC, estimation_of, with_estimation
from .._core.model.structures import Structure
from .._core.runtime.linalg import solve_positive
from .._core.runtime.optimize import damped
from .._core.runtime.programs import light
from .._core.variography.defaults import Binning
from .._wording import LOG_GAUSSIAN, Message
from ._regression import Trend, mean_risk, standardised, with_coefficients

_MOST_STEPS, _TRACED_STEPS = 200, 25


class Regression(NamedTuple):
    """Counts, their trend as if they were independent, and its standardised covariates."""

    data: Counts
    trend: Trend
    columns: Array
    nodes: Nodes | None

    @staticmethod
    def of(data: Counts, covariates: Any, trend: Trend, nodes: Nodes | None = None) -> "Regression":
        columns = standardised(trend)[0].columns("covariates", covariates, len(data.counts))
        return Regression(data, trend, on_device(columns), nodes)

    def relative(self, trend: Trend) -> Counts:
        """The counts relative to a trend in these covariates."""
        return relative_to(self.data, mean_risk(standardised(trend)[1], self.columns))

    def calibrated(
        self,
        structures: Sequence[Structure] | None,
        binning: Binning,
        means: Array | None,
        exponentiated: bool = False,
    ) -> LMC:
        """The model of risk over trend, fitted once more when the slopes have moved."""
        start = Start.of(self.relative(self.trend), structures, binning, exponentiated)

        def fitted(start: Start, trend: Trend, final: bool) -> LMC:
            columns = _linearised(self.data, self.columns, standardised(trend)[1])[1]
            return calibrated(start, self.relative(trend), means, self.nodes, columns, final)

        model = fitted(start, self.trend, False)
        model = fitted(start._replace(model=model), self.spatial(model), True)
        return with_estimation(model, replace(estimation_of(model), terms=self.trend.terms[1:]))

    def spatial(self, model: LMC) -> Trend:
        """The trend whose slopes suit this model of the risk over it."""
        coefficients = standardised(self.trend)[1]
        layout = partition(sites_of(self.data), exact_size(self.nodes), self, model)

        def step(coefficients: Array, share: Any) -> tuple[Array, Array, Array]:
            table, pooled, within = _linearised(self.data, self.columns, coefficients)
            equations = generalised(model, table, pooled, layout, self.nodes)
            moved, covariance, move = _moved(
                self.data,
                self.columns,
                self.trend.dispersion,
                coefficients,
                equations,
                within,
                share,
            )
            return moved, widened(covariance, sites_of(self.data), layout, self.columns), move

        if not is_eager(self, model):
            coefficients, found = jax.lax.scan(
                lambda x, _: ((y := step(x, 1.0))[0], y[1]), coefficients, length=_TRACED_STEPS
            )
            return with_coefficients(self.trend, coefficients, found[-1])
        share, last = 1.0, np.zeros(1)
        for _ in range(_MOST_STEPS):
            coefficients, covariance, found = step(coefficients, share)
            if np.abs(move := np.asarray(found)).max() < epsilon(move) ** 0.45:
                return with_coefficients(self.trend, coefficients, covariance)
            share, last = float(damped(share, move, last)), move
        raise JaxpckError(
            Status.NOT_CONVERGED,
            Message(
                "The trend's slopes did not settle. Look for a category that has no cases, or "
                "use {}.",
                LOG_GAUSSIAN,
            ),
        )

    def drifting(self, relative: Counts) -> Counts | None:
        """Those counts with the covariates as their drift, unless unlike rows are summed."""
        sites = sites_of(relative)
        if sites_of(kept_apart(relative, self.columns)).size > sites.size:
            return None
        return with_sites(
            relative, replace(sites, design=standardised(self.trend)[0], drift=self.columns)
        )


@light()
def _linearised(
    data: Counts, columns: Array, coefficients: Array
) -> tuple[Observations, Array, Any]:
    """Relative to a trend: the pools, their `(n, p, k)` covariates, and what the rows within them
    add to the normal equations of the slopes."""
    xp = namespace(coefficients)
    relative = relative_to(data, xp.exp(coefficients[:, 0] + columns @ coefficients[:, 1:].T))
    table, rows, repeats = table_of(relative), row_table_of(relative), sites_of(data).repeats
    each = columns[:, None] + 0 * table.values[:, :, None]
    if repeats is None:
        return table, each, None
    pooled = sum_into(repeats.pool, rows.shares(repeats.pool)[:, :, None] * each)
    gaps = each - pooled[repeats.pool]
    weighted = gaps * rows.weight[:, :, None]
    matrices = xp.einsum("npj,npk->pjk", weighted * table.values[repeats.pool][:, :, None], gaps)
    return table, pooled, (matrices, (weighted * rows.values[:, :, None]).sum(axis=0))


@light()
def _moved(
    data: Counts,
    columns: Array,
    dispersion: Array,
    coefficients: Array,
    equations: Any,
    within: Any,
    share: Any,
) -> tuple[Array, Array, Array]:
    """The next coefficients, their covariances, and the whole move."""
    xp, (p, terms), (matrix, right) = namespace(coefficients), coefficients.shape, equations
    if within is not None:
        blocks = (
            xp.pad(within[0], [(0, 0), (1, 0), (1, 0)])[:, :, None]
            * np.eye(p, dtype=bool)[:, None, :, None]
        )
        matrix, right = (
            matrix + blocks.reshape(matrix.shape),
            right + xp.pad(within[1], [(0, 0), (1, 0)]).ravel(),
        )
    covariance = solve_positive(matrix, xp.eye(len(matrix), dtype=matrix.dtype))
    drift = (covariance @ right).reshape(p, terms)
    move = drift[:, 1:] / drift[:, :1].clip(0.5, 2)
    slopes = (
        coefficients[:, 1:]
        + share * move / xp.maximum(xp.abs(columns @ move.T).max(axis=0), 1)[:, None]
    )
    # The intercept keeps the mean ratio at 1, since a generalised mean can even be negative.
    table = table_of(relative_to(data, xp.exp(coefficients[:, 0] + columns @ slopes.T)))
    weight = table.weight / (1 + dispersion * table.weight)
    shift = xp.log(divide((weight * table.values).sum(axis=0), weight.sum(axis=0)))
    coefficients = xp.column_stack([coefficients[:, 0] + shift, slopes])
    return coefficients, own_blocks(covariance, p), xp.column_stack([shift, move])
