"""Maps of predictions, rates and relative risks."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.basics.checks import variable_index
from .._core.data.counts import Counts, trend_of
from .._core.predictors.predictor import own_targets
from .._core.results.export import Place
from .._core.results.prediction import Prediction, place_of, variance_of
from .._core.space.crs import as_crs, is_lonlat
from .._core.space.grid import Grid
from .._extras import require
from ._axes import PLAIN, new_axes
from ._places import Places

if TYPE_CHECKING:
    from ..bayes import Posterior


def risk(prediction: Prediction, ax: Any = None, *, per: float = 1) -> Any:
    """A map of the predicted mean."""
    return _map(
        place_of(prediction), prediction.mean * per, ax, "Prediction", _unit(per), cmap="YlOrRd"
    )


def uncertainty(prediction: Prediction, ax: Any = None, *, per: float = 1) -> Any:
    """A map of the prediction's standard deviation."""
    deviation = np.sqrt(variance_of(prediction)) * per
    return _map(place_of(prediction), deviation, ax, "Standard deviation", _unit(per), cmap="Blues")


def exceedance(prediction: Prediction, threshold: float, ax: Any = None, *, per: float = 1) -> Any:
    """A map of the probability that the risk is above `threshold`, itself per `per`."""
    chance, title = (
        prediction.exceedance(threshold / per),
        f"Probability above {threshold:g}",
    )
    return _map(
        place_of(prediction), chance, ax, title, "probability", cmap="RdBu_r", vmin=0, vmax=1
    )


def rates(
    cokriger: Any,
    variable: int | str = 0,
    ax: Any = None,
    *,
    per: float = 1,
    shapes: Any = None,
    covariates: Any = None,
    drift: Any = None,
) -> Any:
    """Raw beside smoothed rates at the data's sites, on two axes with one colour scale.

    `shapes` are GeoPandas polygons, one for each row of the data, to draw in place of dots.
    `covariates` or `drift` are the sites' own, if `predict` needs them.
    The raw rate of rows at one place is their summed counts over their summed exposure.
    """
    data, index = cokriger.data, variable_index(variable, cokriger.data.names)
    terms = {k: v for k, v in [("covariates", covariates), ("drift", drift)] if v is not None}
    ax = new_axes(2) if ax is None else ax
    place = Place(data.coords if shapes is None else shapes, data.crs)
    places = _places(place, len(data.coords))
    raw = places.ratio(*_raw(data, index))[places.of_row] * per
    smoothed = (
        np.asarray(cokriger.predict(own_targets(cokriger), index, variance=False, **terms).mean)
        * per
    )
    # A few tiny populations would otherwise take up the whole colour scale.
    once = np.unique(places.of_row, return_index=True)[1]
    low, high = np.nanpercentile(np.concatenate([raw[once], smoothed[once]]), [1, 99])
    for panel, values, title in zip(
        np.ravel(ax), (raw, smoothed), ("Raw", "Smoothed"), strict=True
    ):
        _map(place, values, panel, title, _unit(per), cmap="YlOrRd", vmin=low, vmax=high)
    return ax


def _raw(data: Any, index: int) -> tuple[np.ndarray, np.ndarray]:
    """The numerator and the denominator of each row's raw value."""
    if not isinstance(data, Counts):
        return np.asarray(data.values, float)[:, index], np.ones(len(data.values))
    trend = 1 if trend_of(data) is None else np.asarray(trend_of(data))
    expected = np.asarray(data.exposure, float) * trend
    return np.asarray(data.counts, float)[:, index], expected[:, index]


def _places(place: Place, rows: int) -> Places:
    if len((places := Places.of(place)).of_row) != rows:
        raise ValueError(f"shapes must have one for each of {rows} rows, got {len(places.of_row)}")
    return places


def relative_risks(posterior: "Posterior", shapes: Any, ax: Any = None, *, crs: Any = None) -> Any:
    """Each disease's mean relative risk and its probability above 1, then any shared component.

    `shapes` are polygons or coordinates, one for each row. `ax` holds four or five axes.
    """
    from matplotlib.colors import LogNorm

    table, place = posterior.to_frame(), Place(shapes, as_crs(crs))
    ax = new_axes(4 + (posterior.shared is not None), 2) if ax is None else ax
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


def _map(place: Place, values: Any, ax: Any, title: str, label: str, **style: Any) -> Any:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    ax, values, where = new_axes(1) if ax is None else ax, np.asarray(values), place.targets
    if not isinstance(where, Grid):
        places = _places(place, len(values))
        drawn, values = places.drawn, places.mean(values)
    low, high = style.pop("vmin", np.nanmin(values)), style.pop("vmax", np.nanmax(values))
    norm, lonlat = style.setdefault("norm", Normalize(low, high)), is_lonlat(place.own_crs)
    if isinstance(where, Grid):
        west, south, east, north = where.bounds
        ax.imshow(values, extent=(west, east, south, north), **style)
    elif drawn.dtype == object:
        _fill(ax, drawn, values, style)
    else:
        x, y = drawn.T
        size, edge = np.clip(8000 / len(x), 1, 50), 0.3 if len(x) < 2000 else 0
        order = np.argsort(values)
        ax.scatter(
            x[order], y[order], size, values[order], edgecolors="0.5", linewidths=edge, **style
        )
    stretch = 1 / max(np.cos(np.radians(np.mean(ax.get_ylim()))), 0.1) if lonlat else 1
    ax.set_title(title, **PLAIN)
    ax.set(xlabel=place.axes[0], ylabel=place.axes[1], aspect=stretch)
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


def _fill(ax: Any, shapes: np.ndarray, values: np.ndarray, style: dict[str, Any]) -> None:
    """Where polygons overlap, those without a value lie lowest, and then the largest."""
    layer = require("geopandas").GeoDataFrame({"value": values}, geometry=shapes)
    layer = layer.iloc[np.argsort(-layer.area.to_numpy(), kind="stable")]
    layer = layer[layer.length.notna() & ~layer.is_empty]
    lines, known = {"edgecolor": "0.5", "linewidth": 0.2}, layer["value"].notna()
    if not known.all():
        layer[~known].plot(ax=ax, color="0.9", **lines)
    if known.any():
        layer[known].plot("value", ax=ax, **lines, **style)


def _unit(per: float) -> str:
    return "" if per == 1 else f"per {per:,.10g}"
