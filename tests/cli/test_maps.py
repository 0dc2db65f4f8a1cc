"""From files to GIS maps, read back with the field's libraries."""

import re
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
from numpy.testing import assert_allclose

import jaxpck as pck
from benchmarks.real_sets import FOLDER
from jaxpck._cli.demo import DATA
from jaxpck._cli.main import main
from jaxpck._io.mapping.extent import grid_over

UTM = "EPSG:26718"
COUNTS = "--counts SID74 SID79 --exposure BIR74 BIR79"
pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")


@pytest.fixture
def counties(tmp_path, monkeypatch):
    """North Carolina in metres, as a table and as squares, with a saved model."""
    monkeypatch.chdir(tmp_path)
    table = pd.read_csv(DATA / "nc_sids.csv").assign(code=[f"{i:05d}" for i in range(100)])
    table[["x", "y"]] *= 1000
    table.to_csv("cases.csv", index=False)
    squares = gpd.GeoSeries.from_xy(table.x, table.y, crs=UTM).buffer(5000, cap_style="square")
    return gpd.GeoDataFrame(table, geometry=squares)


def library(counties):
    return pck.fit(pck.Counts(counties, counties[["SID74", "SID79"]], counties[["BIR74", "BIR79"]]))


def run(command):
    assert main(command.split()) == 0


@pytest.mark.slow
def test_a_geotiff_has_the_right_value_at_a_known_place(counties):
    gpd.GeoSeries(
        [shapely.box(-2e5, 3.8e6, 3e5, 4e6).difference(shapely.box(0, 3.9e6, 1e5, 3.95e6))], crs=UTM
    ).to_crs(4267).to_file("area.gpkg")
    run(
        f"predict cases.csv {COUNTS} --crs {UTM} --resolution 700 --mask area.gpkg --per 1000 "
        "--threshold 2 --out risk.tif"
    )
    with rasterio.open("risk.tif") as file:
        assert (file.crs, file.res, file.compression.name) == (UTM, (700, 700), "deflate")
        assert file.descriptions == ("mean", "variance", "lower", "upper", "exceedance")
        assert file.block_shapes[0] == (256, 256) and file.height > 256 and np.isnan(file.nodata)
        places = [file.xy(*file.index(x, y)) for x, y in [(-1e5, 3.99e6), (2.5e5, 3.81e6)]]
        found, hole = np.array(list(file.sample(places))), next(file.sample([(5e4, 3.92e6)]))
    expected = library(counties).predict(places).to_frame(per=1000, threshold=2).iloc[:, 2:]
    assert_allclose(found, expected, rtol=1e-6)
    assert np.isnan(hole).all()


def test_netcdf_on_a_grid_in_another_crs(counties):
    import xarray

    run(
        f"predict cases.csv {COUNTS} --crs {UTM} --grid-crs EPSG:4326 --resolution 0.1 --out "
        "risk.nc"
    )
    place = pyproj.Transformer.from_crs(4326, UTM, always_xy=True).transform(-79.05, 35.55)
    with xarray.open_dataset("risk.nc") as file:
        found = file["mean"].sel(lon=-79.05, lat=35.55, method="nearest").item()
    assert found == pytest.approx(library(counties).predict([place]).mean.item(), rel=1e-6)
    with rasterio.open("netcdf:risk.nc:mean") as file:
        assert file.crs.to_epsg() == 4326
        assert next(file.sample([(-79.05, 35.55)]))[0] == found


@pytest.mark.parametrize(
    ("source", "out"), [(".shp", ".gpkg"), (".gpkg", ".geojson"), (".geojson", ".parquet")]
)
def test_polygons_keep_their_shapes(counties, source, out):
    counties[["code", "geometry"]][::-1].to_file(f"shapes{source}")
    run(f"predict cases.csv shapes{source} {COUNTS} --out risk{out}")
    found = (gpd.read_parquet if out == ".parquet" else gpd.read_file)(f"risk{out}")[::-1]
    assert found.crs == UTM
    assert found["code"].tolist() == counties["code"].tolist()
    assert found["SID74"].tolist() == counties["SID74"].tolist()
    assert found.geom_equals(counties.geometry, align=False).all()
    assert_allclose(found["mean"], library(counties).predict(counties).mean, rtol=1e-7)


@pytest.mark.slow
def test_a_saved_model_and_targets_in_degrees(counties, capsys):
    lonlat = counties.centroid.to_crs(4326)
    pd.DataFrame({"lat": lonlat.y, "lon": lonlat.x + 0.1}).to_csv("sites.csv", index=False)
    run(f"fit cases.csv {COUNTS} --crs {UTM} --structures nugget matern:2.5 --out model.json")
    run(
        f"predict cases.csv {COUNTS} --crs {UTM} --model model.json --at sites.csv --out "
        "risk.parquet"
    )
    assert "taken as degrees" in capsys.readouterr().err
    model = pck.io.load_model("model.json")
    assert (model.structures[1].nu, model.distance_unit) == (2.5, "metre")
    expected = pck.cokrige(model, library(counties).data, lonlat.translate(0.1))
    assert_allclose(pd.read_parquet("risk.parquet")["mean"], expected.mean)


def test_variogram_and_validate(counties, capsys):
    run(f"variogram cases.csv {COUNTS} --bins 5 --max-distance 1e5 --out v.csv")
    run(f"validate cases.csv {COUNTS} --per 1000 --out cv.csv")
    fitted = library(counties)
    assert_allclose(
        pd.read_csv("v.csv")["gamma"][5:10], pck.variogram(fitted.data, 5, 1e5).gamma[:, 0, 1]
    )
    assert_allclose(pd.read_csv("cv.csv")["mean"], 1000 * fitted.cross_validate().mean)
    y, n = counties["SID74"], counties["BIR74"]
    rmse = 1000 * np.average(((y.sum() - y) / (n.sum() - n) - y / n) ** 2, weights=n) ** 0.5
    assert re.search(rf"overall mean +{rmse:.4g}", capsys.readouterr().out)


def test_a_grid_across_the_date_line_is_narrow():
    grid = grid_over(np.array([[178.2, -17], [-179.3, -16]]), 0.1, crs="EPSG:4326")
    assert grid.shape == (10, 25)
    assert_allclose(grid.bounds, [178.2, -17, 180.7, -16])


def test_a_missing_extra_gives_its_install_command(counties, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    assert main(f"predict cases.csv {COUNTS} --out risk.tif".split()) == 1
    assert 'pip install "jaxpck[geo]"' in capsys.readouterr().err


RAW = "Lung_Mortality_Indiana", "Diabetes_Incidence_Indiana", "Lung_Diabetes_Comorbidity_Indiana"
DISEASES = "--counts zika_total dengue_window --exposure pop2016"
REAL = {
    "colombia": (["colombia_zika_dengue.csv"], DISEASES, 1121, 42_355 / 46_829_065),
    "santander": (
        ["santander_zika_dengue.csv", "santander.geojson"],
        f"{DISEASES} --key code",
        87,
        5e-4,
    ),
    "rongelap": (["rongelap.csv"], "--coords x_m y_m --counts count --exposure time_s", 157, 7.5),
    "indiana": (
        [*(f"indiana_raw/{name}.csv" for name in RAW), "indiana.geojson"],
        "--counts {}.Counts {}.Counts --joint {}.Counts --exposure Pop".format(*RAW),
        92,
        19_102 / 41_018_335,
    ),
}


@pytest.mark.skipif(not FOLDER.exists(), reason="no public data: set JAXPCK_DATA")
@pytest.mark.parametrize("name", REAL)
@pytest.mark.slow
def test_real_files_to_a_map_in_one_command(name, tmp_path):
    files, flags, sites, rate = REAL[name]
    assert (
        main(
            [
                "predict",
                *(str(FOLDER / f) for f in files),
                *flags.split(),
                "--out",
                str(tmp_path / "risk.gpkg"),
            ]
        )
        == 0
    )
    found = gpd.read_file(tmp_path / "risk.gpkg")
    assert len(found) == sites
    assert 0.5 * rate < found["mean"].mean() < 1.5 * rate
    assert (found["variance"] > 0).all()


@pytest.mark.slow
def test_areas_with_covariates_and_anisotropy(counties):
    counties.assign(size=np.log(counties["BIR74"])).to_file("cases.gpkg")
    flags = "cases.gpkg --counts SID74 --exposure BIR74 --support polygons --covariates size"
    run(f"predict {flags} --anisotropic --out risk.csv --report r.html")
    run(f"variogram {flags} --anisotropic --out v.csv")
    data = pck.Counts(counties, counties["SID74"], counties["BIR74"])
    support, size = pck.areal.Support.from_polygons(counties), np.log(counties["BIR74"])
    fitted = pck.areal.fit(data, support, covariates=size, anisotropic=True)
    expected = fitted.predict(support, covariates=size).mean
    assert_allclose(pd.read_csv("risk.csv")["mean"], expected, rtol=1e-6)
    # The command fits no model, so its trend is that of independent areas.
    plain = pck.areal.fit(data, support, covariates=size, anisotropic=True, calibrate=False)
    assert_allclose(pd.read_csv("v.csv")["gamma"], plain.variogram().to_frame()["gamma"])
