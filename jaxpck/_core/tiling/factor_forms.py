"""The maps of a low-rank model within a tile, as one small quadratic form for all the variables.

It is the form of `forms`, with a block for each pair of factors. All the factors have the same near
sites. `E` is the explained part of the factors' covariance, as in `systems/low_rank/surface`.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..systems.low_rank.surface import FactorSurface
from .forms import Near, worst_interpolated
from .layout import Tiling
from .polynomials import interpolate_form, interpolate_nodes, leaf_basis


class _FactorForm(NamedTuple):
    """The quadratic form of a tile or a leaf, for `r` factors, `n` near sites and `R` nodes.

    Attributes:
        near: the near sites, whose effects are `(r, n)`.
        nodal: `(r, n, R)` correlations of the near sites with the nodes.
        smooth, mixed, rough: the `(r, r, R, R)`, `(r, r, n, R)` and `(r, r, n, n)` blocks of `E`,
            as in `forms._Form`.
        at_nodes, at_near: `(R, c)` and `(r, n, c)` weights of the polynomials and of the
            remainders, in the `c` linear parts of all the variables.
        at_sites: the near sites' rows of `FactorSurface.at_sites`.
        errors: `(r,)` estimated squared errors of interpolation in the factors' means.
        error: `(v,)` bound on the squared errors that those cause in the variables' means.
    """

    near: Near
    nodal: Array
    smooth: Array
    mixed: Array
    rough: Array
    at_nodes: Array
    at_near: Array
    at_sites: Array
    errors: Array
    error: Array


class TiledFactors(eqx.Module):
    """A `FactorSurface` with a variance, in tiles. Its methods are those of `TiledSurface`."""

    dense: FactorSurface
    near: Near

    @staticmethod
    def of(dense: FactorSurface) -> "TiledFactors":
        """Prepare a surface for tiles. A correlation's error acts through `root` and the mean."""
        assert dense.root is not None
        root, linear, loadings = jax.lax.stop_gradient((dense.root, dense.linear, dense.loadings))
        sizes = jnp.square(loadings).sum(axis=1, keepdims=True)
        squares, dual = jnp.square(root).sum(axis=-1), jnp.square(linear[..., 0]).sum(axis=-1)
        effects = jnp.sqrt(jnp.stack([squares, squares + dual / (sizes + (sizes == 0))]))
        return TiledFactors(dense, Near(dense.points, None, *effects))

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of the values, of their sources, and of the factors."""
        factors, sources = self.near.usual.shape
        return factors * sources, sources, factors

    def tile_form(self, nodes: Array, count: int) -> _FactorForm:
        """The form of the tile with these `(d, R)` nodes, which keeps `count` near sites."""
        dense, (values, chosen, errors) = self.dense, self._choose(self.near, nodes, count)
        assert dense.root is not None
        white, picked = values.mT @ dense.root, dense.root[:, chosen]
        smooth, mixed, rough = (
            jnp.einsum("jac,kbc->jkab", a * dense.signs, b)
            for a, b in [(white, white), (picked, white), (picked, picked)]
        )
        linear = dense.linear.reshape(*values.shape[:2], -1)
        weights = jnp.tensordot(values, linear, 2 * [[0, 1]]), linear[:, chosen]
        parts = smooth, mixed, rough, *weights, dense.at_sites[chosen], errors, self._bound(errors)
        return _FactorForm(self.near.take(chosen), values[:, chosen], *parts)

    def leaf_form(
        self, tile: _FactorForm, tiling: Tiling, place: Array, nodes: Array
    ) -> _FactorForm:
        """The form of the leaf at row and column `place` of a tile, from that tile's form."""
        values, chosen, errors = self._choose(tile.near, nodes, tiling.near[1])
        basis = leaf_basis(tiling, place, values.dtype)
        rest, mixed = values - tile.nodal @ basis, tile.mixed @ basis
        pulled = mixed + tile.rough @ rest
        # Only `E + E'` acts on a variable, so a block may stand for its mirror image.
        smooth = basis.T @ (tile.smooth @ basis) + rest.mT[:, None] @ (mixed + pulled)
        blocks = smooth, pulled[:, :, chosen], tile.rough[:, :, chosen][..., chosen]
        at_nodes = basis.T @ tile.at_nodes + jnp.tensordot(rest, tile.at_near, 2 * [[0, 1]])
        weights = at_nodes, tile.at_near[:, chosen], tile.at_sites[chosen]
        parts = *blocks, *weights, tile.errors + errors, self._bound(tile.errors + errors)
        return _FactorForm(tile.near.take(chosen), values[:, chosen], *parts)

    def at_cells(
        self, tiling: Tiling, form: _FactorForm, targets: Array, offsets: Array | None
    ) -> tuple[Array, Array]:
        """A leaf's `(cells, v)` standardised means and variances."""
        dense, points = self.dense, form.near.points
        rest = dense.reach(points, targets) - interpolate_nodes(tiling, form.nodal, offsets)
        rough = form.rough @ rest + interpolate_nodes(tiling, 2 * form.mixed, offsets)
        explained = interpolate_form(tiling, form.smooth, offsets) + (rest[:, None] * rough).sum(
            axis=2
        )
        linear = interpolate_nodes(tiling, form.at_nodes.T, offsets).T
        linear += jnp.tensordot(rest, form.at_near, 2 * [[0, 1]])
        linear = linear.reshape(-1, *dense.linear.shape[2:])
        mean, variance = dense.moments(targets, linear, explained, points, form.at_sites)
        assert variance is not None
        return mean, variance

    def _choose(self, near: Near, nodes: Array, count: int) -> tuple[Array, Array, Array]:
        """The correlations at the nodes, the `count` sites to keep exact, and the others' error."""
        problem, values = self.dense.problem, self.dense.reach(near.points, nodes)
        return values, *worst_interpolated(
            problem.model, problem.support, near, nodes, values, count
        )

    def _bound(self, errors: Array) -> Array:
        """Bound the `(v,)` squared errors of the variables, given the `(r,)` of the factors."""
        return jnp.square(jnp.sqrt(errors) @ jnp.abs(jax.lax.stop_gradient(self.dense.loadings)))
