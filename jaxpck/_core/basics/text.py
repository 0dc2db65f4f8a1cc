"""Plain-text tables, for printing results."""

from collections.abc import Sequence

MANY_VARIABLES = 6  # beyond which a table has a row for each variable, and no pairs


def tabulate(rows: Sequence[Sequence[str | float]]) -> str:
    """Rows as a text table. The first column is aligned left and the others right.

    Numbers get four significant digits.
    """
    cells = [[x if isinstance(x, str) else f"{x:.4g}" for x in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    )
