"""The fit of a latent field to counts, and the pseudo-observations of its posterior."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array

from ..basics.aliases import PyTree
from ..basics.arrays import (
    diagonal,
    divide,
    epsilon,
    namespace,
    on_device,
    outer,
    own_blocks,
    without_gradient,
)
from ..basics.status import unless_failed
from ..covariates.design import Design
from ..data.base import WorkingData, host_table, sites_of
from ..data.counts import Counts, StandardUnits, units_of, usable_counts, with_added_cases
from ..data.observations import Observations
from ..families.family import DensityFamily, Family
from ..families.parameters import having, started
from ..inference.likelihood import count_log_likelihood, deviance_at
from ..inference.objective import Point
from ..inference.posterior import (
    VariationalPosterior,
    first_latent,
    variational_posterior,
    variational_pseudo,
)
from ..inference.samples import count_sample, noise_correlation, pseudo_sample
from ..model.estimation import Estimation, recorded_family
from ..model.lmc import (
    LMC,
    factor_count,
    finite_stand_in,
    labelled,
    unlabelled,
    with_estimation,
    with_parts,
    with_sills,
)
from ..model.structures import Nugget, Structure
from ..neighborhoods.neighbors import Nearest, is_far
from ..papers.fit_lmc import rough_lmc
from ..papers.maximum_likelihood import most_likely
from ..runtime.programs import light
from ..solvers.blocks import is_sampled
from ..solvers.choice import (
    EXACT_VALUES,
    Sample,
    exact_counts,
    filter_for_all,
    has_whole_likelihood,
    layout_of_all,
    markovian,
    solver_for,
)
from ..solvers.composite import Composite, by_row
from ..solvers.dense import Nodes
from ..solvers.panels import Panels
from ..solvers.repetition import allowing_for_repetition
from ..solvers.solver import Values
from ..space.crs import distance_unit
from ..variography.defaults import Binning
from .candidates import Candidates, StartingModel
from .first_model import first_model
from .search import Calibration, Fit, blocks_to_fit, search_status
from .start import Start, log_ratios
from .units import (
    restored_means,
    restored_model,
    restored_table,
    standard_coefficients,
    standard_model,
)

# The largest move of a latent value at which a posterior has converged. Kriging its
# pseudo-observations is one more of Newton's steps, so the error in a map is of the order of the
# square.
_ROUGH, _COSTLY = 3e-3, 3e-2
_UNIT = 0.7  # the typical standard deviation of a latent value, which scales the priors
_FIRST_DISPERSIONS = 0.05, 2.0  # the bounds of a starting dispersion
_NO_POSTERIOR = (
    "The posterior of the log-risks was not found. Look for a covariate that sets apart the sites "
    "with no cases, or for sills that are far too large for logarithms."
)


class LatentData(NamedTuple):
    """Counts with a latent field, as its fit and its posterior take them.

    Attributes:
        counts: the counts, with rows summed only where the family and the covariates allow it.
        design, columns: the covariates' design, and its `(n, k)` standardised columns.
        nodes: the points that stand for each area, if the counts are of areas.
    """

    counts: Counts
    design: Design | None
    columns: Array | None
    nodes: Nodes | None

    @property
    def sample(self) -> Sample:
        """The counts as the `Sample` that inference takes."""
        return count_sample(self.counts, self.columns, self.nodes)

    @property
    def units(self) -> StandardUnits | None:
        """The standard units of the `sample`, if it holds measurements."""
        return units_of(self.counts)

    def working(self, pseudo: Observations) -> WorkingData:
        """Pseudo-observations as data to be kriged, with the covariates as their drift."""
        sites = replace(sites_of(self.counts), design=self.design, drift=self.columns)
        return WorkingData(sites, self.counts.names, pseudo)

    def has_likelihood(self, model: LMC) -> bool:
        """Whether the Laplace approximation is to the counts' own likelihood, and is affordable.

        With joint counts or areas it is only a means of estimation.
        """
        plain = self.counts.joint is None and self.nodes is None
        return plain and has_whole_likelihood(
            sites_of(self.counts), markovian(model), factor_count(model)
        )

    def as_observed(self, model: LMC, *others: PyTree) -> tuple[Counts, Composite]:
        """The counts without any added cases, and their solver of one block.

        Args:
            others: the job's other inputs. If all are concrete, the block may be padded.
        """
        counts = with_added_cases(self.counts, None)
        sites, sample = sites_of(counts), count_sample(counts, self.columns)
        layout = layout_of_all(
            sites, sample, sites.size, markovian(model), *others, rank=factor_count(model)
        )
        return counts, solver_for(sample, layout)

    def log_likelihood(
        self,
        model: LMC,
        family: DensityFamily,
        coefficients: Array,
        search: Calibration | None = None,
    ) -> Array:
        """The Laplace approximation to the log-likelihood of all the counts, with its constants.

        Args:
            coefficients: `(p, 1 + k)` intercepts and coefficients of the standardised columns.
            search: the search that found the model, if its modes may serve as a start.
        """
        model = standard_model(unlabelled(model), self.units)
        point = _finite_point(model, family, standard_coefficients(coefficients, self.units))
        counts, solver = self.as_observed(model, point)
        return count_log_likelihood(
            deviance_at(point, solver, _modes(search, solver))[0], family, counts
        )


@light()
def _finite_point(model: LMC, family: Family, coefficients: Array) -> Point:
    return Point(finite_stand_in(model)[0], family, coefficients.ravel())


class LatentPosterior(NamedTuple):
    """The variational posterior, as a table of pseudo-observations that kriging turns into a map.

    Attributes:
        table: the pseudo-observations in the user's units, with their precisions as its weights.
        coefficients: `(p, 1 + k)` intercepts and coefficients of the standardised columns.
        covariance: `(p, 1 + k, 1 + k)` covariance of each variable's coefficients.
        exact: whether the posterior comes from one block.
        status: the `Status` code of the loop that found it.
        standard: the `table` in standard units.
    """

    table: Observations
    coefficients: Array
    covariance: Array
    exact: bool
    status: Array
    standard: Observations


def latent_posterior(
    model: LMC,
    family: DensityFamily,
    given: LatentData,
    neighbors: int | Nearest | None,
    calibrated: bool,
    ridge: float = 0,
    search: Calibration | None = None,
) -> LatentPosterior:
    """The posterior under a model, for a map with these `neighbors`.

    It comes from all the counts together where that is affordable, and otherwise from blocks. Plain
    neighbourhoods in time go on to posteriors of their own, so dense blocks serve them.

    Args:
        ridge: a prior precision of the means, for counts that may lack a category.
        search: the search that found the model, if its modes may serve as a start.
    """
    sites, sample = sites_of(given.counts), given.sample
    structures = markovian(model) if neighbors is None or is_far(neighbors) else None
    most = exact_counts(len(sites.rows), calibrated)
    if neighbors is None and given.nodes is None:
        most = sites.size if filter_for_all(sites, structures) or not calibrated else most
    layout = layout_of_all(sites, sample, most, structures, model, family, rank=factor_count(model))
    solver, exact = solver_for(sample, layout), len(layout.rows) == 1
    tolerance = max(epsilon(sample.table.values) ** 0.42, 1e-5 * calibrated)
    tolerance = tolerance if exact else _ROUGH  # blocks are an approximation in any case
    tolerance = _COSTLY if calibrated and solver.is_costly else tolerance
    posterior, status = _posterior(
        standard_model(model, given.units),
        family,
        sample,
        solver,
        tolerance,
        ridge,
        # Without time the counts' own rates are nearer to the posterior than the modes are.
        _modes(search, solver) if solver.blocks.steps_in_time > 1 else None,
    )
    table, coefficients, covariance = _by_row(
        family, given.counts, sample, solver.values, posterior
    )
    covariance = allowing_for_repetition(covariance, sites, layout, given.columns)
    means = restored_means(coefficients, covariance, given.units)
    return LatentPosterior(restored_table(table, given.units), *means, exact, status, table)


def _modes(search: Calibration | None, solver: Composite) -> Array | None:
    """The modes that a search has found, if it had the same one block as this solver."""
    if search is None or (modes := search.maximum.modes) is None or len(solver) > 1:
        return None
    filtered = isinstance(search.layout, Panels) == (solver.blocks.steps_in_time > 1)
    return without_gradient(modes) if filtered and modes.shape == solver.values.rows.shape else None


def _posterior(
    model: LMC,
    family: Family,
    sample: Sample,
    solver: Composite,
    tolerance: float,
    ridge: float = 0,
    guess: Array | None = None,
) -> tuple[VariationalPosterior, Array]:
    """The `variational_posterior` of checked input, and its status. An eager failure is raised."""
    guess = first_latent(family, solver) if guess is None else guess
    model, guess, valid = _checked(unlabelled(model), sample, guess)
    posterior = variational_posterior(model, family, solver, guess, tolerance, ridge)
    return posterior, search_status(posterior.converged, valid, _NO_POSTERIOR)


@light()
def _checked(model: LMC, sample: Sample, guess: Array) -> tuple[LMC, Array, Array]:
    """A finite model, a finite first guess, and whether the input was valid."""
    model, finite = finite_stand_in(model)
    xp = namespace(model, guess)
    valid = sample.table.valid & finite & xp.isfinite(guess).all()
    return model, xp.where(valid, guess, 0), valid


@light()
def _by_row(
    family: DensityFamily,
    data: Counts,
    sample: Sample,
    values: Values,
    posterior: VariationalPosterior,
) -> tuple[Observations, Array, Array]:
    """The table of pseudo-observations, and each variable's coefficients and their covariance."""
    (n, p), root = sample.table.values.shape, posterior.root
    pseudo = variational_pseudo(family, values, posterior.state)
    value, deviation = (by_row(values, x, n) for x in pseudo)
    noise = noise_correlation(data) * outer(deviation)
    table = replace(sample.table, values=value, noise=noise, weight=divide(1.0, deviation**2))
    return table, posterior.coefficients.reshape(p, -1), own_blocks(root @ root.T, p)


def fit_latent(
    given: LatentData,
    family: DensityFamily,
    structures: Sequence[Structure],
    binning: Binning,
    calibrate: bool,
    candidates: Candidates,
    rank: int = 0,
) -> tuple[Fit, DensityFamily, Calibration | None]:
    """Fit the covariance model of a latent field, and the family's parameters, to counts.

    Without calibration, time or a low rank this is plain maximum likelihood. Otherwise it is REML
    with priors.

    Args:
        family: the family, whose parameters are not yet set.
        binning: the bins of the variogram from which the search starts.
        candidates: whether the data may change the structures.
        rank: the number of the last structures that are the factors of a low-rank model.

    Returns:
        The fit, the family with its estimates, and if `calibrate` is true the finished search, from
        which their uncertainty follows.
    """
    data, sites, sample = given.counts, sites_of(given.counts), given.sample
    # A dispersion starts at the nugget that it takes the place of.
    dispersed = bool(having(family, len(data.names), "dispersed").any())
    own = structures[: len(structures) - rank]
    spare = [Nugget()] * (dispersed and not any(isinstance(s, Nugget) for s in own))
    ratios = log_ratios(data, family, given.design, given.columns)
    rough_fit = first_model if calibrate else rough_lmc
    start = Start.of(ratios, [*spare, *structures], binning, False, rough_fit, rank)
    model, dispersion = _without_spare(unlabelled(start.model), len(spare))
    family, search, choices = _started(family, dispersion, data), None, None
    if calibrate or sites.frame.clock or rank:
        unit, most = on_device(np.full(len(data.names), _UNIT)), exact_counts(len(data.names), True)
        like = pseudo_sample(host_table(data), given.columns, given.nodes) if calibrate else None
        starting = StartingModel(model, family, unit, start.length)
        prior, choices = starting.chosen(candidates, sites, sample, most)
        search = Calibration.of(prior, sites, sample, most, like)
        maximum = search.maximum
    else:
        layout = blocks_to_fit(sites, sample, EXACT_VALUES, model)
        solver, ridge = solver_for(sample, layout), 0.1 * is_sampled(sites)
        first = _posterior(*without_gradient((model, family, sample, solver)), _ROUGH, ridge)[0]
        maximum = most_likely(
            model, family, solver, first, sites.unshared, bool(binning.anisotropic)
        )
    status = search_status(maximum.converged, sample.table.valid)
    model, family, _ = maximum.point  # type: ignore[assignment]
    record = Estimation(
        dispersion=family.dispersion,
        power=family.power,
        family=recorded_family([kind.name for kind in family.kinds_of(len(data.names))]),
        terms=given.design.names if given.design else (),
        clock=sites.frame.clock,
    )
    model = restored_model(with_sills(model, unless_failed(status, model.sills)), given.units)
    model = labelled(model, data.names, distance_unit(data.crs), given.design is not None, True)
    fit = Fit(with_estimation(model, record), status, maximum.steps, None, choices)
    return fit, family, search if calibrate else None


@light()
def _started(family: DensityFamily, dispersion: Array, data: Counts) -> DensityFamily:
    counts, exposure, _ = without_gradient(usable_counts(with_added_cases(data, None)))
    rows = (exposure > 0).sum(axis=0, dtype=counts.dtype)
    return started(family, dispersion, counts.sum(axis=0) / rows)


@light("spare")
def _without_spare(model: LMC, spare: int) -> tuple[LMC, Array]:
    """A finite model without the `spare` nugget in front, if it has one; and a first dispersion."""
    model = finite_stand_in(model)[0]
    dispersion = diagonal(model.sills[:spare].sum(axis=0)).clip(*_FIRST_DISPERSIONS)
    return with_parts(model, model.structures[spare:], model.sills[spare:]), dispersion
