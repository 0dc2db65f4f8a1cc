"""Masks, grids and files: what is covered, where a GIS puts it, and what is left beside it."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
from numpy.testing import assert_allclose
from shapely import box

import jaxpck as pck
from jaxpck._atomic import replacing
from jaxpck._cli.main import main
from jaxpck._core.space.crs import as_crs
from jaxpck._io.writing.rasters import write_geotiff, write_netcdf
from jaxpck._io.writing.tables import write_points, write_shapes

pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
CUSTOM = "+proj=laea +lat_0=12 +lon_0=34 +datum=WGS84"
PREDICT = "predict cases.csv --counts n --exposure people --model model.json"


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cases(west, south, east, north, scale=500.0):
    x, y = pck.Grid((west, south, east, north), (3, 4)).coords.T
    table = pd.DataFrame({"x": x, "y": y, "n": 20 + np.arange(12), "people": 1000})
    table.to_csv("cases.csv", index=False)
    pck.io.save_model(pck.LMC([pck.Exponential(scale)], [1e-5]), "model.json")
    return table


def run(flags):
    return main(f"{PREDICT} {flags}".split())


def mapped():
    """The centres of the cells with a value, and the bounds."""
    with rasterio.open("risk.tif") as file:
        return np.column_stack(file.xy(*np.nonzero(np.isfinite(file.read(1))))), file.bounds


@pytest.mark.parametrize(
    ("sites", "mask", "bounds"),
    [
        ((-20, 0, 20, 20), box(-180, -90, 180, 90), (-180, -90, 180, 90)),
        ((-20, 0, 20, 20), box(-170, -50, 170, 50), (-170, -50, 170, 50)),
        ((-20, 0, 20, 20), box(-140, 0, 80, 30), (-140, 0, 80, 30)),
        ((140, 0, 220, 20), box(-170, 0, 170, 30), (170, 0, 190, 30)),
        ((-160, 0, -120, 20), box(200, 0, 250, 30), (200, 0, 250, 30)),
        ((-180, 0, -160, 20), box(160, 0, 210, 30), (160, 0, 210, 30)),
        ((-20, 0, 20, 20), box(340, 0, 360, 30) | box(0, 0, 20, 30), (-20, 0, 20, 30)),
    ],
)
def test_a_grid_in_degrees_is_its_mask(sites, mask, bounds):
    cases(*sites)
    gpd.GeoSeries([mask], crs=4326).to_file("mask.gpkg")
    assert run("--crs EPSG:4326 --mask mask.gpkg --resolution 10 --out risk.tif") == 0
    cells, found = mapped()
    assert tuple(found) == bounds
    assert len(cells) == box(*bounds).area / 100


def test_a_grid_covers_the_bent_edges_of_its_mask():
    cases(0, 40, 40, 60)
    gpd.GeoSeries([box(-20, 35, 50, 65)], crs=4326).to_file("mask.gpkg")
    flags = "--crs EPSG:4326 --grid-crs EPSG:3035 --mask mask.gpkg --resolution 2e5"
    assert run(f"{flags} --out risk.tif") == 0
    everywhere = pck.Grid((0, 0, 1e7, 1e7), resolution=2e5).coords
    lon, lat = pyproj.Transformer.from_crs(3035, 4326, always_xy=True).transform(*everywhere.T)
    assert_allclose(mapped()[0], everywhere[(abs(lon - 15) < 35) & (abs(lat - 50) < 15)])


@pytest.mark.parametrize("crs", ["ESRI:54009", "EPSG:8859", "ESRI:54008"])
def test_a_world_map_has_the_area_of_the_world(crs):
    cases(-150, -60, 150, 60)
    gpd.GeoSeries([box(-180, -90, 180, 90)], crs=4326).to_file("mask.gpkg")
    flags = f"--crs EPSG:4326 --grid-crs {crs} --mask mask.gpkg --resolution 5e5"
    assert run(f"{flags} --out risk.tif") == 0
    assert len(mapped()[0]) * 500**2 == pytest.approx(510e6, rel=0.01)


def test_a_grid_reaches_the_pole_within_its_mask_and_no_further():
    cases(-150, 70, 150, 88)
    gpd.GeoSeries([box(-2e6, -2e6, 2e6, 2e6)], crs=3413).to_file("mask.gpkg")
    assert run("--crs EPSG:4326 --mask mask.gpkg --resolution 11 --out risk.tif") == 0
    cells, bounds = mapped()
    assert bounds.top == 88 and (cells[:, 1] == 82.5).sum() >= 32


@pytest.mark.parametrize("out", ["risk.tif", "risk.csv"])
@pytest.mark.parametrize("crs", [4326, 3857])
def test_a_far_mask_is_refused_in_any_crs(crs, out, capsys):
    cases(10, 50, 12, 52)
    gpd.GeoSeries([box(50, 10, 52, 12)], crs=4326).to_crs(crs).to_file("mask.gpkg")
    assert run(f"--crs EPSG:4326 --mask mask.gpkg --out {out}") == 1
    assert "lies far from every site" in capsys.readouterr().err


def test_a_mask_between_the_cells_is_refused(capsys):
    cases(10, 50, 12, 52)
    gpd.GeoSeries([box(11, 51, 11.1, 51.1)], crs=4326).to_file("mask.gpkg")
    assert run("--crs EPSG:4326 --mask mask.gpkg --resolution 1 --out risk.tif") == 1
    assert "no cell of size 1 has its centre within --mask" in capsys.readouterr().err


def test_a_local_crs_is_not_passed_off_as_degrees():
    shapes = gpd.GeoSeries([box(0, 0, 9, 9)], crs='LOCAL_CS["quarry",UNIT["metre",1]]')
    with pytest.raises(ValueError, match="from quarry to EPSG:4326"):
        write_shapes(Path("risk.geojson"), pd.DataFrame({"mean": [1.0]}), shapes)


@pytest.mark.slow
def test_the_report_says_once_that_it_averages_rows(capsys):
    table = cases(0, 0, 40, 30, 10.0)
    years = [table.assign(year=0), table.assign(year=1, n=2 * table["n"])]
    pd.concat(years).to_csv("cases.csv", index=False)
    command = "predict cases.csv --counts n --exposure people --covariates year --out risk.csv"
    assert main(f"{command} --max-distance 40 --report page.html".split()) == 0
    for text in (capsys.readouterr().err, Path("page.html").read_text()):
        assert text.count("the map shows their mean") == 1


@pytest.mark.parametrize("flags", ["", "--resolution 2e4"], ids=["sites", "grid"])
@pytest.mark.parametrize("suffix", ["geojson", "gpkg", "parquet"])
def test_points_lie_in_the_right_place(suffix, flags):
    cases(0, 0, 1e5, 1e5, 3e4)
    assert main([*f"{PREDICT} {flags} --out risk.{suffix} --crs".split(), CUSTOM]) == 0
    found = (gpd.read_parquet if suffix == "parquet" else gpd.read_file)(f"risk.{suffix}")
    expected = np.column_stack(pyproj.Proj(CUSTOM)(found["x"], found["y"], inverse=True))
    assert_allclose(found.to_crs(4326).get_coordinates(), expected, atol=1e-6)
    assert (found.crs == "EPSG:4326") == (suffix == "geojson")


def test_geojson_is_cut_at_the_date_line_and_says_what_it_cannot_hold():
    frame, path = pd.DataFrame({"mean": [1.0]}), Path("risk.geojson")
    write_shapes(path, frame, gpd.GeoSeries([box(179, 0, 182, 1)], crs=4326))
    assert gpd.read_file(path).geometry[0].equals(box(179, 0, 180, 1) | box(-180, 0, -178, 1))
    with pytest.warns(pck.JaxpckWarning, match="no CRS.*for degrees"):
        write_shapes(path, frame, gpd.GeoSeries([box(0, 0, 9, 9)]))


def write(writer, path, crs):
    grid = pck.Grid((1e4, 2e4, 4e4, 4e4), (2, 3), crs=crs)
    with replacing(Path(path)) as scratch:
        parts = [{"mean": np.ones((2, 3))}]
        writer(scratch, grid, ["mean"], [parts] if writer is write_netcdf else parts, "")


def test_a_crs_that_a_geotiff_cannot_hold_goes_beside_it_and_goes_with_it():
    crs = "+proj=eqearth +lon_0=77 +datum=WGS84"
    with pytest.warns(pck.JaxpckWarning, match="risk.tif.aux.xml"):
        write(write_geotiff, "risk.tif", crs)
    with rasterio.open("risk.tif") as file:
        assert pyproj.CRS(file.crs.to_wkt()).equals(crs) and file.descriptions == ("mean",)
    for crs in (CUSTOM, "EPSG:2053", "EPSG:5513", "EPSG:31467", "ESRI:102003"):
        write(write_geotiff, "risk.tif", crs)
        with rasterio.open("risk.tif") as file:
            moved = pyproj.Transformer.from_crs(crs, file.crs.to_wkt(), always_xy=True)
        assert_allclose(moved.transform(1e4, 2e4), [1e4, 2e4])


@pytest.mark.parametrize(
    ("crs", "x_is"),
    [
        (2053, "Westing"),
        (5513, "Southing"),
        (31467, "Easting"),
        (3413, "Easting"),
        (32661, "Easting"),
    ],
)
def test_netcdf_has_one_x_and_one_y(crs, x_is):
    import xarray

    write(write_netcdf, "risk.nc", crs)
    prediction = pck.Prediction(np.ones((2, 3)), None, 0)
    given = prediction.to_xarray(pck.Grid((0, 0, 3, 2), (2, 3), crs=crs))
    for found in (xarray.load_dataset("risk.nc"), given):
        assert (found.x.axis, found.y.axis, found.x.long_name) == ("X", "Y", x_is)
        assert found.x.standard_name == "projection_x_coordinate"


@pytest.mark.parametrize(
    ("name", "sidecars"),
    [
        ("a.tif", ["a.tif.ovr", "a.tif.aux.xml", "a.tif.msk", "a.tif.msk.ovr", "a.tfw"]),
        ("a.nc", ["a.nc.aux.xml", "a.nc.ovr"]),
        ("a.gpkg", ["a.gpkg-wal", "a.gpkg-shm", "a.gpkg-journal"]),
    ],
)
def test_sidecars_go_with_the_old_file_and_only_then(name, sidecars, monkeypatch):
    def folder():
        return {path.name: path.read_text("latin-1") for path in Path().iterdir()}

    def refuse(*_):
        raise PermissionError

    new = {"a.tif": "II*\0", "a.nc": "CDF", "a.gpkg": "SQLite format 3"}[name]
    others = dict.fromkeys(["a.prj", "a.aux", "a.qml", "b.tif.ovr"], "old")
    before = dict.fromkeys([name, *sidecars], "old") | others
    for file in before:
        Path(file).write_text("old")
    with pytest.raises(ZeroDivisionError), replacing(Path(name)) as scratch:
        scratch.write_text(str(1 / 0))
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", refuse)
        with pytest.raises(PermissionError), replacing(Path(name)) as scratch:
            scratch.write_text(new)
            Path(f"{scratch}.aux.xml").write_text("new")
    assert folder() == before
    with replacing(Path(name)) as scratch:
        scratch.write_text(new)
    assert folder() == {name: new} | others


@pytest.mark.parametrize("option", ["TIFF_USE_OVR", "USE_RRD"])
def test_a_gis_s_overviews_do_not_outlive_their_map(option):
    write(write_geotiff, "risk.tif", 32631)
    with rasterio.Env(**{option: True}), rasterio.open("risk.tif", "r+") as file:
        file.build_overviews([2])
    assert len(list(Path().iterdir())) > 1
    write(write_geotiff, "risk.tif", 32631)
    assert list(Path().iterdir()) == [Path("risk.tif")]


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".gpkg", ".geojson"])
def test_any_column_name_is_written(suffix):
    sites = pd.DataFrame({"self": ["=a", "b"], 2020: ["c", "d"], "geometry": [5, 6]}, index=[7, 7])
    frame = pck.Prediction(np.array([1.0, 2.0]), None, 0).to_frame(sites)
    assert list(frame) == ["self", 2020, "geometry", "mean"]
    write_points(path := Path(f"risk{suffix}"), [(frame, np.eye(2))], as_crs(4326))
    found = {".csv": pd.read_csv, ".parquet": gpd.read_parquet}.get(suffix, gpd.read_file)(path)
    assert found.iloc[1, :4].tolist() == ["b", "d", 6, 2]
    assert list(found)[:2] == ["self", "2020"]


def test_shapes_in_a_column_with_a_result_s_name_stay_shapes():
    sites = gpd.GeoDataFrame({"mean": shapely.points(np.eye(2))}, geometry="mean", crs=32631)
    frame = pck.Prediction(np.array([1.0, 2.0]), None, 0).to_frame(sites)
    assert (frame.geometry.name, frame.crs, list(sites)) == ("mean_input", "EPSG:32631", ["mean"])


@pytest.mark.slow
def test_a_long_table_finds_its_support_by_key(capsys):
    table = cases(0, 0, 40, 30, 10.0).assign(id=range(12))
    table.drop(columns="n").to_csv("homes.csv", index=False)
    pd.concat([table, table]).to_csv("cases.csv", index=False)
    flags = "--key id --support homes.csv --support-population people --out risk.csv"
    assert main(f"predict cases.csv --counts n --model model.json {flags}".split()) == 0
    assert "24 rows are of 12 areas" in capsys.readouterr().err
    summed = pck.Counts(table[["x", "y"]], 2 * table["n"], 2000)
    expected = pck.cokrige(pck.io.load_model("model.json"), summed, summed.coords).mean
    assert_allclose(pd.read_csv("risk.csv")["mean"], np.tile(expected, 2))
