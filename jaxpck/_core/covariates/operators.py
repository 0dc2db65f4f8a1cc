"""Comparisons and arithmetic within a formula, as R has them for categories and conditions.

A *condition* is a boolean column. Labels match by `key_of`, which ignores case, spacing and leading
zeros.
"""

from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..basics.labels import key_of, label_of_cell

T = TypeVar("T")


def is_text(value: object) -> bool:
    """Whether a column or a literal holds labels, and not numbers."""
    return np.asarray(value).dtype.kind in "OUT"


def level_named(levels: list[T], wanted: object) -> T | None:
    """The level that `wanted` names, exactly or else by `key_of`; None if there is none."""
    exact = (x for x in levels if label_of_cell(x) == label_of_cell(wanted))
    alike = (x for x in levels if key_of(x) == key_of(wanted))
    return next(exact, next(alike, None))


def is_in(column: ArrayLike, values: ArrayLike) -> np.ndarray:
    """Flags for the cells of a column that are among `values`. Labels match by `key_of`."""
    if not (is_text(column) or is_text(values)):
        return np.isin(column, values)
    cells = pd.Series(column)
    levels = list(cells.cat.categories if hasattr(cells, "cat") else cells.unique())
    return cells.isin([level_named(levels, x) for x in np.ravel(values).tolist()]).to_numpy()


def equal(left: Any, right: Any) -> Any:
    """Flags for the cells where two columns or literals are equal. Labels match by `key_of`."""
    if not (is_text(left) or is_text(right)):
        return left == right
    if np.ndim(left) and np.ndim(right):
        return np.array([key_of(x) == key_of(y) for x, y in zip(left, right, strict=True)], bool)
    return is_in(left, right) if np.ndim(left) else is_in(right, left)


def as_operand(column: pd.Series) -> pd.Series:
    """A category as booleans if its levels are TRUE and FALSE, or as numbers if all are numbers.

    Any other category is returned as it is.
    """
    keys = [key_of(level) for level in column.cat.categories]
    numbers = pd.to_numeric(pd.Series(keys), errors="coerce").to_numpy(float)
    if set(keys) <= {"true", "false"}:
        return pd.Series((np.array(keys) == "true")[column.cat.codes])
    return column if np.isnan(numbers).any() else pd.Series(numbers[column.cat.codes])


def counted(value: Any) -> Any:
    """Booleans as 0.0 and 1.0, so that a sum counts them; anything else as it is."""
    return value * 1.0 if getattr(value, "dtype", None) == np.dtype(bool) else value


def condition(value: T) -> T:
    """A value to be used as true or false. Labels are refused, since any word passes for true."""
    if is_text(value):
        raise ValueError(
            "a category is no condition: compare it with a level, as in soil == 'clay'"
        )
    return value
