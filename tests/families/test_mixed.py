"""A family for each variable, and data sets that are each at their own sites."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist

import jaxpck as pck
from benchmarks import borrowing

pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
slow = pytest.mark.slow
STORED = Path(__file__).parents[1] / "fixtures" / "model-4.json"
RNG = np.random.default_rng(0)
HERE, THERE, TARGETS = (RNG.uniform(0, 10, (n, 2)) for n in (25, 30, 8))
COUNTS = RNG.poisson(6 * np.exp(np.sin(HERE[:, 0] / 2)))
VALUES = 500 + 40 * np.sin(THERE[:, 0] / 2) + RNG.normal(0, 8, 30)
SILLS = np.array([[[0.02, 0], [0, 30]], [[0.4, 12], [12, 700]]])
MODEL = pck.LMC([pck.Nugget(), pck.Exponential(3.0)], SILLS)


def parts(unit=1, origin=0, error=25.0, **options):
    values = pck.Measurements(THERE, origin + unit * VALUES, error * unit**2, **options)
    return [pck.Counts(HERE, COUNTS, 100, **options), values]


def covariance(first, second, a, b):
    h = cdist(first, second)
    return SILLS[0][a][:, b] * (h == 0) + SILLS[1][a][:, b] * np.exp(-h / 3)


@pytest.mark.parametrize("error", [25.0, 0.0])
def test_counts_beside_measurements_are_a_literal_variational_solve(error, bits):
    sites, own = np.vstack([HERE, THERE]), np.repeat([0, 1], [25, 30])
    prior, terms = covariance(sites, sites, own, own), np.eye(2)[own]

    def kriged(points, variables, value, noise):
        system = np.block([[prior + np.diag(noise), terms], [terms.T, np.zeros((2, 2))]])
        right = np.vstack([covariance(sites, points, own, variables), np.eye(2)[variables].T])
        weights = np.linalg.solve(system, right)
        sill = SILLS.sum(axis=0).diagonal()[variables]
        return value @ weights[:55], sill - (weights * right).sum(axis=0)

    mean, variance = np.log((COUNTS + 0.5) / 100), 0
    for _ in range(50):
        expected = 100 * np.exp(mean + variance / 2)
        pseudo = np.r_[mean + COUNTS / expected - 1, VALUES], np.r_[1 / expected, [error] * 30]
        mean, variance = kriged(HERE, own[:25], *pseudo)
    fitted = pck.lognormal.condition(MODEL, parts(error=error))
    tolerance = 1e-6 if bits == 64 else 2e-3
    mean, variance = kriged(TARGETS, own[:8], *pseudo)
    assert_allclose(fitted.predict(TARGETS).mean, np.exp(mean + variance / 2), tolerance)
    found, expected = fitted.predict(TARGETS, 1), kriged(TARGETS, own[-8:], *pseudo)
    assert_allclose([found.mean, found.variance], expected, tolerance)
    assert_allclose(found.quantile(0.5), found.mean)
    assert_allclose(fitted.total(TARGETS, 2, variable=1).mean, 2 * expected[0].sum(), tolerance)


@pytest.mark.slow
def test_the_likelihood_of_four_families_is_a_literal_laplace_approximation():
    coords, own = HERE[:4], np.arange(4).repeat(4)
    y = np.array([[3, 0, 12, 7], [0, 4, 9, 0], [5, 0, 1, 22], [9.5, 14, 11, 12]]).T
    sills = (0.3 * np.eye(4) + 0.2) * np.outer([1, 1, 1, 4], [1, 1, 1, 4])
    prior = np.kron(sills, np.exp(-cdist(coords, coords) / 3))
    level = np.array([-1, -2, -1.5, 11])

    def logs(x):
        x = x.reshape(4, 4)
        counted = stats.poisson(20 * np.exp(x[1]))
        return np.r_[
            stats.binom.logpmf(y[:, 0], 20, special.expit(x[0])),
            np.where(y[:, 1] == 0, counted.logcdf(3), counted.logpmf(y[:, 1])),
            stats.nbinom.logpmf(y[:, 2], 2, 1 / (1 + 10 * np.exp(x[2]))),
            stats.norm.logpdf(y[:, 3], x[3], 1.5),
        ]

    def misfit(x):
        return (x - level[own]) @ np.linalg.solve(prior, x - level[own]) / 2 - logs(x).sum()

    mode = optimize.minimize(misfit, level[own], jac="3-point", tol=1e-9).x
    weights = (2 * logs(mode) - logs(mode + 1e-3) - logs(mode - 1e-3)) / 1e-6
    expected = -misfit(mode) - np.linalg.slogdet(np.eye(16) + prior * weights)[1] / 2
    at_most = np.where((y[:, :3] == 0) & (np.arange(3) == 1), 3, np.nan)
    data = [
        pck.Counts(coords, y[:, :3], 20, at_most=at_most),
        pck.Measurements(coords, y[:, 3], 2.25),
    ]
    options = {"family": ["binomial", "poisson", "negative_binomial"], "dispersion": 0.5}
    model = pck.LMC([pck.Exponential(3.0)], [sills])
    found = pck.lognormal.log_likelihood(model, data, level[:, None], **options)
    assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_unrelated_variables_each_get_the_map_of_their_own_family():
    families = ["binomial", "tweedie", "negative_binomial", "poisson"]
    model = pck.LMC([pck.Exponential(3.0)], [0.4 * np.eye(4)])
    data = pck.Counts(HERE, np.tile(COUNTS[:, None], 4), 40)
    fitted = pck.lognormal.condition(model, data, family=families, dispersion=0.7, power=1.4)
    parameters = [{}, {"dispersion": 0.7, "power": 1.4}, {"dispersion": 0.7}, {}]
    for a, (family, own) in enumerate(zip(families, parameters, strict=True)):
        single = pck.LMC(model.structures, [0.4]), pck.Counts(HERE, COUNTS, 40)
        alone, results = pck.lognormal.condition(*single, family=family, **own), []
        for one, variable in [(fitted, a), (alone, 0)]:
            risk, scores = one.predict(TARGETS, variable), one.cross_validate(variable).scores
            bounds = one.count_interval(risk, 40, variable)
            results.append(np.hstack([*risk.interval(), *bounds, scores["msse"]]))
        assert_allclose(*results, 1e-5)


@slow
@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("neighbors", [None, 12])
def test_a_fit_does_not_depend_on_the_unit_of_a_measurement(neighbors, timed, bits):
    found = []
    for unit, origin in [(1, 0), (1e-5, 0), (-300, 2e5)]:
        data, when = parts(unit, origin), {"time": 3.3} if timed else {}
        if timed:
            data = [
                pck.Counts(HERE[:5].repeat(5, 0), COUNTS, 100, time=np.arange(25) % 5),
                pck.Measurements(
                    THERE[:6].repeat(5, 0), data[1].values, 25 * unit**2, time=np.arange(30) % 5
                ),
            ]
        fitted = pck.lognormal.fit(data, neighbors=neighbors)
        risk, value = (fitted.predict(TARGETS, a, **when) for a in (0, 1))
        held = fitted.cross_validate(1, **({"hold_out": "future"} if timed else {}))
        assert "deviance" not in held.scores
        likelihood = fitted.estimates.log_likelihood + 30 * np.log(abs(unit))
        means = (np.r_[value.mean, fitted.coefficients[1]] - origin) / unit
        others = risk.mean, risk.variance, value.variance / unit**2, held.scores["msse"]
        found.append(np.hstack([means, *others, likelihood]))
    assert_allclose(found[1:], [found[0]] * 2, 1e-4 if bits == 64 else 2e-2)


@slow
def test_a_fit_of_a_list_has_its_gradient_in_the_measurements():
    def risk(values):
        data = [pck.Counts(HERE, COUNTS, 100), pck.Measurements(THERE, values, 25.0)]
        return pck.lognormal.fit(data, [pck.Exponential()]).predict(TARGETS).mean.sum()

    traced, change = jax.jit(jax.value_and_grad(risk)), np.cos(THERE[:, 1])
    value, slopes = traced(VALUES)
    assert_allclose(value, risk(VALUES), 1e-5)
    expected = (traced(VALUES + 0.1 * change)[0] - traced(VALUES - 0.1 * change)[0]) / 0.2
    assert_allclose(slopes @ change, expected, 0.02)


@slow
@pytest.mark.parametrize("design", borrowing.DESIGNS)
def test_the_target_gains_from_another_family_and_its_intervals_hold(design):
    alone, together = borrowing.scores(design, replicates=6)
    assert together.error < 0.9 * alone.error and 0.9 < together.coverage < 0.99


def test_covariates_may_be_given_for_each_data_set():
    frames = [pd.DataFrame({"east": x[:, 0]}) for x in (HERE, THERE)]
    each, stacked = (
        pck.lognormal.condition(MODEL, parts(), covariates=x).summary()
        for x in (frames, pd.concat(frames))
    )
    pd.testing.assert_frame_equal(each, stacked)
    slope = each.iloc[1]
    assert_allclose(slope[["ratio", "ratio_lower"]].tolist(), np.exp([slope.estimate, slope.lower]))
    assert each.ratio.notna().sum() == 1  # a measurement has no link


@pytest.mark.slow
def test_format_4_opens_whole_and_is_written_back(tmp_path):
    model = pck.io.load_model(STORED)
    pck.io.save_model(model, tmp_path / "m.json")
    assert json.loads((tmp_path / "m.json").read_text()) == json.loads(STORED.read_text())
    data = [pck.Counts(HERE, np.c_[COUNTS, COUNTS], 40, names=["positive", "catch"]), parts()[1]]
    options = {"family": ["binomial", "tweedie"], "dispersion": 2.5, "power": 1.5}
    stored = pck.lognormal.condition(model, data)
    given = pck.lognormal.condition(pck.LMC(model.structures, model.sills), data, **options)
    found, expected = (x.predict(TARGETS, 2) for x in (stored, given))
    assert_allclose([found.mean, found.variance], [expected.mean, 1.25 * expected.variance], 1e-4)
    table = stored.summary().set_index("term").loc[["dispersion", "power"]]
    assert table.variable.tolist() == ["catch"] * 2
    assert_allclose(table[["estimate", "standard_error"]], [[2.5, 2.5 * 0.125], [1.5, 0.5 / 4]])


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("family", ["binomial", "tweedie"], "a list of 3 names"),
        ("family", ["binomial", "gamma", "gaussian"], "is unknown"),
        ("power", [None, 2.5, None], "power must be above 1 and below 2"),
        ("power", [1.5, 1.5, None], "has a power, and no other"),
        ("dispersion", None, "has a dispersion, and no other"),
        ("dispersion", [None, "much", None], "damaged"),
    ],
)
def test_damaged_families_are_refused(key, value, message, tmp_path):
    content = json.loads(STORED.read_text())
    content["estimation"][key] = value
    (tmp_path / "m.json").write_text(json.dumps(content))
    with pytest.raises(ValueError, match=message):
        pck.io.load_model(tmp_path / "m.json")


def test_refusals():
    counts, values = parts()
    pairs = pck.areal.Support(np.vstack([HERE, HERE + 0.1]), 1, np.tile(np.arange(25), 2))
    faults = {
        "one for each of 'z0', 'z1', got 3": {"family": ["poisson"] * 3},
        "'z1' is a measurement": {"family": ["poisson", "poisson"]},
        "only Poisson counts add up": {"family": "binomial", "support": [pairs, None]},
        "an entry for each of the 2": {"support": [pairs]},
        "covariates at its own rows": {"covariates": [HERE[:, 0], None]},
        "same coordinate reference system": {"data": [counts, parts(crs=32633)[1]]},
        "same kind of time": {"data": [counts, parts(time=1.0)[1]]},
        "distinct names": {"data": parts(names=["a"])},
        "needs Counts": {"data": [values]},
        "are the same": {"data": [counts, pck.Measurements(THERE, np.ones(30))]},
    }
    for message, given in faults.items():
        with pytest.raises(ValueError, match=message):
            pck.lognormal.fit(**{"data": [counts, values]} | given)
    fitted = pck.lognormal.condition(MODEL, [counts, values])
    with pytest.raises(ValueError, match="is a measurement: use its own interval"):
        fitted.count_interval(fitted.predict(TARGETS, 1), 1, 1)
    with pytest.raises(ValueError, match=r"only for jaxpck.lognormal"):
        pck.fit(fitted.data)
    with pytest.raises(ValueError, match="fitted with family=poisson gaussian, and not poisson"):
        pck.lognormal.condition(fitted.model, pck.Counts(HERE, np.c_[COUNTS, COUNTS], 9))


def test_two_custom_systems_with_one_label_are_told_apart():
    first, second = (f"+proj=tmerc +lon_0={x} +ellps=GRS80" for x in (11.5, 12.5))
    with pytest.raises(ValueError, match="same coordinate reference system"):
        pck.lognormal.fit([parts(crs=first)[0], parts(crs=second)[1]])


@pytest.mark.slow
def test_a_traced_bound_on_an_amount_is_invalid():
    cells = np.column_stack([COUNTS, COUNTS])
    options = {"family": ["poisson", "tweedie"], "dispersion": 1.0, "power": 1.5}
    model = pck.LMC([pck.Exponential(3.0)], [np.eye(2)])

    @jax.jit
    def likelihood(at_most):
        data = pck.Counts(HERE, cells, 100, at_most=at_most)
        return pck.lognormal.log_likelihood(model, data, np.full((2, 1), -3.0), **options)

    bounds = np.full((2, 25, 2), np.nan)
    bounds[0, 0, 0] = bounds[1, 0, 1] = COUNTS[0] + 3
    assert np.isfinite(likelihood(bounds[0])) and np.isnan(likelihood(bounds[1]))
