"""From the columns of joined tables to `Counts` or `Measurements`."""

from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._core.basics.messages import warn
from ..._core.covariates.encoding import CovariatesLike
from ..._core.data.counts import Counts
from ..._core.data.measurements import Measurements
from ..._wording import Message
from ..columns import Columns
from ..joining.join import Tables
from ..sheets.cells import Role
from .sites import LocatedRows

if TYPE_CHECKING:
    from ...areal import Support


def read_variables(
    sites: LocatedRows,
    columns: Columns,
    support: "Support | None",
    covariates: CovariatesLike | None,
    time: np.ndarray | None,
) -> Counts | Measurements:
    """Build the `Counts` or `Measurements` from the named columns. Errors cite the files' lines.

    Only measurements use the `covariates`, as their drift.
    """
    tables, names, scales = sites.tables, columns.names, columns.scales
    role: Role = "rate" if columns.rates else "count" if columns.counts else "value"
    scale_role: Role = "value" if columns.values else "exposure"
    at_most, homes = None, {}
    if columns.counts and not columns.joint:
        cells, at_most = tables.counts(names, time)
    else:
        cells = tables.numbers(names, role)
    constants = tables.find(names[0])[0].constants
    scale = tables.numbers(scales, scale_role) if scales else None
    for a, name in enumerate(scales):
        if scale is not None and name in constants:  # also where its file has no row
            scale[:, a] = constants[name]
    if not (columns.values or scales):
        assert support is not None
        scale = support.totals
        if columns.counts:
            _require_people(tables, cells, scale)
    for a, name in enumerate(names):
        homes["counts", name] = homes["rates", name] = homes["values", name] = name
        homes["at_most", name] = name
        if scales and scales[a % len(scales)] not in constants:
            homes["exposure", name] = homes["error_variance", name] = scales[a % len(scales)]
            cells[tables.withheld(scales[a % len(scales)], scale_role), a] = np.nan
    if at_most is not None and scale is not None:
        at_most = _usable_bounds(tables, columns, cells, at_most, scale)
    joint = np.zeros((len(cells), len(names), len(names))) if columns.joint else None
    for (a, b), name in zip(combinations(range(len(names)), 2), columns.joint, strict=False):
        assert joint is not None
        joint[:, a, b] = joint[:, b, a] = tables.numbers([name], "count")[:, 0]
        homes["joint", f"{names[a]} and {names[b]}"] = name
    with tables.naming(homes):
        if columns.per is not None:
            options: dict[str, Any] = {
                "joint": joint,
                "names": names,
                "crs": sites.crs,
                "time": time,
            }
            return Counts.from_rates(sites.coords, cells, scale, per=columns.per, **options)
        if columns.counts:
            options = {"crs": sites.crs, "time": time, "at_most": at_most}
            return Counts(sites.coords, cells, scale, joint, names, **options)
        return Measurements(
            sites.coords, cells, scale, names, crs=sites.crs, drift=covariates, time=time
        )


def _usable_bounds(
    tables: Tables, columns: Columns, counts: np.ndarray, at_most: np.ndarray, exposure: np.ndarray
) -> np.ndarray:
    """The upper bounds of censored counts, with NaN where a cell has no exposure.

    The `counts` of those cells are set to NaN in place, so that they are unobserved.
    """
    censored = ~np.isnan(at_most)
    if columns.suppressed and not censored.any():
        warn(Message("`suppressed=` has no effect: no count is a word or a symbol, or lacks a row"))
    exposure = exposure.reshape(len(counts), -1)
    if (lost := censored & (np.isnan(counts) | np.isnan(exposure))).any():
        lines = tables.base.lines(lost.any(axis=1))
        warn(
            f"{lost.sum():,} suppressed counts have no exposure, and are unobserved, which biases "
            f"the map upward. Give the exposures in a file that has every row: {lines} of "
            f"{tables.base.path}"
        )
    counts[lost := lost | (censored & (exposure == 0))] = np.nan
    return np.where(lost, np.nan, at_most)


def _require_people(tables: Tables, counts: np.ndarray, people: np.ndarray) -> None:
    """Refuse areas that have cases, but no population in the support."""
    if len(bare := np.flatnonzero((people == 0) & (counts > 0).any(axis=1))):
        cases = pd.Series(np.nanmax(counts[bare], axis=1), tables.base.frame.index[bare])
        raise ValueError(
            Message("some areas have cases and nobody in `support=`, so give `exposure=`: ")
            + tables.base.cite(cases)
        )
