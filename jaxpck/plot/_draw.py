"""One map on one pair of axes: an image, polygons or dots, with its colour bar."""

from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.basics.aliases import Numbers
from .._core.results.export import Place
from .._core.space.crs import is_lonlat
from .._core.space.grid import Grid, lattice_of, on_lattice
from .._extras import require
from ._axes import PLAIN, new_axes
from ._colours import Style, shown, ticks
from ._overlays import add_borders, line_width, mark_sites, mark_unpublished, short_unit
from ._places import Places

if TYPE_CHECKING:
    import geopandas as gpd
    import pandas as pd
    from matplotlib.axes import Axes

    from .._core.predictors.predictor import Predictor

_FEWEST_CELLS = 200  # so many points on a lattice, or more, are drawn as cells and not as dots


def unit_of(per: float) -> str:
    """The label of rates that were multiplied by `per`."""
    return "" if per == 1 else f"per {per:,.10g}"


def places_of(place: Place, rows: int) -> Places:
    """The distinct places of targets that are not a grid. The targets must number `rows`."""
    if len((places := Places.of(place)).of_row) != rows:
        raise ValueError(f"shapes must have one for each of {rows} rows, got {len(places.of_row)}")
    return places


class MapLayout:
    """The layout of a map's targets: as the cells of a `grid`, or else as their `places`."""

    def __init__(self, place: Place, rows: int) -> None:
        self.grid = place.targets if isinstance(place.targets, Grid) else None
        self.places = places_of(place, rows) if self.grid is None else None
        self._cells = None
        if self.places and self.places.drawn.dtype != object:
            many = len(self.places.drawn) >= _FEWEST_CELLS
            self._cells = lattice_of(self.places.drawn, place.own_crs) if many else None
            self.grid = self._cells[0] if self._cells else None

    def arranged(self, values: np.ndarray) -> np.ndarray:
        """Arrange the targets' values for drawing: as an image, or with one for each place."""
        values = self.places.mean(values) if self.places else values
        return on_lattice(values, *self._cells) if self._cells else values


def draw(
    place: Place,
    values: "Numbers | pd.Series",
    ax: "Axes | None",
    title: str,
    label: str | None,
    style: Style,
    sites: "Predictor | None" = None,
    borders: "gpd.GeoSeries | None" = None,
) -> "Axes":
    """Draw one map of the values at the targets of `place`, and return its axes.

    Args:
        label: the colour bar's label, or None for no colour bar.
        sites: a fitted object, whose sites or unpublished counts are then marked.
        borders: shapes to draw over the map.
    """
    ax, layout = new_axes(1) if ax is None else ax, MapLayout(place, len(values))
    values = shown(layout.arranged(np.asarray(values)), style)
    if layout.grid is not None:
        west, south, east, north = layout.grid.bounds
        ax.imshow(values, extent=(west, east, south, north), interpolation="nearest", **style)
        ax.set_facecolor("0.82")  # of the cells with no value, since low ones are nearly white
        if sites is not None:
            mark_sites(ax, layout.grid, place.own_crs, ~np.isnan(values), sites)
    elif layout.places:
        drawn = layout.places.drawn
        (_fill if drawn.dtype == object else _dots)(ax, drawn, values, style)
        if sites is not None:
            mark_unpublished(ax, place, layout.places, sites)
    if borders is not None:
        add_borders(ax, borders, place.own_crs)
    ax.set_title(fill(title, 48), **PLAIN)
    _label_axes(ax, place.own_crs)
    if label is not None:
        colour_bar(ax, values, label, style)
    return ax


def shape_of(ax: Any) -> float:
    """A map's height over its width."""
    return ax.get_data_ratio() * ax.get_aspect()


def stretch_at(latitude: float | np.floating) -> float:
    """The length of a degree of latitude over that of a degree of longitude."""
    return 1 / max(np.cos(np.radians(latitude)), 0.1)


def colour_bar(ax: Any, values: np.ndarray, label: str, style: Style) -> None:
    """Add a colour bar that is as tall as the map itself."""
    from matplotlib.cm import ScalarMappable

    norm, known = style["norm"], values[~np.isnan(values)]
    slack = 1e-3 * np.abs([norm.vmin, norm.vmax])
    beyond = (known < norm.vmin - slack[0]).any(), (known > norm.vmax + slack[1]).any()
    extend = ["neither", "min", "max", "both"][int(beyond[0]) + 2 * int(beyond[1])]
    width = 0.035 * max(shape_of(ax), 0.7)
    beside = ax.inset_axes([1 + width, 0, width, 1])
    bar = ax.figure.colorbar(ScalarMappable(norm, style["cmap"]), cax=beside, extend=extend)
    bar.set_label(fill(label, 30), **PLAIN)
    bar.set_ticks(list(marks := ticks(style)), labels=list(marks.values()))
    bar.minorticks_off()


def _label_axes(ax: "Axes", crs: str | None) -> None:
    if is_lonlat(crs):
        ax.set(xlabel="longitude", ylabel="latitude", aspect=stretch_at(np.mean(ax.get_ylim())))
    else:
        unit = short_unit(crs)
        if unit == "m" and np.ptp(ax.get_xlim()) > 5000:
            unit = "km"
            for axis in (ax.xaxis, ax.yaxis):
                axis.set_major_formatter(lambda x, _: f"{x / 1000:g}")
        words = (f"east, {unit}", f"north, {unit}") if unit else ("x", "y")
        ax.set(xlabel=words[0], ylabel=words[1], aspect=1)
    ax.locator_params(nbins=5)


def _dots(ax: Any, points: np.ndarray, values: np.ndarray, style: Style) -> None:
    size, edge = np.clip(8000 / len(points), 1, 50), 0.3 if len(points) < 2000 else 0
    order = np.argsort(values)
    ax.scatter(*points[order].T, size, values[order], edgecolors="0.5", linewidths=edge, **style)


def _fill(ax: "Axes", shapes: np.ndarray, values: np.ndarray, style: Style) -> None:
    """Fill polygons. Where they overlap, those without a value lie lowest, and then the largest."""
    layer = require("geopandas").GeoDataFrame({"value": values}, geometry=shapes)
    layer = layer.iloc[np.argsort(-layer.area.to_numpy(), kind="stable")]
    layer = layer[layer.length.notna() & ~layer.is_empty]
    lines, known = {"edgecolor": "0.5", "linewidth": line_width(len(layer))}, layer["value"].notna()
    if not known.all():
        layer[~known].plot(ax=ax, color="0.9", **lines)
    if known.any():
        layer[known].plot("value", ax=ax, **lines, **style)
