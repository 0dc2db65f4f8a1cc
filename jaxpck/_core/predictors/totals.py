"""Weighted sums of a map over zones, in bounded memory.

A sum's variance is the double sum of the covariances between the targets' errors. One of the two
sums runs over every target. The other does too in a small zone, and in a large one over a sample
of *anchors*, drawn in proportion to weight times standard deviation.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..._wording import Message, Rows
from ..basics.arrays import (
    concrete,
    float_dtype,
    is_concrete,
    known,
    namespace,
    on_host_if_concrete,
)
from ..basics.messages import warn
from ..methods.log_linear import LogLinear
from ..methods.method import Method
from ..results.prediction import LogNormalPrediction, Prediction
from ..results.streaming import Request
from ..runtime.progress import with_progress
from ..space.zones import OverCells, Zones
from ..sums.dominance import LargestTerms
from ..sums.error_sums import CHUNK, ErrorSums
from .summands import Summands, Weighted, warn_of_lost_weight

_BLOCK = 2**18  # targets on the host at once
_PAIRS, _MOST_ANCHORS = 2**25, 16 * CHUNK
# A log-normal risk's standard deviation beyond so many times its mean comes from its far tail. That
# hardly covaries with other targets, so it must not draw the anchors away from them.
_WIDEST = 10.0


def totals(
    method: Method,
    request: Request,
    mapped: Iterable[tuple[slice, Any, Any]],
    weights: Any,
    zones: Zones,
    estimated: bool,
    kind: type[Prediction],
) -> tuple[Any, Any, Any, bool]:
    """Each zone's mean, variance and summed weight, and whether no weight is negative.

    `mapped` gives blocks of the targets, with the means and the variances there. An `estimated`
    model adds its own error to each sum. `kind` is that of the map's predictions.
    """
    most = int(
        np.clip(_PAIRS // max(request.targets.size, 1) // CHUNK * CHUNK, CHUNK, _MOST_ANCHORS)
    )
    if isinstance(zones, OverCells):
        zones.review()
    sums: list[Any] = [0.0] * zones.count
    levers, summed, lost = sums.copy(), sums.copy(), np.zeros(zones.count)
    link = method if isinstance(method, LogLinear) and method.adds_error else None
    anchors: dict[int, Weighted] = {}
    largest = LargestTerms(request.targets.size)
    rng, reached, positive = np.random.default_rng(0), set(), True
    for block, mean, variance in _regrouped(mapped):
        table = Summands.of(request.targets, block, weights, zones)
        lost += table.lost
        for zone, cells, own in table.by_zone():
            reached.add(zone)
            summed[zone] += own.weights.sum()
            sums[zone] += (own.weights * mean.ravel()[cells]).sum()
            if kind is LogNormalPrediction and is_concrete(own.weights, mean):
                largest.add(zone, np.asarray(own.weights), np.asarray(mean).ravel()[cells])
            if link:
                parts = own.weights * link.steepness(mean.ravel()[cells], request.variable)
                levers[zone] += (parts[:, None] * link.split(own.points)[1]).sum(axis=0)
            if (sizes := known(own.weights)) is not None:
                positive &= bool((sizes >= 0).all())
            if variance is not None:
                sizes = np.ones(len(cells)) if sizes is None else np.abs(sizes).astype(float)
                if (spread := known(variance)) is not None:
                    deviations = np.sqrt(np.nan_to_num(spread.ravel()[cells]).astype(float))
                    if kind is LogNormalPrediction:
                        deviations = np.fmin(deviations, _WIDEST * concrete(mean).ravel()[cells])
                    sizes *= deviations + 1e-300
                own = own._replace(sizes=sizes)
                own = anchors[zone].joined(own) if zone in anchors else own
                anchors[zone] = own.thinned(_MOST_ANCHORS, rng)
    sums = [x if zone in reached else np.nan for zone, x in enumerate(sums)]
    mean, weight = _stacked(sums), _stacked(summed)
    if empty := [zone for zone in range(zones.count) if zone not in reached]:
        said = "{:,} of {:,} zones hold no target with a weight, and are NaN: {}"
        warn(Message(said, len(empty), zones.count, Rows(empty, of="zones")))
    if is_concrete(weight):
        warn_of_lost_weight(
            lost, weight, "the cells there are masked or have no data for a covariate"
        )
    largest.review()
    if not request.variance:
        return mean, None, weight, positive
    errors = ErrorSums(method, request.variable, zones.count, estimated)
    anchors = {zone: own.thinned(most, rng) for zone, own in anchors.items()}
    blocks = request.targets.blocks(_BLOCK if request.eager else request.targets.size)
    for block in with_progress(blocks, len(blocks), "summing"):
        table = Summands.of(request.targets, block, weights, zones)
        members = {zone: own for zone, _, own in table.by_zone()}
        errors.add({zone: (anchors[zone][:2], own[:2]) for zone, own in members.items()})
    errors.add_distant({zone: own[:2] for zone, own in anchors.items()})
    variances = errors.variances(sums)
    if link:
        for zone in reached:
            lever = levers[zone][None]
            variances[zone] = link.with_slope_error(variances[zone], lever, request.variable)[0]
    return mean, _stacked(variances) + 0 * mean, weight, positive


def _stacked(values: list[Any]) -> Any:
    values = on_host_if_concrete(values)
    return namespace(values).asarray(values, float_dtype())


def _regrouped(mapped: Iterable[tuple[slice, Any, Any]]) -> Iterator[tuple[slice, Any, Any]]:
    """Small blocks joined, since each block costs a search of the zones."""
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
        if sum(x[1].size for x in held) >= _BLOCK:
            yield joined()
    if held:
        yield joined()
