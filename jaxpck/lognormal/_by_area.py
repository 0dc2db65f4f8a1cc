"""Counts whose risk is the mean of `exp(field)` over an area's people.

The logarithm of that mean is not linear in the field. About the posterior, it moves as the mean of
the field with *tilted* weights: each point's share of the area's expected cases. So a count acts as
a pseudo-observation of that mean, and areal kriging gives the next posterior at the points. At the
fixed point an area's expected count is the sum of its points', which makes the map add up.
"""

from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._core.basics.arrays import float_dtype, is_eager, on_device, to_host
from .._core.basics.status import JaxpckError, Status, raise_on_failure
from .._core.data.base import plain_values, sites_of
from .._core.data.counts import StandardUnits
from .._core.families.family import DensityFamily
from .._core.families.poisson import Poisson
from .._core.fitting.latent import LatentData, LatentPosterior
from .._core.inference.posterior import pseudo_at, shortened
from .._core.methods.method import Method
from .._core.model.lmc import LMC
from .._core.neighborhoods.neighbors import Nearest
from .._core.results.streaming import Engine, Evaluated, Request
from .._core.results.targets import Targets
from .._core.results.validation import Folds, HeldOut, by_pool
from .._core.runtime.chunks import DEFAULT_MEMORY
from .._core.runtime.fixed_point import iterate
from .._core.solvers.blocks import Blocks
from .._core.solvers.choice import solver_for
from .._core.space.grid import TargetsLike
from .._core.variography.defaults import Binning
from .._core.variography.variogram import Variogram
from ..areal._areas import Areas
from ..areal._averages import within
from ..areal._cokriger import over_people
from ..areal._fit import krige_areas
from ..areal._kriging import AreaTargets, ByArea
from ..areal._regularise import areal_variogram
from ..areal._support import Support
from ._cokriger import Latent, LogCokriger, as_risk

_STEPS, _TILTING, _TOLERANCE = 100, 15, 5e-3


class Tilt(NamedTuple):
    """Areas whose points are weighted by their expected cases, and the areas' risks.

    Attributes:
        areas: the areas, with each point's share of its area's expected cases as its weight.
        risk: each area's mean risk over its people.
    """

    areas: Areas
    risk: np.ndarray

    @staticmethod
    def of(areas: Areas, log_risk: np.ndarray) -> "Tilt":
        """Tilt the areas' population weights by the `log_risk` at each of their points."""
        cases = areas.weights * np.exp(log_risk)
        risk = areas.sums(cases)
        return Tilt(areas.weighted(cases / risk[areas.owner]), risk)


def _request(field: ByArea, points: np.ndarray, variable: int) -> Request:
    """An eager request for a variable's mean and variance at centred points."""
    targets = Targets(points, field.sites.frame, None)
    return Request(targets, variable, True, DEFAULT_MEMORY, True, 0)


def _at_points(field: ByArea, points: np.ndarray, columns: np.ndarray, variable: int) -> np.ndarray:
    """The field's `(2, m)` mean and variance at points, with `columns` as any drift that it has."""
    request = _request(field, points, variable)
    given = points if field.sites.design is None else np.hstack([points, columns])
    return np.array(field.engine(request).in_blocks(given.astype(float_dtype()))[:2], float)


def _over_areas(
    field: ByArea, request: Request, areas: Areas, columns: np.ndarray
) -> tuple[Any, Any, Any]:
    """The mean, the variance and the status of the field's means over areas."""
    targets = AreaTargets(areas.centres, field.sites.frame, None, areas=areas)
    numbered = np.column_stack([np.arange(len(areas)), columns]).astype(float_dtype())
    engine = field.engine(request._replace(targets=replace(targets, terms=request.targets.terms)))
    return engine.in_blocks(numbered[:, : None if field.sites.design else 1])[:3]


def posterior_by_area(
    model: LMC,
    family: DensityFamily,
    given: LatentData,
    support: Support,
    areas: Areas,
    neighbors: int | Nearest | None,
    first: LatentPosterior,
) -> tuple[ByArea, Array, Array, Array]:
    """Find the posterior of a point-level field from counts by area, by fixed-point iteration.

    Each value becomes a row, since each has a tilt of its own. The loop's state has a column for
    each point: the field's mean and variance there, and the variance of its area's tilted mean, all
    in standard units.

    Args:
        first: the starting posterior, which takes an area's log-risk for the mean of its points'.

    Returns:
        The kriged field; the `(p, 1 + k)` coefficients; the `(n, p)` precisions of the
        pseudo-observations; and the `(n, p)` excess of each area's log-risk over the tilted mean of
        the field.
    """
    counts, design = given.counts, given.design
    if not is_eager(model, counts):
        raise ValueError("the log-Gaussian method by area runs on the host, outside jit and grad")
    sample, p = to_host(given.sample), len(counts.names)
    rows, variables = map(np.asarray, sample.table.stacked())
    values = to_host(solver_for(sample, Blocks(rows[None], variables[None])).values)  # type: ignore[arg-type]
    values = jax.tree.map(lambda x: x[0].astype(float) if x.dtype.kind == "f" else x[0], values)
    family, own = to_host(family), areas.take(rows)
    units = to_host(given.units) or StandardUnits(np.zeros(p), np.ones(p), ())  # type: ignore[arg-type]
    centre, unit, owner = units.centre[variables], units.spread[variables], own.owner
    columns = np.zeros((len(rows), 0)) if given.columns is None else np.asarray(given.columns)[rows]
    # By Jensen's inequality, the first posterior's values and intercepts are about this too high.
    sills = np.asarray(model.sills)[:, variables, variables]
    excess = (sills * (1 - np.asarray(within(model.structures, own)))).sum(axis=0) / 2
    beta = np.array(first.coefficients, float)
    beta[:, 0] -= np.bincount(variables, excess) / np.bincount(variables)
    trend = (beta[variables, 0] + (beta[variables, 1:] * columns).sum(axis=1)) * (
        neighbors is not None
    )
    known = None if neighbors is None else on_device(np.zeros(p))
    drift = (design, columns) if neighbors is None and design else (None, None)

    def kriged(tilted: Areas, value: np.ndarray, deviation: Any) -> tuple[ByArea, np.ndarray]:
        """Krige pseudo-observations of the tilted means, and return the field and the new state."""
        cells = centre + unit * value - trend, (unit * deviation) ** 2
        data = plain_values(counts, rows, variables, *cells, *drift)
        field = krige_areas(model, data, support, tilted, neighbors, known)
        raise_on_failure(field.status)
        found = np.empty((2, len(owner)))
        for a in range(p):
            mine = variables[owner] == a
            found[:, mine] = _at_points(field, own.points[mine], columns[owner[mine]], a)
        # An exact Poisson count needs no variance of its area's mean, so a bound serves for it.
        doubt = own.sums(tilted.weights * found[1])
        if values.at_most is not None:
            for a in np.unique(variables[censored := values.at_most > values.observed]).tolist():
                mine = np.flatnonzero(censored & (variables == a))
                request = _request(field, own.centres, a)
                doubt[mine] = _over_areas(field, request, tilted.take(mine), columns[mine])[1]
        mean, scale = found[0] + (trend - centre)[owner], unit[owner]
        return field, np.stack([mean / scale, found[1] / scale**2, doubt[owner] / scale**2])

    tilts: list[Areas] = []

    def update(state: np.ndarray) -> tuple[np.ndarray, tuple[Any, ...]]:
        """The change in the state. The tilt is held fixed after the first `_TILTING` steps."""
        tilt, doubt = Tilt.of(own, state[0] + state[1] / 2), state[2, own.starts]
        tilts.extend([tilt.areas] * (len(tilts) < _TILTING))
        level, log_risk = own.sums(tilts[-1].weights * state[0]), np.log(tilt.risk) - doubt / 2
        value, deviation = map(np.asarray, pseudo_at(family, values, log_risk, doubt))
        field, found = kriged(tilts[-1], level + value - log_risk, deviation)
        # The variance of the tilted mean is at most its pseudo-observation's.
        offset = np.log(tilt.risk) - level - np.minimum(deviation**2, doubt) / 2
        return found - state, (field, (unit * deviation) ** -2, offset * (own.sizes > 1))

    start = to_host(first.standard)
    # The loop stops short of its fixed point, so a stored model's map depends on this start.
    plain = np.array([kind is Poisson for kind in family.kinds_of(p)])[variables]
    plain &= True if values.at_most is None else values.at_most <= values.observed
    cases = values.observed + (0 if values.added is None else values.added)
    weight = np.where(plain, cases + 0.5, start.weight[rows, variables])
    pseudo = start.values[rows, variables] - excess, weight**-0.5
    _, (field, *cells), converged = iterate(
        update,  # type: ignore[arg-type]
        kriged(own, *pseudo)[1],  # type: ignore[arg-type]
        _TOLERANCE,
        shorten=lambda change: np.vstack([shortened(change[0]), change[1:]]),  # type: ignore[arg-type,return-value]
        measure=lambda change: change[0] + change[1] / 2,
        most_steps=_STEPS,
    )
    if not converged:
        raise JaxpckError(Status.NOT_CONVERGED, "The log-risks within the areas did not converge.")
    tables = np.zeros((2, *start.values.shape))
    tables[:, rows, variables] = cells
    return field, on_device(beta), on_device(tables[0]), on_device(tables[1])


class LatentByArea(Latent):
    """The log-Gaussian back end for counts by area, whose targets may be points or areas.

    Attributes:
        offsets: `(n, p)` excess of each area's log-risk over the tilted mean of its field.
        areas: the areas that the data's rows stand for.
    """

    offsets: Array
    areas: Areas = eqx.field(static=True)

    def targets(self, targets: TargetsLike) -> Targets:
        found = self.field.targets(targets)
        if targets is self.own_targets():  # the field has a row for each value
            return AreaTargets(self.areas.centres, found.frame, None, areas=self.areas)
        return found

    def engine(self, request: Request) -> Engine:
        if not isinstance(targets := request.targets, AreaTargets):
            return super().engine(request)
        field: Any = self.field
        variable, inner = request.variable, self.field_request(request)

        def evaluate(given: Any) -> Evaluated:
            areas, columns = targets.areas.take(given[:, 0].astype(int)), given[:, 1:]
            at_points = columns[areas.owner]
            mean, variance = _at_points(field, areas.points, at_points, variable)
            variance = self.with_slope_error(variance, at_points, variable)
            risks = self.link(mean, variance, at_points, variable)[0]
            slopes = areas.weights * self.steepness(risks, variable)
            slope = areas.sums(slopes)
            mean, variance, status = _over_areas(
                field, inner, areas.weighted(slopes / slope[areas.owner]), columns
            )
            variance = self.with_slope_error(variance, columns, variable)
            risk, variance = self.link(mean, variance, columns, variable)
            variance = variance * (slope / self.steepness(risk, variable)) ** 2
            return Evaluated(areas.sums(areas.weights * risks), variance, status)

        if not request.eager:
            raise ValueError("the log-Gaussian method predicts for areas outside jit and grad")
        return Engine(evaluate, max(2**20 * len(targets.areas) // len(targets.areas.weights), 1))

    def joint_engine(self, request: Request) -> Engine:
        by_area = isinstance(request.targets, AreaTargets)
        return Method.joint_engine(self, request) if by_area else super().joint_engine(request)

    def at_own_rows(self, variable: int, eager: bool) -> Evaluated:
        targets = self.targets(self.own_targets())
        engine = self.engine(Request(targets, variable, True, DEFAULT_MEMORY, eager, 0))
        columns = [] if self.columns is None else [np.asarray(self.columns)]
        return engine.in_blocks(np.column_stack([np.arange(len(self.areas)), *columns]))

    def hold_out(self, variable: int, folds: Folds) -> HeldOut:
        sites = sites_of(self.counts)
        held = self.field.hold_out_pools(variable, by_pool(folds, sites, variable))
        offsets = np.asarray(self.offsets)[np.asarray(sites.rows[variable]), variable]
        held = held._replace(mean=on_device(np.asarray(held.mean) + offsets))
        return as_risk(self, held.by_row(sites, variable), variable)


class LogCokrigerByArea(LogCokriger):
    """A `LogCokriger` whose targets may also be the areas of a `Support`."""

    _name: ClassVar[str] = "areal"

    def _summed(self, *given: Any) -> tuple[Any, ...]:
        return over_people(self.data, *given)

    def _variogram(self, binning: Binning) -> Variogram:
        areas = self._method.areas  # type: ignore[attr-defined]
        return self._posterior_variogram(areas.nodes, lambda x: areal_variogram(x, areas, binning))
