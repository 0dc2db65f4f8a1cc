"""The negative binomial density, in a form that holds in float32 at any size of count."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln


def misfit(y: Array, expected: Array, level: Array, d: Array) -> Array:
    """Minus the log-density of a count of mean `expected exp(level)` and dispersion `d`.

    That of a Poisson count at its own mean is taken off. What is left is written in terms
    that are each small, since float32 cannot take one `y log y` from another.
    """
    gap, mean = level - jnp.log(jnp.where(y > 0, y / expected, 1)), expected * jnp.exp(level)
    wide, rest = d * y > 1, 1 / (1 + d * y)
    share, signed = jnp.where(wide, rest, d * y * rest), jnp.where(wide, -gap, gap)
    excess = jnp.expm1(signed)
    size = jnp.where(wide, 1 / jnp.where(wide, d, 1), y)
    deviance = size * (excess * _log1p_over(share * excess) - signed)
    spread = jnp.log1p(d * y) / 2 + _stirling(d) - _stirling(d * rest)
    return jnp.where(y > 0, deviance + spread, mean * _log1p_over(d * mean))


def _log1p_over(x: Array) -> Array:
    """`log(1 + x) / x`, which is 1 at 0."""
    small = jnp.abs(x) < 1e-3
    safe = jnp.where(small, 1, x)
    return jnp.where(
        small, 1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x / 5))), jnp.log1p(safe) / safe
    )


def _stirling(r: Array) -> Array:
    """What Stirling's formula lacks of `log Gamma(1 / r)`."""
    z = 1 / jnp.where(r < 0.1, 1, r)
    series = r * (1 / 12 - r * r * (1 / 360 - r * r * (1 / 1260 - r * r / 1680)))
    direct = gammaln(z) - (z - 0.5) * jnp.log(z) + z - math.log(2 * math.pi) / 2
    return jnp.where(r < 0.1, series, direct)
