"""The public likelihoods, against SciPy and glmmTMB, and the AIC that follows from them."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.spatial.distance import cdist

import jaxpck as pck
from tests import oracles
from tests.runtime.test_gradients import check_directions

pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
slow = pytest.mark.slow
PEER = json.loads((Path(__file__).parents[1] / "fixtures" / "glmmtmb.json").read_text())
COORDS, X, EXPOSURE = (np.array(PEER[name], float) for name in ("coords", "x", "exposure"))


def best_density(values, covariance, terms):
    weighted = np.linalg.solve(covariance, terms).T
    mean = terms @ np.linalg.solve(weighted @ terms, weighted @ values)
    return stats.multivariate_normal.logpdf(values, mean, covariance)


@pytest.mark.parametrize("joint", [False, True])
def test_rates_have_scipys_density_with_repeated_places(joint, bits):
    c = oracles.case(joint=joint)
    c.coords[[5, 6]], c.exposure[[5, 6]] = c.coords[4], c.exposure[4] * [[2], [0.5]]
    i, a = np.array(oracles.observed_cells(c)).T
    covariance = oracles.covariance(cdist(c.coords[i], c.coords[i]), a[:, None], a)
    covariance += (i[:, None] == i) * oracles.noise(c)[i[:, None], a[:, None], a]
    rates, means = (c.counts / c.exposure)[i, a], np.array([3.0, 5.0])
    expected = [
        best_density(rates, covariance, np.eye(2)[a]),
        stats.multivariate_normal.logpdf(rates, means[a], covariance),
    ]
    found = [pck.log_likelihood(oracles.model(), oracles.counts(c), means=x) for x in (None, means)]
    assert found[0].dtype == f"float{bits}"
    assert_allclose(found, expected, rtol=1e-11 if bits == 64 else 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 0.01])
@pytest.mark.parametrize("drift", [False, True])
def test_a_fit_to_repeated_measurements_has_the_likelihood_of_every_row(drift, unit):
    rng, coords, visit = np.random.default_rng(0), COORDS[:30].repeat(2, 0), np.tile([0.0, 1], 30)
    values, error = (
        unit * (np.sin(coords[:, 0]) + rng.normal(0, 0.5, 60)),
        rng.uniform(0.1, 0.4, 60),
    )
    data = pck.Measurements(coords, values, error * unit**2, drift=visit if drift else None)
    fitted = pck.fit(data, [pck.Exponential()])
    covariance = fitted.model.covariance(cdist(coords, coords))[..., 0, 0] + np.diag(
        error * unit**2
    )
    expected = best_density(values, covariance, np.c_[np.ones(60), visit][:, : 1 + drift])
    found = fitted.summary().attrs["log_likelihood"], fitted.estimates.log_likelihood
    assert_allclose([*found, pck.log_likelihood(fitted.model, data)], expected, rtol=0, atol=1e-4)


@pytest.mark.slow
def test_the_aic_is_taken_at_the_likelihoods_own_maximum():
    apart, trend = cdist(COORDS, COORDS), np.c_[COORDS, COORDS**2, COORDS.prod(axis=1)]
    root = np.linalg.cholesky(np.exp(-apart / 2) + 0.2 * np.eye(70))
    values = root @ np.random.default_rng(0).normal(size=70)

    def deviance(x):
        covariance = np.exp(x[0] - apart / np.exp(x[1])) + np.exp(x[2]) * np.eye(70)
        return -2 * best_density(values, covariance, np.c_[np.ones(70), trend])

    least = optimize.minimize(deviance, [0, 0, -2], bounds=[(-15, 5)] * 3).fun
    found = pck.fit(pck.Measurements(COORDS, values, drift=trend)).summary().attrs
    assert found["aic"] == pytest.approx(least + 2 * 9, abs=0.02)
    assert -2 * found["log_likelihood"] > least + 1


@pytest.mark.parametrize("family", PEER["fits"])
def test_the_laplace_likelihood_is_glmmtmbs(family, bits):
    peer = PEER["fits"][family]
    found = pck.lognormal.log_likelihood(
        pck.LMC([pck.Exponential(peer["scale"])], [peer["sill"]]),
        pck.Counts(COORDS, peer["counts"], EXPOSURE),
        [peer["coefficients"]],
        covariates=X,
        family=family,
        dispersion=peer["dispersion"],
    )
    assert float(found) == pytest.approx(peer["log_likelihood"], abs=1e-6 if bits == 64 else 1e-3)


@slow
@pytest.mark.parametrize("family", PEER["fits"])
def test_a_calibrated_fit_has_glmmtmbs_aic_and_the_likelihood_of_its_estimates(family):
    data = pck.Counts(COORDS, PEER["fits"][family]["counts"], EXPOSURE)
    fitted = pck.lognormal.fit(data, [pck.Exponential()], covariates=X, family=family)
    assert fitted.summary().attrs["aic"] == pytest.approx(PEER["fits"][family]["aic"], abs=0.02)
    own = pck.lognormal.log_likelihood(fitted.model, data, fitted.coefficients, covariates=X)
    assert_allclose(fitted.estimates.log_likelihood, own, rtol=1e-10)
    vector, decode = fitted.model.unconstrained()
    again = pck.lognormal.log_likelihood(decode(vector), data, fitted.coefficients, covariates=X)
    assert_allclose(again, own, rtol=1e-7)


@slow
@pytest.mark.parametrize("sites", [100, 450])
def test_rare_counts_and_an_empty_level_have_their_own_likelihood_and_its_maximum(sites):
    rng = np.random.default_rng(0)
    coords, empty = rng.uniform(0, 20, (sites, 2)), 1.0 * (np.arange(sites) < 15)
    y = rng.poisson(0.3 * np.exp(1.5 * np.sin(coords[:, 0] / 2))) * (1 - empty)
    data = pck.Counts(coords, y, 1)
    fitted = pck.lognormal.fit(data, [pck.Exponential()], covariates=empty)
    vector, decode = fitted.model.unconstrained()

    def cost(x):
        return -pck.lognormal.log_likelihood(decode(x[:2]), data, x[None, 2:], covariates=empty)

    start, found = np.r_[vector, fitted.coefficients[0]], fitted.summary().attrs
    best = optimize.minimize(jax.jit(jax.value_and_grad(cost)), start, jac=True, tol=1e-3)
    assert found["log_likelihood"] == pytest.approx(-float(cost(start)), abs=1e-5)
    assert found["aic"] == pytest.approx(2 * best.fun + 8, abs=0.02)


def test_rows_at_one_place_have_the_likelihood_that_they_have_apart():
    y, model = np.array(PEER["fits"]["binomial"]["counts"]), pck.LMC([pck.Exponential(2.0)], [0.5])
    for family in ("poisson", "binomial"):
        found = [
            pck.lognormal.log_likelihood(
                model,
                pck.Counts(COORDS[:35].repeat(2, 0) + x, y, EXPOSURE),
                [[-2.5]],
                family=family,
            )
            for x in (0, np.arange(70)[:, None] % 2 * 1e-10)
        ]
        assert_allclose(*found, rtol=1e-8)


def gaussian(x):
    model = pck.LMC([pck.Nugget(), pck.Matern(x["scale"])], jnp.exp(x["sills"]))
    data = pck.Counts(x["coords"], x["counts"], 100 * x["exposure"], drift=x["covariates"])
    return pck.log_likelihood(model, data)


def laplace(x, family="poisson"):
    return pck.lognormal.log_likelihood(
        pck.LMC([pck.Nugget(), pck.Matern(x["scale"])], 50 * jnp.exp(x["sills"])),
        pck.Counts(x["coords"], x["counts"], 100 * x["exposure"]),
        x["coefficients"],
        covariates=x["covariates"],
        family=family,
        dispersion=x.get("dispersion"),
    )


POINT = {
    "scale": 1.0,
    "sills": np.array([-7.0, -5.0]),
    "coords": COORDS,
    "counts": np.array(PEER["fits"]["binomial"]["counts"]) + 1.0,
    "exposure": EXPOSURE / 100,
    "covariates": X,
}
LATENT = POINT | {"coefficients": np.array([[-4.0, 0.08]])}
FUNCTIONS = {
    "gaussian": (gaussian, POINT),
    "poisson": (laplace, LATENT),
    "binomial": (lambda x: laplace(x, "binomial"), LATENT),
    "negative_binomial": (lambda x: laplace(x, "negative_binomial"), LATENT | {"dispersion": 0.3}),
}


@slow
@pytest.mark.parametrize("name", FUNCTIONS)
def test_first_derivatives_in_every_input(name):
    check_directions(*FUNCTIONS[name], step=1e-6)


@slow
@pytest.mark.parametrize("name", ["gaussian", "poisson"])
def test_second_derivatives_in_every_input(name):
    function, point = FUNCTIONS[name]
    check_directions(lambda x: jax.grad(function)(x)["scale"], point, step=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gaussian", "poisson"])
def test_under_vmap_an_invalid_member_is_nan_and_spoils_no_gradient(name):
    function, point = FUNCTIONS[name]

    def total(scale, batch):
        values = jax.vmap(lambda y: function(point | {"scale": scale, "counts": y}))(batch)
        return jnp.nansum(values), values

    batch = point["counts"] * np.array([[1], [0], [-1], [2]])
    slope, values = jax.jit(jax.grad(total, has_aux=True))(1.0, batch)
    assert np.isnan(values).tolist() == [False, True, True, False]

    def eager(scale):
        return sum(function(point | {"scale": scale, "counts": y}) for y in batch[[0, 3]])

    assert_allclose(np.nansum(values), eager(1.0), rtol=1e-10)
    assert_allclose(slope, (eager(1 + 1e-5) - eager(1 - 1e-5)) / 2e-5, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("broken", ["counts", "covariates"])
def test_a_traced_count_above_its_trials_or_a_missing_covariate_is_nan(broken):
    def total(coefficients, batch):
        def one(values):
            return laplace(LATENT | {"coefficients": coefficients, broken: values}, "binomial")

        return jnp.nansum(values := jax.vmap(one)(batch)), values

    good = LATENT[broken]
    bad = np.r_[EXPOSURE[0] + 0.3 if broken == "counts" else np.nan, good[1:]]
    gradient = jax.jit(jax.grad(total, has_aux=True))
    (slope, values), (twice, _) = (
        gradient(LATENT["coefficients"], np.array([good, x])) for x in (bad, good)
    )
    assert np.isnan(values).tolist() == [False, True]
    assert_allclose(slope, twice / 2)


def test_refusals():
    y, model = POINT["counts"], pck.LMC([pck.Exponential(2.0)], [0.5])
    data = pck.Counts(COORDS, y, EXPOSURE)
    with pytest.raises(ValueError, match=r"shape \(1, 2\).*intercept, x0; got \(2,\)"):
        pck.lognormal.log_likelihood(model, data, [0, 1], covariates=X)
    with pytest.raises(ValueError, match="coefficients must be finite"):
        pck.lognormal.log_likelihood(model, data, [[np.nan]])
    both, pair = pck.Counts(COORDS, np.c_[y, y], EXPOSURE, 0 * y), oracles.model()
    with pytest.raises(ValueError, match="with joint counts the method has no likelihood"):
        pck.lognormal.log_likelihood(pair, both, [[0], [0]])
    with pytest.raises(ValueError, match="of the log-risk"):
        pck.log_likelihood(pck.LMC(model.structures, model.sills, logarithmic=True), data)
    with pytest.raises(MemoryError, match="compact parts of the region"):
        pck.log_likelihood(model, pck.Measurements(np.arange(5e5), np.arange(5e5) % 7))
