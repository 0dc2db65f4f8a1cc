"""From a table with several rows for an area, such as ages or years, to one row an area."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ..._core.basics.messages import refuse_rows, warn
from ..._wording import Message
from ...bayes import expected_counts
from ...bayes._fit import check_counts
from ..columns import Columns
from ..formats import RasterName
from ..over_time.time_column import read_times
from ..sheets.cells import as_text
from ..sheets.layout import match_keys
from ..sheets.sheet import Sheet
from .extra_rows import places
from .join import Tables


def own_columns(tables: Tables, sheet: Sheet, names: Sequence[str]) -> list[str]:
    """The named columns that are in this sheet, as it spells them. Rasters are skipped."""
    named = [x for x in names if not RasterName.of(x)]
    return [column for home, column in map(tables.find, named) if home is sheet]


def one_row_an_area(tables: Tables, columns: Columns, axes: Sequence[str]) -> Columns:
    """Sum the rows of each area, or of each area and time, in place.

    Returns the keywords that describe the result. If any rows were summed, they name expected
    counts in place of an exposure.
    """
    sheet, scales = tables.find(columns.counts[0])[0], columns.scales
    own = partial(own_columns, tables, sheet)
    together = len(own([*columns.counts, *scales])) == len(columns.counts) + len(scales)
    if columns.strata and not (together and len(own(columns.strata)) == len(columns.strata)):
        raise ValueError(Message("`strata=` needs `exposure=`, in one file with it and the counts"))
    area = area_of_rows(sheet, own(axes), tables.keys.get(sheet))
    if columns.time:
        times = read_times(sheet, columns).values
        area = pd.factorize(pd.MultiIndex.from_arrays([area, times]))[0]
    if not columns.strata and area.max() + 1 == len(area):
        return columns
    if not together:
        raise ValueError(
            f"{sheet.path} has several rows for an area. To have them summed, put both counts "
            "and their exposures in that file."
        )
    _refuse_censored(sheet, own(columns.counts), area, columns)
    labels = _sum_areas(
        sheet,
        area,
        own(columns.counts),
        own(scales),
        strata=own(columns.strata),
        standardised=bool(columns.expected),
        covariates=own(columns.covariates),
        axes=own(axes),
        matched=[tables.keys.get(sheet), *(x for name in columns.time for x in sheet.named(name))],
    )
    return replace(columns, exposure=(), strata=(), expected=columns.expected or tuple(labels))


def _refuse_censored(
    sheet: Sheet, counts: Sequence[str], area: np.ndarray, columns: Columns
) -> None:
    """Refuse to sum strata that were suppressed one by one.

    The bounds of their sum say less than theirs do, and depend on the counts themselves. A
    likelihood of that sum would be biased, and so would the strata's overall rates.
    """
    remedy = Message(
        "Give each area's own total, with `expected=` to standardise it. Or keep the rows apart: "
        "put coordinates in this file, and name the strata in `covariates=`"
    )
    for name in counts:
        if (bounds := sheet.reading(name, "count").bounds) is not None:
            cells = sheet.cite(sheet.frame[name][~np.isnan(bounds[:, 0])])
            said = "{}: the counts of an area cannot be summed, since some are censored: {}. {}"
            raise ValueError(Message(said, sheet.path, cells, remedy))
    if columns.absent and np.ptp(np.bincount(area)):
        said = "{}: some areas lack strata, which `suppressed=` makes censored counts. {}"
        raise ValueError(Message(said, sheet.path, remedy))


def area_of_rows(sheet: Sheet, axes: Sequence[str], key: str | None) -> np.ndarray:
    """A number for each row's area, by its key or else by its place."""
    if key is None:
        bare = np.any([as_text(sheet.frame[axis]) == "" for axis in axes], axis=0) | sheet.shapeless
        own = -1 - np.arange(len(bare))  # rows with no place are not of one area
        return pd.factorize(np.where(bare, own, places(sheet, axes, None)))[0]
    keys = sheet.labels(key)
    if (blank := (keys == "").to_numpy()).any():
        raise ValueError(f"{sheet.path}: the key {key!r} is empty in {sheet.lines(blank)}")
    return pd.factorize(match_keys(keys))[0]


def read_counts(
    tables: Tables, counts: Sequence[str], scales: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Checked `(n, p)` counts, and their exposures or expected counts."""
    observed, scale = tables.numbers(counts, "count"), tables.numbers(scales, "exposure")
    columns = {("observed", name): name for name in counts}
    for a, name in enumerate(counts):
        columns["expected", name] = scales[a % len(scales)]
        observed[tables.withheld(scales[a % len(scales)], "exposure"), a] = np.nan
    with tables.naming(columns):
        return check_counts(observed, scale, tuple(counts))


def _sum_areas(
    sheet: Sheet,
    area: np.ndarray,
    counts: Sequence[str],
    scales: Sequence[str],
    *,
    strata: Sequence[str],
    standardised: bool,
    covariates: Sequence[str],
    axes: Sequence[str],
    matched: Sequence[str | None],
) -> list[str]:
    """Shrink the sheet to a row an area, and return its columns of expected counts.

    `scales` are populations, or expected counts if they are `standardised`. The `matched` columns
    told the areas apart, and are kept however they were spelt.
    """
    observed, scale = read_counts(Tables([sheet]), counts, scales)
    constant = (sheet.frame.apply(as_text).groupby(area).nunique().max() == 1).to_numpy()
    if varying := [name for name in [*covariates, *axes] if name in sheet.frame.columns[~constant]]:
        raise ValueError(
            f"{sheet.path}: column {varying[0]!r} must be the same in all of an area's rows"
        )
    if not axes and sheet.shapes is not None:
        outlines = pd.Series(places(sheet, [], None)).groupby(area).transform("nunique")
        if (split := outlines.to_numpy() > 1).any():
            raise ValueError(
                f"{sheet.path}: an area has different shapes in {sheet.lines(split)}. Dissolve "
                "them into one feature, or give each a key of its own."
            )
    if not strata:
        warn(
            Message(
                "{}: {:,} rows are of {:,} areas, and those of an area are summed. If they are "
                "strata such as ages, name their columns with `strata=`.",
                sheet.path,
                len(area),
                area.max() + 1,
            )
        )
        if not standardised:
            scale = expected_counts(observed, np.nan_to_num(scale))
        total, expected = _sum_observed(area, observed, scale)
    else:
        total, expected = _standardise(sheet, area, strata, observed, scale, counts, scales)
    labels = list(scales) if standardised else [f"{name}_expected" for name in counts]
    kept = (constant | sheet.frame.columns.isin(matched)) & ~sheet.frame.columns.isin(scales)
    added = dict(zip([*counts, *labels], [*total.T, *expected.T], strict=True))
    sheet.keep(np.unique(area, return_index=True)[1], kept, added)
    return labels


def _sum_by(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Sum the rows of a two-dimensional array by group."""
    return np.column_stack([np.bincount(group, column) for column in values.T])


def _sum_observed(
    area: np.ndarray, observed: np.ndarray, expected: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each area's observed and expected counts, summed over its rows that have a count.

    An area with no count at all gets NaN, and the expected counts of all its rows.
    """
    seen, expected = ~np.isnan(observed), np.nan_to_num(expected)
    known = _sum_by(area, seen) > 0
    return (
        np.where(known, _sum_by(area, np.nan_to_num(observed)), np.nan),
        np.where(known, _sum_by(area, expected * seen), _sum_by(area, expected)),
    )


def _standardise(
    sheet: Sheet,
    area: np.ndarray,
    strata: Sequence[str],
    observed: np.ndarray,
    people: np.ndarray,
    counts: Sequence[str],
    scales: Sequence[str],
) -> tuple[np.ndarray, np.ndarray]:
    """Indirect standardisation: each area's counts, and those expected at the strata's rates."""
    names = [scales[a % len(scales)] for a in range(len(counts))]
    with Tables([sheet]).naming({("expected", name): name for name in names}):
        refuse_rows(np.isnan(people), people, "expected", names, "must be given in every stratum")
    parts, stratum = [sheet.labels(name) for name in strata], " and ".join(strata)
    for name, cells in zip(strata, parts, strict=True):
        if (blank := (cells == "").to_numpy()).any() and len(strata) > 1:
            raise ValueError(f"{sheet.path}: the stratum {name!r} is empty in {sheet.lines(blank)}")
    labels = parts[0].str.cat(parts[1:], sep=", ") if parts[1:] else parts[0]
    group = pd.factorize(pd.MultiIndex.from_arrays(list(map(match_keys, parts))))[0]
    if (twice := pd.DataFrame({0: area, 1: group}).duplicated(keep=False).to_numpy()).any():
        warn(f"{sheet.path}: rows of one area and {stratum!r} are summed: {sheet.lines(twice)}")
    cubes = np.zeros((2, area.max() + 1, group.max() + 1, len(counts)))
    for cube, values in zip(cubes, (observed, people), strict=True):
        np.add.at(cube, (area, group), values)
    present = np.zeros(cubes.shape[1:3], bool)
    present[area, group] = True
    alone = present.sum(axis=1) == 1
    if not alone.all() and (apart := ~present[~alone].any(axis=0)[group]).any():
        raise ValueError(
            Message(
                "{}: some areas have only a {!r} that no divided area has, so they cannot be "
                "standardised with the others: {}. Give their strata, or leave out `strata=`.",
                sheet.path,
                stratum,
                sheet.cite(labels[apart]),
            )
        )
    for name, rows in zip(counts, np.isnan(cubes[0]).T, strict=True):
        if (unknown := (rows | ~present.T).all(axis=1)[group]).any():
            raise ValueError(
                f"{sheet.path}: one {stratum!r} has no count of {name!r}, and so no rate. Check "
                f"its spelling, or merge it with another: {sheet.cite(labels[unknown])}"
            )
    if (partial := np.isnan(observed) & (cubes[0] > 0).any(axis=1)[area]).any():
        warn(
            f"{sheet.path}: an area's count is unknown if that of any stratum is, and is then "
            f"predicted: {sheet.lines(partial.any(axis=1))}"
        )
    return cubes[0].sum(axis=1), expected_counts(*cubes)
