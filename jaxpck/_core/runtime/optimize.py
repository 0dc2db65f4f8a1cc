"""A loop for any optax optimiser, and two such optimisers, for the papers' estimators."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ..basics.aliases import PyTree
from ..basics.arrays import divide, epsilon, outer
from .fixed_point import Solution, implicit, solve_where_curved
from .linalg import eigh

_TIE = 0.8  # losses within a relative `epsilon ** _TIE` are equal, given rounding in their sums

Loss = Callable[[Array, PyTree], Array]


class Minimum(NamedTuple):
    """The result of a minimisation.

    Attributes:
        params: the best parameters seen.
        steps: the number of steps taken.
        converged: whether `params` is a minimum.
        reported: the second result of the minimised function at `params`.
    """

    params: Array
    steps: Array
    converged: Array
    reported: Any = None


def damped_newton() -> optax.GradientTransformationExtraArgs:
    """Newton's method for a few dozen parameters, as an optax optimiser.

    Curvatures are taken in absolute value, so saddles repel. Each step tries a fixed
    ladder of dampings at once and keeps the best: unlike a line search this has no
    inner loop, whose slowest member would hold up a whole batch under `vmap`.
    """

    def update(
        updates: Array, state: optax.OptState, params: Any = None, **extra: Any
    ) -> tuple[Array, optax.OptState]:
        grad, value_fn, eps = updates, extra["value_fn"], epsilon(updates)
        curvature, axes = eigh(extra["hessian"])
        slope, size = grad @ axes, jnp.abs(curvature)
        dampings = size.max() * jnp.geomspace(10 * eps, 1e3, 24, dtype=grad.dtype)
        moves = -divide(slope, size + dampings[:, None])
        # On a saddle the slope vanishes, so also try walking down the negative curvature.
        lengths = jnp.where(slope[0] > 0, -1, 1) * jnp.array([0.3, 0.03], grad.dtype)
        escapes = lengths[:, None] * axes[:, 0] * (curvature[0] < -(eps**0.5) * size.max())
        steps = jnp.concatenate([moves @ axes.T, escapes])
        steps /= jnp.maximum(jnp.abs(steps).max(axis=1, keepdims=True), 1)
        values = jnp.nan_to_num(jax.vmap(value_fn)(params + steps), nan=jnp.inf)
        # Of the steps that tie within rounding the least damped is the most accurate.
        return steps[jnp.argmax(values <= values.min() * (1 + eps**_TIE))], state

    return optax.GradientTransformationExtraArgs(lambda _: optax.EmptyState(), update)


class _TrustRegion(NamedTuple):
    """The state of `quasi_newton`.

    Attributes:
        centre: the best parameters so far, on which the trust region is centred.
        value: the loss at the centre.
        grad: its gradient there.
        curvature: the BFGS approximation of the Hessian.
        radius: the radius of the trust region.
    """

    centre: Array
    value: Array
    grad: Array
    curvature: Array
    radius: Array


def quasi_newton() -> optax.GradientTransformationExtraArgs:
    """BFGS in a trust region, as an optax optimiser, for a loss that is costly to evaluate.

    Each step takes one value and gradient. A step that does not descend is undone by
    the next, so there is no inner loop, and the loss is compiled once.
    """

    def init(params: Array) -> _TrustRegion:
        one = jnp.ones((), params.dtype)
        curvature = jnp.eye(len(params), dtype=params.dtype)
        return _TrustRegion(params, jnp.inf * one, 0 * params, curvature, 0.3 * one)

    def update(
        updates: Array, state: _TrustRegion, params: Any = None, **extra: Any
    ) -> tuple[Array, _TrustRegion]:
        value, step, change = extra["value"], params - state.centre, updates - state.grad
        usable = jnp.isfinite(value + updates.sum())
        bent, length = state.curvature @ step, jnp.linalg.norm(step)
        assumed, seen = step @ bent, step @ change
        # Powell's damping keeps the curvature positive where the loss is not convex.
        share = jnp.where(seen < 0.2 * assumed, divide(0.8 * assumed, assumed - seen), 1)
        change = share * change + (1 - share) * bent
        learnt = divide(outer(change), step @ change) - divide(outer(bent), assumed)
        curvature = state.curvature + jnp.where(usable, learnt, 0)
        quality = divide(value - state.value, state.grad @ step + assumed / 2)
        radius = jnp.where(quality > 0.6, jnp.clip(2 * length, state.radius, 1), state.radius)
        radius = jnp.where((length > 0) & ~(usable & (quality > 0.1)), length / 3, radius)
        centre, value, grad = jax.tree.map(
            partial(jnp.where, usable & (value <= state.value)), (params, value, updates), state[:3]
        )
        sizes, axes = eigh(curvature)
        dampings = jnp.linalg.norm(grad) / radius * jnp.geomspace(1e-7, 1, 80, dtype=grad.dtype)
        moves = -divide(grad @ axes, jnp.abs(sizes) + dampings[:, None])
        inside = (jnp.linalg.norm(moves, axis=1) <= radius).at[-1].set(True)
        move = centre - params + axes @ moves[jnp.argmax(inside)]
        return move, _TrustRegion(centre, value, grad, curvature, radius)

    return optax.GradientTransformationExtraArgs(init, update)


class _Loop(NamedTuple):
    """The state of `descend` between two steps.

    Attributes:
        params: the parameters to evaluate next.
        state: the optimiser's own state.
        best: the best parameters so far.
        value: the loss at `best`.
        slope: the gradient's largest absolute element at `best`, scaled down in a sharp minimum.
        idle: the number of steps since the last real gain.
        steps: the number of steps taken.
        reported: the function's second result at `best`.
    """

    params: Array
    state: optax.OptState
    best: Array
    value: Array
    slope: Array
    idle: Array
    steps: Array
    reported: Array


def minimize(
    loss: Loss,
    start: Array,
    args: PyTree,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    patience: int | None = None,
) -> Minimum:
    """Minimise `loss(params, args)`, a positive function of order 1 in a flat vector.

    The result has derivatives of any order in `args`. The other arguments are those of `descend`.
    """
    fixed = jax.lax.stop_gradient(args)
    found = descend(
        lambda x: (loss(x, fixed), jnp.zeros((), x.dtype)), start, optimizer, max_steps, patience
    )
    solution = Solution(found.params, None, found.converged)
    stationary = implicit(lambda *x: (jax.grad(loss)(*x), None), solve_where_curved, solution, args)
    return found._replace(params=stationary.point)


def descend(
    function: Callable[[Array], tuple[Array, Array]],
    start: Array,
    optimizer: Any = None,
    max_steps: int | None = None,
    patience: int | None = None,
    tolerance: Array | None = None,
) -> Minimum:
    """Minimise the first result of `function`, and report its second. No gradient flows through.

    Args:
        function: gives the loss and one more scalar, from a flat vector of parameters.
        start: the first parameters.
        optimizer: any of optax's; by default `damped_newton`.
        max_steps: by default 300 for `damped_newton`, and 50,000 for any other optimiser.
        patience: the steps in a row without a gain after which it stops; by default 3 for
            `damped_newton`, and 200 for any other.
        tolerance: the relative fall of the loss that counts as a gain, and the gradient below
            which one step without a gain stops it; by default `epsilon ** 0.75`, for rounding.
    """
    # Newton's steps only descend; other optimisers may wander before they improve.
    is_newton, start = optimizer is None, jax.lax.stop_gradient(start)
    patience, limit = (
        patience or (3 if is_newton else 200),
        max_steps or (300 if is_newton else 50_000),
    )
    optimizer = optax.with_extra_args_support(damped_newton() if is_newton else optimizer)
    flat = epsilon(start) ** 0.75 if tolerance is None else jax.lax.stop_gradient(tolerance)
    eps = epsilon(start)

    def with_slope(params: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        (value, reported), grad = jax.value_and_grad(function, has_aux=True)(params)
        return grad, (value, grad, reported)

    def step(loop: _Loop) -> _Loop:
        extra: dict[str, Any] = {"value_fn": lambda params: function(params)[0]}
        if is_newton:  # one pass gives the value, the gradient and the Hessian
            extra["hessian"], (value, grad, reported) = jax.jacfwd(with_slope, has_aux=True)(
                loop.params
            )
        else:
            value, grad, reported = with_slope(loop.params)[1]
        slope = jnp.abs(grad).max()
        if is_newton:  # in a sharp minimum, rounding the parameters alone leaves a steep slope
            slope /= 1 + 1e3 * eps * jnp.abs(extra["hessian"]).max()
        extra |= {"value": value, "grad": grad}
        move, state = optimizer.update(grad, loop.state, loop.params, **extra)
        sign = jnp.sign(loop.value)  # the deviance of measurements can be negative
        gained = value < loop.value * (1 - sign * flat)
        better = gained | ((value <= loop.value * (1 + sign * eps**_TIE)) & (slope < loop.slope))
        best, value, slope, reported = jax.tree.map(
            partial(jnp.where, better),
            (loop.params, value, slope, reported),
            (loop.best, loop.value, loop.slope, loop.reported),
        )
        idle = jnp.where(gained, 0, loop.idle + 1)
        return _Loop(loop.params + move, state, best, value, slope, idle, loop.steps + 1, reported)

    def has_stopped(loop: _Loop) -> Array:
        return (loop.idle >= patience) | ((loop.slope < flat) & (loop.idle > 0))

    infinite, zero = jnp.array(jnp.inf, start.dtype), jnp.int32(0)
    loop = _Loop(start, optimizer.init(start), start, infinite, infinite, zero, zero, infinite)
    loop = jax.lax.while_loop(lambda loop: ~has_stopped(loop) & (loop.steps < limit), step, loop)
    # An optimiser that stalls on a slope has given up, not converged.
    return Minimum(loop.best, loop.steps, has_stopped(loop) & (loop.slope < 1e-2), loop.reported)
