import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpck as pck
from jaxpck._core.variography import many_pairs
from tests import oracles
from tests.oracles import GSTAT

EDGES = np.array([0, 0.01, 1, 2.5, 4, 7, 11])


@pytest.mark.parametrize(("p", "joint"), [(1, False), (2, False), (3, True)])
def test_equals_the_literal_estimator(p, joint, bits):
    c = oracles.case(p, joint)
    gamma, distance, pairs = oracles.variogram(c, EDGES)
    vario = pck.variogram(oracles.counts(c), edges=EDGES)
    tolerance = 1e-11 if bits == 64 else 1e-4
    assert_allclose(vario.gamma, gamma, rtol=tolerance, atol=tolerance / 100)
    assert_allclose(vario.distance, distance, rtol=tolerance)
    assert_array_equal(vario.pairs, pairs)
    assert np.isnan(gamma[0]).all()
    assert np.nanmin(gamma) < 0 or p == 1


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"directions": [30.0]}, {"estimator": "regression"}])
@pytest.mark.parametrize("traced_sites", [False, True])
def test_traced_counts_give_the_same_bins(options, traced_sites):
    c = oracles.case(3, joint=True)
    c.coords[5] = c.coords[4] + 1e-3

    def vario(coords, counts):
        data = pck.Counts(coords, counts, c.exposure, c.joint, observed=~np.isnan(c.counts))
        found = pck.variogram(data, edges=EDGES, **options)
        return found.gamma, found.distance, found.pairs

    traced = jax.jit(lambda x, y: vario(x if traced_sites else c.coords, y))(c.coords, c.counts)
    assert_allclose(traced, vario(c.coords, c.counts), rtol=1e-9)


@pytest.mark.parametrize("spacing", [1.0, 0.1, 0.7])
def test_distances_on_an_edge_are_binned_as_gstat_bins_them(spacing, bits):
    expected = GSTAT["fits"][2]
    data = pck.Measurements(np.array(GSTAT["lattice"]) * spacing, expected["values"])
    vario = pck.variogram(data, bins=7, max_distance=7 * spacing)
    tolerance = 1e-11 if bits == 64 else 1e-4
    for i, (a, b) in enumerate([(0, 0), (0, 1), (1, 1)]):
        assert_allclose(vario.gamma[:, a, b], expected["gamma"][i], rtol=tolerance)
        assert_allclose(vario.distance[:, a, b] / spacing, expected["distance"][i], rtol=tolerance)
        # gstat counts each pair of a cross variogram in both directions.
        assert_array_equal(vario.pairs[:, a, b] * (1 + (a != b)), expected["pairs"][i])


@pytest.mark.slow
@pytest.mark.parametrize("d", [1, 2, 3])
def test_skipping_far_tiles_loses_no_pair(d):
    from scipy.spatial.distance import pdist

    rng = np.random.default_rng(d)
    coords, values = rng.gamma(1, 10, (2500, d)), rng.normal(size=2500)
    edges = np.array([0.5, 1, 3, 9])
    vario = pck.variogram(pck.Measurements(coords, values), edges=edges)
    pairs = np.histogram(h := pdist(coords), edges)[0]
    squares = np.histogram(h, edges, weights=pdist(values[:, None]) ** 2)[0]
    assert_array_equal(vario.pairs.ravel(), pairs)
    assert_allclose(vario.gamma.ravel(), squares / pairs / 2, rtol=1e-8)


def test_the_gpu_form_of_the_sums_equals_the_cpu_form():
    rng = np.random.default_rng(0)
    slot, terms = rng.integers(0, 7, (3, 9, 9), np.int32), rng.normal(size=(3, 3, 9, 9))
    slot += 7 * np.arange(3, dtype=np.int32)[:, None, None]
    assert_allclose(
        many_pairs.masked_sums(5, slot, *terms), many_pairs.scatter_sums(5, slot.copy(), *terms)
    )


def test_default_bins():
    c = oracles.case()
    diagonal = np.linalg.norm(np.ptp(c.coords, axis=0))
    vario = pck.variogram(oracles.counts(c))
    assert_allclose(vario.edges, np.linspace(0, diagonal / 3, 16))
    assert "z0 x z1" in repr(vario)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"edges": [0, 2, 1]}, "increasing"),
        ({"edges": [-1, 2]}, "increasing"),
        ({"edges": [0, 1], "max_distance": 1}, "not both"),
        ({"bins": 0}, "bins must be"),
        ({"max_distance": -1}, "max_distance must be"),
        ({"max_distance": 1e-6}, "Raise max_distance"),
    ],
)
def test_bad_bins(options, message):
    with pytest.raises(ValueError, match=message):
        pck.variogram(oracles.counts(oracles.case()), **options)


@pytest.fixture(scope="module")
def dense():
    rng = np.random.default_rng(0)
    coords = rng.uniform(0, 100, (6000, 2))
    return coords, np.sin(coords[:, 0]) + 0.3 * rng.normal(size=6000)


@pytest.mark.slow
def test_a_sample_is_seeded_and_keeps_the_short_distances(dense):
    data = pck.Measurements(*dense)
    full = pck.variogram(data)
    first, again, other = (pck.variogram(data, sample=3_000_000, seed=s) for s in (1, 1, 2))
    assert (first.sampled, full.sampled) == (True, False)
    assert full.edges[1] < 2
    assert_array_equal(first.gamma, again.gamma)
    assert (first.gamma != other.gamma).any()
    assert first.pairs.sum() < full.pairs.sum() / 5
    assert first.pairs[0] > full.pairs[0] / 4
    assert_allclose(first.gamma, full.gamma, rtol=0.06)
    assert_allclose(first.distance, full.distance, rtol=0.02)


@pytest.mark.filterwarnings("ignore:the scale of")
@pytest.mark.slow
def test_fit_samples_by_itself_and_says_so(dense, monkeypatch):
    monkeypatch.setattr("jaxpck._core.variography.defaults._MAX_PAIRS", 10**7)
    monkeypatch.setattr("jaxpck._core.variography.defaults._SAMPLE", 3_000_000)
    data = pck.Measurements(*dense)
    with pytest.warns(pck.JaxpckWarning, match="sample=3_000_000, seed=0"):
        model = pck.fit(data, neighbors=8, calibrate=False).model
    assert_array_equal(model.sills, pck.fit_lmc(pck.variogram(data, sample=3_000_000)).model.sills)


@pytest.mark.slow
def test_float32_sums_do_not_drift(dense):
    expected = pck.variogram(pck.Measurements(*dense), 2, 150.0)
    with jax.enable_x64(False):
        vario = pck.variogram(pck.Measurements(*dense), 2, 150.0)
    assert_allclose(vario.gamma, expected.gamma, rtol=2e-6)
    assert_allclose(vario.distance, expected.distance, rtol=2e-6)
