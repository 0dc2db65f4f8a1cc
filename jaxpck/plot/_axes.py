"""Axes for a picture that was given none, and the style of its text."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The axes of one panel, or a list or an array of them for several.
AxesLike: TypeAlias = "Axes | Sequence[Axes] | np.ndarray"

# For text that holds a name from the user, whose "$" and "_" must not be read as TeX.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def new_axes(count: int, columns: int = 3) -> Any:
    """Make `count` axes on a new pyplot figure: one `Axes`, or an array if there are several."""
    from matplotlib import pyplot

    axes = _panels(pyplot.figure(), count, columns, 4.8 * min(count, columns), 4)
    return axes[0] if count == 1 else np.array(axes)


def new_figure(count: int, columns: int, height: float) -> tuple["Figure", list["Axes"]]:
    """Make a figure that needs no display, and `count` axes in rows of `height` inches."""
    from matplotlib.figure import Figure

    figure = Figure()
    return figure, _panels(figure, count, columns, 11 if min(count, columns) > 1 else 6, height)


def _panels(
    figure: "Figure", count: int, columns: int, width: float, row_height: float
) -> list["Axes"]:
    columns = min(count, columns)
    rows = -(-count // columns)
    figure.set_size_inches(width, row_height * rows)
    figure.set_layout_engine("constrained")
    return [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
