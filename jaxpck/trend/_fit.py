"""`fit` and `condition` for counts with a log-linear trend."""

from collections.abc import Sequence
from dataclasses import replace

from jax import Array

from .._core.basics.aliases import ArrayLike
from .._core.basics.arrays import diagonal
from .._core.basics.checks import as_choice, require_type
from .._core.basics.flags import Flags, collecting_flags
from .._core.basics.status import raise_on_failure
from .._core.checks.refit import refittable
from .._core.covariates.encoding import CovariatesLike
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
    covariates: CovariatesLike,
    structures: Sequence[Structure] | None = None,
    neighbors: int | Nearest | None = None,
    *,
    family: str = "negative_binomial",
    likelihood: str | None = None,
    cutoff: float | None = None,
    exponentiated: bool = False,
    anisotropic: bool = False,
    means: ArrayLike | None = None,
    bins: int = 15,
    max_distance: float | None = None,
    calibrate: bool = True,
) -> TrendCokriger:
    """Fit a log-linear trend and the covariance of risk over trend, and condition on the counts.

    The risk is `exp(coefficients @ [1, covariates])` times a field of mean 1, which is predicted by
    linear Poisson cokriging (De Oliveira 2013).

    Args:
        data: the `Counts`. Censored counts are left out, with a warning.
        covariates: `(n,)` or `(n, k)` numbers, a data frame, whose text columns are categories, or
            a `Formula`. The intercept is added.
        structures: the covariance structures of risk over trend. By default a `Nugget` and an
            `Exponential`; with time, a `Nugget` and the three kinds of `SpaceTime`. The data may
            add to the defaults, as `jaxpck.fit` describes.
        neighbors: None to krige from all the data, a number of nearest sites for each variable, or
            a `Nearest`. Where places recur in time, kriging from all the data uses a Kalman filter.
        family: the family of the regression that estimates the trend: "negative_binomial" (R's
            `glm.nb`), the default because its coefficients are the more accurate when risk varies,
            or "poisson" (`glm`). With either, the kriging is linear and the counts are Poisson
            given their risks. So this differs from `family` in `jaxpck.lognormal.fit`, which sets
            the distribution of the counts. Calibration or a `likelihood` takes that regression as
            its start, and estimates the slopes again.
        likelihood: instead of calibrating, "gaussian" maximises the Gaussian pseudo-likelihood in
            the trend and the model together, for up to a few thousand counts, and "pairwise" its
            sum over pairs of counts.
        cutoff: for the pairwise likelihood, the largest distance within a pair. By default about 30
            sites are in reach.
        exponentiated: use the covariance `exp(C) - 1`, which a positive field can have.
        anisotropic: whether to fit each structure's angle and ratio too.
        means: 1 takes the mean of risk over trend as known, for simple kriging. By default it is
            estimated.
        bins: the number of distance bins in the variograms from which the fit starts.
        max_distance: the end of those bins, which are then equally wide. By default they end at a
            third of the diagonal of the sites' bounding box.
        calibrate: True maximises the restricted likelihood (REML) with weak priors. The slopes then
            take the spatial correlation into account, and the variances include the error in the
            estimates. False fits the trend, and then the residuals' variogram, and takes both as
            known.

    Returns:
        A `TrendCokriger`, which holds the fitted `trend` and `model`. Its `predict` needs the
        covariates at the targets.

    Examples:
        >>> poverty = np.sin(coords[:, 0] / 3)
        >>> with_trend = pck.trend.fit(data, poverty)
        >>> with_trend.trend.coefficients.shape  # an intercept and a slope for each variable
        (2, 2)
        >>> with_trend.predict(coords[:5], "rare", covariates=poverty[:5]).mean.shape
        (5,)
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
    """The `(p,)` variances of risk over trend under a model."""
    return diagonal(total_sill(model, model.sills))


@waiting("conditioning")
def condition(
    model: LMC,
    data: Counts,
    covariates: CovariatesLike,
    neighbors: int | Nearest | None = None,
    *,
    family: str = "negative_binomial",
    means: ArrayLike | None = None,
) -> TrendCokriger:
    """Fit a log-linear trend, and condition a given model of risk over trend on the counts.

    With a calibrated model the slopes take its spatial correlation into account.

    Args:
        model: the `LMC` of risk over trend, such as the `model` of a `TrendCokriger`.
        data: the `Counts`. Censored counts are left out, with a warning.
        covariates: `(n,)` or `(n, k)` numbers, a data frame, whose text columns are categories, or
            a `Formula`. The intercept is added.
        neighbors: None to krige from all the data, a number of nearest sites for each variable, or
            a `Nearest`. Where places recur in time, kriging from all the data uses a Kalman filter.
        family: the family of the regression that estimates the trend: "negative_binomial" or
            "poisson". With either, the kriging is linear and the counts are Poisson given their
            risks, unlike with `family` in `jaxpck.lognormal`.
        means: 1 takes the mean of risk over trend as known, for simple kriging. By default it is
            estimated.

    Returns:
        A `TrendCokriger`, whose `predict` needs the covariates at the targets.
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
    """Krige the risk relative to the trend that suits a fit's model.

    A calibrated model takes the covariates as a drift where it can (universal kriging), so that the
    variances include the slopes' error.
    """
    model = fit.model
    trend = regression.under(model)
    relative = regression.relative(trend)
    residual = linear.conditioned(fit, relative, neighbors, means, flags)
    result = TrendCokriger(trend, residual, None, Regressors(regression.columns, regression.family))
    universal = is_calibrated(model) and kriging_of(residual).shares_means and means is None
    if universal and (drifting := regression.drifting(relative)) is not None:
        return replace(result, _drifting=linear.krige(model, drifting, neighbors, None))
    return result
