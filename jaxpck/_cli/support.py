"""From `--support` to a `Support`."""

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._core.runtime.messages import warn
from .._io.layout import match_keys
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
    pairs = _by_key(points.tables, areas.tables, shapes is None) if keyed else None
    if pairs is None:
        support = Support.from_points(shapes, everyone.coords, people, crs=points.crs)
    else:
        point, area = pairs
        support = Support(points.coords[point], people[point], area, crs=points.crs, shapes=shapes)
    if args.counts and not args.exposure and areas.tables.base.path in args.tables:
        _note_repeats(areas.coords)
    return support


def _note_repeats(coords: np.ndarray) -> None:
    if (places := len(np.unique(coords, axis=0))) < len(coords):
        warn(
            f"{len(coords):,} rows are of {places:,} areas, and each row's exposure is taken to be "
            "its area's whole population, as for years. For groups of people give --exposure"
        )


def _by_key(points: Tables, areas: Tables, required: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """Each point with every row of the input that has its key; None if the points have no key."""
    key, path = areas.keys[areas.base], points.base.path
    if not (required or points.has(key)):
        return None
    cells = points.text(key)
    theirs, ours = (match_keys(x).to_numpy() for x in (cells, areas.base.frame[key]))
    if (blank := ours == "").any():
        listed = areas.base.cite(areas.base.frame[key][blank].astype(str))
        raise ValueError(f"{areas.base.path}: the key {key!r} must be present: {listed}")
    pairs = pd.DataFrame({"key": theirs, "point": range(len(theirs))}).merge(
        pd.DataFrame({"key": ours, "row": range(len(ours))})
    )
    if (lost := ~np.isin(np.arange(len(cells)), pairs["point"])).any():
        listed = points.base.cite(cells.set_axis(points.base.frame.index)[lost])
        if lost.all():
            raise ValueError(f"no {key!r} of {path} is an area of the input: {listed}")
        warn(f"{lost.sum():,} points of {path} are of an unknown area, and are left out: {listed}")
    return pairs["point"].to_numpy(), pairs["row"].to_numpy()
