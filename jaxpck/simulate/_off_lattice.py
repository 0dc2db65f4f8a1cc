"""Simulation of one field on a grid and at scattered sites together.

The grid, widened to hold the sites, is drawn by FFT. Each *place*, a distinct location among the
sites, is then drawn given the nearest cells and the nearest earlier places (Vecchia 1988), which
screen off the rest. Nearness is by the structure's own distance, and the order runs from coarse to
fine, so that a place's earlier ones surround it however the sites cluster.

The mapped variable takes one field of each structure. The other variables' further fields are
needed only at the sites, so a *quick* draw makes them there alone unless the sites are many.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from .._core.basics.aliases import Numbers
from .._core.basics.arrays import concrete, known, on_device, on_host_if_concrete
from .._core.model.lmc import LMC
from .._core.model.structures import Nugget, Structure, correlation_at_lags
from .._core.runtime.chunks import DEFAULT_MEMORY, chunk_size, in_batches, in_chunks
from .._core.runtime.devices import on_cpu
from .._core.runtime.linalg import solve_lower
from .._core.runtime.programs import program
from .._core.space.geometry import Frame, lags
from .._core.space.grid import Grid
from ._embedding import Lattice, field_of_waves, spectrum, unit_field
from ._fields import point_roots
from ._roots import jittered_root, small_root, sum_of_fields

EXACT_POINTS = 2500  # the most points that are drawn together by a Cholesky factor
_CELLS = 36  # the nearest cells that a place is conditioned on
_EARLIER = 60  # the nearest earlier places that it is conditioned on
_LEVELS = 30
_FARTHEST = 24  # in rows or columns, of a cell that a place is drawn from


class _Links(NamedTuple):
    """The conditioning set of each place.

    Attributes:
        cells: `(places, cells, 2)` rows and columns of its nearest cells.
        earlier: `(places, earlier)` indices of its nearest earlier places; -1 for none.
    """

    cells: np.ndarray
    earlier: np.ndarray


class _Regression(NamedTuple):
    """The conditional distribution of each place, given its cells and its earlier places.

    Attributes:
        weights: `(places, cells + earlier)` coefficients of the conditional mean.
        deviation: `(places,)` conditional standard deviation.
    """

    weights: Array
    deviation: Array


def grid_sampler(
    model: LMC, coords: np.ndarray, frame: Frame, grid: Grid, variable: int, quick: bool
) -> Callable[[Array], tuple[Array, Array]]:
    """Return a function from a key to the `(n, p)` field at the sites and `variable` on the grid.

    Args:
        quick: take as few and as small transforms as will do. The same key then gives another
            field.
    """
    frame = Frame(concrete(frame.origin), frame.crs)  # type: ignore[arg-type]
    rows, place_of, ends = _coarse_to_fine(frame.points(coords))
    width, height = grid.resolution
    to_lags = np.array([[0, -height], [width, 0]])  # from rows and columns to x and y
    place = (coords[rows] - [grid.x[0], grid.y[0]]) @ np.linalg.inv(to_lags)
    links, regressions = [], []
    for structure in model.structures:
        if isinstance(structure, Nugget):
            link, regression = _on_centres(place, coords[rows], frame, grid)
        else:
            link = _link(place, ends, to_lags @ _to_isotropic(structure))
            offsets = np.concatenate([link.cells, place[link.earlier]], axis=1) - place[:, None]
            regression = _regress(structure, on_device(offsets @ to_lags), link.earlier)
        links.append(link)
        regressions.append(regression)
    low = np.min([link.cells.min(axis=(0, 1), initial=0) for link in links], axis=0)
    high = np.max([grid.shape, *(link.cells.max(axis=(0, 1)) + 1 for link in links)], axis=0)
    lattice = Lattice(tuple((high - low).tolist()), (height, width))
    links = [link._replace(cells=link.cells - low) for link in links]
    spectra = [spectrum(structure, lattice, tight=quick) for structure in model.structures]
    if quick:
        spectra = [None if x is None else on_device(on_host_if_concrete(x).T) for x in spectra]
    window = tuple(slice(-start, size - start) for start, size in zip(low, grid.shape, strict=True))

    def draw(k: int, key: Array, loadings: Array) -> tuple[Array, Array]:
        first, second = jax.random.split(key)
        field = (field_of_waves if quick else unit_field)(
            first, spectra[k], lattice.shape, loadings.dtype
        )
        at_places = _extend(second, field, links[k], regressions[k])
        return at_places[:, None] * loadings, field[window] * loadings[variable]

    (k, p, _), dtype = model.sills.shape, model.sills.dtype
    if not quick or (len(place) > EXACT_POINTS and p > 1):

        def sample_on_lattices(key: Array) -> tuple[Array, Array]:
            zeros = jnp.zeros((len(place), p), dtype), jnp.zeros(grid.shape, dtype)
            draws = [partial(draw, i) for i in range(k)]
            at_places, on_grid = sum_of_fields(key, model, draws, zeros)
            return at_places[place_of], on_grid

        return sample_on_lattices

    order = np.roll(np.arange(p), -variable)  # only the first column then loads on the variable
    loadings = small_root(model.sills[:, order][:, :, order])[:, np.argsort(order)]
    roots = point_roots(model, frame.points(coords[rows])) if p > 1 else None

    def sample(key: Array) -> tuple[Array, Array]:
        *keys, last = jax.random.split(key, k + 1)
        fields = [draw(i, keys[i], loadings[i, :, 0]) for i in range(k)]
        at_places, on_grid = (sum(x[1:], x[0]) for x in zip(*fields, strict=True))
        if roots is not None:
            white = jax.random.normal(last, (k, len(place), p - 1), dtype)
            at_places += jnp.einsum("kni,kip->np", roots, white @ loadings[..., 1:].mT)
        return at_places[place_of], on_grid

    return sample


def _coarse_to_fine(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Order the distinct places from coarse to fine, level by level.

    A level halves the squares of the one before, and adds a place to each that has none.

    Returns:
        One row at each place, in that order; each row's place; and where each level ends.
    """
    places, rows, place_of = np.unique(points, axis=0, return_index=True, return_inverse=True)
    order = np.random.default_rng(0).permutation(len(rows))
    places = places[order].astype(float) - places.min(axis=0)
    places /= places.max() or 1
    level = np.full(len(rows), _LEVELS)
    for depth in range(_LEVELS):
        squares = (places * 2**depth).astype(np.int64) @ [2**_LEVELS, 1]
        first = np.unique(squares, return_index=True)[1]
        level[first] = np.minimum(level[first], depth)
    order = order[np.argsort(level, kind="stable")]
    ends = np.unique(level, return_counts=True)[1].cumsum()
    return rows[order], np.argsort(order)[place_of.ravel()].astype(np.int32), ends


def _on_centres(
    place: np.ndarray, coords: np.ndarray, frame: Frame, grid: Grid
) -> tuple[_Links, _Regression]:
    """The conditioning of a nugget: a place at a cell's centre copies it, and others are free.

    A place counts as at the centre only if the solver too finds no distance between the two.
    """
    cell = np.clip(place.round(), 0, np.subtract(grid.shape, 1)).astype(int)
    centres = np.column_stack([grid.x[cell[:, 1]], grid.y[cell[:, 0]]])
    same = (frame.points(centres) == frame.points(coords)).all(axis=1)
    links = _Links(cell[:, None], np.empty((len(cell), 0), np.int32))
    return links, _Regression(on_device(same[:, None]), on_device(~same))


def _to_isotropic(structure: Structure) -> np.ndarray:
    """The matrix from x and y to axes in which a structure is isotropic; `I` if it is traced."""
    angle, ratio = known(structure.angle), known(structure.ratio)
    if angle is None or ratio is None:
        return np.eye(2)
    sin, cos = np.sin(np.radians(angle)), np.cos(np.radians(angle))
    return np.array([[sin, cos / ratio], [cos, -sin / ratio]])


def _link(place: np.ndarray, ends: np.ndarray, metric: np.ndarray) -> _Links:
    """Find each place's conditioning set. `metric` turns rows and columns into distances."""
    around = np.indices((2 * _FARTHEST, 2 * _FARTHEST)).reshape(2, -1).T - (_FARTHEST - 1)
    corner = np.floor(place).astype(int)
    nearest = KDTree(around @ metric).query((place - corner) @ metric, _CELLS)[1]
    return _Links(corner[:, None] + around[nearest], _nearest_earlier(place @ metric, ends))


def _nearest_earlier(points: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The `(n, _EARLIER)` nearest points that come before each point, padded with -1.

    Of the points up to the end of a point's level, a quarter or more come before it. So four times
    as many as are wanted are searched.
    """
    earlier = np.empty((len(points), _EARLIER), np.int32)
    for start, stop in pairwise([0, *ends]):
        near = KDTree(points[:stop]).query(points[start:stop], 4 * _EARLIER)[1]
        later = near >= np.arange(start, stop)[:, None]
        first = np.argsort(later, axis=1, kind="stable")[:, :_EARLIER]
        earlier[start:stop] = np.take_along_axis(np.where(later, -1, near), first, axis=1)
    return earlier


@program()
def _regress(structure: Structure, offsets: Array, earlier: Array) -> _Regression:
    """Regress each place on its conditioning set, whose members lie at `offsets` from it."""

    def one(item: tuple[Array, Array]) -> _Regression:
        offsets, earlier = item
        live = jnp.concatenate([jnp.ones(_CELLS, bool), earlier >= 0, jnp.ones(1, bool)])
        points = jnp.pad(offsets, [(0, 1), (0, 0)]).T
        correlation = correlation_at_lags(structure, lags(points, points))
        root = jittered_root(
            jnp.where(live[:, None] & live, correlation, jnp.eye(len(live), dtype=bool))
        )
        return _Regression(solve_lower(root[:-1, :-1], root[-1, :-1], transpose=True), root[-1, -1])

    item_bytes = 6 * offsets.shape[1] ** 2 * offsets.dtype.itemsize
    most = 1 if on_cpu() else chunk_size(item_bytes, len(offsets), DEFAULT_MEMORY)
    return in_batches(one, (offsets, earlier), most)


def _extend(key: Array, field: Array, links: _Links, regression: _Regression) -> Array:
    """Draw the field at the places, given its values on the lattice."""
    on_cells, on_earlier = jnp.split(regression.weights, [links.cells.shape[1]], axis=1)
    white = jax.random.normal(key, regression.deviation.shape, field.dtype)
    cells = (links.cells @ [field.shape[1], 1]).astype(np.int32)
    # Not a sum of products, which XLA without its fusion emitters gets wrong here in float32.
    from_cells = jnp.vecdot(on_cells, field.ravel()[cells], precision="highest")
    start = from_cells + regression.deviation * white
    if not links.earlier.size:
        return start
    return _add_earlier(start, on_earlier, links.earlier)


def _add_earlier(start: Array, weights: Array, earlier: np.ndarray) -> Array:
    """Solve `x = start + sum(weights * x[earlier])` by forward substitution, in runs of places."""
    count = len(start)
    size = min(128 if on_cpu() else 1024, count)
    starts, own = np.arange(0, count, size, dtype=np.int32), np.arange(size, dtype=np.int32)

    def add(values: Array, run: tuple[Numbers, ...]) -> tuple[Array, None]:
        first, start, weights, earlier = run
        within = jnp.where(earlier >= first, earlier - first, size)
        matrix = (
            jnp.eye(size, dtype=start.dtype).at[own[:, None], within].set(-weights, mode="drop")
        )
        # The run's own values are still 0.
        known = start + jnp.vecdot(weights, values[earlier], precision="highest")
        return jax.lax.dynamic_update_slice(values, solve_lower(matrix, known), (first,)), None

    runs = starts, *(in_chunks(x, size) for x in (start, weights, earlier))
    return jax.lax.scan(add, jnp.zeros(len(starts) * size, start.dtype), runs)[0][:count]
