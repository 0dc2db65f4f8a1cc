"""Calibration, families and totals on the command line."""

import json
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

import jaxpck as pck
from jaxpck._cli.demo import DATA
from jaxpck._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
TABLE = pd.read_csv(DATA / "nc_sids.csv").assign(side=lambda t: np.where(t.x < 0, "west", "east"))
COUNTS = pck.Counts(TABLE[["x", "y"]], TABLE.SID74, TABLE.BIR74)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("in.csv", index=False)


def run(command, flags):
    return main(f"{command} in.csv --coords x y --counts SID74 --exposure BIR74 {flags}".split())


def assert_written(expected, path="out.csv"):
    assert_allclose(
        pd.read_csv(path)[["mean", "variance", "lower"]].T,
        [expected.mean, expected.variance, expected.interval()[0]],
        1e-7,
    )


@pytest.mark.slow
def test_no_calibrate():
    assert run("predict", "--no-calibrate --out out.csv") == 0
    assert_written(pck.cokrige(pck.fit_lmc(pck.variogram(COUNTS)).model, COUNTS, COUNTS.coords))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "shown"),
    [
        ("", "Exponential sill"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("--family binomial", "AIC"),
                ("--family negative_binomial", "dispersion"),
                ("--covariates side", "side=west"),
            ]
        ),
    ],
)
def test_a_saved_model_gives_the_same_map_and_summary(flags, shown, capsys):
    assert run("fit", f"{flags} --out model.json") == 0
    printed = capsys.readouterr().out.partition("Estimates")[2].partition("Wrote")[0]
    assert shown in printed
    printed = printed.partition("AIC")[0]  # only `fit` searches for that
    assert json.loads(Path("model.json").read_text())["version"] == 2
    assert run("predict", f"{flags * ('side' in flags)} --model model.json --out saved.csv") == 0
    assert printed in capsys.readouterr().out
    assert run("predict", f"{flags} --out out.csv") == 0
    pd.testing.assert_frame_equal(
        pd.read_csv("saved.csv"), pd.read_csv("out.csv"), atol=0, rtol=1e-9
    )
    assert pd.read_csv("out.csv").lower.min() >= 0


def test_expected_cases_by_a_column():
    assert run("predict", "--zones side --out out.csv") == 0
    assert pd.read_csv("out.csv").side.tolist() == ["west", "east"]
    assert_written(pck.fit(COUNTS).total(COUNTS.coords, TABLE.BIR74, TABLE.x >= 0))


def test_polygons_over_a_grid_weigh_by_area(capsys):
    shapes = [shapely.box(-100, 3900, 100, 4000), shapely.box(100, 3900, 200, 4200)]
    zones = geopandas.GeoDataFrame({"name": ["a", "b"]}, geometry=shapes)
    with pytest.warns(UserWarning, match="crs"):
        zones.to_file("zones.gpkg")
    assert run("predict", "--zones zones.gpkg --resolution 20 --out out.csv") == 0
    assert "sums of area (square units) times the risk" in capsys.readouterr().out
    assert pd.read_csv("out.csv").name.tolist() == ["a", "b"]
    assert_written(
        pck.fit(COUNTS).total(pck.Grid((-100, 3900, 200, 4200), resolution=20), 400, zones)
    )


def test_cells_in_degrees_have_their_areas():
    from jaxpck._io.mapping.weights import _cell_areas

    areas, _ = _cell_areas(pck.Grid((-180, -90, 180, 90), resolution=1), "EPSG:4326")
    assert areas.sum() == pytest.approx(510_065_622, rel=1e-6)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--zones side --out out.tif", "cannot be a raster"),
        ("--zones side --resolution 50 --out out.csv", "a grid has no columns"),
        ("--zones nowhere --out out.csv", "nowhere"),
        ("--zones side --weights nothing --out out.csv", "nothing"),
        ("--weights 2 --out out.csv", "--weights goes with --zones"),
        ("--zones side --method kernel --out out.csv", "does not go with totals"),
        ("--family binomial --method poisson --out out.csv", "the lognormal method has them"),
        ("--family binomial --block 5 --out out.csv", "sum finer cells with --zones"),
    ],
)
def test_refused(flags, message, capsys):
    assert run("predict", flags)
    assert message in capsys.readouterr().err
