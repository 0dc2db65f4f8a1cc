"""The Laplace approximation to the marginal likelihood, and its maximum."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.basics.arrays import epsilon
from .._core.fitting.model_params import ModelParams
from .._core.fitting.sill_factors import Pairs
from .._core.model.lmc import LMC
from .._core.runtime.linalg import gaussian_deviance, solve_lower
from .._core.runtime.optimize import minimize, quasi_newton
from .._core.runtime.programs import program
from .._core.space.geometry import lags, length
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
    guess: Array | None = None,
    once: bool = False,
) -> Array:
    """Minus twice the log-likelihood of one patch, less that of the saturated model.

    It is the Gaussian deviance of the working values at the mode, plus the difference
    between the true and the Gaussian deviance of each count. If it is differentiated only
    `once`, a shorter way to the mode's derivative will do.
    """
    parts, level = Linearised.of(model, family, patch, sizes), patch.terms @ beta
    log_risk = _mode(
        parts, level, first_guess(family, patch, level) if guess is None else guess, once
    )
    excess, deviation = parts.working(log_risk)
    covariance = parts.covariance(deviation)
    gaussian = gaussian_deviance(covariance, log_risk + excess - level)
    own = family.deviance(patch.slots.values, patch.exposure, log_risk)
    gap = own - jnp.square(excess / deviation) - 2 * jnp.log(deviation)
    return gaussian + (gap * patch.live).sum()


def _solve(factor: Array, vector: Array) -> Array:
    return solve_lower(factor, solve_lower(factor, vector), transpose=True)


def _mode(parts: Linearised, level: Array, guess: Array, once: bool) -> Array:
    """The most probable log-risks, with their implicit derivatives.

    Newton's loop is hidden from differentiation. A few more steps with its last factor
    cost only products with vectors; at the mode, their derivatives are the implicit ones.
    Joint counts make the factor inexact as a Jacobian, and need more of those steps.
    """
    fixed, fixed_level = jax.lax.stop_gradient((parts, level))

    def newton(log_risk: Array) -> tuple[Array, tuple[Array, Array]]:
        excess, deviation = fixed.working(log_risk)
        factor = fixed.factor(deviation)
        dual = _solve(factor, (log_risk + excess - fixed_level) * fixed.patch.live)
        return fixed_level + fixed.field @ dual - log_risk, (factor.T, dual)

    _, (upper, dual), found = iterate(newton, jax.lax.stop_gradient(guess), 1e-2)

    if once:  # to first order, a change in the field acts as one in the level
        moved = parts.field @ dual
        level += moved - jax.lax.stop_gradient(moved)
        parts = parts._replace(field=fixed.field)

    def polish(dual: Array, _: None) -> tuple[Array, None]:
        excess, deviation = parts.working(level + parts.field @ dual)
        gap = excess - parts.noise_times(deviation, dual)
        return dual + _solve(upper.T, gap), None

    dual = jax.lax.scan(polish, dual, length=6 if parts.patch.joint else 3)[0]
    return jnp.where(found, level + parts.field @ dual, jnp.nan)


@program("sizes", "unshared", "turn", doing="maximising the likelihood")
def maximise(
    model: LMC,
    family: Family,
    patches: Patch,
    first: Posterior,
    sizes: tuple[int, ...],
    unshared: Pairs,
    turn: bool,
) -> tuple[LMC, Array]:
    """The best model, and whether it was reached, from a starting one and its posterior."""
    coding = ModelParams.around(model, _LEAST_SILL, unshared, turn)
    state, beta, beta_root, _ = jax.lax.stop_gradient(first)
    count = patches.live.sum(dtype=beta.dtype)
    split = len(coding.start)

    if len(patches.exposure) == 1:
        points = patches.slots.points[0]
        patches = replace(patches, distances=length(lags(points, points))[None])

    def loss(params: Array, args: Any, once: bool = False) -> Array:
        def one(shared: tuple[LMC, Family, Array], stacked: tuple[Patch, Array]) -> Array:
            return deviance(*shared, stacked[0], sizes, stacked[1], once)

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
        quick=partial(loss, once=True),
        patience=4,
        tolerance=jnp.maximum(_GAIN / count / 5, 10 * epsilon(beta)),
    )
    return coding.decode(found.params[:split]), found.converged
