"""`fit` and `condition` for the log-Gaussian model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._core.basics.arrays import (
    as_numbers,
    is_concrete,
    namespace,
    on_device,
)
from .._core.basics.checks import as_choice, require_type
from .._core.basics.flags import Flags, collecting_flags
from .._core.basics.status import (
    first_status,
    raise_on_failure,
)
from .._core.covariates.design import Design
from .._core.data.base import WorkingData, host_table, is_relative, kept_apart, sites_of, with_sites
from .._core.data.counts import Counts, require_counts
from .._core.families.family import CountFamily
from .._core.families.poisson import Poisson
from .._core.families.registry import FAMILIES, family_class
from .._core.fitting.empty_levels import with_empty_levels_filled
from .._core.fitting.latent import LatentData, LatentPosterior, fit_latent, latent_posterior
from .._core.fitting.search import Calibration, Fit
from .._core.fitting.timed_start import usual_products
from .._core.inference.likelihood import (
    TOO_LARGE_FOR_A_LIKELIHOOD,
    checked_likelihood,
    count_log_likelihood,
    deviance_at,
)
from .._core.inference.objective import Point
from .._core.inference.samples import pseudo_sample
from .._core.methods.from_all import compiling_ahead, require_room
from .._core.methods.kriging import Kriging
from .._core.model.lmc import (
    LMC,
    as_structures,
    estimation_of,
    finite_stand_in,
    is_calibrated,
    labelled,
    unlabelled,
    with_estimation,
)
from .._core.model.structures import Structure
from .._core.neighborhoods.neighbors import Nearest
from .._core.papers.fit_lmc import chosen_structures
from .._core.predictors.linear import krige, require_same_variables, review_terms
from .._core.runtime.programs import light
from .._core.runtime.progress import waiting
from .._core.solvers.choice import exact_counts
from .._core.variography.defaults import Binning
from .._core.variography.influence import review_proportions
from .._limits import require_allowed, require_family
from .._wording import Argument, Either, Message
from ..areal._areas import Areas
from ..areal._fit import arrange
from ..areal._support import Support
from ._by_area import LatentByArea, LogCokrigerByArea, posterior_by_area
from ._cokriger import Latent, LogCokriger
from ._lowering import lowered
from ._nearby import from_neighbors

_MATRICES = 7  # N x N arrays that the search for a posterior holds at once


class _Input(NamedTuple):
    """Checked counts: as the user gave them, and as the engine takes them.

    Attributes:
        latent: its counts are at the areas' centres, if there is a support.
    """

    data: Counts
    latent: LatentData
    support: Support | None
    areas: Areas | None

    @staticmethod
    def of(
        data: Counts, covariates: Any, family: CountFamily, support: Support | None = None
    ) -> "_Input":
        require_counts("lognormal", data)
        require_allowed(
            "lognormal", "a drift", sites_of(data).design is not None or is_relative(data)
        )
        require_family(family.name, "joint counts", data.joint is not None)
        require_family(family.name, "a support", support is not None)
        family.review(data)
        design, columns, areas, counts, rows = None, None, None, data, len(data.counts)
        if support is not None:
            if data.joint is not None:
                raise ValueError("joint counts by area need the linear method: leave them out")
            support, areas, counts, _ = arrange(data, support)  # type: ignore[assignment]
        if covariates is not None:
            seen = sites_of(data).seen
            design, columns = Design.at_sites("covariates", covariates, rows, seen, data.names)
        counts = kept_apart(counts, columns if family.additive else np.arange(rows)[:, None])
        if areas is not None:
            data = with_sites(data, replace(sites_of(counts), points=sites_of(data).points))
        nodes = None if areas is None else areas.nodes
        return _Input(data, LatentData(counts, design, columns, nodes), support, areas)

    def ready(self, neighbors: int | Nearest | None) -> "_Input":
        """The input for a posterior, which must fit in memory and have a case in every level."""
        counts, design, columns, _ = self.latent
        if neighbors is None:
            require_room(counts, _MATRICES)
        if design is None or columns is None:
            return self
        counts = with_empty_levels_filled(counts, design, columns)
        return self._replace(latent=self.latent._replace(counts=counts))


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
        given = _Input.of(data, covariates, kind(None), support).ready(neighbors)
        if calibrate and kind is Poisson:
            review_proportions(data)
        chosen = as_structures(_usual(given, kind) if structures is None else structures)
        counts, design, columns, _ = given.latent
        sites = replace(sites_of(counts), design=design, drift=columns)
        wanted = neighbors is None and support is None and not anisotropic
        binning = Binning(bins, max_distance, anisotropic)
        with compiling_ahead(chosen, with_sites(data, sites), None, wanted):
            found, fitted_family, search = fit_latent(
                given.latent, kind, chosen, binning, calibrate
            )
        return _condition(found, fitted_family, given, neighbors, flags, search)


def _usual(given: _Input, kind: type[CountFamily]) -> Sequence[Structure]:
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
    chosen = _family_of(model, family, dispersion)
    with collecting_flags() as flags:
        given = _Input.of(data, covariates, chosen, support).ready(neighbors)
    _require_latent(model, given)
    if not isinstance(chosen, Poisson):
        record, design = estimation_of(model), given.latent.design
        terms = record.terms if record.family or not design else design.names
        record = replace(record, family=chosen.name, dispersion=chosen.dispersion, terms=terms)
        labels = model.names, model.distance_unit, model.relative
        model = labelled(with_estimation(model, record), *labels, logarithmic=True)
    return _condition(Fit.given(model), chosen, given, neighbors, flags)


def log_likelihood(
    model: LMC,
    data: Counts,
    coefficients: Any,
    *,
    covariates: Any = None,
    family: str | None = None,
    dispersion: Any = None,
) -> Array:
    """The log-likelihood of counts with a latent field, by Laplace's approximation.

    It has all its constants. It works under `jit` and `vmap`, and has derivatives of any order in
    the model, the coefficients, the dispersion, the covariates, the exposures and the sites. It
    factorises one matrix of all the counts. Traced input that is not valid gives NaN.

    Args:
        model, data, covariates, family, dispersion: as for `condition`.
        coefficients: `(p, 1 + k)` of each variable's mean log-risk, intercept first, in the
            covariates' own units, as `fitted.coefficients` has them.
    """
    chosen = _family_of(model, family, dispersion)
    given = _Input.of(data, covariates, chosen)
    _require_latent(model, given)
    if data.joint is not None:
        raise ValueError("with joint counts the method has no likelihood: leave them out")
    counts, design, _, _ = latent = given.latent
    require_room(counts, advice=TOO_LARGE_FOR_A_LIKELIHOOD)
    values = _as_coefficients(coefficients, len(data.names), design)
    point = Point(*_standardised(unlabelled(model), chosen, values, design))
    deviance = deviance_at(point, latent.whole_solver(point))[0]
    return checked_likelihood(
        count_log_likelihood(deviance, chosen, counts), model, host_table(counts)
    )


def _as_coefficients(value: Any, p: int, design: Design | None) -> Array:
    terms, values = (
        ("intercept", *(design.names if design else ())),
        as_numbers("coefficients", value),
    )
    if values.shape != (p, len(terms)):
        raise ValueError(
            f"coefficients must have shape ({p}, {len(terms)}), a row for each variable and the "
            f"columns {', '.join(terms)}; got {values.shape}"
        )
    if is_concrete(values) and not np.isfinite(values).all():
        raise ValueError(f"coefficients must be finite, got {value!r}")
    return on_device(values)


@light()
def _standardised(
    model: LMC, family: CountFamily, coefficients: Array, design: Design | None
) -> tuple[LMC, CountFamily, Array]:
    """A finite model, the family, and the flat coefficients of the standardised columns."""
    if design is not None:
        intercepts, slopes = coefficients[:, 0], coefficients[:, 1:]
        parts = intercepts + slopes @ design.centre, slopes * design.spread
        coefficients = namespace(slopes).column_stack(parts)
    return finite_stand_in(model)[0], family, coefficients.ravel()


def _require_latent(model: LMC, given: _Input) -> None:
    """Refuse a model that is not of these counts' latent field."""
    if model.exponentiated or (model.names and not model.logarithmic):
        raise ValueError(
            Message(
                "the model is of the risk itself, and this method needs one of its logarithm: "
                "take it from {}",
                Either("lognormal.fit", "jaxpck fit --method lognormal"),
            )
        )
    require_same_variables(model, given.data, given.latent.design is not None)
    review_terms(model, given.latent.design)


def _family_of(model: LMC, name: str | None, dispersion: Any) -> CountFamily:
    """The family that is named, or else that which the model was fitted with."""
    require_type("model", model, LMC, "an LMC, such as lognormal.fit(data).model")
    fitted, p = estimation_of(model), model.sills.shape[-1]
    kind = family_class(as_choice("family", name or fitted.family or "poisson", FAMILIES))
    if fitted.family not in (None, kind.name):
        raise ValueError(
            Message(
                "the model was fitted with {}, and not {}", Argument("family", fitted.family), name
            )
        )
    dispersion = fitted.dispersion if dispersion is None else as_numbers("dispersion", dispersion)
    if kind.dispersed != (dispersion is not None):
        raise ValueError("the negative binomial family needs a dispersion, and no other has one")
    if dispersion is None:
        return kind()
    usable = not is_concrete(dispersion) or all(0 < x < np.inf for x in np.ravel(dispersion))
    if dispersion.shape not in ((), (p,)) or not usable:
        raise ValueError(f"dispersion must be one number above 0, or {p}, got {dispersion}")
    return kind(on_device(namespace(dispersion).broadcast_to(dispersion, (p,))))


def _condition(
    fit: Fit,
    family: CountFamily,
    given: _Input,
    neighbors: int | Nearest | None,
    flags: Flags,
    search: Calibration | None = None,
) -> LogCokriger:
    """Find the posterior under a fit's model, and krige its pseudo-observations.

    Args:
        search: that of a new, calibrated model, whose uncertainty is still to be worked out.
    """
    model, (counts, _, columns, nodes) = fit.model, given.latent
    calibrated = search is not None or is_calibrated(model)
    whole = neighbors is None and given.support is None and not calibrated
    most = sites_of(counts).size if whole else exact_counts(len(counts.names), calibrated)
    posterior = latent_posterior(model, family, given.latent, most, calibrated)
    if search is not None:
        errors, inflation = search.uncertainty(pseudo_sample(posterior.table, columns, nodes))
        record = replace(estimation_of(model), errors=errors, inflation=inflation)
        model = with_estimation(model, record)
    latent = _kriged(model, family, given, posterior, neighbors)
    raise_on_failure(status := first_status(fit.status, posterior.status, latent.field.status))
    if search is not None and family.dispersed:
        latent, lowering = lowered(latent)
        model = with_estimation(model, replace(estimation_of(model), lowering=lowering))
    result = LogCokriger if given.areas is None else LogCokrigerByArea
    return result(model, given.data, status, latent, fit.record(flags))


def _kriged(
    model: LMC,
    family: CountFamily,
    given: _Input,
    posterior: LatentPosterior,
    neighbors: int | Nearest | None,
) -> Latent:
    """The back end that predicts from a posterior: by area, from all sites, or from neighbours."""
    counts, design, columns, _ = given.latent
    table, beta, covariance = posterior.table, posterior.coefficients, posterior.covariance
    kind: Callable[..., Latent] = Latent
    field: Kriging
    if given.support is not None and given.areas is not None:
        field, beta, weight, offsets = posterior_by_area(
            model, given.latent, given.support, given.areas, neighbors, posterior
        )
        table = replace(table, weight=weight)
        kind = partial(LatentByArea, offsets=offsets, areas=given.areas)
    elif neighbors is None:
        sites = replace(sites_of(counts), design=design, drift=columns)
        field = krige(model, WorkingData(sites, counts.names, table), None, None)
    else:
        field = from_neighbors(model, family, given.data, counts, table, (beta, columns), neighbors)
    if neighbors is None and (given.support is not None or not posterior.exact):
        beta, covariance, _ = field.overall_means()  # from one system, and so better than blocks'
    return kind(
        field=field,
        design=design,
        coefficients=beta,
        covariance=covariance,
        adds_error=neighbors is not None and design is not None and is_calibrated(model),
        family=family,
        counts=counts,
        columns=columns,
        pseudo=table,
    )
