"""`fit` and `condition` for counts with a log-linear trend."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from jax import Array

from .._core.basics.arrays import diagonal
from .._core.basics.checks import as_choice, require_type
from .._core.basics.flags import Flags, collecting_flags
from .._core.basics.status import raise_on_failure
from .._core.checks.refit import refittable
from .._core.data.base import sites_of
from .._core.data.counts import Counts, exact_only
from .._core.fitting.candidates import Candidates
from .._core.fitting.linear import LinearFit
from .._core.fitting.search import Fit
from .._core.fitting.timed_start import planned_structures
from .._core.model.lmc import LMC, is_calibrated, total_sill
from .._core.model.structures import Structure
from .._core.neighborhoods.neighbors import Nearest
from .._core.papers.pseudo_likelihood import refine
from .._core.papers.vetting import vetted
from .._core.predictors import linear
from .._core.predictors.cokriger import kriging_of
from .._core.runtime.programs import light
from .._core.runtime.progress import waiting
from .._core.solvers.choice import markovian
from .._core.variography.defaults import Binning
from .._limits import require_timeless
from .._wording import Message
from ._cokriger import Regressors, TrendCokriger, require_suitable
from ._regression import standardised, with_coefficients
from ._spatial import Regression

LIKELIHOODS = ("gaussian", "pairwise")


@refittable
@waiting("fitting")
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
    bins: int = 15,
    max_distance: float | None = None,
    calibrate: bool = True,
) -> TrendCokriger:
    """Fit the trend and the covariance of risk over trend, and condition on the data.

    Args:
        data, covariates, family: as for `fit_trend`. The negative binomial is the default
            here because its coefficients are the more accurate when risk varies.
        structures, neighbors, anisotropic, bins, max_distance: as for `jaxpck.fit`.
        likelihood: instead of calibrating, "gaussian" maximises the Gaussian pseudo-likelihood in
            the trend and the model together, for up to a few thousand counts, and "pairwise" its
            sum over pairs of counts.
        cutoff: the largest distance within a pair; by default about 30 sites are in reach.
        exponentiated: use the covariance `exp(C) - 1`, which a positive field can have.
        means: 1 takes the mean of risk over trend as known. By default it is estimated.
        calibrate: as for `jaxpck.fit`; the slopes then take the spatial correlation into account,
            and the variances their error. False fits the trend, and then the residuals' variogram.
    """
    if likelihood is not None:
        as_choice("likelihood", likelihood, LIKELIHOODS)
    if cutoff is not None and likelihood != "pairwise":
        raise ValueError(Message('cutoff goes with `likelihood="pairwise"`'))
    require_suitable(data := exact_only(data))
    require_timeless("a pseudo-likelihood", likelihood and sites_of(data).frame.clock)
    with collecting_flags() as flags:
        regression = Regression.of(data, covariates, family, None, neighbors)
        linear.require_solvable(data, neighbors, planned_structures(structures, exponentiated))
        known = linear.as_means(means, regression.relative(regression.trend))
        binning = Binning(bins, max_distance, anisotropic)
        candidates = Candidates() if exponentiated else Candidates.of(structures, neighbors)
        choices = LinearFit(structures, binning, known, exponentiated, candidates=candidates)
        found = regression.fit(choices, calibrate and likelihood is None)
        if likelihood is not None:
            regression, model = _refined(regression, found.model, likelihood, cutoff)
            found = found._replace(
                model=vetted(model, regression.relative(regression.trend), known)
            )
    return _condition(found, regression, neighbors, known, flags)


def _refined(
    regression: Regression, model: LMC, likelihood: str, cutoff: float | None
) -> tuple[Regression, LMC]:
    """The trend and the model that maximise one of the pseudo-likelihoods together."""
    data, trend, columns = regression.data, regression.trend, regression.columns
    coefficients, model, status = refine(
        data, columns, standardised(trend)[1], model, likelihood, cutoff
    )
    raise_on_failure(status)
    trend = replace(
        with_coefficients(trend, coefficients, None, status), dispersion=_variances(model)
    )
    return regression._replace(trend=trend), model


@light()
def _variances(model: LMC) -> Array:
    return diagonal(total_sill(model, model.sills))


@waiting("conditioning")
def condition(
    model: LMC,
    data: Counts,
    covariates: Any,
    neighbors: int | Nearest | None = None,
    *,
    family: str = "negative_binomial",
    means: Any = None,
) -> TrendCokriger:
    """Fit the trend, and condition a model of the risk over it on the data.

    The arguments are those of `fit`. With a calibrated model the slopes follow its correlation.
    """
    require_type("model", model, LMC, "an LMC, such as trend.fit(...).model")
    require_suitable(data := exact_only(data))
    with collecting_flags() as flags:
        regression = Regression.of(data, covariates, family, None, neighbors)
    known = linear.checked_means(model, regression.relative(regression.trend), means)
    linear.require_solvable(data, neighbors, markovian(model))
    linear.review_terms(model, standardised(regression.trend)[0])
    return _condition(Fit.given(model), regression, neighbors, known, flags)


def _condition(
    fit: Fit,
    regression: Regression,
    neighbors: int | Nearest | None,
    means: Array | None,
    flags: Flags,
) -> TrendCokriger:
    model = fit.model
    trend = regression.under(model)
    relative = regression.relative(trend)
    residual = linear.conditioned(fit, relative, neighbors, means, flags)
    result = TrendCokriger(trend, residual, None, Regressors(regression.columns, regression.family))
    universal = is_calibrated(model) and kriging_of(residual).shares_means and means is None
    if universal and (drifting := regression.drifting(relative)) is not None:
        return replace(result, _drifting=linear.krige(model, drifting, neighbors, None))
    return result
