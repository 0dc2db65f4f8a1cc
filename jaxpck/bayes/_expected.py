"""Expected counts, by indirect standardisation."""

import numpy as np

from .._core.basics.aliases import ArrayLike
from .._core.basics.arrays import as_numbers
from .._core.basics.messages import refuse_rows, warn
from .._core.data.base import per_cell
from .._core.data.totals import rounding, summed_strata
from .._wording import Message


def expected_counts(counts: ArrayLike, exposure: ArrayLike) -> np.ndarray:
    """The counts that the areas would have if all had the overall rates.

    This is indirect standardisation: an area's expected count is the sum, over the strata, of its
    exposure times the stratum's rate in all the areas together.

    Args:
        counts: `(n,)`, `(n, p)`, or `(n, strata, p)` to give each stratum its own rates. A NaN
            takes no part in the rates, and still gets an expected count. A stratum that is the sum
            of others is left out, with a warning.
        exposure: populations, of the same shape, or without the last axis of `p` variables.

    Returns:
        `(n, p)` expected counts, or `(n,)` if the counts are `(n,)`.

    Examples:
        >>> pck.bayes.expected_counts([2, 10], [1000, 3000])
        array([3., 9.])
    """
    counts, exposure = as_numbers("counts", counts), as_numbers("exposure", exposure)
    if counts.ndim == 1 and exposure.shape == counts.shape:
        return expected_counts(counts[:, None], exposure)[:, 0]
    if counts.ndim not in (2, 3) or exposure.shape not in (counts.shape, counts.shape[:-1]):
        raise ValueError(
            Message(
                "`counts` must have shape (n, p) or (n, strata, p), and exposure that shape or "
                "that without p, got {} and {}",
                counts.shape,
                exposure.shape,
            )
        )
    n, p = len(counts), counts.shape[-1]
    counts = counts.reshape(n, -1, p)
    exposure = per_cell(
        "exposure", exposure.reshape(n * counts.shape[1], -1), (n * counts.shape[1], p)
    )
    exposure, seen = exposure.reshape(counts.shape), ~np.isnan(counts)
    for name, values, bad, rule in [
        ("counts", counts, (counts < 0) | np.isinf(counts), "must be finite and not negative"),
        (
            "exposure",
            exposure,
            ~np.isfinite(exposure) | (exposure < 0),
            "must be finite and not negative",
        ),
        ("counts", counts, (counts > 0) & (exposure == 0), "must be 0 where the exposure is 0"),
    ]:
        refuse_rows(bad.reshape(n, -1), values.reshape(n, -1), name, [""] * bad[0].size, rule)
    exposure = exposure * ~_totals(counts, exposure)[:, None]
    at_risk = (exposure * seen).sum(axis=0)
    if len(unknown := np.argwhere((at_risk == 0) & (exposure.sum(axis=0) > 0))):
        raise ValueError(
            f"stratum {unknown[0, 0]} has no count of variable {unknown[0, 1]}, and so no rate"
        )
    return (exposure * np.nansum(counts, axis=0) / np.where(at_risk > 0, at_risk, 1)).sum(axis=1)


def _totals(counts: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Flag the strata that are sums of other strata, with a warning for each."""
    cube = np.concatenate([counts, np.unique(exposure, axis=2)], axis=2)
    counted = np.arange(cube.shape[2]) < counts.shape[2]
    found = np.zeros(cube.shape[1], bool)
    for total, parts, _ in summed_strata(cube, rounding(cube.reshape(-1, len(counted)), counted)):
        warn(
            f"stratum {total} is the sum of the strata {parts.tolist()}, and is left out. Leave it "
            "out of the observed counts too, or its cases count twice."
        )
        found[total] = True
    return found
