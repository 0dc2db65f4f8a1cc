"""Methods that krige a field, and then link it with a log-linear trend."""

import abc
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..basics.aliases import Numbers, PyTree
from ..basics.arrays import on_host_if_concrete
from ..covariates.design import Design
from ..data.sites import Sites
from ..results.streaming import Engine, Evaluate, Evaluated, Request
from ..results.summary import Means
from ..results.targets import Targets
from ..runtime.linalg import cholesky
from ..space.grid import TargetsLike
from .kriging import Kriging
from .method import Method


class LogLinear(Method):
    """Base class of the methods whose risk is a function of a kriged field and of covariates.

    Attributes:
        field: the kriging of the field.
        coefficients: `(p, 1 + k)` intercepts and slopes of the standardised covariates.
        covariance: `(p, 1 + k, 1 + k)` covariance of the coefficients, if it is known.
        adds_error: whether the slopes' error is added to the field's variance. That is an upper
            bound on its effect, for a field that is kriged without the covariates as its drift.
    """

    field: Kriging
    design: Design | None
    coefficients: Array
    covariance: Array | None
    adds_error: bool = eqx.field(static=True)

    # Whether the mean counts as estimated from the data, even where the kriging takes it as known.
    estimates_mean: ClassVar[bool] = False

    @abc.abstractmethod
    def link(
        self, mean: Numbers, variance: Numbers | None, columns: Numbers, variable: int
    ) -> tuple[Numbers, Numbers | None]:
        """The risk's mean and variance from the field's, at `(m, k)` standardised covariates.

        If `variance` is None the field is taken as known. NumPy arrays stay on the host.
        """

    @property
    def sites(self) -> Sites:
        return self.field.sites

    @property
    def terms(self) -> tuple[str, Design | None]:
        return "covariates", self.design

    def targets(self, targets: TargetsLike) -> Targets:
        return self.field.targets(targets)

    def own_targets(self) -> Any:
        return self.field.own_targets()

    def identity(self) -> PyTree:
        return self.design, self.coefficients, self.field.identity()

    def means(self) -> Means:
        return Means(self.coefficients, self.covariance, self.design)

    def overall_means(self) -> Means:
        return self.means()

    @property
    def kriging(self) -> Kriging:
        return self.field

    def steepness(self, risk: Numbers, variable: int) -> Numbers:
        """The derivative of the risk in the trend's linear predictor, at this value of the risk."""
        return risk

    def field_slope(
        self, mean: Numbers, variance: Numbers | None, columns: Numbers, variable: int
    ) -> Numbers:
        """The expected derivative of the risk in the field, for a risk of this mean and variance.

        By default the risk is linear in the field.
        """
        return self.link(0 * mean + 1, None, columns, variable)[0]

    def shift(self, points: Numbers, variable: int) -> Any:
        """The amount added to the field's kriged mean at `(m, d)` points, for planned sites."""
        return 0.0

    def planned_noise(
        self, points: Numbers, exposure: Numbers, field: Evaluated, variable: int
    ) -> tuple[Numbers, Numbers]:
        trend = self.field_slope(exposure, None, self.split(points)[1], variable)
        return self.field.planned_noise(points, exposure * trend, field, variable)

    def with_field(self, field: Kriging) -> "LogLinear":
        return replace(self, field=field)

    def with_slope_error(self, variance: Numbers, columns: Numbers, variable: int) -> Numbers:
        """Add the slopes' error `x' V x` at `(m, k)` columns to a variance, if `adds_error`."""
        if variance is None or not self.adds_error:
            return variance
        covariance, columns = on_host_if_concrete((self.covariance, columns))
        assert covariance is not None
        return variance + (
            (columns[:, :, None] * covariance[variable, 1:, 1:]).sum(axis=1) * columns
        ).sum(axis=1)

    def field_request(self, request: Request) -> Request:
        """The request for the field, which keeps the covariates only if they are its drift."""
        if self.field.sites.design is not None:
            return request
        return request._replace(targets=replace(request.targets, terms=None))

    def engine(self, request: Request) -> Engine:
        return self._linked(self.field.engine(inner := self.field_request(request)), inner)

    def joint_engine(self, request: Request) -> Engine:
        for variable in request.together:  # each must be allowed the request
            inner = self.field_request(request._replace(variable=variable))
        return self._linked(self.field.joint_engine(inner), inner)

    def _linked(self, field: Engine, request: Request) -> Engine:
        """The engine of the risk, from that of the field and the field's request."""

        def risk(block: Evaluated, columns: Numbers, variable: int) -> Evaluated:
            variance = self.with_slope_error(block.variance, columns, variable)
            return Evaluated(*self.link(block.mean, variance, columns, variable), block.status)

        def linked(evaluate: Evaluate, points: Numbers) -> Evaluated:
            places, columns = self.split(points)
            block = evaluate(points if request.targets.terms else places)
            if not request.together:
                return risk(block, columns, request.variable)
            each = enumerate(request.together)
            return Evaluated.stacked([risk(block.of(i), columns, a) for i, a in each])

        return field.wrapped(linked)

    def linker(self, request: Request) -> Callable[[Array, Array], Array]:
        """A function from a random key and a draw of the field at a request's targets to the risk.

        The key draws the slopes, if their error is not in the field's.
        """
        (points, kept), variable = request.targets.points(slice(None)), request.variable
        columns, shift = self.split(points)[1], self.shift(points, variable)
        if kept is not None:
            rows = np.maximum(np.cumsum(kept) - 1, 0)
            columns, shift = columns[rows], shift[rows] if np.ndim(shift) else shift

        def linked(key: Array, draw: Array) -> Any:
            field = draw.ravel() + shift
            if self.adds_error and self.covariance is not None:
                root = cholesky(self.covariance[variable, 1:, 1:])
                field += columns @ (root @ jax.random.normal(key, (len(root),), root.dtype))
            return self.link(field, None, columns, variable)[0].reshape(draw.shape)

        return linked

    def log_trend(self, columns: Numbers, variable: int) -> Numbers:
        """One variable's `(m,)` linear predictor, at `(m, k)` standardised covariates."""
        coefficients, columns = on_host_if_concrete((self.coefficients, columns))
        return coefficients[variable, 0] + (columns * coefficients[variable, 1:]).sum(axis=1)

    def split(self, points: Numbers) -> tuple[Numbers, Numbers]:
        """Split `(m, d + k)` targets into their `(m, d)` places and their `(m, k)` covariates."""
        first = points.shape[1] - (self.coefficients.shape[-1] - 1)
        return points[:, :first], points[:, first:]
