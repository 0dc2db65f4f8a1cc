"""Prediction with a trend: krige the ratio of risk to trend, and multiply."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.checks import as_choice, require_type
from .._core.cokriger import Cokriger
from .._core.counts import Counts
from .._core.data import Data
from .._core.design import Design
from .._core.global_cokriger import require_room
from .._core.linked import Linked, log_trend
from .._core.lmc import LMC
from .._core.neighbors import Nearest
from .._core.structures import Structure
from .._core.validation import HeldOut
from .._core.verbs import checked_means, condition, default_model
from .._core.vetting import vetted
from ._likelihood import refine
from ._regression import Trend, fit_trend

LIKELIHOODS = ("gaussian", "pairwise")


class TrendCokriger(Linked):
    """A trend, and the cokriger of the risk relative to it. Make one with `trend.fit`.

    Variances take the trend as known, as De Oliveira's (2013) do.

    Attributes:
        trend: the `Trend`.
        residual: the `Cokriger` of risk over trend.
    """

    trend: Trend
    residual: Cokriger

    def __check_init__(self) -> None:
        require_no_drift(self.residual.data)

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

    @property
    def _linear(self) -> Cokriger:
        return self.residual

    @property
    def _design(self) -> Design:
        return self.trend._design

    def _link(self, mean: Any, variance: Any, columns: Any, variable: int) -> tuple[Any, Any]:
        xp = np if isinstance(mean, np.ndarray) else jnp
        level = xp.exp(log_trend(self.trend._standardised[variable], columns))
        return mean * level, None if variance is None else variance * level**2

    def _hold_out_rows(self, variable: int, folds: np.ndarray) -> HeldOut:
        relative, held = self.residual.data, self.residual._hold_out_rows(variable, folds)
        assert isinstance(relative, Counts)
        return _times_trend(relative, held, variable)

    def __repr__(self) -> str:
        return f"{self.trend!r}\nRelative to it: {self.residual!r}"


def require_no_drift(data: Data) -> None:
    """`predict` takes one set of terms at the targets."""
    if data._sites.design is not None:
        raise ValueError(
            "counts with a drift cannot have a trend too: leave out drift=, and add its "
            "columns to the covariates"
        )


@partial(jax.jit, static_argnames="variable")
def _times_trend(relative: Counts, held: HeldOut, variable: int) -> HeldOut:
    assert relative._trend is not None
    rows = relative._sites.seen[variable]
    level, noise = relative._trend[rows, variable], relative._row_table().noise
    variance, shared, own = (x * level**2 for x in (*held[1:3], noise[rows, variable, variable]))
    return HeldOut(held.mean * level, variance, shared, held.status, own)


def fit(
    data: Counts,
    covariates: Any,
    structures: Sequence[Structure] | None = None,
    neighbors: int | Nearest | None = None,
    *,
    family: str = "negative_binomial",
    likelihood: str | None = None,
    cutoff: float | None = None,
    exponentiated: bool = False,
    anisotropic: bool = False,
    means: Any = None,
) -> TrendCokriger:
    """Fit the trend and the covariance of risk over trend, and condition on the data.

    Args:
        data, covariates, family: as for `fit_trend`. The negative binomial is the default
            here because its coefficients are the more accurate when risk varies.
        structures, neighbors, anisotropic: as for `jaxpck.fit`.
        likelihood: by default the trend is fitted, and then the residuals' variogram. From
            there, "gaussian" maximises the Gaussian pseudo-likelihood in both together, for
            up to a few thousand counts, and "pairwise" its sum over pairs of counts.
        cutoff: the largest distance within a pair; by default about 30 sites are in reach.
        exponentiated: use the covariance `exp(C) - 1`, which a positive field can have.
        means: 1 takes the mean of risk over trend as known. By default it is estimated.
    """
    if likelihood is not None:
        as_choice("likelihood", likelihood, LIKELIHOODS)
    if cutoff is not None and likelihood != "pairwise":
        raise ValueError('cutoff goes with likelihood="pairwise"')
    require_type("data", data, Counts, "Counts")
    require_no_drift(data)
    trend = fit_trend(data, covariates, family)
    if neighbors is None:
        require_room(data)
    residuals = trend.residuals(data, covariates)
    model = default_model(
        residuals, structures, anisotropic=anisotropic, exponentiated=exponentiated
    )
    if likelihood is not None:
        trend, model = refine(data, covariates, trend, model, likelihood, cutoff)
        residuals = trend.residuals(data, covariates)
    model = vetted(model, residuals, checked_means(model, residuals, means))
    return TrendCokriger(trend, condition(model, residuals, neighbors, means=means))
