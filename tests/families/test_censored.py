"""Counts that are known only to lie in an interval."""

import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxpck as pck
from jaxpck._core.families.censored import interval
from jaxpck._core.families.registry import family_class
from tests.fixtures import make_censored as made

pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
slow = pytest.mark.slow
PLACES, COVARIANCE, COUNTS, PEOPLE = made.survey()
COORDS, HIDDEN = PLACES[: made.SITES], COUNTS < 10
MODEL = pck.LMC([pck.Nugget(), pck.Exponential(made.SCALE)], [made.NUGGET, made.SILL])
FAMILIES = {"poisson": {}, "binomial": {}, "negative_binomial": {"dispersion": 0.2}}


def suppressed(coords=COORDS, counts=COUNTS, people=PEOPLE, **options):
    small = counts < 10
    at_most = np.where(small, 9, np.nan)
    return pck.Counts(coords, np.where(small, 0, counts), people, at_most=at_most, **options)


def law(name, n, x, dispersion=0.2):
    if name == "negative_binomial":
        return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * n * np.exp(x)))
    return stats.poisson(n * np.exp(x)) if name == "poisson" else stats.binom(n, special.expit(x))


@pytest.mark.parametrize("bounds", [(0, 9), (3, 4), (0, 30), (20, 48), (10, np.inf), (45, 70)])
@pytest.mark.parametrize(
    ("name", "dispersion"), [*((x, 0.2) for x in FAMILIES), ("negative_binomial", 10.0)]
)
def test_an_intervals_probability_and_slopes_are_scipys(name, dispersion, bounds):
    (low, high), x, h = bounds, np.linspace(-7, 3, 41), 3e-3

    def exact(x):
        own = law(name, 50, x, dispersion)
        if np.isinf(high):
            return np.log(own.sf(low - 1))
        return special.logsumexp(own.logpmf(np.arange(low, high + 1)[:, None]), axis=0)

    log, above, below = exact(x), exact(x + h), exact(x - h)
    for dtype in (np.float64, np.float32):
        family = family_class(name)(dtype(dispersion) if family_class(name).dispersed else None)
        cells = (np.full(len(x), value, dtype) for value in (low, high, 50))
        found = interval(family, *cells, x.astype(dtype))
        assert_allclose(found.log, log, *((1e-6, 1e-7) if dtype is np.float64 else (1e-5, 1e-5)))
        assert_allclose(found.slope, (above - below) / (2 * h), 1e-3, 1e-4)
        assert_allclose(found.weight, (2 * log - above - below) / h**2, 2e-3, 1e-3)


def test_the_posterior_is_that_of_a_long_nuts_run(bits):
    truth = json.loads(made.PATH.read_text())
    fitted = pck.lognormal.condition(MODEL, suppressed())
    found, total = fitted.predict(PLACES), fitted.total(COORDS, PEOPLE * HIDDEN)
    errors = (np.asarray(found.mean) - truth["mean"]) / truth["deviation"]
    ratios = np.sqrt(found.variance) / truth["deviation"]
    assert np.abs(errors).max() < 0.1 and abs(errors.mean()) < 0.02
    assert_allclose(ratios, 1, atol=0.15)
    assert_allclose(np.asarray(fitted.impute().mean)[HIDDEN], truth["imputed"], atol=0.1)
    assert_allclose(total.mean, truth["total"][0], 0.01)
    assert_allclose(np.sqrt(total.variance), truth["total"][1], 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_the_likelihood_is_a_literal_laplace_approximation(name):
    """Two of the rows share a place, one is open above, and one interval is long."""
    coords, n = COORDS[[0, *range(9)]], np.round(PEOPLE[:10])
    low = np.array([0, 3, 1, 12, 10, 0, 7, 0, 20, 2.0])
    high = np.array([9, np.nan, 4, np.nan, np.inf, 30, np.nan, np.nan, np.nan, 2])
    prior = COVARIANCE[:9, :9]

    def logs(x):
        own = law(name, n, x[[0, *range(9)]])
        each = np.log(own.cdf(np.fmax(high, low)) - own.cdf(low - 1))
        return np.bincount([0, *range(9)], each)

    def misfit(x):
        return (x + 7) @ np.linalg.solve(prior, x + 7) / 2 - logs(x).sum()

    mode = optimize.minimize(misfit, np.full(9, -7.0), jac="3-point", tol=1e-9).x
    weights = (2 * logs(mode) - logs(mode + 1e-3) - logs(mode - 1e-3)) / 1e-6
    expected = -misfit(mode) - np.linalg.slogdet(np.eye(9) + prior * weights)[1] / 2
    data = pck.Counts(coords, low, n, at_most=high)
    found = pck.lognormal.log_likelihood(MODEL, data, [[-7.0]], family=name, **FAMILIES[name])
    assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    "name", ["poisson", *(pytest.param(x, marks=slow) for x in [*FAMILIES][1:])]
)
def test_an_imputed_count_is_a_literal_sum_over_its_bounds(name):
    n = np.round(PEOPLE)
    low, high = np.where(HIDDEN, 0.0, COUNTS), np.where(HIDDEN, 9, np.nan)
    low[:4], high[:4], n[4] = [1, 10, np.nan, 5], [4, np.inf, np.nan, 60], 0
    low[4], high[4] = 0, 9
    data = pck.Counts(COORDS, low, n, at_most=high)
    fitted = pck.lognormal.condition(MODEL, data, family=name, **FAMILIES[name])
    found, risk = fitted.impute(), fitted.predict(COORDS)
    link = special.logit if name == "binomial" else np.log
    centre = link(risk.quantile(0.5))
    deviation = link(risk.quantile(stats.norm.cdf(1))) - centre
    z, counts = np.linspace(-6, 6, 121), np.arange(3000)[:, None]
    bounds, exceeding = np.array(found.interval(0.9)), found.exceedance(3.5)
    for row in [0, 1, 2, 3, *np.flatnonzero(HIDDEN)[5:8]]:
        chances = law(name, n[row], centre[row] + deviation[row] * z).pmf(counts)
        chances *= ~(counts < low[row]) & ~(counts > high[row])
        chances = chances / chances.sum(axis=0) @ (stats.norm.pdf(z) / stats.norm.pdf(z).sum())
        mean = counts[:, 0] @ chances
        assert found.mean[row] == pytest.approx(mean, rel=1e-3)
        assert found.variance[row] == pytest.approx((counts[:, 0] - mean) ** 2 @ chances, rel=5e-3)
        assert bounds[:, row].tolist() == np.searchsorted(chances.cumsum(), [0.05, 0.95]).tolist()
        assert exceeding[row] == pytest.approx(chances[4:].sum(), abs=2e-3)
    exact = np.isnan(high) & ~np.isnan(low)
    assert (found.mean[exact] == low[exact]).all() and not found.variance[exact].any()
    assert (bounds[:, exact] == low[exact]).all() and found.mean[4] == 0
    assert list(found.to_frame())[-4:] == ["mean", "variance", "lower", "upper"]


def test_bounds_that_say_nothing_change_nothing():
    plain = pck.lognormal.condition(MODEL, pck.Counts(COORDS[5:], COUNTS[5:], PEOPLE[5:]))
    first = np.arange(made.SITES) < 5
    data = pck.Counts(COORDS, COUNTS * ~first, PEOPLE, at_most=np.where(first, np.inf, COUNTS))
    found, expected = (x.predict(PLACES) for x in (pck.lognormal.condition(MODEL, data), plain))
    assert_allclose([found.mean, found.variance], [expected.mean, expected.variance], 1e-5)
    assert pck.Counts(COORDS, COUNTS, PEOPLE, at_most=COUNTS).at_most is None


@slow
def test_draws_and_neighbourhoods_agree_with_the_map():
    fitted = pck.lognormal.condition(MODEL, suppressed())
    whole = fitted.predict(PLACES[-20:])
    draws = pck.simulate.conditional(jax.random.key(0), fitted, PLACES[-20:], draws=2000)
    assert_allclose(draws.mean(axis=0), whole.mean, 0.06)
    for neighbors in (64, pck.Nearest(16, far=True)):
        near = pck.lognormal.condition(MODEL, suppressed(), neighbors)
        assert_allclose(near.predict(PLACES[-20:]).mean, whole.mean, 0.04)
        assert_allclose(near.impute().mean, fitted.impute().mean, atol=0.15)


@pytest.mark.slow
def test_cross_validation_expects_the_scores_of_the_hidden_counts():
    fitted = pck.lognormal.condition(MODEL, suppressed())
    found = fitted.cross_validate()
    assert (found.censored == HIDDEN).all() and (found.observed * PEOPLE)[HIDDEN].max() < 9
    assert_allclose((found.observed * PEOPLE)[~HIDDEN], COUNTS[~HIDDEN])
    risk, variance = np.asarray(found.mean), np.asarray(found.variance)
    spread, z = np.log1p(variance / risk**2), np.linspace(-6, 6, 121)[:, None, None]
    counts = np.where(HIDDEN, np.arange(10)[:, None], COUNTS)
    due = PEOPLE * risk * np.exp(z * np.sqrt(spread) - spread / 2)
    chances = (stats.norm.pdf(z) * stats.poisson.pmf(counts, due)).sum(axis=0)
    chances, squares = chances / chances.sum(axis=0), (counts / PEOPLE - risk) ** 2
    standardized = squares / (variance + risk / PEOPLE)
    expected = {
        "rmse": np.sqrt((chances * squares).sum(axis=0) @ PEOPLE / PEOPLE.sum()),
        "msse": (chances * standardized).sum(axis=0).mean(),
    }
    assert_allclose([found.scores[x] for x in expected], list(expected.values()), 1e-3)
    covered = (chances * (standardized < 1.96**2)).sum(axis=0).mean()
    assert float(found.scores["coverage"]) == pytest.approx(covered, abs=0.02)  # taken as normal
    means = np.asarray(found.mean) * PEOPLE
    exact = stats.poisson.logpmf(COUNTS, means) - stats.poisson.logpmf(COUNTS, COUNTS)
    logs = np.where(HIDDEN, stats.poisson.logcdf(9, means), exact)
    assert found.scores["deviance"] == pytest.approx(-2 * float(logs.mean()))


@slow
def test_a_fit_recovers_the_hidden_total_where_most_counts_are_suppressed():
    """Laplace's approximation finds under three quarters of it in these samples."""
    found = hidden = 0
    for seed in range(8):
        rng = np.random.default_rng(seed)
        coords, people = rng.uniform(0, 20, (300, 2)), np.exp(rng.normal(1, 1, 300))
        model = pck.LMC([pck.Nugget(), pck.Exponential(3.0)], [0.25, 1.0])
        field = pck.simulate.gaussian(jax.random.key(seed), model, coords).reshape(300)
        counts = rng.poisson(people * np.exp(field))
        imputed = pck.lognormal.fit(suppressed(coords, counts, people)).impute().mean
        found, hidden = found + imputed[counts < 10].sum(), hidden + counts[counts < 10].sum()
    assert found == pytest.approx(hidden, rel=0.1)


@slow
def test_a_fit_under_jit_is_the_eager_one_and_has_its_gradient():
    low, high = np.where(HIDDEN, 0.0, COUNTS)[:40], np.where(HIDDEN, 9, np.nan)[:40]

    def hidden_total(scale, low, high):
        people = jnp.asarray(PEOPLE[:40]) * jnp.where(np.arange(40) < 20, scale, 1)
        data = pck.Counts(COORDS[:40], low, people, at_most=high)
        return pck.lognormal.fit(data, [pck.Exponential()]).impute().mean.sum()

    traced = jax.jit(jax.value_and_grad(hidden_total))
    value, slope = traced(1.0, low, high)
    assert_allclose(value, hidden_total(1.0, low, high), 1e-4)
    above, below = (traced(x, low, high)[0] for x in (1.01, 0.99))
    assert_allclose(slope, (above - below) / 0.02, 0.02)
    assert np.isnan(traced(1.0, low, high - 0.5)[0])


@slow
@pytest.mark.parametrize(("times", "neighbors"), [(6, None), (8, 48), (40, None)])
def test_suppressed_counts_over_time_add_up_and_are_forecast(times, neighbors):
    """The longer series takes the Kalman filter."""
    rng = np.random.default_rng(0)
    coords, time = np.tile(COORDS[:30], (times, 1)), np.arange(times * 1.0).repeat(30)
    model = pck.LMC([pck.SpaceTime(pck.Exponential(4.0), pck.Exponential(5.0))], [0.4])
    apart = np.linalg.norm(coords[:, None] - coords, axis=2) / 4 + abs(time[:, None] - time) / 5
    field = np.linalg.cholesky(0.4 * np.exp(-apart)) @ rng.normal(size=len(time))
    counts = rng.poisson((people := np.tile(PEOPLE[:30], times)) * 1e-3 * np.exp(field))
    data, small = suppressed(coords, counts, people, time=time), counts < 10
    for fitted in (
        pck.lognormal.condition(model, data, neighbors),
        pck.lognormal.fit(data, model.structures, neighbors),
    ):
        assert fitted.impute().mean[small].sum() == pytest.approx(counts[small].sum(), rel=0.12)
        assert 0.6 < fitted.cross_validate(hold_out="future").scores["msse"] < 1.5


@slow
@pytest.mark.parametrize("neighbors", [None, 24])
def test_suppressed_counts_by_area_add_up(neighbors):
    points = pck.Grid((0, 0, 24, 24), (24, 24)).coords
    area = (points // 2 @ [1, 12]).astype(int)
    rng, model = np.random.default_rng(0), pck.LMC([pck.Exponential(4.0)], [0.4])
    people = np.exp(rng.normal(0.4, 1, 144))[area]
    risk = np.exp(pck.simulate.gaussian(jax.random.key(0), model, points).reshape(-1))
    counts = rng.poisson(np.bincount(area, people * risk))
    support = pck.areal.Support(points, people, area)
    centres = np.column_stack([np.bincount(area, x) / 4 for x in points.T])
    data, small = suppressed(centres, counts, support.totals), counts < 10
    fitted = pck.lognormal.fit(data, neighbors=neighbors, support=support)
    assert fitted.impute().mean[small].sum() == pytest.approx(counts[small].sum(), rel=0.12)
    lower, upper = fitted.predict(points).interval()
    assert 0.88 < np.mean((lower < risk) & (risk < upper)) < 0.995
    assert 0.6 < fitted.cross_validate().scores["msse"] < 1.5


LINEAR = pck.LMC([pck.Exponential(3.0)], [4e-7])
POINTS = pck.areal.Support(COORDS, 1, range(made.SITES))
SLOPE = COORDS[:, 0]
OTHER_METHODS = {
    "fit": lambda x: pck.fit(x, calibrate=False).predict(PLACES).mean,
    "cokrige": lambda x: pck.cokrige(LINEAR, x, PLACES, neighbors=8).mean,
    "validate": lambda x: pck.condition(LINEAR, x).cross_validate().mean,
    "likelihood": lambda x: pck.log_likelihood(LINEAR, x),
    "variogram": lambda x: pck.variogram(x).gamma,
    "kernel": lambda x: pck.nonparametric.fit(x, 9.0).predict(PLACES).mean,
    "regression": lambda x: pck.trend.fit_trend(x, SLOPE).coefficients,
    "trend": lambda x: pck.trend.fit(x, SLOPE, calibrate=False).trend.coefficients,
    "trend, given": lambda x: (
        pck.trend.condition(
            pck.LMC([pck.Exponential(3.0)], [0.3], relative=True), x, SLOPE
        ).trend.coefficients
    ),
    "areal": lambda x: pck.areal.fit(x, POINTS, calibrate=False).model.sills,
    "areal, given": lambda x: pck.areal.condition(LINEAR, x, POINTS).predict(PLACES).mean,
    "areal variogram": lambda x: pck.areal.variogram(x, POINTS).gamma,
}


@pytest.mark.slow
@pytest.mark.parametrize("method", OTHER_METHODS)
def test_any_other_method_leaves_censored_counts_out_and_says_so_once(method):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        found = OTHER_METHODS[method](suppressed())
    (text,) = (str(x.message) for x in said if "censored" in str(x.message))
    assert f"leaves out {HIDDEN.sum()} censored counts" in text and "jaxpck.lognormal" in text
    missing = pck.Counts(COORDS, np.where(HIDDEN, np.nan, COUNTS), PEOPLE)
    assert_allclose(found, OTHER_METHODS[method](missing))


@pytest.mark.parametrize(
    ("counts", "at_most", "message"),
    [
        ([5, 3, 1], [4, np.nan, np.nan], "must not be below the count.*row 0 has 4"),
        ([0, 3, 1], [9.5, np.nan, np.nan], "must be a whole number or inf"),
        ([0.5, 3, 1], [9, np.nan, np.nan], "whole numbers where they are lower bounds"),
        ([np.nan, 3, 1], [9, np.nan, np.nan], "needs a lower bound"),
        ([0, 0, 0], 9, "all counts of 'z0' may be zero"),
        ([10, 10, 10], np.inf, "no count of 'z0' has an upper bound"),
        ([[0, 1]] * 3, [9, 9, 9], r"must have the shape \(3, 2\)"),
        ([0, 3, 1], [9, 9], "must have shape"),
    ],
)
def test_unsound_bounds_are_refused(counts, at_most, message):
    with pytest.raises(ValueError, match=message):
        pck.Counts(COORDS[:3], counts, 100, at_most=at_most)


def test_what_does_not_go_with_bounds_is_refused():
    both = np.c_[COUNTS, COUNTS]
    with pytest.raises(ValueError, match="joint counts do not go with censored"):
        pck.Counts(COORDS, both, PEOPLE, 0 * COUNTS, at_most=both + 1)
    with pytest.raises(ValueError, match="does not go with rates"):
        pck.Counts.from_rates(COORDS, COUNTS, PEOPLE, per=100, at_most=COUNTS + 1)
    with pytest.raises(ValueError, match="no exact count above 0"):
        pck.fit(pck.Counts(COORDS, COUNTS, PEOPLE, at_most=COUNTS + 1))
    level = np.where(HIDDEN & (COORDS[:, 0] < 5), "small", "other")
    with pytest.raises(ValueError, match=r"kind=small has only counts.*censored from one side"):
        pck.lognormal.condition(MODEL, suppressed(), covariates={"kind": level})


@pytest.mark.slow
def test_a_level_of_zeros_and_small_counts_is_given_half_a_case():
    rows = np.flatnonzero(HIDDEN)[:8]
    low, high = np.where(HIDDEN, 0.0, COUNTS), np.where(HIDDEN, 9, np.nan)
    high[rows[:4]] = np.nan
    level = np.isin(np.arange(made.SITES), rows) * 1.0
    with pytest.warns(pck.JaxpckWarning, match="half a case"):
        fitted = pck.lognormal.condition(
            MODEL, pck.Counts(COORDS, low, PEOPLE, at_most=high), covariates=level
        )
    expected = fitted.total(COORDS[rows[:4]], PEOPLE[rows[:4]], covariates=np.ones(4)).mean
    assert expected == pytest.approx(0.5, rel=0.25)
