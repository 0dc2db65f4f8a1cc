"""The mean alone within a tile: one polynomial for all the far sources, and a sum over the near."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..systems.surface import MeanSurface
from .forms import Near, worst_interpolated
from .layout import Tiling
from .polynomials import at_leaf_nodes, interpolate_nodes


class _MeanForm(NamedTuple):
    """The kriging mean in a tile or a leaf, split between its near and its far sources.

    Attributes:
        dual: the dual weights of the near sources.
        far: `(R,)` sum of the other sources' terms at the nodes.
        error: the estimated squared error of interpolation in the mean.
    """

    near: Near
    dual: Array
    far: Array
    error: Array


class TiledMean(eqx.Module):
    """A `MeanSurface` in tiles. Its methods are those of `TiledSurface`."""

    dense: MeanSurface
    near: Near
    dual: Array

    @staticmethod
    def of(dense: MeanSurface, dual: Array) -> "TiledMean":
        """Prepare a surface for tiles, given its `(N,)` dual weights.

        The values play no part in choosing the near sources, so the map is linear in them.
        """
        system, squares = dense.system, jnp.square(jax.lax.stop_gradient(dual))
        usual, sills = (
            system.live.astype(dual.dtype),
            system.sills_with(dense.problem.model, dense.variable),
        )
        effect = jnp.sqrt(squares + squares.mean()) * usual
        return TiledMean(dense, Near(system.points, sills, usual, effect), dual)

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of the values, of their sources, and of each source's covariances."""
        return len(self.dual), len(self.dual), 1

    def tile_form(self, nodes: Array, count: int) -> _MeanForm:
        """The form of the tile with these `(d, R)` nodes, which keeps `count` near sources."""
        return self._split(self.near, self.dual, nodes, count)

    def leaf_form(self, tile: _MeanForm, tiling: Tiling, place: Array, nodes: Array) -> _MeanForm:
        """The form of the leaf at row and column `place` of a tile, from that tile's form."""
        own = self._split(tile.near, tile.dual, nodes, tiling.near[1])
        far = own.far + at_leaf_nodes(tiling, place, tile.far)
        return own._replace(far=far, error=own.error + tile.error)

    def at_cells(
        self, tiling: Tiling, form: _MeanForm, targets: Array, offsets: Array | None
    ) -> tuple[Array, None]:
        """A leaf's standardised mean."""
        dense, near = self.dense, form.near
        assert near.sills is not None
        terms = dense.problem.reach(near.points, targets, near.sills * form.dual)
        level = dense.system.target_drift(dense.variable, targets)[0]
        return level + interpolate_nodes(tiling, form.far, offsets) + terms.sum(axis=0), None

    def _split(self, near: Near, dual: Array, nodes: Array, count: int) -> _MeanForm:
        """Keep `count` of the sources as near ones, and sum the others' terms at the nodes."""
        problem = self.dense.problem
        assert near.sills is not None
        values = problem.reach(near.points, nodes, near.sills)
        chosen, error = worst_interpolated(
            problem.model, problem.support, near, nodes, values, count
        )
        far = dual.at[chosen].set(0, unique_indices=True) @ values
        return _MeanForm(near.take(chosen), dual[chosen], far, error)
