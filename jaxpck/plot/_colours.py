"""The colour scale of a map: linear, logarithmic or in classes, with its ticks."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._io.formats import SCALES, rises

Breaks = str | Sequence[float] | None
Style = dict[str, Any]  # Matplotlib's `cmap` and `norm`

_CLASSES = 6
_SKEW = 3  # the top of a skewed map lies so many times as far from its median as the bottom does
_SPAN = 1000  # the greatest ratio between the ends of a logarithmic scale
_POSITIVE = 0.9  # the share of values that a logarithmic scale must be able to show, by default


def is_skewed(values: np.ndarray) -> bool:
    """Whether a linear scale would give most of these values nearly the same colour."""
    if not len(values := values[np.isfinite(values)]) or np.mean(values > 0) < _POSITIVE:
        return False
    low, middle, high = np.percentile(values, [1, 50, 99])
    return bool(high - middle > _SKEW * (middle - max(low, 0)) and high > _SKEW * middle)


def scale(
    values: np.ndarray, relative: bool = False, breaks: Breaks = None, colours: str = "YlOrRd"
) -> Style:
    """Choose a map's colour scale. A few values far beyond the rest do not take up the scale.

    Args:
        relative: whether the values are relative risks, whose scale is centred on 1 by default.
        breaks: one of `SCALES`, or the values between classes. By default the scale is logarithmic
            if the values are skewed.
        colours: the name of a Matplotlib colour map.
    """
    from matplotlib import colormaps
    from matplotlib.colors import LogNorm, Normalize

    values = np.asarray(values, float)
    values = known if len(known := values[np.isfinite(values)]) else np.ones(1)
    if not isinstance(breaks, str | None):
        return _classes(values, np.ravel(breaks).tolist(), colours)
    if breaks not in (None, *SCALES):
        raise ValueError(f"breaks must be one of {', '.join(SCALES)}, or numbers; got {breaks!r}")
    if breaks == "quantiles":
        return _classes(values, _quantiles(values), colours)
    if relative and breaks != "linear":
        end = np.exp(np.clip(np.abs(np.log(np.maximum(values, 1e-9))).max(), 0.1, np.log(20)))
        return {"cmap": colormaps["RdBu_r"], "norm": LogNorm(1 / end, end)}
    if breaks == "log" or (breaks is None and is_skewed(values)):
        if not (values > 0).any():
            raise ValueError("a logarithmic scale needs values above 0, and the map has none")
        low, high = np.percentile(values[values > 0], [0.5, 99.8])
        norm = LogNorm(np.clip(low, high / _SPAN, high / 1.01), high)
        return {"cmap": colormaps[colours], "norm": norm}
    low, most, high = np.percentile(values, [0, 99, 100])
    high = most if high - low > 2 * (most - low) and most > low else high
    return {"cmap": colormaps[colours], "norm": Normalize(low, high)}


def chances() -> Style:
    """The colour scale of probabilities, from 0 to 1."""
    from matplotlib import colormaps
    from matplotlib.colors import Normalize

    return {"cmap": colormaps["RdBu_r"], "norm": Normalize(0, 1)}


def shown(values: np.ndarray, style: Style) -> np.ndarray:
    """The values to colour. For a logarithmic scale, zeros and tiny ones are raised to show."""
    from matplotlib.colors import LogNorm

    least = style["norm"].vmin / 2
    return np.maximum(values, least) if isinstance(style["norm"], LogNorm) else values


def positions(values: np.ndarray, style: Style) -> np.ndarray:
    """The positions of values along the colour bar, from 0 to 1."""
    found = np.ma.filled(style["norm"](np.nan_to_num(shown(values, style), nan=1)), 0)
    if hasattr(style["norm"], "boundaries"):
        found = (found.clip(0, style["cmap"].N - 1) + 0.5) / style["cmap"].N
    return np.where(np.isnan(values), np.nan, found.clip(0, 1))


def ticks(style: Style) -> dict[float, str]:
    """The values to mark on the colour bar, each with its label."""
    from matplotlib.colors import LogNorm
    from matplotlib.ticker import MaxNLocator

    norm, logarithmic = style["norm"], isinstance(style["norm"], LogNorm)
    if hasattr(norm, "boundaries"):
        return {x: f"{x:,.10g}" for x in norm.boundaries[1:-1]}
    if logarithmic and np.isclose(norm.vmin * norm.vmax, 1):
        wide = [1.25, 1.5, 2] if norm.vmax < 3 else [2, 5, 10, 20]
        steps = [x for x in ([1.05, 1.1, 1.2] if norm.vmax < 1.25 else wide) if x <= norm.vmax]
        return {1: "1"} | {x: f"{x:.3g}" for x in steps} | {1 / x: f"{1 / x:.2g}" for x in steps}
    found = np.asarray(MaxNLocator(7, steps=[1, 2, 2.5, 5, 10]).tick_values(norm.vmin, norm.vmax))
    if logarithmic and norm.vmax > 8 * norm.vmin:
        powers = np.arange(np.floor(np.log10(norm.vmin)), np.log10(norm.vmax) + 1)
        found = np.outer(10**powers, [1, 2, 5] if norm.vmax < 200 * norm.vmin else [1, 3]).ravel()
    return {x: f"{x:,.10g}" for x in found if norm.vmin <= x <= norm.vmax}


def _quantiles(values: np.ndarray) -> list[float]:
    """Breaks that give each class about as many values, with as few digits as keep them apart."""
    exact = np.unique(np.quantile(values, np.arange(1, _CLASSES) / _CLASSES))
    rounded = ([float(f"{x:.{digits}g}") for x in exact] for digits in range(2, 18))
    return next(filter(rises, rounded))


def _classes(values: np.ndarray, breaks: list[float], colours: str) -> Style:
    """A scale with one colour for each class that the `breaks` make, the two open ends included."""
    from matplotlib import colormaps
    from matplotlib.colors import BoundaryNorm, ListedColormap

    if not rises(breaks):
        raise ValueError(f"breaks must be finite numbers that rise, got {breaks}")
    beyond = np.abs(breaks).max() or 1
    low, high = min(values.min(), breaks[0]) - beyond, max(values.max(), breaks[-1]) + beyond
    palette = ListedColormap(colormaps[colours](np.linspace(0.03, 0.97, len(breaks) + 1)))
    return {"cmap": palette, "norm": BoundaryNorm([low, *breaks, high], palette.N)}
