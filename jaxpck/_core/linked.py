"""Predictors that cokrige a residual, and then link it with a log-linear trend."""

import abc
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import is_concrete
from .chunks import DEFAULT_MEMORY
from .cokriger import Cokriger
from .design import Design
from .prediction import Prediction
from .predictor import Parts, Predictor
from .streaming import Block, Engine, Request
from .targets import Targets
from .validation import HeldOut


class Linked(Predictor):
    """The risk is a function of a linear cokriger's field and of the covariates."""

    if TYPE_CHECKING:

        @property
        def _linear(self) -> Cokriger: ...

        @property
        def _design(self) -> Design | None: ...

    else:
        _linear: eqx.AbstractVar[Cokriger]
        _design: eqx.AbstractVar[Design | None]

    @abc.abstractmethod
    def _link(self, mean: Any, variance: Any, columns: Any, variable: int) -> tuple[Any, Any]:
        """The risk's mean and variance from the field's, at `(m, k)` standardised covariates.

        With no variance the field is known. NumPy arrays stay on the host.
        """

    def _hold_out(self, variable: int, folds: np.ndarray) -> HeldOut:
        """On the field's scale."""
        return self._linear._hold_out(variable, folds)

    def predict(
        self,
        targets: Any,
        variable: int | str = 0,
        variance: bool = True,
        *,
        covariates: Any = None,
        memory: float = DEFAULT_MEMORY,
    ) -> Prediction:
        """As `Cokriger.predict`, with the covariates at the targets if the fit had any.

        On a grid they have its shape, with the `k` columns last; masked cells may be NaN.
        """
        request = self._request(targets, variable, variance, memory, covariates)
        return self._predict(request, targets)

    def stream(
        self,
        targets: Any,
        variable: int | str = 0,
        variance: bool = True,
        *,
        covariates: Any = None,
        memory: float = DEFAULT_MEMORY,
    ) -> Parts:
        """As `Cokriger.stream`."""
        return self._stream(self._request(targets, variable, variance, memory, covariates))

    def _targets(self, targets: Any, terms: Any = None) -> Targets:
        return super()._targets(targets).with_columns("covariates", self._design, terms)

    def _identity(self) -> Any:
        return type(self).__name__, self.data, self._design, self._linear._identity()

    def _linear_request(self, request: Request) -> Request:
        """The covariates reach the cokriger only if they are its drift."""
        if self._linear.data._sites.design is not None:
            return request
        return request._replace(targets=replace(request.targets, terms=None))

    def _engine(self, request: Request) -> Engine:
        inner, axes = self._linear_request(request), self.data._sites.points.shape[1]
        engine = self._linear._engine(inner)

        def evaluate(points: Any) -> Block:
            block = engine.evaluate(points if inner.targets.terms else points[:, :axes])
            moments = self._link(block.mean, block.variance, points[:, axes:], request.variable)
            return Block(*moments, block.status)

        return engine._replace(evaluate=evaluate)

    def _link_draws(self, draws: Array, request: Request) -> Array:
        """Risks from `(draws, *shape)` fields."""
        points, kept = request.targets.points(slice(None))
        columns = points[:, self.data._sites.points.shape[1] :]
        if kept is not None:
            columns = jnp.asarray(columns)[np.maximum(np.cumsum(kept) - 1, 0)]
        risk = self._link(draws.reshape(len(draws), -1), None, columns, request.variable)[0]
        return risk.reshape(draws.shape)


def log_trend(coefficients: Any, columns: Any) -> Any:
    """One variable's `(1 + k,)` coefficients applied to `(m, k)` columns."""
    if is_concrete(coefficients, columns):
        coefficients, columns = np.asarray(coefficients), np.asarray(columns)
    return coefficients[0] + (columns * coefficients[1:]).sum(axis=1)
