"""From the columns of joined tables to `Counts` or `Measurements`."""

from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._core.data.counts import Counts
from ..._core.data.measurements import Measurements
from ..._wording import Message
from ..columns import Columns
from ..joining.join import Tables
from ..sheets.cells import Role
from .sites import Sites

if TYPE_CHECKING:
    from ...areal import Support


def read_variables(
    sites: Sites, columns: Columns, support: "Support | None", covariates: object, time: object
) -> Counts | Measurements:
    """The covariates are the drift of measurements. Errors name the files' lines."""
    tables, names, scales = sites.tables, columns.names, columns.scales
    role: Role = "rate" if columns.rates else "count" if columns.counts else "value"
    scale_role: Role = "value" if columns.values else "exposure"
    cells, homes = tables.numbers(names, role), {}
    scale = tables.numbers(scales, scale_role) if scales else None
    if not (columns.values or scales):
        assert support is not None
        scale = support.totals
        if columns.counts:
            _require_people(tables, cells, scale)
    for a, name in enumerate(names):
        homes["counts", name] = homes["rates", name] = homes["values", name] = name
        if scales:
            homes["exposure", name] = homes["error_variance", name] = scales[a % len(scales)]
            cells[tables.withheld(scales[a % len(scales)], scale_role), a] = np.nan
    joint = np.zeros((len(cells), len(names), len(names))) if columns.joint else None
    for (a, b), name in zip(combinations(range(len(names)), 2), columns.joint, strict=False):
        assert joint is not None
        joint[:, a, b] = joint[:, b, a] = tables.numbers([name], "count")[:, 0]
        homes["joint", f"{names[a]} and {names[b]}"] = name
    with tables.naming(homes):
        if columns.per is not None:
            options = {"joint": joint, "names": names, "crs": sites.crs, "time": time}
            return Counts.from_rates(sites.coords, cells, scale, per=columns.per, **options)
        if columns.counts:
            return Counts(sites.coords, cells, scale, joint, names, crs=sites.crs, time=time)
        return Measurements(
            sites.coords, cells, scale, names, crs=sites.crs, drift=covariates, time=time
        )


def _require_people(tables: Tables, counts: np.ndarray, people: np.ndarray) -> None:
    if len(bare := np.flatnonzero((people == 0) & (counts > 0).any(axis=1))):
        cases = pd.Series(np.nanmax(counts[bare], axis=1), tables.base.frame.index[bare])
        raise ValueError(
            Message("some areas have cases and nobody in `support=`, so give `exposure=`: ")
            + tables.base.cite(cases)
        )
