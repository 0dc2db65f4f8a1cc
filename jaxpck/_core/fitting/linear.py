"""The fit of values with known noise, which the linear, trend and areal methods share."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jax import Array

from ..basics.arrays import is_concrete, namespace, on_device, on_host_if_concrete, outer, to_host
from ..basics.flags import Flag, can_report, flag_where
from ..basics.status import JaxpckError, Status, unless_failed
from ..data.base import Data, host_table, is_relative, sites_of
from ..data.counts import Counts
from ..data.observations import Observations
from ..families.gaussian import KnownNoise
from ..inference.likelihood import gaussian_log_likelihood
from ..inference.samples import gaussian_sample
from ..inference.uncertainty import Uncertainty
from ..model.estimation import Estimation
from ..model.lmc import LMC, has_nugget, labelled, with_estimation, with_sills
from ..model.structures import Structure, reach_of
from ..papers.fit_lmc import fit_lmc
from ..papers.review import review
from ..papers.vetting import Factorise, misfit_limits, refuse_refuted, vetted
from ..runtime.programs import light
from ..solvers.choice import EXACT_GAUSSIAN, exact_gaussian
from ..solvers.dense import Nodes
from ..space.crs import distance_unit
from ..variography.defaults import Binning, default_variogram
from ..variography.influence import review_amounts, review_dominant_sites, review_proportions
from ..variography.variogram import Variogram
from .candidates import Candidates, StartingModel
from .search import Calibration, Fit, search_status
from .start import Start

_LONGEST = 10  # a range of more times the variogram's last distance is not told from a trend
_COPY = 1e-6  # variables are collinear if their correlation matrix has an eigenvalue below this


class Geometry(NamedTuple):
    """The support of the values, as a fit uses it. The defaults are for points.

    Attributes:
        nodes: the points that stand for each area in the likelihood.
        variogram: computes the sample variogram for a fit by least squares.
        factorise: factorises the kriging system with which `vetted` checks a model.
    """

    nodes: Nodes | None = None
    variogram: Callable[[Data, Binning], Variogram] = default_variogram
    factorise: Factorise | None = None


class LinearFit(NamedTuple):
    """The settings of one fit to values with known noise, and the methods that carry it out.

    Attributes:
        structures: the structures to fit, or None for the defaults.
        binning: the bins of the sample variogram.
        means: `(p,)` means of the variables, if they are known.
        exponentiated: whether the covariance is `exp(C) - 1`, for the structures' sum `C`.
        geometry: the support of the values.
        candidates: whether the data may change the structures.
        rank: the number of the last structures that are the factors of a low-rank model.
    """

    structures: Sequence[Structure] | None
    binning: Binning
    means: Array | None = None
    exponentiated: bool = False
    geometry: Geometry = Geometry()
    candidates: Candidates = Candidates()
    rank: int = 0

    def run(
        self, data: Data, calibrate: bool, by_likelihood: Callable[[], Fit] | None = None
    ) -> Fit:
        """Fit by likelihood if that is wanted and has a maximum, and otherwise by least squares.

        Args:
            by_likelihood: takes the place of that method, as for a trend that moves with the model.
        """
        by_likelihood = by_likelihood or partial(self.by_likelihood, data, calibrate)
        if sites_of(data).frame.clock or self.rank:  # no least-squares fit is there to fall back on
            return by_likelihood()
        if calibrate:
            try:
                return by_likelihood()
            except JaxpckError as error:
                said = "the model is fitted to the variograms, and is not calibrated. " + str(error)
                flag_where(Flag.NOT_CALIBRATED, True, lambda: said)
        return self.by_least_squares(data)

    def by_least_squares(self, data: Data) -> Fit:
        """The source papers' fit to the variograms, with a larger nugget if the data refute it."""
        vario = self.geometry.variogram(data, self.binning)
        found = fit_lmc(vario, self.structures, exponentiated=self.exponentiated)
        model = vetted(found.model, data, self.means, self.geometry.factorise)
        return Fit(model, found.status, found.steps)

    def by_likelihood(self, data: Data, assessed: bool = True) -> Fit:
        """The fit by REML with priors, which fails if the leave-one-out errors refute it."""
        start = self.start(data)
        if not (isinstance(data, Counts) or has_nugget(start.model) or self.geometry.nodes):
            # A likelihood would explain the noise in exact values by a range that is too short.
            start = start._replace(model=vetted(start.model, data, self.means))
        fit, misfit = self.from_start(start, data, sites_of(data).drift, assessed)
        limits = misfit_limits(data)
        if is_concrete(misfit):
            refuse_refuted(np.asarray(misfit), limits, data.names)
        status = _unless_refuted(fit.status, misfit, on_device(limits), start.model.sills)
        model = with_sills(fit.model, unless_failed(status, fit.model.sills))
        return fit._replace(model=model, status=status)

    def start(self, data: Data) -> Start:
        """A rough model, and the warnings about the counts that it rests on."""
        start = Start.of(data, self.structures, self.binning, self.exponentiated, rank=self.rank)
        review_dominant_sites(data)
        review_amounts(data)
        review_proportions(data)
        return start

    def from_start(
        self, start: Start, data: Data, columns: Array | None, assessed: bool
    ) -> tuple[Fit, Array]:
        """The fit by REML with priors from a `start`, and each variable's `Maximum.misfit`.

        Args:
            columns: the terms of the means.
            assessed: False leaves out the uncertainty and the warnings.
        """
        table, sites, nodes = host_table(data), sites_of(data), self.geometry.nodes
        if is_concrete(table):
            _refuse_copies(to_host(table), data.names)
        scaled = gaussian_sample(start.model, table, columns, self.means, nodes)
        most, sample = exact_gaussian(nodes, EXACT_GAUSSIAN), scaled.sample
        starting = StartingModel(scaled.model, KnownNoise(), scaled.unit, start.length)
        prior, choices = starting.chosen(self.candidates, sites, sample, most)
        search = Calibration.of(prior, sites, sample, most, sample if assessed else None)
        maximum = search.maximum
        status = search_status(maximum.converged, table.valid)
        sills = unless_failed(status, _in_user_units(maximum.point.model.sills, scaled.spread))
        model = with_sills(maximum.point.model, sills)
        model = labelled(model, data.names, distance_unit(data.crs), is_relative(data))
        likelihood = None
        if len(search.layout.rows) == 1 and not _pools_joint_counts(data):
            likelihood = gaussian_log_likelihood(maximum.deviance, scaled.spread, data)
        if assessed:
            model = with_estimation(model, _record(data, search.uncertainty(sample), likelihood))
            if start.vario is not None and start.curves is not None and can_report(model, start):
                review(start.vario, model, start.curves, _too_long_ranges(model, start.length))
        elif sites.frame.clock:
            model = with_estimation(model, Estimation(clock=sites.frame.clock))
        return Fit(model, status, maximum.steps, likelihood, choices), maximum.misfit


def _pools_joint_counts(data: Data) -> bool:
    """Whether rows with correlated noise are summed, so that their own density is lost."""
    return isinstance(data, Counts) and data.joint is not None and bool(sites_of(data).repeats)


def _record(data: Data, uncertainty: Uncertainty, likelihood: Array | None) -> Estimation:
    """The record of a calibrated fit, which stays with its model.

    The likelihood of rates is not that of their counts, so it is left out of every summary.
    """
    sites = sites_of(data)
    return Estimation(
        inflation=uncertainty.inflation,
        errors=uncertainty.errors,
        log_likelihood=None if isinstance(data, Counts) else likelihood,
        terms=sites.design.names if sites.design else (),
        clock=sites.frame.clock,
    )


@light()
def _in_user_units(sills: Array, spread: Array) -> Array:
    return sills * outer(spread)


@light()
def _unless_refuted(status: Array, misfit: Array, limits: Array, first_sills: Array) -> Array:
    """The status, or a failure if the data refute the fitted model or its start."""
    xp = namespace(misfit)
    refuted = (misfit > limits).any() | xp.isnan(first_sills).any()
    return xp.where((status == 0) & refuted, np.int32(Status.ILL_CONDITIONED), status)


def _too_long_ranges(model: LMC, length: Array) -> Array:
    """An indicator for each structure of a range that is too long to be told from a trend."""
    ranges = [(s.scale, reach_of(s)) for s in model.structures if s.scale is not None]
    ranges, length = on_host_if_concrete((ranges, length))
    beyond = iter(scale * reach > _LONGEST * length for scale, reach in ranges)
    return on_device([s.scale is not None and next(beyond) for s in model.structures])


def _refuse_copies(table: Observations, names: tuple[str, ...]) -> None:
    """Refuse collinear variables, whose constant combination would make any range seem endless."""
    for group in [*combinations(range(len(names)), 2), range(len(names))]:
        values = table.values[:, group][table.observed[:, group].all(axis=1)].astype(float)
        if len(values) > 4 * len(group) and len(group) > 1 and np.ptp(values, axis=0).all():
            lowest = np.linalg.eigvalsh(np.corrcoef(values.T))[0]
            if lowest < _COPY:
                listed = ", ".join(repr(names[a]) for a in group)
                raise JaxpckError(
                    Status.NOT_CONVERGED, f"Of {listed}, one follows exactly from the rest."
                )
