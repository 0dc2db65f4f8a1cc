"""Long tables with times, from their files to the command line's outputs."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxpck as pck
from benchmarks.real_sets import FOLDER
from jaxpck._cli.main import main

from . import cases

pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
MONDAYS = pd.date_range("2020-12-14", periods=6, freq="7D")  # 2020 has a week 53
MODEL = pck.LMC(cases.model(period=7).structures, cases.SILLS[:, :1, :1] * 1e-4)
CENTRES = pck.Grid((0, 0, 6, 4), (2, 3)).coords
FILES = "long.csv areas.gpkg --key id --time week --counts n --exposure people --model m.json"


@pytest.fixture(autouse=True)
def long(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts = np.random.default_rng(0).poisson(9, 36)
    frame = pd.DataFrame({"id": [*"abcdef"] * 6, "week": MONDAYS.repeat(6), "n": counts})
    frame.to_csv("long.csv", index=False)
    columns = {"id": [*"abcdef"], "people": 800 + 50 * np.arange(6), "side": [*"wwewwe"]}
    boxes = shapely.box(*(CENTRES - 1).T, *(CENTRES + 1).T)
    gpd.GeoDataFrame(columns, geometry=boxes, crs=3116)[::-1].to_file("areas.gpkg")
    pck.io.save_model(MODEL, "m.json")
    return frame


def read(frame=None, **options):
    if frame is not None:
        frame.to_csv("long.csv", index=False)
    options = {"counts": "n", "exposure": "people", "time": "week"} | options
    return pck.io.read("long.csv", "areas.gpkg", **options)


def fitted(long):
    people = 800 + 50 * (np.arange(36) % 6)
    data = pck.Counts(np.tile(CENTRES, (6, 1)), long["n"], people, time=long["week"], crs=3116)
    return pck.condition(MODEL, data)


@pytest.mark.slow
@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%d/%m/%Y",
        "%m/%d/%y",
        "%d.%m.%Y",
        "%Y%m%d",
        "%G-W%V",
        "%Gw%V",
        "%d %b %Y",
        "%d-%b-%y",
        "%Y-%m-%d/2021-12-31",
        "%Y-%m-%dT00:00+09:00",
        "%B %d, %Y",
        "%Y/%m/%d %H:%M",
    ],
)
def test_dates_as_people_type_them(long, form):
    table = read(long.assign(week=long["week"].dt.strftime(form)), forecast=1)
    assert_array_equal(
        table.time, np.append(long["week"], [MONDAYS[-1].to_numpy() + np.timedelta64(7, "D")] * 6)
    )
    assert_allclose(table.coords, np.tile(CENTRES, (7, 1)))


def test_years_with_weeks_or_months(long):
    weeks = long["week"].dt.isocalendar()
    table = read(
        long.assign(year=weeks["year"], week=weeks["week"]), time=["year", "week"], forecast=1
    )
    assert_array_equal(table.time[:36], long["week"])
    assert table.frame.iloc[-1][["year", "week"]].tolist() == [2021, 4]
    months = long.assign(year=2021, month=np.repeat([6, 7, 8, 9, 11, 12], 6)).drop(columns="week")
    table = read(months, time=["year", "month"], forecast=1)
    assert_array_equal(np.unique(table.time), np.arange("2021-06", "2022-02", dtype="M8[M]"))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/2021", "01/03/2021"], "day or the month first"),
        (["13/02/2021", "02/13/2021"], "in some and the month in others"),
        (["2021-W01", "2021-W53"], "needs a number, a date.*line 3"),
        (["2021-01", "2021-54"], "needs a number, a date"),
        (["2021-01-04", ""], "needs a number, a date"),
        (["2023.1", "2023.10"], "jump at each new year"),
        (["12.2023", "01.2024"], "jump at each new year"),
        (["01012024", "08012024"], "jump at each new year"),
        (["2008/09", "2009/10"], "seasons"),
        (["24-01-15", "24-01-22"], "could have the year first"),
    ],
)
def test_times_that_are_refused(long, cells, message):
    with pytest.raises(ValueError, match=f"long.csv: column 'week'.*{message}"):
        read(long.assign(week=cells * 18))


@pytest.mark.slow
@pytest.mark.parametrize("zeros", [False, True])
def test_missing_rows_are_counted(long, zeros):
    """A whole week, a whole place, and one more."""
    kept = (long["week"] != MONDAYS[2]) & (long["id"] != "c") & (long.index != 0)
    with pytest.warns(pck.JaxpckWarning, match="12 places.*count as 0" if zeros else "12 of 36"):
        table = read(long[kept], fill_zeros=zeros)
    order = np.lexsort((table.frame["id"], table.time))
    assert_array_equal(table.data.counts[order, 0], long["n"].where(kept, 0 if zeros else np.nan))
    assert_array_equal(table.data.exposure[order, 0], fitted(long).data.exposure[:, 0])


def test_strata_diseases_and_a_second_long_file(long):
    halves = pd.concat([long.assign(age=x, size=100) for x in ("young", "old")])
    table = read(halves, strata="age", exposure="size", key="id")
    assert_allclose(table.data.counts[:, 0], 2 * long["n"])
    assert_allclose(table.data.exposure, 2 * long["n"].mean())
    both = pd.concat([long.assign(kind="zika"), long[::-1].assign(kind="dengue", n=np.arange(36))])
    expected = np.column_stack([long["n"], np.arange(36)[::-1]])
    assert_allclose(read(both, disease=["kind", "zika", "dengue"]).data.counts, expected)
    long.to_csv("long.csv", index=False)
    both[36:].rename(columns={"n": "m"}).to_csv("other.csv", index=False)
    columns = {"counts": ["n", "m"], "exposure": "people", "time": "week"}
    assert_allclose(
        pck.io.read("long.csv", "other.csv", "areas.gpkg", **columns).data.counts, expected
    )


def test_a_forecast_keeps_the_last_exposure_and_needs_its_covariates(long):
    table = read(long.assign(size=np.arange(36) + 100), exposure="size", forecast=1)
    assert_allclose(table.data.exposure[36:, 0], np.arange(130, 136))
    with pytest.raises(ValueError, match="'size' changes with time"):
        read(covariates="size", forecast=1)


@pytest.mark.parametrize(
    ("cells", "added"),
    [
        (["2024-01-15", "2024-02-15", "2024-04-15"], ["2024-03-15", "2024-05-15"]),
        (["2024-01-31", "2024-02-29", "2024-04-30"], ["2024-03-31", "2024-05-31"]),
        (["2023Q3", "2023Q4", "2024Q2"], ["2024-01-01", "2024-07-01"]),
        ([2020.0, 2020.083, 2020.25], [2020.1665, 2020.3333]),
    ],
)
def test_a_missing_period_and_the_next(long, cells, added):
    found = np.unique(read(long[:18].assign(week=np.repeat(cells, 6)), forecast=1).time[18:])
    assert_allclose(found.astype(float), np.array(added, found.dtype).astype(float), 0, 1e-3)


def test_a_second_column_must_say_what_it_counts(long):
    with pytest.raises(ValueError, match="named week, month or quarter, got 'n'"):
        read(long.assign(year=2020), time=["year", "n"])


def test_rows_that_repeat_a_place_and_time(long):
    ages = pd.concat([long.assign(size=100), long.assign(size=300)])
    with pytest.warns(pck.JaxpckWarning, match="add up"):
        table = read(ages, exposure="size", forecast=1)
    assert table.frame[72:].groupby("id")["size"].sum().tolist() == [400] * 6
    with pytest.raises(ValueError, match="whole exposure"):
        read()


def test_typed_dates_stay_so_and_exposures_hold_until_the_next(long):
    long.assign(week=long["week"].dt.tz_localize("Asia/Tokyo")).to_parquet("long.parquet")
    long[long["week"].isin(MONDAYS[::3])].assign(size=range(1, 13)).drop(columns="n").to_csv(
        "p.csv", index=False
    )
    table = pck.io.read(
        "long.parquet", "p.csv", "areas.gpkg", counts="n", exposure="size", time="week", forecast=1
    )
    assert table.frame["week"].iloc[-1] == pd.Timestamp("2021-01-25")
    assert table.data.exposure[::6, 0].tolist() == [1, 1, 1, 7, 7, 7, 7]


def with_file(frame, **options):
    frame.to_csv("p.csv", index=False)
    options = {"counts": "n", "exposure": "size", "time": "week", "key": "id"} | options
    return pck.io.read("long.csv", "p.csv", "areas.gpkg", **options)


@pytest.mark.parametrize("timed", [{}, {"week": MONDAYS[0]}])
def test_a_place_with_no_exposure_is_named(timed):
    with pytest.warns(pck.JaxpckWarning, match="1 keys of long.csv are not in p.csv.*line 7 .*'f'"):
        table = with_file(pd.DataFrame({"id": [*"abcde"], "size": 9} | timed))
    assert_array_equal(np.isnan(table.data.counts[:, 0]), np.arange(36) % 6 == 5)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"m": 3}, {"counts": ["n", "m"]}, "p.csv has no 'week', so its 'm' would count again"),
        ({"week": 2020}, {}, "'week' has dates in long.csv, and numbers in p.csv"),
        ({"id": [*"uvwxyz"]}, {}, "no key of long.csv is in p.csv"),
    ],
)
def test_a_file_that_cannot_be_joined(columns, options, message):
    with pytest.raises(ValueError, match=message):
        with_file(pd.DataFrame({"id": [*"abcdef"], "size": 9} | columns), **options)


def test_an_exposure_of_a_later_time_is_a_guess():
    people = pd.DataFrame({"id": [*"abcdef"], "size": 9, "week": MONDAYS[[0, 0, 2, 0, 0, 0]]})
    with pytest.warns(pck.JaxpckWarning, match="p.csv, and take its first: line 4, 10$"):
        with_file(people)


def test_a_line_that_serves_many_times_is_cited_once():
    with pytest.raises(ValueError, match=r"p.csv: column 'size' .*negative: line 7 has -1$"):
        with_file(pd.DataFrame({"id": [*"abcdef"], "size": [9] * 5 + [-1]}))


def test_a_joint_count_does_not_hold_until_the_next(long):
    long.assign(m=50).to_csv("long.csv", index=False)
    joint = long[["id", "week"]][:6].assign(both=1)
    found = with_file(joint, counts=["n", "m"], joint="both", exposure="people").data.joint
    assert_array_equal(found[:, 0, 1], [1] * 6 + [np.nan] * 30)


def test_weeks_take_their_years_exposures_and_covariates(long):
    iso = long["week"].dt.isocalendar()
    long.assign(year=iso["year"], week=iso["week"]).to_csv("long.csv", index=False)
    years = pd.DataFrame({"id": [*"abcdef"] * 2, "year": np.repeat([2020, 2021], 6)})
    years["size"] = years["rain"] = np.arange(100, 112)
    expected = 100 + np.arange(36) % 6 + 6 * (np.arange(36) >= 18)
    assert_array_equal(with_file(years, time=["year", "week"]).data.exposure[:, 0], expected)
    table = with_file(years, time=["year", "week"], covariates="rain")
    assert_array_equal(table.covariates["rain"], expected)


def test_an_added_row_is_cited_by_the_line_that_it_copies(long):
    frame = long.assign(size=50.0)[:-1]
    frame.loc[29, ["size", "n"]] = np.nan
    with pytest.raises(ValueError, match=r"'size' must be finite.*: line 31 has no value$"):
        read(frame, exposure="size", fill_zeros=True)


@pytest.mark.slow
def test_targets_with_their_own_times(long, capsys):
    targets = pd.DataFrame({"x": [1.5, 4], "y": 2, "week": ["2021-01-06", "2021-03-01"]})
    targets.to_csv("at.csv", index=False)
    run("--at at.csv --out risk.csv --index index.csv")
    expected = fitted(long).predict(targets[["x", "y"]], time=targets["week"]).mean
    assert_allclose(pd.read_csv("risk.csv")["mean"], expected)
    assert "sums cannot be compared" in capsys.readouterr().err


def run(flags):
    assert main(f"predict {FILES} {flags}".split()) == 0


@pytest.mark.slow
def test_the_own_rows_with_a_forecast_and_its_pictures(long):
    run("--forecast 2 --out risk.gpkg --map map.png --series B --report page.html")
    found, model = gpd.read_file("risk.gpkg"), fitted(long)
    expected = model.predict(found.geometry, time=found["week"])
    assert_allclose(found["mean"], expected.mean)
    assert found["week"].iloc[-1] == "2021-02-01"
    assert_array_equal(
        found["count_upper"][36:], model.count_interval(expected, found["people"])[1][36:]
    )
    assert found["count_upper"][:36].isna().all()
    assert "forecast from those before" in Path("page.html").read_text()


def test_chosen_times_of_the_own_rows(long):
    run("--times 2020-12-21 2021-01-04 --out risk.csv")
    found, rows = pd.read_csv("risk.csv"), long[long["week"].isin(MONDAYS[[1, 3]])]
    assert_array_equal(found["n"], rows["n"])
    expected = fitted(long).predict(np.tile(CENTRES, (2, 1)), time=rows["week"]).mean
    assert_allclose(found["mean"], expected)


def test_grids_have_a_time_axis_bands_or_a_long_table(long):
    for suffix in ("nc", "tif", "csv"):
        run(f"--resolution 1 --mask areas.gpkg --times 2021-W02 2021-03-01 --out risk.{suffix}")
    grid, days = pck.Grid((0, 0, 6, 4), (4, 6)), ["2021-01-11", "2021-03-01"]
    maps = [fitted(long).predict(grid, time=x) for x in days]
    pck.io.write(maps, "python.nc")
    expected = xr.concat([x.to_xarray() for x in maps], "time")["mean"]
    for name in ("risk.nc", "python.nc"):
        with xr.open_dataset(name) as file:
            xr.testing.assert_allclose(
                file["mean"].drop_vars("crs", errors="ignore"), expected.drop_vars("crs")
            )
    with rasterio.open("risk.tif") as file:
        assert_allclose(
            file.read(file.descriptions.index(f"mean_{days[1]}") + 1), expected[1], 1e-6
        )
    table = pd.read_csv("risk.csv")
    assert_allclose(table["mean"], expected.values.ravel())
    assert_array_equal(table["time"], np.repeat(days, 24))


def test_other_places_and_totals_by_zone_and_time(long):
    run("--at areas.gpkg --out at.gpkg")
    at, model = gpd.read_file("at.gpkg"), fitted(long)
    assert_allclose(at["mean"], model.predict(at.geometry, time=at["time"]).mean)
    run("--zones side --out sums.csv --index index.csv")
    run("--zones areas.gpkg --out each.gpkg")
    cases_ = at.assign(cases=at["mean"] * at["people"]).groupby(["time", "side"])["cases"].sum()
    sums = pd.read_csv("sums.csv").set_index(["time", "side"])["mean"]
    assert_allclose(sums[cases_.index], cases_)
    assert_allclose(gpd.read_file("each.gpkg")["mean"], at["mean"] * at["people"])
    assert_allclose(pd.read_csv("index.csv")["mean"], at.groupby("time")["mean"].mean())


def test_validate_and_variogram(long):
    assert main(f"validate {FILES} --hold-out future --folds 2 --out held.csv".split()) == 0
    expected = fitted(long).cross_validate(folds=2, hold_out="future")
    assert_allclose(pd.read_csv("held.csv")["mean"], expected.mean)
    for out in ("v.csv", "v.png"):
        assert main(f"variogram {FILES.partition('--model')[0]} --out {out}".split()) == 0
    assert_allclose(pd.read_csv("v.csv")["gamma"], fitted(long).variogram().to_frame()["gamma"])


@pytest.mark.slow
def test_a_saved_seasonal_model_gives_the_same_map():
    files = FILES.partition("--model")[0] + "--method lognormal"
    model = "--structures exponential/constant nugget/matern:1.5 --season 28"
    assert main(f"fit {files} {model} --out m.json".split()) == 0
    assert main(f"predict {files} {model} --out first.csv".split()) == 0
    run("--out second.csv")
    pd.testing.assert_frame_equal(pd.read_csv("first.csv"), pd.read_csv("second.csv"))
    assert "constant x Seasonal(period=28)" in repr(pck.io.load_model("m.json"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--times 7", "takes dates written as"),
        ("--times 2022-01-03", "no row at 2022-01-03"),
        ("--map m.png --series z", "is no 'id'"),
        ("--support polygons", "--time does not go with a support"),
    ],
)
def test_a_refusal_leaves_the_old_output(flags, message, capsys):
    Path("risk.csv").write_text("old")
    assert main(f"predict {FILES} {flags} --out risk.csv".split()) == 1
    assert message in capsys.readouterr().err
    assert Path("risk.csv").read_text() == "old"


def test_pictures_from_python(long):
    model, grid = fitted(long), pck.Grid((0, 0, 6, 4), (4, 6))
    axes = pck.plot.maps([model.predict(grid, time=x) for x in MONDAYS[:2]])
    assert [x.get_title() for x in axes] == ["2020-12-14", "2020-12-21"]
    assert axes[0].images[0].get_clim() == axes[1].images[0].get_clim()
    with pytest.raises(ValueError, match="of the same time"):
        pck.plot.maps([model.predict(grid, time=MONDAYS[0])] * 2)
    ax = pck.plot.series(found := model.predict(CENTRES[[1] * 6], time=MONDAYS), sites=model)
    assert_allclose(ax.lines[0].get_ydata(), found.mean)
    assert_allclose(ax.collections[1].get_offsets()[:, 1], long["n"][1::6] / 850)


@pytest.mark.slow
@pytest.mark.skipif(not (FOLDER / "flu_weekly.csv").exists(), reason="needs the public data")
@pytest.mark.parametrize(
    "solver",
    [
        "",
        "--neighbors 48 --structures nugget exponential/constant constant/exponential "
        "exponential/exponential",
    ],
)
def test_a_season_of_influenza(solver):
    weeks = pd.read_csv(FOLDER / "flu_weekly.csv").query("350 < t < 385")
    weeks[(weeks["cases"] > 0) | (weeks["t"] == 351)].to_csv("flu.csv", index=False)
    flags = f"--key id --time t --fill-zeros --counts cases --exposure population {solver}"
    files = ["flu.csv", str(FOLDER / "flu_districts.gpkg")]
    assert (
        main(["predict", *files, *f"{flags} --method lognormal --forecast 1 --out o.csv".split()])
        == 0
    )
    found = pd.read_csv("o.csv").assign(due=lambda x: x["mean"] * x["population"])
    sums = found.groupby("t")[["cases", "due"]].sum()[:-1]
    assert sums["due"].sum() == pytest.approx(sums["cases"].sum(), 0.03)
    assert_allclose(*sums[sums["cases"] > 100].to_numpy().T, 0.1)
