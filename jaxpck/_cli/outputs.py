"""Checks on an output file, made before any work."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from .._atomic import check_output
from .._extras import require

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
    inputs = [*args.tables, *(getattr(args, name, None) for name in ("at", "mask", "model"))]
    if path.exists() and any(other and other.exists() and path.samefile(other) for other in inputs):
        raise ValueError(f"--{flag} {path} is an input file: choose another name")
