"""`jaxpck predict`: maps, sums by zone, pictures and the report."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from .. import __version__, io
from .._atomic import replacing_all
from .._io.columns import Columns, is_number
from .._io.formats import PICTURES, RASTERS, RasterName
from .._io.reading.table import read_targets, source_of
from .modelling import obtain, read_input, write_correlations
from .options import Options
from .wording import Messages

if TYPE_CHECKING:
    import pandas as pd

    from .. import Grid
    from .._io.mapping.extent import Area
    from .._io.mapping.maps import MapSeries
    from .._io.mapping.sums import PlannedSums
    from ..plot._figure import Picture, Words
    from .modelling import Fitted


def run(options: Options, messages: Messages) -> None:
    """Read, fit, predict and write."""
    out = options.out
    assert out is not None
    table = read_input(options, messages)
    from .._io.mapping.extent import read_area, read_borders
    from .._io.mapping.maps import MapSeries, followed_rows
    from .._io.mapping.sums import PlannedSums

    area = read_area(options.mask, table) if options.mask else None
    if area is None and options.on_grid and options.zone_file:  # the grid must cover the zones
        area = read_area(options.zone_file, table, "--zones")
    where = _grid(options, table, area) if options.on_grid else _rows(options, table, area)
    series = MapSeries.of(table, where, options.each, options.block, options.times, options.held)
    zones = options.zone_file or options.zones
    totals = PlannedSums.of(series, where, zones, options.weights, area) if zones else None
    overall = None
    if options.index:  # a mean is that of the map's own cells, which no boundary cuts
        overall = PlannedSums.of(
            series, where, None, options.weights or "1", area, bool(options.weights)
        )
    drawn = options.map or options.report or out.suffix.lower() in PICTURES
    followed = followed_rows(table, options.series) if series.timed and drawn else None
    borders = read_borders(options.borders, table) if options.borders else None
    fitted = obtain(options, table)
    if options.threshold is None and options.columns.relative and not totals:
        options = replace(options, threshold=1.0)
    outputs = [
        x for x in (out, options.map, options.index, options.correlations, options.report) if x
    ]
    with replacing_all(outputs) as scratch:
        if totals:
            totals.write(totals.results(fitted, options.threshold), scratch[out])
        elif out.suffix.lower() not in PICTURES:
            _write(options, fitted, series, scratch[out])
        index = None
        if overall and options.index:
            index = _index(options, fitted, overall, scratch[options.index])
        if options.correlations:
            write_correlations(fitted, scratch[options.correlations])
        pictures = [scratch[x] for x in (out, options.map) if x and x.suffix.lower() in PICTURES]
        if pictures or options.report:
            report = scratch[options.report] if options.report else None
            from ..plot._figure import Picture

            picture = Picture.of(
                fitted, series, _words(options, fitted), options.all_variables, borders
            )
            _draw(options, picture, index, followed, pictures, report, messages)
    subject = _subject(options, table)
    written = f"sums of {totals.meaning} times the {subject}" if totals else subject
    files = " and ".join(", ".join(map(str, x)) for x in (outputs[:-1], outputs[-1:]) if x)
    print(f"Wrote the {written} to {files}")


def _subject(options: Options, table: io.Table) -> str:
    """The name of the predicted quantity, such as "relative risk of asthma"."""
    kind = "value" if options.columns.values else "relative " * options.columns.relative + "risk"
    names = source_of(table).columns.names
    every = options.all_variables and len(names) > 1
    return f"{kind} of each of {len(names)} variables" if every else f"{kind} of {names[0]}"


def _write(options: Options, fitted: "Fitted", series: "MapSeries", out: Path) -> None:
    """Predict the maps, and write them to `out` as a raster or a table."""
    from .._io.mapping.maps import has_censored_counts
    from .._io.writing.predictions import write_each

    columns, where, listed = options.columns, series.where, isinstance(series.where, io.Table)
    timed = isinstance(where, io.Table) and where.time is not None
    every = options.all_variables
    imputes = listed and not (options.at or options.each)
    imputes = imputes and has_censored_counts(fitted, slice(None) if every else 0)
    if (timed or imputes) and out.suffix.lower() not in RASTERS:
        series.write_rows(fitted, out, options.per, options.threshold, every)
        return
    predict = fitted.predict_all if every else fitted.predict if listed else fitted.stream
    results = {"": series.whole(where).run(predict)} if timed else series.suffixed(predict)
    exposure = (*columns.exposure, "population")[0]
    unit = f" per {options.per:,.10g} of {'exposure' if is_number(exposure) else exposure}"
    title = f"The {_subject(options, series.table)}" + unit * (
        not (columns.values or columns.relative)
    )
    rows = where if listed else series.table
    write_each(results, out, rows, options.per, options.threshold, options.title or title)


def _index(options: Options, fitted: "Fitted", sums: "PlannedSums", out: Path) -> "pd.DataFrame":
    """Write and return each map's sum, or without weights its mean."""
    from .._io.writing.tables import write_csv

    index = sums.as_index(sums.results(fitted), None if options.weights else options.per)
    index.attrs["unit"] = "total" if options.weights else f"mean, {_words(options, fitted).legend}"
    write_csv(out, [index])
    return index


def _words(options: Options, fitted: "Fitted") -> "Words":
    """The title, legend, unit, threshold and colour breaks of the pictures."""
    from ..plot._figure import Words

    columns, per = options.columns, options.per
    title, legend = "Estimated rate", f"per {per:,.10g}" if per != 1 else "per unit of exposure"
    if columns.values:
        title, legend = "Estimated value" if options.all_variables else fitted.data.names[0], ""
    elif columns.relative:
        title, legend = "Relative risk", "relative risk"
    elif options.latent_families[:1] == ("binomial",):
        shares = {1.0: "share of those examined", 100.0: "per cent"}
        title, legend = "Prevalence", shares.get(per, legend)
    threshold = None if options.zones else options.threshold
    several = options.all_variables and not options.each and fitted.data.time is None
    if not (columns.values or several):
        title += f": {fitted.data.names[0]}"
    text = options.title or title, options.legend or legend
    return Words(*text, per, columns.relative, threshold, options.colour_breaks)


def _draw(
    options: Options,
    picture: "Picture",
    index: "pd.DataFrame | None",
    followed: "tuple[str, io.Table] | None",
    pictures: list[Path],
    report: Path | None,
    messages: Messages,
) -> None:
    """Draw the maps, save them to each path in `pictures`, and write any report."""
    from ..plot._figure import map_figure, save, variables_figure
    from ..plot._report import write_report

    series = picture.series
    if options.all_variables and not series.each:
        figure = variables_figure(picture)
    else:
        figure = map_figure(picture, index, followed)
    for path in pictures:
        save(figure, path)
    if report:
        files = ", ".join(file.name for file in options.tables)
        about = f"The {_subject(options, series.table)}, from {files}, by jaxpck {__version__}."
        binning = options.bins, options.max_distance
        write_report(
            report,
            picture,
            figure,
            about=about,
            binning=binning,
            said=messages.warnings,
        )


def _rows(options: Options, table: io.Table, mask: "Area | None") -> io.Table:
    """The rows of `--at`, or the input's own, within any mask."""
    from .._io.mapping.extent import within
    from .._io.writing.predictions import require_lattice, require_plane

    assert options.out is not None
    source = source_of(table)
    fixed = [*options.held, *filter(None, [options.each])]
    places = read_targets(options.at, Columns(), source, fixed) if options.at else table
    if mask is not None and options.mask:
        places = within(places, mask, options.mask)
    require_plane(options.out, places.coords)
    if options.out.suffix.lower() in RASTERS:
        own = source_of(places)
        times = own.time and own.time._replace(values=own.time.values[own.kept])
        require_lattice(options.out, own.sites.coords[own.kept], None, options.at, times)
    return places


def _grid(options: Options, table: io.Table, area: "Area | None") -> "Grid":
    """The grid to map, whose size is printed.

    It has a raster's cells if `--weights` or `--at` names one, or if a covariate is one and neither
    `--resolution` nor `--grid-crs` is given.
    """
    from .. import Raster
    from .._io.mapping.extent import grid_for

    assert options.out is not None
    flag = "--mask" if options.mask else "--zones"
    cells = None
    if named := RasterName.of(options.weights) or RasterName.of(options.at):
        cells = Raster(named.path, named.layer).grid
    elif table.rasters and not (options.resolution or options.grid_crs):
        cells = next(iter(table.rasters.values())).grid
    size = options.grid_crs, options.resolution
    grid = grid_for(options.out, table, area, *size, flag, cells, whole=bool(named))
    rows, columns = grid.shape
    print(f"Grid of {rows:,} x {columns:,} cells of size {grid.resolution[0]:.6g}")
    return grid
