"""Counts whose risk is the mean of `exp(field)` over an area's people.

The logarithm of that mean is not linear in the field. About the posterior, it moves as the mean of
the field with *tilted* weights: each point's share of the area's expected cases. So a count acts as
a pseudo-observation of that mean, and areal kriging gives the next posterior at the points. At the
fixed point an area's expected count is the sum of its points', which makes the map add up.
"""

from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from .._core.basics.arrays import float_dtype, is_eager, on_device, to_host
from .._core.basics.status import JaxpckError, Status, raise_on_failure
from .._core.data.base import host_table, plain_values, sites_of
from .._core.fitting.latent import LatentData, LatentPosterior
from .._core.inference.posterior import shortened
from .._core.model.lmc import LMC
from .._core.neighborhoods.neighbors import Nearest
from .._core.results.streaming import Engine, Evaluated, Request
from .._core.results.targets import Targets
from .._core.results.validation import Folds, HeldOut, by_pool
from .._core.runtime.chunks import DEFAULT_MEMORY
from .._core.runtime.fixed_point import iterate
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
    """Areas with each point's share of the cases, and each area's mean risk."""

    areas: Areas
    risk: np.ndarray

    @staticmethod
    def of(areas: Areas, log_risk: np.ndarray) -> "Tilt":
        cases = areas.weights * np.exp(log_risk)
        risk = areas.sums(cases)
        return Tilt(areas.weighted(cases / risk[areas.owner]), risk)


def _at_points(field: ByArea, points: np.ndarray, columns: Any, variable: int) -> np.ndarray:
    """`(2, m)` mean and variance of the field. The `columns` are its drift, if it has one."""
    request = Request(
        Targets(points, field.sites.frame, None), variable, True, DEFAULT_MEMORY, True, 0
    )
    given = points if field.sites.design is None else np.hstack([points, columns])
    return np.array(field.engine(request).in_blocks(given.astype(float_dtype()))[:2], float)


def posterior_by_area(
    model: LMC,
    given: LatentData,
    support: Support,
    areas: Areas,
    neighbors: int | Nearest | None,
    first: LatentPosterior,
) -> tuple[ByArea, Array, Array, Array]:
    """The field, the coefficients, and by row the information and the log-risk less the field.

    It starts from the `first` posterior, which takes an area's log-risk for the mean of its
    points'. Each value becomes a row, since each has a tilt of its own.
    """
    counts, design = given.counts, given.design
    if not is_eager(model, counts):
        raise ValueError("the log-Gaussian method by area runs on the host, outside jit and grad")
    table = to_host(host_table(counts))
    rows, variables = map(np.asarray, table.stacked())
    own, exposure = areas.take(rows), table.weight[rows, variables].astype(float)
    cases, owner = table.values[rows, variables] * exposure, own.owner
    columns = np.zeros((len(rows), 0)) if given.columns is None else np.asarray(given.columns)[rows]
    # By Jensen's inequality, that model's values and intercepts are too high by about this.
    sills = np.asarray(model.sills)[:, variables, variables]
    excess = (sills * (1 - np.asarray(within(model.structures, own)))).sum(axis=0) / 2
    beta = np.array(first.coefficients, float)
    beta[:, 0] -= np.bincount(variables, excess) / np.bincount(variables)
    trend = (beta[variables, 0] + (beta[variables, 1:] * columns).sum(axis=1)) * (
        neighbors is not None
    )
    known = None if neighbors is None else on_device(np.zeros(len(beta)))
    drift = (design, columns) if neighbors is None and design else (None, None)

    def kriged(tilted: Areas, values: np.ndarray, noise: Any) -> tuple[ByArea, np.ndarray]:
        data = plain_values(counts, rows, variables, values - trend, noise, *drift)
        field = krige_areas(model, data, support, tilted, neighbors, known)
        raise_on_failure(field.status)
        found = np.empty((2, len(owner)))
        for a in range(len(beta)):
            mine = variables[owner] == a
            found[:, mine] = _at_points(field, own.points[mine], columns[owner[mine]], a)
        return field, found + [[1], [0]] * trend[owner]

    tilts: list[Areas] = []

    def update(state: np.ndarray) -> tuple[np.ndarray, tuple[Any, ...]]:
        """The change in the points' means and variances. The tilt is held after some steps."""
        tilt = Tilt.of(own, state[0] + state[1] / 2)
        tilts.extend([tilt.areas] * (len(tilts) < _TILTING))
        expected, level = exposure * tilt.risk, own.sums(tilts[-1].weights * state[0])
        field, found = kriged(tilts[-1], level + cases / expected - 1, 1 / expected)
        return found - state, (field, tilt, expected, level, state[1])

    values = np.asarray(first.table.values)[rows, variables] - excess
    _, (field, tilt, expected, level, variance), converged = iterate(
        update,  # type: ignore[arg-type]
        kriged(own, values, 1 / (cases + 0.5))[1],  # type: ignore[arg-type]
        _TOLERANCE,
        shorten=lambda change: np.stack([shortened(change[0]), change[1]]),  # type: ignore[arg-type,return-value]
        measure=lambda change: change[0] + change[1] / 2,
        most_steps=_STEPS,
    )
    if not converged:
        raise JaxpckError(Status.NOT_CONVERGED, "The log-risks within the areas did not converge.")
    # The variance of the tilted mean is about its pseudo-observation's, or its points' if less.
    doubt = np.minimum(1 / expected, own.sums(tilts[-1].weights * variance))
    information, offset = np.zeros((2, *table.values.shape))
    information[rows, variables] = expected
    offset[rows, variables] = np.log(tilt.risk) - level - doubt / 2
    return field, on_device(beta), on_device(information), on_device(offset)


class LatentByArea(Latent):
    """The field is kriged from areas, and a target may be one.

    Attributes:
        offsets: `(n, p)` of each pool's log-risk over the tilted mean of its field.
    """

    offsets: Array
    areas: Areas = eqx.field(static=True)

    def targets(self, targets: Any) -> Targets:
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
            tilt = Tilt.of(areas, np.log(self.link(mean, variance, at_points, variable)[0]))
            means = replace(inner.targets, source=areas.centres, areas=tilt.areas)  # type: ignore[call-arg]
            engine = field.engine(inner._replace(targets=means))
            numbered = np.column_stack([np.arange(len(given)), columns]).astype(float_dtype())
            numbered = numbered[:, : None if field.sites.design else 1]
            _, spread, status, _ = engine.in_blocks(numbered)
            spread = self.with_slope_error(spread, columns, variable)
            return Evaluated(tilt.risk, tilt.risk**2 * np.expm1(spread), status)

        if not request.eager:
            raise ValueError("the log-Gaussian method predicts for areas outside jit and grad")
        return Engine(evaluate, max(2**20 * len(targets.areas) // len(targets.areas.weights), 1))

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
