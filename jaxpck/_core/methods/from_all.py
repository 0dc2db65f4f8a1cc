"""Cokriging from all the data: factorise once, then stream the targets."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..basics.arrays import float_dtype, is_eager, on_device, to_device
from ..data.base import Data, sites_of
from ..fitting.shape_params import changed
from ..model.lmc import LMC
from ..model.structures import Nugget, Structure
from ..model.support import OverBlocks
from ..results.streaming import Engine, Evaluated, Request
from ..results.validation import HeldOut
from ..runtime.chunks import DEFAULT_MEMORY, call_size, chunk_size, in_calls, map_chunks, pad
from ..runtime.devices import available_memory, local_mesh, replicate
from ..runtime.programs import SMALL, program, rehearsing, size_class
from ..solving.hold_out import hold_out
from ..solving.solver import System, detrend, error_covariance, weights
from ..solving.standardised import MOST_PADDED, Standardised, is_padded, standardise
from ..solving.surface import MeanSurface, ProductSurface, SubstitutionSurface, Surface
from ..solving.whole import factorize_problem
from .kriging import PointKriging

MATRICES = 6.5  # N x N arrays alive at once; a cross-validation holds the most


_SMALL_CHUNK = 512


class FromAll(PointKriging):
    """Kriging whose neighbourhood is all the data."""

    system: System
    dual: Array

    @property
    def whole(self) -> System:
        return self.system

    def among(self, problem: Standardised) -> tuple[Standardised, System]:
        return problem, self.system

    def without_drift(self) -> "FromAll":
        if self.problem.table.drift is None:
            return self
        status, system, dual = factorize_problem(problem := self.problem.without_drift())
        return FromAll(self.sites, status, problem, system, dual)

    def engine(self, request: Request) -> Engine:
        size, count, variable = len(self.dual), request.targets.size, request.variable
        surface: Surface
        blocks = self.problem.support
        nodes = len(blocks.weights) if isinstance(blocks, OverBlocks) else 1
        if request.eager and count * size * nodes <= SMALL and is_padded(self.problem):
            return self.small_engine(variable, request.memory, nodes)
        if isinstance(blocks, OverBlocks) and blocks.of_exponential:
            surface = SubstitutionSurface(self.problem, self.system, variable)
            size *= nodes
        elif not request.variance and not self.problem.model.exponentiated:
            surface = _mean_surface(self.problem, self.system, self.dual, variable, work=size)
        elif count > 2 * size:
            surface = _product_surface(
                self.problem, self.system, variable, work=size**2, order=size
            )
        else:
            surface = SubstitutionSurface(self.problem, self.system, variable)
        return surface_engine(surface, 3 * size * self.dual.dtype.itemsize, request)

    def small_engine(self, variable: int, memory: float, nodes: int = 1) -> Engine:
        """One cheap program, whatever the number of the targets."""
        system = to_device(self.system.resized(tuple(map(size_class, self.system.sizes))))
        problem = replace(self.problem, table=None)  # type: ignore[arg-type]
        surface = SubstitutionSurface(problem, system, variable)
        item_bytes = 3 * len(system.live) * nodes * self.dual.dtype.itemsize
        chunk = chunk_size(item_bytes, _SMALL_CHUNK, memory)
        call = partial(evaluate_block, surface, variable=variable, mesh=None, work=0)
        return Engine(partial(_in_chunks, call, chunk, 1), 4 * chunk)

    def weights(self, points: Any, variable: int) -> tuple[Array, np.ndarray, Array]:
        stacked = _weights(
            self.problem, self.system, variable, points.T, work=points.size * len(self.dual)
        )
        return *self.problem.table.stacked(), stacked

    def error_covariance(self, points: Any) -> Array:
        chunk = min(
            len(points),
            chunk_size(16 * len(self.dual) * len(self.system.sizes), len(points), DEFAULT_MEMORY),
        )
        chunks = (
            pad(points, -(-len(points) // chunk) * chunk).reshape(-1, chunk, points.shape[1]).mT
        )
        found = _error_covariances(
            self.problem, self.system, chunks, work=chunks.size * len(self.dual)
        )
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
    call = partial(
        evaluate_block,
        replicate(surface, mesh),
        variable=variable,
        mesh=mesh,
        work=count * item_bytes / 24,
    )

    return Engine(partial(_in_chunks, call, chunk, calls), 4 * chunk * (calls or 1))


def _in_chunks(
    call: Callable[..., Evaluated], chunk: int, calls: int | None, points: Any
) -> Evaluated:
    chunks = pad(points, -(-len(points) // chunk) * chunk).reshape(-1, chunk, points.shape[1]).mT
    return jax.tree.map(lambda x: x.ravel()[: len(points)], in_calls(call, chunks, calls))


def condition_globally(model: LMC, data: Data, means: Array | None) -> FromAll:
    """Factorise, unless the matrix cannot fit in memory."""
    require_room(data)
    return FromAll(sites_of(data), *factorize_all(model, data, means))


def compiling_ahead(
    structures: tuple[Structure, ...], data: Data, means: Array | None, wanted: bool
) -> AbstractContextManager[None]:
    """While a model of these structures is fitted, compile what will condition on it and map it."""
    sites = sites_of(data)
    if not (wanted and is_eager(structures, data, means)) or sites.size > MOST_PADDED:
        return nullcontext()
    scaled = [x if isinstance(x, Nugget) else changed(x, scale=on_device(1.0)) for x in structures]
    model = LMC(scaled, [np.eye(len(data.names))] * len(scaled))
    width = sites.points.shape[1] + (0 if sites.drift is None else sites.drift.shape[1])

    def rehearsal() -> None:
        kriging = condition_globally(model, data, means)
        kriging.small_engine(0, DEFAULT_MEMORY).evaluate(np.zeros((1, width), float_dtype()))

    sizes = tuple(size_class(len(rows)) for rows in (sites.points, *sites.rows))
    kind = jax.tree.structure((model, means)), type(data), float_dtype(), width
    return rehearsing(rehearsal, (kind, sizes))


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


def factorize_all(
    model: LMC, data: Data, means: Array | None
) -> tuple[Array, Standardised, System, Array]:
    """The status, the standardised problem, its factorised system and the dual weights."""
    status, system, dual = factorize_problem(problem := standardise(model, data, means))
    return status, problem, system, dual


_mean_surface = program("variable")(MeanSurface.of)
_weights = program("variable")(weights)
_product_surface = program("variable")(ProductSurface.of)


@program("variable", "mesh")
def evaluate_block(
    surface: Surface, points: Array, used: Array, variable: int, mesh: Mesh | None
) -> Evaluated:
    """Evaluate the first `used` chunks of `(chunks, d, chunk)` points."""
    moments = map_chunks(type(surface).__call__, surface, points, used, mesh)
    return Evaluated(*surface.problem.restore(variable, *moments))


@program()
def _error_covariances(problem: Standardised, system: System, chunks: Array) -> Array:
    return map_chunks(
        lambda shared, x: error_covariance(shared[0], shared[1], x),
        (problem, system),
        chunks,
        len(chunks),
    )
