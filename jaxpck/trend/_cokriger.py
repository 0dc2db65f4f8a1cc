"""Prediction with a trend: krige the ratio of risk to trend, and multiply."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.basics.checks import as_choice
from .._core.basics.status import first_status
from .._core.data.base import Data, row_table_of, sites_of
from .._core.data.counts import Counts, relative_to, trend_of
from .._core.methods.from_all import require_room
from .._core.methods.kriging import Kriging
from .._core.methods.log_linear import LogLinear
from .._core.model.lmc import LMC
from .._core.model.structures import Structure
from .._core.neighborhoods.neighbors import Nearest
from .._core.predictors.cokriger import Cokriger, kriging_of
from .._core.predictors.linear import as_means, condition, vetted_fit
from .._core.predictors.predictor import Job, Predictor, Stream
from .._core.predictors.vetting import vetted
from .._core.results.prediction import Prediction
from .._core.results.validation import HeldOut
from .._core.runtime.chunks import DEFAULT_MEMORY
from .._core.runtime.programs import light
from .._core.runtime.progress import waiting
from .._core.variography.defaults import Binning, default_variogram
from .._core.variography.variogram import Variogram
from .._limits import require_allowed
from ._likelihood import refine
from ._regression import Trend, fit_trend, standardised

LIKELIHOODS = ("gaussian", "pairwise")


class TimesTrend(LogLinear):
    """The risk is the trend times the field, which is kriged from these `relative` counts."""

    relative: Data

    @staticmethod
    def of(trend: Trend, field: Kriging, relative: Data) -> "TimesTrend":
        """From a fitted trend."""
        return TimesTrend(field, *standardised(trend), relative)

    def link(self, mean: Any, variance: Any, columns: Any, variable: int) -> tuple[Any, Any]:
        xp = np if isinstance(mean, np.ndarray) else jnp
        level = xp.exp(self.log_trend(columns, variable))
        return mean * level, None if variance is None else variance * level**2

    def hold_out(self, variable: int, folds: np.ndarray) -> HeldOut:
        return _times_trend(self.relative, self.field.hold_out(variable, folds), variable)


@light("variable")
def _times_trend(relative: Counts, held: HeldOut, variable: int) -> HeldOut:
    rows, trend = sites_of(relative).seen[variable], trend_of(relative)
    assert trend is not None
    level, noise = trend[rows, variable], row_table_of(relative).noise[rows, variable, variable]
    variance, shared, noise = (x * level**2 for x in (held.variance, held.shared, noise))
    return HeldOut(held.mean * level, variance, shared, held.status, noise)


class TrendCokriger(Predictor):
    """A trend, and the cokriger of the risk relative to it. Make one with `trend.fit`.

    Variances take the trend as known, as De Oliveira's (2013) do.

    Attributes:
        trend: the `Trend`.
        residual: the `Cokriger` of risk over trend.
    """

    trend: Trend
    residual: Cokriger

    _name: ClassVar[str] = "trend"

    def __check_init__(self) -> None:
        require_suitable(self.residual.data)

    @property
    def model(self) -> LMC:
        """The covariance of risk over trend."""
        return self.residual.model

    @property
    def data(self) -> Counts:
        """The counts."""
        assert isinstance(self.residual.data, Counts)
        return relative_to(self.residual.data, None)

    @property
    def status(self) -> Array:
        """A `Status` code."""
        return first_status(self.trend.status, self.residual.status)

    @property
    def _method(self) -> TimesTrend:
        return TimesTrend.of(self.trend, kriging_of(self.residual), self.residual.data)

    def predict(
        self,
        targets: Any,
        variable: int | str = 0,
        variance: bool = True,
        *,
        covariates: Any = None,
        memory: float = DEFAULT_MEMORY,
    ) -> Prediction:
        """As `Cokriger.predict`, with the covariates at the targets.

        On a grid they have its shape, with the `k` columns last; masked cells may be NaN.
        """
        return Job.of(self, targets, variable, variance, memory, covariates=covariates).predict()

    def stream(
        self,
        targets: Any,
        variable: int | str = 0,
        variance: bool = True,
        *,
        covariates: Any = None,
        memory: float = DEFAULT_MEMORY,
    ) -> Stream:
        """As `Cokriger.stream`."""
        return Job.of(self, targets, variable, variance, memory, covariates=covariates).stream()

    def _variogram(self, binning: Binning) -> Variogram:
        return default_variogram(self.residual.data, binning)

    def __repr__(self) -> str:
        return f"{self.trend!r}\nRelative to it: {self.residual!r}"


def require_suitable(data: Data) -> None:
    """Refuse data that cannot have a log-linear trend."""
    require_allowed(
        "trend", "a drift", isinstance(data, Data) and sites_of(data).design is not None
    )


@waiting("fitting")
def fit(
    data: Counts,
    covariates: Any,
    structures: Sequence[Structure] | None = None,
    neighbors: int | Nearest | None = None,
    *,
    family: str = "negative_binomial",
    likelihood: str | None = None,
    cutoff: float | None = None,
    exponentiated: bool = False,
    anisotropic: bool = False,
    means: Any = None,
    bins: int = 15,
    max_distance: float | None = None,
) -> TrendCokriger:
    """Fit the trend and the covariance of risk over trend, and condition on the data.

    Args:
        data, covariates, family: as for `fit_trend`. The negative binomial is the default
            here because its coefficients are the more accurate when risk varies.
        structures, neighbors, anisotropic, bins, max_distance: as for `jaxpck.fit`.
        likelihood: by default the trend is fitted, and then the residuals' variogram. From
            there, "gaussian" maximises the Gaussian pseudo-likelihood in both together, for
            up to a few thousand counts, and "pairwise" its sum over pairs of counts.
        cutoff: the largest distance within a pair; by default about 30 sites are in reach.
        exponentiated: use the covariance `exp(C) - 1`, which a positive field can have.
        means: 1 takes the mean of risk over trend as known. By default it is estimated.
    """
    if likelihood is not None:
        as_choice("likelihood", likelihood, LIKELIHOODS)
    if cutoff is not None and likelihood != "pairwise":
        raise ValueError('cutoff goes with likelihood="pairwise"')
    require_suitable(data)
    trend = fit_trend(data, covariates, family)
    if neighbors is None:
        require_room(data)
    residuals = trend.residuals(data, covariates)
    vario = default_variogram(residuals, Binning(bins, max_distance, anisotropic))
    model = vetted_fit(
        vario, residuals, structures, known := as_means(means, residuals), exponentiated
    )
    if likelihood is not None:
        trend, model = refine(data, covariates, trend, model, likelihood, cutoff)
        residuals = trend.residuals(data, covariates)
        model = vetted(model, residuals, known)
    return TrendCokriger(trend, condition(model, residuals, neighbors, means=means))
