"""Axes for a picture that was given none, and the style of its text."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# For any text that holds a user's name, in which "$" and "_" mean nothing.
PLAIN = {"parse_math": False, "usetex": False}


def new_axes(count: int, columns: int = 3) -> Any:
    """On a new pyplot figure; an array of them if there are several."""
    from matplotlib import pyplot

    axes = _panels(pyplot.figure(), count, columns, 4.8 * min(count, columns), 4)
    return axes[0] if count == 1 else np.array(axes)


def new_figure(count: int, columns: int, height: float) -> tuple["Figure", list["Axes"]]:
    """A figure that needs no display, and its axes."""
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
