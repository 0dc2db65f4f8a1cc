"""Pictures, drawn with Matplotlib. Each function takes optional axes and returns them.

`per` rescales rates, as in "per 100,000". Maps are drawn as the prediction's targets
were given: an image for a `Grid`, filled shapes for polygons, and dots for points.
"""

from itertools import combinations
from textwrap import fill
from typing import Any

import numpy as np
from scipy.special import ndtri

from ._core.checks import variable_index
from ._core.counts import Counts
from ._core.crs import as_crs, is_lonlat
from ._core.export import Place
from ._core.grid import Grid
from ._core.lmc import LMC
from ._core.prediction import Prediction
from ._core.validation import CrossValidation
from ._core.variogram import Variogram, variogram
from .bayes import Posterior

__all__ = [
    "diagnostics",
    "exceedance",
    "pair_scatter",
    "rates",
    "relative_risks",
    "risk",
    "uncertainty",
    "variograms",
]


def variograms(
    vario: Variogram, model: LMC | None = None, ax: Any = None, *, per: float = 1
) -> Any:
    """Each direct and then each cross variogram, with its pair counts and the model's curve.

    `ax` holds `p (p + 1) / 2` axes.
    """
    names = vario.names
    panels = [(a, a) for a in range(len(names))] + list(combinations(range(len(names)), 2))
    ax = _axes(len(panels)) if ax is None else ax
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
                if vario._averaging is not None:
                    panel.plot(h, curve, "C3--", label="model at points")
                    at, curve = (
                        x[counts > 0],
                        np.asarray(vario._expected(model))[counts > 0, a, b] * per**2,
                    )
                    label = "averaged over the areas"
                if (a, b) in vario.pseudo and counts.any():  # it has a free intercept
                    curve += np.average(
                        (y - np.interp(x, at, curve))[counts > 0], weights=(counts / x)[counts > 0]
                    )
                style = {"color": "C3", "label": label} if direction is None else {"color": f"C{k}"}
                panel.plot(at, curve, **style)
        if panel.get_legend_handles_labels()[0]:
            panel.legend(fontsize="small")
        panel.axhline(0, color="0.7", linewidth=0.8)
        panel.margins(y=0.1)
        title = fill(
            names[a]
            if a == b
            else f"{names[a]} x {names[b]}" + " (pseudo)" * ((a, b) in vario.pseudo),
            34,
        )
        panel.set_title(title, parse_math=False, size="medium")
        unit = f" ({vario.distance_unit}s)" if vario.distance_unit in ("metre", "kilometre") else ""
        panel.set(xlabel=f"distance{unit}", ylabel="semivariance", xlim=(0, None))
    return ax


def risk(prediction: Prediction, ax: Any = None, *, per: float = 1) -> Any:
    """A map of the predicted mean."""
    return _map(
        prediction._place(), prediction.mean * per, ax, "Prediction", _unit(per), cmap="YlOrRd"
    )


def uncertainty(prediction: Prediction, ax: Any = None, *, per: float = 1) -> Any:
    """A map of the prediction's standard deviation."""
    deviation = np.sqrt(prediction._variance()) * per
    return _map(prediction._place(), deviation, ax, "Standard deviation", _unit(per), cmap="Blues")


def exceedance(prediction: Prediction, threshold: float, ax: Any = None, *, per: float = 1) -> Any:
    """A map of the probability that the risk is above `threshold`, itself per `per`."""
    chance, title = (
        prediction.exceedance(threshold / per),
        f"Probability above {threshold:g}",
    )
    return _map(
        prediction._place(), chance, ax, title, "probability", cmap="RdBu_r", vmin=0, vmax=1
    )


def rates(
    cokriger: Any,
    variable: int | str = 0,
    ax: Any = None,
    *,
    per: float = 1,
    shapes: Any = None,
    **terms: Any,
) -> Any:
    """Raw beside smoothed rates at the data's sites, on two axes with one colour scale.

    `shapes` are GeoPandas polygons, one for each row of the data, to draw in place of dots.
    `terms` are the sites' `covariates` or `drift`, if `predict` needs them.
    """
    data, index = cokriger.data, variable_index(variable, cokriger.data.names)
    table, ax = data._table(), _axes(2) if ax is None else ax
    raw = np.where(table.observed[:, index], table.values[:, index], np.nan) * per
    smoothed = (
        np.asarray(cokriger.predict(cokriger._own_targets(), index, variance=False, **terms).mean)
        * per
    )
    # A few tiny populations would otherwise take up the whole colour scale.
    low, high = np.nanpercentile(np.concatenate([raw, smoothed]), [1, 99])
    place = Place(data.coords if shapes is None else shapes, data.crs)
    for panel, values, title in zip(
        np.ravel(ax), (raw, smoothed), ("Raw", "Smoothed"), strict=True
    ):
        _map(place, values, panel, title, _unit(per), cmap="YlOrRd", vmin=low, vmax=high)
    return ax


def relative_risks(posterior: Posterior, areas: Any, ax: Any = None, *, crs: Any = None) -> Any:
    """Each disease's mean relative risk and its probability above 1, then any shared component.

    `areas` are polygons or coordinates, one for each row. `ax` holds four or five axes.
    """
    from matplotlib.colors import LogNorm

    table, place = posterior.to_frame(), Place(areas, as_crs(crs))
    ax = _axes(4 + (posterior.shared is not None), 2) if ax is None else ax
    panels = iter(np.ravel(ax))

    def ratios(values: Any, title: str, label: str) -> None:
        end = np.exp(min(np.abs(np.log(values)).max(), np.log(20)))
        _map(place, values, next(panels), title, label, cmap="RdBu_r", norm=LogNorm(1 / end, end))

    for name in posterior.names:
        ratios(table[f"{name}_mean"], name, "relative risk")
        chance, style = table[f"{name}_exceedance"], {"cmap": "RdBu_r", "vmin": 0, "vmax": 1}
        _map(place, chance, next(panels), f"{name}: probability above 1", "probability", **style)
    if posterior.shared is not None:
        ratios(np.exp(table["shared"]), "Shared component", "factor")
    return ax


def diagnostics(validation: CrossValidation, ax: Any = None, *, per: float = 1) -> Any:
    """On two axes: held-out rates against predictions, and residuals against normal scores."""
    ax = _axes(2) if ax is None else ax
    (first, second), residuals = np.ravel(ax), np.sort(np.asarray(validation.standardized))
    residuals = residuals[~np.isnan(residuals)]
    first.scatter(validation.mean * per, validation.observed * per, s=10, alpha=0.6)
    first.set(title="Held-out sites", xlabel="predicted", ylabel="observed")
    second.scatter(ndtri((np.arange(len(residuals)) + 0.5) / len(residuals)), residuals, s=10)
    second.set(title="Standardised residuals", xlabel="normal score", ylabel="residual")
    for panel in (first, second):
        middle = np.mean(panel.get_xlim())
        panel.axline((middle, middle), slope=1, color="C3", linewidth=1)
    return ax


def pair_scatter(residuals: Counts, edges: Any, variable: int | str = 0, ax: Any = None) -> Any:
    """De Oliveira's (2013) check of a trend model, on one of the axes `ax` for each bin.

    Each point is a pair of sites. Under the model they scatter about a line whose slope
    is the bin's semivariance, and whose intercept is the same in every bin. The line
    drawn has the regression estimator's slope. The fifth of the pairs with the most alike
    expected counts, whose points scatter without bound, is not shown.
    """
    index, edges = variable_index(variable, residuals.names), np.asarray(edges, float)
    table, ax = residuals._table(), _axes(len(edges) - 1) if ax is None else ax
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


def _map(place: Place, values: Any, ax: Any, title: str, label: str, **style: Any) -> Any:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    ax, values, where = _axes(1) if ax is None else ax, np.asarray(values), place.targets
    low, high = style.pop("vmin", np.nanmin(values)), style.pop("vmax", np.nanmax(values))
    norm, lonlat = style.setdefault("norm", Normalize(low, high)), is_lonlat(place.own_crs)
    if isinstance(where, Grid):
        west, south, east, north = where.bounds
        ax.imshow(values, extent=(west, east, south, north), **style)
    elif hasattr(where, "geom_type") and where.geom_type.str.contains("Polygon").any():
        shapes = where.geometry.to_frame().assign(value=values)
        shapes.plot(
            "value", ax=ax, edgecolor="0.5", linewidth=0.2, missing_kwds={"color": "0.9"}, **style
        )
    else:
        x, y = np.pad(place.coords, [(0, 0), (0, 1)])[:, :2].T
        x = x % 360 if lonlat and np.ptp(x % 360) < np.ptp(x) - 1 else x
        size, edge = np.clip(8000 / len(x), 1, 50), 0.3 if len(x) < 2000 else 0
        order = np.argsort(values)
        ax.scatter(
            x[order], y[order], size, values[order], edgecolors="0.5", linewidths=edge, **style
        )
    stretch = 1 / max(np.cos(np.radians(np.mean(ax.get_ylim()))), 0.1) if lonlat else 1
    ax.set(title=title, xlabel=place.axes[0], ylabel=place.axes[1], aspect=stretch)
    ax.locator_params(nbins=5)
    beyond = np.nanmin(values) < norm.vmin, np.nanmax(values) > norm.vmax
    extend = ["neither", "min", "max", "both"][beyond[0] + 2 * beyond[1]]
    bar = ax.figure.colorbar(ScalarMappable(**style), ax=ax, label=label, shrink=0.8, extend=extend)
    if bar.ax.get_yscale() == "log":
        steps = [1.1, 1.25, 1.5, 2] if norm.vmax < 3 else [2, 5, 10, 20]
        ticks = [1, *(x for step in steps if step <= norm.vmax for x in (1 / step, step))]
        bar.set_ticks(ticks, labels=[f"{tick:.3g}" for tick in ticks])
        bar.minorticks_off()
    return ax


def _unit(per: float) -> str:
    return "" if per == 1 else f"per {per:,.10g}"


def _short(count: float) -> str:
    size, suffix = next(x for x in [(1e9, "G"), (1e6, "M"), (1e3, "k"), (1, "")] if count >= x[0])
    return (
        f"{count / size:.0f}{suffix}"
        if count >= 10 * size or size == 1
        else f"{count / size:.1f}{suffix}"
    )


def _axes(count: int, columns: int = 3) -> Any:
    from matplotlib import pyplot

    columns = min(count, columns)
    rows = -(-count // columns)
    figure = pyplot.figure(figsize=(4.8 * columns, 4 * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    return axes[0] if count == 1 else np.array(axes)
