"""`io.write`: a prediction or a stream, as a raster or with a row for each target.

Results are passed on as *parts*, so that a stream is never held whole. A part is a slice of the
targets' rows, with its columns, such as "mean" and "variance", by name.
"""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..._atomic import replacing
from ..._core.basics.checks import as_positive, require_type
from ..._core.basics.status import raise_on_failure
from ..._core.calendars.clock import Times
from ..._core.predictors.stream import Stream, running_ahead
from ..._core.results.export import Place, beside, to_frame
from ..._core.results.prediction import Prediction, place_of, result_columns
from ..._core.space.grid import Grid, cells_of, lattice_of, on_lattice
from ..._wording import Either, Message
from ..formats import DRIVERS, RASTERS, TABLES, TEXT, TIFF, require_writable
from ..reading.table import Table, source_of
from .rasters import write_geotiff, write_netcdf
from .tables import note_missing_crs, write_points, write_shapes

if TYPE_CHECKING:
    from geopandas import GeoSeries

Parts = Iterable[tuple[slice, dict[str, np.ndarray]]]
Result = Prediction | Stream | Mapping[str, Prediction]  # the last is of several variables


class TargetRows(NamedTuple):
    """The targets' own columns, their points in `crs`, and their shapes if they have any."""

    frame: pd.DataFrame
    coords: np.ndarray
    crs: str | None
    shapes: "GeoSeries | None"

    @staticmethod
    def of_table(table: Table, path: Path) -> "TargetRows":
        """The rows of a `Table`, to be written to `path`. Text formats keep the cells as text."""
        source, typed = source_of(table), path.suffix.lower() not in TEXT
        sites, kept = source.sites, source.kept
        frame = sites.tables.frame(lambda sheet: sheet.tidied(typed))
        return TargetRows(frame.iloc[kept], sites.coords[kept], sites.crs, table.shapes)

    @staticmethod
    def of_place(place: Place) -> "TargetRows":
        """The rows of a prediction's own targets. If they have no columns, coordinates serve."""
        frame, shapes = to_frame(place, {}), None
        if hasattr(frame, "representative_point"):
            shapes = frame.geometry
            frame = pd.DataFrame(frame.drop(columns=shapes.name))
        if frame.columns.empty:
            frame = to_frame(Place(place.coords, place.own_crs), {})
        return TargetRows(frame, place.coords, place.own_crs, shapes)


def write(
    result: Result | Sequence[Result],
    path: str | os.PathLike[str],
    targets: object = None,
    *,
    per: float = 1,
    threshold: float | None = None,
    title: str = "Prediction",
) -> None:
    """Write a prediction's mean, variance and 95% interval to a file, with their CRS.

    An existing file survives a failure. A stream is written a part at a time, except to the formats
    that hold shapes.

    Args:
        result: a `Prediction` from `predict`, or an unused `stream`. A list of those, of the same
            targets and each at one time, gives a long table, a band for each time, or NetCDF's time
            axis. The result of `predict_all` gives columns or bands that end in each variable's
            name, or NetCDF's axis "variable".
        path: the file, whose suffix chooses the format: .csv, .tsv, .parquet, .gpkg or .geojson;
            for a `Grid` or for points that are the centres of a grid's cells, also .tif or .nc.
        targets: the places that the result is of; by default those that were predicted. A `Table`
            of them adds its columns and shapes; to a grid, it lends only the names of its
            coordinates.
        per: the exposure that the written rates are per, such as 100000.
        threshold: a rate, per `per` too. The probability of exceeding it is added, as "exceedance".
        title: the description that a raster file carries.

    Examples:
        >>> pck.io.write(fitted.predict(grid), "risk.csv", per=100_000, threshold=600)
        >>> list(pck.io.read("risk.csv").frame)
        ['x', 'y', 'mean', 'variance', 'lower', 'upper', 'exceedance']
    """
    listed = list(result) if isinstance(result, list | tuple) and result else [result]
    for each in listed:
        if not (isinstance(each, Mapping) and each):
            require_type("result", each, (Prediction, Stream), "a Prediction, or a stream of one")
        for own in each.values() if isinstance(each, Mapping) else ():
            require_type("each variable's result", own, Prediction, "a Prediction")
    if len({_variables(x) for x in listed}) > 1:  # type: ignore[arg-type]
        raise ValueError("the results are not of the same variables")
    results: dict[str, Any] = {"": listed[0]}
    if len(listed) > 1:
        times = _times(places := [_place(x, None) for x in listed])  # type: ignore[arg-type]
        if len(set(map(_extent, places))) > 1:
            raise ValueError("the results are not of the same targets")
        if times is None or len(set(times.labels)) < len(listed):
            raise ValueError("several results must each be of one time, and of different ones")
        results = {f"_{times.labels[i]}": listed[i] for i in np.argsort(times.values)}
    write_each(results, Path(path), targets, float(as_positive("per", per)), threshold, title)


def write_each(
    results: Mapping[str, Result],
    path: Path,
    targets: object,
    per: float,
    threshold: float | None,
    title: str,
) -> None:
    """Write several results of the same targets to one file, with the arguments of `write`.

    `results` is keyed by the suffix that each one's columns get where they stand side by side.
    """
    require_writable("path", path, [*RASTERS, *TABLES])
    places, suffix = [_place(x, targets) for x in results.values()], path.suffix.lower()
    place, times = places[0]._replace(time=None), _times(places)
    variables = _variables(next(iter(results.values())))
    # A raster has its times as bands or as an axis, and a table as a column, unless it has its own.
    dated = isinstance(targets, Table) and targets.time is not None
    dated = dated and not isinstance(place.targets, Grid)
    column = places[0].time is not None and suffix not in RASTERS and not dated

    def maps(shape: tuple[int, ...]) -> list[Parts]:
        """The parts to write: one series for each result, or one with all side by side."""
        each = [_parts(x, shape, per, threshold) for x in results.values()]
        if column:
            return [_with_time(x, own.time) for x, own in zip(each, places, strict=True)]
        if times is not None and suffix == ".nc":
            return each
        if variables and suffix == ".nc":  # its bands go variable by variable
            return [_by_variable(results, variables, shape, per, threshold)]
        joined = (dict(zip(results, x, strict=True)) for x in zip(*each, strict=True))
        return [
            (
                (next(iter(x.values()))[0], side_by_side({k: v[1] for k, v in x.items()}))
                for x in joined
            )
        ]

    if isinstance(place.targets, Grid):
        own = place.targets
        grid = Grid(own.bounds, own.shape, mask=own.mask, crs=place.own_crs)
        with replacing(path) as scratch:
            _write_grid(
                scratch, grid, maps(grid.shape), _axes(grid, targets), title, times, variables
            )
        return
    rows = (
        TargetRows.of_table(targets, path)
        if isinstance(targets, Table)
        else TargetRows.of_place(place)
    )
    if not len(rows.frame):
        raise ValueError("the prediction has no targets, so there is nothing to write")
    each = maps((len(rows.frame),))
    with replacing(path) as scratch:
        if suffix not in RASTERS:
            _write_rows(scratch, rows, chain(*each))
            return
        own_times = places[0].time if times is None else None
        grid, numbers = require_lattice(path, rows.coords, rows.crs, "the targets", own_times)
        frames = (pd.concat(pd.DataFrame(columns) for _, columns in parts) for parts in each)
        layers = [frame.set_axis(numbers) for frame in frames]
        if own_times is not None:
            layers, times = _by_time(layers[0], own_times, side_by_side=suffix != ".nc")
        _write_grid(
            scratch, grid, [_on_cells(x, grid) for x in layers], [], title, times, variables
        )


def _by_time(
    frame: pd.DataFrame, times: Times, side_by_side: bool
) -> tuple[list[pd.DataFrame], Times]:
    """Split rows that each have their own time into a frame for each time, and list the times.

    With `side_by_side` the frames are joined into one, whose columns end in the times.
    """
    distinct = Times(np.unique(times.values), times.clock)
    layers = [frame[times.values == x] for x in distinct.values]
    if side_by_side and len(layers) > 1:
        named = (x.add_suffix(f"_{y}") for x, y in zip(layers, distinct.labels, strict=True))
        layers = [pd.concat(named, axis=1)]
    return layers, distinct


def _on_cells(frame: pd.DataFrame, grid: Grid) -> Parts:
    """The columns of a frame whose index numbers the cells, each in the grid's shape."""
    cells = frame.index.to_numpy()
    yield slice(None), {str(name): on_lattice(x, grid, cells) for name, x in frame.items()}


def _extent(place: Place) -> object:
    """A hashable value that is equal for results of the same targets."""
    if isinstance(grid := place.targets, Grid):
        return tuple(grid.bounds), grid.shape
    return place.coords.tobytes()


def _times(places: list[Place]) -> Times | None:
    """The times of several results, if each is of one single time; otherwise None."""
    times = [x.time for x in places if x.time is not None and not np.ndim(x.time.values)]
    return (
        Times(np.array([x.values for x in times]), times[0].clock)
        if len(times) == len(places)
        else None
    )


def _with_time(parts: Parts, time: Any) -> Parts:
    """The parts, with a column "time" put first."""
    shown = time.shown if time.clock == "number" else np.asarray(time.shown).astype(str)
    for rows, columns in parts:
        own = shown[rows] if np.ndim(shown) else shown
        yield rows, {"time": np.broadcast_to(own, columns["mean"].shape)} | columns


def side_by_side(results: dict[str, dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """The columns of several results in one dict, each name ending in its result's key."""
    return {name + end: x for end, columns in results.items() for name, x in columns.items()}


def require_lattice(
    path: Path, coords: np.ndarray, crs: str | None, what: object, times: Times | None = None
) -> tuple[Grid, np.ndarray]:
    """The grid whose cells are centred on these points, and the number of each point's cell.

    Other points are refused, as is a cell that occurs twice at one time. `what` names the points in
    the error.
    """
    places, place = np.unique(np.asarray(coords, float), axis=0, return_inverse=True)
    rows = pd.DataFrame({"place": place.ravel(), "time": 0 if times is None else times.values})
    if rows.duplicated().any() or (found := lattice_of(places, crs)) is None:
        raise ValueError(
            Message(
                "a {} file needs {} of regular cells, each once. Those of {} are not: write a "
                "table.",
                path.suffix,
                Either("a prediction on a Grid, or at the centres", "the centres"),
                what,
            )
        )
    return found[0], found[1][place.ravel()]


def write_beside(path: Path, table: Table, columns: dict[str, np.ndarray]) -> None:
    """Write a table's own columns and then these columns of results, a row for each of its rows."""
    _write_rows(path, TargetRows.of_table(table, path), [(slice(None), columns)])


def require_plane(path: Path, coords: np.ndarray) -> None:
    """Refuse points without exactly two coordinates for a GeoPackage or a GeoJSON file."""
    if (suffix := path.suffix.lower()) in DRIVERS and coords.shape[1] != 2:
        raise ValueError(f"a {suffix} file needs two coordinates")


def _variables(result: Result) -> tuple[str, ...]:
    """The variables' names in a result of `predict_all`; empty for any other result."""
    return tuple(map(str, result)) if isinstance(result, Mapping) else ()


def _place(result: Result, targets: object) -> Place:
    """The place of a result: `targets` if they apply, or else those that it remembers."""
    if isinstance(result, Mapping):
        places = [_place(x, targets) for x in result.values()]
        if targets is None and len(set(map(_extent, places))) > 1:
            raise ValueError("the results are not of the same targets")
        return places[0]
    if isinstance(targets, Table):
        targets = None if isinstance(result, Stream) or result.mean.ndim > 1 else targets
    if isinstance(result, Prediction):
        return place_of(result, targets)
    return result.place if targets is None else result.place._replace(targets=targets)


def _by_variable(results: Mapping[str, Any], variables: Sequence[str], *given: Any) -> Parts:
    """The `_parts` of several variables' results side by side, one variable after another."""
    whole = {
        f"{end}_{name}": next(iter(_parts(own[name], *given)))[1]
        for name in variables
        for end, own in results.items()
    }
    yield slice(0, given[0][0]), side_by_side(whole)


def _parts(result: Result, shape: tuple[int, ...], per: float, threshold: float | None) -> Parts:
    """A result's columns, a part at a time. It must cover targets of this `shape` exactly."""
    if isinstance(result, Mapping):
        yield from _by_variable({"": result}, list(result), shape, per, threshold)
        return
    whole, done = isinstance(result, Prediction), 0
    for rows, part in [(None, result)] if isinstance(result, Prediction) else running_ahead(result):
        raise_on_failure(part.status)
        if rows is not None and rows.start != done:
            break
        start, done = done, done + len(part.mean)
        if part.mean.shape[1:] != shape[1:] or done > shape[0] or (whole and done < shape[0]):
            raise ValueError(f"the prediction is not of these targets, whose shape is {shape}")
        yield slice(start, done), result_columns(part, per, threshold)
    if done < shape[0]:
        raise ValueError(
            f"the stream gave {done:,} of {shape[0]:,} rows: it is of other targets, or has been "
            "used before"
        )


def _axes(grid: Grid, targets: object) -> list[str]:
    """The names of a grid's coordinates: a `Table`'s if it has the same CRS, or the defaults."""
    sites = source_of(targets).sites if isinstance(targets, Table) else None
    named = sites is not None and len(sites.axes) == 2 and sites.crs == grid.crs
    return sites.axes if sites is not None and named else Place(grid).axes[:2]


def _write_rows(path: Path, rows: TargetRows, parts: Parts) -> None:
    """Write each part beside the targets' own columns, with their shapes if the format has any."""
    frames = ((beside(rows.frame.iloc[own], found), rows.coords[own]) for own, found in parts)
    if rows.shapes is None or path.suffix.lower() in TEXT:
        require_plane(path, rows.coords)
        write_points(path, frames, rows.crs if rows.coords.shape[1] == 2 else None)
    else:
        whole = pd.concat([frame for frame, _ in frames])
        write_shapes(path, whole, pd.concat([rows.shapes] * (len(whole) // len(rows.shapes))))


def _write_grid(
    path: Path,
    grid: Grid,
    maps: list[Parts],
    axes: list[str],
    title: str,
    times: Times | None,
    variables: Sequence[str],
) -> None:
    """Write maps of a grid as a raster, or as a table with a row for each cell within its mask."""
    if path.suffix.lower() in RASTERS:
        note_missing_crs(grid.crs)
        layers: list[Iterator[dict[str, np.ndarray]]] = [
            map(itemgetter(1), parts) for parts in maps
        ]
        first = next(layers[0])
        layers[0] = chain([first], layers[0])
        if path.suffix.lower() in TIFF:
            write_geotiff(path, grid, list(first), layers[0], title)
        else:
            write_netcdf(path, grid, list(first), layers, title, times, variables)
        return

    def cells() -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
        for rows, columns in chain(*maps):
            coords, kept = cells_of(grid, rows)
            frame = beside(pd.DataFrame(coords, columns=axes), columns)
            yield (frame, coords) if kept is None else (frame[kept], coords[kept])

    write_points(path, cells(), grid.crs)
