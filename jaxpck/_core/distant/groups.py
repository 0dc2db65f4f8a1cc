"""The mean of the values in every node of the tree, and the solver of a cut through those.

A value's weight in its group is one over its noise plus the field's semivariance between
neighbours. So noisy values count by their precision, and exact ones equally. The group then acts as
one value at its centroid, whose covariances are smoothed by its spread; see `Series`.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basics.arrays import diagonal, divide, epsilon, namespace, outer, safe_sqrt
from ..model.lmc import LMC, covariance_at, total_sill
from ..model.space_time import has_time
from ..runtime.programs import light, program
from ..solvers.kalman import Kalman
from ..solvers.solver import Values, spread_product
from ..solvers.state_space import Series
from .tree import Cut


class PanelCells(NamedTuple):
    """The values of `n` places at `T` times. A cell is one variable at one place and time.

    Attributes:
        points: `(n, d)` coordinates of the places.
        columns: `(n, T, p, 1 + k)` each cell's value, followed by its drift terms.
        noise: `(n, T, p, p)` covariance of the noise among the variables.
        live: `(n, T, p)` mask of the cells that have a value. The others get the weight 0.
    """

    points: Array
    columns: Array
    noise: Array
    live: Array


class GroupMeans(eqx.Module):
    """The weighted means of each tree node's values at each time, and where those values lie.

    Attributes:
        columns: `(nodes, T, p, 1 + k)` mean value, followed by the means of its drift terms.
        noise: `(nodes, T, p, p)` covariance of the noise in those mean values.
        weight: `(nodes, T, p)` sum of the values' weights.
        squares, agreement: `(nodes, T, p)` sums over the places of `w_t^2` and of `w_t w`. Here
            `w_t` is a place's share of the weight at one time, and `w` its share over all times.
        centres, spreads: `(nodes, p, d)` and `(nodes, p)`, centroid, and mean squared
            distance from that.
        overlaps: `(nodes, p, p)` sums of `w_a w_b`, the share of a nugget that two means have.
    """

    columns: Array
    noise: Array
    weight: Array
    squares: Array
    agreement: Array
    centres: Array
    spreads: Array
    overlaps: Array

    def solver(
        self, cut: Cut, model: LMC, times: Array, axes: Array | None, harmonics: int, ordinary: bool
    ) -> Kalman:
        """The filter of one cut's `(n,)` series, under a model.

        Args:
            ordinary: whether the means are unknown.
        """
        (nodes, variables), p = cut, self.weight.shape[-1]
        members = (variables[:, None] == np.arange(p, dtype=np.int32)) & (nodes > 0)[:, None]
        members, same_node = members.astype(times.dtype), nodes[:, None] == nodes
        overlaps = jnp.where(same_node, spread_product(self.overlaps[nodes, variables], members), 0)
        spreads = self.spreads[nodes, variables]
        series = Series(self.centres[nodes, variables].T, members, axes, spreads, overlaps)
        columns, noise, weight, squares, agreement = (
            x[nodes, :, variables].swapaxes(0, 1)
            for x in (self.columns, self.noise, self.weight, self.squares, self.agreement)
        )
        if len(times) > 1:
            # One time's mean departs from the series' by the field's variation within the group.
            departure = jnp.maximum(squares - 2 * agreement + diagonal(overlaps), 0)
            within = (_semivariances(model, safe_sqrt(2 * spreads)) * members).sum(axis=1)
            noise += (departure * within * (spreads > 0))[..., None] * members
        live = weight > 0
        design = columns.at[..., 0].set(ordinary)
        values = Values(
            observed=(columns[..., 0] * live).ravel(),
            exposure=jnp.ones(live.size, times.dtype),
            rows=jnp.where(live, nodes, -1).ravel(),
            variables=jnp.tile(variables, len(times)),
            terms=((members * live[..., None])[..., None] * design[:, :, None]).reshape(
                live.size, -1
            ),
            noise=noise.reshape(-1, p),
            p=p,
        )
        return Kalman(values, series, times, harmonics).under(model)


def _semivariances(model: LMC, distances: Array) -> Array:
    """The `(n, p)` semivariances of each variable at `(n,)` distances, with no lag in time.

    The lag is spread evenly over three axes, so that any anisotropy gets a middling direction.
    """
    own, lag = diagonal(model.sills), distances[:, None] / 3**0.5
    apart = [lag, lag, lag, *[0 * lag] * has_time(model.structures)]
    return total_sill(model, own) - covariance_at(model, apart, own)


semivariances = program()(_semivariances)


@light()
def group_means(cells: PanelCells, floor: Array) -> GroupMeans:
    """The means of all the nodes, from the `cells` of the tree's last level.

    Args:
        floor: `(p,)` semivariances between neighbouring places.
    """
    xp, (points, columns, noise, live) = namespace(cells, floor), cells
    weight = live / (diagonal(noise) + xp.maximum(floor, epsilon(floor)))
    seen, ones = (weight.sum(axis=1) > 0).astype(weight.dtype), live.astype(weight.dtype)
    centres = points[:, None] + 0 * seen[..., None]
    levels = [GroupMeans(columns, noise, weight, ones, ones, centres, 0 * seen, outer(seen))]
    while len(levels[-1].weight) > 1:
        levels.append(_merged(*(jax.tree.map(lambda x, i=i: x[i::2], levels[-1]) for i in (0, 1))))
    padding = jax.tree.map(xp.zeros_like, levels[-1])
    return jax.tree.map(lambda *x: xp.concatenate(x), padding, *levels[::-1])


def _merged(left: GroupMeans, right: GroupMeans) -> GroupMeans:
    """The means of the parent nodes, from those of their `left` and `right` children."""
    xp, weight = namespace(left), left.weight + right.weight
    a, b = (divide(x.weight, weight) for x in (left, right))
    c, d = (divide(x.weight.sum(axis=1), weight.sum(axis=1)) for x in (left, right))
    step = right.centres - left.centres
    # A node with one place must keep its very coordinates, at which a target sees its nugget.
    centres = xp.where((c == 0)[..., None], right.centres, left.centres + d[..., None] * step)
    return GroupMeans(
        columns=a[..., None] * left.columns + b[..., None] * right.columns,
        noise=outer(a) * left.noise + outer(b) * right.noise,
        weight=weight,
        squares=a * a * left.squares + b * b * right.squares,
        agreement=a * c[:, None] * left.agreement + b * d[:, None] * right.agreement,
        centres=centres,
        spreads=c * left.spreads + d * right.spreads + c * d * xp.square(step).sum(axis=-1),
        overlaps=outer(c) * left.overlaps + outer(d) * right.overlaps,
    )
