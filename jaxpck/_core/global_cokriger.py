"""Cokriging from all the data: factorise once, then stream the targets."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import full_precision
from .checks import as_coordinates, variable_index
from .chunks import available_memory, chunk_size, map_chunks, pad
from .cokriger import Block, Cokriger, Engine
from .data import Data
from .hold_out import hold_out
from .lmc import LMC
from .solver import Problem, System, check, factorize, weights
from .status import raise_on_failure
from .surface import MeanSurface, ProductSurface, SubstitutionSurface, Surface
from .validation import HeldOut

_MATRICES = 5  # N x N arrays alive at once, in the factorisation and its inversion
_CHUNKS_IN_BLOCK = 16


class GlobalCokriger(Cokriger):
    """A `Cokriger` whose neighbourhood is all the data."""

    _problem: Problem
    _system: System
    _dual: Array

    __repr__ = Cokriger.__repr__

    def weights(self, targets: Any, variable: int | str = 0) -> Array:
        """The weight of each rate or value, `(m, n, p)`, at `(m, d)` targets.

        The mean is their sum of products with the values; with known means, with the
        departures from those, plus the target's mean. Unobserved cells have weight 0.
        """
        raise_on_failure(self.status)
        frame = self.data._sites.frame
        points = frame.points(as_coordinates("targets", targets, frame.dimensions))
        return _weights(
            self._problem, self._system, points, variable_index(variable, self.data.names)
        )

    def _engine(
        self, variable: int, variance: bool, count: int, memory: float, eager: bool
    ) -> Engine:
        size = len(self._dual)
        surface: Surface
        if not variance:
            surface = _mean_surface(self._problem, self._system, self._dual, variable)
        elif count > 2 * size:
            surface = _product_surface(self._problem, self._system, variable)
        else:
            surface = SubstitutionSurface(self._problem, self._system, variable)
        chunk = chunk_size(3 * size * self._dual.dtype.itemsize, count, memory)
        chunk = chunk if eager else min(chunk, count)
        chunks = _CHUNKS_IN_BLOCK if eager and count > chunk else -(-count // chunk)

        def evaluate(points: Any) -> Block:
            padded = pad(points, chunks * chunk).reshape(chunks, chunk, -1)
            return evaluate_block(surface, padded, np.int32(-(-len(points) // chunk)), variable)

        return Engine(evaluate, chunks * chunk)

    def _hold_out(self, variable: int, folds: np.ndarray) -> HeldOut:
        return hold_out(self._problem, self._system, variable, folds)


def condition_globally(model: LMC, data: Data, means: Array | None) -> GlobalCokriger:
    """Factorise, unless the matrix cannot fit in memory."""
    size = sum(map(len, data._sites.rows))
    needed, available = _MATRICES * size**2 * model.sills.dtype.itemsize, available_memory()
    if needed > available:
        raise MemoryError(
            f"a global solve of {size:,} values needs about {needed / 1e9:,.0f} GB, and there "
            f"are {available / 1e9:,.0f}. Pass neighbors=16 to use each target's nearest sites."
        )
    return GlobalCokriger(model, data, *factorize_all(model, data, means))


@jax.jit
@full_precision
def factorize_all(
    model: LMC, data: Data, means: Array | None
) -> tuple[Array, Problem, System, Array]:
    """The status, the standardised problem, its factorised system and the dual weights."""
    problem = Problem.of(model, data._table(), means)
    table = problem.table
    system = factorize(
        problem, table.rows, [table.observed[r, a] for a, r in enumerate(table.rows)]
    )
    dual = system.back_solve(system.residual)
    return check(problem, system, dual), problem, system, dual


_mean_surface = jax.jit(full_precision(MeanSurface.of), static_argnames="variable")
_product_surface = jax.jit(full_precision(ProductSurface.of), static_argnames="variable")


@partial(jax.jit, static_argnames="variable")
@full_precision
def evaluate_block(surface: Surface, points: Array, used: Array, variable: int) -> Block:
    """Evaluate the first `used` chunks of `(chunks, chunk, d)` points."""
    mean, variance = jax.tree.map(jnp.ravel, map_chunks(surface.__call__, points, used))
    return Block(*surface.problem.restore(variable, mean, variance))


@partial(jax.jit, static_argnames="variable")
@full_precision
def _weights(problem: Problem, system: System, points: Array, variable: int) -> Array:
    rows, variables = problem.table.stacked()
    stacked = weights(problem, system, variable, points)
    cells = jnp.zeros((len(points), *problem.table.values.shape), stacked.dtype)
    cells = cells.at[:, rows, variables].set(stacked, unique_indices=True)
    return cells * problem.spread[variable] / problem.spread
