"""Held-out forecasts of a latent field, whose posterior sees the earlier counts alone."""

from dataclasses import replace
from typing import TYPE_CHECKING

from jax import Array

from .._core.data.base import Data
from .._core.data.counts import Counts, StandardUnits, usable_counts, with_added_cases
from .._core.families.family import DensityFamily
from .._core.fitting.latent import LatentData, LatentPosterior, latent_posterior
from .._core.fitting.units import standard_model
from .._core.inference.objective import RIDGE
from .._core.inference.samples import count_sample
from .._core.methods.from_filter import FromFilter
from .._core.methods.from_nearest import FromNearest
from .._core.methods.kriging import PointKriging
from .._core.model.lmc import LMC, is_calibrated
from .._core.predictors.future import at_earlier_rates, by_filter, by_origin, earlier, usable
from .._core.results.validation import Future, HeldOut
from .._core.runtime.programs import light
from .._core.solvers.choice import Sample
from .._core.systems.standardised import Standardised
from ._nearby import from_neighbors

if TYPE_CHECKING:
    from ._cokriger import Latent


def latent_forecasts(
    latent: "Latent", model: LMC, data: Data, variable: int, future: Future
) -> tuple["Latent", HeldOut]:
    """Forecasts of the field at a variable's rows, and the back end that links them to risks."""
    field, family, counts = latent.field, latent.family, with_added_cases(latent.counts, None)
    assert isinstance(field, PointKriging)
    given, future = LatentData(counts, latent.design, latent.columns, None), usable(future, counts)

    def posterior(origin: float) -> LatentPosterior:
        before, ridge = earlier(counts, origin), RIDGE * (latent.design is not None)
        known = given._replace(counts=before), field.neighbors, is_calibrated(model), ridge
        return latent_posterior(model, family, *known)

    if isinstance(field, FromFilter):
        before = earlier(counts, future.origins[0])
        sample, levels = _sample(given, before), _overall_levels(family, before)
        standard = standard_model(model, given.units)
        held = by_filter(field, standard, family, sample, levels, variable, future)
        return latent, _as_calibrated(field.problem, held, given.units, variable)
    if isinstance(field, FromNearest):
        _, beta, covariance, *_ = posterior(future.origins[0])
        mean = beta, latent.columns
        nearby = from_neighbors(model, family, data, counts, latent.pseudo, mean, field.nearest)
        latent = replace(latent, field=nearby, coefficients=beta, covariance=covariance)
        return latent, nearby.hold_out(variable, future)

    def conditioned(origin: float) -> PointKriging:
        return field.again(model, given.working(posterior(origin).table))

    return latent, by_origin(conditioned, field, variable, future)


def _sample(given: LatentData, before: Counts) -> Sample:
    """The `Sample` of all the counts, with the noise correlation of the earlier joint counts."""
    sample = given.sample
    if given.counts.joint is None:
        return sample
    noise = count_sample(at_earlier_rates(given.counts, before), None).table.noise
    return replace(sample, table=replace(sample.table, noise=noise))


@light()
def _overall_levels(family: DensityFamily, counts: Counts) -> Array:
    """The `(p,)` latent values at which each variable has its overall rate."""
    cases, exposure, _ = usable_counts(counts)
    return family.link(cases.sum(axis=0) / exposure.sum(axis=0))


@light("variable")
def _as_calibrated(
    problem: Standardised, held: HeldOut, units: StandardUnits | None, variable: int
) -> HeldOut:
    """Put forecasts in the user's units, and apply the calibration that a map gets.

    The variance is multiplied by the model's `inflation`, and the mean falls by its `lowering`
    times that variance.
    """
    if units is not None:
        centre, spread = units.centre[variable], units.spread[variable]
        held = held._replace(mean=centre + spread * held.mean, variance=spread**2 * held.variance)
    variance = held.variance * problem.inflation[variable]
    return held._replace(mean=held.mean - problem.lowering[variable] * variance, variance=variance)
