"""Fields that honour the data: simulate, then krige the mismatch away (Journel 1974)."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import concrete, full_precision
from .._core.checks import as_count, require_type
from .._core.chunks import DEFAULT_MEMORY
from .._core.cokriger import Cokriger
from .._core.crs import is_lonlat
from .._core.grid import Grid
from .._core.linked import Linked
from .._core.streaming import Request, predict_traced
from ._fields import FLAT_ONLY, mix, point_roots
from ._off_lattice import grid_sampler
from ._roots import small_root

_EXACT_POINTS = 2500
_CELLS_IN_BATCH = 2**20


def conditional(
    key: Array,
    cokriger: Cokriger | Linked,
    targets: Any,
    variable: int | str = 0,
    draws: int = 1,
    *,
    drift: Any = None,
    covariates: Any = None,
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
        drift, covariates: as for `predict`.
    """
    require_type("cokriger", cokriger, (Cokriger, Linked), "the result of condition or fit")
    terms, stray = (covariates, drift) if isinstance(cokriger, Linked) else (drift, covariates)
    if stray is not None:
        raise ValueError("a linear cokriger takes drift=, and one with a trend covariates=")
    request = cokriger._request(targets, variable, False, DEFAULT_MEMORY, terms)
    request, count = request._replace(eager=False), as_count("draws", draws)
    if isinstance(cokriger, Cokriger):
        return _draw(key, cokriger, request, count)
    inner = cokriger._linear_request(request)._replace(variance=False)
    return cokriger._link_draws(_draw(key, cokriger._linear, inner, count), request)


def _draw(key: Array, cokriger: Cokriger, request: Request, count: int) -> Array:
    cokriger.model._require_linear()
    sample, problem = _sampler(cokriger, request), cokriger._problem

    @full_precision
    def draw(index: Array) -> Array:
        field_key, noise_key = jax.random.split(jax.random.fold_in(key, index))
        at_sites, at_targets = sample(field_key)
        white = jax.random.normal(noise_key, at_sites.shape, at_sites.dtype)
        noisy = at_sites + (small_root(problem.table.noise) * white[:, None]).sum(axis=-1)
        mismatch = cokriger._with_values(problem.table.values - noisy)
        kriged = predict_traced(mismatch._engine(request), request, cokriger.status).mean
        return kriged + problem.spread[request.variable] * at_targets

    most = max(min(count, 64, _CELLS_IN_BATCH // max(request.targets.size, 1)), 1)
    batch = math.ceil(count / math.ceil(count / most))
    indices = jnp.arange(math.ceil(count / batch) * batch, dtype=jnp.int32)
    return jax.lax.map(draw, indices, batch_size=batch if batch > 1 else None)[:count]


def _sampler(cokriger: Cokriger, request: Request) -> Callable[[Array], tuple[Array, Array]]:
    """From a key to the standardised field at the sites, and one variable's at the targets."""
    model, sites, targets = cokriger._problem.model, cokriger.data._sites.points, request.targets
    if isinstance(targets.source, Grid) and len(sites) + targets.size > _EXACT_POINTS:
        if is_lonlat(targets.frame.crs) or targets.crs not in (None, targets.frame.crs):
            raise ValueError(FLAT_ONLY)
        coords = concrete(cokriger.data.coords)
        return grid_sampler(model, coords, targets.frame, targets.source, request.variable)
    places = targets.source.coords if isinstance(targets.source, Grid) else targets.source
    roots = point_roots(model, jnp.concatenate([sites, targets.frame.points(places, targets.crs)]))

    def sample(key: Array) -> tuple[Array, Array]:
        field = mix(key, roots, model.sills)
        return field[: len(sites)], field[len(sites) :, request.variable].reshape(targets.shape)

    return sample
