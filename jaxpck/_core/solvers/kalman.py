"""The Kalman solver, for places that recur and structures that are Markov in time.

It is exact, but for the harmonics that a season's Fourier series leaves out. For `n` series at `T`
times it takes time in proportion to `T n^3`, and memory in proportion to `T n^2`. Data without time
are a panel of one time, in which all structures are white: independent from one time to the next.

The symbols `K`, `C`, `D`, `S` and `Q` are defined in `solver`, and those of the recursions in
`filter`.
"""

from dataclasses import replace
from functools import partial
from typing import ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ..basics.arrays import diagonal, outer
from ..model.lmc import LMC
from ..runtime.chunks import in_batches
from ..runtime.compiler import Tuning
from .filter import (
    BOTH,
    FilterFactor,
    inner,
    no_state,
    predicted,
    smoothing,
    unwhiten,
    updated,
    whiten,
)
from .solver import Changes, Inverse, PlainPushes, Solver, Values, model_numbers, with_numbers
from .state_space import Moment, Series, StateSpace

T = TypeVar("T")
_DIRECTIONS = 16  # changes of a model that are worked on at once


class Kalman(Solver):
    """The solver for `n` series at `T` times, whose `T n` values come time by time.

    Attributes:
        series: the place and the variable of each series.
        times: `(T,)` ascending times.
        harmonics: the number of Fourier harmonics that stand for a seasonal structure.
        model, space: a model and its state-space form, once the solver is `under` it.
    """

    values: Values
    series: Series
    times: Array
    harmonics: int = eqx.field(static=True)
    model: LMC | None = None
    space: StateSpace = None  # type: ignore[assignment]

    tuning: ClassVar[Tuning] = "lean"

    @property
    def steps_in_time(self) -> int:
        return self.times.shape[-1]

    @property
    def order(self) -> int:
        return self.series.members.shape[-2]

    def prepared(self) -> Self:
        return self

    def under(self, model: LMC) -> Self:
        return replace(self, model=model, space=StateSpace.of(model, self.series, self.harmonics))

    def by_time(self, tree: T) -> T:
        """Arrays with a first axis for the value, reshaped to `(T, n, ...)`."""
        return jax.tree.map(lambda x: x.reshape(len(self.times), -1, *x.shape[1:]), tree)

    def steps(self, deviation: Array) -> tuple[Moment, Values, Array]:
        """The inputs of `filtering` at each time: its `Moment`, its values and their deviations."""
        return self.space.moments(self.times), *self.by_time((self.values, deviation))

    def factorised(self, deviation: Array) -> tuple[FilterFactor, Array]:
        """Run the filter, which factorises the covariance as `S = L L'`.

        Returns:
            Each time's `FilterFactor`, and the `(T, n, n)` covariances of each time's latent values
            given the earlier times.
        """
        step, start = jax.checkpoint(partial(filtering, self.space)), 0 * self.space.stationary
        return jax.lax.scan(step, start, self.steps(deviation))[1]

    def variances(self) -> Array:
        values, field = self.values, jax.vmap(self.space.variances)(self.space.moments(self.times))
        noise = 1 if values.noise is None else (values.noise * values.members).sum(axis=1)
        return jnp.stack([field.ravel() * values.live, noise + 0 * values.observed])

    def field_times(self, vector: Array) -> Array:
        return self.covariance_times(vector[:, None])[:, 0]

    def covariance_times(self, columns: Array) -> Array:
        """The product `K columns`, by one pass over the earlier times and one over the later."""
        space, live, moments = self.space, self.values.live[:, None], self.space.moments(self.times)
        columns = self.by_time(columns * live)
        own = jax.vmap(space.expand)(columns, moments)

        def earlier(total: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
            total = space.advance(total, item[0]) + item[1]
            return total, total

        def later(total: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
            return space.retreat(total + item[1], item[0]), total

        start, times = no_state(space, columns), partial(jnp.einsum, "ij,tjc->tic")
        past = jax.lax.scan(earlier, start, (moments.gap, times(space.stationary, own)))[1]
        future = jax.lax.scan(later, start, (moments.gap, own), reverse=True)[1]
        states = past + times(space.stationary, future)
        return _flat(jax.vmap(space.observe)(states, moments) + times(space.white, columns)) * live

    def noise_times(self, deviation: Array, vector: Array) -> Array:
        if self.values.noise is None:
            return deviation**2 * vector * self.values.live
        return self.noise_columns(deviation, vector[:, None])[:, 0]

    def noise_columns(self, deviation: Array, columns: Array) -> Array:
        """The product `D C D columns` of the noise's covariance with `(T n, c)` columns."""
        if self.values.noise is None:
            return (deviation**2 * self.values.live)[:, None] * columns
        items = self.by_time((self.values, deviation, columns))
        return _flat(jax.lax.map(lambda x: noise_at(x[0], x[1]) @ x[2], items))

    def solve(self, deviation: Array, vector: Array) -> Array:
        fixed, still = jax.lax.stop_gradient((self, deviation))
        factor, live = fixed.factorised(still)[0], self.values.live

        def total(x: Array) -> Array:
            return jnp.where(live, self.field_times(x) + self.noise_times(deviation, x), x)

        def solved(_: object, x: Array) -> Array:
            return jnp.where(live, fixed.inverse_times(factor, x[:, None])[:, 0], x)

        return jax.lax.custom_linear_solve(total, vector, solved, symmetric=True)

    def whitened(self, factor: FilterFactor, columns: Array) -> Array:
        """The standardised innovations `L^-1 columns`, where `S = L L'`."""
        return _flat(whiten(self.space, factor, self.by_time(columns))[0])

    def inverse_times(self, factor: FilterFactor, columns: Array) -> Array:
        """The solution `S^-1 columns`, by a pass forwards and a pass backwards."""
        return _flat(unwhiten(self.space, factor, self.by_time(self.whitened(factor, columns)))[0])

    def evidence(self, deviation: Array, columns: Array) -> tuple[Array, Array]:
        factor = self.factorised(deviation)[0]
        whitened = self.whitened(factor, columns)
        return factor.log_determinant.sum(), whitened.T @ whitened

    def smooth(self, deviation: Array, columns: Array) -> tuple[Array, Array, Array]:
        # Each result is the filter's, plus what later values change. `columns - D C D S^-1 columns`
        # would be the same, but it loses its digits where the noise is large.
        space, (factor, fields) = self.space, self.factorised(deviation)
        whitened, expected = whiten(space, factor, self.by_time(columns))
        pulled = unwhiten(space, factor, whitened)[1]

        def step(
            information: Array, item: tuple[FilterFactor, Array, Values, Array, Array, Array, Array]
        ) -> tuple[Array, tuple[Array, Array]]:
            factor, field, values, deviation, whitened, expected, pulled = item
            information, found = smoothing(space, information, factor)
            reach, noisy = factor.root @ field, partial(times_noise, values, deviation)
            variance = (reach * noisy(factor.root)).sum(axis=0) - diagonal(
                noisy(noisy(found.later).T)
            )
            return information, (expected + inner(reach, whitened) + noisy(pulled.T).T, variance)

        items = factor, fields, *self.steps(deviation)[1:], whitened, expected, pulled
        fitted, variance = jax.lax.scan(
            jax.checkpoint(step), 0 * space.stationary, items, reverse=True
        )[1]
        live, whitened = self.values.live, _flat(whitened)
        return _flat(fitted) * live[:, None], variance.ravel() * live, whitened.T @ whitened

    def inverse(self, deviation: Array) -> "KalmanInverse":
        factor = self.factorised(deviation)[0]
        slopes, diagonals = _slopes(self.space, factor, *self.steps(deviation)[1:])
        return KalmanInverse(
            factor.log_determinant.sum(), self, deviation, factor, slopes, diagonals
        )


def noise_at(values: Values, deviation: Array) -> Array:
    """The `(n, n)` covariance `D C D` of the noise in one time's values."""
    if values.noise is None:
        return jnp.diag(deviation**2 * values.live)
    return values.noise_among() * outer(deviation)


def times_noise(values: Values, deviation: Array, matrix: Array) -> Array:
    """A matrix times the covariance of the noise in one time's values."""
    if values.noise is None or values.p == 1:
        return matrix * diagonal(noise_at(values, deviation))
    return matrix @ noise_at(values, deviation)


def filtering(
    space: StateSpace, explained: Array, item: tuple[Moment, Values, Array]
) -> tuple[Array, tuple[FilterFactor, Array]]:
    """One step of the Kalman filter, which carries the state's `explained` covariance `G`."""
    moment, values, deviation = item
    prediction = predicted(space, explained, moment)
    explained, factor = updated(space, moment, prediction, noise_at(values, deviation), values.live)
    return explained, (factor, prediction[2])


class _Slopes(NamedTuple):
    """The derivatives of `log det S` in the arrays of a `StateSpace`."""

    stationary: Array
    white: Array
    rates: Array


def _slopes(
    space: StateSpace, factor: FilterFactor, values: Values, deviation: Array
) -> tuple[_Slopes, Array]:
    """The `_Slopes`, and the diagonals of `S^-1` and `S^-1 D C D`, by one pass of the smoother.

    A rate's slope is the sum over the times of `2 gap trace(N (I - J) G)`. Every `G` is a sum of
    earlier `W' W`, so the pass carries the sum of the later `gap N`, and no `G` need be stored.
    """

    def step(
        carry: tuple[Array, Array, _Slopes], item: tuple[FilterFactor, Values, Array]
    ) -> tuple[tuple[Array, Array, _Slopes], Array]:
        (information, accrued, slopes), (factor, values, deviation) = carry, item
        information, found = smoothing(space, information, factor)
        rates = -2 * ((factor.gain @ accrued) * space.generated(factor.gain)).sum(axis=0)
        slopes = jax.tree.map(jnp.add, slopes, _Slopes(2 * found.added, found.precision, rates))
        gap = factor.moment.gap
        accrued = space.retreat(accrued, gap, BOTH) + gap * information
        shares = (found.precision * noise_at(values, deviation)).sum(axis=1)
        return (information, accrued, slopes), jnp.stack([diagonal(found.precision), shares])

    zero = _Slopes(0 * space.stationary, 0 * space.white, 0 * space.rates)
    start, items = (zero.stationary, zero.stationary, zero), (factor, values, deviation)
    (_, _, slopes), diagonals = jax.lax.scan(jax.checkpoint(step), start, items, reverse=True)
    return slopes, diagonals.swapaxes(0, 1).reshape(2, -1)


class KalmanInverse(Inverse):
    """The `Inverse` of a Kalman solver: `Q = S^-1 - lever lever'`.

    Attributes:
        factor: the filter's factorisation of `S`.
        slopes: the derivatives of `log det S` in the arrays of the state-space form.
        plain: `(2, T n)` diagonals of `S^-1` and of `S^-1 D C D`.
        lever: `(T n, c)` columns that `less` has subtracted, if any.
    """

    log_determinant: Array
    solver: Kalman
    deviation: Array
    factor: FilterFactor
    slopes: _Slopes
    plain: Array
    lever: Array | None = None

    def times(self, columns: Array) -> Array:
        if columns.ndim == 1:
            return self.times(columns[:, None])[:, 0]
        whole = self.solver.inverse_times(self.factor, columns)
        return whole if self.lever is None else whole - self.lever @ (self.lever.T @ columns)

    def products(self, columns: Array) -> Array:
        whitened = self.solver.whitened(self.factor, columns)
        whole = whitened.T @ whitened
        return whole if self.lever is None else whole - (x := self.lever.T @ columns).T @ x

    def less(self, columns: Array) -> Self:
        return replace(
            self, lever=columns if self.lever is None else jnp.hstack([self.lever, columns])
        )

    def diagonals(self) -> tuple[Array, Array]:
        own, share = self.plain
        if (lever := self.lever) is not None:
            own -= jnp.square(lever).sum(axis=1)
            share -= (lever * self.solver.noise_columns(self.deviation, lever)).sum(axis=1)
        return jnp.where(self.solver.values.live, own, 1), share

    def along(self, changes: Changes, vector: Array) -> tuple[Array, PlainPushes]:
        solver, model, lever = self.solver, self.solver.model, self.lever
        assert model is not None

        numbers, unravel = ravel_pytree(model_numbers(model))
        each = jax.vmap(lambda change: ravel_pytree(change)[0], -1)(changes)

        def traced(numbers: Array) -> Array | int:
            moved = solver.under(with_numbers(model, unravel(numbers)))
            arrays = moved.space.stationary, moved.space.white, moved.space.rates
            trace = sum((x * slope).sum() for x, slope in zip(arrays, self.slopes, strict=True))
            return trace - (0 if lever is None else (lever * moved.covariance_times(lever)).sum())

        def pushed(numbers: Array) -> Array:
            return solver.under(with_numbers(model, unravel(numbers))).field_times(vector)

        # All the traces come from one gradient. Each product takes a pass of its own.
        pushes = in_batches(jax.linearize(pushed, numbers)[1], each, _DIRECTIONS)
        return each @ jax.grad(traced)(numbers), PlainPushes(pushes.T)


def _flat(columns: Array) -> Array:
    """Reshape `(T, n, c)` columns to `(T n, c)`."""
    return columns.reshape(-1, columns.shape[-1])
