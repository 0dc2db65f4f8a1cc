"""Tiled maps are within their tolerance of the dense solve, and are tiled where they should be."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpck as pck
from jaxpck._core.methods import engines, in_tiles
from jaxpck._core.runtime.devices import gpu_plan
from jaxpck._core.tiling import forms, plan
from jaxpck._core.tiling.layout import Tiling
from tests import oracles

pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
GRID = pck.Grid((0, 0, 20, 20), (150, 170))
TILING = Tiling(16, 2, 10, (104, 56))


@pytest.fixture
def tiles(monkeypatch):
    """Tiles for all but a few targets, and a count of those left to the dense solve."""
    seen, by_chunks = SimpleNamespace(tiling=TILING, dense=0), engines.by_chunks

    def counting(call, chunk, calls, points):
        seen.dense += len(points)
        return by_chunks(call, chunk, calls, points)

    def planned(model, values, sources, targets, tolerance, variance):
        scattered = not isinstance(targets.source, pck.Grid)
        wanted = tolerance and targets.size > 1000
        return seen.tiling._replace(scattered=scattered) if wanted else None

    monkeypatch.setattr(in_tiles, "plan", planned)
    monkeypatch.setattr(engines, "by_chunks", counting)
    monkeypatch.setattr("jaxpck._core.methods.from_all.SMALL", 0)
    return seen


def case(n=90, seed=0, clustered=False):
    rng = np.random.default_rng(seed)
    coords, exposure = rng.uniform(0, 20, (n, 2)), rng.uniform(5, 50, (n, 1)).repeat(2, axis=1)
    if clustered:
        coords[: n // 2] = 7 + rng.normal(0, 0.3, (n // 2, 2))
        coords[-3:] = coords[:3]
    counts = rng.poisson(exposure * (3 + np.sin(coords / 2))).astype(float)
    counts[n // 2 :, 0] = np.nan
    return SimpleNamespace(coords=coords, counts=counts, exposure=exposure, joint=None)


def error(found, exact):
    """The largest, of the mean or of the standard deviation, in standard deviations."""
    assert_array_equal(np.isnan(found.mean), np.isnan(exact.mean))
    deviation = np.sqrt(np.asarray(exact.variance))
    gaps = np.asarray(found.mean) - exact.mean, np.sqrt(np.asarray(found.variance)) - deviation
    return np.nanmax(np.abs(gaps) / deviation)


def tiled_error(tiles, fitted, grid=GRID, most_dense=0.0, **options):
    found = fitted.predict(grid, **options)
    assert tiles.dense <= most_dense * np.size(found.mean)
    return error(found, fitted.predict(grid, **options | {"tolerance": 0}))


def test_against_a_literal_solve(tiles, bits):
    c = case()
    found = pck.condition(oracles.model(), oracles.counts(c)).predict(GRID)
    mean, variance, _ = oracles.bordered(c, GRID.coords)
    exact = pck.Prediction(mean.reshape(GRID.shape), variance.reshape(GRID.shape), 0)
    assert tiles.dense == 0
    assert found.mean.dtype == f"float{bits}"
    assert error(found, exact) < (1e-6 if bits == 64 else 1.2e-4)


@pytest.mark.slow
def test_the_plan_of_a_gpu(tiles):
    mask = np.hypot(*np.indices(GRID.shape)) < 160
    grid = pck.Grid(GRID.bounds, GRID.shape, mask=mask)
    fitted = pck.condition(oracles.model(), oracles.counts(case()))
    with gpu_plan(True):
        assert tiled_error(tiles, fitted, grid, memory=2**25) < 1e-6
        tiles.dense = 0
        assert tiled_error(tiles, fitted, addresses(), most_dense=0.001, memory=2**25) < 1e-6


def test_the_nugget_of_a_site_at_a_cell(tiles):
    c = case()
    c.coords[:20] = GRID.coords[np.random.default_rng(1).choice(150 * 170, 20, replace=False)]
    assert tiled_error(tiles, pck.condition(oracles.model(), oracles.counts(c))) < 1e-6


def test_masks_memory_and_streams(tiles):
    fitted = pck.condition(oracles.model(), oracles.counts(case()))
    grid = pck.Grid(
        GRID.bounds, GRID.shape, mask=lambda x, y: (np.hypot(x - 9, y - 6) < 7) & (x != y)
    )
    whole = fitted.predict(grid)
    parts = [part.mean for _, part in fitted.stream(grid, memory=1e5)]
    assert_array_equal(np.concatenate(parts), whole.mean)
    assert tiled_error(tiles, fitted, grid) < 1e-6


def addresses(count=30_000):
    """Half in two towns and half in the country, with a repeated one and a few far away."""
    rng = np.random.default_rng(2)
    towns = rng.normal(rng.choice([5, 14], (count // 2, 1)), 0.4, (count // 2, 2))
    points = np.vstack([towns, rng.uniform(0, 20, (count // 2 - 303, 2)), np.full((300, 2), 3.0)])
    return rng.permutation(np.vstack([points, [(900, 4), (3, -700), (-50, 60)]]))


@pytest.mark.slow
@pytest.mark.parametrize("targets", [GRID, addresses()], ids=["grid", "scattered"])
def test_the_mean_alone_against_a_literal_solve(tiles, bits, targets):
    c = case()
    found = pck.condition(oracles.model(), oracles.counts(c)).predict(targets, variance=False)
    mean, variance, _ = oracles.bordered(c, getattr(targets, "coords", targets))
    assert found.variance is None
    assert tiles.dense <= 3
    gaps = abs(np.ravel(found.mean) - mean) / np.sqrt(variance)
    assert gaps.max() < (1e-6 if bits == 64 else 4e-4)


@pytest.mark.slow
def test_the_mean_alone_of_a_tight_plan_and_its_gradient(tiles):
    c, tiles.tiling = case(clustered=True), Tiling(16, 2, 6, (64, 16))
    fitted = pck.condition(oracles.model(), oracles.counts(c))
    found, exact = (fitted.predict(GRID, variance=False, tolerance=x).mean for x in (1e-6, 0))
    assert_allclose(found, exact, atol=1e-7)

    def loss(counts, tolerance):
        data = pck.Counts(c.coords, counts, c.exposure, observed=~np.isnan(c.counts))
        found = pck.condition(oracles.model(), data).predict(GRID, 0, False, tolerance=tolerance)
        return (found.mean**2).mean()

    tiles.tiling = TILING
    found, exact = (jax.jit(jax.grad(loss), static_argnums=1)(c.counts, x) for x in (1e-6, 0))
    assert_allclose(found, exact, atol=1e-6 * abs(exact).max())


@pytest.mark.slow
def test_scattered_targets_against_a_literal_solve(tiles, bits):
    c, targets = case(), addresses()
    targets[:20] = c.coords[:20]  # where the nugget counts
    found = pck.condition(oracles.model(), oracles.counts(c)).predict(targets)
    mean, variance, _ = oracles.bordered(c, targets)
    assert tiles.dense == 3
    assert error(found, pck.Prediction(mean, variance, 0)) < (1e-6 if bits == 64 else 1.2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("tiling", [TILING, Tiling(16, 2, 6, (64, 16))], ids=["good", "tight"])
def test_scattered_targets_in_degrees_with_a_covariate(tiles, tiling, monkeypatch):
    monkeypatch.setattr(in_tiles, "MOST_SCATTERED", 20_000)  # two blocks
    c, targets, tiles.tiling = case(), addresses().clip(-5, 25) / [3, 4] + [12, 50], tiling
    data = pck.Counts(c.coords / [3, 4] + [12, 50], c.counts, c.exposure, crs="EPSG:4326")
    model = pck.LMC([pck.Exponential(60), pck.Spherical(200)], oracles.SILLS[1:, :2, :2] / 5)
    fitted = pck.lognormal.condition(model, data, covariates=np.cos(c.coords[:, 0]))
    options = {"covariates": np.sin(targets[:, 1]), "most_dense": 0.05 if tiling == TILING else 1}
    assert tiled_error(tiles, fitted, targets, **options) < 1e-6


@pytest.mark.slow
def test_every_method_with_covariates(tiles):
    c = case()
    data, x = oracles.counts(c), np.cos(c.coords[:, 0])
    there = np.random.default_rng(0).normal(size=GRID.shape)
    latent = pck.LMC(oracles.model().structures, oracles.SILLS[:, :2, :2] / 5)
    drifting = pck.Counts(c.coords, c.counts, c.exposure, drift=x)
    for fitted, options in [
        (pck.condition(oracles.model(), drifting), {"drift": there}),
        (pck.lognormal.condition(latent, data, covariates=x), {"covariates": there}),
        (pck.trend.fit(data, x, calibrate=False), {"covariates": there}),
    ]:
        tiles.dense = 0
        assert tiled_error(tiles, fitted, **options) < 1e-6


@pytest.mark.slow
def test_blocks_and_known_means(tiles):
    fitted = pck.condition(oracles.model(), oracles.counts(case()), means=[3, 3])
    assert tiled_error(tiles, fitted, variable=1, block=0.5, most_dense=0.05) < 1e-6


@pytest.mark.slow
def test_counts_by_area(tiles):
    c = case(30)
    offsets = np.random.default_rng(0).normal(0, 1, (3, 30, 2))
    homes = pck.areal.Support(
        (c.coords + offsets).reshape(-1, 2), 1 + np.arange(90), 3 * [*range(30)]
    )
    fitted = pck.areal.condition(oracles.model(), oracles.counts(c), homes)
    assert tiled_error(tiles, fitted) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("crs", [None, "EPSG:32633"])
def test_anisotropy_in_degrees(tiles, crs):
    c = case()
    structures = [pck.Matern(60, 1, angle=30, ratio=0.5), pck.Spherical(200, angle=100, ratio=0.6)]
    data = pck.Counts(c.coords / [3, 4] + [12, 50], c.counts, c.exposure, crs="EPSG:4326")
    bounds = (3e5, 5.55e6, 7.5e5, 6.1e6) if crs else (12, 50, 18.7, 55)
    fitted = pck.condition(pck.LMC(structures, oracles.SILLS[1:, :2, :2]), data)
    grid = pck.Grid(bounds, GRID.shape, crs=crs)
    assert tiled_error(tiles, fitted, grid, most_dense=0.05) < 1e-6


class Circular(pck.Structure):
    """Its kink at the range is one that the tiles must find."""

    def correlation(self, r):
        r = jnp.minimum(r, 1)
        return (jnp.arccos(r) - r * jnp.sqrt(1 - r * r)) * (2 / np.pi)


class Bent(pck.Structure):
    """Its kink is within its range."""

    def correlation(self, r):
        return (Circular().correlation(r) + jnp.exp(-r)) / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "structure", [Circular(4.0), Bent(4.0), pck.Gaussian(1.5), pck.Exponential(0.05)]
)
@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
def test_a_plan_that_is_too_tight_costs_time_and_not_accuracy(tiles, structure, tolerance):
    tiles.tiling = Tiling(16, 2, 6, (64, 16))
    model = pck.LMC([structure], oracles.SILLS[1:2, :2, :2])
    for seed in range(3):
        fitted = pck.condition(model, oracles.counts(case(seed=seed, clustered=seed == 2)))
        tiles.dense = 0
        assert tiled_error(tiles, fitted, most_dense=1, tolerance=tolerance) < tolerance


def test_the_probes_catch_what_the_estimate_misses(tiles, monkeypatch):
    tiles.tiling = Tiling(16, 2, 4, (96, 48))  # a shape of its own, so that it is traced again
    monkeypatch.setattr(forms, "_SURE", 0)
    fitted = pck.condition(oracles.model(), oracles.counts(case()))
    assert tiled_error(tiles, fitted, most_dense=1) < 1e-6


@pytest.mark.slow
def test_a_cluster_gets_more_room(tiles, monkeypatch):
    tiles.tiling = TILING._replace(near=(56, 48))
    fitted = pck.condition(oracles.model(), oracles.counts(case(clustered=True)))
    fitted.predict(GRID)
    assert tiles.dense > 1000
    tiles.dense = 0
    monkeypatch.setattr(in_tiles, "COMPILING", 0)
    assert tiled_error(tiles, fitted) < 1e-6


@pytest.mark.slow
def test_exact_values(tiles):
    c = case()
    data = pck.Measurements(c.coords, c.counts[:, 1] / c.exposure[:, 1])
    fitted = pck.condition(pck.LMC([pck.Exponential(4.0)], [1.0]), data)
    assert tiled_error(tiles, fitted, most_dense=0.05) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("tiling", [TILING, Tiling(16, 2, 6, (64, 16))], ids=["good", "tight"])
def test_gradients_and_batches(tiles, tiling):
    c, grid, tiles.tiling = case(), pck.Grid((2, 2, 10, 10), (60, 70)), tiling

    def loss(scale, coords, counts, tolerance):
        model = pck.LMC([pck.Exponential(scale), pck.Spherical(5.0)], oracles.SILLS[1:, :2, :2])
        data = pck.Counts(coords, counts, c.exposure, observed=~np.isnan(c.counts))
        found = pck.condition(model, data).predict(grid, tolerance=tolerance)
        return (found.mean**2 + found.variance).mean()

    both = jax.vmap(jax.value_and_grad(loss, range(3)), (0, None, None, None))
    args = jnp.array([2.0, 3.0]), c.coords, np.nan_to_num(c.counts)
    found, exact = (jax.jit(both, static_argnums=3)(*args, x) for x in (1e-6, 0))
    for got, goal in zip(*map(jax.tree.leaves, (found, exact)), strict=True):
        assert_allclose(got, goal, rtol=0, atol=1e-6 * abs(goal).max())


def test_the_plan(monkeypatch):
    plans = []

    def spy(*args):
        plans.append(plan.plan(*args))
        raise InterruptedError

    def planned(data, grid, trace=lambda f, *x: f(*x), **options):
        def predict(coords):
            given = pck.Counts(coords, data.counts, data.exposure, observed=data.counts >= 0)
            pck.condition(oracles.model(), given).predict(grid, **options)

        with pytest.raises(InterruptedError):
            trace(predict, data.coords)
        return plans[-1]

    monkeypatch.setattr(in_tiles, "plan", spy)
    c, large = case(400), pck.Grid((0, 0, 20, 20), (1000, 1000))
    best = planned(c, large)
    assert best.near[1] < best.near[0] < 400
    assert planned(c, large, jax.eval_shape).near[1] < 200
    assert planned(c, large, variance=False).near[1] < 100
    assert planned(c, addresses(10**6)).scattered
    assert planned(c, np.linspace([0, 5], [20, 5], 10**6)) is None
    assert planned(c, large, tolerance=0) is None
    assert planned(c, pck.Grid(large.bounds, (200, 200))) is None
    assert planned(c, pck.Grid(large.bounds, (20, 50_000))) is None
    assert planned(c, pck.Grid(large.bounds, large.shape, mask=lambda x, y: x < 0.2)) is None


@pytest.mark.parametrize("tolerance", [-1, 1, np.nan, "tight", None, True])
def test_a_bad_tolerance(tolerance):
    with pytest.raises(ValueError, match="tolerance must be"):
        pck.condition(oracles.model(), oracles.counts(case())).predict(GRID, tolerance=tolerance)
