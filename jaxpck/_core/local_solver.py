"""Many small kriging systems at once: the solver under `vmap`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .arrays import epsilon, full_precision
from .chunks import map_chunks
from .geometry import squared_distances
from .solver import Problem, System, factorize, solve, weights
from .status import Status, first_failure
from .streaming import Block

PIECES_IN_STEP = 64


def _factorize_set(problem: Problem, sizes: tuple[int, ...], rows: Array) -> System:
    parts = jnp.split(rows, np.cumsum(sizes)[:-1])
    return factorize(problem, [jnp.maximum(r, 0) for r in parts], [r >= 0 for r in parts])


def _predict(problem: Problem, system: System, targets: Array, variable: int, radius: float | None) -> Block:
    mean, variance, status = problem.restore(variable, *solve(problem, system, variable, targets))
    # The residual grows as one over the root of the jitter where only that holds a system up.
    root = epsilon(mean) ** 0.5
    shaky = root * jnp.abs(system.residual).max() > max(100 * root, 1e-3) * problem.plausible.max()
    status = first_failure(
        (~jnp.isfinite(system.factor[-1, -1]), Status.NOT_POSITIVE_DEFINITE),
        (shaky, Status.ILL_CONDITIONED),
        (True, status),
    )
    span = system.span(variable)
    near = system.live[span] & (radius is None or squared_distances(targets, system.points[span]) <= radius**2 * (1 + 8 * root**2))
    mean, variance = (jnp.where(near.any(axis=-1), x, jnp.nan) for x in (mean, variance))
    return Block(mean, variance, status.astype(jnp.int8))


@partial(jax.jit, static_argnames=("sizes", "variable", "radius", "mesh"))
@full_precision
def evaluate_packed(
    problem: Problem,
    chunks: tuple[Array, Array, Array],
    used: Array,
    sizes: tuple[int, ...],
    variable: int,
    radius: float | None,
    mesh: Mesh | None,
) -> Block:
    """Factorise each chunk's sets once, then solve its pieces.

    `chunks` holds a `Packed`'s sets and systems, and the points of its members.
    """

    def chunk(item: tuple[Array, Array, Array]) -> Block:
        sets, owners, points = item
        systems = jax.vmap(partial(_factorize_set, problem, sizes))(sets)

        def piece(owner: Array, targets: Array) -> Block:
            system = jax.tree.map(lambda x: x[jnp.maximum(owner, 0)], systems)
            return _predict(problem, system, targets, variable, radius)

        step = min(PIECES_IN_STEP, len(owners))
        steps = owners.reshape(-1, step), points.reshape(-1, step, *points.shape[1:])
        return map_chunks(lambda x: jax.vmap(piece)(*x), steps, (steps[0][:, 0] >= 0).sum())

    return map_chunks(chunk, chunks, used, mesh)


@partial(jax.jit, static_argnames=("sizes", "variable"))
@full_precision
def evaluate_singly(
    problem: Problem, chunks: tuple[Array, Array], used: Array, sizes: tuple[int, ...], variable: int
) -> tuple[Block, Array]:
    """One system a target, with its weights. `chunks` holds the sets and the points."""

    def one(rows: Array, target: Array) -> tuple[Block, Array]:
        system = _factorize_set(problem, sizes, rows)
        block = jax.tree.map(jnp.squeeze, _predict(problem, system, target[None], variable, None))
        found = weights(problem, system, variable, target[None])[0]
        return block, jnp.where(jnp.isnan(block.mean), jnp.nan, found)

    return map_chunks(lambda x: jax.vmap(one)(*x), chunks, used)
