"""The interface of a Gaussian solver.

A solver holds `N` observations of a latent Gaussian field. Each of its `N` positions is a *slot*,
which is *live* if it holds an observation, and is otherwise padding that keeps the shapes fixed.
The symbols are:

    K    the (N, N) covariance of the latent field, which the model gives
    C    the (N, N) fixed part of the noise's covariance, which belongs to the data
    D    the diagonal matrix of `deviation`: the pseudo-observations' standard deviations
    S    K + D C D, the covariance of the observations
    X    the (N, q) design matrix of the means, whose columns are called *terms*
    Q    S^-1, or that less a matrix of low rank, as REML needs

For Gaussian values `C` is the noise's covariance, and `D` the identity. For counts `C` is a
correlation matrix, which is the identity unless there are joint counts.

Derivatives are taken along `n` *directions* in the model's parameters, and `dK` and `dS` are the
changes of `K` and `S` along one of them. A prime marks a transpose.

Inference asks only for what is listed here, so a solver need never form these matrices.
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
    """The `N` observations that a solver holds, in its own order. Some slots may be padding.

    Attributes:
        observed: `(N,)` counts or Gaussian values; 0 for padding.
        exposure: `(N,)` exposure of each value; 1 for padding.
        rows: `(N,)` row of the data that each value comes from; -1 for padding.
        variables: `(N,)` index of each value's variable.
        terms: `(N, q)` design matrix `X` of all the variables' means; 0 for padding. Each variable
            has an intercept and `k` covariate columns of its own, so `q = p (1 + k)`.
        noise: `(N, p)` entries of the noise matrix `C` between a value and each variable in its
            row. None stands for the identity matrix. A solver that needs `C` to be diagonal has
            only that diagonal, as `(N, 1)`.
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
        """The `(N,)` mask of the slots that are not padding."""
        return self.rows >= 0

    @property
    def members(self) -> Array:
        """The `(N, p)` indicators of each slot's variable; all 0 for padding."""
        own = self.variables[..., None] == np.arange(self.p, dtype=np.int32)
        return (own & self.live[..., None]).astype(self.observed.dtype)

    def noise_among(self) -> Array:
        """The `(N, N)` noise matrix `C`, unless `noise` is None. It links values of one row."""
        assert self.noise is not None
        same_row = (self.rows[:, None] == self.rows) & self.live
        return jnp.where(same_row, spread_product(self.noise, self.members), 0)


def spread_product(left: Array, right: Array) -> Array:
    """The matrix product `left right'`, kept as a true product for XLA.

    A single column is padded with zeros. Otherwise XLA would fuse the product, and work `left` out
    again for every entry.
    """
    spare = [(0, 0), (0, int(left.shape[1] == 1))]
    return jnp.pad(left, spare) @ jnp.pad(right, spare).T


class Changes(NamedTuple):
    """The derivatives of a model's numbers along `n` directions, which are the last axis.

    `model_numbers` returns the numbers themselves in this form, without that axis.

    Attributes:
        shapes: for each structure, `(numbers, n)` derivatives of its scale, angle and so on.
        sills: `(k, p, p, n)` derivatives of the `k` structures' sills. A low-rank model has
            `(k, p, n)` derivatives of its `compact_sills`.
    """

    shapes: list[Array]
    sills: Array


def model_numbers(model: LMC) -> Changes:
    """A model's numbers, in the form whose Jacobian is its `Changes`."""
    sills = compact_sills(model.sills, rank) if (rank := factor_count(model)) else model.sills
    return Changes([ravel_pytree(s)[0] for s in model.structures], sills)


def with_numbers(model: LMC, numbers: Changes) -> LMC:
    """A model like this one, with other `numbers`; the inverse of `model_numbers`."""
    pairs = zip(model.structures, numbers.shapes, strict=True)
    structures = tuple(ravel_pytree(s)[1](own) for s, own in pairs)
    sills = full_sills(numbers.sills, rank) if (rank := factor_count(model)) else numbers.sills
    return with_parts(model, structures, sills)


def sill_changes(model: LMC, changes: Changes) -> Array:
    """The `(k, p, p, n)` changes of a model's sills themselves, whether or not it has low rank."""
    slope = jax.linearize(lambda x: with_numbers(model, x).sills, model_numbers(model))[1]
    return jax.vmap(slope, -1, -1)(changes)


class Pushes(eqx.Module):
    """The `(N, n)` matrix `W` whose columns are `dS a`, for a vector `a` and `n` directions.

    `dS` is the derivative of the observations' covariance along one direction. With `a = S^-1 r`
    for the residuals `r`, the score and the average information are both made from these columns. A
    subclass may hold them without forming the matrix.
    """

    @abc.abstractmethod
    def matrix(self) -> Array:
        """The `(N, n)` matrix `W` itself."""

    @abc.abstractmethod
    def with_noise(self, values: Values, dual: Array, changes: Array) -> Self:
        """The columns `dS a`, once `dS` also includes changes of the noise's variances.

        Args:
            dual: `(N,)` the vector `a`.
            changes: `(p, n)` derivatives of each variable's noise variance.
        """

    def against(self, columns: Array) -> Array:
        """The product `W' columns`."""
        return (columns.T @ self.matrix()).T

    def products(self, inverse: "Inverse", terms: Array) -> Array:
        """The `(n + q, n + q)` matrix `[W, X]' Q [W, X]`, for the `inverse` `Q` and `terms` `X`."""
        return inverse.products(jnp.hstack([self.matrix(), terms]))


class PlainPushes(Pushes):
    """The columns `dS a` of `Pushes`, held as one `(N, n)` matrix."""

    columns: Array

    def matrix(self) -> Array:
        return self.columns

    def with_noise(self, values: Values, dual: Array, changes: Array) -> "PlainPushes":
        return PlainPushes(self.columns + dual[:, None] * (values.members @ changes))


class Inverse(eqx.Module):
    """A symmetric matrix `Q`: the inverse `S^-1` of the covariance, less any matrix of low rank.

    REML's projection `P` is of the second kind. Subclasses write `Q = S^-1 - lever lever'`, where
    `lever` holds the columns that have been passed to `less`.

    Attributes:
        log_determinant: `log det S`, whatever has been subtracted.
    """

    log_determinant: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def times(self, columns: Array) -> Array:
        """The product `Q columns`, for `(N,)` or `(N, c)` columns."""

    @abc.abstractmethod
    def products(self, columns: Array) -> Array:
        """The `(c, c)` inner products `columns' Q columns` of `(N, c)` columns."""

    @abc.abstractmethod
    def less(self, columns: Array) -> Self:
        """The matrix `Q - columns columns'`, for `(N, c)` columns."""

    @abc.abstractmethod
    def diagonals(self) -> tuple[Array, Array]:
        """The `(N,)` diagonals of `Q` and of `Q D C D`, where `D C D` is the noise's covariance.

        For `Q = S^-1`, the first holds the precisions of the leave-one-out errors.
        """

    @abc.abstractmethod
    def along(self, changes: Changes, vector: Array) -> tuple[Array, Pushes]:
        """The `(n,)` traces of `Q dK`, and the `(N, n)` products `dK vector`.

        `dK` is the derivative of the field's covariance along each of the model's `n` `changes`.
        """


class Solver(eqx.Module):
    """The linear algebra of `N` values whose covariance is `S = K + D C D`.

    `K` is the field's covariance, so call `under(model)` before any method that needs it. `C` is
    the noise matrix of the `values`, and `D` is the diagonal matrix of the `(N,)` argument
    `deviation`.

    Attributes:
        values: the observations.
        tuning: the name of the compiler's options for a large job.
    """

    values: eqx.AbstractVar[Values]
    tuning: ClassVar[Tuning] = "wide"

    @property
    def steps_in_time(self) -> int:
        """The number of times by which the values are ordered; 1 if they are not."""
        return 1

    @property
    def has_long_searches(self) -> bool:
        """Whether the solver takes problems so large that full convergence may be too slow."""
        return self.steps_in_time > 1

    @property
    def order(self) -> int:
        """The number of rows of the largest matrix that is factorised."""
        return self.values.rows.shape[-1]

    @abc.abstractmethod
    def prepared(self) -> Self:
        """The solver with all that is the same for every model, such as distances, worked out.

        Call it ahead of a loop over models.
        """

    @abc.abstractmethod
    def under(self, model: LMC) -> Self:
        """The solver with the covariance `K` of this model."""

    @abc.abstractmethod
    def variances(self) -> Array:
        """The diagonals of the field's covariance `K` and of the noise matrix `C`, as `(2, N)`."""

    @abc.abstractmethod
    def field_times(self, vector: Array) -> Array:
        """The product `K vector` of the field's covariance with an `(N,)` vector."""

    @abc.abstractmethod
    def noise_times(self, deviation: Array, vector: Array) -> Array:
        """The product `D C D vector` of the noise's covariance with an `(N,)` vector."""

    @abc.abstractmethod
    def solve(self, deviation: Array, vector: Array) -> Array:
        """The solution `S^-1 vector`, for an `(N,)` vector."""

    @abc.abstractmethod
    def evidence(self, deviation: Array, columns: Array) -> tuple[Array, Array]:
        """The parts of a Gaussian likelihood: `log det S`, and `(c, c)` `columns' S^-1 columns`."""

    @abc.abstractmethod
    def smooth(self, deviation: Array, columns: Array) -> tuple[Array, Array, Array]:
        """Simple kriging of each of `(N, c)` columns, with a mean of 0, at the values' own sites.

        Returns:
            The `(N, c)` predictions `K S^-1 columns`, the `(N,)` kriging variances
            `diag(K - K S^-1 K)`, and the `(c, c)` products `columns' S^-1 columns`.
        """

    @abc.abstractmethod
    def inverse(self, deviation: Array) -> Inverse:
        """The inverse covariance `S^-1`, from which the likelihood's derivatives follow."""
