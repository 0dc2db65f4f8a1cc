"""Predictions at points and for areas, from counts by area."""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jax import Array

from .._core.basics.arrays import namespace
from .._core.covariates.encoding import CovariatesLike
from .._core.covariates.formula import Formula
from .._core.data.base import Data
from .._core.methods.method import Method
from .._core.model.lmc import LMC
from .._core.predictors.planned import Plannable
from .._core.predictors.predictor import estimates_text, job_for
from .._core.predictors.stream import Stream
from .._core.rasters.raster import Raster
from .._core.results.estimates import FitRecord
from .._core.results.prediction import Prediction
from .._core.results.streaming import TOLERANCE
from .._core.runtime.chunks import DEFAULT_MEMORY
from .._core.space.crs import reproject
from .._core.space.grid import TargetsLike
from .._core.space.shares import Shares
from .._core.space.zones import Labelled, Listed, as_zones
from .._core.sums.summands import as_weights
from .._core.variography.defaults import Binning
from .._core.variography.variogram import Variogram
from ..trend import Trend
from ..trend._cokriger import TimesTrend
from ._areas import people
from ._kriging import ByArea
from ._regularise import areal_variogram
from ._support import Support, even_parts


class ArealCokriger(Plannable):
    """A point-scale model conditioned on counts by area. Make one with `fit` or `condition`.

    The targets of `predict` and `stream` are points, a `Grid`, or the areas of a `Support`.
    Predicting for its own `support` gives the smoothed rates.

    Attributes:
        model: the `LMC` of the risk at points; with covariates, of the risk divided by its trend.
        data: the `Counts` or `Measurements`, with a row for each area.
        status: a `Status` code, which is 0 if the fit and the factorisation succeeded.
        support: the `Support` that says where the people of the data's areas live.
        trend: the `trend.Trend` in the covariates, or None if there are none.
    """

    model: LMC
    data: Data
    status: Array
    support: Support = eqx.field(static=True)
    trend: Trend | None
    _kriging: ByArea
    _centred: Data
    _record: FitRecord | None = None

    _name: ClassVar[str] = "areal"

    @property
    def _method(self) -> Method:
        if self.trend is None:
            return self._kriging
        return TimesTrend.of(self.trend, self._kriging, self._centred)

    def predict(
        self,
        targets: TargetsLike,
        variable: int | str = 0,
        variance: bool = True,
        *,
        memory: float = DEFAULT_MEMORY,
        covariates: CovariatesLike | None = None,
        drift: CovariatesLike | None = None,
        tolerance: float = TOLERANCE,
    ) -> Prediction:
        """Predict one variable's risk at points, or its population-weighted mean over areas.

        Args:
            targets: `(m, d)` coordinates, a `Grid`, or a `Support` of `m` areas.
            variable: the index or the name of the variable.
            variance: False for the mean alone.
            memory: bytes of working arrays on each device; it sets the chunk size.
            covariates: each target's covariates, if the fit had any.
            drift: each target's drift terms, if the data have any; for an area, their means.
            tolerance: the error allowed, in standard deviations, where a large grid is mapped tile
                by tile. 0 solves every cell densely.

        Returns:
            A `Prediction` whose arrays have the shape `(m,)`, or that of the grid.
        """
        terms: dict[str, Any] = {"covariates": covariates, "drift": drift}
        return job_for(
            self, targets, variable, variance, memory, tolerance=tolerance, **terms
        ).predict()

    def stream(
        self,
        targets: TargetsLike,
        variable: int | str = 0,
        variance: bool = True,
        *,
        memory: float = DEFAULT_MEMORY,
        covariates: CovariatesLike | None = None,
        drift: CovariatesLike | None = None,
        tolerance: float = TOLERANCE,
    ) -> Stream:
        """Predict a part of the targets at a time, so that memory does not grow with them.

        Args:
            targets: `(m, d)` coordinates, a `Grid`, or a `Support` of `m` areas.
            variable: the index or the name of the variable.
            variance: False for the mean alone.
            memory: bytes of working arrays on each device; it sets the chunk size.
            covariates: each target's covariates, if the fit had any.
            drift: each target's drift terms, if the data have any; for an area, their means.
            tolerance: the error allowed, in standard deviations, where a large grid is mapped tile
                by tile. 0 solves every cell densely.

        Returns:
            An iterable of `(rows, prediction)` in order, where `rows` is the slice of the points,
            the areas or the grid's rows that the `Prediction` is for.
        """
        terms: dict[str, Any] = {"covariates": covariates, "drift": drift}
        return job_for(
            self, targets, variable, variance, memory, tolerance=tolerance, **terms
        ).stream()

    def _summed(self, *given: Any) -> tuple[Any, ...]:
        return over_people(self.data, *given)

    def _variogram(self, binning: Binning) -> Variogram:
        return areal_variogram(self._centred, self._kriging.areas, binning)

    def __repr__(self) -> str:
        trend = "" if self.trend is None else f"{self.trend!r}\nRelative to it, at"
        title = f"Areal cokriger of {self.data!r}, on {self.support!r}"
        model = f"{self.model!r}{self._kriging.note}{estimates_text(self)}"
        return f"{title}\n{trend or 'At'} points: {model}"


def over_people(
    data: Data, targets: TargetsLike, weights: Any, zones: Any, terms: dict[str, Any]
) -> tuple[TargetsLike, Any, Any, dict[str, Any]]:
    """Restate the arguments of `total` for points, if the targets are a `Support`.

    Each area's weight is spread over its points by population, and its zone and covariates are
    repeated for each. Other targets are returned as they are.
    """
    if not isinstance(targets, Support):
        return targets, weights, zones, terms
    count, weights = len(targets), as_weights(weights, (len(targets),))
    has_shapes = hasattr(zones, "representative_point")
    if has_shapes and (found := even_parts(targets, zones)):
        parts, table = found
        coords, shares, part = people(parts)
        owner, shares = table.target[part], shares * table.share[part]
        zones = Labelled(len(zones), table.zone[part])
    else:
        coords, shares, owner = people(targets)
        if not has_shapes:
            own = as_zones(zones, np.empty((count, 0)), None)
            zones = Listed(own.count, _by_point(own.shares(slice(0, count)), owner))
    terms = {name: _rows(value, owner, count) for name, value in terms.items()}
    return reproject(coords, targets.crs, data.crs), weights[owner] * shares, zones, terms


def _by_point(table: Shares, owner: np.ndarray) -> Shares:
    """Turn a table of areas' shares in zones into one of points, by repeating each area's rows."""
    sizes = np.bincount(owner)
    rows = np.repeat(np.arange(len(table.target)), repeats := sizes[table.target])
    turn = np.arange(len(rows)) - np.repeat(np.cumsum(repeats) - repeats, repeats)
    return table.where(rows)._replace(target=(np.cumsum(sizes) - sizes)[table.target[rows]] + turn)


def _rows(value: Any, rows: np.ndarray, count: int) -> Any:
    """Select `rows` of covariates that have a row for each of `count` areas.

    A scalar, a `Raster` or None has no rows, and is returned as it is.
    """
    value = value.table if isinstance(value, Formula) else value
    if value is None or isinstance(value, Raster) or np.isscalar(value):
        return value
    if isinstance(value, Mapping):
        return {name: _rows(column, rows, count) for name, column in value.items()}
    if len(value) != count:
        raise ValueError(f"the support has {count} areas, and their covariates {len(value)} rows")
    return value.iloc[rows] if hasattr(value, "iloc") else namespace(value).asarray(value)[rows]
