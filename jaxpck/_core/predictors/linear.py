"""The entry points that lead to a `Cokriger` or a `Prediction`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from ..._wording import Either, Message
from ..basics.arrays import as_numbers, is_concrete, is_eager, on_device
from ..basics.checks import require_type
from ..basics.messages import warn
from ..basics.status import raise_on_failure
from ..covariates.design import Design
from ..data.base import Data, is_relative, sites_of
from ..data.counts import Counts
from ..fitting.fit_lmc import chosen_structures, fit_lmc
from ..likelihood.calibration import Start, calibrated, or_least_squares
from ..methods.from_all import compiling_ahead, condition_globally, require_room
from ..methods.from_nearest import condition_locally
from ..methods.kriging import PointKriging
from ..model.lmc import LMC, estimation_of, has_nugget, is_calibrated, require_usable
from ..model.structures import Structure
from ..neighborhoods.neighbors import Nearest, as_nearest
from ..results.prediction import Prediction
from ..runtime.progress import waiting
from ..variography.defaults import Binning, default_variogram
from .cokriger import Cokriger
from .vetting import require_unrefuted, vetted


def condition(
    model: LMC, data: Data, neighbors: int | Nearest | None = None, *, means: Any = None
) -> Cokriger:
    """Condition a model on data, factorising once for any number of predictions.

    Args:
        model: the covariance of the risks.
        data: `Counts` or `Measurements`.
        neighbors: None for all the data, a number of nearest sites for each variable,
            or a `Nearest`.
        means: `(p,)` known means, for simple cokriging. By default the means are
            unknown: ordinary cokriging.
    """
    means = checked_means(model, data, means)
    kriging = krige(model, data, neighbors, means)
    raise_on_failure(kriging.status)
    return Cokriger(model, data, kriging.status, kriging)


def checked_means(model: LMC, data: Data, means: Any) -> Array | None:
    """The means, once the three are seen to go together."""
    require_type("model", model, LMC, "an LMC, such as fit_lmc(...).model")
    require_type("data", data, Data, "Counts or Measurements")
    if model.logarithmic:
        remedy = Either("jaxpck.lognormal.condition", "--method lognormal")
        raise ValueError(Message("the model is of the log-risk: use {}", remedy))
    require_same_variables(model, data, is_relative(data))
    if not is_relative(data):
        review_terms(model, sites_of(data).design)
    return as_means(means, data)


def krige(
    model: LMC, data: Data, neighbors: int | Nearest | None, means: Array | None
) -> PointKriging:
    """`condition`, for a method that has made its own checks and reads the status."""
    if neighbors is None:
        return condition_globally(model, data, means)
    return condition_locally(model, data, means, as_nearest(neighbors))


@waiting("fitting")
def fit(
    data: Data,
    structures: Sequence[Structure] | None = None,
    neighbors: int | Nearest | None = None,
    *,
    means: Any = None,
    anisotropic: bool = False,
    bins: int = 15,
    max_distance: float | None = None,
    calibrate: bool = True,
) -> Cokriger:
    """Fit a model to the data, and condition on them.

    The variograms give a start, from which the restricted likelihood with weak priors is
    maximised. The error in those estimates is added to every variance.

    Args:
        data, neighbors, means: as for `condition`.
        structures: by default a `Nugget` and an `Exponential`; with time, a `Nugget` and the
            three kinds of `SpaceTime`.
        anisotropic: fit each structure's angle and ratio too.
        bins, max_distance: as for `variogram`.
        calibrate: False stops at `fit_lmc`'s least squares, and takes that model as known. It is
            quicker, and with few sites its intervals are too narrow. With time, it only leaves
            out the error in the estimates.
    """
    require_type("data", data, Data, "Counts or Measurements")
    if neighbors is None:
        require_room(data)
    binning, known = Binning(bins, max_distance, anisotropic), as_means(means, data)
    wanted = neighbors is None and not anisotropic
    with compiling_ahead(chosen_structures(structures), data, known, wanted):
        model = fitted_model(data, structures, binning, known, calibrate)
    return condition(model, data, neighbors, means=means)


def fitted_model(
    data: Data,
    structures: Sequence[Structure] | None,
    binning: Binning,
    means: Array | None,
    calibrate: bool,
    exponentiated: bool = False,
) -> LMC:
    """The model that `fit` finds."""

    def by_likelihood() -> LMC:
        start = Start.of(data, structures, binning, exponentiated)
        if not isinstance(data, Counts) and not has_nugget(start.model) and is_eager(start, data):
            # A likelihood would explain the noise in exact values by a range that is too short.
            start = start._replace(model=vetted(start.model, data, means))
        return require_unrefuted(calibrated(start, data, means), data, means)

    def by_least_squares() -> LMC:
        found = fit_lmc(default_variogram(data, binning), structures, exponentiated=exponentiated)
        return vetted(found.model, data, means)

    if sites_of(data).frame.clock:  # there is no least-squares fit to fall back on
        start = Start.of(data, structures, binning, exponentiated)
        return require_unrefuted(calibrated(start, data, means, final=calibrate), data, means)
    return or_least_squares(calibrate, by_likelihood, by_least_squares)


def cokrige(
    model: LMC,
    data: Data,
    targets: Any,
    variable: int | str = 0,
    neighbors: int | Nearest | None = None,
    *,
    means: Any = None,
    variance: bool = True,
    drift: Any = None,
    block: Any = None,
    time: Any = None,
) -> Prediction:
    """`condition` and `Cokriger.predict` in one call."""
    return condition(model, data, neighbors, means=means).predict(
        targets, variable, variance, drift=drift, block=block, time=time
    )


def require_same_variables(model: LMC, data: Data, relative: bool) -> None:
    """Refuse a model that was made for other data. Those that are `relative` have a trend."""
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


def as_means(value: Any, data: Data) -> Array | None:
    """One number serves for all the variables only where each is relative to its own trend."""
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
