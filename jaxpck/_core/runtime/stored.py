"""Small compiled programs, stored whole in the folder of JAX's disk cache.

JAX's cache saves only the compiler's time, and for a small job tracing takes twice as long. So an
*entry*, the file of one program, is found here without tracing. Its name is a digest of all that
could change the program: this package's source, the libraries, the processor, JAX's settings, and
the arguments' types. A program with any object from elsewhere, such as a user's own structure, is
not stored, since its source is not known.
"""

import hashlib
import io
import os
import pickle
import platform
import sys
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

from ..._atomic import replacing
from ..._source import PACKAGE, is_unchanged, source_files
from ..basics.aliases import PyTree
from .devices import local_devices, setting

_OURS = Path(PACKAGE).name, "builtins", "copyreg", "equinox", "jax", "jaxlib", "numpy"
_SETTINGS = "jax_enable_x64", "jax_default_prng_impl", "jax_threefry_partitionable"
_LIBRARIES = "jax", "jaxlib", "equinox", "optax", "numpy"
_loaded: dict[Path, Compiled] = {}


class _KeyPickler(pickle.Pickler):
    """Pickles what identifies a program, and refuses classes and functions of unknown source."""

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, type | FunctionType) and value.__module__.split(".")[0] not in _OURS:
            raise pickle.PicklingError
        return NotImplemented


def entry_for(
    function: Callable[..., object], static: Mapping[str, object], dynamic: dict[str, PyTree]
) -> Path | None:
    """The file of the program for these arguments; None with no cache, or if it cannot be kept."""
    folder = setting("jax_compilation_cache_dir")
    if not folder or "://" in folder or not setting("jax_enable_compilation_cache"):
        return None
    if jax.device_count("cpu") > 1 or setting("jax_debug_nans") or setting("jax_disable_jit"):
        return None
    leaves, tree = jax.tree.flatten(dynamic)
    pickler = _KeyPickler(file := io.BytesIO())
    pickler.fast = True  # no memo, which would tell equal objects from identical ones
    try:
        types = [repr(jax.typeof(x)) for x in leaves]
        pickler.dump(
            (
                _environment_key(),
                function.__module__,
                [setting(x) for x in _SETTINGS],
                static,
                tree,
                types,
            )
        )
    except (pickle.PicklingError, AttributeError, TypeError, ValueError):
        return None
    return Path(
        folder, f"jaxpck-{function.__qualname__}-{hashlib.sha256(file.getvalue()).hexdigest()}"
    )


def load(entry: Path) -> Compiled | None:
    """The compiled program in an entry, or None if it is missing or damaged."""
    if entry not in _loaded:
        with suppress(Exception):
            content = entry.read_bytes()
            if is_unchanged() and hashlib.sha256(content[32:]).digest() == content[:32]:
                _load_lapack()
                code, *shapes = pickle.loads(content[32:])
                given, returned = map(jax.tree.structure, shapes)
                cpu = local_devices()[0]  # which need not be of JAX's default backend
                _loaded[entry] = serialize_executable.deserialize_and_load(
                    code, given, returned, backend=cpu.client, execution_devices=[cpu]
                )
    return _loaded.get(entry)


def lower(
    function: Callable[..., PyTree], arguments: dict[str, PyTree], options: dict[str, object]
) -> Lowered:
    """Trace and lower `function` under a unique name, so that JAX's own cache cannot supply it.

    A program that JAX takes from its own cache cannot be stored again.
    """

    def renamed(**arguments: PyTree) -> PyTree:
        return function(**arguments)

    renamed.__name__ = f"unread_{uuid.uuid4().hex}"
    return jax.jit(renamed, compiler_options=options).lower(**arguments)


def keep(entry: Path, compiled: Compiled) -> Compiled:
    """Store the program if that can be done, and return it."""
    _loaded[entry] = compiled
    if not is_unchanged():  # its code may then be of another version than its digest
        return compiled
    with suppress(Exception):
        code, *trees = serialize_executable.serialize(compiled)
        # Equinox's modules survive pickling, and the definitions of their trees do not.
        content = pickle.dumps([code, *(x.unflatten([0] * x.num_leaves) for x in trees)])
        entry.parent.mkdir(parents=True, exist_ok=True)
        with replacing(entry) as scratch:
            scratch.write_bytes(hashlib.sha256(content).digest() + content)
    return compiled


@cache
def _load_lapack() -> None:
    """Make JAX load LAPACK's functions, which it does only when it first lowers a call to one."""
    traced = jax.jit(lambda x: jax.lax.linalg.cholesky(x, symmetrize_input=False)).trace(np.eye(1))
    traced.lower(lowering_platforms=("cpu",))


@cache
def _environment_key() -> str:
    """Text that identifies the package's source, the processor, the libraries and XLA's flags."""
    digest = hashlib.sha256()
    with suppress(OSError):  # files that are being replaced; nothing is then loaded or stored
        for path in sorted(source_files()):
            digest.update(Path(path).read_bytes())
    features = platform.node()
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as file:
        features = next(line for line in file if line.startswith(("flags", "Features")))
    versions = [import_module(x).__version__ for x in _LIBRARIES]  # as loaded, not as on disk
    return repr((digest.hexdigest(), features, versions, sys.version, os.environ.get("XLA_FLAGS")))
