"""Continuous measurements, exact or with a known error variance."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from ..._wording import Message, Rows
from ..basics.aliases import ArrayLike
from ..basics.arrays import as_numbers, is_concrete, namespace, on_device
from ..basics.messages import refuse_rows, warn
from ..calendars.clock import TimeLike, Times
from ..covariates.design import Design
from ..covariates.encoding import CovariatesLike
from ..space.crs import CRSLike
from ..space.geometry import Frame, located
from .base import ColumnsLike, CoordinatesLike, Data, as_columns, by_name, per_cell
from .observations import Observations
from .sites import Sites


class Measurements(Data):
    """Measured values of one or more variables, for classical (co)kriging.

    Exact values at the same coordinates are averaged into the first of their rows, with a warning.

    Args:
        coords: `(n, d)` coordinates of the sites, `d` from 1 to 3; or GeoPandas shapes, each of
            which is represented by a point in it.
        values: `(n,)` or `(n, p)` measurements, NaN where unobserved.
        error_variance: variance of the measurement error, in the values' squared units: a scalar,
            `(p,)`, `(n,)` or `(n, p)`. By default the values are exact.
        names: a name for each variable; by default a data frame's own, or else "z0", "z1", ...
        observed: `(n, p)` mask; cells outside it are unobserved. When the values are traced, a
            concrete mask keeps those cells out of the linear system.
        crs: the coordinate reference system, in any form that pyproj takes. With "EPSG:4326" the
            coordinates are longitude and latitude, and distances are in kilometres.
        drift: `(n,)`, `(n, k)` or a data frame: terms on which each mean depends linearly, for
            universal cokriging or an external drift. `predict` then needs them too.
        time: `(n,)` time of each row, as numbers or as dates, which count in days. The model is
            then made of `SpaceTime` structures, and `predict` needs a time too.

    Examples:
        >>> rainfall = 800 + 10 * coords[:, 0]
        >>> pck.Measurements(coords, rainfall, error_variance=25.0, names=["rainfall"])
        Measurements(60 sites in 2-D; rainfall at 60)
    """

    values: Array
    error_variance: Array
    _sites: Sites
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        coords: CoordinatesLike,
        values: ColumnsLike,
        error_variance: "ColumnsLike | None" = None,
        names: Sequence[str] | None = None,
        *,
        observed: "ColumnsLike | None" = None,
        crs: "CRSLike | None" = None,
        drift: CovariatesLike | None = None,
        time: "TimeLike | None" = None,
    ) -> None:
        coords, crs, columns = located(coords, crs)
        error_variance = by_name(error_variance, getattr(values, "columns", ()))
        coords, values, self.names, pattern = as_columns(coords, "values", values, names, observed)
        error = _as_error(error_variance, values.shape)
        if is_concrete(values):
            refuse_rows(np.isinf(values), values, "values", self.names, "must be finite")
        if is_concrete(error):
            needed = np.asarray(pattern) if is_concrete(values) else False
            bad = (error < 0) | np.isinf(error) | (np.isnan(error) & needed)
            refuse_rows(bad, error, "error_variance", self.names, "must be finite and not negative")
        time = None if time is None else Times.of(time, (len(coords),))
        if is_concrete(coords, values, error, time):
            keys = np.c_[coords, np.broadcast_to(time.values if time else 0, len(coords))]
            terms = None if drift is None else Design.of("drift", drift, len(coords))
            terms = terms and terms.raw("drift", drift, (len(coords),))
            values = _average_duplicates(keys, values, error, terms, self.names)
            pattern = ~np.isnan(values)
        self._sites = Sites.of(
            coords, Frame.around(coords, crs, columns, time), pattern, self.names, drift, time
        )
        self.values, self.error_variance = on_device(values), on_device(error)

    __repr__ = Data.__repr__

    def _observations(self) -> Observations:
        xp = namespace(self.values)
        observed, points = ~xp.isnan(self.values), self._sites.points
        values = xp.where(observed, self.values, 0)
        error = xp.where(observed, self.error_variance, 0)
        valid = (xp.isfinite(values + error) & (error >= 0)).all()
        valid &= observed.any(axis=0).all() & xp.isfinite(points).all()
        # Invalid traced input gets harmless numbers, for the sake of a batch's other members.
        values, error = xp.where(valid, values, 0), xp.where(valid, error, 1)
        observed |= ~valid
        noise = error[:, :, None] * xp.eye(len(self.names), dtype=error.dtype)
        return Observations(
            points,
            values,
            noise,
            observed.astype(error.dtype),
            self._sites.seen,
            valid,
            counted=False,
        )


def _as_error(value: ArrayLike | None, shape: tuple[int, int]) -> Any:
    """The user's error variances as an `(n, p)` array; 0 if none were given."""
    error = as_numbers("error_variance", 0.0 if value is None else value)
    n, p = shape
    if error.shape == (p,):
        if n == p > 1:
            raise ValueError(
                Message(
                    "`error_variance` of shape ({},) is ambiguous: give it as ({}, {})", p, n, p
                )
            )
        error = error + np.zeros(shape, error.dtype)
    return per_cell("error_variance", error, shape)


def _average_duplicates(
    coords: np.ndarray, values: np.ndarray, error: np.ndarray, terms: Any, names: tuple[str, ...]
) -> np.ndarray:
    """Average the exact values of a variable at one site into its first row, leaving NaN behind.

    Two different exact values at one site would contradict the model.
    """
    values = values.copy()
    for a, name in enumerate(names):
        rows = np.flatnonzero(~np.isnan(values[:, a]) & (error[:, a] == 0))
        _, first, site = np.unique(coords[rows], axis=0, return_index=True, return_inverse=True)
        if len(first) < len(rows):
            if terms is not None and is_concrete(terms):
                differ = (terms[rows] != terms[rows[first[site.ravel()]]]).any(axis=1)
                if differ.any():
                    raise ValueError(
                        Message(
                            "exact values of {!r} at one place differ in their drift, so they "
                            "cannot be averaged: {}. Give an `error_variance`.",
                            name,
                            Rows(rows[differ]),
                        )
                    )
            means = np.bincount(site.ravel(), values[rows, a]) / np.bincount(site.ravel())
            values[rows, a] = np.nan
            values[rows[first], a] = means
            warn(
                Message(
                    "{} exact values of {!r} are at duplicate coordinates and were averaged. Give "
                    "an `error_variance` to keep them apart.",
                    len(rows) - len(first),
                    name,
                )
            )
    return values
