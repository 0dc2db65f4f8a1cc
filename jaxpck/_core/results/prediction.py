"""A predicted map and its uncertainty."""

from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import equinox as eqx
import numpy as np
from jax import Array

from ..basics.aliases import ArrayLike
from ..basics.arrays import (
    as_numbers,
    divide,
    is_concrete,
    namespace,
    on_device,
    safe_sqrt,
    special,
)
from ..basics.checks import as_level
from ..runtime.programs import light
from ..space.grid import TargetsLike
from . import export
from .counts import Coming, CountCDF
from .distributions import DISTRIBUTIONS, Distribution

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

T = TypeVar("T")


class Prediction(eqx.Module):
    """The risk (or the value) at each target, free of observation noise.

    The predictive distribution has this `mean` and `variance`. It is normal; from
    `jaxpck.lognormal` it is log-normal, or logit-normal for the binomial family. The bounds of a
    rate from `fit` stop at 0.

    Attributes:
        mean: the predicted risk in cases per unit of exposure, or the predicted value; `(m,)`, or
            the grid's shape.
        variance: the mean squared error of `mean`; None if it was not asked for.
        status: a `Status` code. Unless it is 0, the arrays hold NaN.

    Examples:
        >>> prediction = fitted.predict(grid, "rare")
        >>> lower, upper = prediction.interval(0.9)
        >>> prediction.exceedance(0.01).shape  # the probability of over 1 case in 100
        (20, 20)
    """

    mean: Array
    variance: Array | None
    status: Array

    _distribution: ClassVar[str] = "normal"

    def quantile(self, probability: float | Array) -> Array:
        """A quantile of the risk at each target.

        Args:
            probability: one number between 0 and 1.

        Returns:
            The value that the risk is below with this probability, with the shape of `mean`.
        """
        level = on_device(as_level(probability, "probability"))
        return _quantiles(self.mean, variance_of(self), level, self._distribution)[0]

    def interval(self, level: float | Array = 0.95) -> tuple[Array, Array]:
        """A prediction interval for the risk at each target, with equal tails.

        Args:
            level: the probability of the interval, between 0 and 1.

        Returns:
            The lower and the upper bounds, each with the shape and the units of `mean`.
        """
        tail = on_device((1 - as_level(level)) / 2)
        return _quantiles(self.mean, variance_of(self), tail, self._distribution)

    def exceedance(self, threshold: ArrayLike) -> Array:
        """The probability that the risk at each target is above a threshold.

        Args:
            threshold: a risk in the units of `mean`, or an array that broadcasts with `mean`.

        Returns:
            Probabilities with the shape of `mean`, broadcast with that of `threshold`.
        """
        threshold = on_device(as_numbers("threshold", threshold))
        return _exceedance(self.mean, variance_of(self), threshold, self._distribution)

    def to_frame(
        self, targets: TargetsLike | None = None, *, per: float = 1, threshold: float | None = None
    ) -> "pd.DataFrame":
        """The prediction as a table, with a row for each target that is not masked.

        Args:
            targets: the targets that were predicted. They are needed only for a prediction that
                came from `stream` or through `jit`.
            per: give rates per this much exposure, such as 100_000.
            threshold: add the probability of exceeding this rate, which is per `per` too.

        Returns:
            A pandas or GeoPandas frame: the targets' own columns, then "mean"; "variance" and the
            95% bounds "lower" and "upper", if there is a variance; and any "exceedance".
        """
        return export.to_frame(place_of(self, targets), result_columns(self, per, threshold))

    def to_xarray(
        self, targets: TargetsLike | None = None, *, per: float = 1, threshold: float | None = None
    ) -> "xr.Dataset":
        """The prediction as an xarray dataset, with its coordinates and any CRS.

        Args:
            targets: the targets that were predicted. They are needed only for a prediction that
                came from `stream` or through `jit`.
            per: give rates per this much exposure, such as 100_000.
            threshold: add the probability of exceeding this rate, which is per `per` too.

        Returns:
            A dataset over a grid's two axes, or else over "site". It holds "mean"; "variance" and
            the 95% bounds "lower" and "upper", if there is a variance; and any "exceedance".
        """
        return export.to_xarray(place_of(self, targets), result_columns(self, per, threshold))


def result_columns(
    prediction: Prediction, per: float, threshold: float | None
) -> dict[str, np.ndarray]:
    """The columns of an exported prediction: mean, variance, 95% bounds and any exceedance.

    Rates are per `per` units of exposure. A `Total` also gives its weight.
    """
    columns = {"mean": np.asarray(prediction.mean) * per}
    if prediction.variance is not None:
        lower, upper = (np.asarray(bound) * per for bound in prediction.interval(0.95))
        columns |= {
            "variance": np.asarray(prediction.variance) * per**2,
            "lower": lower,
            "upper": upper,
        }
    if threshold is not None:
        columns["exceedance"] = np.asarray(prediction.exceedance(threshold / per))
    if isinstance(prediction, Total):
        columns["weight"] = np.asarray(prediction.weight)
    return columns


def placed(prediction: T, place: export.Place) -> T:
    """Attach the targets to a result, in place, and return it.

    They are not a field of the pytree, so they cannot cause a recompilation.
    """
    object.__setattr__(prediction, "_where", place)
    return prediction


def known_place(result: object) -> export.Place | None:
    """The `Place` of a result, unless it came from a stream or through `jit`."""
    return getattr(result, "_where", None)


def place_of(prediction: object, targets: Any = None) -> export.Place:
    """The `Place` of a result: `targets` if they are given, and else those attached to it."""
    place = known_place(prediction)
    if targets is not None:
        return place._replace(targets=targets) if place else export.Place(targets)
    if place is None:
        raise ValueError(
            "this prediction came from stream or through jit, and has lost its targets: pass them"
        )
    return place


def coming(prediction: Prediction, exposure: ArrayLike, cdf: CountCDF) -> Coming:
    """The predictive distributions of counts over this exposure at the targets, flattened."""
    shape, people = prediction.mean.shape, as_numbers("exposure", exposure)
    if not is_concrete(prediction, people):
        raise ValueError("the bounds of a count are whole numbers, found outside jit and vmap")
    if people.shape not in ((), shape) or (people < 0).any() or np.isinf(people).any():
        raise ValueError(f"exposure must be finite and not negative: one, or of shape {shape}")
    if isinstance(prediction, Total):
        prediction, scale = prediction._scaled()
        people = people * np.asarray(scale)
    parts = prediction.mean, variance_of(prediction), np.broadcast_to(people, shape)
    mean, variance, people = (np.asarray(x).ravel() for x in parts)
    return Coming(mean, variance, people, prediction._distribution, cdf)


def distribution_of(kind: type[Prediction]) -> Distribution:
    """The distribution that predictions of this kind have."""
    return DISTRIBUTIONS[kind._distribution]


def distribution_name(kind: type[Prediction]) -> str:
    """The key in `DISTRIBUTIONS` of the distribution that predictions of this kind have."""
    return kind._distribution


def variance_of(prediction: Prediction) -> Array:
    """A prediction's variance. Raises a `ValueError` if it was predicted without one."""
    if prediction.variance is None:
        raise ValueError("this needs the variance: predict with variance=True")
    return prediction.variance


class RatePrediction(Prediction):
    """A `Prediction` whose bounds stop at 0."""

    _distribution: ClassVar[str] = "floored"


class LogNormalPrediction(Prediction):
    """A `Prediction` whose logarithm is normal."""

    _distribution: ClassVar[str] = "log-normal"


class LogitNormalPrediction(Prediction):
    """A `Prediction` whose log-odds are normal."""

    _distribution: ClassVar[str] = "logit-normal"


class Total(Prediction):
    """Sums of weight times risk, with a value for each zone.

    A sum has the kind of distribution that its risks have. A sum of prevalences is its weight times
    a logit-normal share, so that its bounds never pass the number of people.

    Attributes:
        weight: the sum of the weights in each zone.
    """

    weight: Array
    _kind: type[Prediction] = eqx.field(static=True)

    @staticmethod
    def of(
        kind: type[Prediction],
        mean: ArrayLike,
        variance: ArrayLike | None,
        status: Array,
        weight: ArrayLike,
    ) -> "Total":
        """Build the totals of risks whose predictions are of the class `kind`."""
        variance = None if variance is None else on_device(variance)
        return Total(on_device(mean), variance, status, on_device(weight), kind)

    def quantile(self, probability: float | Array) -> Array:
        """The value that a sum is below with this probability."""
        unit, scale = self._scaled()
        return _product(unit.quantile(probability), scale)

    def interval(self, level: float | Array = 0.95) -> tuple[Array, Array]:
        """The lower and the upper bounds of each sum, with equal tails and probability `level`."""
        unit, scale = self._scaled()
        lower, upper = unit.interval(level)
        return _product(lower, scale), _product(upper, scale)

    def exceedance(self, threshold: ArrayLike) -> Array:
        """The probability that a sum is above `threshold`."""
        unit, scale = self._scaled()
        return unit.exceedance(_ratio(on_device(as_numbers("threshold", threshold)), scale))

    def _scaled(self) -> tuple[Prediction, Array]:
        """The sums divided by a factor, as a prediction of the risks' own kind; and that factor.

        The factor is the weight for logit-normal risks, and otherwise 1.
        """
        scale = self.weight if self._kind is LogitNormalPrediction else on_device(1.0)
        variance = _ratio(_ratio(variance_of(self), scale), scale)
        return self._kind(_ratio(self.mean, scale), variance, self.status), scale


_product, _ratio = light()(lambda x, y: x * y), light()(lambda x, y: x / y)


@light("kind")
def _quantiles(mean: Array, variance: Array, level: Array, kind: str) -> tuple[Array, Array]:
    """The quantiles at `level` and at `1 - level` of the distribution that `kind` names."""
    normal, function, _ = DISTRIBUTIONS[kind]
    mean, variance = normal(mean, variance)
    step = special(mean).ndtri(level) * safe_sqrt(variance)
    return function(mean + step), function(mean - step)


@light("kind")
def _exceedance(mean: Array, variance: Array, threshold: Array, kind: str) -> Array:
    """The probability of a value above `threshold`, under the distribution that `kind` names."""
    normal, _, inverse = DISTRIBUTIONS[kind]
    mean, variance = normal(mean, variance)
    excess = mean - inverse(threshold)
    chance = special(mean).ndtr(divide(excess, safe_sqrt(variance)))
    return namespace(mean).where(variance == 0, excess > 0, chance)
