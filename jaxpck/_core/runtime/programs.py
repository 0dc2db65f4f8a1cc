"""What is compiled, and how. For most data the wait is for the compiler, not the arithmetic.

A `light` function takes time in proportion to the rows, and runs in NumPy unless it is traced.
A `program` is compiled: for a small job cheaply, and at one of a short ladder of sizes.
"""

import inspect
import math
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache, partial, wraps
from typing import Any, Protocol, TypeVar

import jax
import numpy as np

from ..._device_errors import explaining_memory
from ..basics.arrays import full_precision, is_concrete, is_eager, to_device, to_host
from . import stored
from .blas import blas_threads, note_factorisation
from .compiler import Tuning, compiler_options
from .devices import inheriting, on_cpu, workers
from .progress import stage

T = TypeVar("T")


class Decorator(Protocol):
    def __call__(self, function: Callable[..., T], /) -> Callable[..., T]: ...


# More variables or drift terms than this take a loop, so that compilation does not grow with them.
MOST_UNROLLED = 4
SMALL = 20_000_000  # covariances worked out, below which optimising takes longer than it saves
_LADDER = (64, 128, 184, 256, 360, *range(416, 1057, 64))
MOST_PADDED_VARIABLES = 4  # with more, the padding of each costs more than compiling again would


def size_class(count: int) -> int:
    """The size that so many rows are padded to. Beyond the ladder the arithmetic dominates."""
    return next((size for size in _LADDER if size >= count), count)


def program(*static: str, doing: str = "") -> Decorator:
    """`jit` at full precision. A call may say how large the whole job is, by more keywords.

    `work` is the number of covariances, or the like, and `order` that of the largest matrix.
    `tuning` is that of a large job; see `compiler_options`.
    Only an outermost `jit` may set compiler options, so a traced call goes without.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        compile_ = partial(jax.jit, full_precision(function), static_argnames=static)
        plain = compile_()
        tuned = cache(lambda tuning: compile_(compiler_options=compiler_options(tuning)))
        signature = inspect.signature(function)

        def small(*args: Any, **options: Any) -> T:
            dynamic = signature.bind(*args, **options).arguments
            fixed = {name: dynamic.pop(name) for name in static if name in dynamic}
            if (entry := stored.entry_for(function, fixed, dynamic)) is None:
                if _waiting():
                    tuned("quick").lower(**dynamic, **fixed)  # which the call finds done
                    _start_rehearsals()
                return tuned("quick")(**dynamic, **fixed)
            if (compiled := stored.load(entry)) is None:
                bound = partial(full_precision(function), **fixed)
                lowered = stored.lower(bound, dynamic, compiler_options("quick"))
                _start_rehearsals()
                compiled = stored.keep(entry, lowered.compile())
            _start_rehearsals()
            return compiled(**dynamic)

        def large(compiled: Any, *args: Any, **options: Any) -> T:
            if _waiting() or _only_compiling.get():
                lowered = compiled.lower(*args, **options)  # which the call finds done
                _start_rehearsals()
                if _only_compiling.get():
                    return lowered.compile()
            return compiled(*args, **options)

        @wraps(function)
        def call(
            *args: Any,
            work: float = math.inf,
            order: int = 0,
            tuning: Tuning = "wide",
            **options: Any,
        ) -> T:
            if not on_cpu():
                return launch(plain, args, options, doing)
            if not is_eager(args):
                note_factorisation(order)
                return plain(*args, **options)
            chosen = small if work <= SMALL else partial(large, tuned(tuning))
            with blas_threads(order), stage(doing), explaining_memory():
                return jax.block_until_ready(chosen(*args, **options))

        return call

    return decorate


_launching = threading.Lock()


def launch(compiled: Callable[..., T], args: Any, options: dict[str, Any], doing: str) -> T:
    """On a GPU. Threads take turns at a sharded program, so that all devices see one order."""
    if not is_eager(args):
        return compiled(*args, **options)
    with stage(doing), explaining_memory():
        with _launching if options.get("mesh") else nullcontext():
            result = compiled(*args, **options)
        return jax.block_until_ready(result) if doing else result


def run_loop(loop: Callable[..., T], *args: Any) -> T:
    """One of JAX's loops over a function that is made anew, with BLAS as for a `program`."""
    if not (is_eager() and on_cpu()):
        return loop(*args)
    with blas_threads():
        return jax.block_until_ready(loop(*args))


def light(*static: str) -> Decorator:
    """For a function that is written with `namespace`. Its results are JAX's either way."""

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        traced = jax.jit(full_precision(function), static_argnames=static)

        @wraps(function)
        def call(*args: Any) -> T:
            if not is_concrete(args):
                return traced(*args)
            with np.errstate(all="ignore"):  # JAX is silent too, and a status tells
                return to_device(function(*to_host(args)))

        return call

    return decorate


_rehearsed: set[Any] = set()
_local = threading.local()
_only_compiling = ContextVar("only_compiling", default=False)


@contextmanager
def compiling_in_background(rehearsal: Callable[[], Any], key: Hashable) -> Iterator[None]:
    """Compile later steps beside this one, by running them on stand-ins in another thread.

    That is done once for each `key`, which names what is compiled. A large program is compiled and
    not run, so it must come last. Two threads cannot trace at once, so the rehearsal starts when
    this thread's next program has been traced.
    """
    if key in _rehearsed or workers() < 2:
        yield
        return
    _rehearsed.add(key)

    def quietly() -> None:
        _only_compiling.set(True)
        with suppress(Exception):  # the real run will meet it too, and can say why
            rehearsal()

    with blas_threads(), ThreadPoolExecutor(1) as pool:
        _waiting().append(start := partial(pool.submit, inheriting(quietly)))
        try:
            yield
        finally:
            _local.waiting = [x for x in _waiting() if x is not start]


def _waiting() -> list[Callable[[], Any]]:
    return vars(_local).setdefault("waiting", [])


def _start_rehearsals() -> None:
    while _waiting():
        _waiting().pop()()
