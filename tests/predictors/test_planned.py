"""Planned sites, against data that really have them."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpck as pck
from jaxpck._core.basics.arrays import on_device
from jaxpck._core.model.lmc import with_factors
from tests import oracles

pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
slow = pytest.mark.slow
C, RNG = oracles.case(), np.random.default_rng(0)
NEW = np.vstack([RNG.uniform(0, 20, (4, 2)), C.coords[:1]])  # the last is a second visit
EXPOSURE, TARGETS = RNG.uniform(10, 60, 5), np.vstack([RNG.uniform(0, 20, (30, 2)), NEW])
PEOPLE = np.broadcast_to(np.reshape(C.exposure, (60, -1)), (60, 2))
LATENT = pck.LMC([pck.Nugget(), pck.Exponential(4.0)], [np.eye(2) / 50, [[0.3, 0.2], [0.2, 0.3]]])


def observed(variable, **options):
    """The counts with the new rows, at the overall rate so that the noise is unchanged."""
    seen = ~np.isnan(C.counts[:, variable])
    added = np.full((5, 2), np.nan)
    added[:, variable] = EXPOSURE * C.counts[seen, variable].sum() / PEOPLE[seen, variable].sum()
    exposure = np.vstack([PEOPLE, np.column_stack([EXPOSURE] * 2)])
    return pck.Counts(np.vstack([C.coords, NEW]), np.vstack([C.counts, added]), exposure, **options)


@pytest.mark.slow
@pytest.mark.parametrize("variable", [0, 1])
def test_the_variance_is_that_of_the_larger_survey_and_the_mean_stays(variable, bits):
    fitted = pck.condition(oracles.model(), oracles.counts(C))
    planned, data = fitted.with_planned(NEW, EXPOSURE, variable), observed(variable)
    larger = SimpleNamespace(
        coords=np.vstack([C.coords, NEW]),
        counts=np.asarray(data.counts, float),
        exposure=np.asarray(data.exposure, float),
        joint=None,
    )
    mean, variance = oracles.bordered(C, TARGETS)[0], oracles.bordered(larger, TARGETS)[1]
    oracles.assert_matches(planned.predict(TARGETS), mean, variance, bits)
    assert planned.data is fitted.data
    assert repr(planned).startswith("With 5 planned sites: Cokriger")


def kinds():
    loadings = np.array([0.8, 0.5])
    factors = pck.LMC(LATENT.structures, [np.eye(2) / 9, np.outer(loadings, loadings)])
    timed = pck.LMC([pck.SpaceTime(pck.Exponential(4.0), pck.Exponential(2.0))], LATENT.sills[1:])
    x = RNG.normal(size=65 + 35)
    yield pytest.param(oracles.model(), {"means": [3, 3]}, {}, id="known means")
    yield pytest.param(oracles.model(), {"neighbors": 80}, {}, id="neighbours")
    yield pytest.param(
        oracles.model(), {"neighbors": pck.Nearest(16, far=True)}, {}, id="far", marks=slow
    )
    yield pytest.param(with_factors(factors, 1), {}, {}, id="factors")
    yield pytest.param(oracles.model(), {}, {"drift": x}, id="drift")
    yield pytest.param(timed, {}, {"time": np.arange(100) % 4}, id="time")


@pytest.mark.slow
@pytest.mark.parametrize(("model", "options", "terms"), list(kinds()))
def test_with_the_other_features(model, options, terms):
    old, new, both, there = (
        {name: x[rows] for name, x in terms.items()}
        for rows in (slice(60), slice(60, 65), slice(65), slice(65, None))
    )
    fitted = pck.condition(model, pck.Counts(C.coords, C.counts, C.exposure, **old), **options)
    planned, larger = (
        fitted.with_planned(NEW, EXPOSURE, **new),
        pck.condition(model, observed(0, **both), **options),
    )
    for job in (lambda f: f.predict(TARGETS, **there), lambda f: f.total(TARGETS, 1, **there)):
        assert_allclose(job(planned).mean, job(fitted).mean, 1e-5)
        assert_allclose(job(planned).variance, job(larger).variance, 1e-5)


@pytest.mark.slow
def test_plans_add_up_and_an_exposure_of_0_adds_nothing():
    fitted = pck.lognormal.condition(LATENT, oracles.counts(C))
    whole = fitted.with_planned(NEW, EXPOSURE).predict(TARGETS)
    parts = fitted.with_planned(NEW[:2], EXPOSURE[:2]).with_planned(NEW[2:], EXPOSURE[2:])
    assert_allclose(parts.predict(TARGETS).variance, whole.variance, 1e-8)
    assert_allclose(
        fitted.with_planned(NEW, 0).predict(TARGETS).variance, fitted.predict(TARGETS).variance
    )


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_a_log_gaussian_site_in_closed_form(family):
    """One value with the noise `1 / (n m)`, and any dispersion, updates its own log-risk."""
    extra = {"dispersion": 0.1} if family == "negative_binomial" else {}
    fitted = pck.lognormal.condition(LATENT, oracles.counts(C), family=family, **extra)
    before, after = (x.predict(NEW[:1]) for x in (fitted, fitted.with_planned(NEW[:1], 5.0)))
    spread = np.log1p(before.variance / before.mean**2)
    noise = 1 / (5 * before.mean) + extra.get("dispersion", 0) * np.exp(spread)
    assert_allclose(after.mean, before.mean)
    assert_allclose(after.variance, before.mean**2 * np.expm1(1 / (1 / spread + 1 / noise)))


def test_measurements_are_planned_by_their_number():
    model, values = pck.LMC([pck.Exponential(3.0)], [1.0]), RNG.normal(size=65)
    fitted = pck.condition(model, pck.Measurements(C.coords, values[:60], 0.3))
    noise = np.repeat([0.3, 0.1], [60, 5])
    larger = pck.condition(model, pck.Measurements(np.vstack([C.coords, NEW]), values, noise))
    assert_allclose(
        fitted.with_planned(NEW, 3).predict(TARGETS).variance, larger.predict(TARGETS).variance
    )


@slow
@pytest.mark.parametrize("kind", ["trend", "lognormal", "binomial", "neighbours", "degrees"])
def test_maps_totals_and_draws_agree(kind):
    x, crs = RNG.normal(size=100), {"crs": 4326} if kind == "degrees" else {}
    data = pck.Counts(C.coords, np.floor(C.counts / 40), np.ceil(C.exposure), **crs)
    options = {"family": "binomial"} if kind == "binomial" else {}
    options |= {"neighbors": 80} if kind == "neighbours" else {}
    fitted = (pck.trend if kind == "trend" else pck.lognormal).fit(
        data, covariates=x[:60], calibrate=False, **options
    )
    planned, there = fitted.with_planned(NEW, 300, covariates=x[-5:]), {"covariates": x[65:]}
    before, after = (f.predict_all(TARGETS, **there)[data.names[0]] for f in (fitted, planned))
    assert_allclose(after.mean, before.mean, 1e-6)
    assert (after.variance[-5:] < 0.8 * before.variance[-5:]).all()
    draws = np.asarray(
        pck.simulate.conditional(jax.random.key(0), planned, TARGETS, draws=8000, **there)
    )
    assert abs((draws.mean(axis=0) - after.mean) / after.variance**0.5).max() < 4 / 8000**0.5
    each = planned.total(TARGETS, 1, np.arange(35), **there)
    assert np.mean(draws.var(axis=0) / after.variance) == pytest.approx(
        1, abs=4 * (2 / 8000) ** 0.5
    )
    if kind != "neighbours":  # whose map takes the mean as known, while a total does not
        assert_allclose(each.variance, after.variance, 0.03 if kind == "binomial" else 1e-4)


@slow
@pytest.mark.parametrize("method", [pck, pck.lognormal])
def test_gradients_in_the_sites_and_the_exposures(method, bits):
    def variance(new, exposure):
        planned = method.condition(jax.tree.map(on_device, LATENT), oracles.counts(C)).with_planned(
            new, exposure
        )
        return planned.total(TARGETS[:30], 1.0).variance[0]

    at = NEW[:4], EXPOSURE[:4] * [1, 1, 1, 0]
    slopes = jax.jit(jax.grad(variance, (0, 1)))(*at)
    steps = RNG.normal(size=(4, 2)), RNG.uniform(0.5, 1, 4)
    with jax.enable_x64(True):
        moved = (variance(at[0] + 1e-6 * steps[0], at[1]), variance(at[0], at[1] + 1e-6 * steps[1]))
        goal = (np.array(moved) - float(variance(*at))) / 1e-6
    found = [np.sum(np.asarray(x) * y) for x, y in zip(slopes, steps, strict=True)]
    assert_allclose(found, goal, 1e-4 if bits == 64 else 3e-3)


@pytest.mark.slow
def test_refusals():
    fitted = pck.condition(oracles.model(), oracles.counts(C))
    for exposure, said in [(-1, "not negative"), (np.nan, "finite"), ([1, 2], "each of the 5")]:
        with pytest.raises(ValueError, match=said):
            fitted.with_planned(NEW, exposure)
    with pytest.raises(TypeError, match="give its coords"):
        fitted.with_planned(pck.Grid((0, 0, 1, 1), (2, 2)), 1)
    with pytest.raises(TypeError, match="'block'"):
        fitted.with_planned(NEW, 1, block=1)
    with pytest.raises(ValueError, match="planned sites have no counts"):
        fitted.with_planned(NEW, 1).cross_validate()
    found = jax.jit(lambda n: fitted.with_planned(NEW, n).predict(TARGETS))(-EXPOSURE)
    assert found.status == pck.Status.INVALID_INPUT
    assert np.isnan(found.variance).all()
