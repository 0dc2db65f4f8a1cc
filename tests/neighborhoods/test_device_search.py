"""The search in JAX finds what the k-d tree finds, and serves traced coordinates."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

import jaxpck as pck
from jaxpck._core.neighborhoods.boxes import BoxTree
from tests import oracles

pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
SLOW = partial(pytest.param, marks=pytest.mark.slow)


def search(points, targets, k, radius=None):
    def run(points, targets):
        tree = BoxTree.of(points, jnp.arange(len(points), dtype=jnp.int32), k)
        return jax.vmap(lambda x: tree.nearest(x, k, radius))(targets)

    return jax.tree.map(np.asarray, jax.jit(run)(points, targets))


def scatter(kind, rng, n):
    if kind == "clusters":
        spreads = 10 ** rng.uniform(-3, -1, 30)
        own = rng.integers(0, 30, n)
        return rng.uniform(0, 1, (30, 2))[own] + spreads[own, None] * rng.normal(size=(n, 2))
    if kind == "transects":
        return np.column_stack([rng.integers(0, 9, n) / 8, rng.uniform(0, 1, n)])
    return rng.uniform(0, 1, (n, {"line": 1, "plane": 2, "space": 3}[kind]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "n", "k", "radius"),
    [
        ("plane", 5, 5, None),
        ("plane", 700, 16, 0.08),
        ("line", 1025, 3, None),
        ("space", 9000, 16, None),
        ("clusters", 20_000, 16, None),
        ("transects", 3001, 24, 0.05),
    ],
)
def test_the_same_sets_as_the_kd_tree(kind, n, k, radius, bits):
    rng = np.random.default_rng(n)
    points = scatter(kind, rng, n).astype(f"float{bits}")
    around = rng.uniform(-0.2, 1.2, (400, points.shape[1])).astype(points.dtype)
    found = search(points, targets := np.vstack([around, points[:100]]), k, radius)
    expected = KDTree(points).query(targets, k, distance_upper_bound=radius or np.inf)[1]
    assert not found.overflow.any()
    assert found.tied.mean() < (0.02 if bits == 32 else 1e-9)
    sure = ~found.tied
    assert_array_equal(np.sort(found.rows % (n + 1))[sure], np.sort(expected)[sure])


def ring(n=4000):
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, n)
    return np.column_stack([np.cos(angles), np.sin(angles)]), np.sin(3 * angles)


@pytest.mark.slow
def test_an_overflow_is_a_status_and_never_a_wrong_set():
    coords, values = ring()
    model = pck.LMC([pck.Nugget(), pck.Exponential(1.0)], [[[0.1]], [[1.0]]])

    @jax.jit
    def run(coords, targets):
        return pck.cokrige(model, pck.Measurements(coords, values), targets, neighbors=8)

    centre, edge = np.array([[1e-4, 0]]), np.array([[0.9, 0.1]])
    assert run(coords, centre).status == pck.Status.SEARCH_OVERFLOW
    assert np.isnan(run(coords, centre).mean).all()
    expected = pck.cokrige(model, pck.Measurements(coords, values), edge, neighbors=8)
    assert_allclose(run(coords, edge).mean, expected.mean, rtol=1e-10)


def everything(coords, counts, targets, neighbors, **options):
    c = oracles.case(joint=True)
    data = pck.Counts(coords, counts, c.exposure, c.joint, **options)
    fitted = pck.condition(oracles.model(), data, neighbors)
    found, held = fitted.predict(targets), fitted.cross_validate(1, folds=4)
    scores = held.scores["msse"], fitted.cross_validate().scores["msse"]
    return found.mean, found.variance, fitted.error_covariance(targets), scores, found.status


@pytest.mark.slow
@pytest.mark.parametrize(
    ("neighbors", "options"),
    [(5, {}), (pck.Nearest(5, 3.0), {}), SLOW(100, {}), SLOW(5, {"crs": "EPSG:4326"})],
)
def test_traced_coordinates_give_the_eager_results(neighbors, options):
    c = oracles.case(joint=True)
    coords, targets = (x / (100 if options else 1) for x in (c.coords, oracles.TARGETS))
    expected = everything(coords, c.counts, targets, neighbors, **options)
    run = jax.jit(lambda *x: everything(*x, neighbors, **options))
    for found, right in zip(run(coords, c.counts, targets), expected, strict=True):
        assert_allclose(found, right, rtol=1e-8, atol=1e-12)


@pytest.mark.slow
def test_traced_targets_get_all_the_rows_of_a_place():
    rng = np.random.default_rng(0)
    coords = rng.uniform(0, 20, (40, 2))[rng.integers(0, 40, 90)]
    data = pck.Measurements(coords, rng.normal(size=90), 0.2, drift=rng.normal(size=90))
    fitted, drift = pck.condition(oracles.model(1), data, 6), oracles.TARGETS[:, 0] / 20
    found = jax.jit(lambda x: fitted.predict(x, drift=drift))(oracles.TARGETS)
    expected = fitted.predict(oracles.TARGETS, drift=drift)
    assert_allclose([found.mean, found.variance], [expected.mean, expected.variance], rtol=1e-9)


@pytest.mark.slow
def test_moving_sites_have_a_gradient():
    c = oracles.case()

    def loss(coords):
        data = pck.Counts(coords, c.counts, c.exposure)
        found = pck.cokrige(oracles.model(), data, oracles.TARGETS + 0.01, neighbors=6)
        return (found.mean + found.variance).sum()

    step = 1e-6 * np.random.default_rng(0).normal(size=c.coords.shape)
    slope = (jax.jit(jax.grad(loss))(c.coords) * step).sum()
    assert_allclose(slope, (loss(c.coords + step) - loss(c.coords - step)) / 2, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", [pck, SLOW(pck.lognormal)], ids=lambda x: x.__name__)
def test_a_study_of_random_designs(method):
    grid = pck.Grid((0, 0, 10, 10), (6, 6))

    def replicate(key):
        coords = jax.random.uniform(key, (50, 2), maxval=10)
        return coords, jnp.round(30 + 10 * jnp.sin(coords.sum(axis=1)))

    def mapped(coords, counts):
        fitted = method.fit(pck.Counts(coords, counts, 10.0), [pck.Exponential()], 8)
        return fitted.predict(grid).mean

    found = pck.study.run(lambda key: mapped(*replicate(key)), 3, batch_size=3).results
    last = jax.tree.map(np.asarray, replicate(jax.random.fold_in(jax.random.key(0), 2)))
    assert_allclose(found[2], mapped(*last), rtol=1e-3)
