"""The recursions of the Kalman filter and smoother, as a block Cholesky factorisation `S = L L'`.

`S` is the covariance of all the values of `n` series. As in `state_space`, the state has `d`
elements and the stationary covariance `P`, `H` maps it to one time's latent values, and `A` carries
it to the next time.

The filter carries `G`, the part of `P` that earlier values explain. At each time the innovations,
which are the values' errors of prediction, have the covariance `F = H (P - G) H' + white + noise`.
With `F^-1 = U' U` and the gain `W = U H (P - G)`, the next time has `A (G + W' W) A'`.

The smoother carries `N`, the information that later values hold on the state (de Jong 1989). It
inverts no covariance of the state, so a structure may be as smooth, or as weak, as it likes.

A *segment* is a run of consecutive times, for which a predictor stores the filter's and the
smoother's state once.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..basics.arrays import diagonal, outer
from ..runtime.linalg import cholesky, jitter, solve_lower, transposed
from .state_space import Moment, StateSpace

BOTH = 0, 1  # both axes of a matrix, for `StateSpace.advance` and `retreat`
_SEGMENT = 8  # times in a segment
_ONE_SEGMENT = 24  # so few times are not cut up, which spares their predictions the smoother


class FilterFactor(NamedTuple):
    """One time's share of the factorisation `S = L L'`, or all the times' stacked.

    Attributes:
        moment: the time's gap and loadings.
        root: `(n, n)` matrix `U`, with `U' U` the inverse of the innovations' covariance `F`. It is
            0 for a series that has no value.
        gain: `(n, d)` gain `W`, which turns the standardised innovations into the state's update.
        log_determinant: `log det F`.
    """

    moment: Moment
    root: Array
    gain: Array
    log_determinant: Array


def segment_length(times: int) -> int:
    """The number of times after which a predictor keeps the filter's and the smoother's state."""
    return times if times <= _ONE_SEGMENT else _SEGMENT


def padded_times(count: int) -> int:
    """The number of times `count`, rounded up to whole segments."""
    return count + -count % segment_length(count)


def inner(matrix: Array, columns: Array) -> Array:
    """The product `matrix' columns`, for few columns, without transposing the matrix."""
    return (transposed(columns) @ matrix).T


def predicted(space: StateSpace, explained: Array, moment: Moment) -> tuple[Array, Array, Array]:
    """The filter's prediction step, from the explained covariance `G` of the previous time.

    Returns:
        This time's `G`, the latent values' covariance with the state, `H (P - G)`, and their
        covariance with each other.
    """
    explained = space.advance(explained, moment.gap, BOTH)
    reach = space.observe(space.stationary - explained, moment)
    return explained, reach, space.observe(reach, moment, 1) + space.white


def updated(
    space: StateSpace,
    moment: Moment,
    prediction: tuple[Array, Array, Array],
    noise: Array,
    live: Array,
) -> tuple[Array, FilterFactor]:
    """The filter's update step, for one time's values with the `(n, n)` covariance `noise`.

    Args:
        prediction: the result of `predicted` for this time.
        live: `(n,)` mask of the series that have a value.

    Returns:
        The explained covariance `G` after these values, and their `FilterFactor`.
    """
    (explained, reach, field), identity = prediction, jnp.eye(len(live), dtype=noise.dtype)
    added = jitter(space.variances(moment) + diagonal(noise))
    lower = cholesky(jnp.where(outer(live), field + noise + identity * added, identity))
    root = solve_lower(lower, identity * live)
    gain = root @ reach
    log_determinant = 2 * jnp.log(diagonal(lower)).sum()
    return explained + transposed(gain) @ gain, FilterFactor(moment, root, gain, log_determinant)


def whitening(
    space: StateSpace, means: Array, item: tuple[FilterFactor, Array]
) -> tuple[Array, tuple[Array, Array]]:
    """One step of `L^-1 columns`. It carries the state's `(d, c)` means for each column.

    Returns the new means, and this time's `(n, c)` whitened columns beside their predictions.
    """
    factor, columns = item
    means = space.advance(means, factor.moment.gap)
    expected = space.observe(means, factor.moment)
    whitened = factor.root @ (columns - expected)
    return means + inner(factor.gain, whitened), (whitened, expected)


def unwhitening(
    space: StateSpace, scores: Array, item: tuple[FilterFactor, Array]
) -> tuple[Array, tuple[Array, Array]]:
    """One step of `L^-T columns`, backwards. It carries later values' `(d, c)` scores of the state.

    Returns the earlier scores, and this time's result beside the part that later values take off.
    """
    factor, whitened = item
    later = inner(factor.root, factor.gain @ scores)
    result = inner(factor.root, whitened) - later
    scores += space.expand(result, factor.moment)
    return space.retreat(scores, factor.moment.gap), (result, later)


class Smoothed(NamedTuple):
    """One time's share of `S^-1`.

    Attributes:
        precision: `(n, n)` its block on the diagonal.
        later: `(n, n)` the part of that which later values add to `F^-1`.
        added: `(d, d)` matrix `M`, such that this time's values add `M + M'` to `N`.
    """

    precision: Array
    later: Array
    added: Array


def smoothing(
    space: StateSpace, information: Array, factor: FilterFactor
) -> tuple[Array, Smoothed]:
    """One step of the smoother, from this time's `N` to that of the time before."""
    moment, upper = factor.moment, transposed(factor.root)
    weights = upper @ factor.gain
    informed = weights @ information
    later = informed @ weights.T
    precision = upper @ factor.root + later
    half = space.expand(precision, moment, 1) / 2 - informed
    added = space.expand(half, moment)
    information = information + added + space.expand(transposed(half), moment, 1)
    return space.retreat(information, moment.gap, BOTH), Smoothed(precision, later, added)


def whiten(space: StateSpace, factor: FilterFactor, columns: Array) -> tuple[Array, Array]:
    """The standardised innovations `L^-1 columns`, and the columns' one-step predictions.

    All are `(T, n, c)`.
    """
    return jax.lax.scan(partial(whitening, space), no_state(space, columns), (factor, columns))[1]


def unwhiten(space: StateSpace, factor: FilterFactor, columns: Array) -> tuple[Array, Array]:
    """The product `L^-T columns`, and the part of it that later values take off.

    All are `(T, n, c)`.
    """
    start = no_state(space, columns)
    return jax.lax.scan(partial(unwhitening, space), start, (factor, columns), reverse=True)[1]


def no_state(space: StateSpace, columns: Array) -> Array:
    """A `(d, c)` state of zeros, for columns whose last axis has the length `c`."""
    return jnp.zeros((len(space.rates), columns.shape[-1]), columns.dtype)
