"""Cokriging from all the data: factorise once, then stream the targets."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jax import Array

from ..._wording import Either, Message
from ..basics.aliases import Numbers
from ..basics.arrays import float_dtype, is_eager, known, on_device, to_device
from ..data.base import Data, WorkingData, require_table_room, sites_of
from ..model.lmc import LMC, factor_count
from ..model.space_time import has_time
from ..model.structures import Nugget, Structure, changed
from ..model.support import OverBlocks
from ..results.streaming import Engine, Request
from ..results.validation import Folds, Future, HeldOut
from ..runtime.chunks import DEFAULT_MEMORY, chunk_size, in_chunks, map_chunks
from ..runtime.devices import available_memory, on_cpu
from ..runtime.programs import SMALL, compiling_in_background, program, size_class
from ..solvers.choice import Markovian, factor_rows, filter_for_all, markovian, prefers_factors
from ..systems.hold_out import hold_out
from ..systems.solver import System, detrend, error_covariance, weights
from ..systems.standardised import Standardised, is_padded, is_small, standardise
from ..systems.surface import MeanSurface, SubstitutionSurface, Surface, product_surface
from ..systems.whole import factorize_problem
from ..tiling.forms import TiledSurface
from ..tiling.layout import Sources
from ..tiling.mean_forms import TiledMean
from .engines import by_chunks, evaluate_block, surface_engine
from .from_factors import condition_on_factors
from .from_filter import condition_by_filter
from .in_tiles import in_tiles, planned_tiles, tiled_engine
from .kriging import PointKriging

MATRICES = 6.5  # N x N arrays alive at once; a cross-validation holds the most


_SMALL_CHUNK, _SMALL_ON_GPU = 512, 8192  # the most targets in a chunk of `small_engine`


class FromAll(PointKriging):
    """Kriging from all the data, by one dense matrix.

    Attributes:
        system: the factorised system of all `N` values.
        dual: `(N,)` dual weights `K^-1 (z - F beta)`.
    """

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
        item_bytes = 3 * size * self.dual.dtype.itemsize
        if isinstance(blocks, OverBlocks) and blocks.of_exponential:
            surface = SubstitutionSurface(self.problem, self.system, variable)
            item_bytes *= nodes
        elif not self._needs_variance(request):
            surface = _mean_surface(self.problem, self.system, self.dual, variable, work=size)
            if tiling := planned_tiles(self.problem, size, self._sources(), request, False):
                mean = _tiled_mean(surface, self.dual, work=size)
                return tiled_engine(mean, tiling, item_bytes, request)
        elif tiled := in_tiles(self.problem, self.system, self._sources(), item_bytes, request):
            return tiled
        elif count > 2 * size:
            surface = product_surface(self.problem, self.system, variable)
        else:
            surface = SubstitutionSurface(self.problem, self.system, variable)
        return surface_engine(surface, item_bytes, request)

    def joint_engine(self, request: Request) -> Engine:
        """The engine of several variables, which on a large grid share the tiling and `L^-1`."""
        sources, size = self._sources(), len(self.dual)
        apart = isinstance(sources.support, OverBlocks) or not self._needs_variance(request)
        if apart or not (tiling := planned_tiles(self.problem, size, sources, request)):
            return super().joint_engine(request)
        dense, item_bytes = (
            product_surface(self.problem, self.system, 0),
            3 * size * self.dual.itemsize,
        )
        each = (TiledSurface.of(replace(dense, variable=a), sources) for a in request.together)
        return Engine.side_by_side([tiled_engine(x, tiling, item_bytes, request) for x in each])

    def _needs_variance(self, request: Request) -> bool:
        return request.variance or self.problem.model.exponentiated

    def _sources(self) -> Sources:
        """The values' sites as the sources of a tiling, without positions if those are traced."""
        points, *rows = found = [known(x) for x in (self.sites.points, *self.sites.rows)]
        traced = any(x is None for x in found)
        places = None if traced else points[np.concatenate(rows)].T  # type: ignore[index,arg-type]
        return Sources(places, len(self.dual), None, None, self.problem.support)

    def small_engine(self, variable: int, memory: float, nodes: int = 1) -> Engine:
        """The engine for a small job: one cheaply compiled program, whatever the number of targets.

        Args:
            nodes: the number of points that stand for a target's block, or 1 for a point.
        """
        system = to_device(self.system.resized(tuple(map(size_class, self.system.sizes))))
        surface = SubstitutionSurface(self.problem.without_table(), system, variable)
        item_bytes = 3 * len(system.live) * nodes * self.dual.dtype.itemsize
        chunk = chunk_size(item_bytes, _SMALL_CHUNK if on_cpu() else _SMALL_ON_GPU, memory)
        call = partial(evaluate_block, surface, mesh=None, work=0)
        return Engine(partial(by_chunks, call, chunk, 1), 4 * chunk)

    def weights(self, points: Numbers, variable: int) -> tuple[Array, np.ndarray, Array]:
        stacked = _weights(
            self.problem, self.system, variable, points.T, work=points.size * len(self.dual)
        )
        return *self.problem.table.stacked(), stacked

    def error_covariance(self, points: Numbers) -> Array:
        chunk = min(
            len(points),
            chunk_size(16 * len(self.dual) * len(self.system.sizes), len(points), DEFAULT_MEMORY),
        )
        chunks = in_chunks(points, chunk).mT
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
        return FromAll(sites_of(data), *factorize_all(model, data, self.problem.means))

    def hold_out_pools(self, variable: int, folds: Folds) -> HeldOut:
        assert not isinstance(folds, Future)
        return hold_out(self.problem, self.system, variable, folds)


def condition_globally(model: LMC, data: Data, means: Array | None) -> PointKriging:
    """Condition a model on all the data: by its factors, a Kalman filter or one dense matrix.

    It raises `MemoryError` if the factorisation would not fit.
    """
    require_room(data, markovian(model), rank=factor_count(model))
    if _by_factors(data, markovian(model), factor_count(model)):
        return condition_on_factors(model, data, means)
    filtered = condition_by_filter(model, data, means)
    return filtered or FromAll(sites_of(data), *factorize_all(model, data, means))


def _by_factors(data: Data, structures: Markovian, rank: int) -> bool:
    """Whether a model of this rank is kriged through its factors. Joint counts rule that out."""
    joint = (
        data.table.linked
        if isinstance(data, WorkingData)
        else getattr(data, "joint", None) is not None
    )
    return not joint and prefers_factors(sites_of(data), structures, rank)


def compiling_ahead(
    structures: tuple[Structure, ...], data: Data, means: Array | None, wanted: bool
) -> AbstractContextManager[None]:
    """A context for a fit, during which another thread compiles the programs that will map it.

    It does nothing unless it is `wanted`, and the data are small, concrete and without times.
    """
    sites = sites_of(data)
    wanted = wanted and not (sites.frame.clock or has_time(structures))
    if not (wanted and is_eager(structures, data, means)) or not is_small(sites.rows):
        return nullcontext()
    scaled = [x if isinstance(x, Nugget) else changed(x, scale=on_device(1.0)) for x in structures]
    model = LMC(scaled, [np.eye(len(data.names))] * len(scaled))
    width = sites.points.shape[1] + (0 if sites.drift is None else sites.drift.shape[1])

    def rehearsal() -> None:
        kriging = FromAll(sites, *factorize_all(model, data, means))
        kriging.small_engine(0, DEFAULT_MEMORY).evaluate(np.zeros((1, width), float_dtype()))

    sizes = tuple(size_class(len(rows)) for rows in (sites.points, *sites.rows))
    kind = jax.tree.structure((model, means)), type(data), float_dtype(), width
    return compiling_in_background(rehearsal, (kind, sizes))


_USE_NEIGHBORS = Message(
    "Pass `neighbors=16` to use each target's nearest sites{}.",
    Either(", or Nearest(16, far=True) to add the distant ones as group means", ""),
)


def require_room(
    data: Data,
    structures: Markovian,
    matrices: float = MATRICES,
    advice: str = _USE_NEIGHBORS,
    rank: int = 0,
) -> None:
    """Raise `MemoryError` if kriging from all the data would not fit in memory.

    The need is that of a low-rank model's factors or of a Kalman filter where one of those is used,
    and otherwise that of dense `N x N` matrices.

    Args:
        matrices: how many square matrices are held at once.
        advice: the remedy that ends the error's message.
        rank: the number of factors, if the model has low rank.
    """
    require_table_room(data)
    sites, available = sites_of(data), available_memory()
    size, found = sites.size, filter_for_all(sites, structures)
    needed = found.bytes if found else matrices * size**2 * sites.points.dtype.itemsize
    if _by_factors(data, structures, rank):
        needed = matrices * factor_rows(sites, rank) ** 2 * sites.points.dtype.itemsize
    if needed > available:
        raise MemoryError(
            Message(
                "a global solve of {:,} values needs about {:,.0f} GB, and there are {:,.0f}. {}",
                size,
                needed / 1e9,
                available / 1e9,
                advice,
            )
        )


def factorize_all(
    model: LMC, data: Data, means: Array | None
) -> tuple[Array, Standardised, System, Array]:
    """Standardise a model and its data, and factorise all the values as one dense matrix.

    Returns:
        The status, the standardised problem, its factorised system and the dual weights.
    """
    status, system, dual = factorize_problem(problem := standardise(model, data, means))
    return status, problem, system, dual


_mean_surface = program()(MeanSurface.of)
_tiled_mean = program()(TiledMean.of)
_weights = program("variable")(weights)


@program()
def _error_covariances(problem: Standardised, system: System, chunks: Array) -> Array:
    return map_chunks(
        lambda shared, x: error_covariance(shared[0], shared[1], x),
        (problem, system),
        chunks,
        len(chunks),
    )
