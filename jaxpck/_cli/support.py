"""From `--support` to a `Support`."""

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.status import warn
from .._io.tables import Tables
from ..areal import Support

if TYPE_CHECKING:
    from .inputs import Sites

_RASTERS = (".tif", ".tiff")


def read_support(args: Namespace, areas: "Sites", read: Any, kept: Any = slice(None)) -> Support:
    """For the input's areas or for those of `--at`. `read` gives a file's sites."""
    for flag in ("covariates", "anisotropic", "block"):
        if getattr(args, flag, None):
            raise ValueError(f"--{flag} does not go with --support")
    path, shapes = Path(args.support), areas.polygons
    shapes = None if shapes is None else shapes[kept]
    is_table = args.support != "polygons" and path.suffix.lower() not in _RASTERS
    if is_table != bool(args.support_population):
        raise ValueError("--support-population goes with a table of points, which needs it")
    keyed = is_table and areas.tables.keys
    if shapes is None and not keyed:
        raise ValueError(
            "--support needs polygons among the inputs, or a table of points and --key"
        )
    if not is_table:
        return (
            Support.from_polygons(shapes)
            if args.support == "polygons"
            else Support.from_raster(shapes, path)
        )
    points = read(path)
    people = points.tables.numbers([args.support_population])[:, 0]
    with points.tables.naming({("population", ""): args.support_population}):
        everyone = Support(points.coords, people, np.zeros(len(people)), crs=points.crs)
    area = _by_key(points.tables, areas.tables, shapes is None) if keyed else None
    if area is None:
        return Support.from_points(shapes, everyone.coords, people, crs=points.crs)
    return Support(
        points.coords[area >= 0], people[area >= 0], area[area >= 0], crs=points.crs, shapes=shapes
    )


def _by_key(points: Tables, areas: Tables, required: bool) -> np.ndarray | None:
    """Each point's row of the input, or -1; None if the points have no key."""
    key, path = areas.keys[areas.base], points.base.path
    if not (required or points.has(key)):
        return None
    area = areas.rows_of(cells := points.text(key))
    if (lost := area < 0).any():
        listed = points.base.cite(cells.set_axis(points.base.frame.index)[lost])
        if lost.all():
            raise ValueError(f"no {key!r} of {path} is an area of the input: {listed}")
        warn(f"{lost.sum():,} points of {path} are of an unknown area, and are left out: {listed}")
    return area
