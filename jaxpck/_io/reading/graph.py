"""The input of the Bayesian models: one row an area, its counts, and its neighbours."""

from pathlib import Path

import numpy as np
import pandas as pd

from ... import bayes
from ..._core.basics.messages import citing, warn
from ...bayes._models import BYM2, MODELS, as_model
from ..columns import Columns, Names
from ..joining.diseases import widen
from ..joining.join import Tables
from ..joining.strata import one_row_an_area, read_counts
from .covariates import read_covariates
from .sites import LocatedRows, find_sites, read_tables, usual_axes, without_placeholders
from .table import Source, Table, source_of


def model_numbers(words: Names, diseases: int) -> list[int]:
    """The sorted numbers of the Bayesian models that are given by number, by name or as "all"."""
    every = MODELS[: BYM2 - 1] if diseases > 1 else MODELS[BYM2 - 1 :]
    chosen = every if words == ("all",) else words
    return sorted({as_model(int(x) if x.isdecimal() else x, diseases) for x in chosen})


def read_areas(
    tables: Tables, columns: Columns, words: Names, *, edges: bool, drawn: bool
) -> tuple[list[int], Table, np.ndarray, np.ndarray]:
    """Read the input of `jaxpck bayes`, with one row for each area.

    The areas need coordinates or shapes only to find their neighbours, to sample a raster, or to be
    drawn.

    Args:
        words: the models, as numbers, names or "all".
        edges: whether a file lists the neighbours.
        drawn: whether the output is a map or a GIS file.

    Returns:
        The models' numbers, the areas, and their `(n, p)` observed and expected counts.
    """
    located = not edges and not set(words) <= {"1", "2", *MODELS[:2]}
    shaped = any(sheet.shapes is not None for sheet in tables.sheets)
    placed = located or drawn or bool(columns.rasters)
    axes = list(
        columns.coords or ([] if shaped or (tables.keys and not placed) else usual_axes(tables))
    )
    tables.use(axes, columns.roles)
    columns = widen(tables, columns, axes) if columns.disease else columns
    if len(columns.counts) > 2:
        raise ValueError(f"bayes takes one disease or two, got {list(columns.counts)}")
    models = model_numbers(words, len(columns.counts))
    columns = one_row_an_area(tables, columns, axes)
    sites = find_sites(tables, columns.coords, columns.crs, None, optional=not placed)
    sites = without_placeholders(sites) if located else sites
    if located or shaped:
        _require_own_places(sites)
    sites, covariates = read_covariates(sites, columns)
    with citing("data", tables.base.citation):
        observed, scale = read_counts(tables, columns.counts, columns.scales)
        if not columns.expected:
            scale = bayes.expected_counts(observed, np.nan_to_num(scale)) + 0 * scale
    return models, Table(None, Source(sites, columns, covariates)), observed, scale


def _require_own_places(sites: LocatedRows) -> None:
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
    """The pairs of neighbouring areas, as two columns of row numbers.

    They come from a file of keys at `path`, or else from each area's nearest `neighbors`, or else
    from the polygons that meet.
    """
    sites, columns = source_of(table)[:2]
    if path:
        return _read_edges(path, columns, sites.tables)
    if neighbors is not None:
        return bayes.edges_from_points(sites.coords, neighbors, crs=sites.crs)
    if sites.polygons is None:
        raise ValueError("say which areas are neighbours: give polygons, --edges or --neighbors")
    return bayes.edges_from_polygons(sites.polygons)


def _read_edges(path: Path, columns: Columns, tables: Tables) -> np.ndarray:
    """The pairs of areas in a file with two columns of keys, less loops and unknown areas."""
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
