"""Cokriging from near sites singly and distant ones as group means, which `far=True` selects.

The targets of one *tile* (`distant/tiles`) share a system, and the means of overlapping tiles are
blended. A *cut* (`distant/tree`) lists that system's *series*, each of which is one variable at a
single place or its mean over a group. These tiles are not those of `tiling`.
"""

from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._limits import require_filter
from ..basics.aliases import Numbers
from ..basics.arrays import (
    concrete,
    diagonal,
    epsilon,
    is_concrete,
    is_eager,
    known,
    namespace,
    on_host_if_concrete,
    power_of_two,
)
from ..basics.status import Status, first_failure
from ..data.base import Data, sites_of
from ..data.observations import sum_into
from ..data.sites import Sites
from ..distant.atlas import Atlas
from ..distant.grouped import Grouped
from ..distant.pieces import TilePieces
from ..distant.tree import Boxes, Cut
from ..model.lmc import LMC
from ..neighborhoods.neighbors import Nearest
from ..results.streaming import Engine, Evaluated, Request
from ..results.summary import Means
from ..results.validation import Folds, HeldOut
from ..runtime.chunks import DEFAULT_MEMORY, in_chunks, in_parallel_calls
from ..runtime.devices import local_mesh, on_cpu, replicate
from ..runtime.linalg import eigh
from ..runtime.programs import light
from ..solvers.choice import Filterable, Markovian, markovian
from ..space.grid import Grid
from ..systems.in_groups import TileSystems, evaluate_pieces, smoother_of, withheld_in_tiles
from ..systems.panel_hold_out import Withheld, hold_out_folds
from ..systems.smoother import Coefficients, Smoother, segment_count, segments_of
from ..systems.standardised import Standardised, standardise
from .engines import take
from .kriging import PointKriging

_BLOCK = 2**18  # targets; a tile that two blocks share is factorised for each
_MOST_TRACED_PAIRS = 2**26
_TRACED = (
    "with far=True, traced targets are tried in every tile, and {:,} of them in {:,} tiles are too "
    "many: close over their coordinates, or use a Grid"
)


class FromGroups(PointKriging):
    """Kriging in which every value takes part, the distant ones through the means of groups.

    Attributes:
        atlas: the host's plan of the places, their tree and the tiles.
        grouped: the group means, from which the solver of any cut is built.
        coefficients: the coefficients of the means, estimated from all the values.
    """

    nearest: Nearest = eqx.field(static=True)
    atlas: Atlas = eqx.field(static=True)
    grouped: Grouped
    coefficients: Coefficients

    @staticmethod
    def of(
        sites: Sites, problem: Standardised, nearest: Nearest, atlas: Atlas | None = None
    ) -> "FromGroups":
        """Form the group means, and estimate the coefficients of the mean.

        No tile's system is factorised until its targets are known.
        """
        atlas = atlas or Atlas.of(sites, nearest.k)
        grouped = _grouped(atlas, problem)
        products = (
            grouped.products(atlas) if problem.ordinary else 0 * on_host_if_concrete(grouped.within)
        )
        status, coefficients = _estimate_means(problem, products)
        return FromGroups(sites, status, problem, nearest, atlas, grouped, coefficients)

    @property
    def neighbors(self) -> Nearest:
        return self.nearest

    @property
    def shares_means(self) -> bool:
        return True

    def overall_means(self) -> Means:
        return (
            self.means_of(*self.coefficients) if self.problem.ordinary else super().overall_means()
        )

    def without_drift(self) -> "FromGroups":
        return (
            self
            if self.problem.table.drift is None
            else self._with_problem(self.problem.without_drift())
        )

    def with_values(self, values: Array) -> "FromGroups":
        return self._with_problem(self.problem.with_values(values))

    def again(self, model: LMC, data: Data) -> "FromGroups":
        problem = standardise(model, data, self.problem.means)
        return FromGroups.of(sites_of(data), problem, self.nearest, self.atlas)

    def cut_around(self, low: np.ndarray, high: np.ndarray, series: int) -> Cut:
        """The cut of at most `series` series that best serves a box, given in the atlas's axes."""
        tree = self.atlas.tree
        cut = tree.cut(Boxes(low[None], high[None], np.zeros(1)), min(series, tree.values))
        return Cut(cut.nodes[0], cut.variables[0])

    def smoother(self, cut: Cut) -> Smoother:
        """The factorised system of one cut, such as `cut_around` returns."""
        return smoother_of(self._systems, cut, **self.grouped.cost(40, len(cut.nodes)))

    def engine(self, request: Request) -> Engine:
        variable, variance = request.variable, request.variance or self.problem.model.exponentiated
        lowered = known(self.problem.lowering)
        variance = variance or lowered is None or bool(lowered.any())
        kind = "moments" if variance else "mean"

        def evaluate(points: Numbers) -> Evaluated:
            (mean, spread), status = self._blended(points, request, kind)
            problem = on_host_if_concrete(self.problem.without_table())
            mean, spread, wild = problem.restore(variable, mean, spread if variance else None)
            return Evaluated(mean, spread, namespace(wild, status).where(status == 0, wild, status))

        return Engine(evaluate, _BLOCK if not self.sites.frame.clock else _BLOCK // 2)

    def error_covariance(self, points: Numbers) -> Array:
        request = self.request_at(points, 0, is_eager(self, points))
        return jnp.asarray(self._blended(points, request, "covariance")[0][1])

    def hold_out_pools(self, variable: int, folds: Folds) -> HeldOut:
        atlas, rows = self.atlas, concrete(self.sites.rows[variable])
        positions = atlas.tiles.positions(atlas.places)
        tiles, places = atlas.tiles.pairs(positions)
        owned = atlas.tiles.weights(tiles, positions[places])[1]
        cost = self.grouped.cost(len(atlas.tiles.halves), atlas.series)
        tile_of = sum_into(places[owned], tiles[owned], len(positions))

        def predict(problem: Standardised, hidden: np.ndarray | None) -> tuple[Withheld, Array]:
            own = rows if hidden is None else np.flatnonzero(hidden)
            tiles, owner = np.unique(tile_of[atlas.place_of[own]], return_inverse=True)
            cut = atlas.tree.cut(atlas.tiles.boxes(tiles), atlas.series)
            systems = self._systems._replace(grouped=_grouped(atlas, problem))
            batch = systems.grouped.batch(atlas.series, len(tiles), DEFAULT_MEMORY / 2)
            call = partial(withheld_in_tiles, systems, singly=hidden is None, **cost)
            chunks = jax.tree.map(partial(in_chunks, size=batch), cut)
            found = in_parallel_calls(call, chunks, is_eager(self))
            slots = owner, atlas.step_of[own], atlas.series_of(cut, owner, own, variable)
            given = problem, self.coefficients, atlas.first, found, slots, own
            return _at_rows(*given, variable), self.status

        return hold_out_folds(self.problem, self.sites, variable, folds, predict)

    @property
    def _systems(self) -> TileSystems:
        return TileSystems(self.problem.without_table(), self.grouped, self.coefficients)

    def _with_problem(self, problem: Standardised) -> "FromGroups":
        return FromGroups.of(self.sites, problem, self.nearest, self.atlas)

    def _blended(
        self, points: Numbers, request: Request, kind: str
    ) -> tuple[tuple[Array, Array], Numbers]:
        """Predict at `(m, d)` points from every tile that serves them, and blend the results.

        Args:
            kind: "moments", "mean" or "covariance"; see `evaluate_pieces`.

        Returns:
            The standardised mean, weighted over the tiles, paired with the variance from the tile
            that holds the point; and a status.
        """
        atlas, count = self.atlas, len(points)
        positions, placed = (
            atlas.tiles.positions(atlas.planar(points)),
            self._placed(points, request),
        )
        if placed is None:
            tiles, members = self._every_pair(count)
            weights, owned = atlas.tiles.weights(tiles, positions[members])
            full, segments = np.ones(len(tiles), bool), None
        else:
            on_lattice = atlas.tiles.positions(atlas.planar(placed))
            tiles, members = atlas.tiles.pairs(on_lattice)
            weights, owned = atlas.tiles.weights(tiles, on_lattice[members])
            if not isinstance(positions, np.ndarray):  # for the derivatives in the targets
                weights = atlas.tiles.weights(tiles, positions[members])[0]
            full, segments = owned, self._segments(placed, members)
        timed = bool(self.sites.frame.clock)
        full = full | timed | (not on_cpu())  # only a CPU, and only in space, gains by skipping
        pieces = TilePieces.of(
            tiles, members, full, segments, *self._shape(request, placed is None)
        )
        found = self._in_pieces(pieces, points, request, kind, segments is None)
        mean, variance, status = (x.reshape(-1, *x.shape[4:])[pieces.position] for x in found)
        xp, weights = namespace(mean, weights), weights.astype(mean.dtype)
        mean = sum_into(members, weights * mean, count) / sum_into(members, weights, count)
        variance = sum_into(members, xp.where(owned, variance.T, 0).T, count)
        return (mean, variance), status.max() + np.zeros(count, np.int8)

    def _placed(self, points: Numbers, request: Request) -> np.ndarray | None:
        """The points as a NumPy array, or None if the targets' coordinates or times are traced.

        If only the frame is traced, they are worked out again with the atlas's concrete copy of it.
        """
        if (found := known(points)) is not None:
            return found
        targets = request.targets
        given = [
            x
            for x in (None if isinstance(targets.source, Grid) else targets.source, targets.time)
            if x is not None
        ]
        if any(known(x) is None for x in given):
            return None
        frame = targets.frame if is_concrete(targets.frame) else self.atlas.frame
        return targets.on_host(frame)

    def _every_pair(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Pair every tile with each of `count` traced targets, whose own tiles cannot be known."""
        tiles = len(self.atlas.tiles.halves)
        if tiles * count > _MOST_TRACED_PAIRS:
            raise ValueError(_TRACED.format(count, tiles))
        return np.arange(tiles).repeat(count), np.tile(np.arange(count, dtype=np.int32), tiles)

    def _segments(self, placed: np.ndarray, members: np.ndarray) -> np.ndarray:
        """The smoother's segment of each member's time."""
        if not self.sites.frame.clock:
            return np.zeros(len(members), int)
        return np.asarray(segments_of(self.atlas.times, placed[:, self.sites.frame.places]))[
            members
        ]

    def _shape(self, request: Request, traced: bool) -> tuple[int, int]:
        """The numbers of chunks in a piece and of targets in a chunk; most tiles take one piece."""
        targets, tiles = request.targets, self.atlas.tiles
        served = float(targets.size)
        if not traced:
            frame = targets.frame if is_concrete(targets.frame) else self.atlas.frame
            served = min(
                served, (3 * tiles.unit / targets.spacing(frame)) ** tiles.centres.shape[1]
            )
        width = int(np.clip(power_of_two(int(served) // 4), 32, 128 if on_cpu() else 1024))
        return int(np.clip(power_of_two(int(1.3 * served / width) + 3), 4, 64)), width

    def _in_pieces(
        self, pieces: TilePieces, points: Numbers, request: Request, kind: str, whole: bool
    ) -> tuple[Array, Array, Array]:
        """Run `evaluate_pieces` in batches. With `whole`, a chunk's times may be in any segment."""
        atlas, grouped, count = self.atlas, self.grouped, len(pieces.tiles)
        tiles, index = np.unique(pieces.tiles, return_inverse=True)
        cut = jax.tree.map(
            lambda x: x[index], atlas.tree.cut(atlas.tiles.boxes(tiles), atlas.series)
        )
        memory = request.memory / (1 + pieces.members.shape[-1] / atlas.series)
        batch = grouped.batch(atlas.series, request.targets.size, memory)
        batch = batch if request.eager else min(batch, count)
        mesh = local_mesh() if request.eager and count > batch else None
        given = cut, pieces.kinds, pieces.segments, take(points, pieces.members)
        segments = segment_count(len(grouped.times)) if whole else 1
        options = {"variable": request.variable, "kind": kind, "segments": segments, "mesh": mesh}
        size = request.targets.size
        options |= grouped.cost(min(len(atlas.tiles.halves), size), atlas.series, size)
        call = partial(evaluate_pieces, replicate(self._systems, mesh), **options)
        chunks = jax.tree.map(partial(in_chunks, size=batch), given)
        return in_parallel_calls(call, chunks, request.eager, mesh)


def condition_on_groups(
    model: LMC, data: Data, means: Array | None, nearest: Nearest
) -> FromGroups:
    """Condition a model on the data with `far=True`: plan the groups, and estimate the means."""
    require_groupable(sites := sites_of(data), markovian(model))
    return FromGroups.of(sites, standardise(model, data, means), nearest)


def require_groupable(sites: Sites, structures: Markovian) -> None:
    """Refuse data with times that no Kalman filter can take."""
    if sites.frame.clock:
        sites = replace(sites, panel=sites.panel or sites.as_panel())
        require_filter("far=True", Filterable.of(sites, structures) is not None)


def _grouped(atlas: Atlas, problem: Standardised) -> Grouped:
    return Grouped.of(atlas, problem.table, problem.model, problem.ordinary)


@light()
def _estimate_means(problem: Standardised, products: Array) -> tuple[Array, Coefficients]:
    """The status, and the means' coefficients from the products `[z, X]' S^-1 [z, X]`.

    A slope that the values do not determine gets a huge variance.
    """
    xp, p = namespace(products, problem.centre), len(problem.spread)
    identity = xp.eye(len(products), dtype=products.dtype)
    is_slope = np.r_[False, np.arange(len(products) - 1) % ((len(products) - 1) // p) > 0]
    products = products * (1 + identity * is_slope * epsilon(products) ** 0.75)
    information = (products + identity * (diagonal(products) == 0))[1:, 1:]
    sound = xp.isfinite(products).all() & (eigh(information)[0][0] > 0)
    status = first_failure(
        (~problem.is_valid(), Status.INVALID_INPUT), (~sound, Status.NOT_POSITIVE_DEFINITE)
    )
    return status, Coefficients.of(xp.where(sound, products, identity))


@light("variable")
def _at_rows(
    problem: Standardised,
    coefficients: Coefficients,
    first: Array,
    found: Withheld,
    slots: tuple[Array, Array, Array],
    rows: Array,
    variable: int,
) -> Withheld:
    """Gather the tiles' held-out predictions of some `rows` into `(n,)` arrays.

    A tile predicts at the mean drift of a place's rows, so each row is corrected for its own drift.

    Args:
        first: `(n,)` for each row, the first row that has its place and its time.
        slots: the tile, the time and the series in which each of `rows` is found.
    """
    table, n = problem.table, len(problem.table.points)
    found = Withheld(*(sum_into(rows, x.reshape(-1, *x.shape[2:])[slots], n) for x in found))
    if table.drift is None:
        return found
    shares = table.precision_shares(first)[:, variable, None]
    gaps = table.drift - sum_into(first, shares * table.drift)[first]
    slopes = variable * (terms := 1 + gaps.shape[1]) + np.arange(1, terms)
    error = namespace(gaps, coefficients).square(gaps @ coefficients.root[slopes]).sum(axis=1)
    return Withheld(
        found.mean + gaps @ coefficients.beta[slopes], found.variance + error, found.shared
    )
