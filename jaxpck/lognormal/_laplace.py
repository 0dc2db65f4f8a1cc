"""The Laplace approximation to the marginal likelihood, and its maximum."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.data.counts import Counts
from .._core.fitting.model_params import ModelParams
from .._core.fitting.sill_factors import Pairs
from .._core.model.lmc import LMC
from .._core.runtime.arrays import epsilon, full_precision
from .._core.runtime.linalg import gaussian_deviance, solve_lower
from .._core.runtime.optimize import minimize, quasi_newton
from .._core.solving.solver import padded
from ._family import Family
from ._newton import Linearised, first_guess, iterate
from ._patches import Layout, Patch, cut, over_patches

_LEAST_SILL = 0.05
_GAIN = 0.01  # of the deviance; a gain of 1 moves an estimate by one standard error


def deviance(
    model: LMC, family: Family, beta: Array, patch: Patch, sizes: tuple[int, ...], joint: bool
) -> Array:
    """Minus twice the log-likelihood of one patch, less that of the saturated model.

    It is the Gaussian deviance of the working values at the mode, plus the difference
    between the true and the Gaussian deviance of each count.
    """
    parts, level = Linearised.of(model, family, patch, sizes), patch.terms @ beta
    log_risk = _mode(parts, level, sizes, joint)
    excess, deviation = parts.working(log_risk)
    covariance = padded(parts.covariance(deviation), patch.slots.rows)
    gaussian = gaussian_deviance(covariance, log_risk + excess - level)
    own = family.deviance(patch.slots.values, patch.exposure, log_risk)
    gap = own - jnp.square(excess / deviation) - 2 * jnp.log(deviation)
    return gaussian + (gap * patch.live).sum()


def _mode(parts: Linearised, level: Array, sizes: tuple[int, ...], joint: bool) -> Array:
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

    _, (upper, dual), found = iterate(
        newton, first_guess(fixed.family, fixed.patch, fixed_level), 1e-2
    )

    def polish(dual: Array, _: None) -> tuple[Array, None]:
        excess, deviation = parts.working(level + parts.field @ dual)
        gap = excess - deviation * (parts.correlation @ (deviation * dual))
        return dual + solve_lower(upper.T, solve_lower(upper.T, gap), transpose=True), None

    dual = jax.lax.scan(polish, dual, length=6 if joint else 3)[0]
    return jnp.where(found, level + parts.field @ dual, jnp.nan)


@partial(jax.jit, static_argnames=("unshared", "turn"))
@full_precision
def maximise(
    data: Counts,
    columns: Array | None,
    layout: Layout,
    model: LMC,
    family: Family,
    beta: Array,
    beta_root: Array,
    unshared: Pairs,
    turn: bool,
) -> tuple[LMC, Array, Array]:
    """The best model, whether it was reached, and the steps taken.

    The means start at `beta`, and `beta_root` is a root of their covariance.
    """
    coding, patches = (
        ModelParams.around(model, _LEAST_SILL, unshared, turn),
        cut(data, columns, layout),
    )
    count = patches.live.sum(dtype=beta.dtype)
    split = len(coding.start)

    def one(shared: tuple[LMC, Family, Array], stacked: tuple[Patch]) -> Array:
        return deviance(*shared, *stacked, layout.sizes, data.joint is not None)

    def loss(params: Array, args: Any) -> Array:
        coding, patches, beta, unit, count = args
        shared = coding.decode(params[:split]), family, beta + unit @ params[split:]
        total = over_patches(one, shared, (patches,)).sum()
        return jnp.nan_to_num(3 + total / count, nan=jnp.inf)  # joint counts can take off 1.2

    beta, unit = jax.lax.stop_gradient((beta, beta_root * jnp.sqrt(count / 2)))
    found = minimize(
        loss,
        jnp.concatenate([coding.start, 0 * beta]),
        (coding, patches, beta, unit, count),
        quasi_newton(),
        max_steps=500,
        patience=4,
        tolerance=jnp.maximum(_GAIN / count / 5, 10 * epsilon(beta)),
    )
    return coding.decode(found.params[:split]), found.converged, found.steps
