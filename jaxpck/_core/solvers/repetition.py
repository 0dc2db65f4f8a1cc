"""The number of times that a composite likelihood counts what space-time blocks share.

Blocks are taken as independent, yet many of them see the same spatial main effect, and many the
same temporal one. Their information on those effects is counted that many times over, so standard
errors are widened to match.
"""

from jax import Array

from ..basics.arrays import divide, namespace, outer, without_gradient
from ..data.observations import sum_into
from ..data.sites import Sites, place_and_time_labels
from ..runtime.programs import light
from .choice import Layout


def repetition(sites: Sites, layout: Layout) -> Array | None:
    """The mean numbers of blocks that hold a given location, and a given time, as `(2,)`.

    The result is None if the data have no times, or are one block.
    """
    if not sites.frame.clock or len(layout.rows) == 1:
        return None
    return _repetition(without_gradient(sites.points), layout.rows)


@light()
def _repetition(points: Array, rows: Array) -> Array:
    xp = namespace(points)

    def distinct(labels: Array) -> Array:
        steps = xp.diff(xp.sort(labels, axis=-1), prepend=-1, axis=-1)
        return (steps > 0).sum(dtype=points.dtype)

    in_blocks = (xp.where(rows >= 0, x[rows], -1) for x in place_and_time_labels(points))
    return xp.stack([distinct(x) / distinct(x.ravel()) for x in in_blocks])


def allowing_for_repetition(
    covariance: Array, sites: Sites, layout: Layout, columns: Array | None
) -> Array:
    """Widen `(p, 1 + k, 1 + k)` covariances of coefficients by the repetition of their columns.

    A column repeats as far as it varies by location alone, or by time alone.
    """
    if (counts := repetition(sites, layout)) is None:
        return covariance
    return _widened(covariance, without_gradient(sites.points), counts, columns)


@light()
def _widened(covariance: Array, points: Array, counts: Array, columns: Array | None) -> Array:
    xp, factors = namespace(covariance), counts.max(keepdims=True)
    if columns is not None:
        shares = xp.stack([_between_groups(columns, x) for x in place_and_time_labels(points)])
        factors = xp.concatenate([factors, 1 + (shares.T * (counts - 1)).max(axis=1)])
    return covariance * outer(xp.sqrt(factors))


def _between_groups(columns: Array, labels: Array) -> Array:
    """The share of each column's variance that lies between the groups, beyond chance."""
    xp = namespace(columns)
    sizes = sum_into(labels, xp.ones_like(columns[:, :1]))
    means = divide(sum_into(labels, columns), sizes)[labels]
    freedom = xp.maximum(len(columns) - (sizes > 0).sum(dtype=columns.dtype), 1)
    return xp.maximum(1 - xp.square(columns - means).sum(axis=0) / freedom / columns.var(axis=0), 0)
