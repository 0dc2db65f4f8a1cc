"""A linear model conditioned on data."""

import abc
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .checks import variable_index
from .chunks import DEFAULT_MEMORY
from .data import Data
from .lmc import LMC
from .prediction import Prediction
from .predictor import Parts, Predictor
from .problem import Problem
from .quadrature import as_quadrature
from .status import raise_on_failure
from .targets import Targets


class Cokriger(Predictor):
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
    def _weights(self, points: Any, variable: int) -> tuple[Any, Any, Array]:
        """Table rows, variables and standardised weights, which broadcast to `(m, K)`."""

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
        request = self._request(targets, variable, variance, memory, drift)
        return self._over(block)._predict(request, targets)

    def stream(
        self,
        targets: Any,
        variable: int | str = 0,
        variance: bool = True,
        *,
        drift: Any = None,
        block: Any = None,
        memory: float = DEFAULT_MEMORY,
    ) -> Parts:
        """`predict` a part at a time; yields `(rows, prediction)` in order."""
        return self._over(block)._stream(self._request(targets, variable, variance, memory, drift))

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
        if (repeats := self.data._sites.repeats) is not None:
            cells = cells[:, repeats.pool] * self.data._row_table().shares(repeats.pool)
        return cells * self._problem.spread[index] / self._problem.spread

    def error_covariance(self, targets: Any, *, drift: Any = None, block: Any = None) -> Array:
        """The covariance between the variables' prediction errors, `(m, p, p)`, at each target.

        It gives the variance of a sum or a difference of their predictions. A grid's
        unmasked cells come row by row; shared neighbourhoods use each target's own.
        """
        points = self._targets(targets, drift).points(slice(None))[0]
        return self._over(block)._error_covariance(points)

    def _identity(self) -> Any:
        return self.model, self.data, self._problem.means, self._problem.block

    def _over(self, block: Any) -> "Cokriger":
        if block is None:
            return self
        quadrature = as_quadrature(block, self.data._sites.frame)
        return replace(self, _problem=replace(self._problem, block=quadrature))

    def _targets(self, targets: Any, terms: Any = None) -> Targets:
        raise_on_failure(self.status)
        return super()._targets(targets).with_columns("drift", self.data._sites.design, terms)

    def __repr__(self) -> str:
        return f"Cokriger of {self.data!r}\n{self.model!r}"
