"""The first loadings of a low-rank model.

The loadings start from the principal components of the variables' correlations. Those are turned
into components that run from the smoothest in space to the roughest (Switzer and Green 1984), since
the factors differ in their scales. Nothing here depends on the order of the variables.
"""

from collections.abc import Sequence

import numpy as np
from jax import Array

from ...basics.arrays import (
    diagonal,
    divide,
    namespace,
    outer,
    safe_sqrt,
    without_gradient,
)
from ...data.base import Data, host_table, sites_of
from ...data.observations import Observations, sum_into
from ...model.lmc import LMC, with_factors
from ...model.loadings import full_sills
from ...model.structures import Structure
from ...runtime.linalg import eigh
from ...runtime.programs import light
from ...variography.defaults import Binning
from ..timed_start import at_usual_scales

_SQUARES = 32  # about so many parts of the region tell smooth components from rough ones
# The least share of a component that is shared, and of a variance that is a variable's own.
_LEAST = 0.1


def low_rank_start(
    data: Data, structures: Sequence[Structure], factors: int, binning: Binning
) -> tuple[LMC, Array]:
    """A starting model whose last `factors` structures are factors, and the priors' `length`."""
    shaped, length = at_usual_scales(structures, sites_of(data), binning)
    sills = _first_sills(without_gradient(host_table(data)), factors, len(structures) - factors)
    return with_factors(LMC(shaped, sills), factors), length


@light("factors", "nuggets")
def _first_sills(table: Observations, factors: int, nuggets: int) -> Array:
    """The `(k, p, p)` starting sills of `nuggets` nuggets (0 or 1), followed by the `factors`."""
    xp, scores = namespace(table.values), weighted_scores(table)
    local, regional = scores.T @ scores, _correlations(_regional_sums(table.points, scores))
    # Variables that share no site show their correlation only over wider parts of the region.
    blend = _correlations(table.observed.astype(scores.dtype))
    strengths, axes = eigh(local + (1 - blend) * regional)
    chosen = -1 - np.arange(factors) % len(strengths)
    strengths, axes = xp.maximum(strengths[chosen], _LEAST), axes[:, chosen]
    rest = (len(axes) - strengths.sum()) / max(len(axes) - factors, 1)
    shared = xp.maximum(strengths - xp.maximum(rest, _LEAST), _LEAST * strengths)
    sums = _regional_sums(table.points, scores @ (axes / xp.sqrt(strengths)))
    loadings = (axes * xp.sqrt(shared)) @ eigh(-sums.T @ sums)[1]
    variances = table.average(xp.square(_centred(table)))
    variances = xp.maximum(variances - table.typical_noise(), _LEAST * variances)
    own = xp.maximum(1 - xp.square(loadings).sum(axis=1), _LEAST) * variances
    return full_sills(xp.vstack([own[None][:nuggets], loadings.T * xp.sqrt(variances)]), factors)


def _centred(table: Observations) -> Array:
    flat = table.detrended().values
    return (flat - table.average(flat)) * table.observed


def weighted_scores(table: Observations) -> Array:
    """The `(n, p)` weighted departures of the values from their means, in columns of length 1."""
    xp = namespace(table.values)
    scores = _centred(table) * xp.sqrt(table.weight)
    return divide(scores, xp.linalg.norm(scores, axis=0))


def _correlations(columns: Array) -> Array:
    products = columns.T @ columns
    return divide(products, outer(safe_sqrt(diagonal(products))))


def _regional_sums(points: Array, scores: Array) -> Array:
    """The sums of the scores over the cells of a coarse grid, in space and any time."""
    xp, d = namespace(points, scores), points.shape[1]
    side = round(_SQUARES ** (1 / d))
    shares = divide(points - points.min(axis=0), xp.ptp(points, axis=0))
    cells = (side * shares).astype(np.int32).clip(0, side - 1)
    return sum_into((cells * side ** np.arange(d, dtype=np.int32)).sum(axis=1), scores, side**d)
