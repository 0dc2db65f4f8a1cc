"""When two labels are the same: keys of areas, levels of a category, and names of zones."""

import re
import unicodedata
from typing import TYPE_CHECKING

from .messages import warn

if TYPE_CHECKING:
    import pandas as pd


def fold(name: str) -> str:
    """A name normalised for comparison: case folded, in Unicode's NFKC form, and trimmed.

    Each run of white space or underscores becomes one space.
    """
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name)).strip().casefold()


def label_of_cell(cell: object) -> str:
    """A cell as text, which is the same for 1 and 1.0."""
    return re.sub(r"^(-?\d+)\.0+$", r"\1", str(cell))


def key_of(cell: object) -> str:
    """The key by which a label is matched, which ignores case, spacing and leading zeros."""
    return re.sub(r"^'?0*(\d+)$", r"\1", fold(label_of_cell(str(cell).strip())))


def one_spelling(cells: "pd.Series", name: object) -> "pd.Series":
    """Labels as text, where all that share a `key_of` take their commonest spelling.

    A warning lists the changes, and calls the column `name`. Missing cells stay missing.
    """
    distinct = cells.dropna().value_counts()
    counts = distinct.groupby([label_of_cell(x) for x in distinct.index]).sum()
    usual: dict[str, str] = {}
    for label in counts.sort_values(ascending=False, kind="stable").index:
        usual.setdefault(key_of(label), label)
    if others := [x for x in counts.index if usual[key_of(x)] != x]:
        listed = ", ".join(f"{x!r} as {usual[key_of(x)]!r}" for x in others[:5])
        warn(f"labels of {name!r} that differ only in case, spacing or zeros are one: {listed}")
    return cells.astype(object).map({x: usual[key_of(x)] for x in distinct.index})
