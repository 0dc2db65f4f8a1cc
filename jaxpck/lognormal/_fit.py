"""`fit` and `condition` for the log-Gaussian model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._core.basics.arrays import is_concrete, namespace, on_device, to_host, without_gradient
from .._core.basics.checks import require_type
from .._core.basics.messages import warn
from .._core.basics.status import (
    JaxpckError,
    Status,
    first_failure,
    first_status,
    negation,
    raise_on_failure,
)
from .._core.data.base import WorkingData, is_relative, kept_apart, sites_of, with_sites
from .._core.data.counts import Counts, require_counts
from .._core.data.design import Design
from .._core.data.observations import Observations
from .._core.fitting.fit_lmc import chosen_structures, rough_lmc
from .._core.methods.from_all import compiling_ahead, require_room
from .._core.model.lmc import LMC, labelled, unlabelled
from .._core.model.structures import Structure
from .._core.neighborhoods.neighbors import Nearest
from .._core.predictors.linear import krige, require_same_variables
from .._core.runtime.programs import light
from .._core.runtime.progress import waiting
from .._core.variography.defaults import Binning
from .._limits import require_allowed
from . import _patches
from ._cokriger import Latent, LogCokriger
from ._family import Family, Poisson
from ._laplace import maximise
from ._posterior import MATRICES, Posterior, settle, working_table
from ._start import log_variogram


class _Input(NamedTuple):
    """Checked counts, and their standardised covariates if they have any.

    Attributes:
        counts: the data, with rows that differ in their covariates kept apart.
    """

    data: Counts
    counts: Counts
    design: Design | None
    columns: Array | None

    @staticmethod
    def of(data: Counts, covariates: Any, neighbors: int | Nearest | None) -> "_Input":
        require_counts("lognormal", data)
        require_allowed(
            "lognormal", "a drift", sites_of(data).design is not None or is_relative(data)
        )
        design, columns = None, None
        if covariates is not None:
            design, columns = Design.at_sites(
                "covariates", covariates, len(data.counts), sites_of(data).seen, data.names
            )
        counts = kept_apart(data, columns)
        if neighbors is None:
            require_room(counts, MATRICES)
        return _Input(data, counts, design, columns)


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
) -> LogCokriger:
    """Maximise the Laplace marginal likelihood, and condition on the counts.

    Beyond 2,000 counts the likelihood is a product over patches of nearby sites.

    Args:
        data: the counts.
        structures, neighbors, anisotropic: as for `jaxpck.fit`.
        covariates: `(n,)`, `(n, k)` or a data frame, whose text columns are categories.
            Each mean log-risk is linear in them.
        bins, max_distance: of the variogram that gives the start.
    """
    given = _Input.of(data, covariates, neighbors)
    sites = replace(sites_of(given.counts), design=given.design, drift=given.columns)
    wanted = neighbors is None and not anisotropic
    with compiling_ahead(chosen_structures(structures), with_sites(data, sites), None, wanted):
        binning = Binning(bins, max_distance, anisotropic)
        model, status = _estimate(given, Poisson(), structures, binning)
    return _condition(model, Poisson(), given, neighbors, status)


@waiting("conditioning")
def condition(
    model: LMC, data: Counts, neighbors: int | Nearest | None = None, *, covariates: Any = None
) -> LogCokriger:
    """Condition a model of the log-risks on counts. The means are estimated.

    Args:
        model: the covariance of the log-risks, as a `LogCokriger` holds it.
        data, neighbors, covariates: as for `fit`.
    """
    require_type("model", model, LMC, "an LMC, such as lognormal.fit(data).model")
    given = _Input.of(data, covariates, neighbors)
    if model.exponentiated or (model.names and not model.logarithmic):
        raise ValueError(
            "the model is of the risk itself, and this method needs one of its logarithm: "
            "take it from lognormal.fit, or from jaxpck fit --method lognormal"
        )
    require_same_variables(model, data, covariates is not None)
    return _condition(model, Poisson(), given, neighbors, np.int32(0))


def _estimate(
    given: _Input, family: Family, structures: Sequence[Structure] | None, binning: Binning
) -> tuple[LMC, Array]:
    """The model of greatest likelihood, and a status."""
    _, data, design, columns = given
    vario = log_variogram(data, design, columns, binning)
    start = unlabelled(rough_lmc(vario, structures))
    layout, sampled = (
        (_patches.whole(data), False) if _patches.is_small(data) else _patches.for_likelihood(data)
    )
    if sampled:
        warn(
            f"the model is fitted to {len(layout.rows[0])} patches of sites, spread over the "
            "region. The map uses all the data."
        )
    patches = _patches.cut(data, columns, layout)
    first = settle(*without_gradient((start, family, data, patches)), layout, 0.1 * sampled, True)
    _raise_if_unsettled(first)
    options = layout.sizes, vario.pseudo, bool(binning.anisotropic)
    model, converged = maximise(start, family, patches, first, *options, **layout.cost(20))
    model = labelled(model, data.names, vario.distance_unit, columns is not None, logarithmic=True)
    status = first_status(first.status, first_failure((negation(converged), Status.NOT_CONVERGED)))
    if is_concrete(status) and np.asarray(status):
        advice = "Use fewer structures, or add a Nugget to a smooth one."
        raise JaxpckError(Status.NOT_CONVERGED, f"The likelihood's maximum was not found. {advice}")
    return model, status


def _condition(
    model: LMC, family: Family, given: _Input, neighbors: int | Nearest | None, status: Any
) -> LogCokriger:
    data, counts, design, columns = given
    exact = neighbors is None or _patches.is_small(counts)
    layout = _patches.whole(counts) if exact else _patches.partition(counts)
    patches = _patches.cut(counts, columns, layout)
    posterior = settle(model, family, counts, patches, layout)
    _raise_if_unsettled(posterior)
    table = working_table(family, counts, layout, patches, posterior.state)
    beta = on_device(
        (to_host(posterior.beta) if is_concrete(posterior) else posterior.beta).reshape(
            len(data.names), -1
        )
    )
    if neighbors is None:
        sites, known = replace(sites_of(counts), design=design, drift=columns), None
    else:
        # A neighbourhood with no case could not estimate a mean of its own.
        # Without the trend, rows at one place can be summed, unless their noise is unlike.
        sites, known = (
            sites_of(data if data.joint is None else counts),
            on_device(np.zeros(len(beta))),
        )
        table = _without_trend(table, beta, columns)
    field = krige(model, WorkingData(sites, data.names, table), neighbors, known)
    status = first_status(status, posterior.status, field.status)
    raise_on_failure(status)
    latent = Latent(field, design, beta, family, counts, columns, table.weight)
    return LogCokriger(model, data, status, latent)


@light()
def _without_trend(table: Observations, beta: Array, columns: Array | None) -> Observations:
    xp = namespace(beta)
    trend = beta[:, 0] + (0 if columns is None else (columns[:, None] * beta[:, 1:]).sum(axis=-1))
    return replace(table, values=xp.where(table.observed, table.values - trend, 0))


def _raise_if_unsettled(posterior: Posterior) -> None:
    if is_concrete(posterior.status) and np.asarray(posterior.status) == Status.NOT_CONVERGED:
        raise JaxpckError(
            Status.NOT_CONVERGED,
            "The log-risks did not settle. Look for a category of a covariate that has no "
            "cases, or for sills that are far too large for logarithms.",
        )
    raise_on_failure(posterior.status)
