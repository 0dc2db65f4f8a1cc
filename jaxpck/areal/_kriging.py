"""Kriging from values by area, at points and for other areas."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from .._core.basics.aliases import Numbers, PyTree
from .._core.basics.arrays import (
    concrete,
    float_dtype,
    is_concrete,
    is_eager,
    known,
    numpy_for,
    power_of_two,
)
from .._core.covariates.design import Design
from .._core.covariates.encoding import CovariatesLike
from .._core.data.base import CoordinatesLike
from .._core.methods.engines import surface_engine
from .._core.methods.from_nearest import held_out_near
from .._core.methods.in_tiles import in_tiles
from .._core.methods.kriging import Kriging
from .._core.model.support import AtPoints
from .._core.neighborhoods.neighbors import Nearest
from .._core.neighborhoods.search import Search
from .._core.rasters.raster import Raster
from .._core.results.streaming import Engine, Evaluated, Request
from .._core.results.targets import Targets
from .._core.results.validation import HeldOut
from .._core.runtime.chunks import DEFAULT_MEMORY, pad
from .._core.solvers.dense import Nodes
from .._core.space.crs import has_polygons, reproject
from .._core.space.grid import Grid, TargetsLike
from .._core.systems.hold_out import hold_out
from .._core.systems.solver import System
from .._core.systems.standardised import Standardised
from .._core.tiling.layout import Sources
from .._wording import Either, Message
from ._areas import Areas
from ._averages import between, bytes_per_point, for_pairs, within
from ._support import Support
from ._systems import (
    FromAreas,
    PointSurface,
    factorize_areas,
    factorize_some,
    solve_areas,
    solve_near,
)


@dataclass(frozen=True)
class AreaTargets(Targets):
    """Areas as prediction targets. `source` holds their centres of population.

    In place of coordinates, `points` gives each area's number, followed by any drift terms.
    """

    areas: Any = None

    def points(self, block: slice) -> tuple[Numbers, None]:
        numbers = np.arange(len(self.areas), dtype=float_dtype())[block, None]
        return (
            numbers if self.terms is None else _with_drift(numbers, self.columns(block, None))
        ), None

    def with_columns(
        self, argument: str, design: Design | None, value: CovariatesLike | None
    ) -> Targets:
        given = value.values() if isinstance(value, Mapping) else [value]
        if any(isinstance(x, Raster) for x in given):
            raise ValueError("for areas, give a raster's means over them: raster.at(shapes)")
        return super().with_columns(argument, design, value)

    def shown(self, given: Support) -> CoordinatesLike:
        """The shapes that show the areas on a map: polygons, or each one's most populous point."""
        if given.shapes is not None:
            return given.shapes
        order = np.argsort(-given.population, kind="stable")
        chosen = order[np.unique(given.area[order], return_index=True)[1]]
        return reproject(given.coords[chosen], given.crs, self.frame.crs)

    def identity(self) -> PyTree:
        return self.areas.points, self.areas.weights, self.areas.sizes, super().identity()

    def lie_far_from(self, sites: np.ndarray) -> bool:
        coords = self.source + self.frame.origin  # the centres are already points of the frame
        return Targets(coords, replace(self.frame, crs=None), None).lie_far_from(sites)


def _with_drift(places: Numbers, drift: Numbers) -> Any:
    """Targets as the solver takes them: a row of each one's place and then its drift terms."""
    return numpy_for(places, drift).concatenate([places, drift], axis=1)


def _numbers(request: Request, points: Any) -> np.ndarray:
    """The numbers of the areas in a block of targets. A traced request has all in one block."""
    return points[:, 0].astype(int) if request.eager else np.arange(len(points))


class ByArea(Kriging):
    """Kriging from values that are population-weighted means over `areas`."""

    support: Support = eqx.field(static=True)
    areas: Areas = eqx.field(static=True)

    def targets(self, targets: TargetsLike) -> Targets:
        if has_polygons(targets):
            remedy = Either(
                "pass a Support, such as Support.from_polygons(shapes)", "give --support"
            )
            raise ValueError(
                Message("to predict for polygons, say where their people live: {}", remedy)
            )
        if not isinstance(targets, Support):
            return super().targets(targets)
        frame = jax.tree.map(concrete, self.sites.frame)
        areas = self.areas if targets is self.support else Areas.of(targets, frame)
        return AreaTargets(areas.centres, frame, None, areas=areas)

    @property
    def nodes(self) -> Nodes | None:
        return self.areas.nodes

    def among(self, problem: Standardised) -> tuple[Standardised, System]:
        if not isinstance(system := self.whole, System):
            _, system, support = factorize_some(problem, self.areas)
        else:
            support = FromAreas(self.areas.pieces, problem.table.stacked()[0], len(self.areas))
        return replace(problem, support=support), system

    def own_targets(self) -> Support:
        return self.support

    def identity(self) -> PyTree:
        return super().identity(), self.areas.points, self.areas.weights


class FromAllAreas(ByArea):
    """Areal kriging from all the areas, through one factorised system.

    Attributes:
        correlations: `(k, n, n)` mean correlations between the areas, for each structure.
        system: the factorised kriging system of all the values.
    """

    correlations: Array
    system: System

    @property
    def whole(self) -> System:
        return self.system

    def without_drift(self) -> "FromAllAreas":
        if self.problem.table.drift is None:
            return self
        problem = self.problem.without_drift()
        system = factorize_areas(problem, self.correlations, problem.table.stacked()[0])[1]
        return replace(self, problem=problem, system=system)

    def engine(self, request: Request) -> Engine:
        structures, count = self.problem.model.structures, len(self.system.live)
        if not isinstance(request.targets, AreaTargets):
            return self._at_points(bytes_per_point(structures, self.areas) + 24 * count, request)
        areas = request.targets.areas

        def evaluate(points: Numbers) -> Evaluated:
            rows = _numbers(request, points)
            if areas is self.areas:
                reach, own = self.correlations[:, :, rows], self.correlations[:, rows, rows]
            else:
                some = areas.take(rows)
                reach = between(structures, self.areas, some, request.memory)
                own = within(structures, some)
            targets = _with_drift(areas.centres[rows], points[:, 1:])
            return solve_areas(
                self.problem,
                self.system,
                targets,
                reach,
                own,
                variable=request.variable,
                work=reach.size,
            )

        return Engine(evaluate, int(request.memory) // (64 * len(structures) * count) + 1)

    def _at_points(self, item_bytes: int, request: Request) -> Engine:
        """The area-to-point engine: tile by tile if a grid allows it, and otherwise dense."""
        rows = [known(x) for x in self.sites.rows]
        if isinstance(request.targets.source, Grid) and all(x is not None for x in rows):
            own = self.areas.take(np.concatenate(rows))  # type: ignore[arg-type]
            slots = own.owner.astype(np.int32)
            sources = Sources(own.points.T, len(slots), slots, own.weights, AtPoints())
            if tiled := in_tiles(*self.among(self.problem), sources, item_bytes, request):
                return tiled
        parts = self.areas.pieces, request.variable, request.variance
        return surface_engine(PointSurface(self.problem, self.system, *parts), item_bytes, request)

    def hold_out_pools(self, variable: int, folds: Any) -> HeldOut:
        return hold_out(self.problem, self.system, variable, folds)


class FromNearestAreas(ByArea):
    """Areal kriging of each target from the areas whose centres of population are nearest."""

    search: Search = eqx.field(static=True)

    @property
    def neighbors(self) -> Nearest:
        return self.search.nearest

    def engine(self, request: Request) -> Engine:
        if not isinstance(request.targets, AreaTargets):
            return self._at_points(request)
        areas = request.targets.areas

        def evaluate(points: Numbers) -> Evaluated:
            places = areas.centres[rows := _numbers(request, points)]
            sets, targets = self.search.own_sets(places), _with_drift(places, points[:, 1:])
            return self._solve(sets, targets, areas, rows, request.variable)[0]

        return Engine(evaluate, self._block(request.memory))

    def _at_points(self, request: Request) -> Engine:
        """The area-to-point engine, which treats each target as an area of one point."""
        # For the search, a target is moved by the offset from its nearest support point to the
        # centre of that point's area. An area's points then share the area's neighbourhood, so
        # their predictions average to the area's.
        own = self.areas.take(self.search.rows[request.variable])
        tree, d = KDTree(own.points, balanced_tree=False), own.points.shape[1]

        def evaluate(given: Any) -> Evaluated:
            points = (
                given[:, :d] if is_concrete(given) else request.targets.on_host(self.search.frame)
            )
            nearest = tree.query(points)[1]
            places = own.centres[own.owner[nearest]] + (points - own.points[nearest])
            areas = Areas.single(pad(points, max(power_of_two(len(points)), 32)))
            sets, targets = self.search.own_sets(places), _with_drift(places, given[:, d:])
            return self._solve(sets, targets, areas, np.arange(len(points)), request.variable)[0]

        return Engine(evaluate, self._block(request.memory))

    def hold_out_pools(self, variable: int, folds: Any) -> HeldOut:
        search, step, drift = self.search, self._block(DEFAULT_MEMORY), self.sites.drift
        rows, sets = search.held_out_sets(variable, folds)
        places = (search.points if drift is None else _with_drift(search.points, drift))[rows]
        parts = [
            self._solve([sets[part]], places[part], self.areas, rows[part], variable, True)
            for part in (slice(k, k + step) for k in range(0, len(rows), step))
        ]
        block, weights = jax.tree.map(lambda *x: jnp.concatenate(x), *parts)
        return held_out_near(self.problem, block, weights, sets, search.sizes, variable)

    def _block(self, memory: float) -> int:
        """The number of targets to solve at once within about `memory` bytes."""
        return power_of_two(int(memory) // (128 * sum(self.search.sizes) ** 2) + 1)

    def _solve(
        self,
        parts: list[np.ndarray],
        places: np.ndarray,
        targets: Areas,
        rows: np.ndarray,
        variable: int,
        with_weights: bool = False,
    ) -> tuple[Evaluated, Numbers | None]:
        """Predict the areas `targets[rows]`, each from its own neighbourhood.

        Args:
            parts: blocks of columns which together list each target's neighbours, as rows of the
                data. They are sorted, unless the weights are wanted, so that more neighbourhoods
                are equal and share a factorisation.
            places: each target's location, followed by any drift terms.

        Returns:
            The predictions, and the kriging weights if `with_weights`.
        """
        count, n, structures = len(rows), len(self.areas), self.problem.model.structures
        sets = np.concatenate(parts if with_weights else [np.sort(x) for x in parts], axis=1)
        sets, places, rows = (pad(x, max(power_of_two(count), 32)) for x in (sets, places, rows))
        distinct, owner = np.unique(sets, axis=0, return_inverse=True)
        distinct = pad(distinct, min(4 ** -(-(len(distinct) - 1).bit_length() // 2), len(sets)))
        live = np.maximum(distinct, 0).astype(np.int64)
        low, high = (end(live[:, :, None], live[:, None]) for end in (np.minimum, np.maximum))
        keys, pairs = np.unique(low * n + high, return_inverse=True)
        among = for_pairs(structures, self.areas, keys // n, self.areas, keys % n)
        reach = for_pairs(
            structures,
            self.areas,
            np.maximum(sets, 0).ravel(),
            targets,
            rows.repeat(sets.shape[1]),
        )
        own: Any = np.ones((len(structures), len(rows)), float_dtype())
        if targets.width > 1:
            own = for_pairs(structures, targets, rows, targets, rows)[:, : len(rows)]
        found = solve_near(
            self.problem,
            (distinct, among, pairs.reshape(low.shape).astype(np.int32)),
            (owner.ravel().astype(np.int32), places, reach, own),
            sizes=self.search.sizes,
            variable=variable,
            radius=self.search.nearest.radius,
            with_weights=with_weights,
        )
        return jax.tree.map(lambda x: (np.asarray(x) if is_eager(x) else x)[:count], found)
