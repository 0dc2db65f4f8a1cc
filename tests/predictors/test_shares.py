"""The weights that `total` sums, against Shapely's areas, and the bounds of sums of prevalence."""

import geopandas as gpd
import jax
import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose

import jaxpck as pck

RNG = np.random.default_rng(0)
SITES, VALUES = RNG.uniform(0, 10, (20, 2)), RNG.normal(5, 1, 20)
MODEL, GRID = pck.LMC([pck.Exponential(3.0)], [1.0]), pck.Grid((0, 0, 10, 10), (13, 7))
HALF = np.divide(GRID.resolution, 2)
SQUARES = shapely.box(*(GRID.coords - HALF).T, *(GRID.coords + HALF).T)


def fitted(shift=0.0, **options):
    return pck.condition(MODEL, pck.Measurements(SITES + [shift, 0], VALUES, 0.1, **options))


def random_zones(seed):
    """Triangles of any size, which overlap, and a ring with a hole."""
    rng = np.random.default_rng(seed)
    corners = rng.uniform(2, 8, (4, 1, 2)) + rng.uniform(-2, 2, (4, 3, 2)) * [
        [[1]],
        [[1]],
        [[0.1]],
        [[1]],
    ]
    centre = shapely.Point(rng.uniform(4, 6, 2))
    return gpd.GeoSeries([*shapely.polygons(corners), centre.buffer(3) - centre.buffer(1.5)])


def shares(zones):
    return shapely.area(shapely.intersection(zones.to_numpy()[:, None], SQUARES)) / SQUARES[0].area


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("targets", [GRID, gpd.GeoSeries(SQUARES)], ids=["cells", "areas"])
def test_cells_and_areas_count_by_their_shares(targets, seed, bits, monkeypatch):
    monkeypatch.setattr("jaxpck._core.sums.totals._BLOCK", 20)
    zones, people = random_zones(seed), np.random.default_rng(seed).uniform(0, 9, len(SQUARES))
    found, weights = fitted().total(targets, people, zones), shares(zones) * people
    expected = [fitted().total(GRID.coords, x) for x in weights]
    tolerance = 1e-5 if bits == 64 else 1e-3
    assert_allclose(found.to_frame()["weight"], weights.sum(axis=1), 1e-5)
    assert_allclose(found.mean, [x.mean[0] for x in expected], tolerance)
    assert_allclose(found.variance, [x.variance[0] for x in expected], tolerance)


@pytest.mark.slow
def test_shares_under_jit_and_grad():
    zones = random_zones(0)
    slope = jax.jit(jax.grad(lambda people: fitted().total(GRID, people, zones).mean.sum()))
    expected = shares(zones).sum(axis=0) * fitted().predict(GRID.coords).mean
    assert_allclose(slope(np.ones(len(SQUARES))), expected, 1e-5, 1e-5)


@pytest.mark.slow
def test_a_zone_across_the_date_line():
    zone = gpd.GeoSeries(
        [shapely.Polygon([(179.5, 1), (-178.75, 1), (-178.75, 3), (179.5, 3)])], crs=4326
    )
    found = fitted(175, crs=4326).total(pck.Grid((175, 0, 185, 10), (10, 10)), 1, zone)
    assert_allclose(found.weight, 3.5)


def test_a_zone_that_loses_masked_weight_is_named_and_a_plain_mask_is_not():
    grid = pck.Grid(GRID.bounds, GRID.shape, mask=np.arange(91).reshape(13, 7) < 84)
    assert_allclose(fitted().total(grid, 2).weight, 168)
    with pytest.warns(pck.JaxpckWarning, match="leaves out 50% of the weight of zone 1,"):
        assert_allclose(fitted().total(grid, 2, np.arange(91) // 77).weight, [154, 14])


@pytest.mark.slow
@pytest.mark.parametrize("level", [3.5, -3.5])
def test_a_sum_of_prevalences_stays_within_its_people(level, bits):
    examined = RNG.integers(5, 30, 20)
    data = pck.Counts(
        SITES, np.random.default_rng(1).binomial(examined, 1 / (1 + np.exp(-level))), examined
    )
    model = pck.lognormal.condition(pck.LMC([pck.Exponential(2.0)], [2.0]), data, family="binomial")
    targets = SITES[:3] + 0.7
    each, single = model.predict(targets), model.total(targets, 200, np.arange(3))
    assert_allclose(single.interval(), 200 * np.array(each.interval()), 2e-3)
    assert_allclose(model.count_interval(single, 1), model.count_interval(each, 200), atol=1)
    found = model.total(GRID.coords[:4], 50)
    draws = 50 * pck.simulate.conditional(jax.random.key(0), model, GRID.coords[:4], draws=4000)
    assert_allclose(
        np.ravel(found.interval(0.8)), np.quantile(draws.sum(axis=1), np.array([0.1, 0.9])), atol=2
    )
    assert found.quantile(1 - 1e-6) <= 200 and found.exceedance(200) == 0
    assert_allclose(jax.jit(lambda x: x.interval())(found), found.interval(), 1e-4)


def test_the_rows_of_a_long_table_as_targets_are_warned_of():
    with pytest.warns(pck.JaxpckWarning, match="the 60 targets repeat 20 places"):
        assert_allclose(
            fitted().total(np.tile(SITES, (3, 1)), np.tile(VALUES, 3)).weight, 3 * VALUES.sum()
        )
