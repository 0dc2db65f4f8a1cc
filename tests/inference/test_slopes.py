"""Slopes with spatial correlation, their errors, and what those add to a map."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpck as pck
from benchmarks import calibration, real_sets
from jaxpck._core.model.lmc import estimation_of

pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
(COORDS, COUNTS, PEOPLE), PLACES, _ = calibration.Design(0, 60, 60, rate=0.01).draw(1)
X = 10 + 3 * np.sin(COORDS[:, 0] / 3) + np.random.default_rng(0).normal(size=60)
Y = np.round(COUNTS[:, 0] * np.exp(0.1 * (X - 10)))


def covariance(model, a, b):
    return np.asarray(model.covariance(np.linalg.norm(a[:, None] - b, axis=-1)))[..., 0, 0]


@pytest.mark.slow
def test_a_trends_slopes_solve_their_equations_and_its_map_is_universal_kriging():
    data = pck.Counts(COORDS, Y, PEOPLE)
    fitted = pck.trend.fit(data, X)
    model, trend = fitted.model, np.asarray(fitted.trend.predict(X))[:, 0]
    ratios, terms = Y / PEOPLE / trend, np.column_stack([np.ones(60), X])
    total = covariance(model, COORDS, COORDS) + np.diag(1 / PEOPLE / trend)
    weighted = np.linalg.solve(total, terms).T
    errors = np.linalg.inv(weighted @ terms)
    assert (errors @ weighted @ ratios)[1] == pytest.approx(0, abs=1e-6)
    table = fitted.summary()
    assert_allclose(table.estimate[:2], fitted.trend.coefficients[0])
    assert_allclose(table.standard_error[:2], errors.diagonal() ** 0.5, rtol=1e-4)
    far = np.linspace(0, 25, 9)
    right = np.vstack([covariance(model, COORDS, PLACES[:9]), np.ones(9), far])
    weights = np.linalg.solve(np.block([[total, terms], [terms.T, np.zeros((2, 2))]]), right)
    variance = (model.sills.sum() - (weights * right).sum(axis=0)) * estimation_of(model).inflation
    level, found = fitted.trend.predict(far)[:, 0], fitted.predict(PLACES[:9], covariates=far)
    assert_allclose(
        [found.mean, found.variance], [level * (ratios @ weights[:60]), level**2 * variance], 1e-7
    )
    again = pck.trend.condition(model, data, X).predict(PLACES[:9], covariates=far)
    assert_allclose([again.mean, again.variance], [found.mean, found.variance], 1e-12)
    near = pck.trend.condition(model, data, X, 60).predict(PLACES[:9], covariates=far)
    plain = fitted.residual.predict(PLACES[:9]).variance
    assert_allclose(near.variance, level**2 * (plain + (far - X.mean()) ** 2 * errors[1, 1]), 1e-4)
    with pytest.warns(pck.JaxpckWarning, match="fitted with x0, and is used with height"):
        pck.trend.condition(model, data, pd.DataFrame({"height": X}))


@pytest.mark.slow
def test_a_covariate_that_varies_only_within_places_gets_its_error_from_there():
    rng, later = np.random.default_rng(0), np.repeat([0, 1], 60)
    counts = rng.poisson(np.tile(COUNTS[:, 0], 2) * np.exp(0.3 * later))
    data = pck.Counts(np.tile(COORDS, (2, 1)), counts, np.tile(PEOPLE, 2))
    before, after = counts.reshape(2, 60).sum(axis=1)
    for method in (pck.trend, pck.lognormal):
        row = method.fit(data, covariates=later).summary().iloc[1]
        assert row.estimate == pytest.approx(np.log(after / before), abs=1e-3)
        assert row.standard_error == pytest.approx((1 / before + 1 / after) ** 0.5, rel=0.02)


@pytest.mark.slow
def test_a_category_with_one_site_spoils_neither_the_inflation_nor_cross_validation():
    data, alone = pck.Counts(COORDS, Y, PEOPLE), pd.DataFrame({"kind": ["b"] + ["a"] * 59})
    support = pck.areal.Support(COORDS, 1, np.arange(60))
    plain = estimation_of(pck.fit(data).model).inflation - 1
    for fitted in (pck.trend.fit(data, alone), pck.areal.fit(data, support, covariates=alone)):
        assert_allclose(estimation_of(fitted.model).inflation - 1, plain, rtol=0.3)
        assert 0.5 < fitted.cross_validate().scores["msse"] < 1.5


@pytest.mark.slow
def test_the_fit_does_not_depend_on_the_size_of_a_drift_nor_its_aic_on_names():
    values, drift = np.log(Y + 1), pd.DataFrame({"total pop": X})
    gentle, steep = (
        pck.fit(pck.Measurements(COORDS, values + s * X, drift=drift)) for s in (0, 1e3)
    )
    assert_allclose(steep.model.sills, gentle.model.sills, rtol=1e-6)
    for fitted, count in [(steep, 5), (pck.fit(pck.Measurements(COORDS, values), neighbors=8), 4)]:
        found = fitted.summary().attrs
        assert 2 * count - 2 < found["aic"] + 2 * found["log_likelihood"] <= 2 * count


def test_a_drift_has_the_same_errors_with_neighbours():
    data = pck.Measurements(COORDS, np.log(Y + 1), 0.1, drift=X)
    model, terms = pck.LMC([pck.Exponential(3.0)], [0.3]), np.column_stack([np.ones(60), X])
    weighted = np.linalg.solve(covariance(model, COORDS, COORDS) + 0.1 * np.eye(60), terms).T
    errors = np.linalg.inv(weighted @ terms)
    for neighbors in (None, 8):
        table = pck.condition(model, data, neighbors).summary()
        assert_allclose(table.estimate, [*errors @ weighted @ np.log(Y + 1), 3, 0.3], rtol=1e-4)
        assert_allclose(
            table.standard_error, [*errors.diagonal() ** 0.5, np.nan, np.nan], rtol=1e-4
        )


@pytest.mark.slow
@pytest.mark.skipif(not real_sets.FOLDER.exists(), reason="needs the public data sets")
def test_scottish_lip_cancer_has_mgcvs_slope():
    table = pck.io.read(
        real_sets.FOLDER / "scotland_lip_cancer.geojson",
        counts="cases",
        exposure="expected",
        covariates="AFF",
    )
    for method in (pck.trend, pck.lognormal):
        row = method.fit(table.data, covariates=table.covariates).summary().iloc[1]
        assert (row.term, row.standard_error) == ("AFF", pytest.approx(1.3, abs=0.15))
        assert row.estimate == pytest.approx(3.6, abs=1.3)
