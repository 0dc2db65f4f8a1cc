"""Totals over many targets and many zones, against the literal covariance of all the errors."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import jaxpck as pck
from benchmarks import calibration
from jaxpck._core.sums import error_sums, large_totals, totals
from jaxpck._core.sums.zoned import Zoned
from tests import oracles
from tests.predictors.test_totals import HIGH, LOW, C, cokriger, expected

pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
slow = pytest.mark.slow
RNG = np.random.default_rng(0)
SHAPE = 30, 40
GRID, PEOPLE = pck.Grid((*LOW, *HIGH), SHAPE), RNG.lognormal(size=SHAPE)
ROWS, COLUMNS = np.indices(SHAPE)
UNEVEN = np.where(ROWS < 12, 0, 1 + ROWS // 7 * 10 + COLUMNS // 9)


@pytest.fixture
def quick(monkeypatch):
    """Any number of targets takes the way of many. The other way then fails."""
    monkeypatch.setattr(totals, "_MANY", 0)
    monkeypatch.setattr(error_sums.ErrorSums, "add", None)


def by_zone(weights, labels):
    return np.ravel(weights) * (np.unique(labels)[:, None] == np.ravel(labels))


@pytest.mark.slow
@pytest.mark.parametrize("targets", [GRID, GRID.coords], ids=["grid", "points"])
@pytest.mark.parametrize(
    "labels",
    [UNEVEN, (ROWS + 3 * COLUMNS) % 50, ROWS * 40 + COLUMNS],
    ids=["uneven", "mixed", "cells"],
)
def test_against_the_literal_covariance(quick, targets, labels, bits):
    found = cokriger().total(targets, PEOPLE.ravel(), labels.ravel())
    mean, variance = expected(GRID.coords, by_zone(PEOPLE, labels))
    assert_allclose([found.mean, found.variance], [mean, variance], 1e-8 if bits == 64 else 2e-4)


@pytest.mark.slow
def test_in_blocks_with_a_mask_and_contrasts(quick, monkeypatch):
    monkeypatch.setattr(totals, "_BLOCK", 200)
    mask, weights = RNG.random(SHAPE) < 0.8, PEOPLE - 1
    grid = pck.Grid(GRID.bounds, SHAPE, mask=mask)
    goal = expected(GRID.coords, by_zone(weights * mask, UNEVEN))
    for memory in (1e5, 1e9):
        found = cokriger().total(grid, weights, UNEVEN, memory=memory)
        assert_allclose([found.mean, found.variance], goal, 1e-8)


def predictor(kind):
    """A predictor, and the options of its totals on `GRID`."""
    x, there = np.cos(C.coords[:, 0]), np.cos(GRID.coords[:, 0]).reshape(SHAPE)
    data = pck.Counts(C.coords, C.counts, C.exposure)
    turned = pck.LMC(
        [pck.Nugget(), pck.Exponential(3.0, angle=30, ratio=0.4)], oracles.SILLS[:2, :2, :2]
    )
    if kind == "drift":
        drifting = pck.Counts(C.coords, C.counts, C.exposure, drift=x)
        return pck.condition(turned, drifting), {"drift": there, "variable": 1}
    if kind == "blocks":
        return pck.condition(turned, data, means=[3, 3]), {"block": 0.3}
    if kind == "time":
        timed = pck.Counts(C.coords, C.counts, C.exposure, time=np.arange(60) % 3)
        model = pck.LMC(
            [pck.SpaceTime(pck.Exponential(3.0), pck.Exponential(2.0))], turned.sills[1:]
        )
        return pck.condition(model, timed), {"time": 1.5}
    if kind == "trend":
        return pck.trend.fit(data, x), {"covariates": there}
    return pck.lognormal.fit(data, covariates=x), {"covariates": there}


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    ["drift", "blocks", "time", *(pytest.param(x, marks=slow) for x in ("trend", "lognormal"))],
)
def test_both_ways_agree(kind, monkeypatch):
    (fitted, options), labels = predictor(kind), ROWS // 6 * 10 + COLUMNS // 10
    singly = fitted.total(GRID, PEOPLE, labels, **options)
    monkeypatch.setattr(totals, "_MANY", 0)
    monkeypatch.setattr(error_sums.ErrorSums, "add", None)
    together = fitted.total(GRID, PEOPLE, labels, **options)
    assert_allclose([together.mean, together.variance], [singly.mean, singly.variance], 1e-7)


@slow
@pytest.mark.parametrize("zones", [1, 16])
def test_a_few_anchors_give_the_curved_part_of_rare_counts(zones, quick, monkeypatch):
    """With a log-risk's posterior variance near 1, the linear part alone is far too small."""
    monkeypatch.setattr(large_totals, "_PAIRS", 16 * 3600)
    (coords, counts, people), _, _ = calibration.Design(0, 40, 40, rate=0.0002).draw(0)
    grid, labels = (
        pck.Grid((0, 0, 20, 20), (60, 60)),
        np.indices((60, 60)) * round(zones**0.5) // 60,
    )
    labels, weights = labels[0] * 10 + labels[1], RNG.lognormal(size=(60, 60))
    model = pck.LMC([pck.Nugget(), pck.Exponential(2.0)], [0.3, 1.0])
    fitted = pck.lognormal.condition(model, pck.Counts(coords, counts[:, 0], people))

    def field(a, b):
        return np.exp(-cdist(a, b) / 2) + 0.3 * (cdist(a, b) == 0)

    noise = 1 / (people * fitted.predict(coords).mean)  # at the variational posterior
    reach = np.vstack([field(coords, grid.coords), np.ones(3600)])
    matrix = np.block(
        [[field(coords, coords) + np.diag(noise), np.ones((40, 1))], [np.ones(40), 0]]
    )
    errors = field(grid.coords, grid.coords) - reach.T @ np.linalg.solve(matrix, reach)
    cases = by_zone(weights * fitted.predict(grid).mean, labels)
    exact, linear = (((cases @ x) * cases).sum(axis=1) for x in (np.expm1(errors), errors))
    assert (linear < 0.93 * exact).all()
    assert_allclose(fitted.total(grid, weights, labels).variance ** 0.5, exact**0.5, 0.02)


@pytest.mark.slow
def test_small_zones_share_their_chunks(monkeypatch):
    calls, errors = [], error_sums._errors
    monkeypatch.setattr(error_sums, "_errors", lambda *x, **y: calls.append(1) or errors(*x, **y))
    labels = RNG.permutation(1200) // 3
    found = cokriger().total(GRID.coords, PEOPLE.ravel(), labels)
    assert len(calls) == 5
    assert_allclose([found.mean, found.variance], expected(GRID.coords, by_zone(PEOPLE, labels)))


@slow
def test_many_zones_under_jit():
    labels = ROWS // 2 * 40 + COLUMNS // 2
    found = jax.jit(lambda weights: cokriger().total(GRID, weights, labels))(PEOPLE)
    assert_allclose([found.mean, found.variance], expected(GRID.coords, by_zone(PEOPLE, labels)))


def test_anchors_keep_each_zones_expected_sum():
    zone = np.repeat([0, 2, 3], [500, 3, 80])
    weights = RNG.lognormal(size=583) * np.array([1e-12, 0, 1, 1e12])[zone]
    values = RNG.uniform(size=(583, 1))
    table = Zoned(zone, values, weights, np.arange(583), sizes=weights * (1 + values[:, 0]))
    samples = [table.thinned(8, RNG) for _ in range(2000)]
    assert all(x.runs()[2].max() <= 8 for x in samples)
    sums = [x.sums(x.weights * x.points[:, 0], 4) for x in samples]
    assert_allclose(np.mean(sums, axis=0), np.bincount(zone, weights * values[:, 0]), 0.015)
