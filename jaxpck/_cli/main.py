"""Start-up of the command line, and how it reports trouble."""

import signal
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

import jax

from .._core.status import JaxpckWarning
from .parser import build_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    args = build_parser().parse_args(argv)
    command = import_module(f"{__package__}.{args.command}")
    try:
        with jax.enable_x64(not args.float32), warnings.catch_warnings():
            warnings.simplefilter("default", JaxpckWarning)
            warnings.showwarning = _show_warning
            command.run(args)
    except (ValueError, OSError, MemoryError, ImportError) as error:
        named = isinstance(error, OSError) and error.filename
        message = f"{error.filename}: {error.strerror}" if named else error  # type: ignore[attr-defined]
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
    return main()


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"jaxpck: warning: {message}", file=sys.stderr)
