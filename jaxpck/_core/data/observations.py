"""The one form in which every method hands its data to the variogram and the solver.

A *slot* is one position in the vector of all the values, which lists the first variable's rows,
then the second's, and so on.
"""

from collections.abc import Sequence
from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from ..basics.arrays import diagonal, divide, namespace, outer, to_host
from ..runtime.chunks import pad, pad_with
from ..runtime.linalg import solve_positive
from ..runtime.programs import size_class


class Observations(eqx.Module):
    """Noisy values of `p` variables at `n` sites. Unobserved cells hold 0.

    Attributes:
        points: `(n, d)` centred sites.
        values: `(n, p)` rates or measurements.
        noise: `(n, p, p)` covariance of the noise within each row.
        weight: `(n, p)` exposure for counts, 1 for measurements, 0 where unobserved.
        rows: for each variable, the rows that may be observed. When the pattern was concrete these
            are exactly the observed rows, so the rest cost nothing.
        valid: false if traced input broke a rule that could not be checked at entry.
        drift: `(n, k)` standardised terms of a linear mean, besides the constant.
        counted: whether the weights are exposures, which add up.
        axes: `(3, 3)` directions of east, north and up, if the points are on the globe.
        linked: whether the noise of a row's variables may be correlated, as by joint counts.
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
    linked: bool = eqx.field(static=True, default=False)

    @property
    def observed(self) -> Array:
        """The `(n, p)` mask of the observed cells."""
        return self.weight > 0

    def stacked(self) -> tuple[Array, np.ndarray]:
        """The row and the variable of each slot, as two vectors."""
        xp = namespace(self.values)
        return xp.concatenate(self.rows), variables_of([len(rows) for rows in self.rows])

    def average(self, cells: Array) -> Array:
        """The weighted mean `(p,)` of an `(n, p)` array over the observed cells."""
        return divide((self.weight * cells).sum(axis=0), self.weight.sum(axis=0))

    def typical_noise(self) -> Array:
        """The noise variance `(p,)` of an average observation."""
        return self.average(diagonal(self.noise))

    def shares(self, first: Array) -> Array:
        """The `(n, p)` weight of each value in the mean of its group of rows.

        `first` gives each row's group, as the group's first row. Rates are weighted by exposure,
        and measurements by precision, so that an exact measurement leaves a noisy one no weight.
        """
        xp = namespace(self.values)
        precision = self.weight
        if not self.counted:
            exact = self.observed & (diagonal(self.noise) == 0)
            outdone = sum_into(first, exact.astype(xp.int32))[first] > 0
            precision = xp.where(outdone, exact, divide(self.weight, diagonal(self.noise)))
        return divide(precision, sum_into(first, precision)[first])

    def precision_shares(self, first: Array) -> Array:
        """The `(n, p)` weights of `shares`, taken from the precisions even for rates."""
        weight = self.observed.astype(self.weight.dtype)
        return replace(self, weight=weight, counted=False).shares(first)

    def pooled(self, first: Array, rows: tuple[Array, ...]) -> "Observations":
        """The table with each group's weighted mean in its first row, and the others unobserved.

        `first` gives each row's group, as the group's first row. `rows` becomes the new `rows`.
        """
        xp = namespace(self.values)
        shares, weight = self.shares(first), sum_into(first, self.weight)
        return replace(
            self,
            values=sum_into(first, shares * self.values),
            noise=sum_into(first, outer(shares) * self.noise),
            weight=weight if self.counted else xp.minimum(weight, 1),
            rows=rows,
        )

    def fitted_drift(self) -> Array:
        """The `(n, p)` means, fitted by weighted least squares on a constant and any drift."""
        xp = namespace(self.values)
        if self.drift is None:
            return xp.broadcast_to(self.average(self.values), self.values.shape)
        design = xp.column_stack([xp.ones_like(self.drift[:, 0]), self.drift])
        weighted = design.T * (self.weight / self.weight.sum(axis=0)).T[:, None]
        slopes = solve_positive(weighted @ design, weighted @ self.values.T[:, :, None])
        return design @ slopes[:, :, 0].T

    def detrended(self) -> "Observations":
        """The table with `fitted_drift` subtracted from its values, if it has a drift."""
        xp = namespace(self.values)
        if self.drift is None:
            return self
        values = xp.where(self.observed, self.values - self.fitted_drift(), 0)
        return replace(self, values=values, drift=None)

    def padded(self) -> "Observations":
        """A NumPy copy padded to size classes, so that data of like sizes share a compiled program.

        Each variable's list of rows is padded with -1.
        """
        table, n = to_host(self), size_class(len(self.points))
        values, noise, weight = (pad_with(x, n) for x in (table.values, table.noise, table.weight))
        return replace(
            table,
            points=pad(table.points, n),
            values=values,
            noise=noise,
            weight=weight,
            rows=tuple(pad_with(rows, size_class(len(rows)), -1) for rows in table.rows),
            drift=None if table.drift is None else pad(table.drift, n),
        )

    def extremes(self) -> tuple[Array, Array]:
        """The smallest and the largest observed value of each variable."""
        xp = namespace(self.values)
        low = xp.where(self.observed, self.values, xp.inf).min(axis=0)
        return low, xp.where(self.observed, self.values, -xp.inf).max(axis=0)


def variables_of(sizes: Sequence[int]) -> np.ndarray:
    """The variable of each slot, where variable `a` has `sizes[a]` consecutive slots."""
    return np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)


def members_of(sizes: Sequence[int], dtype: DTypeLike) -> np.ndarray:
    """The `(p, N)` indicator of each variable's slots, of which variable `a` has `sizes[a]`."""
    return np.repeat(np.eye(len(sizes), dtype=dtype), sizes, axis=1)


def sum_into(first: Array | np.ndarray, cells: Array, count: int | None = None) -> Array:
    """A segment sum: row `i` of `cells` is added into row `first[i]` of the result.

    The result has `count` rows; by default as many as `cells`.
    """
    count = len(cells) if count is None else count
    if namespace(first, cells) is not np:
        return jax.ops.segment_sum(cells, first, count)
    total = np.zeros((count, *cells.shape[1:]), cells.dtype)
    np.add.at(total, first, cells)
    return total  # type: ignore[return-value]
