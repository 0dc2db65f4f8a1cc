"""The manual's worked examples run on their public data, and say what is known of it."""

from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray
from numpy.testing import assert_allclose

import jaxpck as pck
from benchmarks.real_sets import FOLDER
from jaxpck._cli.main import main

from . import manual
from .manual import PUBLIC_FILE

SECTIONS = [text for page in manual.PAGES for text in page.read_text().split("\n## ")]
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning"),
    pytest.mark.skipif(not (FOLDER / "loaloa.csv").exists(), reason="needs the public data"),
]


@pytest.fixture(autouse=True)
def public_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for path in FOLDER.iterdir():
        (tmp_path / path.name).symlink_to(path)


def run_blocks(shell, python):
    """Run the blocks that read public files, and give the names that their Python defines."""
    scope = {"pck": pck, "pd": pd}
    for code in filter(PUBLIC_FILE.search, shell):
        assert [main(words) for words in manual.commands(code)] in ([0], [0, 0])
    for code in filter(PUBLIC_FILE.search, python):
        exec(code, scope)
    return scope


def run(output, suffix=".png"):
    """Run the section of the manual that writes this file."""
    (text,) = (x for x in SECTIONS if f" {output}{suffix}" in "".join(manual.blocks(x, "sh")))
    scope = run_blocks(manual.blocks(text, "sh"), manual.blocks(text, "python"))
    assert Path(output + suffix).stat().st_size > (20_000 if suffix == ".png" else 0)
    return scope


def test_scotland():
    found, written = run("scotland"), geopandas.read_file("scotland.gpkg")
    assert_allclose(written["mean"], found["risk"].mean, rtol=1e-6)
    assert written["mean"] @ written["expected"] == pytest.approx(written["cases"].sum(), 0.01)
    assert found["fitted"].summary().set_index("term")["lower"]["AFF"] > 0
    run("bym2")
    sampled = pd.read_csv("bym2.csv")["cases_mean"]
    assert np.corrcoef(np.log([sampled, written["mean"]]))[0, 1] > 0.95


def test_pennsylvania():
    found, written = run("pennsylvania"), pd.read_csv("pennsylvania.csv")
    assert_allclose(written["mean"], found["risk"].mean, rtol=1e-6)
    rows = pd.read_csv("pennsylvania_lung_strata.csv")
    sums = rows.groupby(["race", "gender", "age"])[["cases", "population"]].transform("sum")
    due = (rows["population"] * sums["cases"] / sums["population"]).groupby(rows["county"]).sum()
    assert_allclose(found["table"].data.exposure[:, 0], due[written["county"]])
    assert written.set_index("county")["lower"]["philadelphia"] > 1


def test_loaloa():
    found = run("loaloa")
    places = found["data"].coords
    with rasterio.open("loaloa.tif") as file:
        assert file.crs.to_epsg() == 32632
        assert 0 < np.nanmin(file.read(3)) < np.nanmax(file.read(4)) < 1
    mapped, villages = pck.Raster("loaloa.tif", "mean").at(places, 4326), pd.read_csv("loaloa.csv")
    assert np.corrcoef(mapped, villages["NO_INF"] / villages["NO_EXAM"])[0, 1] > 0.9
    whole = pck.Raster("loaloa.tif", "mean").at(found["height"].grid)
    assert_allclose(whole[known := ~np.isnan(whole)], found["risk"].mean[known], rtol=1e-3)


def test_yelloweye():
    found, index = run("yelloweye"), pd.read_csv("index.csv", index_col="year")
    assert index["mean"][2022] == pytest.approx(float(found["index"].mean[0]), 1e-4)
    sums = found["sets"].groupby("year")[["catch_count", "hook_count"]].sum()
    crude = 100 * sums["catch_count"] / sums["hook_count"]
    assert np.corrcoef(crude, index["mean"])[0, 1] > 0.7
    with rasterio.open("yelloweye.tif") as file:
        assert np.nanmean(file.read(1)) == pytest.approx(index["mean"][2007], 1e-4)


def test_us_counties():
    found, written = run("us"), pd.read_csv("us.csv").set_index("fips")
    truth = pd.read_csv("us_covid_truth.csv").set_index("fips")["true_deaths"]
    hidden = written[written["deaths"] == "<10"]
    assert len(hidden) == 2172 and hidden["count_upper"].max() == 9
    imputed = pd.Series(np.asarray(found["hidden"].mean), found["table"].frame["fips"].astype(int))
    for counts in (hidden["count_mean"], imputed[hidden.index]):
        assert np.sqrt(np.mean((counts - truth[hidden.index]) ** 2)) < 2
    assert imputed[hidden.index].sum() == pytest.approx(3970, rel=0.2)


def test_meningococcal_cases():
    found, written = run("meningococcal"), geopandas.read_file("meningococcal.gpkg")
    assert_allclose(written["mean"], 1e5 * found["risk"].mean, rtol=1e-6)
    cases = geopandas.read_file("meningococcal_cases.csv")
    points = geopandas.points_from_xy(cases["x"], cases["y"], crs=written.crs)
    inside = [points[cases["type"] == "B"].within(shape).sum() for shape in written.geometry]
    assert written["B"].tolist() == inside and written["C"].sum() == 300
    assert written["mean"] @ written["POPULATION"] / 1e5 == pytest.approx(336, rel=0.01)


def test_gambia():
    found = run("gambia")
    mapped = pck.Raster("gambia.tif", "mean").at(found["table"].coords, 32628)
    inside = ~np.isnan(mapped)
    assert np.corrcoef(mapped[inside], found["risk"].mean[inside])[0, 1] > 0.9
    assert found["odds"].ratio_lower["age"] > 1 > found["odds"].ratio_upper["netuse"]


def test_pacific_cod():
    """mgcv's index and the errors of its log are from `Rscript benchmarks/pcod.R FOLDER shared`."""
    found, index = run("pcod"), pd.read_csv("index.csv", index_col="year")
    assert index["mean"][2017] == pytest.approx(float(found["index"].mean[0]), 1e-4)
    theirs = 1e3 * np.array([1007, 1741, 1659, 435, 834, 1422, 1485, 1443, 750])
    errors = np.array([0.138, 0.126, 0.127, 0.148, 0.147, 0.125, 0.126, 0.126, 0.145])
    errors = np.hypot(errors, np.sqrt(index["variance"]) / index["mean"])
    assert (np.abs(np.log(index["mean"] / theirs)) < 2 * errors).all()


def test_mites():
    found, counts = run("mite"), pd.read_csv("mite.csv").loc[:, "Brachy":]
    sums = pd.Series({name: float(x.mean.sum()) for name, x in found["maps"].items()})
    assert (sums / counts.sum()).median() == pytest.approx(1, abs=0.15)
    pairs, ranks = np.triu_indices(35, 1), counts.corr("spearman").to_numpy()
    assert np.corrcoef(found["correlations"].to_numpy()[pairs], ranks[pairs])[0, 1] > 0.8
    with xarray.open_dataset("mite.nc") as cube:
        cores = xarray.Dataset(pd.DataFrame(found["table"].coords, columns=["x", "y"]))
        mapped = cube["mean"].sel(variable="LRUG").sel(x=cores.x, y=cores.y, method="nearest")
        assert np.corrcoef(mapped, counts["LRUG"])[0, 1] > 0.7


def test_a_map_within_the_scottish_districts():
    run("areas")
    districts = geopandas.read_file("scotland_lip_cancer.geojson")
    means = pck.Raster("fine.tif", "mean").at(districts.geometry)
    known = ~np.isnan(means)
    assert (
        np.corrcoef(means[known], (districts["cases"] / districts["expected"])[known])[0, 1] > 0.8
    )


def test_totals_by_department():
    run("departments", ".csv")
    totals = pd.read_csv("departments.csv").set_index("department")
    cases = pd.read_csv("colombia_zika_dengue.csv").groupby("department")["zika_total"].sum()
    many = cases.index[cases > 300]
    assert len(totals) == len(cases)
    assert_allclose(totals["mean"][many], cases[many], rtol=0.05)
    assert_allclose(totals["variance"][many], cases[many], rtol=0.5)  # as a Poisson count's


def earlier_examples():
    """Each example of the second release that today's manual has changed."""
    today = {code for language in ("sh", "python") for _, code in manual.current(language)}
    shell, python = (
        [code for page, code in manual.released(language)[1] if page == "examples"]
        for language in ("sh", "python")
    )
    for pair in zip(shell, python, strict=True):
        if not {*pair} <= today:
            yield pytest.param(*pair, id=PUBLIC_FILE.search(pair[0])[1])


@pytest.mark.parametrize(("shell", "python"), list(earlier_examples()))
def test_the_second_releases_examples(shell, python):
    scope = run_blocks([shell], [python])
    if "risk" in scope:  # relative risks, which give back the number of cases
        data = scope["table"].data
        assert_allclose(scope["risk"].mean @ data.exposure[:, 0], data.counts.sum(), rtol=0.02)
    else:
        index = pd.read_csv("index.csv", index_col="year")
        assert index["mean"][2022] == pytest.approx(float(scope["index"].mean[0]), 1e-4)
