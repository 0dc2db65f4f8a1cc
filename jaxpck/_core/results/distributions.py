"""The distributions that a prediction can have, each set by its mean and its variance.

Each is that of an increasing function of a normal variable. NumPy arrays stay on the host.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..basics.aliases import Numbers
from ..basics.arrays import divide, namespace, safe_sqrt, special

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
_CORRECTIONS = 12  # steps of the iteration that inverts the logit-normal moments


def averaged(function: Callable[[Any], Any], mean: Any, variance: Any) -> Any:
    """`E[function(X)]` for a normal `X`, elementwise, by Gauss-Hermite quadrature."""
    deviation = safe_sqrt(variance + 0 * mean)
    if namespace(mean, deviation) is np:  # a node at a time, so that a map needs no more memory
        pairs = zip(NODES.tolist(), WEIGHTS.tolist(), strict=True)
        return sum(w * function(mean + z * deviation) for z, w in pairs)
    nodes, weights = (x.astype(mean.dtype).reshape(-1, *[1] * mean.ndim) for x in (NODES, WEIGHTS))
    return (weights * function(mean + nodes * deviation)).sum(axis=0)


def at_nodes(function: Callable[[Any], Any], mean: Any, variance: Any) -> Any:
    """A costly function of a normal variable at each of the quadrature's `NODES`, stacked.

    The nodes are taken one at a time, and form the first axis of the result.
    """
    deviation, nodes = safe_sqrt(variance + 0 * mean), NODES.astype(mean.dtype)
    if namespace(mean, deviation) is np:
        found = [function(mean + z * deviation) for z in nodes]
        return jax.tree.map(lambda *parts: namespace(parts).stack(parts), *found)
    return jax.lax.map(jax.checkpoint(lambda z: function(mean + z * deviation)), nodes)


def of_logistic(mean: Numbers, variance: Numbers) -> tuple[Numbers, Numbers]:
    """The mean and the variance of `expit(X)`, for a normal `X` with this mean and variance."""
    xp, expit = namespace(mean), special(mean).expit
    low = -xp.abs(mean)  # small chances keep their digits
    chance = averaged(expit, low, variance)
    spread = averaged(lambda x: xp.square(expit(x) - chance), low, variance)
    return xp.where(mean > 0, 1 - chance, chance), spread


def _of_logit(mean: Numbers, variance: Numbers) -> tuple[Numbers, Numbers]:
    """The mean and the variance of `logit(P)`, for a logit-normal `P` with this mean and variance.

    This inverts `of_logistic`, by correcting a rough formula with its own error again and again.
    """
    xp = namespace(mean)

    def rough(chance: Any, variance: Any) -> tuple[Any, Any]:
        most = chance * (1 - chance)
        spread = xp.log1p(divide(variance / most, xp.maximum(most - variance, 1e-3 * most)))
        return special(chance).logit(chance) + (chance - 0.5) * spread, spread

    def correct(_: int | Array, found: tuple[Any, Any]) -> tuple[Any, Any]:
        level, spread = rough(*of_logistic(*found))
        ratio = xp.where(spread > 0, divide(goal[1], spread), 1)
        return found[0] + goal[0] - level, found[1] * ratio

    found = goal = rough(xp.minimum(mean, 1 - mean), variance)
    if xp is np:
        for _ in range(_CORRECTIONS):
            found = correct(0, found)
    else:
        found = jax.lax.fori_loop(0, _CORRECTIONS, correct, found)
    return xp.where(mean > 0.5, -found[0], found[0]), found[1]


def _of_logarithm(mean: Any, variance: Any) -> tuple[Any, Any]:
    """The mean and the variance of `log(Y)`, for a log-normal `Y` with this mean and variance."""
    xp = namespace(mean)
    spread = xp.log1p(divide(divide(variance, mean), mean))
    return xp.log(mean) - spread / 2, spread


class Distribution(NamedTuple):
    """The distribution of `function(X)`, for a normal `X`.

    Attributes:
        normal: gives the mean and the variance of `X` from those of the prediction.
        function: the increasing map from `X` to the predicted quantity.
        inverse: the map back from a threshold to `X`.
    """

    normal: Callable[[Any, Any], tuple[Any, Any]]
    function: Callable[[Any], Any]
    inverse: Callable[[Any], Any]


DISTRIBUTIONS = {
    "normal": Distribution(lambda *x: x, lambda x: x, lambda x: x),
    "floored": Distribution(
        lambda *x: x,
        lambda x: namespace(x).maximum(x, 0),
        lambda x: namespace(x).where(x < 0, -np.inf, x),
    ),
    "log-normal": Distribution(
        _of_logarithm, lambda x: namespace(x).exp(x), lambda x: namespace(x).log(x.clip(0))
    ),
    "logit-normal": Distribution(
        _of_logit, lambda x: special(x).expit(x), lambda x: special(x).logit(x.clip(0, 1))
    ),
}
