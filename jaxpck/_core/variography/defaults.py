"""The variogram that the fits use, and what they say of its choices."""

from typing import NamedTuple

import numpy as np

from ..._wording import Either, Message
from ..basics.arrays import is_concrete
from ..basics.messages import warn
from ..data.base import Data, sites_of
from .influence import dominant_sites
from .variogram import Variogram, most_pairs, variogram

_MAX_PAIRS = 1_000_000_000
_SAMPLE = 500_000_000
_ROUGH = 50_000_000
MIN_SHARED = 30


class Binning(NamedTuple):
    """What a user may choose of it."""

    bins: int = 15
    max_distance: float | None = None
    anisotropic: bool = False


def default_variogram(data: Data, binning: Binning, rough: bool = False) -> Variogram:
    """The variogram that `fit` uses. A `rough` one, for a start, samples sooner and is silent."""
    if sites_of(data).frame.clock:
        return variogram(data, binning.bins, binning.max_distance)
    sample, pseudo, notes = None, too_few_shared(data), list[str]()
    if (pairs := most_pairs(data)) > (_ROUGH if rough else _MAX_PAIRS) and is_concrete(
        sites_of(data)
    ):
        sample = _ROUGH if rough else _SAMPLE
        notes.append(
            Message(
                "the data have {:.2g} pairs of sites, so the variogram rests on a sample{}",
                pairs,
                Either(f": variogram(data, sample={_SAMPLE:_}, seed=0)", " of the sites"),
            )
        )
    for a, b in np.argwhere(np.triu(pseudo)):
        notes.append(
            f"{data.names[a]!r} and {data.names[b]!r} share too few sites for a cross "
            "variogram, so the pseudo cross variogram is used"
        )
    for note in () if rough else [*notes, *dominant_sites(data)]:
        warn(note)
    directions = [0, 45, 90, 135] if binning.anisotropic else None
    return variogram(
        data,
        binning.bins,
        binning.max_distance,
        directions=directions,
        pseudo=pseudo,
        sample=sample,
    )


def too_few_shared(data: Data) -> np.ndarray:
    """Pairs of variables that share under `MIN_SHARED` sites, and under half of the rarer's."""
    rows = sites_of(data).by_place().rows
    if not is_concrete(rows):
        return np.zeros((len(rows),) * 2, bool)
    shared = np.array(
        [[np.isin(a, b).sum() for b in map(np.asarray, rows)] for a in map(np.asarray, rows)]
    )
    return (shared < MIN_SHARED) & (
        2 * shared < np.minimum.outer(shared.diagonal(), shared.diagonal())
    )
