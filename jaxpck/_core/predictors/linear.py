"""The entry points of linear cokriging: `fit`, `condition`, `cokrige` and `log_likelihood`."""

from collections.abc import Sequence

import numpy as np
from jax import Array

from ..._wording import Either, Message
from ..basics.aliases import ArrayLike
from ..basics.arrays import as_numbers, is_concrete, on_device
from ..basics.checks import require_type
from ..basics.flags import Flags, collecting_flags
from ..basics.messages import warn
from ..basics.status import first_status, raise_on_failure
from ..calendars.clock import TimeLike
from ..checks.refit import refittable
from ..covariates.design import Design
from ..covariates.encoding import CovariatesLike
from ..data.base import Data, host_table, is_relative, kept_apart, sites_of
from ..data.counts import Counts, exact_only
from ..fitting.candidates import Candidates
from ..fitting.linear import LinearFit
from ..fitting.low_rank.rank import as_rank, factor_structures
from ..fitting.search import Fit
from ..fitting.timed_start import planned_structures
from ..inference.likelihood import (
    TOO_LARGE_FOR_A_LIKELIHOOD,
    checked_likelihood,
    gaussian_deviance,
    gaussian_log_likelihood,
)
from ..inference.samples import gaussian_sample
from ..methods.from_all import compiling_ahead, require_room
from ..model.lmc import LMC, estimation_of, factor_count, is_calibrated, require_usable
from ..model.structures import Structure
from ..neighborhoods.neighbors import Nearest
from ..papers.fit_lmc import chosen_structures
from ..results.prediction import Prediction
from ..runtime.progress import waiting
from ..solvers.choice import layout_of_all, markovian
from ..space.grid import TargetsLike
from ..variography.defaults import Binning
from .choice import krige, require_solvable
from .cokriger import Cokriger


def condition(
    model: LMC,
    data: Data,
    neighbors: int | Nearest | None = None,
    *,
    means: ArrayLike | None = None,
) -> Cokriger:
    """Condition a given model on data, factorising once for any number of predictions.

    Args:
        model: the `LMC` of the risks, or of the measured values.
        data: the `Counts` or `Measurements`. Censored counts are left out, with a warning.
        neighbors: None to krige from all the data, a number of nearest sites for each variable, or
            a `Nearest`. Where places recur in time, kriging from all the data uses a Kalman filter.
        means: `(p,)` known means in the units of the rates or values, for simple cokriging. By
            default the means are unknown, which is ordinary cokriging.

    Returns:
        A `Cokriger`, from which to predict and cross-validate.

    Examples:
        >>> model = pck.fit_lmc(pck.variogram(data)).model
        >>> cokriger = pck.condition(model, data, neighbors=16)
        >>> cokriger.predict(grid, "rare").mean.shape
        (20, 20)
    """
    means = checked_means(model, data := exact_only(data), means)
    return conditioned(Fit.given(model), data, neighbors, means, Flags())


def conditioned(
    fit: Fit, data: Data, neighbors: int | Nearest | None, means: Array | None, flags: Flags
) -> Cokriger:
    """Condition a fit's model on data that have been checked, and raise any failure."""
    kriging = krige(fit.model, data, neighbors, means)
    raise_on_failure(status := first_status(fit.status, kriging.status))
    return Cokriger(fit.model, data, status, kriging, fit.record(flags))


def checked_means(model: LMC, data: Data, means: ArrayLike | None) -> Array | None:
    """Check that a model, data and known means go together, and return the `(p,)` means or None."""
    require_type("model", model, LMC, "an LMC, such as fit_lmc(...).model")
    require_type("data", data, Data, "Counts or Measurements")
    if model.logarithmic:
        remedy = Either("jaxpck.lognormal.condition", "--method lognormal")
        raise ValueError(Message("the model is of the log-risk: use {}", remedy))
    require_same_variables(model, data, is_relative(data))
    if not is_relative(data):
        review_terms(model, sites_of(data).design)
    return as_means(means, data)


@refittable
@waiting("fitting")
def fit(
    data: Data,
    structures: Sequence[Structure] | None = None,
    neighbors: int | Nearest | None = None,
    *,
    means: ArrayLike | None = None,
    anisotropic: bool = False,
    bins: int = 15,
    max_distance: float | None = None,
    calibrate: bool = True,
    rank: int | None = None,
) -> Cokriger:
    """Fit a linear model of coregionalisation to the data, and condition on them.

    For counts this is the linear Poisson cokriging of Payares-Garcia et al. (2023). Its predicted
    risks can be negative; `jaxpck.lognormal.fit`, whose risks cannot, is the method that we
    recommend for counts.

    The variograms give a start, from which the Gaussian restricted likelihood (REML) with weak
    priors is maximised. The error in those estimates is added to every variance.

    Args:
        data: the `Counts` or `Measurements`. Censored counts are left out, with a warning.
        structures: the covariance structures. By default a `Nugget` and an `Exponential`; with
            time, a `Nugget` and the three kinds of `SpaceTime`. The data may add to those defaults,
            and the printed fit says what they chose. With time they try a smooth temporal effect, a
            term of each place's own and a yearly season. In space, with `far=True` and over 5,000
            values, they try anisotropy and a second structure. Structures that are given are never
            changed.
        neighbors: None to krige from all the data, a number of nearest sites for each variable, or
            a `Nearest`. Where places recur in time, kriging from all the data uses a Kalman filter.
        means: `(p,)` known means in the units of the rates or values, for simple cokriging. By
            default the means are unknown, which is ordinary cokriging.
        anisotropic: whether to fit each structure's angle and ratio too.
        bins: the number of distance bins in the variograms from which the fit starts.
        max_distance: the end of those bins, which are then equally wide. By default they end at a
            third of the diagonal of the sites' bounding box.
        calibrate: False stops at `fit_lmc`'s least squares, and takes that model as known. It is
            quicker, and with few sites its intervals are too narrow. With time or a `rank`, it only
            leaves out the error in the estimates.
        rank: for many variables, the number of the spatial factors that they share. Each factor has
            its own scale, and each variable a nugget of its own. A factor is `Exponential`, and
            with time a `SpaceTime` of two of those. Each given structure but a nugget becomes
            `rank` factors.

    Returns:
        A `Cokriger`, which holds the fitted `model`, and from which to predict and cross-validate.

    Examples:
        >>> cokriger = pck.fit(data)
        >>> cokriger.model.sills.shape  # two structures, for two variables
        (2, 2, 2)
        >>> cokriger.predict(grid, "rare").mean.shape
        (20, 20)
    """
    require_type("data", data, Data, "Counts or Measurements")
    data, candidates = exact_only(data), Candidates.of(structures, neighbors)
    if rank := as_rank(rank, len(data.names)):
        structures, rank = factor_structures(structures, rank, bool(sites_of(data).frame.clock))
        candidates = Candidates()
    require_solvable(data, neighbors, planned_structures(structures), rank=rank)
    binning, known = Binning(bins, max_distance, anisotropic), as_means(means, data)
    wanted = neighbors is None and not (anisotropic or rank)
    with (
        collecting_flags() as flags,
        compiling_ahead(chosen_structures(structures), data, known, wanted),
    ):
        plan = LinearFit(structures, binning, known, candidates=candidates, rank=rank)
        found = plan.run(data, calibrate)
    return conditioned(found, data, neighbors, known, flags)


def log_likelihood(model: LMC, data: Data, *, means: ArrayLike | None = None) -> Array:
    """Compute the Gaussian log-likelihood of a model, with all its constants.

    This is the log-density of the measurements, or of the rates with their Poisson noise. It works
    under `jit` and `vmap`, and has derivatives of any order in the model, the means and the data.
    It factorises one matrix of all the values, or for places that recur in time runs a Kalman
    filter. Exact measurements at one place count once, as the mean that `Measurements` makes of
    them.

    Args:
        model: the `LMC` of the risks, or of the measured values.
        data: the `Counts` or `Measurements`. Censored counts are left out, with a warning.
        means: `(p,)` known means. By default the means, and any drift, are those that make the data
            most likely under this model.

    Returns:
        The log-likelihood, a scalar. Traced values that are not valid give NaN.
    """
    means = checked_means(model, data := exact_only(data), means)
    if isinstance(data, Counts) and data.joint is not None:  # only a row's own noise links them
        data = kept_apart(data, np.arange(len(data.counts))[:, None])
    require_room(
        data,
        markovian(model),
        advice=TOO_LARGE_FOR_A_LIKELIHOOD,
        rank=(rank := factor_count(model)),
    )
    sites, table = sites_of(data), host_table(data)
    scaled = gaussian_sample(model, table, sites.drift, means, None)
    layout = layout_of_all(sites, scaled.sample, sites.size, markovian(model), rank=rank)
    deviance = gaussian_deviance(scaled, layout)
    return checked_likelihood(gaussian_log_likelihood(deviance, scaled.spread, data), model, table)


def cokrige(
    model: LMC,
    data: Data,
    targets: TargetsLike,
    variable: int | str = 0,
    neighbors: int | Nearest | None = None,
    *,
    means: ArrayLike | None = None,
    variance: bool = True,
    drift: CovariatesLike | None = None,
    block: ArrayLike | None = None,
    time: "TimeLike | None" = None,
) -> Prediction:
    """Predict one variable from a given model: `condition` and `Cokriger.predict` in one call.

    Args:
        model: the `LMC` of the risks, or of the measured values.
        data: the `Counts` or `Measurements`.
        targets: `(m, d)` coordinates in the units of the data's, GeoPandas points, or a `Grid`.
        variable: the index or the name of the variable.
        neighbors: None to krige from all the data, a number of nearest sites for each variable, or
            a `Nearest`. Where places recur in time, kriging from all the data uses a Kalman filter.
        means: `(p,)` known means in the units of the rates or values, for simple cokriging. By
            default the means are unknown, which is ordinary cokriging.
        variance: False returns the mean alone, which is faster.
        drift: `(m, k)` drift terms at the targets, if the data have any. On a grid they have its
            shape, with the `k` columns last.
        block: to predict means over blocks centred on the targets, the blocks' sides, or `(b, d)`
            offsets of equally weighted points. They are in the coordinates' units, or in kilometres
            for sites in degrees.
        time: if the data have times, one time for all the targets, or one for each.

    Returns:
        A `Prediction` whose `mean` and `variance` have shape `(m,)`, or the shape of the grid. A
        risk is in cases per unit of exposure.
    """
    return condition(model, data, neighbors, means=means).predict(
        targets, variable, variance, drift=drift, block=block, time=time
    )


def require_same_variables(model: LMC, data: Data, relative: bool) -> None:
    """Refuse a model that was made for other data.

    Args:
        relative: whether the data's risks are taken relative to a trend.
    """
    if (p := model.sills.shape[-1]) != len(data.names):
        raise ValueError(f"the model has {p} variables and the data have {len(data.names)}")
    require_usable(model, sites_of(data).frame, sites_of(data).points)
    if (model.names or model.relative) and model.relative != relative:
        kinds = "the risk itself", "the risk relative to a trend"
        raise ValueError(
            f"the model is of {kinds[model.relative]}, and the data are of {kinds[relative]}: "
            "use it with the covariates that it was fitted with, if any"
        )
    for index, name in enumerate(model.names or ()):
        if name in data.names and data.names[index] != name:
            raise ValueError(
                f"the model's variables are {model.names} and the data's are {data.names}: "
                "put the columns in the model's order"
            )


def review_terms(model: LMC, design: Design | None) -> None:
    """Warn if a fitted model is used with other terms in the mean than it was fitted with."""
    found, terms = estimation_of(model), design.names if design else ()
    if (is_calibrated(model) or found.family) and set(found.terms) != set(terms):
        fitted, used = (", ".join(x) or "no covariate" for x in (found.terms, terms))
        warn(f"the model was fitted with {fitted}, and is used with {used}")


def as_means(value: ArrayLike | None, data: Data) -> Array | None:
    """Check the user's known means, and return them as `(p,)`; None if they are unknown.

    One number serves for several variables only where each is relative to its own trend.
    """
    if value is None:
        return None
    if sites_of(data).design is not None:
        raise ValueError("give either known means or a drift, not both")
    means, p = as_numbers("means", value), len(data.names)
    shapes = [(p,), ()] if p == 1 or is_relative(data) else [(p,)]
    if means.shape not in shapes or (is_concrete(means) and not np.isfinite(means).all()):
        raise ValueError(f"means must be {p} finite numbers, one a variable, got {value!r}")
    if is_relative(data) and is_concrete(means) and not ((means > 0.1) & (means < 10)).all():
        raise ValueError(f"means are here of the risk over its trend, so near 1, got {value!r}")
    return on_device(means + np.zeros(p, means.dtype))
