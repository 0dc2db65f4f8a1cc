"""Several data sets, each at its own sites, as one table with a column for each variable."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from ..._limits import require_allowed
from ..basics.aliases import Numbers
from ..basics.arrays import (
    epsilon,
    is_concrete,
    namespace,
    numpy_for,
    on_device,
    on_host_if_concrete,
    without_gradient,
)
from ..calendars.clock import Times
from ..space.crs import crs_label
from .base import Data, is_relative, sites_of, times_of, with_sites
from .counts import Counts, StandardUnits, in_units, units_of
from .measurements import Measurements

_LEAST_ERROR = 0.6  # an exact value's error variance, in standard units, is epsilon to this power


def combined(parts: Sequence[Data]) -> Counts:
    """Join data sets of counts and of measurements into one `Counts`, with their rows in turn.

    A measurement is held as a count would be: its precision is the exposure, and its standardised
    value times that precision is the count.
    """
    _require_compatible(parts)
    cells = [_as_cells(part) for part in parts]
    counts, exposure, at_most = (_stacked([x[i] for x in cells]) for i in range(3))
    measured = tuple(isinstance(part, Measurements) for part in parts for _ in part.names)
    xp, first = numpy_for(counts, exposure), sites_of(parts[0]).frame
    data = Counts(
        _joined([part.coords for part in parts]),
        xp.where(np.array(measured) & ~xp.isnan(counts), 1, counts),
        xp.where(np.array(measured), 1, exposure),
        names=_names(parts),
        observed=block_diag(*map(_pattern, parts)),
        crs=first.crs,
        time=first.clock and Times(_joined([times_of(x).values for x in parts]), first.clock),
        at_most=at_most if any(getattr(x, "at_most", None) is not None for x in parts) else None,
    )
    sites = sites_of(data)
    data = with_sites(data, replace(sites, frame=replace(sites.frame, columns=first.columns)))
    if not any(measured):
        return data
    centre, spread = (on_device(_joined([x[i] for x in cells])) for i in (3, 4))
    return in_units(
        data, on_device(counts), on_device(exposure), StandardUnits(centre, spread, measured)
    )


def _require_compatible(parts: Sequence[Data]) -> None:
    """Refuse data sets that cannot share one table, such as those with different CRSs."""
    if not all(isinstance(part, Counts | Measurements) for part in parts):
        raise TypeError("a list of data must hold Counts and Measurements, and nothing else")
    if not any(isinstance(part, Counts) for part in parts):
        raise ValueError("a list of data needs Counts; for Measurements alone, use jaxpck.fit")
    frames = [sites_of(part).frame for part in parts]
    if len({x.crs for x in frames}) > 1:  # two custom systems may have one label
        listed = ", ".join(crs_label(x.crs) if x.crs else "none" for x in frames)
        said = "the data sets must have the same coordinate reference system, got {}"
        raise ValueError(said.format(listed))
    for what, found in {
        "number of coordinates": [str(x.dimensions) for x in frames],
        "kind of time": [x.clock or "none" for x in frames],
    }.items():
        if len(set(found)) > 1:
            raise ValueError(f"the data sets must have the same {what}, got {', '.join(found)}")
    orders = {x.columns for x in frames if x.columns}
    if len({frozenset(x) for x in orders}) < len(orders):
        raise ValueError(f"the data sets have their coordinates in different orders: {orders}")
    for part in parts:
        drifts = sites_of(part).design is not None or is_relative(part)
        require_allowed("lognormal", "a drift", drifts)
        if getattr(part, "joint", None) is not None:
            raise ValueError("joint counts need all the variables in one Counts, and not in a list")
        if units_of(part) is not None:
            raise ValueError("give the data sets themselves, and not a fit's table of them")


def _as_cells(part: Data) -> tuple[Numbers, ...]:
    """A data set's counts, exposures and upper bounds, and each variable's centre and spread."""
    if isinstance(part, Counts):
        counts, exposure, at_most = on_host_if_concrete((part.counts, part.exposure, part.at_most))
        bounds = np.full(counts.shape, np.nan) if at_most is None else at_most
        return counts, exposure, bounds, np.zeros(len(part.names)), np.ones(len(part.names))
    assert isinstance(part, Measurements)
    values, errors = on_host_if_concrete((part.values, part.error_variance))
    xp, fixed = namespace(values, errors), without_gradient(values)
    centre, spread = xp.nanmean(fixed, axis=0), xp.nanstd(fixed, axis=0)
    if is_concrete(spread):
        for name in np.array(part.names)[np.asarray(spread) == 0].tolist():
            raise ValueError(
                f"all values of {name!r} are the same, so it tells nothing: leave it out"
            )
    seen = ~xp.isnan(values)
    errors = xp.where(seen, errors, 0) / spread**2
    precision = xp.where(errors < 0, -1, 1 / xp.maximum(errors, epsilon(values) ** _LEAST_ERROR))
    counts = xp.where(seen, (xp.where(seen, values, 0) - centre) / spread * precision, np.nan)
    return counts, precision, np.full(values.shape, np.nan), centre, spread


def _stacked(blocks: list[Numbers]) -> Numbers:
    """The block-diagonal table of these 2-D blocks, with NaN outside them."""
    edges, xp = np.cumsum([0, *(x.shape[1] for x in blocks)]), numpy_for(blocks)
    return _joined(
        [
            xp.pad(block, [(0, 0), (start, edges[-1] - stop)], constant_values=np.nan)
            for block, start, stop in zip(blocks, edges, edges[1:], strict=False)
        ]
    )


def _joined(arrays: list[Numbers]) -> Numbers:
    return numpy_for(arrays).concatenate(arrays)


def _pattern(part: Data) -> np.ndarray:
    """A data set's `(n, p)` mask of the cells that may be observed."""
    sites = sites_of(part)
    rows = np.arange(len(sites.points))
    return np.column_stack([np.isin(rows, x) if is_concrete(x) else rows >= 0 for x in sites.seen])


def _names(parts: Sequence[Data]) -> list[str]:
    """All the variables' names. Default names, such as "z0", are renumbered across the sets."""
    numbered = [name == f"z{a}" for part in parts for a, name in enumerate(part.names)]
    given = [name for part in parts for name in part.names]
    names = [f"z{a}" if numbered[a] else name for a, name in enumerate(given)]
    if len(set(names)) < len(names):
        raise ValueError(f"the data sets' variables need distinct names, got {names}")
    return names
