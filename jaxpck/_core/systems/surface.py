"""The fast path: one factorised system evaluated at very many targets.

A *surface* is a function from `(d, m)` targets to their standardised mean and variance. It holds
whatever can be worked out before the targets are known. Its variable is one of its arrays, so that
all the variables share one compiled program. The symbols are those of `solver`.
"""

from dataclasses import replace
from itertools import pairwise

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basics.arrays import full_precision
from ..runtime.linalg import solve_lower
from ..runtime.programs import program
from .solver import Factorised, System, moments, solve
from .standardised import Standardised

_PANEL = 128  # narrower panels skip more zeros, but multiply less efficiently
_MAX_PANELS = 8

Moments = tuple[Array, Array | None]  # a standardised mean, and its variance if that is wanted


class MeanSurface(eqx.Module):
    """The kriging mean alone, by dual kriging: a weighted sum of correlations with the sites.

    The variables at one site share one value of each structure's correlation.

    Attributes:
        points: `(d, sites)` sites that the sum runs over.
        coefficients: `(k, sites)` weight of each structure's correlation with each site.
    """

    problem: Standardised
    system: System
    points: Array
    coefficients: Array
    variable: int

    @staticmethod
    def of(problem: Standardised, system: System, dual: Array, variable: int) -> "MeanSurface":
        """Fold the dual weights and the sills into `(k, sites)` coefficients."""
        points, coefficients = system.points, system.sills_with(problem.model, variable) * dual
        if len(problem.table.points) < len(dual):
            points = problem.table.points.T
            cells = jnp.zeros((len(coefficients), *problem.table.values.shape), dual.dtype)
            cells = cells.at[:, *problem.table.stacked()].set(coefficients, unique_indices=True)
            coefficients = cells.sum(axis=-1)
        bare = replace(system, upper=None)  # type: ignore[arg-type]
        return MeanSurface(problem, bare, points, coefficients, variable)

    def __call__(self, targets: Array) -> Moments:
        terms = self.problem.reach(self.points, targets, self.coefficients, targets_first=True)
        return self.system.target_drift(self.variable, targets)[0] + terms.sum(axis=1), None


class SubstitutionSurface(eqx.Module):
    """The kriging mean and variance by substitution, for too few targets to repay inverting `L`."""

    problem: Standardised
    system: Factorised
    variable: int

    def __call__(self, targets: Array) -> Moments:
        return solve(self.problem, self.system, self.variable, targets)


class ProductSurface(eqx.Module):
    """The kriging mean and variance from matrix products with the inverse Cholesky factor.

    Attributes:
        panels: the triangular `L^-T` in blocks of columns, each cut off where its zeros begin.
        linear: `(N, 1 + q)` weights that turn a target's covariances into `Projection.linear`. The
            first column holds the dual weights.
    """

    problem: Standardised
    system: System
    panels: tuple[Array, ...]
    linear: Array
    variable: int

    @staticmethod
    def of(problem: Standardised, system: System, variable: int) -> "ProductSurface":
        """Build the surface by inverting the system's Cholesky factor."""
        size, factor = len(system.live), system.upper.T
        count = int(np.clip(size // _PANEL, 1, _MAX_PANELS))
        cuts = [16 * round(size * i / count / 16) for i in range(count)] + [size]
        panels = tuple(
            solve_lower(factor[:high, :high], jnp.eye(high, high - low, -low, factor.dtype), True)
            for low, high in pairwise(cuts)
        )
        linear = system.back_solve(jnp.column_stack([system.residual, system.drift]))
        return ProductSurface(problem, replace(system, upper=None), panels, linear, variable)  # type: ignore[arg-type]

    def __call__(self, targets: Array) -> Moments:
        model, system = self.problem.model, self.system
        covariances = self.problem.reach(
            system.points, targets, system.sills_with(model, self.variable), targets_first=True
        )
        linear, explained = _products(covariances, self.linear, self.panels)
        return moments(self.problem, system, self.variable, targets, linear.T, explained)


def product_surface(problem: Standardised, system: System, variable: int) -> ProductSurface:
    """Build a `ProductSurface` in a compiled program. It keeps `L^-T`, and not `L` itself."""
    size = len(system.live)
    return _product_surface(problem, system, variable, work=size**2, order=size)


_product_surface = program(doing="inverting the factor")(ProductSurface.of)


@jax.custom_jvp
def _products(c: Array, linear: Array, panels: tuple[Array, ...]) -> tuple[Array, Array]:
    """Return `c @ linear` and the squared row lengths of `c L^-T`, where `c` is `(m, N)`."""
    parts = [jnp.square(c[:, : len(panel)] @ panel).sum(axis=1) for panel in panels]
    return c @ linear, sum(parts[1:], parts[0])


@_products.defjvp
@full_precision
def _products_jvp(
    primals: tuple[Array, Array, tuple[Array, ...]],
    tangents: tuple[Array, Array, tuple[Array, ...]],
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The derivative of `_products`, arranged so that reverse mode is quick on a CPU.

    It is the plain rule, in an order whose transpose has only products that a CPU does well.
    """
    (c, linear, panels), (dc, dlinear, dpanels) = primals, tangents
    pulled, change = jnp.zeros_like(c), jnp.zeros_like(c[:, 0])
    for panel, dpanel in zip(panels, dpanels, strict=True):
        part = c[:, : len(panel)]
        whitened = part @ panel
        pulled += jnp.pad(whitened @ panel.T, [(0, 0), (0, c.shape[1] - len(panel))])
        change += ((dpanel.T @ part.T) * whitened.T).sum(axis=0)
    moved = dc @ linear + (dlinear.T @ c.T).T
    return _products(c, linear, panels), (moved, 2 * (change + (pulled * dc).sum(axis=1)))


Surface = MeanSurface | SubstitutionSurface | ProductSurface
