"""The spacing of the sites: the distances at which they can show a variogram.

For evenly spread sites the bounding box is enough. A stray site, a second region or tight clusters
make it misleading, and then the distances between the sites themselves decide. Those are sampled
between a few places, the *anchors*, and a larger set, their *partners*.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree

from ..._wording import Message, Rows
from ..basics.aliases import Numbers
from ..basics.arrays import is_concrete, numpy_for
from ..basics.messages import warn
from .sites import Sites

_ANCHORS, _PARTNERS = 64, 512
_LEAST = 10  # the fewest places from which their spread can be judged
# Take the 90th percentile of the distances that are within a third of the diagonal. It is 0.93 of
# that third on a square, and 0.88 on a line. A share below this one suggests separate groups.
_SHORT = 0.7
_GAP = 1.7, 2.1  # multiples of that percentile, just past a region's diameter
_CROWDED, _ROOMY = 12, 4  # neighbours in a first bin that is too wide, and in one that is not
_GOLDEN = (5**0.5 - 1) / 2


class Spacing(NamedTuple):
    """The distances between places that set a variogram's default bins.

    Attributes:
        reach: the longest distance that is worth a bin: a third of the diagonal of a region.
        crowded, roomy: the median distance from a place to its 12th and its 4th nearest neighbour.
        grouped: whether the places lie in groups that are far apart.
        places: the number of places.
    """

    reach: Any
    crowded: Any
    roomy: Any
    grouped: Any
    places: int


def spacing(sites: Sites) -> Spacing:
    """Measure the sites' `Spacing`, in NumPy where they are concrete. No gradient flows through."""
    points, xp = _places(sites)[0], numpy_for(sites.points, sites.repeats)
    n, stray = len(points), _strays(points)
    kept = ~stray[:, None]
    sides = xp.where(kept, points, -np.inf).max(axis=0) - xp.where(kept, points, np.inf).min(axis=0)
    third = xp.linalg.norm(sides) / 3
    if n < _LEAST or (xp is np and third == 0):
        return Spacing(third, np.inf, np.inf, False, n)
    points = points[xp.lexsort(points.T)]  # so that the order of the rows cannot matter
    anchors, partners = (points[_spread_over(n, count)] for count in (_ANCHORS, _PARTNERS))
    apart = xp.sort(xp.linalg.norm(anchors[:, None] - partners, axis=-1).ravel())
    most = apart[((apart == 0).sum() + 9 * (apart <= third).sum()) // 10]
    beyond = ((apart > _GAP[0] * most) & (apart <= _GAP[1] * most)).sum()
    grouped = (most > 0) & (most < _SHORT * third) & (200 * beyond < (apart <= most).sum())
    ranks = [min(rank, n - 1) for rank in (_CROWDED, _ROOMY)]
    if xp is np:
        near = KDTree(points, balanced_tree=False).query(anchors, [k + 1 for k in ranks])[0]
    else:
        others = jnp.linalg.norm(anchors[:, None] - points, axis=-1)
        near = -jax.lax.top_k(-others, ranks[0] + 1)[0][:, ranks]
    crowded, roomy = xp.median(near, axis=0)
    # On a square, a third of the diagonal is 0.55 of what nine in ten of all pairs are within.
    return Spacing(xp.where(grouped, 0.55 * most, third), crowded, roomy, grouped, n)


def name_strays(sites: Sites) -> None:
    """Warn of the few places that lie far from all the others."""
    if not is_concrete(sites.points, sites.repeats):
        return
    rows, points = np.unique(sites.locations), np.asarray(sites.points, float)
    if len(far := rows[_strays(points[rows, : sites.frame.places])]):
        warn(
            Message(
                "some sites lie farther from the others than those lie from each other. Check "
                "their coordinates: {}",
                Rows(far),
            )
        )


def _places(sites: Sites) -> tuple[Numbers, np.ndarray]:
    """The point and the first row of each place."""
    rows = np.arange(len(sites.points))
    if sites.repeats is not None and is_concrete(sites.repeats):
        rows = np.unique(sites.repeats.place)
    if is_concrete(sites.points, sites.repeats):
        return np.asarray(sites.points, float)[rows], rows
    return jax.lax.stop_gradient(sites.points)[rows], rows


def _strays(points: Numbers) -> Numbers:
    """Flag the few places, if any, that lie outside the others' box by more than its diagonal."""
    n, xp = len(points), numpy_for(points)
    if n < _LEAST:
        return np.zeros(n, bool)
    few = max(n // 50, 1 + (n >= 2 * _LEAST))
    low, high = xp.sort(points, axis=0)[np.array([few, -1 - few])]
    beyond = xp.linalg.norm(points - xp.clip(points, low, high), axis=1)
    far = beyond > xp.linalg.norm(high - low)
    return far & (far.sum() <= few) & (high > low).any()


def _spread_over(n: int, count: int) -> np.ndarray:
    """Up to `count` of `n` indices. Unlike a stride, they cannot fall in step with a lattice."""
    return np.arange(n) if n <= count else (np.arange(count) * _GOLDEN % 1 * n).astype(int)
