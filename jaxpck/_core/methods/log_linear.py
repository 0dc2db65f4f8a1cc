"""Methods that krige a field, and then link it with a log-linear trend."""

import abc
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basics.arrays import is_concrete
from ..data.design import Design
from ..data.sites import Sites
from ..results.streaming import Engine, Evaluated, Request
from ..results.targets import Targets
from .kriging import Kriging
from .method import Method


class LogLinear(Method):
    """The risk is a function of a kriged field and of the covariates.

    Attributes:
        coefficients: `(p, 1 + k)` of the standardised covariates.
    """

    field: Kriging
    design: Design | None
    coefficients: Array

    @abc.abstractmethod
    def link(self, mean: Any, variance: Any, columns: Any, variable: int) -> tuple[Any, Any]:
        """The risk's mean and variance from the field's, at `(m, k)` standardised covariates.

        With no variance the field is known. NumPy arrays stay on the host.
        """

    @property
    def sites(self) -> Sites:
        return self.field.sites

    @property
    def terms(self) -> tuple[str, Design | None]:
        return "covariates", self.design

    def targets(self, targets: Any) -> Targets:
        return self.field.targets(targets)

    def own_targets(self) -> Any:
        return self.field.own_targets()

    def identity(self) -> Any:
        return self.design, self.coefficients, self.field.identity()

    def field_request(self, request: Request) -> Request:
        """The covariates reach the kriging only if they are its drift."""
        if self.field.sites.design is not None:
            return request
        return request._replace(targets=replace(request.targets, terms=None))

    def engine(self, request: Request) -> Engine:
        inner = self.field_request(request)
        engine = self.field.engine(inner)

        def evaluate(points: Any) -> Evaluated:
            places, columns = self._split(points)
            block = engine.evaluate(points if inner.targets.terms else places)
            return Evaluated(*self.link(*block[:2], columns, request.variable), block.status)

        return engine._replace(evaluate=evaluate)

    def link_draws(self, draws: Array, request: Request) -> Array:
        """Risks from `(draws, *shape)` fields."""
        points, kept = request.targets.points(slice(None))
        columns = self._split(points)[1]
        if kept is not None:
            columns = jnp.asarray(columns)[np.maximum(np.cumsum(kept) - 1, 0)]
        risk = self.link(draws.reshape(len(draws), -1), None, columns, request.variable)[0]
        return risk.reshape(draws.shape)

    def log_trend(self, columns: Any, variable: int) -> Any:
        """One variable's coefficients applied to `(m, k)` columns."""
        coefficients: Any = self.coefficients
        if is_concrete(coefficients, columns):
            coefficients, columns = np.asarray(coefficients), np.asarray(columns)
        return coefficients[variable, 0] + (columns * coefficients[variable, 1:]).sum(axis=1)

    def _split(self, points: Any) -> tuple[Any, Any]:
        first = points.shape[1] - (self.coefficients.shape[-1] - 1)
        return points[:, :first], points[:, first:]
