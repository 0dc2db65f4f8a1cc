"""The engine that solves one factorised system exactly at every target, and helpers for engines.

An *engine* (`results/streaming`) is a function from `(m, d)` centred points to their predictions,
together with the number of points that it prefers to take at once.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..basics.aliases import Numbers
from ..basics.arrays import numpy_for
from ..results.streaming import Engine, Evaluated, Request
from ..runtime.chunks import call_size, chunk_size, in_calls, in_chunks, map_chunks
from ..runtime.devices import local_mesh, replicate
from ..runtime.programs import program
from ..systems.surface import Surface


@program("mesh")
def evaluate_block(surface: Surface, points: Array, used: Array, mesh: Mesh | None) -> Evaluated:
    """A surface's values in user units, at the first `used` of `(chunks, d, chunk)` points."""
    moments = map_chunks(type(surface).__call__, surface, points, used, mesh)
    variable = surface.variable
    return Evaluated(*surface.problem.restore(variable, *moments))


def surface_engine(surface: Any, item_bytes: int, request: Request) -> Engine:
    """The engine that evaluates a surface in chunks, spread over the local devices.

    Args:
        surface: a `Surface`, or another pytree that has its `problem`, `variable` and call.
        item_bytes: the working memory that the surface takes for each target.
    """
    count = request.targets.size
    chunk = chunk_size(item_bytes, count, request.memory)
    chunk = chunk if request.eager else min(chunk, count)
    mesh = local_mesh() if request.eager and count > chunk else None
    calls = call_size(-(-count // chunk), mesh) if request.eager else None
    call = partial(
        evaluate_block,
        replicate(surface, mesh),
        mesh=mesh,
        work=count * item_bytes / 24,
    )
    return Engine(partial(by_chunks, call, chunk, calls), 4 * chunk * (calls or 1))


def by_chunks(
    call: Callable[..., Evaluated], chunk: int, calls: int | None, points: Numbers
) -> Evaluated:
    """Apply `call` to `(m, d)` points in chunks of `chunk` points, `calls` chunks at a time."""
    found = in_calls(call, in_chunks(points, chunk).mT, calls)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: len(points)], found)


def take(points: Numbers, members: Numbers) -> Numbers:
    """Gather `(m, d)` points by `(..., cells)` indices, which gives `(..., d, cells)`.

    The index -1 marks padding, for which any point will do.
    """
    xp = numpy_for(points)
    return xp.stack([axis[members] for axis in points.T], axis=-2)


def positions(members: np.ndarray, count: int) -> np.ndarray:
    """The position of each index below `count` in the flattened `members`, or -1 if absent."""
    position = np.full(count + 1, -1, np.int32)
    position[members.ravel()] = np.arange(members.size, dtype=np.int32)
    return position[:-1]
