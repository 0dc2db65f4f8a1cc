"""Each variable's trend at every site: constant, Nadaraya-Watson or local linear."""

import jax.numpy as jnp
from jax import Array

from .._core.basics.arrays import divide, epsilon, outer
from .._core.runtime.linalg import cholesky, solve_lower
from .._core.runtime.programs import program
from ._kernels import kernel_at
from ._windows import KernelWindows, Reach, squared_distances, window_squares

TRENDS = ("constant", "nadaraya-watson", "local-linear")


def trend_at_sites(
    kind: str,
    kernel: str,
    points: Array,
    values: Array,
    weight: Array,
    bandwidth: Array,
    earth: Array | None,
) -> Array:
    """Each variable's trend at the sites: `(n, p)`, or `(1, p)` for a constant.

    Args:
        kind: one of `TRENDS`.
        values, weight: the `(n, p)` values and their reliabilities.
        earth: the centre of the globe, if the points lie on it.
    """
    if kind == "constant":
        return _weighted_mean(values, weight, work=values.size)
    columns = [
        KernelWindows(points, own > 0).map(
            _smooth,
            (kind, kernel),
            (bandwidth, earth),
            (points, column, own),
            (points,),
            Reach(bandwidth),
        )
        for column, own in zip(values.T, weight.T, strict=True)
    ]
    return jnp.stack(columns, axis=1)


@program()
def _weighted_mean(values: Array, weight: Array) -> Array:
    return (weight * values).sum(axis=0, keepdims=True) / weight.sum(axis=0)


def _smooth(
    options: tuple[str, str],
    shared: tuple[Array, Array | None],
    near: tuple[Array, Array, Array],
    tile: tuple[Array],
) -> Array:
    """One variable's Nadaraya-Watson or local linear estimate at a tile of targets."""
    (kind, kernel), (points, values, weight), (targets,) = options, near, tile
    bandwidth, earth = shared
    squares = window_squares(squared_distances(targets, points), weight > 0, bandwidth, None)[0]
    shares = kernel_at(kernel, squares) * weight
    shares = divide(shares, shares.sum(axis=1, keepdims=True))
    level = shares @ values
    if kind == "nadaraya-watson":
        return level
    centre = shares @ points
    offsets = (points - centre[:, None]) / bandwidth
    step = (targets - centre) / bandwidth
    # Where the sites lie on a line, the slope across it is 0.
    ridge = epsilon(level) ** 0.85 * jnp.eye(points.shape[1], dtype=level.dtype)
    if earth is not None:  # in the tangent plane, since a vertical slope would fit curvature
        up = (targets - earth) / jnp.linalg.norm(targets - earth, axis=1, keepdims=True)
        offsets -= (offsets * up[:, None]).sum(axis=2, keepdims=True) * up[:, None]
        step -= (step * up).sum(axis=1, keepdims=True) * up
        ridge += outer(up)
    weighted = offsets * shares[:, :, None]
    factor = cholesky(weighted.mT @ offsets + ridge)
    slope = solve_lower(factor, weighted.mT @ (values - level[:, None])[:, :, None])
    return level + (slope * solve_lower(factor, step[:, :, None])).sum(axis=(1, 2))
