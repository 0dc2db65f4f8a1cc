"""Unconditional fields with the covariance of an LMC."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.basics.aliases import ArrayLike, Numbers
from .._core.basics.arrays import as_numbers, is_concrete, on_device
from .._core.basics.checks import as_coordinates, require_type
from .._core.calendars.clock import TimeLike, Times
from .._core.model.lmc import LMC, oriented, require_linear, require_usable, unlabelled
from .._core.runtime.devices import available_memory
from .._core.runtime.programs import program
from .._core.space.crs import CRSLike, as_crs, is_lonlat, locate
from .._core.space.geometry import Frame
from .._core.space.grid import Grid, cells_of
from .._wording import Message
from ._embedding import Lattice, spectrum, unit_field
from ._flatten import Plane
from ._roots import correlation_roots, small_root, sum_of_fields


def gaussian(
    key: Array,
    model: LMC,
    sites: ArrayLike | Grid,
    mean: ArrayLike = 0.0,
    *,
    crs: "CRSLike | None" = None,
    time: "TimeLike | None" = None,
) -> Array:
    """Draw one Gaussian random field of all the variables, with a model's covariance.

    At points it costs a Cholesky factor of each structure; on a grid, FFTs. For concrete sites and
    scales that work is done once, even inside `jit`. Sills may be singular.

    Args:
        key: a JAX random key; `vmap` over keys for replicates.
        model: the covariance of the field.
        sites: `(n, d)` coordinates, or a `Grid`.
        mean: the field's mean, in any shape that broadcasts to the result.
        crs: the coordinate reference system of the sites, unless they carry one.
        time: the time of each site, for a model of space and time. The sites must be points.

    Returns:
        `(n, p)` values, or `(rows, columns, p)` on a `Grid`, whose masked cells are NaN.
    """
    require_type("model", model, LMC, "an LMC")
    require_linear(model)
    if not isinstance(sites, Grid):
        coords, crs = locate(sites, crs)
        coords = as_coordinates("sites", coords)
        time = None if time is None else Times.of(time, (len(coords),))
        frame = Frame.around(coords, crs, time=time)
        require_usable(model, frame, points := frame.points(coords, None, time and time.values))
        roots = point_roots(oriented(model, frame.axes), points)
        return _shifted(mix(key, roots, model.sills, work=roots.size), mean)
    if time is not None:
        raise ValueError(Message("with `time=`, give the sites as points, such as grid.coords"))
    corners, flat = Grid(sites.bounds, (3, 3)).coords, sites
    frame = Frame.around(corners, sites.crs or as_crs(crs))
    require_usable(model, frame, frame.points(corners))
    if is_lonlat(frame.crs):
        plane = Plane.of(sites, frame)
        model, flat = plane.model(model), plane.grid
    lattice = Lattice(sites.shape, flat.resolution[::-1])
    spectra = [spectrum(structure, lattice) for structure in model.structures]
    field = _shifted(_on_lattice(key, spectra, unlabelled(model), sites.shape), mean)
    kept = cells_of(sites, slice(None))[1] if sites.mask is not None else None
    return field if kept is None else jnp.where(kept.reshape(*sites.shape, 1), field, jnp.nan)


def log_gaussian(
    key: Array,
    model: LMC,
    sites: ArrayLike | Grid,
    mean: ArrayLike = 0.0,
    *,
    crs: "CRSLike | None" = None,
    time: "TimeLike | None" = None,
) -> Array:
    """Draw one positive field of all the variables, such as a risk: `exp(gaussian(...))`.

    Args:
        key: a JAX random key; `vmap` over keys for replicates.
        model: the covariance of the field's logarithm.
        sites: `(n, d)` coordinates, or a `Grid`.
        mean: the mean of the logarithm, in any shape that broadcasts to the result.
        crs: the coordinate reference system of the sites, unless they carry one.
        time: the time of each site, for a model of space and time. The sites must be points.

    Returns:
        `(n, p)` values, or `(rows, columns, p)` on a `Grid`, whose masked cells are NaN.
    """
    return jnp.exp(gaussian(key, model, sites, mean, crs=crs, time=time))


def _shifted(field: Array, mean: ArrayLike) -> Array:
    """Add the user's mean to a field, to whose shape it must broadcast."""
    mean = on_device(as_numbers("mean", mean))
    if (
        any(
            size not in (1, full)
            for size, full in zip(mean.shape[::-1], field.shape[::-1], strict=False)
        )
        or mean.ndim > field.ndim
    ):
        raise ValueError(f"mean must broadcast to the shape {field.shape}, got {mean.shape}")
    return field + mean


def point_roots(model: LMC, points: Numbers) -> Array:
    """The `(k, n, n)` Cholesky factors of the structures' correlations between the points.

    Concrete structures and points are factorised at once, even while a caller is being traced.
    """
    count = len(points)
    if (2 * len(model.structures) + 2) * count**2 * points.dtype.itemsize > available_memory():
        raise MemoryError(f"{count:,} points are too many to simulate exactly: use a Grid")
    if not is_concrete(model.structures, points):
        return correlation_roots(model.structures, points)
    with jax.core.eval_context():
        roots = correlation_roots(model.structures, points, work=10 * count**2, order=count)
        if np.isnan(np.asarray(roots)[:, -1, -1]).any():
            raise ValueError(
                "a structure is not a valid correlation at these sites in this precision"
            )
    return roots


@program()
def mix(key: Array, roots: Array, sills: Array) -> Array:
    """Draw the `(n, p)` field `sum_k roots[k] Z_k sills[k]^(1/2)`, for standard normal `Z_k`."""
    white = jax.random.normal(key, (*roots.shape[:2], sills.shape[-1]), sills.dtype)
    return jnp.einsum("kni,kip->np", roots, white @ small_root(sills).mT)


@program("shape")
def _on_lattice(
    key: Array, spectra: list[Array | None], model: LMC, shape: tuple[int, int]
) -> Array:
    """Draw the `(rows, columns, p)` field of a model, from each structure's `spectrum`."""

    def draw(roots: Array | None, key: Array, loadings: Array) -> Array:
        return unit_field(key, roots, shape, loadings.dtype)[..., None] * loadings

    zeros = jnp.zeros((*shape, model.sills.shape[-1]), model.sills.dtype)
    return sum_of_fields(key, model, [partial(draw, x) for x in spectra], zeros)
