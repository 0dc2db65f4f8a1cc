"""Results with one row a site: delimited text, Parquet, GeoPackage and GeoJSON."""

import io
import json
import warnings
from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._core.basics.messages import warn
from ..._core.space.crs import WGS84, as_crs, crs_label, in_degrees
from ..._core.space.outlines import reproject_shapes
from ..._core.space.shapes import cut
from ..._extras import require
from ..._wording import Message
from ..formats import DRIVERS, TEXT
from ..sheets import numerals

if TYPE_CHECKING:
    from geopandas import GeoSeries
    from pyarrow import Table

_FORMULA = r"[=+\-@\t\r]"


def write_csv(path: Path, frames: Iterable[pd.DataFrame]) -> None:
    """Write the frames one after another under one header, as UTF-8 CSV or TSV."""
    style = {"sep": "\t" if path.suffix.lower() == ".tsv" else ",", "lineterminator": "\n"}
    with path.open("w", encoding="utf-8", newline="") as file:
        for index, frame in enumerate(frames):
            header = list(_defused(pd.Series(list(frame.columns)))) if index == 0 else False
            columns = [cells for _, cells in frame.reset_index(drop=True).items()]
            safe = [_defused(cells) if cells.dtype.kind in "OT" else cells for cells in columns]
            pd.DataFrame(dict(enumerate(safe))).to_csv(file, index=False, header=header, **style)


def _defused(cells: pd.Series) -> pd.Series:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    cells = cells.astype(object).where(cells.notna(), "").astype(str)
    risky = cells[cells.str.match(_FORMULA) & (cells != "-")]
    risky = risky[~numerals.readable(risky, ".") & ~numerals.readable(risky, ",")]
    return cells.mask(cells.index.isin(risky.index), "'" + cells)


def write_points(
    path: Path, parts: Iterable[tuple[pd.DataFrame, np.ndarray]], crs: str | None
) -> None:
    """Write frames, each with its rows' coordinates, in any format of table.

    A Parquet file is GeoParquet if there is a `crs`.
    """
    suffix = path.suffix.lower()
    if suffix in DRIVERS:
        frames, coords = zip(*parts, strict=True)
        points = require("geopandas").GeoSeries.from_xy(*np.vstack(coords).T, crs=crs)
        write_shapes(path, pd.concat(frames), points)
    elif suffix in TEXT:
        write_csv(path, (frame for frame, _ in parts))
    elif suffix != ".parquet":
        raise ValueError(f"a {suffix} file cannot hold a table")
    elif crs is None:
        _write_tables(path, (_as_table(frame) for frame, _ in parts))
    else:
        _write_tables(path, (_with_points(frame, coords, crs) for frame, coords in parts))


def write_shapes(path: Path, frame: pd.DataFrame, shapes: "GeoSeries") -> None:
    """Write a frame with a geometry for each row, as GeoPackage, GeoJSON or GeoParquet."""
    suffix = path.suffix.lower()
    if suffix == ".geojson":
        shapes = _for_geojson(shapes)
    else:
        note_missing_crs(as_crs(shapes.crs))
    frame = _with_field_names(frame, {"fid", "geom", "geometry"}).reset_index(drop=True)
    layer = require("geopandas").GeoDataFrame(frame, geometry=shapes.reset_index(drop=True))
    if suffix == ".parquet":
        layer.to_parquet(path)
        return
    # GDAL does not report a failure as it closes a file, so Python writes the bytes.
    pyogrio, content = require("pyogrio"), io.BytesIO()
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "'crs' was not provided")  # warned of above
            pyogrio.write_dataframe(layer, content, path.stem, DRIVERS[suffix])
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise OSError(f"cannot write {path.name}: {error}") from None
    path.write_bytes(content.getvalue())


def note_missing_crs(crs: str | None) -> None:
    """Warn if there is no CRS, since a GIS will not know where the output lies."""
    if crs is None:
        warn(
            Message(
                "the output has no CRS, so a GIS cannot place it on the globe: give one with `crs=`"
            )
        )


def _for_geojson(shapes: "GeoSeries") -> "GeoSeries":
    """The shapes in a CRS that GeoJSON can name.

    That is one with an EPSG code, or else WGS 84 with longitudes from -180 to 180.
    """
    crs = as_crs(shapes.crs)
    if crs is None:
        warn(
            Message(
                "the output has no CRS, and a GIS will take the coordinates of such a GeoJSON "
                "file for degrees: give one with `crs=`, or write a .gpkg"
            )
        )
        return shapes
    if crs != WGS84 and crs.startswith("EPSG:"):
        return shapes.set_crs(crs, allow_override=True)
    if crs == WGS84 and not (in_degrees(shapes) and _at_date_line(shapes)):
        return shapes
    moved = cut(reproject_shapes(shapes.to_numpy(), crs, WGS84))
    if crs != WGS84:
        warn(f"GeoJSON cannot name {crs_label(crs)}, so the output's shapes are in {WGS84}")
    return require("geopandas").GeoSeries(moved, crs=WGS84)


def _at_date_line(shapes: "GeoSeries") -> bool:
    """Whether any shape in degrees reaches beyond the date line, or spans over 180 degrees."""
    west, _, east, _ = shapes.bounds.to_numpy().T
    return bool(((west < -180) | (east > 180) | (east - west > 180)).any())


def _with_field_names(frame: pd.DataFrame, reserved: set[str]) -> pd.DataFrame:
    """The frame with column names that differ by more than case, and are not `reserved`.

    A name that clashes gets "_input". The results, which are last, keep their names.
    """
    taken, names = set(reserved), []
    for name in map(str, frame.columns[::-1]):
        while name.casefold() in taken:
            name += "_input"
        taken.add(name.casefold())
        names.append(name)
    return frame.set_axis(names[::-1], axis=1)


def _as_table(frame: pd.DataFrame) -> "Table":
    named = frame.set_axis(list(map(str, frame.columns)), axis=1)
    return require("pyarrow").Table.from_pandas(named, preserve_index=False)


def _with_points(frame: pd.DataFrame, coords: np.ndarray, crs: str) -> "Table":
    """A frame as a GeoParquet table of points.

    It is built here since GeoPandas cannot write such a file in parts, and is in another extra.
    """
    arrow = require("pyarrow")
    points = np.empty(len(coords), [("little_endian", "u1"), ("type", "<u4"), ("xy", "<f8", 2)])
    points["little_endian"], points["type"], points["xy"] = 1, 1, coords
    wkb = arrow.Array.from_buffers(
        arrow.binary(points.itemsize), len(points), [None, arrow.py_buffer(points.tobytes())]
    )
    column = {"encoding": "WKB", "geometry_types": ["Point"]}
    if crs != WGS84 or find_spec("pyproj"):  # WGS 84 is the format's default
        column["crs"] = require("pyproj").CRS(crs).to_json_dict()
    about = {"version": "1.0.0", "primary_column": "geometry", "columns": {"geometry": column}}
    table = _as_table(frame.rename(columns={"geometry": "geometry_input"}))
    table = table.append_column("geometry", wkb.cast(arrow.binary()))
    return table.replace_schema_metadata(table.schema.metadata | {b"geo": json.dumps(about)})


def _write_tables(path: Path, tables: Iterable["Table"]) -> None:
    """Write Arrow tables one after another to one Parquet file."""
    writer = None
    try:
        for table in tables:
            writer = writer or require("pyarrow.parquet").ParquetWriter(path, table.schema)
            writer.write_table(table.cast(writer.schema))
    finally:
        if writer is not None:
            writer.close()
