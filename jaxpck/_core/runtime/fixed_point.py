"""The fixed-point loop, and the derivatives of whatever a loop has found.

No loop is differentiated step by step. Its result solves an equation `f(x, args) = 0`, so by the
implicit function theorem `dx = -(df/dx)^-1 (df/dargs) dargs`. That rule is itself differentiable,
so derivatives of any order are right.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basics.arrays import (
    divide,
    epsilon,
    full_precision,
    is_eager,
    namespace,
    to_host,
    without_gradient,
)
from .linalg import eigh, solve_positive
from .programs import light

LinearMap = Callable[[Array], Array]
# The residual of an equation at `(point, args)`, and any by-products of working it out.
Equation = Callable[[Array, Any], tuple[Array, Any]]


class Solution(NamedTuple):
    """Where an iteration ended, the by-products of its last step, and whether it converged."""

    point: Array
    extra: Any
    converged: Array


class _State(NamedTuple):
    point: Any
    extra: Any
    move: Any
    share: Any
    steps: Any


def _unchanged(move: Array) -> Array:
    return move


def iterate(
    update: Callable[[Array], tuple[Array, Any]],
    start: Array,
    tolerance: Array | float,
    shorten: LinearMap = _unchanged,
    measure: LinearMap = _unchanged,
    most_steps: int = 200,
) -> Solution:
    """Follow the moves that `update` proposes, until one is within the tolerance.

    Moves are halved whenever they reverse without shrinking. From a NumPy `start` the loop runs
    on the host, and from any other it is compiled.

    Args:
        update: gives the move from a point, and any by-products.
        shorten: limits a move that would overshoot.
        measure: the part of a move by which its size and its direction are judged.
    """
    xp = namespace(start)

    def step(state: _State) -> _State:
        whole, extra = update(state.point)
        move = measure(whole := xp.asarray(whole))
        reverses = (move * state.move).sum() < 0
        swings = reverses & (xp.abs(move).max() > xp.abs(state.move).max() / 2)
        share = xp.where(swings, state.share / 2, xp.minimum(1.25 * state.share, 1))
        return _State(state.point + share * shorten(whole), extra, move, share, state.steps + 1)

    def unfinished(state: _State) -> Array:
        moving = (xp.abs(state.move).max() > tolerance) & (state.steps < most_steps)
        return moving | (state.steps == 0)

    state = _State(start, None, 0 * measure(start), xp.ones((), start.dtype), np.int32(0))
    if xp is np:
        while unfinished(state):
            state = step(state)
    else:
        update = jax.jit(update)  # so that it is traced once, for its shapes and for the loop
        blank = jax.tree.map(jnp.zeros_like, update.eval_shape(start)[1])  # type: ignore[attr-defined]
        state = jax.lax.while_loop(unfinished, step, state._replace(extra=blank))
    return Solution(state.point, state.extra, xp.abs(state.move).max() <= tolerance)


def fixed_point(
    update: Equation,
    start: Array,
    args: Any,
    tolerance: Array | float,
    shorten: LinearMap = _unchanged,
) -> Solution:
    """Iterate `update(point, args)`, with a result that is differentiable in `args`.

    `update` must not close over a traced value. If the loop fails, the point is `start` and the
    by-products are 0, so that a failed member of a batch spoils no other's gradient.
    """
    start, fixed, tolerance = without_gradient((start, args, tolerance))
    start = to_host(start) if is_eager(start, fixed) else start
    found = iterate(lambda point: update(point, fixed), start, tolerance, shorten)
    return implicit(update, solve_by_iteration, _or_start(found, start), args)


@light()
def _or_start(found: Solution, start: Array) -> Solution:
    keep = partial(namespace(start).where, found.converged)
    extra = jax.tree.map(lambda x: keep(x, 0), found.extra)
    return Solution(keep(found.point, start), extra, found.converged)


def implicit(
    equation: Equation, solve: Callable[[LinearMap, Array], Array], found: Solution, args: Any
) -> Solution:
    """Give a solution of `equation` its derivatives in `args`. A failed one has derivatives of 0.

    Args:
        solve: `solve(jacobian, right)` solves a linear system in the equation's Jacobian.
    """
    return Solution(*_implicit(equation, solve, found, args), found.converged)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _implicit(equation: Equation, solve: Any, found: Solution, args: Any) -> tuple[Array, Any]:
    return found.point, found.extra


@_implicit.defjvp
@full_precision
def _implicit_jvp(equation: Equation, solve: Any, primals: Any, tangents: Any) -> Any:
    found, args = primals
    point, extra = _implicit(equation, solve, found, args)
    shift, direct = jax.jvp(partial(equation, point), (args,), (tangents[1],))[1]
    linear = jax.linearize(lambda x: equation(x, args), point)[1]
    keep = partial(jnp.where, found.converged)
    moved = solve(lambda x: keep(linear(x)[0], -x), keep(-shift, 0))
    changes = jax.tree.map(lambda a, b: keep(a + b, 0), direct, linear(moved)[1])
    return (point, extra), (moved, changes)


def solve_by_iteration(jacobian: LinearMap, right: Array) -> Array:
    """Solve `jacobian(x) = right`, for the Jacobian of an iteration's moves. NaN if that fails."""

    def solve(apply: LinearMap, right: Array) -> Array:
        size = jnp.abs(right).max()
        unit = divide(right, size)
        found = iterate(lambda x: (apply(x) - unit, None), -unit, epsilon(right) ** 0.55)
        return jnp.where(found.converged, found.point * size, jnp.nan)

    return jax.lax.custom_linear_solve(jacobian, right, solve, solve)


def solve_by_elimination(jacobian: LinearMap, right: Array) -> Array:
    """Solve `jacobian(x) = right`, for a small Jacobian that is symmetric and definite."""
    matrix = jax.vmap(jacobian)(jnp.eye(len(right), dtype=right.dtype))
    sign = jnp.sign(matrix[0, 0])
    return solve_positive(sign * (matrix + matrix.T) / 2, sign * right)


def solve_where_curved(jacobian: LinearMap, right: Array) -> Array:
    """Solve `jacobian(x) = right`, for a minimum's small Hessian, with any flat directions.

    Those, such as the scale of a structure with no sill, change nothing in a model, and stay at 0.
    """
    hessian = jax.vmap(jacobian)(jnp.eye(len(right), dtype=right.dtype))
    curvature, axes = eigh(hessian)
    inverse = axes * divide(1.0, curvature * (curvature > epsilon(right) ** 0.7 * curvature[-1]))
    # Stated as a linear solve, the result has derivatives, though `eigh` passes none on.
    return jax.lax.custom_linear_solve(
        lambda x: hessian @ x, right, lambda _, x: inverse @ (x @ axes), symmetric=True
    )
