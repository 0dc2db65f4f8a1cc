"""Whether one site decides a variogram, as an isolated outbreak does."""

from collections.abc import Iterator

import numpy as np
from scipy.special import gammainc, gammaincc

from ..._wording import LOG_GAUSSIAN, Message, Rows
from ..basics.arrays import is_concrete
from ..data.base import Data, sites_of
from ..data.counts import Counts, trend_of

# Of 30 normal values, one holds half the sum of squares about once in 4,500 samples.
_LEAST_SITES, _SHARE = 30, 0.5
_CHANCE = 1e-3  # that noise alone puts any site so far out


def dominant_sites(data: Data) -> Iterator[str]:
    """A warning for each count whose variation is mostly that of one site, beyond noise."""
    if not isinstance(data, Counts) or not is_concrete(data):
        return
    counted = np.where(np.isnan(data.counts), 0, np.asarray([data.counts, data.exposure], float))
    trend = 1 if trend_of(data) is None else np.asarray(trend_of(data), float)
    columns = np.array([*counted, counted[1] * trend])
    if (repeats := sites_of(data).repeats) is not None:
        rows, columns = columns, np.zeros_like(columns)
        np.add.at(columns.swapaxes(0, 1), np.asarray(repeats.place), rows.swapaxes(0, 1))
    for name, (counts, exposure, expected) in zip(
        data.names, np.moveaxis(columns, 2, 0), strict=True
    ):
        if (seen := expected > 0).sum() < _LEAST_SITES:
            continue
        counts, exposure, expected = counts[seen], exposure[seen], expected[seen]
        weight = 1 / (1 / expected + 1 / np.median(expected))  # of a pair with a typical site
        rates = counts / expected
        squares = weight * (rates - np.average(rates, weights=weight)) ** 2
        top = squares.argmax()
        count, due = counts[top], expected[top] * counts.sum() / expected.sum()
        tail = gammainc(count, due) if count > due else gammaincc(count + 1, due)  # Poisson's
        if squares[top] > _SHARE * squares.sum() and tail * len(counts) < _CHANCE:
            yield Message(
                "{}, with a count of {:,.10g} over an exposure of {:,.6g}, holds {:.0%} of the "
                "variation of {!r}. The variogram follows it, so away from the sites the map may "
                "be no better than the overall mean. Check that count. For counts at points, "
                "try {}.",
                Rows([np.flatnonzero(seen)[top]]),
                count,
                exposure[top],
                squares[top] / squares.sum(),
                name,
                LOG_GAUSSIAN,
            )
