"""Finding the rows under the header that are not data: units, remarks and totals."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ..._core.data.totals import rounding, summed_rows, summed_strata
from ..ranges import PATTERN
from ..sheets import numerals
from ..sheets.cells import as_text
from ..sheets.layout import match_keys
from ..sheets.sheet import Sheet

_TOTAL = r"(?i)(?:grand |sub-?)?(?:total[es]?|totaux|sum|gesamt|summe):?"
_PLACELESS_TOTAL = rf"{_TOTAL}\b.*|.*\btotal|all|overall"
_MOST_LEVELS = 1000


def leave_out_extra_rows(sheet: Sheet, axes: Sequence[str], key: str | None) -> None:
    """Drop a sheet's rows of units, its rows of totals and its empty rows, with warnings.

    They are judged by the columns in `sheet.roles` and by the key.
    """
    if sheet.is_computed or (not sheet.roles and key is None):
        return
    sheet.leave_out(_units(sheet, axes, key), "a row of units")
    sheet.leave_out(_placeless_totals(sheet, axes, key), "a row of totals")
    if sheet.roles.keys() - set(axes) and sheet.shapes is None:
        used = [*sheet.roles, *filter(None, [key])]
        blank = np.all([as_text(sheet.frame[column]) == "" for column in used], axis=0)
        sheet.leave_out(blank, "empty in every column that is used")
    if not len(sheet.frame):
        raise ValueError(f"{sheet.path} has no rows of data")
    sheet.leave_out(_labelled_totals(sheet), "a row of totals")
    if _additive(sheet):
        _leave_out_strata(sheet, axes, key)
        sheet.leave_out(_total_places(sheet, places(sheet, axes, key)), "a row of totals")


def places(sheet: Sheet, axes: Sequence[str], key: str | None) -> np.ndarray:
    """A number for each row's place: by its coordinates, or else its shape, or else its key."""
    if axes:
        return _codes(*(_without_zeros(as_text(sheet.frame[axis])) for axis in axes))
    if sheet.shapes is not None:
        return _codes(sheet.shapes.normalize().to_wkb())
    return np.arange(len(sheet.frame)) if key is None else _codes(match_keys(sheet.frame[key]))


def _without_zeros(cells: pd.Series) -> pd.Series:
    """Numbers as text without a closing ".0" or ".00", so that 5 and 5.0 are equal."""
    return cells.str.replace(r"[.,]0{1,2}$", "", regex=True)


def _codes(*columns: pd.Series | np.ndarray) -> np.ndarray:
    """A number for each combination of values, in the order in which they first appear."""
    codes = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        own, levels = pd.factorize(column, use_na_sentinel=False)
        codes = pd.factorize(codes * len(levels) + own)[0]
    return codes


def _units(sheet: Sheet, axes: Sequence[str], key: str | None) -> np.ndarray:
    """Flags for a row of units: only the first, if it has words where the rest have numbers."""
    found = np.zeros(len(sheet.frame), bool)
    if sheet.shapes is not None or len(found) < 2 or not sheet.roles:
        return found
    head = sheet.frame[list(sheet.roles)].head(20).apply(as_text)
    numeric = head.apply(lambda cells: numerals.is_number(numerals.tidy(cells)))
    numeric |= head.apply(lambda cells: cells.str.fullmatch(f"(?i){PATTERN}"))
    first = head.iloc[0]
    # A cell such as "18 cases" is a damaged number.
    damaged = first.str.match(r"[-+\u2212'=]*\d+(?![\d/^])") & ~first.str.match(r"10+\b")
    word = ~(numeric.iloc[0] | damaged | first.str.lower().isin(numerals.MISSING))
    word &= ~first.str.match("[=#].") & numeric.iloc[1:].any()
    told = word & ~first.str.fullmatch(numerals.WITHHELD["rate"])
    unplaced = len(axes) > 1 and word[list(axes)].all()
    found[0] = unplaced or (told.any() and not (numeric.iloc[0] | damaged).any())
    # A row that has neither a number nor a time or a place cannot be data, whatever its marks.
    when = [as_text(sheet.frame[column][:1]).iloc[0] for column in sheet.time_columns]
    nowhere = len(axes) > 1 and first[list(axes)].isin(numerals.DASHES).all()
    timeless = bool(when) and not any(re.search(r"\d", cell) for cell in when)
    found[0] |= (nowhere or timeless) and not (numeric.iloc[0] | damaged).any()
    found[0] &= not first.str.fullmatch(_TOTAL).any()
    return found


def _labelled(sheet: Sheet, rows: np.ndarray, pattern: str) -> np.ndarray:
    """A mask of the flagged rows that have a cell that matches `pattern`.

    A label that most rows have names a group, and does not count.
    """
    found = np.zeros(len(rows), bool)
    for _, cells in sheet.frame.items() if rows.any() else ():
        if (hits := as_text(cells[rows]).str.fullmatch(pattern).to_numpy(bool)).any():
            everywhere = as_text(cells).str.fullmatch(pattern).sum()
            found[rows] |= hits & (2 * everywhere <= len(rows))
    return found


def _placeless_totals(sheet: Sheet, axes: Sequence[str], key: str | None) -> np.ndarray:
    """Flags for the rows that are labelled as totals, and that have no position or no key."""
    placeless = np.zeros(len(sheet.frame), bool) if axes else sheet.shapeless.copy()
    for axis in axes:
        placeless |= ~as_text(sheet.frame[axis]).str.match(r"[^A-Za-z=]*\d").to_numpy(bool)
    if key is not None:
        keys = as_text(sheet.frame[key])
        placeless |= (keys.str.fullmatch(_TOTAL) | keys.isin(["", *numerals.DASHES])).to_numpy(bool)
    return _labelled(sheet, placeless, _PLACELESS_TOTAL)


def _additive(sheet: Sheet) -> list[str]:
    """The columns that a total would add up: the counts and the exposures."""
    return [column for column, role in sheet.roles.items() if role in ("count", "exposure")]


def _values(sheet: Sheet, columns: Sequence[str]) -> np.ndarray:
    values = np.column_stack([sheet.reading(c, sheet.roles[c]).values for c in columns])
    return np.where(np.isfinite(values), values, np.nan)


def _steps(sheet: Sheet, values: np.ndarray) -> np.ndarray:
    """The step to which each additive column is rounded; 0 if it is exact."""
    return rounding(values, np.array([sheet.roles[c] == "count" for c in _additive(sheet)]))


def _labelled_totals(sheet: Sheet) -> np.ndarray:
    """Flags for the rows that are labelled as totals and large enough, even if not exact sums."""
    columns = _additive(sheet) or [c for c, role in sheet.roles.items() if role == "value"]
    if not columns or len(sheet.frame) < 3:
        return np.zeros(len(sheet.frame), bool)
    sizes = abs(_values(sheet, columns))
    small = sizes < 0.9 * (np.nansum(sizes, axis=0) - sizes)
    return _labelled(sheet, ~small.any(axis=1) & (sizes > 0).any(axis=1), _TOTAL)


def _total_places(sheet: Sheet, place: np.ndarray) -> np.ndarray:
    """Flags for the rows of a place, such as the whole state, that adds up other places."""
    values = _values(sheet, _additive(sheet))
    sums, unknown = np.zeros((2, place.max() + 1, values.shape[1]))
    np.add.at(sums, place, np.nan_to_num(values))
    np.add.at(unknown, place, np.isnan(values))
    steps = _steps(sheet, values)
    by_place = summed_rows(sums, unknown, steps * np.sqrt(len(values) / len(sums)))[place]
    if by_place.any() or len(sums) == len(values):
        return by_place
    # A total may have been given the coordinates of a true site, such as the capital's.
    return summed_rows(np.nan_to_num(values), np.isnan(values), steps)


def _leave_out_strata(sheet: Sheet, axes: Sequence[str], key: str | None) -> None:
    """Leave out the rows that add up others at their own place.

    The other columns, the rows' order and their sizes each propose which rows are alike from
    place to place. The numbers alone decide.
    """
    place = places(sheet, axes, key)
    if np.bincount(place).max() < 3:
        return
    values = _values(sheet, _additive(sheet))
    steps, kept = _steps(sheet, values), np.ones(len(values), bool)
    labels = _stratifiers(sheet, place)
    for group, level, named in _arrangements(place, list(labels.values()), values, kept):
        rows = np.flatnonzero(kept)
        kept[rows] = ~_totals_in(values[rows], group, level, steps, named)
    if not kept.all():
        sheet.leave_out(~kept, f"totals of other rows at their place{_names(sheet, labels, kept)}")


def _stratifiers(sheet: Sheet, place: np.ndarray) -> dict[int, np.ndarray]:
    """The codes of the fewest columns that tell the rows of a place apart, by position."""
    most = min(_MOST_LEVELS, 3 * np.bincount(place).max())
    codes = {
        position: _codes(as_text(cells))
        for position, (column, cells) in enumerate(sheet.frame.items())
        if column not in sheet.roles
    }
    codes = {position: own for position, own in codes.items() if 0 < own.max() < most}
    distinct = _codes(place, *codes.values()).max()
    for position in sorted(codes, key=lambda position: -codes[position].max()):
        others = [own for other, own in codes.items() if other != position]
        if _codes(place, *others).max() == distinct:
            del codes[position]
    return codes


def _arrangements(
    place: np.ndarray, labels: list[np.ndarray], values: np.ndarray, kept: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, bool]]:
    """Yield each way to arrange the rows that are still `kept` as strata within groups.

    Each is a group and a level for each row, and whether the levels come from a column of labels.
    The last two take the levels from the rows' order, and from their sizes.
    """
    for index, label in enumerate(labels):
        others = (other[kept] for other in labels[:index] + labels[index + 1 :])
        group, level = _codes(place[kept], *others), _codes(label[kept])
        yield _codes(group, _occurrence(_codes(group, level))), level, True
    yield _codes(place[kept]), _occurrence(place[kept]), False
    order = np.argsort(-np.nansum(values[kept], axis=1), kind="stable")
    yield _codes(place[kept]), _occurrence(place[kept][order])[np.argsort(order)], False


def _occurrence(group: np.ndarray) -> np.ndarray:
    """The number of earlier rows in each row's group."""
    return pd.Series(group).groupby(group).cumcount().to_numpy()


def _totals_in(
    values: np.ndarray, group: np.ndarray, level: np.ndarray, steps: np.ndarray, named: bool
) -> np.ndarray:
    """Flags for the rows whose level is the sum of other levels of their group."""
    found = np.zeros(len(values), bool)
    rows = np.flatnonzero(np.bincount(group)[group] > 1)
    if not len(rows):
        return found
    group, level = _codes(group[rows]), level[rows]
    shape = (group.max() + 1, level.max() + 1)
    if shape[0] * shape[1] > 20 * len(rows) + 100_000:  # too ragged to be strata
        return found
    # A named stratum that a place lacks may have been suppressed.
    cube = np.full((*shape, values.shape[1]), np.nan if named else 0.0)
    present, drop = np.zeros((2, *shape), bool)
    cube[group, level], present[group, level] = values[rows], True
    for total, parts, holds in summed_strata(cube, steps):
        drop[:, total] = present[:, parts].any(axis=1) & (named | holds)
    found[rows] = drop[group, level]
    return found


def _names(sheet: Sheet, labels: dict[int, np.ndarray], kept: np.ndarray) -> str:
    """The levels that were left out, such as " (age 'All ages')"."""
    names = []
    for position in labels:
        cells = as_text(sheet.frame.iloc[:, position])
        shares = pd.Series(~kept).groupby(cells.to_numpy(), sort=False).mean()
        if gone := shares.index[shares > 0.9].tolist():
            names.append(f"{cells.name} {', '.join(map(repr, gone[:8]))}")
    return f" ({'; '.join(names)})" if names else ""
