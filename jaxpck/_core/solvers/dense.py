"""The dense solver, which factorises the whole covariance matrix by Cholesky's method.

The symbols `K`, `C`, `D`, `S` and `Q` are defined in `solver`.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ..basics.arrays import diagonal, outer
from ..model.lmc import LMC, linked, oriented_structures
from ..model.structures import Nugget, Structure, correlation_at_lags
from ..runtime.linalg import cholesky, gaussian_parts, jitter, solve_lower, transposed_product
from ..space.geometry import lags, length
from .solver import (
    Changes,
    Inverse,
    PlainPushes,
    Solver,
    Values,
    model_numbers,
    sill_changes,
    spread_product,
    with_numbers,
)


class Nodes(NamedTuple):
    """Quadrature points for `n` means over areas: `m` *nodes* stand for each area's people.

    Attributes:
        offsets: `(n, m, d)` position of each node, relative to its value's point.
        weights: `(n, m)` weight of each node. An area's weights sum to 1.
        spreads: `(n, m)` mean squared distance of a node's people from it.
        alone: `(n,)` share of a nugget that the mean keeps.
    """

    offsets: Array
    weights: Array
    spreads: Array
    alone: Array


class Dense(Solver):
    """A solver for up to a few thousand values, whose time grows as the cube of their number.

    Attributes:
        points: `(d, N)` coordinates of the values.
        axes: `(3, 3)` directions of east, north and up, if the points are on the globe.
        nodes: the points that stand for each area, if the values are means over areas.
        distances, noise: `(N, N)` distances and noise matrix `C`, once the solver is `prepared`.
        model, field: a model and its `(N, N)` covariance `K`, once the solver is `under` it.
    """

    values: Values
    points: Array
    axes: Array | None = None
    nodes: Nodes | None = None
    distances: Array | None = None
    noise: Array | None = None
    model: LMC | None = None
    field: Array = None  # type: ignore[assignment]

    def prepared(self) -> Self:
        if self.distances is not None:
            return self
        noise = None if self.values.noise is None else self.values.noise_among()
        return replace(self, distances=length(lags(self.points, self.points)), noise=noise)

    def under(self, model: LMC) -> Self:
        ready = self.prepared()
        field = ready.covariance(model)
        return replace(ready, model=model, field=field)

    def covariance(self, model: LMC) -> Array:
        """The `(N, N)` covariance `K` of a model, which is 0 for padding."""
        members = self.values.members
        terms = [
            spread_product(members @ sill, members) * self.correlation(structure)
            for structure, sill in zip(model.structures, model.sills, strict=True)
        ]
        return linked(model, sum(terms[1:], terms[0]))

    def correlation(self, structure: Structure) -> Array:
        """The `(N, N)` correlations of one structure, averaged over any nodes."""
        (structure,) = oriented_structures([structure], self.axes)
        if self.nodes is None:
            apart = lags(self.points, self.points)
            return correlation_at_lags(structure, apart, self.distances)
        offsets, weights, spreads, alone = self.nodes
        if isinstance(structure, Nugget):
            return (self.distances == 0) * outer(jnp.sqrt(alone))
        points = (self.points.T + offsets.swapaxes(0, 1)).reshape(-1, len(self.points)).T
        own = spreads.T.ravel() / 2  # only the spread across a lag adds to its mean length
        among = correlation_at_lags(
            structure, [*lags(points, points), jnp.sqrt(own[:, None] + own)]
        )
        weighted = among * outer(weights.T.ravel())
        return weighted.reshape(2 * weights.T.shape).sum(axis=(0, 2))

    def variances(self) -> Array:
        field = diagonal(self.field)
        return jnp.stack(
            [field, jnp.ones_like(field) if self.noise is None else diagonal(self.noise)]
        )

    def field_times(self, vector: Array) -> Array:
        return self.field @ vector

    def noise_times(self, deviation: Array, vector: Array) -> Array:
        scaled = deviation * vector * self.values.live
        return deviation * (scaled if self.noise is None else self.noise @ scaled)

    def solve(self, deviation: Array, vector: Array) -> Array:
        total = self.total(deviation)
        factor = cholesky(jax.lax.stop_gradient(total))
        # Stated as a linear solve, its derivatives use the factor again and cost only products.
        return jax.lax.custom_linear_solve(
            lambda x: total @ x,
            vector,
            lambda _, x: solve_lower(factor, solve_lower(factor, x), transpose=True),
            symmetric=True,
        )

    def evidence(self, deviation: Array, columns: Array) -> tuple[Array, Array]:
        return gaussian_parts(self.total(deviation), columns)

    def smooth(self, deviation: Array, columns: Array) -> tuple[Array, Array, Array]:
        factor = cholesky(self.total(deviation))
        whitened, reach = solve_lower(factor, columns), solve_lower(factor, self.field)
        variance = diagonal(self.field) - jnp.square(reach).sum(axis=0)
        return transposed_product(whitened, reach).T, variance, whitened.T @ whitened

    def inverse(self, deviation: Array) -> "DenseInverse":
        factor = cholesky(self.total(deviation))
        root = solve_lower(factor, jnp.eye(len(factor), dtype=factor.dtype), transpose=True)
        log_determinant = 2 * jnp.log(diagonal(factor)).sum()
        return DenseInverse(log_determinant, self, deviation, root, None, root @ root.T)

    def total(self, deviation: Array) -> Array:
        """The `(N, N)` matrix `S` with its jitter, and a row of the identity for padding."""
        field, noise = self.variances()
        added = jitter(field + noise * deviation**2) + (deviation**2 if self.noise is None else 0)
        total = self.field if self.noise is None else self.field + self.noise * outer(deviation)
        return total + jnp.where(
            jnp.eye(len(total), dtype=bool), jnp.where(self.values.live, added, 1), 0
        )


class DenseInverse(Inverse):
    """The `Inverse` of a dense solver: `Q = root root' - lever lever'`.

    Attributes:
        root: `(N, N)` square root of `S^-1`.
        lever: `(N, c)` columns that `less` has subtracted, if any.
        matrix: `(N, N)` `Q` in full.
    """

    log_determinant: Array
    solver: Dense
    deviation: Array
    root: Array
    lever: Array | None
    matrix: Array

    def times(self, columns: Array) -> Array:
        whole = (transposed_product(columns, self.root) @ self.root.T).T
        return whole if self.lever is None else whole - self.lever @ (self.lever.T @ columns)

    def products(self, columns: Array) -> Array:
        whitened = transposed_product(columns, self.root)
        whole = whitened @ whitened.T
        return whole if self.lever is None else whole - (x := self.lever.T @ columns).T @ x

    def less(self, columns: Array) -> Self:
        lever = columns if self.lever is None else jnp.hstack([self.lever, columns])
        return replace(self, lever=lever, matrix=self.matrix - spread_product(columns, columns))

    def diagonals(self) -> tuple[Array, Array]:
        own, noise, deviation = diagonal(self.matrix), self.solver.noise, self.deviation
        if noise is None:
            return own, own * deviation**2
        return own, deviation * ((self.matrix * noise) @ deviation)

    def along(self, changes: Changes, vector: Array) -> tuple[Array, PlainPushes]:
        # `K` is linear in the sills, so all the directions share two small summaries of each
        # structure's correlations. Only a scale or an angle needs a matrix of its own.
        solver, model, members = self.solver, self.solver.model, self.solver.values.members
        assert model is not None
        sills = sill_changes(model, changes)
        traces = pushes = jnp.zeros((), vector.dtype)
        for k, structure in enumerate(model.structures):
            numbers, rebuilt = ravel_pytree(structure)

            def summaries(
                numbers: Array, rebuilt: Callable[[Array], Structure] = rebuilt
            ) -> tuple[Array, Array]:
                correlation = solver.correlation(rebuilt(numbers))
                correlation *= 1 + solver.field if model.exponentiated else 1
                # For a smooth field and exact values, the jitter is a nugget that matters.
                own = members * jitter(diagonal(correlation))[:, None]
                weighted = (self.matrix * correlation) @ members
                weighted += diagonal(self.matrix)[:, None] * own
                spread = correlation @ (members * vector[:, None]) + vector[:, None] * own
                return members.T @ weighted, spread

            weighted, spread = summaries(numbers)
            traces += jnp.tensordot(weighted, sills[k])
            pushes += _short_product(members[:, :, None] * spread[:, None], sills[k])
            if len(numbers):
                weighted, spread = jax.jacfwd(summaries)(numbers)
                traces += jnp.tensordot(model.sills[k], weighted) @ changes.shapes[k]
                pushed = ((members @ model.sills[k])[:, :, None] * spread).sum(axis=1)
                pushes += _short_product(pushed, changes.shapes[k])
        return traces, PlainPushes(pushes)

    def sandwiches(self, changes: Changes, noises: Array) -> Array:
        """The `(N, n)` diagonals of `Q (dK + dE) Q`, along each of `n` directions.

        Args:
            changes: the model's derivatives, which give `dK`.
            noises: `(N, n)` derivatives of the noise's variances, which are the diagonal `dE`.
        """
        model, inverse = self.solver.model, self.matrix
        assert model is not None

        def field(numbers: Changes) -> Array:
            return self.solver.covariance(with_numbers(model, numbers))

        derivative = jax.linearize(field, model_numbers(model))[1]

        def sandwich(change: Changes) -> Array:
            return (inverse * (inverse @ derivative(change))).sum(axis=1)

        each = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), changes)
        return jax.lax.map(sandwich, each).T + jnp.square(inverse) @ noises


def _short_product(left: Array, right: Array) -> Array:
    """The product of `(N, ...)` and `(..., n)` arrays, written as a sum.

    XLA's GPU compiler fails on several such matrix products.
    """
    return (left.reshape(len(left), -1, 1) * right.reshape(-1, right.shape[-1])).sum(axis=1)
