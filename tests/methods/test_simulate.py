import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxpck as pck
from benchmarks.designs import SILLS
from jaxpck import simulate
from jaxpck._core.basics.arrays import on_device
from jaxpck.simulate import _embedding, _posterior
from jaxpck.simulate._counts import poisson_quantile
from tests import oracles

pytestmark = pytest.mark.filterwarnings("ignore:.*rates are negative")


def keys(count):
    return jax.random.split(jax.random.key(0), count)


def assert_covariance(draws, expected):
    """Each entry within 4.5 of its standard errors, for Gaussian draws of mean 0."""
    draws = np.asarray(draws, float).reshape(len(draws), -1)
    error = np.sqrt((np.outer(*[expected.diagonal()] * 2) + expected**2) / len(draws))
    assert abs((draws.T @ draws / len(draws) - expected) / error).max() < 4.5


def covariance_between(model, points):
    covariance = np.asarray(model.covariance(np.linalg.norm(points[:, None] - points, axis=-1)))
    return covariance.transpose(0, 2, 1, 3).reshape(2 * len(points), -1)


@pytest.mark.slow
def test_fields_at_points_with_singular_sills_and_a_repeated_site(bits):
    model = pck.LMC(
        [pck.Gaussian(2.0), pck.Spherical(5.0), pck.Nugget()], [*SILLS, np.diag([0, 0.1])]
    )
    points = np.array([[0, 0], [0, 0], [1, 0], [1, 2], [6, 1]]) + 5e6
    draws = jax.vmap(lambda key: simulate.gaussian(key, model, points, [1, -2]))(keys(20_000))
    assert_covariance(draws - np.array([1, -2]), covariance_between(model, points))
    assert_allclose(draws[:, 0], draws[:, 1], atol=1e-6 if bits == 64 else 2e-2)
    assert_allclose(
        np.log(simulate.log_gaussian(keys(20_000)[3], model, points, [1, -2])), draws[3], atol=1e-5
    )


@pytest.mark.slow
def test_fields_on_a_grid():
    grid = pck.Grid((0, 0, 6, 2), (4, 3))
    draws = jax.vmap(lambda key: simulate.gaussian(key, oracles.model(), grid))(keys(6000))
    assert draws.shape == (6000, 4, 3, 2)
    assert_covariance(draws, covariance_between(oracles.model(), grid.coords))


@pytest.mark.parametrize(
    ("structure", "scale"), [(pck.Exponential, 1.0), (pck.Exponential, 300.0), (pck.Gaussian, 15.0)]
)
def test_the_embedding_is_exact_for_long_ranges_too(structure, scale):
    roots = _embedding.spectrum(structure(scale), _embedding.Lattice((20, 30), (0.5, 1.0)))
    h = np.hypot(0.5 * np.arange(20)[:, None], np.arange(30))
    assert_allclose(
        np.fft.irfft2(roots**2)[:20, :30], structure(1.0).correlation(h / scale), atol=1e-4
    )


@pytest.mark.parametrize("mean", [0.0, 0.01, 3.0, 63.9, 64.0, 500.0, 1e6, 1e9])
def test_poisson_quantiles_equal_scipy(mean):
    w = np.random.default_rng(0).normal(size=4000)
    found = jax.jit(poisson_quantile)(w, np.full(4000, mean))
    u = stats.norm.cdf(w)
    assert (
        np.mean((stats.poisson.cdf(found - 1, mean) < u) & (u <= stats.poisson.cdf(found, mean)))
        > 0.999
    )


@pytest.mark.slow
def test_counts_have_the_right_variance_at_any_mean(bits):
    risk = np.tile([0.5, 1e6, 1e8], (100_000, 1))
    counts, joint = simulate.counts(jax.random.key(0), risk, 1.0)
    assert joint is None
    assert_allclose(
        np.mean((np.asarray(counts, float) - risk) ** 2, axis=0) / risk[0], 1, atol=0.02
    )


def test_counts_share_their_joint_cases():
    risk, exposure = np.tile([2.0, 3, 4], (40_000, 1)), np.tile([100.0, 50, 200], (40_000, 1))
    shared = np.array([[0, 1.0, 0.5], [1.0, 0, 0], [0.5, 0, 0]])
    counts, joint = simulate.counts(
        jax.random.key(0), risk, exposure, np.tile(shared, (40_000, 1, 1))
    )
    both = shared * np.minimum.outer(exposure[0], exposure[0])
    assert_covariance(counts - risk * exposure, both + np.diag(risk[0] * exposure[0]))
    assert_allclose(joint.mean(axis=0), both, atol=0.15)
    with pytest.raises(ValueError, match="sum of the variable's joint risks: row 0"):
        simulate.counts(jax.random.key(0), [[1.0, 2.0]], 10, 1.5)
    with pytest.raises(ValueError, match="risk must be finite and not negative"):
        simulate.counts(jax.random.key(0), [-1.0], 10)


@pytest.mark.slow
@pytest.mark.parametrize(("neighbors", "by_fft"), [(None, False), (None, True), (8, False)])
def test_conditional_draws_match_predict(neighbors, by_fft, monkeypatch):
    monkeypatch.setattr(_posterior, "EXACT_POINTS", 0 if by_fft else 2500)
    c = oracles.case(joint=True)
    c.coords[1], c.coords[2], c.coords[3] = c.coords[0], c.coords[0] + 0.05, [9, 9]
    cokriger, grid = (
        pck.condition(oracles.model(), oracles.counts(c), neighbors),
        pck.Grid((2, 2, 18, 14), (6, 8)),
    )
    draws, expected = (
        simulate.conditional(jax.random.key(0), cokriger, grid, draws=1500),
        cokriger.predict(grid),
    )
    z = np.asarray((draws - expected.mean) / np.sqrt(expected.variance))
    assert abs(z.mean(axis=0)).max() < 4 / 1500**0.5
    assert abs(np.mean(z**2, axis=0) - 1).max() < 4 * (2 / 1500) ** 0.5


def towns(structures, sills, noise):
    """Two towns, in rows from west to east, with repeated places and sites on cells' centres."""
    rng, grid = np.random.default_rng(3), pck.Grid((0, 0, 1.2, 1.2), (12, 12))
    coords = np.repeat([[0.32, 0.41], [0.83, 0.77]], 100, axis=0) + rng.normal(0, 0.04, (200, 2))
    coords[:30], coords[30:32] = coords[40], grid.coords[[14, 18]]
    coords[32:44] = grid.coords[24:36].round(2)  # some of which miss the centre by a rounding
    coords = coords[np.argsort(coords[:, 0])]
    data = pck.Measurements(coords, rng.normal(size=200), noise)
    return pck.condition(pck.LMC(structures, sills), data), grid


@pytest.mark.slow
@pytest.mark.parametrize(
    ("structures", "sills", "noise", "x64"),
    [
        ([pck.Exponential(0.1)], [1.0], 0.2, False),
        ([pck.Nugget(), pck.Gaussian(0.12)], [0.1, 0.9], 0.01, True),
        ([pck.Matern(0.3, nu=1.5, angle=60.0, ratio=0.1)], [1.0], 0.01, True),
    ],
    ids=["rough in float32", "smooth with a nugget", "anisotropic"],
)
def test_draws_by_fft_match_predict_where_sites_cluster(structures, sills, noise, x64, monkeypatch):
    monkeypatch.setattr(_posterior, "EXACT_POINTS", 0)
    with jax.enable_x64(x64):
        cokriger, grid = towns(jax.tree.map(on_device, structures), sills, noise)
        keys, expected = jax.random.split(jax.random.key(1), 1500), cokriger.predict(grid)
        draws = simulate.conditional(jax.random.key(0), cokriger, grid, draws=1500)
        draws = np.array([draws, jax.vmap(simulate.sampler(cokriger, grid))(keys)])
        ratio = np.asarray(np.mean((draws - expected.mean) ** 2, axis=1) / expected.variance)
    assert abs(ratio - 1).max() < 4 * (2 / 1500) ** 0.5


@pytest.mark.slow
def test_conditional_draws_have_the_joint_law_of_the_errors():
    c, targets = oracles.case(), np.array([[5.0, 5], [5.5, 5], [9, 9]])
    cokriger = pck.condition(oracles.model(), oracles.counts(c))
    mean, _, weights = oracles.bordered(c, targets)
    i, a = np.array(oracles.observed_cells(c)).T
    points, kinds = np.vstack([c.coords[i], targets]), np.r_[a, 0, 0, 0]
    full = oracles.covariance(
        np.linalg.norm(points[:, None] - points, axis=-1), kinds[:, None], kinds
    )
    full += np.diag(np.r_[oracles.noise(c)[i, a, a], 0, 0, 0])
    contrast = np.hstack([weights, -np.eye(3)])
    draws = simulate.conditional(jax.random.key(1), cokriger, targets, draws=3000)
    assert_covariance(draws - mean, contrast @ full @ contrast.T)


@pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
@pytest.mark.parametrize("kind", ["counts", "measurements"])
@pytest.mark.slow
def test_bootstrap(kind):
    c = oracles.case(joint=True)
    data = (
        oracles.counts(c)
        if kind == "counts"
        else pck.Measurements(c.coords, c.counts / c.exposure, 0.1)
    )
    model = pck.LMC([pck.Exponential(2.0)], [[[0.3, 0.15], [0.15, 0.2]]])
    cokriger = pck.condition(model, data)

    def known_scale(data):
        return pck.fit_lmc(pck.variogram(data), model.structures, fixed_scales=True).model

    found = simulate.bootstrap(
        jax.random.key(0), cokriger, 400, known_scale if kind == "counts" else None
    )
    lower, upper = found.sill_interval(0.8)
    assert not found.failed.any()
    assert ((lower < model.sills) & (model.sills < upper)).all()
    if kind == "counts":
        assert_allclose(found.models.sills.mean(axis=0), model.sills, rtol=0.15)
        assert_allclose(
            np.nansum(found._cells[1]) / 400, np.nansum(c.joint[:, 0, 1]) * 2, rtol=0.05
        )
        assert_array_equal(found.scale_interval(), [[2], [2]])
        wider, plain = found.predict(oracles.TARGETS), cokriger.predict(oracles.TARGETS)
        assert_array_equal(wider.mean, plain.mean)

        def squared_pivot(replicate):
            refitted, (counts, joint) = replicate
            again = pck.Counts(c.coords, counts, c.exposure, joint, observed=~np.isnan(c.counts))
            true, used = (pck.cokrige(m, again, oracles.TARGETS) for m in (model, refitted))
            return (true.variance + (used.mean - true.mean) ** 2) / used.variance

        factor = jax.lax.map(squared_pivot, (found.models, found._cells)).mean(axis=0)
        assert_allclose(wider.variance, plain.variance * factor)
        assert factor.min() > 1
    else:
        assert found.scale_interval(0.8)[0] < 2 < found.scale_interval(0.8)[1]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["counts", "measurements"])
def test_the_bootstrap_keeps_a_drift(kind):
    rng, coords = np.random.default_rng(0), oracles.case().coords
    column, truth = rng.uniform(0, 1, 60), pck.LMC([pck.Exponential(1.0)], [0.04])
    values = rng.poisson(200 * (1 + 2 * column))
    if kind == "counts":
        data = pck.Counts(coords, values, 200, drift=column)
    else:
        data = pck.Measurements(coords, values / 200, 0.01, drift=column)

    def refit(data):
        """The true model, with the least-squares slope as its scale."""
        rates = data.counts[:, 0] / 200 if kind == "counts" else data.values[:, 0]
        return pck.LMC(
            [pck.Exponential(np.linalg.pinv(np.c_[column, column**0])[0] @ rates)], [0.04]
        )

    boot = pck.simulate.bootstrap(jax.random.key(0), pck.condition(truth, data), 100, refit)
    assert boot.models.structures[0].scale.mean().item() == pytest.approx(
        refit(data).structures[0].scale.item(), abs=0.03
    )
    assert boot.predict(coords[:3] + 0.1, drift=[0, 0.5, 1]).mean.tolist() == pytest.approx(
        [1, 2, 3], abs=0.2
    )
