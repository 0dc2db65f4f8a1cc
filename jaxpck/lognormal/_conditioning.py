"""Conditioning a log-Gaussian model on counts: the posterior, and the kriging that maps it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from .._core.basics.flags import Flags
from .._core.basics.status import (
    first_status,
    raise_on_failure,
)
from .._core.families.family import DensityFamily
from .._core.fitting.latent import LatentPosterior, latent_posterior
from .._core.fitting.search import Calibration, Fit
from .._core.inference.samples import pseudo_sample
from .._core.methods.kriging import Kriging
from .._core.model.lmc import (
    LMC,
    estimation_of,
    is_calibrated,
    with_estimation,
)
from .._core.neighborhoods.neighbors import Nearest, is_far
from .._core.predictors.choice import krige
from ._by_area import LatentByArea, LogCokrigerByArea, posterior_by_area
from ._cokriger import Latent, LogCokriger
from ._input import Input
from ._nearby import from_neighbors


def conditioned_on_counts(
    fit: Fit,
    family: DensityFamily,
    given: Input,
    neighbors: int | Nearest | None,
    flags: Flags,
    search: Calibration | None = None,
    is_new: bool = False,
) -> LogCokriger:
    """Find the posterior under a fit's model, and krige its pseudo-observations.

    Args:
        search: the search that found a new, calibrated model, whose uncertainty is still to be
            worked out; None for any other model.
        is_new: whether the model was fitted to these counts, and is to record their likelihood.
    """
    model, (_, _, columns, nodes) = fit.model, given.latent
    calibrated = search is not None or is_calibrated(model)
    posterior = latent_posterior(model, family, given.latent, neighbors, calibrated, 0, search)
    if search is not None:
        errors, inflation = search.uncertainty(pseudo_sample(posterior.standard, columns, nodes))
        record = replace(estimation_of(model), errors=errors, inflation=inflation)
        model = with_estimation(model, record)
    latent = _kriged(model, family, given, posterior, neighbors)
    raise_on_failure(status := first_status(fit.status, posterior.status, latent.field.status))
    if is_new and given.latent.has_likelihood(model):
        likelihood = given.latent.log_likelihood(model, family, latent.coefficients, search)
        model = with_estimation(model, replace(estimation_of(model), log_likelihood=likelihood))
        fit = fit._replace(log_likelihood=likelihood)
    result = LogCokriger if given.areas is None else LogCokrigerByArea
    return result(model, given.data, status, latent, fit.record(flags))


def _kriged(
    model: LMC,
    family: DensityFamily,
    given: Input,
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
            model, family, given.latent, given.support, given.areas, neighbors, posterior
        )
        table = replace(table, weight=weight)
        kind = partial(LatentByArea, offsets=offsets, areas=given.areas)
    elif neighbors is None or is_far(neighbors):
        field = krige(model, given.latent.working(table), neighbors, None)
    else:
        field = from_neighbors(model, family, given.data, counts, table, (beta, columns), neighbors)
    if field.shares_means and (given.support is not None or not posterior.exact):
        beta, covariance, _ = field.overall_means()  # one system estimates them better than blocks
    return kind(
        field=field,
        design=design,
        coefficients=beta,
        covariance=covariance,
        adds_error=not field.shares_means and design is not None and is_calibrated(model),
        family=family,
        counts=counts,
        columns=columns,
        pseudo=table,
    )
