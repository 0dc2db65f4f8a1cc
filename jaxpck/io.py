"""Files: tables and shapes in, maps out, and fitted models as versioned JSON."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from ._io.reading.table import Table, read

__all__ = ["Table", "load_model", "read", "save_model", "write"]

# These import JAX, and `read` refuses a wrong file or column before it does.
_HOMES = {"load_model": "model_file", "save_model": "model_file", "write": "writing.predictions"}

if TYPE_CHECKING:
    from ._io.model_file import load_model, save_model
    from ._io.writing.predictions import write
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(_import_module(f"._io.{_HOMES[name]}", __package__), name)


def __dir__() -> list[str]:
    return list(__all__)
