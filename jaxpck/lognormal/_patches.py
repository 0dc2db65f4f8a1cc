"""The counts in patches, each of which is one system for the solver."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from .._core.basics.arrays import (
    concrete,
    diagonal,
    divide,
    is_eager,
    namespace,
    outer,
    safe_sqrt,
    to_host,
)
from .._core.data.base import row_table_of, sites_of, table_of
from .._core.data.counts import Counts, semidefinite
from .._core.data.observations import sum_into
from .._core.runtime.chunks import DEFAULT_MEMORY, chunk_size, map_chunks, pad_with
from .._core.runtime.programs import light, size_class
from .._core.solving.solver import Slots

EXACT_VALUES = 2000
_PATCH_VALUES = 256
_MOST_FITTED = 128
_THINNING = 8
_PRIOR_CASES = 10.0
_MOST_CORRELATED = 0.95


class Layout(NamedTuple):
    """Which rows make up each patch: `(patches, size)` for each variable, padded with -1."""

    rows: tuple[Any, ...]

    @property
    def sizes(self) -> tuple[int, ...]:
        """The slots that each variable has in a patch."""
        return tuple(rows.shape[-1] for rows in self.rows)

    def cost(self, passes: int) -> dict[str, int]:
        """The size of a job that builds each patch's matrix so often, as a `program` takes it."""
        return {"work": passes * len(self.rows[0]) * sum(self.sizes) ** 2, "order": sum(self.sizes)}

    @property
    def variables(self) -> np.ndarray:
        """The variable of each slot."""
        return np.repeat(np.arange(len(self.rows), dtype=np.int32), self.sizes)


class Patch(eqx.Module):
    """`N` counts. The slots' values are the counts, and their noise is its correlation.

    Attributes:
        exposure: `(N,)`; 1 for padding.
        axes: the frame's, if the points are on the globe.
        joint: whether the noise has any correlation.
        distances: `(N, N)`, if they are kept for many uses.
        terms: `(N, p (1 + k))`, the design matrix of all the variables' means.
    """

    slots: Slots
    exposure: Array
    terms: Array
    axes: Array | None
    joint: bool = eqx.field(static=True)
    distances: Array | None = None

    @property
    def live(self) -> Array:
        """The slots that are not padding."""
        return self.slots.rows >= 0


def whole(data: Counts) -> Layout:
    """One patch of everything, which is exact."""
    rows: Any = sites_of(data).rows
    if is_eager(data):
        rows = [pad_with(x, size_class(len(x)), -1) for x in to_host(rows)]
    return Layout(tuple(x[None] for x in rows))


def is_small(data: Counts) -> bool:
    """Whether one patch is quick enough to be factorised hundreds of times."""
    return sites_of(data).size <= EXACT_VALUES


def partition(data: Counts) -> Layout:
    """Compact patches that hold every count once."""
    order, count = _ordered_sites(data)
    return _layout(data, np.array_split(order, count))


def for_likelihood(data: Counts) -> tuple[Layout, bool]:
    """Compact patches, and ever sparser, wider ones for long scales; and if any is left out."""
    order, count = _ordered_sites(data)
    groups, sampled = np.array_split(order, count), count > _MOST_FITTED
    groups, most = _evenly(groups, _MOST_FITTED), _MOST_FITTED
    while count > 1:
        step = min(_THINNING, count)
        order, count, most = order[::step], count // step, max(most // _THINNING, 1)
        groups += _evenly(np.array_split(order, count), most)
    return _layout(data, groups), sampled


def _evenly(groups: list[np.ndarray], most: int) -> list[np.ndarray]:
    return groups[:: math.ceil(len(groups) / most)]


def _ordered_sites(data: Counts) -> tuple[np.ndarray, int]:
    """Observed rows in the order of a k-d tree, whose halves and quarters are compact."""
    rows = np.concatenate([concrete(rows) for rows in sites_of(data).rows])
    used = np.unique(rows)
    order = used[KDTree(concrete(sites_of(data).points)[used]).indices]
    return order, 2 ** max(math.ceil(math.log2(len(rows) / _PATCH_VALUES)), 0)


def _layout(data: Counts, groups: list[np.ndarray]) -> Layout:
    result = []
    for rows in sites_of(data).rows:
        seen = np.zeros(len(data.counts), bool)
        seen[concrete(rows)] = True
        members = [group[seen[group]] for group in groups]
        padded = np.full((len(groups), max(1, *map(len, members))), -1, np.int32)
        for row, own in zip(padded, members, strict=True):
            row[: len(own)] = own
        result.append(padded)
    return Layout(tuple(result))


def noise_correlation(data: Counts) -> Array:
    """`(n, p, p)` correlations of the Poisson noise, which joint cases cause.

    With many cases that is `joint / sqrt(count_a count_b)` at each site, whatever the
    joint risk does. With few it shrinks to the correlation of the linear method.
    """
    xp = namespace(data.counts)
    table = table_of(data)
    identity = xp.eye(len(data.names), dtype=table.values.dtype)
    if data.joint is None:
        return identity + 0 * table.noise
    pooled = table.noise * outer(divide(1.0, safe_sqrt(diagonal(table.noise))))
    size = outer(xp.sqrt(table.values * table.weight + _PRIOR_CASES))
    repeats = sites_of(data).repeats
    joint = data.joint if repeats is None else sum_into(repeats.pool, data.joint)
    own = (xp.nan_to_num(joint) + _PRIOR_CASES * pooled) / size
    cross = xp.where(xp.isnan(joint), pooled, own) * (1 - identity) * outer(table.observed)
    return identity + _MOST_CORRELATED * semidefinite(cross / _MOST_CORRELATED, 1 + 0 * cross[:, 0])


@light()
def cut(data: Counts, columns: Array | None, layout: Layout) -> Patch:
    """The patches, stacked along a first axis."""
    xp, table, variables = namespace(data.counts), table_of(data), layout.variables
    counts = xp.where(row_table_of(data).observed, data.counts, 0)
    if (repeats := sites_of(data).repeats) is not None:
        counts = sum_into(repeats.pool, counts)
    design = xp.ones_like(counts[:, :1])
    design = design if columns is None else xp.column_stack([design, columns])
    rows = xp.concatenate(layout.rows, axis=1)
    live = (rows >= 0) & table.observed[rows, variables]
    membership = np.eye(len(layout.rows), dtype=design.dtype)[variables] * live[..., None]
    terms = (membership[..., None] * design[rows][:, :, None]).reshape(*rows.shape, -1)
    slots = Slots(
        table.points[rows].mT,
        counts[rows, variables] * live,
        noise_correlation(data)[rows, variables].mT,
        xp.where(live, rows, -1),
        None,
    )
    axes = None if table.axes is None else xp.broadcast_to(table.axes, (len(rows), 3, 3))
    return Patch(
        slots, xp.where(live, table.weight[rows, variables], 1), terms, axes, data.joint is not None
    )


def over_patches(function: Any, shared: Any, stacked: Any) -> Any:
    """`function(shared, one)` for each of the stacked patches, a chunk of them at a time."""
    count, size = jax.tree.leaves(stacked)[0].shape[0], stacked[0].exposure.shape[1]
    if count == 1:
        return map_chunks(function, shared, stacked, 1)
    most = chunk_size(100 * size**2, count, DEFAULT_MEMORY, 1)
    chunk = next(c for c in range(most, 0, -1) if count % c == 0)
    chunks = jax.tree.map(lambda x: x.reshape(-1, chunk, *x.shape[1:]), stacked)
    results = map_chunks(jax.vmap(function, (None, 0)), shared, chunks, count // chunk)
    return jax.tree.map(lambda x: x.reshape(count, *x.shape[2:]), results)
