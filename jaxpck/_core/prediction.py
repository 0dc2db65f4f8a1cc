"""A predicted map and its uncertainty."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from . import export
from .arrays import as_numbers, divide, on_device, safe_sqrt
from .checks import as_level


class Prediction(eqx.Module):
    """The risk (or the value) at each target, free of observation noise.

    Attributes:
        mean: in cases per unit of exposure; `(m,)`, or the grid's shape.
        variance: the mean squared error of `mean`; None if it was not asked for.
        status: a `Status` code. Unless it is 0, the arrays hold NaN.
    """

    mean: Array
    variance: Array | None
    status: Array

    def interval(self, level: Any = 0.95) -> tuple[Array, Array]:
        """Lower and upper bounds of a normal interval. The lower is not clipped at 0."""
        return _interval(self.mean, self._variance(), on_device((1 - as_level(level)) / 2))

    def exceedance(self, threshold: Any) -> Array:
        """The probability, for a normal error, that the risk is above `threshold`."""
        return _exceedance(
            self.mean, self._variance(), on_device(as_numbers("threshold", threshold))
        )

    def to_frame(
        self, targets: Any = None, *, per: float = 1, threshold: float | None = None
    ) -> Any:
        """A pandas or GeoPandas frame: the targets' own columns, then the results.

        Args:
            targets: needed only for a prediction that came from `stream` or through `jit`.
            per: gives rates per this much exposure.
            threshold: adds the probability of exceeding it; it is per `per` too.
        """
        return export.to_frame(self._place(targets), self._columns(per, threshold))

    def to_xarray(
        self, targets: Any = None, *, per: float = 1, threshold: float | None = None
    ) -> Any:
        """An xarray dataset with coordinates and CRS; the arguments are those of `to_frame`."""
        return export.to_xarray(self._place(targets), self._columns(per, threshold))

    def _columns(self, per: float, threshold: float | None) -> dict[str, np.ndarray]:
        """Mean, variance, 95% interval and exceedance."""
        columns = {"mean": np.asarray(self.mean) * per}
        if self.variance is not None:
            lower, upper = (np.asarray(bound) * per for bound in self.interval(0.95))
            columns |= {
                "variance": np.asarray(self.variance) * per**2,
                "lower": lower,
                "upper": upper,
            }
        if threshold is not None:
            columns["exceedance"] = np.asarray(self.exceedance(threshold / per))
        return columns

    def _placed(self, place: export.Place) -> "Prediction":
        """Remember the targets. They are no field, so they cannot cause a recompilation."""
        object.__setattr__(self, "_where", place)
        return self

    def _place(self, targets: Any = None) -> export.Place:
        place = getattr(self, "_where", None)
        if targets is not None:
            return export.Place(targets, place.crs if place else None)
        if place is None:
            raise ValueError(
                "this prediction came from stream or through jit, and has lost its targets: "
                "pass them"
            )
        return place

    def _variance(self) -> Array:
        if self.variance is None:
            raise ValueError("this needs the variance: predict with variance=True")
        return self.variance


@jax.jit
def _interval(mean: Array, variance: Array, tail: Array) -> tuple[Array, Array]:
    half_width = -ndtri(tail) * safe_sqrt(variance)
    return mean - half_width, mean + half_width


@jax.jit
def _exceedance(mean: Array, variance: Array, threshold: Array) -> Array:
    excess = mean - threshold
    return jnp.where(variance == 0, excess > 0, ndtr(divide(excess, safe_sqrt(variance))))
