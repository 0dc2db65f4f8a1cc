"""The face of the methods whose risk follows from a field and from covariates."""

from typing import Any

from ..results.prediction import Prediction
from ..results.streaming import TOLERANCE
from ..runtime.chunks import DEFAULT_MEMORY
from .planned import Plannable
from .predictor import job_for
from .stream import Stream


class WithCovariates(Plannable):
    """A `Predictor` that takes `covariates` at its targets."""

    def predict(
        self,
        targets: Any,
        variable: int | str = 0,
        variance: bool = True,
        *,
        covariates: Any = None,
        memory: float = DEFAULT_MEMORY,
        block: Any = None,
        tolerance: float = TOLERANCE,
        time: Any = None,
    ) -> Prediction:
        """As `Cokriger.predict`, with the covariates at the targets if the fit had any.

        On a grid they have its shape, with the `k` columns last; masked cells may be NaN.
        Only the log-Gaussian method takes a `block`: its mean risk has its exact mean and
        variance, and is taken as log-normal.
        """
        request = targets, variable, variance, memory, block, tolerance, time
        return job_for(self, *request, covariates=covariates).predict()

    def stream(
        self,
        targets: Any,
        variable: int | str = 0,
        variance: bool = True,
        *,
        covariates: Any = None,
        memory: float = DEFAULT_MEMORY,
        block: Any = None,
        tolerance: float = TOLERANCE,
        time: Any = None,
    ) -> Stream:
        """As `Cokriger.stream`."""
        request = targets, variable, variance, memory, block, tolerance, time
        return job_for(self, *request, covariates=covariates).stream()
