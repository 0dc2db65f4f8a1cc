"""The Laplace approximation to the marginal likelihood, and its maximum."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.fitting.model_params import ModelParams
from .._core.fitting.sill_factors import Pairs
from .._core.model.lmc import LMC
from .._core.runtime.arrays import epsilon
from .._core.runtime.linalg import gaussian_deviance, solve_lower
from .._core.runtime.optimize import minimize, quasi_newton
from .._core.runtime.programs import program
from .._core.solving.solver import padded
from ._family import Family
from ._newton import Linearised, first_guess, iterate
from ._patches import Patch, over_patches
from ._posterior import Posterior

_LEAST_SILL = 0.05
_GAIN = 0.01  # of the deviance; a gain of 1 moves an estimate by one standard error


def deviance(
    model: LMC,
    family: Family,
    beta: Array,
    patch: Patch,
    sizes: tuple[int, ...],
    joint: bool,
    guess: Array | None = None,
) -> Array:
    """Minus twice the log-likelihood of one patch, less that of the saturated model.

    It is the Gaussian deviance of the working values at the mode, plus the difference
    between the true and the Gaussian deviance of each count.
    """
    parts, level = Linearised.of(model, family, patch, sizes), patch.terms @ beta
    log_risk = _mode(
        parts, level, first_guess(family, patch, level) if guess is None else guess, sizes, joint
    )
    excess, deviation = parts.working(log_risk)
    covariance = padded(parts.covariance(deviation), patch.slots.rows)
    gaussian = gaussian_deviance(covariance, log_risk + excess - level)
    own = family.deviance(patch.slots.values, patch.exposure, log_risk)
    gap = own - jnp.square(excess / deviation) - 2 * jnp.log(deviation)
    return gaussian + (gap * patch.live).sum()


def _mode(
    parts: Linearised, level: Array, guess: Array, sizes: tuple[int, ...], joint: bool
) -> Array:
    """The most probable log-risks, with their implicit derivatives.

    Newton's loop is hidden from differentiation. A few more steps with its last factor
    cost only products with vectors; at the mode, their derivatives are the implicit ones.
    Joint counts make the factor inexact as a Jacobian, and need more of those steps.
    """
    fixed, fixed_level = jax.lax.stop_gradient((parts, level))

    def newton(log_risk: Array) -> tuple[Array, tuple[Array, Array]]:
        excess, deviation = fixed.working(log_risk)
        system = fixed.system(log_risk + excess - fixed_level, deviation, sizes)
        dual = system.back_solve(system.residual)
        return fixed_level + fixed.field @ dual - log_risk, (system.upper, dual)

    _, (upper, dual), found = iterate(newton, jax.lax.stop_gradient(guess), 1e-2)

    def polish(dual: Array, _: None) -> tuple[Array, None]:
        excess, deviation = parts.working(level + parts.field @ dual)
        gap = excess - deviation * (parts.correlation @ (deviation * dual))
        return dual + solve_lower(upper.T, solve_lower(upper.T, gap), transpose=True), None

    dual = jax.lax.scan(polish, dual, length=6 if joint else 3)[0]
    return jnp.where(found, level + parts.field @ dual, jnp.nan)


@program("sizes", "joint", "unshared", "turn", doing="maximising the likelihood")
def maximise(
    model: LMC,
    family: Family,
    patches: Patch,
    first: Posterior,
    sizes: tuple[int, ...],
    joint: bool,
    unshared: Pairs,
    turn: bool,
) -> tuple[LMC, Array]:
    """The best model, and whether it was reached, from a starting one and its posterior."""
    coding = ModelParams.around(model, _LEAST_SILL, unshared, turn)
    state, beta, beta_root, _ = jax.lax.stop_gradient(first)
    count = patches.live.sum(dtype=beta.dtype)
    split = len(coding.start)

    def one(shared: tuple[LMC, Family, Array], stacked: tuple[Patch, Array]) -> Array:
        return deviance(*shared, stacked[0], sizes, joint, stacked[1])

    def loss(params: Array, args: Any) -> Array:
        coding, patches, beta, unit, count, guess = args
        shared = coding.decode(params[:split]), family, beta + unit @ params[split:]
        total = over_patches(one, shared, (patches, guess)).sum()
        return jnp.nan_to_num(3 + total / count, nan=jnp.inf)  # joint counts can take off 1.2

    unit = beta_root * jnp.sqrt(count / 2)
    found = minimize(
        loss,
        jnp.concatenate([coding.start, 0 * beta]),
        (coding, patches, beta, unit, count, state[0] - state[1]),
        quasi_newton(),
        max_steps=500,
        patience=4,
        tolerance=jnp.maximum(_GAIN / count / 5, 10 * epsilon(beta)),
    )
    return coding.decode(found.params[:split]), found.converged
