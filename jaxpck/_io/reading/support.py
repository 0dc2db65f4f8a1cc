"""From polygons, a raster or a table of points to a `Support`."""

from pathlib import Path

import numpy as np
import pandas as pd

from ..._core.basics.messages import warn
from ..._core.rasters.raster import Raster
from ..._wording import Message
from ...areal import Support
from ...areal._support import covering
from ..columns import Columns
from ..formats import RasterName
from ..joining.join import Tables
from ..sheets.layout import match_keys
from .sites import LocatedRows, read_places


def read_support(
    columns: Columns, areas: LocatedRows, like: LocatedRows, kept: np.ndarray | slice = slice(None)
) -> Support:
    """The support of some areas, from the source that `columns.support` names.

    Args:
        areas: the input's own rows, or the polygons of another file.
        like: the input's rows.
        kept: which of the polygons are wanted.
    """
    support = _build_support(columns, areas, like, kept)
    return covering(support, areas.coords, areas.crs) if areas is like else support


def _build_support(
    columns: Columns, areas: LocatedRows, like: LocatedRows, kept: np.ndarray | slice
) -> Support:
    assert columns.support is not None
    path, column = Path(columns.support), columns.support_population
    shapes = None if areas.polygons is None else areas.polygons.iloc[kept]
    keyed = column and areas.tables.keys
    if shapes is None and not keyed:
        raise ValueError(
            Message("`support=` needs polygons among the inputs, or a table of points and `key=`")
        )
    if columns.support == "polygons":
        return Support.from_polygons(shapes)
    if not column:
        named = RasterName.of(columns.support)
        assert named is not None
        return Support.from_raster(shapes, Raster(named.path, named.layer))
    points = read_places(path, columns, like, (column,))
    people = points.tables.numbers([column])[:, 0]
    with points.tables.naming({("population", ""): column}):
        everyone = Support(points.coords, people, np.zeros(len(people)), crs=points.crs)
    pairs = _by_key(points.tables, areas.tables, shapes is None) if keyed else None
    if pairs is None:
        support = Support.from_points(shapes, everyone.coords, people, crs=points.crs)
    else:
        point, area = pairs
        support = Support(points.coords[point], people[point], area, crs=points.crs, shapes=shapes)
    if (columns.counts or columns.rates) and not columns.exposure and areas is like:
        _note_repeats(areas.coords)
    return support


def _note_repeats(coords: np.ndarray) -> None:
    """Warn if an area has several rows, each of which gets its whole population as exposure."""
    if (places := len(np.unique(coords, axis=0))) < len(coords):
        warn(
            Message(
                "{:,} rows are of {:,} areas, and each row's exposure is taken to be its area's "
                "whole population, as for years. For groups of people give `exposure=`",
                len(coords),
                places,
            )
        )


def _by_key(points: Tables, areas: Tables, required: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """Match the points of a support to the input's rows by their keys.

    Returns the point and the row of each match, or None if the points have no key column and none
    is `required`.
    """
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
