"""Held-out forecasts of a latent field, whose posterior sees the earlier counts alone."""

from jax import Array

from .._core.data.base import table_of
from .._core.data.counts import Counts, with_added_cases
from .._core.families.family import CountFamily
from .._core.fitting.latent import LatentData, latent_posterior
from .._core.inference.objective import RIDGE
from .._core.methods.from_filter import FromFilter
from .._core.methods.kriging import Kriging, PointKriging
from .._core.model.lmc import LMC, is_calibrated
from .._core.predictors.future import by_filter, by_origin, earlier, usable
from .._core.results.validation import Future, HeldOut
from .._core.runtime.programs import light
from .._core.systems.standardised import Standardised


def latent_forecasts(
    field: Kriging,
    model: LMC,
    family: CountFamily,
    given: LatentData,
    variable: int,
    future: Future,
) -> HeldOut:
    """Forecasts of the latent values at a variable's rows; NaN before the first origin.

    Args:
        field: the kriging of all the counts' pseudo-observations.
    """
    assert isinstance(field, PointKriging)
    given = given._replace(counts=with_added_cases(given.counts, None))
    future = usable(future, given.counts)
    if isinstance(field, FromFilter):
        levels = _overall_levels(family, earlier(given.counts, future.origins[0]))
        held = by_filter(field, model, family, given.sample, levels, variable, future)
        return _as_calibrated(field.problem, held, variable)

    def conditioned(origin: float) -> PointKriging:
        before = given._replace(counts=earlier(given.counts, origin))
        ridge, calibrated = RIDGE * (given.design is not None), is_calibrated(model)
        posterior = latent_posterior(model, family, before, field.neighbors, calibrated, ridge)
        return field.again(model, before.working(posterior.table))

    return by_origin(conditioned, field, variable, future)


@light()
def _overall_levels(family: CountFamily, counts: Counts) -> Array:
    """The `(p,)` latent values at the overall rates."""
    table = table_of(counts)
    return family.level(table.average(table.values))


@light("variable")
def _as_calibrated(problem: Standardised, held: HeldOut, variable: int) -> HeldOut:
    """The forecasts with the inflation and the lowering that the model gives to a map."""
    variance = held.variance * problem.inflation[variable]
    return held._replace(mean=held.mean - problem.lowering[variable] * variance, variance=variance)
