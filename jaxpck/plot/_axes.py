"""Axes for a picture that was given none, and the style of its text."""

from typing import Any

import numpy as np

# For any text that holds a user's name, in which "$" and "_" mean nothing.
PLAIN = {"parse_math": False, "usetex": False}


def new_axes(count: int, columns: int = 3) -> Any:
    """On a new pyplot figure; an array of them if there are several."""
    from matplotlib import pyplot

    columns = min(count, columns)
    rows = -(-count // columns)
    figure = pyplot.figure(figsize=(4.8 * columns, 4 * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    return axes[0] if count == 1 else np.array(axes)
