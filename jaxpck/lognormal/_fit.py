"""`fit` and `condition` for the log-Gaussian model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._core.basics.aliases import ArrayLike
from .._core.basics.flags import collecting_flags
from .._core.checks.refit import refittable, restated
from .._core.covariates.encoding import CovariatesLike
from .._core.data.base import Data, sites_of, with_sites
from .._core.data.counts import Counts
from .._core.families.family import CountFamily, DensityFamily
from .._core.families.mixed import family_named
from .._core.families.parameters import having
from .._core.families.poisson import Poisson
from .._core.fitting.candidates import Candidates
from .._core.fitting.latent import fit_latent
from .._core.fitting.low_rank.rank import as_rank, factor_structures
from .._core.fitting.search import Fit
from .._core.fitting.timed_start import planned_structures, usual_products
from .._core.methods.from_all import compiling_ahead
from .._core.model.estimation import recorded_family
from .._core.model.lmc import (
    LMC,
    as_structures,
    estimation_of,
    factor_count,
    labelled,
    with_estimation,
)
from .._core.model.structures import Structure
from .._core.neighborhoods.neighbors import Nearest
from .._core.papers.fit_lmc import chosen_structures
from .._core.runtime.progress import waiting
from .._core.solvers.choice import markovian
from .._core.variography.defaults import Binning
from .._core.variography.influence import review_amounts, review_proportions
from ..areal._support import Support
from ._cokriger import LogCokriger
from ._conditioning import conditioned_on_counts
from ._family import Families, chosen_family, family_names
from ._input import Input, as_counts, by_row, require_latent


@refittable
@waiting("fitting")
def fit(
    data: Counts | Sequence[Data],
    structures: Sequence[Structure] | None = None,
    neighbors: int | Nearest | None = None,
    *,
    covariates: CovariatesLike | Sequence[CovariatesLike] | None = None,
    anisotropic: bool = False,
    bins: int = 15,
    max_distance: float | None = None,
    family: Families = "poisson",
    calibrate: bool = True,
    support: Support | Sequence[Support | None] | None = None,
    rank: int | None = None,
) -> LogCokriger:
    """Fit a log-Gaussian model to counts, and condition on them.

    This is the method that we recommend for counts. By default a count is Poisson with the mean
    `exposure * exp(x)`. The log-risk `x` is a linear function of any covariates plus a Gaussian
    field, and the variables' fields follow a linear model of coregionalisation.

    The parameters maximise Laplace's approximation to the marginal likelihood. Beyond 2,000 counts,
    that is a composite likelihood: a product over blocks of nearby sites. A calibrated fit, which
    is the default, turns to blocks at 360 counts for each variable if that is fewer.

    Args:
        data: the `Counts`, which may be censored. Or a list of `Counts` and `Measurements`, each at
            its own sites, whose variables and rows then follow one another in that order.
        structures: the covariance structures of the log-risks. By default a `Nugget` and an
            `Exponential`; with time, a `Nugget`, main effects in space and in time, and their
            interaction. The default has no nugget if every variable has a dispersion or is a
            Poisson count with a `support`. With many values, likelihood-ratio tests may add to the
            defaults, as `jaxpck.fit` describes.
        neighbors: None to krige from all the data, a number of nearest sites for each variable, or
            a `Nearest`. Where places recur in time, kriging from all the data uses a Kalman filter.
        covariates: `(n,)` or `(n, k)` numbers, a data frame, whose text columns are categories, or
            a `Formula`. Each mean log-risk is linear in them. A list of data sets takes a list of
            arrays or data frames.
        anisotropic: whether to fit each structure's direction too, and the ratio of its shortest
            range to its longest.
        bins: the number of distance bins in the variograms from which the fit starts.
        max_distance: the end of those bins, which are then equally wide. By default they end at a
            third of the diagonal of the sites' bounding box.
        family: the distribution of a count given its risk: one name, or a list with one for each
            variable. "poisson" is the default. The extra variation of "negative_binomial" is noise
            and not risk, and takes the place of the default nugget. For "binomial" the exposure is
            the number examined, and the field is the log-odds. "tweedie" is for amounts with many
            zeros, such as the weight of a catch; its dispersion and its power are fitted.
            Measurements are always "gaussian".
        calibrate: True maximises the restricted likelihood (REML) with weak priors on the sills,
            correlations and scales, and adds the error in the estimates to every variance. False is
            plain maximum likelihood.
        support: a `Support` that says where the people live, if the rows are areas. The model is
            then of points, and `predict` also takes a `Support` as its places. A list of data sets
            takes a list, with None for those at points.
        rank: for many variables, the number of the spatial factors that they share. Each factor has
            its own scale. Each variable has a nugget of its own, or a dispersion in its place.

    Returns:
        A `LogCokriger`, which holds the fitted `model` and `coefficients`, and from which to
        predict the risk and cross-validate.

    Examples:
        >>> data = pck.Counts(coords, cases, population, names=["rare", "common"])
        >>> fitted = pck.lognormal.fit(data)
        >>> risk = fitted.predict(grid, "rare")
        >>> risk.mean.shape, bool((risk.mean > 0).all())
        ((20, 20), True)
    """
    data, (covariates, support) = as_counts(data), by_row(data, covariates, support)
    unfitted = family_named(family_names(family, data))
    with collecting_flags() as flags:  # a record of the warnings, which survives `jit`
        given = Input.of(data, covariates, unfitted, support)  # type: ignore[arg-type]
        kinds = unfitted.kinds_of(len(data.names))
        timed, nugget = bool(sites_of(data).frame.clock), _needs_nugget(given, kinds)

        # The structures to start from, and the changes to them that the data may ask for.
        candidates = Candidates.of(structures, neighbors)
        if rank := as_rank(rank, len(data.names)):
            structures, rank = factor_structures(structures, rank, timed, nugget)
            candidates = Candidates()
        given = given.ready(neighbors, planned_structures(structures), rank)
        if calibrate:  # warn of values that look as if they need another family
            review_amounts(data, having(unfitted, len(kinds), "whole"))
            review_proportions(data, np.array([kind is Poisson for kind in kinds]))
        defaults = usual_products(nugget) if timed else chosen_structures(None, not nugget)
        start = as_structures(defaults if structures is None else structures)

        # Estimate the model, while another thread compiles the kriging that is to follow.
        counts, design, columns, _ = given.latent
        sites = replace(sites_of(counts), design=design, drift=columns)
        is_plain = neighbors is None and support is None and not (anisotropic or rank)
        binning = Binning(bins, max_distance, anisotropic)
        with compiling_ahead(start, with_sites(data, sites), None, is_plain):
            found, fitted_family, search = fit_latent(
                given.latent, unfitted, start, binning, calibrate, candidates, rank
            )
        fitted = conditioned_on_counts(
            found, fitted_family, given, neighbors, flags, search, is_new=True
        )
    # `cross_validate(refit=True)` repeats this call, and needs a list of data sets as one table.
    return restated(fitted, data=data, covariates=covariates, support=support)


def _needs_nugget(given: Input, kinds: Sequence[type[CountFamily]]) -> bool:
    """Whether the default model has a nugget.

    A dispersion takes its place, and in the mean over an area's points it averages out.
    """
    by_area = given.latent.nodes is not None
    return not all(kind.dispersed or (by_area and kind is Poisson) for kind in kinds)


@waiting("conditioning")
def condition(
    model: LMC,
    data: Counts | Sequence[Data],
    neighbors: int | Nearest | None = None,
    *,
    covariates: CovariatesLike | Sequence[CovariatesLike] | None = None,
    family: Families | None = None,
    dispersion: ArrayLike | None = None,
    support: Support | Sequence[Support | None] | None = None,
    power: ArrayLike | None = None,
) -> LogCokriger:
    """Condition a given model of the log-risks on counts, estimating only the means' coefficients.

    Args:
        model: the `LMC` of the log-risks, such as the `model` of a `LogCokriger`.
        data: the `Counts`, which may be censored. Or a list of `Counts` and `Measurements`, each at
            its own sites, whose variables and rows then follow one another in that order.
        neighbors: None to krige from all the data, a number of nearest sites for each variable, or
            a `Nearest`. Where places recur in time, kriging from all the data uses a Kalman filter.
        covariates: `(n,)` or `(n, k)` numbers, a data frame, whose text columns are categories, or
            a `Formula`. Each mean log-risk is linear in them. A list of data sets takes a list of
            arrays or data frames.
        family: the distribution of the counts: one name as in `fit`, or one for each variable. By
            default it is the one that the model was fitted with, or else "poisson".
        dispersion: the dispersion of the negative binomial or the Tweedie family, above 0: one
            number or `(p,)`. By default it is the fitted one. A negative binomial count of mean
            `mu` has the variance `mu + dispersion * mu**2`.
        support: a `Support` that says where the people live, if the rows are areas. The model is
            then of points, and `predict` also takes a `Support` as its places. A list of data sets
            takes a list, with None for those at points.
        power: the power of the Tweedie family, between 1 and 2: one number or `(p,)`. By default it
            is the fitted one.

    Returns:
        A `LogCokriger`, from which to predict the risk and cross-validate.

    Examples:
        >>> nearby = pck.lognormal.condition(fitted.model, data, neighbors=16)
        >>> nearby.predict(grid, "rare").mean.shape
        (20, 20)
    """
    data, (covariates, support) = as_counts(data), by_row(data, covariates, support)
    resolved = chosen_family(model, data, family, dispersion, power)
    with collecting_flags() as flags:
        given = Input.of(data, covariates, resolved, support)  # type: ignore[arg-type]
        given = given.ready(neighbors, markovian(model), factor_count(model))
    require_latent(model, given)
    if not isinstance(resolved, Poisson):  # a model with no record is taken as Poisson
        model = _recording_family(model, resolved, given, len(data.names))
    return conditioned_on_counts(Fit.given(model), resolved, given, neighbors, flags)


def _recording_family(model: LMC, family: DensityFamily, given: Input, p: int) -> LMC:
    """The model with a record of the `p` variables' family, which a model file then keeps."""
    record, design = estimation_of(model), given.latent.design
    # A fitted model keeps the names of its own covariates, and any other takes those in use.
    terms = record.terms if record.family or not design else design.names
    names = recorded_family([kind.name for kind in family.kinds_of(p)])
    record = replace(
        record, family=names, dispersion=family.dispersion, power=family.power, terms=terms
    )
    labels = model.names, model.distance_unit, model.relative
    return labelled(with_estimation(model, record), *labels, logarithmic=True)
