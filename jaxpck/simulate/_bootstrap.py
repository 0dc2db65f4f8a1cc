"""The parametric bootstrap, for the uncertainty that comes from estimating the model.

A replicate's *cells* are its simulated data: the values, or the counts with their joint counts.
"""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.basics.aliases import PyTree
from .._core.basics.arrays import (
    concrete,
    diagonal,
    divide,
    float_dtype,
    full_precision,
    is_concrete,
    outer,
)
from .._core.basics.checks import as_count, as_level, require_type
from .._core.basics.messages import warn
from .._core.covariates.encoding import CovariatesLike
from .._core.data.base import Data, row_table_of, sites_of
from .._core.data.counts import Counts
from .._core.fitting.linear import LinearFit
from .._core.methods.from_all import MATRICES, require_room
from .._core.model.lmc import (
    LMC,
    covariance_between,
    factor_count,
    is_anisotropic,
    is_calibrated,
    oriented,
    with_estimation,
)
from .._core.predictors.cokriger import Cokriger, kriging_of
from .._core.predictors.predictor import Predictor, job_for, name_of
from .._core.results.prediction import Prediction, placed, variance_of
from .._core.results.streaming import predict_traced
from .._core.runtime.chunks import DEFAULT_MEMORY, chunk_size, in_batches, in_chunks
from .._core.runtime.devices import on_cpu, require_memory
from .._core.runtime.linalg import eigh
from .._core.runtime.programs import program, run_loop
from .._core.space.grid import TargetsLike
from .._core.variography.defaults import Binning
from .._limits import require_allowed, require_timeless
from ._counts import counts
from ._roots import small_root

_LEAST_LEVEL = 0.05  # of the overall rate, where a linear drift falls below it
_FIT_MATRICES = 16
_ROOT_MATRICES = 7  # dense matrices that the eigendecomposition over all places and variables takes


class Bootstrap(eqx.Module):
    """Models refitted to data simulated from a fitted model. Make one with `bootstrap`.

    Attributes:
        models: an `LMC` whose arrays have a leading axis of replicates.
        failed: `(replicates,)` flags of the refits that failed, and are left out of every result.
    """

    models: LMC
    failed: Array
    _cokriger: Cokriger
    _cells: PyTree

    def sill_interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Percentile intervals for the partial sills.

        Args:
            level: the confidence level, between 0 and 1.

        Returns:
            The lower and the upper bounds, each `(k, p, p)`.
        """
        return self._percentiles(self.models.sills, level)

    def scale_interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Percentile intervals for the structures' scales.

        Args:
            level: the confidence level, between 0 and 1.

        Returns:
            The lower and the upper bounds, each `(k,)`, in units of distance; 0 for a nugget.
        """
        zero = jnp.zeros_like(self.models.sills[:, 0, 0, 0])
        scales = [zero if s.scale is None else s.scale for s in self.models.structures]
        return self._percentiles(jnp.stack(scales, axis=1), level)

    def predict(
        self, targets: TargetsLike, variable: int | str = 0, *, drift: CovariatesLike | None = None
    ) -> Prediction:
        """Predict with the fitted model, with a variance that includes estimating that model.

        In a replicate, the squared error is the kriging variance plus the squared shift that
        refitting causes. The fitted variance is scaled by the mean ratio of that to the variance
        which the refitted model claims, so that `interval` is calibrated.

        Args:
            targets: `(m, d)` coordinates, or a `Grid`.
            variable: the index or the name of the variable.
            drift: each target's drift terms, if the data have any.

        Returns:
            A `Prediction` with the fitted model's mean, and the scaled variance.
        """
        cokriger = self._cokriger
        job = job_for(cokriger, targets, variable, drift=drift)
        batch = _batch(cokriger.data, len(self.failed), job.request.targets.size)
        plain = job.predict()
        request = job.request._replace(eager=False, memory=job.request.memory / 2 / batch)

        def predict(model: LMC, data: Data) -> Prediction:
            other = kriging_of(cokriger).again(model, data)
            return predict_traced(other.engine(request), request, other.status)

        def ratio(model: LMC, cells: PyTree, failed: Array) -> tuple[Array, Array]:
            data = _with_cells(cokriger.data, cells)
            true, refitted = (
                predict(with_estimation(cokriger.model, None), data),
                predict(model, data),
            )
            good = ~failed & (true.status == 0) & (refitted.status == 0)
            error = variance_of(true) + jnp.square(refitted.mean - true.mean)
            return jnp.where(good, divide(error, variance_of(refitted)), 0), good.astype(jnp.int32)

        def add(totals: tuple[Array, Array], items: PyTree) -> tuple[tuple[Array, Array], None]:
            found = in_batches(lambda x: ratio(*x), items, batch)
            return jax.tree.map(lambda x, y: x + y.sum(axis=0, dtype=x.dtype), totals, found), None

        failed = jnp.pad(self.failed, (0, -len(self.failed) % batch), constant_values=True)
        items = jax.tree.map(partial(in_chunks, size=batch), (self.models, self._cells, failed))
        start = jnp.zeros_like(plain.mean), jnp.int32(0)
        (ratios, count), _ = run_loop(jax.lax.scan, add, start, items)
        result = type(plain)(plain.mean, variance_of(plain) * ratios / count, plain.status)
        return placed(result, job.place)

    def _percentiles(self, values: Array, level: float) -> tuple[Array, Array]:
        tail = (1 - as_level(level)) / 2
        kept = jnp.where(self.failed.reshape(-1, *[1] * (values.ndim - 1)), jnp.nan, values)
        lower, upper = jnp.nanquantile(kept, jnp.array([tail, 1 - tail], values.dtype), axis=0)
        return lower, upper


def bootstrap(
    key: Array,
    cokriger: Cokriger,
    replicates: int = 200,
    refit: Callable[[Data], LMC] | None = None,
) -> Bootstrap:
    """Simulate data from the fitted model at the same sites, and fit each set again.

    Measurements are Gaussian. Counts are Poisson, from log-Gaussian risks with the model's
    covariance and the data's overall rates or drift, and keep their joint part.

    Args:
        key: a JAX random key.
        cokriger: the result of `jaxpck.fit` or `jaxpck.condition`.
        replicates: the number of data sets to simulate.
        refit: a function from data to a model; give it if the original fit had other than the
            default bins and weights. By default the same structures are fitted, with calibration if
            the model had it.

    Returns:
        A `Bootstrap`, which gives intervals for the parameters, and predictions.
    """
    if isinstance(cokriger, Predictor):
        require_allowed(name_of(cokriger), "the bootstrap")
    require_type("cokriger", cokriger, Cokriger, "the result of condition or fit")
    data, model = cokriger.data, cokriger.model
    sites = sites_of(data)
    require_timeless("the bootstrap", sites.frame.clock)
    if factor_count(model):
        raise ValueError("the bootstrap refits variograms, so it does not go with a model's rank")
    first = np.arange(len(sites.points)) if sites.repeats is None else concrete(sites.repeats.place)
    places, place = np.unique(first, return_inverse=True)
    cells = len(places) * len(data.names) / sites_of(data).size
    advice = "The bootstrap simulates all the sites together: use a subset."
    require_room(data, None, MATRICES + _ROOT_MATRICES * cells**2, advice)
    binning, means = Binning(anisotropic=is_anisotropic(model)), kriging_of(cokriger).problem.means

    def by_default(data: Data) -> LMC:
        choices = LinearFit(model.structures, binning, means, model.exponentiated)
        return choices.run(data, is_calibrated(model)).model

    refit = refit or by_default
    order = len(places) * len(data.names)
    level, root = _field_root(model, data, places, work=10 * order**2, order=order)

    def replicate(index: Array) -> tuple[LMC, PyTree]:
        cells = _simulate(jax.random.fold_in(key, index), data, level, root, place)
        return refit(_with_cells(data, cells)), cells

    needed = as_count("replicates", replicates) * sites_of(data).size * float_dtype().itemsize
    require_memory(needed, f"{replicates:,} replicates", "ask for fewer")
    indices = jnp.arange(replicates, dtype=jnp.int32)
    models, cells = run_loop(in_batches, replicate, indices, _batch(data, replicates))
    failed = ~jnp.isfinite(models.sills).all(axis=(1, 2, 3))
    if is_concrete(failed) and failed.any():
        warn(f"{int(failed.sum())} of {replicates} bootstrap fits failed, and are left out")
    return Bootstrap(models, failed, cokriger, cells)


def _batch(data: Data, replicates: int, targets: int = 0) -> int:
    """The number of replicates to run under one `vmap`.

    It is 1 on a CPU: a batch of fits lasts as long as its slowest, which only a GPU makes up for.
    """
    sites = sites_of(data)
    item_bytes = (_FIT_MATRICES * sites.size**2 + 16 * targets) * sites.points.dtype.itemsize
    return 1 if on_cpu() else min(chunk_size(item_bytes, replicates, DEFAULT_MEMORY), replicates)


def _with_cells(data: Data, cells: PyTree) -> Data:
    """The data with a replicate's counts or values. The sites stay concrete."""
    if not isinstance(data, Counts):
        return eqx.tree_at(lambda d: d.values, data, cells)
    return eqx.tree_at(lambda d: (d.counts, d.joint), data, cells, is_leaf=lambda x: x is None)


@program()
def _field_root(model: LMC, data: Data, places: Array) -> tuple[Array, Array]:
    """The `(n, p)` means, and a square root of the field's covariance over places and variables.

    For counts the field is the log-risk, with the covariance that gives the risks the model's.
    """
    table = row_table_of(data)
    level, n, p = table.fitted_drift(), len(places), len(data.names)
    model = oriented(model, table.axes)
    points, variables = (
        jnp.repeat(table.points[places], p, axis=0).T,
        np.tile(np.arange(p, dtype=np.int32), n),
    )
    covariance = covariance_between(
        model, points, points, model.sills[:, variables[:, None], variables]
    )
    if isinstance(data, Counts):
        # Strong negative covariances cannot be matched by a positive field, only approached.
        level = jnp.maximum(level, _LEAST_LEVEL * table.average(table.values))
        covariance = jnp.log1p(jnp.maximum(covariance / outer(level[places].ravel()), -0.95))
    spread = jnp.sqrt(diagonal(covariance))
    values, axes = eigh(divide(covariance, outer(spread)))
    root = axes * jnp.sqrt(jnp.maximum(values, 0))
    return level, root * divide(spread, jnp.linalg.norm(root, axis=1))[:, None]


@full_precision
def _simulate(key: Array, data: Data, level: Array, root: Array, place: np.ndarray) -> PyTree:
    """Draw one replicate's cells from the results of `_field_root`. `place` is each row's place."""
    table, (first, second) = row_table_of(data), jax.random.split(key)
    shape, dtype = table.values.shape, root.dtype
    field = (root @ jax.random.normal(first, (len(root),), dtype)).reshape(-1, shape[1])[place]
    if not isinstance(data, Counts):
        noise = small_root(table.noise) @ jax.random.normal(second, (*shape, 1), dtype)
        return jnp.where(table.observed, level + field + noise[..., 0], jnp.nan)
    risk = level * jnp.exp(field - jnp.square(root).sum(axis=1).reshape(-1, shape[1])[place] / 2)
    if data.joint is None:
        return jnp.where(table.observed, counts(second, risk, table.weight)[0], jnp.nan), None
    # A joint risk is a fixed share of the smaller risk, set to give the observed total.
    smaller = jnp.minimum(risk[:, :, None], risk[:, None, :])
    overlap = jnp.minimum(table.weight[:, :, None], table.weight[:, None, :])
    known = ~jnp.isnan(data.joint) & (overlap > 0) & ~jnp.eye(shape[1], dtype=bool)
    share = divide(
        jnp.where(known, data.joint, 0).sum(axis=0), (known * overlap * smaller).sum(axis=0)
    )
    share /= jnp.maximum(share.sum(axis=1).max(), 1)
    total, joint = counts(second, risk, table.weight, share * smaller)
    return jnp.where(table.observed, total, jnp.nan), jnp.where(known, joint, jnp.nan)  # type: ignore[arg-type]
