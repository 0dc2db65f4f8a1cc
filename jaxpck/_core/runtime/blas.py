"""Limits on the threads of BLAS, which spin while they wait for each other.

Where another job takes one of their cores, each call waits out a time slice, and a fit of many
small factorisations takes thirty times as long. So BLAS gets several threads only for a large
matrix on an idle machine. A limit that the user has set is never raised.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

_LARGE = 2500  # rows of a matrix
_lock = threading.Lock()
_scopes: list[Any] = []  # threadpoolctl's limiter for the outermost scope, and None for the others
_lowered: dict[str, int] = {}  # the threads that a library had, by its path


@contextmanager
def blas_threads(order: int = 0) -> Iterator[None]:
    """Set BLAS's threads for work on matrices of `order` rows. The outermost scope decides.

    Open one around a pool of threads, since threadpoolctl 3.8 heeds only the first thread that
    asks.
    """
    with _lock:
        if _scopes:
            _scopes.append(None)
        else:
            shared = order < _LARGE or _is_busy()
            _scopes.append(_controller().limit(limits=1 if shared else _users_limit()))
    try:
        yield
    finally:
        with _lock:
            if (limit := _scopes.pop()) is not None:
                limit.restore_original_limits()


def note_factorisation(order: int) -> None:
    """Limit BLAS to one thread if a factorisation of moderate `order` is being traced.

    The user's own `jit` runs outside any `blas_threads` scope, so this limit is not undone. Nothing
    is done inside a scope, or if an environment variable `*_NUM_THREADS` is set.
    """
    chosen = any(name.endswith("_NUM_THREADS") for name in os.environ)
    with _lock:
        if not (_scopes or chosen) and 16 < order < _LARGE:
            found = _controller().lib_controllers
            # SciPy's wheels bring the copy that jaxlib calls, and NumPy's can stay as it is.
            for library in [x for x in found if "scipy" in Path(x.filepath).parent.name] or found:
                if library.num_threads > 1:
                    _lowered[library.filepath] = library.num_threads
                    library.set_num_threads(1)


def _users_limit() -> int | None:
    """The thread count before `note_factorisation` lowered it, capped by the user's own limit.

    A limit that the user has set since then shows in the libraries that were left alone. The result
    is None if no library was lowered, or if all were.
    """
    others = [x.num_threads for x in _controller().lib_controllers if x.filepath not in _lowered]
    return min(*others, *_lowered.values()) if others and _lowered else None


@cache
def _controller() -> "ThreadpoolController":
    """The threadpoolctl controller of the BLAS libraries in this process."""
    import scipy.linalg  # noqa: F401  (loads the BLAS that jaxlib calls)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _is_busy() -> bool:
    """Whether the machine is running anything but this thread. False except on Linux."""
    try:
        return int(Path("/proc/loadavg").read_text().split()[3].partition("/")[0]) > 1
    except (OSError, ValueError, IndexError):
        return False
