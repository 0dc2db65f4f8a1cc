"""The polynomials through a leaf's `R` nodes, evaluated at its targets."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..runtime.linalg import transposed
from .layout import Tiling, interpolation, lobatto, to_leaves, to_series


def leaf_basis(tiling: Tiling, place: Array, dtype: np.dtype) -> Array:
    """The `(R, R)` matrix from a tile's nodes to those of its leaf at this row and column."""
    down, across = jnp.asarray(to_leaves(tiling), dtype)[place]
    return jnp.kron(down.T, across.T)


def at_leaf_nodes(tiling: Tiling, place: Array, nodal: Array) -> Array:
    """Interpolate `(R,)` values from a tile's nodes to those of its leaf at `place`.

    This is `nodal @ leaf_basis`, worked out one axis at a time.
    """
    down, across = jnp.asarray(to_leaves(tiling), nodal.dtype)[place]
    return (down @ nodal.reshape(tiling.order, -1) @ across.T).ravel()


def interpolate_nodes(tiling: Tiling, nodal: Array, offsets: Array | None) -> Array:
    """Interpolate `(..., R)` values at a leaf's nodes to `(..., cells)` values at its targets.

    Args:
        offsets: `(2, cells)` rows and columns of scattered targets, from -1 to 1 across the leaf;
            or None for the centres of the leaf's cells.
    """
    if offsets is None:
        axis = jnp.asarray(_to_cells(tiling), nodal.dtype)
        return _along_both(nodal, axis).reshape(*nodal.shape[:-1], -1)
    down, across = _weights_at(tiling.order, offsets)
    return nodal @ (down[:, None] * across).reshape(tiling.order**2, -1)


def interpolate_form(tiling: Tiling, form: Array, offsets: Array | None) -> Array:
    """Evaluate `phi' form phi` at a leaf's targets, where `phi` are its `R` nodal polynomials.

    The forms are `(..., R, R)`, and the result is `(..., cells)`.
    """
    # The quadratic form is itself a polynomial, of twice the degree.
    order, double = tiling.order, 2 * tiling.order - 1
    axis = _to_cells(tiling) if offsets is None else interpolation(order, lobatto(double))
    paired = form.reshape(-1, *(order,) * 4).swapaxes(2, 3)
    pairs = (axis[:, :, None] * axis[:, None]).reshape(len(axis), -1)
    values = _along_both(paired, jnp.asarray(pairs, form.dtype))
    if offsets is not None:
        down, across = _weights_at(double, offsets)
        values = ((values @ across).reshape(-1, *down.shape) * down).sum(axis=1)
    return values.reshape(*form.shape[:-2], -1)


def _to_cells(tiling: Tiling) -> np.ndarray:
    """The `(leaf, order)` matrix from a leaf's nodes to its cells, along one axis."""
    return interpolation(tiling.order, np.linspace(-1, 1, tiling.leaf))


def _along_both(nodal: Array, axis: Array) -> Array:
    """Apply an `(m, n)` matrix to both axes of `n x n` values, and give rows of length `m`."""
    size = axis.shape[1]
    half = jnp.einsum("ia,nab->nib", axis, nodal.reshape(-1, size, size))
    return half.reshape(-1, size) @ axis.T


def _weights_at(order: int, offsets: Array) -> tuple[Array, Array]:
    """The `(order, cells)` weights of the nodes along each axis, by Chebyshev's recurrence."""
    terms = [jnp.ones_like(offsets), offsets]
    while len(terms) < order:
        terms.append(2 * offsets * terms[-1] - terms[-2])
    series = transposed(jnp.asarray(to_series(order), offsets.dtype))
    down, across = jnp.stack(terms, axis=1)
    return series @ down, series @ across
