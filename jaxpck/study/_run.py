"""Running a study's replicates in batches, on every device, with an optional checkpoint.

A *batch* is the replicates under one `vmap`, and a *block* is the batches of one compiled call.
"""

import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr
from jax.sharding import Mesh

from .._core.basics.aliases import PyTree
from .._core.basics.arrays import full_precision
from .._core.basics.checks import as_count, as_positive
from .._core.basics.messages import warn
from .._core.runtime.blas import blas_threads
from .._core.runtime.chunks import DEFAULT_MEMORY, chunk_size, map_chunks, pad, run_blocks
from .._core.runtime.devices import (
    across_processes,
    cores,
    local_mesh,
    on_cpu,
    replicate,
    require_memory,
    workers,
)
from .._core.runtime.programs import program
from .._core.runtime.progress import with_progress
from .._wording import Message
from ._checkpoint import Checkpoint
from ._result import Study
from ._sharing import equations, largest, split

_SAVE_EVERY = 10.0  # seconds
_ARRAYS_ALIVE = 6
_MAX_BATCH = 2**14
_IN_BLOCK = 64  # replicates, over which the cost of a call and of the shared work is spread
_BLOCKS = 8  # at least, so that the cores end together and a checkpoint has something to keep


def run(
    function: Callable[..., PyTree],
    replicates: int,
    seed: int = 0,
    *,
    args: tuple[PyTree, ...] = (),
    checkpoint: str | os.PathLike[str] | None = None,
    failed: Callable[[PyTree], np.ndarray] | None = None,
    memory: float = DEFAULT_MEMORY,
    batch_size: int | None = None,
) -> Study:
    """Run a Monte Carlo study: call `function(key, *args)` for each replicate, on every device.

    Replicate `i` gets `jax.random.fold_in(jax.random.key(seed), i)`. Work that does not depend on
    the key, such as distances between fixed sites, is shared between replicates.

    Args:
        function: a pure JAX function that returns arrays, in any pytree.
        replicates: the number of replicates.
        seed: a whole number, 0 or more, from which the keys are made.
        args: arrays, or pytrees of them, that every replicate gets. Other values of the same shapes
            reuse the compiled code.
        checkpoint: a folder that keeps finished replicates, so that a study which was stopped, or
            is to be made longer, goes on from there.
        failed: a function from the stacked results to a flag for each replicate. By default one
            fails if it has a number that is not finite, or a `status` that is not 0.
        memory: bytes of working arrays on each device; it sets the batch size.
        batch_size: replicates under one `vmap`, to set it yourself. By default a CPU takes them one
            by one if they have a loop whose length varies, as a fit has.

    Returns:
        A `Study`, with every replicate's results. Its `summary()` gives their means and Monte Carlo
        standard errors.

    Examples:
        >>> study = pck.study.run(lambda key: {"mean": jax.random.normal(key, (10,)).mean()}, 1000)
        >>> study.results["mean"].shape
        (1000,)
        >>> round(float(study.summary()["mean"].standard_error), 2)
        0.01
    """
    count, key = as_count("replicates", replicates), jax.random.key(as_count("seed", seed, least=0))
    with blas_threads():
        traced = full_precision(jax.jit(function).trace)(key, *args)  # kept for the batched call
    named, tree = jax.tree.flatten_with_path(traced.out_info)
    if not named:
        raise ValueError("the function must return at least one array")
    memory = float(as_positive("memory", memory))
    loops = _has_while_loop(traced.jaxpr)
    if batch_size is None:
        batch_size = chunk_size(_ARRAYS_ALIVE * largest(traced.jaxpr), count, memory, 1)
        batch_size = 1 if on_cpu() and loops else batch_size
    batch = min(as_count("batch_size", batch_size), count, _MAX_BATCH)
    mesh = local_mesh()
    turn = batch * (1 if mesh is None else mesh.size)
    returned = sum(leaf.size * leaf.dtype.itemsize for _, leaf in named)
    require_memory(count * returned, f"{count:,} replicates", Message("ask for fewer `replicates`"))
    turns = max(min(_IN_BLOCK, int(memory / workers()) // max(4 * returned, 1)) // batch, 1)
    turns = turns if on_cpu() and mesh is None else 1
    size = turn * int(np.clip(count // (_BLOCKS * turn), 1, turns))
    options = {"function": function, "mesh": mesh, "memory": memory / workers() / 2}
    serial = cores() <= min(workers(), count // size)
    # A fit is a long program of small steps, for which the lean tuning is the faster one.
    tuning = "lean" if loops else "serial" if serial else "wide"
    call = partial(_replicates, key, replicate(args, mesh), tuning=tuning, **options)

    def work(start: int) -> list[np.ndarray]:
        indices = pad(np.arange(start, min(start + size, count), dtype=np.uint32), turn * turns)
        found = call(indices.reshape(-1, batch), np.int32(-(-min(size, count - start) // batch)))
        return [np.asarray(x).reshape(len(indices), *x.shape[2:])[:size] for x in found]

    arrays = [np.empty((count, *leaf.shape), leaf.dtype) for _, leaf in named]
    about = [
        [jax.tree_util.keystr(path), list(leaf.shape), str(leaf.dtype)] for path, leaf in named
    ]
    store = (
        None
        if checkpoint is None
        else Checkpoint(Path(checkpoint), {"seed": int(seed), "arrays": about})
    )
    done = 0 if store is None else _resume(store, arrays, work)

    def identity() -> PyTree:
        return seed, done, count, args, str(traced.jaxpr), traced.jaxpr.consts

    _fill(arrays, range(done, count, size), work, store, identity)
    results = jax.tree.unflatten(tree, arrays)
    flags = (
        _failures([path for path, _ in named], arrays)
        if failed is None
        else np.asarray(failed(results), bool)
    )
    if flags.shape != (count,):
        raise ValueError(f"failed must return one flag a replicate, got shape {flags.shape}")
    if flags.any():
        warn(f"{flags.sum():,} of {count:,} replicates failed, the first being {flags.argmax()}")
    return Study(results, flags)


@program("function", "mesh", "memory")
def _replicates(
    key: Array,
    args: tuple[PyTree, ...],
    indices: Array,
    used: Array,
    function: Callable[..., PyTree],
    mesh: Mesh | None,
    memory: float,
) -> list[Array]:
    """Run the first `used` batches of the replicates numbered `indices`, `(batches, batch)`."""
    shared, rest = split(jax.jit(function).trace(key, *args).jaxpr, jax.tree.leaves(args), memory)

    def one(given: tuple[Array, dict[int, Array]], index: Array) -> list[Array]:
        return list(map(jnp.asarray, rest(given[1], jax.random.fold_in(given[0], index))))

    def alone(given: tuple[Array, dict[int, Array]], batch: Array) -> list[Array]:
        return [x[None] for x in one(given, batch[0])]

    batched = alone if indices.shape[1] == 1 else jax.vmap(one, (None, 0))
    return map_chunks(batched, (key, shared), indices, used, mesh)


def _has_while_loop(jaxpr: ClosedJaxpr) -> bool:
    """Whether a program has a loop whose length may vary between replicates.

    A batch then loops until its slowest member ends, so a CPU gains nothing from batching.
    """
    return any(equation.primitive.name == "while" for equation in equations(jaxpr))


def _resume(
    store: Checkpoint, arrays: list[np.ndarray], work: Callable[[int], list[np.ndarray]]
) -> int:
    """Load a checkpoint into `arrays`, and return the number of replicates that are done.

    The first block is computed again, to check that the checkpoint is of this function.
    """
    done = 0
    for part in store.read():
        for array, values in zip(arrays, part, strict=True):
            array[done : done + len(values)] = values[: len(array) - done]
        done = min(done + len(part[0]), len(arrays[0]))
    if done and not _agree([x[:done] for x in arrays], work(0)):
        raise ValueError(
            f"the checkpoint {store.folder} belongs to another study: its first replicates "
            "are not what this function gives. Give another folder."
        )
    return done


def _agree(stored: list[np.ndarray], fresh: list[np.ndarray]) -> bool:
    """Whether stored and fresh replicates are equal up to rounding.

    Whole numbers, such as steps taken, can turn on rounding, so they count only if there are no
    floats.
    """
    count = min(len(stored[0]), len(fresh[0]))
    pairs = [(a[:count], b[:count]) for a, b in zip(stored, fresh, strict=True)]
    if not (floats := [(a, b) for a, b in pairs if a.dtype.kind in "fc"]):
        return all(np.array_equal(a, b) for a, b in pairs)
    scales = [
        np.abs(a[np.isfinite(a)]).max(initial=0) * np.finfo(a.dtype).eps ** 0.5 for a, _ in floats
    ]
    return all(
        np.allclose(b, a, 0, 30 * s, equal_nan=True)
        for (a, b), s in zip(floats, scales, strict=True)
    )


def _fill(
    arrays: list[np.ndarray],
    starts: range,
    work: Callable[[int], list[np.ndarray]],
    store: Checkpoint | None,
    identity: Callable[[], PyTree],
) -> None:
    """Run the blocks that begin at `starts` into `arrays`, saving them to `store` as they come.

    `identity` returns what several processes compare, to be sure that they run the same study.
    """
    saved = done = starts.start
    last = time.monotonic()

    def save() -> None:
        nonlocal saved, last
        if store is not None and done > saved and jax.process_index() == 0:
            store.write(saved, [array[saved:done] for array in arrays])
        saved, last = done, time.monotonic()

    parts = across_processes(partial(run_blocks, work), starts, identity)
    try:
        for start, part in zip(
            starts, with_progress(parts, len(starts), "replicates"), strict=True
        ):
            for array, values in zip(arrays, part, strict=True):
                array[start : start + starts.step] = values[: starts.stop - start]
            done = min(start + starts.step, starts.stop)
            if time.monotonic() - last > _SAVE_EVERY:
                save()
    finally:
        save()


def _failures(paths: list[jax.tree_util.KeyPath], arrays: list[np.ndarray]) -> np.ndarray:
    """Flag the replicates with a number that is not finite, or with a `status` that is not 0."""
    flags = np.zeros(len(arrays[0]), bool)
    for path, array in zip(paths, arrays, strict=True):
        is_status = jax.tree_util.keystr(path[-1:], simple=True) == "status"
        flags |= (
            (array != 0 if is_status else ~np.isfinite(array)).reshape(len(flags), -1).any(axis=1)
        )
    return flags
