"""`Cokriger`, the fitted object of linear Poisson cokriging."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basics.aliases import ArrayLike
from ..basics.arrays import on_device
from ..basics.status import is_one_result, unless_failed
from ..calendars.clock import TimeLike
from ..covariates.design import coefficient_table, in_user_units
from ..covariates.encoding import CovariatesLike
from ..data.base import Data, is_relative, row_table_of, sites_of
from ..methods.kriging import PointKriging
from ..model.lmc import LMC
from ..results.estimates import FitRecord
from ..results.prediction import Prediction
from ..results.streaming import TOLERANCE
from ..results.validation import Future, HeldOut
from ..runtime.chunks import DEFAULT_MEMORY
from ..space.grid import TargetsLike
from .future import linear_forecasts
from .planned import Plannable
from .predictor import estimates_text, job_for
from .stream import Stream


class Cokriger(Plannable):
    """A linear model conditioned on data. Make one with `condition` or `fit`.

    Attributes:
        model: the `LMC` of the risks, or of the measured values.
        data: the `Counts` or `Measurements`.
        status: a `Status` code, which is 0 if the fit and the factorisation succeeded.
    """

    model: LMC
    data: Data
    status: Array
    _method: PointKriging
    _record: FitRecord | None = None

    _name: ClassVar[str] = "poisson"

    def predict(
        self,
        targets: TargetsLike,
        variable: int | str = 0,
        variance: bool = True,
        *,
        drift: CovariatesLike | None = None,
        block: ArrayLike | None = None,
        memory: float = DEFAULT_MEMORY,
        tolerance: float = TOLERANCE,
        time: "TimeLike | None" = None,
    ) -> Prediction:
        """Predict one variable's risk at some targets, or its value for measurements.

        The prediction is linear in the observed rates, so a predicted risk can be negative.

        Args:
            targets: `(m, d)` coordinates in the units of the data's, GeoPandas points, or a `Grid`.
            variable: the index or the name of the variable.
            variance: False returns the mean alone, which is faster.
            drift: `(m, k)` drift terms at the targets, if the data have any. On a grid they have
                its shape, with the `k` columns last.
            block: to predict means over blocks centred on the targets, the blocks' sides, or
                `(b, d)` offsets of equally weighted points. They are in the coordinates' units, or
                in kilometres for sites in degrees.
            memory: bytes of working arrays on each device; it sets the chunk size.
            tolerance: the error allowed, in standard deviations of the prediction, where a large
                grid is approximated tile by tile. 0 solves every cell exactly.
            time: if the data have times, one time for all the targets, or one for each.

        Returns:
            A `Prediction` whose `mean` and `variance` have shape `(m,)`, or the shape of the grid.
            A risk is in cases per unit of exposure.

        Examples:
            >>> risk = pck.fit(data).predict(grid, "rare")
            >>> risk.mean.shape
            (20, 20)
            >>> lower, upper = risk.interval(0.9)
        """
        request = targets, variable, variance, memory, block, tolerance, time
        return job_for(self, *request, drift=drift).predict()

    def stream(
        self,
        targets: TargetsLike,
        variable: int | str = 0,
        variance: bool = True,
        *,
        drift: CovariatesLike | None = None,
        block: ArrayLike | None = None,
        memory: float = DEFAULT_MEMORY,
        tolerance: float = TOLERANCE,
        time: "TimeLike | None" = None,
    ) -> Stream:
        """Predict one variable a part at a time, so that memory does not grow with the targets.

        Args:
            targets: `(m, d)` coordinates in the units of the data's, GeoPandas points, or a `Grid`.
            variable: the index or the name of the variable.
            variance: False returns the mean alone, which is faster.
            drift: `(m, k)` drift terms at the targets, if the data have any. On a grid they have
                its shape, with the `k` columns last.
            block: to predict means over blocks centred on the targets, the blocks' sides, or
                `(b, d)` offsets of equally weighted points. They are in the coordinates' units, or
                in kilometres for sites in degrees.
            memory: bytes of working arrays on each device; it sets the chunk size.
            tolerance: the error allowed, in standard deviations of the prediction, where a large
                grid is approximated tile by tile. 0 solves every cell exactly.
            time: if the data have times, one time for all the targets, or one for each.

        Returns:
            A generator of `(rows, prediction)` in order, where `rows` is the slice of the points,
            or of the grid's rows, that the `Prediction` is for.
        """
        request = targets, variable, variance, memory, block, tolerance, time
        return job_for(self, *request, drift=drift).stream()

    def weights(
        self,
        targets: TargetsLike,
        variable: int | str = 0,
        *,
        drift: CovariatesLike | None = None,
        time: "TimeLike | None" = None,
    ) -> Array:
        """Compute the cokriging weight of each observed rate or value at some targets.

        The predicted mean is the sum of the weights times the values. With known means it is the
        sum of the weights times the departures from those means, plus the target's mean.

        Args:
            targets: `(m, d)` coordinates in the units of the data's.
            variable: the index or the name of the variable that is predicted.
            drift: `(m, k)` drift terms at the targets, if the data have any.
            time: if the data have times, one time for all the targets, or one for each.

        Returns:
            `(m, n, p)` weights, by target, row of the data and variable. A value that is not used
            has the weight 0.
        """
        job, problem = (
            job_for(self, targets, variable, drift=drift, time=time),
            self._method.problem,
        )
        request = job.request
        index, points = request.variable, request.targets.points(slice(None))[0]
        rows, variables, weights = self._method.weights(points, index)
        cells = jnp.zeros((len(points), *problem.table.values.shape), weights.dtype)
        cells = cells.at[np.arange(len(points))[:, None], rows, variables].add(weights)
        if (repeats := sites_of(self.data).repeats) is not None:
            cells = cells[:, repeats.pool] * row_table_of(self.data).shares(repeats.pool)
        return unless_failed(job.status, cells * problem.spread[index] / problem.spread)

    def error_covariance(
        self,
        targets: TargetsLike,
        *,
        drift: CovariatesLike | None = None,
        block: ArrayLike | None = None,
        time: "TimeLike | None" = None,
    ) -> Array:
        """Compute the covariances between the variables' prediction errors at each target.

        They give the variance of a sum or a difference of the variables' predictions. With shared
        neighbourhoods, each target's own neighbourhood is used.

        Args:
            targets: `(m, d)` coordinates in the units of the data's, GeoPandas points, or a `Grid`.
            drift: `(m, k)` drift terms at the targets, if the data have any. On a grid they have
                its shape, with the `k` columns last.
            block: to predict means over blocks centred on the targets, the blocks' sides, or
                `(b, d)` offsets of equally weighted points. They are in the coordinates' units, or
                in kilometres for sites in degrees.
            time: if the data have times, one time for all the targets, or one for each.

        Returns:
            `(m, p, p)` covariance matrices. A grid's unmasked cells come row by row.
        """
        job = job_for(self, targets, block=block, drift=drift, time=time)
        assert isinstance(job.method, PointKriging)
        points = job.request.targets.points(slice(None))[0]
        return unless_failed(job.status, job.method.error_covariance(points))

    def _at_own_rows(self, variable: int, covariates: CovariatesLike | None) -> Prediction:
        sites = self._method.sites
        points = np.hstack([x for x in (sites.points, sites.drift) if x is not None])
        found = self._method.at_points(points, variable, True)
        return Prediction(found.mean, found.variance, self.status)

    def _forecasts(self, variable: int, future: Future) -> HeldOut:
        return linear_forecasts(self._method, self.model, self.data, variable, future)

    def __repr__(self) -> str:
        drift, design = "", self._method.sites.design
        if design is not None and is_one_result(self, self.status):
            means = self._method.means()
            assert means is not None
            values = in_user_units(on_device(means.coefficients), design)
            table = coefficient_table(("intercept", *design.names), self.data.names, values)
            drift = f"Linear drift, by generalised least squares\n{table}\n"
        title = f"Cokriger of {self.data!r}"
        return f"{title}\n{drift}{self.model!r}{self._method.note}{self._estimates}"

    @property
    def _estimates(self) -> str:
        """The printed summary; empty for a model relative to a trend, whose owner prints it."""
        return "" if is_relative(self.data) else estimates_text(self)


def kriging_of(cokriger: Cokriger) -> PointKriging:
    """A cokriger's prediction back end."""
    return cokriger._method
