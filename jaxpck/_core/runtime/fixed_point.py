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

from ..basics.aliases import PyTree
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
Equation = Callable[[Array, PyTree], tuple[Array, PyTree]]
# `solve(jacobian, right)` gives the `x` for which `jacobian(x) = right`.
LinearSolve = Callable[[LinearMap, Array], Array]


class Solution(NamedTuple):
    """An iteration's final point, the by-products of its last step, and whether it converged."""

    point: Array
    extra: PyTree
    converged: Array


class _State(NamedTuple):
    """The state of `iterate` between two steps.

    Attributes:
        point: the current iterate.
        extra: the by-products of the last update.
        move: the measured part of the last proposed move.
        share: the step length, as a fraction of the proposed move.
        steps: the number of steps taken.
    """

    point: Array
    extra: PyTree
    move: Array
    share: Array
    steps: Array | np.int32


def _unchanged(move: Array) -> Array:
    return move


def iterate(
    update: Callable[[Array], tuple[Array, PyTree]],
    start: Array,
    tolerance: Array | float,
    shorten: LinearMap = _unchanged,
    measure: LinearMap = _unchanged,
    most_steps: int = 200,
) -> Solution:
    """Damped fixed-point iteration: add the moves that `update` proposes until one is negligible.

    The step length is halved whenever a move reverses the last without shrinking to half its size,
    and otherwise grows back towards 1. From a NumPy `start` the loop runs on the host, and from any
    other it is compiled.

    Args:
        update: gives the move from a point, and any by-products.
        start: the first point.
        tolerance: the bound on every element of the measured move, at convergence.
        shorten: limits a move that would overshoot.
        measure: gives the part of a move by which its size and its direction are judged.
        most_steps: the steps after which the loop gives up.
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
    args: PyTree,
    tolerance: Array | float,
    shorten: LinearMap = _unchanged,
) -> Solution:
    """The point at which the move `update(point, args)` is 0, differentiable in `args`.

    `update` must not close over a traced value. If the loop fails, the point is `start` and the
    by-products are 0, so that a failed member of a batch spoils no other's gradient.
    """
    start, fixed, tolerance = without_gradient((start, args, tolerance))
    start = to_host(start) if is_eager(start, fixed) else start
    found = iterate(lambda point: update(point, fixed), start, tolerance, shorten)
    return implicit(update, solve_by_iteration, _or_start(found, start), args)


@light()
def _or_start(found: Solution, start: Array) -> Solution:
    """The solution if it converged, and otherwise `start` with by-products of 0."""
    keep = partial(namespace(start).where, found.converged)
    extra = jax.tree.map(lambda x: keep(x, 0), found.extra)
    return Solution(keep(found.point, start), extra, found.converged)


def implicit(equation: Equation, solve: LinearSolve, found: Solution, args: PyTree) -> Solution:
    """Give a solution of `equation` its derivatives in `args`. A failed one has derivatives of 0.

    Args:
        solve: `solve(jacobian, right)` solves a linear system in the equation's Jacobian.
    """
    return Solution(*_implicit(equation, solve, found, args), found.converged)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _implicit(
    equation: Equation, solve: LinearSolve, found: Solution, args: PyTree
) -> tuple[Array, PyTree]:
    return found.point, found.extra


@_implicit.defjvp
@full_precision
def _implicit_jvp(
    equation: Equation,
    solve: LinearSolve,
    primals: tuple[Solution, PyTree],
    tangents: tuple[Solution, PyTree],
) -> tuple[tuple[Array, PyTree], tuple[Array, PyTree]]:
    found, args = primals
    point, extra = _implicit(equation, solve, found, args)
    shift, direct = jax.jvp(partial(equation, point), (args,), (tangents[1],))[1]
    linear = jax.linearize(lambda x: equation(x, args), point)[1]
    keep: Callable[..., Any] = partial(jnp.where, found.converged)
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
    """Solve `jacobian(x) = right` by a pseudo-inverse, for the small Hessian at a minimum.

    Flat directions, such as the scale of a structure with no sill, change nothing in a model, so
    `x` is 0 along them.
    """
    hessian = jax.vmap(jacobian)(jnp.eye(len(right), dtype=right.dtype))
    curvature, axes = eigh(hessian)
    inverse = axes * divide(1.0, curvature * (curvature > epsilon(right) ** 0.7 * curvature[-1]))
    # Stated as a linear solve, the result has derivatives, though `eigh` passes none on.
    return jax.lax.custom_linear_solve(
        lambda x: hessian @ x, right, lambda _, x: inverse @ (x @ axes), symmetric=True
    )
