"""Anisotropy and simulation in degrees, against the same sites on a map projection."""

import jax
import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose

import jaxpck as pck

PLANE = pyproj.Proj(proj="aeqd", lat_0=50, lon_0=10, ellps="WGS84", units="km")
MODEL = pck.LMC([pck.Exponential(12.0, angle=35, ratio=0.35)], [0.3])
pytestmark = pytest.mark.filterwarnings("ignore:the sites are in degrees", "ignore:the scale of")


def degrees(coords):
    return np.column_stack(PLANE(*coords.T, inverse=True))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["linear", pytest.param("lognormal", marks=pytest.mark.slow)])
def test_fitted_anisotropy_is_that_of_projected_sites(method):
    rng = np.random.default_rng(0)
    coords = rng.uniform(-30, 30, (250, 2))
    risk = pck.simulate.log_gaussian(jax.random.key(0), MODEL, coords)
    fit, counts = pck.fit if method == "linear" else pck.lognormal.fit, rng.poisson(50 * risk)
    options = {"anisotropic": True, "max_distance": 25.0}
    flat = fit(pck.Counts(coords, counts, 50), [pck.Exponential()], **options)
    with pytest.warns(
        pck.JaxpckWarning, match=r"a plane that touches the globe.*up to 0\.4 degrees"
    ):
        curved = fit(
            pck.Counts(degrees(coords), counts, 50, crs=4326), [pck.Exponential()], **options
        )
    assert_allclose(*(jax.tree.leaves(x.model.structures) for x in (curved, flat)), rtol=0.01)
    assert_allclose(curved.cross_validate().mean, flat.cross_validate().mean, rtol=0.01)


def test_a_region_with_no_one_north_is_refused():
    world = pck.Measurements([[-100, 60], [0, 50], [100, 60]], [1, 2, 4], crs=4326)
    with pytest.raises(ValueError, match="needs one north"):
        pck.condition(MODEL, world)
    with pytest.raises(ValueError, match="would distort"):
        pck.simulate.gaussian(
            jax.random.key(0),
            pck.LMC([pck.Exponential(500.0)], [1.0]),
            pck.Grid((0, 20, 60, 70), (9, 9), crs=4326),
        )


def test_a_field_on_a_grid_in_degrees_has_the_model_in_kilometres():
    grid = pck.Grid((9.6, 49.75, 10.4, 50.25), (24, 24), crs=4326)
    with pytest.warns(pck.JaxpckWarning, match=r"simulated on a plane.*0\.5%"):
        fields = jax.vmap(lambda key: pck.simulate.gaussian(key, MODEL, grid))(
            jax.random.split(jax.random.key(0), 400)
        )[..., 0]
    cells = np.column_stack(PLANE(*grid.coords.T)).reshape(24, 24, 2)
    for down, right in [(1, 1), (1, -1), (0, 2)]:
        east, north = cells[12 + down, 12 + right] - cells[12, 12]
        expected = MODEL.variogram(np.hypot(east, north), np.degrees(np.arctan2(east, north)))
        steps = (np.roll(fields, (-down, -right), (1, 2)) - fields)[:, 2:-2, 2:-2]
        assert np.mean(steps**2) / 2 == pytest.approx(expected.item(), rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("crs", [4326, "+proj=omerc +lat_0=50 +lonc=10 +alpha=40 +gamma=0"])
def test_conditional_draws_on_a_grid_in_another_crs_have_the_predicted_variance(crs):
    rng = np.random.default_rng(0)
    data = pck.Measurements(degrees(rng.uniform(-20, 20, (40, 2))), rng.normal(size=40), crs=4326)
    bounds = (9.6, 49.75, 10.4, 50.25) if crs == 4326 else (-3e4, -3e4, 3e4, 3e4)
    fitted, grid = pck.condition(MODEL, data), pck.Grid(bounds, (50, 52), crs=crs)
    with pytest.warns(pck.JaxpckWarning, match="simulated on a plane"):
        draws = pck.simulate.conditional(jax.random.key(0), fitted, grid, draws=256)
    ratio = np.log(draws.var(axis=0, ddof=1) / fitted.predict(grid).variance)
    # Chance alone gives each cell a standard deviation of 0.088.
    assert abs(ratio.mean()) < 0.03
    assert ratio.std() < 0.1
