"""A *long table*, with a row for each place and time, and its join to the other files."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._core.basics.messages import warn
from ..._core.space.crs import WGS84, as_crs, lonlat_columns
from ..._core.space.geometry import at_null_island
from ..._wording import Message
from ..columns import Columns
from ..joining.extra_rows import places
from ..joining.join import Tables, report_keys, unique_keys
from ..joining.strata import area_of_rows, own_columns
from ..reading.sites import NO_POSITION
from ..sheets.layout import match_keys
from ..sheets.sheet import Sheet
from .added_rows import Gaps
from .dropped_rows import NO_SUCH_KEY
from .lifetimes import Ground, PlaceTimes
from .time_column import read_times, time_columns


def timed_sheet(tables: Tables, columns: Columns) -> Sheet:
    """The sheet of the first variable. A variable whose file has no times is refused."""
    sheet = tables.find(columns.names[0])[0]
    for name in columns.time:
        Tables([sheet]).find(name)
    for home, column in map(tables.find, [*columns.names, *columns.joint]):
        if not _is_timed(home, columns):
            raise ValueError(
                Message(
                    "{} has no {}, so its {!r} would count again at every time. Give it times, or "
                    "name it in `covariates=`",
                    home.path,
                    " and ".join(map(repr, columns.time)),
                    column,
                )
            )
    return sheet


def arrange(tables: Tables, columns: Columns, axes: Sequence[str]) -> None:
    """Add the rows that the long sheet lacks, and line the other sheets up with it, in place."""
    sheet = timed_sheet(tables, columns)
    shaped = [x for x in tables.sheets if x.shapes is not None]
    home = tables.find(axes[0])[0] if axes else next(iter(shaped), sheet)
    names = None
    if home is not sheet:
        if _is_timed(home, columns):
            raise ValueError(f"put the coordinates in {sheet.path}, or in a file with no times")
        names = home.labels(tables.keys[home])
        found = unique_keys(home, tables.keys[home]).get_indexer(_keys(tables, sheet))
        _require_shared_key(found >= 0, sheet, home)
        sheet.leave_out(found < 0, f"{NO_SUCH_KEY} {home.path}")
        place, firsts = found[found >= 0], np.arange(len(home.frame))
    else:
        if sheet not in tables.keys and len(axes) == 2:  # such a row would be a place of its own
            coords = np.column_stack(
                [sheet.reading(x, "coordinate").values for x in own_columns(tables, sheet, axes)]
            )
            crs = as_crs(columns.crs) or (WGS84 if lonlat_columns(axes) else None)
            sheet.leave_out(at_null_island(np.nan_to_num(coords, nan=1e9), crs), NO_POSITION)
        place = area_of_rows(sheet, own_columns(tables, sheet, axes), tables.keys.get(sheet))
        firsts = np.unique(place, return_index=True)[1]
    location = places(home, own_columns(tables, home, axes), None)[firsts]
    ground = Ground.of(location, None if home.shapes is None else home.shapes.iloc[firsts])
    exposure = None
    for file, own in ((home, firsts[place]), (sheet, slice(None))) if not columns.values else ():
        if scales := own_columns(tables, file, columns.scales):
            exposure = file.reading(scales[0], "exposure").values[own]
    Gaps(tables, columns, sheet, place, ground, names, exposure).fill(axes)
    others = [x for x in tables.sheets if x is not sheet]
    tables.line_up(sheet, rows := {x: _rows(tables, columns, sheet, x) for x in others})
    if home is not sheet and home.shapes is not None:
        sheet.shapes = home.shapes.iloc[rows[home]].set_axis(sheet.frame.index)


def _is_timed(sheet: Sheet, columns: Columns) -> bool:
    return all(map(sheet.named, columns.time))


def _keys(tables: Tables, sheet: Sheet) -> pd.Series:
    return match_keys(sheet.labels(tables.keys[sheet]))


def _require_shared_key(found: np.ndarray, sheet: Sheet, other: Sheet) -> None:
    if not found.any():
        raise ValueError(Message("no key of {} is in {}. Check `key=`", sheet.path, other.path))


def _rows(tables: Tables, columns: Columns, sheet: Sheet, other: Sheet) -> np.ndarray:
    """The `other` sheet's row for each row of the long `sheet`, or -1.

    Rows are matched by key, and by time or by year if the other sheet has that.
    """
    ours, theirs = _keys(tables, sheet), _keys(tables, other)
    _require_shared_key(found := ours.isin(theirs).to_numpy(), sheet, other)
    if own_columns(tables, other, columns.scales):
        fate = f"are not in {other.path}, so the counts that need it are unobserved there"
        report_keys(sheet, tables.keys[sheet], ~found & ~ours.duplicated().to_numpy(), fate)
    if _is_timed(other, columns):
        names = columns.time
    elif other.named(columns.time[0]) and theirs.duplicated().any():
        names = columns.time[:1]  # the year, of a year and a week or a month
    else:
        return unique_keys(other, tables.keys[other]).get_indexer(ours)
    exact = own_columns(tables, other, [*columns.names, *columns.joint, *columns.covariates])
    return _by_time(sheet, other, (ours, theirs), replace(columns, time=names), bool(exact))


def _by_time(
    sheet: Sheet, other: Sheet, keys: Sequence[pd.Series], columns: Columns, exact: bool
) -> np.ndarray:
    """The other sheet's rows by key and time. Unless `exact`, a row holds until the next."""
    names, own_reading = columns.time, time_columns(sheet, columns.time, columns.weeks)
    times = [own_reading.read(sheet), read_times(other, columns, own_reading)]
    if times[0].clock != times[1].clock:
        raise ValueError(
            f"{names[0]!r} has {times[0].clock}s in {sheet.path}, and {times[1].clock}s in "
            f"{other.path}: write the two alike"
        )
    wanted, given = (
        pd.MultiIndex.from_arrays([key, x.values]) for key, x in zip(keys, times, strict=True)
    )
    if (twice := given.duplicated(keep=False)).any():
        raise ValueError(f"{other.path} has a place and time twice: {other.lines(twice)}")
    own = ~other.frame.columns.isin([other.named(x)[0] for x in names])
    other.keep(np.arange(len(given)), own, {})
    if not exact:
        rows = _latest_rows(given, wanted)
        if (early := (rows >= 0) & (times[1].values[rows] > times[0].values)).any():
            warn(
                f"some rows of {sheet.path} are earlier than any of their place in {other.path}, "
                f"and take its first: {sheet.lines(early)}"
            )
        return rows
    if (lost := ~given.isin(wanted)).any():
        warn(
            f"{other.path}: left out, as of no place and time in {sheet.path}: {other.lines(lost)}"
        )
    rows = given.get_indexer(wanted)
    if count := np.count_nonzero(rows < 0):
        fate = "unobserved there"
        if columns.absent:
            fate = f"taken as {columns.absent} there, from its first time to its last"
        warn(f"{other.path} has no row for {count:,} places and times, and is {fate}")
    return rows


def _latest_rows(given: pd.MultiIndex, wanted: pd.MultiIndex) -> np.ndarray:
    """The latest given row of each wanted key up to its time, or else its first row, or -1."""
    both, n = given.append(wanted), len(given)
    place = pd.factorize(both.get_level_values(0))[0]
    steps = np.unique(both.get_level_values(1), return_inverse=True)[1]
    return PlaceTimes(place[:n], steps[:n]).latest(PlaceTimes(place[n:], steps[n:] + 1))
