"""The Kalman filter, against NumPy and against one matrix of all the values."""

from contextlib import contextmanager
from unittest import mock

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

import jaxpck as pck
from benchmarks import space_time
from jaxpck._core.methods.from_filter import FromFilter
from jaxpck._core.predictors.predictor import method_of
from jaxpck._core.runtime.devices import gpu_plan
from jaxpck._core.solvers.choice import Filterable

from . import cases

pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
slow, ST, E = pytest.mark.slow, pck.SpaceTime, pck.Exponential
FAR = pck.Nearest(16, far=True)
C = cases.case(3, 16, 43)  # with gaps and uneven steps
X = np.column_stack(
    [np.random.default_rng(0).normal(size=len(C.points)), np.sin(C.points[:, 2] / 5)]
)
AT = np.random.default_rng(1).normal(size=(len(C.targets), 2))


@contextmanager
def one_matrix():
    with mock.patch.object(Filterable, "of", lambda *_, **__: None):
        yield


def both(make):
    """A fitted object from the filter, and one from a matrix."""
    filtered = make()
    assert isinstance(method_of(filtered).kriging, FromFilter)
    with one_matrix():
        dense = make()
    assert not isinstance(method_of(dense).kriging, FromFilter)
    return filtered, dense


def assert_same(found, expected, tolerance=1e-8):
    assert_allclose(found.mean, expected.mean, tolerance, tolerance)
    assert_allclose(found.variance, expected.variance, tolerance)


def test_it_is_numpys_at_any_place_and_time(bits):
    fitted = pck.condition(cases.model(), cases.counts(C))
    assert isinstance(method_of(fitted), FromFilter)
    targets = np.vstack([C.targets, [[3, 3, -7], [*C.points[0, :2], 90]]])
    found, (mean, errors) = cases.predict(fitted, targets), cases.cokrige(C, targets)
    assert_allclose(
        [found.mean, found.variance], [mean, errors.diagonal()], 1e-8 if bits == 64 else 1e-3
    )


SEASON = np.exp(-((12 / np.pi * np.sin(np.pi * cdist(*[C.points[:, 2:]] * 2) / 12) / 3) ** 2))
IN_TIME = {
    "Matern 3/2": (ST(E(3.0), pck.Matern(2.0)), lambda h, u: np.exp(-h / 3 - u / 2) * (1 + u / 2)),
    "Matern 5/2": (
        ST(None, pck.Matern(2.0, 2.5)),
        lambda h, u: np.exp(-u / 2) * (1 + u / 2 + u**2 / 12),
    ),
    "a place's own": (ST(pck.Nugget(), E(5.0)), lambda h, u: (h == 0) * np.exp(-u / 5)),
    "a season": (ST(None, pck.Seasonal(12, 3.0)), lambda h, u: SEASON),
    "white in time": (ST(E(3.0), pck.Nugget()), lambda h, u: np.exp(-h / 3) * (u == 0)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", IN_TIME)
def test_each_markov_structure_has_scipys_likelihood_and_the_dense_map(name, monkeypatch):
    monkeypatch.setattr("jaxpck._core.solvers.choice.EXACT_GAUSSIAN", 500)
    structure, correlation = IN_TIME[name]
    values = np.log((C.counts[:, 1] + 0.5) / C.exposure)
    data = pck.Measurements(C.points[:, :2], values, 0.1, time=C.points[:, 2])
    model = pck.LMC([ST(E(4.0), None), structure], [0.2, 0.3])
    assert_same(*(cases.predict(x, C.targets) for x in both(lambda: pck.condition(model, data))))
    h, u = cdist(*[C.points[:, :2]] * 2), cdist(*[C.points[:, 2:]] * 2)
    covariance = 0.2 * np.exp(-h / 4) + 0.3 * correlation(h, u) + 0.1 * np.eye(len(h))
    expected = stats.multivariate_normal(np.full(len(h), 0.1), covariance).logpdf(values)
    assert pck.log_likelihood(model, data, means=[0.1]) == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
def test_joint_counts_a_drift_and_every_way_of_holding_out():
    data = cases.counts(C, joint=np.floor(C.counts.min(axis=1) / 2), drift=X)
    pair = both(lambda: pck.condition(cases.model(), data))
    assert_same(*(cases.predict(x, C.targets, drift=AT) for x in pair))
    at = {"drift": AT[:5], "time": C.targets[:5, 2]}
    for name in ("weights", "error_covariance"):
        assert_allclose(*(getattr(x, name)(C.targets[:5, :2], **at) for x in pair), 1e-7, 1e-10)
    assert_allclose(*(x.estimates.coefficient_errors for x in pair), 1e-8)
    for options in (
        {},
        {"folds": 3},
        {"hold_out": "places", "folds": 4},
        {"hold_out": "future", "folds": 1},
    ):
        found, expected = (x.cross_validate(**options) for x in pair)
        assert_same(found, expected, 1e-7)
        assert_allclose(found.standardized, expected.standardized, 1e-6, 1e-7)


@pytest.mark.slow
def test_strata_of_one_place_and_time_and_known_means():
    twice = np.r_[: len(C.points), 0:200]
    parts = C.points[twice, :2], C.counts[twice], C.exposure[twice]
    strata = pck.Counts(
        *parts, drift=np.arange(len(twice)) >= len(C.points), time=C.points[twice, 2]
    )
    pair = both(lambda: pck.condition(cases.model(), strata))
    assert_same(*(cases.predict(x, C.targets, drift=AT[:, 0]) for x in pair))
    assert_same(*(x.cross_validate() for x in pair))
    pair = both(lambda: pck.condition(cases.model(), cases.counts(C), means=[1.0, 1.2]))
    assert_same(*(cases.predict(x, C.targets) for x in pair))
    assert_same(*(x.cross_validate(folds=1, hold_out="future") for x in pair))


@pytest.mark.slow
def test_totals_and_draws_across_times():
    fitted = pck.condition(cases.model(), cases.counts(C))
    mean, errors = cases.cokrige(C, C.targets)
    zones = np.where(C.targets[:, 2] < 12, 0, 1)
    found = fitted.total(C.targets[:, :2], 1, zones, time=C.targets[:, 2])
    assert_allclose(found.mean, np.bincount(zones, mean), 1e-8)
    assert_allclose(found.variance, [errors[zones == x][:, zones == x].sum() for x in (0, 1)], 1e-7)
    key, at = jax.random.key(0), C.targets[:, :2]
    draws = pck.simulate.conditional(key, fitted, at, draws=20_000, time=C.targets[:, 2])
    assert_allclose(np.cov(draws.T), errors, atol=0.04 * errors.max())


@slow
@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial"])
def test_every_family_has_the_dense_posterior_and_likelihood(family):
    data = cases.counts(C)
    if family == "binomial":
        data = pck.Counts(C.points[:, :2], C.counts, 400, time=C.points[:, 2])
    given = {"covariates": X, "family": family, "dispersion": 0.1 if "neg" in family else None}
    pair = both(lambda: pck.lognormal.condition(cases.model(), data, **given))
    assert_same(*(cases.predict(x, C.targets, covariates=AT) for x in pair))

    def likelihood():
        return pck.lognormal.log_likelihood(cases.model(), data, pair[0].coefficients, **given)

    found = likelihood()
    with one_matrix():
        assert found == pytest.approx(float(likelihood()), rel=1e-9)


@slow
def test_the_fit_is_that_of_one_matrix(monkeypatch):
    structures = [pck.Nugget(), ST(E(), None), ST(None, pck.Matern()), ST(E(), E())]
    found = pck.lognormal.fit(cases.counts(C), structures, covariates=X[:, 0])
    monkeypatch.setattr("jaxpck._core.solvers.choice.EXACT_COUNTS", 1000)
    with one_matrix():
        expected = pck.lognormal.fit(cases.counts(C), structures, covariates=X[:, 0])
        summary = expected.summary()
    for column in ("estimate", "standard_error"):
        assert_allclose(found.summary()[column], summary[column], 1e-4, 1e-6)
    assert found.summary().attrs == pytest.approx(summary.attrs, abs=0.01)


@slow
@pytest.mark.parametrize("method", [pck, pck.lognormal])
def test_jit_derivatives_and_a_gpus_plan(method):
    def mapped(factor, targets):
        found = cases.predict(
            method.condition(cases.model(factor, factor), cases.counts(C)), targets
        )
        return (found.mean + found.variance).sum()

    given = 1.0, C.targets[-6:]
    value, slopes = jax.jit(jax.value_and_grad(mapped, (0, 1)))(*given)
    with gpu_plan(True):
        assert_allclose([value, mapped(*given)], mapped(*given), 1e-8)
    with one_matrix():
        expected = jax.value_and_grad(mapped, (0, 1))(*given)
    assert_allclose(value, expected[0], 1e-8)
    for found, slope in zip(slopes, expected[1], strict=True):
        assert_allclose(found, slope, 1e-5, 1e-8)


@pytest.mark.parametrize(
    ("method", "case", "neighbors"),
    [
        (pck, C, None),
        (pck, cases.case(), None),
        (pck, cases.case(), 12),
        pytest.param(pck, C, FAR, marks=slow),
        pytest.param(pck.lognormal, C, None, marks=slow),
        pytest.param(pck.lognormal, cases.case(), None, marks=slow),
        pytest.param(pck.trend, C, None, marks=slow),
    ],
)
def test_a_forecast_uses_no_later_count(method, case, neighbors):
    times = np.unique(case.points[:, 2])

    def forecasts(factor):
        counts = case.counts * np.where(case.points[:, 2:] >= times[-2], factor, 1)
        joint = np.floor(counts.min(axis=1) / 2)
        data = pck.Counts(case.points[:, :2], counts, case.exposure, joint, time=case.points[:, 2])
        given = {} if method is pck else {"covariates": X[: len(counts)]}
        fitted = method.condition(cases.model(), data, neighbors=neighbors, **given)
        found = fitted.cross_validate(folds=3, hold_out="future")
        return np.array([found.mean, found.variance]), case.points[np.asarray(found.rows), 2]

    (first, when), (second, _) = forecasts(1), forecasts(5)
    assert_allclose(first[:, when <= times[-2]], second[:, when <= times[-2]], 1e-7)
    assert second[0, when == times[-1]].mean() > 1.5 * first[0, when == times[-1]].mean()


@slow
def test_one_pass_of_forecasts_is_near_conditioning_at_each_origin():
    pair = both(lambda: pck.lognormal.condition(cases.model(), cases.counts(C)))
    found = pair[0].cross_validate(folds=2, hold_out="future")
    with one_matrix():
        assert_same(found, pair[1].cross_validate(folds=2, hold_out="future"), 0.01)


def test_times_before_the_first_case_are_not_forecast():
    case = cases.case()
    late = case.points[:, 2] >= np.unique(case.points[:, 2])[-2]
    data = pck.Counts(case.points[:, :2], late * 3.0, 1.0, time=case.points[:, 2])
    fitted = pck.condition(pck.LMC([ST(E(3.0), E(2.0))], [1.0]), data)
    with pytest.warns(pck.JaxpckWarning, match="some rows are not forecast"):
        assert fitted.cross_validate(folds=3, hold_out="future").rows.tolist() == list(
            range(72, 80)
        )


def simulated(structures, seed=0, weeks=156, interaction=0.3):
    """Weekly counts at 12 places, whose log-risk has these structures besides the usual ones."""
    rng = np.random.default_rng(seed)
    coords, days = np.tile(rng.uniform(0, 20, (12, 2)), (weeks, 1)), 7 * np.arange(weeks).repeat(12)
    usual = [pck.Nugget(), ST(E(5.0), None), ST(E(10.0), E(10.0))]
    model = pck.LMC([*usual, *structures], [0.02, 0.1, interaction, *[0.5] * len(structures)])
    field = pck.simulate.gaussian(jax.random.key(seed), model, coords, time=days)[:, 0]
    dates = np.datetime64("2020-01-06") + days.astype("m8[D]")
    return pck.Counts(coords, rng.poisson(20 * np.exp(field)), 1.0, time=dates)


def chosen(fitted):
    return repr(fitted).partition("Chosen by likelihood: ")[2].partition(".")[0]


@slow
def test_structures_that_are_not_there_are_seldom_chosen():
    found = [chosen(pck.lognormal.fit(simulated([ST(None, E(40.0))], x))) for x in range(4)]
    assert found.count("the default structures") >= 3


@slow
def test_structures_that_are_there_are_chosen_and_stored(tmp_path):
    season = pck.Seasonal(365.25, 40.0)
    structures = [ST(None, pck.Matern(15.0)), ST(pck.Nugget(), E(100.0)), ST(None, season)]
    fitted = pck.lognormal.fit(data := simulated(structures, weeks=260, interaction=0.03))
    said = "a smooth temporal main effect, a term of each place's own, a yearly season"
    assert chosen(fitted) == said
    assert len(fitted.model.structures) == 6
    pck.io.save_model(fitted.model, tmp_path / "model.json")
    again = pck.lognormal.condition(pck.io.load_model(tmp_path / "model.json"), data)
    assert_same(*(x.predict(data.coords[:12], time="2025-01-06") for x in (again, fitted)), 1e-4)


@slow
def test_a_traced_fit_makes_the_same_choice():
    data = simulated([ST(None, pck.Matern(25.0))], weeks=60, interaction=0.01)

    places = data.coords[:12]

    def mapped(data):
        return pck.fit(data).predict(places, time=np.datetime64("2020-10-12"))

    assert chosen(pck.fit(data)).startswith("a smooth")
    assert_same(jax.jit(mapped)(data), mapped(data), 1e-4)


@pytest.mark.parametrize(
    ("method", "neighbors"),
    [(pck, None), *(pytest.param(*x, marks=slow) for x in [(pck, FAR), (pck.lognormal, None)])],
)
def test_the_first_rows_of_a_new_level_are_not_forecast(method, neighbors):
    times = np.unique(C.points[:, 2])
    level, given = 1.0 * (C.points[:, 2] >= times[-2]), {}
    if method is pck:
        data = cases.counts(C, drift=level)
    else:
        data, given = cases.counts(C), {"covariates": level}
    fitted = method.condition(cases.model(), data, neighbors, **given)
    with pytest.warns(pck.JaxpckWarning, match="some rows are not forecast"):
        found = fitted.cross_validate(folds=3, hold_out="future")
    assert set(C.points[np.asarray(found.rows), 2]) == {times[-3], times[-1]}
    assert found.mean.max() < 5


@slow
def test_forecasts_of_bursty_outbreaks_beat_the_last_two_weeks():
    ours, *floors = np.mean([space_time.bursty_deviances(100 + x) for x in range(3)], axis=0)
    assert ours < min(floors)


def test_a_filter_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr("jaxpck._core.methods.from_all.available_memory", lambda: 1e5)
    with pytest.raises(MemoryError, match="far=True"):
        pck.condition(cases.model(), cases.counts(C))
