"""A report's interactive map, drawn with Bokeh. Its script and its data lie in the page.

A *layer* is the map of one variable at one time or level. A *shade* is a colour as one byte. The
shades are worked out here, so the page has the same scales as the static pictures. Users' text
appears only in menus and in tooltips' fields, which Bokeh shows as plain text.
"""

import json
from html import escape
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.results.prediction import place_of
from .._core.space.crs import is_lonlat
from .._extras import require
from ._colours import Style, chances, positions, scale, ticks
from ._draw import MapLayout, stretch_at
from ._figure import Picture
from ._overlays import line_width, lines_of

if TYPE_CHECKING:
    from shapely import Geometry

_MOST_CELLS = 1_000_000  # in all the layers of a grid
_MOST_VALUES = 500_000  # in all the layers of other targets
_SHADES = 255  # and 0 stands for no value
_DETAIL = 5000  # the map's width over the least bend that a border keeps
_FIELDS = "estimate", "lower", "upper", "chance"

_CHOOSE = """
const [v, t, s] = menus.map(menu => Number(menu.value))
const data = {...shown.data, colour: store.data[`colour${s} ${v} ${t}`]}
for (const field of fields) data[field] = store.data[`${field} ${v} ${t}`]
shown.data = data
const scale = JSON.parse(scales)[s ? "chance" : v]
mapper.palette = scale.palette
bar.ticker.ticks = scale.ticks
bar.major_label_overrides = new Map(scale.ticks.map((tick, i) => [tick, scale.labels[i]]))
"""
_NUMBER = """
if (!isFinite(value)) return "-"
return value.toLocaleString("en", {maximumSignificantDigits: Math.abs(value) < 1000 ? 3 : 6})
"""


def explorer(picture: Picture) -> str:
    """The HTML of the map, with a menu for each of variable, time and layer that has a choice."""
    models, words = require("bokeh.models"), picture.words
    layers = _Layers(picture)
    store = models.ColumnDataSource(layers.columns())
    first = {x: store.data[f"{x} 0 0"] for x in layers.fields}
    shown = models.ColumnDataSource(first | {"colour": store.data["colour0 0 0"]}, name="shown")
    scales = {str(key): _legend(style) for key, style in layers.styles.items()}
    own = scales["0"]
    mapper = models.LinearColorMapper(own["palette"], low=0.5, high=_SHADES + 0.5)
    mapper.low_color = "rgba(0, 0, 0, 0)"
    bar = models.ColorBar(color_mapper=mapper, ticker=models.FixedTicker(ticks=own["ticks"]))
    bar.major_label_overrides = dict(zip(own["ticks"], own["labels"], strict=True))
    figure = _figure(picture, layers, shown, mapper)
    figure.add_layout(bar, "right")
    above = [] if words.threshold is None else [f"Probability above {words.threshold:g}"]
    choices = {"Variable": layers.names, "Time": layers.labels, "Show": ["Estimate", *above]}
    menus = [_menu(name, texts) for name, texts in choices.items()]
    menus[1].title = "Time" if picture.series.timed else "Level"
    given = {"menus": menus, "shown": shown, "store": store, "mapper": mapper, "bar": bar}
    given |= {"scales": json.dumps(scales), "fields": layers.fields}
    choose = models.CustomJS(args=given, code=_CHOOSE)
    for menu in menus:
        menu.js_on_change("value", choose)
    page = models.Column(models.Row(*menus), figure, sizing_mode="stretch_width")
    script, div = require("bokeh.embed").components(page)
    library = require("bokeh.resources").Resources("inline", components=["bokeh", "bokeh-widgets"])
    notes = [", ".join(filter(None, [words.title, words.legend])) + ".", *layers.notes]
    notes.append("Drag to pan, scroll to zoom, and point at a place for its estimate.")
    return f"<p>{escape(' '.join(notes))}</p>\n{div}\n{library.render_js()}\n{script}"


class _Layers:
    """A picture's predictions as arrays, thinned until the page can hold them all.

    Attributes:
        names: the variables that are kept.
        labels: the times or levels that are kept.
        step: a grid keeps one cell in so many, each way.
        notes: sentences that say what was left out.
    """

    def __init__(self, picture: Picture) -> None:
        self.found, self.words = picture.found, picture.words
        self.notes: list[str] = []
        self.labels, self.names = list(self.found), list(next(iter(self.found.values())))
        self.place = place_of(last := self.found[self.labels[-1]][self.names[0]])
        self.layout, self.step = MapLayout(self.place, len(last.mean)), 1
        self._keep_alike()
        self._thin(self.layout.arranged(np.asarray(last.mean)).size)
        self.fields = list(_FIELDS[: 3 + (self.words.threshold is not None)])
        self.styles: dict[int | str, Style] = {"chance": chances()}
        for v, name in enumerate(self.names):
            means = np.concatenate([np.ravel(x[name].mean) for x in self.found.values()])
            self.styles[v] = scale(means * self.words.per, self.words.relative, self.words.breaks)

    def _keep_alike(self) -> None:
        """Keep the times whose targets are those of the last: the layers share one outline."""
        alike = [
            label
            for label, own in self.found.items()
            if np.array_equal(place_of(own[self.names[0]]).coords, self.place.coords)
        ]
        if len(alike) < len(self.labels):
            self.notes.append("The times that have other places than the last are left out.")
        self.labels = alike

    def _thin(self, size: int) -> None:
        """Fit layers of `size` values into the page: coarsen a grid, or else drop whole layers."""
        count = len(self.names) * len(self.labels)
        if self.layout.grid is not None:
            self.step = int(np.ceil((count * size / _MOST_CELLS) ** 0.5))
            self.notes += [f"One cell in {self.step**2} is shown."] * (self.step > 1)
        elif count > (room := max(_MOST_VALUES // size, 1)):
            self.names = self.names[:room]
            self.labels = self.labels[-(room // len(self.names)) :]
            kept = len(self.names) * len(self.labels)
            self.notes.append(f"The page has room for {kept} of the {count} maps.")

    def columns(self) -> dict[str, np.ndarray | list[np.ndarray]]:
        """The arrays of every layer, by the key "<field> <variable's index> <time's index>"."""
        columns: dict[str, np.ndarray | list[np.ndarray]] = {}
        per, threshold = self.words.per, self.words.threshold
        for (v, name), (t, label) in product(enumerate(self.names), enumerate(self.labels)):
            own = self.found[label][name]
            parts = [np.asarray(x) * per for x in (own.mean, *own.interval())]
            parts += [] if threshold is None else [np.asarray(own.exceedance(threshold / per))]
            found = {
                field: self.layout.arranged(x).astype(np.float32)
                for field, x in zip(self.fields, parts, strict=True)
            }
            found["colour0"] = _shades(found["estimate"], self.styles[v])
            if threshold is not None:
                found["colour1"] = _shades(found["chance"], self.styles["chance"])
            columns |= {f"{field} {v} {t}": self._column(x) for field, x in found.items()}
        return columns

    def _column(self, values: np.ndarray) -> np.ndarray | list[np.ndarray]:
        """Values as Bokeh takes them: an image is one entry, and its rows run from the south."""
        if self.layout.grid is None:
            return values
        return [np.ascontiguousarray(values[:: self.step, :: self.step][::-1])]


def _shades(values: np.ndarray, style: Style) -> np.ndarray:
    """The shade of each value: from 1 to 255 along the colour bar, and 0 for no value."""
    return np.nan_to_num(1 + np.round(positions(values, style) * (_SHADES - 1))).astype(np.uint8)


def _legend(style: Style) -> dict[str, list[Any]]:
    """A scale's colours, and the shades and labels of its ticks."""
    from matplotlib.colors import to_hex

    marks = ticks(style)
    at = positions(np.array(list(marks), float), style)
    if hasattr(style["norm"], "boundaries"):  # a break lies between two classes
        at -= 0.5 / style["cmap"].N
    return {
        "palette": [to_hex(x) for x in style["cmap"](np.linspace(0, 1, _SHADES))],
        "ticks": np.round(1 + at * (_SHADES - 1)).astype(int).tolist(),
        "labels": list(marks.values()),
    }


def _menu(name: str, texts: list[str]) -> Any:
    """A Bokeh menu whose values are the texts' indices. It is hidden if there is no choice."""
    options = [(str(i), text) for i, text in enumerate(texts)]
    select = require("bokeh.models").Select
    return select(title=name, name=name, options=options, value="0", visible=len(texts) > 1)


def _figure(picture: Picture, layers: _Layers, shown: Any, mapper: Any) -> Any:
    """The Bokeh figure of the map, with its borders and its tooltip."""
    models, crs = require("bokeh.models"), layers.place.own_crs
    tools = {"tools": "pan,wheel_zoom,reset", "active_scroll": "wheel_zoom"}
    size = {"height": 600, "sizing_mode": "stretch_width", "match_aspect": True}
    figure = require("bokeh.plotting").figure(name="map", **tools, **size)
    figure.toolbar.logo, figure.grid.visible, figure.axis.visible = None, False, False
    figure.background_fill_color = "#e4e4e4"
    if layers.layout.grid is None:
        drawn, tips = _places(figure, picture, layers, shown, mapper), [("Place", "@name")]
    else:
        drawn, tips = _image(figure, layers, shown, mapper), [("At", "$x{0.[000]}, $y{0.[000]}")]
    middle = np.nanmean(layers.place.coords, axis=0)
    figure.aspect_scale = 1 / stretch_at(middle[1]) if is_lonlat(crs) else 1
    figure.x_range.renderers = figure.y_range.renderers = [drawn]
    if picture.borders is not None:
        lines = [x.astype(np.float32).T for x in lines_of(picture.borders, crs, middle[0])]
        width = 2 * line_width(len(picture.borders))
        figure.multi_line(*map(list, zip(*lines, strict=True)), color="#333", line_width=width)
    tips += [("Estimate", "@estimate{x}"), ("95% interval", "@lower{x} to @upper{x}")]
    if (threshold := picture.words.threshold) is not None:
        tips.append((f"Probability above {threshold:g}", "@chance{0.00}"))
    number = models.CustomJSHover(code=_NUMBER)
    formats = {f"@{field}": number for field in _FIELDS[:3]}
    figure.add_tools(models.HoverTool(renderers=[drawn], tooltips=tips, formatters=formats))
    return figure


def _image(figure: Any, layers: _Layers, shown: Any, mapper: Any) -> Any:
    """Draw a grid as an image, and return its renderer."""
    assert layers.layout.grid is not None
    (west, south, east, north), shape = layers.layout.grid.bounds, layers.layout.grid.shape
    covered = np.array(shown.data["colour"][0].shape) * layers.step / shape
    height, width = (covered * [north - south, east - west]).tolist()
    box = {"x": west, "y": north - height, "dw": width, "dh": height}
    return figure.image("colour", **box, source=shown, color_mapper=mapper)


def _places(figure: Any, picture: Picture, layers: _Layers, shown: Any, mapper: Any) -> Any:
    """Draw polygons or points, each with its name, and return their renderer."""
    assert layers.layout.places is not None
    drawn, of_row = layers.layout.places
    first = np.unique(of_row, return_index=True)[1]
    shown.data["name"] = picture.names_of_rows()[first].tolist()
    style = {"source": shown, "fill_color": {"field": "colour", "transform": mapper}}
    style |= {"line_color": "#808080", "line_width": 1.5 * line_width(len(drawn))}
    if drawn.dtype != object:
        shown.data.update(x=drawn[:, 0], y=drawn[:, 1])
        return figure.scatter("x", "y", size=np.clip(400 / len(drawn) ** 0.5, 3, 12), **style)
    shapely = require("shapely")
    extent = np.ptp(shapely.total_bounds(drawn).reshape(2, 2), axis=0).max()
    corners = [_corners(x) for x in shapely.simplify(drawn, extent / _DETAIL)]
    for axis, name in enumerate(("xs", "ys")):
        shown.data[name] = [[[ring[axis] for ring in part] for part in x] for x in corners]
    return figure.multi_polygons("xs", "ys", **style)


def _corners(shape: "Geometry") -> list[list[np.ndarray]]:
    """The `(2, n)` corners of the outer ring and of the holes, for each polygon of a shape."""
    shapely = require("shapely")
    parts = (shapely.get_rings(part) for part in shapely.get_parts(shape))
    return [[shapely.get_coordinates(x).T.copy() for x in rings] for rings in parts if len(rings)]
