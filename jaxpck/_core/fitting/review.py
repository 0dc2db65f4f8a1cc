"""Warnings about a fit that converged but deserves a look."""

from itertools import combinations

import numpy as np

from ..._wording import Either, Message
from ..basics.messages import warn
from ..model.lmc import LMC
from ..model.structures import label_of
from ..variography.variogram import Variogram

# Without spatial structure the statistic of `_evidence` is below this 19 times in 20.
_EVIDENCE = 4.0


def review(vario: Variogram, model: LMC, curves: np.ndarray, positions: dict[int, float]) -> None:
    """Warn of what the user should know; `positions` run from -1 to 1 between the bounds."""
    pairs, sills = np.asarray(vario.pairs, float), np.asarray(model.sills, float)
    structured = []
    for a, name in enumerate(vario.names):
        used = pairs[:, a, a] > 0
        noise = float(np.asarray(vario.noise)[a])
        if _evidence(curves[used, a, a] + noise, pairs[used, a, a]) > _EVIDENCE:
            structured.append(a)
        else:
            warn(
                f"the variogram of {name!r} shows no spatial structure beyond chance, so its "
                "map will stay close to the overall mean away from the sites"
            )
    for a, b in combinations(range(len(vario.names)), 2):
        if not pairs[:, a, b].any():
            warn(
                Message(
                    "{!r} and {!r} share too few sites for a cross variogram, so nothing was "
                    "learnt about their correlation{}",
                    vario.names[a],
                    vario.names[b],
                    Either(": use pseudo=True"),
                )
            )
    total = sills.sum(axis=0)
    totals = total.diagonal()
    for a, b in combinations(structured, 2):
        if total[a, b] ** 2 > 0.98 * totals[a] * totals[b]:
            warn(
                Message(
                    "{!r} and {!r} are fitted as perfectly correlated. Unless they are, the "
                    "variances are too small: check them with {}",
                    vario.names[a],
                    vario.names[b],
                    Either("cross_validate", "jaxpck validate"),
                )
            )
    for index, position in positions.items():
        matters = any(sills[index, a, a] > 0.01 * totals[a] for a in structured)
        if matters and abs(position) > 0.999:
            warn(_bound_message(model, index, position > 0))


def _evidence(curve: np.ndarray, pairs: np.ndarray) -> float:
    """Roughly a chi-square: how far the fitted curve, noise included, is from flat."""
    level = np.average(curve, weights=pairs)
    return float((pairs * (curve / level - 1) ** 2).sum()) if level > 0 else 0.0


def _bound_message(model: LMC, index: int, upper: bool) -> str:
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
