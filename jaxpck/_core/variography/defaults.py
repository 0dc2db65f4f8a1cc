"""The variogram that the fits use, and their warnings about how it was estimated."""

from typing import NamedTuple

import numpy as np

from ..._wording import Either, Message
from ..basics.arrays import is_concrete
from ..basics.flags import Flag, flag_where
from ..data.base import Data, sites_of
from .influence import review_dominant_sites
from .variogram import Variogram, most_pairs, variogram

_MAX_PAIRS = 1_000_000_000  # pairs of sites, above which they are sampled
_SAMPLE = 500_000_000  # the size of that sample
_ROUGH = 50_000_000  # both the limit and the sample, for a rough variogram


class Binning(NamedTuple):
    """The options of a fit's variogram that a user may choose."""

    bins: int = 15
    max_distance: float | None = None
    anisotropic: bool = False


def default_variogram(data: Data, binning: Binning, rough: bool = False) -> Variogram:
    """The variogram that `fit` uses.

    A `rough` one is for starting values. It samples the pairs sooner, and gives no warning of
    sampling, of few shared sites or of a dominant site.
    """
    if sites_of(data).frame.clock:
        return variogram(data, binning.bins, binning.max_distance)
    sample, pseudo = None, np.zeros((len(data.names),) * 2, bool)
    for pair in sites_of(data).unshared:
        pseudo[pair] = True
    pairs = most_pairs(data)
    if pairs > (_ROUGH if rough else _MAX_PAIRS) and is_concrete(sites_of(data)):
        sample = _ROUGH if rough else _SAMPLE
    if not rough:
        how = Either(f": variogram(data, sample={_SAMPLE:_}, seed=0)", " of the sites")
        said = "the data have {:.2g} pairs of sites, so the variogram rests on a sample{}"
        flag_where(Flag.SAMPLED, sample is not None, lambda: Message(said, pairs, how))
        flag_where(
            Flag.FEW_SHARED_SITES,
            pseudo,
            lambda a, b: (
                f"{data.names[a]!r} and {data.names[b]!r} share too few sites for a cross "
                "variogram, so the pseudo cross variogram is used"
            ),
        )
        review_dominant_sites(data)
    directions = [0, 45, 90, 135] if binning.anisotropic else None
    return variogram(
        data,
        binning.bins,
        binning.max_distance,
        directions=directions,
        pseudo=pseudo,
        sample=sample,
    )
