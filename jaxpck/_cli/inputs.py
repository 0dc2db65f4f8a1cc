"""From the input flags to sites and `Counts`, with errors in the terms of the user's files."""

from argparse import Namespace
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._core.checks import as_coordinates
from .._core.counts import Counts
from .._core.crs import WGS84, as_crs, is_lonlat, locate, lonlat_columns
from .._core.geometry import require_degrees
from .._core.status import warn
from .._io.read import Options, read_sheet
from .._io.tables import Tables


class Sites(NamedTuple):
    """Rows of the user's files, with the coordinates of each and the columns they came from."""

    tables: Tables
    coords: np.ndarray
    crs: str | None
    axes: list[str]

    @property
    def shapes(self) -> Any:
        """The geometry of each row, or None."""
        shapes = self.tables.base.shapes
        if shapes is None or shapes.crs is not None or self.axes:
            return shapes
        return shapes.set_crs(self.crs)


def read_tables(paths: Sequence[Path], args: Namespace, wanted: Sequence[str]) -> Tables:
    """The files, not yet joined."""
    options = Options(wanted, args.encoding, args.decimal, args.layer)
    return Tables([read_sheet(path, options) for path in paths])


def read_counts(args: Namespace) -> tuple[Sites, Counts]:
    """The input's sites and counts."""
    p, joints = len(args.counts), args.joint or []
    pairs, roles = list(combinations(range(p), 2)), dict.fromkeys(args.exposure, "value")
    if len(args.exposure) not in (1, p):
        raise ValueError(f"--exposure takes one column, or one for each of the {p} --counts")
    if joints and len(joints) != len(pairs):
        raise ValueError(f"--joint takes one column for each pair of --counts, here {len(pairs)}")
    roles |= dict.fromkeys([*args.counts, *joints], "count")
    tables = read_tables(args.tables, args, [*(args.coords or []), *roles, *(args.key or [])])
    tables.choose_keys(args.key)
    sites = find_sites(tables, args.coords, args.crs, roles)
    counts, exposure = tables.numbers(args.counts, "count"), tables.numbers(args.exposure)
    joint, columns = np.zeros((len(counts), p, p)), {}
    for a, name in enumerate(args.counts):
        columns["counts", name], columns["exposure", name] = (
            name,
            args.exposure[a % len(args.exposure)],
        )
        counts[tables.unmatched(columns["exposure", name]), a] = np.nan
    for (a, b), name in zip(pairs, joints, strict=False):
        joint[:, a, b] = joint[:, b, a] = tables.numbers([name], "count")[:, 0]
        columns["joint", f"{args.counts[a]} and {args.counts[b]}"] = name
    with tables.naming(columns):
        data = Counts(
            sites.coords, counts, exposure, joint if joints else None, args.counts, crs=sites.crs
        )
    return sites, data


def read_places(path: Path, args: Namespace, like: Sites) -> Sites:
    """Sites from another file: its shapes, the input's own coordinates, or degrees."""
    tables = read_tables([path], args, like.axes)
    if like.axes and tables.base.shapes is None and all(map(tables.has, like.axes)):
        return find_sites(tables, like.axes, like.crs, {})
    sites = find_sites(tables, None, None, {})
    if like.crs is None and is_lonlat(sites.crs):
        raise ValueError(
            f"{path} is in degrees, and the input's CRS is not known: give it with --crs"
        )
    if is_lonlat(like.crs) and sites.crs is None and sites.axes:
        raise ValueError(f"the input is in degrees, so {path} needs columns lon and lat, or a CRS")
    return sites._replace(crs=sites.crs or like.crs)


def find_sites(
    tables: Tables, axes: list[str] | None, crs: str | None, roles: dict[str, str]
) -> Sites:
    """Join the files onto the one that has the sites, and read those."""
    shaped = [sheet for sheet in tables.sheets if sheet.shapes is not None]
    axes = list(axes or ([] if shaped else _guess_axes(tables)))
    if len(axes) > 3 or len(set(axes)) < len(axes):
        raise ValueError(f"--coords takes one to three different columns, got {axes}")
    for sheet in tables.sheets:
        own = {
            name: column
            for name in [*axes, *roles]
            for home, column in [tables.find(name)]
            if home is sheet
        }
        required = [own[name] for name in axes if name in own]
        required += [tables.keys[sheet]] if tables.keys else []
        sheet.drop_totals(
            {own[name]: role for name, role in roles.items() if name in own}, required
        )
    tables.join(shaped[0] if shaped else tables.find(axes[0])[0])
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
    coords, crs = (
        (tables.numbers(axes, "coordinate"), as_crs(crs))
        if axes
        else locate(tables.base.shapes, crs)
    )
    with tables.naming({("coords", axis): name for axis, name in zip("xyz", axes, strict=False)}):
        coords = as_coordinates("coords", coords)
        if is_lonlat(crs):
            require_degrees("coords", coords)
    return Sites(tables, coords, crs, axes)


def _guess_axes(tables: Tables) -> Sequence[str]:
    if pair := lonlat_columns(tables.columns):
        return pair
    if tables.has("x") and tables.has("y"):
        return "x", "y"
    raise ValueError(
        f"{tables.base.path} has no shapes, and no columns lon and lat or x and y: name the "
        f"coordinates with --coords. The columns are: {', '.join(tables.columns)}"
    )
