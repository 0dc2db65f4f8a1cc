"""Kriging within a tile, as a small quadratic form. `layout` defines tile, leaf, node and source.

Within a tile the covariances with all the values are `c(x) = C phi(x) + E r(x)`. The first term is
the polynomial through their values `C` at the nodes. The remainder `r` is what that misses, for the
few *near* sources that `E` picks. So the explained variance `|L^-1 c|^2` is a quadratic form in
`(phi, r)`, and the mean a linear one. A leaf takes its form from its tile's in the same way. The
remainder is small, which keeps float32 from cancelling.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..basics.arrays import to_device
from ..model.lmc import LMC
from ..model.structures import is_built_in
from ..model.support import AtPoints
from ..results.streaming import Evaluated
from ..runtime.chunks import map_chunks, staged
from ..runtime.devices import on_cpu
from ..runtime.linalg import transposed
from ..runtime.programs import program
from ..systems.solver import moments
from ..systems.surface import ProductSurface
from .kinks import gaps
from .layout import Sources, Tiling, to_tails
from .polynomials import interpolate_form, interpolate_nodes, leaf_basis

_SURE = 4.0  # safety factor on the estimated error; with less, errors can exceed the tolerance


class Near(NamedTuple):
    """`M` sources, and how much an error in the covariance with each one matters.

    For a low-rank model there are no sills, and both effects have a first axis for the factor.

    Attributes:
        points: `(d, M)` positions of the sources.
        sills: `(k, M)` partial sills between each source and the target variable.
        usual: `(M,)` effect of a unit error whatever the values are; it chooses the near
            sources.
        effect: `(M,)` effect of a unit error with the actual values, which estimates the error.
    """

    points: Array
    sills: Array | None
    usual: Array
    effect: Array

    def take(self, index: Array) -> "Near":
        """The sources at the positions `index`."""
        return jax.tree.map(lambda x: x[..., index], self)


class _Form(NamedTuple):
    """The quadratic form of a tile or a leaf, for `n` near sources and `R` nodes.

    Attributes:
        nodal: `(n, R)` covariances of the near sources with the nodes.
        smooth, mixed, rough: the blocks of the form: `(R, R)` between the polynomials, `(n, R)`
            between the remainders and the polynomials, and `(n, n)` between the remainders.
        linear: `(R + n, 1 + q)` weights that turn `(phi, r)` into `Projection.linear`.
        error: the estimated squared error of interpolation in the mean.
    """

    near: Near
    nodal: Array
    smooth: Array
    mixed: Array
    rough: Array
    linear: Array
    error: Array


class Tile(NamedTuple):
    """One of the `Tiles`, with its nodes and its targets as centred points.

    Attributes:
        nodes: `(d, R)` nodes of the tile.
        probes: `(PROBES,)` positions, among all its leaves' cells, of those that are checked.
        places: `(leaves, 2)` row and column of each leaf within the tile.
        leaf_nodes: `(leaves, d, R)` nodes of each leaf.
        targets: `(leaves, d, cells)` targets of each leaf.
        wanted: `(leaves, cells)` flags, false for padding.
        offsets: `(leaves, 2, cells)` positions of scattered targets in their leaf; None on a grid.
    """

    nodes: Array
    probes: Array
    places: Array
    leaf_nodes: Array
    targets: Array
    wanted: Array
    offsets: Array | None


class TiledSurface(eqx.Module):
    """A kriging mean and variance that are evaluated tile by tile.

    Attributes:
        dense: the exact surface, which gives the tiles' forms and checks their results.
        support: the support of the targets.
        near: all the sources, from which each tile chooses its near ones.
        slots: `(M,)` the value that each source is a part of; None if each is a whole value.
    """

    dense: ProductSurface
    support: AtPoints
    near: Near
    slots: Array | None

    @staticmethod
    def of(dense: ProductSurface, sources: Sources) -> "TiledSurface":
        """Prepare a dense surface for tiles, without copying its arrays."""
        parts: Any = None
        if sources.slots is not None:
            parts = to_device((sources.points, sources.slots, sources.weights))
        near = _all_sources(dense, parts, work=len(dense.linear) ** 2)
        return TiledSurface(dense, sources.support, near, parts and parts[1])

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of the values, of their sources, and of each source's covariances."""
        return len(self.dense.linear), len(self.near.usual), 1

    def _reach(self, near: Near, targets: Array) -> Array:
        assert near.sills is not None
        return self.support.reach(self.dense.problem.model, near.points, targets, near.sills, False)

    def _choose(self, near: Near, nodes: Array, count: int) -> tuple[Array, Array, Array]:
        """The covariances at the nodes, the `count` near sources, and the others' error."""
        model, values = self.dense.problem.model, self._reach(near, nodes)
        return values, *worst_interpolated(model, self.support, near, nodes, values, count)

    def tile_form(self, nodes: Array, count: int) -> _Form:
        """The form of the tile with these `(d, R)` nodes, which keeps `count` near sources."""
        values, chosen, error = self._choose(self.near, nodes, count)
        panels, linear, slots, total = self.dense.panels, self.dense.linear, chosen, values
        if self.slots is not None:
            slots = self.slots[chosen]
            total = jax.ops.segment_sum(values, self.slots, len(linear), indices_are_sorted=True)
        total = transposed(total)
        white = jnp.hstack([total[:, : len(x)] @ x for x in panels])
        picked = jnp.hstack([x.at[slots].get(mode="fill", fill_value=0) for x in panels])
        blocks = white @ white.T, picked @ white.T, picked @ picked.T
        linear = jnp.vstack([total @ linear, linear[slots]])
        return _Form(self.near.take(chosen), values[chosen], *blocks, linear, error)

    def leaf_form(self, tile: _Form, tiling: Tiling, place: Array, nodes: Array) -> _Form:
        """The form of the leaf at row and column `place` of a tile, from that tile's form."""
        values, chosen, error = self._choose(tile.near, nodes, tiling.near[1])
        basis = leaf_basis(tiling, place, values.dtype)
        rest = values - tile.nodal @ basis
        mixed = tile.mixed @ basis
        pulled = mixed + tile.rough @ rest
        both = transposed(jnp.vstack([basis, rest]))
        smooth = both @ jnp.vstack([tile.smooth @ basis, mixed + pulled])
        linear = jnp.vstack([both @ tile.linear, tile.linear[len(basis) + chosen]])
        blocks = smooth, pulled[chosen], tile.rough[chosen][:, chosen]
        return _Form(tile.near.take(chosen), values[chosen], *blocks, linear, tile.error + error)

    def at_cells(
        self, tiling: Tiling, form: _Form, targets: Array, offsets: Array | None
    ) -> tuple[Array, Array]:
        """The standardised mean and variance at a leaf's `(d, cells)` targets, from its form."""
        spread = partial(interpolate_nodes, tiling, offsets=offsets)
        rest = self._reach(form.near, targets) - spread(form.nodal)
        explained = interpolate_form(tiling, form.smooth, offsets)
        explained += (rest * (form.rough @ rest + spread(2 * form.mixed))).sum(axis=0)
        smooth, rough = jnp.split(form.linear.T, [tiling.order**2], axis=1)
        dense, linear = self.dense, spread(smooth) + rough @ rest
        return moments(dense.problem, dense.system, dense.variable, targets, linear, explained)


def worst_interpolated(
    model: LMC, support: AtPoints, near: Near, nodes: Array, values: Array, count: int
) -> tuple[Array, Array]:
    """Choose the `count` sources whose covariances a polynomial through the nodes fits worst.

    The misfit is judged by the last Chebyshev coefficients, and is infinite where a kink may cross
    the square.

    Args:
        nodes: `(d, R)` nodes of a tile or a leaf.
        values: `(..., M, R)` covariances of the sources with those nodes.

    Returns:
        The indices of the chosen sources, and the estimated squared error from interpolating the
        others.
    """
    sources, order = values.shape[-2], round(nodes.shape[1] ** 0.5)
    if count >= sources:
        return jnp.arange(sources, dtype=jnp.int32), jnp.zeros(values.shape[:-2], values.dtype)
    model, support, points, corners, seen = jax.lax.stop_gradient(
        (model, support, near.points, nodes, values)
    )
    # At a kink that we do not know of, the series falls slowly and one term can vanish.
    terms = 1 if all(map(is_built_in, model.structures)) else 2
    last = to_tails(order, terms).astype(seen.dtype)
    # XLA's GPU compiler fails on this product for some shapes, so there it is a sum.
    as_product = on_cpu() and seen.ndim == 2
    series = seen @ last if as_product else (seen[..., None, :] * last.T).sum(axis=-1)
    tails = jnp.abs(series).max(axis=-1)
    # A kink can pass between the nodes, so it is looked for by its distance.
    inside, rings = gaps(model, support, points, corners[:, np.array([0, order - 1, -order, -1])])
    kinked = (jnp.stack([inside, *rings]).min(axis=0) <= 1) & (near.usual > 0)
    tails = jnp.where(kinked, jnp.inf, tails)
    keys = _sort_keys((tails * near.usual).reshape(-1, sources).sum(axis=0))
    largest = jnp.sort(keys, stable=False)[-count:]
    error = jnp.where(keys < largest[0], jnp.square(tails * near.effect), 0).sum(axis=-1)
    return largest & ((1 << sources.bit_length()) - 1), error


def _sort_keys(scores: Array) -> Array:
    """Integer keys that sort like these non-negative scores, with their indices in the last bits.

    A CPU sorts one array of integers ten times as fast as it finds the largest with their indices.
    """
    bits = jax.lax.bitcast_convert_type(jnp.abs(scores).astype(jnp.float32), jnp.int32)
    return bits & -(1 << len(scores).bit_length()) | jnp.arange(len(scores), dtype=jnp.int32)


@program()
def _all_sources(dense: ProductSurface, parts: tuple[Array, Array, Array] | None) -> Near:
    """All the sources of a surface, with the effects of an error in their covariances.

    The usual effect leaves out the dual weights. It chooses the near sources, so that the map stays
    linear in the values.

    Args:
        parts: the points, slots and weights of the `Sources`; None if each is a whole value.
    """
    system, size = dense.system, len(dense.linear)
    points, sills = system.points, system.sills_with(dense.problem.model, dense.variable)
    panels, dual = jax.lax.stop_gradient((dense.panels, dense.linear[:, 0]))
    squares = sum(jnp.pad(jnp.square(x).sum(axis=1), (0, size - len(x))) for x in panels)
    effects = jnp.sqrt(jnp.stack([squares, squares + jnp.square(dual)])) * system.live
    if parts is not None:
        points, slots, weights = parts
        sills, effects = sills[:, slots] * weights, effects[:, slots]
    return Near(points, sills, *effects)


def _in_tile(
    tiling: Tiling, one_by_one: bool, shared: tuple[Any, Array], tile: Tile
) -> tuple[Array, Array | None, Array]:
    """A tile's mean and any variance, and which of its leaves are within the tolerance.

    The surface is a `TiledSurface`, a `TiledMean`, or `TiledFactors` with a last axis for the
    variable. The tolerance is in kriging standard deviations, or in the field's own for the mean
    alone. Each leaf's estimated error is held to it, and the probes check that estimate.
    """
    surface, tolerance = shared

    def leaf(
        form: _Form, item: tuple[Array, Array, Array, Array | None]
    ) -> tuple[Array, Array, Array]:
        place, nodes, *targets = item
        own = surface.leaf_form(form, tiling, place, nodes)
        at_cells = partial(type(surface).at_cells, surface, tiling)
        return *staged(place[0] >= 0, at_cells, own, *targets), own.error

    form = surface.tile_form(tile.nodes, tiling.near[0])
    leaves = tile.places, tile.leaf_nodes, tile.targets, tile.offsets
    if one_by_one:
        mean, variance, error = map_chunks(leaf, form, leaves, tile.wanted.any(axis=1).sum())
    else:
        mean, variance, error = jax.vmap(leaf, (None, 0))(form, leaves)
    where, dense = jnp.divmod(tile.probes, mean.shape[1]), surface.dense
    goal, spread = jax.lax.stop_gradient(dense(tile.targets[where[0], :, where[1]].T))
    if variance is None:
        least = dense.problem.sill(dense.variable, dense.variable)
        agrees = jnp.square(mean[where] - goal) <= tolerance**2 * least
    else:
        least = jnp.where(tile.wanted.T, variance.T, jnp.inf).T.min(axis=1)
        agrees = jnp.square(mean[where] - goal) <= tolerance**2 * spread
        agrees &= jnp.abs(variance[where] - spread) <= 2 * tolerance * spread
    within = _SURE**2 * error <= tolerance**2 * least
    within, agrees = (x.reshape(len(x), -1).all(axis=1) for x in (within, agrees))
    # Where the estimate passed a leaf wrongly, it cannot be trusted for the others.
    return mean, variance, within & (agrees | ~within[where[0]]).all()


@program("tiling", "mesh", "one_by_one")
def evaluate_tiles(
    surface: Any,
    tolerance: Array,
    tiles: Tile,
    used: Array,
    tiling: Tiling,
    mesh: Mesh | None,
    one_by_one: bool,
) -> tuple[Evaluated, Array]:
    """Predict in tiles, and say which of their leaves are within the tolerance.

    Args:
        surface: a `TiledSurface`, a `TiledMean` or `TiledFactors`.
        tiles: tiles stacked as `(chunks, chunk)`, of which the first `used` chunks are wanted.
        one_by_one: for a CPU. A chunk is then one tile, whose leaves are taken in turn so that each
            stays in the cache.

    Returns:
        The predictions in the user's units, leaf by leaf, and a flag for each leaf that can be
        trusted.
    """
    function = partial(_in_tile, tiling, one_by_one)
    if one_by_one:
        tiles = jax.tree.map(lambda x: x[:, 0], tiles)
    else:
        function = jax.vmap(function, (None, 0))  # type: ignore[assignment]
    mean, variance, good = map_chunks(function, (surface, tolerance), tiles, used, mesh)
    dense = surface.dense
    return Evaluated(*dense.problem.restore(dense.variable, mean, variance)), good
