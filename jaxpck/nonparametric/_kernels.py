"""Compact kernels. Weights are always normalised, so none needs its constant."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from .._core.basics.arrays import safe_sqrt

KERNELS: dict[str, Callable[[Array], Array]] = {
    "epanechnikov": lambda square: 1 - square,
    "biweight": lambda square: (1 - square) ** 2,
    "triweight": lambda square: (1 - square) ** 3,
    "tricube": lambda square: (1 - square * safe_sqrt(square)) ** 3,
    "triangular": lambda square: 1 - safe_sqrt(square),
    "uniform": jnp.ones_like,
}


def kernel_at(name: str, square: Array) -> Array:
    """The kernel at `u`, given `u^2`. It is 0 from `u = 1` on."""
    return jnp.where(square < 1, KERNELS[name](jnp.minimum(square, 1)), 0)
