"""Starting values for an LMC fit, from a search over the scales."""

from collections.abc import Sequence
from itertools import combinations, product

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basics.arrays import diagonal, divide, outer
from ..model.structures import Structure
from ..runtime.linalg import eigh
from .bin_weights import Bins

_SWEEPS = 30
_MAX_CANDIDATES = 500


def scale_candidates(structures: Sequence[Structure], free: Sequence[int]) -> np.ndarray:
    """A `(candidates, len(free))` grid of log scales, as fractions of the way between the bounds.

    Structures of one kind keep their order, shortest first.
    """
    kinds: list[object] = [jax.tree.structure(structures[index]) for index in free]
    twins = [(i, j) for i, j in combinations(range(len(free)), 2) if kinds[i] == kinds[j]]
    points = max(
        2, min(16, int(_MAX_CANDIDATES ** (1 / max(len(free), 1))), 20 // max(len(free), 1))
    )
    axis = (np.arange(points) + 0.5) / points
    rows = [r for r in product(axis, repeat=len(free)) if all(r[i] < r[j] for i, j in twins)]
    return np.array(rows or [tuple((np.arange(len(free)) + 0.5) / len(free))])


def rough_sills(unit: Array, bins: Bins, held: np.ndarray, values: Array) -> tuple[Array, Array]:
    """Rough `(k, p, p)` sills for fixed scales, by projected coordinate descent, and their loss.

    Args:
        unit: `(k, bins, p, p)` variograms of the structures, for sills of 1.
        held, values: a `(k, p, p)` mask of the fixed sills, and their values.
    """
    unit = bins.without_intercept(unit)
    weighted = unit * bins.weights
    gram = (weighted[:, None] * unit).sum(axis=2)
    right = (weighted * bins.gamma).sum(axis=1)

    def sweep(step: Array, sills: Array) -> Array:
        k = step % len(unit)
        sill = sills[k] + divide(right[k] - (gram[k] * sills).sum(axis=0), gram[k, k])
        sill = jnp.where(jnp.asarray(held)[k], values[k], sill)
        bound = outer(jnp.sqrt(jnp.maximum(diagonal(sill), 0)))
        return sills.at[k].set(jnp.clip(sill, -bound, bound))

    sills = jax.lax.fori_loop(0, _SWEEPS * len(unit), sweep, jnp.zeros_like(right))
    misfit = bins.without_intercept((sills[:, None] * unit).sum(axis=0) - bins.gamma)
    return sills, (bins.weights * misfit**2).sum()


def interior(sills: Array) -> Array:
    """Positive definite sills near the given ones, since a factor at 0 would have no gradient."""
    identity = jnp.eye(sills.shape[-1], dtype=sills.dtype)
    lowest = jnp.minimum(eigh(sills)[0][:, :1, None], 0)
    return sills + (1e-3 * jnp.maximum(sills.max(), 1) - lowest) * identity
