"""Results with one row a site: delimited text, Parquet, GeoPackage and GeoJSON."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from .._extras import require
from . import numerals

TEXT = (".csv", ".tsv", ".txt")
DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON"}
_FORMULA = r"[=+\-@\t\r]"


def write_csv(path: Path, frames: Iterable[pd.DataFrame]) -> None:
    """Write the frames one after another, as UTF-8."""
    style = {"sep": "\t" if path.suffix.lower() == ".tsv" else ",", "lineterminator": "\n"}
    with path.open("w", encoding="utf-8", newline="") as file:
        for index, frame in enumerate(frames):
            text = {
                name: _defused(cells) for name, cells in frame.items() if cells.dtype.kind in "OT"
            }
            header = list(_defused(pd.Series(frame.columns))) if index == 0 else False
            frame.assign(**text).to_csv(file, index=False, header=header, **style)


def _defused(cells: pd.Series) -> pd.Series:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    cells = cells.astype(object).where(cells.notna(), "").astype(str)
    risky = cells[cells.str.match(_FORMULA) & (cells != "-")]
    risky = risky[~numerals.readable(risky, ".") & ~numerals.readable(risky, ",")]
    return cells.mask(cells.index.isin(risky.index), "'" + cells)


def write_parquet(path: Path, frames: Iterable[pd.DataFrame]) -> None:
    """One row group a frame."""
    arrow, parquet, writer = require("pyarrow"), require("pyarrow.parquet"), None
    try:
        for frame in frames:
            table = arrow.Table.from_pandas(frame, preserve_index=False)
            writer = writer or parquet.ParquetWriter(path, table.schema)
            writer.write_table(table.cast(writer.schema))
    finally:
        if writer is not None:
            writer.close()


def write_shapes(path: Path, frame: pd.DataFrame, shapes: Any) -> None:
    """The frame with a geometry for each row. Field names must differ by more than case."""
    taken, names = {"fid", "geom", "geometry"}, []
    for name in frame.columns[::-1]:
        while name.casefold() in taken:
            name += "_input"
        taken.add(name.casefold())
        names.append(name)
    frame = frame.set_axis(names[::-1], axis=1).reset_index(drop=True)
    layer = require("geopandas").GeoDataFrame(frame, geometry=shapes.reset_index(drop=True))
    if path.suffix.lower() == ".parquet":
        layer.to_parquet(path)
        return
    pyogrio = require("pyogrio")
    try:
        pyogrio.write_dataframe(layer, path, driver=DRIVERS[path.suffix.lower()])
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise OSError(f"cannot write {path.name}: {error}") from None
