"""Where a covariance is known not to be smooth: at a site, and at a spherical's range."""

from functools import reduce
from typing import Any

from ..basics.arrays import namespace
from ..model.lmc import LMC
from ..model.structures import distance_at_lags, kinks_of
from ..model.support import AtPoints, OverBlocks
from ..space.geometry import length

_MARGIN = 1.02  # for sides that a projection bends


def gaps(model: LMC, support: AtPoints, points: Any, corners: Any) -> tuple[Any, list[Any]]:
    """How far a tile's centre is from `(d, M)` points, and from each ring of kinks about them.

    The unit is the tile's radius, from its `(d, ..., 4)` corners, as each structure measures it.
    For a ring it is the tile's reach across that ring, which a distance's convexity bounds.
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
