"""What every method's fitted object can do: predict, stream and cross-validate."""

import abc
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .arrays import float_dtype, is_concrete, is_eager
from .checks import as_positive, variable_index
from .chunks import DEFAULT_MEMORY
from .counts import Counts
from .data import Data
from .export import Place
from .prediction import Prediction
from .status import raise_on_failure, warn
from .streaming import Engine, Request, Streamed, predict_traced, stream_blocks
from .targets import Targets
from .validation import CrossValidation, HeldOut, as_folds, by_pool, score

Parts = Iterator[tuple[slice, Prediction]]


class Predictor(eqx.Module):
    """A method supplies an `Engine` and held-out predictions, and inherits the rest."""

    if TYPE_CHECKING:  # a checker would take abstract variables for the first fields

        @property
        def data(self) -> Data: ...

        @property
        def status(self) -> Array: ...

    else:
        data: eqx.AbstractVar[Data]
        status: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def _engine(self, request: Request) -> Engine:
        """Prepare for a request of at least one target."""

    @abc.abstractmethod
    def _hold_out(self, variable: int, folds: np.ndarray) -> HeldOut:
        """Predict each of a variable's pools from those outside its fold."""

    def _hold_out_rows(self, variable: int, folds: np.ndarray) -> HeldOut:
        """The same for each row, given the fold of each place."""
        sites = self.data._sites
        return self._hold_out(variable, by_pool(folds, sites, variable)).by_row(sites, variable)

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
        return self._predict(self._request(targets, variable, variance, memory), targets)

    def stream(
        self,
        targets: Any,
        variable: int | str = 0,
        variance: bool = True,
        *,
        memory: float = DEFAULT_MEMORY,
    ) -> Parts:
        """`predict` a part at a time, so that memory does not grow with the targets.

        Yields `(rows, prediction)` in order, where `rows` is the slice of the points, or
        of the grid's rows, that the prediction is for.
        """
        return self._stream(self._request(targets, variable, variance, memory))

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
        labels = as_folds(folds, self.data._sites, index, seed)
        result = score(self.data, index, self._hold_out_rows(index, labels), self.status)
        raise_on_failure(result.status)
        if is_concrete(result):
            _warn_unreached(int(np.isnan(result.mean).sum() - np.isnan(result.observed).sum()))
        return result

    @abc.abstractmethod
    def _identity(self) -> Any:
        """All that a map depends on, for processes to compare."""

    def _own_targets(self) -> Any:
        """What the data's rows are of."""
        return self.data.coords

    def _targets(self, targets: Any, terms: Any = None) -> Targets:
        """The targets, with the drift or the covariates that the method needs there."""
        return Targets.of(targets, self.data._sites.frame)

    def _prediction(self, mean: Array, variance: Array | None, status: Array) -> Prediction:
        return Prediction(mean, variance, status)

    def _request(
        self, targets: Any, variable: int | str, variance: bool, memory: float, terms: Any = None
    ) -> Request:
        raise_on_failure(self.status)
        where, budget = self._targets(targets, terms), float(as_positive("memory", memory))
        eager = is_eager(self, where.source, where.terms)
        return Request(
            where, variable_index(variable, self.data.names), bool(variance), budget, eager
        )

    def _predict(self, request: Request, targets: Any) -> Prediction:
        if not request.eager and request.targets.size:
            result = predict_traced(self._engine(request), request, self.status)
            raise_on_failure(result.status)
            return self._prediction(result.mean, result.variance, result.status)
        values = np.empty((1 + request.variance, *request.targets.shape), float_dtype())
        for part in self._blocks(request):
            values[:, part.where] = part.values
        return self._from_host(values)._placed(
            Place(targets, self.data.crs, self.data._sites.frame)
        )

    def _stream(self, request: Request) -> Parts:
        if not request.eager:
            raise ValueError("stream cannot run under jit, vmap or grad: use predict there")
        return ((part.where, self._from_host(part.values)) for part in self._blocks(request))

    def _blocks(self, request: Request) -> Iterator[Streamed]:
        if not request.targets.size:
            return
        if request.targets.lie_far_from(np.asarray(self.data._sites.points)):
            warn("every target lies far from all the sites: check their units, order and CRS")
        negative = unreached = widened = 0
        for block in stream_blocks(self._engine(request), request, self._identity):
            negative += int(np.count_nonzero(block.values[0] < 0))
            unreached, widened = unreached + block.unreached, widened + block.widened
            yield block
        warn_widened(widened)
        _warn_unreached(unreached)
        if negative and isinstance(self.data, Counts):
            warn(
                f"{negative:,} of {request.targets.size:,} predicted rates are negative, and are "
                "left so. This predictor is linear; jaxpck.lognormal (--method lognormal) is "
                "always positive."
            )

    def _from_host(self, values: np.ndarray) -> Prediction:
        mean, *variance = map(jax.device_put, values)
        return self._prediction(mean, variance[0] if variance else None, self.status)


def _warn_unreached(count: int) -> None:
    if count:
        warn(f"{count:,} targets have no site within the radius, and are NaN")


def warn_widened(count: Any) -> None:
    """Count the targets that looked beyond their window."""
    if count:
        warn(f"{count:,} targets have no site within the bandwidth, and got a wider window")
