"""A fitted kernel predictor."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.basics.aliases import Numbers, PyTree
from .._core.basics.arrays import is_concrete, known, numpy_for
from .._core.basics.status import is_one_result
from .._core.basics.text import tabulate
from .._core.data.base import Data
from .._core.data.observations import Observations
from .._core.data.sites import Sites
from .._core.methods.method import Method
from .._core.predictors.job import warn_widened
from .._core.predictors.planned import Plannable
from .._core.results.streaming import Engine, Evaluated, Request
from .._core.results.validation import HeldOut
from .._core.runtime.chunks import DEFAULT_MEMORY
from .._core.runtime.devices import local_mesh, replicate
from ._moments import Moments
from ._weighted import KernelSettings, RestatedValues, predict_tile, restate
from ._windows import KernelWindows, Reach

_BLOCK = 2**16


class Kernel(Method):
    """The kernel predictor as a `Method`: weighted means, in a window, of values pooled by place.

    Attributes:
        shares: `(p, p)` weight of each column's variable when the row's is predicted.
        bandwidth: `(p,)` radius of each variable's window.
        table: the values and their noise.
        trend: `(n, p)` trends at the sites, or `(1, p)` if they are constant.
        weight: `(n, p)` reliability of each value.
    """

    sites: Sites
    shares: Array
    bandwidth: Array
    table: Observations
    trend: Array
    weight: Array
    moments: Moments
    options: KernelSettings = eqx.field(static=True)

    def identity(self) -> PyTree:
        return self.shares, self.bandwidth, self.trend, self.moments, str(self.options)

    def sources(self, variable: int) -> RestatedValues:
        """The values of all the variables, restated as estimates of this one."""
        parts = self.table, self.trend, self.weight, self.moments, self.shares
        return restate(*parts, np.int32(variable), work=self.table.noise.size)

    def windows(self, variable: int) -> KernelWindows:
        """The windows over the sites that have any weight in this variable's prediction."""
        weight, shares = known(self.weight), known(self.shares)
        usable = None if weight is None or shares is None else weight @ shares[variable] > 0
        return KernelWindows(self.table.points, usable)

    def _reach(self, variable: int) -> Reach:
        xp = numpy_for(self.bandwidth)
        return Reach(xp.asarray(self.bandwidth)[variable], self.options.rank)

    def engine(self, request: Request) -> Engine:
        variable, options = request.variable, self.options._replace(variance=request.variance)
        mesh = local_mesh() if request.eager and request.targets.size > 4096 else None
        windows, reach = self.windows(variable), self._reach(variable)
        shared = replicate((self.moments, np.int32(variable), reach.distance), mesh)
        sources = replicate(self.sources(variable), mesh)
        limits: dict[str, Any] = {
            "squared": request.variance,
            "memory": request.memory,
            "mesh": mesh,
        }

        def evaluate(points: Numbers) -> Evaluated:
            mean, variance, widened, _ = windows.map(
                predict_tile, options, shared, sources, (points,), reach, **limits
            )
            return Evaluated(mean, variance, np.zeros(len(points), np.int8), widened)

        return Engine(evaluate, min(_BLOCK, int(request.memory) * _BLOCK // DEFAULT_MEMORY + 1))

    def hold_out(self, variable: int, folds: Any) -> HeldOut:
        table, reach = self.table, self._reach(variable)
        rows, labels = table.rows[variable], folds.astype(np.int32)
        sources = self.sources(variable)
        sources = sources._replace(fold=sources.fold.at[rows].set(labels))
        mean, variance, widened, shared = self.windows(variable).map(
            predict_tile,
            self.options._replace(variance=True, held_out=True),
            (self.moments, np.int32(variable), reach.distance),
            sources,
            (table.points[rows], labels, rows),
            reach,
            folds=(sources.fold, labels),
            squared=True,
        )
        if is_concrete(widened):
            warn_widened(np.count_nonzero(widened))
        return HeldOut(mean, variance, shared, jnp.int32(0)).by_row(self.sites, variable)


class KernelPredictor(Plannable):
    """A predictor by weighted means of all the variables. Make one with `nonparametric.fit`.

    Attributes:
        data: the `Counts` or `Measurements` that it was fitted to.
        status: a `Status` code, which is 0 if the fit succeeded.
    """

    data: Data
    status: Array
    _method: Kernel

    _record: ClassVar[None] = None
    _name: ClassVar[str] = "kernel"

    @property
    def shares(self) -> Array:
        """`(p, p)` weights of the variables, which follow from their correlations.

        Entry `[a, b]` is the weight of a value of variable `b`, relative to one of `a` itself, when
        `a` is predicted.
        """
        return self._method.shares

    @property
    def bandwidth(self) -> Array | None:
        """`(p,)` radius of each variable's window; None if the fit was given `neighbors`."""
        return None if self._method.options.rank else self._method.bandwidth

    @property
    def variances(self) -> Array:
        """`(p,)` variances of the risks or values about their trends, without the noise."""
        return self._method.moments.deviation**2

    @property
    def correlation(self) -> Array:
        """`(p, p)` correlations between the variables at one place."""
        return self._method.moments.correlation

    def __repr__(self) -> str:
        if not is_one_result(self, self.status):
            return eqx.tree_pformat(self)
        rank, first = self._method.options.rank, self.data.names[0]
        header = ["variable", "bandwidth", "variance", f"correlation with {first}", "share in it"]
        widths = (
            [f"{rank} sites"] * len(self.shares) if rank else np.asarray(self._method.bandwidth)
        )
        numbers = map(np.asarray, (self.variances, self.correlation[0], self.shares[0]))
        rows = map(list, zip(self.data.names, widths, *numbers, strict=True))
        title = f"Kernel predictor ({self._method.options.kernel}) of {self.data!r}"
        return f"{title}\n{tabulate([header, *rows])}"
