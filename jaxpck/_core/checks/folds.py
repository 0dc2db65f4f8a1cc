"""The folds of a cross-validation: single places, random ones, spatial blocks or the future."""

from typing import Any

import numpy as np

from ..._wording import Message, Rows
from ..basics.arrays import concrete, is_concrete
from ..basics.checks import as_choice, as_count
from ..basics.messages import warn
from ..data.sites import Sites
from ..results.validation import Folds, Future

FOLDS = 5  # the default for spatial blocks and for refits, where leaving one out would not do
_MOST_ORIGINS = 52  # times that forecasts start from, by default


def spatial_folds(folds: Any, sites: Sites, variable: int, hold_out: str | None) -> np.ndarray:
    """A fold number for each of a variable's places. Each fold is a compact region.

    The locations are cut in two across their widest axis, again and again, so that all the regions
    have about as many. All the times of a location are in one fold.
    """
    if np.ndim(folds) or hold_out not in (None, "places"):
        raise ValueError(Message("`blocks=True` takes only a number of folds, and not the future"))
    rows = concrete(sites.by_place().rows[variable])
    points = concrete(sites.points)[rows, : sites.frame.places]
    locations, label = np.unique(points, axis=0, return_inverse=True)
    count = as_count("folds", FOLDS if folds is None else folds, least=2)
    if count > len(locations):
        said = "`folds` must be from 2 to the {} places, got {}"
        raise ValueError(Message(said, len(locations), count))
    regions, parts = np.empty(len(locations), int), [(np.arange(len(locations)), 0, count)]
    while parts:
        members, first, number = parts.pop()
        regions[members] = first
        if number > 1:
            own, half = locations[members], number // 2
            members = members[np.lexsort([*own.T, own[:, np.ptp(own, axis=0).argmax()]])]
            cut = len(members) * half // number
            parts += [(members[:cut], first, half), (members[cut:], first + half, number - half)]
    return regions[label]


def split(
    folds: Any, sites: Sites, variable: int, seed: int, hold_out: str | None, blocks: bool = False
) -> Folds:
    """The folds that the arguments of `cross_validate` ask for."""
    if blocks:
        return spatial_folds(folds, sites, variable, hold_out)
    if hold_out is None:
        return as_folds(folds, sites, variable, seed)
    as_choice("hold_out", hold_out, ("places", "future"))
    if not sites.frame.clock or np.ndim(folds):
        raise ValueError(
            Message("`hold_out=` needs data with `time=`, and takes only a number of folds")
        )
    rows = concrete(sites.by_place().rows[variable])
    if hold_out == "places":
        places, labels = np.unique(sites.locations[rows], return_inverse=True)
        count = len(places) if folds is None else as_count("folds", folds, least=2)
        if not 2 <= count <= len(places):
            raise ValueError(
                Message("`folds` must be from 2 to the {} places, got {}", len(places), count)
            )
        return (np.random.default_rng(seed).permutation(len(places)) % count)[labels]
    times = np.unique(concrete(sites.points)[rows, -1])
    last = -(-len(times) // 5) if folds is None else as_count("folds", folds)
    if last >= len(times):
        raise ValueError(
            Message("`folds` must leave some of the {} times to forecast from", len(times))
        )
    return Future(times[-last :: 1 if folds else -(-last // _MOST_ORIGINS)])


def as_folds(folds: Any, sites: Sites, variable: int, seed: int) -> np.ndarray:
    """A fold number from 0 up for each of a variable's places.

    Args:
        folds: None to leave one out at a time, a number of random folds, or a label for each row.
    """
    n, count = len(sites.points), len(sites.by_place().rows[variable])
    if folds is None:
        labels = np.arange(count)
    elif np.ndim(folds) == 0:
        if as_count("folds", folds, least=2) > count:
            raise ValueError(
                Message("`folds` must be at most the {} observed sites, got {}", count, folds)
            )
        labels = np.random.default_rng(seed).permutation(count) % folds
    elif np.shape(folds) != (n,):
        raise ValueError(
            Message("`folds` must be a number or {} labels, got shape {}", n, np.shape(folds))
        )
    elif not is_concrete(folds, sites.rows):
        raise ValueError("fold labels need concrete data and labels; under jit give a number")
    else:
        labels = _labels_by_place(np.asarray(folds), sites, variable)
    if labels.max() == 0:
        raise ValueError("cross-validation needs the variable's sites in at least two folds")
    return labels


def _labels_by_place(folds: np.ndarray, sites: Sites, variable: int) -> np.ndarray:
    """Number each place's fold by the label of its first row, and warn if its rows disagree."""
    seen = np.asarray(sites.seen[variable])
    own = np.unique(folds[seen], return_inverse=True)[1]
    place = np.arange(len(seen))[sites.by_place().position(variable)]
    labels = own[np.unique(place, return_index=True)[1]]
    if len(moved := seen[labels[place] != own]):
        warn(
            Message(
                "a place is held out whole, in the fold of its first row, and these rows had "
                "another: {}",
                Rows(moved),
            )
        )
    return np.unique(labels, return_inverse=True)[1]
