"""The local devices, and the processes of a `jax.distributed` job."""

import os
import re
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..._wording import Message
from ..basics.aliases import PyTree

T = TypeVar("T")

AXIS = "jaxpck"
_MAX_WORKERS = 8

_plans: list[Any] = []  # JAX's context behind `gpu_plan`, once that has been used


def gpu_plan(wanted: bool) -> AbstractContextManager[object]:
    """A scope in which, if `wanted`, a CPU takes the code paths meant for a GPU.

    Those can then be tested and compiled without one. Making JAX's context for this empties every
    `jit` cache of the process, so it is made only on demand.
    """
    if wanted and not _plans:
        _plans.append(jax.make_user_context(False))
    return _plans[0](wanted) if _plans else nullcontext()


def _in_gpu_plan() -> bool:
    return bool(_plans and _plans[0].value)


def setting(name: str) -> Any:
    """One of JAX's settings, as this thread sees it."""
    return getattr(jax.config, name)


def local_devices() -> list[jax.Device]:
    """All of this process's devices, or the one that `jax.default_device` names."""
    chosen = setting("jax_default_device")
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def on_cpu() -> bool:
    """Whether work is planned for a CPU: in chunks that fit its cache, skipping what it can."""
    return local_devices()[0].platform == "cpu" and not _in_gpu_plan()


def cores() -> int:
    """The number of CPU cores that this process may use."""
    found = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return found or 1


def workers() -> int:
    """The number of threads that work on blocks at once: one for each core, up to a limit."""
    return min(cores(), _MAX_WORKERS)


def inheriting(function: Callable[..., T]) -> Callable[..., T]:
    """Wrap `function` for another thread, which gets this one's precision, device and GPU plan."""
    x64, device, plan = setting("jax_enable_x64"), setting("jax_default_device"), _in_gpu_plan()

    def call(*args: Any) -> T:
        with jax.enable_x64(x64), jax.default_device(device), gpu_plan(plan):
            return function(*args)

    return call


def local_mesh() -> Mesh | None:
    """A mesh of the local devices, or None if there is only one."""
    devices = local_devices()
    return Mesh(np.array(devices), (AXIS,)) if len(devices) > 1 else None


def replicate(tree: T, mesh: Mesh | None) -> T:
    """A pytree copied to every device of `mesh`, so that it is not sent again with each block."""
    return tree if mesh is None else jax.device_put(tree, NamedSharding(mesh, PartitionSpec()))


def available_memory() -> float:
    """The bytes of memory of the device that work goes to; infinite if that cannot be found."""
    if limit := (local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    return host_memory()


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Raise a `MemoryError`, before allocating, if `needed` bytes exceed the main memory."""
    if needed > (available := host_memory()):
        said = "{} would take about {:,.0f} GB, and there are {:,.0f}: {}"
        raise MemoryError(Message(said, what, needed / 1e9, available / 1e9, remedy))


def host_memory() -> float:
    """The bytes of main memory that this process may use; infinite if that cannot be found."""
    try:
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return np.inf
    try:
        with open("/sys/fs/cgroup/memory.max") as file:
            return min(total, int(file.read()))
    except (OSError, ValueError):
        return total


def across_processes(
    run: Callable[[Sequence[T]], Iterable[PyTree]],
    blocks: Sequence[T],
    identity: Callable[[], PyTree],
) -> Iterator[PyTree]:
    """`run(blocks)`, with the blocks dealt out to the processes and every result sent to all.

    Results must have one shape. All processes must make the same call. To check that, they compare
    checksums of `identity()`, which gives the arrays and the text that describe the call.
    """
    count, rank = jax.process_count(), jax.process_index()
    if count == 1:
        yield from run(blocks)
        return
    from jax.experimental.multihost_utils import process_allgather

    leaves, tree = jax.tree.flatten((identity(), len(blocks)))
    checksum = 0
    for leaf in [str(tree), *leaves]:
        # Addresses in a description differ from one process to the next.
        leaf = re.sub(r"0x[0-9a-f]+", "", leaf) if isinstance(leaf, str) else leaf
        checksum = zlib.crc32(np.asarray(leaf).tobytes(), checksum)
    if len(set(process_allgather(np.uint32(checksum)).ravel().tolist())) > 1:
        raise ValueError(
            "the processes of this job were given different inputs. Every process must make "
            "the same call; for work of its own, a process can call it inside jax.jit."
        )
    starts = range(0, len(blocks), count)
    mine = [blocks[min(start + rank, len(blocks) - 1)] for start in starts]
    for start, result in zip(starts, run(mine), strict=True):
        everyone = process_allgather(result)
        for process in range(min(count, len(blocks) - start)):
            yield jax.tree.map(lambda x, i=process: x[i], everyone)
