"""Running a predictor over targets: in one traced call, or eagerly block by block.

A *block* is the targets that are predicted at once: a run of points, or whole rows of a grid. An
*engine* is a method's function from a block's points to their means and variances.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basics.aliases import Numbers, PyTree
from ..basics.arrays import float_dtype, namespace
from ..basics.status import first_failure, raise_on_failure
from ..runtime.chunks import run_blocks
from ..runtime.devices import across_processes
from ..runtime.progress import with_progress
from .prediction import Prediction
from .targets import Targets

TOLERANCE = 1e-6


class Request(NamedTuple):
    """A request for predictions: the targets, the variable, and the limits of the work.

    Attributes:
        variable: the index of the variable.
        variance: whether variances are wanted.
        memory: the budget of working memory, in bytes.
        eager: whether the call runs at once, block by block. Otherwise it is traced, and all the
            targets come in one block.
        tolerance: the error allowed for a grid, in standard deviations.
        together: the indices of several variables, if those are wanted in place of `variable`.
    """

    targets: Targets
    variable: int
    variance: bool
    memory: float
    eager: bool
    tolerance: float
    together: tuple[int, ...] = ()

    @property
    def variables(self) -> tuple[int, ...]:
        """The indices of all the variables that are wanted."""
        return self.together or (self.variable,)


class Evaluated(NamedTuple):
    """The mean and the variance of some targets in the user's units, and each target's status.

    `widened` flags the targets that had to look beyond their window, if there is one. For several
    variables together, each array has a last axis for them.
    """

    mean: Any
    variance: Any
    status: Any
    widened: Any = None

    @staticmethod
    def stacked(each: Sequence["Evaluated"]) -> "Evaluated":
        """Stack the results of several variables along a last axis."""
        return jax.tree.map(lambda *x: namespace(x).stack(x).T, *each)

    def of(self, position: int) -> "Evaluated":
        """One variable's results, out of several."""
        return jax.tree.map(lambda x: x[:, position], self)


Evaluate = Callable[[Any], Evaluated]


class Engine(NamedTuple):
    """A method's function from points to predictions, and the size of block that suits it.

    Attributes:
        evaluate: the function from any points to their `Evaluated`.
        block: the number of points that it should get at once.
        within: gives a quicker such function for some rows of the request's grid, from those rows
            and the mask of their kept cells.
    """

    evaluate: Evaluate
    block: int
    within: Callable[[slice, np.ndarray | None], Evaluate] | None = None

    @staticmethod
    def side_by_side(engines: Sequence["Engine"]) -> "Engine":
        """One engine from those of several variables. Its results have a last axis for them."""

        def joined(each: Sequence[Evaluate], points: Numbers) -> Evaluated:
            return Evaluated.stacked([evaluate(points) for evaluate in each])

        whole, block = partial(joined, [x.evaluate for x in engines]), engines[0].block
        return Engine(whole, block, lambda *cells: partial(joined, [x.at(*cells) for x in engines]))

    def at(self, rows: slice, kept: np.ndarray | None) -> Evaluate:
        """The function that evaluates the `kept` cells in these rows of the request's targets."""
        return self.evaluate if self.within is None else self.within(rows, kept)

    def in_blocks(self, points: np.ndarray) -> Evaluated:
        """Evaluate any number of points a block at a time, and join the results on the host."""
        parts = np.split(points, range(self.block, len(points), self.block))
        return jax.tree.map(lambda *x: np.concatenate(x), *map(self.evaluate, parts))

    def wrapped(self, outer: Callable[[Evaluate, Numbers], Evaluated]) -> "Engine":
        """An engine that calls `outer(evaluate, points)` in place of `evaluate(points)`."""
        whole = partial(outer, self.evaluate)
        return Engine(whole, self.block, lambda *cells: partial(outer, self.at(*cells)))


class Streamed(NamedTuple):
    """The results of one block, on the host.

    Attributes:
        where: the block's slice of the targets' first axis.
        values: a layer for each variable's mean, followed by any for their variances.
        unreached: the number of predicted means that are NaN.
        widened: the number of targets that had to look beyond their window.
    """

    where: slice
    values: np.ndarray
    unreached: int
    widened: int


def predict_traced(engine: Engine, request: Request, status: Array) -> Prediction:
    """Predict all the targets in one block, as part of the caller's traced computation."""
    return predict_each_traced(engine, request, status)[0]


def predict_each_traced(engine: Engine, request: Request, status: Array) -> list[Prediction]:
    """Predict all the targets in one traced block, with a `Prediction` for each variable wanted."""
    points, kept = request.targets.points(slice(None))
    if len(points):
        block = engine.at(slice(None), kept)(points)
    else:
        nothing = np.zeros((0, *np.shape(request.together or 0)), float_dtype())
        block = Evaluated(nothing, nothing, nothing.astype(np.int8))
    block = block if request.variance else block._replace(variance=None)
    cells = None if kept is None else np.flatnonzero(kept)
    each = map(block.of, range(len(request.together))) if request.together else [block]
    return [_assemble(x, status, cells, request.targets.shape) for x in each]


@partial(jax.jit, static_argnames="shape")
def _assemble(
    block: Evaluated, status: Array, cells: Numbers | None, shape: tuple[int, ...]
) -> Prediction:
    """A `Prediction` of this shape, with NaN outside the kept `cells` and throughout on failure."""
    status = first_failure((status != 0, status), (True, block.status.max(initial=0)))

    def place(values: Array) -> Array:
        if cells is not None:
            values = jnp.full(math.prod(shape), jnp.nan, values.dtype).at[cells].set(values)
        return jnp.where(status == 0, values, jnp.nan).reshape(shape)

    mean, variance = jax.tree.map(place, (block.mean, block.variance))
    return Prediction(mean, variance, status)


def stream_blocks(
    engine: Engine, request: Request, identity: Callable[[], PyTree], ahead: bool
) -> Iterator[Streamed]:
    """Yield the blocks' results in order, working on several threads, devices and processes.

    Args:
        identity: gives the arrays behind the predictor, for processes to compare.
        ahead: whether work goes on while the caller holds a result; see `run_blocks`.
    """
    targets, count, dtype = request.targets, len(request.variables), float_dtype()
    layers = (1 + request.variance) * count
    blocks, width = targets.blocks(engine.block), math.prod(targets.shape[1:])

    def work(block: slice) -> tuple[np.ndarray, np.ndarray]:
        # Every result has the shape of a full block, which is what processes can exchange.
        values = np.full((layers, blocks[0].stop * width), np.nan, dtype)
        points, kept = targets.points(block)
        if not len(points):
            return values, np.zeros(3, np.int32)
        result = engine.at(block, kept)(points)
        cells = slice(len(points)) if kept is None else np.flatnonzero(kept)
        for layer, part in zip(values.reshape(-1, count, values.shape[1]), result, strict=False):
            layer[:, cells] = part.T
        counts = np.isnan(result.mean).sum(), np.count_nonzero(result.widened)
        return values, np.array([result.status.max(), *counts], np.int32)

    def fingerprint() -> PyTree:
        ends = [targets.points(block)[0] for block in blocks[:1] + blocks[-1:]]
        return identity(), targets.identity(), ends, request[1:3], request[-2:]

    results = across_processes(partial(run_blocks, work, ahead=ahead), blocks, fingerprint)
    for block, (values, (status, *counts)) in zip(
        blocks, with_progress(results, len(blocks), "predicting"), strict=True
    ):
        raise_on_failure(status)
        values = values.reshape(layers, -1, *targets.shape[1:])[:, : block.stop - block.start]
        yield Streamed(block, values, *map(int, counts))
