"""Temporal correlations that are Markov, in the form that a Kalman filter takes.

Each is the correlation of `loading(t)' x(t)`, where the small state `x` is stationary. Over a lag
`u` the state's mean is multiplied by `exp(rate u (J - I))`, and `J` moves each element up by one.

- A Matérn correlation of smoothness `m - 1/2` is a chain of `m` exponential smoothers (Hartikainen
  and Särkkä 2010). The exponential is the chain of one, and a constant has the rate 0.
- A seasonal correlation is a Fourier series, whose coefficients are a constant state.
"""

import abc
import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ive

from ..basics.arrays import known
from .space_time import Seasonal, SpaceTime
from .structures import Exponential, Matern, Nugget, Structure, correlation_at

_HARMONICS_IN_A_FIT, _HARMONICS_IF_TRACED, _MOST_HARMONICS = 12, 32, 96
_SMOOTHNESSES = 0.5, 1.5, 2.5


class Markov(eqx.Module):
    """The state-space form of one temporal correlation.

    Attributes:
        stationary: `(order, order)` covariance of the state.
        rate: the state's rate of decay, which is one over the temporal scale; 0 if it is constant.
    """

    stationary: Array
    rate: Array

    @property
    def order(self) -> int:
        """The length of the state."""
        return len(self.stationary)

    @property
    def remainder(self) -> Array | float:
        """The share of the variance that the state leaves out, and that is taken as white noise."""
        return 0.0

    @abc.abstractmethod
    def loadings(self, times: Array, earlier: Array) -> Array:
        """`(order, m)` weights that predict the process at `m` times from an `earlier` state."""

    @abc.abstractmethod
    def covariances(self, times: Array, later: Array) -> Array:
        """`(order, m)` covariances of the state at a `later` time with the process at `m` times."""


class Chain(Markov):
    """A chain of exponential smoothers, whose first element is the process."""

    @staticmethod
    def of(order: int, rate: Array) -> "Chain":
        """The chain of this length, with a process of variance 1."""
        depths = range(order - 1, -1, -1)
        shares = np.array([[math.comb(a + b, a) / 2 ** (a + b) for a in depths] for b in depths])
        return Chain(jnp.asarray(shares / shares[0, 0], rate.dtype), rate)

    def loadings(self, times: Array, earlier: Array) -> Array:
        lag = self.rate * jnp.maximum(times - earlier, 0)
        return jnp.stack([lag**j / math.factorial(j) for j in range(self.order)]) * jnp.exp(-lag)

    def covariances(self, times: Array, later: Array) -> Array:
        weights, first = self.loadings(later, times), self.stationary[:, :1]
        return jnp.stack(
            [(weights[: self.order - i] * first[i:]).sum(axis=0) for i in range(self.order)]
        )


class Harmonics(Markov):
    """A seasonal process, whose state is the coefficients of sines, a constant and cosines."""

    period: Array

    @staticmethod
    def of(season: Seasonal, count: int, dtype: np.dtype) -> "Harmonics":
        """The first `count` harmonics. The trapezoidal rule gives their variances to rounding."""
        turns = np.arange(8 * count) / (8 * count)
        waves = np.cos(2 * np.pi * np.abs(np.arange(-count, count + 1))[:, None] * turns)
        waves *= np.where(np.arange(-count, count + 1) == 0, 1, 2)[:, None] / len(turns)
        variances = waves.astype(dtype) @ correlation_at(
            season, season.period * turns.astype(dtype)
        )
        return Harmonics(jnp.diag(jnp.maximum(variances, 0)), jnp.zeros((), dtype), season.period)

    @property
    def remainder(self) -> Array:
        return jnp.maximum(1 - jnp.diagonal(self.stationary)[self.order // 2 :].sum(), 0)

    def loadings(self, times: Array, earlier: Array) -> Array:
        multiples = (np.arange(self.order) - self.order // 2).astype(times.dtype)[:, None]
        angles = 2 * math.pi * multiples * (times / self.period % 1)
        return jnp.where(multiples < 0, jnp.sin(angles), jnp.cos(angles))

    def covariances(self, times: Array, later: Array) -> Array:
        return jnp.diagonal(self.stationary)[:, None] * self.loadings(times, later)


def markov_form(structure: Structure, harmonics: int, dtype: np.dtype) -> Markov | None:
    """A structure's state-space form in time; None if it is white in time, or has no such form."""
    if not (order := state_order(structure, harmonics)):
        return None
    assert isinstance(structure, SpaceTime)
    if isinstance(time := structure.time, Seasonal):
        return Harmonics.of(time, harmonics, dtype)
    return Chain.of(order, jnp.zeros((), dtype) if time is None else 1 / time.scale)


def state_order(structure: Structure, harmonics: int) -> int | None:
    """The length of a structure's state in time: 0 if it is white, and None if it is not Markov."""
    if not isinstance(structure, SpaceTime) or isinstance(time := structure.time, Nugget):
        return 0
    if time is None or type(time) is Exponential:
        return 1
    if type(time) is Matern and time.nu in _SMOOTHNESSES:
        return round(time.nu + 0.5)
    return 2 * harmonics + 1 if type(time) is Seasonal and structure.space is None else None


def is_common(structure: Structure) -> bool:
    """Whether a structure is the same at all places."""
    return isinstance(structure, SpaceTime) and structure.space is None


def state_size(structures: Sequence[Structure], series: int, p: int, harmonics: int) -> int | None:
    """The length of the joint state of `series` series of `p` variables.

    It is None if a structure is not Markov, or if the seasons need too many harmonics.
    """
    orders = [state_order(s, harmonics) for s in structures]
    if None in orders or harmonics > _MOST_HARMONICS:
        return None
    widths = (p if is_common(s) else series for s in structures)
    return sum((order or 0) * width for order, width in zip(orders, widths, strict=True))


def harmonics_for(structures: Sequence[Structure], fitting: bool = False) -> int:
    """The number of harmonics that carry all but 1e-11 of the variance of any seasons.

    The number is fixed while their scales are being fitted, or are traced.
    """
    needed, multiples = 0, np.arange(1, _MOST_HARMONICS + 4)
    for s in structures:
        if isinstance(s, SpaceTime) and isinstance(s.time, Seasonal):
            if fitting or s.time.scale is None:
                return _HARMONICS_IN_A_FIT
            period, scale = known(s.time.period), known(s.time.scale)
            if period is None or scale is None:
                return _HARMONICS_IF_TRACED
            sharpness = (float(period) / float(scale) / np.pi) ** 2 / 2
            carried = ive(0, sharpness) + 2 * np.cumsum(ive(multiples, sharpness))
            needed = max(needed, 1 + int(np.count_nonzero(~(carried > 1 - 1e-11))))
    return 4 * math.ceil(needed / 4)
