"""Sums of the covariances between targets' errors, which give a total's variance.

Two targets' errors in the field have the covariance `C - c' K^-1 c + g' g`, in the solver's terms.
A risk is a function of the field, so its covariance is a series in the field's correlation, whose
coefficients are those of the function in Hermite polynomials (Mehler's formula).

With neighbourhoods the covariances are still those given all the data; see `error_systems`.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basics.arrays import (
    divide,
    is_concrete,
    namespace,
    on_device,
    on_host_if_concrete,
    safe_sqrt,
)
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
from .error_systems import ErrorSystem, Pairs, Part, Windows, error_systems
from .estimation_error import Sensitivity, standard_gradient

CHUNK = 256
_TERMS = 10
_HERMITE = np.polynomial.hermite_e.hermevander(NODES, _TERMS).T * WEIGHTS
_HERMITE /= np.sqrt([math.factorial(n) for n in range(_TERMS + 1)])[:, None]


class _Errors(NamedTuple):
    """The errors at `m` targets: their points, projection, `g`, and standardised deviations.

    Attributes:
        blur: `(m,)` spreads, if the targets stand for groups.
    """

    targets: Array
    projection: Projection
    gap: Array
    deviation: Array
    blur: Array | None


class ErrorSums:
    """Adds up each zone's variance, a block of targets at a time.

    Args:
        estimated: whether the model is calibrated. If one matrix has a row for each value, and they
            are at points, each sum then has its own share of the model's error, in place of a
            map's.
    """

    def __init__(self, method: Method, variable: int, zones: int, estimated: bool = False) -> None:
        self.link = method if isinstance(method, LogLinear) else None
        kriging = self.link.field if self.link else method
        assert isinstance(kriging, Kriging)
        self.kriging, self.variable = kriging, variable
        # A mean that a link holds as known was estimated from the same data.
        ordinary = kriging.problem.ordinary or bool(self.link and self.link.estimates_mean)
        self.problem = replace(kriging.problem, ordinary=ordinary)
        self.systems = error_systems(kriging, self.problem, variable)
        self.pairs: list[Any] = [0.0] * zones
        self.means: list[Any] = [0.0] * zones
        self.sensitivity = None
        whole = self.systems.whole if estimated and isinstance(kriging, PointKriging) else None
        if whole and isinstance(whole.system, System):
            self.sensitivity = Sensitivity.of(self.problem.model, whole.system, kriging.sites)
        self.gradients: dict[int, Any] = {}

    def add(self, zones: Pairs) -> None:
        """Add one block's pairs, given each zone's anchors and its targets in that block."""
        for system, some in self.systems.covering(zones):
            for zone, (anchors, members) in some.items():
                firsts = list(self._chunks(system, *anchors))
                if self.sensitivity is not None and zone not in self.gradients:
                    self.gradients[zone] = sum(self._gradient(system, *x) for x in firsts)
                work = len(members[0]) * len(firsts) * CHUNK
                for second in self._chunks(system, *members):
                    self.means[zone] += second[1][0].sum()
                    self.pairs[zone] += sum(
                        self._pairs(system, x, second, None, work) for x in firsts
                    )

    def add_distant(self, zones: dict[int, Part]) -> None:
        """Add the pairs of each zone's anchors that lie outside each other's windows, if any."""
        if not isinstance(windows := self.systems, Windows):
            return
        for zone, (points, weights) in zones.items():
            if not (apart := windows.apart(points)).any():
                continue
            system, points, blur = windows.coarse(points)
            chunks, work = list(self._chunks(system, points, weights, blur)), apart.size
            size = len(chunks[0][0].deviation)
            apart = np.pad(apart, (0, len(chunks) * size - len(apart)))
            apart = apart.reshape(len(chunks), size, -1, size).swapaxes(1, 2)
            for i, j in np.argwhere(apart.any(axis=(2, 3))):
                self.pairs[zone] += self._pairs(system, chunks[i], chunks[j], apart[i, j], work)

    def variances(self, totals: list[Any]) -> list[Any]:
        """The variances of these totals, each of which was summed from the method's own map."""
        support, found = self.problem.support, []
        blocks = isinstance(support, OverBlocks) and support.of_exponential
        for zone, (total, pairs, mean) in enumerate(
            zip(totals, self.pairs, self.means, strict=True)
        ):
            variance = namespace(pairs).maximum(pairs, 0)
            if zone in self.gradients:
                inflation = on_host_if_concrete(self.problem.inflation)[self.variable]
                variance = (variance + 2 * (self.gradients[zone] ** 2).sum()) / inflation
            if self.systems.whole and blocks:  # the series lacks the spread within a block
                variance *= divide(total, mean) ** 2
            elif not isinstance(self.systems, Windows) and self.kriging.whole is None:
                variance += (total - mean) ** 2  # neighbourhoods miss the best total
            found.append(variance)
        return found

    def correlation(self, points: Any) -> Array:
        """The `(m, m)` correlations of the field's errors, at a few thousand points at most."""
        problem, system = self.systems.around(points)
        require_memory(
            3 * system.size * len(points) * points.dtype.itemsize,
            f"the errors of {len(points):,} targets",
            "draw for a shorter run of times",
        )
        errors = _errors(problem, system, points.T, self.variable)[0]
        return _correlation(problem, errors, errors, self.variable, system.dimensions)

    def _pairs(
        self,
        system: ErrorSystem,
        first: tuple[_Errors, Any],
        second: tuple[_Errors, Any],
        wanted: np.ndarray | None,
        work: float,
    ) -> Any:
        """The sum of the covariances of two chunks' weighted risks, over any `wanted` pairs."""
        given = system.problem, first[0], second[0], first[1][1:], second[1][1:], wanted
        found = _pair_sum(*given, self.variable, system.system.dimensions, work=work)
        return on_host_if_concrete(found)

    def _gradient(self, system: ErrorSystem, errors: _Errors, terms: Any) -> Any:
        """`standard_gradient` of these targets' weighted risks, times the root of the inflation.

        The first term of a risk's series is its slope in the field, times the field's deviation.
        """
        assert self.sensitivity is not None
        slopes = divide(terms[1], on_host_if_concrete(errors.deviation))
        targets = errors.targets, errors.projection.left[0], errors.gap
        given = self.sensitivity, *system, targets, slopes, self.variable
        return on_host_if_concrete(standard_gradient(*given, work=CHUNK * system.system.size))

    def _chunks(
        self, source: ErrorSystem, points: Any, weights: Any, blur: Any = None
    ) -> Iterator[tuple[_Errors, Any]]:
        """Chunks of the targets' errors, with the weighted terms of their risks' series."""
        problem, system = source
        size = CHUNK if is_concrete(source, points, weights) else len(points)
        for start in range(0, len(points), size):
            own = pad(points[start : start + size], size)
            if blur is not None and isinstance(system, Window):
                system = replace(system, blur=on_device(pad(blur[start : start + size], size)))
            places, columns = self.link.split(own) if self.link else (own, None)
            targets = (own if self.kriging.sites.design else places).T
            errors, *field = _errors(
                problem, system, targets, self.variable, work=len(points) * system.size
            )
            mean, variance = on_host_if_concrete(field)
            xp = namespace(mean, weights)
            terms = xp.stack([mean, safe_sqrt(variance)])
            if self.link:
                nodes, hermite = NODES.astype(mean.dtype)[:, None], _HERMITE.astype(mean.dtype)
                risks = self.link.link(mean + nodes * terms[1], None, columns, self.variable)[0]
                terms = (hermite[:, :, None] * risks).sum(axis=1)
            share = weights[start : start + size]
            yield errors, terms * xp.pad(share, (0, size - len(share)))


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
def _pair_sum(
    problem: Standardised,
    first: _Errors,
    second: _Errors,
    left: Array,
    right: Array,
    wanted: Array | None,
    variable: int,
    d: int,
) -> Array:
    correlation = _correlation(problem, first, second, variable, d)
    correlation = correlation if wanted is None else correlation * wanted

    def add(power: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
        return power * correlation, terms[0] @ power @ terms[1]

    return jax.lax.scan(add, correlation, (left, right))[1].sum()
