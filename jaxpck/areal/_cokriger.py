"""Predictions at points and for areas, from counts by area."""

import abc
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from .._core.arrays import concrete, float_dtype, is_eager, power_of_two
from .._core.chunks import DEFAULT_MEMORY, pad
from .._core.crs import has_polygons, reproject
from .._core.data import Data
from .._core.global_cokriger import surface_engine
from .._core.hold_out import hold_out
from .._core.lmc import LMC
from .._core.local_cokriger import held_out_near
from .._core.prediction import Prediction
from .._core.predictor import Predictor
from .._core.problem import Problem
from .._core.search import Search
from .._core.solver import System
from .._core.streaming import Block, Engine, Request
from .._core.targets import Targets
from .._core.validation import HeldOut
from ._areas import Areas
from ._averages import between, bytes_per_point, for_pairs, within
from ._support import Support
from ._systems import PointSurface, solve_areas, solve_near


@dataclass(frozen=True)
class _AreaTargets(Targets):
    """Areas as targets. A block's "points" are the areas' numbers."""

    areas: Any = None

    def points(self, block: slice) -> tuple[Any, None]:
        return np.arange(len(self.areas))[block, None], None

    def identity(self) -> Any:
        return self.areas.points, self.areas.weights, self.areas.sizes

    def lie_far_from(self, sites: np.ndarray) -> bool:
        coords = self.source + self.frame.origin  # the centres are already points of the frame
        return Targets(coords, replace(self.frame, crs=None), None).lie_far_from(sites)


class ArealCokriger(Predictor):
    """A point-scale model conditioned on counts by area. Make one with `fit` or `condition`.

    The targets of `predict` and `stream` are points, a `Grid`, or the areas of a `Support`.
    Its own `support` gives the smoothed rates.

    Attributes:
        model: the `LMC` of the risk at points.
        data: the `Counts` or `Measurements`.
        status: a `Status` code.
        support: the `Support`.
    """

    model: LMC
    data: Data
    status: Array
    _problem: Problem
    support: Support = eqx.field(static=True)
    _areas: Areas = eqx.field(static=True)

    @abc.abstractmethod
    def _at_points(self, request: Request) -> Engine:
        """Prepare for points."""

    @abc.abstractmethod
    def _for_areas(self, request: Request, areas: Areas) -> Engine:
        """Prepare for these areas, which come as their numbers."""

    def _engine(self, request: Request) -> Engine:
        if isinstance(request.targets, _AreaTargets):
            return self._for_areas(request, request.targets.areas)
        return self._at_points(request)

    def _identity(self) -> Any:
        return self.model, self.data, self._problem.means, self._areas.points, self._areas.weights

    def _own_targets(self) -> Any:
        return self.support

    def _targets(self, targets: Any, terms: Any = None) -> Targets:
        if has_polygons(targets):
            raise ValueError(
                "to predict for polygons, say where their people live: pass a Support, such as "
                "Support.from_polygons(shapes)"
            )
        if not isinstance(targets, Support):
            return super()._targets(targets)
        frame = jax.tree.map(concrete, self.data._sites.frame)
        areas = self._areas if targets is self.support else Areas.of(targets, frame)
        return _AreaTargets(areas.centres, frame, None, areas=areas)

    def _predict(self, request: Request, targets: Any) -> Prediction:
        if isinstance(targets, Support):
            targets = (
                _first_points(targets, self.data.crs) if targets.shapes is None else targets.shapes
            )
        return super()._predict(request, targets)

    def __repr__(self) -> str:
        return f"Areal cokriger of {self.data!r}, on {self.support!r}\nAt points: {self.model!r}"


def _first_points(support: Support, crs: str | None) -> np.ndarray:
    """The most populous point of each area, to stand for it on a map."""
    order = np.argsort(-support.population, kind="stable")
    chosen = order[np.unique(support.area[order], return_index=True)[1]]
    return reproject(support.coords[chosen], support.crs, crs)


class GlobalArealCokriger(ArealCokriger):
    """From all the areas."""

    _correlations: Array
    _system: System

    __repr__ = ArealCokriger.__repr__

    def _at_points(self, request: Request) -> Engine:
        areas, system = self._areas, self._system
        surface = PointSurface(
            self._problem, system, areas.pieces, request.variable, request.variance
        )
        size = bytes_per_point(self.model.structures, areas) + 24 * len(system.live)
        return surface_engine(surface, size, request)

    def _for_areas(self, request: Request, areas: Areas) -> Engine:
        structures = self.model.structures

        def evaluate(numbers: np.ndarray) -> Block:
            rows = numbers[:, 0]
            if areas is self._areas:
                reach, own = self._correlations[:, :, rows], self._correlations[:, rows, rows]
            else:
                some = areas.take(rows)
                reach, own = (
                    between(structures, self._areas, some, request.memory),
                    within(structures, some),
                )
            return solve_areas(self._problem, self._system, reach, own, variable=request.variable)

        return Engine(
            evaluate, int(request.memory) // (64 * len(structures) * len(self._system.live)) + 1
        )

    def _hold_out(self, variable: int, folds: np.ndarray) -> HeldOut:
        return hold_out(self._problem, self._system, variable, folds)


class LocalArealCokriger(ArealCokriger):
    """From the areas whose centres of population are nearest."""

    _search: Search = eqx.field(static=True)

    def __repr__(self) -> str:
        return f"{ArealCokriger.__repr__(self)}\n{self._search.nearest!r}"

    def _identity(self) -> Any:
        return super()._identity(), self._search.nearest

    def _at_points(self, request: Request) -> Engine:
        # A point is searched from as if its nearest support point were at its area's centre.
        # An area's people then share the area's neighbourhood, which keeps the two coherent.
        own = self._areas.take(self._search.indexes[request.variable].rows[:-1])
        tree = KDTree(own.points, balanced_tree=False)

        def evaluate(points: Any) -> Block:
            points = concrete(points)
            nearest = tree.query(points)[1]
            places = own.centres[own.owner[nearest]] + (points - own.points[nearest])
            size = max(power_of_two(len(points)), 32)
            targets, rows = Areas.single(pad(points, size)), np.arange(len(points))
            return self._solve(
                self._search.own_sets(places), places, targets, rows, request.variable
            )[0]

        return Engine(evaluate, self._block(request.memory))

    def _for_areas(self, request: Request, areas: Areas) -> Engine:
        def evaluate(numbers: np.ndarray) -> Block:
            places = areas.centres[rows := numbers[:, 0]]
            return self._solve(
                self._search.own_sets(places), places, areas, rows, request.variable
            )[0]

        return Engine(evaluate, self._block(request.memory))

    def _hold_out(self, variable: int, folds: np.ndarray) -> HeldOut:
        search, step = self._search, self._block(DEFAULT_MEMORY)
        rows, sets = search.held_out_sets(variable, folds)
        parts = [
            self._solve(
                [sets[k : k + step]], search.points[some], self._areas, some, variable, True
            )
            for k in range(0, len(rows), step)
            for some in [rows[k : k + step]]
        ]
        block, weights = jax.tree.map(lambda *x: jnp.concatenate(x), *parts)
        return held_out_near(self._problem, block, weights, sets, search.sizes, variable)

    def _block(self, memory: float) -> int:
        return power_of_two(int(memory) // (128 * sum(self._search.sizes) ** 2) + 1)

    def _solve(
        self,
        parts: list[np.ndarray],
        places: np.ndarray,
        targets: Areas,
        rows: np.ndarray,
        variable: int,
        with_weights: bool = False,
    ) -> tuple[Block, Any]:
        """`targets[rows]`, each from its set of rows. Sorted sets are more often equal."""
        count, n, structures = len(rows), len(self._areas), self.model.structures
        sets = np.concatenate(parts if with_weights else [np.sort(x) for x in parts], axis=1)
        sets, places, rows = (pad(x, max(power_of_two(count), 32)) for x in (sets, places, rows))
        distinct, owner = np.unique(sets, axis=0, return_inverse=True)
        distinct = pad(distinct, min(4 ** -(-(len(distinct) - 1).bit_length() // 2), len(sets)))
        live = np.maximum(distinct, 0).astype(np.int64)
        low, high = (end(live[:, :, None], live[:, None]) for end in (np.minimum, np.maximum))
        keys, pairs = np.unique(low * n + high, return_inverse=True)
        among = for_pairs(structures, self._areas, keys // n, self._areas, keys % n)
        reach = for_pairs(
            structures,
            self._areas,
            np.maximum(sets, 0).ravel(),
            targets,
            rows.repeat(sets.shape[1]),
        )
        own: Any = np.ones((len(structures), len(rows)), float_dtype())
        if targets.width > 1:
            own = for_pairs(structures, targets, rows, targets, rows)[:, : len(rows)]
        found = solve_near(
            self._problem,
            (distinct, among, pairs.reshape(low.shape).astype(np.int32)),
            (owner.ravel().astype(np.int32), places, reach, own),
            sizes=self._search.sizes,
            variable=variable,
            radius=self._search.nearest.radius,
            with_weights=with_weights,
        )
        return jax.tree.map(lambda x: (np.asarray(x) if is_eager(x) else x)[:count], found)
