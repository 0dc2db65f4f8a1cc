"""Running NumPyro's NUTS, with the chains side by side and a progress bar.

A *stretch* is the `_STRETCH` iterations that one compiled call makes.
"""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.basics.aliases import PyTree
from .._core.basics.arrays import full_precision
from .._core.runtime.chunks import run_blocks
from .._core.runtime.devices import on_cpu
from .._core.runtime.progress import with_progress
from .._extras import require
from ._density import Draw, Point, Target, evaluate
from ._models import field_count, starting_point

if TYPE_CHECKING:
    from numpyro.infer import NUTS
    from numpyro.infer.hmc import HMCState

_STRETCH = 100
_DISPERSION = 0.5


class Settings(NamedTuple):
    """The settings of a run that are fixed at compilation.

    Attributes:
        warmup: the iterations of each chain that tune the sampler.
        target_accept: the acceptance probability that NUTS aims for.
        vectorised: whether all the chains run under one `vmap`.
    """

    warmup: int
    target_accept: float
    vectorised: bool = False


def sample(
    key: Array, target: Target, chains: int, draws: int, settings: Settings
) -> tuple[Any, np.ndarray, np.ndarray]:
    """Run the chains, and drop the warm-up.

    A CPU gives each chain a thread. Other devices run them all under one `vmap`.

    Returns:
        The `Draw`s, whether each diverged, and its number of leapfrog steps. Every array is
        NumPy's, with the leading axes `(chains, draws)`.
    """
    settings, total = settings._replace(vectorised=not on_cpu()), settings.warmup + draws
    overall = np.log(np.sum(target.counts, axis=1) / np.sum(target.expected, axis=1))
    beta = np.pad(overall[:, None], [(0, 0), (0, target.terms - 1)]).ravel()
    start = jnp.concatenate(
        [beta.astype(target.counts.dtype), starting_point(target.model, target.priors)]
    )
    keys = jax.random.split(key, chains)
    states = [_begin(k, target, start, settings) for k in ([keys] if settings.vectorised else keys)]

    def stretches() -> Iterator[PyTree]:
        nonlocal states
        for done in range(0, total, _STRETCH):
            advance = partial(_advance, target, settings=settings)
            states, parts = zip(*run_blocks(advance, states), strict=True)  # type: ignore[assignment]
            kept = slice(max(settings.warmup - done, 0), total - done)
            join = np.concatenate if settings.vectorised else np.stack
            yield jax.tree.map(lambda *x, join=join, kept=kept: join(x)[:, kept], *parts)

    parts = with_progress(stretches(), -(-total // _STRETCH), f"sampling model {target.model}")
    return jax.tree.map(lambda *x: np.concatenate(x, axis=1), *parts)


def _kernel(
    target: Target, key: Array, point: Point, settings: Settings
) -> "tuple[NUTS, HMCState]":
    """The NUTS kernel and its first state. NumPyro sets a kernel up only by making that state."""
    # Rough variances. With a unit metric, the first hundred draws would take half the run.
    coefficients = jnp.repeat(4 / target.counts.sum(axis=1), target.terms)
    others = jnp.full(len(point["hyper"]) - len(coefficients), 4 / target.counts.shape[1])
    # NumPyro documents named blocks only for a model, so a test checks them with a potential.
    metric = {
        ("hyper",): jnp.diag(jnp.append(coefficients, others)),
        ("effects",): jnp.ones_like(point["effects"]).ravel(),
    }
    if target.detached:
        metric["offsets",] = jnp.ones_like(point["offsets"]).ravel()
    kernel = require("numpyro.infer").NUTS(
        potential_fn=lambda point: -evaluate(target, point)[0],
        step_size=0.1,
        inverse_mass_matrix=metric,
        dense_mass=[("hyper",)],
        target_accept_prob=settings.target_accept,
    )
    return kernel, kernel.init(key, settings.warmup, point, (), {})


@partial(jax.jit, static_argnames="settings")
@full_precision
def _begin(key: Array, target: Target, start: Array, settings: Settings) -> "HMCState":
    """The first state of a chain, or of each if vectorised, at a random point about `start`."""

    def one(key: Array) -> "HMCState":
        own, first, second = jax.random.split(key, 3)
        shape = field_count(target.model), target.counts.shape[1]
        point = {
            "hyper": start + _DISPERSION * jax.random.uniform(first, start.shape, start.dtype, -1),
            "effects": jax.random.uniform(second, shape, start.dtype, -1),
        }
        if target.detached:
            third, shape = jax.random.fold_in(second, 1), (2, target.detached)
            point["offsets"] = jax.random.uniform(third, shape, start.dtype, -1)
        return _kernel(target, own, point, settings)[1]

    return jax.vmap(one)(key) if settings.vectorised else one(key)


@partial(jax.jit, static_argnames="settings")
@full_precision
def _advance(
    target: Target, state: "HMCState", settings: Settings
) -> "tuple[HMCState, tuple[Draw, Array, Array]]":
    """Run one stretch. Returns the last state, and the draws, divergences and leapfrog steps."""

    def one(state: "HMCState") -> "tuple[HMCState, tuple[Draw, Array, Array]]":
        kernel = _kernel(target, state.rng_key, state.z, settings)[0]

        def step(state: "HMCState", _: None) -> "tuple[HMCState, tuple[Draw, Array, Array]]":
            state = kernel.sample(state, (), {})
            draw = evaluate(target, state.z)[1]._replace(spare=[], offsets=None)
            return state, (draw, state.diverging, state.num_steps)

        return jax.lax.scan(step, state, length=_STRETCH)

    return jax.vmap(one)(state) if settings.vectorised else one(state)
