"""Sums over the pairs of a few known sites, whose bins are found on the host."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..runtime.chunks import pad_with
from ..runtime.programs import program
from .estimators import Terms, VariablePair
from .tiled import Pass, SiteTiles, counted_pairs, ends, facing

_RUN = 64  # pairs in a run, all of which lie in one bin


def sum_on_host(tiled: SiteTiles, pairs: np.ndarray, job: Pass) -> np.ndarray:
    """The `(bins, 4)` sums over pairs of tiles in NumPy, which for a few beats compiling."""
    i, j = facing(*ends(tiled, pairs))
    h, counted = counted_pairs(i, j, job.sector)
    slot = np.searchsorted(job.limits, h[counted])
    terms = [x[counted] for x in job.terms(i.columns, j.columns, h)]
    return np.column_stack(
        [np.bincount(slot, x, len(job.limits) + 1)[1:-1] for x in (*terms, None)]
    )


def sum_listed(tiled: SiteTiles, places: SiteTiles, pairs: np.ndarray, job: Pass) -> Array:
    """The `(bins, 4)` sums over pairs of tiles, for traced values at concrete `places`.

    The host lists the pairs of sites in runs that each lie in one bin.
    """
    i, j = facing(*ends(places, pairs))
    h, counted = counted_pairs(i, j, job.sector)
    slot = np.where(counted, np.searchsorted(job.limits, h), 0).ravel()
    members = [np.flatnonzero(slot == x) for x in range(1, len(job.limits))]
    runs = [max(-(-len(x) // _RUN), 1) for x in members]
    chosen = [pad_with(x, n * _RUN, -1) for x, n in zip(members, runs, strict=True)]
    listed = np.concatenate(chosen).reshape(-1, _RUN)
    sites = [np.broadcast_to(np.maximum(x.second, 0), h.shape).ravel()[listed] for x in (i, j)]
    bins = np.repeat(np.eye(len(runs), dtype=h.dtype), runs, axis=1)
    return _sum_runs(tiled, np.stack(sites), h.ravel()[listed] * (listed >= 0), bins, job.terms)


@program("terms")
def _sum_runs(tiled: SiteTiles, sites: Array, h: Array, bins: Array, terms: Terms) -> Array:
    """Sum the terms along each run of pairs, and then by the `(bins, runs)` indicator."""
    table = jnp.stack([*tiled.columns, (tiled.second >= 0).astype(h.dtype)], axis=-1)
    table = table.reshape(-1, table.shape[-1])
    rows = (table.at[x].get(mode="promise_in_bounds", wrap_negative_indices=False) for x in sites)
    i, j = (jnp.moveaxis(x, -1, 0) for x in rows)
    counted = (h > 0) & (i[-1] * j[-1] > 0)
    found = *terms(VariablePair(*i[:-1]), VariablePair(*j[:-1]), h), 1
    return bins @ jnp.stack([jnp.where(counted, x, 0).astype(h.dtype).sum(1) for x in found], 1)
