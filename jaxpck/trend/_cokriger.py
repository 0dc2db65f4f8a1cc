"""Prediction with a trend: krige the ratio of risk to trend, and multiply."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import is_concrete
from .._core.checks import as_choice, variable_index
from .._core.chunks import DEFAULT_MEMORY
from .._core.cokriger import Cokriger
from .._core.counts import Counts
from .._core.export import Place
from .._core.global_cokriger import require_room
from .._core.lmc import LMC
from .._core.neighbors import Nearest
from .._core.prediction import Prediction
from .._core.status import raise_on_failure
from .._core.structures import Structure
from .._core.targets import Targets
from .._core.validation import CrossValidation, HeldOut, score
from .._core.verbs import condition, default_model
from ._likelihood import refine
from ._regression import Trend, fit_trend, mean_risk

METHODS = ("variogram", "gaussian", "pairwise")


class TrendCokriger(eqx.Module):
    """A trend, and the cokriger of the risk relative to it. Make one with `trend.fit`.

    Variances take the trend as known, as De Oliveira's (2013) do.

    Attributes:
        trend: the `Trend`.
        residual: the `Cokriger` of risk over trend.
    """

    trend: Trend
    residual: Cokriger

    @property
    def model(self) -> LMC:
        """The covariance of risk over trend."""
        return self.residual.model

    @property
    def data(self) -> Counts:
        """The counts."""
        assert isinstance(self.residual.data, Counts)
        return self.residual.data._relative_to(None)

    @property
    def status(self) -> Array:
        """A `Status` code."""
        return jnp.where(self.trend.status != 0, self.trend.status, self.residual.status)

    def predict(
        self,
        targets: Any,
        variable: int | str = 0,
        variance: bool = True,
        *,
        covariates: Any = None,
        memory: float = DEFAULT_MEMORY,
    ) -> Prediction:
        """As `Cokriger.predict`, with the covariates at the targets.

        On a grid they have its shape, with the `k` columns last; masked cells may be NaN.
        """
        where = self._targets(targets, covariates)
        ratio = self.residual.predict(targets, variable, variance, memory=memory)
        result = self._times_trend(ratio, where, slice(0, where.shape[0]), variable)
        return result._placed(Place(targets, self.data.crs)) if is_concrete(result) else result

    def stream(
        self,
        targets: Any,
        variable: int | str = 0,
        variance: bool = True,
        *,
        covariates: Any = None,
        memory: float = DEFAULT_MEMORY,
    ) -> Iterator[tuple[slice, Prediction]]:
        """As `Cokriger.stream`."""
        where, parts = (
            self._targets(targets, covariates),
            self.residual.stream(targets, variable, variance, memory=memory),
        )
        return ((rows, self._times_trend(ratio, where, rows, variable)) for rows, ratio in parts)

    def cross_validate(
        self, variable: int | str = 0, folds: Any = None, *, seed: int = 0
    ) -> CrossValidation:
        """As `Cokriger.cross_validate`, in rates. The trend is not estimated again."""
        index, relative = variable_index(variable, self.data.names), self.residual.data
        assert isinstance(relative, Counts) and relative._trend is not None
        held = self.residual._hold_out(index, self.residual._folds(index, folds, seed))
        level = relative._trend[relative._sites.rows[index], index]
        held = HeldOut(
            held.mean * level,
            held.variance * level**2,
            held.residual_variance * level**2,
            held.status,
        )
        result = score(self.data, index, held, self.status)
        raise_on_failure(result.status)
        return result

    def _targets(self, targets: Any, covariates: Any) -> Targets:
        return Targets.of(targets, self.data._sites.frame).with_columns(
            "covariates", self.trend._design, covariates
        )

    def _times_trend(
        self, ratio: Prediction, where: Targets, rows: slice, variable: int | str
    ) -> Prediction:
        kept, index = where.kept(rows), variable_index(variable, self.data.names)
        level = mean_risk(self.trend._standardised, where.columns(rows, kept))[:, index]
        if kept is not None:
            level = jnp.ones(len(kept), level.dtype).at[np.flatnonzero(kept)].set(level)
        level = level.reshape(ratio.mean.shape)
        variance = None if ratio.variance is None else ratio.variance * level**2
        return replace(ratio, mean=ratio.mean * level, variance=variance)

    def __repr__(self) -> str:
        return f"{self.trend!r}\nRelative to it: {self.residual!r}"


def fit(
    data: Counts,
    covariates: Any,
    structures: Sequence[Structure] | None = None,
    neighbors: int | Nearest | None = None,
    *,
    family: str = "negative_binomial",
    method: str = "variogram",
    cutoff: float | None = None,
    exponentiated: bool = False,
    anisotropic: bool = False,
    simple: bool = False,
) -> TrendCokriger:
    """Fit the trend and the covariance of risk over trend, and condition on the data.

    Args:
        data, covariates, family: as for `fit_trend`. The negative binomial is the default
            here because its coefficients are the more accurate when risk varies.
        structures, neighbors, anisotropic: as for `jaxpck.fit`.
        method: "variogram" fits the trend and then the residuals' variogram. From there,
            "gaussian" maximises the Gaussian pseudo-likelihood in both together, for up
            to a few thousand counts, and "pairwise" its sum over pairs of counts.
        cutoff: the largest distance within a pair; by default about 30 sites are in reach.
        exponentiated: use the covariance `exp(C) - 1`, which a positive field can have.
        simple: take the residual's mean to be 1. By default it is estimated.
    """
    as_choice("method", method, METHODS)
    trend = fit_trend(data, covariates, family)
    if neighbors is None:
        require_room(data)
    residuals = trend.residuals(data, covariates)
    model = default_model(
        residuals, structures, anisotropic=anisotropic, exponentiated=exponentiated
    )
    if method != "variogram":
        trend, model = refine(data, covariates, trend, model, method, cutoff)
        residuals = trend.residuals(data, covariates)
    return TrendCokriger(
        trend,
        condition(model, residuals, neighbors, means=np.ones(len(data.names)) if simple else None),
    )
