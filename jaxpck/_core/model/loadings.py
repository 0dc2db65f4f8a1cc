"""The sills of a low-rank model, in terms of its loadings.

Such a model has shared factors, which are independent fields of variance 1. Each is one structure,
whose sill is the outer product of the variables' loadings on it. Before them may stand one nugget
of each variable's own, whose sill is diagonal. So `p` numbers give any structure's sill.
"""

import numpy as np
from jax import Array

from ..basics.arrays import diagonal, divide, epsilon, namespace, outer, safe_sqrt


def compact_sills(sills: Array, factors: int) -> Array:
    """Low-rank sills as `(k, p)`: any own nugget's variances, and then each factor's loadings.

    A factor's sign is free, so its largest loading is taken to be positive.
    """
    xp, (variances, first) = namespace(sills), (diagonal(sills), len(sills) - factors)
    largest = variances[first:].argmax(axis=1)
    rows = sills[np.arange(first, len(sills)), largest]
    pivots = xp.take_along_axis(rows, largest[:, None], axis=1)
    return xp.concatenate([variances[:first], divide(rows, safe_sqrt(pivots))])


def full_sills(compact: Array, factors: int) -> Array:
    """The `(k, p, p)` sills that `compact_sills` stand for."""
    xp, first = namespace(compact), len(compact) - factors
    own = compact[:first, :, None] * xp.eye(compact.shape[1], dtype=compact.dtype)
    return xp.concatenate([own, outer(compact[first:])])


def has_low_rank(sills: Array, factors: int) -> Array:
    """Whether `(k, p, p)` sills are, but for rounding, those of a model with so many factors."""
    xp, deviations = namespace(sills), safe_sqrt(diagonal(sills).sum(axis=0))
    error = xp.abs(full_sills(compact_sills(sills, factors), factors) - sills)
    return (error <= epsilon(sills) ** 0.5 * outer(deviations)).all()
