"""What a raster's format declares is honoured on every route; NetCDF against its own library."""

import geopandas as gpd
import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_allclose

import jaxpck as pck

from .test_rasters import UTM, write_tif

pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
CELLS = pck.Grid((0, 0, 2, 2), (2, 2))
CONIC = pyproj.CRS("+proj=lcc +lon_0=-100 +lat_0=42.5 +lat_1=25 +lat_2=60 +datum=WGS84")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_nc(kind, values, fill=None, axes=None, mapping=None, **attributes):
    """Cells that `values` does not reach are never written."""
    with netCDF4.Dataset("a.nc", "w") as file:
        for name, (centres, about) in (axes or {"y": (CELLS.y, {}), "x": (CELLS.x, {})}).items():
            file.createDimension(name, 2)
            file.createVariable(name, "f8", (name,)).setncatts(about)
            file[name][:] = centres
        if mapping:
            file.createVariable("lambert", "i4").setncatts(mapping)
        layer = file.createVariable("v", kind, tuple(file.dimensions), fill_value=fill)
        layer.set_auto_maskandscale(False)
        layer.setncatts(attributes)
        for cell, value in zip(np.ndindex(2, 2), values, strict=False):
            layer[cell] = value
    return "a.nc"


@pytest.mark.parametrize(
    ("kind", "values", "declared"),
    [
        ("u1", [10, 20, 100, 101], {"valid_range": np.uint8([0, 100]), "scale_factor": 0.1}),
        ("i2", [4, 5, 6, 7], {"valid_min": np.int16(5), "scale_factor": -2.0, "add_offset": 30.0}),
        ("f4", [0.1, 0.7, 0.8, 0], {"valid_max": np.float32(0.7)}),
        ("i2", [100, 200, 300], {"scale_factor": np.float32(0.01), "add_offset": np.float32(400)}),
        ("u2", [1, 2, 3], {}),
        ("i1", [-56, -1, 3, 4], {"_Unsigned": "true", "missing_value": np.int8(-1)}),
        ("f4", [1, 2, 3], {}),
        ("i2", [1, -1, -2, 4], {"fill": -1, "missing_value": np.int16(-2)}),
        (
            "i1",
            [-56, -1, 3, -6],
            {"fill": -1, "_Unsigned": "true", "valid_range": np.int8([0, -50])},
        ),
    ],
)
@pytest.mark.parametrize("opened", [None, True, False], ids=["path", "decoded", "raw"])
def test_missing_cells_are_those_of_the_netcdf_library(kind, values, declared, opened, recwarn):
    source = write_nc(kind, values, **declared)
    with netCDF4.Dataset(source) as file:
        expected = file["v"][:].astype(float).filled(np.nan)
    if opened is not None:
        source = xr.load_dataset(source, mask_and_scale=opened)["v"]
    assert np.isnan(expected).any()
    assert_allclose(pck.Raster(source).at(CELLS), expected, 1e-6)
    assert not [x for x in recwarn if x.category is pck.JaxpckWarning]


def test_a_valid_range_in_the_unpacked_units():
    path = write_nc(
        "i2", [1, 50, 100, 101], valid_range=np.float32([0.5, 10]), scale_factor=np.float32(0.1)
    )
    assert_allclose(pck.Raster(path).at(CELLS).ravel(), [np.nan, 5, 10, np.nan], 1e-6)


@pytest.mark.parametrize(
    ("unit", "metres"), [("m", 1), ("km", 1000), ("kilometers", 1000), ("1000 m", 1000)]
)
@pytest.mark.parametrize("named", ["lambert", "other: lat lon lambert: j i"])
@pytest.mark.parametrize("wkt", [True, False])
def test_a_grid_mapping_with_axes_in_any_unit(unit, metres, named, wkt):
    mapping = {key: x for key, x in CONIC.to_cf().items() if wkt or key != "crs_wkt"}
    centres = np.array([-5e5, 5e5]) / metres
    axes = {
        x: (centres, {"units": unit, "standard_name": f"projection_{y}_coordinate"})
        for x, y in ("jy", "ix")
    }
    raster = pck.Raster(write_nc("f4", [1, 2, 3, 4], None, axes, mapping, grid_mapping=named))
    assert_allclose(raster.at([[-95, 45], [-105, 45], [-95, 40]], 4326), [4, 3, 2])
    assert_allclose(raster.grid.bounds, [-1e6, -1e6, 1e6, 1e6])


def test_flag_values_are_classes_and_an_alpha_band_is_a_mask():
    raster = pck.Raster(write_nc("u1", [1, 1, 1, 5], flag_values=np.uint8([1, 5])))
    assert raster.at(gpd.GeoSeries([shapely.box(0, 0, 2, 2)])) == 1
    gpd.GeoDataFrame({"n": [3]}, geometry=[shapely.box(0, 0, 2, 2)], crs=UTM).to_file("in.gpkg")
    with pytest.warns(pck.JaxpckWarning, match="has no CRS"):
        assert pck.io.read("in.gpkg", covariates="a.nc").covariates["a"].dtype == "category"
    write_tif(
        "a.tif",
        np.uint8([[1, 2, 3, 4], [255, 255, 255, 0]]),
        CELLS,
        alpha="YES",
        transform=rasterio.Affine(1, 0, 0, 0, -1, 2),
    )
    assert_allclose(pck.Raster("a.tif").at(CELLS).ravel(), [1, 2, 3, np.nan])


def test_a_marker_of_a_wider_type_and_kilometres_in_a_crs_that_is_given():
    axes = {name: (centres, {"units": "km"}) for name, centres in (("y", CELLS.y), ("x", CELLS.x))}
    path = write_nc("f4", [-99.9, 1, 2, 3], None, axes, missing_value=np.float64(-99.9))
    assert_allclose(pck.Raster(path, crs=UTM).at(1000 * CELLS.coords, UTM), [np.nan, 1, 2, 3])


def both_routes(source):
    """The people in a raster, as the weights of a total and as a support."""
    data = pck.Measurements([[0, 0], [1, 2]], [1, 1], 0.1, crs=UTM)
    total = pck.condition(pck.LMC([pck.Exponential(1.0)], [1.0]), data).total
    raster, halves = pck.Raster(source, crs=UTM), shapely.box([0, 0.5], 0, [0.5, 2], 2)
    yield total(raster.grid, raster, variance=False).mean.item()
    yield pck.areal.Support.from_raster(gpd.GeoSeries(halves, crs=UTM), source).totals.sum()


@pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
@pytest.mark.parametrize(
    ("kind", "fill"), [("u1", 255), ("u2", 65535), ("i4", 2**31 - 1), ("i2", -999), ("f4", 1e17)]
)
@pytest.mark.parametrize("suffix", ["tif", "nc"])
def test_people_count_alike_on_both_routes(kind, fill, suffix):
    values = np.array([fill, 10, 20, 40], kind)
    source = write_nc(kind, values) if suffix == "nc" else write_tif("a.tif", values, CELLS)
    assert_allclose(list(both_routes(source)), [70, 70])


def test_a_support_needs_its_band_named_and_reads_other_formats():
    write_tif("two.tif", np.array([[1.0] * 4, [7.0] * 4]), CELLS, crs=UTM)
    area = gpd.GeoDataFrame({"n": [3]}, geometry=[shapely.box(0, 0, 2, 2)], crs=UTM)
    with pytest.raises(ValueError, match="name one"):
        pck.areal.Support.from_raster(area, "two.tif")
    area.to_file("in.gpkg")
    assert (
        pck.io.read("in.gpkg", counts="n", exposure="n", support="two.tif:2").support.totals == 28
    )
    with open("people.asc", "w") as file:
        file.write(
            "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\nNODATA_value -1\n1 2\n4 -1\n"
        )
    assert pck.areal.Support.from_raster(area, "people.asc").totals == 7
