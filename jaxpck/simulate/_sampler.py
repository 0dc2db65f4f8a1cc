"""Joint draws of a map given the data, one for each random key."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from .._core.basics.arrays import float_dtype, full_precision, to_device
from .._core.basics.checks import as_count, require_type
from .._core.basics.status import unless_failed
from .._core.calendars.clock import TimeLike
from .._core.covariates.encoding import CovariatesLike
from .._core.methods.log_linear import LogLinear
from .._core.model.lmc import estimation_of
from .._core.predictors.job import Job
from .._core.predictors.predictor import Predictor, job_for, name_of
from .._core.runtime.chunks import in_batches
from .._core.runtime.devices import on_cpu, require_memory
from .._core.runtime.programs import program, run_loop
from .._core.space.grid import TargetsLike
from .._limits import require_allowed
from ._posterior import field_draw


class Sampler(eqx.Module):
    """A function from a random key to one map of the risk. Make one with `sampler`.

    It is a pytree, so it can be an argument of `jax.jit` or of `study.run`.
    """

    _arrays: list[Array]
    _jaxpr: Any = eqx.field(static=True)

    def __call__(self, key: Array) -> Array:
        """Draw one map, with the shape of the targets, from one JAX random `key`."""
        return _evaluate(self, _as_default_key(key))

    def __repr__(self) -> str:
        return f"Sampler of maps with shape {self._jaxpr.outvars[0].aval.shape}"


@program()
def _evaluate(sample: Sampler, key: Array) -> Array:
    return jaxpr_as_fun(ClosedJaxpr(sample._jaxpr, sample._arrays))(key)[0]


def _as_default_key(key: Array) -> Array:
    """Check one random key, and convert it to the default kind that a sampler is traced with."""
    dtype = getattr(key, "dtype", None)
    if dtype is None or not (dtype == jnp.uint32 or jnp.issubdtype(dtype, jax.dtypes.prng_key)):
        raise TypeError(f"a sampler takes a key from jax.random.key, got {key!r}")
    key = jax.random.wrap_key_data(key) if dtype == jnp.uint32 else key
    if key.shape:
        raise ValueError(f"a sampler takes one key, got shape {key.shape}: use jax.vmap for many")
    default = jax.eval_shape(jax.random.key, 0).dtype
    return key if key.dtype == default else jax.random.key(jax.random.bits(key, dtype=jnp.uint32))


def sampler(
    fitted: Predictor,
    targets: TargetsLike,
    variable: int | str = 0,
    *,
    drift: CovariatesLike | None = None,
    covariates: CovariatesLike | None = None,
    time: "TimeLike | None" = None,
) -> Sampler:
    """Prepare for any number of joint draws of a map, given the data.

    The result is set up and compiled once. It works under `jit`, `vmap` and `study.run`, so each
    draw can be reduced without being stored. The draws have the mean and the variance of `predict`.

    Args:
        fitted: the result of `condition` or `fit`, or of those in `trend` or `lognormal`.
        targets: `(m, d)` coordinates, a few thousand at most, or a `Grid` of any size.
        variable: the index or the name of the variable.
        drift: each target's drift terms, if the data have any.
        covariates: each target's covariates, if the fit had any.
        time: one time, or one for each target, if the data have times. A grid too is then limited
            to a few thousand cells.

    Returns:
        A `Sampler`. Called with a random key, it gives one map of the shape `(m,)` or that of the
        grid. Masked cells are NaN.

    Examples:
        >>> sample = pck.simulate.sampler(fitted, grid)
        >>> sample(jax.random.key(0)).shape
        (20, 20)
        >>> above = pck.study.run(lambda key, f: (f(key) > 0.005).mean(), 100, args=(sample,))
        >>> above.results.shape  # the share of the map above 0.005, in each draw
        (100,)
    """
    job = _job("fitted", fitted, targets, variable, drift=drift, covariates=covariates, time=time)
    draw, key = _risk_draw(job, quick=True), jax.eval_shape(jax.random.key, 0)
    traced = jax.make_jaxpr(lambda key: draw(key, jax.random.fold_in(key, 2)))(key)
    return Sampler(to_device(list(traced.consts)), traced.jaxpr)


def conditional(
    key: Array,
    cokriger: Predictor,
    targets: TargetsLike,
    variable: int | str = 0,
    draws: int = 1,
    *,
    drift: CovariatesLike | None = None,
    covariates: CovariatesLike | None = None,
    time: "TimeLike | None" = None,
) -> Array:
    """Draw maps of the risk given the data: conditional simulation.

    Their mean and variance are those of `predict`; unlike it they also give the chance of a
    statement about a whole region. Only those of a log-Gaussian model cannot be negative. Each call
    is set up and compiled anew, so for repeated or for very many draws use `sampler`.

    Args:
        key: a JAX random key. Draw `i` does not depend on how many are asked for.
        cokriger: the result of `condition` or `fit`, or of those in `trend` or `lognormal`.
        targets: `(m, d)` coordinates, a few thousand at most, or a `Grid` of any size.
        variable: the index or the name of the variable.
        draws: the number of maps.
        drift: each target's drift terms, if the data have any.
        covariates: each target's covariates, if the fit had any.
        time: one time, or one for each target, if the data have times. A grid too is then limited
            to a few thousand cells.

    Returns:
        The maps, `(draws, m)` or `(draws, *grid.shape)`. Masked cells are NaN.

    Examples:
        >>> maps = pck.simulate.conditional(jax.random.key(0), fitted, grid, draws=50)
        >>> maps.shape
        (50, 20, 20)
        >>> chance = (maps.max(axis=(1, 2)) > 0.015).mean()  # that any cell is above 0.015
    """
    terms = {"drift": drift, "covariates": covariates, "time": time}
    job, count = _job("cokriger", cokriger, targets, variable, **terms), as_count("draws", draws)
    size = job.request.targets.size
    needed = count * size * float_dtype().itemsize
    require_memory(needed, f"{count:,} draws of {size:,} targets", "ask for fewer at a time")
    most, cells = (64, 2**20) if on_cpu() else (1024, 2**22)  # in a batch
    batch = max(min(count, most, cells // max(size, 1)), 1)
    # A key must give the draws that it gave in earlier releases, or a checkpoint would be lost.
    draw, slopes = _risk_draw(job, quick=False), jax.random.split(key)[0]

    def numbered(index: Array) -> Array:
        return draw(jax.random.fold_in(key, index), jax.random.fold_in(slopes, index))

    return run_loop(in_batches, numbered, jnp.arange(count, dtype=jnp.int32), batch)


def _job(
    argument: str, fitted: Predictor, targets: TargetsLike, variable: int | str, **terms: Any
) -> Job:
    """Check that `fitted`, which errors call `argument`, can be simulated; return its job."""
    require_type(argument, fitted, Predictor, "the result of condition or fit")
    require_allowed(name_of(fitted), "conditional simulation")
    return job_for(fitted, targets, variable, False, **terms)


def _risk_draw(job: Job, quick: bool) -> Callable[[Array, Array], Array]:
    """Return a function from two keys to a map of the risk. Work that needs no key is done once.

    The first key draws the field, and the second any error of the slopes.
    """
    method, request = job.method, job.request
    link: Callable[[Array, Array], Array] | None = None
    if isinstance(method, LogLinear):
        link, request, method = method.linker(request), method.field_request(request), method.field
    model = job.fitted.model
    lowers = model is not None and estimation_of(model).lowering is not None
    field = field_draw(method, request, job.status, lowers, quick)

    @full_precision
    def draw(key: Array, slopes: Array) -> Array:
        found = field(key)
        return unless_failed(job.status, link(slopes, found) if link else found)

    return draw
