"""The file formats of results and of models, which are checked without any heavy import."""

import json
import math
import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from .._atomic import check_output
from .._core.families.registry import FAMILIES
from .._extras import require

TEXT = (".csv", ".tsv", ".txt")
DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON"}
TIFF = (".tif", ".tiff")
RASTERS = (*TIFF, ".nc")
TABLES = (*TEXT, ".parquet", *DRIVERS)
PICTURES = (".png", ".svg", ".pdf")
_NEEDS = {".nc": "netCDF4", ".parquet": "pyarrow"}
_NEEDS |= dict.fromkeys(TIFF, "rasterio") | dict.fromkeys(DRIVERS, "geopandas")

MODEL_FORMAT, MODEL_VERSION = "jaxpck-model", 5
FAMILY_NAMES = FAMILIES.keys()  # as a model file and the command line have them
_MAX_BYTES = 10_000_000
# The class of each structure, by its name in a file.
STRUCTURES = {
    "nugget": "Nugget",
    "exponential": "Exponential",
    "spherical": "Spherical",
    "gaussian": "Gaussian",
    "matern": "Matern",
    "powered_exponential": "PoweredExponential",
}


class RasterName(NamedTuple):
    """A raster as the user names it: `FILE` or `NAME=FILE`, each with an optional `:LAYER`."""

    name: str
    path: Path
    layer: str | None

    @staticmethod
    def of(text: object) -> "RasterName | None":
        """Parse a text that names a raster; None if it names none."""
        found = re.fullmatch(
            r"(?i)(?:(\w+)=)?(.+\.(?:tiff?|nc|(nc4|asc|img|grd)))(?::(.+))?", str(text or "")
        )
        if not found or (found[3] and not Path(found[2]).is_file()):  # it may be a column's name
            return None
        name, path, layer = found[1], Path(found[2]), found[4]
        numbered = f"{path.stem}_{layer}" if layer and layer.isdecimal() else layer
        return RasterName(name or numbered or path.stem, path, layer)


def require_writable(argument: str, path: Path, suffixes: Sequence[str]) -> None:
    """Refuse an unknown format, a missing extra or a missing folder."""
    if (suffix := path.suffix.lower()) not in suffixes:
        raise ValueError(f"{argument} must end in one of {', '.join(suffixes)}, got {path}")
    if suffix in _NEEDS:
        require(_NEEDS[suffix])
    check_output(path)


def model_content(path: Path) -> dict[str, Any]:
    """The parsed JSON of a model file. An unknown format, version or method is refused."""
    try:
        content = json.loads(path.read_bytes()) if path.stat().st_size <= _MAX_BYTES else None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not a model file: it is not valid JSON ({error})") from None
    if not isinstance(content, dict) or content.get("format") != MODEL_FORMAT:
        raise ValueError(f'{path} is not a model file: it lacks "format": "{MODEL_FORMAT}"')
    version, method = content.get("version"), content.get("method")
    if version not in range(1, MODEL_VERSION + 1) or method not in ("poisson", "lognormal"):
        raise ValueError(
            f"{path} has model format {version!r} and method {method!r}, and this jaxpck reads "
            f"formats 1 to {MODEL_VERSION} of 'poisson' and 'lognormal'. If the file is newer, "
            "upgrade jaxpck."
        )
    return content


SCALES = "linear", "log", "quantiles"  # of a map's colours


def rises(breaks: Sequence[float]) -> bool:
    """Whether there are breaks between classes, all finite and strictly increasing."""
    return len(breaks) > 0 and all(a < b for a, b in pairwise([-math.inf, *breaks, math.inf]))
