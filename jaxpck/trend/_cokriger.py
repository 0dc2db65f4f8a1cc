"""Prediction with a trend: krige the ratio of risk to trend, and multiply."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.basics.aliases import Numbers
from .._core.basics.status import first_status
from .._core.data.base import Data, row_table_of, sites_of
from .._core.data.counts import Counts, relative_to, trend_of, with_added_cases
from .._core.methods.kriging import Kriging
from .._core.methods.log_linear import LogLinear
from .._core.model.lmc import LMC
from .._core.predictors.cokriger import Cokriger, kriging_of
from .._core.predictors.future import earlier, linear_forecasts, usable
from .._core.predictors.predictor import estimates_text
from .._core.predictors.with_covariates import WithCovariates
from .._core.results.estimates import FitRecord
from .._core.results.validation import Folds, Future, HeldOut
from .._core.runtime.programs import light
from .._core.variography.defaults import Binning, default_variogram
from .._core.variography.variogram import Variogram
from .._limits import require_allowed
from ._regression import Trend, covariance_of, standardised
from ._spatial import Regression


class TimesTrend(LogLinear):
    """The back end of the trend method: the risk is the trend times a kriged field.

    Attributes:
        relative: the counts relative to the trend, from which the field is kriged.
    """

    relative: Data

    @staticmethod
    def of(trend: Trend, field: Kriging, relative: Data) -> "TimesTrend":
        """The back end for a fitted trend and the kriging of the risk over it."""
        covariance = covariance_of(trend)
        adds_error = covariance is not None and field.sites.design is None
        return TimesTrend(field, *standardised(trend), covariance, adds_error, relative)

    def link(
        self, mean: Numbers, variance: Numbers | None, columns: Numbers, variable: int
    ) -> tuple[Numbers, Numbers | None]:
        xp = np if isinstance(mean, np.ndarray) else jnp
        level = xp.exp(self.log_trend(columns, variable))
        return mean * level, None if variance is None else variance * level**2

    def hold_out(self, variable: int, folds: Folds) -> HeldOut:
        """Predict each fold from the others under the same trend.

        The trend is not estimated again, since a fold may hold all the sites of a category.
        """
        held = self.field.without_drift().hold_out(variable, folds)
        return _times_trend(self.relative, held, variable)


@light("variable")
def _times_trend(relative: Counts, held: HeldOut, variable: int) -> HeldOut:
    """Turn held-out predictions of risk over trend into those of the risk."""
    rows, trend = sites_of(relative).seen[variable], trend_of(relative)
    assert trend is not None
    level, noise = trend[rows, variable], row_table_of(relative).noise[rows, variable, variable]
    variance, shared, noise = (x * level**2 for x in (held.variance, held.shared, noise))
    return HeldOut(held.mean * level, variance, shared, held.status, noise)


class Regressors(eqx.Module):
    """A trend's `(n, k)` standardised covariates and its regression's family, for a new fit."""

    columns: Array
    family: str = eqx.field(static=True)


class TrendCokriger(WithCovariates):
    """A trend, and the cokriger of the risk relative to it. Make one with `fit` or `condition`.

    Predictions are of the risk itself, and their variances include the trend's error. Without
    calibration they take the trend as known, as De Oliveira's (2013) do.

    Attributes:
        trend: the fitted log-linear `Trend`.
        residual: the `Cokriger` of risk over trend.
    """

    trend: Trend
    residual: Cokriger
    _drifting: Kriging | None = None
    _regressors: Regressors | None = None

    _name: ClassVar[str] = "trend"

    def __check_init__(self) -> None:
        require_suitable(self.residual.data)

    @property
    def model(self) -> LMC:
        """The `LMC` of risk over trend."""
        return self.residual.model

    @property
    def data(self) -> Counts:
        """The `Counts` themselves, not relative to the trend."""
        assert isinstance(self.residual.data, Counts)
        return with_added_cases(relative_to(self.residual.data, None), None)

    @property
    def status(self) -> Array:
        """A `Status` code, which is 0 if both the trend's fit and the kriging succeeded."""
        return first_status(self.trend.status, self.residual.status)

    @property
    def _method(self) -> TimesTrend:
        return TimesTrend.of(
            self.trend, self._drifting or kriging_of(self.residual), self.residual.data
        )

    @property
    def _record(self) -> FitRecord | None:
        return self.residual._record

    def _forecasts(self, variable: int, future: Future) -> HeldOut:
        """Forecast a variable's rows, with the trend refitted to the counts before any origin."""
        kriging, relative = kriging_of(self.residual), self.residual.data
        if self._regressors is not None:
            future, columns = usable(future, self.data), self._regressors.columns
            given = earlier(self.data, future.origins[0]), standardised(self.trend)[0], columns
            regression = Regression.of_columns(
                *given, self._regressors.family, None, kriging.neighbors
            )
            relative = regression._replace(data=self.data).relative(regression.under(self.model))
            kriging = kriging.again(self.model, relative)
        held = linear_forecasts(kriging, self.model, relative, variable, future)
        return _times_trend(relative, held, variable)

    def _variogram(self, binning: Binning) -> Variogram:
        return default_variogram(self.residual.data, binning)

    def __repr__(self) -> str:
        return f"{self.trend!r}\nRelative to it: {self.residual!r}{estimates_text(self)}"


def require_suitable(data: Data) -> None:
    """Refuse data that cannot have a log-linear trend."""
    require_allowed(
        "trend", "a drift", isinstance(data, Data) and sites_of(data).design is not None
    )
