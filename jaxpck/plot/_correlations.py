"""The picture of the correlations between many variables."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ._axes import PLAIN, new_axes, new_figure

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .._core.predictors.predictor import Predictor

_NUMBERED = 10  # the most variables for which each cell shows its number


def correlations(fitted: "Predictor | pd.DataFrame", ax: "Axes | None" = None) -> "Axes":
    """Plot the total correlations as a matrix of colours, with related variables side by side.

    Args:
        fitted: a fitted object, or the data frame from its `correlations()`.
        ax: Matplotlib axes; by default those of a new figure.

    Returns:
        The axes.
    """
    frame: pd.DataFrame = fitted if hasattr(fitted, "iloc") else fitted.correlations()
    values, p = np.asarray(frame, float), len(frame)
    if values.shape != (p, p):
        raise ValueError(f"correlations must be a square table, got the shape {values.shape}")
    order = _related_together(np.nan_to_num(values))
    values, names = values[np.ix_(order, order)], [str(frame.index[a]) for a in order]
    if ax is None:
        ax = new_axes(1)
        ax.figure.set_size_inches(*_figure_size(p))
    image = ax.imshow(values, cmap="RdBu_r", vmin=-1, vmax=1)
    style: dict[str, Any] = {"size": float(np.clip(500 / p, 3, 9)), **PLAIN}
    ax.set_xticks(range(p), names, rotation=90, **style)
    ax.set_yticks(range(p), names, **style)
    ax.tick_params(length=0)
    for (a, b), value in np.ndenumerate(values) if p <= _NUMBERED else ():
        colour = "white" if abs(value) > 0.6 else "black"
        ax.text(b, a, f"{value:.2f}", ha="center", va="center", color=colour, size=8)
    ax.figure.colorbar(image, ax=ax, shrink=0.7, label="correlation")
    ax.set_title("Total correlations")
    return ax


def correlation_figure(frame: "pd.DataFrame") -> "Figure":
    """A figure of correlations that needs no display."""
    figure, (ax,) = new_figure(1, 1, 1)
    figure.set_size_inches(*_figure_size(len(frame)))
    correlations(frame, ax)
    return figure


def _figure_size(p: int) -> tuple[float, float]:
    """The width and the height, in inches, at which the names of `p` variables can be read."""
    side = float(np.clip(3 + 0.14 * p, 4.5, 12))
    return side + 1, side


def _related_together(values: np.ndarray) -> np.ndarray:
    """An order of the variables, by their angle on the first two principal components.

    It starts after the widest gap between two angles (Friendly 2002).
    """
    if len(values) < 3:
        return np.arange(len(values))
    angles = np.arctan2(*np.linalg.eigh(values)[1][:, -2:].T)
    order = np.argsort(angles)
    gaps = np.diff(angles[order], append=angles[order[0]] + 2 * np.pi)
    return np.roll(order, -1 - gaps.argmax())
