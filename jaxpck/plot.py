"""Pictures, drawn with Matplotlib. Each function takes optional axes and returns them."""

from itertools import combinations
from typing import Any

import numpy as np

from ._core.grid import Grid
from ._core.lmc import LMC
from ._core.variogram import Variogram

__all__ = ["values", "variograms"]


def variograms(
    vario: Variogram, model: LMC | None = None, ax: Any = None, *, per: float = 1
) -> Any:
    """Each direct and then each cross variogram, with the model's curve.

    A point's area follows its number of pairs. `ax` holds `p (p + 1) / 2` axes, and
    `per` rescales the rates.
    """
    names = vario.names
    panels = [(a, a) for a in range(len(names))] + list(combinations(range(len(names)), 2))
    ax = _axes(len(panels)) if ax is None else ax
    distance, gamma, pairs = map(np.asarray, (vario.distance, vario.gamma, vario.pairs))
    h = np.linspace(1e-6, 1, 200) * float(vario.edges[-1])
    curves = None if model is None else np.asarray(model.variogram(h)) * per**2
    for panel, (a, b) in zip(np.ravel(ax), panels, strict=True):
        size = 8 + 60 * pairs[:, a, b] / pairs.max()
        panel.scatter(distance[:, a, b], gamma[:, a, b] * per**2, size, color="C0")
        if curves is not None:
            panel.plot(h, curves[:, a, b], color="C3")
        panel.axhline(0, color="0.7", linewidth=0.8)
        panel.set_title(names[a] if a == b else f"{names[a]} x {names[b]}", parse_math=False)
        panel.set(xlabel="distance", ylabel="semivariance", xlim=(0, None))
    return ax


def values(grid: Grid, data: Any, ax: Any = None, *, label: str = "", **style: Any) -> Any:
    """A map of values on a grid, with a colour bar."""
    ax = _axes(1) if ax is None else ax
    west, south, east, north = grid.bounds
    image = ax.imshow(np.asarray(data), extent=(west, east, south, north), **style)
    ax.figure.colorbar(image, ax=ax, label=label, shrink=0.85)
    return ax


def _axes(count: int) -> Any:
    from matplotlib import pyplot

    return pyplot.subplots(1, count, figsize=(4.5 * count, 3.8), layout="constrained")[1]
