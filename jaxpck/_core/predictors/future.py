"""Held-out forecasts that use no later count: not in the field, the means or the noise.

A Kalman filter gives them all in one pass, and a plain neighbourhood looks only backwards. Both
take the overall rates, which set the noise, from before the first origin. Any other kriging is
conditioned again on the values before each origin.
"""

from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import numpy as np
from jax import Array

from ..._wording import Message
from ..basics.arrays import (
    concrete,
    is_eager,
    known,
    namespace,
    numpy_for,
    on_device,
    outer,
    to_device,
)
from ..basics.status import Status, first_failure, first_status, negation
from ..data.base import D, Data, host_table, sites_of, table_of
from ..data.counts import Counts, measured_variables, trend_of, with_added_cases
from ..families.family import Family
from ..families.gaussian import KnownNoise
from ..inference.forecast import forecasts
from ..methods.from_filter import FromFilter
from ..methods.from_nearest import FromNearest
from ..methods.kriging import PointKriging
from ..model.lmc import LMC, unlabelled
from ..results.validation import Future, HeldOut
from ..runtime.programs import light
from ..runtime.progress import with_progress
from ..solvers.choice import Sample, solver_for
from ..solvers.composite import by_row
from ..solvers.solver import Values
from ..systems.standardised import Standardised

_UNKNOWN = 100  # times the field's variance; beyond it a forecast rests on no earlier value


def earlier(data: D, origin: float) -> D:
    """The data with the rows from a centred time on made unobserved. Their shapes stay the same."""
    later = concrete(sites_of(data).points)[:, -1:] >= origin
    name = "counts" if isinstance(data, Counts) else "values"
    cells = getattr(data, name)
    cells = to_device(numpy_for(cells).where(later, np.nan, cells))
    data = eqx.tree_at(lambda x: getattr(x, name), data, cells)
    return with_added_cases(data, None) if isinstance(data, Counts) else data  # type: ignore[return-value]


def usable(future: Future, data: Data) -> Future:
    """The origins before which every variable has a value, and every count a case."""
    table, times = host_table(data), concrete(sites_of(data).points)[:, -1:]
    if (values := known(table.values)) is None:
        return future
    seen = np.where(measured_variables(data), concrete(table.weight) > 0, values > 0)
    firsts = np.where(seen, times, np.inf).min(axis=0)
    origins, name = future.origins[future.origins > firsts.max()], data.names[firsts.argmax()]
    if not len(origins):
        said = "{!r} is first seen at the last time, so there is nothing to forecast it from"
        raise ValueError(Message(said, name))
    return Future(origins)


def linear_forecasts(
    kriging: PointKriging, model: LMC, data: Data, variable: int, future: Future
) -> HeldOut:
    """The linear method's forecasts of each of a variable's rows; NaN before the first origin."""
    future = usable(future, data)
    if not isinstance(kriging, FromFilter | FromNearest):
        return by_origin(
            lambda x: kriging.again(model, earlier(data, x)), kriging, variable, future
        )
    problem = kriging.problem
    if isinstance(data, Counts):
        problem = _with_noise_of(problem, at_earlier_rates(data, earlier(data, future.origins[0])))
    if isinstance(kriging, FromNearest):
        return replace(kriging, problem=problem).hold_out(variable, future)
    given = problem.model, KnownNoise(), problem.sample, on_device(np.zeros(len(data.names)))
    return _in_user_units(problem, by_filter(kriging, *given, variable, future), variable)


def by_origin(
    conditioned: Callable[[float], PointKriging],
    like: PointKriging,
    variable: int,
    future: Future,
) -> HeldOut:
    """Forecasts of a variable's rows, from a kriging that is `conditioned` anew at each origin."""
    sites, table = like.sites, like.problem.table
    rows, parts = concrete(sites.rows[variable]), [table.points, table.drift]
    points = numpy_for(parts).concatenate([x for x in parts if x is not None], axis=1)
    step = np.searchsorted(future.origins, concrete(sites.points)[rows, -1], "right") - 1
    found, status = [], first_status()
    for i, origin in with_progress(enumerate(future.origins), len(future.origins), "forecasting"):
        kriging = conditioned(origin)
        found.append(kriging.at_points(points[rows[step == i]], variable, is_eager(kriging))[:3])
        status = first_status(status, kriging.status)
    position = np.argsort(np.argsort(step, kind="stable")) - np.count_nonzero(step < 0)
    held = _gathered(found, position, like.problem.spread, status, variable)
    return held.by_row(sites, variable)


@light("variable")
def _gathered(
    parts: list[tuple[Array, Array, Array]],
    position: Array,
    spread: Array,
    status: Array,
    variable: int,
) -> HeldOut:
    xp = namespace(parts, spread)
    mean, variance, failed = (xp.concatenate(x)[position.clip(0)] for x in zip(*parts, strict=True))
    vague = variance >= _UNKNOWN * spread[variable] ** 2
    status = first_status(status, (failed * ((position >= 0) & ~vague)).max())
    return _where((position >= 0) & ~vague, mean, variance, status)


def _where(wanted: Array, mean: Array, variance: Array, status: Array) -> HeldOut:
    xp = namespace(mean)
    mean, variance = (xp.where(wanted, x, xp.nan) for x in (mean, variance))
    return HeldOut(mean, variance, xp.zeros_like(mean), status)


def by_filter(
    kriging: FromFilter,
    model: LMC,
    family: Family,
    sample: Sample,
    levels: Array,
    variable: int,
    future: Future,
) -> HeldOut:
    """Forecasts of the latent values at a variable's rows, each from all the earlier times.

    Args:
        levels: as for `forecasts`.
    """
    sites, solver = kriging.sites, solver_for(sample, kriging.layout)
    mean, variance, converged = forecasts(
        unlabelled(model), family, solver, levels, **solver.cost(8)
    )
    status = first_failure((negation(converged), Status.NOT_CONVERGED))
    wanted = concrete(sites.points)[:, -1] >= future.origins[0]
    given = solver.values, mean, variance, wanted, sites.rows[variable], status
    return _at_pools(*given, variable).by_row(sites, variable)


@light("variable")
def _at_pools(
    values: Values,
    mean: Array,
    variance: Array,
    wanted: Array,
    rows: Array,
    status: Array,
    variable: int,
) -> HeldOut:
    mean, variance = (
        by_row(values, namespace(x).where(values.live, x, 0), len(wanted))[rows, variable]
        for x in (mean, variance)
    )
    return _where(wanted[rows], mean, variance, status)


@light()
def at_earlier_rates(data: Counts, before: Counts) -> Counts:
    """Counts whose overall rates are those `before`, since each later one is at its expectation."""
    xp, table = namespace(data.counts), table_of(before)
    later = xp.isnan(before.counts) & ~xp.isnan(data.counts)
    level = 1 if (trend := trend_of(data)) is None else trend
    counts = xp.where(later, data.exposure * level * table.average(table.values), before.counts)
    filled = eqx.tree_at(lambda x: x.counts, before, counts)
    if data.joint is None:
        return filled
    joint = xp.where(later.any(axis=1)[:, None, None], xp.nan, data.joint)
    return eqx.tree_at(lambda x: x.joint, filled, joint)


@light()
def _with_noise_of(problem: Standardised, counts: Counts) -> Standardised:
    noise = table_of(counts).noise / outer(problem.spread)
    return replace(problem, table=replace(problem.table, noise=noise))


@light("variable")
def _in_user_units(problem: Standardised, held: HeldOut, variable: int) -> HeldOut:
    mean, variance, _ = problem.restore(variable, held.mean, held.variance)
    return held._replace(mean=mean, variance=variance)
