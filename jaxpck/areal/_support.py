"""Where the people of each area live."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.basics.arrays import as_numbers, is_concrete
from .._core.basics.checks import as_coordinates, as_count, require_type
from .._core.basics.messages import refuse_rows, warn
from .._core.rasters.raster import Raster
from .._core.space.crs import as_crs, is_lonlat, locate, reproject
from .._core.space.geometry import require_degrees
from .._core.space.shapes import polygons_only
from .._core.space.shares import Shares, as_polygons, overlaps, points_within
from .._extras import require
from .._wording import Message, Rows
from . import _sources
from ._raster import raster_points


class Support:
    """Points with populations. An area's risk is the population-weighted mean over its points.

    Areas may overlap: list a point once for each area that it is in. In an area whose
    points have no population at all, they count equally.

    Args:
        coords: `(s, d)` points, or GeoPandas points.
        population: `(s,)`, or one number. Only its shares within an area matter.
        area: `(s,)` row of the data that each point belongs to.
        crs: of the coordinates; by default that of the data.
        shapes: a GeoPandas polygon for each area. They are used for maps, and an area
            with no point is spread evenly over its own, with a warning.

    Attributes:
        coords, population, area: as given, followed by any points that were filled in.
    """

    coords: np.ndarray
    population: np.ndarray
    area: np.ndarray
    _even = 0  # the points of each polygon, if its people are spread evenly

    def __init__(
        self, coords: Any, population: Any, area: Any, *, crs: Any = None, shapes: Any = None
    ) -> None:
        if not is_concrete(coords, population, area):
            raise ValueError("a Support is arranged on the host, so it cannot be traced")
        coords, self.crs = locate(coords, crs)
        self.shapes = shapes = None if shapes is None else as_polygons(shapes, self.crs)
        self.crs = self.crs or (None if shapes is None else as_crs(shapes.crs))
        self.coords = as_coordinates("support coords", coords).copy()
        if is_lonlat(self.crs):
            require_degrees("support coords", self.coords)
        self.population, self.area = _checked(population, area, len(self.coords), self.shapes)
        self._count = self.area.max(initial=-1) + 1 if shapes is None else len(shapes)
        if shapes is not None and len(empty := empty_areas(self, self._count)):
            warn(
                Message(
                    "an area with no support point is spread over its own polygon: {}", Rows(empty)
                )
            )
            points, _, own = _sources.even_points(shapes.iloc[empty], _sources.POINTS)
            self._append(reproject(points, as_crs(shapes.crs), self.crs), empty[own])
        if not self._count:
            raise ValueError("a Support needs at least one point")

    @classmethod
    def from_polygons(cls, shapes: Any, points: int = _sources.POINTS) -> "Support":
        """People spread evenly over GeoPandas polygons, with about `points` points in each."""
        shapes = as_polygons(shapes)
        support = cls(*_sources.even_points(shapes, as_count("points", points)), shapes=shapes)
        support._even = points
        return support

    @classmethod
    def from_points(
        cls, shapes: Any, coords: Any, population: Any, *, crs: Any = None
    ) -> "Support":
        """Each polygon gets the population points within it. Those in none are left out."""
        coords, crs = locate(coords, crs)
        shapes = as_polygons(shapes, crs)
        coords = as_coordinates("support coords", coords, 2)
        population = _checked(population, np.zeros(len(coords)), len(coords), None)[0]
        point, area, shares = points_within(shapes, reproject(coords, crs, as_crs(shapes.crs)))
        if not len(point):
            raise ValueError("no support point lies in any polygon: check their units and CRS")
        outside = ~np.isin(np.arange(len(coords)), point)
        if population[outside].any():
            share = population[outside].sum() / population.sum()
            warn(
                f"{outside.sum():,} support points, with {share:.1%} of the population, lie in no "
                "polygon and are left out"
            )
        return cls(coords[point], population[point] * shares, area, crs=crs, shapes=shapes)

    @classmethod
    def from_raster(
        cls, shapes: Any, path: str | os.PathLike[str] | Raster, points: int = 100
    ) -> "Support":
        """The support that a raster of people per cell gives, as a path or as a `Raster`.

        A polygon gets the cells whose centres it holds, merged into at most `points` points.
        A file with several bands needs one named, as `Raster(path, layer)`.
        """
        shapes, raster = as_polygons(shapes), path if isinstance(path, Raster) else Raster(path)
        *found, crs = raster_points(shapes, raster, as_count("points", points))
        return cls(*found, crs=crs, shapes=shapes)

    @property
    def totals(self) -> np.ndarray:
        """The population of each area."""
        return np.bincount(self.area, self.population, self._count)

    def __len__(self) -> int:
        return int(self._count)

    def __repr__(self) -> str:
        return f"Support({len(self):,} areas, {len(self.area):,} points)"

    def _append(self, coords: np.ndarray, area: np.ndarray) -> None:
        self.coords, self.area = np.vstack([self.coords, coords]), np.append(self.area, area)
        self.population = np.append(self.population, np.zeros(len(area)))


def empty_areas(support: Support, count: int) -> np.ndarray:
    return np.flatnonzero(np.bincount(support.area, minlength=count) == 0)


def some_areas(support: Support, kept: Any) -> Support:
    """The areas that a mask or a slice keeps."""
    if len(rows := np.arange(len(support))[kept]) == len(support):
        return support
    own, shapes = (
        np.isin(support.area, rows),
        None if support.shapes is None else support.shapes.iloc[rows],
    )
    area = np.searchsorted(rows, support.area[own])
    found = Support(
        support.coords[own], support.population[own], area, crs=support.crs, shapes=shapes
    )
    found._even = support._even
    return found


def even_parts(support: Support, zones: Any) -> tuple[Support, Shares] | None:
    """The parts of evenly inhabited areas in polygons, and each part's area, zone and share.

    It is None for any other support, whose own points tell where the people are.
    """
    if not support._even:
        return None
    shares, parts = overlaps(support.shapes, as_polygons(zones))
    if not len(parts):
        return None
    shapes = require("geopandas").GeoSeries(polygons_only(parts), crs=support.crs)
    return Support.from_polygons(shapes, support._even), shares


def covering(support: Support, sites: np.ndarray, crs: str | None) -> Support:
    """With the data's own site for each row that has no point."""
    if len(support) > len(sites) or (support.shapes is not None and len(support) < len(sites)):
        raise ValueError(
            f"the support has {len(support)} areas and the data have {len(sites)} rows: `area` "
            "must number those rows, from 0"
        )
    if not len(empty := empty_areas(support, len(sites))):
        return support
    warn(
        Message(
            "an area with no support point and no polygon is put at its own site: {}", Rows(empty)
        )
    )
    result = Support(support.coords, support.population, support.area, crs=support.crs)
    result._append(reproject(sites[empty], crs, support.crs), empty)
    result._count = len(sites)
    return result


def stacked_supports(
    supports: Sequence[Support | None], sites: Sequence[np.ndarray], crs: str | None
) -> Support | None:
    """One support for several data sets' rows in turn. Those with None are at their own sites."""
    if all(support is None for support in supports):
        return None
    coords, population, area, first = [], [], [], 0
    for support, own in zip(supports, sites, strict=True):
        if support is None:
            support = Support(own, 1, np.arange(len(own)), crs=crs)
        require_type("support", support, Support, "an areal.Support or None for each data set")
        support = covering(support, own, crs)
        coords.append(reproject(support.coords, support.crs, crs))
        population.append(support.population)
        area.append(support.area + first)
        first += len(own)
    return Support(*map(np.concatenate, (coords, population, area)), crs=crs)


def _checked(population: Any, area: Any, count: int, shapes: Any) -> tuple[np.ndarray, np.ndarray]:
    population, area = as_numbers("population", population), as_numbers("area", area)
    if population.shape not in ((), (count,)) or area.shape != (count,):
        raise ValueError(
            f"population and area must have one entry for each of the {count} support points, "
            f"got {population.shape} and {area.shape}"
        )
    population, limit = population + np.zeros(count), 2**31 if shapes is None else len(shapes)
    bad = ~((population >= 0) & np.isfinite(population))
    refuse_rows(
        bad[:, None], population[:, None], "population", [""], "must be finite and not negative"
    )
    bad = ~((area >= 0) & (area < limit) & (area == np.round(area)))
    refuse_rows(
        bad[:, None], area[:, None], "area", [""], "must be a row number of the data, from 0"
    )
    return population, area.astype(np.int32)
