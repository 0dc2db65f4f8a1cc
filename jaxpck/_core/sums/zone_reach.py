"""Each zone's weighted sum as one target of a kriging system of all the values.

A weighted sum of the field has the covariances `u = sum_i w_i c(x_i)` with the values, and the
drift `f = sum_i w_i f(x_i)`. From those, one solve for each zone gives its `v = L^-1 u` and its
`g = R^-1 (f - G'v)`, in the symbols of `systems/solver`. So a target costs `N` covariances, and not
the `N^2` of its own variance.

A *piece* is a fixed number `W` of one zone's targets, so that zones of any size share a program.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basics.aliases import Numbers
from ..basics.arrays import is_eager, numpy_for
from ..data.observations import sum_into
from ..runtime.chunks import DEFAULT_MEMORY, chunk_size, in_chunks, in_parallel_calls, map_chunks
from ..runtime.devices import on_cpu
from ..runtime.programs import program
from ..systems.solver import System, substitute
from ..systems.standardised import Standardised
from .estimation_error import Sensitivity
from .zoned import Zoned

_HELD = 2**23  # covariances of pieces or of zones that the host holds at once
_ZONES, _ON_CPU = 256, 1024  # zones in a chunk, and the most targets in one on a CPU
_COPIES = 4  # copies of a chunk's covariances that a gradient holds at once


class Piece(NamedTuple):
    """`W` targets of one zone, or a stack of such pieces.

    Attributes:
        targets: `(d, W)` points.
        weights: `(W,)` weights of the field at those points; 0 for padding.
        anchors: the zone's anchors, if the nonlinear part of the variance is wanted.
    """

    targets: Array
    weights: Array
    anchors: "Piece | None" = None

    @staticmethod
    def stacked(table: Zoned, width: int, axes: int) -> tuple["Piece", np.ndarray]:
        """Cut a table into pieces of this width, keeping the first `axes` columns of its points.

        Returns:
            The stacked pieces, and the position of each one's zone among the table's zones.
        """
        rows, live, run = table.pieces(width)
        points = numpy_for(table.points).stack([x[rows] for x in table.points.T[:axes]], axis=1)
        return Piece(points, table.field_weights[rows] * live), run


class ZoneProjection(NamedTuple):
    """The weighted sums of `Z` zones, projected on a system of `N` values, in standardised units.

    Attributes:
        whitened: `(Z, N)` whitened covariances `v = L^-1 u`.
        gap: `(Z, q)` vectors `g`, whose squared length is the variance from estimating the means.
        nonlinear: `(Z,)` sums of `a_i w_j (exp(C_ij) - 1 - C_ij)` over the anchors `i` and the
            targets `j`, where `C` is the covariance of their errors in the field's own units. None
            without anchors.
        gradient: `(Z, n)` results of `Sensitivity.standard_gradient`; None without a sensitivity.
    """

    whitened: Array
    gap: Array
    nonlinear: Any
    gradient: Any


class ZoneProjector(NamedTuple):
    """A system of all the values at points, on which zones' sums of one variable are projected.

    Attributes:
        axes: the number of leading columns of a table's points that the system takes.
        work: the number of covariances in the whole job.
    """

    problem: Standardised
    system: System
    variable: int
    axes: int
    work: float

    def in_groups(self, table: Zoned) -> Iterator[Zoned]:
        """Split a table into runs of whole zones, each so small that the host can hold its sums."""
        return table.by_zone(max(_HELD // self.system.size, 1))

    def sums(
        self,
        table: Zoned,
        width: int,
        anchors: Piece | None = None,
        sensitivity: Sensitivity | None = None,
    ) -> ZoneProjection:
        """Project the weighted sum of each zone of a table, working in pieces of this width.

        Args:
            anchors: one piece for each of the table's zones, if the nonlinear part is wanted.
            sensitivity: the system's sensitivity to its model, if the gradient is wanted.
        """
        (pieces, run), size = Piece.stacked(table, width, self.axes), self.system.size
        pieces = pieces._replace(anchors=jax.tree.map(lambda x: x[run], anchors))
        eager, zones = is_eager(self, pieces), run[-1] + 1
        cost = {"variable": self.variable, "work": self.work}
        most = _ON_CPU if on_cpu() else table.size
        chunk = max(chunk_size(_COPIES * size * 8, most, DEFAULT_MEMORY) // width, 1)
        step = chunk * max(_HELD // (size * chunk), 16)
        call = partial(_of_pieces, self.problem, self.system, sensitivity, **cost)

        def part(start: int) -> ZoneProjection:
            own = run[start : start + step]
            found = _in_calls(
                call, jax.tree.map(lambda x: x[start : start + step], pieces), chunk, eager
            )
            return jax.tree.map(lambda x: _added(own, x, zones), found)

        parts = map(part, range(0, len(run), step))
        total = next(parts)
        for more in parts:
            total = jax.tree.map(lambda x, y: x + y, total, more)
        return _in_calls(
            partial(_of_zones, self.system, sensitivity, work=self.work), total, _ZONES, eager
        )


def _in_calls(
    call: Callable[..., ZoneProjection], items: Piece | ZoneProjection, chunk: int, eager: bool
) -> ZoneProjection:
    """Apply a program to stacked items in chunks, and return its results without the padding."""
    count = len(jax.tree.leaves(items)[0])
    chunks = jax.tree.map(partial(in_chunks, size=chunk if eager else min(chunk, count)), items)
    found = in_parallel_calls(call, chunks, eager)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], found)


def _added(run: np.ndarray, values: Numbers, zones: int) -> Numbers:
    """Add up the pieces' values by zone, where `run` gives each piece's zone among `zones`."""
    if not isinstance(values, np.ndarray):
        return sum_into(run, values, zones)
    if len(run) == run[-1] + 1 == zones and (np.diff(run) == 1).all():
        return values
    total, starts = np.zeros((zones, *values.shape[1:]), values.dtype), np.unique(run, True)[1]
    total[run[starts]] = np.add.reduceat(values, starts, dtype=float)
    return total


@program("variable")
def _of_pieces(
    problem: Standardised,
    system: System,
    sensitivity: Sensitivity | None,
    chunks: Piece,
    used: Array,
    variable: int,
) -> ZoneProjection:
    """Each piece's sums before the solve, with `u` as `whitened` and `R^-1 f` as `gap`."""

    def one(
        given: tuple[Standardised, System, Sensitivity | None],
        item: tuple[Piece, tuple[Array, Array] | None],
    ) -> ZoneProjection:
        (problem, system, sensitivity), (piece, solved) = given, item
        targets, weights, _ = piece
        sills = system.sills_with(problem.model, variable)
        reach = problem.reach(system.points, targets, sills, targets_first=True)
        reach = reach if solved is None else jax.lax.optimization_barrier(reach)  # it has two uses
        drift = system.target_drift(variable, targets)[1] + 0 * weights
        nonlinear = solved and _nonlinear_part(
            problem, system, piece, solved, reach, drift, variable
        )
        slopes = sensitivity and sensitivity.direct_slopes(
            problem, system, targets, weights, variable
        )
        return ZoneProjection(weights @ reach, drift @ weights, nonlinear, slopes)

    def solve(anchors: Piece) -> tuple[Array, Array]:
        _, projection, gap = substitute(problem, system, variable, anchors.targets)
        return system.back_solve(projection.left[0] + system.drift @ gap), gap

    solved = chunks.anchors and jax.vmap(jax.vmap(solve))(chunks.anchors)  # all in one solve
    given = problem, system, sensitivity
    return map_chunks(jax.vmap(one, (None, 0)), given, (chunks, solved), used)


def _nonlinear_part(
    problem: Standardised,
    system: System,
    piece: Piece,
    solved: tuple[Array, Array],
    reach: Array,
    drift: Array,
    variable: int,
) -> Array:
    """One piece's share of the nonlinear part of its zone's variance.

    Args:
        solved: the anchors' kriging weights and their `g`. By one product those give the
            covariances of their errors with any target's.
        reach: `(W, N)` covariances of the piece's targets with the values.
        drift: `(q, W)` scaled drift `R^-1 f` of the piece's targets.
    """
    (targets, weights, anchors), (kriging_weights, gap) = piece, solved
    assert anchors is not None
    given = problem.model, targets, anchors.targets, system.dimensions, variable
    covariance = problem.support.between_targets(*given) - reach @ kriging_weights + drift.T @ gap
    covariance *= problem.spread[variable] ** 2 * problem.inflation[variable]
    return weights @ (jnp.expm1(covariance) - covariance) @ anchors.weights


@program()
def _of_zones(
    system: System, sensitivity: Sensitivity | None, chunks: ZoneProjection, used: Array
) -> ZoneProjection:
    """Solve for each zone's `v`, `g` and any gradient, from the added sums of its pieces."""

    def one(given: tuple[System, Sensitivity | None], sums: ZoneProjection) -> ZoneProjection:
        system, sensitivity = given
        whitened = system.whiten(sums.whitened.T).T
        gap = sums.gap - whitened @ system.drift
        weights = whitened + gap @ system.drift.T
        gradient = sensitivity and sensitivity.standard_gradient(sums.gradient, weights)
        return ZoneProjection(whitened, gap, sums.nonlinear, gradient)

    return map_chunks(one, (system, sensitivity), chunks, used)
