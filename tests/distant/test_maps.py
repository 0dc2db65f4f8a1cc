"""Maps from distant sites as group means, against the dense solve and against NumPy."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import jaxpck as pck
from benchmarks import distant
from jaxpck._core.runtime.devices import gpu_plan

from .. import oracles
from ..times import cases

pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
slow, FAR = pytest.mark.slow, pck.Nearest(16, far=True)
SILLS = np.array([[[0.01, 0.002], [0.002, 0.01]], [[0.16, 0.1], [0.1, 0.2]]])


def survey(sites=1500):
    """Two sparse counts, the first at half of the sites; a rough covariate and a smooth one."""
    rng = np.random.default_rng(0)
    coords, exposure = rng.uniform(0, 50, (sites, 2)), rng.uniform(0.3, 3, sites)
    x = np.column_stack([rng.normal(size=sites), coords[:, 0] / 50])
    field = 0.4 * np.sin(coords[:, 0] / 6) + 0.3 * np.cos(coords[:, 1] / 5) + x @ [0.2, 0.3]
    counts = rng.poisson(exposure[:, None] * np.exp(field)[:, None] * [0.5, 1]).astype(float)
    counts[sites // 2 :, 0] = np.nan
    targets = np.vstack([rng.uniform(-5, 55, (150, 2)), coords[:10]])
    at = np.column_stack([rng.normal(size=160), targets[:, 0] / 50])
    return SimpleNamespace(
        coords=coords, counts=counts, exposure=exposure, x=x, targets=targets, at=at
    )


S = survey()


def model(scale=8.0, p=2, **options):
    return pck.LMC([pck.Nugget(), pck.Exponential(scale, **options)], SILLS[:, :p, :p])


def counts(p=2, **options):
    return pck.Counts(S.coords, S.counts[:, :p], S.exposure, **options)


def assert_close(found, best, largest=0.2, typical=0.05):
    """In the dense solve's standard deviations."""
    gaps = np.asarray((found.mean - best.mean) / best.variance**0.5)
    assert np.abs(gaps).max() < largest
    assert np.mean(gaps**2) < typical**2
    assert_allclose(found.variance, best.variance, rtol=largest / 3)


def test_few_sites_are_all_single_so_the_map_is_numpys(bits):
    c = oracles.case(3, joint=True)
    found = pck.cokrige(oracles.model(3), oracles.counts(c), oracles.TARGETS, neighbors=FAR)
    oracles.assert_matches(found, *oracles.bordered(c, oracles.TARGETS)[:2], bits)


@pytest.mark.slow
@pytest.mark.parametrize("sites", [1, 2, 3])
def test_hardly_any_sites(sites):
    data = pck.Measurements(S.coords[:sites], S.x[:sites, 0], 0.1)
    assert_close(
        *(pck.cokrige(model(p=1), data, S.targets, neighbors=x) for x in (FAR, None)), 1e-8
    )


LINEAR = {
    "two counts": lambda: (model(), counts(), {}, {}),
    "joint counts": lambda: (model(), counts(joint=np.floor(S.counts.min(axis=1) / 1.5)), {}, {}),
    "a drift": lambda: (model(), counts(drift=S.x), {}, {"drift": S.at}),
    "known means": lambda: (model(), counts(), {"means": [0.6, 1.2]}, {}),
    "anisotropy": lambda: (model(angle=40, ratio=0.5), counts(), {}, {}),
    "blocks": lambda: (model(), counts(), {}, {"block": 1.5}),
    "the second variable": lambda: (model(), counts(), {}, {"variable": 1}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LINEAR)
def test_the_linear_map_is_near_the_dense_one(name):
    lmc, data, given, at = LINEAR[name]()
    far, dense = (pck.condition(lmc, data, x, **given) for x in (FAR, None))
    assert_close(far.predict(S.targets, **at), dense.predict(S.targets, **at))
    found, best = far.estimates, dense.estimates
    assert (abs(found.coefficients - best.coefficients) <= 0.15 * best.coefficient_errors).all()
    assert_allclose(found.coefficient_errors, best.coefficient_errors, rtol=0.05)


@slow
@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial"])
def test_every_family_with_covariates(family):
    data = counts() if family != "binomial" else pck.Counts(S.coords, S.counts, 30)
    given = {"family": family, "dispersion": 0.1 if family == "negative_binomial" else None}
    far, dense = (
        pck.lognormal.condition(model(), data, x, covariates=S.x, **given) for x in (FAR, None)
    )
    assert_close(*(x.predict(S.targets, covariates=S.at) for x in (far, dense)), 0.3, 0.07)
    assert (
        abs(far.coefficients - dense.coefficients) < 0.2 * dense.estimates.coefficient_errors
    ).all()


@slow
def test_a_trend_takes_its_slopes_from_all_the_data():
    far = pck.trend.fit(counts(1), S.x, neighbors=FAR)
    dense = pck.trend.condition(far.model, counts(1), S.x)
    assert_close(*(x.predict(S.targets, covariates=S.at) for x in (far, dense)))
    found, best = far.estimates, dense.estimates
    assert (abs(found.coefficients - best.coefficients) < 0.15 * best.coefficient_errors).all()
    assert_allclose(found.coefficient_errors, best.coefficient_errors, rtol=0.05)


@pytest.mark.slow
def test_strata_at_one_place_tell_the_slope():
    rng = np.random.default_rng(0)
    coords, x = S.coords[:400].repeat(3, axis=0), np.tile([0.0, 1, 2], 400)
    exposure = np.tile([9.0, 1, 0.5], 400)
    cases_ = rng.poisson(exposure * (2 + np.sin(coords[:, 0] / 6) + 0.3 * x))
    data = pck.Counts(coords, cases_, exposure, drift=x)
    far, dense = (pck.condition(model(p=1), data, k) for k in (FAR, None))
    for name in ("coefficients", "coefficient_errors"):
        assert_allclose(*(getattr(f.estimates, name)[0, 1] for f in (far, dense)), rtol=1e-6)
    assert_close(far.cross_validate(), dense.cross_validate())


@pytest.mark.slow
@pytest.mark.parametrize("where", ["date line", "globe", "one axis", "three axes"])
def test_other_geometries(where):
    rng = np.random.default_rng(0)
    low, high, scale, crs = {
        "date line": ([178, 50], [183, 53], 60.0, "EPSG:4326"),
        "globe": ([-180, -70], [180, 70], 3000.0, "EPSG:4326"),
        "one axis": ([0], [500], 20.0, None),
        "three axes": ([0, 0, 0], [20, 20, 20], 8.0, None),
    }[where]
    coords, targets = np.split(rng.uniform(low, high, (1300, len(low))), [1200])
    data = pck.Counts(coords, rng.poisson(1.0, 1200), 1.0, crs=crs)
    found, best = (pck.cokrige(model(scale, 1), data, targets, neighbors=x) for x in (FAR, None))
    assert_close(found, best, 0.3, 0.08)


@pytest.mark.slow
def test_exact_values_are_honoured_and_the_map_has_no_seam():
    values = np.sin(S.coords[:, 0] / 3) + np.cos(S.coords[:, 1] / 4) + 0.2 * S.x[:, 0]
    lmc, data = pck.LMC([pck.Exponential(8.0)], [1.0]), pck.Measurements(S.coords, values)
    far, dense = (pck.condition(lmc, data, x) for x in (FAR, None))
    assert_allclose(far.predict(S.coords).mean, values, atol=1e-8)
    line = np.linspace([-3, 1], [53, 47], 3000)
    found, best = far.predict(line), dense.predict(line)
    assert np.abs(np.diff((found.mean - best.mean) / best.variance**0.5)).max() < 0.01


@pytest.mark.slow
def test_units_row_order_precision_chunks_and_the_device_do_not_matter():
    grid = pck.Grid((0, 0, 50, 50), (40, 40), mask=np.add.outer(*[np.arange(40)] * 2) > 9)
    fitted = pck.condition(model(), counts(), FAR)
    expected, order = fitted.predict(grid), np.random.default_rng(0).permutation(1500)
    shuffled = pck.Counts(S.coords[order], S.counts[order], S.exposure[order])
    kept = ~np.isnan(expected.mean)
    assert_allclose(pck.cokrige(model(), shuffled, grid, neighbors=FAR).mean, expected.mean, 1e-9)
    assert_allclose(
        fitted.predict(grid.coords[kept.ravel()][::7]).mean, expected.mean[kept][::7], 1e-9
    )
    assert_allclose(fitted.predict(grid, variance=False).mean, expected.mean, 1e-9)
    with gpu_plan(True):
        found = pck.cokrige(model(), counts(), grid, neighbors=FAR)
    assert_allclose([found.mean, found.variance], [expected.mean, expected.variance], 1e-9)
    with jax.enable_x64(False):
        lmc = pck.LMC(model(8000.0).structures, SILLS * 1e-12)
        data = pck.Counts(S.coords * 1000 + 5e6, S.counts, S.exposure * 1e6)
        found = pck.cokrige(lmc, data, grid.coords[kept.ravel()] * 1000 + 5e6, neighbors=FAR)
    assert found.mean.dtype == np.float32
    assert (
        abs(1e6 * found.mean - expected.mean[kept]) < 0.01 * expected.variance[kept] ** 0.5
    ).all()


@pytest.mark.slow
@pytest.mark.parametrize("folds", [None, 3])
def test_cross_validation(folds):
    data = counts(joint=np.floor(S.counts.min(axis=1) / 1.5))
    found, best = (pck.condition(model(), data, x).cross_validate(folds=folds) for x in (FAR, None))
    assert_close(found, best, 0.25, 0.06)
    assert_allclose(found.standardized, best.standardized, atol=0.06)


@slow
def test_weights_error_covariances_and_draws():
    far, dense = (pck.condition(model(), counts(), x) for x in (FAR, None))
    targets = S.targets[:12]
    found, rates = far.predict(targets), np.nan_to_num(S.counts / S.exposure[:, None])
    assert_allclose((far.weights(targets) * rates).sum(axis=(1, 2)), found.mean, 1e-7)
    assert_allclose(far.error_covariance(targets), dense.error_covariance(targets), rtol=0.03)
    draws = pck.simulate.conditional(jax.random.key(0), far, targets, draws=2000)
    assert (abs(draws.mean(axis=0) - found.mean) < 0.1 * found.variance**0.5).all()
    assert_allclose(draws.var(axis=0), found.variance, rtol=0.12)


@slow
@pytest.mark.parametrize("method", [pck, pck.lognormal])
def test_jit_and_derivatives(method):
    def mapped(scale, cases, targets):
        data = pck.Counts(S.coords[:700], cases, S.exposure[:700])
        found = method.condition(model(scale, 1), data, FAR).predict(targets)
        return (found.mean + found.variance).sum()

    given = 8.0, S.counts[:700, 1] + 0.5, S.targets[:20]
    assert jax.jit(mapped)(*given) == pytest.approx(float(mapped(*given)), rel=1e-6)
    slopes, rng = jax.jit(jax.grad(mapped, (0, 1, 2)))(*given), np.random.default_rng(0)
    for i, slope in enumerate(slopes):
        step = 1e-4 * rng.normal(size=np.shape(given[i]))
        ends = [
            mapped(*(x + sign * step if j == i else x for j, x in enumerate(given)))
            for sign in (1, -1)
        ]
        assert (slope * step).sum() == pytest.approx(float(ends[0] - ends[1]) / 2, rel=5e-3)


@pytest.mark.slow
def test_a_fitted_object_is_an_argument_of_jit():
    fitted, grid = pck.condition(model(p=1), counts(1), FAR), pck.Grid((0, 0, 50, 50), (9, 9))
    assert_allclose(
        jax.jit(lambda f: f.predict(grid).mean)(fitted), fitted.predict(grid).mean, 1e-9
    )


def best_deviation(coords, noise, targets, scale):
    """The standard deviation of the best predictor of a sum, for a field of variance 1."""
    reach = np.exp(-cdist(coords, targets) / scale).sum(axis=1)
    matrix = np.exp(-cdist(coords, coords) / scale) + noise * np.eye(len(coords))
    solved = np.linalg.solve(matrix, np.column_stack([reach, np.ones(len(reach))]))
    own = np.exp(-cdist(targets, targets) / scale).sum() - reach @ solved[:, 0]
    return np.sqrt(own + (len(targets) - solved[:, 0].sum()) ** 2 / solved[:, 1].sum())


@slow
@pytest.mark.parametrize(
    ("design", "noise", "neighbors"),
    [("towns", 0.2, 16), ("towns", 0.2, FAR), ("even", 30.0, FAR), ("even", 0.01, FAR)],
)
def test_a_totals_variance_comes_from_all_the_data(design, noise, neighbors, monkeypatch):
    monkeypatch.setattr("jaxpck._core.sums.error_systems._COARSE", 300)  # groups of 16 sites
    rng = np.random.default_rng(0)
    towns = np.repeat([(3, 3), (17, 3), (3, 17), (17, 17)], 1000, axis=0)
    coords = rng.normal(towns, 0.3) if design == "towns" else rng.uniform(0, 20, (4000, 2))
    targets, lmc = rng.uniform(0, 20, (2000, 2)), pck.LMC([pck.Exponential(10.0)], [1.0])
    targets = pck.Grid((0, 0, 20, 20), (60, 60)).coords if design == "even" else targets
    data = pck.Measurements(coords, np.sin(coords[:, 0]), noise)
    fitted = pck.condition(lmc, data, neighbors)
    found = fitted.total(targets, 1.0).variance[0] ** 0.5
    assert found == pytest.approx(best_deviation(coords, noise, targets, 10.0), rel=0.05)


@slow
def test_a_total_from_windows_under_jit(monkeypatch):
    monkeypatch.setattr("jaxpck._core.sums.error_systems._ONE_SYSTEM", 0)
    fitted = pck.condition(model(p=1), pck.Counts(S.coords[:700], S.counts[:700, 1], 1.0), FAR)

    def variance(weights):
        return fitted.total(S.targets, weights).variance[0]

    assert jax.jit(variance)(np.ones(160)) == pytest.approx(float(variance(np.ones(160))), rel=1e-6)


@slow
@pytest.mark.parametrize("method", [pck, pck.lognormal])
def test_sparse_counts_lose_almost_nothing(method):
    far, dense, near, covered, best, _, *steps = distant.against_dense(method, 6000, 100)
    assert far < 1.03 * dense < near
    assert covered == pytest.approx(best, abs=0.01)
    assert max(steps) < 0.05


@slow
def test_a_direction_is_chosen_where_there_is_one():
    coords = np.random.default_rng(0).uniform(0, 100, (5200, 2))
    truth = pck.LMC([pck.Exponential(10.0, angle=60, ratio=0.4)], [1.0])
    data = pck.Measurements(coords, pck.simulate.gaussian(jax.random.key(0), truth, coords), 0.01)
    fitted = pck.fit(data, neighbors=FAR)
    assert "Chosen by likelihood: anisotropy. Tried and left out: a second" in repr(fitted)
    found = fitted.model.structures[1]
    assert_allclose([found.angle, found.ratio], [60, 0.4], 0.1)


@slow
@pytest.mark.parametrize("method", [pck, pck.lognormal])
def test_a_panel_of_many_places_with_gaps(method):
    rng = np.random.default_rng(0)
    places, weeks = rng.uniform(0, 30, (400, 2)), np.repeat([0, 1, 2, 4, 5, 6.5], 400)
    coords, exposure = np.tile(places, (6, 1)), np.tile(rng.uniform(1, 8, 400), 6)
    cases_ = rng.poisson(exposure * np.exp(0.4 * np.sin(coords[:, 0] / 3 + weeks / 2))).astype(
        float
    )
    cases_[rng.random(2400) < 0.2] = np.nan
    lmc = pck.LMC(cases.model().structures, cases.SILLS[:, :1, :1])
    data = pck.Counts(coords, cases_, exposure, time=weeks)
    far, best = (method.condition(lmc, data, x) for x in (FAR, None))
    targets, when = np.vstack([places[:100], rng.uniform(0, 30, (50, 2))]), rng.uniform(0, 8, 150)
    assert_close(*(x.predict(targets, time=when) for x in (far, best)), 0.25, 0.06)
    for options in ({}, {"hold_out": "places", "folds": 2}, {"hold_out": "future", "folds": 1}):
        assert_close(*(x.cross_validate(**options) for x in (far, best)), 0.35, 0.08)
    found, expected = (x.total(places, exposure[:400], time=6.5) for x in (far, best))
    assert np.sqrt(found.variance[0] / expected.variance[0]) == pytest.approx(1, abs=0.1)
    draws = pck.simulate.conditional(jax.random.key(0), far, places, draws=2000, time=6.5)
    assert (draws @ exposure[:400]).std() / expected.variance[0] ** 0.5 == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pck.Nearest(16, 3.0, far=True), "takes no radius"),
        (
            lambda: pck.condition(
                pck.LMC([pck.SpaceTime(pck.Exponential(1.0), pck.Gaussian(2.0))], [np.eye(2)]),
                cases.counts(cases.case()),
                FAR,
            ),
            "far=True needs times that many places share",
        ),
        (
            lambda: jax.jit(
                lambda x: pck.cokrige(
                    model(p=1), pck.Counts(x, S.counts[:, 1], 1), x, neighbors=FAR
                )
            )(S.coords),
            "must be constants",
        ),
    ],
)
def test_what_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
