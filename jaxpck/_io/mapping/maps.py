"""The maps of a run: one, or one for each time or each value of a covariate."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core.basics.messages import citing
from ..._core.calendars.clock import Times
from ..._core.data.base import sites_of
from ..._core.data.counts import Counts
from ..._core.predictors.predictor import Predictor
from ..._core.results.prediction import Prediction, result_columns
from ..._core.space.grid import Grid
from ..._wording import Rows
from ..columns import is_number
from ..over_time.time_column import TimeColumns
from ..reading.table import Table, covariate_frame, some_of, source_of, targets_of, terms_of
from ..sheets.layout import match_keys
from ..writing.predictions import side_by_side, write_beside

if TYPE_CHECKING:
    from ...areal import Support

Level = float | str  # one value of a covariate

_MOST = 100  # maps
_LATEST = 12  # times that are mapped by default, if there are more than `_MOST`


class Map(NamedTuple):
    """The targets of one map, with all that `predict` needs for them.

    Attributes:
        table: the input, whose rasters give a grid its covariates.
        where: the targets: a grid, or the rows of a file.
        block: the side of the squares to average over, if any.
        values: the covariates that are set to one value everywhere, with those values.
        time: the one time of all the targets, in place of any that they have themselves.
    """

    table: Table
    where: Grid | Table
    block: float | None = None
    values: dict[str, Level] | None = None
    time: Times | None = None

    @property
    def targets(self) -> "Grid | Support | np.ndarray":
        """The targets as `predict` takes them."""
        return targets_of(self.where) if isinstance(self.where, Table) else self.where

    @property
    def keywords(self) -> dict[str, Any]:
        """The keywords that `predict` needs besides the targets: block, covariates and time."""
        where = self.where
        keywords: dict[str, Any] = {"block": self.block} if self.block else {}
        for keyword, frame in terms_of(where if isinstance(where, Table) else self.table).items():
            given = dict(frame.items()) if isinstance(where, Table) else self.table.rasters
            keywords[keyword] = given | (self.values or {})
        own = where.time if isinstance(where, Table) else None
        time = own if self.time is None else self.time.shown
        return keywords if time is None else keywords | {"time": time}

    def over(self, where: Grid | Table) -> "Map":
        """A copy of this map with other targets."""
        return self._replace(where=where)

    def run(self, function: Callable[..., Any], *args: object) -> Any:
        """Call a predictor's `predict`, `stream` or `total`. Messages name the targets' lines."""
        with citing("targets", self._cited):
            return function(self.targets, *args, **self.keywords)

    def _cited(self, rows: Rows) -> str | Rows:
        """Some targets by their lines in their file, if they are its points; else unchanged."""
        if isinstance(self.where, Grid) or self.where.support is not None:
            return rows
        source = source_of(self.where)
        sheet, numbers = source.sites.tables.base, np.arange(len(source.sites.coords))[source.kept]
        lines = sheet.citation(Rows(numbers[np.asarray(rows.positions)], rows.values))
        return f"{lines}, in {sheet.path}"


class MapSeries(NamedTuple):
    """All the maps that one command makes.

    Attributes:
        table: the input.
        where: the targets of all the maps together.
        each: what differs between the maps, if there are several: a covariate, or "time".
        maps: each map, by its label: the value of `each` as text, or "" for a single map.
        held: the covariates that have one value in all the maps, with those values.
    """

    table: Table
    where: Grid | Table
    each: str | None
    maps: dict[str, Map]
    held: dict[str, Level]

    @staticmethod
    def of(
        table: Table,
        where: Grid | Table,
        each: str | None,
        block: float | None,
        times: Sequence[str],
        hold: Mapping[str, str],
    ) -> "MapSeries":
        """Plan the maps: one for each time, one for each value of a covariate, or only one.

        Args:
            each: the covariate whose values each get a map, for data without times.
            block: the side of the squares to average over, for data without times.
            times: the times to map, as typed. By default all are, or the latest 12 of over 100.
            hold: the covariates to fix in all the maps, with their values as typed.
        """
        held = {name: _held_value(table, name, text) for name, text in hold.items()}
        if (own := source_of(table).time) is not None:
            own = source_of(where).time or own if isinstance(where, Table) else own
            chosen = _chosen(own, times, source_of(table).reading)
            moments = (Times(x, own.clock) for x in chosen.values)
            maps = [Map(table, _rows_at(where, x), None, held, x) for x in moments]
            where = _rows_at(where, chosen) if times else where
            return MapSeries(
                table, where, "time", dict(zip(chosen.labels, maps, strict=True)), held
            )
        if each is None:
            return MapSeries(table, where, None, {"": Map(table, where, block, held)}, held)
        if len(values := in_order(covariate_frame(table)[each])) > _MOST:  # type: ignore[index]
            raise ValueError(
                f"{source_of(table).sites.tables.base.path}: column {each!r} has {len(values):,} "
                f"values, and --each makes at most {_MOST} maps"
            )
        found = {label_of_level(x): Map(table, where, block, held | {each: x}) for x in values}
        return MapSeries(table, where, each, found, held)

    @property
    def timed(self) -> bool:
        """Whether the maps are of times."""
        return source_of(self.table).time is not None

    def suffixed(self, function: Callable[..., Any]) -> dict[str, Any]:
        """The result of `Map.run` for each map, keyed by the suffix that its columns get."""
        return {f"_{label}" * bool(label): x.run(function) for label, x in self.maps.items()}

    def whole(self, where: Grid | Table) -> Map:
        """A single map of all these targets, in which each keeps any time of its own."""
        return Map(self.table, where, next(iter(self.maps.values())).block, self.held)

    def write_rows(
        self, fitted: Predictor, out: Path, per: float, threshold: float | None, every: bool
    ) -> None:
        """Write a row for each target, at any time of its own, of the first or `every` variable.

        Among the input's rows, a count that is missing or censored gets its bounds.
        """
        assert isinstance(self.where, Table)
        where = _in_order_of_time(self.where, self.table)
        source, found = (
            source_of(where),
            self.whole(where).run(fitted.predict_all if every else fitted.predict),
        )
        results = {}
        for a, (name, own) in enumerate(found.items() if every else [("", found)]):
            columns = results[f"_{name}" * every] = result_columns(own, per, threshold)
            if source.like is None and isinstance(fitted.data, Counts):
                columns |= _count_columns(fitted, own, a, source.kept)
        write_beside(out, where, side_by_side(results))


def _count_columns(
    fitted: Predictor, found: Prediction, variable: int, rows: np.ndarray | slice
) -> dict[str, np.ndarray]:
    """The imputed counts at some of the input's rows, or else the bounds of the missing ones."""
    if has_censored_counts(fitted, variable):
        imputed = fitted.impute(variable)  # type: ignore[attr-defined]
        parts = (np.asarray(x)[rows] for x in (imputed.mean, *imputed.interval()))
        return dict(zip(("count_mean", "count_lower", "count_upper"), parts, strict=True))
    data = fitted.data
    assert isinstance(data, Counts)
    counts, exposure = (np.asarray(x)[rows, variable] for x in (data.counts, data.exposure))
    bounds = fitted.count_interval(found, np.where(np.isnan(counts), exposure, np.nan), variable)
    return dict(zip(("count_lower", "count_upper"), bounds, strict=True))


def has_censored_counts(fitted: Predictor, variable: int | slice = 0) -> bool:
    """Whether a fit's variable, by default the first, has censored counts."""
    at_most = getattr(fitted.data, "at_most", None)
    return at_most is not None and not np.isnan(np.asarray(at_most)[:, variable]).all()


def _held_value(table: Table, name: str, text: str) -> Level:
    """The value of a covariate that a text gives: a number, or one of a category's levels."""
    cells = covariate_frame(table)[name]  # type: ignore[index]
    if pd.api.types.is_numeric_dtype(cells):
        if not is_number(text):
            raise ValueError(f"--hold needs a number for {name!r}, got {text!r}")
        return float(text)
    levels = in_order(cells)
    keys = match_keys(pd.Series([*map(label_of_level, levels), text])).tolist()
    if keys[-1] not in keys[:-1]:
        listed = ", ".join(map(label_of_level, levels[:20]))
        raise ValueError(f"--hold needs one of {listed} for {name!r}, got {text!r}")
    return levels[keys.index(keys[-1])]


def _in_order_of_time(where: Table, table: Table) -> Table:
    """The input's rows sorted by time, unless each place's rows are in that order already."""
    source = source_of(where)
    if source.like is not None or table.data is None or source.time is None:
        return where
    rows = np.arange(len(table))[source.kept]
    times = pd.Series(source.time.values[rows])
    if not (times.groupby(sites_of(table.data).locations[rows]).diff() < 0).any():
        return where
    return some_of(where, rows[np.argsort(times, kind="stable")])


def followed_rows(table: Table, key: str | None) -> tuple[str, Table]:
    """The name and the rows of the place whose time series is drawn.

    It is the place with this key, or else the one with the most cases.
    """
    assert table.data is not None
    tables, place = source_of(table).sites.tables, sites_of(table.data).locations
    column = tables.keys.get(tables.base)
    labels = None if column is None else tables.base.labels(column)
    if key is None or labels is None:
        sizes = np.nan_to_num(getattr(table.data, "counts", np.ones((len(place), 1))))[:, 0]
        row = np.bincount(place, sizes).argmax()
    elif (named := (match_keys(labels) == match_keys(pd.Series([key]))[0]).to_numpy()).any():
        row = named.argmax()
    else:
        raise ValueError(f"--series {key} is no {column!r} of {tables.base.path}")
    name = ", ".join(f"{x:.6g}" for x in table.coords[row])
    name = f"At {name}" if labels is None else f"{column} {labels.iloc[row]}"
    return name, some_of(table, np.flatnonzero(place == place[row]))


def names_of_rows(table: Table) -> np.ndarray:
    """A name for each row: its cell in a column called "name", its key, or else its coordinates."""
    source = source_of(table)
    tables, sheet = source.sites.tables, source.sites.tables.base
    if column := next(iter(sheet.named("name")), tables.keys.get(sheet)):
        return sheet.labels(column).fillna("").to_numpy(str)[source.kept]
    return np.array([", ".join(f"{x:.6g}" for x in point) for point in table.coords])


def _chosen(own: Times, texts: Sequence[str], reading: TimeColumns | None) -> Times:
    """The times to map: those in `texts`, written as in the input or plainly.

    By default they are all the distinct times in `own`, or the latest if those are too many.
    """
    if not texts:
        values = np.unique(own.values)
        return Times(values[-_LATEST:] if len(values) > _MOST else values, own.clock)
    assert reading is not None
    values = np.array([reading.read_text(text, own.clock) for text in texts])
    if np.isnan(values).any():
        raise ValueError(f"--times takes {own.clock}s written as {own.labels[0]} is, got {texts}")
    return Times(np.unique(values), own.clock)


def _rows_at(where: Grid | Table, times: Times) -> Grid | Table:
    """The rows of the targets at these times. Targets with no times of their own stay whole."""
    if isinstance(where, Grid) or (own := source_of(where).time) is None:
        return where
    rows = np.arange(len(own.values))[source_of(where).kept]
    if not len(rows := rows[np.isin(own.values[rows], times.values)]):
        raise ValueError(
            f"the targets have no row at {times.labels[0]}: add --forecast, or give others"
        )
    return some_of(where, rows)


def in_order(cells: pd.Series) -> list[Level]:
    """The distinct values of a column, sorted as numbers if they all are."""
    values = sorted(cells.unique())
    numbers = pd.to_numeric(pd.Series(values), errors="coerce")
    return values if numbers.isna().any() else [values[i] for i in np.argsort(numbers)]


def label_of_level(value: Level) -> str:
    """A covariate's value as the name of its map."""
    return value if isinstance(value, str) else f"{value:.15g}"
