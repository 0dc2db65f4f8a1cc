"""The *kinks* of a covariance, where it is known not to be smooth and a polynomial fits badly.

There is one at each site, and a *ring* of them around it at the range of a spherical structure.
"""

from functools import reduce
from typing import Any

from ..basics.aliases import Numbers
from ..basics.arrays import namespace
from ..model.lmc import LMC
from ..model.structures import distance_at_lags, kinks_of
from ..model.support import AtPoints, OverBlocks
from ..space.geometry import length

_MARGIN = 1.02  # for sides that a projection bends


def gaps(model: LMC, support: AtPoints, points: Numbers, corners: Numbers) -> tuple[Any, list[Any]]:
    """The distances from a tile's centre to each point, and to each ring of kinks around it.

    A result of at most 1 means that the kink may lie within the tile.

    Args:
        points: `(d, M)` sources.
        corners: `(d, ..., 4)` corners of one tile or of several.

    Returns:
        The `(..., M)` distances to the points, in radii of the tile as each structure measures
        them, and the least over the structures. Then a list of the distances to each ring, in units
        of the tile's extent across that ring, which the convexity of a distance bounds.
    """
    xp, centre = namespace(points, corners), corners.mean(axis=-1, keepdims=True)
    block = length(list(support.offsets)).max() if isinstance(support, OverBlocks) else 0
    apart, own = [x - y for x, y in zip(centre, points, strict=True)], list(corners - centre)
    nearest, rings = [], []
    for structure in model.structures:
        h, ratio = distance_at_lags(structure, apart), getattr(structure, "inner", structure).ratio
        radius = _MARGIN * distance_at_lags(structure, own).max(axis=-1, keepdims=True)
        added = block / (1 if ratio is None else ratio)
        nearest.append(h / (radius + added))
        for kink in kinks_of(structure):
            corner_lags = (
                [x + y[..., i, None] for x, y in zip(apart, own, strict=True)] for i in range(4)
            )
            across = reduce(xp.maximum, (distance_at_lags(structure, x) for x in corner_lags)) - h
            rings.append(abs(h - kink) / (across + (_MARGIN - 1) * radius + added))
    return xp.stack(nearest).min(axis=0), rings
