"""Output files: checks made before any work, and tables of sites."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from .._atomic import check_output
from .._extras import require
from .._io.write_table import TEXT, write_points, write_shapes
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
    if places.shapes is None or out.suffix.lower() in TEXT:
        crs = places.crs if places.coords.shape[1] == 2 else None
        write_points(out, [(frame, places.coords[kept])], crs)
    else:
        write_shapes(out, frame, places.shapes[kept])
