"""The limit on the number of the covariates' columns, which is checked before any is built."""

from collections.abc import Mapping

from ..runtime.devices import available_memory

MOST_COLUMNS = 1000
_COPIES = 6  # copies of the columns that a fit holds at once


def require_few_columns(widths: Mapping[str, int], rows: int) -> None:
    """Refuse covariates that make too many columns, or too many for `rows` rows to fit in memory.

    `widths` gives the number of columns of each term.
    """
    total, widest = sum(widths.values()), max(widths, key=widths.__getitem__, default="")
    if total > MOST_COLUMNS:
        cause = f"the limit is {MOST_COLUMNS:,}"
    elif 8 * _COPIES * total * rows > available_memory():
        cause = f"{rows:,} rows of them do not fit in memory"
    else:
        return
    raise ValueError(
        f"the covariates would make {total:,} columns, {widths[widest]:,} of them from "
        f"{widest!r}, and {cause}. A category has a column for each level but one: merge "
        "levels, or leave it out."
    )
