"""Square roots of covariance matrices that may be singular."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._core.basics.arrays import divide, epsilon, outer, safe_sqrt
from .._core.model.lmc import LMC, factor_count
from .._core.model.loadings import compact_sills
from .._core.model.structures import Structure, correlation_at_lags
from .._core.runtime.linalg import cholesky
from .._core.runtime.programs import MOST_UNROLLED, program
from .._core.space.geometry import lags

T = TypeVar("T")


@jax.jit
def small_root(matrices: Array) -> Array:
    """A lower triangular `L` with `L L' = matrix`, for `(..., p, p)` covariances of any rank."""
    p = matrices.shape[-1]

    def eliminate(rest: Array, a: Array) -> tuple[Array, Array]:
        pivot = rest[..., a, a]
        pivot = jnp.where(pivot > 8 * p * epsilon(pivot) * matrices[..., a, a], pivot, 0)
        column = divide(rest[..., a], safe_sqrt(pivot)[..., None]) * (jnp.arange(p) >= a)
        return rest - outer(column), column

    matrices = jnp.asarray(matrices)
    columns = jax.lax.scan(eliminate, matrices, jnp.arange(p), unroll=p <= MOST_UNROLLED)[1]
    return jnp.moveaxis(columns, 0, -1)


def sum_of_fields(
    key: Array, model: LMC, draws: Sequence[Callable[[Array, Array], T]], total: T
) -> T:
    """Add to `total` the independent fields of variance 1 that a model's variables are mixed from.

    A structure has one such field for each variable, and a factor of a low-rank model only one.

    Args:
        draws: for each structure, a function from a key and the `(p,)` loadings to a field's term.
    """
    sills, own = model.sills, len(model.sills) - (rank := factor_count(model))
    loadings = [*small_root(sills[:own]).mT, *compact_sills(sills, rank)[own:, None]]
    for keys, draw, columns in zip(
        jax.random.split(key, sills.shape[:2]), draws, loadings, strict=True
    ):

        def add(
            total: T, item: tuple[Array, Array], draw: Callable[[Array, Array], T] = draw
        ) -> tuple[T, None]:
            return jax.tree.map(jnp.add, total, draw(*item)), None

        count = len(columns)
        total = jax.lax.scan(add, total, (keys[:count], columns), unroll=count <= MOST_UNROLLED)[0]
    return total


def jittered_root(correlation: Array) -> Array:
    """The Cholesky factor, with just enough jitter for smooth fields and repeated sites."""
    n = len(correlation)
    return cholesky(
        correlation + (8 + n) * epsilon(correlation) * jnp.eye(n, dtype=correlation.dtype)
    )


@program()
def correlation_roots(structures: tuple[Structure, ...], points: Array) -> Array:
    """The `(k, n, n)` Cholesky factors of the structures' correlations between `(n, d)` points."""
    apart = lags(points.T, points.T)
    return jnp.stack(
        [jittered_root(correlation_at_lags(structure, apart)) for structure in structures]
    )
