"""Cokriging from all the data of a low-rank model, through its factors."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basics.aliases import Numbers
from ..basics.arrays import constant, known
from ..data.base import Data, sites_of
from ..data.sites import Sites
from ..model.lmc import LMC, factor_count
from ..model.support import OverBlocks
from ..results.streaming import Engine, Request
from ..results.validation import Folds, Future, HeldOut
from ..runtime.chunks import DEFAULT_MEMORY, chunk_size, in_chunks, map_chunks
from ..runtime.programs import program
from ..solvers.choice import solver_for
from ..solvers.composite import Composite
from ..solvers.low_rank.site_blocks import SiteBlocks
from ..systems.hold_out import fold_members
from ..systems.low_rank.surface import FactorSurface
from ..systems.low_rank.system import FactorSystem
from ..systems.standardised import Standardised, standardise
from ..systems.surface import SubstitutionSurface
from ..tiling.factor_forms import TiledFactors
from ..tiling.layout import Sources
from .engines import surface_engine
from .in_tiles import planned_tiles, tiled_engine
from .kriging import PointKriging


class FromFactors(PointKriging):
    """Kriging from all the values, by one matrix with a row for each site and factor."""

    layout: SiteBlocks
    system: FactorSystem

    @staticmethod
    def of(sites: Sites, problem: Standardised, layout: SiteBlocks) -> "FromFactors":
        """Factorise a problem's values."""
        solver = solver_for(problem.sample, layout)
        status, system = _factorise(problem, solver, **solver.cost(10))
        return FromFactors(sites, status, problem, layout, system)

    @property
    def whole(self) -> FactorSystem:
        return self.system

    def among(self, problem: Standardised) -> tuple[Standardised, FactorSystem]:
        return problem, self.system

    def without_drift(self) -> "FromFactors":
        if self.problem.table.drift is None:
            return self
        return FromFactors.of(self.sites, self.problem.without_drift(), self.layout)

    def with_values(self, values: Array) -> "FromFactors":
        problem = self.problem.with_values(values)
        system = _with_observed(self.system, problem.table.values, self.layout.sites)
        return replace(self, problem=problem, system=system)

    def again(self, model: LMC, data: Data) -> "FromFactors":
        return FromFactors.of(
            sites_of(data), standardise(model, data, self.problem.means), self.layout
        )

    def engine(self, request: Request) -> Engine:
        joint = self.joint_engine(request._replace(together=(request.variable,)))
        return joint.wrapped(lambda evaluate, points: evaluate(points).of(0))

    def joint_engine(self, request: Request) -> Engine:
        variables = request.together
        size, rank, support = self.system.size, self.layout.rank, self.problem.support
        item_bytes = 3 * self.system.dual.dtype.itemsize * (rank * size + 4 * len(variables))
        if isinstance(support, OverBlocks) and support.of_exponential:
            item_bytes *= len(support.weights)
            each = (SubstitutionSurface(self.problem, self.system, a) for a in variables)
            return Engine.side_by_side([surface_engine(x, item_bytes, request) for x in each])
        points = known(self.system.solver.points)
        sources = Sources(points, size // rank, None, None, support, rank)
        tiling = planned_tiles(self.problem, size // rank, sources, request)
        surface = _surface(
            self.problem,
            self.system,
            constant(np.array(variables, np.int32)),
            request.variance or tiling is not None,
            work=10 * size**2,
        )
        if tiling is None:
            return surface_engine(surface, item_bytes, request)
        return tiled_engine(_tiled(surface, work=size**2), tiling, item_bytes, request)

    def error_covariance(self, points: Numbers) -> Array:
        item_bytes = 32 * self.system.size * self.layout.p
        chunk = min(len(points), chunk_size(item_bytes, len(points), DEFAULT_MEMORY, 1))
        given = self.problem.without_table(), self.system, in_chunks(points, chunk).mT
        found = _error_covariances(*given, work=len(points) * item_bytes)
        return found.reshape(-1, *found.shape[2:])[: len(points)]

    def hold_out_pools(self, variable: int, folds: Folds) -> HeldOut:
        assert not isinstance(folds, Future)
        members, position = fold_members(folds)
        given = self.problem.table.rows[variable], self.layout.sites[0], members, position
        return _hold_out(self.problem, self.system, *given, variable, work=10 * self.system.size**2)


def condition_on_factors(model: LMC, data: Data, means: Array | None) -> FromFactors:
    """Factorise all the values under a low-rank model."""
    layout = SiteBlocks.whole(sites := sites_of(data), factor_count(model))
    return FromFactors.of(sites, standardise(model, data, means), layout)


@program(doing="factorising")
def _factorise(problem: Standardised, solver: Composite) -> tuple[Array, FactorSystem]:
    system = FactorSystem.of(solver.only().under(problem.model), problem.ordinary)
    return system.status(problem), system


@program()
def _with_observed(system: FactorSystem, values: Array, sites: Array) -> FactorSystem:
    return system.with_observed(values[sites[0]])


_surface = program("variance")(FactorSurface.of)
_tiled = program()(TiledFactors.of)


@program()
def _error_covariances(problem: Standardised, system: FactorSystem, chunks: Array) -> Array:
    return map_chunks(
        lambda shared, x: shared[1].error_covariance(shared[0], x), (problem, system), chunks, None
    )


@program(doing="cross-validating")
def _hold_out(
    problem: Standardised,
    system: FactorSystem,
    rows: Array,
    sites: Array,
    members: Array,
    position: Array,
    variable: int,
) -> HeldOut:
    """Cross-validate one variable in closed form, in the user's units.

    Args:
        rows: the table's rows of the variable's values.
        sites: the table's row of each of the solver's sites.
        members, position: the folds, from `fold_members`.
    """
    table = problem.table
    slots = (
        jnp.zeros(len(table.points), sites.dtype)
        .at[sites]
        .set(jnp.arange(len(sites), dtype=sites.dtype))
    )
    found = system.held_out(variable, jnp.where(members >= 0, slots[rows[members]], -1))
    error, variance = (x.ravel()[position] for x in found)
    mean, variance = (
        table.values[rows, variable] - error,
        variance - table.noise[rows, variable, variable],
    )
    mean, variance, wild = problem.restore(variable, mean, variance)
    return HeldOut(mean, variance, 0 * mean, (wild * table.observed[rows, variable]).max())
