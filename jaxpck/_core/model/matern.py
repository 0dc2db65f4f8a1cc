"""The Matérn correlation for any fixed smoothness. JAX has no Bessel K.

With `M_v(r) = r^v K_v(r) / (2^(v-1) Gamma(v))`, orders up to 2 come from the power
series below r = 2 and from a Chebyshev interpolant of SciPy's `kve` above it. Higher
orders follow from `M_(v+1) = M_v + r^2 M_(v-1) / (4 v (v-1))`, a sum of positive terms.
"""

import math
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

_SPLIT = 2.0  # the r at which the interpolant takes over from the series
_TERMS = 14  # terms of each power series
_DEGREE = 22  # degree of the Chebyshev interpolant


def matern(r: Array, nu: float) -> Array:
    """The Matérn correlation `r^nu K_nu(r) / (2^(nu-1) Gamma(nu))`, for `r >= 0`."""
    # The series loses digits as nu nears a whole number. Within 1e-8, rounding nu errs less.
    nu = round(nu) if abs(nu - round(nu)) < 1e-8 and nu > 0.5 else nu
    if nu <= 2:
        return _low_order(r, nu)
    steps = math.ceil(nu) - 2
    order = nu - steps
    previous, current = _low_order(r, order - 1), _low_order(r, order)
    for _ in range(steps):
        previous, current = current, current + r * r * previous / (4 * order * (order - 1))
        order += 1
    return current


def _low_order(r: Array, nu: float) -> Array:
    """The Matérn correlation for a smoothness `nu` of at most 2."""
    if nu == 0.5:
        return jnp.exp(-r)
    if nu == 1.5:
        return (1 + r) * jnp.exp(-r)
    regular, singular, tail = _coefficients(nu)
    is_near = r < _SPLIT
    half = jnp.where(is_near & (r > 0), r, 1) / 2
    factor = half ** (2 * int(nu)) * jnp.log(half) if nu % 1 == 0 else half ** (2 * nu)
    near = _horner(regular, half * half) + factor * _horner(singular, half * half)
    far = jnp.where(is_near, _SPLIT, r)
    beyond = _horner(tail, 2 * _SPLIT / far - 1) * jnp.exp((nu - 0.5) * jnp.log(far) - far)
    return jnp.where(r == 0, 1, jnp.where(is_near, near, beyond))


def _horner(coefficients: tuple[float, ...], x: Array) -> Array:
    """The polynomial with these coefficients, lowest power first, at `x`."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


@cache
def _coefficients(nu: float) -> tuple[tuple[float, ...], ...]:
    """The coefficients of the regular series, of the singular series and of the tail.

    Both series are in `(r / 2)^2` (DLMF 10.27.4, 10.31.1), and the tail is in `4 / r - 1`.
    """
    from scipy.special import digamma, factorial, gamma, kve, rgamma

    k = np.arange(_TERMS)
    if nu % 1:
        regular = gamma(1 - nu) * rgamma(k + 1 - nu) / factorial(k)
        singular = -gamma(1 - nu) * rgamma(k + 1 + nu) / factorial(k)
    else:
        j = np.arange(int(nu))
        finite = (-1.0) ** j * factorial(nu - j - 1) / factorial(j) / gamma(nu)
        terms = (-1) ** nu / (factorial(k) * factorial(k + nu) * gamma(nu))
        regular = np.concatenate([finite, terms * (digamma(k + 1) + digamma(k + nu + 1))])
        singular = -2 * terms

    def scaled(x: Any) -> Any:
        r = 2 * _SPLIT / (x + 1)
        return np.sqrt(r) * kve(nu, r) / (2 ** (nu - 1) * gamma(nu))

    chebyshev = np.polynomial.chebyshev
    tail = chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled, _DEGREE))
    return tuple(tuple(map(float, series)) for series in (regular, singular, tail))
