"""Covariates from tables: numbers, or the levels of a category."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from .._core.basics.messages import refuse_rows, warn
from . import numerals
from .tables import Tables

_MOST_CODES = 10  # numbers that may stand among words as the levels of a category


def covariates_of(
    tables: Tables,
    names: Sequence[str],
    categorical: Collection[str],
    like: pd.DataFrame | None = None,
) -> pd.DataFrame | None:
    """The named columns. At targets, each is of the kind that it has in `like`, at the sites."""
    columns: dict[str, pd.Series | np.ndarray] = {}
    for name in names:
        if name in columns:
            raise ValueError(f"the covariate {name!r} is named twice")
        if like is None:
            is_category = name in categorical or _is_category(tables, name)
        else:
            is_category = not pd.api.types.is_numeric_dtype(like[name])
        if is_category:
            columns[name] = levels = tables.labels(name)
            values, rule = np.where(levels == "", np.nan, 0), "must be given"
        else:
            columns[name] = values = tables.numbers([name], "coordinate")[:, 0]
            rule = "must be given, or be named in categorical="
        with tables.naming({("covariates", name): name}):
            refuse_rows(~np.isfinite(values[:, None]), values[:, None], "covariates", [name], rule)
    return pd.DataFrame(columns) if names else None


def _is_category(tables: Tables, name: str) -> bool:
    """Words are levels. So are a few numbers among them, but not numbers with a slip."""
    cells = numerals.tidy(tables.text(name))
    number = numerals.is_number(cells)
    gap = cells.str.lower().isin(numerals.MISSING) | cells.str.match("[=#].")
    word = ~number & ~gap
    if not (number.any() and word.any()):
        return not number.any()
    sheet, column = tables.find(name)
    if word.sum() == 1 or cells[number].nunique() > max(_MOST_CODES, cells[word].nunique()):
        own = sheet.labels(column)
        raise ValueError(
            f"{sheet.path}: column {column!r} must hold numbers, or be named in categorical=: "
            f"{sheet.cite(own[numerals.tidy(own).isin(cells[word])])}"
        )
    warn(
        f"{sheet.path}: column {column!r} has both numbers and text, such as "
        f"{cells[number].iloc[0]!r} and {cells[word].iloc[0]!r}, and is taken as "
        f"{cells.nunique()} categories. categorical= says so without this warning."
    )
    return True
