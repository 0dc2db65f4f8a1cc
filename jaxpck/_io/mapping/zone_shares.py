"""The share of each listed row that lies in each zone, inside and outside a mask."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._core.basics.labels import one_spelling
from ..._core.basics.messages import warn
from ..._core.space.crs import as_crs
from ..._core.space.outlines import reproject_shapes
from ..._core.space.shares import as_polygons
from ..._core.space.study_area import Area
from ..._core.space.zones import places_within
from ..._extras import require
from ..reading.table import Table
from .summed_rows import Listing

if TYPE_CHECKING:
    from geopandas import GeoSeries


def zone_shares(
    listing: Listing, zones: Table | str | None, mask: Area | None, cutting: bool
) -> tuple[pd.DataFrame, Table | pd.DataFrame | None]:
    """The share of each listed row in each zone, split into its parts inside and outside a mask.

    Args:
        zones: a file of polygons, a column of labels, or None for one zone.
        cutting: whether an area that the mask cuts counts by its share, or by its centre.

    Returns:
        A frame with the columns row, zone, share and inside; and the zones as the output is to show
        them.
    """
    sites, rows = listing.sites, np.arange(len(listing.place))
    is_cut = mask is not None and cutting and sites.polygons is not None
    inside: np.ndarray
    if mask is None:
        inside = np.ones(len(rows))
    elif not is_cut:
        inside = 1.0 * mask.contains(sites.coords, sites.crs)
    else:
        outline = require("geopandas").GeoSeries([mask.shape], crs=mask.crs)
        found = _in_polygons(listing, outline)
        inside = np.bincount(found["row"], found["share"], len(rows))
    named: Table | pd.DataFrame | None = None
    if isinstance(zones, Table):
        shapes = as_polygons(zones.shapes)
        table, named = _in_polygons(listing, shapes), zones
    else:
        codes, named = (0 * rows, None) if zones is None else _labelled(listing, zones, inside > 0)
        table = pd.DataFrame({"row": rows, "zone": codes, "share": 1.0})[codes >= 0]
    within = table["share"] * inside[table["row"]]
    if isinstance(zones, Table) and is_cut and listing.where.support is None:
        boundary = reproject_shapes(outline.to_numpy(), as_crs(outline.crs), as_crs(shapes.crs))
        clipped = shapes.make_valid().intersection(boundary[0])
        found = table[["row", "zone"]].merge(_in_polygons(listing, clipped), "left")
        within = found["share"].fillna(0).set_axis(table.index)
    parts = [table.assign(share=within, inside=True)]
    parts.append(table.assign(share=table["share"] - within, inside=False))
    return pd.concat(parts).query("share > 1e-9"), named


def _in_polygons(listing: Listing, polygons: "GeoSeries") -> pd.DataFrame:
    """The share of each listed row in each polygon, as a frame of row, zone and share.

    Many rows of a long table have one shape, which is cut only once.
    """
    sites = listing.sites
    _, firsts, same = np.unique(np.c_[listing.place, sites.coords], True, True, axis=0)
    shapes = None if sites.polygons is None else sites.polygons.iloc[firsts]
    found = places_within(polygons, sites.coords[firsts], sites.crs, shapes)
    rows = pd.DataFrame({"row": np.arange(len(same)), "target": same.ravel()})
    return rows.merge(pd.DataFrame(found._asdict()))[["row", "zone", "share"]]


def _labelled(listing: Listing, column: str, inside: np.ndarray) -> tuple[np.ndarray, pd.DataFrame]:
    """The number of each row's zone, or -1; and the labels of the zones that reach `inside`."""
    tables = listing.sites.tables
    cells = tables.labels(column).to_numpy(object)
    labels = one_spelling(pd.Series(listing.column(cells, cells == "")).replace("", None), column)
    if not len(names := pd.Index(labels[inside].dropna().unique())):
        raise ValueError(f"{tables.base.path}: column {column!r} names no zone")
    if (blank := labels.isna().to_numpy() & inside).any():
        lines = tables.base.lines(blank)
        warn(f"{blank.sum():,} rows have no {column!r}, and are in no zone: {lines}")
    return names.get_indexer(labels), pd.DataFrame({column: names})
