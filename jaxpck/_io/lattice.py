"""The input of the Bayesian models: one row an area, its counts, and its neighbours."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from .. import bayes
from .._core.basics.messages import warn
from ..bayes._models import MODELS, as_model
from .areas import area_of_rows, read_counts, sum_areas
from .cells import Role
from .columns import Columns, Names
from .covariates import covariates_of
from .lines import citing
from .sites import Sites, find_sites, read_tables, usual_axes
from .table import Source, Table, source_of
from .tables import Tables


def model_numbers(words: Names) -> list[int]:
    """In order, from numbers, names or "all"."""
    chosen = MODELS if words == ("all",) else words
    return sorted({as_model(int(name) if name.isdecimal() else name) for name in chosen})


def read_areas(
    tables: Tables,
    columns: Columns,
    expected: Names,
    strata: str | None,
    *,
    located: bool,
    drawn: bool,
) -> tuple[Table, np.ndarray, np.ndarray]:
    """The areas, and their observed and expected counts.

    They need places only if their neighbours are `located` by them, or they are to be `drawn`.
    """
    scales, placed = expected or columns.exposure, located or drawn
    roles: dict[str, Role] = dict.fromkeys(expected, "exposure")
    shaped = any(sheet.shapes is not None for sheet in tables.sheets)
    unneeded = shaped or (tables.keys and not placed)
    axes = list(columns.coords or ([] if unneeded else usual_axes(tables)))
    tables.use(axes, roles | columns.roles)
    summed = _sum_rows(tables, columns, expected, strata, axes)
    sites = find_sites(tables, columns.coords, columns.crs, None, optional=not placed)
    if located or shaped:
        _require_own_places(sites)
    with citing(tables.base):
        observed, scale = read_counts(tables, columns.counts, summed or scales)
        if not (expected or summed):
            scale = bayes.expected_counts(observed, np.nan_to_num(scale)) + 0 * scale
    covariates = covariates_of(tables, columns.covariates, columns.categorical)
    return Table(None, Source(sites, columns, covariates)), observed, scale


def _sum_rows(
    tables: Tables, columns: Columns, expected: Names, strata: str | None, axes: list[str]
) -> list[str] | None:
    """If areas have several rows, leave one each, and return the columns of expected counts."""
    scales, sheet = expected or columns.exposure, tables.find(columns.counts[0])[0]

    def own(names: Sequence[str]) -> list[str]:
        return [column for home, column in map(tables.find, names) if home is sheet]

    together = len(own([*columns.counts, *scales])) == len(columns.counts) + len(scales)
    if strata and (expected or not together or not own([strata])):
        raise ValueError("--strata needs --exposure, in one file with it and the counts")
    area = area_of_rows(sheet, own(axes), tables.keys.get(sheet))
    if not strata and area.max() + 1 == len(area):
        return None
    if not together:
        raise ValueError(
            f"{sheet.path} has several rows for an area. To have them summed, put both counts "
            "and their exposures in that file."
        )
    labels = sum_areas(
        sheet,
        area,
        own(columns.counts),
        own(scales),
        stratum=own([strata])[0] if strata else None,
        standardised=bool(expected),
        covariates=own(columns.covariates),
        axes=own(axes),
    )
    return list(scales) if expected else labels


def _require_own_places(sites: Sites) -> None:
    """Refuse different keys at one place, which would each be the other's neighbour."""
    sheet = sites.tables.base
    shapes = None if sites.axes else sheet.shapes
    where = pd.DataFrame(sites.coords) if shapes is None else shapes.normalize().to_wkb()
    if (shared := where.duplicated(keep=False).to_numpy()).any():
        raise ValueError(
            f"{sheet.path}: different areas have the same place: {sheet.lines(shared)}. If they "
            "are one area, give as --key a column that names it, and its rows are summed."
        )


def find_edges(table: Table, path: Path | None, neighbors: int | None) -> np.ndarray:
    """From a file of keys, or the nearest areas, or else the polygons that meet."""
    sites, columns = source_of(table)[:2]
    if path:
        return _read_edges(path, columns, sites.tables)
    if neighbors is not None:
        return bayes.edges_from_points(sites.coords, neighbors, crs=sites.crs)
    if sites.polygons is None:
        raise ValueError("say which areas are neighbours: give polygons, --edges or --neighbors")
    return bayes.edges_from_polygons(sites.polygons)


def _read_edges(path: Path, columns: Columns, tables: Tables) -> np.ndarray:
    sheet = read_tables([path], columns, []).base
    if sheet.frame.shape[1] != 2:
        raise ValueError(f"{path} must have two columns of keys, and has {list(sheet.frame)}")
    if (tables.rows_of(sheet.frame.columns.to_series()) >= 0).all():
        raise ValueError(f"{path} needs a header row: its first line holds two keys")
    edges = np.column_stack([tables.rows_of(cells) for _, cells in sheet.frame.items()])
    if (lost := (edges < 0).any(axis=1)).any():
        cells = sheet.cite(sheet.frame[lost].astype(str).agg(" and ".join, axis=1))
        if lost.all():
            raise ValueError(f"{path} has no pair of keys from {tables.base.path}: {cells}")
        warn(f"{lost.sum()} edges of {path} have an unknown area, and are left out: {cells}")
    return edges[~lost & (edges[:, 0] != edges[:, 1])]
