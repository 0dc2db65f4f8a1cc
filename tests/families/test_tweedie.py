"""Amounts with many zeros, and the warnings for amounts that are taken as counts."""

import json
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.spatial.distance import cdist

import jaxpck as pck
from benchmarks import real_sets
from jaxpck._core.families.family import DensityFamily
from jaxpck._core.families.tweedie import Tweedie
from tests.fixtures import make_censored as made

pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
slow = pytest.mark.slow
needs_data = pytest.mark.skipif(not real_sets.FOLDER.exists(), reason="needs the public data sets")
MODEL = pck.LMC([pck.Exponential(3.0)], [0.8])


def amounts(rng, mean, dispersion, power):
    events = rng.poisson(mean ** (2 - power) / (2 - power) / dispersion)
    shape = (2 - power) / (power - 1)
    return rng.gamma(events * shape, dispersion * (power - 1) * mean ** (power - 1))


def survey(n, seed=0):
    rng = np.random.default_rng(seed)
    coords, effort = rng.uniform(0, 20, (n, 2)), rng.uniform(0.5, 2, n)
    root = np.linalg.cholesky(0.8 * np.exp(-cdist(coords, coords) / 3))
    risk = 30 * np.exp(root @ rng.normal(size=n))
    return coords, amounts(rng, effort * risk, 12, 1.5), effort, risk


@pytest.mark.parametrize(("power", "dispersion"), [(1.5, 2), (1.1, 0.3), (1.9, 5), (1.5, 0.002)])
def test_the_density_is_that_of_a_poisson_sum_of_gamma_amounts(power, dispersion):
    y, number = np.array([0, 0.01, 0.5, 3, 40, 900]), np.arange(1, 50_000)[:, None]
    mean, n, shape = 1.1 * y + 0.3, np.full(6, 2.0), (2 - power) / (power - 1)
    events, x = mean ** (2 - power) / (2 - power) / dispersion, np.log(mean / 2)
    chances, sums = stats.poisson(events), stats.gamma(number * shape, scale=mean / events / shape)
    logs = special.logsumexp(chances.logpmf(number) + sums.logpdf(y + (y == 0)), axis=0)
    for dtype, tolerance in [(np.float32, 1e-5), (np.float64, 1e-8)]:
        family = Tweedie(dtype(dispersion), dtype(power))
        cells = [v.astype(dtype) for v in (y, n, x)]
        found = family.constant(*cells[:2]) - family.deviance(*cells) / 2
        assert_allclose(found, np.where(y > 0, logs, -events), tolerance, tolerance)
    expected = np.exp(-events) + (chances.pmf(number) * sums.cdf(y)).sum(axis=0)
    assert_allclose(family.cdf(y, n, mean / 2), expected, atol=1e-6)
    for variance in (None, np.full(6, 0.3)):
        differentiated = DensityFamily.slope_and_weight(family, y, n, jax.numpy.array(x), variance)
        assert_allclose(family.slope_and_weight(y, n, x, variance), differentiated, 1e-7)


def test_the_bounds_of_a_catch_and_its_noise_are_those_of_simulated_catches():
    coords, catch, effort, _ = survey(60)
    data, rng = pck.Counts(coords, catch, effort), np.random.default_rng(0)
    fitted = pck.lognormal.condition(MODEL, data, family="tweedie", dispersion=12, power=1.5)
    risk = fitted.predict(coords[:3])
    spread = np.log1p(np.asarray(risk.variance / risk.mean**2))
    risks = np.asarray(risk.mean) * np.exp(rng.normal(-spread / 2, spread**0.5, (400_000, 3)))
    draws = amounts(rng, 4 * risks, 12, 1.5)
    assert_allclose(fitted.count_interval(risk, 4), np.quantile(draws, [0.025, 0.975], 0), 0.02)
    noise = Tweedie(12, 1.5).noise(np.asarray(risk.mean), np.asarray(risk.variance), 4)
    assert_allclose(noise, np.var(draws / 4 - risks, axis=0), 0.03)
    with pytest.raises(ValueError, match="impute is for whole counts"):
        fitted.impute()
    with pytest.raises(ValueError, match="power must be one number between 1 and 2"):
        pck.lognormal.condition(MODEL, data, family="tweedie", dispersion=12, power=2)


@slow
@pytest.mark.parametrize("calibrate", [True, False])
def test_a_fit_does_not_depend_on_the_unit_of_the_amounts(calibrate, bits):
    """One level of the covariate has no catch at all."""
    coords, catch, effort, _ = survey(150)
    level = (np.arange(150) < 6 * calibrate) + (np.arange(150) % 2) * (not calibrate)
    catch[: 6 * calibrate], found = 0, []
    for unit in (1, 1e-6, 1e4):
        data = pck.Counts(coords, catch * unit, effort)
        fitted = pck.lognormal.fit(data, covariates=level, family="tweedie", calibrate=calibrate)
        total = fitted.total(coords + 0.1, 1 / unit, covariates=level)
        found.append([total.mean[0], total.variance[0], fitted.coefficients[0, 1]])
    assert_allclose(found[1:], [found[0]] * 2, 1e-5 if bits == 64 and calibrate else 2e-2)


@slow
def test_the_parameters_are_recovered_and_the_intervals_hold():
    errors, covered = [], []
    for seed in range(12):
        coords, catch, effort, risk = survey(300, seed)
        fitted = pck.lognormal.fit(pck.Counts(coords, catch, effort), family="tweedie")
        table = fitted.summary().set_index("term").loc[["dispersion", "power"]]
        errors.append((table.estimate - [12, 1.5]) / table.standard_error)
        lower, upper = fitted.predict(coords).interval()
        covered.append(np.mean((lower < risk) & (risk < upper)))
    assert np.abs(np.mean(errors, axis=0)).max() < 0.8 and np.std(errors, axis=0).max() < 1.5
    assert 0.91 < np.mean(covered) < 0.98


@slow
def test_a_fit_has_its_gradient():
    coords, catch, effort, _ = survey(60)

    def mean_risk(exponent):
        data = pck.Counts(coords, catch, effort**exponent)
        return pck.lognormal.fit(data, family="tweedie").predict(coords[:5]).mean.sum()

    traced = jax.jit(jax.value_and_grad(mean_risk))
    assert_allclose(traced(1.0)[1], (traced(1.01)[0] - traced(0.99)[0]) / 0.02, 0.01)


@slow
@needs_data
def test_the_estimates_for_pacific_cod_are_glmmtmbs():
    """Its figures are from `Rscript benchmarks/pcod.R FOLDER one`."""
    tows = pd.read_csv(real_sets.FOLDER / "pcod.csv").query("year == 2003")
    data, depth = pck.Counts(tows[["X", "Y"]], tows.density, 1), np.log(tows[["depth"]].values)
    fitted = pck.lognormal.fit(data, covariates=depth ** [1, 2], family="tweedie", calibrate=False)
    assert_allclose(fitted.summary().estimate[3:], [12.782, 3.4069, 8.7599, 1.3547], 0.02)
    # Our coefficients are posterior means and theirs a mode, so they go by their standard errors.
    gaps = (np.asarray(fitted.coefficients[0]) - [-152.81, 65.107, -6.7717]) / [32.3, 13.1, 1.33]
    assert np.abs(gaps).max() < 0.2
    assert not fitted.estimates.flags


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 1e-3, 1e3])
def test_amounts_that_are_taken_as_counts_are_warned_of(unit):
    coords, catch, effort, _ = survey(150)
    data = pck.Counts(
        coords, np.round(catch * 1e3) + 60 * (catch > 0) if unit > 1 else catch * unit, effort
    )
    with pytest.warns(pck.JaxpckWarning, match='do not look like counts.*family="tweedie"'):
        assert pck.fit(data).estimates.flags & pck.Flag.NOT_COUNTS


def test_counts_and_counts_from_rounded_rates_are_not_warned_of():
    coords, _, _, people = made.survey()
    counts = np.random.default_rng(0).negative_binomial(0.4, 0.4 / (0.4 + people / 300))
    rates = np.round(counts / people * 1e5, 1)
    for data in (
        pck.Counts(coords[:150], counts, people),
        pck.Counts.from_rates(coords[:150], rates, people, per=1e5),
    ):
        assert not pck.fit(data).estimates.flags & pck.Flag.NOT_COUNTS


def test_a_total_that_a_few_cells_decide_is_warned_of_and_keeps_an_honest_interval():
    coords, counts, people = made.survey()[0][:150], *made.survey()[2:]
    fitted = pck.lognormal.condition(
        MODEL, pck.Counts(coords, counts, people), covariates=np.log(counts + 1) - np.log(people)
    )
    cells, usual = pck.Grid((0, 0, 15, 15), (20, 20)).coords, np.full(400, -7.0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fitted.total(cells, 1, covariates=usual)
        fitted.total(cells, 1 + 1e4 * (np.arange(400) == 0), covariates=usual)
    with pytest.warns(pck.JaxpckWarning, match="a few cells decide the total in zone 0:"):
        fitted.total(cells, 1, np.arange(400) // 200, covariates=usual + 9 * (np.arange(400) == 3))


@slow
def test_cells_of_no_weight_in_a_total_do_not_shrink_its_interval():
    """Far below the sites' covariates, a risk is near 0 and its standard deviation is vast."""
    coords, catch, effort, _ = survey(60)
    slope = np.random.default_rng(0).normal(size=60)
    data = pck.Counts(coords, catch * np.exp(2 * slope), effort)
    options = {"family": "tweedie", "dispersion": 12, "power": 1.5, "covariates": slope}
    fitted, cells = (
        pck.lognormal.condition(MODEL, data, **options),
        pck.Grid((0, 0, 20, 20), (80, 80)),
    )
    row = fitted.summary().iloc[1]
    far = np.where(np.arange(6400) % 100, 0, -1.7 * row.estimate / row.standard_error**2)
    wide, plain = (fitted.total(cells.coords, 1, covariates=x) for x in (far, 0 * far))
    assert_allclose(wide.variance, plain.variance, 0.15)


def test_a_model_file_keeps_the_power(tmp_path):
    coords, catch, effort, _ = survey(60)
    data = pck.Counts(coords, catch, effort)
    fitted = pck.lognormal.condition(MODEL, data, family="tweedie", dispersion=12, power=1.25)
    pck.io.save_model(fitted.model, path := tmp_path / "model.json")
    content = json.loads(path.read_text())
    assert (content["version"], content["estimation"]["power"]) == (4, [1.25])
    stored = pck.lognormal.condition(pck.io.load_model(path), data)
    assert_allclose(stored.predict(coords).mean, fitted.predict(coords).mean)
