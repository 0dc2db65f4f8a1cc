"""A linear model conditioned on data."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basics.arrays import on_device
from ..basics.status import is_one_result, unless_failed
from ..covariates.design import coefficient_table, in_user_units
from ..data.base import Data, is_relative, row_table_of, sites_of
from ..methods.kriging import PointKriging
from ..model.lmc import LMC
from ..results.estimates import FitRecord
from ..results.prediction import Prediction
from ..results.streaming import TOLERANCE
from ..results.validation import Future, HeldOut
from ..runtime.chunks import DEFAULT_MEMORY
from .future import linear_forecasts
from .planned import Plannable
from .predictor import estimates_text, job_for
from .stream import Stream


class Cokriger(Plannable):
    """A model conditioned on data. Make one with `condition` or `fit`.

    Attributes:
        model: the `LMC`.
        data: the `Counts` or `Measurements`.
        status: a `Status` code.
    """

    model: LMC
    data: Data
    status: Array
    _method: PointKriging
    _record: FitRecord | None = None

    _name: ClassVar[str] = "poisson"

    def predict(
        self,
        targets: Any,
        variable: int | str = 0,
        variance: bool = True,
        *,
        drift: Any = None,
        block: Any = None,
        memory: float = DEFAULT_MEMORY,
        tolerance: float = TOLERANCE,
        time: Any = None,
    ) -> Prediction:
        """Predict one variable's risk, or its value for measurements.

        Args:
            targets: `(m, d)` coordinates, or a `Grid`.
            variable: index or name.
            variance: False for the mean alone, which is faster.
            drift: the drift terms at the targets, if the data have any. On a grid they
                have its shape, with the `k` columns last.
            block: predict means over blocks centred on the targets: their sides, or
                `(b, d)` offsets of equally weighted points. For sites in degrees, kilometres.
            memory: bytes of working arrays on each device; it sets the chunk size.
            tolerance: the error allowed, in standard deviations, where a large grid is mapped
                tile by tile. 0 solves every cell densely.
            time: if the data have times, one for all the targets, or one for each.
        """
        request = targets, variable, variance, memory, block, tolerance, time
        return job_for(self, *request, drift=drift).predict()

    def stream(
        self,
        targets: Any,
        variable: int | str = 0,
        variance: bool = True,
        *,
        drift: Any = None,
        block: Any = None,
        memory: float = DEFAULT_MEMORY,
        tolerance: float = TOLERANCE,
        time: Any = None,
    ) -> Stream:
        """`predict` a part at a time; yields `(rows, prediction)` in order."""
        request = targets, variable, variance, memory, block, tolerance, time
        return job_for(self, *request, drift=drift).stream()

    def weights(
        self, targets: Any, variable: int | str = 0, *, drift: Any = None, time: Any = None
    ) -> Array:
        """The weight of each rate or value, `(m, n, p)`, at `(m, d)` targets.

        The mean is their sum of products with the values; with known means, with the
        departures from those, plus the target's mean. Unused cells have weight 0.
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
        self, targets: Any, *, drift: Any = None, block: Any = None, time: Any = None
    ) -> Array:
        """The covariance between the variables' prediction errors, `(m, p, p)`, at each target.

        It gives the variance of a sum or a difference of their predictions. A grid's
        unmasked cells come row by row; shared neighbourhoods use each target's own.
        """
        job = job_for(self, targets, block=block, drift=drift, time=time)
        assert isinstance(job.method, PointKriging)
        points = job.request.targets.points(slice(None))[0]
        return unless_failed(job.status, job.method.error_covariance(points))

    def _at_own_rows(self, variable: int, covariates: Any) -> Prediction:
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
        """The printed estimates. Those of a model relative to a trend go with that trend."""
        return "" if is_relative(self.data) else estimates_text(self)


def kriging_of(cokriger: Cokriger) -> PointKriging:
    """A cokriger's prediction back end."""
    return cokriger._method
