"""The rows that are added to a long table: none for a place that does not exist, and no false 0."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import jaxpck as pck

pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
PLACES = pd.DataFrame({"id": ["alder", "birch", "cedar", "larch"], "x": [0, 1, 2, 3], "y": 0})
ROWS = pd.DataFrame({"t": range(6)}).merge(PLACES.assign(pop=[100, 200, 300, 400]), "cross")
ROWS["n"] = 1 + np.arange(24) % 5


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(rows, places=None, **options):
    """The table as a frame, with the coordinates in its own file or in a second one."""
    files = ["in.csv"]
    if places is not None:
        rows, files = rows.drop(columns=["x", "y"]), ["in.csv", "places.csv"]
        places.to_csv("places.csv", index=False)
    rows.to_csv("in.csv", index=False)
    return pck.io.read(*files, counts="n", exposure="pop", key="id", time="t", **options).frame


@pytest.mark.parametrize("times", [[0], [2], [5], [1, 4], [3, 4, 5]])
def test_a_mistyped_or_recoded_key_counts_its_people_once(times):
    rows = ROWS.assign(id=ROWS["id"].mask((ROWS["id"] == "birch") & ROWS["t"].isin(times), "brich"))
    with pytest.warns(pck.JaxpckWarning, match="recoded or mistyped.*'brich'"):
        found = read(rows, fill_zeros=True, forecast=2)
    assert found.groupby("t")["pop"].sum().tolist() == [1000] * 8
    assert found["n"].min() > 0


def test_two_places_that_report_together_from_one_village_both_go_on():
    found = read(ROWS.assign(x=ROWS["x"].clip(1)).drop([0, 21]), fill_zeros=True, forecast=1)
    assert found.groupby("t")["pop"].sum().tolist() == [1000] * 7


def test_areas_that_are_merged_are_seen_from_their_centres_and_their_people():
    merged = ROWS[(ROWS["t"] > 2) & (ROWS["id"] == "alder")].assign(id="both", x=0.6, pop=305)
    rows = pd.concat([ROWS[(ROWS["t"] < 3) | (ROWS["x"] > 1)], merged])
    found = read(rows, fill_zeros=True, forecast=1)
    assert found.groupby("t")["pop"].sum().tolist() == [1000] * 3 + [1005] * 4


def test_boundaries_of_another_vintage_get_no_rows_and_neighbours_keep_their_zeros():
    shapes = [*shapely.box(PLACES["x"], 0, PLACES["x"] + 1.02, 1), shapely.box(0, 0, 2, 1)]
    areas = {"id": [*PLACES["id"], "old"], "pop": [100, 200, 300, 400, 300]}
    gpd.GeoDataFrame(areas, geometry=shapes, crs=32617).to_file("areas.gpkg")
    ROWS[(ROWS["t"] < 3) == (ROWS["x"] % 2 == 0)][["id", "t", "n"]].to_csv("in.csv", index=False)
    options = {"counts": "n", "exposure": "pop", "time": "t", "fill_zeros": True}
    found = pck.io.read("in.csv", "areas.gpkg", **options).frame
    assert found.groupby("t")["pop"].sum().tolist() == [1000] * 6
    assert (found["n"] == 0).sum() == 12


@pytest.mark.parametrize(
    ("key", "times", "unobserved"),
    [
        ("brich", [2], {("birch", 2)}),
        ("B-17", [4, 5], {("birch", 4), ("birch", 5)}),
        ("B-17", [2], {("birch", 2), ("larch", 2)}),
        ("unknown", [2], set()),
    ],
)
def test_a_row_that_was_left_out_does_not_come_back_as_a_zero(key, times, unobserved):
    rows = ROWS.assign(id=ROWS["id"].mask((ROWS["id"] == "birch") & ROWS["t"].isin(times), key))
    found = read(rows.drop(11), PLACES, fill_zeros=True)
    assert set(found[found["n"].isna()][["id", "t"]].itertuples(index=False)) == unobserved
    assert len(found) == 24


def test_a_total_that_was_left_out_does_not_come_back_as_a_place():
    total = ROWS.groupby("t")[["n", "pop"]].sum().reset_index().assign(id="state", x=1.5, y=1)
    places = pd.concat([PLACES, total[PLACES.columns][:1]]).assign(
        people=[100, 200, 300, 400, 1000]
    )
    places.to_csv("places.csv", index=False)
    pd.concat([ROWS, total])[["id", "t", "n"]].to_csv("in.csv", index=False)
    options = {"counts": "n", "exposure": "people", "time": "t", "fill_zeros": True}
    assert np.nanmin(pck.io.read("in.csv", "places.csv", **options).data.counts) > 0


def test_a_region_is_carried_forward_and_an_unused_count_is_not():
    rows = ROWS.assign(region=np.where(ROWS["x"] < 2, "west", "east"), other=0)
    rows.loc[[16, 20], ["region", "other"]] = "north", 3
    last = read(rows, forecast=1)[24:]
    assert last["region"].tolist() == ["north", "west", "east", "east"]
    assert last["other"].isna().all()


@pytest.mark.parametrize("late", [True, False], ids=["merger", "split"])
def test_an_area_that_keeps_its_code_through_a_merger_or_a_split(late):
    united = (ROWS["t"] > 2) == late
    rows = ROWS.assign(pop=ROWS["pop"].mask(united & (ROWS["id"] == "birch"), 300))
    found = read(rows[~(united & (ROWS["id"] == "alder"))], fill_zeros=True, forecast=1)
    assert found.groupby("t")["pop"].sum().tolist() == [1000] * 7


def test_a_recoded_point_whose_people_are_in_the_file_of_places():
    rows = ROWS.assign(id=ROWS["id"].mask((ROWS["id"] == "birch") & (ROWS["t"] > 2), "new"))
    places = pd.concat([PLACES, PLACES[1:2].assign(id="new", x=1.05)])
    found = read(
        rows.drop(columns="pop"), places.assign(pop=[100, 200, 300, 400, 200]), fill_zeros=True
    )
    assert found.groupby("t")["pop"].sum().tolist() == [1000] * 6


def keyless(rows, **options):
    rows.to_csv("in.csv", index=False)
    return pck.io.read(
        "in.csv", counts="n", exposure="pop", time="t", fill_zeros=True, **options
    ).frame


def test_rows_without_a_key_that_are_out_of_place_or_of_time():
    sites = pd.DataFrame({"x": 30.0 + np.arange(8), "y": 9.0, "n": 2, "pop": 100})
    rows = pd.DataFrame({"t": range(2015, 2019)}).merge(sites, "cross")
    found = keyless(rows.assign(**{x: rows[x].mask(rows.index == 9, 0) for x in "xy"}), crs=4326)
    assert len(found) == 32 and found[found["n"] != 2][["t", "x"]].values.tolist() == [[2016, 31]]
    assert found["n"].min() == 2
    with pytest.warns(pck.JaxpckWarning, match="has one row. Check it: line 2 has '2012'"):
        assert keyless(rows.assign(t=rows["t"].mask(rows.index == 0, 2012)))["t"].nunique() == 5
    with pytest.warns(pck.JaxpckWarning, match="If they are the same places, name those with key="):
        keyless(rows.assign(y=rows["t"] / 1000))
