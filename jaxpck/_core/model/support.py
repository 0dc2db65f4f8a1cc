"""What a target is the mean over: a point, a block around it, or an area.

Each kind gives the solver two things, in terms of any model: a target's covariance with
itself, and its covariances with the values. A target is a column: its point, then its drift.
"""

from itertools import product
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._wording import Message
from ..basics.arrays import as_numbers, is_concrete, on_device, outer
from ..basics.messages import warn
from ..space.crs import is_lonlat
from ..space.geometry import Frame, local_axes
from .lmc import LMC, covariance_between, total_sill
from .structures import Nugget


class AtPoints(eqx.Module):
    """Each target is a point."""

    def sill(self, model: LMC, a: int | Array, b: int | Array) -> Array:
        """The covariance of two variables at one target."""
        return total_sill(model, model.sills[:, a, b])

    def reach(
        self, model: LMC, points: Array, targets: Array, sills: Array, targets_first: bool
    ) -> Array:
        """Covariances `(N, m)` of `(d, N)` points with the targets, for `(k, N)` sills."""
        if targets_first:
            return covariance_between(model, targets[: len(points)], points, sills)
        return covariance_between(model, points, targets[: len(points)], sills[:, :, None])

    def between_targets(
        self, model: LMC, first: Array, second: Array, d: int, variable: int
    ) -> Array:
        """One variable's covariances `(m, n)` of two sets of targets with `d` axes."""
        return covariance_between(model, first[:d], second[:d], model.sills[:, variable, variable])


class OverBlocks(AtPoints):
    """Each target is the mean over nodes around a point. A nugget averages to nothing there.

    Attributes:
        offsets: `(d, b)` from a block's centre; on the globe, east and north.
        weights: `(b,)`.
        globe: the frame, if the blocks lie on the globe.
        of_exponential: whether it is the mean of `exp(field)` that is wanted.
    """

    offsets: Array
    weights: Array
    globe: Frame | None
    of_exponential: bool = eqx.field(static=True, default=False)

    @staticmethod
    def of(block: Any, frame: Frame) -> "OverBlocks":
        """From a block's sides, with four Gauss points along each as in gstat; or from offsets."""
        block, d = as_numbers("block", block), frame.dimensions
        usable = block.shape[-1:] in ((), (d,)) and block.ndim <= 2 and block.size
        if not usable or (
            is_concrete(block)
            and not (np.isfinite(block).all() and (block.ndim == 2 or (block > 0).all()))
        ):
            raise ValueError(
                Message(
                    "`block` must be {} sides above 0, or (b, {}) offsets, got {!r}", d, d, block
                )
            )
        if globe := is_lonlat(frame.crs):
            warn("the sites are in degrees, so a block's sides are kilometres east and north")
        offsets, weights = block, np.full(len(block) if block.ndim == 2 else 1, 1.0)
        if block.ndim < 2:
            nodes, weights = (
                np.array(list(product(x / 2, repeat=d))) for x in np.polynomial.legendre.leggauss(4)
            )
            offsets, weights = nodes * block, weights.prod(axis=1)
        return OverBlocks(
            on_device(offsets.T), on_device(weights / weights.sum()), frame if globe else None
        )

    def among_nodes(self, model: LMC, a: int | Array, b: int | Array) -> Array:
        """`(b, b)` covariances."""
        offsets = self.offsets if self.globe is None else self.globe.axes[:2].T @ self.offsets
        return covariance_between(
            model, offsets, offsets, without_nugget(model, model.sills[:, a, b])
        )

    def moved(self, targets: Array, offset: Array) -> Array:
        """The targets, each at one node of its block."""
        shift = offset[:, None]
        if self.globe is not None:
            east, north, _ = local_axes(targets[:3] + self.globe.origin[:, None])
            shift = offset[0] * east + offset[1] * north
        return jnp.concatenate([targets[: len(shift)] + shift, targets[len(shift) :]])

    def sill(self, model: LMC, a: int | Array, b: int | Array) -> Array:
        return (self.among_nodes(model, a, b) * outer(self.weights)).sum()

    def reach(
        self, model: LMC, points: Array, targets: Array, sills: Array, targets_first: bool
    ) -> Array:
        def at(places: Array) -> Array:
            smooth = without_nugget(model, sills)
            return AtPoints().reach(model, points, places, smooth, targets_first)

        def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
            return total + node[1] * at(self.moved(targets, node[0])), None

        return jax.lax.scan(add, jnp.zeros_like(at(targets)), (self.offsets.T, self.weights))[0]

    def between_targets(
        self, model: LMC, first: Array, second: Array, d: int, variable: int
    ) -> Array:
        def at(offset: Array) -> Array:
            sills = model.sills[:, variable, variable, None]
            return self.reach(model, self.moved(first, offset)[:d], second, sills, False)

        return jnp.tensordot(self.weights, jax.lax.map(at, self.offsets.T), 1)


class OverAreas(AtPoints):
    """The values or the targets are means over areas, whose correlations are worked out already.

    Attributes:
        between: `(k, N, m)` of the values with the targets.
        own: `(k, m)` of each target with itself.
    """

    between: Array
    own: Array

    def sill(self, model: LMC, a: int | Array, b: int | Array) -> Array:
        return (model.sills[:, a, b, None] * self.own).sum(axis=0)

    def reach(
        self, model: LMC, points: Array, targets: Array, sills: Array, targets_first: bool
    ) -> Array:
        return (sills[:, :, None] * self.between).sum(axis=0)


def without_nugget(model: LMC, sills: Array) -> Array:
    """`(k, ...)` sills, with 0 for each nugget."""
    return (sills.T * np.array([not isinstance(s, Nugget) for s in model.structures])).T
