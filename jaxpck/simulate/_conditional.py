"""Fields that honour the data: simulate, then krige the mismatch away (Journel 1974)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.basics.arrays import concrete, float_dtype, full_precision
from .._core.basics.checks import as_count, require_type
from .._core.basics.status import unless_failed
from .._core.data.base import Data, sites_of
from .._core.methods.kriging import PointKriging
from .._core.methods.log_linear import LogLinear
from .._core.methods.method import Method
from .._core.model.lmc import LMC, estimation_of, require_linear, unoriented
from .._core.predictors.predictor import Job, Predictor, name_of
from .._core.results.prediction import variance_of
from .._core.results.streaming import Request, predict_traced
from .._core.runtime.chunks import in_batches
from .._core.runtime.devices import on_cpu, require_memory
from .._core.runtime.linalg import eigh
from .._core.runtime.programs import run_loop
from .._core.space.crs import is_lonlat
from .._core.space.geometry import Frame
from .._core.space.grid import Grid
from .._core.sums.error_sums import ErrorSums
from .._limits import require_allowed
from .._wording import Message
from ._fields import mix, point_roots
from ._flatten import Plane
from ._off_lattice import grid_sampler
from ._roots import small_root

_EXACT_POINTS, _MOST_TIMED = 2500, 5000


def conditional(
    key: Array,
    cokriger: Predictor,
    targets: Any,
    variable: int | str = 0,
    draws: int = 1,
    *,
    drift: Any = None,
    covariates: Any = None,
    time: Any = None,
) -> Array:
    """Maps of the risk that are consistent with the data, `(draws, m)` or `(draws, *grid.shape)`.

    Their mean and variance are those of `predict`; unlike it they also give the chance of
    a statement about a whole region. Only those of a log-Gaussian model cannot be negative.

    Args:
        key: a JAX random key. Draw `i` does not depend on how many are asked for.
        cokriger: from `condition` or `fit`, or those of `trend` or `lognormal`.
        targets: `(m, d)` coordinates, a few thousand at most, or a `Grid` of any size.
        variable: index or name.
        draws: how many maps.
        drift, covariates, time: as for `predict`. With time, a grid too has a few thousand cells.
    """
    require_type("cokriger", cokriger, Predictor, "the result of condition or fit")
    require_allowed(name_of(cokriger), "conditional simulation")
    _, method, request, _, status = Job.of(
        cokriger, targets, variable, False, drift=drift, covariates=covariates, time=time
    )
    request, count = request._replace(eager=False), as_count("draws", draws)
    size = request.targets.size
    needed = count * size * float_dtype().itemsize
    require_memory(needed, f"{count:,} draws of {size:,} targets", "ask for fewer at a time")
    if not isinstance(method, LogLinear):
        return unless_failed(status, _draw(key, cokriger, method, request, count))
    inner = method.field_request(request)._replace(variance=False)
    fields = _draw(key, cokriger, method.field, inner, count)
    lowering = estimation_of(cokriger.model).lowering  # type: ignore[attr-defined]
    if lowering is not None and time is None:
        inner = inner._replace(variance=True)
        spread = variance_of(predict_traced(method.field.engine(inner), inner, cokriger.status))
        fields -= lowering[request.variable] * spread
    return unless_failed(status, method.link_draws(jax.random.split(key)[0], fields, request))


def _draw(key: Array, cokriger: Predictor, kriging: Method, request: Request, count: int) -> Array:
    assert isinstance(kriging, PointKriging)
    require_linear(kriging.problem.model)
    if request.targets.frame.clock:
        return _from_errors(key, cokriger, kriging, request._replace(variance=True), count)
    sample, problem = _sampler(kriging.problem.model, cokriger.data, request), kriging.problem
    draws, cells = (64, 2**20) if on_cpu() else (1024, 2**22)  # in a batch
    most = max(min(count, draws, cells // max(request.targets.size, 1)), 1)

    noise_root = small_root(problem.table.noise)

    @full_precision
    def draw(index: Array) -> Array:
        field_key, noise_key = jax.random.split(jax.random.fold_in(key, index))
        at_sites, at_targets = sample(field_key)
        white = jax.random.normal(noise_key, at_sites.shape, at_sites.dtype)
        noisy = at_sites + (noise_root * white[:, None]).sum(axis=-1)
        wider = jnp.sqrt(problem.inflation[request.variable])
        mismatch = kriging.with_values(problem.table.values - wider * noisy)
        kriged = predict_traced(mismatch.engine(request), request, cokriger.status).mean
        return kriged + wider * problem.spread[request.variable] * at_targets

    return run_loop(in_batches, draw, jnp.arange(count, dtype=jnp.int32), most)


def _from_errors(
    key: Array, cokriger: Predictor, kriging: PointKriging, request: Request, count: int
) -> Array:
    """The prediction, plus its standard deviation times a draw with its errors' correlation."""
    (points, kept), targets = request.targets.points(slice(None)), request.targets
    if len(points) > _MOST_TIMED:
        raise ValueError(
            Message("with `time=`, at most {:,} targets are simulated together", _MOST_TIMED)
        )
    found = predict_traced(kriging.engine(request), request, cokriger.status)
    correlation = ErrorSums(kriging, request.variable, 0).correlation(points)
    values, vectors = eigh(correlation)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(count))
    white = jax.vmap(lambda key: jax.random.normal(key, values.shape, values.dtype))(keys)
    errors = full_precision(jnp.matmul)(white * jnp.sqrt(values.clip(0)), vectors.T)
    errors = errors if kept is None else errors[:, np.maximum(np.cumsum(kept) - 1, 0)]
    return found.mean + jnp.sqrt(variance_of(found)) * errors.reshape(count, *targets.shape)


def _sampler(model: LMC, data: Data, request: Request) -> Callable[[Array], tuple[Array, Array]]:
    """From a key to the standardised field at the sites, and one variable's at the targets."""
    sites, targets = sites_of(data).points, request.targets
    if isinstance(grid := targets.source, Grid) and len(sites) + targets.size > _EXACT_POINTS:
        coords, frame = concrete(data.coords), targets.frame
        if is_lonlat(frame.crs) or targets.crs not in (None, frame.crs):
            plane = Plane.of(grid, frame)
            model, grid = plane.model(unoriented(model)), plane.grid
            frame = Frame.around(coords := plane.coords(coords, frame.crs))
        return grid_sampler(model, coords, frame, grid, request.variable)
    places = targets.source.coords if isinstance(targets.source, Grid) else targets.source
    roots = point_roots(model, jnp.concatenate([sites, targets.frame.points(places, targets.crs)]))

    def sample(key: Array) -> tuple[Array, Array]:
        field = mix(key, roots, model.sills)
        return field[: len(sites)], field[len(sites) :, request.variable].reshape(targets.shape)

    return sample
