"""The user's covariates as numeric columns: numbers as they are, and categories as indicators.

A *source* is a column of the user's table. In a *lenient* column, a level that no site has gives a
missing value, and not an error.
"""

import numbers
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ..._wording import Message, Rows
from ..basics.aliases import ArrayLike
from ..basics.arrays import as_numbers
from ..basics.fills import is_fill
from ..basics.labels import key_of, label_of_cell, one_spelling
from ..basics.messages import refuse_rows
from ..rasters.raster import Raster
from .formula import Formula

if TYPE_CHECKING:
    import pandas as pd

    from .expansion import Expansion

# Covariates or drift terms: an array or a data frame, a formula, a raster, or columns by name.
CovariatesLike: TypeAlias = ArrayLike | Formula | Raster | Mapping[str, object]

# The levels of a category, in order; None for a column of numbers.
Levels = tuple[str, ...] | None
# The name and the levels of each source.
Sources = tuple[tuple[Hashable, Levels], ...]
_SHOWN_LEVELS = 20


def as_frame(value: Any, count: int) -> Any:
    """A pandas data frame for anything that has named columns; other values as they are.

    A scalar in a mapping is repeated for `count` rows.
    """
    value = value.table if isinstance(value, Formula) else value
    if hasattr(value, "iloc"):
        return value.to_frame() if value.ndim == 1 else value
    names = getattr(getattr(value, "dtype", None), "names", None)
    names = names or getattr(value, "column_names", getattr(value, "columns", None))
    names = list(value) if isinstance(value, Mapping) else names
    if names is None:
        return value
    import pandas as pd

    cells = {name: value[name] for name in names}
    if stray := [name for name, x in cells.items() if isinstance(x, Raster)]:
        raise ValueError(f"give the values of the raster {stray[0]!r} here, as raster.at(data)")
    return pd.DataFrame(
        {k: _flat(x) if np.ndim(x) else np.full(count, x) for k, x in cells.items()}
    )


def _flat(cells: Any) -> Any:
    """A column without its index or its grid's shape. A pandas category stays one."""
    return (
        getattr(cells, "array", cells)
        if str(getattr(cells, "dtype", "")) == "category"
        else np.ravel(cells)
    )


def named_column(argument: str, frame: "pd.DataFrame", name: Hashable) -> "pd.Series":
    """The one column of a data frame that has this name."""
    if name not in frame:
        raise ValueError(f"{argument} lack the column {name!r}; they have {list(frame)}")
    if frame[name].ndim > 1:
        raise ValueError(f"{argument} have several columns named {name!r}: rename or drop one")
    return frame[name]


def levels_of(cells: "pd.Series") -> Levels:
    """The levels of a category, in order; None for a column of numbers."""
    if cells.dtype.kind in "biuf":
        return None
    distinct = cells.dropna().unique()
    if hasattr(cells, "cat"):
        present = map(label_of_cell, cells.cat.remove_unused_categories().cat.categories)
        levels = tuple(dict.fromkeys(present))
    elif all(isinstance(x, numbers.Number) for x in distinct):
        return None
    else:
        levels = tuple(sorted(one_spelling(cells, cells.name).dropna().unique()))
    if len(levels) < 2:
        raise ValueError(f"the category {cells.name!r} has only one level: leave it out")
    return levels


def source_frame(
    argument: str, value: "pd.DataFrame", sources: Any, lenient: Collection[str] = ()
) -> "pd.DataFrame":
    """The columns that a formula reads: numbers, and categories with the sites' levels."""
    import pandas as pd

    if not hasattr(value, "iloc"):
        raise ValueError(f"a formula takes its {argument} by name: give a data frame or a mapping")
    columns = {}
    for name, levels in sources:
        if levels is None:
            columns[name] = cells = _numbers(argument, value, name)
            refuse_fills(argument, cells[:, None], [name], cells[:, None] < -998)
        else:
            codes = _codes(argument, value, name, levels, name in lenient)
            columns[name] = pd.Categorical.from_codes(codes, levels)
    return pd.DataFrame(columns)


def raw_columns(
    argument: str,
    value: Any,
    sources: Sources | None,
    shape: tuple[int, ...],
    expansion: "Expansion | None",
    lenient: Collection[str] = (),
) -> Any:
    """The `(m, k)` columns, not yet standardised, for sites or targets of this `shape`."""
    value = as_frame(value, int(np.prod(shape)))
    if expansion is not None:
        value = expansion(source_frame(argument, value, sources, lenient), lenient)
    elif sources is not None and hasattr(value, "iloc"):
        value = np.column_stack(
            [_encode(argument, value, name, levels, name in lenient) for name, levels in sources]
        )
    raw, count = as_numbers(argument, value), int(np.prod(shape))
    if raw.shape[: len(shape)] == shape and raw.ndim <= len(shape) + 1 and raw.size:
        return raw.reshape(count, -1)
    if raw.ndim in (1, 2) and len(raw) == count and raw.size:
        return raw.reshape(count, -1)
    raise ValueError(f"{argument} must have shape {shape} or {(*shape, 'k')}, got {raw.shape}")


def _encode(
    argument: str, frame: "pd.DataFrame", name: Hashable, levels: Levels, lenient: bool
) -> np.ndarray:
    """A column of numbers, or a category's indicators of each level but the first."""
    if levels is None:
        return _numbers(argument, frame, name)
    codes = _codes(argument, frame, name, levels, lenient)[:, None]
    return np.where(codes < 0, np.nan, codes == np.arange(1, len(levels)))


def _numbers(argument: str, frame: "pd.DataFrame", name: Hashable) -> np.ndarray:
    column = named_column(argument, frame, name)
    return as_numbers(f"{argument} {name!r}", column.where(column.notna(), np.nan))


def _codes(
    argument: str, frame: "pd.DataFrame", name: Hashable, levels: tuple[str, ...], lenient: bool
) -> np.ndarray:
    """Each cell's position among the levels. An unknown one is an error, or if `lenient` -1."""
    codes, distinct = named_column(argument, frame, name).factorize()
    labels = [label_of_cell(x) for x in distinct]
    exact = {level: i for i, level in enumerate(levels)}
    alike = {key_of(level): i for level, i in reversed(exact.items())}
    found = np.array([*(exact.get(x, alike.get(key_of(x), -1)) for x in labels), -1])[codes]
    if not lenient and (unknown := np.flatnonzero(found < 0)).size:
        cells = Rows(unknown, np.array([*labels, "nan"], object)[codes[unknown]])
        shown = levels if len(levels) <= _SHOWN_LEVELS else f"the sites' {len(levels)} levels"
        raise ValueError(Message("{} {!r} must be one of {}: {}", argument, name, shown, cells))
    return found


def refuse_fills(argument: str, raw: np.ndarray, names: Sequence[str], suspect: np.ndarray) -> None:
    """Refuse the `suspect` cells that hold a code for "no data"."""
    if suspect.any():
        fills = np.column_stack([is_fill(column) for column in raw.T]) & suspect
        refuse_rows(fills, raw, argument, names, 'must not be a fill value, which means "no data"')
