"""`jaxpck predict`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import __version__, io
from .._atomic import replacing_all
from .._io.columns import Columns
from .._io.formats import PICTURES, RASTERS, RasterName
from .._io.reading.table import read_targets, source_of
from .modelling import obtain, read_input
from .options import Options
from .wording import Messages

if TYPE_CHECKING:
    import pandas as pd

    from .. import Grid
    from .._io.mapping.maps import Series
    from .._io.mapping.sums import Summing
    from ..plot._figure import Words
    from .modelling import Fitted


def run(options: Options, messages: Messages) -> None:
    """Read, fit, predict and write."""
    out = options.out
    assert out is not None
    table = read_input(options, messages)
    from .._io.mapping.maps import Series, followed_rows
    from .._io.mapping.sums import Summing, weights_of

    where = _where(options, table)
    series = Series.of(table, where, options.each, options.block, options.times)
    summing = weights = None
    if options.zones:
        zones = options.zone_file or options.zones
        summing = _by_map(series, lambda x: Summing.of(zones, options.weights, table, x, out))
    if options.index and options.weights:
        weights = _by_map(series, lambda x: weights_of(options.weights, table, x)[0])
    if options.zones or options.index:
        series.review_sums()
    drawn = options.map or options.report or out.suffix.lower() in PICTURES
    followed = followed_rows(table, options.series) if series.timed and drawn else None
    fitted = obtain(options, table)
    if options.threshold is None and options.columns.relative and not summing:
        options = replace(options, threshold=1.0)
    outputs = [x for x in (out, options.map, options.index, options.report) if x]
    with replacing_all(outputs) as scratch:
        if out.suffix.lower() not in PICTURES:
            _write(options, fitted, series, summing, scratch[out])
        index = options.index and _index(options, fitted, series, weights, scratch[options.index])
        pictures = [scratch[x] for x in outputs if x.suffix.lower() in PICTURES]
        if pictures or options.report:
            report = scratch[options.report] if options.report else None
            _draw(options, fitted, series, index, followed, pictures, report, messages)
    subject = _subject(options, table)
    written = f"sums of {summing[0].meaning} times the {subject}" if summing else subject
    files = " and ".join(", ".join(map(str, x)) for x in (outputs[:-1], outputs[-1:]) if x)
    print(f"Wrote the {written} to {files}")


def _by_map(series: "Series", function: Any) -> list[Any]:
    """Of each map's targets, once for those that they share."""
    found = {id(x.where): x.where for x in series.maps.values()}
    found = {key: function(where) for key, where in found.items()}
    return [found[id(x.where)] for x in series.maps.values()]


def _subject(options: Options, table: io.Table) -> str:
    kind = "value" if options.columns.values else "relative " * options.columns.relative + "risk"
    return f"{kind} of {source_of(table).columns.names[0]}"


def _write(
    options: Options, fitted: "Fitted", series: "Series", summing: "list[Summing] | None", out: Path
) -> None:
    from .._io.mapping.sums import write_totals
    from .._io.writing.predictions import write_each

    if summing:
        totals = {
            label: (own, x.run(fitted.total, own.weights, own.zones))
            for (label, x), own in zip(series.maps.items(), summing, strict=True)
        }
        write_totals(totals, out, options.threshold, series.timed)
        return
    if isinstance(series.where, io.Table) and series.where.time is not None:
        series.write_rows(fitted, out, options.per, options.threshold)
        return
    columns, listed = options.columns, isinstance(series.where, io.Table)
    unit = f" per {options.per:,.10g} of {(*columns.exposure, 'population')[0]}"
    title = f"The {_subject(options, series.table)}" + unit * (
        not (columns.values or columns.relative)
    )
    results = series.suffixed(fitted.predict if listed else fitted.stream)
    rows = series.where if listed else series.table
    write_each(results, out, rows, options.per, options.threshold, options.title or title)


def _index(options: Options, fitted: "Fitted", series: "Series", weights: Any, out: Path) -> Any:
    from .._io.writing.tables import write_csv

    index = series.indices(fitted, weights, options.per)
    index.attrs["unit"] = "total" if options.weights else f"mean, {_words(options, fitted).legend}"
    write_csv(out, [index])
    return index


def _words(options: Options, fitted: "Fitted") -> "Words":
    from ..plot._figure import Words

    columns, per = options.columns, options.per
    title, legend = "Estimated rate", f"per {per:,.10g}" if per != 1 else "per unit of exposure"
    if columns.values:
        title, legend = fitted.data.names[0], ""
    elif columns.relative:
        title, legend = "Relative risk", "relative risk"
    elif options.latent_family == "binomial":
        shares = {1.0: "share of those examined", 100.0: "per cent"}
        title, legend = "Prevalence", shares.get(per, legend)
    threshold = None if options.zones else options.threshold
    return Words(options.title or title, options.legend or legend, per, columns.relative, threshold)


def _draw(
    options: Options,
    fitted: "Fitted",
    series: "Series",
    index: "pd.DataFrame | None",
    followed: "tuple[str, io.Table] | None",
    pictures: list[Path],
    report: Path | None,
    messages: Messages,
) -> None:
    from ..plot._figure import map_figure, save
    from ..plot._report import write_report

    figure = map_figure(fitted, series, words := _words(options, fitted), index, followed)
    for path in pictures:
        save(figure, path)
    if report:
        files = ", ".join(file.name for file in options.tables)
        about = f"The {_subject(options, series.table)}, from {files}, by jaxpck {__version__}."
        binning = options.bins, options.max_distance
        write_report(
            report,
            fitted,
            series,
            words,
            figure,
            about=about,
            binning=binning,
            said=messages.warnings,
        )


def _where(options: Options, table: io.Table) -> "Grid | io.Table":
    """The targets, within any mask."""
    from .._io.mapping.extent import read_area, within
    from .._io.writing.predictions import require_lattice, require_plane

    assert options.out is not None
    if options.on_grid:
        return _grid(options, table)
    source = source_of(table)
    places = read_targets(options.at, Columns(), source, options.each) if options.at else table
    if options.mask:
        places = within(places, read_area(options.mask, table), options.mask)
    require_plane(options.out, places.coords)
    if options.out.suffix.lower() in RASTERS:
        own = source_of(places)
        require_lattice(options.out, own.sites.coords[own.kept], None, options.at)
    return places


def _grid(options: Options, table: io.Table) -> "Grid":
    """A raster's cells, if one is named, or if a covariate has them and no size is given."""
    from .. import Raster
    from .._io.mapping.extent import grid_for, read_area

    assert options.out is not None
    area, flag = read_area(options.mask, table) if options.mask else None, "--mask"
    if options.zone_file and area is None:  # the grid must cover the zones, not the sites
        area = read_area(options.zone_file, table, flag := "--zones")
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
