"""What every conditioned model can do: predict, and cross-validate."""

import abc
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import float_dtype, is_concrete, is_eager
from .checks import as_positive, variable_index
from .chunks import DEFAULT_MEMORY
from .counts import Counts
from .data import Data
from .export import Place
from .lmc import LMC
from .prediction import Prediction
from .solver import Problem
from .status import raise_on_failure, warn
from .streaming import Engine, Request, Streamed, predict_traced, stream_blocks
from .targets import Targets
from .validation import CrossValidation, HeldOut, as_folds, score


class Cokriger(eqx.Module):
    """A model conditioned on data. Make one with `condition` or `fit`.

    Attributes:
        model: the `LMC`.
        data: the `Counts` or `Measurements`.
        status: a `Status` code.
    """

    model: LMC
    data: Data
    status: Array
    _problem: Problem

    @abc.abstractmethod
    def _engine(self, request: Request) -> Engine:
        """Prepare for a request of at least one target."""

    @abc.abstractmethod
    def _weights(self, points: Any, variable: int) -> tuple[Any, Any, Array]:
        """Table rows, variables and standardised weights, which broadcast to `(m, K)`."""

    @abc.abstractmethod
    def _hold_out(self, variable: int, folds: np.ndarray) -> HeldOut:
        """Predict each of a variable's values from those outside its fold."""

    @abc.abstractmethod
    def _with_values(self, values: Array) -> "Cokriger":
        """The same linear predictor, applied to other standardised `(n, p)` values."""

    @abc.abstractmethod
    def _recondition(self, model: LMC, data: Data) -> "Cokriger":
        """Another model and other data at the same sites, with the same options."""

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
            variance: False for the mean alone, which is faster.
            memory: bytes of working arrays on each device; it sets the chunk size.
        """
        request = self._request(targets, variable, variance, memory)
        if not request.eager and request.targets.size:
            result = predict_traced(self._engine(request), request, self.status)
            raise_on_failure(result.status)
            return result
        values = np.empty((1 + request.variance, *request.targets.shape), float_dtype())
        for block in self._blocks(request):
            values[:, block.where] = block.values
        return self._as_prediction(values)._placed(Place(targets, self.data.crs))

    def stream(
        self,
        targets: Any,
        variable: int | str = 0,
        variance: bool = True,
        *,
        memory: float = DEFAULT_MEMORY,
    ) -> Iterator[tuple[slice, Prediction]]:
        """`predict` a part at a time, so that memory does not grow with the targets.

        Yields `(rows, prediction)` in order, where `rows` is the slice of the points, or
        of the grid's rows, that the prediction is for.
        """
        request = self._request(targets, variable, variance, memory)
        if not request.eager:
            raise ValueError("stream cannot run under jit, vmap or grad: use predict there")
        return ((block.where, self._as_prediction(block.values)) for block in self._blocks(request))

    def weights(self, targets: Any, variable: int | str = 0) -> Array:
        """The weight of each rate or value, `(m, n, p)`, at `(m, d)` targets.

        The mean is their sum of products with the values; with known means, with the
        departures from those, plus the target's mean. Unused cells have weight 0.
        """
        raise_on_failure(self.status)
        frame, index = self.data._sites.frame, variable_index(variable, self.data.names)
        points = Targets.of(targets, frame).points(slice(None))[0]
        rows, variables, weights = self._weights(points, index)
        cells = jnp.zeros((len(points), *self._problem.table.values.shape), weights.dtype)
        cells = cells.at[np.arange(len(points))[:, None], rows, variables].add(weights)
        return cells * self._problem.spread[index] / self._problem.spread

    def cross_validate(
        self, variable: int | str = 0, folds: Any = None, *, seed: int = 0
    ) -> CrossValidation:
        """Predict each observation of one variable without it.

        The other variables stay in place, at the held-out site too. The model and the
        overall rates that set the noise are not estimated again.

        Args:
            variable: index or name.
            folds: None to leave one out at a time, a number of random folds, or a fold
                label for each row of the data.
            seed: for random folds.
        """
        raise_on_failure(self.status)
        index = variable_index(variable, self.data.names)
        labels = as_folds(folds, self.data._sites.rows[index], len(self.data._sites.points), seed)
        result = score(self.data, index, self._hold_out(index, labels), self.status)
        raise_on_failure(result.status)
        if is_concrete(result):
            _warn_unreached(int(np.isnan(result.mean).sum() - np.isnan(result.observed).sum()))
        return result

    def _request(self, targets: Any, variable: int | str, variance: bool, memory: float) -> Request:
        raise_on_failure(self.status)
        where = Targets.of(targets, self.data._sites.frame)
        index, budget = variable_index(variable, self.data.names), as_positive("memory", memory)
        return Request(where, index, bool(variance), float(budget), is_eager(self, where.source))

    def _blocks(self, request: Request) -> Iterator[Streamed]:
        if not request.targets.size:
            return
        negative = unreached = 0
        for block in stream_blocks(self._engine(request), request, self.data):
            negative += int(np.count_nonzero(block.values[0] < 0))
            unreached += block.unreached
            yield block
        _warn_unreached(unreached)
        if negative and isinstance(self.data, Counts):
            warn(
                f"{negative:,} of {request.targets.size:,} predicted rates are negative, and are "
                "left so. Cokriging is linear; only a log-Gaussian model rules them out."
            )

    def _as_prediction(self, values: np.ndarray) -> Prediction:
        mean, *variance = map(jax.device_put, values)
        return Prediction(mean, variance[0] if variance else None, self.status)

    def __repr__(self) -> str:
        return f"Cokriger of {self.data!r}\n{self.model!r}"


def _warn_unreached(count: int) -> None:
    if count:
        warn(f"{count:,} targets have no site within the radius, and are NaN")
