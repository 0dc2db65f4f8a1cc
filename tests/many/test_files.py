"""Many variables on the command line: ranges of columns, and the results of all of them."""

import json
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray
from matplotlib import pyplot
from numpy.testing import assert_allclose

import jaxpck as pck
from benchmarks import many
from jaxpck._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
slow = pytest.mark.slow
CASE = many.simulated(8, 90, 2, seed=2)
NAMES = ["a", "b/c", "$d$", "e f", "g", "h", "i", "j"]
TABLE = pd.DataFrame(CASE.data.coords, columns=["x", "y"]).assign(n=1)
TABLE[NAMES] = np.asarray(CASE.data.counts, int)
GRID = pck.Grid((0, 0, 100, 100), (6, 7))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("in.csv", index=False)


def run(command, flags):
    return main(f"{command} in.csv --exposure n {flags}".split())


def test_a_range_stands_for_its_columns():
    def names(*counts, files=("in.csv",)):
        return list(pck.io.read(*files, counts=counts, exposure=1).data.names)

    assert names("a:j") == names("A:J") == NAMES
    assert names("j", "a:$d$", "g:g") == ["j", "a", "b/c", "$d$", "g"]
    TABLE.rename(columns={"g": "a:j"}).to_csv("colon.csv", index=False)
    assert names("a:j", files=["colon.csv"]) == ["a:j"]
    assert names("e f:h", files=["colon.csv"]) == ["e f", "a:j", "h"]
    data = pck.io.read("in.csv", counts="a:b/c", exposure=["n", "n"]).data
    assert_allclose(data.counts, TABLE[["a", "b/c"]])


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ("j:a", "to a later one"),
        ("a:k", "no column 'k'"),
        ("n:j", "holds the exposure 'n'"),
        (["g", "a:j"], "distinct|twice|differ"),
    ],
)
def test_a_wrong_range_is_refused(counts, message):
    with pytest.raises(ValueError, match=message):
        pck.io.read("in.csv", counts=counts, exposure="n")


@pytest.fixture(scope="module")
def fitted():
    data = pck.Counts(TABLE[["x", "y"]], TABLE[NAMES], 1)
    return pck.lognormal.fit(data, rank=2)


@pytest.mark.slow
def test_all_the_variables_are_written_as_bands_columns_or_an_axis(fitted):
    found = fitted.predict_all(GRID)
    for suffix in ("tif", "nc", "csv"):
        pck.io.write(found, f"out.{suffix}", per=10, threshold=20)
    table = pd.read_csv("out.csv")
    with rasterio.open("out.tif") as bands, xarray.open_dataset("out.nc") as cube:
        assert cube["variable"].values.tolist() == NAMES
        for name in NAMES:
            upper = 10 * fitted.predict(GRID, name).interval()[1]
            assert_allclose(bands.read(1 + bands.descriptions.index(f"upper_{name}")), upper, 1e-6)
            assert_allclose(cube["upper"].sel(variable=name), upper, 1e-6)
            assert_allclose(table[f"upper_{name}"], upper.ravel(), 1e-6)
    with pytest.raises(ValueError, match="not of the same targets"):
        pck.io.write(found | {"a": fitted.predict(pck.Grid((1, 1, 9, 9), (6, 7)))}, "out.nc")


def test_the_picture_of_the_correlations_shows_each_pair_at_its_names(fitted):
    ax = pck.plot.correlations(fitted)
    shown = [x.get_text() for x in ax.get_yticklabels()]
    assert sorted(shown) == sorted(NAMES)
    assert_allclose(ax.images[0].get_array(), fitted.correlations().loc[shown, shown])
    ax.figure.canvas.draw()
    pyplot.close("all")


def test_the_command_line_chooses_a_rank_and_gives_every_result(fitted, capsys):
    assert run("predict", "--counts a:j --all-variables --out o.gpkg --correlations c.csv") == 0
    said = capsys.readouterr().out
    assert "The rank is 2" in said and "The method is lognormal" in said
    written, expected = geopandas.read_file("o.gpkg"), fitted.predict_all(CASE.data.coords)
    for name in NAMES:
        assert_allclose(written[f"mean_{name}"], expected[name].mean, 1e-6)
    assert_allclose(pd.read_csv("c.csv", index_col="variable"), fitted.correlations(), atol=1e-6)


@slow
def test_a_saved_model_gives_the_pictures_and_the_report():
    assert run("fit", "--counts a:j --rank 2 --out m.json --correlations c.png") == 0
    assert json.loads(Path("m.json").read_text())["version"] == 5
    flags = "--model m.json --all-variables --resolution 10 --out o.nc --map m.svg --report r.html"
    assert run("predict", f"--counts a:j {flags}") == 0
    assert all(f">{name}<" in Path("m.svg").read_text() for name in NAMES)
    assert "<h2>Correlations</h2>" in Path("r.html").read_text()


@slow
def test_all_the_variables_over_time_with_one_suppressed():
    rng = np.random.default_rng(0)
    rows = pd.concat([TABLE[:15].assign(year=2020 + t) for t in range(4)])
    rows[NAMES] = rng.poisson(rows[NAMES] + 1)
    rows.assign(j=rows["j"].astype(str).mask(rows["j"] < 3, "<3")).to_csv("in.csv", index=False)
    assert run("fit", "--counts h:j --time year --rank 1 --out m.json") == 0
    flags = "--counts h:j --time year --model m.json --all-variables"
    assert run("predict", f"{flags} --resolution 25 --out o.nc") == 0
    assert run("predict", f"{flags} --out o.csv") == 0
    table = pck.io.read("in.csv", counts="h:j", exposure="n", time="year")
    fitted = pck.lognormal.condition(pck.io.load_model("m.json"), table.data)
    with xarray.open_dataset("o.nc") as cube:
        assert cube["mean"].dims == ("time", "variable", "y", "x")
        cell = cube["mean"].sel(time=2022, variable="i")[1, 2]
        expected = fitted.predict([[cell.x.item(), cell.y.item()]], "i", time=2022).mean
        assert_allclose(cell, expected[0], 1e-5)
    written = pd.read_csv("o.csv")
    assert_allclose(
        written["mean_i"], fitted.predict(table.coords, "i", time=table.time).mean, 1e-6
    )
    assert_allclose(written["count_mean_j"], fitted.impute("j").mean, 1e-6)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--rank 9", "--rank"),
        ("--rank 2 --method kernel", "does not go with shared factors"),
        ("--all-variables --zones n", "sum one variable"),
        ("--rank 2 --model in.csv --method lognormal", "give it to jaxpck fit"),
    ],
)
def test_refusals(flags, message, capsys):
    assert run("predict", f"--counts a:j --out o.csv {flags}") == 1
    assert message in capsys.readouterr().err
