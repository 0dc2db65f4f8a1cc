"""The support of a target, which is what it is the mean over: a point, a block or an area.

Each kind gives the solver two things, in terms of any model: a target's covariance with itself
(`sill`), and its covariances with the values (`reach`). Targets are the columns of an array, each
holding its point and then its drift terms.
"""

from itertools import product

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._wording import Message
from ..basics.aliases import ArrayLike
from ..basics.arrays import as_numbers, is_concrete, on_device, outer
from ..basics.messages import warn
from ..space.crs import is_lonlat
from ..space.geometry import Frame, local_axes
from .lmc import LMC, covariance_between, total_sill
from .structures import Nugget


class AtPoints(eqx.Module):
    """Point support, in which each target is a point. The other supports subclass it."""

    def sill(self, model: LMC, a: int | Array, b: int | Array) -> Array:
        """The covariance of the variables `a` and `b` at one target."""
        return total_sill(model, model.sills[:, a, b])

    def reach(
        self, model: LMC, points: Array, targets: Array, sills: Array, targets_first: bool
    ) -> Array:
        """The `(N, m)` covariances of `(d, N)` points with `m` targets, for `(k, N)` sills.

        With `targets_first` the result is `(m, N)`.
        """
        if targets_first:
            return covariance_between(model, targets[: len(points)], points, sills)
        return covariance_between(model, points, targets[: len(points)], sills[:, :, None])

    def between_targets(
        self, model: LMC, first: Array, second: Array, d: int, variable: int
    ) -> Array:
        """One variable's `(m, n)` covariances between two sets of targets with `d` coordinates."""
        return covariance_between(model, first[:d], second[:d], model.sills[:, variable, variable])


class OverBlocks(AtPoints):
    """Block support: each target is the mean over quadrature nodes around a point.

    A nugget averages to nothing over a block.

    Attributes:
        offsets: `(d, b)` offsets of the `b` nodes from a block's centre; on the globe, east and
            north.
        weights: `(b,)` weights of the nodes, which sum to 1.
        globe: the frame, if the blocks lie on the globe.
        of_exponential: whether it is the mean of `exp(field)` that is wanted.
    """

    offsets: Array
    weights: Array
    globe: Frame | None
    of_exponential: bool = eqx.field(static=True, default=False)

    @staticmethod
    def of(block: ArrayLike, frame: Frame) -> "OverBlocks":
        """Build the support from a block's sides, or from the `(b, d)` offsets of its nodes.

        Each side gets four Gauss-Legendre nodes, as in gstat. Given offsets have equal weights.
        """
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
        """The covariances of variables `a` and `b` between a block's nodes, less any nugget."""
        offsets = self.offsets if self.globe is None else self.globe.axes[:2].T @ self.offsets
        return covariance_between(
            model, offsets, offsets, without_nugget(model, model.sills[:, a, b])
        )

    def moved(self, targets: Array, offset: Array) -> Array:
        """The targets, each moved from its block's centre to the node at `offset`."""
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
    """Areal support: the values or the targets are means over areas, with correlations given.

    Attributes:
        between: `(k, N, m)` mean correlation of each value with each target, by structure.
        own: `(k, m)` mean correlation of each target with itself, by structure.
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
    """The `(k, ...)` sills, with those of each nugget set to 0."""
    return (sills.T * np.array([not isinstance(s, Nugget) for s in model.structures])).T
