"""Kriging systems for data by area: the solver of point data, fed with averaged correlations.

`reach` holds the correlations between the data's areas and the targets, and `own` those of each
target with itself.
"""

from dataclasses import replace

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
    """Factorise the kriging system of values by area, and return its status and the system.

    Args:
        correlations: `(k, n, n)` mean correlations between the areas.
        index: each value's area among those.
    """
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
    """Factorise the system of a problem's rows, averaging over no other area.

    Returns:
        The status, the system, and the support with which it predicts at points.
    """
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
    """The standardised kriging moments of `m` targets, from all the areas.

    `reach` is their `(k, n, m)` correlations with the areas, and `own` `(k, m)` with themselves.
    """
    support = OverAreas(reach[:, problem.table.stacked()[0]], own)
    return solve(replace(problem, support=support), system, variable, targets)


@program("variable")
def solve_areas(
    problem: Standardised, system: System, targets: Array, reach: Array, own: Array, variable: int
) -> Evaluated:
    """Area-to-area kriging from all the data, in the user's units."""
    return Evaluated(
        *problem.restore(variable, *_solve(problem, system, targets.T, reach, own, variable))
    )


class FromAreas(AtPoints):
    """The support of area-to-point kriging: the values are means over areas, the targets points.

    Attributes:
        pieces: the points of the areas.
        index: each value's area.
        count: the number of areas.
    """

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
    """Area-to-point kriging from all the data, as a function from targets to their moments."""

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
) -> tuple[Evaluated, Array | None]:
    """Krige each target from its own neighbourhood. Equal neighbourhoods are factorised once.

    Args:
        sets: the `(u, K)` rows of `u` distinct neighbourhoods, the `(k, pairs)` correlations
            between pairs of areas, and `(u, K, K)` indices into those pairs.
        targets: for each target, the index of its neighbourhood, its place, its correlations with
            that neighbourhood's areas, and its correlations with itself.
        sizes: the number of neighbours of each variable, which sum to `K`.

    Returns:
        The predictions, and the kriging weights if `with_weights`.
    """
    (rows, among, pairs), (owner, places, reach, own) = sets, targets

    def factorize(rows: Array, pairs: Array) -> System:
        return factorize_averaged(
            problem, Slots.at(problem.table, rows, sizes), sizes, among[:, pairs]
        )

    systems = jax.vmap(factorize)(rows, pairs)

    def one(owner: Array, place: Array, reach: Array, own: Array) -> tuple[Evaluated, Array | None]:
        system, target = jax.tree.map(lambda x: x[owner], systems), place[:, None]
        given = replace(problem, support=OverAreas(reach[:, :, None], own[:, None]))
        block = jax.tree.map(jnp.squeeze, predict_near(given, system, target, variable, radius))
        return block, weights(given, system, variable, target)[0] if with_weights else None

    reach = reach[:, : len(owner) * sum(sizes)].reshape(len(reach), len(owner), -1)
    return jax.vmap(one, (0, 0, 1, 1))(owner, places, reach, own)
