"""Weighted sums of a map over zones, in bounded memory.

A sum's variance is the double sum of the covariances between the targets' errors. One of the two
sums runs over every target of the zone, its *members*. The other runs over its *anchors*. In a
small zone, and on a regular grid, those are all the targets too. Elsewhere they are a sample, drawn
in proportion to weight times standard deviation, and weighted to stand for the whole zone.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._wording import Message, Rows
from ..basics.aliases import Numbers
from ..basics.arrays import concrete, float_dtype, is_concrete, known, numpy_for
from ..basics.messages import warn
from ..methods.log_linear import LogLinear
from ..methods.method import Method
from ..results.prediction import LogitNormalPrediction, LogNormalPrediction, Prediction
from ..results.streaming import Request
from ..runtime.progress import with_progress
from ..space.zones import OverCells, Zones
from .dominance import LargestTerms
from .error_sums import CHUNK, ErrorSums
from .large_totals import LargeTotals
from .summands import RasterWeights, Summands, warn_of_lost_weight
from .zoned import Zoned

_BLOCK, _TARGET_BYTES = 2**18, 128  # targets on the host at once, unless all of them fit
_MANY = 8192  # targets, beyond which none is projected singly if that can be helped
_PAIRS, _MOST_ANCHORS = 2**25, 16 * CHUNK  # pairs of an anchor and a member; anchors of a zone
_MODEL_ANCHORS, _FEWEST_ANCHORS = 2**16, 4  # for the model's error: in all, and in each zone
# A log-normal risk's standard deviation beyond so many times its mean comes from its far tail. That
# hardly covaries with other targets, so it must not draw the anchors away from them.
_WIDEST = 10.0

Mapped = Iterable[tuple[slice, Any, Any]]  # blocks of targets, with their means and any variances


class ZoneSums(NamedTuple):
    """The totals of all the zones.

    Attributes:
        mean: `(zones,)` predicted totals; NaN for a zone with no target that has a weight.
        variance: `(zones,)` variances of their errors, or None if those were not requested.
        weight: `(zones,)` sums of the weights.
        positive: whether no weight is known to be negative.
    """

    mean: Numbers
    variance: Numbers | None
    weight: Numbers
    positive: bool


class Summation(NamedTuple):
    """The job of summing one method's map over zones.

    Attributes:
        mapped: returns the map block by block: with variances if its first argument is true, and
            with the map's warnings if its second is.
        weights: the weight of each target.
        kind: the class of the map's predictions.
    """

    method: Method
    request: Request
    mapped: Callable[[bool, bool], Mapped]
    weights: Numbers | RasterWeights
    zones: Zones
    kind: type[Prediction]

    def run(self, estimated: bool) -> ZoneSums:
        """Work out the totals. If the model is `estimated`, their variances allow for its error."""
        if isinstance(self.zones, OverCells):
            self.zones.review()
        request, count, errors = self.request, self.zones.count, None
        if request.variance:
            errors = ErrorSums(
                self.method, request.variable, count, estimated, request.targets.size
            )
        large = self._large_totals(errors)
        fits = large and _TARGET_BYTES * request.targets.size <= request.memory
        block = request.targets.size if fits or not request.eager else _BLOCK
        tally = _Tally(self)
        variances = request.variance and not (large and self.link is None)
        for part in _regrouped(self.mapped(variances, True), block):
            tally.add(*self.table(*part))
        mean = tally.reviewed_means()
        if errors is None:
            return ZoneSums(mean, None, tally.weights, tally.positive)
        self._add_pairs(errors, large, tally, block)
        few = int(np.clip(_MODEL_ANCHORS // count, _FEWEST_ANCHORS, _MOST_ANCHORS))
        variance = errors.variances(tally.sums, tally.anchors(few * errors.has_model_error))
        if self.link:
            variance = self.link.with_slope_error(variance, tally.levers, request.variable)
        variance = numpy_for(variance).where(tally.reached, variance, np.nan)
        return ZoneSums(mean, variance + 0 * tally.sums, tally.weights, tally.positive)

    @property
    def link(self) -> LogLinear | None:
        """The method if it links a kriged field to the risk, or None if the field is the risk."""
        return self.method if isinstance(self.method, LogLinear) else None

    def table(self, block: slice, mean: Any, variance: Any) -> tuple[Zoned, Any, np.ndarray]:
        """Build the table of one block of targets, from any mean and variance of the map there.

        Returns:
            The table, the predicted risk in each of its rows, and each zone's weight that is left
            out for want of a prediction.
        """
        table, cells, lost = Summands.of(self.request.targets, block, self.weights, self.zones)
        mean, variance = (None if x is None else x.ravel()[cells] for x in (mean, variance))
        if self.link and variance is not None:
            columns = self.link.split(table.points)[1]
            slopes = self.link.field_slope(mean, variance, columns, self.request.variable)
            table = table._replace(slopes=slopes)
        weights, spread = known(table.weights), None if variance is None else known(variance)
        sizes = np.ones(table.size) if weights is None else np.abs(weights, dtype=float)
        if spread is not None:
            deviations = np.sqrt(np.nan_to_num(spread), dtype=float)
            if self.kind is LogNormalPrediction:
                deviations = np.fmin(deviations, _WIDEST * concrete(mean))
            sizes *= deviations
        return table._replace(sizes=np.maximum(sizes, 1e-300, out=sizes)), mean, lost

    def _large_totals(self, errors: ErrorSums | None) -> LargeTotals | None:
        """The `LargeTotals` for this job, or None if the targets are few or it does not apply."""
        if errors is None or errors.projector is None or errors.kriging.whole is None:
            return None
        many = self.request.eager and self.request.targets.size > _MANY
        if not many or errors.has_exponential_blocks or self.kind is LogitNormalPrediction:
            return None
        return LargeTotals(errors.projector, self.request.targets, self.kind is LogNormalPrediction)

    def _add_pairs(
        self, errors: ErrorSums, large: LargeTotals | None, tally: "_Tally", block: int
    ) -> None:
        """Add the covariances of each zone's anchors with all its targets."""
        most = int(
            np.clip(_PAIRS // self.request.targets.size // CHUNK * CHUNK, CHUNK, _MOST_ANCHORS)
        )
        if large and tally.whole and tally.whole.size:
            zones, variances = large.of_whole(tally.whole, most)
            errors.pairs[zones] = variances
            return
        anchors = tally.anchors(most)
        for members in (
            [tally.whole] if tally.whole else self._second_pass(block, bool(large and self.link))
        ):
            if members.size and large:
                zones, variances = large.of_block(anchors, members)
                errors.pairs[zones] += variances
            elif members.size:
                errors.add(anchors, members)
        errors.add_distant(anchors)

    def _second_pass(self, size: int, with_slopes: bool) -> Iterator[Zoned]:
        """Yield the table a second time, in blocks of about `size` targets.

        The map is predicted again only `with_slopes`, since nothing else in the table needs it.
        """
        blocks = self.request.targets.blocks(size)
        parts: Mapped = ((x, None, None) for x in with_progress(blocks, len(blocks), "summing"))
        parts = _regrouped(self.mapped(True, False), size) if with_slopes else parts
        return (self.table(*part)[0] for part in parts)


class _Tally:
    """The sums that one pass over the map gathers for each zone.

    Attributes:
        sums, weights: each zone's total so far, and its summed weight.
        levers: `(zones, k)` derivatives of the totals in the covariates' coefficients, if the
            method adds the error of those.
        lost: each zone's weight that has no prediction.
        reached: flags for the zones that have a target with a weight.
        whole: the table, if it came in one block.
        tables: the rows from which the anchors are drawn, thinned as they come.
    """

    def __init__(self, job: Summation) -> None:
        self.job, count = job, job.zones.count
        self.sums: Any = np.zeros(count, float_dtype())  # adding the host's sums makes it float64
        self.weights: Any = np.zeros(count)
        self.levers: Any = 0.0
        self.lost, self.reached, self.positive = np.zeros(count), np.zeros(count, bool), True
        self.largest = LargestTerms(job.request.targets.size, count)
        self.whole: Zoned | None = None
        self.tables: list[Zoned] = []
        self.rng = np.random.default_rng(0)

    def add(self, table: Zoned, risks: Numbers, lost: np.ndarray) -> None:
        """Add one block: the three results of `Summation.table`."""
        job, count = self.job, self.job.zones.count
        self.lost += lost
        self.reached[table.runs()[0]] = True
        self.weights = self.weights + table.sums(table.weights, count)
        self.sums = self.sums + table.sums(table.weights * risks, count)
        if (weights := known(table.weights)) is not None:
            self.positive &= bool((weights >= 0).all())
        if job.kind is LogNormalPrediction and is_concrete(table.weights, risks):
            self.largest.add(table, np.asarray(risks))
        if job.link and job.link.adds_error:
            parts = table.weights * job.link.steepness(risks, job.request.variable)
            self.levers = self.levers + table.sums(
                parts[:, None] * job.link.split(table.points)[1], count
            )
        self.whole = None if self.tables else table
        if job.request.variance:
            self.tables.append(table)
            # Thinning only when the rows have doubled keeps its cost in proportion to them.
            if self.whole is None and sum(x.size for x in self.tables) >= 2 * self.tables[0].size:
                self.tables = [self.anchors(_MOST_ANCHORS)]

    def anchors(self, most: int) -> Zoned:
        """Draw up to `most` targets of each zone, weighted to stand for all of them."""
        table = Zoned.joined(self.tables)
        return table.thinned(most, self.rng) if most else table.take(slice(0))

    def reviewed_means(self) -> Numbers:
        """Return the totals, which are NaN for an empty zone.

        It warns of empty zones, of weight that is left out, and of totals that a few cells decide.
        """
        if len(empty := np.flatnonzero(~self.reached)):
            said = "{:,} of {:,} zones hold no target with a weight, and are NaN: {}"
            warn(Message(said, len(empty), len(self.reached), Rows(empty, of="zones")))
        if is_concrete(self.weights):
            cause = "the cells there are masked or have no data for a covariate"
            warn_of_lost_weight(self.lost, self.weights, cause)
        self.largest.review()
        return numpy_for(self.sums).where(self.reached, self.sums, np.nan)


def _regrouped(mapped: Mapped, size: int) -> Mapped:
    """Join small blocks to about `size` targets, since each block costs a search of the zones."""
    held: list[tuple[slice, Any, Any]] = []

    def joined() -> tuple[slice, Any, Any]:
        blocks, *layers = zip(*held, strict=True)
        mean, variance = (
            x[0] if len(x) == 1 or x[0] is None else np.concatenate(x) for x in layers
        )
        held.clear()
        return slice(blocks[0].start, blocks[-1].stop), mean, variance

    for part in mapped:
        held.append(part)
        if sum(x[1].size for x in held) >= size:
            yield joined()
    if held:
        yield joined()
