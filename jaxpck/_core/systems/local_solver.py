"""Kriging from moving neighbourhoods: many small systems at once, by the solver under `vmap`.

A *set* lists the table rows of one neighbourhood, variable by variable, with -1 for padding. A
*piece* is a few targets that have the same set, and so share one factorised system.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from ..basics.aliases import PyTree
from ..basics.arrays import epsilon
from ..basics.status import Status, first_failure
from ..data.observations import members_of
from ..neighborhoods.boxes import DeviceSearch
from ..results.streaming import Evaluated
from ..runtime.chunks import map_chunks, staged
from ..runtime.programs import program
from ..space.geometry import lags, length
from .solver import Slots, System, error_covariance, factorize, is_ill_conditioned, solve, weights
from .standardised import Standardised

_TARGETS_IN_STEP = 512


def system_bytes(problem: Standardised, sizes: tuple[int, ...]) -> int:
    """The working memory, in bytes, of one system with `sizes` slots for each variable."""
    return 8 * sum(sizes) ** 2 * problem.centre.dtype.itemsize


def predict_near(
    problem: Standardised, system: System, targets: Array, variable: int, radius: float | None
) -> Evaluated:
    """Predict at `(d, m)` targets from one neighbourhood's system, in the user's units.

    A target is NaN if the system has no site of `variable`, or none within `radius` of it.
    """
    mean, variance, status = problem.restore(variable, *solve(problem, system, variable, targets))
    status = first_failure(
        (~jnp.isfinite(system.upper[-1, -1]), Status.NOT_POSITIVE_DEFINITE),
        (is_ill_conditioned(problem, system.residual), Status.ILL_CONDITIONED),
        (True, status),
    )
    span = system.span(variable)
    near = system.live[span] & (
        radius is None
        or length(lags(targets[: len(system.points)], system.points[:, span]))
        <= radius * (1 + 8 * epsilon(mean))
    )
    mean, variance = (jnp.where(near.any(axis=-1), x, jnp.nan) for x in (mean, variance))
    return Evaluated(mean, variance, status.astype(jnp.int8))


@program("sizes", "variable", "radius", "mesh", "small_steps")
def evaluate_packed(
    problem: Standardised,
    chunks: tuple[Array, Array, Array],
    used: Array,
    sizes: tuple[int, ...],
    variable: int,
    radius: float | None,
    mesh: Mesh | None,
    small_steps: bool,
) -> Evaluated:
    """Factorise the system of each set once, then predict at the pieces that use it.

    Args:
        chunks: the `sets` and the `system` of a `Packed`, and the points of its `members`.
        used: the number of chunks that are not padding.
        sizes: the number of each variable's slots in a set.
        small_steps: whether to solve a few pieces at a time and skip padding, which suits a CPU.
    """

    def chunk(problem: Standardised, item: tuple[Array, Array, Array]) -> Evaluated:
        sets, owners, points = item
        slots = jax.vmap(lambda rows: Slots.at(problem.table, rows, sizes))(sets)
        # The condition always holds. Its branch lets XLA vectorise; see `staged`.
        systems = staged(
            sets[0, 0] >= -1, jax.vmap(partial(factorize, problem, sizes=sizes)), slots
        )

        def pieces(owner: Array, targets: Array) -> Evaluated:
            picked = jax.tree.map(lambda x: x[jnp.maximum(owner, 0)], systems)
            predict = partial(predict_near, problem, variable=variable, radius=radius)
            return staged(owner[0] >= 0, jax.vmap(predict), picked, targets)

        step = (
            min(_TARGETS_IN_STEP // points.shape[-1], len(owners)) if small_steps else len(owners)
        )
        steps = owners.reshape(-1, step), points.reshape(-1, step, *points.shape[1:])
        return map_chunks(lambda _, x: pieces(*x), None, steps, (steps[0][:, 0] >= 0).sum())

    return map_chunks(chunk, problem, chunks, used, mesh)


@program("variable", "mesh")
def evaluate_searching(
    problem: Standardised,
    search: DeviceSearch,
    points: Array,
    used: Array,
    variable: int,
    mesh: Mesh | None,
) -> tuple[Evaluated, Array]:
    """Search for each target's neighbours on the device, and krige it from its own system.

    Args:
        points: `(chunks, chunk, d)` targets, of which the first `used` chunks are wanted.

    Returns:
        The predictions, and flags for the targets whose set is in doubt because the search
        overflowed or met a tie.
    """

    def one(problem: Standardised, slots: Slots, target: Array) -> Evaluated:
        system = factorize(problem, slots, search.sizes)
        found = predict_near(problem, system, target[:, None], variable, None)
        return jax.tree.map(jnp.squeeze, found)

    def chunk(shared: tuple[Standardised, DeviceSearch], targets: Array) -> tuple[Evaluated, Array]:
        problem, (sets, overflow, tied) = shared[0], jax.vmap(shared[1])(targets)
        slots = jax.vmap(lambda rows: Slots.at(problem.table, rows, search.sizes))(sets)
        found = staged(sets[0, 0] >= -1, jax.vmap(one, (None, 0, 0)), problem, slots, targets)
        status = jnp.where(overflow, jnp.int8(Status.SEARCH_OVERFLOW.value), found.status)
        return found._replace(status=status), overflow | tied

    return map_chunks(chunk, (problem, search), points, used, mesh)


@program("sizes", "variable")
def evaluate_singly(
    problem: Standardised,
    chunks: tuple[Array, Array],
    used: Array,
    sizes: tuple[int, ...],
    variable: int | None,
) -> PyTree:
    """Krige each target from a system of its own.

    Args:
        chunks: the `(chunks, chunk, K)` sets and the `(chunks, chunk, d)` points of the targets.

    Returns:
        Each target's `Evaluated` and its `(K,)` kriging weights. If `variable` is None, each
        target's `(p, p)` error covariance instead, with NaN for a variable that has no neighbour.
    """

    def one(rows: Array, target: Array) -> tuple[Evaluated, Array] | Array:
        system = factorize(problem, Slots.at(problem.table, rows, sizes), sizes)
        if variable is None:
            reached = (members_of(sizes, bool) & system.live).any(axis=1)
            return jnp.where(
                reached[:, None] & reached,
                error_covariance(problem, system, target[:, None])[0],
                jnp.nan,
            )
        block = jax.tree.map(
            jnp.squeeze, predict_near(problem, system, target[:, None], variable, None)
        )
        found = weights(problem, system, variable, target[:, None])[0]
        return block, jnp.where(jnp.isnan(block.mean), jnp.nan, found)

    return map_chunks(lambda _, x: jax.vmap(one)(*x), None, chunks, used)
