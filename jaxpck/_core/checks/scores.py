"""Scores of whole predictive distributions, and their randomised quantile residuals.

The residual of a count `y` is drawn evenly between `F(y - 1)` and `F(y)`, so under the right model
it is uniform however small the counts are (Dunn and Smyth 1996). The log score and the CRPS are
proper scoring rules, and lower is better (Gneiting and Raftery 2007).
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basics.arrays import divide, epsilon, is_concrete, namespace, special, to_device
from ..data.base import Data, sites_of
from ..data.counts import Counts, measured_variables, upper_bounds
from ..families.family import CountFamily
from ..results.prediction import Prediction, distribution_name
from ..results.validation import RATE_FLOOR, Compared, CrossValidation, HeldOut, compared, score
from ..runtime.programs import light
from .predictive import Forecasts, Predictive


class Scoring(NamedTuple):
    """The step from held-out predictions of the risk to distributions of the observed values.

    Attributes:
        family: the distribution of a count, given its risk. Its parameters are scalars, or have a
            value for each row.
        kind: the class of the risk's predictions, which sets the risk's distribution.
        seed: the seed of the residuals' random part.
    """

    family: CountFamily
    kind: type[Prediction]
    seed: int


class ScoredUnits(NamedTuple):
    """The units that are scored: the rows, or the places where rows can be replaced by their sum.

    Attributes:
        of_row: the index of each row's unit.
        live: whether a unit has both a value and a prediction.
        forecasts: the units' counts and predicted risks; None for measurements.
    """

    of_row: Array
    live: Array
    forecasts: Forecasts | None


def scored(
    data: Data, variable: int, held: HeldOut, status: Array, scoring: Scoring
) -> CrossValidation:
    """Build the `CrossValidation` of a variable's held-out predictions: scores and residuals."""
    result, counted = score(data, variable, held, status), is_counted(data, variable)
    pooled = not counted or (scoring.family.additive and held.hidden is None)
    found, of_row = compared(data, variable, held, status, pooled)
    forecasts = None
    if counted:
        given = scoring.family, distribution_name(scoring.kind), held.hidden is not None
        forecasts = _forecasts(data, variable, found, *given)
    parts = _normal_scores(found) if forecasts is None else _count_scores(forecasts)
    draws = np.random.default_rng([scoring.seed, 1]).random(len(found.weight))
    live, pit, scores = _residuals_and_scores(
        found, to_device(parts), to_device(draws), of_row, result.mean
    )
    units = ScoredUnits(of_row, live, forecasts)
    return replace(result, scores=result.scores | scores, pit=pit, _units=units)


def is_counted(data: Data, variable: int) -> bool:
    """Whether a variable is a count or an amount, as opposed to a measurement."""
    return isinstance(data, Counts) and not measured_variables(data)[variable]


@light("variable", "kind", "censored")
def _forecasts(
    data: Counts, variable: int, found: Compared, family: CountFamily, kind: str, censored: bool
) -> Forecasts:
    """The units' counts and predictions, with finite stand-ins for units that are not scored."""
    xp, live = namespace(found.value), found.weight > 0
    counts, at_most = found.value * found.weight, -xp.ones_like(found.value)
    if censored:
        rows = sites_of(data).seen[variable]
        at_most = xp.where(live, upper_bounds(data)[rows, variable], -1)  # type: ignore[index]
        counts = xp.where(at_most < 0, counts, data.counts[rows, variable])
    overall = divide(counts.sum(), found.weight.sum())
    # Noise that the count shares with the prediction narrows their difference.
    variance = xp.maximum(found.deviation**2 - 2 * found.shared, 0)
    floor = RATE_FLOOR * overall if kind in ("normal", "floored") else 0 * overall
    exposure, mean = xp.where(live, found.weight, 1), xp.where(live, found.mean, 0.5)
    family, floor = jax.tree.map(lambda x: xp.broadcast_to(x, live.shape), (family, floor))
    return Forecasts(counts, at_most, exposure, mean, variance, floor, live, family, kind)


def _count_scores(forecasts: Forecasts) -> Any:
    """The `(4, m)` `Predictive.scores` of counts, through a host callback if they are traced."""
    return Predictive(forecasts).scores() if is_concrete(forecasts) else _on_host(forecasts, None)


@jax.custom_jvp
def _on_host(forecasts: Forecasts, near: Forecasts | None) -> Array:
    """`Predictive.scores` as a host callback, which works under `jit`, `vmap` and `grad`."""
    result = jax.ShapeDtypeStruct((4, len(forecasts.mean)), forecasts.mean.dtype)

    def scores(*given: Forecasts) -> np.ndarray:
        return Predictive(*given).scores().astype(result.dtype)

    return jax.pure_callback(scores, result, forecasts, near, vmap_method="sequential")


@_on_host.defjvp
def _on_host_jvp(
    primals: tuple[Forecasts, Forecasts | None], tangents: tuple[Forecasts, Forecasts | None]
) -> tuple[Array, Array]:
    """The scores' derivatives, by central differences.

    Each unit's scores depend on its own numbers alone, so two calls serve for a whole array.
    """
    (leaves, tree), change = jax.tree.flatten(primals[0]), 0
    for i, (x, dx) in enumerate(zip(leaves, jax.tree.leaves(tangents[0]), strict=True)):
        if x is primals[0].at_most or x is primals[0].live:
            continue
        step = jax.lax.stop_gradient(epsilon(x) ** (1 / 3) * jnp.abs(x))
        moved = (
            jax.tree.unflatten(tree, [*leaves[:i], x + h, *leaves[i + 1 :]]) for h in (step, -step)
        )
        change += divide(jnp.subtract(*(_on_host(y, primals[0]) for y in moved)), 2 * step) * dx
    return _on_host(*primals), change  # type: ignore[return-value]


@light()
def _normal_scores(found: Compared) -> Array:
    """The `(4, m)` values of `Predictive.scores` in closed form, for normal measurements."""
    xp, z = namespace(found.value), found.standardized
    spread = xp.where(found.spread > 0, found.spread, 1)
    below, density = special(z).ndtr(z), xp.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
    log_score = z**2 / 2 + xp.log(math.sqrt(2 * math.pi) * spread)
    crps = found.spread * (z * (2 * below - 1) + 2 * density - 1 / math.sqrt(math.pi))
    return xp.stack([below, below, log_score, crps])


@light()
def _residuals_and_scores(
    found: Compared, parts: Array, draws: Array, of_row: Array, means: Array
) -> tuple[Array, Array, dict[str, Array]]:
    """Return which units are scored, each row's quantile residual, and the mean scores.

    Args:
        parts: the `(4, m)` values of `Predictive.scores`.
        draws: a uniform random number for each unit.
        means: each row's prediction; where it is NaN, so is the residual.
    """
    xp, live = namespace(parts), found.weight > 0
    pit = xp.where(xp.isnan(means), np.nan, (parts[0] + draws * (parts[1] - parts[0]))[of_row])
    log_score, crps = xp.where(live, parts[2:], 0).sum(axis=1) / live.sum()
    return live, pit, {"log_score": log_score, "crps": crps}
