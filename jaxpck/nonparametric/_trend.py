"""Each variable's trend at every site: constant, Nadaraya-Watson or local linear."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import divide, epsilon
from .._core.linalg import cholesky, solve_lower
from ._kernels import kernel_at
from ._windows import Reach, Windows, squared_distances, window_squares

TRENDS = ("constant", "nadaraya-watson", "local-linear")


def trend_at_sites(
    kind: str, kernel: str, points: Array, values: Array, weight: Array, bandwidth: Any
) -> Any:
    """`(n, p)`, or `(1, p)` for a constant."""
    if kind == "constant":
        return _weighted_mean(values, weight)
    columns = [
        Windows(points, own > 0).map(
            _smooth, (kind, kernel), bandwidth, (points, column, own), (points,), Reach(bandwidth)
        )
        for column, own in zip(values.T, weight.T, strict=True)
    ]
    return jnp.stack(columns, axis=1)


@jax.jit
def _weighted_mean(values: Array, weight: Array) -> Array:
    return (weight * values).sum(axis=0, keepdims=True) / weight.sum(axis=0)


def _smooth(options: tuple[str, str], bandwidth: Array, near: Any, tile: Any) -> Array:
    (kind, kernel), (points, values, weight), (targets,) = options, near, tile
    squares = window_squares(squared_distances(targets, points), weight > 0, bandwidth, None)[0]
    shares = kernel_at(kernel, squares) * weight
    shares = divide(shares, shares.sum(axis=1, keepdims=True))
    level = shares @ values
    if kind == "nadaraya-watson":
        return level
    centre = shares @ points
    offsets = (points - centre[:, None]) / bandwidth
    weighted = offsets * shares[:, :, None]
    # Where the sites lie on a line, the slope across it is 0.
    ridge = epsilon(level) ** 0.85 * jnp.eye(points.shape[1], dtype=level.dtype)
    factor = cholesky(weighted.mT @ offsets + ridge)
    slope = solve_lower(factor, weighted.mT @ (values - level[:, None])[:, :, None])
    step = solve_lower(factor, ((targets - centre) / bandwidth)[:, :, None])
    return level + (slope * step).sum(axis=(1, 2))
