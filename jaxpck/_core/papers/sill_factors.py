"""Sill matrices as products `L L'`, which are semi-definite, with any entries held fixed."""

from itertools import product

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basics.aliases import ArrayLike
from ..basics.arrays import as_numbers, divide, is_concrete, on_device, safe_sqrt
from ..basics.checks import require_semidefinite
from ..model.structures import Nugget, Structure
from ..runtime.linalg import cholesky, eigh

# A hashable `(k, p, p)` mask of the entries of the sills that are held fixed.
Pattern = tuple[tuple[tuple[bool, ...], ...], ...]
# Pairs of variables, by their indices.
Pairs = tuple[tuple[int, int], ...]


def to_params(sills: Array, held: Pattern) -> Array:
    """The parameters of positive definite `(k, p, p)` sills: their factors' lower triangles.

    `from_params` restores the sills, and only approximately if it must meet `held` entries.
    """
    rows, columns = np.tril_indices(sills.shape[-1])
    if np.any(held):
        orders = map(_order, np.array(held))
        factors = cholesky(
            jnp.stack(
                [sill[np.ix_(order, order)] for sill, order in zip(sills, orders, strict=True)]
            )
        )
    else:
        values, axes = eigh(sills)
        factors = (axes * jnp.sqrt(values)[:, None, :]) @ axes.swapaxes(1, 2)
    return factors[:, rows, columns].ravel()


def from_params(params: Array, values: Array, held: Pattern) -> Array:
    """Semi-definite `(k, p, p)` sills that equal `values` wherever `held` is set.

    With nothing held the factor is symmetric: a triangular one favours the first
    variable, and converges slowly where that has no variance in a structure.
    """
    k, p, _ = values.shape
    place = np.zeros((p, p), np.int32)
    place[np.tril_indices(p)] = np.arange(p * (p + 1) // 2)
    # A sum, not a gather, whose derivative would be a scatter.
    unit = np.maximum(place, place.T) == np.arange(p * (p + 1) // 2)[:, None, None]
    factors = (params.reshape(k, -1, 1, 1) * unit).sum(axis=1)
    if not np.any(held):
        return (factors[:, :, None, :] * factors[:, None, :, :]).sum(axis=-1)
    parts = zip(factors * np.tri(p, dtype=params.dtype), values, np.array(held), strict=True)
    return jnp.where(np.array(held), values, jnp.stack([_constrained(*part) for part in parts]))


def _order(held: np.ndarray) -> np.ndarray:
    """An order of the variables with fixed variances first, so that the free ones adapt to them."""
    return np.argsort(~np.diagonal(held), kind="stable")


def _constrained(factor: Array, values: Array, held: np.ndarray) -> Array:
    """The `(p, p)` sill from a triangular factor, adjusted to have the `held` `values`.

    Each row of the factor in turn is projected onto its fixed covariances, and then scaled to its
    fixed variance.
    """
    if held.all():
        return values
    order = _order(held)
    values, held = values[np.ix_(order, order)], held[np.ix_(order, order)]
    rows: list[Array] = []
    for a, free in enumerate(factor):
        forced, basis = jnp.zeros_like(free), list[Array]()
        for b in np.flatnonzero(held[a, :a]):
            axis = rows[b] - sum((rows[b] @ unit) * unit for unit in basis)
            length = safe_sqrt(axis @ axis)
            basis.append(divide(axis, length))
            forced += basis[-1] * divide(values[a, b] - rows[b] @ forced, length)
            free -= basis[-1] * (free @ basis[-1])
        if held[a, a]:
            # Negative room means the fixed entries cannot be met from here: NaN repels.
            free *= divide(safe_sqrt(values[a, a] - forced @ forced), safe_sqrt(free @ free))
        rows.append(forced + free)
    factor = jnp.stack(rows)[np.argsort(order)]
    return factor @ factor.T


def as_fixed_sills(
    value: ArrayLike | None, structures: tuple[Structure, ...], p: int, pseudo: Pairs
) -> tuple[Array, Pattern]:
    """Check `fixed_sills`, and return their `(k, p, p)` values, 0 where free, and their mask.

    Args:
        pseudo: pairs of variables whose cross nugget is fixed at 0, unless it is given.
    """
    k = len(structures)
    sills = np.full((k, p, p), np.nan) if value is None else as_numbers("fixed_sills", value)
    if not is_concrete(sills):
        raise ValueError("fixed_sills must be concrete, since it decides what is fitted")
    if p == 1 and sills.shape == (k,):
        sills = sills[:, None, None]
    if sills.shape != (k, p, p) or not np.array_equal(sills, sills.swapaxes(1, 2), equal_nan=True):
        raise ValueError(
            f"fixed_sills must be {k} symmetric {p} x {p} matrices, got {sills.tolist()}"
        )
    sills = sills.copy()
    for (a, b), sill in product(
        pseudo, [x for x, s in zip(sills, structures, strict=True) if isinstance(s, Nugget)]
    ):
        sill[a, b] = sill[b, a] = np.nan_to_num(sill[a, b])
    held = ~np.isnan(sills)
    for a in range(p):
        # A variable with no variance in a structure has no covariance there either.
        absent = (sills[:, a, a] == 0)[:, None] & ~held[:, a]
        sills = np.where(absent[:, :, None] & (np.arange(p) == a), 0, sills)
        sills = np.where(absent[:, None, :] & (np.arange(p) == a)[:, None], 0, sills)
    held = ~np.isnan(sills)
    for a in range(p):
        for b in range(a + 1):
            block = sills[:, [a, b]][:, :, [a, b]]
            known = ~np.isnan(block).any(axis=(1, 2), keepdims=True)
            require_semidefinite("fixed_sills", np.where(known, block, 0))
    pattern = tuple(tuple(map(tuple, matrix)) for matrix in held.tolist())
    return on_device(np.nan_to_num(sills)), pattern
