"""Sums of the covariances between targets' errors, which give a total's variance.

Two targets' errors in the field have the covariance `C - v' v + g' g`, in the solver's terms. A
risk is a function of the field, so its covariance is a series in the field's correlation, whose
coefficients are those of the function in Hermite polynomials (Mehler's formula).

With neighbourhoods the covariances are still those given all the data. Where those are too many
for one system, each target takes them from a window of the sites around it. With time, a temporal
main effect links the errors of all places, so a zone takes them from one system: its neighbours'.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from ..basics.arrays import (
    concrete,
    divide,
    is_concrete,
    namespace,
    on_host_if_concrete,
    safe_sqrt,
)
from ..model.support import OverBlocks
from ..results.distributions import NODES, WEIGHTS
from ..runtime.chunks import pad
from ..runtime.programs import program
from ..systems.solver import System, substitute
from ..systems.standardised import Standardised
from .estimation_error import Sensitivity, standard_gradient
from .kriging import Kriging, PointKriging
from .log_linear import LogLinear
from .method import Method

CHUNK = 256
_TERMS = 10
_ONE_SYSTEM, _CORE, _WINDOW = 3000, 128, 640  # values; and sites of each variable
_HERMITE = np.polynomial.hermite_e.hermevander(NODES, _TERMS).T * WEIGHTS
_HERMITE /= np.sqrt([math.factorial(n) for n in range(_TERMS + 1)])[:, None]

Part = tuple[Any, Any]  # points and their weights


class _Errors(NamedTuple):
    """The errors at `m` targets: their points, `v`, `g`, and standardised deviations."""

    targets: Array
    whitened: Array
    gap: Array
    deviation: Array


class ErrorSums:
    """Adds up each zone's variance, a block of targets at a time.

    Args:
        estimated: whether the model is calibrated. If one system holds all the values, and they are
            at points, each sum then has its own share of the model's error, in place of a map's.
    """

    def __init__(self, method: Method, variable: int, zones: int, estimated: bool = False) -> None:
        self.link = method if isinstance(method, LogLinear) else None
        kriging = self.link.field if self.link else method
        assert isinstance(kriging, Kriging)
        self.kriging, self.variable = kriging, variable
        # A mean that a link holds as known was estimated from the same data.
        ordinary = kriging.problem.ordinary or bool(self.link and self.link.estimates_mean)
        self.problem = replace(kriging.problem, ordinary=ordinary)
        self.pairs: list[Any] = [0.0] * zones
        self.means: list[Any] = [0.0] * zones
        self.whole = None
        self.timed = bool(kriging.sites.frame.clock)
        if kriging.whole is not None or kriging.sites.size <= (
            _WINDOW if self.timed else _ONE_SYSTEM
        ):
            self.whole = self._among(self.problem)
        self.sensitivity = None
        if estimated and self.whole and isinstance(kriging, PointKriging):
            self.sensitivity = Sensitivity.of(self.problem.model, self.whole[1], kriging.sites)
        self.gradients: dict[int, Any] = {}

    def add(self, zones: dict[int, tuple[Part, Part]]) -> None:
        """Add one block's pairs, given each zone's anchors and its targets in that block."""
        each = ((self.around(own[0][0]), {zone: own}) for zone, own in zones.items())
        for (problem, system), some in each if self.timed or self.whole else self._windows(zones):
            for zone, (anchors, members) in some.items():
                firsts = list(self._chunks(problem, system, *anchors))
                if self.sensitivity is not None and zone not in self.gradients:
                    self.gradients[zone] = sum(self._gradient(problem, system, *x) for x in firsts)
                for second, terms in self._chunks(problem, system, *members):
                    self.means[zone] += terms[0].sum()
                    work = len(members[0]) * len(firsts) * CHUNK
                    for first, own in firsts:
                        found = _pair_sum(
                            problem,
                            first,
                            second,
                            own[1:],
                            terms[1:],
                            self.variable,
                            len(system.points),
                            work=work,
                        )
                        self.pairs[zone] += on_host_if_concrete(found)

    def variances(self, totals: list[Any]) -> list[Any]:
        """The variances of these totals, each of which was summed from the method's own map."""
        blocks = (
            isinstance(self.problem.support, OverBlocks) and self.problem.support.of_exponential
        )
        found = []
        for zone, (total, pairs, mean) in enumerate(
            zip(totals, self.pairs, self.means, strict=True)
        ):
            variance = namespace(pairs).maximum(pairs, 0)
            if zone in self.gradients:
                inflation = on_host_if_concrete(self.problem.inflation)[self.variable]
                variance = (variance + 2 * (self.gradients[zone] ** 2).sum()) / inflation
            if self.whole and blocks:  # the series lacks the spread within a block
                variance *= divide(total, mean) ** 2
            elif (self.whole or self.timed) and self.kriging.whole is None:
                variance += (total - mean) ** 2  # neighbourhoods miss the best total
            found.append(variance)
        return found

    def around(self, points: Any) -> tuple[Standardised, System]:
        """The system of all the values, or with time of those that bear most on these points."""
        if self.whole:
            return self.whole
        search, p = self.kriging.search, len(self.problem.spread)  # type: ignore[attr-defined]
        most = int(np.clip(4 * len(points), _WINDOW, _ONE_SYSTEM // p))
        table = replace(self.problem.table, rows=search.around(concrete(points), most))
        return self._among(replace(self.problem, table=table))

    def correlation(self, points: Any) -> Array:
        """The `(m, m)` correlations of the field's errors, at a few thousand points at most."""
        problem, system = self.around(points)
        errors = _errors(problem, system, points.T, self.variable)[0]
        return _correlation(problem, errors, errors, self.variable, len(system.points))

    def _gradient(self, problem: Standardised, system: System, errors: _Errors, terms: Any) -> Any:
        """`standard_gradient` of these targets' weighted risks, times the root of the inflation.

        The first term of a risk's series is its slope in the field, times the field's deviation.
        """
        assert self.sensitivity is not None
        deviation = on_host_if_concrete(errors.deviation)
        given = self.sensitivity, problem, system, errors[:3], divide(terms[1], deviation)
        found = standard_gradient(*given, self.variable, work=CHUNK * len(system.live))
        return on_host_if_concrete(found)

    def _among(self, problem: Standardised) -> tuple[Standardised, System]:
        problem, system = self.kriging.among(problem)
        return replace(problem, table=None), system  # type: ignore[arg-type]

    def _chunks(
        self, problem: Standardised, system: System, points: Any, weights: Any
    ) -> Iterator[tuple[_Errors, Any]]:
        """Chunks of the targets' errors, with the weighted terms of their risks' series."""
        size = CHUNK if is_concrete(problem, system, points, weights) else len(points)
        for start in range(0, len(points), size):
            own = pad(points[start : start + size], size)
            places, columns = self.link.split(own) if self.link else (own, None)
            targets = (own if self.kriging.sites.design else places).T
            errors, *field = _errors(
                problem, system, targets, self.variable, work=len(points) * len(system.live)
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

    def _windows(
        self, zones: dict[int, tuple[Part, Part]]
    ) -> Iterator[tuple[tuple[Standardised, System], dict[int, tuple[Part, Part]]]]:
        """Each window's system, the anchors nearest to its centre, and the targets in it."""
        points, rows = (
            concrete(self.problem.table.points),
            [concrete(x) for x in self.problem.table.rows],
        )
        trees, d = [KDTree(points[x]) for x in rows], points.shape[1]
        densest = max(trees, key=lambda tree: tree.n)
        cores = np.array_split(
            densest.data[densest.indices], 2 ** math.ceil(math.log2(max(densest.n / _CORE, 1)))
        )
        centres = KDTree([core.mean(axis=0) for core in cores])
        owners = {
            zone: centres.query(concrete(anchors[0])[:, :d])[1]
            for zone, (anchors, _) in zones.items()
        }
        for core in np.unique(np.concatenate([[], *owners.values()])).astype(int):
            centre = centres.data[core]
            near = [tree.query(centre, np.arange(min(_WINDOW, tree.n)) + 1) for tree in trees]
            reach = near[self.variable][0][-1] if trees[self.variable].n > _WINDOW else np.inf
            some = {}
            for zone, (anchors, members) in zones.items():
                if (own := owners[zone] == core).any():
                    where = concrete(members[0])[:, :d]
                    inside = (np.linalg.norm(where - centre, axis=1) <= reach) | (
                        centres.query(where)[1] == core
                    )
                    if inside.any():
                        some[zone] = (
                            (anchors[0][own], anchors[1][own]),
                            (members[0][inside], members[1][inside]),
                        )
            if some:
                table = replace(
                    self.problem.table,
                    rows=tuple(x[np.sort(found[1])] for x, found in zip(rows, near, strict=True)),
                )
                yield self._among(replace(self.problem, table=table)), some


@program("variable")
def _errors(
    problem: Standardised, system: System, targets: Array, variable: int
) -> tuple[_Errors, Array, Array]:
    """The targets' errors, and the field's mean and variance there in the user's units."""
    (mean, variance), whitened, gap = substitute(problem, system, variable, targets)
    errors = _Errors(targets, whitened, gap, safe_sqrt(jnp.maximum(variance, 0)))
    return errors, *problem.restore(variable, mean, variance)[:2]


@program("variable", "d")
def _correlation(
    problem: Standardised, first: _Errors, second: _Errors, variable: int, d: int
) -> Array:
    prior = problem.support.between_targets(
        problem.model, first.targets, second.targets, d, variable
    )
    covariance = prior - first.whitened.T @ second.whitened + first.gap.T @ second.gap
    return divide(covariance, first.deviation[:, None] * second.deviation).clip(-1, 1)


@program("variable", "d")
def _pair_sum(
    problem: Standardised,
    first: _Errors,
    second: _Errors,
    left: Array,
    right: Array,
    variable: int,
    d: int,
) -> Array:
    correlation = _correlation(problem, first, second, variable, d)

    def add(power: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
        return power * correlation, terms[0] @ power @ terms[1]

    return jax.lax.scan(add, correlation, (left, right))[1].sum()
