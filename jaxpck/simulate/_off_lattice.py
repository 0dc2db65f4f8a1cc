"""A field on a grid and at scattered sites together.

The grid, widened to hold the sites, is drawn by FFT. Each site is then drawn given the
cells around it and the nearest earlier sites (Vecchia 1988), which screen off the rest.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from .._core.arrays import full_precision, on_device
from .._core.geometry import lags
from .._core.grid import Grid
from .._core.linalg import solve_lower
from .._core.lmc import LMC
from .._core.structures import Structure
from ._embedding import Lattice, spectrum, unit_field
from ._roots import jittered_root, small_root

_WINDOW = 6
_EARLIER = 12


class _Links(NamedTuple):
    """For each site: its cells, its earlier sites (-1 for none), and their offsets in x and y."""

    cells: np.ndarray
    earlier: np.ndarray
    offsets: Array


def grid_sampler(
    model: LMC, coords: np.ndarray, grid: Grid, variable: int
) -> Callable[[Array], tuple[Array, Array]]:
    """A function from a key to the `(n, p)` field at the sites and one variable's on the grid."""
    steps = np.array(grid.resolution[::-1])
    place = np.column_stack([grid.y[0] - coords[:, 1], coords[:, 0] - grid.x[0]]) / steps
    place = np.where(np.abs(place - place.round()) < 1e-9, place.round(), place)
    corner = np.floor(place).astype(int) - (_WINDOW // 2 - 1)
    low = np.minimum(corner.min(axis=0), 0)
    rows, columns = (np.maximum(corner.max(axis=0) + _WINDOW, grid.shape) - low).tolist()
    lattice = Lattice((rows, columns), grid.resolution[::-1])
    spectra = [spectrum(structure, lattice) for structure in model.structures]
    links = _link(place - low, corner - low, columns, steps)
    regressions = [_regress(structure, links) for structure in model.structures]
    window = tuple(slice(-start, size - start) for start, size in zip(low, grid.shape, strict=True))

    def sample(key: Array) -> tuple[Array, Array]:
        sills = model.sills
        at_sites, on_grid = (
            jnp.zeros((len(coords), len(sills[0])), sills.dtype),
            jnp.zeros(grid.shape, sills.dtype),
        )
        parts = zip(
            jax.random.split(key, sills.shape[:2]),
            spectra,
            regressions,
            small_root(sills),
            strict=True,
        )
        for keys, roots, regression, loading in parts:
            for one, column in zip(keys, loading.T, strict=True):
                first, second = jax.random.split(one)
                field = unit_field(first, roots, lattice.shape, sills.dtype)
                at_sites += _extend(second, field, links, *regression)[:, None] * column
                on_grid += field[window] * column[variable]
        return at_sites, on_grid

    return sample


def _link(place: np.ndarray, corner: np.ndarray, columns: int, steps: np.ndarray) -> _Links:
    nodes = corner[:, None] + np.indices((_WINDOW, _WINDOW)).reshape(2, -1).T
    near = KDTree(place * steps).query(
        place * steps, list(range(1, min(_EARLIER, len(place)) + 1))
    )[1]
    earlier = np.where(near < np.arange(len(place))[:, None], near, -1)
    offsets = (np.concatenate([nodes, place[earlier]], axis=1) - place[:, None]) * steps
    return _Links(nodes @ [columns, 1], earlier, on_device(offsets[..., ::-1] * [1, -1]))


@jax.jit
@full_precision
def _regress(structure: Structure, links: _Links) -> tuple[Array, Array]:
    """Each site's weights on its cells and earlier sites, and the deviation left over."""

    def one(item: tuple[Array, Array]) -> tuple[Array, Array]:
        offsets, earlier = item
        live = jnp.concatenate([jnp.ones(_WINDOW**2, bool), earlier >= 0, jnp.ones(1, bool)])
        points = jnp.pad(offsets, [(0, 1), (0, 0)]).T
        correlation = structure._at_lags(lags(points, points))
        root = jittered_root(
            jnp.where(live[:, None] & live, correlation, jnp.eye(len(live), dtype=bool))
        )
        return solve_lower(root[:-1, :-1], root[-1, :-1], transpose=True), root[-1, -1]

    return jax.lax.map(one, (links.offsets, links.earlier))


def _extend(key: Array, field: Array, links: _Links, weights: Array, deviation: Array) -> Array:
    from_cells = (weights[:, : _WINDOW**2] * field.ravel()[links.cells]).sum(axis=1)
    start = from_cells + deviation * jax.random.normal(key, deviation.shape, deviation.dtype)

    def add_earlier(earlier: Array, i: Array, values: Array) -> Array:
        return values.at[i].set(values[i] + (weights[i, _WINDOW**2 :] * values[earlier[i]]).sum())

    return jax.lax.fori_loop(0, len(start), partial(add_earlier, jnp.asarray(links.earlier)), start)
