"""The kernel predictor and its mean squared error, for one tile of targets.

They are equations (6) and (A13) of García-Soidán and Cotos-Yáñez (2020). `_windows` defines tiles.
"""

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
    """Every value, restated as an estimate of the predicted variable at the value's site.

    Attributes:
        points: `(n, d)` sites.
        values: `(n, p)` restated values.
        weight: `(n, p)` reliability of each value, times the share of its variable.
        noise: `(n, p, p)` noise covariances of the restated values.
        fold: `(n,)` fold of each site, or -1. A held-out target does not see the predicted
            variable's values in its own fold.
        row: `(n,)` row of each site in the table.
    """

    points: Array
    values: Array
    weight: Array
    noise: Array
    fold: Array
    row: Array


class KernelEstimate(NamedTuple):
    """The kernel predictor's results, with an entry for each target.

    Attributes:
        mean: the prediction.
        variance: its mean squared error, if that was asked for.
        widened: whether the window was empty, and had to be widened.
        shared: for a held-out value, the covariance of the prediction with that value's noise.
    """

    mean: Array
    variance: Array | None
    widened: Array
    shared: Array | None = None


class KernelSettings(NamedTuple):
    """The settings of a prediction that are fixed at compilation.

    Attributes:
        kernel: the kernel's name.
        rank: the number of sites in a balloon window, or None for a fixed radius.
        widen: whether an empty window is widened; if not, the prediction is NaN.
        variance: whether the variance is wanted.
        held_out: whether the targets are sites that are left out in cross-validation.
    """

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
    """Restate each value `Z_i` as an estimate of `variable`, which has the index 1 below.

    The estimate is `mu_1 + alpha sigma_1 / sigma_i (Z_i - mu_i)`, for the trends `mu`, the standard
    deviations `sigma` and the sign `alpha` of the correlation.
    """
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
    options: KernelSettings,
    shared: tuple[Moments, Array, Array],
    near: RestatedValues,
    tile: tuple[Array, ...],
) -> KernelEstimate:
    """Predict a tile of targets from the restated values `near` it.

    Args:
        shared: the moments, the index of the predicted variable, and its bandwidth.
        tile: the targets' points and, if they are held out, their folds and their rows.
    """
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


def try_bandwidths(
    kernel: str, bandwidths: Array, near: tuple[Array, ...], tile: tuple[Array, ...]
) -> Array:
    """The `(targets, bandwidths)` cross-validation predictions at a tile of sites.

    Each is from the values outside the target's fold and buffers, and is NaN if there are none.

    Args:
        near: the sites' points, restated values, weights and folds.
        tile: the targets' points, their folds, and the `(targets, p)` radii of their buffers.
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
