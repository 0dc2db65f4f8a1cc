"""The sums of a run: by zone for `--zones`, and over each whole map for `--index`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ..._core.basics.messages import citing, rows_of, warn
from ..._core.predictors.predictor import Predictor
from ..._core.results.export import beside
from ..._core.results.prediction import result_columns
from ..._core.space.crs import as_crs
from ..._core.space.grid import Grid
from ..._core.space.shapes import polygons_only
from ..._core.space.shares import Shares, as_polygons, on_grid
from ..._core.space.study_area import Area
from ..._core.space.zones import Listed, OverCells, Zones
from ..._core.sums.summands import warn_of_lost_weight
from ..._extras import require
from ..._wording import Rows, some_rows
from ..reading.sites import read_places
from ..reading.table import Source, Table, some_of, source_of
from ..writing.predictions import side_by_side, write_beside
from ..writing.tables import write_points
from .extent import touching
from .maps import Map, MapSeries
from .summed_rows import Listing, summed_rows
from .weights import SumWeights, cell_weights, row_weights
from .zone_shares import zone_shares

if TYPE_CHECKING:
    from geopandas import GeoSeries
    from shapely import Geometry

Results = dict[str, dict[str, np.ndarray]]  # the columns of each map, by its label


class MapSum(NamedTuple):
    """One map's targets, with the weights and the zones that `total` takes for them."""

    map: Map
    weights: SumWeights
    zones: "Zones | GeoSeries | None"


class PlannedSums(NamedTuple):
    """All that a run sums. It is planned before the fit, so that a fault in it shows at once.

    Attributes:
        series: the maps that are summed.
        each: the sum of each map, by its label.
        meaning: a description of the weights, for the printed summary.
        zones: the rows of a file of polygons, or a column of labels; None for an index.
    """

    series: MapSeries
    each: dict[str, MapSum]
    meaning: str
    zones: Table | pd.DataFrame | None

    @staticmethod
    def of(
        series: MapSeries,
        where: Grid | Table,
        zones: Path | str | None,
        weights: str | None,
        area: Area | None,
        cutting: bool = True,
    ) -> "PlannedSums":
        """Plan the sums over a file of polygons, the labels of a column, or everything.

        Args:
            where: the targets of all the times or levels.
            weights: a column, a number or a raster; by default the exposure, or a cell's area.
            area: the boundary that the sums stop at, if any.
            cutting: whether a cell or an area that the boundary cuts counts by its share. If not,
                its centre decides.
        """
        polygons = _read_zones(zones, series.table) if isinstance(zones, Path) else None
        if isinstance(where, Grid):
            if isinstance(zones, str):
                raise ValueError(f"--zones {zones} is no file, and a grid has no columns")
            return _over_cells(series, where, polygons, weights, area if cutting else None)
        listing = Listing.of(series, where)
        shares, named = zone_shares(
            listing, zones if isinstance(zones, str) else polygons, area, cutting
        )
        return _over_rows(series, listing, shares, named, weights)

    def results(self, fitted: Predictor, threshold: float | None = None) -> Results:
        """The totals of each map, with the weight that was summed."""
        with citing("zones", lambda rows: _named(self.zones, rows)):
            found = {k: x.map.run(fitted.total, x.weights, x.zones) for k, x in self.each.items()}
        return {label: result_columns(total, 1, threshold) for label, total in found.items()}

    def write(self, results: Results, path: Path) -> None:
        """Write a row for each zone with columns for each map, or a row for each zone and time."""
        assert self.zones is not None
        rows = np.arange(len(self.zones))
        if self.series.timed:
            frames = (pd.DataFrame({"time": label} | x) for label, x in results.items())
            columns = {str(name): x.to_numpy() for name, x in pd.concat(frames).items()}
            rows = np.tile(rows, len(results))
        else:
            columns = side_by_side({f"_{label}" * bool(label): x for label, x in results.items()})
        if isinstance(self.zones, Table):
            write_beside(path, some_of(self.zones, rows), columns)
        else:
            write_points(
                path, [(beside(self.zones.iloc[rows], columns), np.empty((len(rows), 0)))], None
            )

    def as_index(self, results: Results, mean_per: float | None) -> pd.DataFrame:
        """A row for each map: its sum, or its weighted mean per so much exposure."""
        frame = pd.concat(map(pd.DataFrame, results.values()), ignore_index=True)
        if mean_per is not None:
            factor = mean_per / frame.pop("weight")
            frame = frame.mul(factor, axis=0).assign(variance=frame["variance"] * factor**2)
        if each := self.series.each:
            frame.insert(0, each + "_input" * (each in frame), list(results))
        return frame


def _read_zones(path: Path, table: Table) -> Table:
    sites, columns = source_of(table)[:2]
    places = read_places(path, columns, sites)
    if places.polygons is None:
        raise ValueError(f"--zones needs polygons, and {path} has none")
    zones = Table(None, Source(places, columns))
    with citing("zones", lambda rows: _named(zones, rows)), rows_of("zones"):
        as_polygons(places.polygons)
    return zones


def _named(zones: Table | pd.DataFrame | None, rows: Rows) -> str:
    """Some zones as text for a message: by their labels, or by their features and any names."""
    positions = np.asarray(rows.positions, int)
    if zones is None:
        return "the index"
    if isinstance(zones, pd.DataFrame):
        return some_rows([repr(x) for x in zones.iloc[positions, 0]], "zone")
    sheet = source_of(zones).sites.tables.base
    texts = (x for _, x in sheet.frame.items() if x.dtype.kind in "OT" and x.is_unique)
    where = f"{sheet.lines(positions)} of {sheet.path}"
    if (names := next(texts, None)) is None:
        return f"the zone in {where}"
    return f"{some_rows([repr(x) for x in names.iloc[positions]], 'zone')} ({where})"


def _over_cells(
    series: MapSeries, grid: Grid, zones: Table | None, weights: str | None, area: Area | None
) -> PlannedSums:
    """Plan the sums over a grid's cells.

    Every cell that a border cuts counts by its share, even if its centre lies outside.
    """
    crs = grid.crs or series.table.crs
    values, meaning = cell_weights(weights, grid, crs)
    if area is None:
        return PlannedSums(
            series, {k: MapSum(x, values, None) for k, x in series.maps.items()}, meaning, zones
        )
    shapely = require("shapely")
    polygons = boundary = np.array([shapely.union_all(on_grid(area.parts, area.crs, grid, crs))])
    if zones is not None:
        shapes = as_polygons(zones.shapes)
        polygons = on_grid(shapes.to_numpy(), as_crs(shapes.crs), grid, crs)
        polygons = _clipped(polygons, boundary[0], zones)
    cells, cut = touching(grid, boundary[0]), OverCells(len(polygons), polygons, grid)
    each = {label: MapSum(own.over(cells), values, cut) for label, own in series.maps.items()}
    return PlannedSums(series, each, meaning, zones)


def _clipped(polygons: np.ndarray, boundary: "Geometry", zones: Table) -> np.ndarray:
    """The parts of the zones within a boundary. A zone that loses some of its area is named."""
    shapely, clipped = require("shapely"), polygons.copy()
    shapely.prepare(boundary)
    cut = ~shapely.covers(boundary, polygons)
    clipped[cut] = polygons_only(shapely.intersection(polygons[cut], boundary))
    if len(smaller := np.flatnonzero(shapely.area(clipped) < 0.999 * shapely.area(polygons))):
        warn(f"only the part within --mask is summed of {_named(zones, Rows(smaller))}")
    return clipped


def _over_rows(
    series: MapSeries,
    listing: Listing,
    shares: pd.DataFrame,
    named: Table | pd.DataFrame | None,
    weights: str | None,
) -> PlannedSums:
    """Plan the sums over the rows of a file. Each map sums its lines of `summed_rows`."""
    values, meaning = row_weights(weights, listing)
    table, count = summed_rows(series, listing, values, shares), 1 if named is None else len(named)
    if not (table["target"] >= 0).any():
        raise ValueError("no target lies in any zone: check their units and CRS")
    with citing("zones", lambda rows: _named(named, rows)):
        _review_losses(table, count, masked_too=named is not None)
    # The people of a support are at points, which only the library's own search can assign.
    by_people = isinstance(named, Table) and listing.where.support is not None
    each, whole = {}, shares.groupby(listing.target[shares["row"]])["share"].sum()
    for (label, own), lines in zip(
        series.maps.items(), _by_map(table, len(series.maps)), strict=True
    ):
        targets, first, position = np.unique(
            lines["target"], return_index=True, return_inverse=True
        )
        weight, own = lines["weight"].to_numpy(), own.over(some_of(listing.where, targets))
        if by_people:
            inside = np.bincount(position, lines["share"]) / whole.loc[targets].to_numpy()
            each[label] = MapSum(own, weight[first] * inside, named.shapes)  # type: ignore[union-attr]
        else:
            listed = Shares(position, lines["zone"].to_numpy(), lines["share"].to_numpy() * weight)
            each[label] = MapSum(own, 1.0, Listed(count, listed))
    return PlannedSums(series, each, meaning, named)


def _by_map(table: pd.DataFrame, count: int) -> Iterator[pd.DataFrame]:
    """The lines of each map that can be predicted. A map with none gets one without weight."""
    table = table[table["target"] >= 0]
    groups, empty = table.groupby("map").indices, table[:1].assign(weight=0.0)
    return (table.iloc[groups[x]] if x in groups else empty for x in range(count))


def _review_losses(table: pd.DataFrame, zones: int, masked_too: bool) -> None:
    """Warn of the zones that lose weight, each judged by the map in which it loses most."""
    sizes = (table["weight"] * table["share"]).abs()
    lost, keys = table["target"] < 0, [table["zone"], table["map"]]
    causes = {"some of its places have no position, no covariate or no row there": table["inside"]}
    causes |= {"some of its places lie outside --mask": ~table["inside"]} if masked_too else {}
    whole = (sizes * (table["inside"] | masked_too)).groupby(keys).sum()
    for cause, rows in causes.items():
        share = ((sizes * (lost & rows)).groupby(keys).sum() / whole).groupby("zone").max()
        share = share.reindex(range(zones)).fillna(0).to_numpy()
        warn_of_lost_weight(share, 1 - share, cause)
