"""The families of the log-Gaussian method, against GPBoost and a long run of NUTS."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import jaxpck as pck
from benchmarks import real_sets
from jaxpck._core.results.prediction import LogitNormalPrediction
from tests.fixtures.make_families import SITES, survey

PEERS = json.loads((Path(__file__).parents[1] / "fixtures" / "families.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
slow = pytest.mark.slow
needs_data = pytest.mark.skipif(not real_sets.FOLDER.exists(), reason="needs the public data sets")


def given(family, neighbors=None):
    (coords, x, y, n), peer = survey(family), PEERS[family]
    sill, scale = peer["covariance"][0]
    model = pck.LMC([pck.Exponential(scale)], [sill], relative=True)
    options = {"covariates": x[:SITES], "family": family, "dispersion": peer.get("dispersion")}
    return pck.lognormal.condition(model, pck.Counts(coords[:SITES], y, n), neighbors, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", [pytest.param("poisson", marks=slow), "negative_binomial", "binomial"]
)
def test_the_map_is_that_of_a_long_run_of_nuts(family):
    (coords, x, _, _), peer, fitted = survey(family), PEERS[family], given(family)
    found = fitted.predict(coords[SITES:], covariates=x[SITES:])
    assert_allclose((found.mean - np.array(peer["mean"])) / np.array(peer["sd"]), 0, atol=0.05)
    assert_allclose(found.variance**0.5, peer["sd"], rtol=0.05)
    assert_allclose(found.interval(), peer["bounds"], rtol=0.06)
    total = fitted.total(coords[SITES:], 1, covariates=x[SITES:])
    assert total.variance.item() ** 0.5 == pytest.approx(peer["total_sd"], rel=0.04)


@slow
@pytest.mark.parametrize("family", PEERS)
def test_estimates_and_their_errors_are_gpboosts(family, bits):
    (coords, x, y, n), peer = survey(family), PEERS[family]
    data, options = pck.Counts(coords[:SITES], y, n), {"covariates": x[:SITES], "family": family}
    plain, table = (
        pck.lognormal.fit(data, [pck.Exponential()], calibrate=c, **options).summary()
        for c in (False, True)
    )
    estimates, errors = np.hstack([peer["coefficients"], np.fliplr(peer["covariance"])])
    assert plain.attrs["log_likelihood"] == pytest.approx(peer["log_likelihood"], abs=0.02)
    assert plain.attrs["aic"] == pytest.approx(
        2 * len(plain) - 2 * peer["log_likelihood"], abs=0.04
    )
    assert_allclose((plain.estimate[1:4] - estimates[1:]) / errors[1:], 0, atol=0.15)
    assert_allclose(plain.standard_error[:2], errors[:2], rtol=0.08)
    # Relative errors are compared, with the precision of about 1 that a prior adds to each.
    expected = ((estimates[2:] / errors[2:]) ** 2 + 1) ** -0.5
    assert_allclose(table.standard_error[2:4] / table.estimate[2:4], expected, rtol=0.3)
    assert_allclose(
        plain.estimate[4:], [peer["dispersion"]] if "dispersion" in peer else [], rtol=0.05
    )


@pytest.mark.slow
def test_a_prevalence_has_the_bounds_of_its_log_odds(bits):
    level, spread = (x.ravel() for x in np.meshgrid([-9, -3, -0.5, 0, 1, 4], [0.02, 0.5, 1, 2]))

    def moments(m, s):
        chance = lambda z: special.expit(m + s * z)  # noqa: E731
        mean = integrate.quad(lambda z: chance(z) * stats.norm.pdf(z), -12, 12, epsabs=0)[0]
        return mean, integrate.quad(
            lambda z: (chance(z) - mean) ** 2 * stats.norm.pdf(z), -12, 12, epsabs=0
        )[0]

    found = LogitNormalPrediction(*jax.numpy.array(np.vectorize(moments)(level, spread)), 0)
    expected = level + np.outer([-1.959964, 1.959964], spread)
    for bounds in (found.interval(), jax.jit(lambda x: x.interval())(found)):
        assert_allclose(special.logit(np.array(bounds, float)), expected, atol=0.01)
    assert_allclose(
        found.exceedance(0.3), stats.norm.sf(special.logit(0.3), level, spread), atol=1e-3
    )
    assert (found.exceedance(1.0) == 0).all()


@slow
@pytest.mark.parametrize("neighbors", [None, 30])
def test_rows_at_one_place_add_up_for_the_binomial_and_not_for_the_negative_binomial(neighbors):
    coords, _, y, n = survey("binomial")
    first = np.random.default_rng(0).hypergeometric(y, n - y, n // 2)
    split = pck.Counts(
        np.tile(coords[:SITES], (2, 1)), np.r_[first, y - first], np.r_[n // 2, n - n // 2]
    )
    whole, parts = (
        pck.lognormal.fit(x, None, neighbors, family="binomial")
        for x in (pck.Counts(coords[:SITES], y, n), split)
    )
    assert_allclose(parts.predict(coords).mean, whole.predict(coords).mean, rtol=1e-6)
    gap = parts.summary().attrs["log_likelihood"] - whole.summary().attrs["log_likelihood"]
    assert gap == pytest.approx(stats.hypergeom.logpmf(first, n, y, n // 2).sum())
    moved = pck.Counts(
        split.coords + np.repeat([[0], [1e-7]], SITES, 0), split.counts, split.exposure
    )
    options = {"family": "negative_binomial", "dispersion": 0.5}
    model = pck.LMC([pck.Exponential(2.0)], [0.5])
    ours = pck.lognormal.condition(model, split, neighbors and SITES, **options).predict(coords)
    apart = pck.lognormal.condition(model, moved, neighbors and 2 * SITES, **options).predict(
        coords
    )
    assert_allclose([ours.mean, ours.variance], [apart.mean, apart.variance], rtol=1e-4)


@slow
def test_a_common_prevalences_total_with_neighbours_is_near_that_from_all_the_data():
    coords, x, y, n = survey("binomial")
    data, model = (
        pck.Counts(coords[:SITES], n - y, n),
        pck.lognormal.fit(
            pck.Counts(coords[:SITES], n - y, n), covariates=x[:SITES], family="binomial"
        ).model,
    )
    fits = (pck.lognormal.condition(model, data, k, covariates=x[:SITES]) for k in (None, 40))
    whole, near = (f.total(coords, 1, covariates=x + 2).variance ** 0.5 for f in fits)
    assert_allclose(near, whole, rtol=0.2)


@pytest.mark.slow
def test_refusals():
    coords, _, y, n = survey("binomial")
    coords, model = coords[:SITES], pck.LMC([pck.Exponential(2.0)], [0.5])
    data = pck.Counts(coords, y, n)
    with pytest.raises(ValueError, match=r"is the number examined: row 3 has"):
        pck.lognormal.fit(
            pck.Counts(coords, y + 99 * (np.arange(SITES) == 3), n), family="binomial"
        )
    with pytest.raises(ValueError, match="all who were examined are cases"):
        pck.lognormal.fit(pck.Counts(coords, n, n), family="binomial")
    with pytest.raises(ValueError, match="does not go with joint counts"):
        pck.lognormal.fit(pck.Counts(coords, np.c_[y, y], n, 0 * y), family="negative_binomial")
    with pytest.raises(ValueError, match="family must be one of"):
        pck.lognormal.fit(data, family="gamma")
    with pytest.raises(ValueError, match="needs a dispersion"):
        pck.lognormal.condition(model, data, family="negative_binomial")
    with pytest.raises(ValueError, match="dispersion must be one number above 0"):
        pck.lognormal.condition(model, data, family="negative_binomial", dispersion=0)
    with pytest.raises(ValueError, match="fitted with family=binomial"):
        pck.lognormal.condition(given("binomial").model, data, family="poisson")
    with pytest.warns(pck.JaxpckWarning, match='like cases among those examined.*"binomial"'):
        pck.fit(data)


@slow
@needs_data
def test_loa_loa_stays_below_certainty():
    table = pck.io.read(real_sets.FOLDER / "loaloa.csv", counts="NO_INF", exposure="NO_EXAM")
    grid = pck.Grid((8, 3, 15.2, 7), (40, 72))
    with pytest.warns(pck.JaxpckWarning, match="like cases among those examined"):
        assert (pck.lognormal.fit(table.data).predict(grid).interval()[1] > 1).any()
    fitted = pck.lognormal.fit(table.data, family="binomial")
    assert (fitted.predict(grid).interval()[1] < 1).all()
    assert 0.92 < fitted.cross_validate().scores["coverage"] < 0.98


@slow
@needs_data
def test_yelloweye_catches_add_up_where_the_fit_has_not_seen_them():
    table = pd.read_csv(real_sets.FOLDER / "yelloweye.csv")
    depth = np.log(table.depth.to_numpy())[:, None] ** [1, 2]
    half, predicted = np.random.default_rng(1).random(len(table)) < 0.5, 0
    for own in (half, ~half):
        data = pck.Counts(table[["X", "Y"]][own], table.catch_count[own], table.hook_count[own])
        fitted = pck.lognormal.fit(data, covariates=depth[own], family="tweedie")
        rest, terms = table[["X", "Y"]][~own], {"covariates": depth[~own]}
        predicted += fitted.total(rest, table.hook_count[~own], **terms).mean.item()
    assert predicted == pytest.approx(table.catch_count.sum(), rel=0.1)
    draws = pck.simulate.conditional(jax.random.key(0), fitted, rest, draws=400, **terms)
    assert_allclose(draws.mean(), fitted.predict(rest, **terms).mean.mean(), rtol=0.03)
    with pytest.warns(pck.JaxpckWarning, match=r"add up to [12]\.\d+ times its counts"):
        pck.lognormal.fit(data, covariates=depth[own]).cross_validate()
