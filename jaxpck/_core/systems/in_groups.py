"""Compiled kriging with `far=True`, which takes near sites singly and distant ones in groups.

The targets of one *tile* (`distant/tiles`) share a system. A *cut* (`distant/tree`) lists the
single sites and the group means in that system. A *piece* (`distant/pieces`) is a fixed number of
chunks of one tile's targets, for which the system is factorised once.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from ..distant.grouped import Grouped
from ..distant.pieces import FULL, MEAN_ONLY
from ..distant.tree import Cut
from ..model.space_time import has_time
from ..runtime.chunks import in_batches, map_chunks, staged
from ..runtime.devices import on_cpu
from ..runtime.programs import program
from .panel_hold_out import Withheld, withheld
from .smoother import Coefficients, Smoother
from .solver import error_covariance, solve
from .standardised import Standardised


class TileSystems(NamedTuple):
    """The parts that the kriging systems of all the tiles share.

    Attributes:
        problem: the standardised problem, without its table.
        grouped: the group means, from which the solver of any cut is built.
        coefficients: the coefficients of the means, estimated from all the values.
    """

    problem: Standardised
    grouped: Grouped
    coefficients: Coefficients

    def smoother(self, cut: Cut) -> Smoother:
        """The factorised system of one cut."""
        timed = has_time(self.problem.model.structures)
        return Smoother.of(self.grouped.solver(cut), timed, self.coefficients)


smoother_of = program()(TileSystems.smoother)


@program("variable", "kind", "segments", "mesh")
def evaluate_pieces(
    systems: TileSystems,
    chunks: tuple[Cut, Array, Array, Array],
    used: Array,
    variable: int,
    kind: str,
    segments: int,
    mesh: Mesh | None,
) -> tuple[Array, Array, Array]:
    """Factorise each piece's system, and predict at the piece's targets.

    Args:
        chunks: batches of the pieces' cuts, kinds, segments and points; see `TilePieces`.
        used: the number of batches that are not padding.
        kind: "moments" for the mean and the variance; "mean" for no variance; or "covariance" for
            the variables' error covariance, in the user's units, in place of the variance.
        segments: the number of the smoother's segments that a chunk's times may span.

    Returns:
        The standardised mean, the standardised variance and a status at each target.
    """

    def piece(
        systems: TileSystems, item: tuple[Cut, Array, Array, Array]
    ) -> tuple[Array, Array, Array]:
        problem, smoother = systems.problem, systems.smoother(item[0])
        predict = partial(_at_chunk, variable=variable, kind=kind, segments=segments)
        mean, variance = map_chunks(predict, (problem, smoother), item[1:], None)
        return mean, variance, jnp.full(mean.shape, smoother.status(problem), jnp.int8)

    def batch(
        systems: TileSystems, items: tuple[Cut, Array, Array, Array]
    ) -> tuple[Array, Array, Array]:
        return in_batches(partial(piece, systems), items, len(items[1]))

    return map_chunks(batch, systems, chunks, used, mesh)


def _at_chunk(
    shared: tuple[Standardised, Smoother],
    item: tuple[Array, Array, Array],
    variable: int,
    kind: str,
    segments: int,
) -> tuple[Array, Array]:
    """Predict at one chunk of a piece. On a CPU, what the chunk does not need is left as zeros.

    Args:
        item: what the chunk needs (`FULL`, `MEAN_ONLY`, or 0 for padding), its first segment, and
            its `(d, width)` points.
    """

    def moments(
        problem: Standardised, smoother: Smoother, first: Array, points: Array
    ) -> tuple[Array, Array]:
        window = smoother.window(first, segments, problem.ordinary)
        mean, variance = solve(problem, window, variable, points)
        return mean, error_covariance(problem, window, points) if kind == "covariance" else variance

    def mean_only(*given: Any) -> tuple[Array, Array]:
        mean, variance = moments(*given)
        return mean, jnp.zeros(variance.shape, variance.dtype)

    needs, given = item[0], (*shared, *item[1:])
    if kind == "mean":
        return staged(needs >= MEAN_ONLY, mean_only, *given)
    found = staged(needs == FULL, moments, *given)
    if shared[1].timed or not on_cpu():  # no chunk is then marked `MEAN_ONLY`
        return found
    return jax.tree.map(jnp.add, found, staged(needs == MEAN_ONLY, mean_only, *given))


@program("singly", doing="cross-validating")
def withheld_in_tiles(systems: TileSystems, cuts: Cut, used: Array, singly: bool) -> Withheld:
    """Cross-validate the values in each cut's system by `withheld`, for batches of cuts."""

    def batch(systems: TileSystems, cuts: Cut) -> Withheld:
        def one(cut: Cut) -> Withheld:
            return withheld(systems.grouped.solver(cut), systems.coefficients, singly)

        return in_batches(one, cuts, len(cuts.nodes))

    return map_chunks(batch, systems, cuts, used)
