"""Heavy libraries, imported when they are needed."""

from importlib import import_module
from types import ModuleType

_EXTRAS = {
    "arviz": "bayes",
    "bokeh": "interactive",
    "numpyro": "bayes",
    "exactextract": "geo",
    "geopandas": "geo",
    "pyogrio": "geo",
    "pyproj": "geo",
    "rasterio": "geo",
    "shapely": "geo",
    "netCDF4": "netcdf",
    "xarray": "netcdf",
    "openpyxl": "tables",
    "pyarrow": "tables",
}


def require(module: str) -> ModuleType:
    """Import an optional module, or raise an `ImportError` that says which extra installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"this needs {package}, which is in the extra {_EXTRAS[package]!r}. Run: "
            f'pip install "jaxpck[{_EXTRAS[package]}]"'
        ) from error
