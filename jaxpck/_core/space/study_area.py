"""The study area of a map: a boundary in its own CRS, which can test points in any other."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._extras import require
from ..basics.messages import warn
from .crs import is_lonlat, reproject, reproject_or_nan
from .geometry import Frame
from .longitudes import together, wrap
from .outlines import densified
from .shapes import cut, mended

if TYPE_CHECKING:
    from shapely import Geometry

_ROUND_TRIP = 1000  # metres or feet; a change of datum is undone far more closely


class Area(NamedTuple):
    """A study area.

    Attributes:
        shape: the valid union of the parts; in degrees, cut to lie from -180 to 180.
        parts: the polygons, which keep the longitudes that they were given.
        crs: the CRS of both, if it is known.
    """

    shape: "Geometry"
    parts: np.ndarray
    crs: str | None

    @staticmethod
    def of(shapes: np.ndarray, crs: str | None, sites: np.ndarray, sites_crs: str | None) -> "Area":
        """The union of the polygons among `shapes`.

        An edge of over 180 degrees may cross the date line or go the long way round, as in a
        box from -170 to 170. It is taken to cross, unless the sites lie the long way round.
        """
        shapely = require("shapely")

        def reading(lonlat: bool) -> Area:
            parts = mended(shapes, lonlat, longest=180)
            parts = parts[shapely.area(parts) > 0]
            # Short edges cannot be read in another way later.
            parts = shapely.segmentize(parts, 90) if is_lonlat(crs) else parts
            return Area(shapely.union_all(cut(parts) if is_lonlat(crs) else parts), parts, crs)

        drawn = reading(False)
        if not is_lonlat(crs) or (short := reading(True)).shape.equals(drawn.shape):
            return drawn
        long_way, short_way = (area.contains(sites, sites_crs) for area in (drawn, short))
        if long_way.sum() > short_way.sum() and shapely.is_valid(shapes).all():
            x = together(reproject(sites, sites_crs, crs))[:, 0]
            astride = (x.min() - 180) // 360 != (x.max() - 180) // 360
            if np.ptp(x) > 180 or not (astride or (short_way & ~long_way).any()):
                return drawn
        warn("the mask has an edge of over 180 degrees, which is taken to cross the date line")
        return short

    def contains(self, coords: np.ndarray, crs: str | None) -> np.ndarray:
        """Flags for the `(m, 2)` points in `crs` that are inside the area or on its boundary."""
        shapely, moved = require("shapely"), reproject_or_nan(coords, crs, self.crs)
        # A prepared geometry is not safe to share between threads, so each call has its own.
        shape = shapely.from_wkb(self.shape.wkb)
        shapely.prepare(shape)
        x, y = moved.T
        if is_lonlat(self.crs):
            x = wrap(x)
            inside = shapely.intersects_xy(shape, x, y)
            edge = np.abs(x) == 180
            inside[edge] |= shapely.intersects_xy(shape, -x[edge], y[edge])
        else:
            inside = shapely.intersects_xy(shape, x, y)
        if crs != self.crs and not is_lonlat(crs):
            # The corners of a world map are off the globe, yet some projections place them on it.
            back = reproject_or_nan(moved[inside], self.crs, crs)
            inside[inside] = np.abs(back - coords[inside]).max(axis=1) < _ROUND_TRIP
        return inside

    def lies_far_from(self, sites: np.ndarray, crs: str | None) -> bool:
        """Whether the area holds no site, and is farther from the sites than they are wide."""
        if self.contains(sites, crs).any():
            return False
        shapes = np.array([self.shape])
        shapes = shapes if self.crs is None else densified(shapes, self.crs)
        outline = reproject_or_nan(require("shapely").get_coordinates(shapes), self.crs, crs)
        outline = outline[~np.isnan(outline[:, 0])]
        if not len(outline):
            return True
        if is_lonlat(crs):
            frame = Frame.around(sites, crs)
            outline, sites = frame.points(outline), frame.points(sites)
        low, high = sites.min(axis=0), sites.max(axis=0)
        gap = np.maximum(outline.min(axis=0) - high, low - outline.max(axis=0)).max()
        return bool(gap > (high - low).max())
