"""Predictor (6) and its error (A13), for one tile of targets."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.basics.arrays import divide, outer, safe_sqrt
from .._core.data.observations import Observations
from .._core.runtime.programs import program
from ._kernels import kernel_at
from ._moments import Moments, curve_at
from ._windows import squared_distances, window_squares


class RestatedValues(NamedTuple):
    """Every value, restated as an estimate of the target variable at its site.

    Attributes:
        values, weight: `(n, p)`; the weight includes the correlation's kernel.
        noise: `(n, p, p)` of those values.
        fold: `(n,)`. The target's own value is left out for a target of the same fold.
        row: `(n,)` in the table.
    """

    points: Array
    values: Array
    weight: Array
    noise: Array
    fold: Any
    row: Array


class KernelEstimate(NamedTuple):
    """For each target. `shared` is the covariance of the mean with a held-out value's noise."""

    mean: Array
    variance: Array | None
    widened: Array
    shared: Array | None = None


class KernelSettings(NamedTuple):
    """What is static in a prediction."""

    kernel: str
    rank: int | None
    widen: bool
    variance: bool = False
    held_out: bool = False


@program()
def restate(
    table: Observations,
    trend: Array,
    weight: Array,
    moments: Moments,
    shares: Array,
    variable: Array,
) -> RestatedValues:
    """`mu_1 + alpha sigma_1 / sigma_i (Z_i - mu_i)`, with weights `shares[variable]`."""
    factor = (
        jnp.sign(moments.correlation[variable]) * moments.deviation[variable] / moments.deviation
    )
    values = trend[:, variable, None] + factor * (table.values - trend)
    none = jnp.full(len(values), -1, jnp.int32)
    row = jnp.arange(len(values), dtype=jnp.int32)
    return RestatedValues(
        table.points, values, weight * shares[variable], table.noise * outer(factor), none, row
    )


def predict_tile(
    options: KernelSettings, shared: Any, near: RestatedValues, tile: Any
) -> KernelEstimate:
    """The tile holds the targets' points and, if they are held out, their folds and rows."""
    (moments, variable, bandwidth), p = shared, near.weight.shape[1]
    squares = squared_distances(tile[0], near.points)
    weights: Any = list(near.weight.T)
    if options.held_out:
        out = tile[1][:, None] == near.fold
        weights = [jnp.where(out & (variable == a), 0, w) for a, w in enumerate(weights)]
    usable: Any = sum(weights) > 0
    scaled, widened = window_squares(squares, usable, bandwidth, options.rank)
    kernel = kernel_at(options.kernel, scaled)
    total = (kernel * sum(weights)).sum(axis=1)
    mean = divide(
        (kernel * sum(w * z for w, z in zip(weights, near.values.T, strict=True))).sum(axis=1),
        total,
    )
    lost = (total == 0) | (widened & (not options.widen))
    if not options.variance:
        return KernelEstimate(jnp.where(lost, jnp.nan, mean), None, widened & ~lost)
    shares = [kernel * w * divide(1.0, total)[:, None] for w in weights]
    apart, between = safe_sqrt(squares), safe_sqrt(squared_distances(near.points, near.points))
    # (A13), with each covariance written as the variance less a curve.
    field = sum(
        (
            2 * share * curve_at(moments, variable, a, apart)
            - (share @ curve_at(moments, variable, a, between)) * sum(shares)
        ).sum(axis=1)
        for a, share in enumerate(shares)
    )
    noise = sum(
        (shares[a] * shares[b] * near.noise[:, a, b]).sum(axis=1)
        for a in range(p)
        for b in range(p)
    )
    variance = jnp.maximum(field, 0) * moments.deviation[variable] ** 2 + noise
    mean, variance = (jnp.where(lost, jnp.nan, x) for x in (mean, variance))
    if not options.held_out:
        return KernelEstimate(mean, variance, widened & ~lost)
    joint = sum(share * near.noise[:, variable, a] for a, share in enumerate(shares))
    own = jnp.where(tile[2][:, None] == near.row, joint, 0).sum(axis=1)
    return KernelEstimate(mean, variance, widened & ~lost, own)


def try_bandwidths(kernel: str, bandwidths: Array, near: Any, tile: Any) -> Array:
    """`(targets, bandwidths)` means, each from the values outside the target's fold and buffers.

    They are NaN if there are none.
    """
    (points, values, weight, fold), (targets, own, radii) = near, tile
    squares = squared_distances(targets, points)
    others = (own[:, None] != fold) & (squares > 0)
    total = weights = jnp.zeros_like(squares)
    for z, w, radius in zip(values.T, weight.T, radii.T, strict=True):
        kept = jnp.where(others & (squares >= radius[:, None] ** 2), w, 0)
        total += kept * z
        weights += kept

    def one(bandwidth: Array) -> Array:
        window = kernel_at(kernel, window_squares(squares, weights > 0, bandwidth, None)[0])
        return divide((window * total).sum(axis=1), (window * weights).sum(axis=1))

    means = jax.lax.map(one, bandwidths).T
    return jnp.where(weights.any(axis=1)[:, None], means, jnp.nan)
