"""Blocks: targets that are the mean of the field over a small region."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .arrays import as_numbers, is_concrete, on_device
from .crs import is_lonlat
from .geometry import Frame


class Quadrature(NamedTuple):
    """`(d, b)` offsets from a block's centre, and their `(b,)` weights."""

    offsets: Array
    weights: Array


def as_quadrature(block: Any, frame: Frame) -> Quadrature:
    """From a block's sides, with four Gauss points along each as in gstat; or from offsets."""
    block, d = as_numbers("block", block), frame.dimensions
    if is_lonlat(frame.crs):
        raise ValueError("block means need projected coordinates, not degrees")
    usable = block.shape[-1:] in ((), (d,)) and block.ndim <= 2 and block.size
    if not usable or (
        is_concrete(block)
        and not (np.isfinite(block).all() and (block.ndim == 2 or (block > 0).all()))
    ):
        raise ValueError(f"block must be {d} sides above 0, or (b, {d}) offsets, got {block!r}")
    if block.ndim == 2:
        return Quadrature(on_device(block.T), on_device(np.full(len(block), 1 / len(block))))
    nodes, weights = (
        np.array(list(product(x / 2, repeat=d))) for x in np.polynomial.legendre.leggauss(4)
    )
    return Quadrature(on_device((nodes * block).T), on_device(weights.prod(axis=1)))
