"""The engine of one factorised system that solves every cell."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..basics.arrays import numpy_for
from ..results.streaming import Engine, Evaluated, Request
from ..runtime.chunks import call_size, chunk_size, in_calls, in_chunks, map_chunks
from ..runtime.devices import local_mesh, replicate
from ..runtime.programs import program
from ..systems.surface import Surface


@program("mesh")
def evaluate_block(surface: Surface, points: Array, used: Array, mesh: Mesh | None) -> Evaluated:
    """Evaluate the first `used` chunks of `(chunks, d, chunk)` points."""
    moments = map_chunks(type(surface).__call__, surface, points, used, mesh)
    return Evaluated(*surface.problem.restore(surface.variable, *moments))


def surface_engine(surface: Any, item_bytes: int, request: Request) -> Engine:
    """Chunk and shard one surface, which holds `item_bytes` for each target."""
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
    call: Callable[..., Evaluated], chunk: int, calls: int | None, points: Any
) -> Evaluated:
    """`call` on `(m, d)` points."""
    found = in_calls(call, in_chunks(points, chunk).mT, calls)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: len(points)], found)


def take(points: Any, members: np.ndarray) -> Any:
    """`(..., d, cells)` points of `(..., cells)` members. Any point will do for the number -1."""
    xp = numpy_for(points)
    return xp.stack([axis[members] for axis in points.T], axis=-2)


def positions(members: np.ndarray, count: int) -> np.ndarray:
    """Where each number stands among the members, or -1 if it is none of them."""
    position = np.full(count + 1, -1, np.int32)
    position[members.ravel()] = np.arange(members.size, dtype=np.int32)
    return position[:-1]
