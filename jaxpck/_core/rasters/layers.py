"""One layer of a raster, and the reader of GeoTIFF and the other formats of GDAL.

A *layer* is one band or variable of a file. A *window* is a rectangle of its cells.
"""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from ..._extras import require
from ..._wording import Either, Message
from ..space.crs import as_crs

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

T = TypeVar("T")

# Stored numbers that mean "no data" although the file does not say so: rows of nines, and the
# ends of the integer types, which survive a conversion to floats.
_LOW_FILLS = [*(1 - 10**digits for digits in range(4, 10)), -32767, -32768, 1 - 2**31, -(2**31)]
_HIGH_FILLS = [2**31 - 1, 2**31, 2**32 - 1, 2**32]
_NOT_PEOPLE = [-99, -127, -128, -999]  # these may be true values of a covariate
_MOST_PEOPLE = 1e15


class Packing(NamedTuple):
    """The packing of a file's numbers: a value is `stored * scale + offset`."""

    dtype: np.dtype
    scale: float = 1.0
    offset: float = 0.0

    def stored(self, values: np.ndarray) -> np.ndarray:
        """The numbers in the file that these values were unpacked from."""
        stored = (values - self.offset) / self.scale
        return stored.round() if self.dtype.kind in "iu" else stored


def undeclared_fills(values: np.ndarray, packing: Packing, people: bool) -> np.ndarray:
    """Flags for the values that mean "no data" although the file does not declare them.

    More codes count in a raster of `people`, where a value such as -99 cannot be true.
    """
    stored, dtype = packing.stored(values), packing.dtype
    fills = np.isin(stored, _HIGH_FILLS) | (np.abs(values) > (_MOST_PEOPLE if people else 1e19))
    fills |= np.isin(stored, _LOW_FILLS + _NOT_PEOPLE * people) & (values < 0)  # unless offset
    if dtype.kind in "iu" and (people or dtype.itemsize > 1):
        fills |= stored == float(np.iinfo(dtype).max)
    return fills


class Layer(NamedTuple):
    """One band or variable of a raster, whose cells are read on demand.

    Attributes:
        name: the name of the band, the variable or the file.
        shape: `(rows, columns)`.
        transform: the `(2, 3)` affine map from `(column, row, 1)` to `(x, y)`. The corners of cells
            are at whole columns and rows.
        crs: the CRS of x and y, if the source declares one.
        read: gives the unpacked values in some rows and columns, NaN where the format declares no
            data.
        packing: how the file stores the values.
        categorical: whether the format declares the values to be codes of classes.
    """

    name: str
    shape: tuple[int, int]
    transform: np.ndarray
    crs: str | None
    read: Callable[[slice, slice], np.ndarray]
    packing: Packing
    categorical: bool = False


def choose_layer(label: str, names: list[str], wanted: str | int | None) -> int:
    """The position of the layer that is `wanted` by its name, or by its number from 1."""
    numbers = [str(i + 1) for i in range(len(names))]
    if wanted is None and len(names) == 1:
        return 0
    for known in (names, numbers):
        if str(wanted) in known:
            return known.index(str(wanted))
    if not names:
        raise ValueError(f"{label} has no variable over an x and a y axis")
    how = Either("Raster(source, layer)", f"{label}:{names[0]}")
    raise ValueError(Message("{} has the layers {}: name one, as in {}", label, names, how))


def from_gdal(path: Path, wanted: str | int | None) -> Layer:
    """The layer of one band of a file that GDAL reads.

    The file is opened anew for each window, so that threads share nothing.
    """
    rasterio, is_tiff = require("rasterio"), path.suffix.lower() in (".tif", ".tiff")

    def opened(use: Callable[["DatasetReader"], T]) -> T:
        try:
            with (
                rasterio.Env(GDAL_CACHEMAX=64 * 2**20),
                rasterio.open(path, driver="GTiff" if is_tiff else None) as file,
            ):
                return use(file)
        except rasterio.errors.RasterioError as error:
            kind = "a GeoTIFF" if is_tiff else "a raster"
            raise ValueError(f"{path} cannot be read as {kind}: {error}") from None

    def describe(file: "DatasetReader") -> Layer:
        names = [name or str(i + 1) for i, name in enumerate(file.descriptions)]
        if len(names) > 1 and file.colorinterp[-1].name == "alpha" and wanted is None:
            names.pop()  # that band is the mask of the others
        band = choose_layer(str(path), names, wanted)
        if file.transform.is_identity:
            raise ValueError(f"{path} does not say where its cells are: georeference it")
        packing = Packing(np.dtype(file.dtypes[band]), file.scales[band], file.offsets[band])

        def read(rows: slice, columns: slice) -> np.ndarray:
            window = (rows.start, rows.stop), (columns.start, columns.stop)
            stored = opened(lambda file: file.read(band + 1, window=window, masked=True))
            return stored.astype(float).filled(np.nan) * packing.scale + packing.offset

        name = path.stem if len(names) == 1 else names[band]
        name = f"{path.stem}_{name}" if name.isdecimal() and len(names) > 1 else name
        crs = as_crs(file.crs.to_wkt()) if file.crs else None
        return Layer(name, file.shape, np.reshape(file.transform, (3, 3))[:2], crs, read, packing)

    return opened(describe)
