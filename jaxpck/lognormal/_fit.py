"""`fit` and `condition` for the log-Gaussian model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from .._core.basics.checks import as_choice
from .._core.basics.flags import collecting_flags
from .._core.data.base import sites_of, with_sites
from .._core.data.counts import Counts
from .._core.families.family import CountFamily
from .._core.families.poisson import Poisson
from .._core.families.registry import FAMILIES, family_class
from .._core.fitting.candidates import Candidates
from .._core.fitting.latent import fit_latent
from .._core.fitting.search import Fit
from .._core.fitting.timed_start import planned_structures, usual_products
from .._core.methods.from_all import compiling_ahead
from .._core.model.lmc import (
    LMC,
    as_structures,
    estimation_of,
    labelled,
    with_estimation,
)
from .._core.model.structures import Structure
from .._core.neighborhoods.neighbors import Nearest
from .._core.papers.fit_lmc import chosen_structures
from .._core.runtime.progress import waiting
from .._core.solvers.choice import markovian
from .._core.variography.defaults import Binning
from .._core.variography.influence import review_proportions
from ..areal._support import Support
from ._cokriger import LogCokriger
from ._conditioning import conditioned_on_counts
from ._input import Input, chosen_family, require_latent


@waiting("fitting")
def fit(
    data: Counts,
    structures: Sequence[Structure] | None = None,
    neighbors: int | Nearest | None = None,
    *,
    covariates: Any = None,
    anisotropic: bool = False,
    bins: int = 15,
    max_distance: float | None = None,
    family: str = "poisson",
    calibrate: bool = True,
    support: Support | None = None,
) -> LogCokriger:
    """Maximise the Laplace marginal likelihood, and condition on the counts.

    Beyond 360 counts a variable the likelihood is a product over blocks of nearby sites.

    Args:
        data: the counts.
        structures, neighbors, anisotropic: as for `jaxpck.fit`.
        covariates: `(n,)`, `(n, k)` or a data frame, whose text columns are categories.
            Each mean log-risk is linear in them.
        bins, max_distance: of the variogram that gives the start.
        family: "poisson"; "negative_binomial", whose extra variation is noise and not risk, and
            takes the place of the default nugget; or "binomial", where the exposure is the
            number examined and the field is the log-odds.
        calibrate: restrict the likelihood, give it weak priors, and add the error in the
            estimates to every variance. False is plain maximum likelihood.
        support: where the people live, if the rows are areas. The model is then of points, and
            the targets may be a `Support` too.
    """
    kind = family_class(as_choice("family", family, FAMILIES))
    with collecting_flags() as flags:
        given = Input.of(data, covariates, kind(None), support)
        given = given.ready(neighbors, planned_structures(structures))
        if calibrate and kind is Poisson:
            review_proportions(data)
        chosen = as_structures(_usual(given, kind) if structures is None else structures)
        counts, design, columns, _ = given.latent
        sites = replace(sites_of(counts), design=design, drift=columns)
        wanted = neighbors is None and support is None and not anisotropic
        binning = Binning(bins, max_distance, anisotropic)
        with compiling_ahead(chosen, with_sites(data, sites), None, wanted):
            found, fitted_family, search = fit_latent(
                given.latent, kind, chosen, binning, calibrate, Candidates.of(structures, neighbors)
            )
        return conditioned_on_counts(
            found, fitted_family, given, neighbors, flags, search, is_new=True
        )


def _usual(given: Input, kind: type[CountFamily]) -> Sequence[Structure]:
    """The default structures. A family's dispersion takes the place of the nugget."""
    if sites_of(given.data).frame.clock:
        return usual_products(not kind.dispersed)
    return chosen_structures(None, kind.dispersed or given.latent.nodes is not None)


@waiting("conditioning")
def condition(
    model: LMC,
    data: Counts,
    neighbors: int | Nearest | None = None,
    *,
    covariates: Any = None,
    family: str | None = None,
    dispersion: Any = None,
    support: Support | None = None,
) -> LogCokriger:
    """Condition a model of the log-risks on counts. The means are estimated.

    Args:
        model: the covariance of the log-risks, as a `LogCokriger` holds it.
        data, neighbors, covariates, support: as for `fit`.
        family: by default that which the model was fitted with, or else "poisson".
        dispersion: of the negative binomial, one or `(p,)`; by default the fitted one.
    """
    chosen = chosen_family(model, family, dispersion)
    with collecting_flags() as flags:
        given = Input.of(data, covariates, chosen, support).ready(neighbors, markovian(model))
    require_latent(model, given)
    if not isinstance(chosen, Poisson):
        record, design = estimation_of(model), given.latent.design
        terms = record.terms if record.family or not design else design.names
        record = replace(record, family=chosen.name, dispersion=chosen.dispersion, terms=terms)
        labels = model.names, model.distance_unit, model.relative
        model = labelled(with_estimation(model, record), *labels, logarithmic=True)
    return conditioned_on_counts(Fit.given(model), chosen, given, neighbors, flags)
