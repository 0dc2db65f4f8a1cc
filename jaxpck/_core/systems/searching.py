"""Neighbourhoods that are found on the device: for traced coordinates, and on a GPU."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basics.aliases import Numbers
from ..data.observations import Observations
from ..neighborhoods.boxes import BoxTree, DeviceSearch, Found
from ..neighborhoods.neighbors import Nearest
from ..neighborhoods.search import Search
from ..results.streaming import Engine, Evaluated, Request
from ..runtime.chunks import DEFAULT_MEMORY, call_size, chunk_size, in_batches, in_calls, in_chunks
from ..runtime.devices import local_mesh, replicate
from ..runtime.programs import program
from .local_solver import evaluate_searching, system_bytes
from .standardised import Standardised


def device_search(
    table: Observations,
    nearest: Nearest,
    host: Search | None,
    labels: Sequence[np.ndarray | None] | None = None,
) -> DeviceSearch:
    """Build the search for nearest neighbours that runs on the device.

    Args:
        host: the host's search, which knows the rows that share a place. Without it, each row is a
            place of its own.
        labels: for each variable, None or the fold of each of its places, for cross-validation.
    """
    rows, members = (table.rows, (None,) * len(table.rows)) if host is None else host.places()
    counts = tuple(min(nearest.k, len(x)) for x in rows)
    labels = labels or [None] * len(rows)
    trees = _trees(table.points, table.weight, tuple(rows), labels, counts)
    members = jax.tree.map(jnp.asarray, members)
    return DeviceSearch(trees, members, counts, host.sizes if host else counts, nearest.radius)


@program("counts")
def _trees(
    points: Array,
    weight: Array,
    rows: tuple[Array, ...],
    labels: Sequence[Array | None],
    counts: tuple[int, ...],
) -> tuple[BoxTree, ...]:
    """A search tree of each variable's observed rows, for its `counts` nearest neighbours."""
    return tuple(
        BoxTree.of(points, jnp.where(weight[own, a] > 0, own, -1), k, label)
        for a, (own, k, label) in enumerate(zip(rows, counts, labels, strict=True))
    )


@program()
def find_sets(search: DeviceSearch, points: Array, labels: Array | None) -> Found:
    """The neighbourhoods of `(m, d)` points."""
    most = chunk_size(search.item_bytes, len(points), DEFAULT_MEMORY)
    return in_batches(lambda x: search(*x), (points, labels), most)


def searching_engine(
    problem: Standardised, search: DeviceSearch, request: Request, on_host: Callable[[], Engine]
) -> Engine:
    """The engine that finds each target's neighbours on the device, and kriges from them.

    Unless the request is traced, a target whose search meets a tie or overflows is predicted again
    by the engine that `on_host` returns, so that all devices agree.
    """
    count = request.targets.size
    item_bytes = max(search.item_bytes, system_bytes(problem, search.sizes))
    chunk = chunk_size(item_bytes, count, request.memory, 32)
    chunk = chunk if request.eager else min(chunk, count)
    mesh = local_mesh() if request.eager and count > chunk else None
    calls = call_size(-(-count // chunk), mesh) if request.eager else None
    shared = replicate((problem, search), mesh)
    call = partial(evaluate_searching, *shared, variable=request.variable, mesh=mesh)

    def evaluate(points: Numbers) -> Evaluated:
        chunks = in_calls(call, in_chunks(points, chunk), calls)
        found, doubt = jax.tree.map(lambda x: x.ravel()[: len(points)], chunks)
        if request.eager and np.any(doubt):
            for whole, part in zip(found[:3], on_host().evaluate(points[doubt]), strict=False):
                whole[doubt] = part
        return found

    return Engine(evaluate, 16 * chunk * (calls or 1))
