"""Sums of the covariances between targets' errors, which give a total's variance.

Two targets' errors in the field have the covariance `C - c' K^-1 c + g' g`, in the symbols of
`systems/solver`, where `g = R^-1 (f - G'v)` comes from estimating the means. A risk is
a function of the field, so its covariance is a series in the field's correlation, whose
coefficients are those of the function in Hermite polynomials (Mehler's formula).

With neighbourhoods the covariances are still those given all the data; see `error_systems`.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import tee
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basics.aliases import Numbers
from ..basics.arrays import (
    divide,
    float_dtype,
    is_concrete,
    namespace,
    numpy_for,
    on_device,
    on_host_if_concrete,
    safe_sqrt,
)
from ..data.observations import sum_into
from ..methods.kriging import Kriging, PointKriging
from ..methods.log_linear import LogLinear
from ..methods.method import Method
from ..model.lmc import covariance_at
from ..model.space_time import has_time
from ..model.support import OverBlocks
from ..results.distributions import NODES, WEIGHTS
from ..runtime.chunks import pad
from ..runtime.devices import require_memory
from ..runtime.programs import program
from ..space.geometry import lags
from ..systems.smoother import Window
from ..systems.solver import Factorised, Projection, System, substitute
from ..systems.standardised import Standardised
from .error_systems import ErrorSystem, WindowSystems, error_systems
from .estimation_error import Sensitivity
from .zone_reach import ZoneProjector
from .zoned import Zoned

CHUNK = 256  # rows of a table whose errors are worked out at once
_LEAST_TRACED, _MOST_TRACED = 1024, 16  # rows in a traced chunk, and such chunks
_TERMS = 10  # the highest degree in the Hermite series
# The matrix from a function's values at the quadrature's nodes to its normalised coefficients.
_HERMITE = np.polynomial.hermite_e.hermevander(NODES, _TERMS).T * WEIGHTS
_HERMITE /= np.sqrt([math.factorial(n) for n in range(_TERMS + 1)])[:, None]


class _Errors(NamedTuple):
    """The parts from which the covariances between `m` targets' errors are worked out.

    Attributes:
        targets: `(d, m)` points.
        gap: `(q, m)` vectors `g`.
        deviation: `(m,)` standardised kriging standard deviations.
        blur: `(m,)` spreads, as in `Window`, if the targets stand for groups of places.
    """

    targets: Array
    projection: Projection
    gap: Array
    deviation: Array
    blur: Array | None


class _Chunk(NamedTuple):
    """`m` consecutive rows of a `Zoned` table, ready to be paired with others.

    Attributes:
        zone: `(m,)` zone of each row.
        terms: `(1 + degree, m)` Hermite coefficients of each risk, times the row's weight. The
            first is that of the mean. Without a link the only other is the standard deviation.
    """

    errors: _Errors
    zone: np.ndarray
    terms: Numbers


class ErrorSums:
    """The running sums that give each zone's variance, added up block by block.

    Args:
        zones: the number of zones.
        estimated: whether the model is calibrated. If so, and if one matrix has a row for each
            value and those are at points, each total gets its own share of the model's error in
            place of the map's inflation.
        targets: the number of all the job's targets.

    Attributes:
        pairs: `(zones,)` weighted sums of the covariances between anchors and members.
        means: `(zones,)` totals as the systems of `error_systems` predict them.
    """

    def __init__(
        self, method: Method, variable: int, zones: int, estimated: bool = False, targets: int = 0
    ) -> None:
        self.link = method if isinstance(method, LogLinear) else None
        kriging = self.link.field if self.link else method
        assert isinstance(kriging, Kriging)
        self.kriging, self.variable, self.zones, self.targets = kriging, variable, zones, targets
        # A mean that a link holds as known was estimated from the same data.
        ordinary = kriging.problem.ordinary or bool(self.link and self.link.estimates_mean)
        self.problem = replace(kriging.problem, ordinary=ordinary)
        self.systems = error_systems(kriging, self.problem, variable)
        self.pairs: Any = np.zeros(zones, float_dtype())
        self.means: Any = np.zeros(zones, float_dtype())
        self.projector, whole = None, self.systems.whole
        if whole and isinstance(whole.system, System) and isinstance(kriging, PointKriging):
            drift = 0 if kriging.sites.drift is None else kriging.sites.drift.shape[1]
            axes, work = whole.system.dimensions + drift, targets * whole.system.size
            self.projector = ZoneProjector(whole.problem, whole.system, variable, axes, work)
        self.has_model_error = estimated and self.projector is not None

    @property
    def has_exponential_blocks(self) -> bool:
        """Whether each target is the mean of `exp(field)` over a block."""
        return isinstance(support := self.problem.support, OverBlocks) and support.of_exponential

    def add(self, anchors: Zoned, members: Zoned) -> None:
        """Add the covariances of each zone's anchors with its members in one block."""
        pairs, means = [], []
        for system, first, own in self.systems.covering(anchors, members):
            waiting = self._chunks(system, first.between(own.zone[0], own.zone[-1]))
            held: list[_Chunk] = []
            if first is own:
                waiting, chunks = tee(waiting)
            else:
                chunks = self._chunks(system, own)
            for second in chunks:
                # Both tables ascend by zone, so only a few chunks of anchors are held at once.
                held = [x for x in held if x.zone[-1] >= second.zone[0]]
                while not (held and held[-1].zone[-1] > second.zone[-1]):
                    if (following := next(waiting, None)) is None:
                        break
                    held.append(following)
                own_zones = (x for x in held if np.isin(x.zone, second.zone).any())
                found = [self._pairs(system, x, second, None) for x in own_zones]
                pairs.append((second.zone, sum(found, 0 * second.terms[0])))
                means.append((second.zone, second.terms[0]))
        self.pairs, self.means = self.pairs + self._sums(pairs), self.means + self._sums(means)

    def add_distant(self, anchors: Zoned) -> None:
        """Add the covariances of each zone's anchors that lie outside each other's windows.

        There are none unless the systems are `WindowSystems`.
        """
        if not isinstance(windows := self.systems, WindowSystems):
            return
        pairs = []
        for own in anchors.by_zone():
            if not (apart := windows.apart(own.points)).any():
                continue
            system, points, blur = windows.coarse(own.points)
            chunks = list(self._chunks(system, own._replace(points=points), blur))
            size = len(chunks[0].zone)
            apart = np.pad(apart, (0, len(chunks) * size - len(apart)))
            apart = apart.reshape(len(chunks), size, -1, size).swapaxes(1, 2)
            for i, j in np.argwhere(apart.any(axis=(2, 3))):
                pairs.append(
                    (chunks[j].zone, self._pairs(system, chunks[i], chunks[j], apart[i, j]))
                )
        self.pairs = self.pairs + self._sums(pairs)

    def variances(self, totals: Numbers, anchors: Zoned) -> Numbers:
        """The variances of the `(zones,)` totals that were summed from the method's own map.

        Args:
            anchors: a sample of each zone's targets, for the error in the model.
        """
        variance = numpy_for(self.pairs).maximum(self.pairs, 0)
        if self.has_model_error:
            inflation = on_host_if_concrete(self.problem.inflation)[self.variable]
            variance = variance / inflation + 2 * self._model_error(anchors)
        if self.systems.whole and self.has_exponential_blocks:
            # The series leaves out the field's spread within a block, so rescale it to the totals.
            return variance * divide(totals, self.means) ** 2
        if not isinstance(self.systems, WindowSystems) and self.kriging.whole is None:
            # Neighbourhoods miss the best total, that from all the data: add the squared gap.
            return variance + (totals - self.means) ** 2
        return variance

    def correlation(self, points: Numbers) -> Array:
        """The `(m, m)` correlations of the field's errors, at a few thousand points at most."""
        problem, system = self.systems.around(points)
        require_memory(
            3 * system.size * len(points) * points.dtype.itemsize,
            f"the errors of {len(points):,} targets",
            "draw for a shorter run of times",
        )
        errors = _errors(problem, system, points.T, self.variable)[0]
        return _correlation(problem, errors, errors, self.variable, system.dimensions)

    def _model_error(self, anchors: Zoned) -> Numbers:
        """Each zone's `g' V g` of `estimation_error`, in the squared units of the totals."""
        assert self.projector is not None
        problem, system, *_ = projector = self.projector._replace(
            work=anchors.size * self.projector.system.size
        )
        sensitivity = Sensitivity.of(problem.model, system, self.kriging.sites)
        width, found = anchors.best_width((8, 64), 4), []
        for own in projector.in_groups(anchors):
            gradient = projector.sums(own, width, sensitivity=sensitivity).gradient
            found.append((own.runs()[0], (gradient**2).sum(axis=1)))
        return self._sums(found) * on_host_if_concrete(problem.spread)[self.variable] ** 2

    def _sums(self, parts: list[tuple[np.ndarray, Numbers]]) -> Numbers:
        """Add up values by zone. Each part pairs an array of zones with an array of values."""
        if not parts:
            return np.zeros(self.zones, float_dtype())
        zones, values = zip(*parts, strict=True)
        if is_concrete(values):
            return np.bincount(np.concatenate(zones), np.concatenate(values), self.zones)
        return sum_into(np.concatenate(zones), jnp.concatenate(values), self.zones)

    def _pairs(
        self, system: ErrorSystem, first: _Chunk, second: _Chunk, wanted: np.ndarray | None
    ) -> Numbers:
        """The covariance of each weighted risk in `second` with the sum of those in `first`.

        Args:
            wanted: flags for the pairs that count, or None for those within a zone.
        """
        wanted = first.zone[:, None] == second.zone if wanted is None else wanted
        given = system.problem, first.errors, second.errors, first.terms[1:], second.terms[1:]
        options = self.variable, system.system.dimensions
        return on_host_if_concrete(_pair_sums(*given, wanted, *options, work=self._work(system)))

    def _work(self, source: ErrorSystem) -> int:
        return self.targets * (source.system.size + CHUNK)

    def _chunks(
        self, source: ErrorSystem, table: Zoned, blur: Numbers | None = None
    ) -> Iterator[_Chunk]:
        """Yield a table's errors and series in chunks of one size, whose padding has no weight."""
        (problem, system), size = source, CHUNK
        if not is_concrete(source, table):  # each chunk is then a part of one program
            size = -(-table.size // min(-(-table.size // _LEAST_TRACED), _MOST_TRACED))
        for start in range(0, table.size, size):
            rows = slice(start, start + size)
            own = pad(table.points[rows], size)
            if blur is not None and isinstance(system, Window):
                system = replace(system, blur=on_device(pad(blur[rows], size)))
            columns: Any  # None without a link, where it is not used
            places, columns = self.link.split(own) if self.link else (own, None)
            targets = (own if self.kriging.sites.design else places).T
            errors, *field = _errors(
                problem, system, targets, self.variable, work=self._work(source)
            )
            mean, variance = on_host_if_concrete(field)
            xp = namespace(mean, share := table.weights[rows])
            terms = xp.stack([mean, safe_sqrt(variance)])
            if self.link:
                nodes, hermite = NODES.astype(mean.dtype)[:, None], _HERMITE.astype(mean.dtype)
                mean = mean + self.link.shift(own, self.variable)
                risks = self.link.link(mean + nodes * terms[1], None, columns, self.variable)[0]
                terms = (hermite[:, :, None] * risks).sum(axis=1)
            terms *= xp.pad(share, (0, size - len(share)))
            yield _Chunk(errors, pad(table.zone[rows], size), terms)


@program("variable")
def _errors(
    problem: Standardised, system: Factorised, targets: Array, variable: int
) -> tuple[_Errors, Array, Array]:
    """The targets' errors, and the field's mean and variance there in the user's units."""
    (mean, variance), projection, gap = substitute(problem, system, variable, targets)
    blur = system.blur if isinstance(system, Window) else None
    errors = _Errors(targets, projection, gap, safe_sqrt(jnp.maximum(variance, 0)), blur)
    return errors, *problem.restore(variable, mean, variance)[:2]


@program("variable", "d")
def _correlation(
    problem: Standardised, first: _Errors, second: _Errors, variable: int, d: int
) -> Array:
    """The `(m, n)` correlations between the errors at two sets of targets with `d` coordinates."""
    model = problem.model
    if first.blur is None or second.blur is None:
        prior = problem.support.between_targets(model, first.targets, second.targets, d, variable)
    else:
        apart = lags(first.targets[:d], second.targets[:d])
        apart.insert(
            d - has_time(model.structures), safe_sqrt((first.blur[:, None] + second.blur) / 2)
        )
        prior = covariance_at(model, apart, model.sills[:, variable, variable])
    covariance = prior - first.projection.with_all(second.projection) + first.gap.T @ second.gap
    return divide(covariance, first.deviation[:, None] * second.deviation).clip(-1, 1)


@program("variable", "d")
def _pair_sums(
    problem: Standardised,
    first: _Errors,
    second: _Errors,
    left: Array,
    right: Array,
    wanted: Array,
    variable: int,
    d: int,
) -> Array:
    """Sum Mehler's series over the `wanted` pairs, for each of the `n` targets of `second`.

    Args:
        left, right: `(degree, m)` and `(degree, n)` weighted Hermite coefficients, from degree 1.
        wanted: `(m, n)` flags for the pairs that count.
    """
    correlation = jnp.where(wanted, _correlation(problem, first, second, variable, d), 0)

    def add(power: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
        return power * correlation, terms[0] @ power * terms[1]

    return jax.lax.scan(add, correlation, (left, right))[1].sum(axis=0)
