"""`predict` and `stream` for the methods with covariates: `trend` and `lognormal`."""

from ..basics.aliases import ArrayLike
from ..calendars.clock import TimeLike
from ..covariates.encoding import CovariatesLike
from ..results.prediction import Prediction
from ..results.streaming import TOLERANCE
from ..runtime.chunks import DEFAULT_MEMORY
from ..space.grid import TargetsLike
from .planned import Plannable
from .predictor import job_for
from .stream import Stream


class WithCovariates(Plannable):
    """A `Predictor` that takes `covariates` at its targets."""

    def predict(
        self,
        targets: TargetsLike,
        variable: int | str = 0,
        variance: bool = True,
        *,
        covariates: CovariatesLike | None = None,
        memory: float = DEFAULT_MEMORY,
        block: ArrayLike | None = None,
        tolerance: float = TOLERANCE,
        time: "TimeLike | None" = None,
    ) -> Prediction:
        """Predict one variable's risk at some targets, or its value for a measurement.

        Args:
            targets: `(m, d)` coordinates in the units of the data's, GeoPandas points, or a `Grid`.
                After a fit with a `support` they may be a `Support` too.
            variable: the index or the name of the variable.
            variance: False returns the mean alone. That saves no time in `jaxpck.lognormal`, whose
                mean needs the variance of the log-risk.
            covariates: the covariates at the targets, if the fit had any: `(m, k)` numbers, a data
                frame, a `Raster`, or a mapping from names to arrays or rasters. On a grid, an array
                has the grid's shape with the `k` columns last, and masked cells may be NaN.
            memory: bytes of working arrays on each device; it sets the chunk size.
            block: for `jaxpck.lognormal` without covariates, the sides of blocks centred on the
                targets, or `(b, d)` offsets of equally weighted points; in kilometres for sites in
                degrees. A block's mean risk has its exact mean and variance, and is taken as
                log-normal.
            tolerance: the error allowed, in standard deviations of the prediction, where a large
                grid is approximated tile by tile. 0 solves every cell exactly.
            time: if the data have times, one time for all the targets, or one for each.

        Returns:
            A `Prediction` whose `mean` and `variance` have shape `(m,)`, or the shape of the grid.
            A risk is in cases per unit of exposure.

        Examples:
            >>> risk = fitted.predict(grid, "rare")
            >>> risk.mean.shape
            (20, 20)
            >>> lower, upper = risk.interval(0.9)
            >>> chance = risk.exceedance(0.01)  # of more than 1 case in 100 people
        """
        request = targets, variable, variance, memory, block, tolerance, time
        return job_for(self, *request, covariates=covariates).predict()

    def stream(
        self,
        targets: TargetsLike,
        variable: int | str = 0,
        variance: bool = True,
        *,
        covariates: CovariatesLike | None = None,
        memory: float = DEFAULT_MEMORY,
        block: ArrayLike | None = None,
        tolerance: float = TOLERANCE,
        time: "TimeLike | None" = None,
    ) -> Stream:
        """Predict one variable a part at a time, so that memory does not grow with the targets.

        Args:
            targets: `(m, d)` coordinates in the units of the data's, GeoPandas points, or a `Grid`.
                After a fit with a `support` they may be a `Support` too.
            variable: the index or the name of the variable.
            variance: False returns the mean alone. That saves no time in `jaxpck.lognormal`, whose
                mean needs the variance of the log-risk.
            covariates: the covariates at the targets, if the fit had any: `(m, k)` numbers, a data
                frame, a `Raster`, or a mapping from names to arrays or rasters. On a grid, an array
                has the grid's shape with the `k` columns last, and masked cells may be NaN.
            memory: bytes of working arrays on each device; it sets the chunk size.
            block: for `jaxpck.lognormal` without covariates, the sides of blocks centred on the
                targets, or `(b, d)` offsets of equally weighted points; in kilometres for sites in
                degrees. A block's mean risk has its exact mean and variance, and is taken as
                log-normal.
            tolerance: the error allowed, in standard deviations of the prediction, where a large
                grid is approximated tile by tile. 0 solves every cell exactly.
            time: if the data have times, one time for all the targets, or one for each.

        Returns:
            A generator of `(rows, prediction)` in order, where `rows` is the slice of the points,
            or of the grid's rows, that the `Prediction` is for.
        """
        request = targets, variable, variance, memory, block, tolerance, time
        return job_for(self, *request, covariates=covariates).stream()
