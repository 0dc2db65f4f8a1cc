"""The reduction of a site's `p` values to `r`, one for each factor of a low-rank model.

A *cell* is one variable at one place. Given the factors `f` there, the cells of a place are
independent: cell `a` has the mean `l_a' f` and the precision `w_a`, which holds its noise and its
own nugget. Let `U U'` be the place's `r x r` information `sum_a w_a l_a l_a'`, and `H` the `p x r`
matrix with the rows `w_a (U^-1 l_a)'`. Then `t = H' z` is `U' f` plus white noise, and holds all
that the cells `z` say of the factors (Jungbacker and Koopman 2015).

For `m` places, `t` has the covariance `B = I + U' C U`, where `C` is that of the factors. It is the
only large matrix, and has `m r` rows for any `p`. By Woodbury's identity the cells' covariance has
the inverse `diag(w) - H H' + H B^-1 H'`.

Values of one cell, such as strata with their own covariates, share its nugget. Their weighted mean
is the cell's value, and their contrasts about it are independent of all else.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...basics.arrays import diagonal, divide, epsilon
from ...runtime.linalg import cholesky, jitter, solve_lower


class Collapse(eqx.Module):
    """The maps from `(m, p)` values to their cells, and from those to `(r, m)` collapsed values.

    Its methods take and give arrays with one more axis, for the columns. The module's docstring
    defines the symbols.

    Attributes:
        precision: `(m, p)` precision of each value's noise; 0 where there is no value.
        places: `(m,)` the first row of each row's place, which holds its cells. None if no rows
            share a place.
        shares: `(m, p)` weight of each value in its cell's mean, if any rows share a place.
        weights: `(m, p)` precisions `w` of the cells, given the factors.
        roots: `(r, r, m)` Cholesky factors `U` of each place's information, with the factor first.
        loadings: `(m, r, p)` scaled loadings `U^-1 l_a`.
        log_determinant: the log-determinant of the values' covariance given the factors.
    """

    precision: Array
    places: Array | None
    shares: Array | None
    weights: Array
    roots: Array
    loadings: Array
    log_determinant: Array

    @staticmethod
    def of(precision: Array, places: Array | None, nugget: Array, loadings: Array) -> "Collapse":
        """The collapse for `(p,)` own nuggets and `(r, p)` loadings."""
        total, shares, rank = _summed(precision, places), None, len(loadings)
        if places is not None:
            alone = (precision == total[places]) & (precision > 0)
            shares = jnp.where(alone, 1, divide(precision, total[places]))
        weights = total / (1 + nugget * total)
        information = (weights[:, None] * loadings) @ loadings.T
        # A place with fewer cells than factors has a singular information.
        least = rank * jitter(jax.lax.stop_gradient(information)) + epsilon(weights) ** 2
        roots = cholesky(information + least * jnp.eye(rank, dtype=weights.dtype))
        scaled = solve_lower(roots, jnp.broadcast_to(loadings, (len(roots), *loadings.shape)))
        noises = -jnp.log(jnp.where(precision > 0, precision, 1))
        determinant = (noises + jnp.log1p(nugget * total)).sum()
        roots = jnp.moveaxis(roots, 0, -1)
        return Collapse(precision, places, shares, weights, roots, scaled, determinant)

    def covariance(self, correlations: Array) -> Array:
        """The matrix `B`, factor by factor, for the factors' `(r, m, m)` correlations."""
        terms = [
            root[:, :, None, None] * correlation[:, None] * root
            for root, correlation in zip(self.roots, correlations, strict=True)
        ]
        size = self.roots[0].size
        return sum(terms[1:], terms[0]).reshape(size, size) + jnp.eye(size, dtype=terms[0].dtype)

    def cell_means(self, values: Array) -> Array:
        """The precision-weighted mean of each cell's values."""
        if self.shares is None:
            return values
        return _summed(self.shares[..., None] * values, self.places)

    def cell_sums(self, values: Array) -> Array:
        """The sum of each cell's values."""
        return _summed(values, self.places)

    def at_values(self, cells: Array) -> Array:
        """Spread an array over cells back to the values, each of which gets its cell's entry."""
        return cells if self.places is None else cells[self.places]

    def collapsed(self, cells: Array) -> Array:
        """The `(r, m, c)` collapsed values `H' cells`, from `(m, p, c)` cells."""
        return jnp.einsum("ika,iac->kic", self.loadings * self.weights[:, None], cells)

    def residuals(self, values: Array, explained: Array) -> Array:
        """The values less the factors' share, over their covariance given the factors.

        Args:
            explained: `U' f`, for the factors `f` that are to be taken off.
        """
        cells = self.cell_means(values)
        fitted = jnp.einsum("ika,kic->iac", self.loadings, explained)
        between = self.weights[..., None] * (cells - fitted)
        if self.shares is None:
            return between
        within = self.precision[..., None] * (values - self.at_values(cells))
        return within + self.shares[..., None] * self.at_values(between)

    def at_cells(self, matrices: Array) -> Array:
        """The `(m, p)` diagonals of `H M H'`, for `(m, r, r)` matrices `M`, one at each place."""
        return ((matrices @ self.loadings) * self.loadings).sum(axis=1) * self.weights**2

    def value_diagonal(self, cells: Array) -> Array:
        """The diagonal of the values' inverse covariance, from that of the cells'."""
        if self.shares is None:
            return cells
        return self.precision * (1 - self.shares) + self.shares**2 * self.at_values(cells)


def _summed(values: Array, places: Array | None) -> Array:
    return values if places is None else jax.ops.segment_sum(values, places, len(places))


def log_determinant_of(factor: Array) -> Array:
    """The log-determinant of the matrix that has this Cholesky factor."""
    return 2 * jnp.log(diagonal(factor)).sum()
