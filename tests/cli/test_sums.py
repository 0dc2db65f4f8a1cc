"""Every route to a total, on counts whose risk is 0.01 everywhere, so that each sum is known."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

import jaxpck as pck
from jaxpck._cli.main import main
from tests.covariates.test_rasters import write_tif

UTM = "EPSG:32617"
CELLS = pck.Grid((0, 0, 4000, 3000), (3, 4), crs=UTM)
PLACES = pd.DataFrame(CELLS.coords, columns=["x", "y"]).assign(
    id=[*"abcdefghijkl"], pop=1000 * np.arange(1, 13), side=[*"wwee"] * 3
)
SQUARES = shapely.box(*(CELLS.coords - 500).T, *(CELLS.coords + 500).T)
WEST, EAST = PLACES.groupby("side")["pop"].sum()[["w", "e"]]
YEARS = pd.concat([PLACES.assign(year=x) for x in (2001, 2002, 2003)], ignore_index=True)
POINTS = f"in.csv --crs {UTM} --model space.json"
EACH = f"in.csv --crs {UTM} --model trend.json --covariates year --categorical year --each year"
TIMED = f"in.csv --crs {UTM} --model time.json --key id --time year"


@pytest.fixture(autouse=True)
def models(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    space = pck.Exponential(2000.0)
    pck.io.save_model(pck.LMC([space], [1e-6]), "space.json")
    pck.io.save_model(pck.LMC([space], [0.01], relative=True), "trend.json")
    pck.io.save_model(pck.LMC([pck.SpaceTime(space, pck.Exponential(3.0))], [1e-6]), "time.json")


def save(rows):
    rows.assign(cases=rows["pop"] // 100).to_csv("in.csv", index=False)


def save_shapes(path, shapes, crs=UTM, **columns):
    gpd.GeoDataFrame(columns, geometry=list(shapes), crs=UTM).to_crs(crs).to_file(path)


def weights(flags, out="out.csv"):
    """The summed weights of a run, each of whose totals must be a hundredth of its weight."""
    assert main(f"predict {flags} --counts cases --exposure pop --out out.csv".split()) == 0
    found = pd.read_csv(out)
    summed = found.filter(regex="^weight").to_numpy()
    assert_allclose(found.filter(regex="^mean").fillna(0), summed / 100, rtol=1e-6)
    return summed.squeeze()


@pytest.mark.slow
@pytest.mark.parametrize("at", ["", "--at in.csv", "--at long.csv", "--at once.csv"])
def test_a_place_counts_once_for_each_level(at):
    save(YEARS)
    YEARS.to_csv("long.csv", index=False)
    PLACES.to_csv("once.csv", index=False)
    found = weights(f"{EACH} {at} --zones side --weights pop --index index.csv")
    assert_allclose(found, [[WEST] * 3, [EAST] * 3])
    assert_allclose(pd.read_csv("index.csv")["mean"], (WEST + EAST) / 100, rtol=1e-6)


def test_each_level_has_its_own_weights_and_a_place_without_a_row_its_latest(capsys):
    save(YEARS.assign(pop=YEARS["pop"] * (YEARS["year"] - 2000))[:-1])
    found = weights(f"{EACH} --zones side")
    assert_allclose(found, [[WEST, 2 * WEST, 3 * WEST], [EAST, 2 * EAST, 3 * EAST - 12_000]])
    assert "no row for 1 pairs of a place and a year" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("route", [EACH, TIMED], ids=["each", "time"])
def test_targets_that_repeat_without_saying_when(route, capsys):
    save(YEARS)
    YEARS.drop(columns="year").to_csv("at.csv", index=False)
    assert_allclose(np.unique(weights(f"{route} --at at.csv --zones side")), [WEST, EAST])
    assert "the sums count it once: line 2, 3" in capsys.readouterr().err
    YEARS.assign(pop=np.arange(36)).drop(columns="year").to_csv("at.csv", index=False)
    command = f"predict {route} --counts cases --exposure pop --at at.csv --zones side --out z.csv"
    assert main(command.split()) == 1
    assert "with different weights, and does not say which" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("route", [EACH, TIMED], ids=["each", "time"])
def test_age_groups_add_up_and_a_places_own_weight_does_not(route):
    save(pd.concat([YEARS.assign(age=x, hectares=7) for x in ("young", "old")]))
    assert_allclose(np.unique(weights(f"{route} --zones side")), [2 * WEST, 2 * EAST])
    assert_allclose(weights(f"{route} --zones side --weights hectares"), 42)
    assert_allclose(weights(f"{route} --zones side --weights 2"), 12)


def test_a_place_keeps_its_latest_zone_and_weight_in_added_rows(capsys):
    rows = YEARS.assign(size=YEARS["pop"] + YEARS["year"])
    rows.loc[(rows["id"] == "a") & (rows["year"] > 2001), "side"] = "e"
    rows.loc[4, "side"] = "W"
    save(rows[:-6])
    found = weights(f"{TIMED} --forecast 1 --zones side").reshape(4, 2)
    assert_allclose(found, [[WEST, EAST], *[[WEST - 1000, EAST + 1000]] * 3])
    assert "'W' as 'w'" in capsys.readouterr().err
    found = weights(f"{TIMED} --forecast 1 --zones side --weights size").reshape(4, 2).sum(axis=1)
    assert_allclose(found[2:], WEST + EAST + 6 * 2003 + 6 * 2002)


def test_every_place_counts_at_every_time_of_a_sparse_table():
    save(PLACES.assign(year=2001 + np.arange(12) % 6))
    assert_allclose(weights(f"{TIMED} --zones side").reshape(6, 2), [[WEST, EAST]] * 6)


@pytest.mark.slow
@pytest.mark.parametrize("support", ["", "--support polygons"])
@pytest.mark.parametrize("crs", [UTM, "EPSG:4326"])
def test_an_area_that_a_border_cuts_counts_by_its_share(support, crs):
    save(PLACES.drop(columns=["x", "y"]))
    save_shapes("areas.gpkg", SQUARES, id=PLACES["id"])
    zones = [shapely.Polygon([(0, 0), (3700, 0), (0, 2900)]), shapely.box(3100, 2100, 3200, 2300)]
    save_shapes("zones.gpkg", shapely.segmentize(zones, 50), crs)
    expected = [shapely.area(shapely.intersection(SQUARES, x)) / 1e6 @ PLACES["pop"] for x in zones]
    found = weights(f"in.csv areas.gpkg --model space.json {support} --zones zones.gpkg")
    assert_allclose(found, expected, rtol=1e-5)


def test_a_cell_counts_by_its_share_of_a_zone_and_of_the_mask(capsys):
    save(PLACES)
    write_tif("people.tif", PLACES["pop"].to_numpy(float), CELLS)
    zones = shapely.box([100, 900], [100, 900], [200, 2100], [300, 1100])
    save_shapes("zones.gpkg", zones, name=["tiny", "thin"])
    command = f"{POINTS} --weights people.tif --zones zones.gpkg --index index.csv"
    expected = [shapely.area(shapely.intersection(SQUARES, x)) / 1e6 @ PLACES["pop"] for x in zones]
    assert_allclose(weights(command), expected, rtol=1e-6)
    assert_allclose(pd.read_csv("index.csv")["weight"], sum(expected), rtol=1e-6)
    assert "zone" not in capsys.readouterr().err
    save_shapes("mask.gpkg", [shapely.box(0, 0, 1600, 3000)])
    assert_allclose(weights(f"{command} --mask mask.gpkg"), [180, 140 + 960], rtol=1e-6)
    assert "within --mask is summed of zone 'thin' (feature 2" in capsys.readouterr().err
    assert_allclose(pd.read_csv("index.csv")["weight"], 15_000 + 0.6 * 18_000, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("targets", ["--zones side", "--zones zones.gpkg --weights people.tif"])
def test_a_zone_that_loses_weight_to_a_covariate_is_named(targets, capsys):
    save(PLACES)
    write_tif("people.tif", PLACES["pop"].to_numpy(float), CELLS)
    write_tif("rain.tif", np.append(np.arange(11.0) % 3, np.nan), CELLS)
    save_shapes("zones.gpkg", shapely.box([0, 2000], 0, [2000, 4000], 3000), name=[*"we"])
    found = weights(f"in.csv --crs {UTM} --model trend.json --covariates rain.tif {targets}")
    assert_allclose(found, [WEST, EAST - 12_000])
    assert f"leaves out {12e5 / EAST:.3g}% of the weight of zone 'e'" in capsys.readouterr().err


def test_a_zone_that_the_mask_cuts_is_named(capsys):
    save(PLACES)
    save_shapes("mask.gpkg", [shapely.box(0, 0, 3000, 3000)])
    assert_allclose(weights(f"{POINTS} --zones side --mask mask.gpkg"), [WEST, 21_000])
    assert "of zone 'e', since some of its places lie outside --mask" in capsys.readouterr().err


@pytest.mark.parametrize("route", ["--time year --forecast 1", "--covariates year --each year"])
def test_redrawn_areas_count_in_their_own_years_alone(route):
    halves = pd.DataFrame({"id": ["west", "east"], "pop": [WEST, EAST]})
    save(pd.concat([YEARS[:24], halves.assign(year=2003)])[["id", "year", "pop"]])
    shapes = [*SQUARES, *shapely.box([0, 2000], 0, [2000, 4000], 3000)]
    save_shapes("areas.gpkg", shapes, id=[*PLACES["id"], "west", "east"], state="all")
    if "each" in route:
        gpd.read_file("areas.gpkg").merge(pd.read_csv("in.csv")).to_file("long.gpkg")
    files = (
        "long.gpkg --model trend.json" if "each" in route else "in.csv areas.gpkg --model time.json"
    )
    assert_allclose(weights(f"{files} --key id {route} --zones state"), WEST + EAST)


def test_areas_that_overlap_are_named(capsys):
    rows = pd.DataFrame({"pop": [*PLACES["pop"], 500], "state": "all"})
    save_shapes(
        "in.gpkg", [*SQUARES, shapely.box(0, 0, 300, 300)], **rows, cases=rows["pop"] // 100
    )
    weights("in.gpkg --model space.json --zones state")
    assert "count their common people twice: feature 9, 13" in capsys.readouterr().err


def test_a_time_at_which_no_place_has_a_zone_has_no_total():
    save(YEARS.assign(side=YEARS["side"].mask(YEARS["year"] == 2002)))
    assert_allclose(weights(f"{TIMED} --zones side"), [WEST, EAST, 0, 0, WEST, EAST])
    assert pd.read_csv("out.csv")["mean"][2:4].isna().all()


@pytest.mark.parametrize("zones", ["side", "zones.gpkg"])
def test_an_area_that_the_mask_cuts_counts_by_its_share(zones):
    save(PLACES.drop(columns=["x", "y"]))
    save_shapes("areas.gpkg", SQUARES, id=PLACES["id"])
    save_shapes("zones.gpkg", shapely.box([0, 2000], 0, [2000, 4000], 3000))
    save_shapes("mask.gpkg", [shapely.box(0, 0, 2300, 3000)])
    flags = f"--zones {zones} --mask mask.gpkg --index index.csv --weights pop"
    assert_allclose(weights(f"in.csv areas.gpkg --model space.json {flags}"), [WEST, 6300])
    assert_allclose(pd.read_csv("index.csv")["weight"], WEST + 6300)


def test_sites_that_share_a_key_and_groups_that_share_a_site_all_count():
    save(PLACES)
    assert_allclose(weights(f"{POINTS} --key side --zones side --weights 1"), 6)
    pd.concat([PLACES.assign(sex=x) for x in "fm"]).to_csv("at.csv", index=False)
    assert_allclose(weights(f"{POINTS} --at at.csv --zones side"), [2 * WEST, 2 * EAST])


def test_a_group_that_a_place_lacks_takes_no_other_groups_people(capsys):
    save(pd.concat([PLACES.assign(year="old"), PLACES.assign(year="young", pop=100)[1:]]))
    assert_allclose(weights(f"{EACH} --zones side"), [[WEST, 500], [EAST, 600]])
    assert "of the weight of zone 'w'" in capsys.readouterr().err
