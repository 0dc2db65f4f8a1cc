"""The figure that a command draws: its maps, labelled in plain words, and any index.

An *index* is each map's mean or weighted total, with its interval.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import plot
from .._core.predictors.predictor import Predictor
from .._core.results.prediction import Prediction
from .._core.space.grid import Grid
from .._extras import require
from .._io.mapping.extent import areas_of, clipped
from .._io.mapping.maps import MapSeries, names_of_rows
from .._io.reading.table import Table, some_of, source_of
from ._axes import PLAIN
from ._colours import Breaks, scale
from ._draw import shape_of
from ._series import all_means, columns_for, last_time, small_maps

if TYPE_CHECKING:
    import geopandas as gpd

_MAX_PIXELS = 600
_MOST_VARIABLES = 48  # in one figure
_MOST_SHOWN, _MOST_STEPS = 24, 160  # times that are mapped, and those in a series
_WIDTH, _MARGINS = 11.0, (1.55, 0.85)  # inches: of the figure, and beside and below a map


class Words(NamedTuple):
    """The labels of a command's maps, and how their values are scaled and coloured.

    Attributes:
        title: what is mapped.
        legend: the label of the colour bar.
        per: the factor by which the predictions are multiplied, such as 100,000.
        relative: whether the values are relative risks.
        threshold: the value, per `per`, whose probability of exceedance is mapped; or None.
        breaks: the colour scale, as `plot.risk` takes it.
    """

    title: str
    legend: str
    per: float
    relative: bool
    threshold: float | None
    breaks: Breaks = None


class Picture(NamedTuple):
    """The predictions that a command draws, and what goes with them.

    Attributes:
        fitted: the fitted object.
        series: the plan of the maps, one for each time or level.
        words: their labels and their scale.
        found: the predictions, by the label of the time or level, and then by variable.
        borders: GeoPandas shapes to draw over the maps, or None.
    """

    fitted: Predictor
    series: MapSeries
    words: Words
    found: dict[str, dict[str, Prediction]]
    borders: "gpd.GeoSeries | None"

    @staticmethod
    def of(
        fitted: Predictor,
        series: MapSeries,
        words: Words,
        every: bool,
        borders: "gpd.GeoSeries | None",
    ) -> "Picture":
        """Predict the first or `every` variable. A grid is clipped to the data's areas, if any."""
        areas = areas_of(series.table) if isinstance(series.where, Grid) else None
        grid = _grid_to_draw(series.where, areas) if isinstance(series.where, Grid) else None

        def predict(
            given: Any, shapes: "Grid | gpd.GeoSeries | None", **terms: Any
        ) -> dict[str, Prediction]:
            targets = given if shapes is None else shapes
            if every:
                return fitted.predict_all(targets, **terms)
            return {fitted.data.names[0]: fitted.predict(targets, **terms)}

        found = {}
        for label, own in list(series.maps.items())[-_MOST_SHOWN * series.timed :]:
            later = series.timed and own.keywords["time"] > last_time(fitted.data)
            shapes = _shapes_to_fill(own.where) if isinstance(own.where, Table) else grid
            found[label + ", forecast" * bool(later)] = own.run(predict, shapes)
        return Picture(fitted, series, words, found, _joined(borders, areas))

    def names_of_rows(self) -> np.ndarray:
        """A name for each target of the last map, whose targets must not be a grid."""
        return names_of_rows(list(self.series.maps.values())[-1].where)  # type: ignore[arg-type]


def map_figure(
    picture: Picture, index: pd.DataFrame | None, followed: tuple[str, Table] | None
) -> Figure:
    """Draw the first variable's mean, its uncertainty and any probability of exceedance.

    For a series of maps it draws only the means, on one scale. Below those come any `index`, and
    the time series of a place that is `followed`, given as its name and its rows.
    """
    (fitted, series, words, _, borders), figure = picture, Figure(layout="constrained")
    found = {label: own[fitted.data.names[0]] for label, own in picture.found.items()}
    if series.each:
        below = _small_maps(figure, picture, found, (index is not None) + bool(followed))
        if index is not None:
            _index(below[0], index)
        if followed:
            _follow(below[-1], fitted, series, followed, words)
        return figure
    shared: dict[str, Any]
    count, shared = 2 + (words.threshold is not None), {"per": words.per, "borders": borders}
    axes = [figure.add_subplot(1, count, i + 1) for i in range(count)]
    text: dict[str, Any] = {"title": words.title, "label": words.legend, "relative": words.relative}
    plot.risk(found[""], axes[0], sites=fitted, breaks=words.breaks, **text, **shared)
    plot.uncertainty(found[""], axes[-1], label=words.legend, **shared)
    if words.threshold is not None:
        plot.exceedance(found[""], words.threshold, axes[1], **shared)
    arrange(figure, axes)
    return figure


def variables_figure(picture: Picture) -> Figure:
    """A small map of each variable's mean, each with a colour scale of its own."""
    (found,), words, figure = picture.found.values(), picture.words, Figure(layout="constrained")
    axes = [figure.add_subplot() for _ in range(min(len(found), _MOST_VARIABLES))]
    style: dict[str, Any]
    style = {"relative": words.relative, "breaks": words.breaks, "borders": picture.borders}
    for ax, prediction in zip(axes, found.values(), strict=False):
        plot.risk(prediction, ax, per=words.per, title=None, label="", **style)
        ax.set(xlabel="", ylabel="", xticks=[], yticks=[])
    ratio = float(np.clip(shape_of(axes[0]), 0.3, 4))
    rows = max(round((len(axes) / (0.6 * ratio + 0.5)) ** 0.5), 1)
    cells = figure.add_gridspec(rows, columns := -(-len(axes) // rows))
    for i, ax in enumerate(axes):
        ax.set_subplotspec(cells[i])
    width = 1.6 / ratio**0.75
    figure.set_size_inches(columns * (width + 0.8), rows * (width * ratio + 0.4) + 0.4)
    some = f" (the first {len(axes)} of {len(found)} variables)" * (len(axes) < len(found))
    figure.suptitle(", ".join(filter(None, [words.title, words.legend])) + some, **PLAIN)
    return figure


def arrange(figure: Figure, axes: list[Axes]) -> None:
    """Lay out maps to fill a figure: tall ones side by side, and wide ones two or one to a row."""
    ratio = np.clip(shape_of(axes[0]), 0.2, 2.2)
    columns = len(axes) if ratio > 1.2 else min(len(axes), 2 if ratio > 0.3 else 1)
    lead = len(axes) % columns  # a first map that has a row to itself
    rows = -(-len(axes) // columns)
    width = min(_WIDTH / columns - _MARGINS[0], 5.5 / ratio)
    heights = [min(width * 1.7, 5.5 / ratio) * ratio] * lead + [width * ratio] * (rows - lead)
    cells = figure.add_gridspec(rows, columns, height_ratios=heights)
    for i, ax in enumerate(axes):
        ax.set_subplotspec(cells[0, :] if i < lead else cells[i + lead])
        if i >= lead and (i + lead) % columns:  # its label would meet its neighbour's colour bar
            ax.set_ylabel("")
    if not lead:  # the constrained layout leaves too little room beside maps of a fixed aspect
        figure.set_layout_engine("compressed")
    legends = 0.3 * any(ax.get_legend() for ax in axes)
    figure.set_size_inches(
        columns * (width + _MARGINS[0]), sum(heights) + rows * _MARGINS[1] + legends
    )


def _small_maps(
    figure: Figure, picture: Picture, found: dict[str, Prediction], more: int
) -> list[Axes]:
    """Draw a map for each time or level, and return axes for so many `more` pictures below."""
    rows = -(-len(found) // (columns := columns_for(len(found))))
    cells = figure.add_gridspec(rows + more, columns)
    axes = [figure.add_subplot(cells[i]) for i in range(len(found))]
    words = picture.words
    style = scale(all_means(found) * words.per, words.relative, words.breaks)
    small_maps(found, axes, words.per, words.legend, style, picture.fitted, picture.borders)
    _share_legend(figure, axes)
    figure.suptitle(words.title, **PLAIN)
    height = np.clip(shape_of(axes[0]), 0.3, 2) * (_WIDTH - 1.5) / columns
    cells.set_height_ratios([height] * rows + [2] * more)
    figure.set_size_inches(_WIDTH, rows * (height + 0.3) + 1 + 2.9 * more)
    return [figure.add_subplot(cells[rows + i, :]) for i in range(more)]


def _share_legend(figure: Figure, axes: list[Axes]) -> None:
    """Replace the legends of several maps by one, below them all."""
    keys: dict[str, Any] = {}
    for legend in filter(None, (ax.get_legend() for ax in axes)):
        keys |= {y.get_text(): x for x, y in zip(legend.legend_handles, legend.texts, strict=True)}
        legend.remove()
    if keys:
        style: dict[str, Any] = {"ncols": len(keys), "fontsize": "small", "frameon": False}
        figure.legend(keys.values(), keys, loc="outside lower center", **style)


def _follow(
    ax: Axes, fitted: Predictor, series: MapSeries, followed: tuple[str, Table], words: Words
) -> None:
    """Plot the time series of one place, over at most its last `_MOST_STEPS` times."""
    name, rows = followed
    last = np.asarray(source_of(rows).kept)[np.argsort(rows.time)[-_MOST_STEPS:]]  # type: ignore[arg-type]
    found = series.whole(some_of(series.table, last)).run(fitted.predict)
    plot.series(found, ax, per=words.per, title=name, label=words.legend, sites=fitted)


def _index(ax: Axes, index: pd.DataFrame) -> None:
    """Plot an index with its 95% intervals, against the labels in its first column."""
    labels = index.iloc[:, 0]
    numbers = pd.to_numeric(labels, errors="coerce")
    x = np.arange(len(labels)) if numbers.isna().any() else numbers.to_numpy()
    gaps = np.abs([index["mean"] - index["lower"], index["upper"] - index["mean"]])
    ax.errorbar(x, index["mean"], gaps, fmt="o", color="0.15", capsize=3)
    step = -(-len(x) // (16 if labels.str.len().max() < 6 else 8))
    ax.set_xticks(x[::step], labels[::step], **PLAIN)
    ax.set_ylim(bottom=min(index["lower"].min(), 0))
    ax.set_title("Index, with its 95% interval")
    ax.set_ylabel(index.attrs["unit"], **PLAIN)


def _joined(
    borders: "gpd.GeoSeries | None", areas: "gpd.GeoSeries | None"
) -> "gpd.GeoSeries | None":
    """A user's borders and the data's areas as one GeoSeries. Either may be None."""
    if borders is None or areas is None:
        return areas if borders is None else borders
    if borders.crs and areas.crs:
        borders = borders.to_crs(areas.crs)
    shapes = [*borders.to_numpy(), *areas.to_numpy()]
    return require("geopandas").GeoSeries(shapes, crs=areas.crs or borders.crs)


def _grid_to_draw(grid: Grid, areas: "gpd.GeoSeries | None") -> Grid:
    """A grid no finer than a picture can show. If it has no mask, it is clipped to any `areas`."""
    step = -(-max(grid.shape) // _MAX_PIXELS)
    rows, columns = (-(-size // step) for size in grid.shape)
    grid = Grid(grid.bounds, (rows, columns), mask=grid.mask, crs=grid.crs)
    return grid if areas is None or grid.mask is not None else clipped(grid, areas)


def _shapes_to_fill(where: Table) -> "gpd.GeoSeries | None":
    """The polygons of some rows, or None if their targets are to be drawn as they are."""
    source = source_of(where)
    plain = source.sites.axes or source.columns.support is not None
    return None if plain else where.shapes


def save(figure: Figure, path: Path) -> None:
    """Save a figure. A vector format keeps its text as text, which a journal's tools can edit."""
    from matplotlib import rc_context

    with rc_context({"svg.fonttype": "none", "pdf.fonttype": 42}):
        figure.savefig(path, dpi=200, bbox_inches="tight")
