"""Empirical direct and cross variograms, corrected for the noise of each observation."""

import math
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._wording import Message
from ..basics.aliases import ArrayLike
from ..basics.arrays import (
    concrete,
    divide,
    is_concrete,
    known,
    namespace,
    on_device,
    on_host_if_concrete,
    without_gradient,
)
from ..basics.checks import as_choice, as_count, as_positive, require_type
from ..basics.text import tabulate
from ..data.base import Data, is_relative, place_table_of, sites_of
from ..data.counts import exact_only
from ..model.lmc import LMC, covariance_at, total_sill
from ..model.structures import Structure, correlation_at_lags
from ..runtime.programs import light
from ..space.crs import distance_unit
from .bins import as_edges, as_sectors, default_edges, widened
from .estimators import PASSES, gamma
from .over_time import SAMPLE, default_lags, timed_sums
from .pair_sums import pair_sums
from .tiled import Pass

if TYPE_CHECKING:
    import pandas as pd


class Averaging(NamedTuple):
    """The regularisation of a model over areas, for a variogram of areal data.

    A bin's semivariance is the sum of `weights` times the covariance at `distances`. Each distance
    has an angle, in radians clockwise from north.
    """

    distances: Array
    weights: Array
    angles: Array

    def basis(self, structure: Structure) -> Array:
        """The `(bins, p, p)` regularised semivariances of a structure with a sill of 1."""
        h, angles = self.distances, self.angles
        correlation = correlation_at_lags(structure, [h * jnp.sin(angles), h * jnp.cos(angles)], h)
        return (self.weights * correlation).sum(axis=-1)


_MOST_BINS = 10_000


class Variogram(eqx.Module):
    """Empirical direct and cross variograms. A bin with no pairs has NaN `gamma` and `distance`.

    Attributes:
        gamma: `(bins, p, p)` semivariance of the risk. It can be negative.
        distance: `(bins, p, p)` mean distance of the pairs.
        pairs: `(bins, p, p)` number of pairs of sites, each counted once.
        noise: `(p,)` noise variance of an average observation.
        edges: `(bins + 1,)` edges of the distance bins; a bin is `(low, high]`.
        names: the variables' names.
        sampled: whether the estimates rest on a sample of the pairs.
        distance_unit: the unit of the distances, which is known if the data have a CRS.
        direction: `(bins,)` direction of each bin, in degrees clockwise from north, or None. The
            bins of the first direction come first.
        tolerance: degrees either side of a direction.
        pseudo: the pairs of variables whose entries are pseudo cross variograms.
        relative: whether the variogram is of the risk divided by a trend.
        lag: `(bins, p, p)` mean time between the pairs, or None. The bins of the lag 0 come first,
            and within each class of lags the first bin is the distance 0.
    """

    gamma: Array
    distance: Array
    pairs: Array
    noise: Array
    edges: Array
    names: tuple[str, ...] = eqx.field(static=True)
    sampled: bool = eqx.field(static=True, default=False)
    distance_unit: str | None = eqx.field(static=True, default=None)
    direction: Array | None = None
    tolerance: float = eqx.field(static=True, default=90.0)
    pseudo: tuple[tuple[int, int], ...] = eqx.field(static=True, default=())
    relative: bool = eqx.field(static=True, default=False)
    _averaging: Averaging | None = None
    lag: Array | None = None

    def to_frame(self) -> "pd.DataFrame":
        """The variograms as a table.

        Returns:
            A pandas data frame with a row for each pair of variables and each bin. Its columns are
            the variables "first" and "second", the edges "low" and "high", "distance", "pairs" and
            "gamma", and "direction" or "lag" if the variogram has those.
        """
        import pandas as pd

        first, second = np.triu_indices(len(self.names))
        edges, names, bins = np.asarray(self.edges), np.array(self.names), len(self.gamma)
        columns = {"first": names[first].repeat(bins), "second": names[second].repeat(bins)}
        columns |= {
            name: np.resize(x, bins * len(first))
            for name, x in [("low", edges[:-1]), ("high", edges[1:])]
        }
        if self.direction is not None:
            columns["direction"] = np.tile(self.direction, len(first))
        for name in ("distance", *["lag"] * (self.lag is not None), "pairs", "gamma"):
            columns[name] = np.asarray(getattr(self, name))[:, first, second].T.ravel()
        return pd.DataFrame(columns)

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.gamma) != 3:
            return eqx.tree_pformat(self)
        columns = np.stack([self.distance, self.pairs, self.gamma], axis=-1)
        rows: list[list[str | float]] = [["variogram", "distance", "pairs", "gamma"]]
        for a, b in combinations_with_replacement(range(len(self.names)), 2):
            label = self.names[a] if a == b else f"{self.names[a]} x {self.names[b]}"
            label += " (pseudo)" * ((a, b) in self.pseudo)
            for index, (h, n, value) in enumerate(columns[:, a, b]):
                towards = (
                    "" if self.direction is None else f" at {np.asarray(self.direction)[index]:g}"
                )
                if self.lag is not None:
                    towards = f" at lag {np.asarray(self.lag)[index, a, b]:.3g}"
                rows += [[label + towards, h, f"{n:.0f}", value]] * bool(n)
        return tabulate(rows)


def averaging_of(vario: Variogram) -> Averaging | None:
    """The averaging of the model over areas, if the variogram is of areas."""
    return vario._averaging


def expected_gamma(vario: Variogram, model: LMC) -> Array:
    """A model's `(bins, p, p)` semivariances at a variogram's bins, regularised for areal data."""
    if vario._averaging is not None:
        basis = jnp.stack([vario._averaging.basis(s) for s in model.structures])
        return (model.sills[:, None] * basis).sum(axis=0)
    angle = 0.0 if vario.direction is None else jnp.radians(vario.direction)[:, None, None]
    lags = [vario.distance * jnp.sin(angle), vario.distance * jnp.cos(angle)]
    return total_sill(model, model.sills) - covariance_at(model, lags, model.sills)


def variogram(
    data: Data,
    bins: int = 15,
    max_distance: float | Array | None = None,
    edges: ArrayLike | None = None,
    *,
    estimator: str = "weighted",
    directions: ArrayLike | None = None,
    tolerance: float | None = None,
    pseudo: ArrayLike = False,
    sample: int | None = None,
    seed: int = 0,
    lags: ArrayLike | None = None,
) -> Variogram:
    """Estimate every direct and cross variogram of the data.

    `gamma_ab = sum w (dz_a dz_b - E_ab,i - E_ab,j) / (2 sum w)` over the pairs of sites `i, j` in a
    bin that both have both variables. Here `dz` is the difference of their values, and `E` the
    covariance of a site's noise. For counts `w = n_i n_j / (n_i + n_j)` with the exposure
    `n = sqrt(n_a n_b)`, which gives (14) and (21) of Payares-Garcia et al. (2023). For measurements
    `w = 1`. A drift is taken off first.

    Args:
        data: `Counts` or `Measurements`.
        bins: the number of distance bins.
        max_distance: the end of equally wide bins. By default the bins end at a third of the
            diagonal of the sites' bounding box, and where sites are dense they narrow towards 0 so
            that the first is about as wide as the sites' spacing. Stray sites and the gaps between
            distant regions do not count.
        edges: increasing bin edges, instead of `bins` and `max_distance`.
        estimator: "weighted" as above, or De Oliveira's (2013) "unweighted", "regression" or
            "christensen".
        directions: a list of degrees clockwise from north; the bins are repeated for each.
        tolerance: degrees either side of a direction; by default 90 over their number.
        pseudo: True, or a `(p, p)` mask, for pseudo cross variograms, which need no common site:
            half the mean squared difference of two standardised variables, times their two standard
            deviations.
        sample: for very large data, look at about this many pairs for each variogram. Short
            distances get as many of them as long ones.
        seed: the random seed of the sample.
        lags: for data with times, the increasing edges of the classes of time lags, besides the lag
            0. Each class then rests on at most `sample` pairs, by default a million.

    Returns:
        A `Variogram`, whose semivariances are in the squared units of the rates or values.

    Examples:
        >>> vario = pck.variogram(data, bins=5, max_distance=10)
        >>> vario.gamma.shape
        (5, 2, 2)
    """
    require_type("data", data, Data, "Counts or Measurements")
    data = exact_only(data)
    if edges is not None and max_distance is not None:
        raise ValueError(Message("give either edges or `max_distance`, not both"))
    if sites_of(data).frame.clock:
        if directions is not None or tolerance is not None or np.any(pseudo):
            raise ValueError(
                Message("with `time=`, a variogram takes neither directions nor pseudo")
            )
        if edges is None:
            edges = _even_edges(data, as_count("bins", bins, most=_MOST_BINS), max_distance)
        estimator = as_choice("estimator", estimator, PASSES)
        return _over_time(data, as_edges(edges), lags, estimator, sample, seed)
    if lags is not None:
        raise ValueError(Message("lags are in time, so the data need `time=`"))
    if edges is None:
        edges = default_edges(data, as_count("bins", bins, most=_MOST_BINS), max_distance)
    for name, rows in zip(data.names, sites_of(data).by_place().rows, strict=True):
        if len(rows) < 2:
            raise ValueError(f"too few sites for a variogram: {name!r} is observed at only one")
    edges = as_edges(edges)
    sample = None if sample is None else as_count("sample", sample)
    passes, mask = (
        PASSES[as_choice("estimator", estimator, PASSES)],
        _as_pseudo(pseudo, len(data.names)),
    )
    if mask.any() and estimator not in ("weighted", "unweighted"):
        raise ValueError(
            'pseudo cross variograms take the "weighted" or the "unweighted" estimator'
        )
    angles, tolerance, sectors = as_sectors(data, directions, tolerance)
    limits = widened(sites_of(data).points, edges)
    sums = [
        [
            on_device(pair_sums(data, Pass(estimator, terms, limits, s, sample, seed), mask))
            for s in sectors
        ]
        for terms in passes
    ]
    found, distance, pairs, noise = _estimate(sums, data)
    result = Variogram(
        found,
        distance,
        pairs,
        noise,
        edges=on_device(edges),
        names=data.names,
        sampled=sample is not None and most_pairs(data) > sample,
        distance_unit=distance_unit(data.crs),
        direction=None if angles is None else on_device(np.repeat(angles, len(edges) - 1)),
        tolerance=tolerance,
        pseudo=tuple((a, b) for a, b in np.argwhere(np.triu(mask)).tolist()),
        relative=is_relative(data),
    )
    if is_concrete(result):
        _require_pairs(result)
    return result


def _even_edges(data: Data, bins: int, max_distance: float | Array | None) -> np.ndarray:
    """Equal distance bins for data with times, by default up to a third of the sites' diagonal."""
    if known(points := sites_of(data).points) is None:
        raise ValueError(Message("a variogram with `time=` needs concrete coordinates and times"))
    reach = np.linalg.norm(np.ptp(concrete(points)[:, :-1], axis=0)) / 3 or 1
    reach = reach if max_distance is None else as_positive("max_distance", max_distance)
    return np.linspace(0, reach, bins + 1)


def _over_time(
    data: Data,
    edges: np.ndarray,
    lags: ArrayLike | None,
    estimator: str,
    sample: int | None,
    seed: int,
) -> Variogram:
    """The variogram of data with times, by class of time lags and by distance."""
    table, p = place_table_of(on_host_if_concrete(data)), len(data.names)
    lags = default_lags(concrete(table.points)[:, -1]) if lags is None else as_edges(lags)
    most = SAMPLE if sample is None else as_count("sample", sample)
    found = {
        pair: timed_sums(table, pair, edges, lags, estimator, most, seed)
        for pair in combinations_with_replacement(range(p), 2)
    }
    xp, ordered = namespace(table), [found[min(x), max(x)][:2] for x in np.ndindex(p, p)]
    sums, lag = jax.tree.map(lambda *x: xp.stack(x, -1).reshape(*x[0].shape, p, p), *ordered)
    gammas, distance, pairs, noise = _estimate([[on_device(x)] for x in sums], data)
    return Variogram(
        gammas,
        distance,
        pairs,
        noise,
        edges=on_device(np.append(0, edges)),
        names=data.names,
        sampled=any(x[2] for x in found.values()),
        distance_unit=distance_unit(data.crs),
        relative=is_relative(data),
        lag=on_device(xp.where(sums[0][3] > 0, divide(lag, sums[0][3]), np.nan)),
    )


def most_pairs(data: Data) -> int:
    """The number of pairs of sites of the best-observed variable."""
    return math.comb(max(map(len, sites_of(data).by_place().rows)), 2)


def _as_pseudo(value: ArrayLike, p: int) -> np.ndarray:
    """The user's `pseudo` as a symmetric `(p, p)` mask with a false diagonal."""
    mask = np.asarray(value)
    if mask.dtype != bool or mask.shape not in ((), (p, p)):
        raise ValueError(f"pseudo must be True, False or a ({p}, {p}) mask, got {value!r}")
    return (mask | mask.T) & ~np.eye(p, dtype=bool)


@light()
def _estimate(sums: list[list[Array]], data: Data) -> tuple[Array, Array, Array, Array]:
    """Gamma, distance, pairs and noise, from the sums of each pass and each direction."""
    xp = namespace(sums)
    table, joined = place_table_of(data), [xp.concatenate(parts, axis=1) for parts in sums]
    distance, pairs = joined[0][2:]
    usable = (pairs > 0) & table.valid
    found, distance = (
        xp.where(usable, x, xp.nan) for x in (gamma(joined), divide(distance, pairs))
    )
    return (
        found,
        distance,
        without_gradient(pairs),
        xp.where(table.valid, table.typical_noise(), xp.nan),
    )


def _require_pairs(vario: Variogram) -> None:
    totals, edges = np.asarray(vario.pairs).sum(axis=0).diagonal(), np.asarray(vario.edges)
    for name, total in zip(vario.names, totals, strict=True):
        if not total:
            raise ValueError(
                Message(
                    "too few sites for a variogram: no two sites of {!r} are between {:g} and "
                    "{:g} apart. Raise `max_distance`, or add sites.",
                    name,
                    edges[0],
                    edges[-1],
                )
            )
