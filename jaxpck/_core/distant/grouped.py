"""A problem's values as group means, and the generalised least squares of all of them.

The likelihood is a product over blocks of nearby places. Each block is taken given the blocks
before it in the tree's order, the near ones singly and the distant ones as group means (Vecchia
1988; Stein, Chi and Welty 2004). Its share of `X' S^-1 X` is that of itself with those, less theirs
alone. Here `z` holds the values, `X` is the design matrix of their means, and `S` their covariance.
"""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basics.arrays import is_eager, on_device, on_host_if_concrete
from ..data.observations import Observations
from ..model.lmc import LMC
from ..model.markov import harmonics_for
from ..runtime.chunks import (
    DEFAULT_MEMORY,
    chunk_size,
    in_batches,
    in_chunks,
    in_parallel_calls,
    map_chunks,
)
from ..runtime.devices import on_cpu
from ..runtime.programs import light, program
from ..solvers.kalman import Kalman
from .atlas import Atlas
from .groups import GroupMeans, group_means, semivariances
from .tree import Boxes, Cut

_BLOCK, _GIVEN = 64, 48  # places in a block, and the least number of groups that it is given


class Grouped(eqx.Module):
    """A data set's group means with their model, from which the solver of any cut is built.

    Attributes:
        means: the mean values of every node of the tree.
        model: the covariance model, in the units of the values.
        times: `(T,)` the filter's times; one 0 if the data have none.
        axes: `(3, 3)` directions of east, north and up, if the points are on the globe.
        within: the products of the rows' departures from their place's mean.
        harmonics: the number of Fourier harmonics that stand for a seasonal structure.
        ordinary: whether the means are unknown.
    """

    means: GroupMeans
    model: LMC
    times: Array
    axes: Array | None
    within: Array
    harmonics: int = eqx.field(static=True)
    ordinary: bool = eqx.field(static=True)

    @staticmethod
    def of(atlas: Atlas, table: Observations, model: LMC, ordinary: bool) -> "Grouped":
        """The group means of a table's values, summed up the atlas's tree."""
        harmonics = harmonics_for(model.structures)
        cells, within = atlas.cells_of(table)
        floor = on_host_if_concrete(semivariances(model, on_device([atlas.spacing]), work=0))[0]
        timed = table.points.shape[1] > cells.points.shape[1]
        times = _times(table.points, atlas.time_rows) if timed else on_device([0.0])
        return Grouped(
            group_means(cells, floor), model, times, table.axes, within, harmonics, ordinary
        )

    def solver(self, cut: Cut) -> Kalman:
        """The filter of one cut's `(n,)` series, under the model."""
        return self.means.solver(
            cut, self.model, self.times, self.axes, self.harmonics, self.ordinary
        )

    def numbers(self, series: int) -> int:
        """The rough count of numbers in the factorisation of a cut with so many `series`."""
        state = series * (len(self.model.structures) if len(self.times) > 1 else 0)
        return len(self.times) * series * (series + state) + 4 * (series + state) ** 2

    def cost(self, cuts: int, series: int, targets: int = 0) -> dict[str, Any]:
        """The keywords that tell a `program` the size of a job of so many cuts and targets."""
        work = cuts * self.numbers(series) + targets * series * len(self.times)
        return {"work": work, "tuning": "lean"}

    def batch(self, series: int, count: int, memory: float = DEFAULT_MEMORY) -> int:
        """The number of cuts, out of `count`, to factorise at once. A CPU takes them one by one."""
        item_bytes = 3 * self.numbers(series) * self.times.dtype.itemsize
        return 1 if on_cpu() else chunk_size(item_bytes, count, memory, 1)

    def products(self, atlas: Atlas) -> Array:
        """The products `[z, X]' S^-1 [z, X]` of all the values, by Vecchia's approximation."""
        joint, given = _conditionals(atlas)
        batch = self.batch(joint.nodes.shape[1], len(joint.nodes))
        call = partial(_increments, self, **self.cost(*joint.nodes.shape))
        chunks = jax.tree.map(partial(in_chunks, size=batch), (joint, given))
        found = in_parallel_calls(call, chunks, is_eager(self))
        return _total(found, self.within, len(joint.nodes))


@light()
def _times(points: Array, rows: Array) -> Array:
    return points[rows, -1]


def _conditionals(atlas: Atlas) -> tuple[Cut, Cut]:
    """Two cuts for each block: of the places up to its last, with and without its own."""
    tree, p = atlas.tree, atlas.tree.present.shape[1]
    blocks = tree.level_of(_BLOCK)
    start, size = tree.first[blocks], tree.size[blocks]
    boxes = Boxes(tree.low.T[blocks], tree.high.T[blocks], np.zeros(len(blocks)))
    given = _GIVEN + len(tree.order).bit_length()
    joint = tree.cut(boxes, 16 * -(-p * (int(size.max()) + given) // 16), start + size)
    earlier = np.where(tree.first[joint.nodes] < start[:, None], joint.nodes, 0)
    order = np.argsort(earlier == 0, axis=1, kind="stable")
    width = 16 * (int((earlier > 0).sum(axis=1).max()) // 16 + 1)
    taken = (np.take_along_axis(x, order[:, :width], axis=1) for x in (earlier, joint.variables))
    return joint, Cut(*taken)


@program(doing="estimating the means")
def _increments(grouped: Grouped, chunks: tuple[Cut, Cut], used: Array) -> Array:
    """Each block's share of the products: those of its cut with its own places, less without."""

    def products(grouped: Grouped, cut: Cut) -> Array:
        solver = grouped.solver(cut)
        values = solver.values
        return solver.evidence(values.exposure, jnp.column_stack([values.observed, values.terms]))[
            1
        ]

    def chunk(grouped: Grouped, cuts: tuple[Cut, Cut]) -> Array:
        def increment(cuts: tuple[Cut, Cut]) -> Array:
            return products(grouped, cuts[0]) - products(grouped, cuts[1])

        return in_batches(increment, cuts, len(cuts[0].nodes))

    return map_chunks(chunk, grouped, chunks, used)


@light("count")
def _total(increments: Array, within: Array, count: int) -> Array:
    return increments.reshape(-1, *within.shape)[:count].sum(axis=0) + within
