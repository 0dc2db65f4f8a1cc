"""Slopes that take the spatial correlation into account.

If a trend's slopes are off by `b`, the risk over that trend has the linear drift `b`. So the
slopes are moved by its generalised least-squares estimate until that is 0. These are the
estimating equations of Liang and Zeger, and they ask for no more than means and covariances.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from .._core.basics.arrays import (
    divide,
    epsilon,
    namespace,
    own_blocks,
)
from .._core.basics.status import (
    Status,
    first_failure,
    first_status,
    negation,
    raise_on_failure,
    unless_failed,
)
from .._core.covariates.design import Design, mean_risk
from .._core.covariates.encoding import CovariatesLike
from .._core.data.base import host_table, kept_apart, row_table_of, sites_of, table_of, with_sites
from .._core.data.counts import Counts, relative_to
from .._core.data.observations import Observations, sum_into
from .._core.distant.atlas import Atlas
from .._core.fitting.empty_levels import with_empty_levels_filled
from .._core.fitting.linear import LinearFit
from .._core.fitting.search import Fit
from .._core.fitting.start import Start
from .._core.inference.likelihood import normal_equations
from .._core.model.lmc import (
    LMC,
    estimation_of,
    is_calibrated,
    unlabelled,
    with_estimation,
    with_sills,
)
from .._core.neighborhoods.neighbors import Nearest
from .._core.runtime.fixed_point import fixed_point
from .._core.runtime.linalg import solve_positive
from .._core.runtime.programs import light
from .._core.solvers.choice import (
    Layout,
    Sample,
    exact_gaussian,
    filter_for_all,
    layout_of_all,
    markovian,
)
from .._core.solvers.dense import Nodes
from .._core.solvers.repetition import allowing_for_repetition
from .._wording import LOG_GAUSSIAN, Message
from ._regression import Trend, design_for, regress, standardised, with_coefficients

_NO_SLOPES = Message(
    "The trend's slopes did not converge. Look for a covariate that sets apart the sites with no "
    "cases, or use {}.",
    LOG_GAUSSIAN,
)


class Regression(NamedTuple):
    """Counts with their covariates, and the trend that takes the sites as independent.

    Attributes:
        columns: `(n, k)` standardised covariates.
        family: the name of the regression's family.
        nodes: the quadrature nodes of the areas, if the counts are by area.
        neighbors: the neighbourhood of the map that is to be made.
    """

    data: Counts
    trend: Trend
    columns: Array
    family: str
    nodes: Nodes | None
    neighbors: int | Nearest | None

    @staticmethod
    def of(
        data: Counts,
        covariates: CovariatesLike,
        family: str,
        nodes: Nodes | None = None,
        neighbors: int | Nearest | None = None,
    ) -> "Regression":
        """Fit the trend, with half a case in any level of a category that has none."""
        return Regression.of_columns(data, *design_for(data, covariates), family, nodes, neighbors)

    @staticmethod
    def of_columns(
        data: Counts,
        design: Design,
        columns: Array,
        family: str,
        nodes: Nodes | None,
        neighbors: int | Nearest | None,
    ) -> "Regression":
        """Fit the trend as `of` does, from a design and its standardised columns."""
        data = with_empty_levels_filled(data, design, columns)
        trend = regress(data, design, columns, family)
        return Regression(data, trend, columns, family, nodes, neighbors)

    def under(self, model: LMC) -> Trend:
        """The trend for a map: `spatial` if the model is calibrated, and otherwise the first."""
        return self.spatial(model) if is_calibrated(model) else self.trend

    def relative(self, trend: Trend) -> Counts:
        """The counts relative to a trend in these covariates."""
        return relative_to(self.data, mean_risk(standardised(trend)[1], self.columns))

    def fit(self, choices: LinearFit, calibrate: bool) -> Fit:
        """Fit the covariance model of risk over trend."""
        by_likelihood = partial(self._by_likelihood, choices) if calibrate else None
        return choices.run(self.relative(self.trend), calibrate, by_likelihood)

    def _by_likelihood(self, choices: LinearFit) -> Fit:
        """Fit the model by REML, move the slopes to suit it, and fit it once more."""

        def fitted(start: Start, trend: Trend, assessed: bool) -> Fit:
            columns = _linearised(self.data, self.columns, standardised(trend)[1])[1]
            return choices.from_start(start, self.relative(trend), columns, assessed)[0]

        first = fitted(start := choices.start(self.relative(self.trend)), self.trend, False)
        trend = self.spatial(first.model)
        last = fitted(start if first.choices else start._replace(model=first.model), trend, True)
        status = first_status(first.status, trend.status, last.status)
        model = with_sills(last.model, unless_failed(status, last.model.sills))
        model = with_estimation(model, replace(estimation_of(model), terms=trend.terms[1:]))
        return last._replace(model=model, status=status)

    def spatial(self, model: LMC) -> Trend:
        """The trend whose slopes solve the estimating equations under this covariance model."""
        sites, start = sites_of(self.data), standardised(self.trend)[1]
        layout = self._layout(model)
        given = _Equations(
            self.data, self.columns, self.trend.dispersion, unlabelled(model), self.nodes, layout
        )
        coefficients, covariance, converged = fixed_point(
            _move, start, given, epsilon(start) ** 0.45
        )
        raise_on_failure(
            status := first_failure((negation(converged), Status.NOT_CONVERGED)), _NO_SLOPES
        )
        if not isinstance(layout, Atlas):
            covariance = allowing_for_repetition(covariance, sites, layout, self.columns)
        return with_coefficients(self.trend, coefficients, covariance, status)

    def _layout(self, model: LMC) -> Layout | Atlas:
        """The blocks, the filter or the groups in which the slopes' equations are solved."""
        sites, most = sites_of(self.data), exact_gaussian(self.nodes)
        if isinstance(self.neighbors, Nearest) and self.neighbors.far:
            return Atlas.of(sites, self.neighbors.k)
        structures = markovian(model) if self.neighbors is None else None
        most = sites.size if filter_for_all(sites, structures) else most
        given = self.data, self.trend, self.columns, model
        return layout_of_all(sites, Sample(host_table(self.data)), most, structures, *given)

    def drifting(self, relative: Counts) -> Counts | None:
        """The `relative` counts with the covariates as their drift, for universal kriging.

        The result is None if rows with different covariates are summed at one place.
        """
        sites = sites_of(relative)
        if sites_of(kept_apart(relative, self.columns)).size > sites.size:
            return None
        return with_sites(
            relative, replace(sites, design=standardised(self.trend)[0], drift=self.columns)
        )


class _Equations(NamedTuple):
    """The fixed inputs of the slopes' estimating equations."""

    data: Counts
    columns: Array
    dispersion: Array
    model: LMC
    nodes: Nodes | None
    layout: Layout | Atlas


def _move(coefficients: Array, given: _Equations) -> tuple[Array, Array]:
    """One step towards the solution of the equations, and the coefficients' covariances."""
    table, pooled, within = _linearised(given.data, given.columns, coefficients)
    equations = normal_equations(given.model, table, pooled, given.nodes, given.layout)
    return _step(given.data, given.columns, given.dispersion, coefficients, equations, within)


@light()
def _linearised(
    data: Counts, columns: Array, coefficients: Array
) -> tuple[Observations, Array, tuple[Array, Array] | None]:
    """Linearise the problem about a trend, for the slopes' normal equations.

    A pool is a set of rows at one place that kriging takes as their sum.

    Returns:
        The pools' observations relative to the trend; their `(n, p, k)` mean covariates; and what
        the differences between a pool's rows add to the equations' matrices and right-hand sides,
        or None if no place repeats.
    """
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
def _step(
    data: Counts,
    columns: Array,
    dispersion: Array,
    coefficients: Array,
    equations: tuple[Array, Array],
    within: tuple[Array, Array] | None,
) -> tuple[Array, Array]:
    """Solve the normal equations for the coefficients' move, and for their covariances.

    The slopes' move is shortened so that it changes no log-risk by more than 1.
    """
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
    move /= xp.maximum(xp.abs(columns @ move.T).max(axis=0), 1)[:, None]
    slopes = coefficients[:, 1:] + move
    # The intercept keeps the mean ratio at 1, since a generalised mean can even be negative.
    table = table_of(relative_to(data, xp.exp(coefficients[:, 0] + columns @ slopes.T)))
    weight = table.weight / (1 + xp.nan_to_num(dispersion) * table.weight)
    shift = xp.log(divide((weight * table.values).sum(axis=0), weight.sum(axis=0)))
    return xp.column_stack([shift, move]), own_blocks(covariance, p)
