"""Pictures that check a model."""

from itertools import combinations
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from .._core.basics.aliases import ArrayLike
from .._core.basics.checks import variable_index
from .._core.data.base import table_of
from .._core.data.counts import Counts
from .._core.model.lmc import LMC
from .._core.results.export import Place
from .._core.results.prediction import known_place
from .._core.results.validation import CrossValidation
from .._core.variography.variogram import Variogram, averaging_of, expected_gamma, variogram
from ._axes import PLAIN, AxesLike, new_axes
from ._colours import is_skewed, scale
from ._draw import draw
from ._overlays import add_legend
from ._places import Places

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def variograms(
    vario: Variogram, model: LMC | None = None, ax: Any = None, *, per: float = 1
) -> AxesLike:
    """Plot each direct and then each cross variogram, with its pair counts and a model's curve.

    Args:
        vario: the empirical variograms of `p` variables.
        model: a model to draw over them. For data by area it is drawn both at points and averaged
            over the areas.
        ax: `p (p + 1) / 2` Matplotlib axes; by default those of a new figure.
        per: show rates per this much exposure, so the semivariances are multiplied by its square.

    Returns:
        The axes.
    """
    names = vario.names
    panels = [(a, a) for a in range(len(names))] + list(combinations(range(len(names)), 2))
    ax = new_axes(len(panels)) if ax is None else ax
    if vario.lag is not None:
        for panel, pair in zip(np.ravel(ax), panels, strict=True):
            _by_lag(panel, vario, model, pair, per)
            _label(panel, vario, *pair)
        return ax
    distance, gamma, pairs = map(np.asarray, (vario.distance, vario.gamma, vario.pairs))
    h = np.linspace(1e-6, 1, 200) * float(vario.edges[-1])
    directions = (
        [None] if vario.direction is None else np.asarray(vario.direction)[:: len(vario.edges) - 1]
    )
    for panel, (a, b) in zip(np.ravel(ax), panels, strict=True):
        parts = (
            np.reshape(x[:, a, b], (len(directions), -1)) for x in (distance, gamma * per**2, pairs)
        )
        for k, (direction, x, y, counts) in enumerate(zip(directions, *parts, strict=True)):
            label = None if direction is None else f"{direction:g}\u00b0"
            panel.scatter(x, y, 8 + 50 * counts / pairs.max(), color=f"C{k}", label=label)
            for i in np.flatnonzero(counts) if direction is None else ():
                style = {"textcoords": "offset points", "ha": "center", "size": 6, "color": "0.4"}
                panel.annotate(_short(counts[i]), (x[i], y[i]), (0, 6 if i % 2 else -10), **style)
            if model is not None:
                at, curve = h, np.asarray(model.variogram(h, direction))[:, a, b] * per**2
                if averaging_of(vario) is not None:
                    colour = "C3" if direction is None else f"C{k}"
                    panel.plot(h, curve, f"{colour}--", label=None if k else "model at points")
                    averaged = np.asarray(expected_gamma(vario, model))[:, a, b] * per**2
                    at = x[counts > 0]
                    curve = averaged.reshape(len(directions), -1)[k, counts > 0]
                    label = "averaged over the areas"
                if (a, b) in vario.pseudo and counts.any():  # it has a free intercept
                    curve += np.average(
                        (y - np.interp(x, at, curve))[counts > 0], weights=(counts / x)[counts > 0]
                    )
                style = {"color": "C3", "label": label} if direction is None else {"color": f"C{k}"}
                panel.plot(at, curve, **style)
        _label(panel, vario, a, b)
    return ax


def _by_lag(
    panel: "Axes", vario: Variogram, model: LMC | None, pair: tuple[int, int], per: float
) -> None:
    """Plot a space-time variogram against distance, in a colour for each class of time lags."""
    from matplotlib import colormaps

    arrays = vario.distance, vario.gamma * per**2, vario.pairs, vario.lag
    parts = [np.asarray(x)[:, *pair].reshape(-1, len(vario.edges) - 1) for x in arrays]
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(parts[0])))
    h = np.linspace(1e-6, 1, 200) * float(vario.edges[-1])
    for colour, x, y, counts, lags in zip(colours, *parts, strict=True):
        if counts.any():
            lag = np.nansum(lags * counts) / counts.sum()
            sizes = 8 + 30 * counts / counts.max()
            panel.scatter(x, y, sizes, color=colour, label=f"lag {lag:.3g}")
            if model is not None:
                curves = [
                    model.variogram(h, angle, time=lag)[:, *pair] for angle in range(0, 180, 15)
                ]
                panel.plot(h, np.mean(curves, axis=0) * per**2, color=colour)


def _label(panel: "Axes", vario: Variogram, a: int, b: int) -> None:
    """Add the title, the axis labels and any legend to the variogram of variables `a` and `b`."""
    if handles := panel.get_legend_handles_labels()[0]:
        add_legend(panel, handles, 2 if vario.lag is None else 3)
    panel.axhline(0, color="0.7", linewidth=0.8)
    panel.margins(y=0.1)
    title = " x ".join(vario.names[x] for x in sorted({a, b})) + " (pseudo)" * (
        (a, b) in vario.pseudo
    )
    panel.set_title(fill(title, 34), size="medium", **PLAIN)
    unit = f" ({vario.distance_unit}s)" if vario.distance_unit in ("metre", "kilometre") else ""
    panel.set(xlabel=f"distance{unit}", ylabel="semivariance")
    panel.set_xlim(0 if vario.lag is None else None)


def diagnostics(validation: CrossValidation, ax: Any = None, *, per: float = 1) -> AxesLike:
    """Plot held-out values against their predictions, and the quantile residuals.

    Args:
        validation: the result of `cross_validate`.
        ax: up to four Matplotlib axes; by default those of a new figure. They get the values, a
            normal QQ plot of the residuals `pit`, their histogram and their map. A result that came
            through `jit` has no map.
        per: show rates per this much exposure, such as 100,000.

    Returns:
        The axes.
    """
    place = known_place(validation)
    ax = new_axes(4 if place else 3, 2 if place else 3) if ax is None else ax
    pit, panels = np.asarray(validation.pit, float), list(np.ravel(ax))
    scores = ndtri(pit.clip(1e-7, 1 - 1e-7))
    _against_predictions(panels[0], validation, per)
    for panel in panels[1:2]:
        ordered = np.sort(scores[~np.isnan(scores)])
        panel.scatter(ndtri((np.arange(len(ordered)) + 0.5) / len(ordered)), ordered, s=10)
        panel.axline((0, 0), slope=1, color="C3", linewidth=1)
        panel.set(title="Quantile residuals", xlabel="normal quantile", ylabel="residual")
    for panel in panels[2:3]:
        _histogram(panel, pit[~np.isnan(pit)])
    if place and len(panels) > 3:
        _residual_map(panels[3], place, scores)
    return ax


def _residual_map(panel: "Axes", place: Place, scores: np.ndarray) -> None:
    """Map the mean of each place's residuals."""
    places = Places.of(place)
    means = places.ratio(scores, np.ones(len(scores)))[places.of_row]
    style = scale(np.array([-3.0, 3.0]), breaks=[-2, -1, 1, 2], colours="RdBu_r")
    draw(place, means, panel, "Map of the residuals", "mean residual", style)


def _against_predictions(panel: "Axes", validation: CrossValidation, per: float) -> None:
    """Plot held-out values against their predictions, on square-root scales if those are skewed."""
    mean, observed = np.asarray(validation.mean) * per, np.asarray(validation.observed) * per
    exact = (
        np.full(len(mean), True)
        if validation.censored is None
        else ~np.asarray(validation.censored)
    )
    panel.scatter(mean[exact], observed[exact], s=10, alpha=0.6, linewidths=0)
    if not exact.all():
        label = "Suppressed, at the value expected within its bounds"
        dots = panel.scatter(mean[~exact], observed[~exact], 6, "0.7", label=label, zorder=0)
        add_legend(panel, [dots])
    ends = np.nanmin(mean), np.nanmax(mean)
    panel.plot(ends, ends, color="C3", linewidth=1)
    if is_skewed(mean) and not min(ends[0], np.nanmin(observed)) < 0:
        roots = (lambda x: np.sign(x) * np.abs(x) ** 0.5, lambda x: np.sign(x) * x**2)
        panel.set_xscale("function", functions=roots)
        panel.set_yscale("function", functions=roots)
        panel.autoscale()
        panel.locator_params(nbins=5)
    panel.set(title="Held-out values", xlabel="predicted", ylabel="observed")


def _histogram(panel: "Axes", pit: np.ndarray) -> None:
    """Plot residuals' histogram, with the lines that hold 95% of a uniform sample's bars."""
    bins = 10 if len(pit) < 1000 else 20
    expected = len(pit) / bins
    spread = 1.96 * (expected * (1 - 1 / bins)) ** 0.5
    panel.hist(pit, bins, range=(0, 1), edgecolor="white")
    panel.hlines([max(expected - spread, 0), expected + spread], 0, 1, "C3", "dashed", linewidth=1)
    panel.set(title="Distribution of the residuals", xlabel="quantile", ylabel="values")


def pair_scatter(
    residuals: Counts, edges: ArrayLike, variable: int | str = 0, ax: Any = None
) -> AxesLike:
    """Plot De Oliveira's (2013) check of a trend model, with a panel for each distance class.

    Each point is a pair of sites. Under the model they scatter about a line whose slope is the
    bin's semivariance, and whose intercept is the same in every bin. The line drawn has the
    regression estimator's slope. The fifth of the pairs with the most alike expected counts, whose
    points scatter without bound, is not shown.

    Args:
        residuals: the counts relative to their fitted trend, from `Trend.residuals`.
        edges: `(bins + 1,)` limits of the distance classes.
        variable: the index or the name of the variable.
        ax: Matplotlib axes, one for each bin; by default those of a new figure.

    Returns:
        The axes.
    """
    index, edges = variable_index(variable, residuals.names), np.asarray(edges, float)
    table, ax = table_of(residuals), new_axes(len(edges) - 1) if ax is None else ax
    rows = np.asarray(table.rows[index])[:: len(table.rows[index]) // 1500 + 1]
    expected, values = (np.asarray(x)[rows, index] for x in (table.weight, table.values))
    points, noise = (
        np.asarray(table.points)[rows],
        np.asarray(table.noise)[rows, index, index] * expected**2,
    )
    i, j = np.triu_indices(len(rows), 1)
    i, j = (x[~np.isclose(expected[i], expected[j], rtol=1e-6)] for x in (i, j))
    if not len(i):
        raise ValueError("this plot needs unequal expected counts, and all are the same")
    gap, h = (expected[i] - expected[j]) ** 2, np.linalg.norm(points[i] - points[j], axis=1)
    u = 2 * expected[i] * expected[j] / gap
    z = ((expected[i] * values[i] - expected[j] * values[j]) ** 2 - noise[i] - noise[j]) / gap
    slopes = np.asarray(variogram(residuals, edges=edges, estimator="regression").gamma)[
        :, index, index
    ]
    for panel, low, high, slope in zip(np.ravel(ax), edges, edges[1:], slopes, strict=False):
        inside, end = (h > low) & (h <= high), np.quantile(u, 0.8)
        panel.scatter(u[inside & (u <= end)], z[inside & (u <= end)], s=6, alpha=0.4)
        if inside.any():
            level = np.average((z - slope * u)[inside], weights=gap[inside] ** 2)
            panel.plot([0, end], [level, level + slope * end], color="C3")
        panel.set(xlabel="u", ylabel="Z", title=f"{low:g} to {high:g}: slope {slope:.3g}")
    return ax


def _short(count: float) -> str:
    """A count of 1 or more in a few characters, such as "85", "1.2k" or "34M"."""
    size, suffix = next(x for x in [(1e9, "G"), (1e6, "M"), (1e3, "k"), (1, "")] if count >= x[0])
    return (
        f"{count / size:.0f}{suffix}"
        if count >= 10 * size or size == 1
        else f"{count / size:.1f}{suffix}"
    )
