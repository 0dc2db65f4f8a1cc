"""Predictions of the risk, from kriging its logarithm.

The *field* is the latent Gaussian process: the log-risk, or the log-odds for the binomial family.
Its posterior is that of kriging from Gaussian *pseudo-observations*, which stand for the counts.
The family's inverse link then turns the field's mean and variance into those of the risk.
"""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jax import Array

from .._core.basics.aliases import Numbers
from .._core.basics.arrays import (
    diagonal,
    is_eager,
    namespace,
    on_device,
    on_host_if_concrete,
    safe_sqrt,
)
from .._core.basics.checks import variable_index
from .._core.basics.status import is_one_result, raise_on_failure, unless_failed
from .._core.basics.text import MANY_VARIABLES
from .._core.checks.imputation import held_out_counts, imputed
from .._core.covariates.design import coefficient_table, in_user_units
from .._core.covariates.encoding import CovariatesLike
from .._core.data.base import Data, row_table_of, sites_of, table_of
from .._core.data.counts import Counts, measured_variables, units_of
from .._core.data.observations import Observations
from .._core.families.family import CountFamily, DensityFamily
from .._core.fitting.criterion import laplace_likelihoods
from .._core.fitting.latent import LatentData
from .._core.fitting.start import log_ratios
from .._core.methods.kriging import Kriging, PointKriging
from .._core.methods.log_linear import LogLinear
from .._core.methods.method import Method
from .._core.model.lmc import LMC, estimation_of, latent_name
from .._core.model.support import OverBlocks
from .._core.predictors.predictor import estimates_text, own_place, status_of
from .._core.predictors.with_covariates import WithCovariates
from .._core.results.estimates import FitRecord
from .._core.results.prediction import Prediction, placed
from .._core.results.streaming import Engine, Evaluate, Evaluated, Request
from .._core.results.validation import Folds, Future, HeldOut, Hidden
from .._core.runtime.programs import light
from .._core.solvers.dense import Nodes
from .._core.variography.defaults import Binning, default_variogram
from .._core.variography.variogram import Variogram
from .._limits import require_family
from ._forecasts import latent_forecasts
from ._variogram import posterior_variogram


class Latent(LogLinear):
    """The back end of the log-Gaussian method: a kriged latent field, and the link to the risk.

    Attributes:
        family: the distribution of the observations, given the field.
        counts: the data, in which rows with different covariates are never summed.
        columns: `(n, k)` standardised covariates at the sites, or None.
        pseudo: the posterior's pseudo-observations; their weights are their precisions.
    """

    family: DensityFamily
    counts: Counts
    columns: Array | None
    pseudo: Observations

    estimates_mean: ClassVar[bool] = True

    def field_request(self, request: Request) -> Request:
        in_blocks = isinstance(self.field.problem.support, OverBlocks)
        require_family(self.link_of(request.variable).name, "block means", in_blocks)
        return super().field_request(request)._replace(variance=True)

    def link_of(self, variable: int) -> CountFamily:
        """A variable's family without its parameters, which its link does not need."""
        return self.family.kinds_of(len(self.counts.names))[variable](None, None)

    def link(
        self, mean: Numbers, variance: Numbers | None, columns: Numbers, variable: int
    ) -> tuple[Any, Any]:
        if not self.field.problem.ordinary:  # the trend was taken off the pseudo-observations
            mean = mean + self.log_trend(columns, variable)
        return self.link_of(variable).risk(mean, variance)

    def over(self, support: OverBlocks) -> "Latent":
        return replace(self, field=self.field.over(replace(support, of_exponential=True)))

    def steepness(self, risk: Numbers, variable: int) -> Numbers:
        return self.link_of(variable).steepness(risk)

    def field_slope(self, mean: Numbers, variance: Any, columns: Numbers, variable: int) -> Numbers:
        return self.link_of(variable).steepness(mean, variance)

    def planned_noise(
        self, points: Numbers, exposure: Numbers, field: Evaluated, variable: int
    ) -> tuple[Numbers, Numbers]:
        """The noise variances of planned counts on the field's scale, and their reciprocals.

        A rate's variance about its risk is divided by the square of the risk's mean slope in the
        field, as in the delta method.
        """
        if measured_variables(self.counts)[variable]:
            noise = on_host_if_concrete(_usual_noise(self.counts))[variable] / exposure
            return noise, 1 / noise
        family = on_host_if_concrete(self.family).one(variable)
        mean = field.mean + self.shift(points, variable)
        risk = self.link(mean, field.variance, self.split(points)[1], variable)
        noise = family.noise(*risk, exposure) / family.steepness(*risk) ** 2
        return noise, 1 / noise

    def with_field(self, field: Kriging) -> "Latent":
        parts: dict[str, Any] = {"unplanned": self}
        parts |= {x.name: getattr(self, x.name) for x in fields(self)}
        return replace(PlannedLatent(**parts), field=field)

    def risk_at(self, points: Numbers, variable: int, eager: bool) -> Evaluated:
        """The risk's mean and variance at `(m, d + k)` centred points with their covariates."""
        assert isinstance(self.field, PointKriging)
        places, columns = self.split(points)
        kriged = places if self.field.sites.design is None else points
        mean, variance, status, _ = self.field.at_points(kriged, variable, eager)
        variance = self.with_slope_error(variance, columns, variable)
        return Evaluated(*self.link(mean, variance, columns, variable), status)

    def at_rows(self, held: HeldOut, variable: int) -> tuple[Array, Array]:
        """The risk's mean and variance at a variable's rows, from the field's `held` ones."""
        rows, xp = sites_of(self.counts).seen[variable], namespace(held.mean)
        terms = (
            xp.zeros((len(rows), 0), held.mean.dtype)
            if self.columns is None
            else self.columns[rows]
        )
        return self.link(
            held.mean, self.with_slope_error(held.variance, terms, variable), terms, variable
        )

    def at_own_rows(self, variable: int, eager: bool) -> Evaluated:
        """The risk's mean and variance at every row of the counts, given all of them."""
        points, columns = on_host_if_concrete((sites_of(self.counts).points, self.columns))
        if columns is not None:
            points = namespace(points, columns).hstack([points, columns])
        return self.risk_at(points, variable, eager)

    def check_folds(self, variable: int, folds: Folds) -> None:
        self.field.require_trend(sites_of(self.counts), variable, folds)

    def hold_out(self, variable: int, folds: Folds) -> HeldOut:
        return as_risk(self, self.field.hold_out(variable, folds), variable)


@light()
def _usual_noise(counts: Counts) -> Array:
    """The mean noise variance of each variable's rows."""
    table = row_table_of(counts)
    return diagonal(table.noise).sum(axis=0) / table.observed.sum(axis=0)


class PlannedLatent(Latent):
    """A `Latent` whose field also has planned sites.

    A smaller variance alone would lower a log-normal mean. But on average new counts leave the
    risk's mean where it is, so that mean is taken from the posterior without them.

    Attributes:
        unplanned: the back end before the sites were added.
    """

    unplanned: Latent

    def over(self, support: OverBlocks) -> Latent:
        return replace(super().over(support), unplanned=self.unplanned.over(support))  # type: ignore[call-arg]

    def engine(self, request: Request) -> Engine:
        def recentred(evaluate: Evaluate, points: Numbers) -> Evaluated:
            mean, variance, status, _ = evaluate(points)
            before, now = (self.steepness(x, request.variable) for x in mean.T)
            return Evaluated(mean[:, 0], variance[:, 1] * (before / now) ** 2, status.max(axis=1))

        both = self.unplanned.engine(request), super().engine(request)
        return Engine.side_by_side(both).wrapped(recentred)

    def joint_engine(self, request: Request) -> Engine:
        return Method.joint_engine(self, request)

    def shift(self, points: Numbers, variable: int) -> Numbers:
        """The shift of the field at `points` that gives the risk the mean that it had unplanned."""
        eager, link = is_eager(self, points), self.link_of(variable).link
        before, now = (x.risk_at(points, variable, eager).mean for x in (self.unplanned, self))
        return link(before) - link(now)


def _noise_about(
    data: Counts, family: CountFamily, risks: tuple[Array, Array], exposure: Array, variable: int
) -> Array:
    """The noise variance of rates over these exposures, given the `risks`' means and variances."""
    unit = 1 if (units := units_of(data)) is None else units.spread[variable]
    mean, variance = risks
    return (
        family.noise(mean, variance, namespace(exposure).where(exposure > 0, exposure, 1)) * unit**2
    )


@light("variable")
def _noise_and_censored(
    data: Counts, family: CountFamily, mean: Array, variance: Array, variable: int
) -> tuple[Array, Hidden | None]:
    """The noise of a variable's rows about held-out risks, and any censored rows' moments."""
    exposure = row_table_of(data).weight[sites_of(data).seen[variable], variable]
    noise = _noise_about(data, family, (mean, variance), exposure, variable)
    return noise, held_out_counts(family, data, variable, mean, variance)


@light("variable")
def as_risk(latent: Latent, held: HeldOut, variable: int) -> HeldOut:
    """Turn held-out predictions of the latent field into those of the risk."""
    xp = namespace(held.mean)
    data = latent.counts
    rows, repeats = sites_of(data).seen[variable], sites_of(data).repeats
    mean, variance = latent.at_rows(held, variable)
    family, pools = latent.family.one(variable), rows if repeats is None else repeats.pool[rows]
    own, pooled = (
        _noise_about(data, family, (mean, variance), n, variable)
        for n in (row_table_of(data).weight[rows, variable], table_of(data).weight[pools, variable])
    )
    # The correlation of the prediction's error with the noise carries over from the field.
    ratio = pooled * latent.pseudo.weight[pools, variable] * variance / held.variance
    shared = held.shared * safe_sqrt(xp.where(held.variance > 0, ratio, 0))
    hidden = held_out_counts(family, data, variable, mean, variance)
    return HeldOut(mean, variance, shared, held.status, own, hidden)


class LogCokriger(WithCovariates):
    """A log-Gaussian model conditioned on counts. Make one with `fit` or `condition`.

    Predictions are of the risk itself. Their intervals are log-normal, or logit-normal for the
    binomial family, or normal for a measurement. Their mean needs the variance of the logarithm, so
    `variance=False` saves no time.

    Attributes:
        model: the `LMC` of the log-risks.
        data: the `Counts`. For a list of data sets they are one table of all their rows.
        status: a `Status` code, which is 0 if the fit and the search for the posterior succeeded.
    """

    model: LMC
    data: Counts
    status: Array
    _method: Latent
    _record: FitRecord | None = None

    _name: ClassVar[str] = "lognormal"

    @property
    def coefficients(self) -> Array:
        """`(p, 1 + k)` coefficients of the mean log-risks, intercept first, in the user's units."""
        values = in_user_units(self._method.coefficients, self._method.design)
        return unless_failed(self.status, values)

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the columns of `coefficients`, starting with "intercept"."""
        return "intercept", *(self._method.design.names if self._method.design else ())

    def impute(self, variable: int | str = 0) -> Prediction:
        """Estimate each censored or missing count, given its bounds and all the other counts.

        An exact count is returned as it is, with a variance of 0. A censored one has the mean and
        the variance of its posterior, and quantiles that are whole numbers within its bounds. A
        count that is missing is predicted for its exposure, and is NaN if it has none.

        Args:
            variable: the index or the name of a variable whose counts are whole numbers.

        Returns:
            A `Prediction` of counts, and not of risks, with shape `(n,)`: one for each row of the
            data.

        Examples:
            >>> small = cases < 5  # as if these were published only as "0 to 4"
            >>> low, high = np.where(small, 0, cases), np.where(small, 4, np.nan)
            >>> censored = pck.Counts(coords, low, population, at_most=high, names=data.names)
            >>> counts = pck.lognormal.condition(fitted.model, censored).impute("rare")
            >>> bool((counts.mean[small[:, 0]] < 4).all())
            True
        """
        index, latent = variable_index(variable, self.data.names), self._method
        if not latent.link_of(index).whole:
            said = "impute is for whole counts, and {!r} has the {} family: use predict"
            raise ValueError(said.format(self.data.names[index], latent.link_of(index).name))
        status, eager = status_of(self), is_eager(self)
        risks = latent.at_own_rows(index, eager)
        found = imputed(latent.family, self.data, index, risks, status)
        raise_on_failure(found.status)
        return placed(found, own_place(self)) if eager else found

    def _variogram(self, binning: Binning) -> Variogram:
        latent = self._method
        if not is_eager(self):
            ratios = log_ratios(latent.counts, latent.family, latent.design, latent.columns)
            return default_variogram(ratios, binning, rough=True)
        return self._posterior_variogram(None, lambda x: default_variogram(x, binning, rough=True))

    def _posterior_variogram(
        self, nodes: Nodes | None, estimate: Callable[[Data], Variogram]
    ) -> Variogram:
        """The mean variogram of posterior draws of the log-risks, each one by `estimate`."""
        latent = self._method
        given = latent.counts, latent.pseudo, latent.columns
        return posterior_variogram(self.model, *given, nodes, estimate)

    def _log_likelihoods(self) -> tuple[Array, Array] | None:
        latent = self._method
        given = LatentData(latent.counts, latent.design, latent.columns, latent.field.nodes)
        return laplace_likelihoods(self.model, latent.family, latent.coefficients, given)

    def _family(self, variable: int) -> CountFamily:
        return on_host_if_concrete(self._method.family).one(variable)

    def _held_out_by(
        self, other: Any, variable: int, covariates: CovariatesLike | None, held: HeldOut
    ) -> HeldOut:
        found = other._method.at_own_rows(variable, True)
        rows = np.asarray(sites_of(self.data).seen[variable])
        mean, variance = (on_device(np.asarray(x)[rows]) for x in found[:2])
        noise, hidden = _noise_and_censored(
            self._method.counts, other._family(variable), mean, variance, variable
        )
        return HeldOut(mean, variance, held.shared, other.status, noise, hidden)

    def _forecasts(self, variable: int, future: Future) -> HeldOut:
        latent, held = latent_forecasts(self._method, self.model, self.data, variable, future)
        return as_risk(latent, held, variable)

    def _result(self, variable: int) -> type[Prediction]:
        return self._method.link_of(variable).result

    def __repr__(self) -> str:
        if not is_one_result(self, self.status):
            return eqx.tree_pformat(self)
        means = coefficient_table(self.terms, self.data.names, self.coefficients)
        names = estimation_of(self.model).families(len(self.data.names))
        family = ", ".join(names[:1] if len(set(names)) == 1 else names).replace("_", " ")
        title = f"Log-Gaussian cokriger of {self.data!r}" + f", {family}" * (family != "poisson")
        support = self._method.own_targets()
        title += "" if support is None else f", on {support!r}"
        estimates, means = estimates_text(self), f"\nMean {latent_name(self.model)}\n{means}"
        means *= not estimates or len(names) <= MANY_VARIABLES  # a long table is printed once
        return f"{title}{means}\n{self.model!r}{self._method.field.note}{estimates}"
