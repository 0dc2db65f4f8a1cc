"""A model of space and time as a linear Gaussian state-space model.

Each structure that persists in time has a *part* of the state `x`: its `Markov` form for every
series, or for every variable if it is *common* to all places. A part consists of *runs*, one for
each element of that form, and a run has an entry for each series or variable.

The latent values at one time are `H x`, plus the structures that are *white*: independent from one
time to the next. The state has the stationary covariance `P`, and is multiplied by the transition
matrix `A` from one time to the next. Neither `H` nor `A` is ever formed.
"""

import math
from itertools import combinations
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from ..basics.arrays import diagonal, safe_sqrt
from ..model.lmc import LMC, linked, oriented_structures
from ..model.markov import Chain, Markov, is_common, markov_form
from ..model.space_time import SpaceTime
from ..model.structures import Nugget, Structure, correlation_at_lags
from ..space.geometry import lags
from .solver import spread_product


class Series(eqx.Module):
    """The `n` series of a panel. Each is one variable at one place, or its mean over a group.

    Two groups covary like two points, with half of each one's spread added to their squared
    distance. That keeps every scale mixture of Gaussian correlations positive definite.

    Attributes:
        points: `(d, n)` places, or the groups' centroids.
        members: `(n, p)`, 1 for a series' variable.
        axes: `(3, 3)` directions of east, north and up, if the points are on the globe.
        spreads: `(n,)` mean squared distance of a group's places from its centroid.
        overlaps: `(n, n)` share of a nugget that two groups' means have in common.
    """

    points: Array
    members: Array
    axes: Array | None = None
    spreads: Array | None = None
    overlaps: Array | None = None

    def covariance(self, structure: Structure, sill: Array) -> Array:
        """The `(n, n)` covariance of one structure at one time."""
        space, scale = self._in_space(structure), spread_product(self.members @ sill, self.members)
        if space is None:
            return scale
        if isinstance(space, Nugget) and self.overlaps is not None:
            return scale * self.overlaps
        apart = lags(self.points, self.points)
        if self.spreads is not None:
            apart.append(safe_sqrt((self.spreads[:, None] + self.spreads) / 2))
        return scale * correlation_at_lags(space, apart)

    def reach(
        self, structure: Structure, sills: Array, targets: Array, blur: Array | None
    ) -> Array:
        """One structure's `(n, m)` covariances with targets, given its `(p,)` sills with them."""
        space, scale = self._in_space(structure), (self.members * sills).sum(axis=1, keepdims=True)
        if space is None:
            return jnp.broadcast_to(scale, (len(scale), targets.shape[1]))
        return scale * correlation_at_lags(space, lags(*self.beside(targets, blur)))

    def beside(self, targets: Array, blur: Array | None) -> tuple[Array, Array]:
        """The series' and the targets' points, with further axes for the spreads of any groups.

        Args:
            blur: `(m,)` spreads of the targets, if they stand for groups too.
        """
        points, targets = self.points, targets[: len(self.points)]
        if self.spreads is not None:
            points = jnp.vstack([points, safe_sqrt(self.spreads / 2)])
            targets = jnp.pad(targets, [(0, 1), (0, 0)])
        if blur is not None:
            points = jnp.pad(points, [(0, 1), (0, 0)])
            targets = jnp.vstack([targets, safe_sqrt(blur / 2)])
        return points, targets

    def _in_space(self, structure: Structure) -> Structure | None:
        (structure,) = oriented_structures([structure], self.axes)
        return structure.space if isinstance(structure, SpaceTime) else structure


class Part(NamedTuple):
    """One structure's part of the state: `order` runs of `width` elements, from `start` on."""

    structure: int
    start: int
    order: int
    width: int
    is_chain: bool

    def run(self, index: int) -> slice:
        """The elements of one run."""
        return slice(self.start + index * self.width, self.start + (index + 1) * self.width)


class Moment(NamedTuple):
    """The state-space form's arrays for one time, or for all the times stacked.

    Attributes:
        gap: the time since the previous one.
        loadings: `(p, c)` weights of each variable on the state's last `c` elements, which are
            common to all places.
    """

    gap: Array
    loadings: Array


class StateSpace(eqx.Module):
    """The matrices of a model for `n` series. The state has `d` elements, the common ones last.

    Attributes:
        stationary: `(d, d)` stationary covariance `P` of the state.
        white: `(n, n)` covariance of the structures that are white in time.
        rates: `(d,)` rate of decay of each element, per unit of time.
        members: `(n, p)` indicators of each series' variable.
        forms, parts: the Markov form of each structure in the state, and where it lies there.
        local: the number of parts, from the first, that have an entry for each series.
    """

    stationary: Array
    white: Array
    rates: Array
    members: Array
    forms: tuple[Markov, ...]
    parts: tuple[Part, ...] = eqx.field(static=True)
    local: int = eqx.field(static=True)

    @staticmethod
    def of(model: LMC, series: Series, harmonics: int) -> "StateSpace":
        """The state-space form of a model that is Markov in time, or that has no time."""
        dtype, n = model.sills.dtype, len(series.members)
        white, rates, forms, parts = jnp.zeros((n, n), dtype), [], [], []
        blocks: list[Array] = []
        for k in sorted(range(len(model.sills)), key=lambda k: is_common(model.structures[k])):
            structure, sill = model.structures[k], model.sills[k]
            form = markov_form(structure, harmonics, dtype)
            across = series.covariance(structure, sill)
            if not isinstance(form, Chain):
                white += across * (1 if form is None else form.remainder)
            if form is not None:
                across = sill if is_common(structure) else across
                start = sum(len(x) for x in blocks)
                parts.append(Part(k, start, form.order, len(across), isinstance(form, Chain)))
                blocks.append(jnp.kron(form.stationary, across))
                rates.append(jnp.full(len(blocks[-1]), form.rate))
                forms.append(form)
        return StateSpace(
            block_diag(*blocks, jnp.zeros((_SPARE, _SPARE), dtype)),
            linked(model, white),
            jnp.concatenate([*rates, jnp.zeros(_SPARE, dtype)]),
            series.members,
            tuple(forms),
            tuple(parts),
            sum(not is_common(model.structures[part.structure]) for part in parts),
        )

    def moments(self, times: Array) -> Moment:
        """The `Moment` of each of these ascending times, stacked."""
        identity = jnp.eye(self.members.shape[1], dtype=times.dtype)
        own = [form.loadings(times, times).T for form in self.forms[self.local :]]
        loadings = [
            (x[:, None, :, None] * identity[:, None]).reshape(len(x), len(identity), -1)
            for x in own
        ]
        spare = jnp.zeros((len(times), len(identity), _SPARE), times.dtype)
        return Moment(jnp.diff(times, prepend=times[:1]), jnp.concatenate([*loadings, spare], 2))

    def variances(self, moment: Moment) -> Array:
        """The `(n,)` prior variances of the latent values."""
        loadings, own = self._common_loadings(moment), diagonal(self.stationary)
        runs = (own[part.run(0)] for part in self.parts[: self.local])
        # At most one element of a chain has a loading, and harmonics are independent.
        return sum(runs, diagonal(self.white) + jnp.square(loadings) @ own[-loadings.shape[1] :])

    def observe(self, matrix: Array, moment: Moment, axis: int = 0) -> Array:
        """Apply the observation matrix: `H matrix`, or along axis 1, `matrix H'`."""
        loadings = self._common_loadings(moment)
        common = matrix[_along(axis, slice(-loadings.shape[1], None))]
        runs = (matrix[_along(axis, part.run(0))] for part in self.parts[: self.local])
        return sum(runs, common @ loadings.T if axis else loadings @ common)

    def expand(self, matrix: Array, moment: Moment, axis: int = 0) -> Array:
        """Apply the observation matrix's transpose: `H' matrix`, or along axis 1, `matrix H`."""
        loadings, runs = self._common_loadings(moment), []
        for part in self.parts[: self.local]:
            runs += [matrix, *[jnp.zeros_like(matrix)] * (part.order - 1)]
        return jnp.concatenate([*runs, matrix @ loadings if axis else loadings.T @ matrix], axis)

    def advance(self, matrix: Array, gap: Array, axes: tuple[int, ...] = (0,)) -> Array:
        """Apply the transition over a `gap`: `A matrix`, or along both axes, `A matrix A'`."""
        return self._moved(matrix, gap, axes, False)

    def retreat(self, matrix: Array, gap: Array, axes: tuple[int, ...] = (0,)) -> Array:
        """Apply the transition's transpose: `A' matrix`, or along both axes, `A' matrix A`."""
        return self._moved(matrix, gap, axes, True)

    def generated(self, matrix: Array) -> Array:
        """Apply the transition's generator: `matrix (J - I)'`.

        `J` moves each element of a chain up by one, and `A = exp(rate gap (J - I))`. So `J - I` is
        the derivative of `log A` in rate times gap.
        """
        result = -matrix
        for part in self.parts:
            for i in range(part.order - 1 if part.is_chain else 0):
                result = result.at[:, part.run(i)].add(matrix[:, part.run(i + 1)])
        return result

    def _moved(self, matrix: Array, gap: Array, axes: tuple[int, ...], back: bool) -> Array:
        """Apply the transition `A`, or if `back` its transpose, along these axes of a matrix."""
        lag = self.rates * gap
        for axis in axes:
            matrix *= jnp.expand_dims(jnp.exp(-lag), 1 - axis)
        for axis in axes:
            for part in (x for x in self.parts if x.is_chain):
                # In this order every run is read before it is changed.
                runs = [_along(axis, part.run(i)) for i in range(part.order)][:: -1 if back else 1]
                for i, j in combinations(range(part.order), 2):
                    weight = lag[part.start] ** (j - i) / math.factorial(j - i)
                    matrix = _added(matrix, runs[i], weight * matrix[runs[j]])
        return matrix

    def _common_loadings(self, moment: Moment) -> Array:
        return (self.members[:, :, None] * moment.loadings).sum(axis=1)


_SPARE = 2  # elements of every state that are always 0; XLA fails on products of length 0 or 1


def _along(axis: int, run: slice) -> tuple[slice, ...]:
    return (slice(None),) * axis + (run,)


def _added(matrix: Array, where: tuple[slice, ...], change: Array) -> Array:
    """The matrix with a change to one run of rows or columns, which XLA makes in place."""
    total = matrix[where] + change
    return jax.lax.dynamic_update_slice_in_dim(matrix, total, where[-1].start, len(where) - 1)
