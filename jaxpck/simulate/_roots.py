"""Square roots of covariance matrices that may be singular."""

import jax.numpy as jnp
from jax import Array

from .._core.basics.arrays import divide, epsilon, safe_sqrt
from .._core.model.structures import Structure, correlation_at_lags
from .._core.runtime.linalg import cholesky
from .._core.runtime.programs import program
from .._core.space.geometry import lags


def small_root(matrices: Array) -> Array:
    """A lower `L` with `L L' = matrix` for `(..., p, p)` matrices of any rank."""
    p, rest, columns = matrices.shape[-1], matrices, []
    for a in range(p):
        pivot = rest[..., a, a]
        pivot = jnp.where(pivot > 8 * p * epsilon(pivot) * matrices[..., a, a], pivot, 0)
        column = divide(rest[..., a], safe_sqrt(pivot)[..., None]) * (jnp.arange(p) >= a)
        rest -= column[..., :, None] * column[..., None, :]
        columns.append(column)
    return jnp.stack(columns, axis=-1)


def jittered_root(correlation: Array) -> Array:
    """The Cholesky factor, with just enough jitter for smooth fields and repeated sites."""
    n = len(correlation)
    return cholesky(
        correlation + (8 + n) * epsilon(correlation) * jnp.eye(n, dtype=correlation.dtype)
    )


@program()
def correlation_roots(structures: tuple[Structure, ...], points: Array) -> Array:
    """`(k, n, n)` roots of each structure's correlation between `(n, d)` points."""
    apart = lags(points.T, points.T)
    return jnp.stack(
        [jittered_root(correlation_at_lags(structure, apart)) for structure in structures]
    )
