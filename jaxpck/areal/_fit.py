"""`variogram`, `condition` and `fit` for counts by area."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array
from scipy.spatial import KDTree

from .._core.basics.aliases import ArrayLike
from .._core.basics.arrays import concrete, is_concrete, known, on_device
from .._core.basics.checks import require_type
from .._core.basics.flags import Flags, collecting_flags
from .._core.basics.status import first_status, raise_on_failure
from .._core.checks.refit import refittable
from .._core.covariates.encoding import CovariatesLike
from .._core.data.base import Data, sites_of, with_sites
from .._core.data.counts import exact_only, require_counts
from .._core.fitting.linear import Geometry, LinearFit
from .._core.fitting.search import Fit
from .._core.methods.from_all import MATRICES, require_room
from .._core.methods.from_nearest import prepare_locally
from .._core.model.lmc import LMC, as_structures, is_calibrated
from .._core.model.structures import Structure
from .._core.neighborhoods.neighbors import Nearest, as_nearest, is_far
from .._core.neighborhoods.search import Search
from .._core.papers.fit_lmc import chosen_structures
from .._core.predictors.linear import as_means, checked_means, review_terms
from .._core.runtime.chunks import DEFAULT_MEMORY
from .._core.runtime.progress import waiting
from .._core.systems.solver import System
from .._core.systems.standardised import Standardised
from .._core.variography.defaults import Binning
from .._core.variography.variogram import Variogram
from .._limits import require_allowed, require_timeless
from ..trend._cokriger import require_suitable
from ..trend._regression import as_trend_family, standardised
from ..trend._spatial import Regression
from ._areas import Areas
from ._averages import between
from ._cokriger import ArealCokriger
from ._kriging import ByArea, FromAllAreas, FromNearestAreas
from ._regularise import areal_variogram
from ._support import Support, covering
from ._systems import factorize_areas, factorize_some


class _Arranged(NamedTuple):
    """Data and their support, checked against each other and ready for kriging.

    Attributes:
        support: the user's support, with at least one point for every row of the data.
        areas: that support in the data's frame.
        centred: the data, placed at the areas' centres of population. With covariates they are
            relative to the trend.
        regression: the regression on the covariates, or None if there are none.
    """

    support: Support
    areas: Areas
    centred: Data
    regression: Regression | None


def variogram(
    data: Data,
    support: Support,
    bins: int = 15,
    max_distance: float | None = None,
    *,
    anisotropic: bool = False,
) -> Variogram:
    """The empirical variogram of data by area, at the distances between centres of population.

    `jaxpck.fit_lmc` deconvolves it: the result is the model at points that, averaged over these
    areas, fits it best.

    Args:
        data: `Counts` or `Measurements`, with a row for each area.
        support: where each area's people live.
        bins: the number of distance classes.
        max_distance: the end of the last class, with the default of `jaxpck.variogram`.
        anisotropic: estimate the variogram in four directions.

    Returns:
        A `Variogram`, which also holds the weights that average a model over the areas.
    """
    _, areas, centred, _ = arrange(exact_only(data), support)
    return areal_variogram(centred, areas, Binning(bins, max_distance, anisotropic))


def condition(
    model: LMC,
    data: Data,
    support: Support,
    neighbors: int | Nearest | None = None,
    *,
    means: ArrayLike | None = None,
    memory: float = DEFAULT_MEMORY,
    covariates: CovariatesLike | None = None,
    family: str = "negative_binomial",
) -> ArealCokriger:
    """Condition a given point-scale model on data by area.

    Args:
        model: the covariance of the risk at points; with covariates, of the risk divided by its
            trend.
        data: `Counts` or `Measurements`, with a row for each area. A row's drift terms are their
            means over that area.
        support: where each area's people live.
        neighbors: None for all the areas, a number of nearest areas for each variable, or a
            `Nearest`. Nearness is between centres of population.
        means: `(p,)` known means, for simple cokriging. By default they are unknown.
        memory: bytes of working arrays while the covariances are averaged.
        covariates: `(n,)`, `(n, k)` or a data frame with a row for each area, for a log-linear
            trend in the risk of counts.
        family: "negative_binomial" or "poisson", the family of the regression that estimates the
            trend in `covariates`. It has no other effect: the kriging stays linear. In
            `lognormal.fit`, by contrast, `family` is the counts' distribution given the field.

    Returns:
        An `ArealCokriger`, which predicts at points, on a grid or for areas.
    """
    with collecting_flags() as flags:
        arranged = arrange(data := exact_only(data), support, covariates, family)
    means = checked_means(model, arranged.centred, means)
    if arranged.regression is not None:
        review_terms(model, standardised(arranged.regression.trend)[0])
    if model.exponentiated:
        raise ValueError("the areal method needs a plain LMC, not one of exp(C) - 1")
    return _condition(Fit.given(model), data, arranged, neighbors, means, memory, flags)


@refittable
@waiting("fitting")
def fit(
    data: Data,
    support: Support,
    structures: Sequence[Structure] | None = None,
    neighbors: int | Nearest | None = None,
    *,
    means: ArrayLike | None = None,
    covariates: CovariatesLike | None = None,
    family: str = "negative_binomial",
    anisotropic: bool = False,
    bins: int = 15,
    max_distance: float | None = None,
    calibrate: bool = True,
) -> ArealCokriger:
    """Fit the model of the risk at points to data by area, and condition on the areas.

    An area's risk is the population-weighted mean of the risk at its points. The kriging is linear,
    so a prediction can be negative; `lognormal.fit(data, support=support)` gives positive ones.

    Args:
        data: `Counts` or `Measurements`, with a row for each area. A row's drift terms are their
            means over that area.
        support: where each area's people live.
        structures: those of the model at points. The default is one `Exponential`, with a `Nugget`
            only if every area is a single point.
        neighbors: None for all the areas, a number of nearest areas for each variable, or a
            `Nearest`. Nearness is between centres of population.
        means: `(p,)` known means, for simple cokriging. By default they are unknown.
        covariates: `(n,)`, `(n, k)` or a data frame with a row for each area, for a log-linear
            trend in the risk of counts. The risk divided by that trend is then kriged.
        family: "negative_binomial" or "poisson", the family of the regression that estimates the
            trend in `covariates`. It has no other effect: the kriging stays linear. In
            `lognormal.fit`, by contrast, `family` is the counts' distribution given the field.
        anisotropic: fit each structure's angle and ratio too.
        bins, max_distance: the classes of the variogram that gives the start, as for
            `areal.variogram`.
        calibrate: maximise the restricted likelihood with weak priors, and add the error in the
            estimates to every variance. False deconvolves the variogram and takes that model as
            known: `areal.variogram`, `jaxpck.fit_lmc` and `areal.condition` in one call.

    Returns:
        An `ArealCokriger`, which predicts at points, on a grid or for areas.

    Examples:
        >>> homes = np.concatenate([coords - 0.3, coords + 0.3])  # two for each of 60 areas
        >>> support = pck.areal.Support(homes, population=1, area=np.tile(np.arange(60), 2))
        >>> by_area = pck.areal.fit(data, support)
        >>> by_area.predict(grid).mean.shape, by_area.predict(support).mean.shape
        ((20, 20), (60,))
    """
    data = exact_only(data)
    with collecting_flags() as flags:
        _, areas, centred, regression = arranged = arrange(data, support, covariates, family)
        structures = chosen_structures(structures, areas.sizes.max() > 1)
        require_allowed("areal", "distant sites as group means", is_far(neighbors))
        if neighbors is None:
            _require_room(centred, structures)
        known = as_means(means, centred)
        geometry = Geometry(
            areas.nodes,
            lambda data, binning: areal_variogram(data, areas, binning),
            partial(_factorise_some, areas, known),
        )
        choices = LinearFit(
            structures, Binning(bins, max_distance, anisotropic), known, geometry=geometry
        )
        found = (
            regression.fit(choices, calibrate) if regression else choices.run(centred, calibrate)
        )
    return _condition(found, data, arranged, neighbors, known, DEFAULT_MEMORY, flags)


def _condition(
    fit: Fit,
    data: Data,
    arranged: _Arranged,
    neighbors: int | Nearest | None,
    means: Array | None,
    memory: float,
    flags: Flags,
) -> ArealCokriger:
    """Build the cokriger. Under a calibrated model the trend's slopes are estimated again."""
    model = fit.model
    support, areas, centred, regression = arranged
    data = with_sites(data, replace(sites_of(centred), points=sites_of(data).points))
    trend = None if regression is None else regression.trend
    if regression is not None and is_calibrated(model):
        relative = regression.relative(trend := regression.spatial(model))
        drifting = regression.drifting(relative) if neighbors is None and means is None else None
        centred = relative if drifting is None else drifting
    kriging = krige_areas(model, centred, support, areas, neighbors, means, memory)
    status = first_status(0 if trend is None else trend.status, fit.status, kriging.status)
    raise_on_failure(status)
    return ArealCokriger(model, data, status, support, trend, kriging, centred, fit.record(flags))


def krige_areas(
    model: LMC,
    centred: Data,
    support: Support,
    areas: Areas,
    neighbors: int | Nearest | None,
    means: Array | None,
    memory: float = DEFAULT_MEMORY,
) -> ByArea:
    """Set up kriging from all the areas or from the nearest, with data at the areas' centres.

    A failure is not raised here: the caller reads the result's `status`.
    """
    (status, problem), sites = prepare_locally(model, centred, means, False), sites_of(centred)
    require_allowed("areal", "distant sites as group means", is_far(neighbors))
    if neighbors is not None:
        search = Search(sites_of(centred), as_nearest(neighbors))
        return FromNearestAreas(sites, status, problem, support, areas, search)
    _require_room(centred, model.structures)
    correlations = between(problem.model.structures, areas, areas, memory)
    status, system = factorize_areas(problem, correlations, problem.table.stacked()[0])
    return FromAllAreas(sites, status, problem, support, areas, correlations, system)


def _require_room(data: Data, structures: Sequence[Structure] | Structure) -> None:
    """Refuse data whose dense system would not fit in memory.

    Each structure holds its correlations between all the rows, and again between the values.
    """
    rows = len(sites_of(data).points) / sites_of(data).size
    require_room(data, None, MATRICES + len(as_structures(structures)) * (1 + 2 * rows**2))


def _factorise_some(
    areas: Areas, means: Array | None, model: LMC, data: Data
) -> tuple[Array, Standardised, System]:
    """Factorise the system of the rows that `data` list, averaging over no other area."""
    problem = prepare_locally(model, data, means, False)[1]
    status, system, _ = factorize_some(
        replace(problem, table=replace(problem.table, rows=sites_of(data).rows)), areas
    )
    return status, problem, system


def arrange(
    data: Data, support: Support, covariates: CovariatesLike | None = None, family: str = "poisson"
) -> _Arranged:
    """Check that the data and the support go together, and fit any trend."""
    family = as_trend_family(family, "areal")
    require_type("data", data, Data, "Counts or Measurements")
    require_type("support", support, Support, "an areal.Support")
    require_timeless("a support", sites_of(data).frame.clock)
    if known(sites_of(data).points) is None or not is_concrete(sites_of(data).frame):
        raise ValueError("areas are arranged on the host: close over the coordinates, as constants")
    support = covering(support, concrete(data.coords), data.crs)
    areas, sites = Areas.of(support, sites_of(data).frame), concrete(sites_of(data).points)
    gaps = np.minimum.reduceat(
        np.linalg.norm(areas.points - sites[areas.owner], axis=1), areas.starts
    )
    places = np.unique(sites, axis=0)
    spacing = np.median(KDTree(places).query(places, [2])[0])
    if np.median(gaps) > 2 * spacing > 0:
        raise ValueError(
            "the support's areas lie far from the data's sites: check that both are in the same "
            "order, units and CRS"
        )
    # Rows at one site are pooled only if their areas have the same points and weights.
    arranged = sites_of(data)
    if arranged.repeats is not None:
        arranged = arranged.apart(areas.kinds()[:, None], places=True)
    centred, regression = with_sites(data, replace(arranged, points=on_device(areas.centres))), None
    if covariates is not None:
        require_suitable(counts := require_counts("trend", centred))
        regression = Regression.of(counts, covariates, family, areas.nodes)
        centred = regression.relative(regression.trend)
    return _Arranged(support, areas, centred, regression)
