"""From data to a kernel predictor: trends, moments, and the choice of bandwidth."""

import numbers
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.basics.aliases import ArrayLike
from .._core.basics.arrays import as_numbers, is_concrete, on_device
from .._core.basics.checks import as_choice, as_count, as_positive, require_type
from .._core.basics.messages import warn
from .._core.basics.status import Status, first_failure, raise_on_failure
from .._core.checks.refit import refittable
from .._core.data.base import Data, host_table, sites_of, with_sites
from .._core.data.counts import exact_only
from .._core.data.observations import Observations
from .._core.data.spacing import name_strays
from .._core.neighborhoods.neighbors import Nearest
from .._core.runtime.programs import program
from .._core.runtime.progress import waiting
from .._core.space.crs import is_lonlat
from .._limits import require_allowed
from .._wording import Either, Message
from ._kernels import KERNELS, kernel_at
from ._moments import ESTIMATORS, Moments, estimate_moments, reliability
from ._predictor import Kernel, KernelPredictor
from ._scales import Scales, default_scales, like_a_map
from ._trend import TRENDS, trend_at_sites
from ._weighted import KernelSettings, RestatedValues, try_bandwidths
from ._windows import Reach

_MOST_SCORED = 2000


@refittable
@waiting("fitting")
def fit(
    data: Data,
    bandwidth: ArrayLike | None = None,
    neighbors: int | float | Nearest | None = None,
    *,
    validation: ArrayLike | None = None,
    kernel: str = "epanechnikov",
    trend: str = "constant",
    trend_bandwidth: float | None = None,
    covariance: str = "moments",
    covariance_bandwidth: float | None = None,
    least_correlation: float = 0.5,
    empty: str = "widen",
) -> KernelPredictor:
    """Fit the kernel predictor of García-Soidán and Cotos-Yáñez (2020).

    The predictor is a weighted mean of the nearby values of all the variables, and needs no
    variogram model. This estimates its trends, variances, correlations and bandwidths. No argument
    but the data needs tuning. Give at most one of `bandwidth`, `neighbors` and `validation`.

    Args:
        data: `Counts` or `Measurements`.
        bandwidth: the window's radius, or one for each variable, in the data's unit of distance. By
            default each variable gets the one with the least cross-validation error. A site is left
            out together with its closest neighbours, so that it lies about as far from the data as
            a map's cell does.
        neighbors: instead of a radius, a balloon window that holds this many sites, or this share
            of them. One window serves all the variables, so a site counts whichever it has, and
            `Nearest`'s `shared` changes nothing.
        validation: `(n,)` booleans. The bandwidth is then the one that best predicts the flagged
            rows from the others. All rows are used afterwards.
        kernel: "epanechnikov", "biweight", "triweight", "tricube", "triangular" or "uniform".
        trend: each variable's mean: "constant", "nadaraya-watson" or "local-linear".
        trend_bandwidth: the radius of a trend that is not constant. By default it is half the
            diameter of the sites' largest region, or a window of 1,000 sites if that is less.
        covariance: estimate variances and covariances by "moments" or by "kernel".
        covariance_bandwidth: how close two sites must be to stand for one place. By default it is
            1.5 times the spacing that the sites would have if spread evenly over that region.
        least_correlation: a variable counts only if its correlation with the predicted one is
            larger in size. Below 0.5 its values are worse estimates than the mean is.
        empty: a target with no site in its window gets a wider one ("widen") or "nan".

    Returns:
        A `KernelPredictor`.

    Examples:
        >>> smoother = pck.nonparametric.fit(data)
        >>> smoother.bandwidth.shape, smoother.predict(grid, "rare").mean.shape
        ((2,), (20, 20))
    """
    require_type("data", data, Data, "Counts or Measurements")
    data = exact_only(data)
    require_allowed("kernel", "time", sites_of(data).frame.clock)
    require_allowed("kernel", "a drift", sites_of(data).design is not None)
    data = with_sites(data, sites_of(data).by_place())
    name_strays(sites_of(data))
    if sum(x is not None for x in (bandwidth, neighbors, validation)) > 1:
        choices = Either("bandwidth, neighbors and validation", "--bandwidth and --neighbors")
        raise ValueError(Message("give only one of {}", choices))
    least = as_numbers("least_correlation", least_correlation)
    if least.ndim or (is_concrete(least) and not 0 <= least < 1):
        raise ValueError(f"least_correlation must be from 0 to below 1, got {least_correlation!r}")
    options = KernelSettings(
        as_choice("kernel", kernel, KERNELS),
        _as_rank(neighbors, sites_of(data).places),
        as_choice("empty", empty, ("widen", "nan")) == "widen",
    )
    if as_choice("trend", trend, TRENDS) == "constant" and trend_bandwidth is not None:
        raise ValueError(f"trend_bandwidth needs a trend= of {TRENDS[1:]}")
    as_choice("covariance", covariance, ESTIMATORS)
    scales, table = _scales(data), host_table(data)
    close, smooth = (
        on_device(default if given is None else as_positive(name, given))
        for name, given, default in [
            ("covariance_bandwidth", covariance_bandwidth, scales.close),
            ("trend_bandwidth", trend_bandwidth, scales.trend),
        ]
    )
    weight = reliability(table, work=table.noise.size)
    frame = sites_of(data).frame
    earth = -frame.origin if is_lonlat(frame.crs) else None
    level = trend_at_sites(trend, kernel, table.points, table.values, weight, smooth, earth)
    moments = estimate_moments(
        table, table.values - level, weight, covariance, kernel, close, on_device(scales.lags)
    )
    weight = reliability(table, moments.deviation, work=table.noise.size)
    shares, status = _shares(table, moments, on_device(least), kernel, work=0)
    raise_on_failure(status)
    widths = _as_bandwidths(scales.close if bandwidth is None else bandwidth, len(data.names))
    fitted = Kernel(sites_of(data), shares, widths, table, level, weight, moments, options)
    if is_concrete(moments, shares):
        _review(moments, data.names)
    if bandwidth is None and neighbors is None:
        flags, candidates = _as_flags(validation, data), on_device(scales.candidates)
        best = [_best_bandwidth(fitted, a, candidates, flags) for a in range(len(data.names))]
        fitted = replace(fitted, bandwidth=jnp.stack(best))
    return KernelPredictor(data, status, fitted)


def _scales(data: Data) -> Scales:
    """The default distances for these data. Each variable must have three sites or more."""
    sites = sites_of(data)
    one_place = is_concrete(sites.points) and not np.ptp(np.asarray(sites.points), axis=0).any()
    for name, rows in zip(data.names, sites.rows, strict=True):
        if len(rows) < 3 or one_place:
            raise ValueError(
                f"too few sites for the kernel predictor: {name!r} needs three or more"
            )
    return default_scales(sites.points, sites.rows, sites.frame.dimensions)


@program("kernel")
def _shares(
    table: Observations, moments: Moments, least: Array, kernel: str
) -> tuple[Array, Array]:
    """The `(p, p)` weights that the variables get by their correlations, and a status.

    A weight is `K((1 - rho^2) / (1 - least^2))`. That is the kernel `L` of García-Soidán and
    Cotos-Yáñez (2020) with their bandwidth (9), in which the variances cancel.
    """
    shares = kernel_at(kernel, jnp.square((1 - moments.correlation**2) / (1 - least**2)))
    valid = table.valid & jnp.isfinite(moments.correlation).all()
    return shares, first_failure((~valid, Status.INVALID_INPUT))


def _best_bandwidth(
    fitted: Kernel, variable: int, candidates: Array, flags: np.ndarray | None
) -> Array:
    """The candidate bandwidth that best predicts a variable's held-out values.

    The rows in `flags` are held out together; without it, each site in turn with a buffer. Whole
    sites are left out, since a map's cells have no other variable at hand either.
    """
    sources, rows = jax.lax.stop_gradient(fitted.sources(variable)), fitted.table.rows[variable]
    fold = np.arange(len(sources.values), dtype=np.int32)
    if flags is not None:
        fold[flags], rows = len(fold), np.asarray(rows)[flags[rows]]
    rows = rows[:: len(rows) // _MOST_SCORED + 1]
    own = fold[rows] if is_concrete(rows) else jnp.asarray(fold)[rows]
    sites = fitted.sites
    plain = np.ones(len(rows)), np.zeros((len(rows), len(sites.rows)))
    weight, radii = map(
        on_device, like_a_map(sites.points, sites.rows, variable, rows) if flags is None else plain
    )
    means = fitted.windows(variable).map(
        try_bandwidths,
        fitted.options.kernel,
        candidates,
        (*sources[:3], fold),
        (sources.points[rows], own, radii),
        Reach(candidates[-1] + radii.max()),
        folds=(fold, own),
    )
    return _least_error(means, weight, sources, rows, variable, candidates, work=means.size)


@program()
def _least_error(
    means: Array,
    weight: Array,
    sources: RestatedValues,
    rows: Array,
    variable: int,
    candidates: Array,
) -> Array:
    """The candidate whose `(rows, candidates)` predictions have the least weighted error."""
    weight *= sources.weight[rows, variable]
    errors = weight[:, None] * jnp.square(means - sources.values[rows, variable, None])
    return candidates[jnp.argmin(jnp.nansum(errors, axis=0))]


def _review(moments: Moments, names: tuple[str, ...]) -> None:
    """Warn of each correlation that was taken as 0, for want of close sites or of any signal."""
    paired = np.asarray(moments.paired)
    for a, b in np.argwhere(np.triu(~paired, 1)):
        warn(
            Message(
                "too few sites of {!r} are close to one of {!r}, so their correlation "
                "is taken as 0{}",
                names[a],
                names[b],
                Either(": raise covariance_bandwidth"),
            )
        )
    for a in np.flatnonzero(~np.asarray(moments.varying)):
        warn(
            f"{names[a]!r} varies no more than its noise, so it neither lends nor borrows strength"
        )


def _as_rank(neighbors: object, sites: int) -> int | None:
    """The number of sites in a balloon window, from a count, a share or a `Nearest`; or None."""
    if neighbors is None:
        return None
    if isinstance(neighbors, Nearest):
        require_allowed("kernel", "distant sites as group means", neighbors.far)
        if neighbors.radius is not None:
            raise ValueError(
                Message("a window has either a radius or a number of sites: use `bandwidth=`")
            )
        return neighbors.k
    if isinstance(neighbors, numbers.Real) and 0 < float(neighbors) < 1:
        return max(round(float(neighbors) * sites), 1)
    return as_count(Message("`neighbors`{}", Either(", unless it is a share below 1,")), neighbors)


def _as_bandwidths(value: ArrayLike, p: int) -> Array:
    widths = as_numbers("bandwidth", value)
    usable = not is_concrete(widths) or ((widths > 0) & np.isfinite(widths)).all()
    if widths.shape not in ((), (p,)) or not usable:
        raise ValueError(
            Message("`bandwidth` must be a distance above 0, or {} of them, got {!r}", p, value)
        )
    return on_device(widths + np.zeros(p, widths.dtype))


def _as_flags(validation: ArrayLike | None, data: Data) -> np.ndarray | None:
    """Check that `validation` flags some, but not all, of each variable's rows."""
    if validation is None:
        return None
    n = len(sites_of(data).points)
    if not is_concrete(validation, sites_of(data).rows):
        raise ValueError("validation needs concrete flags, and a concrete observed= pattern")
    flags = np.asarray(validation)
    if flags.dtype != bool or flags.shape != (n,):
        raise ValueError(f"validation must be {n} True or False flags, one a row")
    for name, rows in zip(data.names, sites_of(data).rows, strict=True):
        if len(set(flags[np.asarray(rows)])) < 2:
            raise ValueError(f"validation must flag some, but not all, of the rows with {name!r}")
    return flags
