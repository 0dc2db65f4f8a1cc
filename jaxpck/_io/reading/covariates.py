"""Covariates from tables and rasters: numbers, or the levels of a category."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._core.basics.labels import one_spelling
from ..._core.basics.messages import refuse_rows, warn
from ..._core.covariates.formula import uses_in
from ..._wording import Message
from ..columns import Columns
from ..joining.join import Tables
from ..sheets import numerals
from .sites import LocatedRows

if TYPE_CHECKING:
    from ..._core.rasters.raster import Raster
    from ...areal import Support

_MOST_CODES = 10  # numbers that may stand among words as the levels of a category


def open_rasters(columns: Columns) -> "dict[str, Raster]":
    """The covariates that are raster files, opened, and keyed by the covariates' names."""
    from ..._core.rasters.raster import Raster  # imports JAX

    uses = uses_in(columns.formula)
    coded, files = columns.categories | uses.levelled | uses.compared, columns.rasters.values()
    return {x.name: Raster(x.path, x.layer, categorical=x.name in coded) for x in files}


def read_covariates(
    sites: LocatedRows,
    columns: Columns,
    like: pd.DataFrame | None = None,
    support: "Support | None" = None,
    without: Collection[str] = (),
) -> tuple[LocatedRows, pd.DataFrame | None]:
    """Read the covariates from the tables and the rasters.

    Args:
        like: the covariates at the data's sites, if these rows are targets. Each covariate then is
            a number or a category as it is there.
        support: where the areas' people live, over which a raster is averaged.
        without: covariates that the tables need not have.

    Returns:
        The rows at which every raster has a usable value, and a column for each covariate, or None
        if no covariate is named.
    """
    if twice := [name for name in columns.terms if columns.terms.count(name) > 1]:
        raise ValueError(f"the covariate {twice[0]!r} is named twice")
    rasters, uses = open_rasters(columns), uses_in(columns.formula)
    sampled = {name: _sampled(raster, sites, support) for name, raster in rasters.items()}
    named = {name for name, x in rasters.items() if x.categorical} - uses.levelled - uses.compared
    named |= columns.categories
    levelled = named | uses.levelled
    if support is not None or sites.polygons is not None:
        for name in uses.doubtful.intersection(rasters) - levelled:
            said = "{!r} is averaged over each area. If it holds classes, name it in `categorical=`"
            warn(Message(said, name))
    for file in columns.rasters.values():
        if (lost := np.isnan(sampled[file.name])).all() or (like is None and lost.mean() > 0.5):
            raise ValueError(
                f"{file.path} has no data at {lost.sum():,} of the {len(lost):,} rows of "
                f"{sites.tables.base.path}: check its extent, and the two CRSs"
            )
        if lost.any() and columns.support:
            raise ValueError(
                f"{file.path} has no data for the areas in {sites.tables.base.lines(lost)} of "
                f"{sites.tables.base.path}: fill it there, or remove them"
            )
        sites, sampled = _without(sites, sampled, lost, f"having no data in {file.path}")
        if like is not None and file.name in levelled:
            new = ~np.isin(sampled[file.name], np.asarray(like[file.name], float))
            sites, sampled = _without(
                sites, sampled, new, f"of a class of {file.path} that no site has"
            )
    names = [name for name in columns.terms if name not in without and name not in sampled]
    found = _from_tables(sites.tables, names, columns.categorical, like)
    for name, values in sampled.items():
        found[name] = pd.Categorical(values) if name in named else values
    ordered = {name: found[name] for name in columns.terms if name in found}
    return sites, pd.DataFrame(ordered, range(len(sites.coords))) if columns.terms else None


def _without(
    sites: LocatedRows, sampled: dict[str, np.ndarray], lost: np.ndarray, what: str
) -> tuple[LocatedRows, dict[str, np.ndarray]]:
    """The sites and their rasters' values without the flagged rows, which a warning names."""
    sites.tables.leave_out(lost, what)
    return sites._replace(coords=sites.coords[~lost]), {k: x[~lost] for k, x in sampled.items()}


def _sampled(raster: "Raster", sites: LocatedRows, support: "Support | None") -> np.ndarray:
    """A raster's value at each row.

    An area gets the mean or the commonest class: over its people if it has a support, and else over
    its polygon.
    """
    from ..._core.rasters.raster import summarise  # imports JAX

    if support is None:
        polygons = sites.polygons
        return raster.at(sites.coords, sites.crs) if polygons is None else raster.at(polygons)
    values = raster.at(support.coords, support.crs or sites.crs)
    people = np.where(support.totals[support.area] > 0, support.population, 1)
    found = np.full(len(support), np.nan)
    for area, points in pd.Series(values).groupby(support.area).indices.items():
        value, weight = summarise(values[points], people[points], raster.categorical)
        found[area] = value[weight.argmax()] if len(value) else np.nan
    return found


def _from_tables(
    tables: Tables, names: Sequence[str], categorical: Collection[str], like: pd.DataFrame | None
) -> dict[str, np.ndarray | pd.Series | pd.Categorical]:
    """The covariates that are columns, as floats or as labels. A missing value is refused."""
    columns: dict[str, np.ndarray | pd.Series | pd.Categorical] = {}
    for name in names:
        if like is None:
            is_category = name in categorical or _is_category(tables, name)
        else:
            is_category = not pd.api.types.is_numeric_dtype(like[name])
        if is_category:
            levels = tables.labels(name)
            columns[name] = levels if like is not None else one_spelling(levels, name).astype(str)
            values, rule = np.where(levels == "", np.nan, 0), "must be given"
        else:
            columns[name] = values = tables.numbers([name], "coordinate")[:, 0]
            rule = Message("must be given, or be named in `categorical=`")
        with tables.naming({("covariates", name): name}):
            refuse_rows(~np.isfinite(values[:, None]), values[:, None], "covariates", [name], rule)
    return columns


def _is_category(tables: Tables, name: str) -> bool:
    """Whether a column holds the levels of a category, and not numbers.

    Words are levels, and so are a few numbers among them, with a warning. A column that looks like
    numbers with a typing error is refused.
    """
    cells = numerals.tidy(tables.text(name))
    number = numerals.is_number(cells)
    gap = cells.str.lower().isin(numerals.MISSING) | cells.str.match("[=#].")
    word = ~number & ~gap
    if not (number.any() and word.any()):
        return not number.any()
    sheet, column = tables.find(name)
    if word.sum() == 1 or cells[number].nunique() > max(_MOST_CODES, cells[word].nunique()):
        own = sheet.labels(column)
        raise ValueError(
            Message(
                "{}: column {!r} must hold numbers, or be named in `categorical=`: {}",
                sheet.path,
                column,
                sheet.cite(own[numerals.tidy(own).isin(cells[word])]),
            )
        )
    warn(
        Message(
            "{}: column {!r} has both numbers and text, such as {!r} and {!r}, and is taken as {} "
            "categories. `categorical=` says so without this warning.",
            sheet.path,
            column,
            cells[number].iloc[0],
            cells[word].iloc[0],
            cells.nunique(),
        )
    )
    return True
