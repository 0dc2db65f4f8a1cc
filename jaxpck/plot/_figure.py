"""The picture of a run: its maps, in plain words, and its index if it has one."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .. import plot
from .._core.predictors.predictor import Predictor
from .._core.results.prediction import Prediction
from .._core.space.grid import Grid
from .._io.mapping.maps import Series
from .._io.reading.table import Table, some_of, source_of
from ._axes import PLAIN
from ._draw import shape_of
from ._series import columns_for, last_time, small_maps

_MAX_PIXELS = 600
_MOST_VARIABLES = 48  # in one figure
_MOST_SHOWN, _MOST_STEPS = 24, 160  # times that are mapped, and those in a series
_WIDTH, _MARGINS = 11.0, (1.55, 0.85)  # inches: of the figure, and beside and below a map


class Words(NamedTuple):
    """What is mapped, and how its values are to be read."""

    title: str
    legend: str
    per: float
    relative: bool
    threshold: float | None


def map_figure(
    fitted: Predictor,
    series: Series,
    words: Words,
    index: pd.DataFrame | None,
    followed: tuple[str, Table] | None,
) -> Figure:
    """The mean, its uncertainty and any exceedance; or of several maps, the means on one scale.

    Below those come any index, and the series of a place that is `followed`.
    """
    figure, found = Figure(layout="constrained"), {}
    for label, own in list(series.maps.items())[-_MOST_SHOWN * series.timed :]:
        targets = _targets(own.where)
        label += ", forecast" * bool(series.timed and own.keywords["time"] > last_time(fitted.data))
        found[label] = own.run(
            lambda given, at=targets, **terms: fitted.predict(given if at is None else at, **terms)
        )
    if series.each:
        below = _small_maps(figure, fitted, found, words, (index is not None) + bool(followed))
        if index is not None:
            _index(below[0], index)
        if followed:
            _follow(below[-1], fitted, series, followed, words)
        return figure
    count, per = 2 + (words.threshold is not None), words.per
    axes = [figure.add_subplot(1, count, i + 1) for i in range(count)]
    text: dict[str, Any] = {"title": words.title, "label": words.legend, "relative": words.relative}
    plot.risk(found[""], axes[0], per=per, sites=fitted, **text)
    plot.uncertainty(found[""], axes[-1], per=per, label=words.legend)
    if words.threshold is not None:
        plot.exceedance(found[""], words.threshold, axes[1], per=per)
    arrange(figure, axes)
    return figure


def variables_figure(fitted: Predictor, series: Series, words: Words) -> Figure:
    """A small map of each variable's mean, each with a colour scale of its own."""
    (own,), figure = series.maps.values(), Figure(layout="constrained")
    targets = _targets(own.where)
    found = own.run(
        lambda given, **terms: fitted.predict_all(given if targets is None else targets, **terms)
    )
    axes = [figure.add_subplot() for _ in range(min(len(found), _MOST_VARIABLES))]
    for ax, (name, prediction) in zip(axes, found.items(), strict=False):
        plot.risk(prediction, ax, per=words.per, title=name, label="", relative=words.relative)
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


def arrange(figure: Figure, axes: list[Any]) -> None:
    """Tall maps stand side by side, and wide ones two to a row, in a figure that they fill."""
    ratio = np.clip(shape_of(axes[0]), 0.2, 2.2)
    columns = len(axes) if ratio > 1.2 else min(len(axes), 2)
    lead = len(axes) % columns  # a first map that has a row to itself
    rows = -(-len(axes) // columns)
    width = min(_WIDTH / columns - _MARGINS[0], 5.5 / ratio)
    heights = [min(width * 1.7, 5.5 / ratio) * ratio] * lead + [width * ratio] * (rows - lead)
    cells = figure.add_gridspec(rows, columns, height_ratios=heights)
    for i, ax in enumerate(axes):
        ax.set_subplotspec(cells[0, :] if i < lead else cells[i + lead])
    figure.set_size_inches(columns * (width + _MARGINS[0]), sum(heights) + rows * _MARGINS[1])


def _small_maps(
    figure: Figure,
    fitted: Predictor,
    found: dict[str, Prediction],
    words: Words,
    more: int,
) -> list[Any]:
    """Returns axes for so many `more` pictures below."""
    rows = -(-len(found) // (columns := columns_for(len(found))))
    cells = figure.add_gridspec(rows + more, columns)
    axes = [figure.add_subplot(cells[i]) for i in range(len(found))]
    small_maps(found, axes, words.per, words.legend, words.relative, fitted)
    figure.suptitle(words.title, **PLAIN)
    height = np.clip(shape_of(axes[0]), 0.3, 2) * (_WIDTH - 1.5) / columns
    cells.set_height_ratios([height] * rows + [2] * more)
    figure.set_size_inches(_WIDTH, rows * (height + 0.3) + 0.7 + 2.7 * more)
    return [figure.add_subplot(cells[rows + i, :]) for i in range(more)]


def _follow(
    ax: Any, fitted: Predictor, series: Series, followed: tuple[str, Table], words: Words
) -> None:
    name, rows = followed
    last = np.asarray(source_of(rows).kept)[np.argsort(rows.time)[-_MOST_STEPS:]]  # type: ignore[arg-type]
    found = series.whole(some_of(series.table, last)).run(fitted.predict)
    plot.series(found, ax, per=words.per, title=name, label=words.legend, sites=fitted)


def _index(ax: Any, index: pd.DataFrame) -> None:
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


def _targets(where: Grid | Table) -> Any:
    """A grid no finer than a picture can show, or shapes to fill, or else None."""
    if isinstance(where, Grid):
        step = -(-max(where.shape) // _MAX_PIXELS)
        rows, columns = (-(-size // step) for size in where.shape)
        return Grid(where.bounds, (rows, columns), mask=where.mask, crs=where.crs)
    source = source_of(where)
    plain = source.sites.axes or source.columns.support is not None
    return None if plain else where.shapes


def save(figure: Figure, path: Path) -> None:
    """With its text as text, which a journal's tools can edit."""
    from matplotlib import rc_context

    with rc_context({"svg.fonttype": "none", "pdf.fonttype": 42}):
        figure.savefig(path, dpi=200, bbox_inches="tight")
