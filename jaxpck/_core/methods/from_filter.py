"""Cokriging from all the data of a panel, by a Kalman filter and smoother.

A panel has values at the same places at several times. `systems/smoother` defines the segments and
the windows of those times.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..basics.aliases import Numbers, PyTree
from ..basics.arrays import is_concrete, is_eager, numpy_for, power_of_two
from ..basics.status import Status, first_failure, first_status
from ..data.base import Data, sites_of
from ..data.observations import sum_into
from ..data.sites import Sites
from ..model.lmc import LMC
from ..results.streaming import Engine, Evaluated, Request
from ..results.validation import Folds, HeldOut
from ..runtime.chunks import DEFAULT_MEMORY, call_size, chunk_size, in_calls, map_chunks
from ..runtime.devices import local_mesh, on_cpu, replicate
from ..runtime.programs import light, program
from ..solvers.choice import Filterable, filter_for_all, markovian, solver_for
from ..solvers.composite import Composite, by_row
from ..solvers.filter import padded_times
from ..solvers.panels import Panels
from ..systems.panel_hold_out import Withheld, hold_out_folds, withheld
from ..systems.smoother import Smoother, Window, segments_of
from ..systems.solver import error_covariance, solve
from ..systems.standardised import Standardised, standardise
from .engines import take
from .kriging import PointKriging

_CHUNK, _CHUNK_ON_GPU = 256, 2**14  # targets
_BLOCK = 2**14  # targets in a block on a CPU


class FromFilter(PointKriging):
    """Kriging from all the values of a panel, at a cost that is linear in the number of times."""

    layout: Panels
    smoother: Smoother

    @staticmethod
    def of(sites: Sites, problem: Standardised, layout: Panels) -> "FromFilter":
        """Run the filter and the smoother over a problem's values."""
        solver = solver_for(problem.sample, layout)
        status, smoother = _smoothed(problem, solver, **solver.cost(4))
        return FromFilter(sites, status, problem, layout, smoother)

    @property
    def whole(self) -> Window:
        return self.smoother.window(0, self.smoother.segments, self.problem.ordinary)

    def without_drift(self) -> "FromFilter":
        if self.problem.table.drift is None:
            return self
        return FromFilter.of(self.sites, self.problem.without_drift(), self.layout)

    def with_values(self, values: Array) -> "FromFilter":
        problem = self.problem.with_values(values)
        observed = solver_for(problem.sample, self.layout).values.observed[0]
        return replace(self, problem=problem, smoother=_with_observed(self.smoother, observed))

    def again(self, model: LMC, data: Data) -> "FromFilter":
        return FromFilter.of(
            sites_of(data), standardise(model, data, self.problem.means), self.layout
        )

    def engine(self, request: Request) -> Engine:
        size, memory = request.targets.size, request.memory
        evaluate = self._evaluator(request.variable, size, memory, request.eager)
        return Engine(lambda points: Evaluated(*evaluate(points)), _BLOCK * (1 if on_cpu() else 16))

    def error_covariance(self, points: Numbers) -> Array:
        evaluate = self._evaluator(None, len(points), DEFAULT_MEMORY, is_eager(self, points))
        return jnp.asarray(evaluate(points))

    def hold_out_pools(self, variable: int, folds: Folds) -> HeldOut:
        def predict(problem: Standardised, hidden: np.ndarray | None) -> tuple[Withheld, Array]:
            solver = solver_for(problem.sample, self.layout)
            found = _withheld(problem.model, solver, hidden is None, **solver.cost(4))
            return _at_rows(found, solver, len(problem.table.points), variable), self.status

        return hold_out_folds(self.problem, self.sites, variable, folds, predict)

    def _evaluator(
        self, variable: int | None, count: int, memory: float, eager: bool
    ) -> Callable[[Numbers], PyTree]:
        """Return a function that sorts `(m, d)` points by segment and calls `evaluate_windows`.

        Args:
            variable: the variable to predict, or None for the error covariance of them all.
            count: the number of targets in the whole job, which sizes the chunks.
        """
        smoother, axis = self.smoother, self.sites.frame.places
        size = smoother.window_size(1) * (1 if variable is not None else len(self.sites.rows))
        chunk = chunk_size(4 * size * self.problem.spread.dtype.itemsize, count, memory)
        chunk = min(chunk, _CHUNK if on_cpu() else _CHUNK_ON_GPU)
        chunk = min(chunk, max(power_of_two(count // smoother.segments), chunk // 4))
        mesh = local_mesh() if eager and count > chunk else None
        shared = replicate((self.problem.without_table(), smoother), mesh)
        call = partial(evaluate_windows, *shared, variable=variable, mesh=mesh, work=count * size)
        calls = call_size(-(-count // chunk), mesh) if eager else None

        def evaluate(points: Numbers) -> PyTree:
            given = smoother.solver.times, points[:, axis]
            given = jax.tree.map(np.asarray, given) if is_concrete(given) else given
            members, segments, position = _in_runs(segments_of(*given), smoother.segments, chunk)
            found = in_calls(call, (segments, take(points, members)), calls)
            return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[position], found)

        return evaluate


def condition_by_filter(model: LMC, data: Data, means: Array | None) -> FromFilter | None:
    """Condition a model on all the data by a Kalman filter; None if one matrix serves better."""
    found: Filterable | None = filter_for_all(sites := sites_of(data), markovian(model))
    if found is None:
        return None
    layout = found.whole(padded_times(len(found.panel.times)))
    return FromFilter.of(sites, standardise(model, data, means), layout)


def _in_runs(labels: Array, kinds: int, width: int) -> tuple[Array, Array, Array]:
    """Sort items into chunks of this width, so that the items of a chunk have one label.

    Args:
        labels: each item's label, from 0 to `kinds - 1`.

    Returns:
        The `(chunks, width)` indices of the items, each chunk's label, and each item's position
        among the flattened chunks.
    """
    xp = numpy_for(labels)
    order = xp.argsort(labels, stable=True).astype(np.int32)
    sizes = sum_into(labels, xp.ones_like(order), kinds)
    room = -(-sizes // width) * width
    shift = xp.cumsum(room - sizes) - (room - sizes)
    places = (xp.arange(len(order)) + shift[labels[order]]).astype(np.int32)
    chunks = int(room.sum()) // width if xp is np else len(order) // width + min(kinds, len(order))
    members = sum_into(places, order, chunks * width).reshape(chunks, width)
    return members, labels[members[:, 0]].astype(np.int32), sum_into(order, places)


@program(doing="running the filter")
def _smoothed(problem: Standardised, solver: Composite) -> tuple[Array, Smoother]:
    smoother = Smoother.of(solver.only().under(problem.model), timed=True)
    invalid = first_failure((~problem.is_valid(), Status.INVALID_INPUT))
    return first_status(invalid, smoother.status(problem)), smoother


_with_observed = program()(Smoother.with_observed)


@program("variable", "mesh")
def evaluate_windows(
    problem: Standardised,
    smoother: Smoother,
    chunks: tuple[Array, Array],
    used: Array,
    variable: int | None,
    mesh: Mesh | None,
) -> tuple[Array, Array, Array] | Array:
    """Predict at chunks of points, each of which lies within one segment of the times.

    Args:
        chunks: the `(chunks,)` segments, and the `(chunks, d, chunk)` points.

    Returns:
        Each point's mean, variance and status, in the user's units. If `variable` is None, each
        point's `(p, p)` error covariance instead.
    """

    def chunk(
        shared: tuple[Standardised, Smoother], item: tuple[Array, Array]
    ) -> tuple[Array, Array, Array] | Array:
        problem, window = shared[0], shared[1].window(item[0], 1, shared[0].ordinary)
        if variable is None:
            return error_covariance(problem, window, item[1])
        return problem.restore(variable, *solve(problem, window, variable, item[1]))

    return map_chunks(chunk, (problem, smoother), chunks, used, mesh)


@program("singly", doing="cross-validating")
def _withheld(model: LMC, solver: Composite, singly: bool) -> Withheld:
    return withheld(solver.only().under(model), None, singly)


@light("n", "variable")
def _at_rows(found: Withheld, solver: Composite, n: int, variable: int) -> Withheld:
    """Rearrange one variable's results from the solver's order to the table's `n` rows."""
    return jax.tree.map(lambda x: by_row(solver.values, x.reshape(1, -1), n)[:, variable], found)
