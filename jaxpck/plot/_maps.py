"""Maps of predictions, rates and relative risks."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.basics.checks import variable_index
from .._core.data.counts import Counts, trend_of, units_of
from .._core.predictors.predictor import own_targets
from .._core.results.export import Place
from .._core.results.prediction import Prediction, place_of, variance_of
from .._core.space.crs import as_crs
from ._axes import new_axes
from ._draw import CHANCE, draw, places_of, scale, unit_of

if TYPE_CHECKING:
    from ..bayes import Posterior


def risk(
    prediction: Prediction,
    ax: Any = None,
    *,
    per: float = 1,
    title: str = "Prediction",
    label: str | None = None,
    relative: bool = False,
    sites: Any = None,
) -> Any:
    """A map of the predicted mean.

    Args:
        label: of the colour bar; by default from `per`.
        relative: for relative risks, which get a logarithmic scale that is centred on 1.
        sites: the fitted object. A grid then shows its sites, and is hatched far from them all.
    """
    values = np.asarray(prediction.mean) * per
    label = ("relative risk" if relative else unit_of(per)) if label is None else label
    return draw(place_of(prediction), values, ax, title, label, sites, **scale(values, relative))


def uncertainty(
    prediction: Prediction,
    ax: Any = None,
    *,
    per: float = 1,
    title: str = "Standard deviation",
    label: str | None = None,
    sites: Any = None,
) -> Any:
    """A map of the prediction's standard deviation. The keywords are those of `risk`."""
    values, label = np.sqrt(variance_of(prediction)) * per, unit_of(per) if label is None else label
    style = scale(values) | {"cmap": "Blues"}
    return draw(place_of(prediction), values, ax, title, label, sites, **style)


def exceedance(
    prediction: Prediction,
    threshold: float,
    ax: Any = None,
    *,
    per: float = 1,
    title: str | None = None,
    sites: Any = None,
) -> Any:
    """A map of the probability that the risk is above `threshold`, itself per `per`."""
    chance, title = (
        prediction.exceedance(threshold / per),
        title or f"Probability above {threshold:g}",
    )
    return draw(place_of(prediction), chance, ax, title, "probability", sites, **CHANCE)


def rates(
    cokriger: Any,
    variable: int | str = 0,
    ax: Any = None,
    *,
    per: float = 1,
    shapes: Any = None,
    covariates: Any = None,
    drift: Any = None,
    label: str | None = None,
    relative: bool = False,
) -> Any:
    """Raw beside smoothed rates at the data's sites, on two axes with one colour scale.

    `shapes` are GeoPandas polygons, one for each row of the data, to draw in place of dots.
    `covariates` or `drift` are the sites' own, if `predict` needs them.
    The raw rate of rows at one place is their summed counts over their summed exposure.
    `label` and `relative` are as for `risk`.
    """
    data, index = cokriger.data, variable_index(variable, cokriger.data.names)
    terms = {k: v for k, v in [("covariates", covariates), ("drift", drift)] if v is not None}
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
    low, high = np.nanpercentile(np.concatenate([raw[once], smoothed[once]]), [1, 99])
    style = scale(np.array([low, high]), relative)
    label = ("relative risk" if relative else unit_of(per)) if label is None else label
    for panel, values, title in zip(
        np.ravel(ax), (raw, smoothed), ("Raw", "Smoothed"), strict=True
    ):
        draw(place, values, panel, title, label, **style)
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


def relative_risks(posterior: "Posterior", shapes: Any, ax: Any = None, *, crs: Any = None) -> Any:
    """Each disease's mean relative risk and its probability above 1, then any shared component.

    `shapes` are polygons or coordinates, one for each row. `ax` holds two axes for each disease,
    and one for a shared component.
    """
    table, place = posterior.to_frame(), Place(shapes, as_crs(crs))
    ax = (
        new_axes(2 * len(posterior.names) + (posterior.shared is not None), 2) if ax is None else ax
    )
    panels = iter(np.ravel(ax))

    def ratios(values: Any, title: str, label: str) -> None:
        draw(place, values, next(panels), title, label, **scale(np.asarray(values), True))

    for name in posterior.names:
        ratios(table[f"{name}_mean"], name, "relative risk")
        chance, title = table[f"{name}_exceedance"], f"{name}: probability above 1"
        draw(place, chance, next(panels), title, "probability", **CHANCE)
    if posterior.shared is not None:
        ratios(np.exp(table["shared"]), "Shared component", "factor")
    return ax
