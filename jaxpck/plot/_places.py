"""The different places among a table's rows, so that a map draws each once."""

from typing import NamedTuple

import numpy as np

from .._core.basics.messages import warn
from .._core.results.export import Place
from .._core.space.crs import has_polygons, is_lonlat
from .._core.space.longitudes import together
from .._core.space.shapes import distinct, joined, mended, side_by_side

DIFFERING = "rows at one place have different predictions"


class Places(NamedTuple):
    """The distinct places among some targets.

    Attributes:
        drawn: an array of polygons, or `(places, 2)` points.
        of_row: the index of each target's place.
    """

    drawn: np.ndarray
    of_row: np.ndarray

    @staticmethod
    def of(place: Place) -> "Places":
        """Find the distinct places of targets that are polygons or points, and not a grid."""
        lonlat = is_lonlat(place.own_crs)
        if has_polygons(place.targets):
            shapes = mended(place.targets.geometry.to_numpy(), lonlat)
            present = ~(place.targets.geometry.isna() | place.targets.geometry.is_empty).to_numpy()
            if lonlat:
                shapes[present] = side_by_side(joined(shapes[present]))
            first, of_row = distinct(shapes)
            return Places(shapes[first], of_row)
        points = np.pad(place.coords, [(0, 0), (0, 1)])[:, :2]
        points, of_row = np.unique(
            together(points) if lonlat else points, axis=0, return_inverse=True
        )
        return Places(points, of_row.ravel())

    def ratio(self, top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        """Each place's sum of `top` over its sum of `bottom`, in the rows with both; else NaN."""
        known = ~np.isnan(top) & (bottom > 0)
        top, bottom = (np.bincount(self.of_row, np.where(known, x, 0)) for x in (top, bottom))
        return top / np.where(bottom > 0, bottom, np.nan)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The mean of the predictions at each place, with a warning if they differ."""
        means = self.ratio(values, np.ones(len(values)))
        if (np.abs(values - means[self.of_row]) > 1e-4 * np.abs(np.nan_to_num(means)).max()).any():
            warn(
                f"{DIFFERING}, and the map shows their mean: {len(values):,} rows are at "
                f"{len(means):,} places"
            )
        return means
