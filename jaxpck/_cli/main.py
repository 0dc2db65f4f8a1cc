"""Start-up of the command line, and how it reports trouble.

JAX takes seconds to import. So each command imports what needs it only after its input is open,
and wrong flags, files and columns are answered at once.
"""

import gc
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from typing import TYPE_CHECKING

from .cache import TROUBLE, handle_trouble, keeping_compilations
from .option_checks import checked_options
from .options import Options
from .parser import build_parser, files_first, predict_flags

if TYPE_CHECKING:
    from .wording import Messages


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    parser = build_parser()
    flags = vars(parser.parse_args(files_first(sys.argv[1:] if argv is None else argv)))
    from .. import JaxpckWarning
    from .wording import Messages

    messages = Messages(flags, predict_flags(parser))

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if not handle_trouble(str(message)):
            messages.show("warning", message)

    try:
        options = checked_options(flags)
        with _precision(double=not options.float32), warnings.catch_warnings(), messages:
            warnings.simplefilter("default", JaxpckWarning)
            warnings.filterwarnings("always", TROUBLE)
            warnings.showwarning = show
            _run(options, messages)
    except (ValueError, OSError, MemoryError, ImportError) as error:
        if isinstance(error, OSError) and error.filename:
            print(f"jaxpck: error: {error.filename}: {error.strerror}", file=sys.stderr)
        else:
            messages.show("error", error)
        return 1
    except KeyboardInterrupt:
        print("jaxpck: interrupted", file=sys.stderr)
        return 130
    return 0


def _run(options: Options, messages: "Messages") -> None:
    """Run the command. A failure of JAX's devices, which can surface anywhere, is explained."""
    try:
        import_module(f"{__package__}.{options.command}").run(options, messages)
    except (RuntimeError, AssertionError):
        from .._device_errors import explaining_memory, require_devices

        require_devices()
        with explaining_memory():
            raise


def console() -> int:
    """The entry point of `jaxpck`: `main`, with the settings that belong to the whole process."""
    # A terminated run then unwinds like an interrupted one, and removes its scratch files.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    # Importing and tracing make millions of objects, and few are garbage.
    gc.set_threshold(200_000, 20, 100)
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    try:
        with keeping_compilations():
            return main()
    finally:
        gc.freeze()  # or Python would search them all once more as it exits


def _precision(double: bool) -> AbstractContextManager[object]:
    """A scope in which JAX computes in float64 if `double`, and else in float32.

    Until JAX is imported it can only be told through the environment, and that setting stays.
    """
    if jax := sys.modules.get("jax"):
        return jax.enable_x64(double)
    os.environ["JAX_ENABLE_X64"] = str(int(double))
    return nullcontext()
