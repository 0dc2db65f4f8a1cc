"""What every method's fitted object can do: predict, stream and cross-validate."""

from collections.abc import Generator, Iterator
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..._limits import require_allowed
from ..basics.arrays import float_dtype, is_concrete, is_eager
from ..basics.checks import as_positive, variable_index
from ..basics.messages import warn
from ..basics.status import raise_on_failure
from ..data.base import Data, sites_of
from ..data.counts import Counts
from ..methods.method import Method
from ..model.lmc import is_anisotropic
from ..model.support import OverBlocks
from ..results.export import Place
from ..results.prediction import Prediction, placed
from ..results.streaming import Request, Streamed, predict_traced, stream_blocks
from ..results.validation import CrossValidation, as_folds, score
from ..runtime.chunks import DEFAULT_MEMORY
from ..variography.defaults import Binning, default_variogram
from ..variography.variogram import Variogram


class Stream(Generator[tuple[slice, Prediction], None, None]):
    """The parts of a prediction in order. It knows their `place`, so that it can be written."""

    def __init__(
        self, parts: Generator[tuple[slice, Prediction], None, None], place: Place
    ) -> None:
        self._parts, self.place = parts, place

    def send(self, value: None) -> tuple[slice, Prediction]:
        return self._parts.send(value)

    def throw(self, *error: Any) -> tuple[slice, Prediction]:
        return self._parts.throw(*error)


class Predictor(eqx.Module):
    """The public face of a `Method`."""

    if TYPE_CHECKING:  # a checker would take abstract variables for the first fields

        @property
        def data(self) -> Data: ...

        @property
        def status(self) -> Array: ...

        @property
        def _method(self) -> Method: ...
    else:
        data: eqx.AbstractVar[Data]
        status: eqx.AbstractVar[Array]
        _method: eqx.AbstractVar[Method]

    _name: ClassVar[str]  # in the table of limits

    def predict(
        self,
        targets: Any,
        variable: int | str = 0,
        variance: bool = True,
        *,
        memory: float = DEFAULT_MEMORY,
    ) -> Prediction:
        """Predict one variable's risk, or its value for measurements.

        Args:
            targets: `(m, d)` coordinates, or a `Grid`.
            variable: index or name.
            variance: False for the mean alone.
            memory: bytes of working arrays on each device; it sets the chunk size.
        """
        return Job.of(self, targets, variable, variance, memory).predict()

    def stream(
        self,
        targets: Any,
        variable: int | str = 0,
        variance: bool = True,
        *,
        memory: float = DEFAULT_MEMORY,
    ) -> Stream:
        """`predict` a part at a time, so that memory does not grow with the targets.

        Yields `(rows, prediction)` in order, where `rows` is the slice of the points, or
        of the grid's rows, that the prediction is for.
        """
        return Job.of(self, targets, variable, variance, memory).stream()

    def cross_validate(
        self, variable: int | str = 0, folds: Any = None, *, seed: int = 0
    ) -> CrossValidation:
        """Predict each observation of one variable without it.

        The other variables stay in place, at the held-out site too. The model, any trend
        and the overall rates that set the noise are not estimated again. Rows at one
        place are held out together.

        Args:
            variable: index or name.
            folds: None to leave one out at a time, a number of random folds, or a fold
                label for each row of the data.
            seed: for random folds.
        """
        raise_on_failure(self.status)
        index = variable_index(variable, self.data.names)
        labels = as_folds(folds, sites_of(self.data), index, seed)
        result = score(self.data, index, self._method.hold_out(index, labels), self.status)
        raise_on_failure(result.status)
        if is_concrete(result):
            _warn_unreached(int(np.isnan(result.mean).sum() - np.isnan(result.observed).sum()))
        return result

    def variogram(
        self, bins: int = 15, max_distance: float | None = None, *, anisotropic: bool | None = None
    ) -> Variogram:
        """The empirical variogram of what the model describes, to draw beside it.

        That is the risk, the risk over its trend, or its logarithm. It is in four directions
        if it or, by default, the model is `anisotropic`.
        """
        if anisotropic is None:
            anisotropic = hasattr(self, "model") and is_anisotropic(self.model)
        return self._variogram(Binning(bins, max_distance, anisotropic))

    def _variogram(self, binning: Binning) -> Variogram:
        return default_variogram(self.data, binning)


def method_of(predictor: Predictor) -> Method:
    """What does a fitted object's work."""
    return predictor._method


def own_targets(predictor: Predictor) -> Any:
    """What its data's rows are of."""
    own = predictor._method.own_targets()
    return predictor.data.coords if own is None else own


def name_of(predictor: Predictor) -> str:
    """Its name in the table of limits."""
    return predictor._name


class Job(NamedTuple):
    """A fitted object's method, with a request of it.

    Attributes:
        place: the targets, as a result is to remember them.
    """

    predictor: Predictor
    method: Method
    request: Request
    place: Place

    @staticmethod
    def of(
        predictor: Predictor,
        targets: Any,
        variable: int | str = 0,
        variance: bool = True,
        memory: float = DEFAULT_MEMORY,
        block: Any = None,
        **terms: Any,
    ) -> "Job":
        """From the user's arguments. The `terms` are `drift` or `covariates`, at the targets."""
        raise_on_failure(predictor.status)
        method, data = predictor._method, predictor.data
        keyword, design = method.terms
        where = method.targets(targets).with_columns(keyword, design, terms.pop(keyword, None))
        for stray, value in terms.items():
            where.with_columns(stray, None, value)
        if block is not None:
            require_allowed(predictor._name, "block means")
            require_allowed(predictor._name, "block means with covariates", design is not None)
            method = method.over(OverBlocks.of(block, method.sites.frame))
        index, budget = variable_index(variable, data.names), float(as_positive("memory", memory))
        eager = is_eager(predictor, method, where.source, where.terms)
        request = Request(where, index, bool(variance), budget, eager)
        return Job(
            predictor, method, request, Place(where.shown(targets), data.crs, method.sites.frame)
        )

    def predict(self) -> Prediction:
        """All the targets."""
        request = self.request
        if not request.eager and request.targets.size:
            result = predict_traced(self.method.engine(request), request, self.predictor.status)
            raise_on_failure(result.status)
            return self.method.prediction(result.mean, result.variance, result.status)
        values = np.empty((1 + request.variance, *request.targets.shape), float_dtype())
        for part in self._blocks():
            values[:, part.where] = part.values
        return placed(self._from_host(values), self.place)

    def stream(self) -> Stream:
        """A block at a time."""
        if not self.request.eager:
            raise ValueError("stream cannot run under jit, vmap or grad: use predict there")
        parts = ((part.where, self._from_host(part.values)) for part in self._blocks())
        return Stream(parts, self.place)

    def _blocks(self) -> Iterator[Streamed]:
        request, data = self.request, self.predictor.data
        if not request.targets.size:
            return
        if request.targets.lie_far_from(np.asarray(sites_of(data).points)):
            warn("every target lies far from all the sites: check their units, order and CRS")
        negative = unreached = widened = 0
        for block in stream_blocks(self.method.engine(request), request, self._identity):
            negative += int(np.count_nonzero(block.values[0] < 0))
            unreached, widened = unreached + block.unreached, widened + block.widened
            yield block
        warn_widened(widened)
        _warn_unreached(unreached)
        if negative and isinstance(data, Counts):
            warn(
                f"{negative:,} of {request.targets.size:,} predicted rates are negative, and are "
                "left so. This predictor is linear; jaxpck.lognormal (--method lognormal) is "
                "always positive."
            )

    def _identity(self) -> Any:
        fitted = self.predictor
        return fitted._name, fitted.data, getattr(fitted, "model", None), self.method.identity()

    def _from_host(self, values: np.ndarray) -> Prediction:
        mean, *variance = map(jax.device_put, values)
        return self.method.prediction(
            mean, variance[0] if variance else None, self.predictor.status
        )


def _warn_unreached(count: int) -> None:
    if count:
        warn(f"{count:,} targets have no site within the radius, and are NaN")


def warn_widened(count: Any) -> None:
    """Count the targets that looked beyond their window."""
    if count:
        warn(f"{count:,} targets have no site within the bandwidth, and got a wider window")
