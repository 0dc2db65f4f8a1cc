"""Forecasts for cross-validation, which use no later count in the field, the means or the noise.

An *origin* is a time from which on the values are held out, and are predicted from those before it.
A Kalman filter gives all the forecasts in one pass, and a plain neighbourhood looks only backwards.
Both take the overall rates, which set the noise, from before the first origin. Any other kriging is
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
    """The data with every row from the centred time `origin` on unobserved, in the same shapes."""
    later = concrete(sites_of(data).points)[:, -1:] >= origin
    name = "counts" if isinstance(data, Counts) else "values"
    cells = getattr(data, name)
    cells = to_device(numpy_for(cells).where(later, np.nan, cells))
    data = eqx.tree_at(lambda x: getattr(x, name), data, cells)
    return with_added_cases(data, None) if isinstance(data, Counts) else data  # type: ignore[return-value]


def usable(future: Future, data: Data) -> Future:
    """Keep the origins before which every variable has a value, and every count a case."""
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
    """Forecast a variable's rows by conditioning anew at each origin.

    Args:
        conditioned: returns the kriging of the values before an origin.
        like: the kriging of all the values, which supplies the sites and the variables' scales.
    """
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
    """Put the origins' `parts` (mean, variance, status) in the order of the sites.

    A forecast is NaN where `position` is negative, or where it rests on no earlier value.
    """
    xp = namespace(parts, spread)
    mean, variance, failed = (xp.concatenate(x)[position.clip(0)] for x in zip(*parts, strict=True))
    vague = variance >= _UNKNOWN * spread[variable] ** 2
    status = first_status(status, (failed * ((position >= 0) & ~vague)).max())
    return _held_out_where((position >= 0) & ~vague, mean, variance, status)


def _held_out_where(wanted: Array, mean: Array, variance: Array, status: Array) -> HeldOut:
    """Held-out predictions that are NaN wherever they are not `wanted`."""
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
    """Forecast the latent value at each of a variable's rows, in one pass of a Kalman filter.

    Args:
        levels: `(p,)` prior means of the intercepts.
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
    """Pick one variable's forecasts out of the filter's, one for each pool of summed rows."""
    mean, variance = (
        by_row(values, namespace(x).where(values.live, x, 0), len(wanted))[rows, variable]
        for x in (mean, variance)
    )
    return _held_out_where(wanted[rows], mean, variance, status)


@light()
def at_earlier_rates(data: Counts, before: Counts) -> Counts:
    """Replace each count that is unobserved in `before` by its expectation at the earlier rates.

    The overall rates of the result, and so its noise, then depend on the earlier counts alone.
    """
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
    """The kriging problem with the noise of these `counts` in place of its own."""
    noise = table_of(counts).noise / outer(problem.spread)
    return replace(problem, table=replace(problem.table, noise=noise))


@light("variable")
def _in_user_units(problem: Standardised, held: HeldOut, variable: int) -> HeldOut:
    mean, variance, _ = problem.restore(variable, held.mean, held.variance)
    return held._replace(mean=mean, variance=variance)
