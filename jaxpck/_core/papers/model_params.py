"""The unconstrained parameters in which a likelihood refines a starting model."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..basics.arrays import diagonal, outer
from ..model.lmc import LMC
from .rough_sills import interior
from .shape_params import Shapes, from_shape_params, major_axis_first, turn_params
from .sill_factors import Pairs, Pattern, as_fixed_sills, from_params, to_params

_REACH = math.log(100)  # how far a log scale may move from its start


class ModelParams(eqx.Module):
    """A coding of the models near a starting one as flat vectors, with entries of order 1.

    No gradient flows through the starting model, since an optimum does not depend on its start.

    Attributes:
        model: the starting model.
        spread: `(p,)` standard deviations by which the sills are standardised.
        start: the vector from which a search starts: that model, with positive definite sills.
        shapes: which structures' scales and anisotropy are free.
        held: which entries of the sills stay 0.
    """

    model: LMC
    spread: Array
    start: Array
    shapes: Shapes = eqx.field(static=True)
    held: Pattern = eqx.field(static=True)

    @staticmethod
    def around(model: LMC, least: float, unshared: Pairs, turn: bool = False) -> "ModelParams":
        """The coding of the models near `model`.

        Args:
            least: a variance that is added to each variable's to give its `spread`, so that none
                starts at 0.
            unshared: pairs of variables with too few common sites to show a cross nugget, which
                stays 0.
            turn: whether anisotropy is free too.
        """
        held = as_fixed_sills(None, model.structures, model.sills.shape[-1], unshared)[1]
        model = jax.lax.stop_gradient(model)
        free = tuple(i for i, s in enumerate(model.structures) if s.scale is not None)
        shapes = Shapes(free, free if turn else ())
        spread = jnp.sqrt(diagonal(model.sills.sum(axis=0)) + least)
        lifted = interior(model.sills / outer(spread))
        lifted += 0.02 * jnp.eye(len(spread), dtype=spread.dtype)
        parts = [
            jnp.zeros(len(free), spread.dtype),
            *(turn_params(model.structures[i]) for i in shapes.turned),
            to_params(lifted, held),
        ]
        return ModelParams(model, spread, jnp.concatenate(parts), shapes, held)

    def decode(self, params: Array) -> LMC:
        """The model that a vector stands for."""
        shapes, first = self.shapes, self.model.structures
        # With free anisotropy, a structure's parameter sets the geometric mean of its two axes.
        scales = [
            first[i].scale * (first[i].ratio ** 0.5 if shapes.turned else 1) for i in shapes.free
        ]
        middle = jnp.log(jnp.array(scales, params.dtype))
        bounds = jnp.stack([middle - _REACH, middle + _REACH])
        structures = from_shape_params(shapes, first, bounds, params[: shapes.size])
        structures = tuple(
            major_axis_first(s) if i in shapes.turned else s for i, s in enumerate(structures)
        )
        sills = from_params(params[shapes.size :], jnp.zeros_like(self.model.sills), self.held)
        return eqx.tree_at(
            lambda m: (m.structures, m.sills), self.model, (structures, sills * outer(self.spread))
        )
