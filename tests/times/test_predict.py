"""Cokriging in space and time with a given model."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.spatial.distance import cdist

import jaxpck as pck

from . import cases

pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
C = cases.case()
ST, DAY = pck.SpaceTime, np.datetime64("2020-01-01", "s")


def moments(prediction):
    return np.array([prediction.mean, prediction.variance])


@pytest.mark.parametrize("name", ["separable", "product_sum"])
def test_it_is_gstats_krige_st(name):
    known = json.loads((Path(__file__).parents[1] / "fixtures" / "krige_st.json").read_text())
    sites, targets = (pd.DataFrame(known[x]) for x in ("sites", "targets"))
    space, nugget = pck.Exponential(3.0), pck.Nugget()
    if name == "separable":
        products = [ST(a, b) for a in (space, nugget) for b in (pck.Spherical(9.0), nugget)]
        model = pck.LMC(products, 2 * np.outer([0.8, 0.2], [0.9, 0.1]).ravel())
    else:
        time = pck.Matern(2.0, 1.5)
        model = pck.LMC([ST(space), ST(None, time), ST(space, time)], [0.7, 0.4, 1.5 * 0.7 * 0.4])
    first, second = (DAY + pd.to_timedelta(x["day"], "D") for x in (sites, targets))
    data = pck.Measurements(sites[["x", "y"]], sites["z"], time=first)
    found = pck.cokrige(model, data, targets[["x", "y"]], time=second)
    assert_allclose(
        moments(found), [known[name][f"var1.{x}"] for x in ("pred", "var")], 1e-9, 1e-13
    )


@pytest.mark.slow
@pytest.mark.parametrize("neighbors", [None, 80])
def test_two_counts_against_numpy(neighbors, bits):
    fitted = pck.condition(cases.model(), cases.counts(C, time=C.points[:, 2] + 1.7e9), neighbors)
    found, (mean, errors) = (
        cases.predict(fitted, C.targets + [0, 0, 1.7e9]),
        cases.cokrige(C, C.targets),
    )
    # Times near 1.7e9 are themselves rounded to 2e-7.
    assert_allclose(moments(found), [mean, errors.diagonal()], 1e-6 if bits == 64 else 2e-4)


@pytest.mark.slow
def test_a_grid_a_total_and_draws_against_numpy():
    fitted = pck.condition(cases.model(), cases.counts(C))
    grid = pck.Grid((0, 0, 10, 10), (3, 4), mask=np.arange(12).reshape(3, 4) > 1)
    mean, errors = cases.cokrige(C, np.c_[grid.coords, np.full(12, 11.5)][2:])
    assert_allclose(fitted.predict(grid, time=11.5).mean.ravel()[2:], mean, 1e-9)
    assert_allclose(moments(fitted.total(grid, 1, time=11.5)).ravel(), [mean.sum(), errors.sum()])
    draws = pck.simulate.conditional(jax.random.key(0), fitted, grid, draws=20_000, time=11.5)
    assert np.isnan(draws[:, 0, :2]).all()
    assert_allclose(np.cov(draws.reshape(-1, 12)[:, 2:].T), errors, atol=0.04 * errors.max())
    assert_allclose(draws.mean(axis=0).ravel()[2:], mean, atol=0.015)


def test_a_seasonal_structure():
    model, lags = pck.LMC([ST(None, pck.Seasonal(52, 10.0))], [2.0]), np.array([0, 3, 26, 52, 107])
    expected = 2 * np.exp(-((52 / np.pi * np.sin(np.pi * lags / 52) / 10) ** 2))
    assert_allclose(model.covariance(7.0, time=lags).ravel(), expected)


@pytest.mark.slow
def test_neighbours_span_space_time_and_seasons():
    places, weeks = pck.Grid((0, 0, 7, 7), (7, 7)).coords, np.arange(40).repeat(49)
    model = cases.model()
    model = pck.LMC([*model.structures, ST(None, pck.Seasonal(13, 2.0))], np.ones(5))
    data = pck.Measurements(np.tile(places, (40, 1)), np.sin(weeks), 1.0, time=weeks)
    used = pck.condition(model, data, 32).weights(places[24:25], time=40)[0, :, 0] != 0
    used = np.reshape(used, (40, 49))
    assert used.sum() == 32
    assert used[-1].sum() >= 8
    assert used[-5:, 24].all()
    assert used[[1, 14, 27], 24].all()


@pytest.fixture(scope="module")
def large():
    return cases.case(1, 30, 30)


@pytest.mark.slow
@pytest.mark.parametrize("method", [pck, pytest.param(pck.lognormal, marks=pytest.mark.slow)])
def test_neighbourhoods_are_near_the_whole_and_totals_keep_the_common_course(method, large):
    whole, near = (method.condition(cases.model(), cases.counts(large), k) for k in (None, 48))
    best, found = (cases.predict(x, large.targets) for x in (whole, near))
    # What a neighbourhood misses, it must own to.
    lost, owned = np.mean(
        np.array([(found.mean - best.mean) ** 2, found.variance]) / moments(best)[1], axis=1
    )
    assert lost == pytest.approx(owned - 1, abs=0.04)
    assert lost < 0.15
    best, found = (
        x.total(large.points[:30, :2], 1, time=large.points[-1, 2] + 1) for x in (whole, near)
    )
    assert found.variance[0] / best.variance[0] == pytest.approx(1.05, abs=0.2)


def test_the_unit_of_time_does_not_matter():
    found, expected = (
        cases.predict(
            pck.condition(cases.model(period=x), cases.counts(C, time=x * C.points[:, 2]), 12),
            C.targets * [1, 1, x],
        )
        for x in (1.0, 3600.0)
    )
    assert_allclose(moments(found), moments(expected))


def test_degrees_and_repeated_rows():
    lonlat, targets = C.points[:, :2] / 100, C.targets / [100, 100, 1]
    twice = np.tile(np.arange(80), 2)
    parts = lonlat[twice], C.counts[twice] / 2, C.exposure[twice] / 2
    data = pck.Counts(*parts, crs="EPSG:4326", time=C.points[twice, 2])
    assert "160 rows at 10 times and 8 places" in repr(data)
    assert_allclose(np.c_[data.coords, data.time], np.c_[lonlat, C.points[:, 2]][twice])
    flat = type(C)(**vars(C) | {"points": C.points * (km := [1.11319, 1.10574, 1])})
    expected = cases.cokrige(flat, C.targets * km)[0]
    assert_allclose(cases.predict(pck.condition(cases.model(), data), targets).mean, expected, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("neighbors", [None, 80])
def test_holding_out_the_future_and_whole_places(neighbors):
    fitted = pck.condition(cases.model(), cases.counts(C), neighbors)
    future, places = (fitted.cross_validate(hold_out=x) for x in ("future", "places"))
    assert set(future.rows.tolist()) == {x for x in range(64, 80) if not np.isnan(C.counts[x, 0])}
    for found, hidden in [
        (future, lambda row: C.points[:, 2:] >= C.points[row, 2]),
        (places, lambda row: np.outer(np.arange(80) % 8 == row % 8, [True, False])),
    ]:
        for row, mean, variance in list(zip(found.rows, found.mean, found.variance, strict=True))[
            ::4
        ]:
            used = ~hidden(int(row))
            counted = C.points[:, 2:] < C.points[64 if neighbors else int(row), 2]
            counted = counted if found is future else True
            expected = cases.cokrige(C, C.points[int(row)][None], used, counted)
            assert_allclose([mean, variance], [expected[0][0], expected[1][0, 0]])


@pytest.mark.slow
def test_a_log_gaussian_forecast_is_the_posterior_of_the_earlier_counts_alone():
    """Against the variational fixed point in NumPy, after a quiet spell and before an outbreak."""
    points, y = C.points, np.where(np.arange(80) < 72, np.arange(80) < 5, 40.0)
    model = pck.LMC([ST(pck.Exponential(3.0)), ST(None, pck.Exponential(4.0))], [0.3, 5.0])
    data = pck.Counts(points[:, :2], y, 1.0, time=points[:, 2])
    prior = 0.3 * np.exp(-cdist(points[:, :2], points[:, :2]) / 3)
    prior += 5 * np.exp(-abs(points[:, 2:] - points[:, 2]) / 4)
    for neighbors in (None, 72):
        fitted = pck.lognormal.condition(model, data, neighbors)
        # Plain neighbourhoods take the earlier counts' mean as known. Otherwise its prior is flat.
        past = pck.Counts(points[:72, :2], y[:72], 1.0, time=points[:72, 2])
        level = float(pck.lognormal.condition(model, past).coefficients[0, 0])
        vague = 0 if neighbors else 1e6
        mean, variance = np.zeros((2, 80))
        for _ in range(400):
            due = np.exp(mean + variance / 2)[:72]
            gain = np.linalg.solve(prior[:72, :72] + vague + np.diag(1 / due), prior[:72] + vague).T
            mean += 0.2 * (level + gain @ (mean[:72] + y[:72] / due - 1 - level) - mean)
            variance += 0.2 * (np.diag(prior + vague - gain @ (prior[:72] + vague)) - variance)
        found = fitted.cross_validate(folds=1, hold_out="future")
        assert_allclose(found.mean, np.exp(mean + variance / 2)[72:], 0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "law"),
    [
        ({}, lambda risk: stats.poisson(40 * risk)),
        (
            {"family": "negative_binomial", "dispersion": 0.3},
            lambda risk: stats.nbinom(1 / 0.3, 1 / (1 + 12 * risk)),
        ),
    ],
)
def test_the_bounds_of_a_coming_count(family, law):
    fitted = pck.lognormal.condition(cases.model(), cases.counts(C), **family)
    found = cases.predict(fitted, C.targets[-3:])
    spreads = np.log1p(found.variance / found.mean**2)
    for mean, spread, *bounds in zip(
        found.mean, spreads, *fitted.count_interval(found, 40), strict=True
    ):
        risk = stats.lognorm(spread**0.5, scale=float(mean) * np.exp(-spread / 2))

        def chance(y, risk=risk):
            return integrate.quad(lambda x: law(x).cdf(y) * risk.pdf(x), 1e-9, 30)[0]

        for bound, tail in zip(bounds, (0.025, 0.975), strict=True):
            assert chance(bound - 1) < tail <= chance(bound)


@pytest.mark.parametrize(
    ("method", "neighbors"), [(pck, None), pytest.param(pck.lognormal, 12, marks=pytest.mark.slow)]
)
def test_gradients(method, neighbors):
    def mapped(factor):
        fitted = method.condition(cases.model(factor), cases.counts(C), neighbors)
        return cases.predict(fitted, C.targets).mean.sum()

    expected = (mapped(1.2) - mapped(0.8)) / 0.4
    assert jax.jit(jax.grad(mapped))(1.0) == pytest.approx(float(expected), rel=0.05)


def test_the_variogram_against_a_loop_over_pairs():
    edges, lags = np.array([0, 3.0, 6]), np.array([0, 1.6, 4])
    found = pck.variogram(cases.counts(C), edges=edges, lags=lags).to_frame()
    found = found[(found["first"] == "z1") & (found["second"] == "z1")]
    i, j = np.triu_indices(80, 1)
    h, u = cdist(C.points[:, :2], C.points[:, :2])[i, j], C.points[j, 2] - C.points[i, 2]
    n, rates = C.exposure, C.counts[:, 1] / C.exposure
    weight, overall = n[i] * n[j] / (n[i] + n[j]), C.counts[:, 1].sum() / n.sum()
    for row, (a, b) in zip(found.itertuples(), np.ndindex(3, 3), strict=True):
        own = (np.searchsorted(lags, u) == a) & (np.searchsorted(edges, h) == b)
        assert row.pairs == own.sum()
        if own.any():
            gamma = (
                (weight * (rates[i] - rates[j]) ** 2 - overall)[own].sum() / weight[own].sum() / 2
            )
            assert_allclose(
                [row.gamma, row.distance, row.lag], [gamma, h[own].mean(), u[own].mean()]
            )


PLAIN = pck.LMC([pck.Exponential(2.0)], [np.eye(2)])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.predict(C.targets[:, :2]), "so give time="),
        (lambda f: f.predict(C.targets[:, :2], time=DAY), "are numbers, and time= has dates"),
        (lambda f: f.predict(C.targets[:, :2], time=[1, 2]), r"shape \(15,\)"),
        (lambda f: f.predict(C.targets[:, :2], time=np.nan), "must be given"),
        (lambda f: f.predict(C.targets[:, :2], time=1, block=1), "block means"),
        (lambda f: pck.condition(PLAIN, f.data), "how it goes on in time"),
        (lambda f: pck.condition(f.model, cases.counts(C, time=None)), "need time="),
        (lambda f: pck.fit(cases.counts(C, time=None), f.model.structures), "need time="),
        (lambda f: pck.cokrige(PLAIN, cases.counts(C, time=None), [[0, 0]], time=1), "no time="),
        (lambda f: pck.condition(f.model, f.data, pck.Nearest(4, 2.0)), "a radius"),
        (lambda f: pck.fit(cases.counts(C, time=3)), "two times"),
        (lambda f: pck.fit_lmc(f.variogram()), "a fit to variograms"),
        (lambda f: pck.variogram(f.data, max_distance=2, edges=[0, 1]), "not both"),
        (lambda f: pck.variogram(f.data, tolerance=20), "neither directions"),
        (lambda f: pck.nonparametric.fit(f.data), "does not go with time"),
        (
            lambda f: pck.areal.fit(f.data, pck.areal.Support(f.data.coords, 1, range(80))),
            "a support",
        ),
        (lambda f: pck.simulate.bootstrap(jax.random.key(0), f), "the bootstrap"),
        (lambda f: cases.counts(C, time=["03/04/2020"] * 80), "day or the month first"),
        (lambda f: ST(pck.Seasonal(3.0)), "only time"),
    ],
)
def test_what_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(pck.condition(cases.model(), cases.counts(C)))
