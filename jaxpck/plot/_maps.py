"""Maps of predictions, rates and relative risks."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.basics.checks import variable_index
from .._core.covariates.encoding import CovariatesLike
from .._core.data.base import CoordinatesLike
from .._core.data.counts import Counts, trend_of, units_of
from .._core.predictors.predictor import Predictor, own_targets
from .._core.results.export import Place
from .._core.results.prediction import Prediction, place_of, variance_of
from .._core.space.crs import CRSLike, as_crs
from ._axes import AxesLike, new_axes
from ._colours import Breaks, chances, is_skewed, scale
from ._draw import draw, places_of, unit_of

if TYPE_CHECKING:
    import geopandas as gpd
    import pandas as pd
    from matplotlib.axes import Axes

    from ..bayes import Posterior


def risk(
    prediction: Prediction,
    ax: "Axes | None" = None,
    *,
    per: float = 1,
    title: str | None = "Prediction",
    label: str | None = None,
    relative: bool = False,
    sites: Predictor | None = None,
    breaks: Breaks = None,
    borders: "gpd.GeoSeries | None" = None,
) -> "Axes":
    """Map the predicted mean.

    Args:
        prediction: the result of `predict`.
        ax: Matplotlib axes; by default those of a new figure.
        per: show rates per this much exposure, such as 100,000.
        title: the map's title. None gives the variable's name.
        label: the colour bar's label; by default it follows from `per` and `relative`.
        relative: True for relative risks, which get a logarithmic scale that is centred on 1.
        sites: the fitted object. A grid then shows its sites, and is hatched far from them all.
            Among the data's own places, those with no count or a suppressed one are marked.
        breaks: the colour scale: "linear", "log", "quantiles", or the values between classes, per
            `per`. By default it is logarithmic if the means are skewed.
        borders: GeoPandas polygons or lines to draw over the map.

    Returns:
        The axes.
    """
    values, place = np.asarray(prediction.mean) * per, place_of(prediction)
    label = ("relative risk" if relative else unit_of(per)) if label is None else label
    title = place.name or "Prediction" if title is None else title
    return draw(place, values, ax, title, label, scale(values, relative, breaks), sites, borders)


def uncertainty(
    prediction: Prediction,
    ax: "Axes | None" = None,
    *,
    per: float = 1,
    title: str = "Standard deviation",
    label: str | None = None,
    sites: Predictor | None = None,
    borders: "gpd.GeoSeries | None" = None,
    of_mean: bool | None = None,
) -> "Axes":
    """Map the prediction's standard deviation.

    Args:
        prediction: the result of `predict`, with its variance.
        ax: Matplotlib axes; by default those of a new figure.
        per: show rates per this much exposure, such as 100,000.
        title: the map's title.
        label: the colour bar's label; by default it follows from `per`. A map of percentages has
            its own.
        sites: the fitted object, whose sites are then marked as in `risk`.
        borders: GeoPandas polygons or lines to draw over the map.
        of_mean: show the standard deviation as a percentage of the mean. That is the default where
            the means are skewed and positive, since it would otherwise only repeat their map.

    Returns:
        The axes.
    """
    deviation, mean = np.sqrt(variance_of(prediction)), np.asarray(prediction.mean)
    if is_skewed(mean) and not (mean <= 0).any() if of_mean is None else of_mean:
        values, label = 100 * deviation / np.where(mean > 0, mean, np.nan), "% of the estimate"
    else:
        values, label = deviation * per, unit_of(per) if label is None else label
    style = scale(values, colours="Blues")
    return draw(place_of(prediction), values, ax, title, label, style, sites, borders)


def exceedance(
    prediction: Prediction,
    threshold: float,
    ax: "Axes | None" = None,
    *,
    per: float = 1,
    title: str | None = None,
    sites: Predictor | None = None,
    borders: "gpd.GeoSeries | None" = None,
) -> "Axes":
    """Map the probability that the risk is above a threshold.

    Args:
        prediction: the result of `predict`, with its variance.
        threshold: the risk to exceed, per `per`.
        ax: Matplotlib axes; by default those of a new figure.
        per: the exposure that `threshold` refers to, such as 100,000.
        title: the map's title; by default it names the threshold.
        sites: the fitted object, whose sites are then marked as in `risk`.
        borders: GeoPandas polygons or lines to draw over the map.

    Returns:
        The axes.
    """
    chance = prediction.exceedance(threshold / per)
    title = title or f"Probability above {threshold:g}"
    return draw(place_of(prediction), chance, ax, title, "probability", chances(), sites, borders)


def rates(
    cokriger: Predictor,
    variable: int | str = 0,
    ax: Any = None,
    *,
    per: float = 1,
    shapes: "gpd.GeoSeries | None" = None,
    covariates: CovariatesLike | None = None,
    drift: CovariatesLike | None = None,
    label: str | None = None,
    relative: bool = False,
    breaks: Breaks = None,
) -> AxesLike:
    """Map the raw beside the smoothed rates at the data's sites, on one colour scale.

    The raw rate of rows at one place is their summed counts over their summed exposure.

    Args:
        cokriger: a fitted object.
        variable: the index or the name of the variable.
        ax: two Matplotlib axes; by default those of a new figure.
        per: show rates per this much exposure, such as 100,000.
        shapes: GeoPandas polygons, one for each row of the data, to draw in place of dots.
        covariates, drift: the sites' own, if `predict` needs them.
        label: the colour bars' label; by default it follows from `per` and `relative`.
        relative: True for relative risks, which get a logarithmic scale that is centred on 1.
        breaks: the colour scale: "linear", "log", "quantiles", or the values between classes, per
            `per`. By default it is logarithmic if the rates are skewed.

    Returns:
        The two axes.
    """
    data, index = cokriger.data, variable_index(variable, cokriger.data.names)
    terms: dict[str, Any] = {
        k: v for k, v in [("covariates", covariates), ("drift", drift)] if v is not None
    }
    terms |= {} if data.time is None else {"time": data.time}
    ax = new_axes(2) if ax is None else ax
    place = Place(data.coords if shapes is None else shapes, data.crs)
    places = places_of(place, len(data.coords))
    raw = places.ratio(*_raw(data, index))[places.of_row] * per
    smoothed = (
        np.asarray(cokriger.predict(own_targets(cokriger), index, variance=False, **terms).mean)
        * per
    )
    # A few tiny populations would otherwise take up the whole colour scale.
    once = np.unique(places.of_row, return_index=True)[1]
    both = np.concatenate([raw[once], smoothed[once]])
    breaks = "log" if breaks is None and is_skewed(smoothed[once]) else breaks
    style = scale(both.clip(*np.nanpercentile(both, [1, 99])), relative, breaks)
    label = ("relative risk" if relative else unit_of(per)) if label is None else label
    for panel, values, title in zip(
        np.ravel(ax), (raw, smoothed), ("Raw", "Smoothed"), strict=True
    ):
        draw(place, values, panel, title, label, style)
    return ax


def _raw(data: Any, index: int) -> tuple[np.ndarray, np.ndarray]:
    """The numerator and the denominator of each row's raw value."""
    if not isinstance(data, Counts):
        return np.asarray(data.values, float)[:, index], np.ones(len(data.values))
    trend = 1 if trend_of(data) is None else np.asarray(trend_of(data))
    expected = np.asarray(data.exposure, float) * trend
    counts = np.asarray(data.counts, float)
    if data.at_most is not None:  # a censored count has no raw rate
        counts = np.where(np.asarray(data.at_most) > counts, np.nan, counts)
    if (units := units_of(data)) is not None:
        counts = counts * np.asarray(units.spread) + np.asarray(units.centre) * expected
    return counts[:, index], expected[:, index]


def relative_risks(
    posterior: "Posterior",
    shapes: CoordinatesLike,
    ax: Any = None,
    *,
    crs: "CRSLike | None" = None,
) -> AxesLike:
    """Map each disease's mean relative risk and its probability above 1, then any shared part.

    Args:
        posterior: the result of `bayes.fit`.
        shapes: GeoPandas polygons or `(n, 2)` coordinates, one for each area.
        ax: two Matplotlib axes for each disease, and one for a shared component; by default those
            of a new figure.
        crs: the coordinate reference system of `shapes`, unless they carry one.

    Returns:
        The axes.
    """
    table, place = posterior.to_frame(), Place(shapes, as_crs(crs))
    ax = (
        new_axes(2 * len(posterior.names) + (posterior.shared is not None), 2) if ax is None else ax
    )
    panels = iter(np.ravel(ax))

    def ratios(values: "pd.Series", title: str, label: str) -> None:
        draw(place, values, next(panels), title, label, scale(np.asarray(values), True))

    for name in posterior.names:
        ratios(table[f"{name}_mean"], name, "relative risk")
        chance, title = table[f"{name}_exceedance"], f"{name}: probability above 1"
        draw(place, chance, next(panels), title, "probability", chances())
    if posterior.shared is not None:
        ratios(np.exp(table["shared"]), "Shared component", "factor")
    return ax
