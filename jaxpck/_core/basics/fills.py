"""Fill values: numbers such as -9999 that a file uses to mean "no data"."""

from collections.abc import Sequence

import numpy as np

from ..._wording import Message, Rows
from .messages import refuse_rows, warn

_NINES = [10.0**digits - last for digits in range(2, 10) for last in (1, 0.1, 0.01)]
_CODES = [*_NINES, 8888, 2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1, 1e15]


def is_fill(values: np.ndarray) -> np.ndarray:
    """Flags for the values of one variable that mean "no data", in single or double precision.

    1e20 and finite magnitudes from 1e30 always do. A code such as -9999 or 65535 does only if it
    stands apart from the other values, since among them it may be a true coordinate or count.
    """
    values = np.asarray(values, float)
    sizes = np.abs(values)
    fill = np.isfinite(values) & ((sizes >= 1e30) | (np.abs(sizes - 1e20) < 1e13))
    coded = np.isin(sizes, [*_CODES, *np.array(_CODES, np.float32).tolist()])
    if not coded.any():
        return fill
    rest = values[np.isfinite(values) & ~fill & ~coded]
    lowest, largest = rest.min(initial=0), np.abs(rest).max(initial=0)
    for code in np.unique(values[coded]):
        own = values == code
        if code > 0:
            apart = code >= 999 and code > 10 * largest > 0
        elif code > -999:
            apart = lowest > code / 4
        else:
            repeated = own.sum() > 2 and len(np.unique(rest)) > 0.9 * len(rest)
            apart = code < 1.05 * lowest or repeated
        fill |= own & apart
    return fill


def review_fills(
    argument: str, cells: np.ndarray, names: Sequence[str], codes: bool = True
) -> None:
    """Refuse cells that surely mean "no data", and warn of those that may, such as 9999.

    Args:
        argument: the argument that messages name.
        cells: `(n, columns)` values.
        names: the name of each column.
        codes: whether to heed codes such as -9999 and 9999. If not, only fill values beyond 1e19 in
            magnitude are refused, and nothing is warned of.
    """
    fills = np.column_stack([is_fill(column) for column in cells.T])
    sure = fills & ((np.abs(cells) > 1e19) | (codes & (cells < 0)))
    refuse_rows(sure, cells, argument, names, 'must not be a fill value: "no data" is NaN')
    for name, column, rows in zip(names, cells.T, map(np.flatnonzero, fills.T), strict=True):
        if codes and len(rows):
            said = '{} of {!r} may hold a code for "no data", and are used: {}'
            warn(Message(said, argument, name, Rows(rows, column[rows])))
