"""The zones and the weights of `--zones`, and the table of their totals."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core.basics.messages import refuse_rows, warn
from ..._core.rasters.raster import Raster
from ..._core.results.export import beside
from ..._core.results.prediction import Prediction, result_columns
from ..._core.space.crs import distance_unit, is_lonlat
from ..._core.space.grid import Grid
from ..._extras import require
from ..formats import DRIVERS, RasterName
from ..reading.sites import read_places
from ..reading.table import Source, Table, some_of, source_of
from ..writing.predictions import side_by_side, write_beside
from ..writing.tables import write_points


class Summing(NamedTuple):
    """What `total` takes, what the weights are in words, and the rows that the totals go beside."""

    weights: Any
    zones: Any
    meaning: str
    rows: Table | pd.DataFrame

    @staticmethod
    def of(
        zones: Path | str, weights: str | None, table: Table, where: Grid | Table, out: Path
    ) -> "Summing":
        """From a file of polygons, or from a column of the targets."""
        found, meaning = weights_of(weights, table, where)
        if isinstance(zones, Path):
            sites, columns = source_of(table)[:2]
            places = read_places(zones, columns, sites)
            if places.polygons is None:
                raise ValueError(f"--zones needs polygons, and {zones} has none")
            return Summing(found, places.polygons, meaning, Table(None, Source(places, columns)))
        if isinstance(where, Grid):
            raise ValueError(f"--zones {zones} is no file, and a grid has no columns")
        if out.suffix.lower() in DRIVERS:
            raise ValueError(f"zones from a column have no shapes for a {out.suffix} file")
        source = source_of(where)
        codes, labels = (
            source.sites.tables.labels(zones).iloc[source.kept].replace("", None).factorize()
        )
        if missing := (codes < 0).sum():
            warn(f"{missing:,} rows have no {zones!r}, and are in no zone")
        return Summing(found, np.ma.masked_less(codes, 0), meaning, pd.DataFrame({zones: labels}))


def write_totals(
    found: dict[str, tuple[Summing, Prediction]], path: Path, threshold: float | None, timed: bool
) -> None:
    """A row for each zone, with columns for each of these labels; or a row for each time too."""
    results = {label: result_columns(x, 1, threshold) for label, (_, x) in found.items()}
    parts = [summing.rows for summing, _ in found.values()]
    if timed:
        frames = (pd.DataFrame({"time": label} | x) for label, x in results.items())
        columns = {str(name): x.to_numpy() for name, x in pd.concat(frames).items()}
    else:
        parts = parts[:1]
        columns = side_by_side({f"_{label}" * bool(label): x for label, x in results.items()})
    if isinstance(first := parts[0], Table):
        write_beside(path, some_of(first, np.tile(np.arange(len(first)), len(parts))), columns)
    else:
        frame = beside(pd.concat(parts), columns)
        write_points(path, [(frame, np.empty((len(frame), 0)))], None)


def weights_of(text: str | None, table: Table, where: Grid | Table) -> tuple[Any, str]:
    """As `total` takes them, and in words."""
    if raster := RasterName.of(text):
        return Raster(raster.path, raster.layer), raster.name
    named = (
        isinstance(where, Table) and text is not None and source_of(where).sites.tables.has(text)
    )
    if text is not None and not named:
        try:
            return float(text), text
        except ValueError:
            if isinstance(where, Grid):
                raise ValueError(
                    f"on a grid --weights is a number or a raster, got {text!r}"
                ) from None
    if isinstance(where, Grid):
        return _cell_areas(where, where.crs or table.crs)
    source = source_of(where)
    tables, default = (
        source.sites.tables,
        (*source.columns.exposure, *source.columns.expected, None)[0],
    )
    if text is None and (default is None or not tables.has(default)):
        raise ValueError("--zones needs --weights: a column of the targets, or a number")
    name = text or str(default)
    values = tables.numbers([name], "exposure")
    used = np.zeros(values.shape, bool)
    used[source.kept] = True
    with tables.naming({("weights", name): name}):
        refuse_rows(used & ~np.isfinite(values), values, "weights", [name], "must be given")
    return values[source.kept, 0], name


def _cell_areas(grid: Grid, crs: str | None) -> tuple[Any, str]:
    width, height = grid.resolution
    if not is_lonlat(crs):
        return width * height, f"area (square {distance_unit(crs) or 'unit'}s)"
    globe = require("pyproj").CRS(crs).get_geod()
    edges = [np.clip([y - height / 2] * 2 + [y + height / 2] * 2, -90, 90) for y in grid.y]
    areas = [globe.polygon_area_perimeter([0, width, width, 0], y)[0] / 1e6 for y in edges]
    return np.broadcast_to(np.abs(areas)[:, None], grid.shape), "area (square kilometres)"
