"""Predictions of the risk, from a cokriger of its logarithm."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import divide, is_concrete, safe_sqrt
from .._core.cokriger import Cokriger
from .._core.counts import Counts
from .._core.design import Design, coefficient_table, in_user_units
from .._core.linked import Linked, log_trend
from .._core.lmc import LMC
from .._core.prediction import LogNormalPrediction, Prediction
from .._core.streaming import Request
from .._core.validation import HeldOut


class LogCokriger(Linked):
    """A log-Gaussian model conditioned on counts. Make one with `fit` or `condition`.

    Predictions are of the risk itself, with log-normal intervals. Their mean needs the
    variance of the logarithm, so `variance=False` saves no time.

    Attributes:
        model: the `LMC` of the log-risks.
        data: the counts.
        status: a `Status` code.
    """

    model: LMC
    data: Counts
    status: Array
    _linear: Cokriger
    _design: Design | None
    _columns: Array | None
    _beta: Array

    @property
    def coefficients(self) -> Array:
        """`(p, 1 + k)` of the mean log-risk, intercept first."""
        return in_user_units(self._beta, self._design)

    @property
    def terms(self) -> tuple[str, ...]:
        """The name of each coefficient."""
        return "intercept", *(self._design.names if self._design else ())

    def _linear_request(self, request: Request) -> Request:
        return super()._linear_request(request)._replace(variance=True)

    def _link(self, mean: Any, variance: Any, columns: Any, variable: int) -> tuple[Any, Any]:
        xp = np if isinstance(mean, np.ndarray) else jnp
        if not self._linear._problem.ordinary:  # the trend was taken off the working values
            mean = mean + log_trend(self._beta[variable], columns)
        if variance is None:
            return xp.exp(mean), None
        risk = xp.exp(mean + variance / 2)
        return risk, risk**2 * xp.expm1(variance)

    def _hold_out_rows(self, variable: int, folds: np.ndarray) -> HeldOut:
        return _as_risk(self, self._linear._hold_out_rows(variable, folds), variable)

    def _prediction(self, mean: Array, variance: Array | None, status: Array) -> Prediction:
        return LogNormalPrediction(mean, variance, status)

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.status):
            return eqx.tree_pformat(self)
        means = coefficient_table(self.terms, self.data.names, self.coefficients)
        return f"Log-Gaussian cokriger of {self.data!r}\nMean log-risk\n{means}\n{self.model!r}"


@partial(jax.jit, static_argnames="variable")
def _as_risk(fitted: LogCokriger, held: HeldOut, variable: int) -> HeldOut:
    """Held-out predictions of the risk, from those of its logarithm."""
    sites, columns = fitted.data._sites, fitted._columns
    rows = sites.seen[variable]
    terms = jnp.zeros((len(rows), 0), held.mean.dtype) if columns is None else columns[rows]
    mean, variance = fitted._link(held.mean, held.variance, terms, variable)
    pools = rows if sites.repeats is None else sites.repeats.pool[rows]
    # The working values' noise is that at the fitted risk, and a held-out count's at `mean`.
    risk = divide(fitted._linear.data._row_table().weight, fitted.data._table().weight)
    shared = held.shared * mean * safe_sqrt(mean * risk[pools, variable])
    noise = divide(mean, fitted.data._row_table().weight[rows, variable])
    return HeldOut(mean, variance, shared, held.status, noise)
