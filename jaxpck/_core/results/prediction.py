"""A predicted map and its uncertainty."""

from typing import Any, ClassVar, TypeVar

import equinox as eqx
import numpy as np
from jax import Array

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
from . import export
from .counts import Coming, CountCDF
from .distributions import DISTRIBUTIONS, Distribution

T = TypeVar("T")


class Prediction(eqx.Module):
    """The risk (or the value) at each target, free of observation noise.

    Its distribution has these moments. It is normal; from `jaxpck.lognormal` it is log-normal,
    or logit-normal for the binomial family. The bounds of a rate from `fit` stop at 0.

    Attributes:
        mean: in cases per unit of exposure; `(m,)`, or the grid's shape.
        variance: the mean squared error of `mean`; None if it was not asked for.
        status: a `Status` code. Unless it is 0, the arrays hold NaN.
    """

    mean: Array
    variance: Array | None
    status: Array

    _distribution: ClassVar[str] = "normal"

    def quantile(self, probability: Any) -> Array:
        """The value that the risk is below with this probability."""
        level = on_device(as_level(probability, "probability"))
        return _quantiles(self.mean, variance_of(self), level, self._distribution)[0]

    def interval(self, level: Any = 0.95) -> tuple[Array, Array]:
        """Lower and upper bounds with equal tails."""
        tail = on_device((1 - as_level(level)) / 2)
        return _quantiles(self.mean, variance_of(self), tail, self._distribution)

    def exceedance(self, threshold: Any) -> Array:
        """The probability that the risk is above `threshold`."""
        threshold = on_device(as_numbers("threshold", threshold))
        return _exceedance(self.mean, variance_of(self), threshold, self._distribution)

    def to_frame(
        self, targets: Any = None, *, per: float = 1, threshold: float | None = None
    ) -> Any:
        """A pandas or GeoPandas frame: the targets' own columns, then the results.

        Args:
            targets: needed only for a prediction that came from `stream` or through `jit`.
            per: gives rates per this much exposure.
            threshold: adds the probability of exceeding it; it is per `per` too.
        """
        return export.to_frame(place_of(self, targets), result_columns(self, per, threshold))

    def to_xarray(
        self, targets: Any = None, *, per: float = 1, threshold: float | None = None
    ) -> Any:
        """An xarray dataset with coordinates and CRS; the arguments are those of `to_frame`."""
        return export.to_xarray(place_of(self, targets), result_columns(self, per, threshold))


def result_columns(
    prediction: Prediction, per: float, threshold: float | None
) -> dict[str, np.ndarray]:
    """Mean, variance, 95% interval and exceedance."""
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
    """Remember the targets. They are no field, so they cannot cause a recompilation."""
    object.__setattr__(prediction, "_where", place)
    return prediction


def known_place(result: object) -> export.Place | None:
    """Where a result is, unless it came from a stream or through `jit`."""
    return getattr(result, "_where", None)


def place_of(prediction: object, targets: Any = None) -> export.Place:
    place = known_place(prediction)
    if targets is not None:
        return place._replace(targets=targets) if place else export.Place(targets)
    if place is None:
        raise ValueError(
            "this prediction came from stream or through jit, and has lost its targets: pass them"
        )
    return place


def coming(prediction: Prediction, exposure: Any, cdf: CountCDF) -> Coming:
    """The counts that it foretells, in one row."""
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
    """The key of that distribution in `DISTRIBUTIONS`."""
    return kind._distribution


def variance_of(prediction: Prediction) -> Array:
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

    A sum has the kind of distribution that its risks have. One of prevalences is its weight times
    a logit-normal share, so that its bounds never pass the number of people.

    Attributes:
        weight: the sum of the weights in each zone.
    """

    weight: Array
    _kind: type[Prediction] = eqx.field(static=True)

    @staticmethod
    def of(kind: type[Prediction], mean: Any, variance: Any, status: Array, weight: Any) -> "Total":
        """The sums of predictions of this kind."""
        variance = None if variance is None else on_device(variance)
        return Total(on_device(mean), variance, status, on_device(weight), kind)

    def quantile(self, probability: Any) -> Array:
        """The value that a sum is below with this probability."""
        unit, scale = self._scaled()
        return _product(unit.quantile(probability), scale)

    def interval(self, level: Any = 0.95) -> tuple[Array, Array]:
        """Lower and upper bounds with equal tails."""
        unit, scale = self._scaled()
        lower, upper = unit.interval(level)
        return _product(lower, scale), _product(upper, scale)

    def exceedance(self, threshold: Any) -> Array:
        """The probability that a sum is above `threshold`."""
        unit, scale = self._scaled()
        return unit.exceedance(_ratio(on_device(as_numbers("threshold", threshold)), scale))

    def _scaled(self) -> tuple[Prediction, Array]:
        """A prediction of the risks' own kind, and the factor that makes the sums of it."""
        scale = self.weight if self._kind is LogitNormalPrediction else on_device(1.0)
        variance = _ratio(_ratio(variance_of(self), scale), scale)
        return self._kind(_ratio(self.mean, scale), variance, self.status), scale


_product, _ratio = light()(lambda x, y: x * y), light()(lambda x, y: x / y)


@light("kind")
def _quantiles(mean: Array, variance: Array, level: Array, kind: str) -> tuple[Array, Array]:
    """Those at `level` and at `1 - level`."""
    normal, function, _ = DISTRIBUTIONS[kind]
    mean, variance = normal(mean, variance)
    step = special(mean).ndtri(level) * safe_sqrt(variance)
    return function(mean + step), function(mean - step)


@light("kind")
def _exceedance(mean: Array, variance: Array, threshold: Array, kind: str) -> Array:
    normal, _, inverse = DISTRIBUTIONS[kind]
    mean, variance = normal(mean, variance)
    excess = mean - inverse(threshold)
    chance = special(mean).ndtr(divide(excess, safe_sqrt(variance)))
    return namespace(mean).where(variance == 0, excess > 0, chance)
