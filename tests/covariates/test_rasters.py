"""Rasters against closed forms: planes, in other CRSs and resolutions, with holes."""

import tracemalloc

import geopandas as gpd
import numpy as np
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxpck as pck

UTM, WEST, SOUTH = "EPSG:32632", 500_000, 600_000
BOUNDS = WEST, SOUTH, WEST + 20_000, SOUTH + 16_000
CELLS = pck.Grid(BOUNDS, resolution=100, crs=UTM)
MODEL = pck.LMC([pck.Nugget(), pck.Exponential(3000.0)], [[[0.02]], [[0.1]]])


def height(coords):
    return (coords[..., 0] - WEST) / 100 + (coords[..., 1] - SOUTH) / 50


def write_tif(path, values, grid=CELLS, **profile):
    values, (width, tall) = np.reshape(values, (-1, *grid.shape)), grid.resolution
    profile = {
        "crs": grid.crs,
        "transform": rasterio.Affine(width, 0, grid.bounds[0], 0, -tall, grid.bounds[3]),
        "dtype": values.dtype,
    } | profile
    with rasterio.open(path, "w", "GTiff", *grid.shape[::-1], len(values), **profile) as file:
        file.write(values)
    return path


def as_array(values, grid=CELLS):
    prediction = pck.Prediction(np.reshape(values, grid.shape), None, 0)
    return prediction.to_xarray(grid)["mean"].rename("height")


def points(count=200, seed=0):
    return np.random.default_rng(seed).uniform(BOUNDS[:2], BOUNDS[2:], (count, 2))


def to_degrees(coords):
    return np.column_stack(
        pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform(*coords.T)
    )


@pytest.fixture(params=["tif", "packed", "nc", "flipped"])
def raster(request, tmp_path):
    values, kind = height(CELLS.coords), request.param
    if kind == "packed":
        path = write_tif(tmp_path / "height.tif", np.round(2 * values - 9).astype("int16"))
        with rasterio.open(path, "r+") as file:
            file.scales, file.offsets = [0.5], [4.5]
        return pck.Raster(path)
    if kind == "nc":
        as_array(values).expand_dims(time=1).to_netcdf(tmp_path / "height.nc")
        return pck.Raster(tmp_path / "height.nc")
    if kind == "flipped":
        return pck.Raster(as_array(values)[::-1, ::-1].T)
    return pck.Raster(write_tif(tmp_path / "height.tif", values))


def test_points_polygons_and_grids(raster, monkeypatch):
    monkeypatch.setattr("jaxpck._core.rasters.raster._TILE", 64)
    coords = points()
    expected = height(np.floor(coords / 100) * 100 + 50)
    assert (raster.name, raster.grid) == ("height", CELLS)
    assert_allclose(raster.at(coords, UTM), expected)
    assert_allclose(raster.at(to_degrees(coords), 4326), expected)
    assert np.isnan(raster.at([[WEST - 1, SOUTH + 1], [WEST + 1, 1e9]], UTM)).all()
    assert_allclose(raster.at(CELLS).ravel(), height(CELLS.coords))
    centres = np.array([[8000, 8000], [3000, 5000], [2010, 2010]]) + [WEST, SOUTH]
    discs = gpd.GeoSeries(shapely.buffer(shapely.points(centres), [7000, 1000, 5]), crs=UTM)
    for shapes in (discs, discs.to_crs(4326)):
        assert_allclose(raster.at(shapes), height(centres + [[0], [0], [40]]), atol=0.03)


def test_longitudes_wrap_and_cells_shrink_to_the_poles():
    lon, lat = np.arange(0.5, 360), np.arange(-89.5, 90)
    raster = pck.Raster(xr.DataArray(lon + 0 * lat[:, None], {"lat": lat, "lon": lon}))
    assert_array_equal(raster.at([[-0.2, 0], [10.2, 5]], 4326), [359.5, 10.5])
    assert_allclose(raster.at(gpd.GeoSeries([shapely.box(-2, 0, 2, 4)], crs=4326)), 180)
    sines = pck.Raster(
        xr.DataArray(np.sin(np.radians(lat))[:, None] + 0 * lon, {"lat": lat, "lon": lon})
    )
    assert_allclose(sines.at(gpd.GeoSeries([shapely.box(0, 0, 9, 90)], crs=4326)), 0.5, 1e-3)


def test_layers_and_what_is_refused(tmp_path):
    values = height(CELLS.coords)
    path = write_tif(tmp_path / "two.tif", [values, -values])
    assert_allclose(pck.Raster(path, 2).at(CELLS).ravel(), -values)
    (tmp_path / "text.tif").write_text("x,y\n1,2\n")
    (tmp_path / "text.nc").write_text("x,y\n1,2\n")
    array = as_array(values)
    for source, words in [
        (path, "has the layers .*name one"),
        (tmp_path / "text.tif", "text.tif cannot be read as a GeoTIFF"),
        (tmp_path / "text.nc", "text.nc cannot be read as NetCDF"),
        (array.expand_dims(time=2), "also varies along 'time'"),
        (array.isel(x=[0, 1, 5]), "not evenly spaced"),
        (xr.DataArray(np.ones((3, 3))), "needs axes x and y"),
    ]:
        with pytest.raises(ValueError, match=words):
            pck.Raster(source)
    with pytest.raises(ValueError, match="is in EPSG:32632, not EPSG:4326"):
        pck.Raster(array, crs=4326)
    with pytest.warns(pck.JaxpckWarning, match="has no CRS, and is taken to be in EPSG:32632"):
        pck.Raster(array.drop_vars("crs")).at(points(), UTM)
    with pytest.warns(pck.JaxpckWarning, match="holds -9999, which is taken as a fill value"):
        assert np.isnan(pck.Raster(array * 0 - 9999).at(points(), UTM)).all()


def conditioned(neighbors=None, extra=None):
    coords, rng = points(60), np.random.default_rng(0)
    data = pck.Counts(coords, rng.poisson(20 * np.exp(height(coords) / 300)), 20.0, crs=UTM)
    covariates = {"height": height(coords)} | (extra or {})
    return pck.lognormal.condition(MODEL, data, neighbors, covariates=covariates)


@pytest.mark.slow
@pytest.mark.parametrize("neighbors", [None, 8])
def test_a_map_with_holes_equals_that_from_an_array(tmp_path, neighbors):
    values = height(CELLS.coords).reshape(CELLS.shape)
    values[20:60, 40:120] = -1
    raster = pck.Raster(write_tif(tmp_path / "height.tif", values, nodata=-1))
    fitted = conditioned(neighbors, {"year": np.arange(60) % 2, "soil": np.arange(60) % 5})
    mask, soil = np.arange(40)[:, None] + np.arange(50) < 80, np.eye(40, 50)
    grid, cells = pck.Grid(BOUNDS, (40, 50), mask=mask), values[2::4, 2::4]
    with pytest.warns(pck.JaxpckWarning, match="^200 cells have no data for a covariate"):
        found = fitted.predict(
            grid, covariates={"height": raster, "year": 1, "soil": soil}, memory=1e5
        )
    plain = pck.Grid(BOUNDS, (40, 50), mask=mask & (cells >= 0))
    expected = fitted.predict(plain, covariates={"height": cells, "year": 1, "soil": soil})
    assert_allclose([found.mean, found.variance], [expected.mean, expected.variance], rtol=1e-9)


def test_a_far_extrapolation_is_warned_of():
    fitted, raster = conditioned(), pck.Raster(as_array(3 * height(CELLS.coords)))
    with pytest.warns(pck.JaxpckWarning, match=r"far beyond the sites' values of 'height' \("):
        fitted.predict(pck.Grid(BOUNDS, (9, 9)), covariates=raster)


def test_memory_does_not_follow_the_raster(tmp_path):
    fine = pck.Grid(BOUNDS, resolution=4, crs=UTM)
    path = write_tif(tmp_path / "fine.tif", np.ones(fine.shape, "uint8"), fine, compress="deflate")
    raster = pck.Raster(path)
    tracemalloc.start()
    found, peak = raster.at(CELLS), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (found == 1).all()
    assert peak < 8 * np.prod(fine.shape) / 4


def test_people_in_a_raster_weigh_a_total():
    coarse = pck.Grid(BOUNDS, resolution=1000, crs=UTM)
    people = np.random.default_rng(0).uniform(0, 99, coarse.shape)
    people[:3] = np.nan
    fitted, raster = conditioned(), pck.Raster(as_array(people, coarse))
    terms = {"covariates": {"height": height(coarse.coords)}}
    found, expected = (fitted.total(coarse, x, **terms) for x in (raster, np.nan_to_num(people)))
    assert_allclose([found.mean, found.variance], [expected.mean, expected.variance])
    with pytest.raises(ValueError, match="needs its own cells"):
        fitted.total(CELLS, raster, covariates=height(CELLS.coords))
