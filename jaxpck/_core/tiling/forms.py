"""The solver within a tile, as a small quadratic form.

There the covariances with all the values are `c(x) = C phi(x) + E r(x)`: the polynomial through
the nodes, and what it misses for the few sources that `E` picks. So `|L^-1 c|^2` is a quadratic
form in `(phi, r)`, and the mean a linear one. A leaf takes its form from its tile's in the same
way. The rest `r` is small, which keeps float32 from cancelling.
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
from .polynomials import leaf_basis, spread_form, spread_nodes

_SURE = 4.0  # times the estimated error; with less, tests have shown errors beyond the tolerance


class Near(NamedTuple):
    """Sources, with the `(M,)` usual and actual effect of an error in their covariance.

    A low-rank model's have no sills, and effects with a first axis for the factor.
    """

    points: Array
    sills: Array | None
    usual: Array
    effect: Array

    def take(self, index: Array) -> "Near":
        """Some of the sources."""
        return jax.tree.map(lambda x: x[..., index], self)


class _Form(NamedTuple):
    """For `n` near sources and `R` nodes.

    Attributes:
        nodal: `(n, R)` their covariances with the nodes.
        smooth, mixed, rough: the `(R, R)`, `(n, R)` and `(n, n)` blocks of the quadratic form.
        linear: `(R + n, 1 + q)`, as in `ProductSurface`.
        error: the estimated square of the error in the mean.
    """

    near: Near
    nodal: Array
    smooth: Array
    mixed: Array
    rough: Array
    linear: Array
    error: Array


class Tile(NamedTuple):
    """`Tiles` as points: `(d, R)` for its nodes, and the rest leaf by leaf."""

    nodes: Array
    probes: Array
    places: Array
    leaf_nodes: Array
    targets: Array
    wanted: Array
    offsets: Array | None


class TiledSurface(eqx.Module):
    """A dense surface, and the sources of its covariances.

    Attributes:
        support: that of the targets.
    """

    dense: ProductSurface
    support: AtPoints
    near: Near
    slots: Array | None

    @staticmethod
    def of(dense: ProductSurface, sources: Sources) -> "TiledSurface":
        """The dense surface is not copied."""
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
        """Covariances at the nodes, the sources that they serve worst, and the others' error."""
        model, values = self.dense.problem.model, self._reach(near, nodes)
        return values, *worst_served(model, self.support, near, nodes, values, count)

    def tile_form(self, nodes: Array, count: int) -> _Form:
        """The form of a tile, from the inverse of the factor."""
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
        """The form of a leaf, from its tile's."""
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
        """A leaf's standardised mean and variance."""
        spread = partial(spread_nodes, tiling, offsets=offsets)
        rest = self._reach(form.near, targets) - spread(form.nodal)
        explained = spread_form(tiling, form.smooth, offsets)
        explained += (rest * (form.rough @ rest + spread(2 * form.mixed))).sum(axis=0)
        smooth, rough = jnp.split(form.linear.T, [tiling.order**2], axis=1)
        dense, linear = self.dense, spread(smooth) + rough @ rest
        return moments(dense.problem, dense.system, dense.variable, targets, linear, explained)


def worst_served(
    model: LMC, support: AtPoints, near: Near, nodes: Array, values: Array, count: int
) -> tuple[Array, Array]:
    """The sources whose `(..., M, R)` values a polynomial fits worst, and the others' error."""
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
    """Integers in the order of these scores, none negative, with their positions as the last bits.

    A CPU sorts one array of integers ten times as fast as it finds the largest with their indices.
    """
    bits = jax.lax.bitcast_convert_type(jnp.abs(scores).astype(jnp.float32), jnp.int32)
    return bits & -(1 << len(scores).bit_length()) | jnp.arange(len(scores), dtype=jnp.int32)


@program()
def _all_sources(dense: ProductSurface, parts: tuple[Array, Array, Array] | None) -> Near:
    """The usual effect chooses the near ones, so that the map stays linear in the values."""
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
    variable. The mean alone is judged by the field's own variance.
    """
    surface, tolerance = shared

    def leaf(form: _Form, item: tuple[Any, ...]) -> tuple[Array, Array, Array]:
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
    """The first `used` of `(chunks, chunk)` tiles, and which of their leaves can be trusted.

    With `one_by_one`, for a CPU, a chunk is one tile, whose leaves each stay in the cache.
    """
    function = partial(_in_tile, tiling, one_by_one)
    if one_by_one:
        tiles = jax.tree.map(lambda x: x[:, 0], tiles)
    else:
        function = jax.vmap(function, (None, 0))  # type: ignore[assignment]
    mean, variance, good = map_chunks(function, (surface, tolerance), tiles, used, mesh)
    dense = surface.dense
    return Evaluated(*dense.problem.restore(dense.variable, mean, variance)), good
