"""The support of areal data: the points where the people of each area live."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._core.basics.aliases import ArrayLike
from .._core.basics.arrays import as_numbers, is_concrete
from .._core.basics.checks import as_coordinates, as_count, require_type
from .._core.basics.messages import refuse_rows, warn
from .._core.data.base import CoordinatesLike
from .._core.rasters.raster import Raster
from .._core.space.crs import CRSLike, as_crs, is_lonlat, locate, reproject
from .._core.space.geometry import require_degrees
from .._core.space.shapes import polygons_only
from .._core.space.shares import Shares, as_polygons, overlaps, points_within
from .._extras import require
from .._wording import Message, Rows
from . import _sources
from ._raster import raster_points

if TYPE_CHECKING:
    import geopandas as gpd


class Support:
    """The support of each area: the points where its people live, with their populations.

    An area's risk is the population-weighted mean of the risk at its points. Areas may overlap:
    list a point once for each area that it is in. In an area whose points have no population at
    all, they count equally.

    Args:
        coords: `(s, d)` coordinates of the points, or GeoPandas points.
        population: `(s,)` people at each point, or one number. Only its shares within an area
            matter.
        area: `(s,)` row of the data that each point belongs to, from 0.
        crs: the coordinate reference system of `coords`; by default that of the data.
        shapes: a GeoPandas polygon for each area. They are used for maps, and an area with no point
            is spread evenly over its own, with a warning.

    Attributes:
        coords, population, area: the arrays as given, followed by any points that were filled in.
    """

    coords: np.ndarray
    population: np.ndarray
    area: np.ndarray
    _even = 0  # the `points` of `from_polygons`; 0 unless the people are spread evenly

    def __init__(
        self,
        coords: CoordinatesLike,
        population: ArrayLike,
        area: ArrayLike,
        *,
        crs: "CRSLike | None" = None,
        shapes: "gpd.GeoSeries | None" = None,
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
    def from_polygons(cls, shapes: "gpd.GeoSeries", points: int = _sources.POINTS) -> "Support":
        """Make a support whose people are spread evenly over each polygon.

        Args:
            shapes: a GeoPandas polygon for each area, in the order of the data's rows.
            points: about how many points to lay in each polygon, on a lattice.

        Returns:
            A `Support` in which a point's "population" is the surface that it stands for.
        """
        shapes = as_polygons(shapes)
        support = cls(*_sources.even_points(shapes, as_count("points", points)), shapes=shapes)
        support._even = points
        return support

    @classmethod
    def from_points(
        cls,
        shapes: "gpd.GeoSeries",
        coords: CoordinatesLike,
        population: ArrayLike,
        *,
        crs: "CRSLike | None" = None,
    ) -> "Support":
        """Make a support by giving each polygon the population points that lie within it.

        A point on a common border is split. Points in no polygon are left out, with a warning if
        they have any people.

        Args:
            shapes: a GeoPandas polygon for each area, in the order of the data's rows.
            coords: `(s, 2)` coordinates of the points, or GeoPandas points.
            population: `(s,)` people at each point, or one number.
            crs: the coordinate reference system of `coords`; by default that of the polygons.

        Returns:
            A `Support` with an area for each polygon.
        """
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
        cls, shapes: "gpd.GeoSeries", path: str | os.PathLike[str] | Raster, points: int = 100
    ) -> "Support":
        """Make a support by giving each polygon the cells of a raster whose centres it holds.

        Args:
            shapes: a GeoPandas polygon for each area, in the order of the data's rows.
            path: a raster of people per cell, as a path or as a `Raster`. A file with several bands
                needs one named, as `Raster(path, layer)`.
            points: the most points that a polygon's cells are merged into.

        Returns:
            A `Support` with an area for each polygon.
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
    """The numbers of the areas, among `count`, that have no support point."""
    return np.flatnonzero(np.bincount(support.area, minlength=count) == 0)


def some_areas(support: Support, kept: np.ndarray | slice) -> Support:
    """The support of the areas that a mask or a slice keeps, numbered again from 0."""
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


def even_parts(support: Support, zones: "gpd.GeoSeries") -> tuple[Support, Shares] | None:
    """Cut evenly inhabited areas along the borders of the polygons `zones`.

    Returns:
        The support of the parts, and a table of each part's area, zone and share of its area. None
        if no area meets a zone, or if the support is not `from_polygons`: its own points then tell
        where the people are.
    """
    if not support._even:
        return None
    shares, parts = overlaps(support.shapes, as_polygons(zones))
    if not len(parts):
        return None
    shapes = require("geopandas").GeoSeries(polygons_only(parts), crs=support.crs)
    return Support.from_polygons(shapes, support._even), shares


def covering(support: Support, sites: np.ndarray, crs: str | None) -> Support:
    """Check that a support has the data's rows, and put any row with no point at its own site."""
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
    """Join the supports of several data sets, whose rows follow one another.

    A data set whose support is None has each row at its own site. If all are, the result is None.
    """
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


def _checked(
    population: ArrayLike, area: ArrayLike, count: int, shapes: "gpd.GeoSeries | None"
) -> tuple[np.ndarray, np.ndarray]:
    """Validate the populations and the area numbers of `count` points, and return both arrays."""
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
