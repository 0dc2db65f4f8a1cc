"""The upper bounds of censored counts, and their checks."""

from typing import Any

import numpy as np

from ..basics.aliases import ArrayLike, Numbers
from ..basics.arrays import as_numbers, is_concrete, numpy_for
from ..basics.messages import refuse_rows
from .base import per_cell

SHORT = 16  # the most counts in an interval whose probability is summed term by term


def as_bounds(
    value: ArrayLike | None, counts: Any, observed: Numbers | None, names: tuple[str, ...]
) -> Numbers | None:
    """Check `at_most`, and return `(n, p)` upper bounds that are NaN where a count is exact.

    The result is None if every count is known to be exact.

    Args:
        counts: `(n, p)` lower bounds.
        observed: the user's mask, if any. Bounds outside it are ignored.
    """
    if value is None:
        return None
    if len(names) > 1 and as_numbers("at_most", value).shape != counts.shape:
        raise ValueError(
            f"at_most must have the shape {counts.shape} of the counts, with NaN where one is "
            f"exact, got {np.shape(value)}"
        )
    bounds = per_cell("at_most", value, counts.shape)
    if observed is not None:
        bounds = numpy_for(bounds, observed).where(observed, bounds, np.nan)
    if not is_concrete(bounds):
        return bounds
    if is_concrete(counts):
        _check(counts, bounds, names)
        bounds = np.where(bounds > counts, bounds, np.nan)
    return None if np.isnan(bounds).all() else bounds


def _check(counts: np.ndarray, bounds: np.ndarray, names: tuple[str, ...]) -> None:
    """Refuse concrete bounds that give no interval of whole numbers, or never bound a variable."""
    censored = bounds > counts
    faults = {
        "needs a lower bound in the counts, such as 0": np.isnan(counts) & ~np.isnan(bounds),
        "must not be below the count, which is the lower bound": bounds < counts,
        "must be a whole number or inf": censored & (bounds != np.floor(bounds)),
    }
    for rule, bad in faults.items():
        refuse_rows(bad, bounds, "at_most", names, rule)
    rule = "must be whole numbers where they are lower bounds"
    refuse_rows(censored & (counts != np.floor(counts)), counts, "counts", names, rule)
    for name in np.array(names)[(np.isnan(counts) | np.isinf(bounds)).all(axis=0)].tolist():
        raise ValueError(f"no count of {name!r} has an upper bound, so its risk cannot be mapped")


def are_short(counts: Numbers, bounds: Numbers | None) -> bool:
    """Whether it is known that no censored count has more than `SHORT` possible values."""
    if bounds is None or not is_concrete(bounds):
        return False
    return not (bounds - (counts if is_concrete(counts) else 0) >= SHORT).any()


def are_sound(counts: Numbers, bounds: Numbers) -> Numbers:
    """Whether traced bounds keep the rules that concrete ones are checked against."""
    xp = numpy_for(counts, bounds)
    fractional = (bounds != xp.floor(bounds)) | (counts != xp.floor(counts))
    broken = (bounds < counts) | ((bounds > counts) & fractional)
    return ~broken.any() & ~(xp.isnan(counts) | xp.isinf(bounds)).all(axis=0).any()
