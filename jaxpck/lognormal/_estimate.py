"""The model of the latent field: from a rough variogram to the likelihood's maximum."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from .._core.basics.arrays import (
    diagonal,
    divide,
    is_concrete,
    namespace,
    on_device,
    without_gradient,
)
from .._core.basics.messages import warn
from .._core.basics.status import JaxpckError, Status, first_failure, first_status, negation
from .._core.covariates.design import Design
from .._core.data.base import host_table, sites_of
from .._core.data.counts import Counts
from .._core.data.observations import Observations, sum_into
from .._core.likelihood.calibration import NO_MAXIMUM
from .._core.likelihood.layouts import (
    EXACT_COUNTS,
    EXACT_VALUES,
    Layout,
    for_calibration,
    for_likelihood,
    whole,
)
from .._core.likelihood.patches import Nodes, Patch, cut
from .._core.likelihood.priors import Parameters
from .._core.likelihood.recurrence import recurrence
from .._core.likelihood.uncertainty import assess, assessing_ahead
from .._core.model.estimation import Estimation
from .._core.model.lmc import LMC, estimation_of, labelled, unlabelled, with_estimation
from .._core.model.structures import Nugget, Structure
from .._core.runtime.programs import light
from .._core.space.crs import distance_unit
from .._core.variography.defaults import Binning
from ._family import Family
from ._laplace import Maximum, maximise, whole_deviance
from ._patches import count_patches
from ._posterior import raise_if_unsettled, settle
from ._start import log_start

_UNIT = 0.7  # of the priors: the typical standard deviation of a latent value
_FIRST_DISPERSIONS = 0.05, 2.0


class Estimate(NamedTuple):
    """A model and its family, with what its uncertainty needs besides the working values."""

    model: LMC
    family: Family
    status: Array
    layout: Layout
    parameters: Parameters | None
    params: Array
    nodes: Nodes | None

    def assessed(self, working: Observations, columns: Array | None) -> LMC:
        """The model with its uncertainty, if it is calibrated."""
        if self.parameters is None:
            return self.model
        patches = _working_patches(working, columns, self.layout, self.nodes)
        errors, inflation = assess(
            self.parameters, self.params, self.family.dispersion, patches, self.layout
        )
        return with_estimation(
            self.model, replace(estimation_of(self.model), errors=errors, inflation=inflation)
        )


def exact_values(data: Counts, calibrate: bool) -> int:
    """Up to so many are one patch."""
    return min(EXACT_COUNTS * len(data.names), EXACT_VALUES) if calibrate else EXACT_VALUES


def estimate(
    data: Counts,
    design: Design | None,
    columns: Array | None,
    nodes: Nodes | None,
    kind: type[Family],
    structures: Sequence[Structure],
    binning: Binning,
    calibrate: bool,
) -> Estimate:
    """Maximise the likelihood of these counts."""
    sites = sites_of(data)
    priors = calibrate or bool(sites.frame.clock)
    spare = [Nugget()] * (kind.dispersed and not any(isinstance(s, Nugget) for s in structures))
    rough = log_start(data, design, columns, [*spare, *structures], binning, calibrate)
    start, dispersion = _without_spare(unlabelled(rough.model), len(spare))
    family = kind(dispersion if kind.dispersed else None)
    layout, sampled = (for_calibration if priors else for_likelihood)(
        sites, exact_values(data, priors), data, columns
    )
    if sampled and len(layout.rows[0]) > 1:
        warn(
            f"the model is fitted to {len(layout.rows[0])} patches of sites, spread over the "
            "region. The map uses all the data."
        )
    patches, turn = count_patches(data, columns, layout, nodes), bool(binning.anisotropic)
    parameters, ahead = None, nullcontext()
    if priors:
        unit = on_device(np.full(len(data.names), _UNIT))
        parameters = Parameters(start, unit, rough.length, turn, recurrence(sites, layout))
    if calibrate and parameters:
        stand_ins = _working_patches(host_table(data), columns, layout, nodes)
        ahead = assessing_ahead(parameters, family.dispersion, stand_ins, layout)  # type: ignore[assignment]
    with ahead:
        first = settle(
            *without_gradient((start, family, data, patches)),
            layout,
            0.1 * sampled,
            True,
            not priors,
        )
        raise_if_unsettled(first)
        options = layout.sizes, () if priors or not rough.vario else rough.vario.pseudo, turn
        found = maximise(
            parameters or start, family, patches, first, *options, **layout.cost(20, nodes)
        )
    status = first_status(
        first.status, first_failure((negation(found.converged), Status.NOT_CONVERGED))
    )
    if is_concrete(status) and np.asarray(status):
        raise JaxpckError(Status.NOT_CONVERGED, NO_MAXIMUM)
    likelihood = None
    if data.joint is None and nodes is None and sites.size <= EXACT_VALUES:
        cut_up = sampled or len(layout.rows[0]) > 1
        deviance = _whole_deviance(found, data, columns) if cut_up else found.deviance
        likelihood = _log_likelihood(found.family, data, deviance)
    record = Estimation(
        dispersion=found.family.dispersion,
        log_likelihood=likelihood,
        family=kind.name,
        terms=design.names if design else (),
        clock=sites.frame.clock,
    )
    model = labelled(
        found.model, data.names, distance_unit(data.crs), columns is not None, logarithmic=True
    )
    return Estimate(
        with_estimation(model, record),
        found.family,
        status,
        layout,
        parameters if calibrate else None,
        found.params,
        nodes,
    )


@light("spare")
def _without_spare(model: LMC, spare: int) -> tuple[LMC, Array]:
    """Without the `spare` nugget in front, if there is one; and a first dispersion."""
    dispersion = diagonal(model.sills[:spare].sum(axis=0)).clip(*_FIRST_DISPERSIONS)
    rest = model.structures[spare:], model.sills[spare:]
    return eqx.tree_at(lambda m: (m.structures, m.sills), model, rest), dispersion


@light()
def _working_patches(
    table: Observations, columns: Array | None, layout: Layout, nodes: Nodes | None
) -> Patch:
    values = table.values - table.average(table.values)
    return cut(replace(table, values=values), columns, layout, nodes)


def _whole_deviance(found: Maximum, data: Counts, columns: Array | None) -> Array:
    layout = whole(sites_of(data).rows, found, data, columns)
    patches, model = count_patches(data, columns, layout), unlabelled(found.model)
    return whole_deviance(model, found.family, found.beta, patches, layout.sizes, **layout.cost(4))


def _widened(arrays: Any) -> Any:
    """In float64 on the host, since a constant of the density can be huge."""
    return [np.asarray(x, float) for x in arrays]


def _log_likelihood(family: Family, data: Counts, deviance: Array) -> Array:
    """Of the rows. Beyond their pool's deviance, they have one about the pool's own rate."""
    given: Any = data.counts, data.exposure, deviance
    y, n, deviance = _widened(given) if is_concrete(given) else given
    xp, repeats = namespace(y, n, deviance), sites_of(data).repeats
    seen = ~xp.isnan(y) & (n > 0)
    y, n = xp.where(seen, y, 0), xp.where(seen, n, 0)
    if repeats is not None and not family.dispersed:
        pool = xp.asarray(repeats.pool)
        rate = divide(sum_into(pool, y), sum_into(pool, n))[pool]
        varied = seen & (rate > 0) & xp.isfinite(family.level(xp.where(rate > 0, rate, 0.5)))
        level = family.level(xp.where(varied, rate, 0.5))
        deviance = (
            deviance + xp.where(varied, family.deviance(y, xp.where(seen, n, 1), level), 0).sum()
        )
    return on_device(family.greatest(y, n).sum() - deviance / 2)
