"""Compiled code, kept between runs in the user's own cache folder.

JAX's own cap, `jax_compilation_cache_max_size`, needs `filelock`, reads the whole folder at each
write, and stops writing for good if one of its time stamps is lost. So the folder is trimmed
here. That needs no lock: to another run, an entry that is gone or half written is only a miss.
"""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from platformdirs import user_cache_path

MAX_BYTES = 256 * 2**20
TROUBLE = r"Error (reading|writing) persistent compilation cache entry for '([\w.-]*)"
_FOLDER = "JAX_COMPILATION_CACHE_DIR"


@contextmanager
def keeping_compilations() -> Iterator[None]:
    """A scope in which JAX caches compiled code in the user's folder, trimmed on leaving.

    Enter it before JAX is imported. A folder that JAX has been told of is left as it is.
    """
    own = _FOLDER not in os.environ and _is_private(_folder())
    if own:
        os.environ[_FOLDER] = str(_folder())
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    try:
        yield
    finally:
        if own:
            trim(_folder(), MAX_BYTES)


def trim(folder: Path, limit: int) -> None:
    """Remove the entries that were used longest ago, until the rest fit."""
    entries = []
    with suppress(OSError):
        for path in folder.iterdir():
            with suppress(OSError):
                status = path.stat()
                entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        if (limit := limit - size) < 0:
            with suppress(OSError):
                path.unlink()


def handle_trouble(message: str) -> bool:
    """Whether a message is JAX's warning about a cache entry. A damaged entry is removed.

    JAX would never write over it. The warning names only the function, so all the entries of that
    function go.
    """
    found = re.match(TROUBLE, message)
    if found and found[1] == "reading" and os.environ.get(_FOLDER) == str(_folder()):
        for path in _folder().glob(f"{found[2]}-*"):
            with suppress(OSError):
                path.unlink()
    return bool(found)


def _folder() -> Path:
    return user_cache_path("jaxpck", appauthor=False) / "compiled"


def _is_private(folder: Path) -> bool:
    """Create the folder if need be, and say whether only this user can write to it.

    The cache holds code that will be run, so nobody else may be able to change it.
    """
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return False
    return not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & 0o022
    )
