"""Overlays on a map: borders, the data's sites, and marks on the places with no count."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial import KDTree

from .._core.data.base import sites_of
from .._core.model.space_time import factors_of
from .._core.predictors.predictor import Predictor, model_of
from .._core.results.export import Place
from .._core.space.crs import distance_unit, is_lonlat, reproject_or_nan
from .._core.space.grid import Grid
from .._extras import require
from ._places import Places

if TYPE_CHECKING:
    import geopandas as gpd
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_UNITS = {"metre": "m", "kilometre": "km"}


def short_unit(crs: str | None) -> str:
    """The abbreviation of a CRS's unit of distance."""
    return _UNITS.get(name := distance_unit(crs) or "", name)


def line_width(areas: int) -> float:
    """The width in points of the borders of so many areas: the more areas, the thinner."""
    return float(min(0.4, 3 / max(areas, 1) ** 0.5))


def lines_of(
    borders: "gpd.GeoSeries", crs: str | None, middle: float | np.floating
) -> list[np.ndarray]:
    """The `(n, 2)` corners of each ring or line of GeoPandas shapes, in a map's CRS.

    Args:
        middle: the map's central x. Longitudes are taken within 180 degrees of it.
    """
    if not hasattr(borders, "geometry") or not hasattr(borders, "to_crs"):
        raise TypeError(
            f"borders must be GeoPandas polygons or lines, got {type(borders).__name__}"
        )
    shapely = require("shapely")
    parts = shapely.get_parts(shapely.get_parts(borders.geometry.to_numpy()))
    parts = np.concatenate([shapely.get_rings(parts), parts[shapely.get_dimensions(parts) == 1]])
    corners, part = shapely.get_coordinates(parts, return_index=True)
    if not len(corners):
        raise ValueError("borders must be polygons or lines, and these are neither")
    if borders.crs is not None and crs is not None:
        corners = reproject_or_nan(corners, borders.crs.to_wkt(), crs)
    lines = np.split(np.array(corners), np.flatnonzero(np.diff(part)) + 1)
    for line in lines if is_lonlat(crs) else ():
        line[:, 0] = np.unwrap(line[:, 0], period=360)
        line[:, 0] += 360 * np.round((middle - line[:, 0].mean()) / 360)
    return lines


def add_borders(ax: "Axes", borders: "gpd.GeoSeries", crs: str | None) -> None:
    """Draw borders, and leave the map's extent as it is."""
    from matplotlib.collections import LineCollection

    lines, width = lines_of(borders, crs, np.mean(ax.get_xlim())), 1.5 * line_width(len(borders))
    ax.add_collection(LineCollection(lines, colors="0.2", linewidths=width), autolim=False)


def add_legend(ax: "Axes", handles: "Sequence[Artist]", columns: int = 3) -> None:
    """Put a legend below the axes and their label, where it covers nothing."""
    from matplotlib.transforms import ScaledTranslation

    below = ax.transAxes + ScaledTranslation(0, -0.45, ax.figure.dpi_scale_trans)
    where: dict[str, Any] = {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "bbox_transform": below,
    }
    ax.legend(handles=handles, ncols=columns, fontsize="small", frameon=False, **where)


def mark_sites(
    ax: "Axes", grid: Grid, crs: str | None, mapped: np.ndarray, fitted: Predictor
) -> None:
    """Draw the sites as dots, and hatch the `mapped` cells of a grid that are far from them all."""
    data: Any  # its coordinates are on the host here, which `Numbers` cannot say
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    data, limits = fitted.data, {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    sites = sites_of(data)
    rows = np.unique(sites.locations[np.concatenate(sites.rows)])
    x, y = reproject_or_nan(data.coords[rows], data.crs, crs).T
    x = grid.bounds[0] + (x - grid.bounds[0]) % 360 if is_lonlat(crs) else x
    ax.scatter(x, y, np.clip(900 / len(x), 0.1, 5), "0.15", linewidths=0)
    keys: list[Artist] = [Line2D([], [], color="0.15", marker=".", linestyle="", label="Sites")]
    tree = KDTree(np.asarray(sites.points)[rows, : sites.frame.places])
    far, reach = np.zeros(mapped.shape), _reach(fitted, tree)
    far[mapped] = tree.query(sites.frame.points(grid.coords[mapped.ravel()], crs))[0]
    if far.max() > reach and min(grid.shape) > 1:
        hatching: dict[str, Any] = {"hatches": ["////"], "colors": "none"}
        marked = ax.contourf(
            grid.x, grid.y, np.ma.array(far, mask=~mapped), [reach, np.inf], **hatching
        )
        marked.set(edgecolor="0.45", linewidth=0)
        words = f"Over {reach:,.10g} {short_unit(data.crs)} from any".replace("  ", " ")
        keys.append(Patch(facecolor="none", edgecolor="0.45", hatch="////", label=words))
    add_legend(ax, keys)
    ax.set(**limits)


def mark_unpublished(ax: "Axes", place: Place, places: Places, fitted: Predictor) -> None:
    """Mark the targets that are places of the data, and whose count is missing or suppressed.

    A mark that every target would get, as in a forecast, tells none apart and is left out.
    """
    from matplotlib.lines import Line2D

    points, keys = places.drawn, []
    if points.dtype == object:
        shapely = require("shapely")
        inside = shapely.point_on_surface(points)
        points = shapely.bounds(inside)[:, :2]
    size = np.clip(2000 / len(points), 0.7, 12)
    for (label, rows), marker in zip(_unpublished(place, fitted.data).items(), "xo", strict=False):
        if rows.any() and not rows.all():
            x, y = points[np.unique(places.of_row[rows])].T
            width = size**0.5 / 5 * (marker == "x")
            ax.scatter(x, y, size * (1 + (marker == "x")), "0.15", marker=marker, linewidths=width)
            keys.append(Line2D([], [], c="0.15", marker=marker, ms=3, ls="", label=label))
    if keys:
        add_legend(ax, keys)


def _unpublished(place: Place, data: Any) -> dict[str, np.ndarray]:
    """Flag the targets at the data's places with no count, and those with a suppressed one.

    The keys are the legend's labels.
    """
    if not hasattr(data, "counts") or place.name not in data.names:
        return {}
    index, rows = data.names.index(place.name), np.arange(len(data.coords))
    if place.time is not None:
        rows = rows[np.isin(data.time, place.time.shown)]
    counts = np.asarray(data.counts)[rows, index]
    bounds = counts if data.at_most is None else np.asarray(data.at_most)[rows, index]
    own = reproject_or_nan(place.coords, place.own_crs, data.crs)
    label = np.unique(np.concatenate([own, data.coords[rows]]), axis=0, return_inverse=True)[1]
    targets, sites = np.split(label.ravel(), [len(own)])
    return {
        "No count": np.isin(targets, sites) & ~np.isin(targets, sites[~np.isnan(counts)]),
        "Suppressed": np.isin(targets, sites[bounds > counts]),
    }


def _reach(fitted: Predictor, tree: KDTree) -> float:
    """The distance from the nearest site beyond which a map is hatched.

    It is a third of the longest practical range, and at least twice the sites' usual spacing.
    """
    spacing = np.median(tree.query(tree.data[:: tree.n // 2000 + 1], [2])[0])
    factors = factors_of(model.structures if (model := model_of(fitted)) else [])
    ranges = [float(x.structure.practical_range) / 3 for x in factors if x.axis != "time"]
    return float(f"{max([2 * spacing, *ranges]):.2g}")
