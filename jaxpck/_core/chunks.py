"""The one way that long work is cut up.

A *chunk* is what one step of a compiled loop holds, sized by the memory budget. A
*block* is the run of chunks handed to one call. Both have fixed shapes and are padded,
so that the amount of work does not decide what is compiled.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import is_concrete, power_of_two

T = TypeVar("T")
U = TypeVar("U")

DEFAULT_MEMORY = 2**29
_CACHE_BYTES = 2**24  # on a CPU, larger chunks fall out of the cache
_MAX_WORKERS = 8


def on_cpu() -> bool:
    """Whether work goes to a CPU."""
    device = jax.config.jax_default_device
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"


def workers() -> int:
    """How many blocks are in flight at once."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MAX_WORKERS) if on_cpu() else 2


def chunk_size(item_bytes: int, count: int, memory: float, least: int = 256) -> int:
    """Items in a chunk: a power of two within the budget, and no more than `count` needs."""
    size = int(memory) // (workers() * item_bytes)
    if on_cpu():
        size = min(size, max(_CACHE_BYTES // item_bytes, least))
    return min(power_of_two(size + 1) // 2 or 1, max(power_of_two(count), 32))


def pad(items: Any, length: int) -> Any:
    """`items` lengthened by repeating the last one, which is always a safe input."""
    if len(items) == length:
        return items
    xp = np if is_concrete(items) else jnp
    filler = xp.broadcast_to(items[-1:], (length - len(items), *items.shape[1:]))
    return xp.concatenate([items, filler])


def map_chunks(function: Callable[[Any], T], chunks: Any, used: Array) -> T:
    """Apply `function` along the first axis; chunks from `used` on are skipped, as zeros.

    Reverse mode recomputes each chunk, so gradients take no more memory than values.
    """
    length = len(jax.tree.leaves(chunks)[0])
    if length == 1:
        result = function(jax.tree.map(lambda x: x[0], chunks))
        return jax.tree.map(lambda x: x[None], result)

    @jax.checkpoint
    def step(item: tuple[Array, Any]) -> T:
        index, chunk = item
        shapes = jax.eval_shape(function, chunk)
        zeros = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
        return jax.lax.cond(index < used, function, lambda _: zeros, chunk)

    return jax.lax.map(step, (jnp.arange(length, dtype=jnp.int32), chunks))


def run_blocks(function: Callable[[T], U], blocks: Iterable[T]) -> Iterator[U]:
    """`map(function, blocks)`, a few blocks at a time on threads, in order.

    XLA's CPU backend runs one operation at a time and spreads only large ones over the
    cores. Whole blocks side by side fill the gaps, and overlap host work with a GPU.
    """
    blocks = iter(blocks)
    for block in blocks:
        yield function(block)  # alone, so that it compiles once
        break
    x64, device, count = jax.config.jax_enable_x64, jax.config.jax_default_device, workers()

    def work(block: T) -> U:
        with jax.enable_x64(x64), jax.default_device(device):  # both are thread-local
            return jax.block_until_ready(function(block))

    pending: deque[Future[U]] = deque()
    with ThreadPoolExecutor(count) as pool:
        try:
            for block in blocks:
                pending.append(pool.submit(work, block))
                if len(pending) > count:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def available_memory() -> float:
    """Bytes on the device that work goes to; infinite if that cannot be found."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    try:
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return np.inf
    try:
        with open("/sys/fs/cgroup/memory.max") as file:
            return min(total, int(file.read()))
    except (OSError, ValueError):
        return total
