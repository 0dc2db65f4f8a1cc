"""Inputs that break kriging packages."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpck as pck
from benchmarks import real_sets
from jaxpck._core.data.base import table_of
from jaxpck._core.data.counts import relative_to
from tests import oracles
from tests.oracles import TARGETS, assert_matches

pytestmark = pytest.mark.filterwarnings("ignore:.*rates are negative")


def test_counts_at_the_same_coordinates_have_independent_noise():
    c = oracles.case(joint=True)
    c.coords[1] = c.coords[0]
    assert_matches(
        pck.cokrige(oracles.model(), oracles.counts(c), TARGETS), *oracles.bordered(c, TARGETS)[:2]
    )


def test_exact_measurements_at_the_same_coordinates_are_averaged():
    with pytest.warns(pck.JaxpckWarning, match="1 exact values of 'z0' .* averaged") as caught:
        data = pck.Measurements([0, 1, 1, 3], [5, 2, 4, 1])
    assert caught[0].filename == __file__
    result = pck.cokrige(oracles.model(1), data, [1.0])
    assert result.mean[0] == pytest.approx(3)


@pytest.mark.slow
def test_a_target_on_a_site(bits):
    c = oracles.case()
    rates = c.counts / c.exposure
    exact = pck.cokrige(oracles.model(), pck.Measurements(c.coords, rates), c.coords[:25])
    assert_allclose(exact.mean, rates[:25, 0], atol=1e-4)
    assert 0 <= exact.variance.min() <= exact.variance.max() < 1e-4
    smoothed = pck.cokrige(oracles.model(), oracles.counts(c), c.coords[:25])
    assert smoothed.variance.min() > 0
    assert (smoothed.variance < oracles.noise(c)[:25, 0, 0]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the scale of")
@pytest.mark.parametrize("kind", ["counts", "measurements"])
def test_a_perfectly_correlated_copy_adds_nothing(kind, bits):
    c = oracles.case()
    y, n = c.counts[:, 1], c.exposure[:, 1]
    if kind == "counts":
        one, two = pck.Counts(c.coords, y, n), pck.Counts(c.coords, np.c_[y, y], n, y)
    else:
        one, two = (
            pck.Measurements(c.coords, y / n),
            pck.Measurements(c.coords, np.c_[y / n, 1 - 3 * y / n]),
        )
    with pytest.warns(pck.JaxpckWarning) as said:
        expected, result = (
            pck.fit(x, calibrate=x is two).predict(TARGETS[:28]) for x in (one, two)
        )
    for phrase in ("not calibrated. Of 'z0', 'z1', one follows", "fitted as perfectly correlated"):
        assert any(phrase in str(x.message) for x in said)
    assert_allclose(result.mean, expected.mean, rtol=1e-5 if bits == 64 else 1e-2)
    assert_allclose(result.variance, expected.variance, rtol=1e-5 if bits == 64 else 1e-2)


@pytest.mark.parametrize("scale", [0.5, 3.0, 6.0, 30.0])
@pytest.mark.parametrize("gap", [1e-7, 1e-3])
def test_gaussian_without_a_nugget_never_gives_a_wild_map(scale, gap, bits):
    c, values = oracles.case(), np.random.default_rng(0).normal(size=60)
    c.coords[1] = c.coords[0] + gap
    data, targets = pck.Measurements(c.coords, values), c.coords[:30] + 0.3
    with pytest.raises(pck.JaxpckError, match="Add a Nugget"):
        pck.cokrige(pck.LMC([pck.Gaussian(scale)], [1.0]), data, targets)
    mended = pck.cokrige(
        pck.LMC([pck.Nugget(), pck.Gaussian(scale)], [0.1, 1.0]),
        pck.Measurements(oracles.case().coords, values),
        targets,
    )
    assert abs(mended.mean).max() < abs(values).max()


def test_gaussian_without_a_nugget_interpolates_smooth_data():
    x = np.linspace(0, 5, 60)
    result = pck.cokrige(
        pck.LMC([pck.Gaussian(2.0)], [1.0]), pck.Measurements(x, np.sin(x)), x[:-1] + 0.04
    )
    assert_allclose(result.mean, np.sin(x[:-1] + 0.04), atol=1e-6)


@pytest.mark.parametrize("rate", [0.002, 1.0])
def test_pure_noise_gives_a_flat_map_and_a_warning(rate):
    c, rng = oracles.case(), np.random.default_rng(3)
    counts = rng.poisson(rate * c.exposure[:, 1])
    with pytest.warns(pck.JaxpckWarning, match="no spatial structure"):
        result = pck.fit(pck.Counts(c.coords, counts, c.exposure[:, 1])).predict(TARGETS[:28])
    assert_allclose(result.mean, counts.sum() / c.exposure[:, 1].sum(), rtol=0.25)


def test_a_negative_variogram_fits_no_sill():
    with pytest.warns(pck.JaxpckWarning, match="no spatial structure"):
        cokriger = pck.fit(pck.Counts(oracles.case().coords, np.full(60, 3), 10), calibrate=False)
    assert cokriger.model.sills.max() < 1e-12
    assert_matches(cokriger.predict(TARGETS), np.full(30, 0.3), np.full(30, 0.3 / 600))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pck.Counts([0, 1, 2], [0, 0, 0], 5), "all counts of 'z0' are zero"),
        (lambda: pck.Counts([0, 1], [[1, np.nan]] * 2, 5), "'z1' is never observed"),
        (lambda: pck.Counts([0, 1], [0, 0], 0), "never observed"),
        (lambda: pck.Counts([[0, 1]], [3], 5), "too few sites"),
        (lambda: pck.Counts([0, 1, 2], [3, 1, 2], 5), "too few sites"),
        (lambda: pck.Counts([0, 1, 9], [3, 1, 2], 5), "too few sites"),
        (lambda: pck.Measurements(np.arange(60), np.ones(60)), "constant"),
    ],
)
def test_nothing_to_fit(build, message):
    with pytest.raises(ValueError, match=message):
        pck.fit(build())


@pytest.mark.filterwarnings("ignore:the scale of")
def test_one_tiny_population_does_not_capture_the_fit():
    c = oracles.case()
    y, n = 100 * c.counts[:, 1], 100 * c.exposure[:, 1]
    clean = pck.fit(pck.Counts(c.coords, y, n)).predict(TARGETS[:28])
    spoilt = pck.Counts(np.vstack([c.coords, c.coords[0] + 0.05]), np.r_[y, 2], np.r_[n, 0.1])
    assert (
        abs(pck.fit(spoilt).predict(TARGETS[:28]).mean - clean.mean).max()
        < 0.5 * np.sqrt(clean.variance).min()
    )


@pytest.mark.slow
@pytest.mark.skipif(not real_sets.FOLDER.exists(), reason="no public data: set JAXPCK_DATA")
@pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
def test_the_huge_first_bin_of_indiana_does_not_capture_the_fit():
    vario = pck.variogram(real_sets.load("indiana"))
    first = np.flatnonzero(vario.pairs[:, 1, 1])[0]
    h, weights = (
        np.asarray(vario.distance[first + 1 :, 1, 1]),
        np.nan_to_num(vario.pairs / vario.distance),
    )
    weights[first] = 0
    fitted, without = (
        pck.fit_lmc(vario, **o).model.variogram(h)[:, 1, 1] for o in ({}, {"weights": weights})
    )
    assert_allclose(fitted, without, atol=0.15 * without.max())


def test_a_scale_at_its_bound_is_reported():
    coords = oracles.case().coords
    with pytest.warns(pck.JaxpckWarning, match="ran to its upper bound"):
        pck.fit(pck.Measurements(coords, coords[:, 0]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the scale of", "ignore:the variogram of", "ignore:.*perfectly")
def test_variables_with_no_common_site():
    c = oracles.case()
    c.counts[:25, 1] = np.nan
    assert_matches(
        pck.cokrige(oracles.model(), oracles.counts(c), TARGETS), *oracles.bordered(c, TARGETS)[:2]
    )
    with pytest.warns(pck.JaxpckWarning, match="share too few sites"):
        model = pck.fit_lmc(pck.variogram(oracles.counts(c))).model
    assert abs(model.sills[:, 0, 1]).max() < 1e-9
    with pytest.warns(pck.JaxpckWarning, match="pseudo cross variogram is used"):
        assert pck.fit(oracles.counts(c), calibrate=False).model.sills[1, 0, 1] > 0
    assert pck.fit(oracles.counts(c)).model.sills[1, 0, 1] > 0


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("coords", np.nan, "coords of 'y' must be finite: row 3 has nan"),
        ("coords", np.inf, "coords of 'y' must be finite: row 3 has inf"),
        ("exposure", np.nan, "exposure of 'z1' must be finite .* row 3 has nan"),
        ("exposure", -2, "exposure of 'z1' .* row 3 has -2"),
        ("exposure", 0, "counts of 'z1' must be 0 where the exposure is 0: row 3"),
        ("counts", -1, "counts of 'z1' .* not negative: row 3 has -1"),
        ("counts", np.inf, "counts of 'z1' must be finite"),
        ("joint", 9999, "joint of 'z0 and z1' must be symmetric: row 3"),
    ],
)
def test_bad_values_are_named(field, value, message):
    c = oracles.case(joint=True)
    getattr(c, field)[3, 1] = value
    with pytest.raises(ValueError, match=message):
        oracles.counts(c)


def test_a_joint_count_above_a_marginal():
    with pytest.raises(ValueError, match="must not exceed the count of 'b': row 1 has 3"):
        pck.Counts([0, 1], [[5, 5], [5, 2]], 10, [1, 3], names=["a", "b"])


@pytest.mark.slow
@pytest.mark.parametrize("p", [2, 3])
def test_joint_rates_from_few_sites_keep_the_noise_valid(p):
    counts, joint = np.ones((5, p)), np.full((5, p, p), np.nan)
    counts[0], joint[0] = 50, 50
    noise = np.asarray(table_of(pck.Counts(np.arange(5), counts, 10, joint)).noise)
    assert_allclose(noise, np.full((5, p, p), 54 / 50 / 10))


def test_exposure_0_is_unobserved_and_fractional_counts_are_accepted():
    c = oracles.case()
    c.counts *= 0.37
    data = pck.Counts(
        c.coords, np.nan_to_num(c.counts), np.where(np.isnan(c.counts), 0, c.exposure)
    )
    assert repr(data) == "Counts(60 sites in 2-D; z0 at 25, z1 at 60)"
    assert_matches(pck.cokrige(oracles.model(), data, TARGETS), *oracles.bordered(c, TARGETS)[:2])


@pytest.mark.filterwarnings("ignore:the scale of", "ignore:the variogram of", "ignore:.*perfectly")
@pytest.mark.parametrize(
    "shape", [[[1], [0]], [[1, 2], [0, 0]], [[1, 0, 0.3], [0, 1, -0.8]]], ids=["1-D", "line", "3-D"]
)
def test_other_dimensions(shape):
    c = oracles.case()
    c.coords, targets = c.coords @ shape, TARGETS @ shape
    assert_matches(
        pck.cokrige(oracles.model(), oracles.counts(c), targets), *oracles.bordered(c, targets)[:2]
    )
    assert np.isfinite(pck.fit_lmc(pck.variogram(oracles.counts(c))).loss)


def test_utm_metres_and_tiny_rates(bits):
    c, origin = oracles.case(joint=True), np.array([512_345.678, 5_123_456.789])
    mean, variance, _ = oracles.bordered(c, TARGETS)
    data = pck.Counts(c.coords * 10 + origin, c.counts, c.exposure * 1e7, c.joint)
    model = pck.LMC(oracles.model(scale=10).structures, oracles.SILLS[:, :2, :2] * 1e-14)
    assert_matches(
        pck.cokrige(model, data, TARGETS * 10 + origin), mean * 1e-7, variance * 1e-14, bits
    )
    assert_allclose(data.coords, c.coords * 10 + origin, rtol=0, atol=1e-4)


def test_negative_rates_are_counted_and_kept():
    data = pck.Counts([0, 0.3, 5], [90, 0, 10], 100)
    with pytest.warns(
        pck.JaxpckWarning, match="1 of 2 predicted rates are negative.*jaxpck.lognormal"
    ):
        result = pck.cokrige(pck.LMC([pck.Gaussian(1.0)], [1.0]), data, [0.6, 0.0])
    assert result.mean[0] < 0


def test_a_global_solve_that_cannot_fit_is_refused():
    rng = np.random.default_rng(0)
    data = pck.Counts(rng.random((500_000, 2)), np.ones(500_000), 1)
    with pytest.raises(MemoryError, match="neighbors"):
        pck.condition(oracles.model(1), data)


def test_meshgrids_and_transposed_coordinates():
    c = oracles.case()
    with pytest.raises(ValueError, match=r"shape \(n, d\).*transposed"):
        pck.Counts(c.coords.T, c.counts, c.exposure)
    with pytest.raises(ValueError, match=r"shape \(n,\) or \(n, p\)"):
        pck.Counts(c.coords, c.counts.T, c.exposure)
    cokriger = pck.condition(oracles.model(), oracles.counts(c))
    with pytest.raises(ValueError, match=r"shape \(m, 2\).*meshgrid"):
        cokriger.predict(np.meshgrid(range(4), range(5)))
    with pytest.raises(ValueError, match=r"shape \(m, 2\).*transposed"):
        cokriger.predict(TARGETS.T)


def test_grids():
    grid = pck.Grid((0, 0.1, 0.7, 0.4), resolution=0.1)
    assert grid.shape == (3, 7)
    assert_allclose(grid.coords[[0, 1, -1]], [[0.05, 0.35], [0.15, 0.35], [0.65, 0.15]])
    assert pck.Grid((0, 0, 5, 5), resolution=(2, 4)).bounds == (0, -3, 6, 5)
    with pytest.raises(ValueError, match="xmin, ymin, xmax, ymax"):
        pck.Grid((0, 5, 0, 5), (2, 2))
    with pytest.raises(ValueError, match="either shape"):
        pck.Grid((0, 0, 5, 5))


def test_options_that_would_mislead_are_refused():
    c = oracles.case()
    data, model = oracles.counts(c), oracles.model()
    about_a_trend = pck.LMC(model.structures, model.sills, relative=True, logarithmic=True)
    residuals = relative_to(data, np.ones(c.counts.shape))
    for call, message in [
        (lambda: pck.condition(model, data, means=1.0), "2 finite numbers"),
        (lambda: pck.condition(model, residuals, means=0.001), "near 1"),
        (
            lambda: pck.condition(pck.LMC(model.structures, model.sills, relative=True), data),
            "trend",
        ),
        (lambda: pck.lognormal.condition(about_a_trend, data), "with the covariates"),
        (lambda: pck.variogram(data, tolerance=10), "give directions"),
        (lambda: pck.nonparametric.fit(data, trend_bandwidth=3), "needs a trend"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_fill_value_in_an_array_is_never_data():
    for fill in (-9999, 9.96921e36, np.float32(-3.4e38)):
        with pytest.raises(ValueError, match=r"must not be a fill value.*row 1"):
            pck.Measurements(range(4), [3.1, fill, -2.5, 7])
    with pytest.warns(pck.JaxpckWarning, match="exposure of 'z0' may hold a code.*row 2 has 99999"):
        pck.Counts(range(4), [1, 2, 3, 4], [50, 70, 99999, 20])
