"""The block composite likelihood, which takes blocks of values as independent given the mean.

A data set that one solver can take whole is a composite of one block, and is exact.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..basics.aliases import PyTree
from ..basics.arrays import namespace
from ..data.observations import sum_into
from ..model.lmc import LMC
from ..runtime.chunks import DEFAULT_MEMORY, chunk_size, in_batches, map_chunks
from ..runtime.devices import on_cpu
from .solver import Solver, Values

T = TypeVar("T")
_BATCHED = 64  # a CPU takes blocks of a greater width one by one, which spares it copies
COSTLY = 4e6  # a pass over the blocks is costly if it builds more numbers than this


class Composite(eqx.Module):
    """The blocks of a composite likelihood: solvers of equal size, stacked along a first axis.

    Attributes:
        blocks: one solver, each of whose arrays has a first axis for the block.
        width: the order of a matrix that takes as much memory as a block builds.
        model: the field's model, unless the blocks already hold its covariance.
    """

    blocks: Solver
    width: int = eqx.field(static=True)
    model: LMC | None = None

    def __len__(self) -> int:
        return len(self.values.rows)

    @property
    def values(self) -> Values:
        """The blocks' values, with a first axis for the block."""
        return self.blocks.values

    def cost(self, passes: int) -> dict[str, Any]:
        """The keywords that tell a `program` the size of a job of `passes` over the blocks."""
        work = passes * len(self) * self.width**2
        return {"work": work, "order": self.blocks.order, "tuning": self.blocks.tuning}

    @property
    def is_costly(self) -> bool:
        """Whether each pass takes so long that loops should stop at what a map can show."""
        return self.blocks.has_long_searches and len(self) * self.width**2 > COSTLY

    def prepared(self) -> "Composite":
        """The composite, ready for a loop over models. Many blocks keep nothing, to save memory."""
        return self._kept(lambda block: block.prepared()) if len(self) == 1 else self

    def under(self, model: LMC) -> "Composite":
        """The composite with this model. Many blocks build its covariance anew for each use."""
        if len(self) == 1:
            return self._kept(lambda block: block.under(model))
        return Composite(self.blocks, self.width, model)

    def map(self, function: Callable[..., T], shared: PyTree, *each: PyTree) -> T:
        """Call `function(block, shared, *items)` on every block, a few at a time, and stack.

        Args:
            shared: an argument that is the same for every block.
            each: arrays with a first axis for the block, which give its `items`.
        """

        def one(common: tuple[LMC | None, PyTree], item: tuple[PyTree, ...]) -> T:
            (model, shared), (block, *items) = common, item
            return function(block if model is None else block.under(model), shared, *items)

        common, stacked = (self.model, shared), (self.blocks, *each)
        if len(self) == 1 or (on_cpu() and self.width > _BATCHED):
            return map_chunks(one, common, stacked, None)
        most = chunk_size(100 * self.width**2, len(self), DEFAULT_MEMORY, 1)
        return in_batches(jax.checkpoint(partial(one, common)), stacked, most)

    def sum(self, function: Callable[..., T], shared: PyTree, *each: PyTree) -> T:
        """The sum of `map` over the blocks."""
        return summed_over_blocks(self.map(function, shared, *each))

    def only(self) -> Any:
        """The solver of a composite of one block."""
        return jax.tree.map(lambda x: x[0], self.blocks)

    def _kept(self, change: Callable[[Solver], Solver]) -> "Composite":
        """A composite of one block, which stores that block after a `change`."""
        block = change(self.only())
        return Composite(jax.tree.map(lambda x: jnp.asarray(x)[None], block), self.width)


def summed_over_blocks(tree: T) -> T:
    """Every array of a result of `Composite.map`, summed over the blocks."""
    return jax.tree.map(lambda x: x.sum(axis=0), tree)


def by_row(values: Values, cells: Array, n: int) -> Array:
    """Scatter `cells`, a number for each value, into an `(n, p)` table of the data's rows.

    No value may be in two blocks.
    """
    place = namespace(cells).maximum(values.rows, 0) * values.p + values.variables
    return sum_into(place.ravel(), (cells * values.live).ravel(), n * values.p).reshape(n, -1)
