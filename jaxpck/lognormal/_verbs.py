"""`fit` and `condition` for the log-Gaussian model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import divide, is_concrete, on_device
from .._core.checks import require_type
from .._core.counts import Counts
from .._core.data import Prepared
from .._core.design import Design
from .._core.fit_lmc import rough_lmc
from .._core.global_cokriger import require_room
from .._core.lmc import LMC
from .._core.neighbors import Nearest
from .._core.status import JaxpckError, Status, first_failure, raise_on_failure, warn
from .._core.structures import Structure
from .._core.table import Table
from .._core.variogram import Variogram
from .._core.verbs import condition_unchecked, default_variogram, require_same_variables
from . import _patches
from ._cokriger import LogCokriger
from ._laplace import maximise
from ._posterior import MATRICES, Posterior, settle


class Means(NamedTuple):
    """The design of the mean log-risks and its columns at the sites; None for constants."""

    design: Design | None = None
    columns: Array | None = None

    @staticmethod
    def of(data: Counts, covariates: Any) -> "Means":
        """Once the data are seen to suit the method."""
        require_type("data", data, Counts, "Counts")
        if data._sites.design is not None or data._relative:
            raise ValueError(
                "give this method plain Counts, and their drift or trend as covariates="
            )
        if covariates is None:
            return Means()
        rows = data._sites.seen
        return Means(*Design.at_sites("covariates", covariates, len(data.counts), rows, data.names))


def fit(
    data: Counts,
    structures: Sequence[Structure] | None = None,
    neighbors: int | Nearest | None = None,
    *,
    covariates: Any = None,
    anisotropic: bool = False,
) -> LogCokriger:
    """Maximise the Laplace marginal likelihood, and condition on the counts.

    Beyond 2,000 counts the likelihood is a product over patches of nearby sites.

    Args:
        data: the counts.
        structures, neighbors, anisotropic: as for `jaxpck.fit`.
        covariates: `(n,)`, `(n, k)` or a data frame, whose text columns are categories.
            Each mean log-risk is linear in them.
    """
    means = Means.of(data, covariates)
    if neighbors is None:
        require_room(data._apart(means.columns), MATRICES)
    model, status = estimate(data, structures, means, anisotropic=anisotropic)
    return _condition(model, data, neighbors, means, status)


def condition(
    model: LMC, data: Counts, neighbors: int | Nearest | None = None, *, covariates: Any = None
) -> LogCokriger:
    """Condition a model of the log-risks on counts. The means are estimated.

    Args:
        model: the covariance of the log-risks, as a `LogCokriger` holds it.
        data, neighbors, covariates: as for `fit`.
    """
    require_type("model", model, LMC, "an LMC, such as lognormal.fit(data).model")
    means = Means.of(data, covariates)
    if neighbors is None:
        require_room(data._apart(means.columns), MATRICES)
    if model.exponentiated or (model.names and not model.logarithmic):
        raise ValueError(
            "the model is of the risk itself, and this method needs one of its logarithm: "
            "take it from lognormal.fit, or from jaxpck fit --method lognormal"
        )
    require_same_variables(model, data, covariates is not None)
    return _condition(model, data, neighbors, means, np.int32(0))


def log_variogram(data: Counts, means: Means, **options: Any) -> Variogram:
    """A rough variogram of the log-risks, which is too flat where counts are mostly 0."""
    data = data._apart(means.columns)
    sites = replace(data._sites, design=means.design, drift=means.columns)
    ratios = Prepared(sites, data.names, _log_ratios(data, means.columns))
    return default_variogram(ratios, rough=True, **options)


@jax.jit
def _log_ratios(data: Counts, columns: Array | None) -> Table:
    """`log((count + 1) / (expected + 1))`, over its slope in the log-risk."""
    table = jax.lax.stop_gradient(data._table())
    counts, expected = table.values * table.weight, table.average(table.values) * table.weight
    slope = expected / (expected + 1)
    values = divide(jnp.log((counts + 1) / (expected + 1)), slope)
    noise = divide(jnp.minimum(counts, 1) / (counts + 1), slope**2)
    noise = noise[:, :, None] * jnp.eye(len(data.names), dtype=noise.dtype)
    return replace(table, values=values, noise=noise, weight=slope, drift=columns)


def estimate(
    data: Counts, structures: Sequence[Structure] | None, means: Means, **options: Any
) -> tuple[LMC, Array]:
    """The model of greatest likelihood, and a status. The options are the variogram's."""
    columns, turn = means.columns, bool(options["anisotropic"])
    vario = log_variogram(data, means, **options)
    start = rough_lmc(vario, structures)
    start, data = start._of_logarithm(relative=columns is not None), data._apart(columns)
    layout, sampled = (
        (_patches.whole(data), False) if _patches.is_small(data) else _patches.for_likelihood(data)
    )
    if sampled:
        warn(
            f"the model is fitted to {len(layout.rows[0])} patches of sites, spread over the "
            "region. The map uses all the data."
        )
    first = settle(*jax.lax.stop_gradient((start, data, columns)), layout, 0.1 * sampled)
    _raise_if_unsettled(first)
    model, converged, _ = maximise(
        data, columns, layout, start, first.beta, first.beta_root, vario.pseudo, turn
    )
    status = first_failure((first.status != 0, first.status), (~converged, Status.NOT_CONVERGED))
    if is_concrete(status) and status:
        advice = "Use fewer structures, or add a Nugget to a smooth one."
        raise JaxpckError(Status.NOT_CONVERGED, f"The likelihood's maximum was not found. {advice}")
    return model, status


def _condition(
    model: LMC,
    data: Counts,
    neighbors: int | Nearest | None,
    means: Means,
    status: Any,
) -> LogCokriger:
    design, columns = means
    by_place, data = data._sites, data._apart(columns)
    exact = neighbors is None or _patches.is_small(data)
    posterior = settle(
        model, data, columns, _patches.whole(data) if exact else _patches.partition(data), 0.0
    )
    _raise_if_unsettled(posterior)
    table, beta = posterior.table, posterior.beta.reshape(len(data.names), -1)
    if neighbors is None:
        sites, known = replace(data._sites, design=design, drift=columns), None
        table = replace(table, drift=columns)
    else:
        # A neighbourhood with no case could not estimate a mean of its own.
        sites, known = by_place, on_device(np.zeros(len(beta)))
        table = _without_trend(table, beta, columns)
    linear = condition_unchecked(model, Prepared(sites, data.names, table), neighbors, known)
    status = first_failure(*((x != 0, x) for x in (status, posterior.status, linear.status)))
    raise_on_failure(status)
    return LogCokriger(model, data, status, linear, design, columns, beta)


@jax.jit
def _without_trend(table: Table, beta: Array, columns: Array | None) -> Table:
    trend = beta[:, 0] + (0 if columns is None else (columns[:, None] * beta[:, 1:]).sum(axis=-1))
    return replace(table, values=jnp.where(table.observed, table.values - trend, 0))


def _raise_if_unsettled(posterior: Posterior) -> None:
    if is_concrete(posterior.status) and posterior.status == Status.NOT_CONVERGED:
        raise JaxpckError(
            Status.NOT_CONVERGED,
            "The log-risks did not settle. Look for a category of a covariate that has no "
            "cases, or for sills that are far too large for logarithms.",
        )
    raise_on_failure(posterior.status)
