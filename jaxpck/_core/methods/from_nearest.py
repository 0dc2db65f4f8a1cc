"""Cokriging from a moving neighbourhood.

A *set* lists the `K` table rows of one neighbourhood. A target uses its *own* set of nearest sites,
or a larger set that is *shared* with the targets around it. A *piece* is a few targets with one
set.
"""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basics.aliases import Numbers, PyTree
from ..basics.arrays import is_concrete, is_eager, known, numpy_for, power_of_two, to_device
from ..basics.status import Status, first_failure, first_status
from ..data.base import Data, sites_of, table_of
from ..data.observations import variables_of
from ..data.sites import Sites
from ..model.lmc import LMC
from ..neighborhoods.by_correlation import TRACED, TimedSearch
from ..neighborhoods.grouping import Groups, pack
from ..neighborhoods.neighbors import Nearest
from ..neighborhoods.search import Search
from ..results.streaming import Engine, Evaluated, Request
from ..results.validation import Folds, Future, HeldOut
from ..runtime.chunks import DEFAULT_MEMORY, call_size, chunk_size, in_calls, in_chunks
from ..runtime.devices import local_mesh, on_cpu, replicate
from ..runtime.programs import light, size_class
from ..space.grid import Grid
from ..systems.local_solver import evaluate_packed, evaluate_singly, system_bytes
from ..systems.searching import device_search, find_sets, searching_engine
from ..systems.standardised import Standardised
from .engines import positions, take
from .kriging import PointKriging

_OWN_WIDTH, _SHARED_WIDTH = 4, 32  # targets in a piece
_OWN_BLOCK, _SHARED_BLOCK, _TIMED_BLOCK = 2**16, 2**17, 2**12  # targets in a block


class FromNearest(PointKriging):
    """Kriging that predicts each target from its nearest sites.

    Attributes:
        search: the host's search for neighbours, or None if the sites were traced.
    """

    nearest: Nearest = eqx.field(static=True)
    search: Search | None = eqx.field(static=True)

    def engine(self, request: Request) -> Engine:
        source, search = request.targets.source, self.search
        hosted = search is not None and (isinstance(source, Grid) or known(source) is not None)
        timed = isinstance(search, TimedSearch)
        if timed and not (hosted and known(request.targets.time) is not None):
            raise ValueError(TRACED)
        if hosted and (on_cpu() or self.nearest.shared or timed or not request.eager):
            return self._grouping_engine(request)
        # What is left to the host is too little to be worth a large chunk.
        rest = partial(self._grouping_engine, request._replace(memory=request.memory / 16))
        found = device_search(self.problem.table, self.nearest, search)
        return searching_engine(self._compact_problem(request.eager), found, request, cache(rest))

    def _grouping_engine(self, request: Request) -> Engine:
        """The engine that searches on the host, so that targets with one set share its system."""
        assert self.search is not None
        search, count = self.search, request.targets.size
        mesh = local_mesh() if request.eager and count > 64 else None
        problem = replicate(self._compact_problem(request.eager), mesh)
        spacing = request.targets.spacing(search.frame)
        per_cube = min((search.layout.width / spacing) ** search.frame.dimensions, count)

        def run(groups: Groups, points: Numbers, shared: bool) -> tuple[np.ndarray, Evaluated]:
            sizes, width = (
                (search.shared_sizes, _SHARED_WIDTH) if shared else (search.sizes, _OWN_WIDTH)
            )
            # A GPU holds a copy of the factor for each piece.
            memory, least = request.memory / (1 if on_cpu() else 2), 4 if shared else 2
            systems = self._chunk(sizes, count, memory)
            # The finer the targets, the more of them each factorisation in a chunk serves.
            per_set = per_cube if shared else per_cube * 12 / search.nearest.k**2
            pieces = max(least, min(power_of_two(int(1.2 * per_set / width)), 256))
            systems = max(systems * least // pieces, min(systems, 4))
            packed = pack(groups, systems, systems * pieces, width)
            options = {"variable": request.variable, "radius": search.nearest.radius, "mesh": mesh}
            options["work"] = count * _work(sizes)
            call = partial(evaluate_packed, problem, sizes=sizes, small_steps=on_cpu(), **options)
            calls = call_size(-(-count // systems), mesh) if request.eager else None
            block = in_calls(
                call, (packed.sets, packed.system, take(points, packed.members)), calls
            )
            return packed.members.ravel(), jax.tree.map(lambda x: x.ravel(), block)

        def evaluate(points: Any) -> Evaluated:
            # Under a transformation the frame may be traced; the search has its own copy.
            host = points if is_concrete(points) else request.targets.on_host(search.frame)
            parts = [run(groups, points, shared) for shared, groups in search.group(host, spacing)]
            members, blocks = zip(*parts, strict=True)
            position = positions(np.concatenate(members), len(points))
            xp = np if request.eager else jnp
            return jax.tree.map(lambda *x: xp.concatenate(x)[position], *blocks)

        block = _SHARED_BLOCK if search.nearest.shared else _OWN_BLOCK
        block = _TIMED_BLOCK if isinstance(search, TimedSearch) else block
        block *= 1 if on_cpu() else 8
        return Engine(
            evaluate, min(block, power_of_two(int(request.memory) // (32 * sum(search.sizes))))
        )

    @property
    def neighbors(self) -> Nearest:
        return self.nearest

    def error_covariance(self, points: Numbers) -> Array:
        return jnp.asarray(self._singly(self._sets(points), points, None))

    def with_values(self, values: Array) -> "FromNearest":
        return replace(self, problem=self.problem.with_values(values))

    def again(self, model: LMC, data: Data) -> "FromNearest":
        status, problem = prepare_locally(model, data, self.problem.means, self.search is None)
        return FromNearest(sites_of(data), status, problem, self.nearest, self.search)

    @property
    def _sizes(self) -> tuple[int, ...]:
        """The number of each variable's slots in a target's own set."""
        if self.search is not None:
            return self.search.sizes
        return tuple(min(self.nearest.k, len(rows)) for rows in self.problem.table.rows)

    def _sets(self, points: Numbers) -> Numbers:
        """The `(m, K)` table rows of each point's own neighbours.

        A search on the device that overflows finds none, which makes the prediction NaN.
        """
        if self.search is not None and (places := known(points)) is not None:
            return np.concatenate(self.search.own_sets(places), axis=1)
        if isinstance(self.search, TimedSearch):
            raise ValueError(TRACED)
        search = device_search(self.problem.table, self.nearest, self.search)
        return find_sets(search, points, None).rows

    def _compact_problem(self, eager: bool) -> Standardised:
        """The problem without its lists of rows and, if `eager`, with its table in a size class.

        Data sets of similar size then share a compiled program.
        """
        table = replace(self.problem.table, rows=())
        return replace(
            self.problem,
            table=to_device(table.padded())
            if eager and size_class(len(table.points)) > len(table.points)
            else table,
        )

    def _chunk(self, sizes: tuple[int, ...], count: int, memory: float) -> int:
        """The number of systems with `sizes` slots that one chunk holds."""
        return chunk_size(system_bytes(self.problem, sizes), count, memory, 1)

    def _singly(self, sets: Numbers, points: Numbers, variable: int | None) -> PyTree:
        """Krige each of `(m, d)` points from its own set; the result is `evaluate_singly`'s."""
        sizes = self._sizes
        chunk = self._chunk(sizes, len(sets), DEFAULT_MEMORY)
        chunks = in_chunks(sets, chunk), in_chunks(points, chunk)
        call = partial(
            evaluate_singly,
            self._compact_problem(is_eager(self, points)),
            sizes=sizes,
            variable=variable,
            work=len(sets) * _work(sizes),
        )
        calls = call_size(len(chunks[0]), None) if is_eager(self, points) else None
        result = in_calls(call, chunks, calls)
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: len(sets)], result)

    def weights(self, points: Numbers, variable: int) -> tuple[Numbers, np.ndarray, Array]:
        sets, sizes = self._sets(points), self._sizes
        return sets, variables_of(sizes), self._singly(sets, points, variable)[1]

    def hold_out_pools(self, variable: int, folds: Folds) -> HeldOut:
        search, table = self.search, self.problem.table
        parts: list[Numbers] = [table.points, *([] if table.drift is None else [table.drift])]
        parts = [search.points, *parts[1:]] if search and is_concrete(table.points) else parts
        points = numpy_for(parts).concatenate(parts, axis=1)
        if isinstance(folds, Future):
            return self._forecasts(variable, points, folds.origins)
        sets: Numbers
        overflow: Array | bool
        if search is not None:
            rows, sets = search.held_out_sets(variable, folds)
            points, overflow = points[rows], False
        else:
            labels = [folds if a == variable else None for a in range(len(table.rows))]
            points = jnp.asarray(points)[table.rows[variable]]
            found = find_sets(device_search(table, self.nearest, None, labels), points, folds)
            sets, overflow = found.rows, found.overflow.any()
        block, weights = self._singly(sets, points, variable)
        held = held_out_near(self.problem, block, weights, sets, self._sizes, variable)
        return held._replace(
            status=first_status(first_failure((overflow, Status.SEARCH_OVERFLOW)), held.status)
        )

    def _forecasts(self, variable: int, points: Numbers, origins: np.ndarray) -> HeldOut:
        """Forecast each value from those before the latest origin that is not after it.

        A value before the first origin gets NaN.
        """
        search = self.search
        assert isinstance(search, TimedSearch)
        rows = search.rows[variable]
        step = np.searchsorted(origins, search.points[rows, -1], "right") - 1
        order = np.argsort(step, kind="stable")[np.count_nonzero(step < 0) :]
        sets = [
            np.hstack(search.before(origin).own_sets(search.points[rows[step == i]]))
            for i, origin in enumerate(origins)
        ]
        block = self._singly(np.concatenate(sets), points[rows[order]], variable)[0]
        blank = jnp.full(len(rows), jnp.nan, block.mean.dtype)
        mean, variance = (blank.at[order].set(x) for x in block[:2])
        return HeldOut(mean, variance, jnp.zeros_like(blank), block.status.max())


def _work(sizes: tuple[int, ...]) -> int:
    """The number of covariances worked out for each target, if a few targets share each system."""
    return sum(sizes) ** 2 // 2


@light("sizes", "variable")
def held_out_near(
    problem: Standardised,
    block: Evaluated,
    weights: Array,
    sets: Array,
    sizes: tuple[int, ...],
    variable: int,
) -> HeldOut:
    """Complete the held-out predictions from neighbourhoods with their covariance with the noise.

    A held-out count shares noise with the other variables' counts at its site, and those have
    kriging weights.

    Args:
        block: the predictions of the variable's values.
        weights, sets: the `(m, K)` kriging weights of each prediction, and their table rows.
    """
    own = weights * (sets == problem.table.rows[variable][:, None])
    variables = variables_of(sizes)
    noise = problem.table.noise[problem.table.rows[variable], variable]
    shared = (own * noise[:, variables]).sum(axis=1) * problem.spread[variable] ** 2
    return HeldOut(block.mean, block.variance, shared, block.status.max())


def condition_locally(model: LMC, data: Data, means: Array | None, nearest: Nearest) -> FromNearest:
    """Index the sites for moving neighbourhoods. Nothing is factorised until targets are known."""
    sites = sites_of(data)
    traced = any(known(x) is None for x in jax.tree.leaves((sites.frame, sites.points, sites.rows)))
    status, problem = prepare_locally(model, data, means, traced)
    search = None if traced and not sites.frame.clock else search_for(sites, nearest, model)
    return FromNearest(sites, status, problem, nearest, search)


def search_for(sites: Sites, nearest: Nearest, model: LMC) -> Search:
    """The host's search for neighbours, in space or in space and time."""
    if sites.frame.clock:
        return TimedSearch(sites, nearest, model.structures)
    return Search(sites, nearest)


@light("gaps")
def prepare_locally(
    model: LMC, data: Data, means: Array | None, gaps: bool
) -> tuple[Array, Standardised]:
    """The status and the standardised problem, for kriging from neighbourhoods.

    Args:
        gaps: whether a variable's listed rows may prove to be unobserved. If not, such a row makes
            the input invalid.
    """
    problem = Standardised.of(model, table_of(data), means)
    rows, variables = problem.table.stacked()
    # The host's search cannot see a traced NaN, and would pick that site as a neighbour.
    valid = problem.is_valid() & (gaps | problem.table.observed[rows, variables].all())
    return first_failure((~valid, Status.INVALID_INPUT)), problem
