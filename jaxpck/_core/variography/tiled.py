"""Sites in tiles, and which of their pairs count.

A *tile* is a run of `TILE` sites, which are close together if their coordinates are concrete. The
loop over pairs of sites takes two tiles at a time.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..basics.aliases import Numbers
from ..basics.arrays import divide, namespace, safe_sqrt
from ..data.observations import Observations
from ..runtime.programs import light
from ..space.geometry import length
from ..space.tiles import TILE
from .estimators import Terms, VariablePair, columns


class SiteTiles(NamedTuple):
    """One pair of variables at its sites, as `(tiles, TILE)` arrays.

    A pair of sites counts if `first` of one is below `second` of the other. That takes
    each pair once, and leaves out padding and unobserved cells. For a pseudo cross
    variogram each entry is one variable, its `side`, and only unlike sides pair.
    """

    axes: tuple[Array, ...]
    columns: Any
    first: Array
    second: Array
    side: Array | None


class Pass(NamedTuple):
    """One run of the loop over pairs: the terms that it adds up, and the pairs that it takes.

    Attributes:
        estimator: the estimator's name.
        terms: the function that gives the three terms of a pair of sites.
        limits: the edges of the bins.
        sector: the unit vector of a direction followed by the cosine of its tolerance; None for all
            directions.
        sample, seed: about how many pairs to sample, or None for all; and the sample's seed.
    """

    estimator: str
    terms: Terms
    limits: Any
    sector: Numbers | None
    sample: int | None
    seed: int


@light("estimator")
def tile(
    table: Observations,
    rows: Array,
    side: Array | None,
    count: Array,
    variables: Array,
    estimator: str,
) -> SiteTiles:
    """Lay out two `variables` in tiles, at the first `count` of these rows of the table.

    For a pseudo cross variogram, `side` gives the one variable that each row stands for.
    """
    xp = namespace(rows)
    index = xp.arange(len(rows), dtype=xp.int32)
    a, b = variables if side is None else (side, side)
    found, live = columns(table, rows, a, b, index < count, estimator)
    if side is not None:
        # Standardised, and then in the units of the product of the two variables.
        level = table.average(table.values)
        spread = safe_sqrt(table.average(xp.square(table.values - level)))
        factor = divide(safe_sqrt(spread[variables].prod()), spread)[side]
        values = (found.a - level[side]) * factor
        found = VariablePair(found.size, values, values, found.noise * factor**2)
    return as_tiles(table.points[rows], found, live, side)


def as_tiles(points: Numbers, values: VariablePair | None, live: Numbers, side: Any) -> SiteTiles:
    """Reshape arrays with an entry for each site into tiles. Only the `live` sites will pair."""
    xp = namespace(live)
    index = xp.arange(len(live), dtype=xp.int32)
    first, second = xp.where(live, index, len(live)), xp.where(live, index, -1)
    tiled = SiteTiles(tuple(points.T), values, first, second, side)
    return jax.tree.map(lambda x: x.reshape(-1, TILE), tiled)


def ends(tiled: SiteTiles, pairs: Array | np.ndarray) -> tuple[SiteTiles, SiteTiles]:
    """The first and the second tiles of `(count, 2)` pairs."""
    left, right = (jax.tree.map(lambda x, k=k: x[pairs[:, k]], tiled) for k in (0, 1))
    return left, right


def facing(left: SiteTiles, right: SiteTiles) -> tuple[SiteTiles, SiteTiles]:
    """Two sets of tiles, shaped to broadcast every site of one against every site of the other."""
    return jax.tree.map(lambda x: x[:, :, None], left), jax.tree.map(lambda x: x[:, None], right)


def counted_pairs(i: SiteTiles, j: SiteTiles, sector: Any) -> tuple[Array, Array]:
    """The distances between the sites of `facing` tiles, and the mask of the pairs that count."""
    apart = [x - y for x, y in zip(i.axes, j.axes, strict=True)]
    h = length(apart)
    counted = (i.first < j.second) & (h > 0)
    if i.side is not None:
        counted &= i.side != j.side
    if sector is not None:
        counted &= abs(sum(x * sector[k] for k, x in enumerate(apart))) >= h * sector[-1]
    return h, counted
