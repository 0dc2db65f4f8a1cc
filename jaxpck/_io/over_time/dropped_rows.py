"""The places and times of the rows that were left out, which must not come back as zeros."""

from difflib import SequenceMatcher

import numpy as np
import pandas as pd

from ..reading.sites import NO_POSITION
from ..sheets.layout import match_keys
from ..sheets.sheet import Sheet
from .lifetimes import PlaceTimes
from .time_column import TimeColumns

NO_SUCH_KEY = "having a key that is not in"
_ALIKE = 0.7  # the share of their letters that two spellings of one key have in common
_NO_PLACE = {"unknown", "other", "others", "unassigned", "unspecified", "not known"}


def dropped_cells(
    sheet: Sheet,
    identity: list[str],
    names: pd.Index,
    reading: TimeColumns,
    times: np.ndarray,
    rows: PlaceTimes,
) -> PlaceTimes:
    """The places and times that a row which was left out belongs to, or may belong to.

    A row whose key is unknown may be that of any place that never reports together with that
    key. If some of those are spelt much like it, it is taken to be theirs.

    Args:
        identity: the columns that say which place a row is of.
        names: those columns as `place_names` joins them, for each place.
        times: the time of each step.
        rows: the place and the step of each row that was kept.
    """
    found = [PlaceTimes(*np.empty((2, 0), int))]
    for reason, frame in sheet.dropped if identity else ():
        steps = pd.Index(times).get_indexer(reading.read_some(frame))
        keys = place_names(frame, identity).to_numpy()[steps >= 0]
        for key, own in pd.Series(steps[steps >= 0]).groupby(keys):
            places = np.flatnonzero(names == key)
            if (
                not len(places)
                and reason.startswith((NO_SUCH_KEY, NO_POSITION))
                and key not in _NO_PLACE
            ):
                places = np.setdiff1d(range(len(names)), rows.place[np.isin(rows.step, own)])
                if reason != NO_POSITION:
                    places = places[_most_alike(str(key), names[places])]
            found.append(PlaceTimes(places.repeat(len(own)), np.tile(own, len(places))))
    return PlaceTimes(*map(np.concatenate, zip(*found, strict=True)))


def _most_alike(key: str, names: pd.Index) -> np.ndarray:
    """Flags for the names that are spelt most like a key, or for all if none is much like it."""
    likeness = np.array([SequenceMatcher(None, key, name).ratio() for name in names])
    return (likeness == likeness.max(initial=0)) | (likeness.max(initial=0) < _ALIKE)


def place_names(frame: pd.DataFrame, identity: list[str]) -> pd.Series:
    """The key of each row as it is matched, or else its coordinates as one text."""
    first, *others = (match_keys(frame[column]) for column in identity)
    return first.str.cat(others, sep=", ") if others else first
