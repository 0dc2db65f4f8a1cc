"""The compiled work on tiles whose systems hold distant sites as group means."""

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
    """All that the systems of the tiles share. The problem is without its table."""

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
    """Factorise each piece's system. Returns standardised means and variances, and a status.

    Args:
        chunks: batches of the pieces' cuts, kinds, segments and points.
        kind: "moments"; "mean" for no variance; or "covariance" for the variables' error
            covariance in its place, in the user's units.
        segments: the number that a chunk's times may span.
    """

    def piece(systems: TileSystems, item: tuple[Cut, Array, Array, Array]) -> Any:
        problem, smoother = systems.problem, systems.smoother(item[0])
        predict = partial(_at_chunk, variable=variable, kind=kind, segments=segments)
        mean, variance = map_chunks(predict, (problem, smoother), item[1:], None)
        return mean, variance, jnp.full(mean.shape, smoother.status(problem), jnp.int8)

    def batch(systems: TileSystems, items: Any) -> Any:
        return in_batches(partial(piece, systems), items, len(items[1]))

    return map_chunks(batch, systems, chunks, used, mesh)


def _at_chunk(
    shared: tuple[Standardised, Smoother],
    item: tuple[Array, Array, Array],
    variable: int,
    kind: str,
    segments: int,
) -> tuple[Array, Array]:
    def moments(problem: Standardised, smoother: Smoother, first: Array, points: Array) -> Any:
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
    if shared[1].timed or not on_cpu():  # where every chunk is taken as full
        return found
    return jax.tree.map(jnp.add, found, staged(needs == MEAN_ONLY, mean_only, *given))


@program("singly", doing="cross-validating")
def withheld_in_tiles(systems: TileSystems, cuts: Cut, used: Array, singly: bool) -> Withheld:
    """`withheld` for batches of cuts."""

    def batch(systems: TileSystems, cuts: Cut) -> Withheld:
        def one(cut: Cut) -> Withheld:
            return withheld(systems.grouped.solver(cut), systems.coefficients, singly)

        return in_batches(one, cuts, len(cuts.nodes))

    return map_chunks(batch, systems, cuts, used)
