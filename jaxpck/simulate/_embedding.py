"""Stationary fields on a lattice by circulant embedding (Dietrich and Newsam 1997).

The lattice is embedded in a larger periodic one, the *torus*, whose covariance matrix the FFT
diagonalises. An embedding is *exact* if its negative eigenvalues are negligible.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.fft import next_fast_len

from .._core.basics.arrays import epsilon, is_concrete, on_device, safe_sqrt
from .._core.model.structures import (
    Nugget,
    Structure,
    correlation_at,
    correlation_at_lags,
    label_of,
)
from .._core.runtime.programs import program

_MAX_CELLS = 2**27
_TOLERANCE = 1e-4  # on the covariance, as a share of the sill


class Lattice(NamedTuple):
    """A regular lattice: its rows and columns, and the distances between rows and columns."""

    shape: tuple[int, int]
    steps: tuple[float, float]


def spectrum(structure: Structure, lattice: Lattice, tight: bool = False) -> Array | None:
    """The square roots of the correlation's eigenvalues on a torus; None for a nugget.

    Larger tori are tried until one is exact. With a traced scale there is one try, which suits a
    range up to the size of the grid, and the result is NaN if it is not exact.

    Args:
        tight: first try a torus whose margin is only as wide as the correlation reaches.
    """
    if isinstance(structure, Nugget):
        return None
    if not is_concrete(structure):
        roots, exact = _spectrum(structure, lattice, _torus(lattice, 1.5), 1.5)
        return jnp.where(exact, roots, jnp.nan)
    # Smooth fields want plain padding; rough ones with a long range want a cutoff.
    tries = [(None, None)] + [(n, c) for n in (1.5, 2.5, 4, 8, 16) for c in (n, None)]
    tori = [(_torus(lattice, size), cutoff) for size, cutoff in tries]
    for torus, cutoff in [(_tight_torus(structure, lattice), None)] * tight + tori:
        if math.prod(torus) > _MAX_CELLS:
            break
        with jax.core.eval_context():
            roots, exact = _spectrum(structure, lattice, torus, cutoff)
        if exact:
            return roots
    raise ValueError(
        f"{label_of(structure)} with scale {float(structure.scale):g} cannot be simulated on "
        f"{lattice.shape[0]} x {lattice.shape[1]} cells: the grid is too fine for so long a "
        "range, or for sites spread so far beyond it. Use a coarser grid, or pass points."
    )


def _diameter(lattice: Lattice) -> float:
    return math.hypot(*(n * step for n, step in zip(*lattice, strict=True)))


def _torus(lattice: Lattice, cutoff: float | None) -> tuple[int, ...]:
    """The shape of a torus with a margin of `cutoff` diameters, or else of twice the lattice."""
    sides = [
        n + (cutoff * _diameter(lattice) / step if cutoff else n)
        for n, step in zip(*lattice, strict=True)
    ]
    return tuple(map(_even_and_fast, sides))


def _tight_torus(structure: Structure, lattice: Lattice) -> tuple[int, ...]:
    """The torus on which every lag that wraps round has a negligible correlation."""
    distances = np.linspace(0, _diameter(lattice), 256)
    with jax.core.eval_context():
        felt = np.abs(_correlations(structure, on_device(distances), work=0)) > _TOLERANCE / 10
    reach = distances[1] * (np.flatnonzero(felt)[-1] + 1)
    return tuple(_even_and_fast(n + min(reach / step, n)) for n, step in zip(*lattice, strict=True))


_correlations = program()(correlation_at)


def _even_and_fast(side: float) -> int:
    return 2 * next_fast_len(math.ceil(side / 2), real=True)


@program("lattice", "torus", "cutoff")
def _spectrum(
    structure: Structure, lattice: Lattice, torus: tuple[int, int], cutoff: float | None
) -> tuple[Array, Array]:
    """The square roots of the eigenvalues on one torus, and whether the embedding is exact.

    Beyond the lattice the correlation is free. With a `cutoff` it runs along a parabola to a
    constant at that many diameters, which embeds long ranges (Gneiting et al. 2006).
    """
    assert structure.scale is not None
    dtype = structure.scale.dtype
    lags = [
        np.minimum(np.arange(n), n - np.arange(n)) * step
        for n, step in zip(torus, lattice.steps, strict=True)
    ]

    def distance(rows: np.ndarray, columns: np.ndarray) -> Array:
        return safe_sqrt(jnp.asarray(rows**2, dtype)[:, None] + jnp.asarray(columns**2, dtype))

    if cutoff is None or structure.ratio is not None:
        south, east = (
            jnp.asarray(np.fft.fftfreq(n, 1 / n) * step, dtype)
            for n, step in zip(torus, lattice.steps, strict=True)
        )
        correlation = correlation_at_lags(structure, [east[None], -south[:, None]])
    else:
        edge = _diameter(lattice)
        value, slope = jax.value_and_grad(partial(correlation_at, structure))(
            jnp.asarray(edge, dtype)
        )
        run = (cutoff - 1) * edge
        floor = value + slope * run / 2

        def above_floor(h: Array) -> Array:
            tail = -slope / (2 * run) * jnp.maximum(edge + run - h, 0) ** 2
            return jnp.where(h <= edge, correlation_at(structure, h) - floor, tail)

        ways = [
            (lag, n * step - lag) for lag, n, step in zip(lags, torus, lattice.steps, strict=True)
        ]
        correlation = floor + sum(above_floor(distance(r, c)) for r in ways[0] for c in ways[1])
    values = jnp.fft.rfft2(correlation).real
    # Clipping the negative eigenvalues changes no covariance by more than their mean.
    error = -jnp.minimum(values, 0).mean()
    return safe_sqrt(jnp.maximum(values, 0)), error <= max(_TOLERANCE, 10 * epsilon(values) ** 0.5)


def unit_field(key: Array, roots: Array | None, shape: tuple[int, int], dtype: np.dtype) -> Array:
    """Draw one field of variance 1 on the lattice, from the `roots` that `spectrum` gives."""
    if roots is None:
        return jax.random.normal(key, shape, dtype)
    torus = len(roots), 2 * (roots.shape[1] - 1)
    white = jnp.fft.rfft2(jax.random.normal(key, torus, dtype))
    return jnp.fft.irfft2(white * roots, torus)[: shape[0], : shape[1]]


def field_of_waves(
    key: Array, roots: Array | None, shape: tuple[int, int], dtype: np.dtype
) -> Array:
    """Draw a field of variance 1 from noise that is drawn directly as Fourier coefficients.

    It has the distribution of `unit_field` and takes a third of the time, but the same key gives
    another field. Each cell sums all the coefficients, so float32 ones suffice.

    Args:
        roots: the transpose of a `spectrum`, so that the first transform runs along the last axis.
    """
    if roots is None:
        return jax.random.normal(key, shape, dtype)
    rows, columns = roots.shape[1], 2 * (len(roots) - 1)
    white = jax.random.normal(key, (2, *roots.shape), np.float32)
    real, imaginary = white.astype(dtype) * roots
    waves = jnp.fft.ifft(jax.lax.complex(real, imaginary))[:, : shape[0]].T
    # The first and the last column are their own mirror images, so they must be real.
    alone = np.isin(np.arange(len(roots)), [0, len(roots) - 1])
    waves = jnp.where(alone, math.sqrt(2) * waves.real, waves)
    return math.sqrt(rows * columns / 2) * jnp.fft.irfft(waves, columns)[:, : shape[1]]
