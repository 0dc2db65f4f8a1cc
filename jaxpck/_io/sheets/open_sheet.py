"""Opening a file of any supported format as a `Sheet`."""

import json
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

import pandas as pd

from ..._extras import require
from ..._wording import Message, list_rows
from . import numerals
from .delimited import read_rows
from .layout import NumberedRows, frame_from_rows, matches
from .sheet import Sheet

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

MAX_BYTES = 1_000_000_000
VECTOR = (".geojson", ".json", ".gpkg", ".shp")


class ReadOptions(NamedTuple):
    """The user's options for reading files. The `wanted` columns help to find the table."""

    wanted: Sequence[str] = ()
    encoding: str | None = None
    decimal: str | None = None
    layer: str | None = None


def read_sheet(path: Path, options: ReadOptions) -> Sheet:
    """Read a file by its suffix; one that is not known is taken as delimited text."""
    suffix = path.suffix.lower()
    _require_small(path, path.stat().st_size)
    if suffix in (".xls", ".ods"):
        raise ValueError(f"{path} cannot be read: save it as .xlsx or .csv")
    if suffix in (".xlsx", ".xlsm"):
        return _workbook(path, options)
    if suffix == ".parquet":
        return _parquet(path, options)
    if suffix in VECTOR:
        return _vector(path, options)
    rows, delimiter = read_rows(path, options.encoding, options.wanted)
    frame = frame_from_rows(str(path), rows, options.wanted)
    return Sheet(path, frame, options.decimal, commas=delimiter == ",")


def _require_small(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{path} holds {size / 1e9:.1f} GB, and the limit is {MAX_BYTES / 1e9:g} GB: keep "
            "only the columns that are needed"
        )


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    """Turn any error of a library's reader into a `ValueError` that names the damaged file."""
    try:
        yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(f"{path} cannot be read as {kind}: {error}") from None


def _pick(path: Path, headers: dict[str, Sequence[str]], options: ReadOptions) -> str:
    """The layer that was asked for, or the only one with the most of the wanted columns."""
    if len(headers) == 1 or options.layer in headers:
        return options.layer if options.layer in headers else next(iter(headers))  # type: ignore[return-value]
    scores = {name: matches(columns, options.wanted) for name, columns in headers.items()}
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) != 1 or options.layer:
        raise ValueError(
            Message("{} has the layers or sheets {}: choose one with `layer=`", path, list(headers))
        )
    return best[0]


def _workbook(path: Path, options: ReadOptions) -> Sheet:
    """Read the one worksheet of an Excel workbook that holds the table."""
    openpyxl = require("openpyxl")
    with _reading(path, "a workbook"), zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    _require_small(path, size)
    sheets: dict[str, NumberedRows] = {}
    with _reading(path, "a workbook"), path.open("rb") as file:
        formulas, stale = _formulas(file)
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # some writers store wrong ones
            rows = [[_cell(cell, options.decimal) for cell in row] for row in sheet.iter_rows()]
            for (row, column), formula in _uncomputed(sheet, formulas, stale).items():
                rows[row][column] = formula
            if width := max((len(row) for row in rows if any(row)), default=0):
                sheets[sheet.title] = [
                    (i, (r + [""] * width)[:width]) for i, r in enumerate(rows, 1)
                ]
    if not sheets:
        raise ValueError(f"{path} has no rows of data")
    heads = {name: [cell for _, row in rows[:100] for cell in row] for name, rows in sheets.items()}
    frame = frame_from_rows(str(path), sheets[_pick(path, dict(heads), options)], options.wanted)
    return Sheet(path, frame, options.decimal, unit="sheet row")


def _formulas(file: BinaryIO) -> tuple["Workbook | None", bool]:
    """The workbook opened for its formulas, or None; and whether it asks to be recalculated."""
    with zipfile.ZipFile(file) as archive:
        parts = [name for name in archive.namelist() if name.endswith(".xml")]
        if not any(re.search(rb"<(?:\w+:)?f[ >]", archive.read(name)) for name in parts):
            return None, False
        books = (archive.read(name) for name in parts if name.endswith("workbook.xml"))
        stale = any(b'fullCalcOnLoad="1"' in book for book in books)
    return require("openpyxl").load_workbook(file, read_only=True), stale


def _uncomputed(
    sheet: "ReadOnlyWorksheet", formulas: "Workbook | None", stale: bool
) -> dict[tuple[int, int], str]:
    """The formulas that no program has computed, by row and column."""
    if formulas is None:
        return {}
    written = formulas[sheet.title]
    written.reset_dimensions()
    found = {
        (i, j): (cell, source.value if isinstance(source.value, str) else "=formula")
        for i, rows in enumerate(zip(sheet.iter_rows(), written.iter_rows(), strict=True))
        for j, (cell, source) in enumerate(zip(*rows, strict=True))
        if source.data_type == "f"
    }
    # Some writers store 0 for every formula. One that gave empty text is of the type "str".
    zeros = stale and all(cell.value in (0, None) for cell, _ in found.values())
    return {
        position: formula
        for position, (cell, formula) in found.items()
        if zeros or (cell.value is None and cell.data_type == "n")
    }


def _cell(cell: "ReadOnlyCell", decimal: str | None) -> str:
    """A cell as text that reads back as the same number, with a code's leading zeros."""
    value = cell.value
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value)
    if value % 1 == 0 and abs(value) < 1e15:
        layout = cell.number_format or ""
        return f"{value:.0f}".zfill(len(layout) if set(layout) == {"0"} else 0)
    return numerals.unambiguous(value).replace(".", decimal or ".")


def _parquet(path: Path, options: ReadOptions) -> Sheet:
    parquet = require("pyarrow.parquet")
    with _reading(path, "Parquet"):
        about = parquet.read_metadata(path)
    _require_small(
        path, sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
    )
    read = (
        require("geopandas").read_parquet if b"geo" in (about.metadata or {}) else pd.read_parquet
    )
    with _reading(path, "Parquet"):
        frame = read(path)
    return _typed(
        path, frame.reset_index() if any(frame.index.names) else frame, options, "table row"
    )


def _vector(path: Path, options: ReadOptions) -> Sheet:
    """Read one layer of a GIS file, with its shapes."""
    pyogrio, _ = require("pyogrio"), require("geopandas")
    source = str(path.resolve())
    with _reading(path, "shapes"):
        names = [name for name, _ in pyogrio.list_layers(source)]
        headers = {name: list(pyogrio.read_info(source, layer=name)["fields"]) for name in names}
    layer = _pick(path, dict(headers), options)
    encoding = options.encoding if path.suffix.lower() == ".shp" else None
    with _reading(path, "shapes"):
        # Times keep their local clock, also where the offset changes with summer time.
        frame = pyogrio.read_dataframe(
            source, layer=layer, encoding=encoding, mixed_offsets_as_utc=False
        )
    if path.suffix.lower() in (".geojson", ".json") and len(names) == 1:
        _require_every_feature(path, len(frame))
    return _typed(path, frame, options, "feature")


def _require_every_feature(path: Path, found: int) -> None:
    """Refuse GeoJSON with features whose type is not "Feature", which GDAL skips in silence."""
    if (content := path.read_bytes()).count(b'"geometry"') <= found:
        return
    try:  # each inner object is replaced by its type, which spares the memory of its coordinates
        whole = json.loads(content, object_hook=lambda x: x if "features" in x else x.get("type"))
    except ValueError:  # GDAL reads some files that are not strictly JSON
        return
    types = whole["features"] if isinstance(whole, dict) else None
    if isinstance(types, list) and len(types) > found:
        wrong = {i: str(x or "") for i, x in enumerate(types, 1) if x != "Feature"}
        cited = list_rows(list(wrong), list(wrong.values()), "feature")
        raise ValueError(f'{path}: the "type" of each feature must be "Feature", but {cited}')


def _typed(path: Path, frame: pd.DataFrame, options: ReadOptions, unit: str) -> Sheet:
    """The sheet of a frame with typed columns, with any geometry split off and rows from 1."""
    if not len(frame):
        raise ValueError(f"{path} has no rows of data")
    frame, shapes = frame.set_axis(range(1, len(frame) + 1)), None
    if hasattr(frame, "representative_point"):
        shapes = None if frame.geometry.isna().all() else frame.geometry
        frame = pd.DataFrame(frame.drop(columns=frame.geometry.name))
    return Sheet(path, frame.rename(columns=str), options.decimal, shapes=shapes, unit=unit)
