"""What every conditioned model can do: predict, and cross-validate."""

import abc
from collections.abc import Iterator
from dataclasses import replace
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
from .problem import Problem
from .status import raise_on_failure, warn
from .streaming import Engine, Request, Streamed, predict_traced, stream_blocks
from .support import as_quadrature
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
    def _error_covariance(self, points: Any) -> Array:
        """`(m, p, p)`."""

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
        drift: Any = None,
        block: Any = None,
        memory: float = DEFAULT_MEMORY,
    ) -> Prediction:
        """Predict one variable's risk, or its value for measurements.

        Args:
            targets: `(m, d)` coordinates, or a `Grid`.
            variable: index or name.
            variance: False for the mean alone, which is faster.
            drift: the drift terms at the targets, if the data have any. On a grid they
                have its shape, with the `k` columns last.
            block: predict means over blocks centred on the targets: their sides, or
                `(b, d)` offsets of equally weighted points.
            memory: bytes of working arrays on each device; it sets the chunk size.
        """
        if block is not None:
            return self._over(block).predict(
                targets, variable, variance, drift=drift, memory=memory
            )
        request = self._request(targets, variable, variance, memory, drift)
        if not request.eager and request.targets.size:
            result = predict_traced(self._engine(request), request, self.status)
            raise_on_failure(result.status)
            return result
        values = np.empty((1 + request.variance, *request.targets.shape), float_dtype())
        for part in self._blocks(request):
            values[:, part.where] = part.values
        return self._as_prediction(values)._placed(Place(targets, self.data.crs))

    def stream(
        self,
        targets: Any,
        variable: int | str = 0,
        variance: bool = True,
        *,
        drift: Any = None,
        block: Any = None,
        memory: float = DEFAULT_MEMORY,
    ) -> Iterator[tuple[slice, Prediction]]:
        """`predict` a part at a time, so that memory does not grow with the targets.

        Yields `(rows, prediction)` in order, where `rows` is the slice of the points, or
        of the grid's rows, that the prediction is for.
        """
        if block is not None:
            return self._over(block).stream(targets, variable, variance, drift=drift, memory=memory)
        request = self._request(targets, variable, variance, memory, drift)
        if not request.eager:
            raise ValueError("stream cannot run under jit, vmap or grad: use predict there")
        return ((part.where, self._as_prediction(part.values)) for part in self._blocks(request))

    def weights(self, targets: Any, variable: int | str = 0, *, drift: Any = None) -> Array:
        """The weight of each rate or value, `(m, n, p)`, at `(m, d)` targets.

        The mean is their sum of products with the values; with known means, with the
        departures from those, plus the target's mean. Unused cells have weight 0.
        """
        index, points = (
            variable_index(variable, self.data.names),
            self._targets(targets, drift).points(slice(None))[0],
        )
        rows, variables, weights = self._weights(points, index)
        cells = jnp.zeros((len(points), *self._problem.table.values.shape), weights.dtype)
        cells = cells.at[np.arange(len(points))[:, None], rows, variables].add(weights)
        return cells * self._problem.spread[index] / self._problem.spread

    def error_covariance(self, targets: Any, *, drift: Any = None, block: Any = None) -> Array:
        """The covariance between the variables' prediction errors, `(m, p, p)`, at each target.

        It gives the variance of a sum or a difference of their predictions. A grid's
        unmasked cells come row by row; shared neighbourhoods use each target's own.
        """
        points = self._targets(targets, drift).points(slice(None))[0]
        return (self if block is None else self._over(block))._error_covariance(points)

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
        labels = self._folds(index, folds, seed)
        result = score(self.data, index, self._hold_out(index, labels), self.status)
        raise_on_failure(result.status)
        if is_concrete(result):
            _warn_unreached(int(np.isnan(result.mean).sum() - np.isnan(result.observed).sum()))
        return result

    def _folds(self, variable: int, folds: Any, seed: int) -> np.ndarray:
        return as_folds(folds, self.data._sites.rows[variable], len(self.data._sites.points), seed)

    def _over(self, block: Any) -> "Cokriger":
        quadrature = as_quadrature(block, self.data._sites.frame)
        return replace(self, _problem=replace(self._problem, block=quadrature))

    def _targets(self, targets: Any, drift: Any) -> Targets:
        raise_on_failure(self.status)
        where, design = Targets.of(targets, self.data._sites.frame), self.data._sites.design
        if design is None and drift is not None:
            raise ValueError("the data have no drift, so the targets can have none")
        return where if design is None else where.with_columns("drift", design, drift)

    def _request(
        self, targets: Any, variable: int | str, variance: bool, memory: float, drift: Any = None
    ) -> Request:
        where, budget = self._targets(targets, drift), float(as_positive("memory", memory))
        eager = is_eager(self, where.source, where.terms)
        return Request(
            where, variable_index(variable, self.data.names), bool(variance), budget, eager
        )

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
