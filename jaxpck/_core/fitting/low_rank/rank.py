"""The rank of a low-rank model: checking the user's, its structures, and choosing one by AIC."""

import math
from collections.abc import Sequence

import numpy as np

from ...._wording import Message
from ...basics.arrays import (
    divide,
    to_host,
)
from ...basics.checks import as_count
from ...basics.messages import warn
from ...data.base import Data, host_table
from ...model.lmc import as_structures
from ...model.space_time import SpaceTime
from ...model.structures import Exponential, Nugget, Structure
from .start import weighted_scores

_MOST_IN_FULL = 12  # variables, beyond which a full model brings a warning
_ROUNDS = 40  # iterations of a factor analysis
_LEAST_OWN = 0.01  # the least share of a variable's variance that the factors leave to it


def as_rank(value: object, p: int) -> int:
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


def suitable_rank(data: Data, most: int) -> int:
    """The number of factors, from 1 to `most` or half the variables, by Akaike's criterion.

    It is that of a plain factor analysis of the values' correlations, which takes the sites as
    independent. Factors are added for as long as the criterion falls.
    """
    table = to_host(host_table(data))
    scores, seen = np.asarray(weighted_scores(table), float), np.asarray(table.observed, float)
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
    """The least `log det S + trace(S^-1 correlations)` over matrices `S` with `rank` factors.

    Given each variable's own variance, the best loadings are eigenvectors (Lawley and Maxwell
    1971).
    """
    own = np.full(len(correlations), 0.5)
    for _ in range(_ROUNDS):
        strengths, axes = np.linalg.eigh(correlations / np.sqrt(np.outer(own, own)))
        shared = np.maximum(strengths[-rank:], 1)
        value = np.log(own).sum() + strengths.sum() + (np.log(shared) - shared + 1).sum()
        own = np.maximum(1 - own * (np.square(axes[:, -rank:]) @ (shared - 1)), _LEAST_OWN)
    return float(value)
