"""The counting of a list of cases by area, disease and period."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._core.basics.labels import fold
from ..._core.basics.messages import warn
from ..._core.space.crs import WGS84, as_crs, has_polygons, lonlat_columns, reproject
from ..._extras import require
from ..._wording import Message
from ..columns import Columns
from ..over_time.time_column import read_times
from ..reading.sites import usual_axes
from ..sheets.cells import as_text
from ..sheets.layout import match_keys
from ..sheets.sheet import Sheet
from .diseases import disease_levels
from .join import Tables, unique_keys

_MOST_ROWS = 5_000_000  # areas times periods
_SPARSEST = 100  # the most rows for each case that a default period may give
_DAYS = {"day": 1, "week": 7, "month": 30, "quarter": 91, "year": 365}
# The names that pandas has for periods.
_UNITS = {"day": "D", "month": "M", "quarter": "Q", "year": "Y"}
_WEEKS = {"iso": "W-SUN", "mmwr": "W-SAT"}


def count_cases(tables: Tables, columns: Columns) -> tuple[Tables, Columns]:
    """Count a list of cases into a row for each area and period, and a column for each disease.

    Returns the tables with the counts in place of the list, and the keywords that describe them.
    """
    cases, areas, others = _roles(tables, columns)
    keys = _keys(tables, columns, cases, areas)
    names = unique_keys(areas, keys[areas])
    if cases in keys:
        area = names.get_indexer(match_keys(cases.labels(keys[cases])))
        lost = f"having a {keys[cases]!r} that is not in {areas.path}"
    else:
        area, lost = _by_position(cases, areas, columns), f"lying in no polygon of {areas.path}"
    if (area < 0).mean() > 0.5:
        said = "{}: most cases are left out as {}. Check `key=`, or `coords=` and `crs=`"
        raise ValueError(Message(said, cases.path, lost))
    cases.leave_out(area < 0, lost)
    area = area[area >= 0]
    diseases, kind, known = _diseases(cases, columns)
    if columns.time and columns.period is None:
        columns = _with_period(cases, columns, len(names))
    periods, step = _periods(cases, columns, len(names))
    frame = pd.DataFrame({keys[areas]: areas.labels(keys[areas]).to_numpy()})
    frame = frame.merge(periods, "cross") if columns.time else frame
    for number, name in enumerate(diseases):
        if name in frame or Tables([areas, *others]).has(name):
            raise ValueError(f"{cases.path}: the count {name!r} is also a column: rename one")
        cells = (area[known] * len(periods) + step)[kind == number]
        frame[name] = np.bincount(cells, minlength=len(frame))
    counted = Sheet(cases.path, frame.set_axis(frame.index + 1), None, unit="counted row")
    counted.is_computed, keys[counted] = True, keys[areas]
    sheets = [counted, areas, *others]
    placed = cases not in keys  # the coordinates were then the cases' own
    return Tables(sheets), replace(
        columns,
        counts=tuple(diseases),
        key=tuple(keys[sheet] for sheet in sheets),
        coords=() if placed else columns.coords,
        crs=None if placed and areas.shapes.crs else columns.crs,
        time=tuple(periods.columns),
        weeks=(columns.weeks or "iso") if columns.period == "week" else columns.weeks,
        fill_zeros=bool(columns.time),
        cases=False,
        period=None,
        disease=(),
    )


def _roles(tables: Tables, columns: Columns) -> tuple[Sheet, Sheet, list[Sheet]]:
    """Sort the files into the list of cases, the areas, and any others.

    The list is the first file without polygons. The areas are the first other file with shapes, or
    else the first other file.
    """
    listed = [sheet for sheet in tables.sheets if not has_polygons(sheet.shapes)]
    if len(tables.sheets) < 2 or not listed:
        said = "`cases=True` needs a list of cases, and then a file with a row for each area"
        raise ValueError(Message(said))
    cases = listed[0]
    rest = sorted(
        set(tables.sheets) - {cases}, key=lambda x: (x.shapes is None, tables.sheets.index(x))
    )
    for name in (*columns.scales, *columns.covariates):
        if cases.named(name) and not Tables(rest).has(name):
            said = "{!r} must be a column of the areas, and not of the cases in {}"
            raise ValueError(Message(said, name, cases.path))
    return cases, rest[0], rest[1:]


def _keys(tables: Tables, columns: Columns, cases: Sheet, areas: Sheet) -> dict[Sheet, str]:
    """Each file's key column. The list of cases has none if they are placed by their positions."""
    given, rest = list(columns.key), [x for x in tables.sheets if x is not cases]
    placeable = has_polygons(areas.shapes) and (cases.shapes is not None or _axes(cases, columns))
    besides = [*columns.time, *filter(None, [columns.period]), "year", *columns.disease[:1]]
    if not given and placeable:
        shared = {*map(fold, cases.frame)} & {*map(fold, areas.frame)} - {*map(fold, besides)}
        if shared:
            said = "the cases are placed by their positions. To go by {!r}, name it in `key=`"
            warn(Message(said, min(shared)))
    if not placeable or len(given) > 1 or (given and cases.named(given[0])):
        tables.choose_keys(given, [*besides, *_axes(cases, columns)])
        return dict(tables.keys)
    joined = Tables(rest)
    joined.choose_keys(given, besides)
    return joined.keys or {areas: _own_key(areas)}


def _own_key(areas: Sheet) -> str:
    """A column that tells the areas apart. If there is none, their numbers become one."""
    for name, cells in areas.frame.items():
        keys = match_keys(cells)
        if cells.dtype.kind != "f" and keys.is_unique and (keys != "").all():
            return str(name)
    areas.frame.insert(0, name := "area_number", areas.frame.index, allow_duplicates=False)
    return name


def _axes(cases: Sheet, columns: Columns) -> Sequence[str]:
    """The columns of the cases' coordinates; empty if they have none."""
    names = columns.coords or usual_axes(Tables([cases]))
    return [column for name in names for column in cases.named(name)]


def _by_position(cases: Sheet, areas: Sheet, columns: Columns) -> np.ndarray:
    """The number of the first polygon that holds each case, or -1."""
    shapely, own = require("shapely"), as_crs(areas.shapes.crs)
    if cases.shapes is not None and not columns.coords:
        points = cases.shapes.representative_point()
        coords, crs = np.column_stack([points.x, points.y]), as_crs(columns.crs or points.crs)
    else:
        if len(axes := _axes(cases, columns)) != 2:
            raise ValueError(Message("`coords=` takes the two columns of the cases' positions"))
        degrees = lonlat_columns(axes)
        coords = np.column_stack([cases.numbers(x, "coordinate") for x in degrees or axes])
        crs = as_crs(columns.crs) or (WGS84 if degrees else own)
    rows = np.flatnonzero(np.isfinite(coords).all(axis=1))
    points = shapely.points(reproject(coords[rows], crs, own or crs))
    polygons = shapely.make_valid(areas.shapes.to_numpy())
    case, polygon = shapely.STRtree(polygons).query(points, "intersects")
    area = np.full(len(coords), len(polygons))
    np.minimum.at(area, rows[case], polygon)
    return np.where(area < len(polygons), area, -1)


def _diseases(cases: Sheet, columns: Columns) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The diseases' names, each case's number among them or -1, and which cases have a disease.

    Cases without one are dropped from the sheet. The flags refer to the rows before that, and the
    numbers to the rows after.
    """
    if not columns.disease:
        return ["cases"], np.zeros(len(cases.frame), int), np.ones(len(cases.frame), bool)
    column = Tables([cases]).find(columns.disease[0])[1]
    known = (as_text(cases.frame[column]) != "").to_numpy()
    cases.leave_out(~known, f"having no {column!r}")
    return *disease_levels(cases, column, columns.disease[1:]), known


def _with_period(cases: Sheet, columns: Columns, areas: int) -> Columns:
    """The keywords with a `period` that suits the number of cases, if those are dated by day."""
    for name in columns.time:
        Tables([cases]).find(name)
    times = read_times(cases, columns)
    if times.clock != "date" or len(columns.time) > 1:
        return columns
    days = pd.DatetimeIndex(times.shown)
    if days.day_of_week.nunique() == 1 or days.day.nunique() == 1:  # dates of weeks or months
        return columns
    shortest = areas * np.ptp(times.values) / (_SPARSEST * len(days))
    period = next((name for name, length in _DAYS.items() if length >= shortest), "year")
    warn(Message("the cases are counted by {}. For another period, give `period=`", period))
    return replace(columns, period=period)


def _periods(cases: Sheet, columns: Columns, areas: int) -> tuple[pd.DataFrame, np.ndarray]:
    """A frame of time columns with a row for each period, and the number of each case's period."""
    if not columns.time:
        return pd.DataFrame(index=[0]), np.zeros(len(cases.frame), int)
    names = [Tables([cases]).find(name)[1] for name in columns.time]
    times = read_times(cases, columns)
    if columns.period is None:
        _, first, step = np.unique(times.values, return_index=True, return_inverse=True)
        _require_few(areas, len(first))
        return cases.frame[names].iloc[first].apply(as_text).reset_index(drop=True), step
    if times.clock != "date":
        raise ValueError(Message("`period=` needs dates in {!r}, and not numbers", names[0]))
    return _calendar(np.floor(times.values).astype("datetime64[D]"), columns, areas)


def _calendar(days: np.ndarray, columns: Columns, areas: int) -> tuple[pd.DataFrame, np.ndarray]:
    """A row for every calendar period from the first date to the last, and each case's period."""
    period = str(columns.period)
    if period == "week" and columns.weeks == "52":
        raise ValueError(Message("`period='week'` counts ISO or MMWR weeks, and not 52 a year"))
    unit = _WEEKS[columns.weeks or "iso"] if period == "week" else _UNITS[period]
    own = pd.DatetimeIndex(days).to_period(unit)
    step = own.asi8 - own.asi8.min()
    _require_few(areas, step.max() + 1)
    starts = pd.period_range(own.min(), own.max()).start_time
    if period == "day":
        return pd.DataFrame({"day": starts.strftime("%Y-%m-%d")}), step
    middle = starts + pd.Timedelta(days=3)  # a week is of the year that has its fourth day
    parts = {
        "week": (middle.day_of_year + 6) // 7,
        "month": middle.month,
        "quarter": middle.quarter,
    }
    return pd.DataFrame(
        {"year": middle.year} | {k: x for k, x in parts.items() if k == period}
    ), step


def _require_few(areas: int, periods: int) -> None:
    if areas * periods > _MOST_ROWS:
        said = "{:,} areas in {:,} periods are over {:,} rows. Check the dates, or give `period=`"
        raise ValueError(Message(said, areas, periods, _MOST_ROWS))
