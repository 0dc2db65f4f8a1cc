"""The interface of a Gaussian solver.

A solver holds `N` values of a latent field whose covariance is `K`. Their noise has the covariance
`D C D`, where `C` belongs to the data and the diagonal `D` holds the `deviation` of the current
pseudo-observations. The values' own covariance is then `S = K + D C D`. Inference asks only for
what is listed here, so a solver need never form these matrices.
"""

import abc
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ..model.lmc import LMC, factor_count, with_parts
from ..model.loadings import compact_sills, full_sills
from ..runtime.compiler import Tuning


class Values(eqx.Module):
    """The `N` observations in a solver, in its own order. Some of the slots may be padding.

    Attributes:
        observed: `(N,)` counts or Gaussian values; 0 for padding.
        exposure: `(N,)`; 1 for padding.
        rows: `(N,)` rows of the data; -1 for padding.
        variables: `(N,)` number of each value's variable.
        terms: `(N, p (1 + k))` design matrix `X` of all the variables' means; 0 for padding.
        noise: `(N, p)` entries of `C` between a value and each variable in its row. None stands
            for the identity matrix. A solver that needs `C` to be diagonal has that, as `(N, 1)`.
        p: the number of variables.
        at_most: `(N,)` upper bounds, if any count is censored; -1 for an exact one.
        added: `(N,)` fractions of a case that a prior adds, if it adds any.
        short: whether all the bounds are known to be short intervals, which saves compiling.
    """

    observed: Array
    exposure: Array
    rows: Array
    variables: Array
    terms: Array
    noise: Array | None
    p: int = eqx.field(static=True)
    at_most: Array | None = None
    added: Array | None = None
    short: bool = eqx.field(static=True, default=False)

    @property
    def live(self) -> Array:
        """`(N,)`, true for the slots that are not padding."""
        return self.rows >= 0

    @property
    def members(self) -> Array:
        """`(N, p)`, 1 where a live slot belongs to that variable."""
        own = self.variables[..., None] == np.arange(self.p, dtype=np.int32)
        return (own & self.live[..., None]).astype(self.observed.dtype)

    def noise_among(self) -> Array:
        """The `(N, N)` matrix `C`, if it is not the identity. It links only values of one row."""
        assert self.noise is not None
        same_row = (self.rows[:, None] == self.rows) & self.live
        return jnp.where(same_row, spread_product(self.noise, self.members), 0)


def spread_product(left: Array, right: Array) -> Array:
    """`left right'`. With one column XLA would fuse it, and work `left` out for every entry."""
    spare = [(0, 0), (0, int(left.shape[1] == 1))]
    return jnp.pad(left, spare) @ jnp.pad(right, spare).T


class Changes(NamedTuple):
    """The derivatives of a model's numbers along `n` directions, which are the last axis.

    Attributes:
        shapes: for each structure, `(numbers, n)` of its flattened scale, angle and so on.
        sills: `(k, p, p, n)`; for a low-rank model, `(k, p, n)` of its `compact_sills`.
    """

    shapes: list[Array]
    sills: Array


def model_numbers(model: LMC) -> Changes:
    """A model's numbers, in the form whose Jacobian is its `Changes`."""
    sills = compact_sills(model.sills, rank) if (rank := factor_count(model)) else model.sills
    return Changes([ravel_pytree(s)[0] for s in model.structures], sills)


def with_numbers(model: LMC, numbers: Changes) -> LMC:
    """The reverse of `model_numbers`: a model like this one, with those numbers."""
    pairs = zip(model.structures, numbers.shapes, strict=True)
    structures = tuple(ravel_pytree(s)[1](own) for s, own in pairs)
    sills = full_sills(numbers.sills, rank) if (rank := factor_count(model)) else numbers.sills
    return with_parts(model, structures, sills)


def sill_changes(model: LMC, changes: Changes) -> Array:
    """The `(k, p, p, n)` changes of a model's sills themselves, whether or not it has low rank."""
    slope = jax.linearize(lambda x: with_numbers(model, x).sills, model_numbers(model))[1]
    return jax.vmap(slope, -1, -1)(changes)


class Pushes(eqx.Module):
    """The `(N, n)` products `dS a` of a vector with the covariance's changes in `n` directions."""

    @abc.abstractmethod
    def matrix(self) -> Array:
        """The products, as a matrix."""

    @abc.abstractmethod
    def with_noise(self, values: Values, dual: Array, changes: Array) -> Self:
        """The products with `a = dual`, if each variable's noise has these `(p, n)` changes too."""

    def against(self, columns: Array) -> Array:
        """The products' transpose times `columns`."""
        return (columns.T @ self.matrix()).T

    def products(self, inverse: "Inverse", terms: Array) -> Array:
        """The inner products in an `inverse` of these `n` columns, followed by the `terms`."""
        return inverse.products(jnp.hstack([self.matrix(), terms]))


class PlainPushes(Pushes):
    """`Pushes` that are held as one matrix."""

    columns: Array

    def matrix(self) -> Array:
        return self.columns

    def with_noise(self, values: Values, dual: Array, changes: Array) -> "PlainPushes":
        return PlainPushes(self.columns + dual[:, None] * (values.members @ changes))


class Inverse(eqx.Module):
    """A symmetric matrix `Q`, which is `S^-1` or that less a matrix of low rank.

    Attributes:
        log_determinant: that of `S`.
    """

    log_determinant: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def times(self, columns: Array) -> Array:
        """`Q columns`."""

    @abc.abstractmethod
    def products(self, columns: Array) -> Array:
        """`columns' Q columns`."""

    @abc.abstractmethod
    def less(self, columns: Array) -> Self:
        """`Q - columns columns'`."""

    @abc.abstractmethod
    def diagonals(self) -> tuple[Array, Array]:
        """The diagonals of `Q` and of `Q D C D`."""

    @abc.abstractmethod
    def along(self, changes: Changes, vector: Array) -> tuple[Array, Pushes]:
        """The `(n,)` traces of `Q dK`, and the products `dK vector`, for these changes."""


class Solver(eqx.Module):
    """The linear algebra of one set of values. All that needs `K` follows a call of `under`."""

    values: eqx.AbstractVar[Values]
    tuning: ClassVar[Tuning] = "wide"  # of the compiler, for a large job

    @property
    def steps_in_time(self) -> int:
        """The number of times by which the values are ordered; 1 if they are not."""
        return 1

    @property
    def has_long_searches(self) -> bool:
        """Whether its size is so little limited that a search to the last digit may be too slow."""
        return self.steps_in_time > 1

    @property
    def order(self) -> int:
        """The number of rows of the largest matrix that is factorised."""
        return self.values.rows.shape[-1]

    @abc.abstractmethod
    def prepared(self) -> Self:
        """The solver with whatever no model changes worked out, ahead of a loop over models."""

    @abc.abstractmethod
    def under(self, model: LMC) -> Self:
        """The solver with the covariance `K` of this model."""

    @abc.abstractmethod
    def variances(self) -> Array:
        """The diagonals of `K` and of `C`, stacked."""

    @abc.abstractmethod
    def field_times(self, vector: Array) -> Array:
        """`K vector`."""

    @abc.abstractmethod
    def noise_times(self, deviation: Array, vector: Array) -> Array:
        """`D C D vector`."""

    @abc.abstractmethod
    def solve(self, deviation: Array, vector: Array) -> Array:
        """`S^-1 vector`."""

    @abc.abstractmethod
    def evidence(self, deviation: Array, columns: Array) -> tuple[Array, Array]:
        """`log det S` and `columns' S^-1 columns`, of which a Gaussian likelihood is made."""

    @abc.abstractmethod
    def smooth(self, deviation: Array, columns: Array) -> tuple[Array, Array, Array]:
        """`K S^-1 columns`, the diagonal of `K - K S^-1 K`, and `columns' S^-1 columns`."""

    @abc.abstractmethod
    def inverse(self, deviation: Array) -> Inverse:
        """`S^-1`, from which the likelihood's derivatives follow."""
