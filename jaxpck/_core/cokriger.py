"""What every conditioned model can do: predict, and cross-validate."""

import abc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import is_concrete, is_eager, on_device
from .checks import as_positive, variable_index
from .chunks import DEFAULT_MEMORY, run_blocks
from .counts import Counts
from .data import Data
from .lmc import LMC
from .prediction import Prediction
from .status import Status, first_failure, raise_on_failure, warn
from .targets import Targets
from .validation import CrossValidation, HeldOut, as_folds, score


class Block(NamedTuple):
    """Results for a run of targets, in the user's units. They may be padded at the end."""

    mean: Any
    variance: Any
    wild: Any


class Engine(NamedTuple):
    """A function from points to their `Block`, and how many points to give it at once."""

    evaluate: Callable[[Any], Block]
    block: int


class Cokriger(eqx.Module):
    """A model conditioned on data. Make one with `condition` or `fit`.

    Attributes:
        model: the `LMC`.
        data: the `Counts` or `Measurements`.
        status: a `Status` code.
    """

    model: LMC
    data: Data
    status: Array

    @abc.abstractmethod
    def _engine(
        self, variable: int, variance: bool, count: int, memory: float, eager: bool
    ) -> Engine:
        """Prepare for `count` targets. Unless `eager`, they all come in one block."""

    @abc.abstractmethod
    def _hold_out(self, variable: int, folds: np.ndarray) -> HeldOut:
        """Predict each of a variable's values from those outside its fold."""

    def predict(
        self,
        targets: Any,
        variable: int | str = 0,
        variance: bool = True,
        *,
        memory: float = DEFAULT_MEMORY,
    ) -> Prediction:
        """Predict one variable's risk, or its value for measurements.

        Args:
            targets: `(m, d)` coordinates, or a `Grid`.
            variable: index or name.
            variance: False for the mean alone, which is several times faster.
            memory: the budget in bytes for working arrays; it sets the chunk size.
        """
        index = variable_index(variable, self.data.names)
        where = Targets.of(targets, self.data._sites.frame)
        memory = float(as_positive("memory", memory))
        if not where.size:
            nothing = on_device(np.zeros(0))
            return Prediction(nothing, nothing if variance else None, self.status)
        if not is_eager(self, where.source):
            engine = self._engine(index, variance, where.size, memory, eager=False)
            block = engine.evaluate(where.points(0, where.size))
            result = _finish(block, self.status, where.shape)
            raise_on_failure(result.status)
            return result
        out = np.empty((1 + bool(variance), where.size), self.model.sills.dtype)
        for start, values in self._blocks(where, index, variance, memory):
            out[:, start : start + values.shape[1]] = values
        mean, *rest = (jax.device_put(row.reshape(where.shape)) for row in out)
        return Prediction(mean, rest[0] if variance else None, self.status)

    def _blocks(
        self, where: Targets, variable: int, variance: bool, memory: float
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Each block's first target, and its mean and variance as rows on the host."""
        raise_on_failure(self.status)
        engine = self._engine(variable, variance, where.size, memory, eager=True)

        def work(start: int) -> tuple[int, np.ndarray]:
            points = where.points(start, min(start + engine.block, where.size))
            block = engine.evaluate(points)
            if np.asarray(block.wild)[: len(points)].any():
                raise_on_failure(Status.ILL_CONDITIONED)
            return start, np.stack(block[: 1 + bool(variance)])[:, : len(points)]

        negative = 0
        for start, values in run_blocks(work, range(0, where.size, engine.block)):
            negative += np.count_nonzero(values[0] < 0)
            yield start, values
        if negative and isinstance(self.data, Counts):
            warn(
                f"{negative:,} of {where.size:,} predicted rates are negative, and are left so. "
                "Cokriging is linear; only a log-Gaussian model of the risk rules them out."
            )

    def cross_validate(
        self, variable: int | str = 0, folds: Any = None, *, seed: int = 0
    ) -> CrossValidation:
        """Predict each observation of one variable without it.

        The other variables stay in place, at the held-out site too. The model and the
        overall rates that set the noise are not estimated again.

        Args:
            variable: index or name.
            folds: None to leave one out at a time, a number of random folds, or a fold
                label for each row of the data.
            seed: for random folds.
        """
        raise_on_failure(self.status)
        index = variable_index(variable, self.data.names)
        labels = as_folds(folds, self.data._sites.rows[index], len(self.data._sites.points), seed)
        result = score(self.data, index, self._hold_out(index, labels), self.status)
        if is_concrete(result):
            raise_on_failure(result.status)
        return result

    def __repr__(self) -> str:
        return f"Cokriger of {self.data!r}\n{self.model!r}"


@partial(jax.jit, static_argnames="shape")
def _finish(block: Block, status: Array, shape: tuple[int, ...]) -> Prediction:
    mean, variance, wild = jax.tree.map(lambda x: x[: np.prod(shape)].reshape(shape), block)
    status = first_failure((status != 0, status), (wild.any(), Status.ILL_CONDITIONED))
    mean, variance = jax.tree.map(lambda x: jnp.where(status == 0, x, jnp.nan), (mean, variance))
    return Prediction(mean, variance, status)
