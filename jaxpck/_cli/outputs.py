"""Output files: checks made before any work, and tables of sites."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._atomic import check_output
from .._core.status import warn
from .._extras import require
from .._io.write_table import DRIVERS, TEXT, write_csv, write_parquet, write_shapes
from .inputs import Sites

_NEEDS = {
    ".tif": "rasterio",
    ".tiff": "rasterio",
    ".nc": "netCDF4",
    ".parquet": "pyarrow",
    ".gpkg": "geopandas",
    ".geojson": "geopandas",
}


def check_target(args: Namespace, flag: str, suffixes: Sequence[str]) -> None:
    """Refuse an unknown format, a missing extra, a missing folder, or one of the inputs."""
    path: Path | None = getattr(args, flag)
    if path is None:
        return
    if (suffix := path.suffix.lower()) not in suffixes:
        raise ValueError(f"--{flag} must end in one of {', '.join(suffixes)}, got {path}")
    if suffix in _NEEDS:
        require(_NEEDS[suffix])
    check_output(path)
    inputs = [
        *args.tables,
        *(getattr(args, name, None) for name in ("at", "mask", "model", "edges")),
    ]
    inputs += [Path(args.support)] if getattr(args, "support", None) else []
    if path.exists() and any(other and other.exists() and path.samefile(other) for other in inputs):
        raise ValueError(f"--{flag} {path} is an input file: choose another name")


def write_sites(out: Path, frame: pd.DataFrame, places: Sites, kept: Any = slice(None)) -> None:
    """A row for each kept site, with its shape if the format has shapes."""
    if out.suffix.lower() in TEXT:
        write_csv(out, [frame])
    elif places.shapes is not None:
        write_shapes(out, frame, places.shapes[kept])
    elif out.suffix.lower() in DRIVERS:
        write_shapes(out, frame, as_points(places.coords[kept], places.crs))
    else:
        write_parquet(out, [frame])


def as_points(coords: np.ndarray, crs: str | None) -> Any:
    """GeoPandas points."""
    note_missing_crs(crs)
    return require("geopandas").GeoSeries.from_xy(*coords.T, crs=crs)


def note_missing_crs(crs: str | None) -> None:
    """Warn that a GIS will not know where the output lies."""
    if crs is None:
        warn("the output has no CRS, so a GIS cannot place it on the globe: give one with --crs")
