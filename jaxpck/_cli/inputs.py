"""From the input flags to sites and `Counts`, with errors in the terms of the user's files."""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.data.base import Data
from .._core.data.counts import Counts
from .._core.data.measurements import Measurements
from .._core.runtime.checks import as_coordinates
from .._core.runtime.messages import warn
from .._core.space.crs import WGS84, as_crs, has_polygons, is_lonlat, locate, lonlat_columns
from .._core.space.geometry import require_degrees
from .._io.cells import Role
from .._io.covariates import covariates_of
from .._io.read import Options, read_sheet
from .._io.tables import Tables
from ..areal import Support
from ..areal._support import covering
from .support import read_support


class Sites(NamedTuple):
    """Rows of the user's files, with the coordinates of each and the columns they came from."""

    tables: Tables
    coords: np.ndarray
    crs: str | None
    axes: list[str]
    support: Support | None = None
    covariates: pd.DataFrame | None = None
    like: "Sites | None" = None  # the input, if these are from another file

    @property
    def shapes(self) -> Any:
        """The geometry of each row, or None."""
        shapes = self.tables.base.shapes
        if shapes is None or self.axes or as_crs(shapes.crs) == self.crs:
            return shapes
        return shapes.set_crs(self.crs, allow_override=True)

    @property
    def polygons(self) -> Any:
        """The shapes, if they are polygons."""
        return self.shapes if has_polygons(self.shapes) else None


def read_tables(paths: Sequence[Path], args: Namespace, wanted: Sequence[str]) -> Tables:
    """The files, not yet joined."""
    options = Options(wanted, args.encoding, args.decimal, args.layer)
    return Tables([read_sheet(path, options) for path in paths])


def read_data(args: Namespace) -> tuple[Sites, Data]:
    """The input's sites, and its counts or values."""
    if args.rates and args.per is None:
        raise ValueError("--rates needs --per, such as --per 100000: it sets how noisy they are")
    if args.values and args.per:
        raise ValueError("--per goes with --counts or --rates, not with --values")
    if args.family and (args.values or not args.covariates):
        raise ValueError("--family needs --counts with --covariates")
    args.counts, args.per = args.counts or args.rates, args.per or 1.0
    names, scales, joints = args.counts or args.values, _scale_columns(args), args.joint or []
    role: Role = "rate" if args.rates else "count" if args.counts else "value"
    scale_role: Role = "exposure" if args.counts else "value"
    roles: dict[str, Role] = dict.fromkeys(scales, scale_role) | dict.fromkeys(names, role)
    roles |= dict.fromkeys(joints, "count")
    tables = read_tables(args.tables, args, [*(args.coords or []), *roles, *(args.key or [])])
    tables.choose_keys(args.key)
    sites = find_sites(tables, args.coords, args.crs, roles)
    args.sheet = tables.base
    if (support := support_of(args, sites, sites)) is not None:
        sites = sites._replace(support=covering(support, sites.coords, sites.crs))
    cells, columns = tables.numbers(names, role), {}
    scale = tables.numbers(scales, scale_role) if scales else None
    if args.counts and not scales:
        assert sites.support is not None
        scale = sites.support.totals
        if not args.rates and len(bare := np.flatnonzero((scale == 0) & (cells > 0).any(axis=1))):
            rows = tables.base.cite(
                pd.Series(np.nanmax(cells[bare], axis=1), tables.base.frame.index[bare])
            )
            raise ValueError(
                f"some areas have cases and nobody in --support, so give --exposure: {rows}"
            )
    for a, name in enumerate(names):
        columns["counts", name] = columns["rates", name] = columns["values", name] = name
        if scales:
            columns["exposure", name] = columns["error_variance", name] = scales[a % len(scales)]
            cells[tables.withheld(scales[a % len(scales)], scale_role), a] = np.nan
    joint = np.zeros((len(cells), len(names), len(names))) if joints else None
    for (a, b), name in zip(combinations(range(len(names)), 2), joints, strict=False):
        assert joint is not None
        joint[:, a, b] = joint[:, b, a] = tables.numbers([name], "count")[:, 0]
        columns["joint", f"{names[a]} and {names[b]}"] = name
    sites = sites._replace(covariates=read_covariates(args, sites))
    with tables.naming(columns):
        if args.rates:
            options = {"per": args.per, "joint": joint, "names": names, "crs": sites.crs}
            return sites, Counts.from_rates(sites.coords, cells, scale, **options)
        if args.counts:
            return sites, Counts(sites.coords, cells, scale, joint, names, crs=sites.crs)
        return sites, Measurements(
            sites.coords, cells, scale, names, crs=sites.crs, drift=sites.covariates
        )


def support_of(
    args: Namespace, areas: Sites, like: Sites, kept: Any = slice(None)
) -> Support | None:
    """That of these areas, if `--support` is given."""
    if args.support is None:
        if args.support_population:
            raise ValueError("--support-population needs --support")
        return None
    return read_support(args, areas, lambda path: read_places(path, args, like), kept)


def _scale_columns(args: Namespace) -> list[str]:
    """The exposures or the error variances, once the flags are seen to fit together."""
    p, flag = len(args.counts or args.values), "--exposure" if args.counts else "--error-variance"
    if args.counts and (args.error_variance or not (args.exposure or args.support_population)):
        flag = "--rates" if args.rates else "--counts"
        raise ValueError(f"{flag} needs --exposure, and takes no --error-variance")
    if args.values and (args.exposure or args.joint):
        raise ValueError("--exposure and --joint go with --counts, not with --values")
    scales = args.exposure or args.error_variance or []
    if len(scales) not in (0, 1, p):
        raise ValueError(f"{flag} takes one column, or one for each of the {p} variables")
    if args.joint and len(args.joint) != p * (p - 1) // 2:
        raise ValueError(
            f"--joint takes one column for each pair of --counts, here {p * (p - 1) // 2}"
        )
    return scales


def read_covariates(args: Namespace, sites: Sites) -> pd.DataFrame | None:
    """Numbers, or text for a category."""
    if stray := set(args.categorical or ()) - set(args.covariates or ()):
        raise ValueError(f"--categorical {' '.join(stray)} must also be among --covariates")
    if not args.covariates:
        return None
    like = None if sites.like is None else sites.like.covariates
    return covariates_of(sites.tables, args.covariates, args.categorical or (), like)


def read_places(path: Path, args: Namespace, like: Sites) -> Sites:
    """Sites from another file: its shapes, the input's own coordinates, or degrees."""
    tables = read_tables([path], args, like.axes)
    people = getattr(args, "support_population", None)
    roles: dict[str, Role] = {people: "value"} if people and path == Path(args.support) else {}
    if like.axes and tables.base.shapes is None and all(map(tables.has, like.axes)):
        return find_sites(tables, like.axes, like.crs, roles)._replace(like=like)
    sites = find_sites(tables, None, None, roles)._replace(like=like)
    if like.crs is None and is_lonlat(sites.crs):
        raise ValueError(
            f"{path} is in degrees, and the input's CRS is not known: give it with --crs"
        )
    if is_lonlat(like.crs) and sites.crs is None and sites.axes:
        raise ValueError(f"the input is in degrees, so {path} needs columns lon and lat, or a CRS")
    return sites._replace(crs=sites.crs or like.crs)


def find_sites(
    tables: Tables,
    axes: list[str] | None,
    crs: str | None,
    roles: Mapping[str, Role] | None,
    optional: bool = False,
) -> Sites:
    """Join the files onto the one that has the sites, and read those unless they are `optional`.

    `roles` are the other columns of numbers; None if the tables have been told of them.
    """
    shaped = [sheet for sheet in tables.sheets if sheet.shapes is not None]
    axes = list(axes or ([] if shaped or optional else _guess_axes(tables)))
    if len(axes) > 3 or len(set(axes)) < len(axes):
        raise ValueError(f"--coords takes one to three different columns, got {axes}")
    if roles is not None:
        tables.use(axes, roles)
    tables.join(shaped[0] if shaped else tables.find(axes[0])[0] if axes else tables.base)
    if not (axes or shaped):
        return Sites(tables, np.empty((len(tables.base.frame), 0)), None, [])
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
    with tables.naming({("coords", axis): name for axis, name in zip("xyz", axes, strict=False)}):
        if axes:
            coords, crs = tables.numbers(axes, "coordinate"), as_crs(crs)
        else:
            coords, crs = locate(tables.base.shapes, crs)
        coords = as_coordinates("coords", coords)
        if is_lonlat(crs):
            require_degrees("coords", coords)
    return Sites(tables, coords, crs, axes)


def usual_axes(tables: Tables) -> Sequence[str]:
    """The columns lon and lat, or x and y, or none."""
    plane = ("x", "y") if tables.has("x") and tables.has("y") else ()
    return lonlat_columns(tables.columns) or plane


def _guess_axes(tables: Tables) -> Sequence[str]:
    if axes := usual_axes(tables):
        return axes
    raise ValueError(
        f"{tables.base.path} has no shapes, and no columns lon and lat or x and y: name the "
        f"coordinates with --coords. The columns are: {', '.join(tables.columns)}"
    )
