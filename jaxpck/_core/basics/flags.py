"""A fit's warnings as bits, which survive `jit` and `vmap`."""

import enum
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from jax import Array

from .aliases import ArrayLike, PyTree
from .arrays import is_concrete, namespace, on_host_if_concrete, to_device
from .messages import warn


class Flag(enum.IntFlag):
    """The bits of `fitted.estimates.flags`, each of which stands for one kind of warning.

    `Flag(int(flags))` names the bits that are set, and `flags & Flag.NO_STRUCTURE` tests one.

    Attributes:
        NO_STRUCTURE: a variogram shows no spatial structure beyond chance.
        SCALE_AT_BOUND: a scale is too long or too short for the data to determine.
        PERFECT_CORRELATION: two variables are fitted as perfectly correlated.
        FEW_SHARED_SITES: two variables share too few sites for a cross variogram.
        DOMINANT_SITE: one site holds most of a count's variation.
        PROPORTIONS: counts that are taken as Poisson look like cases among those examined.
        LEVEL_WITHOUT_CASES: a level of a category has no case, or a trend is practically 0.
        SAMPLED: the model is fitted to a sample of the sites, or of their pairs.
        NUGGET_RAISED: the data refuted the model that fits their variogram.
        NOT_CALIBRATED: the likelihood had no maximum, so least squares gave the model.
        LOWERED: reserved for a negative binomial map that was lowered; no fit sets it.
        NOT_COUNTS: values that are taken as counts look like weights or densities.
    """

    NO_STRUCTURE = 1
    SCALE_AT_BOUND = 2
    PERFECT_CORRELATION = 4
    FEW_SHARED_SITES = 8
    DOMINANT_SITE = 16
    PROPORTIONS = 32
    LEVEL_WITHOUT_CASES = 64
    SAMPLED = 128
    NUGGET_RAISED = 256
    NOT_CALIBRATED = 512
    LOWERED = 1024
    NOT_COUNTS = 2048


class Flags:
    """The flags that have been raised so far in one fit."""

    def __init__(self) -> None:
        self._raised: list[tuple[ArrayLike, np.int32]] = []

    def add(self, flag: Flag, raised: ArrayLike) -> None:
        """Set a flag if any of the booleans `raised` is true."""
        self._raised.append((raised, np.int32(flag)))

    def bits(self) -> Array:
        """The raised flags, combined by bitwise or into one int32 scalar."""
        return _combined(on_host_if_concrete(self._raised))


def _combined(raised: list[tuple[ArrayLike, np.int32]]) -> Array:
    xp, bits = namespace(raised), np.int32(0)
    for condition, bit in raised:
        bits = bits | xp.where(xp.any(condition), bit, np.int32(0))
    return to_device(bits)  # type: ignore[return-value]


_collector: ContextVar[Flags | None] = ContextVar("flags", default=None)


@contextmanager
def collecting_flags() -> Iterator[Flags]:
    """Gather the flags that `flag_where` raises in this block."""
    token = _collector.set(flags := Flags())
    try:
        yield flags
    finally:
        _collector.reset(token)


def can_report(*values: PyTree) -> bool:
    """Whether a check of these values could be reported: as a warning, or as a fit's flag."""
    return is_concrete(values) or _collector.get() is not None


def flag_where(flag: Flag, raised: ArrayLike, message: Callable[..., str]) -> None:
    """Set a fit's flag if any of `raised` is true, and if they are concrete warn of each that is.

    Call it from the code that drives a fit, and not inside a compiled function or loop.

    Args:
        flag: the bit to set, if `collecting_flags` is active.
        raised: booleans of any shape.
        message: gives the warning's text from the index of a true element.
    """
    if (flags := _collector.get()) is not None:
        flags.add(flag, raised)
    if is_concrete(raised):
        for index in np.argwhere(np.asarray(raised)):
            warn(message(*index))
