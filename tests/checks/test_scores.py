"""Quantile residuals, the log score and the CRPS, against sums over SciPy's distributions."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.spatial.distance import cdist

import jaxpck as pck
from jaxpck._core.checks.predictive import Forecasts, Predictive
from jaxpck._core.families.poisson import Poisson

Z = np.linspace(-9, 9, 6001)
WEIGHTS = stats.norm.pdf(Z) / stats.norm.pdf(Z).sum()
MODEL = pck.LMC([pck.Nugget(), pck.Exponential(3.0)], [[[0.02]], [[0.3]]])


def sample(seed=0, sites=60, people=8):
    rng = np.random.default_rng(seed)
    coords, exposure = rng.uniform(0, 10, (sites, 2)), people * rng.lognormal(0, 0.7, sites)
    field = np.linalg.cholesky(0.3 * np.exp(-cdist(coords, coords) / 3)) @ rng.normal(size=sites)
    return coords, rng.poisson(exposure * np.exp(field)).astype(float), exposure


def literal(low, high, exposure, mean, variance, top=4000):
    """The four scores of one Poisson count with a lognormal risk."""
    spread = np.log1p(variance / mean**2)
    risks = mean * np.exp(np.sqrt(spread) * Z - spread / 2)
    cdf = special.pdtr(np.arange(top)[:, None], exposure * risks[::4]) @ WEIGHTS[::4]
    cdf /= WEIGHTS[::4].sum()
    below = cdf[low - 1] if low else 0
    crps = (cdf[:low] ** 2).sum() + ((1 - cdf[high:]) ** 2).sum()
    return below, cdf[high], -np.log(cdf[high] - below), crps


@pytest.mark.parametrize(
    ("low", "high", "exposure", "variance"),
    [(0, 0, 0.3, 0.5), (3, 3, 2, 0.01), (40, 40, 10, 0.6), (700, 700, 500, 0.1), (1, 9, 12, 0.3)],
)
def test_the_predictive_distribution_is_the_poisson_lognormal(low, high, exposure, variance):
    numbers = low, high if high > low else -1, exposure, 1.0, variance, 0.0, True
    forecasts = Forecasts(*np.array(numbers)[:, None], Poisson(), "log-normal")
    found, expected = (
        Predictive(forecasts).scores()[:, 0],
        literal(low, high, exposure, 1, variance),
    )
    assert_allclose(found[:3], expected[:3], rtol=1e-5, atol=1e-9)
    assert_allclose(found[3], expected[3], rtol=2e-3)


@pytest.mark.slow
def test_cross_validation_gives_those_scores_and_residuals_within_their_bounds(bits):
    coords, counts, exposure = sample(sites=25)
    data = pck.Counts(coords, counts, exposure)
    result = pck.lognormal.condition(MODEL, data).cross_validate()
    rows = zip(
        counts.astype(int), exposure, *np.array([result.mean, result.variance], float), strict=True
    )
    below, up_to, logs, crps = np.transpose([literal(y, y, *rest, top=400) for y, *rest in rows])
    assert result.pit.dtype == f"float{bits}"
    assert ((below - 1e-5 <= result.pit) & (result.pit <= up_to + 1e-5)).all()
    assert_allclose(result.scores["log_score"], logs.mean(), rtol=1e-4)
    assert_allclose(result.scores["crps"], crps.mean(), rtol=2e-3)
    assert "pit" in result.to_frame()


@pytest.mark.slow
def test_measurements_have_the_scores_of_a_normal_distribution():
    coords, counts, exposure = sample()
    result = pck.condition(MODEL, pck.Measurements(coords, counts / exposure)).cross_validate()
    error = np.asarray(result.observed - result.mean)
    spread = error / np.asarray(result.standardized)
    assert_allclose(result.pit, stats.norm.cdf(result.standardized), rtol=1e-9)
    assert_allclose(result.scores["log_score"], -stats.norm.logpdf(error, 0, spread).mean())
    x = np.linspace(-12, 12, 200_001)[:, None]
    squares = (stats.norm.cdf(x, 0, spread) - (x >= error)) ** 2
    assert_allclose(result.scores["crps"], squares.mean() * 24, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "binomial", "negative_binomial", "tweedie", "<5"])
def test_the_residuals_of_a_right_model_are_uniform_however_small_the_counts(family):
    rng, (coords, _, exposure) = np.random.default_rng(1), sample(sites=500, people=2)
    risk, at_most = np.exp(np.sin(coords[:, 0]) / 2 + np.cos(coords[:, 1] / 2) / 2), None
    counts = rng.poisson(exposure * risk * (rng.gamma(2, 0.5, 500) if "neg" in family else 1))
    if family == "binomial":
        counts, exposure = rng.binomial(1, risk / (1 + risk)), np.ones(500)
    if family == "tweedie":
        counts = rng.gamma(2 * rng.poisson(np.sqrt(exposure * risk)), np.sqrt(risk / exposure) / 2)
        counts = counts * exposure
    if family == "<5":
        counts, at_most, family = counts * (counts > 4), np.where(counts < 5, 4, np.nan), "poisson"
    data = pck.Counts(coords, counts, exposure, at_most=at_most)
    result = pck.lognormal.fit(data, family=family).cross_validate()
    assert stats.kstest(np.asarray(result.pit), "uniform").pvalue > 0.01
    assert np.isfinite([result.scores["log_score"], result.scores["crps"]]).all()


def test_the_seed_decides_the_random_part_alone():
    fitted = pck.lognormal.condition(MODEL, pck.Counts(*sample(sites=25)))
    first, again, other = (fitted.cross_validate(seed=x) for x in (0, 0, 1))
    assert (first.pit == again.pit).all()
    assert (first.pit != other.pit).all()
    assert first.scores["crps"] == other.scores["crps"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["log_score", "crps"])
def test_a_score_has_its_value_under_jit_and_vmap_and_its_gradient(name):
    data = pck.Counts(*sample(sites=25))

    def result(sill):
        model = pck.LMC([pck.Exponential(3.0)], sill * np.ones((1, 1, 1)))
        return pck.lognormal.condition(model, data).cross_validate()

    def score(sill):
        return result(sill).scores[name]

    def summed(sill):
        own, counts = result(sill), np.asarray(data.counts, int)[:, 0]
        rows = zip(counts, *np.array([data.exposure[:, 0], own.mean, own.variance]), strict=True)
        return np.mean([literal(y, y, *x, top=400)[2 + (name == "crps")] for y, *x in rows])

    sills = np.array([0.29, 0.31])
    assert_allclose(jax.jit(jax.vmap(score))(sills), [score(x) for x in sills], rtol=1e-8)
    slope = (summed(0.301) - summed(0.299)) / 0.002
    assert_allclose(jax.jit(jax.grad(score))(0.3), slope, rtol=0.01)
