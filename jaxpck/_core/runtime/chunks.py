"""Division of long work into chunks, calls and blocks.

A *chunk* is what one step of a compiled loop holds on one device, sized by the memory budget. A
*call* is one run of a compiled program, over a fixed number of chunks. A *block* is what the host
handles at once. Calls have fixed, padded shapes, so that the amount of work does not decide what is
compiled.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap
from jax.sharding import Mesh, PartitionSpec

from ..._device_errors import explaining_memory
from ..basics.aliases import Numbers, PyTree
from ..basics.arrays import numpy_for, power_of_two
from .blas import blas_threads
from .devices import AXIS, inheriting, on_cpu, workers

T = TypeVar("T")
U = TypeVar("U")

DEFAULT_MEMORY = 2**29  # bytes of working arrays on each device
_CACHE_BYTES = 2**24  # on a CPU, larger chunks fall out of the cache
_CALL = 8  # chunks in a call on a CPU
_compiling = threading.Lock()


def chunk_size(item_bytes: int, count: int, memory: float, least: int = 256) -> int:
    """The number of items in a chunk: a power of two, within `memory` bytes.

    It is no larger than `count` items need, beyond a floor of 32. On a CPU the workers share the
    memory, and a chunk also stays in the cache, unless that would leave fewer than `least` items.
    """
    size = int(memory) // item_bytes
    if on_cpu():
        size = min(size // workers(), max(_CACHE_BYTES // item_bytes, least))
    return min(power_of_two(size + 1) // 2 or 1, max(power_of_two(count), 32))


def pad(items: Numbers, length: int) -> Any:
    """`items` lengthened to `length` rows by repeating the last, which is always a safe input."""
    if len(items) == length:
        return items
    xp = numpy_for(items)
    filler = xp.broadcast_to(items[-1:], (length - len(items), *items.shape[1:]))
    return xp.concatenate([items, filler])


def in_chunks(items: Numbers, size: int) -> Any:
    """`items` reshaped to `(chunks, size, ...)`, with the last chunk padded by its last item."""
    return pad(items, -(-len(items) // size) * size).reshape(-1, size, *items.shape[1:])


def pad_with(items: Numbers, length: int, filler: float = 0) -> Any:
    """Concrete `items` lengthened to `length` rows with the value `filler`, in NumPy."""
    return np.pad(
        items, [(0, length - len(items))] + [(0, 0)] * (items.ndim - 1), constant_values=filler
    )


def map_chunks(
    function: Callable[[PyTree, PyTree], T],
    shared: PyTree,
    chunks: PyTree,
    used: Array | np.integer | int | None,
    mesh: Mesh | None = None,
) -> T:
    """Map `function(shared, chunk)` over the first axis of `chunks`, in a compiled loop.

    Only the first `used` chunks are wanted, or all if it is None. A CPU skips the rest, and gives
    zeros for them. A GPU works them out, since a branch would make it wait for the host.

    Each device of `mesh` takes a run of the chunks, and keeps its results, so that the devices
    exchange nothing. Reverse mode recomputes each chunk, so that gradients take no more memory than
    values.
    """
    compiled = jax.jit(function)

    def step(shared: PyTree, item: tuple[Array | None, PyTree]) -> T:
        wanted, chunk = item
        return (
            compiled(shared, chunk) if wanted is None else staged(wanted, compiled, shared, chunk)
        )

    def loop(shared: PyTree, items: tuple[Array | None, PyTree]) -> T:
        if len(jax.tree.leaves(items)[0]) > 1:
            return jax.lax.map(jax.checkpoint(partial(step, shared)), items)
        result = function(shared, jax.tree.map(lambda x: x[0], items[1]))
        return jax.tree.map(lambda x: x[None], result)

    index = jnp.arange(len(jax.tree.leaves(chunks)[0]), dtype=jnp.int32)
    items = None if used is None or not on_cpu() else index < used, chunks
    if mesh is None:
        return loop(shared, items)
    runs = PartitionSpec(AXIS)
    specs: dict[str, Any] = {"in_specs": (PartitionSpec(), runs), "out_specs": runs}
    return jax.shard_map(loop, mesh=mesh, check_vma=False, **specs)(shared, items)


def in_batches(function: Callable[[PyTree], T], items: PyTree, most: int) -> T:
    """`vmap(function)(items)`, worked out in equal batches of at most `most` items."""
    count = len(jax.tree.leaves(items)[0])
    size = -(-count // -(-count // most))
    if size == 1:
        return jax.lax.map(function, items)
    found = jax.lax.map(jax.vmap(function), jax.tree.map(partial(in_chunks, size=size), items))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], found)


def where_needed(needed: Array, function: Callable[[PyTree], T], items: PyTree, others: T) -> T:
    """`function(item)` for the `needed` items along the first axis, and `others` for the rest.

    If no item is needed, one branch skips the whole loop. Under `vmap` an item is worked out if any
    member of the batch needs it, so that the branches do not turn into selections that run both
    sides.
    """
    anywhere = _in_any_member(needed)

    @jax.checkpoint
    def step(item: tuple[Array, PyTree]) -> T:
        return staged(item[0], function, item[1])

    def mended() -> T:
        found = jax.lax.map(step, (anywhere, items))
        return jax.tree.map(
            jax.vmap(jnp.where), *(jax.tree.map(lambda _: needed, found), found, others)
        )

    return jax.lax.cond(anywhere.any(), mended, lambda: others)


@custom_vmap
def _in_any_member(flags: Array) -> Array:
    """`flags` unchanged; under `vmap`, their logical or over the batch, which is not batched."""
    return flags


@_in_any_member.def_vmap
def _over_the_batch(_size: int, _batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _in_any_member(flags.any(axis=0)), False


def staged(wanted: Array, function: Callable[..., T], *args: PyTree) -> T:
    """`function(*args)`. On a CPU it is behind a branch, and gives zeros unless it is `wanted`.

    A branch makes XLA store the arguments first. It otherwise fuses gathers and reshapes into the
    arithmetic, and can then vectorise none of it. So `wanted` may be always true, in a way that
    the compiler cannot see.
    """
    if not on_cpu():
        return function(*args)
    # Jitted, it is traced once for its shapes and for the branch.
    compiled: Any = function if hasattr(function, "eval_shape") else jax.jit(function)
    shapes = compiled.eval_shape(*args)
    # What is traced here may yet be compiled for a GPU, whose compiler then drops the branch.
    wanted = jax.lax.platform_dependent(wanted, cpu=lambda x: x, default=jnp.ones_like)
    return jax.lax.cond(
        wanted,
        compiled,
        lambda *_: jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes),
        *args,
    )


def in_calls(call: Callable[[PyTree, np.int32], T], chunks: PyTree, size: int | None) -> T:
    """Feed chunks to `call(chunks, used)`, `size` at a time, and join the results on the host.

    With no `size`, as under a transformation, there is one call and it stays traced.
    """
    length = len(jax.tree.leaves(chunks)[0])
    if size is None:
        return call(chunks, np.int32(length))

    def part(start: int) -> T:
        used = min(size, length - start)
        result = call(
            jax.tree.map(lambda x: pad(x[start : start + size], size), chunks), np.int32(used)
        )
        return jax.tree.map(lambda x: np.asarray(x)[:used], result)

    return jax.tree.map(lambda *x: np.concatenate(x), *map(part, range(0, length, size)))


def in_parallel_calls(
    call: Callable[..., T], chunks: PyTree, eager: bool, mesh: Mesh | None = None
) -> T:
    """Feed chunks to the `program` `call(chunks, used)`, and join the results.

    On one CPU device, eager calls run side by side on threads if there are several. Unless the work
    is `eager` there is one call, which stays traced.
    """
    count = len(jax.tree.leaves(chunks)[0])
    if not (eager and on_cpu() and mesh is None):
        return in_calls(call, chunks, call_size(count, mesh) if eager else None)

    def part(start: int) -> T:
        return in_calls(call, jax.tree.map(lambda x: x[start : start + _CALL], chunks), _CALL)

    with _compiling:  # or every thread would compile the same program
        if count <= _CALL:
            return part(0)
        call(jax.tree.map(lambda x: x[:_CALL], chunks), np.int32(0))
    return jax.tree.map(lambda *x: np.concatenate(x), *run_blocks(part, range(0, count, _CALL)))


def call_size(chunks: int, mesh: Mesh | None) -> int:
    """The number of chunks in one eager call, for a job of `chunks` in all."""
    if mesh is not None:
        return mesh.size
    return _CALL if chunks > 1 and on_cpu() else 1


def run_blocks(function: Callable[[T], U], blocks: Sequence[T], ahead: bool = True) -> Iterator[U]:
    """`map(function, blocks)`, a few blocks at a time on threads, in order.

    XLA's CPU backend runs one operation at a time and spreads only large ones over the
    cores. Whole blocks side by side fill the gaps, and overlap host work with a GPU.

    Args:
        ahead: whether work goes on while the caller has a result. BLAS keeps to one thread while
            any block runs, so results that go to the user's own code are worked out in rounds.
    """
    if len(blocks) == 1:
        with explaining_memory():
            yield function(blocks[0])
        return
    count = workers()

    @inheriting
    def work(block: T) -> U:
        with explaining_memory():
            return jax.block_until_ready(function(block))

    def in_order(some: Sequence[T]) -> Iterator[U]:
        pending: deque[Future[U]] = deque()
        with blas_threads(), ThreadPoolExecutor(count) as pool:
            try:
                for block in some:
                    pending.append(pool.submit(work, block))
                    if len(pending) > count:
                        yield pending.popleft().result()
                while pending:
                    yield pending.popleft().result()
            finally:
                pool.shutdown(cancel_futures=True)

    if ahead:
        yield from in_order(blocks)
        return
    for start in range(0, len(blocks), 2 * count):
        yield from list(in_order(blocks[start : start + 2 * count]))
