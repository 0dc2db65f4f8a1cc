"""From files to joined tables, and the place of each row."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._core.basics.messages import warn
from ..._core.space.crs import WGS84, as_crs, has_polygons, is_lonlat, locate, lonlat_columns
from ..._wording import Message
from ..columns import Columns, Names, is_number
from ..joining.join import Tables
from ..sheets.cells import Role
from ..sheets.open_sheet import ReadOptions, read_sheet

if TYPE_CHECKING:
    from geopandas import GeoSeries

NO_POSITION = "of unknown position, since (0, 0) is far from the other sites"


class LocatedRows(NamedTuple):
    """The joined rows of the user's files, with the position of each.

    Attributes:
        coords: `(n, d)` coordinates in `crs`; for shapes, a point within each.
        axes: the columns that the coordinates came from; empty if they came from shapes.
    """

    tables: Tables
    coords: np.ndarray
    crs: str | None
    axes: list[str]

    @property
    def shapes(self) -> "GeoSeries | None":
        """The geometry of each row, or None."""
        shapes = self.tables.base.shapes
        if shapes is None or self.axes or as_crs(shapes.crs) == self.crs:
            return shapes
        return shapes.set_crs(self.crs, allow_override=True)

    @property
    def polygons(self) -> "GeoSeries | None":
        """The shapes, if they are polygons."""
        return self.shapes if has_polygons(self.shapes) else None


def read_tables(paths: Sequence[Path], columns: Columns, wanted: Sequence[str]) -> Tables:
    """Read the files, without joining them. The `wanted` columns help to find each header."""
    options = ReadOptions(wanted, columns.encoding, columns.decimal, columns.layer)
    tables = Tables([read_sheet(path, options) for path in paths])
    for sheet in tables.sheets:
        sheet.suppressed = columns.suppressed_range
    tables.absent = columns.absent
    return tables


def open_input(paths: Sequence[Path], columns: Columns) -> Tables:
    """Read the input's files, choose their keys, and check that they have every named column."""
    return checked_input(read_tables(paths, columns, columns.wanted), columns)


def checked_input(tables: Tables, columns: Columns) -> Tables:
    """Choose the keys of files that have been read, and check the named columns and rasters.

    It also tells the sheets of their time columns, and of any exposure that is a number.
    """
    tables.choose_keys(columns.key, columns.time)
    numbers = {x: float(x) for x in columns.exposure if is_number(x) and not tables.has(x)}
    named = [*columns.coords, *columns.roles, *columns.strata, *columns.disease[:1]]
    for name in [*named, *(x for x in columns.covariates if x not in columns.rasters)]:
        if name not in numbers:
            tables.find(name)
    if numbers:
        if not all(0 < x < np.inf for x in numbers.values()):
            raise ValueError(Message("`exposure=` takes a column or a number above 0"))
        tables.find(columns.names[0])[0].constants = numbers
    for sheet in tables.sheets:
        sheet.time_columns = [column for name in columns.time for column in sheet.named(name)]
    for raster in columns.rasters.values():
        raster.path.stat()
    return tables


def read_places(
    path: Path, columns: Columns, like: LocatedRows, numbers: Names = ()
) -> LocatedRows:
    """Read the positions in a file other than the input, such as targets or a mask.

    They come from its shapes, from columns named as the coordinates of the input `like`, or from
    columns lon and lat or x and y. `numbers` are its other columns of numbers.
    """
    tables = read_tables([path], columns, like.axes)
    roles: dict[str, Role] = dict.fromkeys(numbers, "value")
    if like.axes and tables.base.shapes is None and all(map(tables.has, like.axes)):
        return find_sites(tables, like.axes, like.crs, roles)
    sites = find_sites(tables, (), None, roles)
    if like.crs is None and is_lonlat(sites.crs):
        raise ValueError(
            Message("{} is in degrees, and the input's CRS is not known: give it with `crs=`", path)
        )
    if is_lonlat(like.crs) and sites.crs is None and sites.axes:
        raise ValueError(f"the input is in degrees, so {path} needs columns lon and lat, or a CRS")
    return sites._replace(crs=sites.crs or like.crs)


def find_sites(
    tables: Tables,
    axes: Sequence[str],
    crs: object,
    roles: Mapping[str, Role] | None,
    optional: bool = False,
) -> LocatedRows:
    """Join the files onto the one that has the sites, and read those unless they are `optional`.

    `roles` are the other columns of numbers; None if the tables have been told of them.
    """
    shaped = [sheet for sheet in tables.sheets if sheet.shapes is not None]
    axes = list(axes or ([] if shaped or optional else _guess_axes(tables)))
    if len(axes) > 3 or len(set(axes)) < len(axes):
        raise ValueError(Message("`coords=` takes one to three different columns, got {}", axes))
    if roles is not None:
        tables.use(axes, roles)
    tables.join(shaped[0] if shaped else tables.find(axes[0])[0] if axes else tables.base)
    if not (axes or shaped):
        return LocatedRows(tables, np.empty((len(tables.base.frame), 0)), None, [])
    if (
        len(axes) == 2
        and (pair := lonlat_columns(axes))
        and (crs is None or is_lonlat(as_crs(crs)))
    ):
        if crs is None:
            warn(
                f"columns {pair[0]!r} and {pair[1]!r} are taken as degrees ({WGS84}), so "
                "distances are in kilometres"
            )
        axes, crs = list(pair), crs or WGS84
    if not axes and (bare := tables.base.shapeless).any():
        raise ValueError(
            f"{tables.base.path}: the geometry is missing or empty in {tables.base.lines(bare)}. "
            "Give each a shape, or remove it."
        )
    return _located(tables, axes, crs)


def _located(tables: Tables, axes: list[str], crs: object) -> LocatedRows:
    """The rows with checked coordinates, from the columns `axes` or else from the shapes."""
    from ..._core.basics.checks import as_coordinates  # these import JAX
    from ..._core.space.geometry import require_degrees

    with tables.naming({("coords", axis): name for axis, name in zip("xyz", axes, strict=False)}):
        if axes:
            coords, own = tables.numbers(axes, "coordinate"), as_crs(crs)
        else:
            shapes = tables.base.shapes  # rows that share one shape are located once
            _, first, same = np.unique(list(map(id, list(shapes))), True, True)
            coords, own = locate(shapes if len(first) == len(same) else shapes.iloc[first], crs)
            coords = coords if len(first) == len(same) else np.asarray(coords)[same]
        coords = as_coordinates("coords", coords)
        if is_lonlat(own):
            require_degrees("coords", coords)
    return LocatedRows(tables, coords, own, axes)


def without_placeholders(sites: LocatedRows) -> LocatedRows:
    """The sites less those whose coordinates (0, 0) stand for an unknown position."""
    from ..._core.space.geometry import at_null_island  # imports JAX

    unknown = at_null_island(sites.coords, sites.crs)
    sites.tables.leave_out(unknown, NO_POSITION)
    return sites._replace(coords=sites.coords[~unknown])


def usual_axes(tables: Tables) -> Sequence[str]:
    """The default columns of coordinates: lon and lat, or else x and y, or else none."""
    plane = ("x", "y") if tables.has("x") and tables.has("y") else ()
    return lonlat_columns(tables.columns) or plane


def _guess_axes(tables: Tables) -> Sequence[str]:
    if axes := usual_axes(tables):
        return axes
    raise ValueError(
        Message(
            "{} has no shapes, and no columns lon and lat or x and y: name the coordinates with "
            "`coords=`. The columns are: {}",
            tables.base.path,
            ", ".join(tables.columns),
        )
    )
