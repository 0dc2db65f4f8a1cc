"""Rows and strata that are totals of others, recognised by their numbers.

Values come as `c` columns of counts and exposures, NaN where they are not known. A total equals the
sum of its parts up to rounding, or exceeds it where a part is not known. `steps` is always the
`(c,)` result of `rounding`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_AGREEING = 0.9  # the share of places at which a column must add up
# Evidence against chance, in bits: if every column adds up, and if only some do.
_ALL_COLUMNS, _SOME_COLUMNS = 16, 60
_SAMPLE = 300  # places on which a sum is looked for
_MOST_SEARCHED = 150  # strata among which any subset is looked for


class TotalStratum(NamedTuple):
    """A stratum that is the total of others.

    Attributes:
        total: the index of that stratum.
        parts: the indices of the strata that it adds up.
        holds: `(places,)` mask, false where every column contradicts the sum.
    """

    total: int
    parts: np.ndarray
    holds: np.ndarray


def rounding(values: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """The step to which each of the `(n, c)` columns is rounded; 0 if it is exact.

    `counted` flags the counts, which are exact if they are just whole numbers.
    """
    steps = np.array([_step(column[np.isfinite(column)]) for column in values.T])
    return np.where(counted & (steps == 1), 0, steps)


def _step(values: np.ndarray) -> float:
    """The largest step of which all values are multiples; 0 if they have over four decimals."""
    for scale in (1, 10, 100, 1000, 10_000):
        whole = np.rint(values * scale)
        if np.allclose(values * scale, whole, rtol=1e-12, atol=0) and (abs(whole) < 2**53).all():
            return float(np.gcd.reduce(whole.astype(np.int64)) / scale)
    return 0.0


def summed_strata(cube: np.ndarray, steps: np.ndarray) -> list[TotalStratum]:
    """The strata of a `(places, strata, c)` cube that add up two or more others."""
    sample = cube[:: -(-len(cube) // _SAMPLE)]
    known = ~np.isnan(cube)
    means = np.nansum(cube, axis=0) / np.maximum(known.sum(axis=0), 1)
    scale = np.where(means.max(axis=0) > 0, means.max(axis=0), 1)
    sizes = _sizes(cube / scale)
    found: list[TotalStratum] = []
    plain = np.zeros(len(sizes), bool)
    # From the smallest up, so that a total is tried against parts and not against subtotals.
    for total in np.argsort(sizes, kind="stable").tolist():
        for parts in _candidates(sample / scale, sizes, total, np.flatnonzero(plain)):
            if len(parts) > 1 and _is_sum(sample[:, total], sample[:, parts], steps):
                wrong = _compare(cube[:, total], cube[:, parts], steps)[1]
                found.append(TotalStratum(total, parts, np.logical_not(wrong.all(axis=1))))
                break
        else:
            plain[total] = True
    return found


def _sizes(cube: np.ndarray) -> np.ndarray:
    """Each stratum's mean share of its places, which does not depend on which places have it."""
    whole = np.nansum(cube, axis=1, keepdims=True)
    shares = cube / np.where(whole > 0, whole, np.nan)
    return np.nansum(shares, axis=(0, 2)) / np.maximum((~np.isnan(shares)).sum(axis=(0, 2)), 1)


def _candidates(
    cube: np.ndarray, sizes: np.ndarray, total: int, smaller: np.ndarray
) -> Iterator[np.ndarray]:
    """Sets of parts to try: all, those that regression picks, and runs of adjacent ones."""
    if len(smaller) < 2:
        return
    if sizes[smaller].sum() < 3 * sizes[total]:
        yield smaller
    if len(smaller) > _MOST_SEARCHED or np.sort(sizes[smaller])[:2].sum() > 1.5 * sizes[total]:
        return
    from scipy.optimize import nnls  # slow to import, and seldom needed

    matrix = cube[:, smaller].swapaxes(1, 2).reshape(-1, len(smaller))
    target = cube[:, total].ravel()
    given = ~np.isnan(target)
    complete = given & ~np.isnan(matrix).any(axis=1)
    for rows in [complete] if (complete == given).all() else [complete, given]:
        if rows.any():
            try:
                weights = nnls(np.nan_to_num(matrix[rows]), target[rows])[0]
            except (RuntimeError, np.linalg.LinAlgError):  # no convergence: no proposal
                continue
            yield smaller[weights > 0.5]
    running = np.append(0, sizes[smaller].cumsum())
    first, last = np.triu_indices(len(running), 2)
    for run in np.argsort(abs(running[last] - running[first] - sizes[total]))[:3]:
        yield smaller[first[run] : last[run]]


def _slack(total: np.ndarray, terms: np.ndarray | int, steps: np.ndarray) -> np.ndarray:
    """The largest difference that rounding can make between a total and the sum of its `terms`."""
    spread = np.minimum((terms + 1) / 2, 1.5 * np.sqrt(terms + 1))
    return np.minimum(steps * spread, 0.2 * abs(total)) + 1e-6 * abs(total)


def _compare(
    total: np.ndarray, parts: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Two `(places, c)` masks: the cells that confirm the sum, and the cells that contradict it."""
    excess = total - np.nansum(parts, axis=1)
    slack = _slack(total, parts.shape[1], steps)
    complete = ~np.isnan(parts).any(axis=1)
    return (abs(excess) <= slack) & (total > 0), (excess < -slack) | (complete & (excess > slack))


def _is_sum(total: np.ndarray, parts: np.ndarray, steps: np.ndarray) -> bool:
    """Whether `(places, c)` totals match the sums of their parts too well for it to be chance."""
    right, wrong = _compare(total, parts, steps)
    agrees = right.sum(axis=0) >= _AGREEING * (right | wrong).sum(axis=0)
    telling = right & agrees & ((parts > 0).sum(axis=1) > 1)
    if telling.any(axis=1).sum() < 2:
        return False
    bits = sum(
        _evidence(np.nan_to_num(parts[rows, :, c]), steps[c])
        for c, rows in enumerate(telling.T)
        if rows.any()
    )
    return bits >= (_ALL_COLUMNS if agrees.all() else _SOME_COLUMNS)


def _evidence(parts: np.ndarray, step: float) -> float:
    """The evidence, in bits, that one column's `(places, parts)` values add up by design.

    The alternative is an unrelated stratum that scatters as a Poisson count does.
    """
    parts = np.unique(parts, axis=0)
    totals = parts.sum(axis=1)
    # Fixed shares, such as 20%, 30% and 50% of each population, are one coincidence.
    shared = np.outer(totals, parts.sum(axis=0) / totals.sum())
    if (abs(parts - shared) <= 2 * step + 1e-6 * shared).all():
        totals = totals[:1]
    if not step:
        return float(np.log2(1 + 4 * np.maximum(totals, 1)).sum() / 2)
    return float(np.maximum(np.log2(totals / step / (parts.shape[1] + 1)), 0).sum() / 2)


def summed_rows(values: np.ndarray, unknown: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Flag the rows of `(n, c)` values that are a grand total, or subtotals that divide the table.

    `values` has no NaN; `unknown` counts the cells that each of its entries lacks.
    """
    found = np.zeros(len(values), bool)
    if len(values) < 4:
        return found
    top = int((values / np.maximum(values.max(axis=0), 1e-300)).sum(axis=1).argmax())
    rest = np.delete(np.arange(len(values)), top)
    found[rest] = _subtotals(values[rest], unknown[rest], steps)
    rest = rest[~found[rest]]
    # One column can match a few rows by chance, above all in round numbers.
    least = 50 if top in (0, len(values) - 1) else 5000
    lenient = len(values) > 8 or bool((values[top] > least * np.where(steps > 0, steps, 1)).any())
    if _is_grand_total(values[top], unknown[top], values[rest], unknown[rest], steps, lenient):
        found[top] = True
        return found
    return _subtotals(values, unknown, steps)


def _is_grand_total(
    total: np.ndarray,
    lacks: np.ndarray,
    parts: np.ndarray,
    unknown: np.ndarray,
    steps: np.ndarray,
    lenient: bool,
) -> bool:
    """Whether the `(c,)` row `total` is the sum of the rows `parts`, allowing for missing cells.

    Args:
        lacks, unknown: the numbers of missing cells behind `total` and behind `parts`.
        lenient: whether one matching column is enough, in place of two.
    """
    excess, hidden = total - parts.sum(axis=0), unknown.sum(axis=0)
    slack = np.minimum(_slack(total, len(parts), steps), 0.02 * abs(total))
    equal = (abs(excess) <= slack) & (total > 0)
    possible = (abs(excess) <= slack) | ((excess > 0) & (hidden > 0)) | (lacks > 0)
    # With gaps in every column, they must be of a size to account for the excess.
    near = (excess >= 0) & (excess <= hidden * 3 * parts.mean(axis=0)) & (lacks == 0) & (total > 0)
    gapped = len(parts) > 8 and len(total) > 1 and near.all()
    return bool(possible.all() and (equal.sum() > (not lenient) or gapped))


def _subtotals(values: np.ndarray, unknown: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Flag rows that each add up the run above them, or each the run below, leaving no row over."""
    for order in (slice(None), slice(None, None, -1)):
        for least in (2, 1):
            ends = _run_ends(values[order], unknown[order], steps, least)
            long = np.array(ends, int)[np.diff([-1, *ends]) > 2]
            if len(np.unique(values[order][long], axis=0)) > (1 if values.shape[1] > 1 else 2):
                return np.isin(np.arange(len(values)), ends)[order]
    return np.zeros(len(values), bool)


def _run_ends(values: np.ndarray, unknown: np.ndarray, steps: np.ndarray, least: int) -> list[int]:
    """The rows that each sum a run of `least` or more above them; none if a row is left over."""
    ends, start = [], 0
    while start < len(values):
        run, gaps = values[start : start + 5000], unknown[start : start + 5000].cumsum(axis=0) > 0
        terms = np.arange(len(run))
        excess = 2 * run - run.cumsum(axis=0)
        equal = abs(excess) <= np.minimum(_slack(run, terms[:, None], steps), 0.02 * abs(run))
        closes = (equal | (gaps & (excess > 0))).all(axis=1) & (equal & (run > 0)).any(axis=1)
        if not closes[least:].any():
            return []
        start += least + int(closes[least:].argmax()) + 1
        ends.append(start - 1)
    return ends
