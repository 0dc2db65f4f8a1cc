"""Cokriging from all the data: factorise once, then stream the targets."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..data.base import Data, sites_of, table_of
from ..model.lmc import LMC
from ..model.support import OverBlocks
from ..results.streaming import Engine, Evaluated, Request
from ..results.validation import HeldOut
from ..runtime.arrays import full_precision
from ..runtime.chunks import (
    DEFAULT_MEMORY,
    call_size,
    chunk_size,
    hot_loop,
    in_calls,
    map_chunks,
    pad,
)
from ..runtime.devices import available_memory, local_mesh, replicate
from ..solving.hold_out import hold_out
from ..solving.solver import Slots, System, check, detrend, error_covariance, factorize, weights
from ..solving.standardised import Standardised
from ..solving.surface import MeanSurface, ProductSurface, SubstitutionSurface, Surface
from .kriging import PointKriging

MATRICES = 6.5  # N x N arrays alive at once; a cross-validation holds the most


class FromAll(PointKriging):
    """Kriging whose neighbourhood is all the data."""

    system: System
    dual: Array

    def engine(self, request: Request) -> Engine:
        size, count, variable = len(self.dual), request.targets.size, request.variable
        surface: Surface
        if isinstance(blocks := self.problem.support, OverBlocks) and blocks.of_exponential:
            surface = SubstitutionSurface(self.problem, self.system, variable)
            size *= len(blocks.weights)
        elif not request.variance and not self.problem.model.exponentiated:
            surface = _mean_surface(self.problem, self.system, self.dual, variable)
        elif count > 2 * size:
            surface = _product_surface(self.problem, self.system, variable)
        else:
            surface = SubstitutionSurface(self.problem, self.system, variable)
        return surface_engine(surface, 3 * size * self.dual.dtype.itemsize, request)

    def weights(self, points: Any, variable: int) -> tuple[Array, np.ndarray, Array]:
        stacked = _weights(self.problem, self.system, variable, points.T)
        return *self.problem.table.stacked(), stacked

    def error_covariance(self, points: Any) -> Array:
        chunk = min(
            len(points),
            chunk_size(16 * len(self.dual) * len(self.system.sizes), len(points), DEFAULT_MEMORY),
        )
        chunks = (
            pad(points, -(-len(points) // chunk) * chunk).reshape(-1, chunk, points.shape[1]).mT
        )
        found = _error_covariances(self.problem, self.system, chunks)
        return found.reshape(-1, *found.shape[2:])[: len(points)]

    def with_values(self, values: Array) -> "FromAll":
        problem, system = self.problem.with_values(values), self.system
        whitened = system.whiten(problem.table.values[problem.table.stacked()])
        residual, beta = detrend(whitened, system.drift, system.drift_inverse)
        system, dual = replace(system, residual=residual, beta=beta), system.back_solve(residual)
        return replace(self, problem=problem, system=system, dual=dual)

    def again(self, model: LMC, data: Data) -> "FromAll":
        return condition_globally(model, data, self.problem.means)

    def hold_out_pools(self, variable: int, folds: np.ndarray) -> HeldOut:
        return hold_out(self.problem, self.system, variable, folds)


def surface_engine(surface: Any, item_bytes: int, request: Request) -> Engine:
    """Chunk and shard one surface, which holds `item_bytes` for each target."""
    count, variable = request.targets.size, request.variable
    chunk = chunk_size(item_bytes, count, request.memory)
    chunk = chunk if request.eager else min(chunk, count)
    mesh = local_mesh() if request.eager and count > chunk else None
    calls = call_size(-(-count // chunk), mesh) if request.eager else None
    call = partial(evaluate_block, replicate(surface, mesh), variable=variable, mesh=mesh)

    def evaluate(points: Any) -> Evaluated:
        chunks = (
            pad(points, -(-len(points) // chunk) * chunk).reshape(-1, chunk, points.shape[1]).mT
        )
        return jax.tree.map(lambda x: x.ravel()[: len(points)], in_calls(call, chunks, calls))

    return Engine(evaluate, 4 * chunk * (calls or 1))


def condition_globally(model: LMC, data: Data, means: Array | None) -> FromAll:
    """Factorise, unless the matrix cannot fit in memory."""
    require_room(data)
    return FromAll(sites_of(data), *factorize_all(model, data, means))


def require_room(
    data: Data,
    matrices: float = MATRICES,
    advice: str = "Pass neighbors=16 to use each target's nearest sites.",
) -> None:
    """Refuse a global solve whose `N x N` matrices cannot fit in memory."""
    size = sites_of(data).size
    needed, available = (
        matrices * size**2 * sites_of(data).points.dtype.itemsize,
        available_memory(),
    )
    if needed > available:
        raise MemoryError(
            f"a global solve of {size:,} values needs about {needed / 1e9:,.0f} GB, and there "
            f"are {available / 1e9:,.0f}. {advice}"
        )


@jax.jit
@full_precision
def factorize_all(
    model: LMC, data: Data, means: Array | None
) -> tuple[Array, Standardised, System, Array]:
    """The status, the standardised problem, its factorised system and the dual weights."""
    problem = Standardised.of(model, table_of(data), means)
    table, sizes = problem.table, tuple(map(len, problem.table.rows))
    system = factorize(problem, Slots.at(table, table.stacked()[0], sizes), sizes)
    dual = system.back_solve(system.residual)
    return check(problem, system, dual), problem, system, dual


_mean_surface = jax.jit(full_precision(MeanSurface.of), static_argnames="variable")
_weights = jax.jit(full_precision(weights), static_argnames="variable")
_product_surface = jax.jit(full_precision(ProductSurface.of), static_argnames="variable")


@hot_loop("variable", "mesh")
def evaluate_block(
    surface: Surface, points: Array, used: Array, variable: int, mesh: Mesh | None
) -> Evaluated:
    """Evaluate the first `used` chunks of `(chunks, d, chunk)` points."""
    moments = map_chunks(type(surface).__call__, surface, points, used, mesh)
    return Evaluated(*surface.problem.restore(variable, *moments))


@hot_loop()
def _error_covariances(problem: Standardised, system: System, chunks: Array) -> Array:
    return map_chunks(
        lambda shared, x: error_covariance(shared[0], shared[1], x),
        (problem, system),
        chunks,
        len(chunks),
    )
