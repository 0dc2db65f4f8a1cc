"""A map for each time or each value of one covariate, and the index that sums each up."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core.basics.messages import warn
from ..._core.calendars.clock import Times
from ..._core.data.base import sites_of
from ..._core.data.counts import Counts
from ..._core.predictors.predictor import Job, Predictor
from ..._core.results.prediction import result_columns
from ..._core.space.grid import Grid
from ..reading.table import Table, covariate_frame, some_of, source_of, targets_of, terms_of
from ..sheets.layout import match_keys
from ..writing.predictions import write_beside

_MOST = 100  # maps
SHOWN = 12  # of more times than that


class Map(NamedTuple):
    """Targets, with all that `predict` needs for them."""

    where: Grid | Table
    keywords: dict[str, Any]

    @staticmethod
    def of(
        table: Table, where: Grid | Table, block: float | None, values: dict[str, Any] | None = None
    ) -> "Map":
        """A grid takes its covariates from their rasters. The `values` of some are set."""
        keywords: dict[str, Any] = {"block": block} if block else {}
        for keyword, frame in terms_of(where if isinstance(where, Table) else table).items():
            given = dict(frame.items()) if isinstance(where, Table) else table.rasters
            keywords[keyword] = given | (values or {})
        if isinstance(where, Table) and where.time is not None:
            keywords["time"] = where.time
        return Map(where, keywords)

    @property
    def targets(self) -> Any:
        """As `predict` takes them."""
        return targets_of(self.where) if isinstance(self.where, Table) else self.where

    def run(self, function: Any, *args: Any) -> Any:
        """A predictor's `predict`, `stream` or `total`."""
        return function(self.targets, *args, **self.keywords)


class Series(NamedTuple):
    """The maps of a run.

    Attributes:
        table: the input.
        each: what differs between the maps, if there are several: a covariate, or "time".
        maps: by its value as text.
    """

    table: Table
    where: Grid | Table
    each: str | None
    maps: dict[str, Map]

    @staticmethod
    def of(
        table: Table,
        where: Grid | Table,
        each: str | None,
        block: float | None,
        times: Sequence[str],
    ) -> "Series":
        """Without `times`, data that have any are mapped at all, or of many at the last."""
        if (own := source_of(table).time) is not None:
            own = source_of(where).time or own if isinstance(where, Table) else own
            chosen = _chosen(own, times)
            maps = [_at(table, where, Times(x, own.clock)) for x in chosen.values]
            where = _rows_at(where, chosen) if times else where
            return Series(table, where, "time", dict(zip(chosen.labels, maps, strict=True)))
        if each is None:
            return Series(table, where, None, {"": Map.of(table, where, block)})
        if len(values := _ordered(covariate_frame(table)[each])) > _MOST:  # type: ignore[index]
            raise ValueError(
                f"{source_of(table).sites.tables.base.path}: column {each!r} has {len(values):,} "
                f"values, and --each makes at most {_MOST} maps"
            )
        found = {_text(x): Map.of(table, where, block, {each: x}) for x in values}
        return Series(table, where, each, found)

    @property
    def timed(self) -> bool:
        """Whether the maps are of times."""
        return source_of(self.table).time is not None

    def review_sums(self) -> None:
        """Warn if sums over the maps would be over different places."""
        tables = [x.where for x in self.maps.values() if isinstance(x.where, Table)]
        if self.timed and len({np.unique(x.coords, axis=0).tobytes() for x in tables}) > 1:
            warn(
                "the rows are of different places at different times, so their sums cannot be "
                "compared: give the same places for all with --at, or a grid"
            )

    def suffixed(self, function: Any) -> dict[str, Any]:
        """`Map.run` for each map, by the suffix of its columns."""
        return {f"_{label}" * bool(label): x.run(function) for label, x in self.maps.items()}

    def write_rows(self, fitted: Predictor, out: Path, per: float, threshold: float | None) -> None:
        """Targets that have their own times. An unobserved count of the input gets its bounds."""
        assert isinstance(self.where, Table)
        found, data = Map.of(self.table, self.where, None).run(fitted.predict), fitted.data
        columns, source = result_columns(found, per, threshold), source_of(self.where)
        if source.like is None and isinstance(data, Counts):
            counts, exposure = (np.asarray(x)[source.kept, 0] for x in (data.counts, data.exposure))
            bounds = fitted.count_interval(found, np.where(np.isnan(counts), exposure, np.nan))
            columns |= dict(zip(("count_lower", "count_upper"), bounds, strict=True))
        write_beside(out, self.where, columns)

    def indices(self, fitted: Predictor, weights: Sequence[Any] | None, per: float) -> pd.DataFrame:
        """A row for each map: its sum with its weights, or with none its mean."""
        maps = self.maps.values()
        if weights is None:
            each = (Job.of(fitted, x.targets, **x.keywords).request.targets for x in maps)
            weights = [1 / sum(len(x.points(b)[0]) for b in x.blocks(2**18)) for x in each]
        else:
            per = 1
        totals = (x.run(fitted.total, own) for x, own in zip(maps, weights, strict=True))
        frame = pd.concat([pd.DataFrame(result_columns(x, per, None)) for x in totals])
        if self.each:
            name = self.each + "_input" * (self.each in frame)
            frame.insert(0, name, list(self.maps))
        return frame.reset_index(drop=True)


def followed_rows(table: Table, key: str | None) -> tuple[str, Table]:
    """A name and the rows of one place: that with this key, or else that with the most cases."""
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


def _chosen(own: Times, texts: Sequence[str]) -> Times:
    if not texts:
        values = np.unique(own.values)
        return Times(values[-SHOWN:] if len(values) > _MOST else values, own.clock)
    try:
        given = Times.of(list(texts if own.clock == "date" else map(float, texts)), (len(texts),))
    except ValueError:
        given = None
    if given is None or given.clock != own.clock:
        raise ValueError(f"--times takes {own.clock}s written as {own.labels[0]} is, got {texts}")
    return Times(np.unique(given.values), own.clock)


def _at(table: Table, where: Grid | Table, time: Times) -> Map:
    where = _rows_at(where, time)
    return Map(where, Map.of(table, where, None).keywords | {"time": time.shown})


def _rows_at(where: Grid | Table, times: Times) -> Grid | Table:
    """Of targets that have their own times, the rows at these. Others stay whole."""
    if isinstance(where, Grid) or (own := source_of(where).time) is None:
        return where
    rows = np.arange(len(own.values))[source_of(where).kept]
    if not len(rows := rows[np.isin(own.values[rows], times.values)]):
        raise ValueError(
            f"the targets have no row at {times.labels[0]}: add --forecast, or give others"
        )
    return some_of(where, rows)


def _ordered(cells: pd.Series) -> list[Any]:
    values = sorted(cells.unique())
    numbers = pd.to_numeric(pd.Series(values), errors="coerce")
    return values if numbers.isna().any() else [values[i] for i in np.argsort(numbers)]


def _text(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:.15g}"
