"""A check of a least-squares model against the data, which raises its nugget if they refute it.

A variogram cannot see a nugget far below its first bin, yet with a smooth structure or close sites
the map depends on it. The factorised system holds the check at no cost: its residuals are the
standardised errors of predicting each value from those before it, and have variance 1.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtri

from ..basics.aliases import Numbers
from ..basics.arrays import (
    constant,
    is_concrete,
    is_eager,
    numpy_for,
    on_device,
    to_host,
    without_gradient,
)
from ..basics.flags import Flag, flag_where
from ..basics.status import JaxpckError, Status
from ..data.base import Data, sites_of, with_sites
from ..data.sites import Sites, evened
from ..methods.from_all import factorize_all
from ..model.lmc import LMC, has_nugget
from ..model.structures import Nugget
from ..systems.solver import System
from ..systems.standardised import Standardised

_REFUTED, _CHANCE = 4.0, 1e-6  # errors twice those claimed, and beyond what chance gives
_MOST, _HALVINGS = 8.0, 36  # nuggets are halved from this multiple of the variance
_MOST_VALUES, _CLUSTERS = 1200, 8
Factorise = Callable[[LMC, Data], tuple[Array, Standardised, System]]


class _Trial(NamedTuple):
    """The outcome of trying a model with a larger nugget.

    Attributes:
        added: `(p,)` variances that were added to the nugget.
        deviance: minus twice the Gaussian log-likelihood, up to a constant.
        ratio: `(p,)` mean squared standardised errors, which should be 1.
    """

    added: Numbers
    deviance: Numbers
    ratio: Numbers


def vetted(model: LMC, data: Data, means: Array | None, factorise: Factorise | None = None) -> LMC:
    """Return the model, or if its errors refute it, the one with the most likely larger nugget.

    Under a transformation no structure can be added, so a refuted model without a `Nugget` gets NaN
    sills.

    Args:
        factorise: builds the kriging system; by default, that of all the values at points.
    """
    sample, eager = with_sites(data, _in_clusters(sites_of(data))), is_eager(model, data, means)
    limit = misfit_limits(sample)

    def attempt(model: LMC, added: Numbers) -> _Trial:
        changed, given, known = without_gradient((_with_nugget(model, added), sample, means))
        found = factorise(changed, given) if factorise else factorize_all(changed, given, known)
        return _trial(added, *without_gradient(found[:3]))

    if not eager:
        return _vetted_traced(model, attempt, limit)
    first = attempt(model, np.zeros(len(limit)))
    if not (refuted := first.ratio > limit).any():
        return model
    if not has_nugget(model):
        sills = np.concatenate([0 * np.asarray(model.sills[:1]), model.sills])
        parts = (Nugget(), *model.structures), on_device(sills)
        model = eqx.tree_at(lambda m: (m.structures, m.sills), model, parts)
    size = np.asarray(model.sills).sum(axis=0).diagonal() * refuted
    best = attempt(model, _MOST * size)
    for halving in range(1, _HALVINGS):
        if not (trial := attempt(model, _MOST / 2**halving * size)).deviance < best.deviance:
            break
        best = trial
    refuse_refuted(best.ratio, limit, data.names)

    def message(a: int) -> str:
        cause = f"its squared errors were {first.ratio[a]:.2g} times what it claimed"
        return (
            f"the data refute the model that fits the variogram of {data.names[a]!r}: "
            f"{cause if np.isfinite(first.ratio[a]) else 'it has no stable solution'}. Its "
            f"nugget was raised by {best.added[a]:.3g}, which makes the data most likely."
        )

    flag_where(Flag.NUGGET_RAISED, refuted, message)
    return _with_nugget(model, best.added)


def refuse_refuted(ratio: Numbers, limit: np.ndarray, names: tuple[str, ...]) -> None:
    """Raise if a variable's mean squared standardised error is beyond its limit."""
    if (ratio > limit).any():
        raise JaxpckError(
            Status.ILL_CONDITIONED,
            f"The data refute the fitted model of {names[(ratio / limit).argmax()]!r}, "
            f"whatever its nugget: the squared errors are {ratio.max():.2g} times what it "
            "claims. Rows at one place may differ by more than their noise and the drift allow.",
        )


def _vetted_traced(model: LMC, attempt: Callable[[LMC, Numbers], _Trial], limit: np.ndarray) -> LMC:
    """The search of `vetted` as a traced loop, which ends after one trial if the model stands."""
    variances = jax.lax.stop_gradient(jnp.diagonal(model.sills.sum(axis=0)))
    limits = on_device(limit)

    def step(state: tuple[Array, Array, _Trial]) -> tuple[Array, Array, _Trial]:
        halving, refuted, best = state
        share = _MOST * 0.5 ** (halving - 1).astype(variances.dtype)
        trial = attempt(model, jnp.where(refuted, share * variances, 0))
        better = (halving <= 1) | (trial.deviance < best.deviance)
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, best)
        return halving + 1, jnp.where(halving == 0, trial.ratio > limits, refuted & better), best

    def unfinished(state: tuple[Array, Array, _Trial]) -> Array:
        return (state[0] == 0) | (state[1].any() & has_nugget(model) & (state[0] <= _HALVINGS))

    blank = _Trial(0 * variances, 0 * variances[0], 0 * variances)
    best = jax.lax.while_loop(unfinished, step, (jnp.int32(0), variances < 0, blank))[2]
    flag_where(Flag.NUGGET_RAISED, best.added > 0, lambda _: "the nugget was raised")
    model = _with_nugget(model, best.added)
    sills = jnp.where((best.ratio > limits).any(), jnp.nan, model.sills)
    return eqx.tree_at(lambda m: m.sills, model, sills)


def _trial(added: Numbers, status: Array, problem: Standardised, system: System) -> _Trial:
    """Read a trial's deviance and mean squared errors off its factorised system."""
    xp = numpy_for(status, system)
    status, residual, live, upper, spread = map(
        xp.asarray, (status, system.residual, system.live, system.upper, problem.spread)
    )
    spans = [system.span(a) for a in range(len(system.sizes))]
    counts = xp.stack([live[span].sum(dtype=residual.dtype) for span in spans])
    squares = xp.stack([xp.square(residual[span]).sum() for span in spans])
    deviance = squares.sum() + 2 * (xp.log(xp.diagonal(upper)).sum() + counts @ xp.log(spread))
    failed = status > Status.INVALID_INPUT.value  # which `condition` goes on to report
    ratio = xp.where(failed, np.inf, squares / xp.maximum(counts, 1))
    return _Trial(added, xp.where(failed, np.inf, deviance), ratio)


def misfit_limits(data: Data) -> np.ndarray:
    """The `(p,)` mean squared standardised errors beyond which a model is refuted."""
    counts = np.array([len(rows) for rows in sites_of(data).rows])
    return np.maximum(_REFUTED, chdtri(counts, _CHANCE) / counts)


def _with_nugget(model: LMC, added: Numbers) -> LMC:
    """The model with `(p,)` variances added to its first nugget, if it has one."""
    xp = numpy_for(model, added)
    is_nugget = np.array([isinstance(s, Nugget) for s in model.structures])
    first = (is_nugget & (is_nugget.cumsum() == 1))[:, None, None]
    sills = xp.asarray(model.sills) + xp.where(first, xp.diag(added), 0)
    return eqx.tree_at(lambda m: m.sills, model, on_device(sills))


def _in_clusters(sites: Sites) -> Sites:
    """All the sites, or where they hold many values, those in a few compact clusters."""
    if sites.size <= _MOST_VALUES or not is_concrete(sites.points, sites.rows):
        return sites
    points, each = evened(to_host(sites)), _MOST_VALUES // len(sites.rows)
    own = np.asarray(sites.rows[0])
    centres = points[own[np.linspace(0, len(own) - 1, _CLUSTERS).astype(int)]]

    def nearest(rows: np.ndarray) -> Array:
        apart = np.min([np.square(points[rows] - x).sum(axis=1) for x in centres], axis=0)
        return constant(np.sort(rows[np.argsort(apart)[:each]]))

    return replace(sites, rows=tuple(nearest(np.asarray(rows)) for rows in sites.rows))
