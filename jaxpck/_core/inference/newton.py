"""Newton's method with an approximate curvature, within a trust region.

Average information brings a likelihood near its maximum in a few steps, but then converges only
linearly. So near the maximum the curvature is refined from the change in the gradient, by the
symmetric rank-one formula, and the last digits come quickly too.

Farther off, each step starts from a fresh approximation. In a narrow, curved valley that is too
flat across the valley at every step, so a *persistent* search keeps its refinement for as long as
the gradient confirms it, as in the sized corrections of Dennis, Gay and Welsch (1981).

Progress is measured by the *decrement* `g' H^-1 g`, for the gradient `g` and the curvature `H`. It
is twice the gain that a full step is expected to bring.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..basics.aliases import PyTree
from ..basics.arrays import epsilon, outer
from ..runtime.fixed_point import Solution
from ..runtime.linalg import solve_positive

_MOST_STEPS = 200
_PATIENCE = 4  # steps without progress near the minimum, after which rounding has taken over
_NEAR = 0.5  # a decrement that counts as near the minimum; 2 is one standard error away
_GAIN = 0.005  # a fall in the objective that counts as progress, whatever the decrement says
_REFINE = 1.0  # the decrement below which the curvature is carried from step to step
_RADIUS = 1.0  # the trust region's greatest radius, as the largest change of any one parameter


class Evaluation(NamedTuple):
    """An objective at one point, on the scale of a deviance.

    Attributes:
        curvature: a positive definite approximation to the Hessian.
        extra: by-products, which the next evaluation may start from.
    """

    value: Array
    gradient: Array
    curvature: Array
    extra: PyTree


class _Search(NamedTuple):
    """The best point so far and its evaluation, and the step to be tried from there.

    Attributes:
        refinement: the part of the best point's curvature that the changes in the gradient added.
        decrement: `g' H^-1 g`, which is twice what a full step is expected to gain.
        radius: the trust region's present radius.
        idle: the number of steps since the decrement last halved, or the objective clearly fell.
    """

    params: Array
    best: Evaluation
    step: Array
    refinement: Array
    decrement: Array
    radius: Array
    idle: Array
    steps: Array


def newton(
    evaluate: Callable[[Array, PyTree, Array], Evaluation],
    start: Array,
    extra: PyTree,
    tolerance: Array | float,
    limited: int,
    persistent: bool = False,
) -> tuple[Solution, Array]:
    """Minimise an objective whose parameters are of order 1.

    Args:
        evaluate: takes the parameters, the by-products at the best point so far, and the length of
            the step from there.
        start: the parameters to start from.
        extra: by-products for the first evaluation.
        tolerance: the decrement `g' H^-1 g` at which the search ends.
        limited: the number of parameters, from the first, whose steps the trust region limits.
        persistent: whether the curvature's refinement is kept far from the minimum too.

    Returns:
        The `Solution`, whose point is `start` if it has not converged, and the number of steps.
    """

    def advance(search: _Search) -> _Search:
        old, step, length = search.best, search.step, jnp.abs(search.step[:limited]).max()
        new = evaluate(search.params + step, old.extra, jnp.where(search.steps > 0, length, 1))
        # Near the minimum rounding hides a gain in the value, but the gradients still show it.
        downhill = (search.decrement < _NEAR) & ((old.gradient + new.gradient) @ step < 0)
        usable = jnp.isfinite(new.value + new.gradient.sum())
        accepted = usable & ((new.value <= old.value) | downhill)
        params, best = jax.tree.map(
            partial(jnp.where, accepted), (search.params + step, new), (search.params, old)
        )
        plain = solve_positive(best.curvature, -best.gradient)
        near = (-best.gradient @ plain < _REFINE) & (search.steps > 0)
        change = new.gradient - old.gradient
        kept = _confirmed(search.refinement, best.curvature, step, change) if persistent else 0
        refined = _refined(best.curvature + kept, old.curvature, near | ~accepted, step, change)
        move = solve_positive(refined, -best.gradient)
        # The move is NaN if the update has made the curvature indefinite.
        sound = -best.gradient @ move < -10 * best.gradient @ plain
        curvature, move = jnp.where(sound, refined, best.curvature), jnp.where(sound, move, plain)
        decrement = -best.gradient @ move
        radius = jnp.where(accepted, jnp.minimum(2 * search.radius, _RADIUS), length / 2)
        move *= jnp.minimum(1, radius / jnp.abs(move[:limited]).max())
        gained = accepted & (-(old.gradient + new.gradient) @ step / 2 > _GAIN)
        progress = gained | (decrement < search.decrement / 2) | (decrement > _NEAR)
        idle = jnp.where(progress, 0, search.idle + 1)
        refinement = curvature - best.curvature + jnp.where(accepted, 0, search.refinement)
        best = best._replace(curvature=curvature)
        return _Search(params, best, move, refinement, decrement, radius, idle, search.steps + 1)

    def unfinished(search: _Search) -> Array:
        stuck = (search.idle >= _PATIENCE) | (search.radius < epsilon(start) ** 0.5)
        return (search.decrement > tolerance) & ~stuck & (search.steps < _MOST_STEPS)

    zeros, infinite = jnp.zeros_like(start), jnp.array(jnp.inf, start.dtype)
    nothing = Evaluation(infinite, zeros, jnp.eye(len(start), dtype=start.dtype), extra)
    radius, zero = jnp.array(_RADIUS, start.dtype), jnp.int32(0)
    first = _Search(start, nothing, zeros, outer(zeros), infinite, radius, zero, zero)
    last = jax.lax.while_loop(unfinished, advance, first)
    # Rounding can stall the search on a slope, where little is left to gain.
    converged = (last.decrement < _NEAR) & jnp.isfinite(last.best.value)
    params = last.params + jnp.where(last.decrement <= tolerance, last.step, 0)
    return Solution(jnp.where(converged, params, start), last.best.extra, converged), last.steps


def _confirmed(refinement: Array, fresh: Array, step: Array, change: Array) -> Array:
    """An earlier refinement, shrunk to what a `fresh` curvature lacks along the last step."""
    lacking, offered = step @ (change - fresh @ step), step @ refinement @ step
    return jnp.where(offered > 0, (lacking / offered).clip(0, 1), 0) * refinement


def _refined(fresh: Array, last: Array, carries: Array, step: Array, change: Array) -> Array:
    """A curvature that maps the last step to its `change` in the gradient.

    The symmetric rank-one update is applied to the `last` curvature, if that `carries` over. A
    `fresh` one takes it only if it proved too small by half or more, as across a narrow valley.
    """
    base = jnp.where(carries, last, fresh)
    error = change - base @ step
    size = error @ step
    sound = jnp.abs(size) > 1e-4 * jnp.linalg.norm(error) * jnp.linalg.norm(step)
    wanted = sound & (carries | (size > step @ base @ step))
    return base + jnp.where(wanted, outer(error) / size, 0)
