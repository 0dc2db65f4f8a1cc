"""The covariance of each zone's weighted sum of the field with itself, before any data.

That is `sum_ij w_i w_j C(x_i - x_j)`. On a regular grid the FFT gives it exactly, by circulant
embedding of the zone's bounding box in a larger periodic grid, a *torus*. Elsewhere the first sum
runs over the zone's anchors.
"""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.fft import next_fast_len, rfft2

from ..basics.arrays import float_dtype, power_of_two
from ..neighborhoods.grouping import ranks
from ..results.targets import Targets
from ..runtime.chunks import in_chunks, in_parallel_calls, map_chunks
from ..runtime.devices import on_cpu, workers
from ..runtime.programs import program
from ..space.crs import is_lonlat
from ..space.grid import Grid
from ..systems.standardised import Standardised
from .zone_reach import Piece, ZoneProjector
from .zoned import Zoned

_SPARSE = 32  # cells of the zones' tori for each target, beyond which pairs cost less
_CHUNK, _ON_GPU = 2**16, 64  # covariances, and the multiple of that which a GPU takes
_BATCH = 2**18  # cells of the tori that are transformed at once
_WIDTHS = 4, 16, 32, 64, 128, 256


class ZoneBoxes(NamedTuple):
    """The bounding boxes of a table's zones on a regular grid.

    Attributes:
        rows, columns: each target's row and column within its zone's box.
        tori: `(Z, 2)` shape of each zone's torus, on which no lag within its box wraps round.
        steps: the change of a point's y from row to row, and of its x from column to column.
    """

    rows: np.ndarray
    columns: np.ndarray
    tori: np.ndarray
    steps: tuple[float, float]

    @staticmethod
    def of(table: Zoned, targets: Targets) -> "ZoneBoxes | None":
        """The boxes of a table's zones, or None where the FFT does not apply or does not pay.

        It applies if the covariance of two targets depends on their lag in cells alone.
        """
        grid, frame = targets.source, targets.frame
        if not isinstance(grid, Grid) or np.ndim(targets.time):
            return None
        if is_lonlat(frame.crs) or targets.crs not in (None, frame.crs):
            return None
        (_, starts, counts), within, tori = table.runs(), [], []
        for axis in np.divmod(table.cells, grid.shape[1]):
            within.append(axis - np.repeat(np.minimum.reduceat(axis, starts), counts))
            lengths, index = np.unique(np.maximum.reduceat(within[-1], starts), return_inverse=True)
            tori.append(np.array([_torus_side(int(x) + 1) for x in lengths])[index])
        if tori[0] @ tori[1] > _SPARSE * table.size:
            return None
        return ZoneBoxes(*within, np.column_stack(tori), (-grid.resolution[1], grid.resolution[0]))  # type: ignore[call-arg]


def _torus_side(length: int) -> int:
    """A torus's side: twice the box's, rounded up so that similar zones share their transforms."""
    step = max(power_of_two(length) // 8, 1)
    return next_fast_len(2 * step * -(-length // step), real=True)


def by_transform(projector: ZoneProjector, table: Zoned, boxes: ZoneBoxes) -> np.ndarray:
    """The standardised prior variance of each zone's weighted sum, by Parseval's theorem."""
    (_, starts, counts), weights = table.runs(), table.field_weights
    shapes, kind = np.unique(boxes.tori, axis=0, return_inverse=True)
    found = np.empty(len(starts))
    for index, shape in enumerate(shapes):
        spectrum, zones = _spectrum(projector, shape, boxes.steps), np.flatnonzero(kind == index)
        for some in np.array_split(zones, min(-(-len(zones) * shape.prod() // _BATCH), len(zones))):
            rows = np.repeat(starts[some], counts[some]) + ranks(counts[some])
            fields, own = (
                np.zeros((len(some), *shape)),
                np.repeat(np.arange(len(some)), counts[some]),
            )
            fields[own, boxes.rows[rows], boxes.columns[rows]] = weights[rows]
            waves = rfft2(fields, workers=workers()).view(float).reshape(len(some), -1)
            found[some] = np.square(waves, out=waves) @ spectrum
    return found


def _spectrum(
    projector: ZoneProjector, shape: np.ndarray, steps: tuple[float, float]
) -> np.ndarray:
    """The covariance's spectrum on a torus, laid out for Parseval's theorem.

    It has a weight for the square of each real and each imaginary part of a field's `rfft2`.
    """
    north, east = (np.fft.fftfreq(n, 1 / n) * step for n, step in zip(shape, steps, strict=True))
    lags = np.zeros(
        (projector.system.dimensions, -(-shape.prod() // _CHUNK) * _CHUNK), float_dtype()
    )
    lags[0, : shape.prod()], lags[1, : shape.prod()] = (
        np.tile(east, shape[0]),
        north.repeat(shape[1]),
    )
    call = partial(_at_lags, projector.problem, variable=projector.variable, work=lags.size)
    chunks = lags.reshape(len(lags), -1, _CHUNK).swapaxes(0, 1)
    covariances = in_parallel_calls(call, chunks, True).ravel()[: shape.prod()].reshape(shape)
    spectrum = rfft2(covariances.astype(float, copy=False), workers=workers()).real / shape.prod()
    spectrum[:, 1 : (shape[1] + 1) // 2] *= 2  # these stand for their mirror images too
    return spectrum.ravel().repeat(2)


@program("variable")
def _at_lags(problem: Standardised, chunks: Array, used: Array, variable: int) -> Array:
    """One variable's standardised covariances between targets, at `(chunks, d, chunk)` lags."""

    def one(problem: Standardised, lags: Array) -> Array:
        origin = 0 * lags[:, :1]
        return problem.support.between_targets(problem.model, origin, lags, len(lags), variable)[0]

    return map_chunks(one, problem, chunks, used)


def by_pairs(projector: ZoneProjector, anchors: Zoned, members: Zoned) -> np.ndarray:
    """The standardised prior covariance of each zone's sum of anchors with its sum of members."""
    width, d = members.best_width(_WIDTHS, 24), projector.system.dimensions
    (left, left_run), (right, right_run) = (Piece.stacked(x, width, d) for x in (anchors, members))
    shares = np.bincount(left_run)
    seconds = np.repeat(np.arange(len(right_run)), shares[right_run])
    firsts = (np.cumsum(shares) - shares)[right_run[seconds]] + ranks(shares[right_run])
    call = partial(_of_pairs, projector.problem, variable=projector.variable, work=projector.work)
    found, chunk = [], _CHUNK // width**2 * (1 if on_cpu() else _ON_GPU)
    for start in range(0, len(firsts), step := _ON_GPU * _CHUNK // width):
        pairs = [
            jax.tree.map(lambda x, rows=rows: in_chunks(x[rows], chunk), pieces)
            for pieces, rows in [
                (left, firsts[start : start + step]),
                (right, seconds[start : start + step]),
            ]
        ]
        found.append(in_parallel_calls(call, pairs, True).ravel())
    return np.bincount(right_run[seconds], np.concatenate(found)[: len(firsts)])


@program("variable")
def _of_pairs(problem: Standardised, chunks: list[Piece], used: Array, variable: int) -> Array:
    """The weighted sum of the prior covariances between the two pieces of each pair."""

    def one(problem: Standardised, pair: list[Piece]) -> Array:
        (first, left, _), (second, right, _) = pair
        among = problem.support.between_targets(problem.model, first, second, len(first), variable)
        return ((left[:, None] * among).sum(axis=0) * right).sum()

    return map_chunks(jax.vmap(one, (None, 0)), problem, chunks, used)
