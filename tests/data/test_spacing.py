"""Default bins for sites that are not spread evenly."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpck as pck

pytestmark = pytest.mark.filterwarnings("ignore:.*(rates are negative|scale of)")
CELLS = pck.Grid((0, 0, 10, 10), (10, 10)).coords


def risk(xy):
    return 2 + np.sin(xy[:, 0]) * np.cos(xy[:, 1] / 1.3)


def regions(corners, each, seed=0):
    rng = np.random.default_rng(seed)
    return np.vstack([corner + rng.uniform(0, 10, (each, 2)) for corner in np.array(corners)])


def counts(coords):
    return pck.Counts(coords, np.random.default_rng(0).poisson(20 * risk(coords)), 20)


def error(coords):
    return np.sqrt(np.mean((pck.fit(counts(coords)).predict(CELLS).mean - risk(CELLS)) ** 2))


@pytest.mark.parametrize("far", [40, 1e6])
def test_a_stray_site_is_named_and_leaves_the_bins_alone(far):
    coords = regions([(0, 0)], 120)
    expected = pck.variogram(counts(coords)).edges
    coords[7] = far
    with pytest.warns(pck.JaxpckWarning, match="their coordinates: row 7$"):
        assert_allclose(pck.variogram(counts(coords)).edges, expected, rtol=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the sites lie in groups")
@pytest.mark.parametrize(
    "corners",
    [
        [(0, 0), (60, 0)],
        [(0, 0), (3e3, 0)],
        [(0, 0), *np.random.default_rng(1).uniform(50, 900, (7, 2))],
    ],
    ids=["near", "far", "eight"],
)
def test_other_regions_do_not_spoil_the_map_of_one(corners):
    coords = regions(corners, 100)
    assert error(coords) < 1.1 * error(coords[:100])


def test_distant_groups_are_said():
    with pytest.warns(pck.JaxpckWarning, match="groups that are far apart"):
        edges = pck.variogram(counts(regions([(0, 0), (500, 0)], 60))).edges
    assert edges[-1] == pytest.approx(200**0.5 / 3, rel=0.15)


def test_clusters_get_bins_within_and_between_them_in_any_order_and_under_jit():
    rng = np.random.default_rng(0)
    coords = (rng.uniform(0, 100, (12, 1, 2)) + rng.normal(0, 0.3, (12, 20, 2))).reshape(-1, 2)
    vario = pck.variogram(counts(coords))
    filled = vario.distance[vario.pairs > 0]
    assert (filled < 1).sum() >= 3
    assert (filled > 10).sum() >= 3
    traced = jax.jit(lambda x: pck.variogram(pck.Measurements(x, np.arange(240))).edges)
    assert_allclose(traced(coords[::-1]), vario.edges)
