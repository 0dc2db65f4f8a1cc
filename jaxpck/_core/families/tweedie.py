"""The Tweedie family, for amounts with many zeros and a long tail, such as a catch's weight.

A Tweedie amount is the sum of a Poisson number of gamma amounts. Its density is a series over that
number (Dunn and Smyth 2005), which depends on the parameters and not on the mean.
"""

import math
from typing import ClassVar

import numpy as np
from jax import Array
from scipy.special import gammainc, gammaln

from ..basics.aliases import Numbers
from ..basics.arrays import namespace, special, without_gradient
from .family import CountFamily
from .poisson import stirling_remainder

_TERMS = 48  # terms of the series, which span at least six standard deviations on either side


class Tweedie(CountFamily):
    """The Tweedie family, with mean `m = n exp(x)` and variance `dispersion m^power`.

    The power lies between 1 and 2. An *event* is one of the gamma amounts that add up to `y`.
    """

    dispersion: Array
    power: Array

    name: ClassVar[str] = "tweedie"
    dispersed: ClassVar[bool] = True
    powered: ClassVar[bool] = True
    whole: ClassVar[bool] = False

    def slope_and_weight(
        self, y: Array, n: Array, x: Array, variance: Array | None
    ) -> tuple[Array, Array]:
        xp, power = namespace(x, self), self.power
        log_mean, half = x + xp.log(n), 0 if variance is None else variance / 2
        # Each is the mean of a power of `m`, over the dispersion.
        below, above = (
            xp.exp(e * (log_mean + e * half)) / self.dispersion for e in (1 - power, 2 - power)
        )
        return y * below - above, (power - 1) * y * below + (2 - power) * above

    def deviance(self, y: Array, n: Array, x: Array) -> Array:
        xp, rise, fall = namespace(x, self), 2 - self.power, self.power - 1
        some = xp.where(y > 0, y, n)
        gap, events = x - xp.log(some / n), self.events(some)
        misfit = events * (xp.expm1(rise * gap) + rise / fall * xp.expm1(-fall * gap))
        return 2 * xp.where(y > 0, misfit - self._at_own_mean(some), events * xp.exp(rise * gap))

    def constant(self, y: Array, n: Array) -> Array:
        """The term `-log y`, which holds the unit of `y`, so that the deviance has none."""
        xp = namespace(y)
        return -xp.log(xp.where(y > 0, y, 1))

    def noise(self, mean: Array, variance: Array, n: Array) -> Array:
        xp, power = namespace(mean), self.power
        spread = xp.log1p(variance / mean**2)
        return (
            self.dispersion
            * n ** (power - 2)
            * mean**power
            * xp.exp(power * (power - 1) * spread / 2)
        )

    def cdf(self, y: np.ndarray, n: np.ndarray, risk: np.ndarray) -> np.ndarray:
        y, mean = np.broadcast_arrays(y, np.maximum(n * risk, np.finfo(float).tiny))
        events = self.events(mean)
        shapes = np.broadcast_to((2 - self.power) / (self.power - 1), mean.shape)
        # A narrow gamma makes a step in the series, so the terms are spaced by its width.
        stride = _spacing(events, np.sqrt(events * (self.power - 1)))[1]
        total, number = np.exp(-events), np.maximum(1, np.floor(events - 6 * np.sqrt(events)))
        last = np.where(y > 0, events + 6 * np.sqrt(events) + 5, 0)
        while (own := number < last).any():
            k, rate, shape = number[own], events[own], shapes[own]
            chance = stride[own] * np.exp(k * np.log(rate) - rate - gammaln(k + 1))
            total[own] += chance * gammainc(k * shape, y[own] / mean[own] * rate * shape)
            number += stride
        return np.minimum(total, 1)

    def first_guess(self, y: Array, n: Array, level: Array) -> Array:
        """A starting log-risk. Half an event is added to `y` and its mean, so no unit matters."""
        xp = namespace(level, self)
        mean = n * xp.exp(level)
        half = mean / self.events(mean) / 2
        return level + xp.log((y + half) / (mean + half))

    def events(self, mean: Numbers) -> Numbers:
        """The expected number of gamma amounts in a sum with this mean."""
        return mean ** (2 - self.power) / ((2 - self.power) * self.dispersion)

    def _at_own_mean(self, y: Array) -> Array:
        """The log-density of `log y`, for an amount `y > 0` whose mean is `y` itself.

        By Stirling's formula each term is written as a small number, which float32 can hold.
        """
        xp, events, fall = namespace(y, self), self.events(y), self.power - 1
        shape = (2 - self.power) / fall
        first, stride = _spacing(*without_gradient((events, xp.sqrt(events * fall))))
        number = first + stride * np.arange(_TERMS, dtype=y.dtype).reshape(-1, *[1] * events.ndim)
        excess = number - events
        terms = (excess - number * xp.log1p(excess / events)) / fall
        terms -= stirling_remainder(1 / number) + stirling_remainder(1 / (number * shape))
        scale = stride * xp.sqrt(shape) / (2 * math.pi)
        return special(terms).logsumexp(terms, axis=0) + xp.log(scale)


def _spacing(centre: Numbers, deviation: Numbers) -> tuple[Numbers, Numbers]:
    """The first index and the stride of the terms that stand for a bell-shaped series.

    Args:
        centre, deviation: the index at the bell's peak, and the bell's standard deviation.
    """
    xp = namespace(centre)
    stride = xp.maximum(xp.floor(deviation / 2), 1)
    return xp.maximum(xp.floor(centre) - stride * (_TERMS // 2), 1), stride
