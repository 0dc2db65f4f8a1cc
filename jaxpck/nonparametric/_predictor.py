"""A fitted kernel predictor."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import is_concrete, known
from .._core.chunks import DEFAULT_MEMORY
from .._core.data import Data
from .._core.devices import local_mesh, replicate
from .._core.predictor import Predictor, warn_widened
from .._core.streaming import Block, Engine, Request
from .._core.table import Table
from .._core.text import tabulate
from .._core.validation import HeldOut
from ._moments import Moments
from ._weighted import Options, Sources, predict_tile, restate
from ._windows import Reach, Windows

_BLOCK = 2**16


class KernelPredictor(Predictor):
    """Weighted means of all the variables' values. Make one with `nonparametric.fit`.

    Attributes:
        data: the `Counts` or `Measurements`.
        status: a `Status` code.
        shares: `(p, p)`; the weight of a value of each column's variable, beside one of
            the row's own, when the row's variable is predicted.
    """

    data: Data
    status: Array
    shares: Array
    _bandwidth: Array
    _table: Table
    _trend: Array
    _weight: Array
    _moments: Moments
    _options: Options = eqx.field(static=True)

    @property
    def bandwidth(self) -> Array | None:
        """`(p,)` radius of the window for each variable; None if it follows the neighbours."""
        return None if self._options.rank else self._bandwidth

    @property
    def variances(self) -> Array:
        """`(p,)` of the risks or values about their trends, without the noise."""
        return self._moments.deviation**2

    @property
    def correlation(self) -> Array:
        """`(p, p)` between the variables at one place."""
        return self._moments.correlation

    def _identity(self) -> Any:
        return self.data, self.shares, self._bandwidth, self._trend, self._moments

    def _sources(self, variable: int) -> Sources:
        parts = self._table, self._trend, self._weight, self._moments, self.shares
        return restate(*parts, np.int32(variable))

    def _windows(self, variable: int) -> Windows:
        """Over the sites that have a value with any weight in this variable's prediction."""
        weight, shares = known(self._weight), known(self.shares)
        usable = None if weight is None or shares is None else weight @ shares[variable] > 0
        return Windows(self._table.points, usable)

    def _reach(self, variable: int) -> Reach:
        xp = np if is_concrete(self._bandwidth) else jnp
        return Reach(xp.asarray(self._bandwidth)[variable], self._options.rank)

    def _engine(self, request: Request) -> Engine:
        variable, options = request.variable, self._options._replace(variance=request.variance)
        mesh = local_mesh() if request.eager and request.targets.size > 4096 else None
        windows, reach = self._windows(variable), self._reach(variable)
        shared = replicate((self._moments, np.int32(variable), reach.distance), mesh)
        sources = replicate(self._sources(variable), mesh)
        limits: dict[str, Any] = {
            "squared": request.variance,
            "memory": request.memory,
            "mesh": mesh,
        }

        def evaluate(points: Any) -> Block:
            mean, variance, widened, _ = windows.map(
                predict_tile, options, shared, sources, (points,), reach, **limits
            )
            return Block(mean, variance, np.zeros(len(points), np.int8), widened)

        return Engine(evaluate, min(_BLOCK, int(request.memory) * _BLOCK // DEFAULT_MEMORY + 1))

    def _hold_out(self, variable: int, folds: np.ndarray) -> HeldOut:
        table, reach = self._table, self._reach(variable)
        rows, labels = table.rows[variable], folds.astype(np.int32)
        sources = self._sources(variable)
        sources = sources._replace(fold=sources.fold.at[rows].set(labels))
        mean, variance, widened, shared = self._windows(variable).map(
            predict_tile,
            self._options._replace(variance=True, held_out=True),
            (self._moments, np.int32(variable), reach.distance),
            sources,
            (table.points[rows], labels, rows),
            reach,
            folds=(sources.fold, labels),
            squared=True,
        )
        if is_concrete(widened):
            warn_widened(np.count_nonzero(widened))
        return HeldOut(mean, variance, shared, jnp.int32(0))

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.status):
            return eqx.tree_pformat(self)
        rank, first = self._options.rank, self.data.names[0]
        header = ["variable", "bandwidth", "variance", f"correlation with {first}", "share in it"]
        widths = [f"{rank} sites"] * len(self.shares) if rank else np.asarray(self._bandwidth)
        numbers = map(np.asarray, (self.variances, self.correlation[0], self.shares[0]))
        rows = map(list, zip(self.data.names, widths, *numbers, strict=True))
        title = f"Kernel predictor ({self._options.kernel}) of {self.data!r}"
        return f"{title}\n{tabulate([header, *rows])}"
