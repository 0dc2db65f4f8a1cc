"""`io.read`, and the `Table` that it returns."""

import os
from collections.abc import Collection, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Number
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ..._core.basics.messages import citing
from ..._core.covariates.formula import Formula
from ..._core.space.crs import reproject
from ..._wording import Message
from ..columns import Columns, Names
from ..joining.column_ranges import with_ranges_listed
from ..joining.join import Tables
from ..sheets.sheet import Sheet
from .covariates import open_rasters, read_covariates
from .sites import (
    LocatedRows,
    checked_input,
    find_sites,
    read_places,
    read_tables,
    usual_axes,
    without_placeholders,
)

if TYPE_CHECKING:
    from geopandas import GeoSeries

    from ..._core.calendars.clock import Times
    from ..._core.data.counts import Counts
    from ..._core.data.measurements import Measurements
    from ..._core.rasters.raster import Raster
    from ...areal import Support
    from ..over_time.time_column import TimeColumns

Named = str | Sequence[str] | None


class Source(NamedTuple):
    """All that a `Table` was read from.

    Attributes:
        sites: the joined files, and the position of each row.
        columns: the keywords of `io.read`, as they stand after any reshaping.
        like: the input's sites, if these are targets from another file.
        kept: the rows that the table shows.
        time: the time of each row.
        reading: how the times were read.
        listed: the sites with the rows that were left out for lack of a position or a covariate.
    """

    sites: LocatedRows
    columns: Columns
    covariates: pd.DataFrame | None = None
    support: "Support | None" = None
    like: LocatedRows | None = None
    kept: np.ndarray | slice = slice(None)
    time: "Times | None" = None
    reading: "TimeColumns | None" = None
    listed: LocatedRows | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """The rows of the user's files, joined and given coordinates. Make one with `io.read`.

    Attributes:
        data: the `Counts` or `Measurements`, or None if no variable was named.
    """

    data: "Counts | Measurements | None"
    _source: Source

    @property
    def frame(self) -> pd.DataFrame:
        """The files' own columns, with numbers as numbers. Codes such as 007 stay text."""
        return self._source.sites.tables.frame(Sheet.numeric).iloc[self._source.kept]

    @property
    def coords(self) -> np.ndarray:
        """The `(n, d)` coordinates of the rows, in `crs`; for shapes, a point within each."""
        sites = self._source.sites
        return reproject(np.array(sites.coords[self._source.kept]), sites.crs, self.crs)

    @property
    def time(self) -> np.ndarray | None:
        """The `(n,)` times of the rows, as numbers or NumPy's dates; None without `time`."""
        return None if self._source.time is None else self._source.time.shown[self._source.kept]

    @property
    def crs(self) -> str | None:
        """The coordinate reference system of `coords`, or None if it is not known."""
        like = self._source.like
        return (like and like.crs) or self._source.sites.crs

    @property
    def shapes(self) -> "GeoSeries | None":
        """The geometry of each row, in the file's own CRS, or None."""
        shapes = self._source.sites.shapes
        return None if shapes is None else shapes.reset_index(drop=True).iloc[self._source.kept]

    @property
    def covariates(self) -> pd.DataFrame | Formula | None:
        """The named covariates as `fit` and `predict` take them, or None if there are none.

        They are a frame with a column of numbers or of categories for each. If the data were read
        with `formula`, they are a `Formula` of that frame.
        """
        frame, text = covariate_frame(self), self._source.columns.formula
        return frame if text is None or self._source.like else Formula(text, frame)

    @cached_property
    def rasters(self) -> "dict[str, Raster]":
        """The covariates that came from rasters, as `predict` takes them for a grid."""
        return open_rasters(self._source.columns)

    @cached_property
    def support(self) -> "Support | None":
        """The points where each row's people live, if the rows are areas."""
        sites, columns, _, support, like, kept, *_ = self._source
        if support is not None:
            from ...areal._support import some_areas

            return some_areas(support, kept)
        if like is None or columns.support is None or sites.polygons is None:
            return None
        from .support import read_support

        return read_support(columns, sites, like, kept)

    def __len__(self) -> int:
        return len(self._source.sites.coords[self._source.kept])

    def __repr__(self) -> str:
        tables = self._source.sites.tables
        files = ", ".join(sheet.path.name for sheet in tables.sheets)
        times = f"; times as {x.notation.name}" if (x := self._source.reading) else ""
        return f"Table({len(self):,} rows of {files}; columns {', '.join(tables.columns)}{times})"


def source_of(table: Table) -> Source:
    """The files, keywords and rows that a table was read from."""
    return table._source


def citing_lines(table: Table) -> AbstractContextManager[None]:
    """A scope whose messages name the rows of the table's data by their lines in its file."""
    return citing("data", table._source.sites.tables.base.citation)


def some_of(table: Table, kept: np.ndarray) -> Table:
    """A table of some rows, without data. `kept` indexes all the rows that were read."""
    return Table(None, table._source._replace(kept=kept))


def targets_of(table: Table) -> "Support | np.ndarray":
    """A table's rows as targets of `predict`: their support if they have one, or else points."""
    return table.coords if table.support is None else table.support


def covariate_frame(table: Table) -> pd.DataFrame | None:
    """A table's covariates as plain columns, without any formula; None if it has none."""
    frame = table._source.covariates
    return None if frame is None else frame.iloc[table._source.kept].copy()


def terms_of(table: Table) -> dict[str, pd.DataFrame]:
    """A table's covariates as a keyword of `predict`: "covariates", or "drift" for values."""
    keyword = "drift" if table._source.columns.values else "covariates"
    return {} if (frame := covariate_frame(table)) is None else {keyword: frame}


def read(
    *paths: str | os.PathLike[str],
    counts: Named = None,
    rates: Named = None,
    values: Named = None,
    exposure: Named | float = None,
    per: float | None = None,
    error_variance: Named = None,
    joint: Named = None,
    covariates: Named = None,
    categorical: Named = None,
    coords: Named = None,
    crs: object = None,
    key: Named = None,
    support: str | os.PathLike[str] | None = None,
    support_population: str | None = None,
    layer: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    like: Table | None = None,
    expected: Named = None,
    strata: Named = None,
    disease: Named = None,
    formula: str | None = None,
    time: Named = None,
    fill_zeros: bool = False,
    forecast: int = 0,
    weeks: str | None = None,
    suppressed: str | None = None,
    cases: bool = False,
    period: str | None = None,
) -> Table:
    """Read and join tables and GIS files, as the command line does with the flags of these names.

    Columns are given as one name or a list. Variables and their exposures may be a range of
    columns, as "first:last". Give at most one of `counts`, `rates` and `values`. With no variable,
    the rows are only targets.

    Args:
        paths: the files: CSV, TSV, xlsx, Parquet, GeoJSON, GeoPackage or Shapefile.
        counts: the columns of counts: the target variable, then related ones. A count may be
            censored, as in <10, <=5, 1-9 or 10+.
        rates: the columns of rates, in place of counts. They need `per`.
        values: the columns of continuous measurements, in place of counts.
        exposure: the population or effort behind counts or rates: one column, or one for each
            variable. A number serves for all rows.
        per: the exposure that `rates` are per, such as 100000.
        error_variance: the variance of the measurement error in `values`: one column, or one for
            each variable.
        joint: the columns of cases that are in two counts at once: one for each pair of variables,
            in the order 1-2, 1-3, 2-3.
        covariates: columns, or rasters as "height.tif", "rain=climate.nc:rain". For values, they
            are also the data's drift.
        categorical: the covariates whose numbers are codes of categories.
        coords: one to three columns of coordinates. By default the shapes are used, or lon and lat,
            or x and y.
        crs: the coordinate reference system of the coordinates, such as "EPSG:3116".
        key: the column that joins the files: one name, or one for each file. By default it is their
            common column.
        support: where the areas' people live: a table of points, a raster, or "polygons".
        support_population: the column of populations in the support's table of points.
        layer: the layer of a GIS file, or the sheet of a workbook. By default it is the one with
            the most of the named columns.
        decimal: the decimal mark, "." or ",". By default it is detected.
        encoding: the encoding of the text, such as "cp1252". By default it is detected.
        like: the data's table, to read one file of targets for it, as `--at` does. They get its
            covariates and its kind of support, and `coords` in its CRS.
        expected: the columns of expected counts, in place of an exposure. Risks are then relative
            to them.
        strata: columns such as age and sex, in a table with a row for each area and stratum. The
            exposure becomes the counts expected from the strata's overall rates (indirect
            standardisation).
        disease: the column that names each row's disease, and then the diseases to use, the target
            first.
        formula: the terms to make of the covariates, written as for `Formula`.
        time: for a table with a row for each place and time, a column of numbers, dates or periods
            such as 2024-W13, or a column of years and one of weeks, months or quarters. Missing
            rows are added, unobserved.
        fill_zeros: whether a place and time with no row had no case, and is not unobserved.
        forecast: the number of future time steps to add as unobserved rows, with each place's last
            exposure.
        weeks: the calendar of numbered weeks: "iso", "mmwr", or "52" for years of 52 weeks. By
            default it is ISO's, unless the weeks at a new year contradict that.
        suppressed: the range, such as "1-9", of a count that is a word or a symbol, or has no row.
        cases: whether the first file has a row for each case. Those are counted into the areas of
            the next file, by a key or else by their positions, and by `disease` and `time`.
        period: "day", "week", "month", "quarter" or "year", by which dated cases are counted.

    Returns:
        The joined rows. Their `data` are the `Counts` or `Measurements` that `fit` takes.

    Examples:
        >>> rows = np.column_stack([coords, cases, population])
        >>> np.savetxt("areas.csv", rows, "%g", ",", header="x,y,rare,common,people", comments="")
        >>> table = pck.io.read("areas.csv", counts=["rare", "common"], exposure="people")
        >>> table.data.counts.shape
        (60, 2)
    """
    if not paths:
        raise ValueError("read needs the path of at least one file")
    files = [Path(path) for path in paths]
    columns = Columns(
        counts=_names(counts),
        rates=_names(rates),
        values=_names(values),
        exposure=_names(exposure),
        per=per,
        error_variance=_names(error_variance),
        joint=_names(joint),
        covariates=_names(covariates),
        categorical=_names(categorical),
        coords=_names(coords),
        crs=crs,
        key=_names(key),
        support=None if support is None else os.fspath(support),
        support_population=support_population,
        layer=layer,
        decimal=decimal,
        encoding=encoding,
        expected=_names(expected),
        strata=_names(strata),
        disease=_names(disease),
        formula=formula,
        time=_names(time),
        fill_zeros=bool(fill_zeros),
        forecast=forecast,
        weeks=None if weeks is None else str(weeks).lower(),
        suppressed=None if suppressed is None else str(suppressed),
        cases=bool(cases),
        period=period,
    )
    if like is None:
        return _read_input(files, columns)
    if len(files) > 1 or replace(columns, layer=None, decimal=None, encoding=None) != Columns():
        raise ValueError(
            Message("like= goes with one file, and with only `layer=`, `decimal=` and `encoding=`")
        )
    return read_targets(files[0], columns, like._source)


def _names(given: Named | float) -> Names:
    if given is None:
        return ()
    return tuple(map(str, [given] if isinstance(given, str | Number) else given))  # type: ignore[arg-type]


def _read_input(paths: Sequence[Path], columns: Columns) -> Table:
    """Read the files of the data, as opposed to a file of targets."""
    if not (columns.cases or columns.ranges):  # else the variables depend on the files
        columns.require_variables()
    tables = read_tables(paths, columns, columns.wanted)
    if columns.ranges:
        columns = with_ranges_listed(tables, columns)
    if columns.cases:
        from ..joining.cases import count_cases  # imports JAX

        tables, columns = count_cases(tables, columns)
    columns.require_variables()
    tables = checked_input(tables, columns)
    roles = columns.roles
    joined = columns.expected and tables.sheets[1:]
    if long := bool(columns.disease or columns.strata or columns.time or joined):
        columns = _reshape_long(tables, columns)
    sites = find_sites(tables, columns.coords, columns.crs, None if long else roles)
    from ..over_time.time_column import time_columns  # these import JAX
    from .variables import read_variables

    listed = sites._replace(tables=tables.snapshot())
    with citing("data", tables.base.citation):
        support = None
        if columns.support is None:
            sites = without_placeholders(sites)
        else:
            from .support import read_support

            support = read_support(columns, sites, sites)
        sites, covariates = read_covariates(sites, columns, support=support)
        drift = Formula(columns.formula, covariates) if columns.formula else covariates
        reading = time_columns(tables.base, columns.time, columns.weeks) if columns.time else None
        time = reading.read(tables.base) if reading else None
        given = support, drift, time and time.shown
        data = read_variables(sites, columns, *given) if columns.names else None
    source = Source(sites, columns, covariates, support, time=time, reading=reading, listed=listed)
    return Table(data, source)


def _reshape_long(tables: Tables, columns: Columns) -> Columns:
    """Reshape a long table in place, and return the keywords that then describe it.

    It gets a column for each disease, has its strata summed, and gains the rows that it lacks in
    time, as far as each applies.
    """
    from ..joining.diseases import widen
    from ..joining.strata import one_row_an_area  # these import JAX
    from ..over_time.long_table import arrange, timed_sheet

    shaped = any(sheet.shapes is not None for sheet in tables.sheets)
    tables.use(
        axes := list(columns.coords or ([] if shaped else usual_axes(tables))), columns.roles
    )
    if columns.time:
        timed_sheet(tables, columns)
    columns = widen(tables, columns, axes) if columns.disease else columns
    summed = columns.strata or (columns.expected and tables.sheets[1:] and not columns.time)
    columns = one_row_an_area(tables, columns, axes) if summed else columns
    if columns.time:
        arrange(tables, columns, axes)
    return columns


def read_targets(path: Path, own: Columns, like: Source, without: Collection[str] = ()) -> Table:
    """Read one file of targets in the way that the input, `like`, was read.

    Only the layer, the decimal mark and the encoding are taken from `own`. The file need not have
    the covariates in `without`.
    """
    columns = replace(
        like.columns,
        layer=own.layer or like.columns.layer,
        decimal=own.decimal or like.columns.decimal,
        encoding=own.encoding or like.columns.encoding,
    )
    sites = read_places(path, columns, like.sites)
    listed, sheet = sites._replace(tables=sites.tables.snapshot()), sites.tables.base
    sites, covariates = read_covariates(sites, columns, like.covariates, without=without)
    source = Source(sites, columns, covariates, like=like.like or like.sites, listed=listed)
    if columns.time and all(map(sites.tables.has, columns.time)):
        from ..over_time.time_column import time_columns  # imports JAX

        reading = time_columns(sheet, columns.time, columns.weeks, like.reading)
        source = source._replace(time=reading.read(sheet), reading=reading)
    return Table(None, source)
