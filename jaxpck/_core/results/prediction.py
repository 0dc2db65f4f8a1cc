"""A predicted map and its uncertainty."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.scipy.special
import numpy as np
import scipy.special
from jax import Array

from ..basics.arrays import as_numbers, divide, namespace, on_device, safe_sqrt
from ..basics.checks import as_level
from ..runtime.programs import light
from . import export


class Prediction(eqx.Module):
    """The risk (or the value) at each target, free of observation noise.

    Its distribution is normal, or from `jaxpck.lognormal` log-normal, with these moments.

    Attributes:
        mean: in cases per unit of exposure; `(m,)`, or the grid's shape.
        variance: the mean squared error of `mean`; None if it was not asked for.
        status: a `Status` code. Unless it is 0, the arrays hold NaN.
    """

    mean: Array
    variance: Array | None
    status: Array

    _skewed: ClassVar[bool] = False

    def quantile(self, probability: Any) -> Array:
        """The value that the risk is below with this probability."""
        level = on_device(as_level(probability, "probability"))
        return _quantiles(self.mean, variance_of(self), level, self._skewed)[0]

    def interval(self, level: Any = 0.95) -> tuple[Array, Array]:
        """Lower and upper bounds with equal tails. The lower is not clipped at 0."""
        tail = on_device((1 - as_level(level)) / 2)
        return _quantiles(self.mean, variance_of(self), tail, self._skewed)

    def exceedance(self, threshold: Any) -> Array:
        """The probability that the risk is above `threshold`."""
        threshold = on_device(as_numbers("threshold", threshold))
        return _exceedance(self.mean, variance_of(self), threshold, self._skewed)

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
    return columns


def placed(prediction: Prediction, place: export.Place) -> Prediction:
    """Remember the targets. They are no field, so they cannot cause a recompilation."""
    object.__setattr__(prediction, "_where", place)
    return prediction


def place_of(prediction: Prediction, targets: Any = None) -> export.Place:
    place = getattr(prediction, "_where", None)
    if targets is not None:
        return place._replace(targets=targets) if place else export.Place(targets)
    if place is None:
        raise ValueError(
            "this prediction came from stream or through jit, and has lost its targets: pass them"
        )
    return place


def variance_of(prediction: Prediction) -> Array:
    if prediction.variance is None:
        raise ValueError("this needs the variance: predict with variance=True")
    return prediction.variance


class LogNormalPrediction(Prediction):
    """A `Prediction` whose logarithm is normal."""

    _skewed: ClassVar[bool] = True


def _of_logarithm(mean: Array, variance: Array) -> tuple[Array, Array]:
    xp = namespace(mean)
    spread = xp.log1p(variance / mean / mean)
    return xp.log(mean) - spread / 2, spread


def _special(x: Array) -> Any:
    return scipy.special if namespace(x) is np else jax.scipy.special


@light("skewed")
def _quantiles(mean: Array, variance: Array, level: Array, skewed: bool) -> tuple[Array, Array]:
    """Those at `level` and at `1 - level`."""
    xp = namespace(mean)
    mean, variance = _of_logarithm(mean, variance) if skewed else (mean, variance)
    step = _special(mean).ndtri(level) * safe_sqrt(variance)
    return (xp.exp(mean + step), xp.exp(mean - step)) if skewed else (mean + step, mean - step)


@light("skewed")
def _exceedance(mean: Array, variance: Array, threshold: Array, skewed: bool) -> Array:
    xp = namespace(mean)
    if skewed:
        mean, variance = _of_logarithm(mean, variance)
        threshold = xp.log(xp.maximum(threshold, 0))
    excess = mean - threshold
    return xp.where(
        variance == 0, excess > 0, _special(mean).ndtr(divide(excess, safe_sqrt(variance)))
    )
