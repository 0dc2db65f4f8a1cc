"""A `Job` is one call of a fitted object: a map, a stream of its parts, or totals by zone."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..._wording import LOG_GAUSSIAN, Message
from ..basics.arrays import (
    float_dtype,
    is_concrete,
)
from ..basics.messages import warn
from ..basics.status import first_status, raise_on_failure
from ..data.base import Data, sites_of
from ..data.counts import measured_variables
from ..methods.method import Method
from ..model.lmc import LMC, is_calibrated
from ..rasters.raster import Raster
from ..results.export import Place
from ..results.prediction import (
    Prediction,
    Total,
    placed,
)
from ..results.streaming import (
    Engine,
    Request,
    Streamed,
    predict_each_traced,
    stream_blocks,
)
from ..runtime.devices import require_memory
from ..space.zones import Zones, ZonesLike, as_zones
from ..sums.summands import RasterWeights, as_weights, review_repeats
from ..sums.totals import Mapped, Summation
from .stream import Parts, Stream


class FittedParts(NamedTuple):
    """The parts of a fitted object that a job needs.

    Attributes:
        name: the method's key in the table of refused features.
        model: the covariance model, or None for the kernel predictor.
        status: the `Status` code that the fitted object stores.
        result_type: gives the class of `Prediction` for the index of a variable.
    """

    name: str
    data: Data
    model: LMC | None
    status: Array
    result_type: Callable[[int], type[Prediction]]


class Job(NamedTuple):
    """A checked request for predictions, with the back end that is to serve it.

    Attributes:
        place: the targets as a result remembers them, for writing and drawing it.
        status: the fitted object's `Status` code, after the check for a replaced model.
    """

    fitted: FittedParts
    method: Method
    request: Request
    place: Place
    status: Array

    def predict(self) -> Prediction:
        """Predict the requested variable at all the targets."""
        return self.predict_each()[0]

    def predict_each(self) -> list[Prediction]:
        """Predict each of the request's variables at all the targets."""
        request, count = self.request, len(self.request.variables)
        if not request.eager and request.targets.size:
            results = predict_each_traced(self._engine(), request, self.status)
            raise_on_failure(first_status(*(x.status for x in results)))
            kinds = map(self.fitted.result_type, request.variables)
            return [y(x.mean, x.variance, x.status) for x, y in zip(results, kinds, strict=True)]
        layers = (1 + request.variance) * count
        needed = layers * request.targets.size * float_dtype().itemsize
        maps = f"{count} maps" if count > 1 else "a map"
        require_memory(needed, f"{maps} of {request.targets.size:,} targets", "use stream")
        values = np.empty((layers, *request.targets.shape), float_dtype())
        for part in self._blocks():
            values[:, part.where] = part.values
        each = (self._from_host(values[i::count], a) for i, a in enumerate(request.variables))
        names = [self.fitted.data.names[a] for a in request.variables]
        return [placed(x, self.place._replace(name=y)) for x, y in zip(each, names, strict=True)]

    def stream(self) -> Stream:
        """Predict the requested variable one block of targets at a time."""
        if not self.request.eager:
            raise ValueError("stream cannot run under jit, vmap or grad: use predict there")

        def parts(ahead: bool) -> Parts:
            return (
                (x.where, self._from_host(x.values, self.request.variable))
                for x in self._blocks(ahead)
            )

        return Stream(parts, self.place)

    def total(self, weights: Any, zones: "ZonesLike | None") -> Prediction:
        """Predict the sum of weight times risk in each zone, as `Predictor.total` describes it."""
        request, status = self.request, self.status
        if not request.targets.size:
            raise ValueError("a total needs at least one target")
        shape = request.targets.shape
        if isinstance(weights, Raster):
            weights = RasterWeights.of(weights, request.targets)
        weights = weights if isinstance(weights, RasterWeights) else as_weights(weights, shape)
        where = request.targets
        if not isinstance(zones, Zones):  # a table that the library made has each place once
            review_repeats(where, weights, zones)
        found = as_zones(zones, where.source, where.crs or where.frame.crs, self.place.targets)
        whole = None
        if not (request.eager and is_concrete(weights)):
            whole, request = self.predict(), request._replace(eager=False)
            status = whole.status

        def mapped(variance: bool, reviewed: bool) -> Mapped:
            if whole is not None:
                return [(slice(0, len(whole.mean)), whole.mean, whole.variance)]
            job = self._replace(request=request._replace(variance=variance))
            blocks = job._blocks() if reviewed else job._streamed()
            return ((x.where, x.values[0], x.values[1] if variance else None) for x in blocks)

        estimated = (model := self.fitted.model) is not None and is_calibrated(model)
        sums = Summation(self.method, request, mapped, weights, found, self._result).run(estimated)
        kind = self._result if sums.positive else Prediction
        return Total.of(kind, sums.mean, sums.variance, status, sums.weight)

    def _streamed(self, ahead: bool = True) -> Iterator[Streamed]:
        """Predict the blocks of targets in order, with no warning about their values."""
        return stream_blocks(self._engine(), self.request, self._identity, ahead)

    def _blocks(self, ahead: bool = True) -> Iterator[Streamed]:
        """Predict the blocks of targets in order, and warn of distant, missing or negative ones."""
        request, data = self.request, self.fitted.data
        if not request.targets.size:
            return
        if request.targets.lie_far_from(np.asarray(sites_of(data).points)):
            warn("every target lies far from all the sites: check their units, order and CRS")
        negative = unreached = widened = 0
        counted = np.flatnonzero(~measured_variables(data)[list(request.variables)])
        for block in self._streamed(ahead):
            negative += sum(int(np.count_nonzero(block.values[i] < 0)) for i in counted)
            unreached, widened = unreached + block.unreached, widened + block.widened
            yield block
        if request.targets.terms:
            request.targets.terms.review()
        warn_widened(widened)
        warn_unreached(unreached)
        if negative:
            warn(
                Message(
                    "{:,} of {:,} predicted rates are negative, and are left so. This predictor "
                    "is linear; {} is always positive.",
                    negative,
                    request.targets.size * len(counted),
                    LOG_GAUSSIAN,
                )
            )

    def _engine(self) -> Engine:
        method, request = self.method, self.request
        return method.joint_engine(request) if request.together else method.engine(request)

    def _identity(self) -> tuple[object, ...]:
        """Everything but the targets that a map depends on, for several processes to compare."""
        fitted = self.fitted
        return fitted.name, fitted.data, fitted.model, self.method.identity()

    def _from_host(self, values: np.ndarray, variable: int) -> Prediction:
        """A `Prediction` from NumPy `values`: the means, followed by any variances."""
        mean, *variance = map(jax.device_put, values)
        kind = self.fitted.result_type(variable)
        return kind(mean, variance[0] if variance else None, self.fitted.status)

    @property
    def _result(self) -> type[Prediction]:
        return self.fitted.result_type(self.request.variable)


def warn_unreached(count: int) -> None:
    """Warn if any targets have no site within the neighbourhood's radius."""
    if count:
        warn(f"{count:,} targets have no site within the radius, and are NaN")


def warn_widened(count: int | np.integer) -> None:
    """Warn if any targets of the kernel predictor needed a window wider than the bandwidth."""
    if count:
        warn(f"{count:,} targets have no site within the bandwidth, and got a wider window")
