"""Fits in space and time."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpck as pck
from benchmarks import space_time

from . import cases

pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
C, ST = cases.case(2, 12, 12), pck.SpaceTime
FIXTURE = Path(__file__).parents[1] / "fixtures" / "model-3.json"


@pytest.mark.slow
def test_the_likelihood_is_scipys():
    data = pck.Measurements(C.points[:, :2], C.counts[:, 1] / C.exposure, time=C.points[:, 2])
    summary = pck.fit(data).summary()
    mean, a, b, c, d, *sills = summary["estimate"][:9]
    h, u = (
        np.linalg.norm(C.points[:, None, :2] - C.points[:, :2], axis=-1),
        abs(C.points[:, 2:] - C.points[:, 2]),
    )
    parts = np.array([h + u == 0, np.exp(-h / a), np.exp(-u / b), np.exp(-h / c - u / d)])
    law = stats.multivariate_normal(np.full(144, mean), np.tensordot(sills, parts, 1))
    assert summary.attrs["log_likelihood"] == pytest.approx(law.logpdf(data.values[:, 0]), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", [pck, pytest.param(pck.lognormal, marks=pytest.mark.slow)])
def test_dates_units_and_precision_do_not_matter(method):
    fitted = method.fit(cases.counts(C))
    expected = cases.predict(fitted, C.targets)
    dates, later = (
        np.datetime64("2020-01-06") + (x[:, 2] * 7 * 864e5).astype("m8[ms]")
        for x in (C.points, C.targets)
    )
    with jax.enable_x64(False):
        dated = method.fit(
            pck.Counts(C.points[:, :2] * 1000 + 4e6, C.counts, C.exposure, time=dates)
        )
        found = dated.predict(C.targets[:, :2] * 1000 + 4e6, time=later)
    assert_allclose([found.mean, found.variance], [expected.mean, expected.variance], 0.03)
    with pytest.raises(ValueError, match="fitted to times that are numbers"):
        method.condition(fitted.model, cases.counts(C, time=dates))


@pytest.mark.slow
@pytest.mark.parametrize("method", [pck, pck.lognormal])
def test_coverage(method):
    covered = [space_time.coverages(method, 100 + x) for x in range(6)]
    assert 0.93 < np.mean(covered, axis=0)[:3].mean() < 0.97


@pytest.mark.slow
def test_recovery():
    found, truth = space_time.estimates(100)[1:], space_time.TRUTH[1:]
    errors = found["standard_error"] / found["estimate"]
    assert (abs(np.log(found["estimate"] / truth)) < 3 * errors).all()
    assert_allclose(found["estimate"].iloc[[2, 3, 7]], [3, 4, 0.1], 0.35)


@pytest.mark.slow
def test_a_related_count_improves_the_forecast():
    alone, both = np.mean([space_time.with_and_without(100 + x) for x in range(2)], axis=0)
    assert both < alone


@pytest.mark.slow
def test_a_season_and_a_direction_are_found():
    rng, truth = np.random.default_rng(0), pck.Exponential(8.0, angle=60, ratio=0.25)
    coords, weeks = np.tile(rng.uniform(0, 20, (40, 2)), (24, 1)), np.arange(24).repeat(40)
    model = pck.LMC([ST(truth, pck.Exponential(1.0))], [1.0])
    field = pck.simulate.gaussian(jax.random.key(0), model, coords, time=weeks)[:, 0]
    data = pck.Measurements(coords, field + 3 * np.sin(weeks * np.pi / 4), 0.01, time=weeks)
    structures = [ST(pck.Exponential(), pck.Exponential()), ST(None, pck.Seasonal(8))]
    fitted = pck.fit(data, structures, 48, anisotropic=True)
    found = fitted.model.structures[0].space
    assert_allclose([found.scale, found.angle, found.ratio], [8, 60, 0.25], 0.25)
    ahead = fitted.predict(coords[:40], time=34).mean.mean()
    assert ahead == pytest.approx(3, abs=0.8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fit",
    [
        lambda data, x: pck.trend.fit(data, x),
        lambda data, x: pck.lognormal.fit(data, None, 24, covariates=x, family="negative_binomial"),
        lambda data, x: pck.lognormal.fit(data, covariates=x, family="binomial", calibrate=False),
    ],
)
def test_with_a_covariate_that_changes(fit):
    rows, risk, _, rng = space_time.panel(15, 16, 0)
    x = rng.normal(size=len(rows))
    risk = 0.01 * risk[:, 0] * np.exp(0.5 * x)
    fitted = fit(pck.Counts(rows[:, :2], rng.binomial(2000, risk), 2000, time=rows[:, 2]), x)
    assert fitted.summary()["estimate"][1] == pytest.approx(0.5, abs=0.08)
    assert np.corrcoef(cases.predict(fitted, rows, covariates=x).mean, risk)[0, 1] > 0.9
    found = fitted.cross_validate(hold_out="future")
    assert np.corrcoef(found.mean, risk[np.asarray(found.rows)])[0, 1] > 0.6


def test_the_model_file(tmp_path):
    model = pck.io.load_model(FIXTURE)
    near, along = np.exp(-2 / 3), np.exp(-((52 / np.pi * np.sin(np.pi * 5 / 52) / 10) ** 2))
    expected = 0.2 * near + 0.3 * along + 0.4 * np.exp(-2 / 1.5) * (1 + 5 / 4) * np.exp(-5 / 4)
    assert float(model.covariance(2.0, 90, time=5)[0, 0]) == pytest.approx(expected)
    pck.io.save_model(model, tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(FIXTURE.read_text())
    with pytest.raises(ValueError, match="times that are dates"):
        pck.lognormal.condition(
            model, pck.Counts(C.points[:, :2], C.counts[:, 1], 9, time=C.points[:, 2])
        )
