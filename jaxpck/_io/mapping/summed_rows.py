"""The table that a run's sums are made of, where its targets are the rows of a file.

It has a line for each map, target and zone, with the weight that counts there. In it a place counts
once for each time or level, however often the file repeats it. A *level* is a value of the
covariate that `--each` names. The *listed* rows are all those of the targets' file, including any
that cannot be predicted.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._core.basics.messages import refuse_rows, warn
from ..._core.space.shares import as_polygons, points_within
from ..._wording import Message
from ..over_time.lifetimes import Ground, Lifetimes, PlaceTimes
from ..reading.sites import LocatedRows
from ..reading.table import Table, covariate_frame, source_of
from ..sheets.layout import match_keys
from .maps import MapSeries, in_order, label_of_level


class Weights(NamedTuple):
    """The weight of each listed row, and the column that it came from, if any."""

    values: np.ndarray
    column: str | None


class Listing(NamedTuple):
    """Every row of the targets' file, whether or not it can be predicted.

    Attributes:
        where: the targets, which are the rows that can be predicted.
        sites: all the rows, with their positions.
        target: each row's number among the targets, or -1 if it has no position or no covariate.
        place: a number for each row's place.
        step: the rank of each row's time or level; None if the file has no such column.
        map_steps: the rank of each map's time or level, on the same scale.
    """

    where: Table
    sites: LocatedRows
    target: np.ndarray
    place: np.ndarray
    step: np.ndarray | None
    map_steps: np.ndarray

    @staticmethod
    def of(series: MapSeries, where: Table) -> "Listing":
        """The rows of the file that the targets `where` were read from."""
        source = source_of(where)
        sites = source.listed or source.sites
        target = source.sites.tables.base.frame.index.get_indexer(sites.tables.base.frame.index)
        step, map_steps = _steps(series, where, sites)
        return Listing(where, sites, target, _places(where, sites, step), step, map_steps)

    @property
    def is_input(self) -> bool:
        """Whether these are the data's own rows, given again with `--at` or not."""
        like, path = source_of(self.where).like, self.sites.tables.base.path
        return like is None or path.samefile(like.tables.base.path)

    def column(self, values: np.ndarray, blank: np.ndarray) -> np.ndarray:
        """The values, with each `blank` one of an added row taken from the row that it copies."""
        return np.where(blank, values[self.sites.tables.base.sources()], values)

    def weights(self, column: str) -> Weights:
        """The weights in a column."""
        values = self.sites.tables.numbers([column], "exposure")[:, 0]
        return Weights(self.column(values, np.isnan(values)), column)


def summed_rows(
    series: MapSeries, listing: Listing, weights: Weights, shares: pd.DataFrame
) -> pd.DataFrame:
    """The terms of all the sums, with the columns map, row, target, zone, share, weight, inside.

    The target is -1 for a row that should count and cannot be predicted. The weight is the
    row's own, before its share in the zone.

    Args:
        shares: the row, zone and share of each part of a listed row, and whether that part is
            inside any mask.
    """
    rows = _rows_of_maps(series, listing, weights).merge(shares)
    rows["target"] = np.where(rows.pop("usable") & rows["inside"], listing.target[rows["row"]], -1)
    counted = rows["row"][rows["target"] >= 0].to_numpy()
    if weights.column is not None:
        bad = np.isin(np.arange(len(weights.values)), counted) & ~np.isfinite(weights.values)
        with listing.sites.tables.naming({("weights", weights.column): weights.column}):
            cells = bad[:, None], weights.values[:, None]
            refuse_rows(*cells, "weights", [weights.column], "must be given")
    rows["weight"] = np.nan_to_num(weights.values[rows["row"]])
    rows["weight"] *= _once_a_place(series, listing, weights, rows)
    _review_overlaps(listing, rows[rows["target"] >= 0])
    return rows


def _places(where: Table, sites: LocatedRows, step: np.ndarray | None) -> np.ndarray:
    """A number for each row's place: by its key, unless one key is in two spots at one time."""
    tables, columns = sites.tables, source_of(where).columns
    key = tables.keys.get(tables.base)
    keys = [] if key is None else [match_keys(tables.base.frame[key])]
    keys = keys or [match_keys(tables.text(x)) for x in columns.key[:1] if tables.has(x)]
    spots = pd.MultiIndex.from_arrays([*sites.coords.T, *keys]).factorize()[0]
    if key is None or step is None:
        return spots
    by_key = pd.factorize(keys[0])[0]
    return by_key if pd.Series(spots).groupby([by_key, step]).nunique().max() == 1 else spots


def _steps(
    series: MapSeries, where: Table, sites: LocatedRows
) -> tuple[np.ndarray | None, np.ndarray]:
    """The rank of each row's time or level, or None; and the rank of each map's time or level."""
    reading, maps, tables = source_of(where).reading, list(series.maps), sites.tables
    if reading is not None:
        own, wanted = (
            reading.read(tables.base).values,
            [x.time.values for x in series.maps.values() if x.time],
        )
        ranks = np.unique(np.append(own, wanted), return_inverse=True)[1]
    elif series.each and not series.timed and tables.has(series.each):
        if pd.api.types.is_numeric_dtype(covariate_frame(series.table)[series.each]):  # type: ignore[index]
            labels = list(map(label_of_level, tables.numbers([series.each], "coordinate")[:, 0]))
        else:
            labels = list(tables.labels(series.each))
        keys = match_keys(pd.Series([*labels, *maps], dtype=str))
        ranks = pd.Index(in_order(keys)).get_indexer(keys)
    else:
        return None, np.zeros(len(maps), int)
    return ranks[: -len(maps)], ranks[-len(maps) :]


def _rows_of_maps(series: MapSeries, listing: Listing, weights: Weights) -> pd.DataFrame:
    """The rows that stand for the places in each map, and whether they can be used there.

    A place with no row at a map's time or level takes its latest, or else its first.
    """
    maps, rows = np.arange(len(series.maps)), np.arange(len(listing.place))
    if listing.step is None:
        every = {"map": maps.repeat(len(rows)), "row": np.tile(rows, len(maps))}
        return pd.DataFrame(every).assign(usable=True)
    own, firsts = PlaceTimes(listing.place, listing.step), np.unique(listing.place, True)[1]
    shapes = listing.sites.polygons
    location = np.unique(listing.sites.coords[firsts], axis=0, return_inverse=True)[1].ravel()
    ground = Ground.of(location, None if shapes is None else shapes.iloc[firsts])
    lifetimes = Lifetimes.of(own, ground, _exposures(listing))
    numbers = maps.repeat(len(firsts))
    wanted = PlaceTimes(np.tile(np.arange(len(firsts)), len(maps)), listing.map_steps[numbers])
    is_own = wanted.among(own)
    source = own.step[own.latest(wanted._replace(step=wanted.step + 1))]
    cells = pd.DataFrame({"map": numbers, "place": wanted.place, "step": source, "usable": is_own})
    cells = cells[is_own | lifetimes.allow(wanted)]
    if absent := int((~cells["usable"]).sum()):
        cells["usable"] |= _may_borrow(series, listing, weights, absent)
    found = cells.merge(pd.DataFrame({"row": rows, **own._asdict()}))
    return found[["map", "row", "usable"]].sort_values(["map", "row"])


def _exposures(listing: Listing) -> np.ndarray | None:
    names, tables = source_of(listing.where).columns.exposure, listing.sites.tables
    return tables.numbers(names[:1], "exposure")[:, 0] if names and tables.has(names[0]) else None


def _may_borrow(series: MapSeries, listing: Listing, weights: Weights, absent: int) -> bool:
    """Whether a place that has no row at a map's time or level may count by another of its rows.

    `absent` is the number of such pairs, for the warning.
    """
    path, frame = listing.sites.tables.base.path, source_of(listing.where).covariates
    if series.timed:
        kept = listing.target >= 0
        steady = frame is None or (frame.groupby(listing.place[kept]).nunique() <= 1).all(axis=None)
        if not (listing.is_input and steady):
            warn(
                "the rows are of different places at different times, so their sums cannot be "
                "compared: give the same places for all with --at, or a grid"
            )
            return False
    elif not any(re.search(r"\d", label) for label in series.maps):
        # Levels such as men and women are groups, and one group's people are not another's.
        by_level = pd.Series(weights.values).groupby([listing.place, listing.step]).sum()
        if by_level.groupby(level=0).nunique().max() > 1:
            return False
    if listing.is_input or len(np.unique(listing.step)) > 1:  # type: ignore[arg-type]
        warn(
            f"{path} has no row for {absent:,} pairs of a place and a {series.each}. In the sums "
            "such a place counts all the same, as its latest row or else its first has it"
        )
    return True


def _once_a_place(
    series: MapSeries, listing: Listing, weights: Weights, rows: pd.DataFrame
) -> np.ndarray | float:
    """The factor on each row's weight, so that rows which repeat a place count it once.

    Rows add up if each is of a group of people of its own, such as an age group: then the
    weight is the input's exposure, or it differs between the rows of a place.
    """
    columns, tables = source_of(listing.where).columns, listing.sites.tables
    exposure = [x for x in columns.exposure + columns.expected if tables.has(x)]
    is_exposure = weights.column is not None and tables.find(weights.column) in map(
        tables.find, exposure
    )
    if is_exposure and listing.is_input:
        return 1.0
    # Any column can tell groups of people apart, unless it may be a time that is not named.
    is_dated = not series.each or listing.step is not None
    names = (
        list(tables.base.frame.columns.drop_duplicates(keep=False)) if is_dated else columns.terms
    )
    apart = [x for x in names if is_exposure and x != series.each and tables.has(x)]
    keys = [rows["map"], rows["zone"], rows["inside"], listing.place[rows["row"]]]
    keys += [match_keys(tables.text(x)).to_numpy()[rows["row"]] for x in apart]
    groups = rows["weight"].groupby(keys)
    if not (repeated := (sizes := groups.transform("size")) > 1).any():
        return 1.0
    lines = tables.base.lines(np.unique(rows["row"][repeated]))
    subject = f"{tables.base.path} has a place in several rows"
    if (groups.nunique() == 1).all():
        if weights.column is not None or not listing.is_input:
            warn(f"{subject} with the same weight, and the sums count it once: {lines}")
        return 1 / sizes.to_numpy()
    if series.each and listing.step is None:
        raise ValueError(
            Message(
                "{} with different weights, and does not say which {} each is of: {}. Give it that "
                "column, or one row for each place",
                subject,
                series.each,
                lines,
            )
        )
    warn(f"{subject} with different weights, which the sums add up: {lines}")
    return 1.0


def _review_overlaps(listing: Listing, rows: pd.DataFrame) -> None:
    """Warn of areas that count in one sum although one holds the other's centre."""
    sites, firsts = listing.sites, np.unique(listing.place, return_index=True)[1]
    if (
        sites.polygons is None
        or sites.axes
        or not sites.polygons.geom_type.str.contains("Polygon").all()
    ):
        return
    inner, outer, _ = points_within(as_polygons(sites.polygons.iloc[firsts]), sites.coords[firsts])
    pairs = pd.DataFrame({"place": inner, "other": outer})[inner != outer]
    present = rows.assign(place=listing.place[rows["row"]])[
        ["map", "zone", "place"]
    ].drop_duplicates()
    both = present.merge(pairs).merge(present.rename(columns={"place": "other"}))
    if len(both):
        lines = sites.tables.base.lines(firsts[np.union1d(both["place"], both["other"])])
        warn(
            f"some areas of {sites.tables.base.path} overlap, so the sums count their common "
            f"people twice: {lines}"
        )
