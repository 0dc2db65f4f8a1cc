"""`io.read` and `io.write`, with files read back by the field's libraries."""

from dataclasses import FrozenInstanceError
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

import jaxpck as pck

pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
UTM = "EPSG:32631"
GRID = pck.Grid((4e5, 1e6, 4.4e5, 1.03e6), (3, 4))
MODEL = pck.LMC([pck.Exponential(2e4)], [1e-5])


@pytest.fixture
def cases(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame(GRID.coords, columns=["x", "y"]).assign(n=20 + np.arange(12), people=1000)
    frame = frame.assign(code=[f"{i:03d}" for i in range(12)], share=np.arange(12) + 0.5)
    frame.to_csv("cases.csv", index=False, sep=";", decimal=",")
    squares = gpd.GeoSeries.from_xy(frame.x, frame.y, crs=UTM).buffer(4000, cap_style="square")
    gpd.GeoDataFrame(frame[["code"]], geometry=squares).to_crs(4326).to_file("areas.gpkg")
    return frame


def read():
    return pck.io.read("cases.csv", counts="n", exposure="people", crs=UTM)


def test_a_table_has_its_numbers_as_numbers(cases):
    table = read()
    pd.testing.assert_frame_equal(table.frame, cases, check_dtype=False)
    assert_array_equal(table.data.counts[:, 0], cases["n"])
    assert_array_equal(table.coords, GRID.coords)
    assert (table.crs, table.shapes, table.covariates, table.support) == (UTM, None, None, None)
    with pytest.raises(FrozenInstanceError):
        table.data = None


def test_targets_alone_or_like_the_data(cases):
    alone, like = pck.io.read("areas.gpkg"), pck.io.read("areas.gpkg", like=read())
    assert (alone.data, alone.crs, like.crs) == (None, "EPSG:4326", UTM)
    expected = pyproj.Transformer.from_crs(4326, UTM, always_xy=True).transform(*alone.coords.T)
    assert_allclose(like.coords.T, expected)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"counts": "n"}, "counts= needs exposure="),
        ({"rates": "n", "exposure": "people"}, "rates= needs per="),
        ({"counts": "n", "values": "n"}, "only one of"),
        ({"counts": "n", "exposure": "people", "per": 10}, "per= goes with rates="),
        ({"support": "polygons"}, "support= needs polygons"),
        ({"encoding": "elvish"}, "encoding='elvish' is not known"),
        ({"decimal": ";"}, "decimal must be"),
    ],
)
def test_errors_name_keywords(cases, keywords, message):
    with pytest.raises(ValueError, match=message) as caught:
        pck.io.read("cases.csv", **keywords)
    assert "--" not in str(caught.value)


def test_the_library_s_warnings_name_the_file_s_lines(cases):
    cases.assign(people=[1000, 0, *[1000] * 10]).to_csv("cases.csv", index=False)
    with pytest.warns(pck.JaxpckWarning, match="exposure of 0 is left out: line 3$"):
        pck.io.read("cases.csv", rates="n", per=1000, exposure="people")


@pytest.mark.parametrize("variance", [True, False])
@pytest.mark.parametrize("verb", ["predict", "stream"])
def test_a_raster_gets_the_data_s_crs(cases, verb, variance):
    fitted = pck.condition(MODEL, read().data)
    pck.io.write(getattr(fitted, verb)(GRID, variance=variance), "risk.tif", per=1000)
    with rasterio.open("risk.tif") as file:
        assert (file.crs, tuple(file.bounds), file.count) == (UTM, GRID.bounds, 1 + 3 * variance)
        assert_allclose(file.read(1), 1000 * fitted.predict(GRID).mean, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".gpkg", ".geojson", ".parquet"])
@pytest.mark.parametrize("verb", ["predict", "stream"])
@pytest.mark.parametrize("given", ["table", "shapes", "points"])
def test_targets_keep_their_columns_and_places(cases, suffix, verb, given):
    table, areas = read(), gpd.read_file("areas.gpkg")
    fitted, sites = pck.condition(MODEL, table.data), pck.io.read("areas.gpkg", like=table)
    result = getattr(fitted, verb)(areas if given == "shapes" else sites.coords)
    pck.io.write(result, f"risk{suffix}", sites if given == "table" else None, threshold=0.025)
    found = (gpd.read_parquet if suffix == ".parquet" else gpd.read_file)(f"risk{suffix}")
    assert_allclose(found["exceedance"], fitted.predict(areas).exceedance(0.025))
    assert found.to_crs(4326).within(areas.geometry.scale(1.01, 1.01)).all()
    assert given == "points" or found["code"].tolist() == cases["code"].tolist()


@pytest.mark.slow
def test_a_stream_of_many_parts_keeps_its_order(cases):
    fitted = pck.condition(MODEL, read().data)
    points = pck.Grid(GRID.bounds, (300, 300)).coords
    assert len(list(fitted.stream(points, memory=1e5))) > 1
    pck.io.write(fitted.stream(points, memory=1e5), "risk.csv")
    expected = np.column_stack([points, fitted.predict(points).mean])
    assert_allclose(pd.read_csv("risk.csv")[["x", "y", "mean"]], expected)


def test_what_does_not_fit_is_refused_and_the_old_file_stays(cases):
    table = read()
    fitted = pck.condition(MODEL, table.data)
    next(used := fitted.stream(GRID))
    for name in ("risk.csv", "risk.tif"):
        Path(name).write_text("old")
    for result, path, targets, message in [
        (used, "risk.tif", None, "used before"),
        (fitted.predict(table.coords[:5]), "risk.csv", table, "not of these targets"),
        (fitted.stream(table.coords[:5]), "risk.csv", table, "5 of 12 rows"),
        (
            fitted.predict(table.coords.repeat(2, 0)),
            "risk.tif",
            None,
            "needs a prediction on a Grid",
        ),
        (fitted.predict(table.coords), "risk.xls", None, "must end in one of"),
    ]:
        with pytest.raises(ValueError, match=message):
            pck.io.write(result, path, targets)
    assert Path("risk.csv").read_text() == Path("risk.tif").read_text() == "old"
