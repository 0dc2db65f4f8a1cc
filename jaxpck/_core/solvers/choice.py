"""The one place where a solver is chosen for a data set."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..basics.arrays import is_eager, namespace
from ..data.observations import Observations
from ..data.sites import Sites
from ..runtime.programs import light
from .blocks import Blocks, compact_blocks, nested_blocks, one_block
from .composite import Composite
from .dense import Dense, Nodes
from .solver import Values

# Up to so many values are one block.
EXACT_VALUES = 2000  # where they are factorised a few dozen times at most
EXACT_GAUSSIAN = 1000  # in a calibrated fit of Gaussian values
EXACT_COUNTS = 360  # for each variable, in a calibrated fit of a latent field
_EXACT_AREAS = 600  # of Gaussian values of areas, whose nodes multiply the work


class Sample(eqx.Module):
    """All that a likelihood depends on, besides the family and the parameters.

    Attributes:
        table: its values are the observations and its weights their exposures. Its noise is the
            solver's `C`, and is None if that is the identity.
        columns: `(n, k)` or `(n, p, k)` standardised terms of the means, besides the intercept.
        nodes: if the values are means over areas.
        intercepts: False if the means are known, and have been taken off the values.
    """

    table: Observations
    columns: Array | None = None
    nodes: Nodes | None = None
    intercepts: bool = eqx.field(static=True, default=True)


def exact_gaussian(nodes: Nodes | None, of_points: int = EXACT_VALUES) -> int:
    """The number of Gaussian values up to which they are one block."""
    return of_points if nodes is None else _EXACT_AREAS


def exact_counts(p: int, calibrated: bool) -> int:
    """The number of counts of `p` variables up to which they are one block."""
    return min(EXACT_COUNTS * p, EXACT_VALUES) if calibrated else EXACT_VALUES


def layout_for_fit(sites: Sites, sample: Sample, most: int, *others: Any) -> Blocks:
    """The blocks in which a model is estimated: one, if there are at `most` so many values.

    Args:
        others: the job's other inputs. If all are concrete, one block is padded to a size class.
    """
    if sites.size <= most:
        return one_block(sites.rows, is_eager(sites, sample, others))
    return nested_blocks(sites, _ties(sites, sample))


def layout_of_all(sites: Sites, sample: Sample, most: int, *others: Any) -> Blocks:
    """Blocks that hold every value once, for a posterior. The arguments are `layout_for_fit`'s."""
    if sites.size <= most:
        return one_block(sites.rows, is_eager(sites, sample, others))
    return compact_blocks(sites, _ties(sites, sample))


def _ties(sites: Sites, sample: Sample) -> Array | None:
    return None if sites.repeats is None else _row_keys(sample.table)


@light()
def _row_keys(table: Observations) -> Array:
    return namespace(table.values).hstack([table.values, table.weight])


@light()
def solver_for(sample: Sample, layout: Blocks) -> Composite:
    """The solver of a sample's values in these blocks."""
    table, (rows, variables) = sample.table, layout
    xp, p = namespace(table.values), table.values.shape[1]
    live = (rows >= 0) & table.observed[rows, variables]
    design = xp.full((*rows.shape, 1), sample.intercepts, table.values.dtype)
    if (columns := sample.columns) is not None:
        own = columns[rows] if columns.ndim == 2 else columns[rows, variables]
        design = xp.concatenate([design, own], axis=-1)
    members = (variables[..., None] == np.arange(p, dtype=np.int32)) & live[..., None]
    values = Values(
        observed=xp.where(live, table.values[rows, variables], 0),
        exposure=xp.where(live, table.weight[rows, variables], 1),
        rows=xp.where(live, rows, -1),
        variables=variables,
        terms=(members[..., None] * design[:, :, None]).reshape(*rows.shape, -1),
        noise=None if table.noise is None else table.noise[rows, variables],
        p=p,
    )
    axes = None if table.axes is None else xp.broadcast_to(table.axes, (len(rows), 3, 3))
    nodes = jax.tree.map(lambda x: x[rows], sample.nodes)
    width = rows.shape[1] * (1 if nodes is None else nodes.weights.shape[-1])
    return Composite(Dense(values, table.points[rows].mT, axes, nodes), width)
