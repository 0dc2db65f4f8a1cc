"""From a table with a column that names the disease to one with a column for each."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._core.basics.messages import refuse_rows, warn
from ..._wording import Message
from ..columns import Columns
from ..over_time.time_column import read_times
from ..sheets.cells import as_text
from ..sheets.layout import match_keys
from ..sheets.sheet import Sheet
from .join import Tables
from .strata import area_of_rows, own_columns


def widen(tables: Tables, columns: Columns, axes: Sequence[str]) -> Columns:
    """Pivot the sheet of counts in place, to a column for each disease.

    Rows of the same area, stratum, covariates and time become one. Returns the keywords that
    describe the new columns.
    """
    (sheet, cases), wanted = tables.find(columns.counts[0]), columns.disease[1:]
    if not (found := own_columns(tables, sheet, columns.disease[:1])):
        raise ValueError(
            Message("`disease=` must be a column of {}, which has the counts", sheet.path)
        )
    names, kind = disease_levels(sheet, found[0], wanted)
    scales = own_columns(tables, sheet, columns.scales)
    counts, at_most = sheet.counts(cases).T
    values = np.column_stack([counts, *(sheet.numbers(x, "exposure") for x in scales)])
    with Tables([sheet]).naming({("counts", name): name for name in (cases, *scales)}):
        refuse_rows(values < 0, values, "counts", [cases, *scales], "must not be negative")
    for scale in scales:
        values[sheet.reading(scale, "exposure").withheld, 0] = np.nan
    values = np.column_stack([values, at_most + 0 * values[:, 0]])
    sheet.keep(np.flatnonzero(kind >= 0), slice(None), {})
    values, kind = values[kind >= 0], kind[kind >= 0]
    group = _groups(tables, sheet, columns, axes, kind)
    wide = np.full((group.max() + 1, len(names), values.shape[1]), np.nan)
    wide[..., [0, -1]] = columns.absent or np.nan
    wide[group, kind] = values
    first = np.unique(group, return_index=True)[1]
    for name, count in zip(names, len(wide) - np.bincount(kind), strict=True):
        if count:
            warn(
                f"{sheet.path}: {name!r} has no row for {count:,} of {len(wide):,} areas or "
                f"strata, and is {tables.fate_of_absent} there. If there were no cases, add rows "
                "with 0."
            )
    added = {
        name: bounds[:, 0] if np.isnan(bounds[:, 1]).all() else sheet.count_cells(bounds)
        for name, bounds in zip(names, wide[..., [0, -1]].swapaxes(0, 1), strict=True)
    }
    if scales:
        own = wide[..., 1]
        if columns.exposure:  # a disease with no row borrows another's exposure
            own = np.where(np.isnan(own), np.fmax.reduce(own, axis=1, keepdims=True), own)
        alike = bool(columns.exposure) and (own == own[:, :1]).all()
        labels = scales if alike else [f"{name}_{scales[0]}" for name in names]
        added |= dict(zip(labels, own.T, strict=False))
        if columns.exposure:
            columns = replace(columns, exposure=tuple(labels))
        else:
            columns = replace(columns, expected=tuple(labels))
    kept = (sheet.frame.apply(as_text).groupby(group).nunique().max() == 1).to_numpy()
    if varying := [x for x in own_columns(tables, sheet, axes) if x in sheet.frame.columns[~kept]]:
        raise ValueError(
            f"{sheet.path}: column {varying[0]!r} must be the same in all of an area's rows"
        )
    # Labels that were matched may differ in their spelling.
    matched = own_columns(tables, sheet, [*columns.strata, *columns.covariates])
    matched += [x for name in columns.time for x in sheet.named(name)]
    kept = kept | sheet.frame.columns.isin([*matched, tables.keys.get(sheet)])
    kept = kept & ~sheet.frame.columns.isin([cases, *found, *scales])
    for name in added.keys() - {cases, *scales}:
        if tables.has(name):
            raise ValueError(f"{sheet.path}: the disease {name!r} is also a column: rename one")
    sheet.keep(first, kept, added)
    return replace(columns, counts=tuple(names), disease=())


def disease_levels(
    sheet: Sheet, column: str, wanted: Sequence[str]
) -> tuple[list[str], np.ndarray]:
    """The `wanted` diseases' names, by default all, and each row's number among them, or -1."""
    labels = sheet.labels(column)
    if (blank := (labels == "").to_numpy()).any():
        raise ValueError(f"{sheet.path}: column {column!r} is empty in {sheet.lines(blank)}")
    keys = match_keys(labels)
    present = list(labels[~keys.duplicated().to_numpy()])
    chosen = pd.Index(match_keys(pd.Series(wanted or present, dtype=str)))
    if chosen.has_duplicates or not chosen.isin(keys).all():
        raise ValueError(
            Message(
                "{}: after the column, `disease=` takes some of {}, each once; got {}",
                sheet.path,
                present[:20],
                list(wanted),
            )
        )
    if not wanted and len(present) > 1:
        warn(
            Message(
                "the target is {!r}, the first of {}. To choose, list them in `disease=`.",
                present[0],
                present,
            )
        )
    return list(wanted or present), chosen.get_indexer(keys)


def _groups(
    tables: Tables, sheet: Sheet, columns: Columns, axes: Sequence[str], kind: np.ndarray
) -> np.ndarray:
    """The row of the wide table that each row goes to."""
    apart = own_columns(tables, sheet, [*columns.strata, *columns.covariates])
    keys = [area_of_rows(sheet, own_columns(tables, sheet, axes), tables.keys.get(sheet))]
    keys += [match_keys(sheet.labels(name)).to_numpy() for name in apart]
    keys += [read_times(sheet, columns).values] if columns.time else []
    rows = pd.Series(kind)
    turn = rows.groupby([*keys, kind]).cumcount().to_numpy()
    return rows.groupby([*keys, turn], sort=False).ngroup().to_numpy()
