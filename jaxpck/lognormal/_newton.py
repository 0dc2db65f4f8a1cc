"""Newton's step for Poisson counts, as one call of the kriging solver.

At log-risks `x` with expected counts `mu`, a count `y` acts as the working value
`x + y / mu - 1` with noise `1 / mu`. Kriging those values gives the next `x`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import outer
from .._core.lmc import LMC
from .._core.solver import System, factorize_matrix, field_covariance, noise_covariance
from ._patches import Patch

_MAX_STEPS = 200


class Linearised(NamedTuple):
    """A patch with the parts of its system that no step changes."""

    patch: Patch
    field: Array
    correlation: Array

    @staticmethod
    def of(model: LMC, patch: Patch, sizes: tuple[int, ...]) -> "Linearised":
        """Build the two matrices."""
        live = outer(patch.live)
        field = jnp.where(live, field_covariance(model, patch.slots, sizes), 0)
        return Linearised(patch, field, jnp.where(live, noise_covariance(patch.slots, sizes), 0))

    def working(self, log_risk: Array) -> tuple[Array, Array]:
        """`y / mu - 1`, and the standard deviation of the noise."""
        deviation = jnp.exp(-(log_risk + self.patch.offset) / 2)
        return (self.patch.slots.values * deviation**2 - 1) * self.patch.live, deviation

    def covariance(self, deviation: Array) -> Array:
        """That of the working values."""
        return self.field + self.correlation * outer(deviation)

    def system(self, values: Array, deviation: Array, sizes: tuple[int, ...]) -> System:
        """Factorised, for working values of mean 0."""
        slots = self.patch.slots._replace(values=values)
        return factorize_matrix(self.covariance(deviation), slots, sizes, ordinary=False)


def first_guess(patch: Patch, level: Array) -> Array:
    """Log-risks between the raw rates and their prior mean `level`."""
    counts, expected = patch.slots.values, jnp.exp(level + patch.offset)
    return (level + jnp.log((counts + 0.5) / (expected + 0.5))) * patch.live


def iterate(
    update: Callable[[Array], tuple[Array, Any]], start: Array, tolerance: float
) -> tuple[Array, Any, Array]:
    """Follow `update`'s moves until one is within the tolerance.

    Returns the point that this last move leads to, what came with the move, and success.
    A move up is shortened to `log(1 + move)`, which is exact for a count on its own,
    where the full one overshoots exponentially. Moves are halved whenever they reverse
    without shrinking.
    """

    def step(state: Any) -> Any:
        point, _, last, share, steps = state
        move, extra = update(point)
        swings = ((move * last).sum() < 0) & (jnp.abs(move).max() > 0.5 * jnp.abs(last).max())
        share = jnp.where(swings, share / 2, jnp.minimum(1.25 * share, 1))
        tamed = jnp.where(move > 0, jnp.log1p(jnp.abs(move)), jnp.maximum(move, -3))
        return point + share * tamed, extra, move, share, steps + 1

    def unsettled(state: Any) -> Array:
        return (state[4] == 0) | ((jnp.abs(state[2]).max() > tolerance) & (state[4] < _MAX_STEPS))

    update = jax.jit(update)
    blank = jax.tree.map(jnp.zeros_like, update.eval_shape(start)[1])  # type: ignore[attr-defined]
    first = start, blank, 0 * start, jnp.ones((), start.dtype), jnp.int32(0)
    point, extra, move, _, _ = jax.lax.while_loop(unsettled, step, first)
    return point, extra, jnp.abs(move).max() <= tolerance
