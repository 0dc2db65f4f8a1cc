"""From the user's coordinates to the points that distances are taken between."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import float_dtype, is_concrete, on_device, safe_sqrt


class Frame(eqx.Module):
    """The origin that sites and targets are measured from.

    Float32 resolves half a metre at a UTM northing, so coordinates are centred in
    float64 before they are cast. The origin is itself a float32 number, which makes
    it exact inside `jit`. Float64 needs no centring and gets none.
    """

    origin: Array

    @staticmethod
    def around(coords: Any) -> "Frame":
        """The frame for these `(n, d)` sites."""
        if float_dtype() == np.float64:
            return Frame(on_device(np.zeros(coords.shape[1])))
        middle = (coords.min(axis=0) + coords.max(axis=0)) / 2
        return Frame(on_device(middle if is_concrete(middle) else jax.lax.stop_gradient(middle)))

    @property
    def dimensions(self) -> int:
        """The number of coordinates that the user gives for a point."""
        return self.origin.shape[-1]

    def points(self, coords: Any) -> Any:
        """Centred points in the working precision; a NumPy array where possible."""
        dtype = self.origin.dtype
        if not is_concrete(coords):
            return coords - self.origin
        if is_concrete(self.origin):
            return (coords - np.asarray(self.origin, np.float64)).astype(dtype)
        high = coords.astype(dtype)
        # The barrier stops XLA from adding the two constants first.
        return jax.lax.optimization_barrier(high - self.origin) + (coords - high).astype(dtype)


def squared_distances(a: Array, b: Array) -> Array:
    """Squared distances `(m, n)` between points `(d, m)` and `(d, n)`.

    Taken from differences: the expansion into a matrix product loses close pairs. The
    axes come first because a CPU vectorises only over contiguous numbers.
    """
    squares = [jnp.square(x[:, None] - y) for x, y in zip(a, b, strict=True)]
    return sum(squares[1:], squares[0])


def distances(a: Array, b: Array) -> Array:
    """Distances `(m, n)`, with a finite gradient where they are 0."""
    return safe_sqrt(squared_distances(a, b))
