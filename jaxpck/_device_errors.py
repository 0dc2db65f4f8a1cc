"""Plain errors for a device that cannot start, and for one that runs out of memory."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import jax

from ._wording import Either, Message

_EXHAUSTED = r"(?i)RESOURCE_EXHAUSTED|out of memory|OUT_OF_MEMORY|ALLOC_FAILED"
_SAVE_MEMORY = Either(
    "Give a smaller memory=, which is the bytes of working arrays on each device, use neighbors= "
    "or float32, or close the other programs that use it.",
    "Give --neighbors or --float32, or close the other programs that use it.",
)


class OutOfMemory(jax.errors.JaxRuntimeError, MemoryError):
    """A device could not allocate an array. Code that catches JAX's own error still does."""

    def __str__(self) -> str:
        return Message("the device ran out of memory. {}", _SAVE_MEMORY)


@contextmanager
def explaining_memory() -> Iterator[None]:
    """Turn XLA's report that a device is full into an error with the remedies."""
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if isinstance(error, OutOfMemory) or not re.search(_EXHAUSTED, str(error)):
            raise
        raise OutOfMemory(str(error)) from error


def require_devices() -> None:
    """Refuse to go on if JAX cannot start the platform that it was told to use."""
    try:
        jax.local_devices()
    except (RuntimeError, AssertionError) as error:  # the latter, where CUDA finds no card
        asked = jax.config.values["jax_platforms"]
        remedy = f" JAX_PLATFORMS asks for {asked}: unset it to use the CPU." * bool(asked)
        cause = " ".join(str(error).split())
        raise ValueError(f"JAX cannot start any device.{remedy} {cause}".rstrip()) from None
