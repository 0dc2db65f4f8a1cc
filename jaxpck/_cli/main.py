"""Start-up of the command line, and how it reports trouble."""

import os
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from typing import Any

import jax
from platformdirs import user_cache_path

from .._core.runtime.devices import setting
from .._core.runtime.messages import JaxpckWarning
from .parser import build_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    args = build_parser().parse_args(argv)
    command = import_module(f"{__package__}.{args.command}")
    args.sheet = None  # the input, once it is read: its lines stand for the library's rows
    try:
        with jax.enable_x64(not args.float32), warnings.catch_warnings():
            warnings.simplefilter("default", JaxpckWarning)
            args.warnings = []
            warnings.showwarning = partial(_show_warning, args)
            command.run(args)
    except (ValueError, OSError, MemoryError, ImportError) as error:
        message = _restated(args, error)
        if isinstance(error, OSError) and error.filename:
            message = f"{error.filename}: {error.strerror}"
        print(f"jaxpck: error: {message}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("jaxpck: interrupted", file=sys.stderr)
        return 130
    return 0


def console() -> int:
    """The program itself: `main`, with the settings that belong to the whole process."""
    # A terminated run then unwinds like an interrupted one, and removes its scratch files.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    _keep_compilations()
    return main()


def _keep_compilations() -> None:
    """Cache compiled code in the user's own folder, unless JAX has been told of another."""
    if setting("jax_compilation_cache_dir") is not None:
        return
    folder = user_cache_path("jaxpck", appauthor=False) / "compiled"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return
    # The cache holds code that will be run, so nobody else may be able to write to it.
    status = folder.stat()
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _restated(args: Namespace, message: object) -> str:
    from .wording import restate

    return restate(str(message), vars(args), args.sheet, bool(getattr(args, "at", None)))


def _show_warning(args: Namespace, message: Warning | str, *_: Any, **__: Any) -> None:
    args.warnings.append(_restated(args, message))
    print(f"jaxpck: warning: {args.warnings[-1]}", file=sys.stderr)
