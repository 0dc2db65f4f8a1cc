"""Newton's method with an approximate curvature, within a trust region.

Average information brings a likelihood near its maximum in a few steps, but then converges only
linearly. So near the maximum the curvature is refined from the change in the gradient, by the
symmetric rank-one formula, and the last digits come quickly too.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..basics.arrays import divide, epsilon, outer
from ..runtime.fixed_point import Solution
from ..runtime.linalg import solve_positive

_MOST_STEPS = 100
_PATIENCE = 4  # steps without progress near the minimum, after which rounding has taken over
_NEAR = 0.5  # decrement; one of 2 is a distance of one standard error
_REFINE = 4.0  # the decrement below which the curvature is carried from step to step
_RADIUS = 1.0


class Evaluation(NamedTuple):
    """An objective at one point, on the scale of a deviance.

    Attributes:
        curvature: a positive definite approximation to the Hessian.
        extra: by-products, which the next evaluation may start from.
    """

    value: Array
    gradient: Array
    curvature: Array
    extra: Any


class _Search(NamedTuple):
    """The best point so far and its evaluation, and the step to be tried from there.

    Attributes:
        decrement: `g' H^-1 g`, which is twice what a full step is expected to gain.
        idle: the number of steps since the decrement last halved.
    """

    params: Array
    best: Evaluation
    step: Array
    decrement: Array
    radius: Array
    idle: Array
    steps: Array


def newton(
    evaluate: Callable[[Array, Any, Array], Evaluation],
    start: Array,
    extra: Any,
    tolerance: Array | float,
    rounding: Array,
) -> tuple[Solution, Array]:
    """Minimise an objective whose parameters are of order 1. Returns the number of steps too.

    Args:
        evaluate: takes the parameters, the by-products at the best point so far, and the length
            of the step from there.
        extra: by-products for the first evaluation.
        tolerance: the decrement at which the search ends.
        rounding: a rise in the objective that is too small to mean anything.
    """

    def advance(search: _Search) -> _Search:
        old, step, length = search.best, search.step, jnp.abs(search.step).max()
        new = evaluate(search.params + step, old.extra, jnp.where(search.steps > 0, length, 1))
        refined = _refined(old.curvature, step, new.gradient - old.gradient)
        moves = jax.vmap(solve_positive, (0, None))(
            jnp.stack([new.curvature, refined]), -new.gradient
        )
        fresh, carried = moves @ -new.gradient
        carries = (search.decrement < _REFINE) & (carried < 10 * fresh)  # NaN if it is indefinite
        new = new._replace(curvature=jnp.where(carries, refined, new.curvature))
        move, decrement = jnp.where(carries, moves[1], moves[0]), jnp.where(carries, carried, fresh)

        closer = decrement < search.decrement / 2
        lower = new.value <= old.value + rounding
        accepted = jnp.isfinite(new.value + decrement) & (
            lower | (closer & (search.decrement < _NEAR))
        )
        radius = jnp.where(accepted, jnp.minimum(2 * search.radius, _RADIUS), length / 3)
        params, best, move, decrement = jax.tree.map(
            partial(jnp.where, accepted),
            (search.params + step, new, move, decrement),
            (search.params, old, step, search.decrement),
        )
        move *= jnp.minimum(1, divide(radius, jnp.abs(move).max()))
        idle = jnp.where((accepted & closer) | (decrement > _NEAR), 0, search.idle + 1)
        return _Search(params, best, move, decrement, radius, idle, search.steps + 1)

    def unfinished(search: _Search) -> Array:
        stuck = (search.idle >= _PATIENCE) | (search.radius < epsilon(start) ** 0.5)
        return (search.decrement > tolerance) & ~stuck & (search.steps < _MOST_STEPS)

    zeros, infinite = jnp.zeros_like(start), jnp.array(jnp.inf, start.dtype)
    nothing = Evaluation(infinite, zeros, jnp.eye(len(start), dtype=start.dtype), extra)
    radius, zero = jnp.array(_RADIUS, start.dtype), jnp.int32(0)
    first = _Search(start, nothing, zeros, infinite, radius, zero, zero)
    last = jax.lax.while_loop(unfinished, advance, first)
    # Rounding can stall the search on a slope, where little is left to gain.
    converged = last.decrement < _NEAR
    params = last.params + jnp.where(last.decrement <= tolerance, last.step, 0)
    return Solution(jnp.where(converged, params, start), last.best.extra, converged), last.steps


def _refined(curvature: Array, step: Array, change: Array) -> Array:
    """The symmetric rank-one update, after which the curvature maps the step to this change."""
    error = change - curvature @ step
    size = error @ step
    sound = jnp.abs(size) > 1e-4 * jnp.linalg.norm(error) * jnp.linalg.norm(step)
    return curvature + divide(outer(error), size * sound)
