"""BLAS's threads, which spin while they wait for each other.

Where another job takes one of their cores, each call waits out a time slice, and a fit of many
small factorisations takes thirty times as long. So they work only on a large matrix on an idle
machine. A user who has set their number is left alone.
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


@contextmanager
def blas_threads(order: int = 0) -> Iterator[None]:
    """For work on matrices of this order. The outermost scope decides.

    Open one around a pool of threads, since threadpoolctl 3.8 heeds only the first that asks.
    """
    with _lock:
        if _scopes:
            _scopes.append(None)
        else:
            controller, usual = _libraries()
            shared = order < _LARGE or _is_busy()
            _scopes.append(controller.limit(limits=1 if shared else usual))
    try:
        yield
    finally:
        with _lock:
            if (limit := _scopes.pop()) is not None:
                limit.restore_original_limits()


def note_factorisation(order: int) -> None:
    """One is being traced. The user's own `jit` runs outside any scope, so its limit must last."""
    chosen = any(name.endswith("_NUM_THREADS") for name in os.environ)
    with _lock:
        if not (_scopes or chosen) and 16 < order < _LARGE:
            found = _libraries()[0].lib_controllers
            # SciPy's wheels bring the copy that jaxlib calls, and NumPy's can stay as it is.
            for library in [x for x in found if "scipy" in Path(x.filepath).parent.name] or found:
                library.set_num_threads(1)


@cache
def _libraries() -> tuple[Any, int]:
    """Their controller, and the threads that they came with."""
    import scipy.linalg  # noqa: F401  (loads the BLAS that jaxlib calls)
    from threadpoolctl import ThreadpoolController

    controller = ThreadpoolController().select(user_api="blas")
    return controller, max((x.num_threads for x in controller.lib_controllers), default=1)


def _is_busy() -> bool:
    """Whether anything but this thread is running. Only Linux tells."""
    try:
        return int(Path("/proc/loadavg").read_text().split()[3].partition("/")[0]) > 1
    except (OSError, ValueError, IndexError):
        return False
