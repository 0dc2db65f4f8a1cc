"""Variances, correlations and covariance curves of the residuals from the trends."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.basics.arrays import diagonal, divide, is_concrete, outer, safe_sqrt
from .._core.data.observations import Observations
from .._core.data.sites import MIN_SHARED
from .._core.runtime.programs import program
from ._kernels import kernel_at
from ._windows import KernelWindows, Reach, squared_distances

ESTIMATORS = ("moments", "kernel")
LAGS = 16
_LAG_WIDTH = 0.3  # the half-width of a lag's window, as a share of the lag
_MOST_CENTRES = 4000
_MIN_PAIRS = 10
_LEAST_SIGNAL = 1e-3  # as a share of the noise variance


class Moments(NamedTuple):
    """The estimated second moments of the variables, as the kernel predictor needs them.

    Attributes:
        deviation: `(p,)` standard deviations `sigma`, without the noise.
        correlation: `(p, p)` correlations at distance 0.
        lags: `(LAGS,)` distances at which the curves are estimated.
        curves: `(p, p, LAGS)` standardised variograms `1 - alpha C_ab(lag) / (sigma_a sigma_b)`,
            where `alpha` is the sign of the correlation. They never fall as the lag grows.
        paired: `(p, p)` flags: whether enough pairs of sites were close enough for the correlation.
            If not, it is 0.
        varying: `(p,)` flags: whether the variance exceeds twice its error from the noise. If not,
            the variable's correlations with the others are 0.
    """

    deviation: Array
    correlation: Array
    lags: Array
    curves: Array
    paired: Array
    varying: Array


@program()
def reliability(table: Observations, deviation: Array | None = None) -> Array:
    """The `(n, p)` weights `signal / (signal + noise)` of the values; 0 where unobserved.

    For counts that is `n / (n + m / sigma^2)`, with the exposure `n` and the overall rate `m`. So
    the weights are in proportion to exposure while noise dominates, and 1 for an exact value. The
    signal is `deviation^2`; without it, the variance about the overall mean less the noise.
    """
    spread = table.average(jnp.square(table.values - table.average(table.values)))
    signal = _signal(spread - table.typical_noise(), table) if deviation is None else deviation**2
    return jnp.where(table.observed, signal / (signal + diagonal(table.noise)), 0)


def _signal(estimate: Array, table: Observations) -> Array:
    """An estimate of the signal's variance, raised if need be to a small positive floor."""
    signal = jnp.maximum(estimate, _LEAST_SIGNAL * table.typical_noise())
    return jnp.where(signal > 0, signal, jnp.finfo(signal.dtype).tiny ** 0.4)


def estimate_moments(
    table: Observations,
    residuals: Array,
    weight: Array,
    estimator: str,
    kernel: str,
    close: Array,
    lags: Array,
) -> Moments:
    """Estimate the `Moments` of the `(n, p)` residuals, whose reliabilities are `weight`.

    Pairs of sites within the distance `close` stand for lag 0, and those about each of `lags` apart
    give the curves.
    """
    centres = np.arange(len(residuals))
    if is_concrete(table.rows):
        sampled = [np.asarray(rows)[:: len(rows) // _MOST_CENTRES + 1] for rows in table.rows]
        centres = np.unique(np.concatenate(sampled))
    sites = table.points, _powers(residuals, weight, table.noise, work=weight.size)
    reach = Reach(jnp.maximum(close, (1 + _LAG_WIDTH) * lags[-1]))
    sums = KernelWindows(table.points, np.ones(len(residuals), bool)).map(
        _sums_around,
        kernel if estimator == "kernel" else "uniform",
        (close, lags),
        sites,
        (table.points[centres], centres.astype(np.int32)),
        reach,
    )
    return _combine(table, residuals, weight, sums, centres, lags, estimator, work=sums.size)


@program()
def _powers(residuals: Array, weight: Array, noise: Array) -> Array:
    """The `(n, 3, p)` weights times 1, the residuals, and their squares less the noise."""
    return weight[:, None] * jnp.stack(
        [jnp.ones_like(residuals), residuals, residuals**2 - diagonal(noise)], axis=1
    )


def _sums_around(
    kernel: str, shared: tuple[Array, Array], near: tuple[Array, Array], tile: tuple[Array, Array]
) -> Array:
    """The `(targets, 3 + LAGS, 3, p)` kernel-weighted sums of `_powers` around each target.

    The first three sums are at lag 0, with each term times `distance / close` to the power 0, 1 and
    2. The others are at each of the lags.
    """
    (close, lags), (points, powers) = shared, near
    apart = safe_sqrt(squared_distances(tile[0], points))
    middles, widths = jnp.pad(lags, (3, 0)), jnp.append(jnp.full(3, close), _LAG_WIDTH * lags)

    def at(lag: tuple[Array, Array, Array]) -> Array:
        u = (apart - lag[0]) / lag[1]
        factor = jnp.where(lag[2] == 1, u, jnp.where(lag[2] == 2, u * u, 1))
        return (factor * kernel_at(kernel, u * u)) @ powers.reshape(len(points), -1)

    sums = jax.lax.map(at, (middles, widths, np.arange(3 + LAGS, dtype=np.int32)))
    return sums.swapaxes(0, 1).reshape(len(apart), -1, *powers.shape[1:])


@program("estimator")
def _combine(
    table: Observations,
    residuals: Array,
    weight: Array,
    sums: Array,
    centres: Array,
    lags: Array,
    estimator: str,
) -> Moments:
    """Form the `Moments` from the `sums` that `_sums_around` took about the rows `centres`."""
    own, same = _powers(residuals, weight, table.noise), outer(weight)
    totals = jnp.einsum("nia,nkjb->ijkab", own[centres], sums)
    # A site paired with itself brings the covariance of its noise, which is taken out.
    near = divide(totals[1, 1, 0] - (same * table.noise)[centres].sum(axis=0), totals[0, 0, 0])
    covariance = (near + near.T) / 2
    shared = outer(table.observed).sum(axis=0)
    enough = (shared >= MIN_SHARED) | (
        2 * shared >= jnp.minimum(diagonal(shared)[:, None], diagonal(shared))
    )
    if estimator == "moments":
        exact = divide((same * (outer(residuals) - table.noise)).sum(axis=0), same.sum(axis=0))
        covariance = jnp.where(enough, exact, covariance)
    covariance = jnp.where(
        enough, covariance, _at_distance_zero(totals[0, 0, :3], totals[1, 1, :3])
    )
    deviation = jnp.sqrt(_signal(diagonal(covariance), table))
    identity = jnp.eye(len(deviation), dtype=bool)
    typical = outer(weight.sum(axis=0) / table.observed.sum(axis=0))
    paired = enough | (totals[0, 0, 0] + totals[0, 0, 0].T >= 2 * _MIN_PAIRS * typical)
    error = safe_sqrt(2 * jnp.square(weight * diagonal(table.noise)).sum(axis=0)) / weight.sum(
        axis=0
    )
    varying = diagonal(covariance) > 2 * error
    correlation = jnp.clip(covariance / outer(deviation), -1, 1) * (paired & outer(varying))
    correlation = jnp.where(identity, 1, correlation)
    # Half the mean squared difference. Unlike a product, it is precise at short lags.
    halves = (totals[2, 0] / deviation[:, None] ** 2 + totals[0, 2] / deviation**2) / 2
    halves -= jnp.sign(correlation) * totals[1, 1] / outer(deviation)
    curves = _isotonic(jnp.moveaxis(halves[3:], 0, -1), jnp.moveaxis(totals[0, 0, 3:], 0, -1))
    return Moments(deviation, correlation, lags, curves, paired, varying)


def _at_distance_zero(weights: Array, products: Array) -> Array:
    """The covariances at lag 0 of variables that share few sites, by extrapolation.

    Distance weakens a covariance, so the mean product of close pairs falls short. This takes the
    intercept of a line through the products, unless that line strengthens with distance. Both
    arguments are sums over the pairs, times the distance to the power 0, 1 and 2.
    """
    (distance, square), (mean, moment) = (
        divide(weights[1:], weights[0]),
        divide(products[:2], weights[0]),
    )
    slope = (moment - mean * distance) / jnp.maximum(square - distance**2, 1e-2)
    found = mean - jnp.where(slope * mean < 0, slope * distance, 0)
    return (found + found.T) / 2


def _isotonic(sums: Array, weights: Array) -> Array:
    """The isotonic regression of `sums / weights`, at least 0, by its min-max formula.

    Lags with no pairs take the next estimate up, and beyond the last the sill.
    """
    first, last, lag = np.ogrid[:LAGS, :LAGS, :LAGS]
    inside = ((first <= lag) & (lag <= last)).astype(sums.dtype)
    total, weight = (jnp.einsum("ijk,...k->...ij", inside, x) for x in (sums, weights))
    means = jnp.where(weight > 0, divide(total, weight), jnp.inf)
    lowest = jax.lax.cummin(means, axis=means.ndim - 1, reverse=True)
    started = (np.arange(LAGS)[:, None] <= np.arange(LAGS)) & jnp.isfinite(lowest)
    rising = jnp.where(started, lowest, 0).max(axis=-2)
    return jnp.where(jnp.isfinite(diagonal(lowest)), rising, jnp.maximum(rising, 1))


def curve_at(moments: Moments, a: Array, b: int, apart: Array) -> Array:
    """The standardised variogram of variables `a` and `b` at the distances `apart`.

    It is linear between the lags, flat below the first, and reaches the sill at twice the last. At
    distance 0 it is at most `1 - |correlation|`.
    """
    values = moments.curves[a, b]
    values = jnp.append(values, jnp.maximum(values[-1], 1))
    lags = jnp.append(moments.lags, 2 * moments.lags[-1])
    slopes, result = jnp.diff(values) / jnp.diff(lags), values[0]
    for k in range(LAGS):  # a sum of ramps vectorises, and a table look-up does not
        result += slopes[k] * (jnp.clip(apart, lags[k], lags[k + 1]) - lags[k])
    return jnp.where(
        apart > 0, result, jnp.minimum(1 - jnp.abs(moments.correlation[a, b]), values[0])
    )
