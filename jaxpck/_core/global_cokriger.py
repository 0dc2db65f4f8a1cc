"""Cokriging from all the data: factorise once, then stream the targets."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .arrays import full_precision
from .chunks import DEFAULT_MEMORY, call_size, chunk_size, hot_loop, in_calls, map_chunks, pad
from .cokriger import Cokriger
from .data import Data
from .devices import available_memory, local_mesh, replicate
from .hold_out import hold_out
from .lmc import LMC
from .problem import Problem
from .solver import Slots, System, check, detrend, error_covariance, factorize, weights
from .streaming import Block, Engine, Request
from .surface import MeanSurface, ProductSurface, SubstitutionSurface, Surface
from .validation import HeldOut

MATRICES = 6.5  # N x N arrays alive at once; a cross-validation holds the most


class GlobalCokriger(Cokriger):
    """A `Cokriger` whose neighbourhood is all the data."""

    _system: System
    _dual: Array

    __repr__ = Cokriger.__repr__

    def _engine(self, request: Request) -> Engine:
        size, count, variable = len(self._dual), request.targets.size, request.variable
        surface: Surface
        if not request.variance and not self.model.exponentiated:
            surface = _mean_surface(self._problem, self._system, self._dual, variable)
        elif count > 2 * size:
            surface = _product_surface(self._problem, self._system, variable)
        else:
            surface = SubstitutionSurface(self._problem, self._system, variable)
        return surface_engine(surface, 3 * size * self._dual.dtype.itemsize, request)

    def _weights(self, points: Any, variable: int) -> tuple[Array, np.ndarray, Array]:
        stacked = _weights(self._problem, self._system, variable, points.T)
        return *self._problem.table.stacked(), stacked

    def _error_covariance(self, points: Any) -> Array:
        chunk = min(
            len(points),
            chunk_size(16 * len(self._dual) * len(self._system.sizes), len(points), DEFAULT_MEMORY),
        )
        chunks = (
            pad(points, -(-len(points) // chunk) * chunk).reshape(-1, chunk, points.shape[1]).mT
        )
        found = _error_covariances(self._problem, self._system, chunks)
        return found.reshape(-1, *found.shape[2:])[: len(points)]

    def _with_values(self, values: Array) -> "GlobalCokriger":
        problem, system = self._problem.with_values(values), self._system
        whitened = system.whiten(problem.table.values[problem.table.stacked()])
        residual, beta = detrend(whitened, system.drift, system.drift_inverse)
        system, dual = replace(system, residual=residual, beta=beta), system.back_solve(residual)
        return replace(self, _problem=problem, _system=system, _dual=dual)

    def _recondition(self, model: LMC, data: Data) -> "GlobalCokriger":
        return condition_globally(model, data, self._problem.means)

    def _hold_out(self, variable: int, folds: np.ndarray) -> HeldOut:
        return hold_out(self._problem, self._system, variable, folds)


def surface_engine(surface: Any, item_bytes: int, request: Request) -> Engine:
    """Chunk and shard one surface, which holds `item_bytes` for each target."""
    count, variable = request.targets.size, request.variable
    chunk = chunk_size(item_bytes, count, request.memory)
    chunk = chunk if request.eager else min(chunk, count)
    mesh = local_mesh() if request.eager and count > chunk else None
    calls = call_size(-(-count // chunk), mesh) if request.eager else None
    call = partial(evaluate_block, replicate(surface, mesh), variable=variable, mesh=mesh)

    def evaluate(points: Any) -> Block:
        chunks = (
            pad(points, -(-len(points) // chunk) * chunk).reshape(-1, chunk, points.shape[1]).mT
        )
        return jax.tree.map(lambda x: x.ravel()[: len(points)], in_calls(call, chunks, calls))

    return Engine(evaluate, 4 * chunk * (calls or 1))


def condition_globally(model: LMC, data: Data, means: Array | None) -> GlobalCokriger:
    """Factorise, unless the matrix cannot fit in memory."""
    require_room(data)
    return GlobalCokriger(model, data, *factorize_all(model, data, means))


def require_room(
    data: Data,
    matrices: float = MATRICES,
    advice: str = "Pass neighbors=16 to use each target's nearest sites.",
) -> None:
    """Refuse a global solve whose `N x N` matrices cannot fit in memory."""
    size = data._sites.size
    needed, available = matrices * size**2 * data._sites.points.dtype.itemsize, available_memory()
    if needed > available:
        raise MemoryError(
            f"a global solve of {size:,} values needs about {needed / 1e9:,.0f} GB, and there "
            f"are {available / 1e9:,.0f}. {advice}"
        )


@jax.jit
@full_precision
def factorize_all(
    model: LMC, data: Data, means: Array | None
) -> tuple[Array, Problem, System, Array]:
    """The status, the standardised problem, its factorised system and the dual weights."""
    problem = Problem.of(model, data._table(), means)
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
) -> Block:
    """Evaluate the first `used` chunks of `(chunks, d, chunk)` points."""
    moments = map_chunks(type(surface).__call__, surface, points, used, mesh)
    return Block(*surface.problem.restore(variable, *moments))


@hot_loop()
def _error_covariances(problem: Problem, system: System, chunks: Array) -> Array:
    return map_chunks(
        lambda shared, x: error_covariance(shared[0], shared[1], x),
        (problem, system),
        chunks,
        len(chunks),
    )
