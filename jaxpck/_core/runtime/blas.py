"""BLAS's threads, which spin while they wait for each other.

Where another job takes one of their cores, each call waits out a time slice, and a fit of many
small factorisations takes thirty times as long. So they work only on a large matrix on an idle
machine. A limit that the user has set is never raised.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

_LARGE = 2500  # rows of a matrix
_lock = threading.Lock()
_scopes: list[Any] = []
_lowered: dict[str, int] = {}  # the threads that a library had, by its path


@contextmanager
def blas_threads(order: int = 0) -> Iterator[None]:
    """Set BLAS's threads for work on matrices of this order. The outermost scope decides.

    Open one around a pool of threads, since threadpoolctl 3.8 heeds only the first that asks.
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
    """Limit the threads for a factorisation that is being traced.

    The user's own `jit` runs outside any scope, so this limit must last.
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
    """The threads that `note_factorisation` took, as far as the user allows them; None if none.

    A limit that the user has set since then shows in the libraries that were left alone.
    """
    others = [x.num_threads for x in _controller().lib_controllers if x.filepath not in _lowered]
    return min(*others, *_lowered.values()) if others and _lowered else None


@cache
def _controller() -> Any:
    """The threadpoolctl controller of the BLAS libraries in this process."""
    import scipy.linalg  # noqa: F401  (loads the BLAS that jaxlib calls)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _is_busy() -> bool:
    """Whether anything but this thread is running. Only Linux tells."""
    try:
        return int(Path("/proc/loadavg").read_text().split()[3].partition("/")[0]) > 1
    except (OSError, ValueError, IndexError):
        return False
