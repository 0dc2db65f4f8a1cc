import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpck as pck
from jaxpck._core import pair_sums

from . import oracles
from .oracles import GSTAT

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
        pair_sums.masked_sums(5, slot, *terms), pair_sums.scatter_sums(5, slot.copy(), *terms)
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
