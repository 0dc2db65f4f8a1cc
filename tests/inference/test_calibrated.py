"""The default fits, against a literal restricted likelihood with its priors, and by simulation."""

import json
from functools import cache
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxpck as pck
from benchmarks import calibration, designs
from jaxpck._core.model.lmc import estimation_of
from tests import oracles
from tests.fixtures import make_release

pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
slow = pytest.mark.slow
RELEASE = json.loads((Path(__file__).parents[1] / "fixtures" / "release-1.json").read_text())
(COORDS, COUNTS, PEOPLE), PLACES, _ = calibration.Design(0.7, 35, 60).draw(0)


@cache
def fitted():
    return pck.fit(pck.Counts(COORDS, COUNTS, PEOPLE))


class Literal:
    """Parameters are the log scale, the log deviations of nugget and structure, and their z."""

    def __init__(self, counts, joint):
        self.rows, self.variables = np.nonzero(~np.isnan(counts.T))[::-1]
        self.terms, n = np.eye(2)[self.variables], PEOPLE[self.rows]
        self.rates = counts[self.rows, self.variables] / n
        weights = self.terms.T * n / (self.terms.T @ n)[:, None]
        means = weights @ self.rates
        self.noise, self.shared = means[self.variables] / n, np.zeros((len(n), len(n)))
        if joint is not None:
            linked = (self.rows[:, None] == self.rows) & ~np.eye(len(n), dtype=bool)
            self.shared = linked * np.nansum(joint) / PEOPLE[~np.isnan(joint)].sum() / n
        signal = weights @ ((self.rates - means[self.variables]) ** 2 - self.noise)
        self.units = np.outer([0.5, 1], np.hypot(means**2 / 4, signal) ** 0.5)
        self.h = np.linalg.norm(COORDS[self.rows, None] - COORDS[self.rows], axis=-1)
        self.median = np.hypot(*np.ptp(COORDS, axis=0)) / 3 / 2 / -np.log(0.05)

    def sills(self, x):
        pairs = zip(np.exp(x[1:5]).reshape(2, 2), np.tanh(x[5:]), strict=True)
        return np.array([np.outer(s, s) * [[1, r], [r, 1]] for s, r in pairs])

    def covariance(self, x):
        nugget, sill = self.terms @ self.sills(x) @ self.terms.T
        field = nugget * (self.h == 0) + sill * np.exp(-self.h / np.exp(x[0]))
        return field + np.diag(self.noise) + self.shared

    def bordered(self, x):
        system = np.block([[self.covariance(x), self.terms], [self.terms.T, np.zeros((2, 2))]])
        return np.linalg.inv(system)[:-2, :-2], np.linalg.slogdet(system)[1]

    def cost(self, x):
        inverse, size = self.bordered(x)
        deviations, r = np.exp(x[1:5]), np.tanh(x[5:])
        prior = stats.norm.logpdf(x[0], np.log(self.median))
        prior += (
            stats.expon.logpdf(deviations, scale=self.units.ravel()) + np.log(deviations)
        ).sum()
        prior += (stats.beta.logpdf((1 + r) / 2, 1.5, 1.5) + np.log(1 - r * r)).sum()
        return (size + self.rates @ inverse @ self.rates) / 2 - prior

    def left_out(self, x):
        inverse = self.bordered(x)[0]
        errors = inverse / inverse.diagonal()[:, None]  # each row gives a rate less its prediction
        noise = np.diag(self.noise) + self.shared
        variances = 1 / inverse.diagonal() - 2 * (errors @ noise).diagonal() + self.noise
        return self.rates - errors @ self.rates, variances


def slopes(function, x):
    return np.array([(function(x + h) - function(x - h)) / 2e-5 for h in 1e-5 * np.eye(len(x))])


@pytest.mark.parametrize("shared", [False, True], ids=["independent", "joint counts"])
def test_the_fit_is_the_mode_and_its_errors_are_those_of_the_information(shared):
    counts, joint = COUNTS, None
    if shared:  # rates of one size, so that their joint cases make the noise strongly correlated
        rng = np.random.default_rng(0)
        risk = 0.002 * np.exp(calibration.Design(0.7).logs(rng, COORDS))
        counts, joint = designs.shared_counts(rng, risk, PEOPLE, 0.7)
    literal, ours = Literal(counts, joint), pck.fit(pck.Counts(COORDS, counts, PEOPLE, joint))
    x = optimize.minimize(literal.cost, np.r_[0, np.log(literal.units).ravel(), 0, 0]).x
    model, found = ours.model, estimation_of(ours.model)
    assert_allclose(model.sills, literal.sills(x), rtol=1e-3)
    assert model.structures[1].scale == pytest.approx(np.exp(x[0]), rel=1e-3)
    inverse = literal.bordered(x)[0]
    pushed = slopes(literal.covariance, x) @ inverse @ literal.rates
    ratios = np.exp(x[1:5]) / literal.units.ravel()
    prior = np.r_[1, np.maximum(ratios, 2 - ratios), 3 * (1 + np.tanh(x[5:]) ** 2)]
    covariance = np.linalg.inv(pushed @ inverse @ pushed.T / 2 + np.diag(prior))
    moves = slopes(lambda x: literal.left_out(x)[0], x)
    spread = np.einsum("in,ij,jn->n", moves, covariance, moves)
    shares = spread @ literal.terms / (literal.left_out(x)[1] @ literal.terms)
    assert_allclose(found.inflation - 1, shares, rtol=0.01)
    table = ours.summary().set_index(["term", "variable"])
    errors = covariance.diagonal() ** 0.5
    for row, value, error, back in [
        (("Exponential scale", "all"), x[0], errors[0], np.exp),
        (("Nugget sill", "z1"), 2 * x[2], 2 * errors[2], np.exp),
        (("Exponential correlation", "z0 x z1"), x[6], errors[6], np.tanh),
    ]:
        expected = back(value + np.array([0, -1.96, 1.96]) * error)
        assert_allclose(table.loc[row, ["estimate", "lower", "upper"]], expected, rtol=0.02)
    precision = literal.terms.T @ np.linalg.solve(literal.covariance(x), literal.terms)
    assert_allclose(
        table.loc["intercept", "standard_error"] ** 2, np.linalg.inv(precision).diagonal(), 0.01
    )


@pytest.mark.slow
def test_the_model_carries_its_error_and_a_plain_copy_is_kriging():
    model, data = fitted().model, fitted().data
    ours, plain = (
        fitted().predict(PLACES),
        pck.cokrige(pck.LMC(model.structures, model.sills), data, PLACES),
    )
    factor = estimation_of(model).inflation[0]
    assert factor > 1.02
    oracles.assert_matches(ours, plain.mean, plain.variance * factor)
    oracles.assert_matches(pck.cokrige(model, data, PLACES, neighbors=60), ours.mean, ours.variance)
    assert_allclose(fitted().error_covariance(PLACES[:9])[:, 0, 0], ours.variance[:9])
    assert (plain.interval(0.999)[0] < 0).any()
    assert_allclose(
        ours.interval(0.999)[0],
        np.maximum(ours.mean - 3.2905267 * ours.variance**0.5, 0),
        atol=1e-9,
    )
    assert (ours.exceedance(-1e-9) == 1).all()


@pytest.mark.slow
def test_units_do_not_matter(bits):
    other = pck.fit(pck.Counts(COORDS * 1e3 + 4e6, COUNTS, PEOPLE * 1e4)).predict(
        PLACES * 1e3 + 4e6
    )
    with jax.enable_x64(True):
        expected = jax.tree.map(np.asarray, fitted().predict(PLACES))
    tolerance = 1e-6 if bits == 64 else 0.03
    assert_allclose((1e4 * other.mean - expected.mean) / expected.variance**0.5, 0, atol=tolerance)
    assert_allclose(1e8 * other.variance, expected.variance, rtol=tolerance)


@pytest.mark.parametrize(
    "method", ["linear", *(pytest.param(x, marks=slow) for x in list(RELEASE)[1:])]
)
def test_without_calibration_the_maps_are_the_first_releases(method):
    found = make_release.numbers(make_release.maps(calibrate=False)[method]())
    assert_allclose(found, RELEASE[method], rtol=1e-6)


@slow
@pytest.mark.parametrize(
    "method", ["linear", "trend", "lognormal", "negative_binomial", "binomial"]
)
def test_under_jit_vmap_and_grad(method):
    x, seen = np.sin(COORDS[:, 0] / 2), ~np.isnan(COUNTS)
    terms = {} if method == "linear" else {"covariates": x}
    module = {"linear": pck, "trend": pck.trend}.get(method, pck.lognormal)
    family = {"family": method} if "binomial" in method else {}

    def score(counts):
        found = module.fit(pck.Counts(COORDS, counts, PEOPLE, observed=seen), **terms, **family)
        prediction = found.predict(COORDS + 0.5, **terms)
        return (prediction.mean + 3 * prediction.variance**0.5).mean()

    counts, step = np.nan_to_num(COUNTS) + 1, np.random.default_rng(0).normal(0, 2e-3, COUNTS.shape)
    batch = np.array([counts, -counts, counts + step, counts - step])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(score)))(batch)
    assert np.isnan(values).tolist() == [False, True, False, False]
    assert float(values[0]) == pytest.approx(float(score(counts)), rel=1e-6)
    assert float((gradients[0] * step).sum()) == pytest.approx(
        float(values[2] - values[3]) / 2, rel=1e-5
    )


@slow
def test_the_gradient_in_the_sites_passes_through_the_priors_too():
    def score(coords):
        return pck.fit(pck.Counts(coords, COUNTS, PEOPLE)).predict(PLACES).variance.mean()

    step = 1e-5 * np.random.default_rng(0).normal(size=COORDS.shape)
    change = (score(COORDS + step) - score(COORDS - step)) / 2
    assert_allclose((jax.jit(jax.grad(score))(COORDS) * step).sum(), change, rtol=1e-5)


@slow
def test_three_variables_anisotropy_and_the_likelihood_of_measurements():
    rng, correlations = (
        np.random.default_rng(0),
        np.array([[1, 0.7, -0.4], [0.7, 1, 0], [-0.4, 0, 1]]),
    )
    coords = rng.uniform(0, 20, (250, 2))
    truth = pck.LMC([pck.Exponential(3.0, angle=60, ratio=0.3)], [correlations])
    values = np.asarray(pck.simulate.gaussian(jax.random.key(0), truth, coords)) + rng.normal(
        0, 0.3, (250, 3)
    )
    found = pck.fit(pck.Measurements(coords, values, 0.09), [pck.Exponential()], anisotropic=True)
    table = found.summary()
    expected = [0, 0, 0, 3, 0.3, 60, 1, 1, 1, 0.7, -0.4, 0]
    assert (abs(table.estimate - expected) < 3 * table.standard_error).all()
    assert (table.standard_error[[4, 5, 9]] < [0.06, 6, 0.06]).all()
    lags = coords[:, None] - coords
    field = found.model.covariance(np.linalg.norm(lags, axis=-1), np.degrees(np.arctan2(*lags.T)))
    covariance = np.swapaxes(field, 1, 2).reshape(750, 750) + 0.09 * np.eye(750)
    likelihood = stats.multivariate_normal.logpdf(
        (values - table.estimate[:3].to_numpy()).ravel(), cov=covariance
    )
    assert table.attrs["log_likelihood"] == pytest.approx(likelihood, abs=0.01)
    assert 23 < table.attrs["aic"] + 2 * likelihood < 24  # the maximum is a little higher


@slow
@pytest.mark.parametrize("targets", [60, 1500])
def test_many_sites_are_fitted_in_blocks_however_rare_the_target(targets):
    given, places, truth = calibration.Design(0.8, targets, 1500, 0.3, scale=1, rate=0.02).draw(0)
    found = pck.fit(pck.Counts(*given), neighbors=24)
    table = found.summary().set_index("term")
    for term, value in {"Exponential scale": 1, "Exponential correlation": 0.8}.items():
        assert abs(table.estimate[term] - value) < 3 * table.standard_error[term] < 0.6
    assert calibration.scored(lambda: found, places, truth)[0] > 0.9


@slow
@pytest.mark.parametrize("method", [pck, pck.lognormal])
def test_intervals_hold_for_a_sparse_target(method):
    covered = []
    for seed in range(60):
        given, *rest = calibration.Design(0.85, 30, 100, 0.45, scale=2).draw(seed)
        covered.append(calibration.scored(lambda x=given: method.fit(pck.Counts(*x)), *rest)[0])
    assert 0.93 < np.mean(covered) < 0.97
    assert min(covered) > 0.7


@pytest.mark.parametrize("sites", [6, 12])
def test_a_few_sites_still_give_a_model_with_room_for_error(sites, bits):
    found = pck.fit(pck.Counts(COORDS[:sites], COUNTS[:sites], PEOPLE[:sites]), max_distance=20)
    table = found.summary().set_index("term")
    assert (table.lower < table.estimate).all()
    assert abs(table.estimate["total correlation"]) < 0.9
    assert table.lower["total correlation"] < 0.3


def test_a_flat_risk_stays_nearly_flat():
    counts = np.random.default_rng(0).poisson(PEOPLE[:, None] * [0.01, 0.02]) * (1 + 0 * COUNTS)
    found = pck.fit(pck.Counts(COORDS, counts, PEOPLE)).predict(PLACES)
    assert_allclose(found.mean, 0.01, rtol=0.1)
    assert (found.variance**0.5 < 0.0015).all()
