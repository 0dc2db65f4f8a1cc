"""Checks of counts that would mislead a fit: one dominant site, proportions, or amounts."""

import numpy as np
from jax import Array

from ..._wording import LOG_GAUSSIAN, Message, Rows, family_advice
from ..basics.aliases import ArrayLike
from ..basics.arrays import divide, namespace, special, to_host, without_gradient
from ..basics.flags import Flag, can_report, flag_where
from ..data.base import Data, sites_of
from ..data.counts import Counts, trend_of, upper_bounds, usable_counts, with_added_cases
from ..data.observations import sum_into
from ..runtime.programs import light

# Of 30 normal values, one holds half the sum of squares about once in 4,500 samples.
_LEAST_SITES, _SHARE = 30, 0.5
_CHANCE = 1e-3  # the probability below which noise alone cannot explain the most extreme site
_COMMON = 0.1  # a share of the exposure, above which Poisson noise is a tenth too large
# Values are taken for amounts only with this share of zeros, and this number of other values.
_ZEROS, _POSITIVE = 0.1, 20
# The limits on the largest value over the smallest above 0, and on that smallest value itself.
_SPAN, _GAP = 100, 50


def review_dominant_sites(data: Data) -> None:
    """Flag each count whose variation is mostly that of one site, as with an isolated outbreak."""
    if not isinstance(data, Counts) or not can_report(data):
        return
    dominant, *details = _dominant_sites(without_gradient(data))

    def message(a: int) -> str:
        row, count, exposure, share = (x[a] for x in to_host(details))
        return Message(
            "{}, with a count of {:,.10g} over an exposure of {:,.6g}, holds {:.0%} of the "
            "variation of {!r}. The variogram follows it, so away from the sites the map may "
            "be no better than the overall mean. Check that count. For counts at points, try {}.",
            *(Rows([int(row)]), count, exposure, share, data.names[a], LOG_GAUSSIAN),
        )

    flag_where(Flag.DOMINANT_SITE, dominant, message)


@light()
def _dominant_sites(data: Counts) -> tuple[Array, ...]:
    """Find each variable's most extreme place.

    Returns:
        Five `(p,)` arrays: whether that place dominates, and its row, count, exposure and share of
        the variation.
    """
    xp, (counts, exposure, _), trend = namespace(data.counts), usable_counts(data), trend_of(data)
    expected = exposure if trend is None else exposure * trend
    if (repeats := sites_of(data).repeats) is not None:
        counts, exposure, expected = (
            sum_into(repeats.place, x) for x in (counts, exposure, expected)
        )
    places = (expected > 0).sum(axis=0, dtype=np.int32)
    middle = xp.stack([len(expected) - 1 - places // 2, len(expected) - 1 - (places - 1) // 2])
    typical = xp.take_along_axis(xp.sort(expected, axis=0), middle, axis=0).mean(axis=0)
    weight = expected * typical / (expected + typical)  # of a pair with a typical site
    rates = divide(counts, expected)
    squares = weight * xp.square(rates - (weight * rates).sum(axis=0) / weight.sum(axis=0))
    top = squares.argmax(axis=0), np.arange(len(data.names))
    count, due = counts[top], expected[top] * counts.sum(axis=0) / expected.sum(axis=0)
    gamma = special(count)
    tail = xp.where(count > due, gamma.gammainc(count, due), gamma.gammaincc(count + 1, due))
    share = divide(squares[top], squares.sum(axis=0))
    dominant = (places >= _LEAST_SITES) & (share > _SHARE) & (tail * places < _CHANCE)
    return dominant, top[0], count, exposure[top], share


def review_proportions(data: Data, poisson: ArrayLike = True) -> None:
    """Flag counts that are to be taken as Poisson, and look like cases among those examined.

    Args:
        poisson: `(p,)` mask of the variables that are taken as Poisson; by default all.
    """
    if not isinstance(data, Counts) or not can_report(data):
        return
    alike, shares = _proportions(
        without_gradient(with_added_cases(data, None)), np.asarray(poisson)
    )
    flag_where(
        Flag.PROPORTIONS,
        alike,
        lambda a: Message(
            "the counts of {!r} are {:.0%} of their exposures and never more, like cases among "
            "those examined. If they are, Poisson noise is too large and bounds can pass 100%: "
            "use {}.",
            *(data.names[a], np.asarray(shares)[a], family_advice("binomial")),
        ),
    )


@light()
def _proportions(data: Counts, poisson: Array) -> tuple[Array, Array]:
    """Whether each variable looks binomial, and its total count over its total exposure."""
    y, n, valid = usable_counts(data)
    shares, whole = y.sum(axis=0) / n.sum(axis=0), (y % 1 == 0) & (n % 1 == 0) & (y <= n)
    return valid & poisson & whole.all(axis=0) & (shares > _COMMON) & (n.max(axis=0) > 1), shares


def review_amounts(data: Data, whole: ArrayLike = True) -> None:
    """Flag values that are to be taken as counts, and are clearly amounts: weights or densities.

    Amounts have many zeros. Their other values are fractions over orders of magnitude, or else are
    all far above 0, where counts would have ones and twos.

    Args:
        whole: `(p,)` mask of the variables that are taken as counts; by default all.
    """
    if not isinstance(data, Counts) or not can_report(data):
        return
    alike, *details = _amounts(without_gradient(with_added_cases(data, None)), np.asarray(whole))
    flag_where(
        Flag.NOT_COUNTS,
        alike,
        lambda a: Message(
            "the values of {!r} do not look like counts: {:.0%} are 0, and the others run from "
            "{:.3g} to {:.3g}. Taken as counts, their map depends on their unit. For weights or "
            "densities, use {}.",
            *(data.names[a], *(x[a] for x in to_host(details)), family_advice("tweedie")),
        ),
    )


@light()
def _amounts(data: Counts, whole: Array) -> tuple[Array, ...]:
    """Whether each variable looks like amounts, its share of zeros, and its range above 0."""
    xp, (y, n, valid), bounds = namespace(data.counts), usable_counts(data), upper_bounds(data)
    seen = (n > 0) & (True if bounds is None else bounds < 0)
    positive = (some := seen & (y > 0)).sum(axis=0, dtype=y.dtype)
    zeros = 1 - divide(positive, seen.sum(axis=0, dtype=y.dtype))
    least, most = xp.where(some, y, np.inf).min(axis=0), y.max(axis=0)
    fractions = (some & (xp.abs(y - xp.round(y)) > 0.05 * xp.minimum(y, 1))).sum(axis=0)
    unlike = ((2 * fractions > positive) & (most > _SPAN * least)) | (least >= _GAP)
    return valid & whole & unlike & (zeros >= _ZEROS) & (positive >= _POSITIVE), zeros, least, most
