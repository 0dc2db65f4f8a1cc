"""The one solver, fed with averaged correlations."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.basics.arrays import concrete, constant
from .._core.model.lmc import LMC
from .._core.model.support import AtPoints, OverAreas
from .._core.results.streaming import Evaluated
from .._core.runtime.chunks import DEFAULT_MEMORY
from .._core.runtime.programs import program
from .._core.systems.local_solver import predict_near
from .._core.systems.solver import Slots, System, check, factorize_averaged, solve, weights
from .._core.systems.standardised import Standardised
from .._core.systems.surface import Moments
from ._areas import AreaPieces, Areas
from ._averages import between, to_points


def factorize_areas(
    problem: Standardised, correlations: Array, index: Array | np.ndarray
) -> tuple[Array, System]:
    """The status and the system, from `(k, n, n)` correlations and each value's index in them."""
    return _factorize(problem, correlations, index, work=10 * len(index) ** 2, order=len(index))


@program(doing="factorising")
def _factorize(problem: Standardised, correlations: Array, index: Array) -> tuple[Array, System]:
    table, sizes = problem.table, tuple(map(len, problem.table.rows))
    rows = table.stacked()[0]
    system = factorize_averaged(
        problem, Slots.at(table, rows, sizes), sizes, correlations[:, index][:, :, index]
    )
    return check(problem, system, system.back_solve(system.residual)), system


def factorize_some(problem: Standardised, areas: Areas) -> tuple[Array, System, "FromAreas"]:
    """The status, the system and the support of a problem's rows, averaging over no other area."""
    rows = np.concatenate([concrete(rows) for rows in problem.table.rows])
    used, index = np.unique(rows, return_inverse=True)
    some, index = areas.take(used), index.astype(np.int32)
    correlations = between(problem.model.structures, some, some, DEFAULT_MEMORY)
    return *factorize_areas(problem, correlations, index), FromAreas(
        some.pieces, constant(index), len(some)
    )


def _solve(
    problem: Standardised, system: System, targets: Array, reach: Array, own: Array, variable: int
) -> Moments:
    """For targets with `(k, n, m)` correlations with the areas and `(k, m)` with themselves."""
    support = OverAreas(reach[:, problem.table.stacked()[0]], own)
    return solve(replace(problem, support=support), system, variable, targets)


@program("variable")
def solve_areas(
    problem: Standardised, system: System, targets: Array, reach: Array, own: Array, variable: int
) -> Evaluated:
    """Area to area, from all the data."""
    return Evaluated(
        *problem.restore(variable, *_solve(problem, system, targets.T, reach, own, variable))
    )


class FromAreas(AtPoints):
    """The targets are points, and the values are means over the areas that `index` names."""

    pieces: AreaPieces
    index: Array
    count: int = eqx.field(static=True)

    def reach(
        self, model: LMC, points: Array, targets: Array, sills: Array, targets_first: bool
    ) -> Array:
        found = to_points(model.structures, self.pieces, self.count, targets[: len(points)])
        total = (sills[:, :, None] * found[:, self.index]).sum(axis=0)
        return total.T if targets_first else total


class PointSurface(eqx.Module):
    """Area to point, from all the data."""

    problem: Standardised
    system: System
    pieces: AreaPieces
    variable: int = eqx.field(static=True)
    variance: bool = eqx.field(static=True)

    def __call__(self, targets: Array) -> Moments:
        problem, system, model = self.problem, self.system, self.problem.model
        places = targets[: len(system.points)]
        reach = to_points(model.structures, self.pieces, len(problem.table.values), places)
        if self.variance:
            return _solve(
                problem, system, targets, reach, jnp.ones_like(reach[:, 0]), self.variable
            )
        dual = system.sills_with(model, self.variable) * system.back_solve(system.residual)
        folded = jnp.zeros_like(reach[:, :, 0]).at[:, problem.table.stacked()[0]].add(dual)
        return system.target_drift(self.variable, targets)[0] + jnp.tensordot(folded, reach), None


@program("sizes", "variable", "radius", "with_weights")
def solve_near(
    problem: Standardised,
    sets: tuple[Array, Array, Array],
    targets: tuple[Array, Array, Array, Array],
    sizes: tuple[int, ...],
    variable: int,
    radius: float | None,
    with_weights: bool,
) -> tuple[Evaluated, Any]:
    """Each target from its own neighbourhood. Equal neighbourhoods are factorised once.

    `sets` holds `(u, K)` rows, `(k, pairs)` correlations, and `(u, K, K)` indices into those.
    `targets` holds each one's set, its place, and its correlations with the set and with itself.
    """
    (rows, among, pairs), (owner, places, reach, own) = sets, targets

    def factorize(rows: Array, pairs: Array) -> System:
        return factorize_averaged(
            problem, Slots.at(problem.table, rows, sizes), sizes, among[:, pairs]
        )

    systems = jax.vmap(factorize)(rows, pairs)

    def one(owner: Array, place: Array, reach: Array, own: Array) -> Any:
        system, target = jax.tree.map(lambda x: x[owner], systems), place[:, None]
        given = replace(problem, support=OverAreas(reach[:, :, None], own[:, None]))
        block = jax.tree.map(jnp.squeeze, predict_near(given, system, target, variable, radius))
        return block, weights(given, system, variable, target)[0] if with_weights else None

    reach = reach[:, : len(owner) * sum(sizes)].reshape(len(reach), len(owner), -1)
    return jax.vmap(one, (0, 0, 1, 1))(owner, places, reach, own)
