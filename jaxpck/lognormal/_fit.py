"""`fit` and `condition` for the log-Gaussian model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._core.basics.flags import collecting_flags
from .._core.checks.refit import refittable, restated
from .._core.data.base import Data, sites_of, with_sites
from .._core.data.counts import Counts
from .._core.families.family import CountFamily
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
    covariates: Any = None,
    anisotropic: bool = False,
    bins: int = 15,
    max_distance: float | None = None,
    family: Families = "poisson",
    calibrate: bool = True,
    support: Support | Sequence[Support | None] | None = None,
    rank: int | None = None,
) -> LogCokriger:
    """Maximise the Laplace marginal likelihood, and condition on the counts.

    Beyond 360 counts a variable the likelihood is a product over blocks of nearby sites.

    Args:
        data: the counts, which may be censored. Or a list of `Counts` and `Measurements`, each at
            its own sites. Their variables and their rows then follow one another in that order.
        structures, neighbors, anisotropic: as for `jaxpck.fit`.
        covariates: `(n,)`, `(n, k)` or a data frame, whose text columns are categories.
            Each mean log-risk is linear in them. A list of data sets takes a list of these.
        bins, max_distance: of the variogram that gives the start.
        family: one name, or a list with one for each variable. "poisson" is the default. The
            extra variation of "negative_binomial" is noise and not risk, and takes the place of the
            default nugget. For "binomial" the exposure is the number examined, and the field is the
            log-odds. "tweedie" is for amounts with many zeros, such as the weight of a catch; its
            dispersion and its power are fitted. Measurements are always "gaussian".
        calibrate: restrict the likelihood, give it weak priors, and add the error in the
            estimates to every variance. False is plain maximum likelihood.
        support: where the people live, if the rows are areas. The model is then of points, and
            the targets may be a `Support` too. A list of data sets takes a list, with None for
            those at points.
        rank: for many variables, the number of the spatial factors that they share, as for
            `jaxpck.fit`. A dispersion takes the place of a variable's own nugget.
    """
    data, (covariates, support) = as_counts(data), by_row(data, covariates, support)
    bare = family_named(family_names(family, data))
    with collecting_flags() as flags:
        given = Input.of(data, covariates, bare, support)  # type: ignore[arg-type]
        kinds, candidates = bare.kinds_of(len(data.names)), Candidates.of(structures, neighbors)
        timed, nugget = bool(sites_of(data).frame.clock), _needs_nugget(given, kinds)
        if rank := as_rank(rank, len(data.names)):
            structures, rank = factor_structures(structures, rank, timed, nugget)
            candidates = Candidates()
        given = given.ready(neighbors, planned_structures(structures), rank)
        if calibrate:
            review_amounts(data, having(bare, len(kinds), "whole"))
            review_proportions(data, np.array([kind is Poisson for kind in kinds]))
        usual = usual_products(nugget) if timed else chosen_structures(None, not nugget)
        chosen = as_structures(usual if structures is None else structures)
        counts, design, columns, _ = given.latent
        sites = replace(sites_of(counts), design=design, drift=columns)
        wanted = neighbors is None and support is None and not (anisotropic or rank)
        binning = Binning(bins, max_distance, anisotropic)
        with compiling_ahead(chosen, with_sites(data, sites), None, wanted):
            found, fitted_family, search = fit_latent(
                given.latent, bare, chosen, binning, calibrate, candidates, rank
            )
        fitted = conditioned_on_counts(
            found, fitted_family, given, neighbors, flags, search, is_new=True
        )
    return restated(fitted, data=data, covariates=covariates, support=support)  # as one table


def _needs_nugget(given: Input, kinds: Sequence[type[CountFamily]]) -> bool:
    """Whether the default model has a nugget. A dispersion takes its place, and areas hide it."""
    by_area = given.latent.nodes is not None
    return not all(kind.dispersed or (by_area and kind is Poisson) for kind in kinds)


@waiting("conditioning")
def condition(
    model: LMC,
    data: Counts | Sequence[Data],
    neighbors: int | Nearest | None = None,
    *,
    covariates: Any = None,
    family: Families | None = None,
    dispersion: Any = None,
    support: Support | Sequence[Support | None] | None = None,
    power: Any = None,
) -> LogCokriger:
    """Condition a model of the log-risks on counts. The means are estimated.

    Args:
        model: the covariance of the log-risks, as a `LogCokriger` holds it.
        data, neighbors, covariates, support: as for `fit`.
        family: by default that which the model was fitted with, or else "poisson".
        dispersion: of the negative binomial or the Tweedie family, one or `(p,)`; by default the
            fitted one.
        power: of the Tweedie family, likewise.
    """
    data, (covariates, support) = as_counts(data), by_row(data, covariates, support)
    chosen = chosen_family(model, data, family, dispersion, power)
    with collecting_flags() as flags:
        given = Input.of(data, covariates, chosen, support)  # type: ignore[arg-type]
        given = given.ready(neighbors, markovian(model), factor_count(model))
    require_latent(model, given)
    if not isinstance(chosen, Poisson):
        record, design = estimation_of(model), given.latent.design
        terms = record.terms if record.family or not design else design.names
        names = recorded_family([kind.name for kind in chosen.kinds_of(len(data.names))])
        record = replace(
            record, family=names, dispersion=chosen.dispersion, power=chosen.power, terms=terms
        )
        labels = model.names, model.distance_unit, model.relative
        model = labelled(with_estimation(model, record), *labels, logarithmic=True)
    return conditioned_on_counts(Fit.given(model), chosen, given, neighbors, flags)
