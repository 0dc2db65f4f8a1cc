import geopandas as gpd
import jax
import numpy as np
import pandas as pd
import pyproj
import pytest
from numpy.testing import assert_allclose

import jaxpck as pck
from tests import oracles
from tests.oracles import TARGETS, assert_matches

pytestmark = pytest.mark.filterwarnings("ignore:.*rates are negative")
C = oracles.case()


def degrees(xy, longitude):
    """The fixture's kilometres laid on the globe at 60 north, wrapped to [-180, 180]."""
    plane = pyproj.Proj(proj="aeqd", lat_0=60, lon_0=longitude, ellps="WGS84", units="km")
    return np.column_stack(plane(*(xy - 10).T, inverse=True))


def counts(coords, **options):
    return pck.Counts(coords, C.counts, C.exposure, **options)


def test_distances_are_kilometres_on_the_ellipsoid():
    ends = np.array([[179.5, -17], [-177, -19.5]])
    vario = pck.variogram(pck.Measurements(ends, [0, 1], crs="EPSG:4326"), edges=[0, 1000])
    geodesic = pyproj.Geod(ellps="WGS84").inv(*ends[0], *ends[1])[2] / 1000
    assert vario.distance.item() == pytest.approx(geodesic, rel=3e-4)
    assert vario.distance_unit == "kilometre"


@pytest.mark.parametrize("neighbors", [None, 8])
def test_across_the_date_line_as_anywhere_else(neighbors, bits):
    name = "two" if neighbors is None else "nearest_two"
    data, expected = counts(degrees(C.coords, 180), crs=4326), oracles.GSTAT["predictions"][name]
    assert np.ptp(data.coords[:, 0]) > 359
    result = pck.cokrige(oracles.model(), data, degrees(TARGETS, 180), neighbors=neighbors)
    assert_allclose(result.mean, expected["mean"][0], atol=1e-4)
    assert_allclose(result.variance, expected["variance"][0], atol=1e-4)


def test_covariances_stay_valid_over_the_whole_globe():
    rng = np.random.default_rng(0)
    coords = np.column_stack(
        [rng.uniform(-180, 180, 60), np.degrees(np.arcsin(rng.uniform(-1, 1, 60)))]
    )
    model = pck.LMC([pck.Nugget(), pck.Gaussian(20_000.0)], [1e-6, 1.0])
    data = pck.Measurements(coords, np.sin(np.radians(coords[:, 1])), crs="EPSG:4326")
    assert_allclose(pck.cokrige(model, data, [[0, 90], [77, -30]]).mean, [1, -0.5], atol=1e-3)


def test_columns_named_as_degrees_are_taken_so_in_either_order():
    frame = pd.DataFrame(degrees(C.coords, 5), columns=["Longitude", "Latitude"])
    with pytest.warns(pck.JaxpckWarning, match="taken as longitude and latitude"):
        data = pck.Counts(
            frame[["Latitude", "Longitude"]],
            pd.DataFrame(C.counts, columns=["a", "b"]).astype("Int64"),
            C.exposure,
        )
    assert (data.crs, data.names) == ("EPSG:4326", ("a", "b"))
    assert_allclose(data.coords, frame)
    with pytest.raises(ValueError, match="must be in degrees"):
        counts(C.coords * 100, crs="EPSG:4326")
    with pytest.raises(ValueError, match="is not known"):
        counts(C.coords, crs="EPSG:1")


def test_shapes_in_and_out_with_targets_in_another_crs():
    def shapes(xy):
        return gpd.GeoSeries.from_xy(*(xy + [500_000, 5e6]).T, crs="EPSG:32631")

    cokriger = pck.condition(
        oracles.model(), counts(shapes(C.coords).buffer(0.1, cap_style="square"))
    )
    targets = gpd.GeoDataFrame({"mean": range(28)}, geometry=shapes(TARGETS[:28]).to_crs(4326))
    frame = cokriger.predict(targets).to_frame(per=10, threshold=15)
    assert frame.crs == "EPSG:4326"
    assert list(frame.columns) == [
        "mean_input",
        "geometry",
        "mean",
        "variance",
        "lower",
        "upper",
        "exceedance",
    ]
    assert_allclose(frame["mean"], 10 * oracles.bordered(C, TARGETS[:28])[0], rtol=1e-6)
    assert ((frame["exceedance"] > 0.5) == (frame["mean"] > 15)).all()
    with pytest.raises(ValueError, match="data have no CRS"):
        pck.cokrige(oracles.model(), counts(C.coords), targets)


def test_a_grid_as_xarray_and_as_a_frame():
    grid = pck.Grid((0, 0, 12, 10), (5, 6), mask=lambda x, y: x > 2)
    prediction = pck.cokrige(oracles.model(), counts(C.coords, crs="EPSG:32631"), grid)
    mean, variance, _ = oracles.bordered(C, np.array([[7.0, 3.0]]))
    dataset = prediction.to_xarray()
    assert_matches(
        pck.Prediction(
            dataset["mean"].sel(x=[7], y=3).data, dataset["variance"].sel(x=[7], y=3).data, 0
        ),
        mean,
        variance,
    )
    assert pyproj.CRS.from_cf(dataset["crs"].attrs).to_epsg() == 32631
    frame = prediction.to_frame()
    assert len(frame) == 25
    assert_allclose(frame.set_index(["x", "y"]).loc[(7, 3), "mean"], mean)
    passed = jax.jit(lambda p: p)(prediction)
    with pytest.raises(ValueError, match="lost its targets"):
        passed.to_frame()
    pd.testing.assert_frame_equal(passed.to_frame(grid), frame)


def test_a_model_is_refused_for_data_in_another_unit():
    model = pck.LMC(oracles.model().structures, oracles.model().sills, distance_unit="kilometre")
    with pytest.raises(ValueError, match="unit is kilometre and the data's is metre"):
        pck.condition(model, counts(C.coords, crs="EPSG:32631"))
