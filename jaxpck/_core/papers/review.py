"""Warnings about a fit that converged but deserves a look."""

import numpy as np
from jax import Array

from ..._wording import Either, Message
from ..basics.arrays import diagonal, divide, namespace, outer, without_gradient
from ..basics.flags import Flag, flag_where
from ..model.lmc import LMC
from ..model.structures import label_of
from ..runtime.programs import light
from ..variography.variogram import Variogram

# Without spatial structure the statistic `evidence` is below this 19 times in 20.
_EVIDENCE = 4.0


def review(vario: Variogram, model: LMC, curves: Array, bounds: Array) -> None:
    """Flag what a user should know of a model, given its `curves` in the variogram's bins.

    Args:
        bounds: for each structure, 1 or -1 if its scale is at its upper or lower bound, or else 0.
    """
    names, given = vario.names, (vario.pairs, vario.noise, model.sills, curves, bounds)
    flat, unpaired, perfect, bounded = _findings(*without_gradient(given))
    flag_where(
        Flag.NO_STRUCTURE,
        flat,
        lambda a: (
            f"the variogram of {names[a]!r} shows no spatial structure beyond chance, so its "
            "map will stay close to the overall mean away from the sites"
        ),
    )
    flag_where(
        Flag.FEW_SHARED_SITES,
        unpaired,
        lambda a, b: Message(
            "{!r} and {!r} share too few sites for a cross variogram, so nothing was learnt about "
            "their correlation{}",
            *(names[a], names[b], Either(": use pseudo=True")),
        ),
    )
    flag_where(
        Flag.PERFECT_CORRELATION,
        perfect,
        lambda a, b: Message(
            "{!r} and {!r} are fitted as perfectly correlated. Unless they are, the variances are "
            "too small: check them with {}",
            *(names[a], names[b], Either("cross_validate", "jaxpck validate")),
        ),
    )
    flag_where(
        Flag.SCALE_AT_BOUND, bounded, lambda k: _bound_message(model, k, np.asarray(bounds)[k] > 0)
    )


@light()
def _findings(
    pairs: Array, noise: Array, sills: Array, curves: Array, bounds: Array
) -> tuple[Array, Array, Array, Array]:
    """The masks behind `review`'s four warnings.

    Returns:
        The `(p,)` variables with a flat variogram; the `(p, p)` pairs with no cross variogram; the
        `(p, p)` pairs that are perfectly correlated; and the `(k,)` structures that matter and
        whose scale is at a bound.
    """
    xp, total, upper = namespace(sills), sills.sum(axis=0), ~np.tri(len(noise), dtype=bool)
    weight = diagonal(pairs).astype(sills.dtype)
    curve = xp.where(weight > 0, diagonal(curves) + noise, 0)
    level = divide((weight * curve).sum(axis=0), weight.sum(axis=0))
    # Roughly a chi-square: how far the fitted curve, noise included, is from flat.
    evidence = (weight * xp.square(divide(curve, level) - 1)).sum(axis=0)
    structured = (level > 0) & (evidence > _EVIDENCE)
    correlation = total / outer(xp.sqrt(diagonal(total)))
    matters = (structured & (diagonal(sills) > 0.01 * diagonal(total))).any(axis=1)
    return (
        ~structured,
        upper & ~(pairs > 0).any(axis=0),
        upper & outer(structured) & (xp.square(correlation) > 0.98),
        matters & (bounds != 0),
    )


def _bound_message(model: LMC, index: int, upper: bool) -> str:
    """The warning that a structure's scale ran to its `upper` or its lower bound, with advice."""
    structure = model.structures[index]
    advice = (
        Message(
            "upper bound: the variogram is still rising at the last bin, so only the ratio of "
            "sill to scale is known. Raise `max_distance`, or look for a trend"
        )
        if upper
        else Message(
            "lower bound: it acts as a nugget. {}, or leave it out",
            Either("Use narrower bins", "Raise --bins"),
        )
    )
    scale = float(structure.scale)
    return Message("the scale of {}, {:.4g}, ran to its {}.", label_of(structure), scale, advice)
