"""Rasters, formulas, series and pictures on the command line, against the library."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxpck as pck
from jaxpck._cli.main import main
from jaxpck._core.space.grid import lattice_of
from tests.covariates.test_rasters import (
    BOUNDS,
    UTM,
    as_array,
    height,
    points,
    to_degrees,
    write_tif,
)

pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
COARSE = pck.Grid(BOUNDS, resolution=800, crs=UTM)
BASE = "predict sites.csv --counts n --exposure people --method lognormal"
PLANE = f"{BASE} --coords x y --crs {UTM}"


@pytest.fixture(autouse=True)
def sites(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, coords = np.random.default_rng(0), points(60)
    table = pd.DataFrame(np.c_[coords, to_degrees(coords)], columns=["x", "y", "lon", "lat"])
    table = table.assign(people=900, year=2000 + np.arange(60) % 2, level=height(coords))
    table["n"] = rng.poisson(9 * np.exp(table["level"] / 300 + table["year"] % 2))
    table.to_csv("sites.csv", index=False)
    values = height(COARSE.coords)
    write_tif("height.tif", np.where(np.arange(len(values)) < 25, np.nan, values), COARSE)
    return table


def run(command):
    return main(command.split())


def bands(path):
    with rasterio.open(path) as file:
        return dict(zip(file.descriptions, file.read(), strict=True))


@pytest.mark.slow
def test_a_raster_in_another_crs_gives_the_grid_and_its_holes(sites, capsys):
    assert run(f"{BASE} --covariates height.tif --at height.tif --out risk.tif") == 0
    said, kept = capsys.readouterr().err, sites["y"] < BOUNDS[3] - 800
    assert "left out as having no data in height.tif" in said
    assert "25 cells have no data" in said
    own, raster = sites[kept], pck.Raster("height.tif")
    data = pck.Counts(own[["lon", "lat"]], own["n"], own["people"])
    fitted = pck.lognormal.fit(data, covariates=raster.at(own[["x", "y"]], UTM))
    expected = fitted.predict(to_degrees(COARSE.coords[25:]), covariates=height(COARSE.coords[25:]))
    found = bands("risk.tif")["mean"].ravel()
    assert np.isnan(found[:25]).all()
    assert_allclose(found[25:], expected.mean, rtol=1e-5)


@pytest.mark.slow
def test_netcdf_in_and_out_with_a_map_for_each_year():
    layer = as_array(height(COARSE.coords), COARSE)
    xr.Dataset({"h": layer, "other": -layer}).to_netcdf("layers.nc")
    flags = "--covariates level=layers.nc:h --formula log(level)+C(year) --each year"
    assert run(f"{PLANE} {flags} --resolution 400 --out risk.nc --index i.csv --per 1000") == 0
    with xr.open_dataset("risk.nc") as maps:
        means = [float(maps[f"mean_{year}"].mean()) for year in (2000, 2001)]
    assert_allclose(pd.read_csv("i.csv")["mean"], means, rtol=1e-5)
    assert means[1] / means[0] == pytest.approx(np.e, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "shown"), [("block", "block"), ("mean", "mean_input")])
def test_each_takes_a_column_of_any_name(sites, name, shown):
    sites.rename(columns={"year": name}).to_csv("sites.csv", index=False)
    assert run(f"{PLANE} --covariates {name} --each {name} --out risk.csv --index i.csv") == 0
    index = pd.read_csv("i.csv")
    assert index[shown].tolist() == [2000, 2001]
    assert index["mean"][1] / index["mean"][0] == pytest.approx(np.e, rel=0.2)


def test_a_table_of_cells_becomes_a_raster(sites):
    jitter = np.random.default_rng(0).uniform(-1, 1, COARSE.coords.shape)
    cells = pd.DataFrame(COARSE.coords + jitter, columns=["x", "y"]).assign(
        level=height(COARSE.coords)
    )
    cells = cells.drop(range(30, 130)).sample(frac=1, random_state=0)
    cells.to_csv("cells.csv", index=False)
    for out in ("risk.tif", "risk.csv"):
        assert run(f"{PLANE} --covariates level --at cells.csv --out {out}") == 0
    found = bands("risk.tif")["mean"].ravel()
    assert np.isnan(found[30:130]).all()
    assert_allclose(found[cells.index], pd.read_csv("risk.csv")["mean"], rtol=1e-6)
    with rasterio.open("risk.tif") as file:
        assert_allclose(file.bounds, BOUNDS, atol=1)


def test_what_is_a_lattice():
    rng = np.random.default_rng(0)
    for seed in range(30):
        grid = pck.Grid((-3, 7, rng.uniform(0, 50), 9), rng.integers(3, 60, 2))
        kept = np.flatnonzero(rng.random(np.prod(grid.shape)) < 0.6 + 0.4 * (seed % 2))
        coords = grid.coords[kept] + rng.uniform(-0.004, 0.004, (len(kept), 2)) * grid.resolution
        found, numbers = lattice_of(coords, None)
        assert_allclose(found.resolution, grid.resolution, rtol=0.01)
        assert_allclose((found.coords[numbers] - coords) / grid.resolution, 0, atol=0.02)
        assert lattice_of(points(4 + seed**2, seed), None) is None
    assert lattice_of(COARSE.coords.repeat(2, axis=0), None) is None


@pytest.mark.slow
def test_zones_are_weighed_by_a_raster_of_people(sites):
    people = np.random.default_rng(0).uniform(0, 99, COARSE.shape)
    write_tif("people.tif", people, COARSE)
    west, south, _, north = BOUNDS
    halves = shapely.box([west, west + 8000], south, [west + 8000, west + 16_000], north)
    gpd.GeoDataFrame({"name": ["a", "b"]}, geometry=halves, crs=UTM).to_file("zones.gpkg")
    assert run(f"{PLANE} --zones zones.gpkg --weights people.tif --out sums.csv") == 0
    fitted = pck.lognormal.fit(pck.Counts(sites[["x", "y"]], sites["n"], 900.0))
    cases = (fitted.predict(COARSE).mean * people).sum(axis=0)
    assert_allclose(pd.read_csv("sums.csv")["mean"], [cases[:10].sum(), cases[10:20].sum()])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("suffix", "start"), [("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml")]
)
def test_a_picture_of_relative_risks(suffix, start, capsys, sites):
    sites.assign(due=sites["n"].mean()).to_csv("sites.csv", index=False)
    words = "predict sites.csv --coords x y --counts n --expected due --resolution 900"
    assert main([*words.split(), "--out", f"map.{suffix}", "--title", "Cost in $ and $"]) == 0
    assert "Wrote the relative risk of n" in capsys.readouterr().out
    assert (content := Path(f"map.{suffix}").read_bytes()).startswith(start)
    for text in (b"Cost in $ and $", b"relative risk", b"Probability above 1") * (suffix == "svg"):
        assert text in content


def test_what_a_map_shows(sites):
    data = pck.Counts(sites[["x", "y"]] * [1, 1], sites["n"], sites["n"].mean(), crs=UTM)
    fitted = pck.lognormal.condition(pck.LMC([pck.Exponential(4000.0)], [0.3]), data)
    wide = pck.Grid(np.add(BOUNDS, [0, 0, 40_000, 0]), resolution=500)
    figure = Figure(layout="constrained")
    ax = pck.plot.risk(fitted.predict(wide), figure.add_subplot(), relative=True, sites=fitted)
    figure.draw_without_rendering()
    assert_allclose(ax.images[0].norm([1.0]), 0.5)
    assert_allclose(ax.images[0].norm([0.5]), 1 - ax.images[0].norm([2.0]))
    assert_allclose(ax.collections[0].get_offsets(), data.coords)
    assert ax.child_axes[0].get_window_extent().height <= ax.get_window_extent().height * 1.001
    assert ax.get_legend().texts[1].get_text() == "Over 4,000 m from any"
    hatched = ax.collections[1].get_paths()[0]
    assert not hatched.contains_points(data.coords).any()
    assert hatched.contains_point((BOUNDS[2] + 4500, BOUNDS[1] + 8000))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (
            "--covariates level --out old.tif",
            "a grid has no 'level': give that covariate as a raster",
        ),
        ("--covariates none.tif --out old.tif", "none.tif: No such file"),
        (
            "--covariates far.tif --out old.tif",
            "far.tif has no data at 60 of the 60 rows of sites.csv",
        ),
        ("--formula log(depth) --out new.csv", "sites.csv: there is no column 'depth'"),
        ("--formula log(level) --covariates year --out new.csv", "'year' is not in --formula"),
        ("--covariates level --each year --out new.csv", "--each takes a column in"),
        ("--at sites.csv --out old.tif", "regular cells, each once. Those of sites.csv are not"),
        ("--zones year --weights height.tif --resolution 9 --out new.csv", "over its own cells"),
        ("--covariates height.tif --out height.tif", "is an input file"),
        ("--out a.png --map a.png", "is another output too"),
    ],
)
def test_bad_input_is_refused_before_any_fit(flags, words, capsys, monkeypatch):
    write_tif("far.tif", np.ones((2, 2)), pck.Grid((0, 0, 9, 9), (2, 2), crs=UTM))
    Path("old.tif").write_text("old")
    monkeypatch.setattr("jaxpck._cli.predict.obtain", None)
    assert run(f"{PLANE} {flags}") == 1
    assert words in capsys.readouterr().err
    assert Path("old.tif").read_text() == "old"
