"""The one place where a solver is chosen for a data set.

A *layout* says which values go into which block of a composite likelihood, and its class says which
solver takes them: `Blocks` go to `Dense`, `Panels` to `Kalman`, and `SiteBlocks` to `LowRank`. A
layout of one block is exact. `solver_for` fills a layout with the values of a `Sample`.

A *filter* is the Kalman solver. A *calibrated* fit is REML with priors.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..basics.aliases import PyTree
from ..basics.arrays import float_dtype, is_eager, namespace, without_gradient
from ..data.observations import Observations
from ..data.panel import Panel
from ..data.sites import Sites, used_rows
from ..model.lmc import LMC, factor_count
from ..model.markov import harmonics_for, state_size
from ..model.structures import Structure
from ..runtime.devices import available_memory
from ..runtime.programs import MOST_PADDED_VARIABLES, light
from .blocks import BLOCK_VALUES, Blocks, compact_blocks, is_sampled, nested_blocks, one_block
from .composite import COSTLY, Composite
from .dense import Dense, Nodes
from .kalman import Kalman
from .low_rank.site_blocks import SiteBlocks, are_sites_sampled
from .low_rank.solver import LowRank
from .panels import Panels, is_panel_sampled, panel_blocks, panel_sample, whole_panel
from .solver import Values
from .state_space import Series

# The greatest numbers of values that are taken as one block, and so exactly.
EXACT_VALUES = 2000  # where they are factorised a few dozen times at most
EXACT_GAUSSIAN = 1000  # in a calibrated fit of Gaussian values
EXACT_COUNTS = 360  # for each variable, in a calibrated fit of a latent field
_EXACT_FACTORS = 1440  # sites times factors, in a low-rank model
_EXACT_AREAS = 600  # Gaussian values of areas, whose nodes multiply the work

# A filter's work is `T n^3`, for `n` series at `T` times. It is quick up to this work, or up to
# about this many series at any number of times.
_QUICK_WORK, _QUICK_SERIES = 3e9, 250
_TRIAL_WORK = 2e7  # the work of a filter in which candidate structures are compared
_FEW_TIMES, _FEW_BLOCKS = 7, 16
_FILTER_COPIES = 3

Layout = Blocks | Panels | SiteBlocks
Markovian = Sequence[Structure] | None  # structures that a filter may be able to take


class Sample(eqx.Module):
    """All that a likelihood depends on, besides the family and the parameters.

    Attributes:
        table: the observations as its values, and their exposures as its weights. Its noise is the
            solver's noise matrix `C`, and is None if that is the identity.
        columns: `(n, k)` or `(n, p, k)` standardised terms of the means, besides the intercept.
        nodes: the points that stand for each area, if the values are means over areas.
        intercepts: False if the means are known, and have been taken off the values.
        at_most: `(n, p)` upper bounds, if any count is censored.
        added: `(n, p)` fractions of a case that a prior adds, if it adds any.
        short: whether all the bounds are known to be short intervals.
    """

    table: Observations
    columns: Array | None = None
    nodes: Nodes | None = None
    intercepts: bool = eqx.field(static=True, default=True)
    at_most: Array | None = None
    added: Array | None = None
    short: bool = eqx.field(static=True, default=False)


def exact_gaussian(nodes: Nodes | None, of_points: int = EXACT_VALUES) -> int:
    """The greatest number of Gaussian values in an exact fit: `of_points`, or fewer for areas."""
    return of_points if nodes is None else _EXACT_AREAS


def exact_counts(p: int, calibrated: bool) -> int:
    """The greatest number of counts of `p` variables that are taken as one block."""
    return min(EXACT_COUNTS * p, EXACT_VALUES) if calibrated else EXACT_VALUES


class Filterable(NamedTuple):
    """The sizes of a Kalman filter for some data and structures, by which its cost is judged.

    Attributes:
        panel: the data's rows, by time and series.
        state: the length of the state vector.
        harmonics: the number of Fourier harmonics that stand for a seasonal structure.
        values: the number of values, which is the order of the dense matrix that it replaces.
    """

    panel: Panel
    state: int
    harmonics: int
    values: int

    @staticmethod
    def of(sites: Sites, structures: Markovian, fitting: bool = False) -> "Filterable | None":
        """The filter's sizes, or None unless the sites have a panel and the model is Markov."""
        if structures is None or (panel := sites.panel) is None:
            return None
        harmonics = harmonics_for(structures, fitting)
        state = state_size(structures, len(panel.places), len(sites.rows), harmonics)
        return None if state is None else Filterable(panel, state, harmonics, sites.size)

    @property
    def is_cheaper(self) -> bool:
        """Whether one pass is less work than factorising one matrix of all the values."""
        work = 10 * self.panel.rows.size * (self.state + len(self.panel.places)) ** 2
        return work < self.values**3

    @property
    def beats_dense(self) -> bool:
        """Whether the filter also repays its longer compilation."""
        return self.is_cheaper and self.values > EXACT_GAUSSIAN

    @property
    def is_quick(self) -> bool:
        """Whether dozens of passes are affordable, as a fit or a posterior takes them."""
        times, series = self.panel.rows.shape
        most = max(_QUICK_WORK, _QUICK_SERIES**2 * self.values)
        return self.is_cheaper and times * series**3 <= most and self.bytes < available_memory()

    @property
    def is_costly(self) -> bool:
        """Whether a search takes so long that none is made for a summary's sake."""
        return _width(*self.panel.rows.shape) ** 2 > COSTLY

    @property
    def is_long(self) -> bool:
        """Whether blocks of whole series pay: there are many times, and most cells have a value."""
        return len(self.panel.times) > _FEW_TIMES and self.panel.rows.size < 2 * self.values

    @property
    def bytes(self) -> float:
        """An upper estimate of the filter's memory, in bytes."""
        numbers = self.panel.rows.size * (self.state + len(self.panel.places))
        return _FILTER_COPIES * (numbers + 4 * self.state**2) * float_dtype().itemsize

    def whole(self, times: int = 0) -> Panels:
        """The layout of one filter for all the values, padded to at least so many times."""
        return Panels(whole_panel(self.panel, times), self.harmonics)


def markovian(model: LMC) -> Markovian:
    """A model's structures, unless its covariance is no sum of them."""
    return None if model.exponentiated else model.structures


def filter_for_all(sites: Sites, structures: Markovian) -> Filterable | None:
    """The filter that takes the place of one matrix of all the values, if any does."""
    found = Filterable.of(sites, structures)
    return found if found is not None and found.beats_dense else None


def factor_rows(sites: Sites, rank: int) -> int:
    """The order of the low-rank solver's matrix: the number of used sites times the `rank`."""
    return rank * len(used_rows(sites))


def prefers_factors(sites: Sites, structures: Markovian, rank: int) -> bool:
    """Whether a model with this rank is best kriged by one matrix of its factors, not a filter."""
    found = filter_for_all(sites, structures) if rank else None
    if found is None:
        return bool(rank)
    return not found._replace(values=factor_rows(sites, rank)).beats_dense


def layout_for_fit(sites: Sites, sample: Sample, most: int, model: LMC, *others: PyTree) -> Layout:
    """The blocks in which a model is estimated. Many blocks may be only a sample of the data.

    Args:
        most: the greatest number of values for one dense matrix. More are still one block if a
            Kalman filter or the low-rank solver takes them quickly.
        others: the job's other inputs. If all are concrete, one block is padded to a size class.
    """
    return _layout(
        sites, sample, most, markovian(model), factor_count(model), True, (model, others)
    )


def layout_of_all(
    sites: Sites, sample: Sample, most: int, structures: Markovian, *others: PyTree, rank: int = 0
) -> Layout:
    """Blocks that hold every value exactly once, as a posterior needs.

    Args:
        most: the greatest number of values for one dense matrix.
        structures: the model's structures, or None to rule out a Kalman filter.
        others: the job's other inputs. If all are concrete, one block is padded to a size class.
        rank: the number of the model's factors, if it has low rank.
    """
    return _layout(sites, sample, most, structures, rank, False, others)


def _layout(
    sites: Sites,
    sample: Sample,
    most: int,
    structures: Markovian,
    rank: int,
    fitting: bool,
    others: PyTree,
) -> Layout:
    """Choose the layout: low-rank blocks, one filter, one matrix, filters, or dense blocks."""
    if rank and sample.nodes is None and not sample.table.linked:
        if sites.size <= most or factor_rows(sites, rank) <= _EXACT_FACTORS:
            return SiteBlocks.whole(sites, rank)
        return SiteBlocks.cut(sites, _ties(sites, sample), rank, fitting)
    found = Filterable.of(sites, structures, fitting)
    if found is not None and (found.beats_dense if sites.size <= most else found.is_quick):
        return found.whole()
    if sites.size <= most:
        few = len(sites.rows) <= MOST_PADDED_VARIABLES
        return one_block(sites.rows, few and is_eager(sites, sample, others))
    if found is not None and found.is_long:
        return Panels(panel_blocks(sites, found.panel, fitting), found.harmonics)
    return (nested_blocks if fitting else compact_blocks)(sites, _ties(sites, sample))


def leaves_values_out(sites: Sites, layout: Layout) -> bool:
    """Whether the blocks of a fit are only a sample of the data."""
    if len(layout.rows) == 1:
        return False
    if isinstance(layout, Panels):
        return sites.panel is not None and is_panel_sampled(sites.panel)
    if isinstance(layout, SiteBlocks):
        return are_sites_sampled(sites, layout.rank)
    return is_sampled(sites)


def has_whole_likelihood(sites: Sites, structures: Markovian, rank: int) -> bool:
    """Whether the likelihood of all the values together is quickly worked out."""
    if rank:
        return factor_rows(sites, rank) <= EXACT_VALUES
    found = filter_for_all(sites, structures)
    return sites.size <= EXACT_VALUES or (found is not None and not found.is_costly)


def layout_for_trials(sites: Sites, sample: Sample, layout: Layout) -> Layout:
    """A part of a fit's layout, in which several models can be fitted and compared."""
    if not isinstance(layout, Panels):
        return layout if len(layout.rows) <= _FEW_BLOCKS else few_blocks(sites, sample)
    assert sites.panel is not None
    times, series = sites.panel.rows.shape
    count = min(max(round((_TRIAL_WORK / times) ** (1 / 3)), 8 * len(sites.rows)), series)
    points, weight = without_gradient((sites.points, sample.table.weight))
    return Panels(panel_sample(sites.panel, points, weight, count), layout.harmonics)


def few_blocks(sites: Sites, sample: Sample) -> Blocks:
    """A small sample of the `nested_blocks`, for comparing models and for leave-one-out errors."""
    return nested_blocks(sites, _ties(sites, sample), BLOCK_VALUES, _FEW_BLOCKS)


def _width(times: int, series: int) -> int:
    """The `Composite.width` of a filter."""
    return series * math.isqrt(4 * times)


def _ties(sites: Sites, sample: Sample) -> Array | None:
    """Keys that order the rows of one place by their data; None if no rows share a place."""
    return None if sites.repeats is None else _row_keys(sample.table, sample.at_most)


@light()
def _row_keys(table: Observations, at_most: Array | None) -> Array:
    bounds = [] if at_most is None else [at_most]
    return namespace(table.values).hstack([table.values, table.weight, *bounds])


@light()
def solver_for(sample: Sample, layout: Layout) -> Composite:
    """The composite solver that holds a sample's values in the blocks of a layout."""
    table, rows, variables = sample.table, layout.rows, layout.variables
    xp, p = namespace(table.values), table.values.shape[1]
    live = (rows >= 0) & table.observed[rows, variables]
    design = xp.full((*rows.shape, 1), sample.intercepts, table.values.dtype)
    if (columns := sample.columns) is not None:
        own = columns[rows] if columns.ndim == 2 else columns[rows, variables]
        design = xp.concatenate([design, own], axis=-1)
    members = (variables[..., None] == np.arange(p, dtype=np.int32)) & live[..., None]
    noise = table.noise
    if noise is not None:
        diagonal = isinstance(layout, SiteBlocks)
        noise = noise[rows, variables, variables][..., None] if diagonal else noise[rows, variables]
    values = Values(
        observed=xp.where(live, table.values[rows, variables], 0),
        exposure=xp.where(live, table.weight[rows, variables], 1),
        rows=xp.where(live, rows, -1),
        variables=xp.asarray(variables),
        terms=(members[..., None] * design[:, :, None]).reshape(*rows.shape, -1),
        noise=noise,
        p=p,
        short=sample.short,
        at_most=jax.tree.map(lambda x: xp.where(live, x[rows, variables], -1), sample.at_most),
        added=jax.tree.map(lambda x: xp.where(live, x[rows, variables], 0), sample.added),
    )
    axes = None if table.axes is None else xp.broadcast_to(table.axes, (len(rows), 3, 3))
    if isinstance(layout, SiteBlocks):
        solver = LowRank(values, table.points[layout.sites].mT, axes, layout.rank, layout.repeats)
        return Composite(solver, max(solver.order, math.isqrt(values.terms[0].size)))
    if isinstance(layout, Panels):
        _, own, places, times = layout.stacked
        kinds = (own[..., None] == np.arange(p, dtype=np.int32)).astype(design.dtype)
        series = Series(table.points[places, :-1].mT, kinds, axes)
        when = xp.broadcast_to(table.points[times, -1], (len(rows), len(times)))
        return Composite(
            Kalman(values, series, when, layout.harmonics),
            _width(len(times), places.shape[1]),
        )
    nodes = jax.tree.map(lambda x: x[rows], sample.nodes)
    width = rows.shape[1] * (1 if nodes is None else nodes.weights.shape[-1])
    return Composite(Dense(values, table.points[rows].mT, axes, nodes), width)
