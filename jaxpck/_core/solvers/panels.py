"""Layouts of a panel's series in Kalman filters: all in one, blocks of nearby ones, or a few.

A *series* is one variable at one place, and a *panel* is the table of `T` times by `n` series.
"""

import math
from dataclasses import replace

import equinox as eqx
import numpy as np
from jax import Array

from ..basics.arrays import divide, namespace, on_host_if_concrete, without_gradient
from ..data.panel import Panel
from ..data.sites import Sites
from ..runtime.programs import light
from .blocks import BLOCK_VALUES, MOST_BLOCKS, compact_blocks, nested_blocks

BLOCK_SERIES = 32
_SEEDS = 4  # about one in so many of a sample's places is a seed, chosen by its weight alone


class Panels(eqx.Module):
    """The layout for Kalman filters: panels of equal size at the same times, one for each block.

    Attributes:
        stacked: the panels, in which every array but the times has a first axis for the block.
        harmonics: the number of Fourier harmonics that stand for a seasonal structure.
    """

    stacked: Panel
    harmonics: int = eqx.field(static=True)

    @property
    def rows(self) -> Array:
        """The `(blocks, T n)` rows of the data, time by time, and -1 where there is no value."""
        return _flattened(self.stacked)[0]

    @property
    def variables(self) -> Array:
        """The `(blocks, T n)` index of each value's variable."""
        return _flattened(self.stacked)[1]


def _flattened(panel: Panel) -> tuple[Array, Array]:
    rows, variables = on_host_if_concrete((panel.rows, panel.variables))
    return rows.reshape(len(rows), -1), namespace(variables).tile(variables, rows.shape[1])


@light("count")
def whole_panel(panel: Panel, count: int) -> Panel:
    """All the series as one block, with empty times added if there are fewer than `count`."""
    xp, missing = namespace(panel), max(count - len(panel.times), 0)
    rows = xp.pad(panel.rows, [(0, missing), (0, 0)], constant_values=-1)
    times = xp.pad(panel.times, (0, missing), mode="edge")
    return Panel(rows[None], panel.variables[None], panel.places[None], times)


def panel_blocks(sites: Sites, panel: Panel, for_fit: bool) -> Panel:
    """Blocks of nearby series, at all their times.

    For a fit they are `nested_blocks`, with about twice as many values as dense ones may have.
    """
    series = _series_as_sites(sites, panel)
    if not for_fit:
        return _taken(panel, compact_blocks(series, None, BLOCK_SERIES).rows)
    return _taken(panel, nested_blocks(series, None, BLOCK_SERIES, _most_blocks(panel)).rows)


def is_panel_sampled(panel: Panel) -> bool:
    """Whether the `panel_blocks` of a fit leave some of the series out."""
    return len(panel.places) > _most_blocks(panel) * BLOCK_SERIES


def _most_blocks(panel: Panel) -> int:
    most = math.ceil(2 * MOST_BLOCKS * BLOCK_VALUES / BLOCK_SERIES / len(panel.times))
    return min(max(most, 4), MOST_BLOCKS)


@light()
def _series_as_sites(sites: Sites, panel: Panel) -> Sites:
    """The series' places as sites in space alone, so that a k-d tree can cut them into blocks."""
    points = without_gradient(sites.points)[panel.places, :-1]
    rows = namespace(points).arange(len(points), dtype=np.int32)
    return Sites(replace(sites.frame, clock=None), points, (rows,), None, None, None)


@light("count")
def panel_sample(panel: Panel, points: Array, weight: Array, count: int) -> Panel:
    """One block of `count` series: the heaviest few, as *seeds*, and heavy ones near those.

    The seeds say most about what all places share, and close pairs about what they do not. So the
    other series are ranked by their weight over their distance from the nearest seed.

    Args:
        points: `(rows, d)` coordinates of the data, with the time last.
        weight: `(rows, p)` weight of each value, such as its exposure.
    """
    xp, places = namespace(weight), points[panel.places, :-1]
    totals = xp.where(panel.rows >= 0, weight[panel.rows, panel.variables], 0).sum(axis=0)
    shares = divide(totals, weight.sum(axis=0)[panel.variables])
    seeds = places[xp.argsort(-shares, stable=True)[: max(count // _SEEDS // weight.shape[1], 2)]]
    distances = xp.sqrt(xp.square(places[:, None] - seeds).sum(axis=-1).min(axis=1))
    chosen = xp.argsort(distances / shares, stable=True)[:count]
    return _of_series(panel, xp.sort(chosen)[None])


def _of_series(panel: Panel, series: Array) -> Panel:
    """The stacked panels of `(blocks, n)` series, of which -1 is padding."""
    rows = namespace(series).where(series >= 0, panel.rows[:, series], -1).swapaxes(0, 1)
    return Panel(rows, panel.variables[series], panel.places[series], panel.times)


_taken = light()(_of_series)
