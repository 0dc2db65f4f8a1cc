"""The log-Gaussian method for counts by area."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import jaxpck as pck
from benchmarks import areal_lognormal as design
from jaxpck._core.data.base import host_table
from jaxpck._core.solvers.blocks import one_block
from jaxpck._core.solvers.choice import Sample, solver_for
from jaxpck.areal._fit import arrange
from tests import oracles

pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
MODEL = pck.LMC([pck.Exponential(6.0)], [[[1.0]]])


@pytest.mark.slow
def test_one_point_an_area_is_the_point_method():
    c = oracles.case()
    data, x = oracles.counts(c), c.coords[:, 0]
    model = pck.LMC([pck.Exponential(2.0)], [[[0.3, 0.2], [0.2, 0.4]]])
    points, areas = (
        pck.lognormal.condition(model, data, covariates=x, support=support)
        for support in (None, pck.areal.Support(c.coords, 1, range(60)))
    )
    found, expected = (
        f.predict(oracles.TARGETS, covariates=oracles.TARGETS[:, 0]) for f in (areas, points)
    )
    assert_allclose([found.mean, found.variance], [expected.mean, expected.variance], rtol=5e-3)
    assert_allclose(areas.cross_validate(1).mean, points.cross_validate(1).mean, rtol=0.02)
    assert_allclose(areas.coefficients, points.coefficients, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("neighbors", [None, pytest.param(16, marks=pytest.mark.slow)])
def test_the_map_is_positive_and_adds_up(neighbors, bits):
    data, areas, quarters, _ = next(design.surveys(1.0, 2000, 1))
    model = pck.LMC([pck.Exponential(6.0)], [[[1.0]]])
    fitted = pck.lognormal.condition(model, data, neighbors, support=areas)
    cells = fitted.predict(design.GRID)
    assert (cells.interval()[0] > 0).all()
    for support in (areas, quarters):
        sums = np.bincount(support.area, support.population * cells.mean.ravel())
        assert_allclose(fitted.predict(support).mean * support.totals, sums, rtol=1e-3)
    counts, own = np.asarray(data.counts)[:, 0], fitted.predict(areas)
    assert (abs(own.mean * areas.totals - counts) < counts**0.5 + 0.01 * counts).all()
    assert_allclose(own.variance * areas.totals**2, counts, rtol=0.25)
    assert float(fitted.total(areas, areas.totals, variance=False).mean[0]) == pytest.approx(
        counts.sum(), 2e-3
    )


@pytest.mark.slow
def test_against_the_exact_posterior():
    """Six areas of four points on a line, by importance sampling from the prior."""
    rng, coords = np.random.default_rng(0), np.arange(24.0)[:, None]
    people, area, counts = rng.uniform(1, 4, 24), np.arange(24) // 4, np.array([2, 0, 3, 9, 14, 4])
    support = pck.areal.Support(coords, people, area)
    data = pck.Counts(np.arange(1.5, 24, 4), counts, support.totals)
    found = pck.lognormal.condition(MODEL, data, support=support).predict(coords)
    root = np.linalg.cholesky(np.exp(-abs(coords - coords.T) / 6))
    risks = np.exp(rng.normal(size=(500_000, 24)) @ root.T)
    due = (risks * people).reshape(-1, 6, 4).sum(axis=2)
    # A flat prior on the mean leaves the counts' shares, and a gamma for their total.
    weights = np.exp(np.log(due / due.sum(axis=1, keepdims=True)) @ counts)
    risks *= rng.gamma(counts.sum(), size=(len(due), 1)) / due.sum(axis=1, keepdims=True)
    mean = np.average(risks, 0, weights)
    deviation = np.average((risks - mean) ** 2, 0, weights) ** 0.5
    assert abs((found.mean - mean) / deviation).max() < 0.15
    assert_allclose(found.variance**0.5, deviation, rtol=0.2)


@pytest.mark.slow
def test_it_beats_the_linear_method_on_a_skewed_risk():
    linear, log = design.compare(1.0, 100, 20).mean(axis=0)[:, 0]
    assert log[0] < linear[0]
    assert 0.93 < log[1] < 0.97


@pytest.mark.slow
@pytest.mark.parametrize("scale", [2.0, 6.0])
def test_the_likelihoods_nodes_give_the_areas_own_variogram(scale):
    data, support, *_ = next(design.surveys(1.0, 100, 1))
    _, areas, centred, _ = arrange(data, support)
    solver = solver_for(Sample(host_table(centred), None, areas.nodes), one_block((np.arange(64),)))
    found = np.asarray(solver.under(pck.LMC([pck.Exponential(scale)], [1.0])).blocks.field[0])
    shares = np.eye(64)[:, support.area] * support.population / support.totals[:, None]
    exact = shares @ np.exp(-cdist(support.coords, support.coords) / scale) @ shares.T
    for lag in (8, 16, 24):
        ours, theirs = (np.diag(x).mean() - np.diag(x, lag).mean() for x in (found, exact))
        assert ours == pytest.approx(theirs, rel=0.03)


def test_what_is_refused():
    data, areas, *_ = next(design.surveys(1.0, 20, 1))
    with pytest.raises(ValueError, match="only Poisson counts add up"):
        pck.lognormal.fit(data, support=areas, family="binomial")
    with pytest.raises(ValueError, match="outside jit and grad"):
        jax.jit(lambda m: pck.lognormal.condition(m, data, support=areas).status)(MODEL)
