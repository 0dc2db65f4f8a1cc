"""`fit` and `condition` for the log-Gaussian model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._core.basics.arrays import (
    as_numbers,
    is_concrete,
    namespace,
    on_device,
    own_blocks,
)
from .._core.basics.checks import as_choice, require_type
from .._core.basics.status import (
    first_status,
    raise_on_failure,
)
from .._core.covariates.design import Design
from .._core.data.base import WorkingData, is_relative, kept_apart, sites_of, with_sites
from .._core.data.counts import Counts, require_counts, review_proportions
from .._core.fitting.fit_lmc import chosen_structures
from .._core.likelihood.layouts import partition
from .._core.likelihood.patches import Nodes
from .._core.likelihood.recurrence import widened
from .._core.likelihood.timed_start import usual_products
from .._core.methods.from_all import compiling_ahead, require_room
from .._core.methods.kriging import Kriging
from .._core.model.lmc import (
    LMC,
    as_structures,
    estimation_of,
    is_calibrated,
    labelled,
    with_estimation,
)
from .._core.model.structures import Structure
from .._core.neighborhoods.neighbors import Nearest
from .._core.predictors.linear import krige, require_same_variables, review_terms
from .._core.runtime.programs import light
from .._core.runtime.progress import waiting
from .._core.variography.defaults import Binning
from .._limits import require_allowed, require_family
from .._wording import Argument, Either, Message
from ..areal._areas import Areas
from ..areal._fit import arrange
from ..areal._support import Support
from ._binomial import Binomial
from ._by_area import LatentByArea, LogCokrigerByArea, settle_areas
from ._cokriger import Latent, LogCokriger
from ._estimate import Estimate, estimate, exact_values
from ._family import Family
from ._lowering import lowered
from ._nearby import from_neighbors
from ._negative_binomial import NegativeBinomial
from ._patches import count_patches
from ._poisson import Poisson
from ._posterior import MATRICES, raise_if_unsettled, settle, working_table

_FAMILIES: dict[str, type[Family]] = {x.name: x for x in (Poisson, NegativeBinomial, Binomial)}  # type: ignore[type-abstract]


class _Input(NamedTuple):
    """Checked counts, and their standardised covariates if they have any.

    Attributes:
        counts: the data, with rows that differ in their covariates kept apart, or all of
            them if the family's counts do not add up. Those of areas are at their centres.
    """

    data: Counts
    counts: Counts
    design: Design | None
    columns: Array | None
    support: Support | None
    areas: Areas | None

    @property
    def nodes(self) -> Nodes | None:
        return None if self.areas is None else self.areas.nodes

    @staticmethod
    def of(
        data: Counts, covariates: Any, neighbors: int | Nearest | None, family: Family, support: Any
    ) -> "_Input":
        require_counts("lognormal", data)
        require_allowed(
            "lognormal", "a drift", sites_of(data).design is not None or is_relative(data)
        )
        require_family(family.name, "joint counts", data.joint is not None)
        require_family(family.name, "a support", support is not None)
        family.review(data)
        design, columns, areas, counts = None, None, None, data
        if support is not None:
            if data.joint is not None:
                raise ValueError("joint counts by area need the linear method: leave them out")
            support, areas, counts, _ = arrange(data, support)  # type: ignore[assignment]
        if covariates is not None:
            design, columns = Design.at_sites(
                "covariates", covariates, len(data.counts), sites_of(data).seen, data.names
            )
        counts = kept_apart(
            counts, np.arange(len(data.counts))[:, None] if family.dispersed else columns
        )
        if neighbors is None:
            require_room(counts, MATRICES)
        if areas is not None:
            data = with_sites(data, replace(sites_of(counts), points=sites_of(data).points))
        return _Input(data, counts, design, columns, support, areas)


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

    Beyond 360 counts a variable the likelihood is a product over patches of nearby sites.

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
    kind = _FAMILIES[as_choice("family", family, _FAMILIES)]
    given = _Input.of(data, covariates, neighbors, plain := kind(None), support)
    if calibrate and kind is Poisson:
        review_proportions(data)
    usual = plain.structures() if given.nodes is None else chosen_structures(None, areas=True)
    usual = usual_products(not kind.dispersed) if sites_of(data).frame.clock else usual
    chosen = as_structures(usual if structures is None else structures)
    sites = replace(sites_of(given.counts), design=given.design, drift=given.columns)
    wanted = neighbors is None and support is None and not anisotropic
    with compiling_ahead(chosen, with_sites(data, sites), None, wanted):
        found = estimate(
            *given[1:4],
            given.nodes,
            kind,
            chosen,
            Binning(bins, max_distance, anisotropic),
            calibrate,
        )
    return _condition(found.model, found.family, given, neighbors, found)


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
    require_type("model", model, LMC, "an LMC, such as lognormal.fit(data).model")
    chosen = _family_of(model, family, dispersion)
    given = _Input.of(data, covariates, neighbors, chosen, support)
    if model.exponentiated or (model.names and not model.logarithmic):
        raise ValueError(
            Message(
                "the model is of the risk itself, and this method needs one of its logarithm: "
                "take it from {}",
                Either("lognormal.fit", "jaxpck fit --method lognormal"),
            )
        )
    require_same_variables(model, data, covariates is not None)
    review_terms(model, given.design)
    if not isinstance(chosen, Poisson):
        record = replace(estimation_of(model), family=chosen.name, dispersion=chosen.dispersion)
        terms = (
            record.terms if estimation_of(model).family or not given.design else given.design.names
        )
        model = labelled(
            with_estimation(model, replace(record, terms=terms)),
            model.names,
            model.distance_unit,
            model.relative,
            True,
        )
    return _condition(model, chosen, given, neighbors, None)


def _family_of(model: LMC, name: str | None, dispersion: Any) -> Family:
    fitted, p = estimation_of(model), model.sills.shape[-1]
    kind = _FAMILIES[as_choice("family", name or fitted.family or "poisson", _FAMILIES)]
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
    model: LMC,
    family: Family,
    given: _Input,
    neighbors: int | Nearest | None,
    found: Estimate | None,
) -> LogCokriger:
    data, counts, design, columns, support, areas = given
    calibrate = is_calibrated(model) if found is None else found.parameters is not None
    whole = neighbors is None and support is None and not calibrate
    most = sites_of(counts).size if whole else exact_values(counts, calibrate)
    layout = partition(sites_of(counts), most, counts, columns, model)
    patches = count_patches(counts, columns, layout, given.nodes)
    posterior = settle(model, family, counts, patches, layout, fine=not calibrate)
    raise_if_unsettled(posterior)
    table = working_table(family, counts, layout, patches, posterior.state)
    model = model if found is None else found.assessed(table, columns)
    beta, covariance = _by_variable(posterior.beta, posterior.beta_root, len(data.names))
    covariance = widened(covariance, sites_of(counts), layout, columns)
    field: Kriging
    if support is not None and areas is not None:
        field, beta, weight, offsets = settle_areas(
            model, counts, support, areas, (design, columns), neighbors, table.values, beta
        )
        table = replace(table, weight=weight)
    elif neighbors is None:
        sites = replace(sites_of(counts), design=design, drift=columns)
        field = krige(model, WorkingData(sites, data.names, table), None, None)
    else:
        field = from_neighbors(model, family, data, counts, table, (beta, columns), neighbors)
    if neighbors is None and (support is not None or len(layout.rows[0]) > 1):
        beta, covariance = field.coefficients()
    status = first_status(0 if found is None else found.status, posterior.status, field.status)
    raise_on_failure(status)
    adds_error = neighbors is not None and design is not None and is_calibrated(model)
    parts = field, design, beta, covariance, adds_error, family, counts, columns, table
    if areas is not None:
        return LogCokrigerByArea(model, data, status, LatentByArea(*parts, offsets, areas))
    latent = Latent(*parts)
    if found is not None and family.dispersed and is_calibrated(model):
        latent, lowering = lowered(latent)
        model = with_estimation(model, replace(estimation_of(model), lowering=lowering))
    return LogCokriger(model, data, status, latent)


@light("p")
def _by_variable(beta: Array, root: Array, p: int) -> tuple[Array, Array]:
    return beta.reshape(p, -1), own_blocks(root @ root.T, p)
