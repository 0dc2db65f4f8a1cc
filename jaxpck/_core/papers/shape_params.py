"""The scales and anisotropy of an LMC's structures, as unbounded parameters of order 1.

A structure is *free* if its scale is fitted, and *turned* if its angle and ratio are fitted too.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..model.structures import Structure, changed

_MAX_RATIO = 20.0


class Shapes(NamedTuple):
    """The indices of the structures whose scale is fitted (`free`), and anisotropy (`turned`)."""

    free: tuple[int, ...]
    turned: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.free) + 2 * len(self.turned)


def with_scales(
    structures: Sequence[Structure], free: Sequence[int], scales: Array
) -> tuple[Structure, ...]:
    """The structures, with new `scales` for those at the positions `free`."""
    new = dict(zip(free, scales, strict=True))
    return tuple(changed(s, scale=new[i]) if i in new else s for i, s in enumerate(structures))


def from_shape_params(
    shapes: Shapes, structures: Sequence[Structure], log_bounds: Array, params: Array
) -> tuple[Structure, ...]:
    """The structures with the scales and the anisotropy that `params` stand for.

    A log scale or a log ratio is linear in the sine of its parameter, so a bound is a smooth
    minimum. The scale's parameter sets the geometric mean of the two axes, and a ratio may exceed
    1.
    """
    (low, high), count = log_bounds, len(shapes.free)
    result = list(
        with_scales(
            structures, shapes.free, jnp.exp(low + (high - low) * (1 + jnp.sin(params[:count])) / 2)
        )
    )
    for index, (angle, stretch) in zip(
        shapes.turned, params[count:].reshape(len(shapes.turned), 2), strict=True
    ):
        ratio = _MAX_RATIO ** jnp.sin(stretch)
        result[index] = changed(
            result[index],
            scale=result[index].scale / jnp.sqrt(ratio),
            angle=jnp.degrees(angle),
            ratio=ratio,
        )
    return tuple(result)


def scale_params(fractions: Array) -> Array:
    """The parameters of scales that lie these fractions of the way between their bounds."""
    return jnp.arcsin(jnp.clip(2 * fractions - 1, -0.999, 0.999))


def turn_params(structure: Structure) -> Array:
    """The two parameters of a structure's anisotropy: those of its angle and of its ratio."""
    stretch = jnp.log(structure.ratio) / math.log(_MAX_RATIO)
    return jnp.stack([jnp.radians(structure.angle), jnp.arcsin(jnp.clip(stretch, -0.99, 0.99))])


def major_axis_first(structure: Structure) -> Structure:
    """Restate a structure's anisotropy with a ratio of at most 1 and an angle from 0 to 180."""
    swap = jax.lax.stop_gradient(structure.ratio) > 1
    scale, ratio = (
        structure.scale * jnp.where(swap, structure.ratio, 1),
        jnp.where(swap, 1 / structure.ratio, structure.ratio),
    )
    return changed(structure, scale=scale, angle=(structure.angle + 90 * swap) % 180, ratio=ratio)
