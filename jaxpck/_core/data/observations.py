"""The one form in which every method hands its data to the variogram and the solver."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..runtime.arrays import diagonal, divide, outer
from ..runtime.linalg import cholesky, solve_lower


class Observations(eqx.Module):
    """Noisy values of `p` variables at `n` sites. Unobserved cells hold 0.

    Attributes:
        points: `(n, d)` centred sites.
        values: `(n, p)`.
        noise: `(n, p, p)` covariance of the noise within each row.
        weight: `(n, p)` exposure for counts, 1 for measurements, 0 where unobserved.
        rows: for each variable, the rows that may be observed. When the pattern was
            concrete these are exactly the observed rows, so the rest cost nothing.
        valid: false if traced input broke a rule that could not be checked at entry.
        drift: `(n, k)` standardised terms of a linear mean, besides the constant.
        counted: whether the weights are exposures, which add up.
        axes: the frame's, if the points are on the globe.
    """

    points: Array
    values: Array
    noise: Array
    weight: Array
    rows: tuple[Array, ...]
    valid: Array
    drift: Array | None = None
    counted: bool = eqx.field(static=True, default=True)
    axes: Array | None = None

    @property
    def observed(self) -> Array:
        """`(n, p)` mask."""
        return self.weight > 0

    def stacked(self) -> tuple[Array, np.ndarray]:
        """The row and the variable of each value, variable by variable."""
        sizes = [len(rows) for rows in self.rows]
        return jnp.concatenate(self.rows), np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)

    def average(self, cells: Array) -> Array:
        """The weighted mean `(p,)` of an `(n, p)` array over the observed cells."""
        return divide((self.weight * cells).sum(axis=0), self.weight.sum(axis=0))

    def typical_noise(self) -> Array:
        """The noise variance `(p,)` of an average observation."""
        return self.average(diagonal(self.noise))

    def shares(self, first: Array) -> Array:
        """`(n, p)` share of each value in the best mean of the rows with the same `first` row."""
        precision = self.weight
        if not self.counted:
            exact = self.observed & (diagonal(self.noise) == 0)
            outdone = sum_into(first, exact.astype(jnp.int32))[first] > 0
            precision = jnp.where(outdone, exact, divide(self.weight, diagonal(self.noise)))
        return divide(precision, sum_into(first, precision)[first])

    def pooled(self, first: Array, rows: tuple[Array, ...]) -> "Observations":
        """With those means in the first rows, and the other rows unobserved."""
        shares, weight = self.shares(first), sum_into(first, self.weight)
        return replace(
            self,
            values=sum_into(first, shares * self.values),
            noise=sum_into(first, outer(shares) * self.noise),
            weight=weight if self.counted else jnp.minimum(weight, 1),
            rows=rows,
        )

    def fitted_drift(self) -> Array:
        """`(n, p)` weighted least-squares fit of the means."""
        if self.drift is None:
            return jnp.broadcast_to(self.average(self.values), self.values.shape)
        design = jnp.column_stack([jnp.ones_like(self.drift[:, 0]), self.drift])

        def fit(values: Array, weight: Array) -> Array:
            weighted = design.T * (weight / weight.sum())
            factor = cholesky(weighted @ design)
            return design @ solve_lower(
                factor, solve_lower(factor, weighted @ values), transpose=True
            )

        return jax.vmap(fit, 1, 1)(self.values, self.weight)

    def detrended(self) -> "Observations":
        """With that fit taken off the values, if there is a drift."""
        if self.drift is None:
            return self
        values = jnp.where(self.observed, self.values - self.fitted_drift(), 0)
        return replace(self, values=values, drift=None)

    def extremes(self) -> tuple[Array, Array]:
        """The smallest and the largest observed value of each variable."""
        low = jnp.where(self.observed, self.values, jnp.inf).min(axis=0)
        return low, jnp.where(self.observed, self.values, -jnp.inf).max(axis=0)


def sum_into(first: Array, cells: Array) -> Array:
    """Each row added into the row that `first` names."""
    return jax.ops.segment_sum(cells, first, len(cells))
