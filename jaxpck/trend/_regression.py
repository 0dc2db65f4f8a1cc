"""Log-linear trends by Poisson or negative binomial regression, as if sites were independent."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.basics.arrays import diagonal, divide, is_eager, namespace
from .._core.basics.checks import as_choice, require_type
from .._core.basics.flags import Flag, flag_where
from .._core.basics.status import (
    Status,
    first_failure,
    first_status,
    is_one_result,
    raise_on_failure,
    unless_failed,
)
from .._core.covariates.design import Design, coefficient_table, in_user_units, mean_risk
from .._core.covariates.encoding import as_frame
from .._core.data.base import host_table, is_relative, sites_of, table_of, with_sites
from .._core.data.counts import Counts, exact_only, relative_to, require_counts
from .._core.data.observations import Observations
from .._core.families.negative_binomial import misfit
from .._core.families.registry import FAMILIES
from .._core.predictors.predictor import CovariatesLike
from .._core.runtime.optimize import minimize
from .._core.runtime.programs import light, program
from .._limits import TREND_FAMILIES, require_allowed

_POWERS = {"unweighted": 0, "weighted": 2, "regression": 4}


class Trend(eqx.Module):
    """The mean risk `exp(coefficients @ [1, covariates])` of each variable.

    Attributes:
        dispersion: `(p,)` variance of risk over trend: `1 / theta` of R's `glm.nb`, and 0 for the
            Poisson family. After a fit with `likelihood=` it is the model's variance.
        status: a `Status` code, which is 0 if the fit succeeded.
        names: the variables' names.
    """

    dispersion: Array
    status: Array
    _standardised: Array
    _design: Design
    names: tuple[str, ...] = eqx.field(static=True)
    _covariance: Array | None = None

    @property
    def coefficients(self) -> Array:
        """`(p, 1 + k)` coefficients of the log mean risks, intercept first, in the user's units."""
        return unless_failed(self.status, in_user_units(self._standardised, self._design))

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the columns of `coefficients`, starting with "intercept"."""
        return "intercept", *self._design.names

    def predict(self, covariates: Any) -> Array:
        """Evaluate the trend alone, with no kriging.

        Args:
            covariates: `(m,)` or `(m, k)` numbers, or a table with the columns of the fit.

        Returns:
            `(m, p)` mean risks, in cases per unit of exposure.
        """
        rows = len(as_frame(covariates, _longest(covariates)))
        columns = self._design.columns("covariates", covariates, rows)
        return unless_failed(self.status, mean_risk(self._standardised, columns))

    def residuals(self, data: Counts, covariates: Any) -> Counts:
        """Express counts relative to the trend, for `jaxpck.variogram` and `jaxpck.condition`.

        Args:
            data: the `Counts`.
            covariates: `(n,)` or `(n, k)` numbers, or a data frame, at the rows of the data.

        Returns:
            `Counts` with the same counts, whose values are the rates over the trend's mean risks.
        """
        require_type("data", data, Counts, "Counts")
        data = exact_only(data)
        columns = self._design.columns("covariates", covariates, len(data.counts))
        return relative_to(data, unless_failed(self.status, mean_risk(self._standardised, columns)))

    def __repr__(self) -> str:
        if not is_one_result(self, self.status):
            return eqx.tree_pformat(self)
        values = np.column_stack([self.coefficients, self.dispersion])
        return "Log-linear trend\n" + coefficient_table(
            (*self.terms, "dispersion"), self.names, values
        )


def _longest(covariates: object) -> int:
    """The length of a mapping's longest column, to which its single numbers are repeated."""
    columns = covariates.values() if isinstance(covariates, Mapping) else ()
    return max(map(np.size, columns), default=1)


def standardised(trend: Trend) -> tuple[Design, Array]:
    """A trend's design, and its `(p, 1 + k)` coefficients of that design's columns."""
    return trend._design, trend._standardised


def covariance_of(trend: Trend) -> Array | None:
    """The `(p, 1 + k, 1 + k)` covariances of a trend's standardised coefficients.

    The result is None unless they were fitted with a spatial model.
    """
    return trend._covariance


def with_coefficients(
    trend: Trend, coefficients: Array, covariance: Array | None, status: Array
) -> Trend:
    """The trend with the standardised coefficients, covariance and status of a further fit."""
    status = first_status(trend.status, status)
    return replace(trend, _standardised=coefficients, _covariance=covariance, status=status)


def fit_trend(data: Counts, covariates: Any, family: str = "poisson") -> Trend:
    """Fit each variable's trend as if the sites were independent, as R's `glm` and `glm.nb` do.

    The link is the logarithm, and the offset is the log of the exposure. Rows with the same place
    and covariates are summed first.

    Args:
        data: the `Counts`. Censored counts are left out, with a warning.
        covariates: `(n,)` or `(n, k)` numbers, a data frame, whose text columns are categories, or
            a `Formula`. The intercept is added.
        family: the family of this regression, "poisson" or "negative_binomial". It decides only how
            the coefficients and the `dispersion` are estimated: any kriging of the residuals is
            linear, with Poisson noise.

    Returns:
        The fitted `Trend`.
    """
    data = exact_only(data)
    return regress(data, *design_for(data, covariates), family)


def design_for(data: Counts, covariates: CovariatesLike) -> tuple[Design, Array]:
    """The design of a trend in these covariates, and its `(n, k)` standardised columns."""
    rows = len(require_counts("trend", data).counts)
    return Design.at_sites("covariates", covariates, rows, sites_of(data).seen, data.names)


def as_trend_family(family: object, method: str = "trend") -> str:
    """Check that a trend's regression can have this family, and return its name."""
    require_allowed(
        method, "other families", family in list(FAMILIES) and family not in TREND_FAMILIES
    )
    return as_choice("family", family, TREND_FAMILIES)


def regress(data: Counts, design: Design, columns: Array, family: str) -> Trend:
    """Fit a trend as `fit_trend` does, from a design and its `(n, k)` standardised columns."""
    family = as_trend_family(family)
    table = host_table(with_sites(data, sites_of(data).by_place().apart(columns)))
    table = replace(table, rows=(), drift=columns)
    coefficients, dispersion, status = _fit(
        table.padded() if is_eager(table) else table,
        family,
        work=100 * len(columns) * columns.shape[1],
    )
    raise_on_failure(status)
    said = "the trend is practically 0 at some sites: look for a category with no cases"
    flag_where(Flag.LEVEL_WITHOUT_CASES, _vanishes(coefficients, columns), lambda: said)
    return Trend(unless_failed(status, dispersion), status, coefficients, design, data.names)


@light()
def _vanishes(coefficients: Array, columns: Array) -> Array:
    """Whether any variable's trend varies between the sites by a factor of more than 100,000."""
    return (namespace(columns).ptp(columns @ coefficients[:, 1:].T, axis=0) > math.log(1e5)).any()


@program("family", doing="fitting the trend")
def _fit(table: Observations, family: str) -> tuple[Array, Array, Array]:
    """The regressions' `(p, 1 + k)` coefficients and `(p,)` dispersions, and a status."""
    columns, spread = table.drift, family == "negative_binomial"
    assert columns is not None

    def loss(params: Array, args: tuple[Array, ...]) -> Array:
        """The negative log-likelihood above a perfect fit's; `params[0]**2` is the dispersion."""
        counts, expected, columns, size = args
        dispersion, level = params[0] ** 2, params[1] + columns @ params[2:]
        terms = misfit(counts, jnp.where(expected > 0, expected, 1), level, dispersion * spread)
        return 1 + jnp.where(expected > 0, terms, 0).sum() / size + (0 if spread else dispersion)

    def one(values: Array, exposure: Array, level: Array) -> tuple[Array, Array]:
        start = jnp.zeros(2 + columns.shape[1], level.dtype).at[0].set(0.5 * spread)
        level = jax.lax.stop_gradient(level)
        args = values * exposure, level * exposure, columns
        size = jax.lax.stop_gradient(loss(start, (*args, jnp.ones_like(level))))
        found = minimize(loss, start, (*args, size))
        return found.params.at[1].add(jnp.log(level)), found.converged

    params, converged = jax.vmap(one, (1, 1, 0))(
        table.values, table.weight, table.average(table.values)
    )
    valid = table.valid & jnp.isfinite(columns).all()
    status = first_failure((~valid, Status.INVALID_INPUT), (~converged.all(), Status.NOT_CONVERGED))
    params = jnp.where(status == 0, params, 0)  # finite, for the sake of a batch's gradient
    return params[:, 1:], params[:, 0] ** 2, status


def residual_variance(residuals: Counts, estimator: str = "weighted") -> Array:
    """Estimate the variance of risk over trend by the method of moments.

    The estimate is a weighted mean of `(ratio - 1)**2` less the Poisson noise of the ratio, where a
    site's ratio is its observed over its expected count.

    Args:
        residuals: the counts relative to a trend, from `Trend.residuals`.
        estimator: "unweighted", "weighted" or "regression", which weigh a site by its expected
            count to the power 0, 2 or 4 (De Oliveira 2013, section 3.3).

    Returns:
        `(p,)` variances, which can be negative.
    """
    if not isinstance(residuals, Counts) or not is_relative(residuals):
        raise TypeError("residuals must come from Trend.residuals")
    table, power = table_of(residuals), _POWERS[as_choice("estimator", estimator, _POWERS)]
    weight = table.observed * (table.weight / table.weight.max(axis=0)) ** power
    excess = jnp.square(table.values - 1) - diagonal(table.noise)
    return jnp.where(
        table.valid, divide((weight * excess).sum(axis=0), weight.sum(axis=0)), jnp.nan
    )
