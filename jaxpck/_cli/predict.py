"""`jaxpck predict`."""

from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from .. import __version__, io
from .._atomic import replacing
from .._io.table import targets_of, terms_of
from .modelling import obtain, read_input
from .options import Options
from .wording import Messages

if TYPE_CHECKING:
    from .. import Grid


def run(options: Options, messages: Messages) -> None:
    """Read, fit, predict and write."""
    assert options.out is not None
    table = read_input(options, messages)
    where = _where(options, table)
    summing = None
    if options.zones:
        from .._io.zones import Summing

        summing = Summing.of(
            options.zone_file or options.zones, options.weights, table, where, options.out
        )
    fitted = obtain(options, table)
    columns, per, threshold = options.columns, options.per, options.threshold
    subject = f"{'value' if columns.values else 'risk'} of {columns.names[0]}"
    unit = "" if columns.values else f" per {per:,.10g} of {(*columns.exposure, 'population')[0]}"
    block: dict[str, Any] = {"block": options.block} if options.block else {}
    with ExitStack() as stack:  # neither file is replaced unless both are written
        out = stack.enter_context(replacing(options.out))
        if summing:
            listed = isinstance(where, io.Table)
            targets, terms = (targets_of(where), terms_of(where)) if listed else (where, {})  # type: ignore[arg-type]
            totals = fitted.total(targets, summing.weights, summing.zones, **(block | terms))
            summing.write(totals, out, threshold)
        elif isinstance(where, io.Table):
            prediction = fitted.predict(targets_of(where), **(block | terms_of(where)))
            io.write(prediction, out, where, per=per, threshold=threshold)
        else:
            stream, title = fitted.stream(where, **block), f"The {subject}{unit}"
            io.write(stream, out, table, per=per, threshold=threshold, title=title)
        if options.report:
            from ..plot._report import write_report

            kind = "Measurements" if columns.values else f"Cases{unit}"
            files = ", ".join(file.name for file in options.tables)
            write_report(
                stack.enter_context(replacing(options.report)),
                fitted,
                table,
                where,
                title=subject,
                about=f"{kind}, from {files}, by jaxpck {__version__}.",
                per=per,
                threshold=None if summing else threshold,
                block=block,
                bins=options.bins,
                max_distance=options.max_distance,
                said=messages.warnings,
            )
    written = f"sums of {summing.meaning} times the {subject}" if summing else subject
    print(f"Wrote the {written} to {options.out}" + f" and {options.report}" * bool(options.report))


def _where(options: Options, table: io.Table) -> "Grid | io.Table":
    """The targets, within any mask."""
    from .._io.extent import grid_for, read_area, within
    from .._io.results import require_plane

    assert options.out is not None
    area = read_area(options.mask, table) if options.mask else None
    if options.on_grid:
        flag = "--mask"
        if options.zone_file and area is None:  # the grid must cover the zones, not the sites
            area = read_area(options.zone_file, table, flag := "--zones")
        grid = grid_for(options.out, table, area, options.grid_crs, options.resolution, flag)
        rows, columns = grid.shape
        print(f"Grid of {rows:,} x {columns:,} cells of size {grid.resolution[0]:.6g}")
        return grid
    places = io.read(options.at, like=table) if options.at else table
    if options.mask and area:
        places = within(places, area, options.mask)
    require_plane(options.out, places.coords)
    return places
