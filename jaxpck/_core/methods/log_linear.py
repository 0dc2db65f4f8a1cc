"""Methods that krige a field, and then link it with a log-linear trend."""

import abc
from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basics.arrays import full_precision, on_host_if_concrete
from ..covariates.design import Design
from ..data.sites import Sites
from ..results.streaming import Engine, Evaluate, Evaluated, Request
from ..results.summary import Means
from ..results.targets import Targets
from ..runtime.linalg import cholesky
from .kriging import Kriging
from .method import Method


class LogLinear(Method):
    """The risk is a function of a kriged field and of the covariates.

    Attributes:
        coefficients: `(p, 1 + k)` of the standardised covariates.
        covariance: `(p, 1 + k, 1 + k)` of those, if it is known.
        adds_error: whether the slopes' error is added to the field's variance. That is an upper
            bound on its effect, for a field that is kriged without the covariates as its drift.
    """

    field: Kriging
    design: Design | None
    coefficients: Array
    covariance: Array | None
    adds_error: bool = eqx.field(static=True)

    estimates_mean: ClassVar[bool] = False  # even where the field is kriged with a known one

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

    def means(self) -> Means:
        return Means(self.coefficients, self.covariance, self.design)

    def overall_means(self) -> Means:
        return self.means()

    @property
    def kriging(self) -> Kriging:
        return self.field

    def steepness(self, risk: Any, variable: int) -> Any:
        """The slope of a risk in its trend's linear part."""
        return risk

    def field_slope(self, mean: Any, variance: Any, columns: Any, variable: int) -> Any:
        """The mean slope in the field of a risk with this mean and variance.

        By default the risk is linear in the field.
        """
        return self.link(0 * mean + 1, None, columns, variable)[0]

    def recentred(self, mean: Any, variance: Any, points: Any, variable: int) -> Any:
        """The field's mean at `(m, d)` points, as the link takes it; by default, as kriged."""
        return mean

    def with_slope_error(self, variance: Any, columns: Any, variable: int) -> Any:
        """The field's variance at `(m, k)` columns, with what the slopes' error adds."""
        if variance is None or not self.adds_error:
            return variance
        covariance, columns = on_host_if_concrete((self.covariance, columns))
        assert covariance is not None
        return variance + (
            (columns[:, :, None] * covariance[variable, 1:, 1:]).sum(axis=1) * columns
        ).sum(axis=1)

    def field_request(self, request: Request) -> Request:
        """The covariates reach the kriging only if they are its drift."""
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

        def risk(block: Evaluated, columns: Any, variable: int) -> Evaluated:
            variance = self.with_slope_error(block.variance, columns, variable)
            return Evaluated(*self.link(block.mean, variance, columns, variable), block.status)

        def linked(evaluate: Evaluate, points: Any) -> Evaluated:
            places, columns = self.split(points)
            block = evaluate(points if request.targets.terms else places)
            if not request.together:
                return risk(block, columns, request.variable)
            each = enumerate(request.together)
            return Evaluated.stacked([risk(block.of(i), columns, a) for i, a in each])

        return field.wrapped(linked)

    def link_draws(self, key: Array, draws: Array, request: Request) -> Array:
        """Risks from `(draws, *shape)` fields."""
        points, kept = request.targets.points(slice(None))
        columns = self.split(points)[1]
        if kept is not None:
            columns = jnp.asarray(columns)[np.maximum(np.cumsum(kept) - 1, 0)]
        fields = draws.reshape(len(draws), -1)
        if self.adds_error and self.covariance is not None:
            root = cholesky(self.covariance[request.variable, 1:, 1:])
            keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(len(draws)))
            white = jax.vmap(lambda key: jax.random.normal(key, (len(root),), root.dtype))(keys)
            fields += full_precision(jnp.linalg.multi_dot)([white, root.T, columns.T])
        return self.link(fields, None, columns, request.variable)[0].reshape(draws.shape)

    def log_trend(self, columns: Any, variable: int) -> Any:
        """One variable's coefficients applied to `(m, k)` columns."""
        coefficients, columns = on_host_if_concrete((self.coefficients, columns))
        return coefficients[variable, 0] + (columns * coefficients[variable, 1:]).sum(axis=1)

    def split(self, points: Any) -> tuple[Any, Any]:
        """Targets' places, and their covariates."""
        first = points.shape[1] - (self.coefficients.shape[-1] - 1)
        return points[:, :first], points[:, first:]
