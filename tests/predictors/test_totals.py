"""Weighted sums by zone, against a dense covariance of all the targets' errors."""

import tracemalloc

import geopandas
import jax
import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose

import jaxpck as pck
from benchmarks import calibration
from jaxpck._core.sums import error_systems
from tests import oracles

pytestmark = pytest.mark.filterwarnings("ignore:.*predicted rates are negative")
slow = pytest.mark.slow
C, RNG = oracles.case(joint=True), np.random.default_rng(0)
LOW, HIGH = C.coords.min(axis=0), C.coords.max(axis=0)
TARGETS = np.vstack([RNG.uniform(LOW, HIGH, (290, 2)), C.coords[:10]])
WEIGHTS, LABELS = RNG.lognormal(size=300), RNG.choice(np.array(["b", "a", None]), 300)


def dense(targets, cells=None):
    """The means, and the covariance of the errors that the kriging weights leave."""
    mean, _, weights = oracles.bordered(C, targets, cells=cells)
    i, a = np.array(oracles.observed_cells(C)).T
    points, variables = np.vstack([targets, C.coords[i]]), np.r_[np.zeros(len(targets), int), a]
    joint = oracles.covariance(
        np.linalg.norm(points[:, None] - points, axis=-1), variables[:, None], variables
    )
    joint[-len(i) :, -len(i) :] += (i[:, None] == i) * oracles.noise(C)[i[:, None], a[:, None], a]
    contrasts = np.hstack([np.eye(len(targets)), -weights])
    return mean, contrasts @ joint @ contrasts.T


def expected(targets, weights):
    mean, covariance = dense(targets)
    return weights @ mean, np.einsum("zi,ij,zj->z", weights, covariance, weights)


def cokriger(neighbors=None):
    return pck.condition(oracles.model(), oracles.counts(C), neighbors)


def test_by_label_in_sorted_order(bits):
    weights = WEIGHTS * (np.array([["a"], ["b"]]) == LABELS)
    oracles.assert_matches(
        cokriger().total(TARGETS, WEIGHTS, LABELS), *expected(TARGETS, weights), bits
    )
    contrast = WEIGHTS - WEIGHTS.mean()
    oracles.assert_matches(
        cokriger().total(TARGETS, contrast), *expected(TARGETS, contrast[None]), bits
    )
    assert cokriger().total(TARGETS, 2, variance=False).variance is None


def test_polygons_split_their_borders_and_a_mask_leaves_cells_out():
    mask = RNG.random((9, 9)) < 0.8
    grid = pck.Grid((0, 0, 9, 9), (9, 9), mask=mask)
    boxes = [(0, 0, 4.5, 9), (4.5, 0, 9, 9), (50, 50, 51, 51)]
    zones = geopandas.GeoDataFrame({"name": list("wef")}, geometry=[shapely.box(*x) for x in boxes])
    with pytest.warns(pck.JaxpckWarning, match="1 of 3 zones hold no target|zone 2") as said:
        found = cokriger().total(grid, np.where(mask, 3.0, np.nan), zones).to_frame()
    assert "on the grid is summed of zone 2" in str(said[0].message)
    west = np.heaviside(4.5 - grid.coords[:, 0], 0.5)
    assert len(said) == 2
    mean, variance = expected(grid.coords, 3 * np.array([west, 1 - west]) * mask.ravel())
    assert found.name.tolist() == list("wef")
    assert_allclose(found[["mean", "variance"]].T, [[*mean, np.nan], [*variance, np.nan]])


@pytest.mark.slow
def test_neighbourhoods_sum_their_own_map_and_answer_for_missing_the_best():
    fitted, (best, variance) = cokriger(4), expected(TARGETS, WEIGHTS[None])
    mean = WEIGHTS @ fitted.predict(TARGETS).mean
    oracles.assert_matches(fitted.total(TARGETS, WEIGHTS), [mean], variance + (mean - best) ** 2)


@pytest.mark.slow
def test_one_target_is_its_prediction_with_a_drift_and_over_a_block():
    data = pck.Counts(C.coords, C.counts, C.exposure, drift=C.coords[:, 0] ** 2)
    fitted, options = pck.condition(oracles.model(), data), {"drift": np.arange(3.0), "block": 1.5}
    each = fitted.predict(TARGETS[:3], 1, **options)
    oracles.assert_matches(
        fitted.total(TARGETS[:3], 2, [0, 1, 2], 1, **options), 2 * each.mean, 4 * each.variance
    )


@slow
@pytest.mark.parametrize("method", ["linear", "trend", "lognormal"])
@pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
def test_a_known_models_total_is_that_of_its_draws(method):
    given, places, _ = calibration.Design(0.5, 40, 60, 0.8).draw(0)
    module = {"linear": pck, "trend": pck.trend, "lognormal": pck.lognormal}[method]
    at_sites, terms = (
        {} if module is pck else {"covariates": np.sin(x[:, 0])} for x in (given[0], places)
    )
    fitted = module.fit(pck.Counts(*given), **at_sites, calibrate=False)
    draws = (
        pck.simulate.conditional(jax.random.key(0), fitted, places, draws=20_000, **terms) @ WEIGHTS
    )
    found, draws = fitted.total(places, WEIGHTS, **terms), np.asarray(draws)
    assert found.mean.item() == pytest.approx(draws.mean(), rel=0.005)
    assert found.variance.item() == pytest.approx(draws.var(), rel=0.05)
    assert_allclose(
        np.ravel(found.interval()), np.quantile(draws, np.array([0.025, 0.975])), rtol=0.03
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", [pck, pytest.param(pck.lognormal, marks=slow)])
@pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
def test_a_total_takes_the_error_of_the_estimates_through_its_own_gradient(method):
    """The model has two parameters. Differences of given models' totals give their gradient."""
    (coords, counts, people), places, _ = calibration.Design(0, 40, 40, rate=0.5).draw(0)
    data, zones = pck.Counts(coords, counts[:, 0], people), places[:, 0] // 7
    fitted = method.fit(data, [pck.Exponential()])
    vector, decode = fitted.model.unconstrained()

    def total(vector):
        return method.condition(decode(vector), data).total(places, WEIGHTS, zones)

    def covariance(vector):
        apart = np.linalg.norm(coords[:, None] - coords, axis=-1)
        return np.exp(2 * vector[1] - apart / np.exp(vector[0]))

    rates, steps = counts[:, 0] / people, 1e-5 * np.eye(2)
    values, noise = (rates, rates @ people / people.sum() / people)
    if method is pck.lognormal:  # these counts are large, so their logs are nearly normal
        values, noise = np.log(rates), 1 / counts[:, 0]
    inverse = np.linalg.inv(covariance(vector) + np.diag(noise))
    inverse -= np.outer(*[inverse.sum(axis=0)] * 2) / inverse.sum()
    pushed = np.array([covariance(vector + h) - covariance(vector - h) for h in steps]) / 2e-5
    pushed = pushed @ inverse @ values
    errors = np.linalg.inv(pushed @ inverse @ pushed.T / 2 + np.eye(2))
    plain, found = total(vector), fitted.total(places, WEIGHTS, zones)
    if method is pck:
        slopes = np.array([total(vector + h).mean - total(vector - h).mean for h in steps]) / 2e-5
    else:  # only the error of the field's mean counts, which sets the median
        maps = [
            method.condition(decode(vector + h), data).predict(places) for h in [*steps, *-steps]
        ]
        up, down = np.log([x.quantile(0.5) for x in maps]).reshape(2, 2, -1)
        cases = WEIGHTS * fitted.predict(places).mean
        slopes = (up - down) / 2e-5 * cases @ (zones[:, None] == np.arange(3))
    added = 2 * np.einsum("iz,ij,jz->z", slopes, errors, slopes)
    assert (added > 0.01 * plain.variance).any()
    assert_allclose(found.variance, plain.variance + added, rtol=1e-5 if method is pck else 0.01)


@slow
@pytest.mark.parametrize("neighbors", [None, 60])
def test_areas_sum_to_what_a_support_of_the_zone_gives(neighbors):
    points, area = C.coords.repeat(3, 0) + RNG.normal(0, 0.3, (180, 2)), np.arange(180) // 3
    people = WEIGHTS[:180]
    support = pck.areal.Support(points, people, area)
    fitted = pck.areal.condition(oracles.model(), oracles.counts(C), support, neighbors)
    zones = fitted.predict(pck.areal.Support(points, people, area % 2))
    found, sizes = (
        fitted.total(support, np.bincount(area, people), np.arange(60) % 2),
        np.bincount(area % 2, people),
    )
    assert_allclose(
        [found.mean, found.variance], [sizes * zones.mean, sizes**2 * zones.variance], rtol=1e-8
    )


@slow
def test_a_large_grid_is_sampled_in_bounded_memory(monkeypatch):
    monkeypatch.setattr("jaxpck._core.sums.totals._BLOCK", 2**14)
    model, peaks = pck.LMC([pck.Exponential(2.0)], oracles.SILLS[1:2, :2, :2]), []
    fitted = pck.condition(model, oracles.counts(C))
    exact = fitted.total(pck.Grid((*LOW, *HIGH), (60, 60)), 1 / 3600)
    for side in (500, 1000):  # both are beyond a small job, which has smaller blocks
        tracemalloc.start()
        found = fitted.total(pck.Grid((*LOW, *HIGH), (side, side)), 1 / side**2, memory=2**22)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert_allclose(found.variance**0.5, exact.variance**0.5, rtol=0.04)
    assert peaks[1] < 1.5 * peaks[0]


@slow
@pytest.mark.parametrize("method", [pck, pck.lognormal])
def test_windows_stand_in_for_a_system_that_is_too_large(method, monkeypatch):
    (coords, counts, people), _, _ = calibration.Design(0.6, 2500, 2500, scale=1, rate=0.0005).draw(
        0
    )
    model = pck.LMC([pck.Exponential(1.0)], [0.25 * (0.0006**2 if method is pck else 1)])
    fitted = method.condition(model, pck.Counts(coords, counts[:, 0], people), 32)
    grid, zones = pck.Grid((0, 0, 20, 20), (50, 50)), np.arange(2500) // 2000
    whole = fitted.total(grid, 1, zones)
    monkeypatch.setattr(error_systems, "_ONE_SYSTEM", 0)
    assert_allclose(fitted.total(grid, 1, zones).variance ** 0.5, whole.variance**0.5, rtol=0.1)


@slow
def test_under_jit_and_grad():
    def spread(weights, counts):
        data = pck.Counts(C.coords, counts, C.exposure, C.joint, observed=~np.isnan(C.counts))
        return pck.condition(oracles.model(), data).total(TARGETS, weights).variance[0]

    assert_allclose(
        jax.jit(jax.grad(spread))(WEIGHTS, C.counts), 2 * dense(TARGETS)[1] @ WEIGHTS, 1e-7
    )


def test_refusals():
    with pytest.raises(ValueError, match="weights must be one number, or have shape"):
        cokriger().total(TARGETS, WEIGHTS[1:])
    for bad in (np.nan, -9999):
        with pytest.raises(ValueError, match=r"no fill value.*target 7 has"):
            cokriger().total(TARGETS, np.where(np.arange(300) == 7, bad, WEIGHTS))
    with pytest.raises(ValueError, match="a label for each target"):
        cokriger().total(TARGETS, 1, LABELS[1:])
    with pytest.raises(TypeError, match="'zone'"):
        cokriger().total(TARGETS, 1, zone=LABELS)
