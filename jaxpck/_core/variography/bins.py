"""The bins of a variogram: their edges and their directions."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basics.aliases import ArrayLike, Numbers
from ..basics.arrays import as_numbers, epsilon, is_concrete, numpy_for, without_gradient
from ..basics.checks import as_positive
from ..basics.messages import warn
from ..data.base import Data, sites_of
from ..data.spacing import Spacing, name_strays, spacing
from ..space.geometry import require_directions


def as_sectors(
    data: Data, directions: ArrayLike | None, tolerance: float | None
) -> tuple[np.ndarray | None, float, list[Numbers | None]]:
    """Check the directions of a variogram and their tolerance, both in degrees.

    Returns:
        The directions, the tolerance, and each direction's `Pass.sector`. With no directions these
        are None, 90 and `[None]`.
    """
    if directions is None:
        if tolerance is not None:
            raise ValueError("tolerance is the angle either side of a direction: give directions")
        return None, 90.0, [None]
    require_directions("anisotropy", sites_of(data).frame, sites_of(data).points)
    angles = np.atleast_1d(as_numbers("directions", directions))
    if angles.ndim > 1 or not angles.size or not np.isfinite(angles).all():
        raise ValueError(f"directions must be a list of degrees from north, got {directions!r}")
    half = min(
        float(as_positive("tolerance", 90 / len(angles) if tolerance is None else tolerance)), 90
    )
    cosine = np.cos(np.radians(half)) - 4 * epsilon(sites_of(data).points)
    axes, dtype = sites_of(data).frame.axes, sites_of(data).points.dtype
    xp = numpy_for(axes)
    vectors = np.column_stack([np.sin(np.radians(angles)), np.cos(np.radians(angles))])
    vectors = vectors if axes is None else vectors @ xp.asarray(axes)[:2]
    return (
        angles,
        half,
        list(xp.column_stack([vectors, np.full(len(angles), cosine)]).astype(dtype)),
    )


def as_edges(value: ArrayLike) -> Any:
    """Check the edges of bins: two or more finite, increasing numbers, none below 0."""
    edges = as_numbers("edges", value)
    ordered = edges.ndim == 1 and len(edges) > 1
    if ordered and is_concrete(edges):
        ordered = edges[0] >= 0 and np.isfinite(edges).all() and (np.diff(edges) > 0).all()
    if not ordered:
        raise ValueError(f"edges must be two or more increasing distances from 0 up, got {value!r}")
    return edges


def default_edges(data: Data, bins: int, max_distance: float | Array | None) -> Any:
    """The `(bins + 1,)` edges: even up to `max_distance`, or else suited to the sites' spacing."""
    steps = np.linspace(0, 1, bins + 1)
    if max_distance is not None:
        return as_positive("max_distance", max_distance) * steps
    found = spacing(sites_of(data))
    xp = numpy_for(found)
    if is_concrete(found):
        _review(data, found)
    else:  # the ranges' prior depends on the last edge, so that needs the extent's gradient
        extent = jnp.linalg.norm(jnp.ptp(sites_of(data).points, axis=0))
        found = found._replace(reach=found.reach * (extent / jax.lax.stop_gradient(extent)))
    # The first edge is at most the spacing of as many sites on a lattice.
    spacings = found.places ** (1 / max(sites_of(data).frame.dimensions, 2)) / 3
    even = found.reach * steps ** max(np.log(spacings) / np.log(max(bins, 2)), 1)
    uneven = (found.crowded < even[1]) & (found.roomy > 0) & (bins > 1)
    # Clusters need every scale: equal bins at first, and then each a multiple of the last.
    first, index = xp.where(uneven, found.roomy, even[1]), np.arange(bins + 1)
    growing = first * (found.reach / first) ** ((index - 1) / max(bins - 1, 1)) * (index > 0)
    return xp.where(uneven, xp.maximum(first * index, growing), even)


def _review(data: Data, found: Spacing) -> None:
    """Refuse sites that all coincide, and warn of stray sites and of distant groups."""
    if found.reach == 0:
        raise ValueError("too few sites for a variogram: all rows have the same coordinates")
    name_strays(sites_of(data))
    if found.grouped:
        warn(
            "the sites lie in groups that are far apart, so the variogram is of distances "
            f"within them, up to {found.reach:.4g}. Between the groups the map is only a guess."
        )


def widened(points: Numbers, edges: Numbers) -> Numbers:
    """The edges, widened so that rounding cannot split the pairs that lie on one."""
    xp = numpy_for(points, edges)
    slack = 4 * epsilon(points) * (xp.abs(xp.asarray(points)).max() + edges)
    limits = (edges + xp.where(edges > 0, slack, 0)).astype(points.dtype)
    return without_gradient(limits)
