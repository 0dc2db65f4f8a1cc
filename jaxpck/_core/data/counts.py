"""Counts over exposures, and the Poisson noise of their rates."""

import copy
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._limits import REFUSED
from ..._wording import LOG_GAUSSIAN, Message, Rows
from ..basics.aliases import ArrayLike, Numbers
from ..basics.arrays import (
    as_numbers,
    divide,
    is_concrete,
    namespace,
    numpy_for,
    on_device,
    on_host_if_concrete,
    outer,
    safe_sqrt,
)
from ..basics.checks import as_positive, require_type
from ..basics.fills import review_fills
from ..basics.messages import refuse_rows, warn
from ..calendars.clock import TimeLike, Times
from ..covariates.encoding import CovariatesLike
from ..runtime.linalg import eigh
from ..space.crs import CRSLike, locate
from ..space.geometry import Frame, located
from .base import ColumnsLike, CoordinatesLike, D, Data, as_columns, by_name, per_cell, with_sites
from .bounds import are_short, are_sound, as_bounds
from .observations import Observations
from .sites import Sites


class StandardUnits(eqx.Module):
    """The standard units in which measurements are held beside counts.

    Attributes:
        centre, spread: `(p,)` location and scale; a value is `centre + spread * standard value`.
            For a count they are 0 and 1.
        measured: for each variable, whether it is a measurement.
    """

    centre: Array
    spread: Array
    measured: tuple[bool, ...] = eqx.field(static=True)


class Counts(Data):
    """Counts of one or more variables, each over an exposure (population, effort).

    The rate `counts / exposure` is the risk plus Poisson noise. Within a row the noise has
    covariance `m_ab min(n_a, n_b) / (n_a n_b)`, for exposures `n`, overall rates `m_aa` and overall
    joint rates `m_ab` (Payares-Garcia et al. 2023).

    Rows at the same coordinates and the same `time` give the same result as their sum, unless their
    drift differs or their joint counts have exposures in different ratios.

    Args:
        coords: `(n, d)` coordinates of the sites, `d` from 1 to 3; or GeoPandas shapes, each of
            which is represented by a point in it.
        counts: `(n,)` or `(n, p)` numbers of cases, NaN where unobserved. They include the joint
            cases and may be fractional.
        exposure: `(n,)` or `(n, p)` population at risk, or effort. Risks are per unit of it. An
            exposure of 0 with a count of 0 is unobserved.
        joint: cases counted in both of two variables: `(n,)` for `p = 2`, otherwise symmetric
            `(n, p, p)`, whose diagonal is ignored. NaN where unknown.
        names: a name for each variable; by default a data frame's own, or else "z0", "z1", ...
        observed: `(n, p)` mask; cells outside it are unobserved. When the counts are traced, a
            concrete mask keeps those cells out of the linear system.
        crs: the coordinate reference system, in any form that pyproj takes. With "EPSG:4326" the
            coordinates are longitude and latitude, and distances are in kilometres.
        drift: `(n,)`, `(n, k)` or a data frame: terms on which each mean depends linearly, for
            universal cokriging or an external drift. `predict` then needs them too.
        time: `(n,)` time of each row, as numbers or as dates, which count in days. The model is
            then made of `SpaceTime` structures, and `predict` needs a time too.
        at_most: upper bounds of censored counts, with the shape of `counts`. Such a count lies from
            `counts` to `at_most`, so "<10" is 0 to 9. NaN means that the count is exact, and
            infinity that it has no upper bound. Only `jaxpck.lognormal` uses censored counts.

    Examples:
        >>> pck.Counts(coords, cases, population, names=["rare", "common"])
        Counts(60 sites in 2-D; rare at 60, common at 60)
    """

    counts: Array
    exposure: Array
    joint: Array | None
    at_most: Array | None
    _sites: Sites
    _trend: Array | None
    _added: Array | None
    _units: StandardUnits | None
    _short: bool = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        coords: CoordinatesLike,
        counts: ColumnsLike,
        exposure: ColumnsLike,
        joint: "ColumnsLike | None" = None,
        names: Sequence[str] | None = None,
        *,
        observed: "ColumnsLike | None" = None,
        crs: "CRSLike | None" = None,
        drift: CovariatesLike | None = None,
        time: "TimeLike | None" = None,
        at_most: "ColumnsLike | None" = None,
    ) -> None:
        coords, crs, columns = located(coords, crs)
        labels = getattr(counts, "columns", ())
        exposure, at_most, observed = (by_name(x, labels) for x in (exposure, at_most, observed))
        coords, counts, self.names, pattern = as_columns(coords, "counts", counts, names, observed)
        exposure = per_cell("exposure", exposure, counts.shape)
        joint = None if joint is None else _as_joint(joint, *counts.shape)
        _check(counts, exposure, joint, self.names)
        mask = None if observed is None else per_cell("observed", observed, counts.shape) != 0
        at_most = as_bounds(at_most, counts, mask, self.names)
        if at_most is not None and joint is not None:
            raise ValueError("joint counts do not go with censored counts: leave them out")
        if is_concrete(exposure):
            pattern = (pattern if is_concrete(pattern) else True) & (exposure > 0)
        time = None if time is None else Times.of(time, (len(coords),))
        frame = Frame.around(coords, crs, columns, time)
        sites = Sites.of(coords, frame, pattern, self.names, drift, time)
        self._sites = sites if joint is None else sites.apart(_exposure_ratios(exposure, pattern))
        if is_concrete(counts):
            _require_cases(counts, self.names, at_most is not None)
        self.counts, self.exposure = on_device(counts), on_device(exposure)
        self._trend = self._added = self._units = None
        self._short = are_short(counts, at_most)
        self.joint, self.at_most = (x if x is None else on_device(x) for x in (joint, at_most))

    __repr__ = Data.__repr__

    @classmethod
    def from_rates(
        cls,
        coords: CoordinatesLike,
        rates: ColumnsLike,
        exposure: ColumnsLike,
        *,
        per: float,
        **options: Any,
    ) -> "Counts":
        """Build `Counts` from rates, as `counts = rates * exposure / per`.

        Results are still per unit of exposure. A rate above 0 with an exposure of 0 is left out,
        with a warning.

        Args:
            coords: `(n, d)` coordinates of the sites, or GeoPandas shapes.
            rates: `(n,)` or `(n, p)` cases per `per` units of exposure, NaN where unobserved.
            exposure: `(n,)` or `(n, p)` population at risk, or effort.
            per: the exposure that a rate refers to, such as 100_000.
            **options: the other arguments of `Counts`, except `at_most`.

        Returns:
            The data, whose counts may be fractional.
        """
        if options.get("at_most") is not None:
            raise ValueError("at_most bounds whole counts, so it does not go with rates")
        exposure = by_name(exposure, getattr(rates, "columns", ()))
        _, cells, names, _ = as_columns(
            locate(coords, quiet=True)[0], "rates", rates, options.pop("names", None), None
        )
        exposure = per_cell("exposure", exposure, cells.shape)
        if is_concrete(cells, exposure):
            refuse_rows(
                (cells < 0) | np.isinf(cells),
                cells,
                "rates",
                names,
                "must be finite and not negative",
            )
            if len(lost := np.flatnonzero(((cells > 0) & (exposure == 0)).any(axis=1))):
                warn(Message("a rate with an exposure of 0 is left out: {}", Rows(lost)))
        xp = numpy_for(cells, exposure)
        # A bad exposure is to be refused as itself, not as a bad count.
        counts = (
            cells * xp.where(xp.isfinite(exposure), xp.abs(exposure), 0) / as_positive("per", per)
        )
        return cls(coords, counts, exposure, names=names, **options)

    @property
    def _relative(self) -> bool:
        return self._trend is not None

    def _observations(self) -> Observations:
        xp = namespace(self.counts)
        counts, exposure, valid = usable_counts(self)
        rate = divide(counts.sum(axis=0), exposure.sum(axis=0))
        trend = None if self._trend is None else xp.where(valid, self._trend, 1)
        expected = exposure if trend is None else exposure * trend
        variance = divide(rate if self._trend is None else 1.0, expected)
        values = divide(counts, expected)
        if (units := self._units) is not None:
            values = (units.centre + units.spread * values) * (exposure > 0)
            variance = xp.where(
                np.array(units.measured), divide(units.spread**2, exposure), variance
            )
        noise = variance[:, :, None] * xp.eye(len(rate), dtype=rate.dtype)
        if self.joint is not None:
            joint = xp.where(xp.eye(len(rate), dtype=bool) | ~valid, xp.nan, self.joint)
            noise += _joint_noise(joint, exposure, variance, trend)
        cells = values, noise, expected, self._sites.seen, valid
        return Observations(self._sites.points, *cells, linked=self.joint is not None)


def usable_counts(data: Counts) -> tuple[Array, Array, Array]:
    """The `(n, p)` counts and exposures, which are 0 where unobserved; and whether they are valid.

    The counts include any `added_cases`. Traced input cannot be refused. If it is not valid,
    harmless numbers stand in for it, so that it sends no NaN into a gradient that it shares with
    the other members of a batch.
    """
    xp = namespace(data.counts)
    given = ~xp.isnan(data.counts)
    observed = given & (data.exposure > 0)
    counts, exposure = (xp.where(observed, x, 0) for x in (data.counts, data.exposure))
    measured = measured_variables(data)
    usable = xp.isfinite(data.counts + data.exposure) & ((data.counts >= 0) | measured)
    usable &= observed | ((data.exposure == 0) & (data.counts == 0))
    valid = (usable | ~given).all() & ((counts.sum(axis=0) > 0) | measured).all()
    valid &= xp.isfinite(data._sites.points).all()
    if data._trend is not None:
        valid &= xp.isfinite(data._trend).all()
    if data.at_most is not None:
        valid &= are_sound(data.counts, data.at_most)
    if data.joint is not None:
        wrong = (data.joint < 0) | (data.joint > data.counts[:, :, None])
        valid &= ~(wrong & ~xp.eye(len(data.names), dtype=bool)).any()
    counts = counts if data._added is None else counts + data._added
    return xp.where(valid, counts, 1), xp.where(valid, exposure, 2), valid


def upper_bounds(data: Counts) -> Array | None:
    """The `(n, p)` upper bounds of the censored counts, -1 elsewhere; None for uncensored data."""
    if data.at_most is None:
        return None
    censored = (data.at_most > data.counts) & (data.exposure > 0) & usable_counts(data)[2]
    return namespace(data.counts).where(censored, data.at_most, -1)


def has_short_bounds(data: Counts) -> bool:
    """Whether every censored count is known to have at most `bounds.SHORT` possible values."""
    return data._short


def units_of(data: Data) -> StandardUnits | None:
    """The standard units of a table that holds measurements beside counts; otherwise None."""
    return data._units if isinstance(data, Counts) else None


def measured_variables(data: Data) -> np.ndarray:
    """The `(p,)` mask of the variables that are measurements, as opposed to counts."""
    if (units := units_of(data)) is not None:
        return np.array(units.measured)
    return np.full(len(data.names), not isinstance(data, Counts))


def in_units(data: Counts, counts: Array, exposure: Array, units: StandardUnits) -> Counts:
    """A copy of the data whose `(n, p)` cells hold measurements in these units, unchecked."""
    return eqx.tree_at(
        lambda data: (data.counts, data.exposure, data._units),
        data,
        (counts, exposure, units),
        is_leaf=lambda x: x is None,
    )


def exact_only(data: D) -> D:
    """The data without their censored counts, for a method that cannot use those. Warns of any."""
    if units_of(data) is not None:
        raise ValueError("a table of counts beside measurements is only for jaxpck.lognormal")
    if not isinstance(data, Counts) or data.at_most is None:
        return data
    counts, at_most = on_host_if_concrete((data.counts, data.at_most))
    censored, result = at_most > counts, copy.copy(data)
    remedy = Message("Use {}, which takes their bounds into account", LOG_GAUSSIAN)
    cells = "the censored counts"
    if is_concrete(censored, data._sites):
        for name in np.array(data.names)[~(~censored & (counts > 0)).any(axis=0)].tolist():
            raise ValueError(Message("{!r} has no exact count above 0. {}", name, remedy))
        cells = f"{censored.sum():,} censored counts"
        result = with_sites(data, data._sites.without(np.asarray(censored)))
    warn(
        Message(
            "this method leaves out {}. Where it is the small counts that are suppressed, that "
            "makes the map too high. {}.",
            *(cells, remedy),
        )
    )
    counts = on_device(numpy_for(counts, censored).where(censored, np.nan, counts))
    object.__setattr__(result, "counts", counts)
    object.__setattr__(result, "at_most", None)
    return result  # type: ignore[return-value]


def invalid_if(broken: Array, data: Counts) -> Counts:
    """Mark counts as invalid, by making them negative, if a traced rule is `broken`."""
    return eqx.tree_at(lambda data: data.counts, data, jnp.where(broken, -1, data.counts))


def with_added_cases(data: Counts, added: Array | None) -> Counts:
    """A copy of the data with `(n, p)` pseudo-counts, which every method adds; None adds none."""
    return eqx.tree_at(lambda data: data._added, data, added, is_leaf=lambda x: x is None)


def added_cases(data: Counts) -> Array | None:
    """The `(n, p)` pseudo-counts, or fractions of a case, that are added to the counts, if any."""
    return data._added


def trend_of(data: Counts) -> Array | None:
    """The `(n, p)` mean risks that the counts are relative to, if any."""
    return data._trend


def relative_to(data: Counts, trend: Array | None) -> Counts:
    """A copy of the data whose values are the rates divided by these `(n, p)` mean risks."""
    return eqx.tree_at(lambda data: data._trend, data, trend, is_leaf=lambda x: x is None)


def require_counts(method: str, data: Any) -> Counts:
    """Return `data` if it is `Counts`, and otherwise raise a `TypeError` that names the method."""
    why = f" for the {method} method, since {REFUSED['measurements'][method]}"
    require_type("data", data, Counts, "Counts" + why * isinstance(data, Data))
    return data


def _exposure_ratios(exposure: Numbers, pattern: Numbers) -> Numbers:
    """Each row's `(n, p)` exposures over its largest, as keys for pooling rows with joint counts.

    Where the ratios of two rows agree, their noise covariances differ only by a factor. Traced
    exposures are returned as they are.
    """
    if not is_concrete(exposure):
        return exposure
    exposure = np.where(pattern, exposure, 0)
    largest = exposure.max(axis=1, keepdims=True)
    return np.round(exposure / np.where(largest > 0, largest, 1), 12)


def _joint_noise(joint: Array, exposure: Array, variance: Array, trend: Array | None) -> Array:
    """The off-diagonal noise `(n, p, p)`; the smaller population lies within the larger.

    With a trend, the joint risk follows the geometric mean of the two trends.
    """
    xp = namespace(joint)
    a, b = exposure[:, :, None], exposure[:, None, :]
    level = 1 if trend is None else outer(xp.sqrt(trend))
    overlap = xp.minimum(a, b) * level
    known = ~xp.isnan(joint) & (overlap > 0)
    rate = divide(xp.where(known, joint, 0).sum(axis=0), xp.where(known, overlap, 0).sum(axis=0))
    cross = xp.where(overlap > 0, divide(rate, xp.maximum(a, b) * level), 0)
    # The rates come from different sets of sites, so they can imply an impossible correlation.
    return semidefinite(cross, variance)


def semidefinite(cross: Array, variance: Array) -> Array:
    """Shrink `(n, p, p)` cross covariances until each row's matrix is positive semi-definite.

    `variance` is the `(n, p)` diagonal. A row whose matrix is already valid is unchanged.
    """
    xp = namespace(cross)
    correlation = cross * outer(divide(1.0, safe_sqrt(variance)))
    if cross.shape[-1] == 2:
        excess = correlation[:, 0, 1]
    else:
        # The lowest eigenvalue, written with its vector so that it has a gradient.
        lowest = eigh(correlation)[1][:, :, 0]
        excess = -(correlation * outer(lowest)).sum(axis=(1, 2))
    return cross / xp.maximum(excess, 1)[:, None, None]


def _as_joint(value: ArrayLike, n: int, p: int) -> Numbers:
    """The user's joint counts as an `(n, p, p)` array."""
    joint = as_numbers("joint", value)
    if p == 1:
        raise ValueError("joint counts need at least two variables, and counts has one")
    if p == 2 and joint.shape in ((n,), (n, 1)):
        return joint.reshape(n, 1, 1) * (1 - np.eye(2, dtype=joint.dtype))
    if joint.shape != (n, p, p):
        expected = f"({n},) or " * (p == 2) + f"({n}, {p}, {p})"
        raise ValueError(f"joint must have shape {expected}, got {joint.shape}")
    return joint


def _check(counts: Any, exposure: Any, joint: Any, names: tuple[str, ...]) -> None:
    """Refuse impossible counts, exposures and joint counts, in whichever arrays are concrete."""
    if is_concrete(counts):
        bad = (counts < 0) | np.isinf(counts)
        refuse_rows(bad, counts, "counts", names, "must be finite and not negative")
    if is_concrete(exposure):
        needed = ~np.isnan(counts) if is_concrete(counts) else False
        bad = (exposure < 0) | np.isinf(exposure) | (np.isnan(exposure) & needed)
        refuse_rows(bad, exposure, "exposure", names, "must be finite and not negative")
        review_fills("exposure", exposure, names)
    if is_concrete(counts, exposure):
        bad = (exposure == 0) & (counts > 0)
        refuse_rows(bad, counts, "counts", names, "must be 0 where the exposure is 0")
    if joint is not None and is_concrete(joint):
        _check_joint(joint, counts if is_concrete(counts) else np.full(counts.shape, np.nan), names)


def _check_joint(joint: np.ndarray, counts: np.ndarray, names: tuple[str, ...]) -> None:
    for a, b in combinations(range(len(names)), 2):
        both, mirror = joint[:, a, b, None], joint[:, b, a, None]
        faults = {
            "must be finite and not negative": (both < 0) | np.isinf(both + mirror),
            "must be symmetric": (both != mirror) & ~(np.isnan(both) & np.isnan(mirror)),
            f"must not exceed the count of {names[a]!r}": both > counts[:, a, None],
            f"must not exceed the count of {names[b]!r}": both > counts[:, b, None],
        }
        for rule, bad in faults.items():
            refuse_rows(bad, both, "joint", [f"{names[a]} and {names[b]}"], rule)


def _require_cases(counts: np.ndarray, names: tuple[str, ...], censored: bool) -> None:
    verb = "may be" if censored else "are"
    for name, total in zip(names, np.nansum(counts, axis=0), strict=True):
        if total == 0:
            raise ValueError(f"all counts of {name!r} {verb} zero, so its risk cannot be mapped")
