import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpck as pck
from benchmarks import harness
from jaxpck._core.neighborhoods import grouping
from jaxpck._core.neighborhoods.neighbors import SiteIndex
from tests import oracles
from tests.oracles import GSTAT, TARGETS, assert_matches

pytestmark = pytest.mark.filterwarnings("ignore:.*rates are negative")


def nearest_cells(c, target, k, cells=None):
    cells = oracles.observed_cells(c) if cells is None else cells
    cells = sorted(cells, key=lambda cell: np.linalg.norm(c.coords[cell[0]] - target))
    return [cell for a in range(c.counts.shape[1]) for cell in [x for x in cells if x[1] == a][:k]]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "p"), [("nearest_one", 1), ("nearest_three", 3)])
def test_equals_gstat_nmax(name, p):
    expected = GSTAT["predictions"][name]
    result = pck.cokrige(
        oracles.model(p), oracles.counts(oracles.case(p)), TARGETS, p - 1, neighbors=8
    )
    assert_matches(result, expected["mean"][p - 1], expected["variance"][p - 1])


@pytest.mark.parametrize(("name", "means"), [("nearest_two", None), ("nearest_simple", [1.2, 0.9])])
def test_equals_gstat_in_both_precisions(name, means, bits):
    expected = GSTAT["predictions"][name]
    result = pck.cokrige(
        oracles.model(), oracles.counts(oracles.case()), TARGETS, neighbors=8, means=means
    )
    assert_matches(result, expected["mean"][0], expected["variance"][0], bits)


def test_equals_gstat_maxdist_and_counts_the_targets_out_of_reach():
    expected = GSTAT["predictions"]["radius"]
    missing = np.isnan(np.array(expected["mean"][0], float)).sum()
    with pytest.warns(pck.JaxpckWarning, match=f"^{missing} targets have no site within"):
        result = pck.cokrige(
            oracles.model(), oracles.counts(oracles.case()), TARGETS, neighbors=pck.Nearest(8, 4)
        )
    assert_matches(result, expected["mean"][0], expected["variance"][0])


@pytest.mark.slow
def test_a_variable_with_no_site_in_reach_drops_out():
    c = oracles.case()
    c.counts[c.coords[:, 0] < 15, 0] = np.nan
    target = np.array([[3.0, 10]])
    cells = [x for x in nearest_cells(c, target, 8) if np.linalg.norm(c.coords[x[0]] - target) <= 4]
    assert {a for _, a in cells} == {1}
    result = pck.cokrige(oracles.model(), oracles.counts(c), target, 1, pck.Nearest(8, 4))
    assert_matches(result, *oracles.bordered(c, target, 1, cells)[:2])


@pytest.mark.slow
def test_joint_noise_weights_and_many_cells_a_set():
    c, grid = oracles.case(joint=True), pck.Grid((5, 5, 8, 7), (20, 25))
    cokriger = pck.condition(oracles.model(), oracles.counts(c), 8)
    expected = np.array(
        [oracles.bordered(c, t[None], 0, nearest_cells(c, t, 8))[:2] for t in grid.coords]
    )
    assert_matches(cokriger.predict(grid, memory=1e5), *expected.T.reshape(2, 20, 25))
    weights = cokriger.weights(grid.coords[:25])
    assert_allclose(
        (weights * np.nan_to_num(c.counts / c.exposure)).sum(axis=(1, 2)), expected[:25, 0, 0]
    )


@pytest.mark.slow
@pytest.mark.parametrize("shared", [False, True])
def test_fewer_sites_than_neighbors_uses_all(shared):
    c = oracles.case(joint=True)
    result = pck.cokrige(
        oracles.model(), oracles.counts(c), TARGETS, neighbors=pck.Nearest(99, shared=shared)
    )
    assert_matches(result, *oracles.bordered(c, TARGETS)[:2])


@pytest.mark.parametrize("labels", [None, np.arange(60) % 4], ids=["one out", "folds"])
def test_cross_validation(labels):
    c = oracles.case(joint=True)
    fold, cells = np.arange(60) if labels is None else labels, oracles.observed_cells(c)
    kept = [[(i, a) for i, a in cells if a or fold[i] != fold[row]] for row in range(25)]
    mean, variance, total = np.transpose(
        [
            oracles.held_out(c, row, 0, nearest_cells(c, c.coords[row], 8, kept[row]))
            for row in range(25)
        ]
    )
    result = pck.condition(oracles.model(), oracles.counts(c), 8).cross_validate(0, labels)
    assert_matches(result, mean, variance)
    assert_allclose(result.standardized, ((c.counts / c.exposure)[:25, 0] - mean) / total**0.5)


@pytest.mark.slow
@pytest.mark.parametrize(("d", "radius"), [(1, None), (2, None), (2, 0.3), (3, None)])
def test_a_shared_set_holds_each_targets_own_nearest(d, radius):
    rng = np.random.default_rng(d)
    sites = np.vstack(
        [rng.normal(size=(700, d)), 3 + 0.01 * rng.normal(size=(200, d)), np.ones((40, d))]
    )
    targets = np.vstack(
        [rng.normal(size=(3000, d)), 3 + 0.02 * rng.normal(size=(500, d)), np.full((1, d), 1e4)]
    )
    indexes = [
        SiteIndex(sites, np.arange(start, 940, step), radius) for start, step in [(0, 1), (1, 3)]
    ]
    groups, left = grouping.by_cubes(indexes, grouping.CubeLayout(6, (12, 12), 0.1), targets, 0)
    assert sorted([*groups.members, *left]) == list(range(len(targets)))
    assert len(groups.members) > 0.9 * len(targets)
    sets = np.repeat(groups.sets, groups.counts, axis=0)
    for index, rows in zip(indexes, np.split(sets, 2, axis=1), strict=True):
        h = np.linalg.norm(targets[groups.members, None] - sites, axis=-1)
        h[h > (radius or np.inf)] = np.inf
        held = np.where(rows < 0, np.inf, np.take_along_axis(h, rows, axis=1))
        assert_allclose(np.sort(held)[:, :6], np.sort(h[:, index.rows[:-1]])[:, :6])


@pytest.mark.slow
def test_sharing_is_never_less_certain_and_is_closer_to_the_global_solution():
    data, grid = harness.as_counts(harness.workload(400, 20)), pck.Grid((0, 0, 20, 20), (120, 120))
    exact, own, shared = (
        pck.cokrige(harness.model(), data, grid, neighbors=n)
        for n in (None, 8, pck.Nearest(8, shared=True))
    )
    assert (shared.variance <= own.variance * (1 + 1e-10)).all()
    assert (shared.variance >= exact.variance * (1 - 1e-10)).all()
    assert np.std(shared.mean - exact.mean) < 0.8 * np.std(own.mean - exact.mean)
    cut_finely = pck.condition(harness.model(), data, pck.Nearest(8, shared=True)).predict(
        grid, memory=1e6
    )
    assert_matches(cut_finely, shared.mean, shared.variance)


@pytest.mark.slow
def test_gradients_once_the_neighbours_are_found():
    c = oracles.case()
    observed, start = ~np.isnan(c.counts), np.array([2.0, 1.0])

    def loss(x):
        counts = np.nan_to_num(c.counts) + x[1] * np.arange(60)[:, None] / 60
        data = pck.Counts(c.coords, counts, c.exposure, observed=observed)
        result = pck.cokrige(oracles.model(2, pck.Exponential(x[0])), data, TARGETS, neighbors=8)
        return jnp.sum(result.mean**2 + result.variance)

    expected = [(loss(start + e) - loss(start - e)) / 2e-5 for e in 1e-5 * np.eye(2)]
    assert_allclose(jax.jit(jax.grad(loss))(start), expected, rtol=1e-6)


def test_what_the_search_cannot_see_is_refused():
    c = oracles.case()
    hidden_gaps = jax.jit(
        lambda y: pck.condition(oracles.model(), pck.Counts(c.coords, y, c.exposure), 8).status
    )
    assert hidden_gaps(c.counts) == pck.Status.INVALID_INPUT


@pytest.mark.slow
def test_a_wild_neighbourhood_raises():
    data = pck.Measurements([0, 1e-4, 2, 3], [0, 1, 0, 1])
    with pytest.raises(pck.JaxpckError, match="Add a Nugget"):
        pck.cokrige(pck.LMC([pck.Gaussian(1.0)], [1.0]), data, [0.5], neighbors=3)


@pytest.mark.parametrize("neighbors", [0, 2.5, "16", True])
def test_bad_neighbors(neighbors):
    with pytest.raises(ValueError, match="number of neighbors"):
        pck.condition(oracles.model(), oracles.counts(oracles.case()), neighbors)
