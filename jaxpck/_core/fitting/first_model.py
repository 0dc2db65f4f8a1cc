"""A starting model for the likelihood's search, fitted to a variogram with nothing to compile."""

from collections.abc import Sequence

import numpy as np
from jax import Array

from ..basics.arrays import (
    diagonal,
    divide,
    is_concrete,
    namespace,
    on_device,
    on_host_if_concrete,
    outer,
    without_gradient,
)
from ..model.lmc import LMC, labelled
from ..model.space_time import require_fitting
from ..model.structures import Nugget, Structure, changed, reach_of
from ..papers.bin_weights import require_information
from ..papers.fit_lmc import chosen_structures, rough_lmc
from ..variography.variogram import Variogram

_FRACTIONS = np.linspace(0, 1, 16)  # of the way from the shortest range to the longest
_LONGEST = 2.0  # the longest range that is tried, as a multiple of the variogram's last distance
_LEAST = 0.01  # the least share of a variable's variance in each structure


def first_model(
    vario: Variogram, structures: Sequence[Structure] | None, exponentiated: bool = False
) -> tuple[LMC, Array]:
    """A rough model for a sample variogram, and its semivariances in the variogram's bins.

    One isotropic structure, with or without a nugget, takes its range and sills from the best of a
    few exponential curves. Other models, exponentiated ones and directional variograms are left to
    the search of `rough_lmc`.
    """
    chosen = chosen_structures(structures)
    require_fitting(chosen, False)
    shapes = [s for s in chosen if not isinstance(s, Nugget)]
    plain = len(shapes) == 1 and len(chosen) <= 2 and shapes[0].ratio is None
    if not plain or exponentiated or vario.direction is not None:
        return rough_lmc(vario, chosen, exponentiated)
    if is_concrete(vario):
        require_information(vario)
    parts = without_gradient(
        (vario.gamma, vario.distance, vario.pairs, vario.noise, reach_of(shapes[0]))
    )
    parts = on_host_if_concrete(parts)
    with np.errstate(all="ignore"):
        length, nugget, sill, curves = _exponential(*parts[:4], len(chosen) > 1)
    scale = on_device(length / parts[4])
    model = LMC(
        [s if isinstance(s, Nugget) else changed(s, scale=scale) for s in chosen],
        namespace(sill).stack([nugget if isinstance(s, Nugget) else sill for s in chosen]),
    )
    return labelled(model, vario.names, vario.distance_unit, vario.relative), on_device(curves)


def _exponential(
    gamma: Array, h: Array, pairs: Array, noise: Array, has_nugget: bool
) -> tuple[Array, ...]:
    """The best of a few exponential variograms, by least squares with the weights `pairs / h`.

    Args:
        gamma, h, pairs: each bin's semivariances, mean distances and numbers of pairs.
        noise: `(p,)` variances of the noise.

    Returns:
        The practical range, the `(p, p)` sills of the nugget and of the exponential, and the fitted
        semivariances in the bins.
    """
    xp, used = namespace(gamma, h), pairs > 0
    gamma, h = xp.where(used, gamma, 0), xp.where(used, h, xp.where(used, h, 0).max())
    weights = divide(pairs / h, (pairs / h).sum(axis=0))
    ranges = h.min() * (_LONGEST * h.max() / h.min()) ** _FRACTIONS.astype(h.dtype)
    unit = -xp.expm1(-3 * h / ranges[:, None, None, None])

    def mean(x: Array) -> Array:
        return (weights * x).sum(axis=-3, keepdims=True)

    own, level = np.eye(len(noise), dtype=bool), mean(gamma)
    variance = xp.maximum(diagonal(level[0]), 0) + noise
    slope = divide(mean((unit - mean(unit)) * gamma), mean(xp.square(unit - mean(unit))))
    slope, alone = (
        xp.where(own, xp.maximum(slope, 0), slope),
        divide(mean(unit * gamma), mean(unit * unit)),
    )
    sills = xp.where(~own | (has_nugget & (level > slope * mean(unit))), slope, alone)
    curves = sills * unit + (
        nuggets := has_nugget * own * xp.maximum(level - sills * mean(unit), 0)
    )
    best = (diagonal(mean(xp.square(curves - gamma))[:, 0]) / variance**2).sum(axis=1).argmin()
    nugget, sill = (xp.maximum(diagonal(x[best, 0]), _LEAST * variance) for x in (nuggets, sills))
    bound = outer(xp.sqrt(sill)) * 0.9 / max(len(noise) - 1, 1)  # so it is positive definite
    return (
        ranges[best],
        xp.diag(nugget),
        xp.where(own, xp.diag(sill), sills[best, 0].clip(-bound, bound)),
        curves[best],
    )
