"""Draws of the kriged field given the data.

Without time, a draw is one from the prior, plus the kriging of its differences from the data at the
sites (Journel 1974). That is known as Matheron's rule.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.basics.arrays import concrete, full_precision
from .._core.methods.kriging import PointKriging
from .._core.methods.method import Method
from .._core.model.lmc import require_linear, unoriented
from .._core.results.prediction import variance_of
from .._core.results.streaming import Request, predict_traced
from .._core.runtime.linalg import eigh
from .._core.space.crs import is_lonlat
from .._core.space.geometry import Frame
from .._core.space.grid import Grid
from .._core.sums.error_sums import ErrorSums
from .._wording import Message
from ._fields import mix, point_roots
from ._flatten import Plane
from ._off_lattice import EXACT_POINTS, grid_sampler
from ._roots import small_root

_MOST_TIMED = 5000
_TOLERANCE = 1e-4  # for kriging by tiles; a prior draw on a grid is no more accurate

Draw = Callable[[Array], Array]  # from a random key to a map


def field_draw(kriging: Method, request: Request, status: Array, lowers: bool, quick: bool) -> Draw:
    """Return a function from a key to a conditional draw of the field at a request's targets.

    Args:
        lowers: whether the model lowers its means by their variances, as a stored one may.
        quick: use the faster simulation on a grid, in which the same key gives another field.
    """
    assert isinstance(kriging, PointKriging)
    require_linear(kriging.problem.model)
    request = request._replace(eager=False, variance=True)
    if request.targets.frame.clock:
        return _from_errors(kriging, request, status)
    problem, variable = kriging.problem, request.variable
    prior, noise_root = _prior_draw(kriging, request, quick), small_root(problem.table.noise)
    lowered: Array | float = 0.0
    if lowers:
        spread = variance_of(predict_traced(kriging.engine(request), request, status))
        lowered = problem.lowering[variable] * spread
    request = request._replace(variance=False, tolerance=_TOLERANCE if quick else request.tolerance)

    def draw(key: Array) -> Array:
        field_key, noise_key = jax.random.split(key)
        at_sites, at_targets = prior(field_key)
        white = jax.random.normal(noise_key, at_sites.shape, at_sites.dtype)
        noisy = at_sites + (noise_root * white[:, None]).sum(axis=-1)
        wider = jnp.sqrt(problem.inflation[variable])
        mismatch = kriging.with_values(problem.table.values - wider * noisy)
        kriged = predict_traced(mismatch.engine(request), request, status).mean
        return kriged + wider * problem.spread[variable] * at_targets - lowered

    return draw


def _from_errors(kriging: PointKriging, request: Request, status: Array) -> Draw:
    """Return a function that draws the prediction plus correlated kriging errors.

    This serves data with time. It factorises the errors' correlations between all the targets.
    """
    (points, kept), shape = request.targets.points(slice(None)), request.targets.shape
    if len(points) > _MOST_TIMED:
        raise ValueError(
            Message("with `time=`, at most {:,} targets are simulated together", _MOST_TIMED)
        )
    found = predict_traced(kriging.engine(request), request, status)
    values, vectors = eigh(ErrorSums(kriging, request.variable, 0).correlation(points))
    root, deviation = vectors * jnp.sqrt(values.clip(0)), jnp.sqrt(variance_of(found))

    @full_precision
    def draw(key: Array) -> Array:
        errors = root @ jax.random.normal(key, values.shape, values.dtype)
        errors = errors if kept is None else errors[np.maximum(np.cumsum(kept) - 1, 0)]
        return found.mean + deviation * errors.reshape(shape)

    return draw


def _prior_draw(
    kriging: PointKriging, request: Request, quick: bool
) -> Callable[[Array], tuple[Array, Array]]:
    """Return a function from a key to an unconditional draw of the standardised field.

    The draw is of all the variables at the sites, and of the requested one at the targets.
    """
    model, sites, targets = kriging.problem.model, kriging.sites.points, request.targets
    if isinstance(grid := targets.source, Grid) and len(sites) + targets.size > EXACT_POINTS:
        coords, frame = concrete(kriging.sites.coords), targets.frame
        if is_lonlat(frame.crs) or targets.crs not in (None, frame.crs):
            plane = Plane.of(grid, frame)
            model, grid = plane.model(unoriented(model)), plane.grid
            frame = Frame.around(coords := plane.coords(coords, frame.crs))
        return grid_sampler(model, coords, frame, grid, request.variable, quick)
    places = targets.source.coords if isinstance(targets.source, Grid) else targets.source
    roots = point_roots(model, jnp.concatenate([sites, targets.frame.points(places, targets.crs)]))

    def sample(key: Array) -> tuple[Array, Array]:
        field = mix(key, roots, model.sills)
        return field[: len(sites)], field[len(sites) :, request.variable].reshape(targets.shape)

    return sample
