"""The factorisations that the library uses, safe under `vmap`.

On a CPU, jaxlib 0.10 splits a large batch of LAPACK calls over XLA's thread pool and
blocks a thread of that pool until they finish. Once as many batches run at once as the
pool has threads, as on two cores or with several CPU devices, it hangs for good. So here
a CPU gets its batches in groups too small to be split. Other devices get them whole, up to
a number that cuSOLVER's batched routines are safe with.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from ..basics.aliases import PyTree
from ..basics.arrays import epsilon, full_precision, namespace
from .blas import note_factorisation
from .chunks import in_chunks
from .devices import on_cpu

_UNSPLIT_FLOPS = 200_000
MOST_BATCHED = 2**14
JITTER = 8  # machine epsilons, relative to the diagonal


def jitter(variances: Array) -> Array:
    """The small addition to a diagonal that keeps rounding from making a matrix indefinite."""
    return JITTER * epsilon(variances) * variances


def _in_groups(
    function: Callable[..., PyTree], flops: int, *stacks: Array, in_place: bool = True
) -> PyTree:
    """Apply `function` to stacks of matrices, in groups small enough to be safe on the device.

    Args:
        function: a batched LAPACK operation.
        flops: its cost for one matrix.
        stacks: its arguments, which have the same leading axes.
        in_place: whether the result is shaped like the last argument. If not, it is a vector and a
            matrix for each, as from `eigh`.
    """
    batch = stacks[0].shape[:-2]
    count, group = math.prod(batch), max((_UNSPLIT_FLOPS - 1) // max(flops, 1), 1)
    if count > MOST_BATCHED:
        size = -(-count // -(-count // MOST_BATCHED))
        parts = [in_chunks(x.reshape(count, *x.shape[-2:]), size) for x in stacks]
        found = jax.lax.map(lambda x: _in_groups(function, flops, *x, in_place=in_place), parts)
        return jax.tree.map(
            lambda x: x.reshape(-1, *x.shape[2:])[:count].reshape(*batch, *x.shape[2:]), found
        )
    if count <= group:
        return function(*stacks)
    group = next(size for size in range(group, 0, -1) if count % size == 0)

    def grouped(*stacks: Array) -> PyTree:
        flat = [x.reshape(count, *x.shape[-2:]) for x in stacks]

        def step(index: Array, state: PyTree) -> PyTree:
            # A result shaped like the last argument overwrites it, which saves a copy.
            sources = [*flat[:-1], state] if in_place else flat
            parts = (jax.lax.dynamic_slice_in_dim(x, index * group, group) for x in sources)
            put = partial(jax.lax.dynamic_update_slice_in_dim, start_index=index * group, axis=0)
            return jax.tree.map(put, state, function(*parts))

        start = flat[-1] if in_place else (flat[0][..., 0], flat[0])
        results = jax.lax.fori_loop(0, count // group, step, start)
        return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), results)

    return jax.lax.platform_dependent(*stacks, cpu=grouped, default=function)


def _on_stacks(
    function: Callable[[Array], PyTree], cost: float, in_place: bool
) -> Callable[[Array], PyTree]:
    """Wrap a function of `n x n` matrices, of `cost * n^3` flops, to run in safe groups.

    Its `vmap` rule adds the batch to the stack, so that the groups hold under `vmap` too.
    """
    safe = custom_vmap(
        lambda x: _in_groups(function, int(cost * x.shape[-1] ** 3), x, in_place=in_place)
    )

    @safe.def_vmap
    def _rule(_size: int, _batched: list[bool], x: Array) -> tuple[PyTree, PyTree]:
        result = safe(x)
        return result, jax.tree.map(lambda _: True, result)

    return safe


# LAPACK stores by columns, so it works on the transposes of JAX's arrays without a copy.
_upper_factor = _on_stacks(
    lambda x: jax.lax.linalg.cholesky(x.mT, symmetrize_input=False).mT, 1 / 3, True
)
_eigh = _on_stacks(lambda x: tuple(jnp.linalg.eigh(x, symmetrize_input=False)), 20, False)


def eigh(matrices: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues of symmetric matrices, and their eigenvectors as columns.

    No gradient flows through.
    """
    if namespace(matrices) is np:
        return tuple(np.linalg.eigh(np.nan_to_num(matrices)))  # type: ignore[return-value]
    return _eigh(jax.lax.stop_gradient(matrices))


@jax.custom_jvp
def cholesky(matrices: Array) -> Array:
    """The lower Cholesky factors of symmetric matrices; NaN where one is not positive definite."""
    if on_cpu():
        note_factorisation(matrices.shape[-1])
    return _upper_factor(matrices).mT


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = cholesky(*primals)
    inner = solve_lower(factor, solve_lower(factor, tangents[0]).mT)
    half = jnp.tril(inner) * (1 - jnp.eye(factor.shape[-1], dtype=factor.dtype) / 2)
    return factor, jnp.matmul(factor, half, precision="highest")


def _substitution(transpose: bool) -> Callable[[Array, Array], Array]:
    """Build `solve(upper, b)`, which is `L^-1 b`, or `L^-T b` if `transpose`, for `L = upper'`."""

    def solve(upper: Array, b: Array) -> Array:
        if b.shape[-1] == 1 or (b.shape[-1] <= 8 and upper.shape[-1] > 128):
            return jax.lax.linalg.triangular_solve(
                upper.mT, b, left_side=True, lower=True, transpose_a=transpose
            )
        # From the right, which OpenBLAS does two to three times faster for small factors.
        solved = jax.lax.linalg.triangular_solve(
            upper.mT, b.mT, lower=True, transpose_a=not transpose
        )
        return jax.lax.optimization_barrier(solved.mT)  # or XLA transposes it for each use

    safe = custom_vmap(lambda a, b: _in_groups(solve, a.shape[-1] ** 2 * b.shape[-1], a, b))

    @safe.def_vmap
    def _rule(size: int, batched: list[bool], a: Array, b: Array) -> tuple[Array, bool]:
        if not batched[0]:  # one factor serves the whole batch, as more columns
            columns = jnp.moveaxis(b, 0, -2)
            solved = safe(a, columns.reshape(*b.shape[1:-1], size * b.shape[-1]))
            return jnp.moveaxis(solved.reshape(columns.shape), -2, 0), True
        return safe(a, b if batched[1] else jnp.broadcast_to(b, (size, *b.shape))), True

    return safe


_SUBSTITUTE = {transpose: _substitution(transpose) for transpose in (False, True)}


@partial(jax.jit, static_argnames="transpose")
def solve_lower(factor: Array, columns: Array, transpose: bool = False) -> Array:
    """`L^-1 columns`, or `L^-T columns` if `transpose`, for a lower triangular `factor` `L`.

    `factor` is `(..., n, n)`, and `columns` is `(..., n, m)` or one vector.
    """
    if columns.ndim == 1:
        return solve_lower(factor, columns[:, None], transpose)[:, 0]
    return jax.lax.custom_linear_solve(
        partial(jnp.matmul, factor.mT if transpose else factor, precision="highest"),
        columns,
        solve=lambda _, b: _SUBSTITUTE[transpose](factor.mT, b),
        transpose_solve=lambda _, b: _SUBSTITUTE[not transpose](factor.mT, b),
    )


def transposed(matrix: Array) -> Array:
    """A matrix's transpose, which XLA must store. On a CPU it would fold into a slower product."""
    return jax.lax.optimization_barrier(matrix.T)


def transposed_product(left: Array, right: Array) -> Array:
    """The product `left' right`, for a `left` of few columns.

    XLA can fold neither this transpose nor a later one into the product, which would slow it.
    """
    return jax.lax.optimization_barrier(transposed(left) @ right)


def solve_positive(matrices: Array, columns: Array) -> Array:
    """Solve `matrices @ x = columns` for positive definite matrices. NumPy input stays NumPy's."""
    if namespace(matrices, columns) is np:
        inverse: Any = np.linalg.pinv(np.nan_to_num(matrices), hermitian=True, rtol=0)
        return inverse @ columns
    factor = cholesky(matrices)
    return solve_lower(factor, solve_lower(factor, columns), transpose=True)


def inverse_root(matrix: Array, ridge: Array | float = 0) -> Array:
    """A matrix `R` with `R R' = (matrix + ridge I)^-1`, for a small positive definite `matrix`."""
    xp = namespace(matrix)
    identity = xp.eye(len(matrix), dtype=matrix.dtype)
    matrix = matrix + (ridge + jitter(matrix)) * identity
    if xp is np:
        return np.linalg.inv(np.linalg.cholesky(matrix)).T  # type: ignore[return-value]
    return solve_lower(cholesky(matrix), identity).T


@jax.custom_jvp
def gaussian_parts(covariance: Array, columns: Array) -> tuple[Array, Array]:
    """`log det C` and `X' C^-1 X`, for a `covariance` `C` and `columns` `X`.

    A Gaussian log-likelihood is made of these. Their gradient costs one matrix inverse.
    """
    factor = cholesky(covariance)
    whitened = solve_lower(factor, columns)
    return 2 * jnp.log(jnp.diagonal(factor)).sum(), jnp.matmul(
        whitened.T, whitened, precision="highest"
    )


@gaussian_parts.defjvp
@full_precision
def _gaussian_parts_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    factor = cholesky(primals[0])
    half = solve_lower(factor, jnp.eye(len(factor), dtype=factor.dtype))
    whitened = half @ primals[1]
    dual, inverse = half.T @ whitened, half.T @ half
    moved = dual.T @ tangents[1]
    changes = (inverse * tangents[0]).sum(), moved + moved.T - dual.T @ (tangents[0] @ dual)
    return (2 * jnp.log(jnp.diagonal(factor)).sum(), whitened.T @ whitened), changes
