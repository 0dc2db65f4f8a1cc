"""The structures of a low-rank model, its first loadings, and a rank that suits the data.

The loadings start from the principal components of the variables' correlations. Those are turned
into components that run from the smoothest in space to the roughest (Switzer and Green 1984), since
the factors differ in their scales. Nothing here depends on the order of the variables.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from ..._wording import Message
from ..basics.arrays import (
    diagonal,
    divide,
    namespace,
    outer,
    safe_sqrt,
    to_host,
    without_gradient,
)
from ..basics.checks import as_count
from ..basics.messages import warn
from ..data.base import Data, host_table, sites_of
from ..data.observations import Observations, sum_into
from ..model.lmc import LMC, as_structures, with_factors
from ..model.loadings import full_sills
from ..model.space_time import SpaceTime
from ..model.structures import Exponential, Nugget, Structure
from ..runtime.linalg import eigh
from ..runtime.programs import light
from ..variography.defaults import Binning
from .timed_start import at_usual_scales

_SQUARES = 32  # about so many parts of the region tell smooth components from rough ones
_LEAST = 0.1  # share of a component that is shared, and of a variance that is a variable's own
_MOST_IN_FULL = 12  # variables, beyond which a full model brings a warning
_ROUNDS = 40  # of a factor analysis


def as_rank(value: Any, p: int) -> int:
    """The number of factors that the user asks for, or 0 for a full model."""
    if value is not None:
        return as_count("rank", value, 1, p)
    if p > _MOST_IN_FULL:
        said = (
            "a full model of {} variables has {:,} correlations in each structure, and may take "
            "hours to fit. Shared factors are far quicker: try `rank=3`"
        )
        warn(Message(said, p, math.comb(p, 2)))
    return 0


def factor_structures(
    structures: Sequence[Structure] | None, rank: int, timed: bool, nugget: bool = True
) -> tuple[tuple[Structure, ...], int]:
    """The structures of a low-rank model, and the number of them that are factors.

    Each given structure but a nugget becomes `rank` factors. A nugget alone gives factors that have
    no spatial correlation.

    Args:
        nugget: whether each variable has its own, even if none is given.
    """
    usual = SpaceTime(Exponential(), Exponential()) if timed else Exponential()
    given = as_structures(usual if structures is None else structures)
    shapes = [s for s in given if not isinstance(s, Nugget)]
    own = [Nugget()] * (nugget or 0 < len(shapes) < len(given))
    factors = [s for s in shapes or [Nugget()] for _ in range(rank)]
    return (*own, *factors), len(factors)


def low_rank_start(
    data: Data, structures: Sequence[Structure], factors: int, binning: Binning
) -> tuple[LMC, Array]:
    """A first model whose last structures are so many `factors`, and the priors' `length`."""
    shaped, length = at_usual_scales(structures, sites_of(data), binning)
    sills = _first_sills(without_gradient(host_table(data)), factors, len(structures) - factors)
    return with_factors(LMC(shaped, sills), factors), length


@light("factors", "nuggets")
def _first_sills(table: Observations, factors: int, nuggets: int) -> Array:
    xp, scores = namespace(table.values), _scores(table)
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


def _scores(table: Observations) -> Array:
    """`(n, p)` weighted departures from the means. Each column has the length 1."""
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


def suitable_rank(data: Data, most: int) -> int:
    """The number of factors, from 1 to `most` or half the variables, by Akaike's criterion.

    It is that of a plain factor analysis of the values' correlations, which takes the sites as
    independent. Factors are added for as long as the criterion falls.
    """
    table = to_host(host_table(data))
    scores, seen = np.asarray(_scores(table), float), np.asarray(table.observed, float)
    # Each pair's products are summed over the sites that have both, and so are their squares.
    squares, n = np.square(scores).T @ seen, np.median(seen.T @ seen)
    p = scores.shape[1]
    correlations = np.asarray(divide(scores.T @ scores, np.sqrt(squares * squares.T)))
    np.fill_diagonal(correlations, 1)
    least, most = np.inf, max(min(most, p // 2), 1)
    for rank in range(1, most + 1):
        loadings = rank * p - math.comb(rank, 2)
        criterion = n * _discrepancy(correlations, rank) + 2 * loadings
        if criterion >= least:
            return rank - 1
        least = criterion
    return most


def _discrepancy(correlations: np.ndarray, rank: int) -> float:
    """`log det S + trace(S^-1 correlations)` for the most likely `S` with so many factors.

    Given each variable's own variance, the best loadings are eigenvectors (Lawley and Maxwell
    1971).
    """
    own = np.full(len(correlations), 0.5)
    for _ in range(_ROUNDS):
        strengths, axes = np.linalg.eigh(correlations / np.sqrt(np.outer(own, own)))
        shared = np.maximum(strengths[-rank:], 1)
        value = np.log(own).sum() + strengths.sum() + (np.log(shared) - shared + 1).sum()
        own = np.maximum(1 - own * (np.square(axes[:, -rank:]) @ (shared - 1)), _LEAST**2)
    return float(value)
