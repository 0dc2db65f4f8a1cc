"""Many small kriging systems at once: the solver under `vmap`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from ..basics.arrays import epsilon
from ..basics.status import Status, first_failure
from ..data.observations import members_of
from ..neighborhoods.boxes import DeviceSearch
from ..results.streaming import Evaluated
from ..runtime.chunks import map_chunks, staged
from ..runtime.programs import program
from ..space.geometry import lags, length
from .solver import Slots, System, error_covariance, factorize, is_shaky, solve, weights
from .standardised import Standardised

_TARGETS_IN_STEP = 512


def system_bytes(problem: Standardised, sizes: tuple[int, ...]) -> int:
    """The bytes that one system takes in a chunk."""
    return 8 * sum(sizes) ** 2 * problem.centre.dtype.itemsize


def predict_near(
    problem: Standardised, system: System, targets: Array, variable: int, radius: float | None
) -> Evaluated:
    """Predict from one small system. A target with no site of its variable in reach is NaN."""
    mean, variance, status = problem.restore(variable, *solve(problem, system, variable, targets))
    status = first_failure(
        (~jnp.isfinite(system.upper[-1, -1]), Status.NOT_POSITIVE_DEFINITE),
        (is_shaky(problem, system.residual), Status.ILL_CONDITIONED),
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
    """Factorise each chunk's sets once, then solve its pieces.

    `chunks` holds a `Packed`'s sets and systems, and the points of its members. With
    `small_steps`, for a CPU, pieces are solved a few at a time and padding is skipped.
    """

    def chunk(problem: Standardised, item: tuple[Array, Array, Array]) -> Evaluated:
        sets, owners, points = item
        slots = jax.vmap(lambda rows: Slots.at(problem.table, rows, sizes))(sets)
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
    """One system for each of `(chunks, chunk, d)` points; and whose set is not the only one."""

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
) -> Any:
    """One system a target, with its weights. `chunks` holds the sets and the points.

    With no `variable`, the result is the error covariance of all of them.
    """

    def one(rows: Array, target: Array) -> Any:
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
