"""Pictures of several maps, and of one place over time."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.basics.checks import variable_index
from .._core.data.base import Data, row_table_of, sites_of
from .._core.predictors.predictor import Predictor
from .._core.results.prediction import Prediction, place_of
from .._core.results.targets import Targets
from ._axes import PLAIN, AxesLike, new_axes
from ._colours import Breaks, Style, scale
from ._draw import colour_bar, draw, unit_of
from ._overlays import add_legend

if TYPE_CHECKING:
    import geopandas as gpd
    from matplotlib.axes import Axes


def maps(
    predictions: Sequence[Prediction] | Mapping[str, Prediction],
    ax: Any = None,
    *,
    per: float = 1,
    label: str | None = None,
    relative: bool = False,
    breaks: Breaks = None,
    borders: "gpd.GeoSeries | None" = None,
) -> AxesLike:
    """Draw small maps of several predictions' means, on one colour scale.

    Args:
        predictions: a sequence, whose maps are titled with their times or else their positions, or
            a mapping from titles to predictions.
        ax: Matplotlib axes, one for each prediction; by default those of a new figure.
        per: show rates per this much exposure, such as 100,000.
        label: the colour bar's label; by default it follows from `per` and `relative`.
        relative: True for relative risks, which get a logarithmic scale that is centred on 1.
        breaks: the colour scale: "linear", "log", "quantiles", or the values between classes, per
            `per`. By default it is logarithmic if the means are skewed.
        borders: GeoPandas polygons or lines to draw over each map.

    Returns:
        The axes.
    """
    if not isinstance(predictions, Mapping):
        times = [place_of(x).time for x in predictions]
        titles = [x.labels[0] if x else str(i) for i, x in enumerate(times)]
        if len(set(titles)) < len(titles):
            raise ValueError("some predictions are of the same time: give a mapping from titles")
        predictions = dict(zip(titles, predictions, strict=True))
    ax = new_axes(len(predictions), columns_for(len(predictions))) if ax is None else ax
    label = ("relative risk" if relative else unit_of(per)) if label is None else label
    style = scale(all_means(predictions) * per, relative, breaks)
    small_maps(predictions, list(np.ravel(ax)), per, label, style, None, borders)
    return ax


def columns_for(count: int) -> int:
    """The number of columns that `count` small maps fill best."""
    usual = 3 if count <= 9 else 4 if count <= 16 else 6
    options = range(3 if count <= 12 else 4, 6 if count <= 12 else 7)
    return count if count <= 5 else min(options, key=lambda x: (-count % x, abs(x - usual)))


def all_means(found: Mapping[str, Prediction]) -> np.ndarray:
    """The means of several predictions, end to end."""
    return np.concatenate([np.ravel(x.mean) for x in found.values()])


def small_maps(
    found: Mapping[str, Prediction],
    axes: "list[Axes]",
    per: float,
    label: str,
    style: Style,
    sites: Predictor | None,
    borders: "gpd.GeoSeries | None",
) -> None:
    """Map each mean on its axes, with one colour bar. Of grids, only the first shows `sites`."""
    columns = columns_for(len(found))
    for i, (ax, (title, prediction)) in enumerate(zip(axes, found.items(), strict=True)):
        own = None if i and axes[0].images else sites
        values = np.asarray(prediction.mean) * per
        draw(place_of(prediction), values, ax, title, None, style, own, borders)
        ax.set(xlabel="", ylabel="")
        ax.tick_params(
            labelsize="small", labelleft=not i % columns, labelbottom=i >= len(axes) - columns
        )
    colour_bar(axes[columns - 1], all_means(found) * per, label, style)


def last_time(data: Data, variable: int = 0) -> Any:
    """The time of a variable's last observation."""
    return data.time[np.asarray(sites_of(data).seen[variable])].max()


def series(
    prediction: Prediction,
    ax: "Axes | None" = None,
    *,
    per: float = 1,
    title: str = "Prediction",
    label: str | None = None,
    sites: Predictor | None = None,
    variable: int | str = 0,
) -> "Axes":
    """Plot the mean and its 95% interval over time, at one place.

    Args:
        prediction: a prediction at one place, with a time for each target.
        ax: Matplotlib axes; by default those of a new figure.
        per: show rates per this much exposure, such as 100,000.
        title: the plot's title.
        label: the label of the vertical axis; by default it follows from `per`.
        sites: the fitted object. What it observed at that place is then shown too.
        variable: the index or the name of the variable whose observations are shown.

    Returns:
        The axes.
    """
    place, ax = place_of(prediction), new_axes(1) if ax is None else ax
    if place.time is None or np.ndim(place.time.values) != 1 or np.ptp(place.coords, axis=0).any():
        raise ValueError("a series needs a prediction at one place, with a time for each target")
    order = np.argsort(place.time.values)
    times = place.time.shown[order]
    mean, *bounds = (np.asarray(x)[order] * per for x in (prediction.mean, *prediction.interval()))
    ax.fill_between(times, *bounds, color="C3", alpha=0.25, linewidth=0, label="95% interval")
    ax.plot(times, mean, "C3", linewidth=1.2, label="Estimate")
    if sites is not None:
        data: Any  # only counts have `at_most`
        data, index = sites.data, variable_index(variable, sites.data.names)
        own, table = sites_of(data), row_table_of(data)
        point = Targets.of(place.targets, own.frame).points(slice(0, 1))[0]
        here = (np.asarray(own.points)[:, :-1] == point).all(axis=1)
        here &= np.asarray(table.observed)[:, index] & (data.time >= times[0])
        if getattr(data, "at_most", None) is not None:  # a censored count has no rate to show
            here &= np.isnan(np.asarray(data.at_most)[:, index])
        rates = np.asarray(table.values)[:, index] * per
        shown = here & (data.time <= times[-1])
        ax.scatter(data.time[shown], rates[shown], 7, "0.15", label="Observed", zorder=3)
        if (last := last_time(data, index)) < times[-1]:
            ax.axvline(last, color="0.4", linestyle=":", linewidth=1, label="End of the data")
    ax.set_title(title, **PLAIN)
    ax.set_ylabel(unit_of(per) if label is None else label, **PLAIN)
    ax.set_xlabel("time")
    ax.margins(x=0.01)
    if times.dtype.kind in "if" and (times == np.round(times)).all():
        ax.locator_params("x", integer=True)
        ax.ticklabel_format(axis="x", useOffset=False)
    add_legend(ax, ax.get_legend_handles_labels()[0], 4)
    return ax
