"""Compiled programs. For most data the wait is for the compiler, not the arithmetic.

A `light` function takes time in proportion to the rows, and runs in NumPy unless it is traced. A
`program` is compiled. For a small job that is done without optimisation, and callers pad their rows
to a *size class*, one of a short ladder of sizes, so that one program serves many data sets.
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
from ..basics.aliases import PyTree
from ..basics.arrays import full_precision, is_concrete, is_eager, to_device, to_host
from . import stored
from .blas import blas_threads, note_factorisation
from .compiler import Tuning, compiler_options
from .devices import inheriting, on_cpu, workers
from .progress import stage

T = TypeVar("T")


class Decorator(Protocol):
    """The type of `program(...)` and `light(...)`: a decorator that keeps the result's type."""

    def __call__(self, function: Callable[..., T], /) -> Callable[..., T]: ...


# More variables or drift terms than this take a loop, so that compilation does not grow with them.
MOST_UNROLLED = 4
SMALL = 20_000_000  # covariances worked out, below which optimising takes longer than it saves
_LADDER = (64, 128, 184, 256, 360, *range(416, 1057, 64))
MOST_PADDED_VARIABLES = 4  # with more, the padding of each costs more than compiling again would


def size_class(count: int) -> int:
    """The size that `count` rows are padded to, so that data of similar sizes share a program.

    Beyond the largest class nothing is padded, since the arithmetic then outweighs compiling.
    """
    return next((size for size in _LADDER if size >= count), count)


def program(*static: str, doing: str = "") -> Decorator:
    """Decorator that applies `jit`, with matrix products at full precision.

    On a CPU, three more keywords of the decorated function describe the whole job. `work` is the
    number of covariances worked out, or the like: up to `SMALL`, the code is not optimised. `order`
    is the number of rows of the largest matrix, which sets BLAS's threads. `tuning` chooses the
    `compiler_options` of a large job. Only an outermost `jit` may set compiler options, so a traced
    call goes without.

    Args:
        static: the names of the static arguments.
        doing: the label that a terminal shows while the program runs.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        compile_ = partial(jax.jit, full_precision(function), static_argnames=static)
        plain = compile_()
        tuned = cache(lambda tuning: compile_(compiler_options=compiler_options(tuning)))
        signature = inspect.signature(function)

        def small(*args: Any, **options: Any) -> T:
            """Run unoptimised code, taken from the disk cache if it is there."""
            dynamic = signature.bind(*args, **options).arguments
            fixed = {name: dynamic.pop(name) for name in static if name in dynamic}
            if (entry := stored.entry_for(function, fixed, dynamic)) is None:
                if _pending_background():
                    tuned("quick").lower(**dynamic, **fixed)  # trace first; the call reuses that
                    _start_background()
                return tuned("quick")(**dynamic, **fixed)
            if (compiled := stored.load(entry)) is None:
                bound = partial(full_precision(function), **fixed)
                lowered = stored.lower(bound, dynamic, compiler_options("quick"))
                _start_background()
                compiled = stored.keep(entry, lowered.compile())
            _start_background()
            return compiled(**dynamic)

        def large(compiled: Any, *args: Any, **options: Any) -> T:
            """Run optimised code, or in a background thread only compile it."""
            if _pending_background() or _only_compiling.get():
                lowered = compiled.lower(*args, **options)  # trace first; the call reuses that
                _start_background()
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


def launch(
    compiled: Callable[..., T], args: tuple[PyTree, ...], options: dict[str, Any], doing: str
) -> T:
    """Call a jitted function on a GPU, showing the label `doing` and explaining a lack of memory.

    Threads take turns at a sharded program, so that all devices see the calls in one order.
    """
    if not is_eager(args):
        return compiled(*args, **options)
    with stage(doing), explaining_memory():
        with _launching if options.get("mesh") else nullcontext():
            result = compiled(*args, **options)
        return jax.block_until_ready(result) if doing else result


def run_loop(loop: Callable[..., T], *args: Any) -> T:
    """Run `loop(*args)`, with BLAS's threads limited as they are for a `program`.

    This is for a loop such as `lax.map` over a function that is made anew at each call.
    """
    if not (is_eager() and on_cpu()):
        return loop(*args)
    with blas_threads():
        return jax.block_until_ready(loop(*args))


def light(*static: str) -> Decorator:
    """Decorator for a cheap function written with `namespace`: NumPy runs it unless it is traced.

    Its results are JAX arrays either way. `static` names the static arguments of a traced call.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        traced = jax.jit(full_precision(function), static_argnames=static)

        @wraps(function)
        def call(*args: Any) -> T:
            if not is_concrete(args):
                return traced(*args)
            with np.errstate(all="ignore"):  # as silent as JAX; a status reports any failure
                return to_device(function(*to_host(args)))

        return call

    return decorate


_background_keys: set[Hashable] = set()
_local = threading.local()
_only_compiling = ContextVar("only_compiling", default=False)


@contextmanager
def compiling_in_background(rehearsal: Callable[[], object], key: Hashable) -> Iterator[None]:
    """Compile the programs of later steps in another thread, while this block runs.

    Two threads cannot trace at once, so the other thread starts when this thread's next program has
    been traced.

    Args:
        rehearsal: runs the later steps on stand-in arguments. A large program is compiled and not
            run, so it must come last.
        key: names what is compiled. Each key is compiled in the background only once.
    """
    if key in _background_keys or workers() < 2:
        yield
        return
    _background_keys.add(key)

    def quietly() -> None:
        _only_compiling.set(True)
        with suppress(Exception):  # the real run will meet it too, and can say why
            rehearsal()

    with blas_threads(), ThreadPoolExecutor(1) as pool:
        _pending_background().append(start := partial(pool.submit, inheriting(quietly)))
        try:
            yield
        finally:
            _local.waiting = [x for x in _pending_background() if x is not start]


def _pending_background() -> list[Callable[[], object]]:
    """This thread's background compilations that are yet to start, as functions that start them."""
    return vars(_local).setdefault("waiting", [])


def _start_background() -> None:
    while _pending_background():
        _pending_background().pop()()
