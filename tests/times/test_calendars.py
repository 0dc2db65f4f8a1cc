"""One format and one calendar for a column of times, against the standard library's dates."""

import datetime
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpck as pck
from jaxpck._cli.main import main
from jaxpck._core.calendars.weeks import CALENDARS

pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
PLACES = pd.DataFrame({"x": [0, 1, 3], "y": [0, 2, 1], "n": [3, 5, 4], "pop": 100})
EPOCH = datetime.date(1970, 1, 1)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(**columns):
    rows = pd.DataFrame(columns).merge(PLACES, "cross")
    rows.to_csv("in.csv", index=False)
    return rows


def read(columns, path="in.csv", **options):
    save(**columns)
    return pck.io.read(path, counts="n", exposure="pop", time=list(columns), **options)


def dates(table):
    return np.unique(table.time).astype(str).tolist()


def test_weeks_are_those_of_iso_8601_and_of_the_cdc():
    for day in np.random.default_rng(0).integers(-9000, 30_000, 400).tolist():
        assert CALENDARS["iso"].week_of(day) == (EPOCH + datetime.timedelta(day)).isocalendar()[:2]
        # A week from Sunday belongs to the year of its Wednesday.
        sunday = EPOCH + datetime.timedelta(day - (day + 4) % 7)
        wednesday = (sunday + datetime.timedelta(3)).timetuple()
        assert CALENDARS["mmwr"].week_of(day) == (wednesday.tm_year, (wednesday.tm_yday + 6) // 7)
    assert [x for x in range(2000, 2030) if CALENDARS["mmwr"].has((x, 53))] == [
        2003,
        2008,
        2014,
        2020,
        2025,
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cells", "first", "added"),
    [
        ("2024W1 2024W2 2024W4", "2024-01-01", "2024W3 2024W5"),
        ("2020-W51 2020-W53 2021-W01", "2020-12-14", "2020-W52 2021-W02"),
        ("2024-KW09 2024-KW10 2024-KW12", "2024-02-26", "2024-KW11 2024-KW13"),
        ("W49/2023 W50/2023 W52/2023", "2023-12-04", "W51/2023 W01/2024"),
        ("2023-49 2023-50 2023-52", "2023-12-04", "2023-51 2024-01"),
        ("202349 202350 202352", "2023-12-04", "202351 202401"),
        ("2025SunW50 2025SunW51 2025SunW53", "2025-12-07", "2025SunW52 2026SunW01"),
        ("2015WedW5 2015WedW6 2015WedW8", "2015-01-28", "2015WedW7 2015WedW9"),
        ("2023BiW23 2023BiW24 2023BiW26", "2023-11-06", "2023BiW25 2024BiW01"),
        ("202311 202312 202402", "2023-11-01", "202401 202403"),
        ("2023M11 2023M12 2024M02", "2023-11-01", "2024M01 2024M03"),
        ("11/2023 12/2023 02/2024", "2023-11-01", "01/2024 03/2024"),
        ("Nov-2023 Dec-2023 Feb-2024", "2023-11-01", "Jan-2024 Mar-2024"),
        ("202305B 202306B 202402B", "2023-09-01", "202401B 202403B"),
        ("2023Q3 2023Q4 2024Q2", "2023-07-01", "2024Q1 2024Q3"),
        ("2022S2 2023S1 2024S1", "2022-07-01", "2023S2 2024S2"),
        ("2022AprilS2 2023AprilS1 2024AprilS1", "2022-10-01", "2023AprilS2 2024AprilS2"),
        ("2020April 2021April 2023April", "2020-04-01", "2022April 2024April"),
        ("13/1/2024 20/1/2024 3/2/2024", "2024-01-13", "27/1/2024 10/2/2024"),
        ("08JAN2024 15JAN2024 29JAN2024", "2024-01-08", "22Jan2024 05Feb2024"),
        ("15/01/66 15/01/67 15/01/69", "1966-01-15", "15/01/68 15/01/70"),
        ("15/01/98 15/01/99 15/01/01", "1998-01-15", "15/01/00 15/01/02"),
        (
            "2024-01-01T22:00 2024-01-01T23:00 2024-01-02T01:00",
            "2024-01-01T22:00:00",
            "2024-01-02T00:00 2024-01-02T02:00",
        ),
    ],
)
def test_periods_are_read_and_added_in_their_own_format(cells, first, added):
    table = read({"period": cells.split()}, forecast=1)
    assert dates(table)[0] == first and len(dates(table)) == 5
    assert table.frame["period"][9::3].astype(str).tolist() == added.split()


@pytest.mark.parametrize(
    ("weeks", "calendar", "first", "said"),
    [
        ([(2025, 52), (2025, 53), (2026, 1)], None, "2025-12-21", "MMWR.*2025 has a week 53"),
        ([(2026, 51), (2026, 52), (2027, 1)], None, "2026-12-20", "MMWR.*week 53 of 2026"),
        ([(2020, 51), (2020, 52), (2021, 1)], None, "2020-12-16", "52 weeks.*week 53 of 2020"),
        ([(2020, 52), (2020, 53), (2021, 1)], None, "2020-12-21", None),
        ([(2020, 52), (2020, 53), (2021, 1)], "mmwr", "2020-12-20", None),
        ([(2026, 51), (2026, 52), (2027, 1)], "52", "2026-12-17", None),
    ],
)
def test_a_complete_new_year_gains_no_week(weeks, calendar, first, said, recwarn):
    year, week = zip(*weeks, strict=True)
    table = read({"year": year, "week": week}, fill_zeros=True, forecast=1, weeks=calendar)
    assert dates(table)[0] == first and len(table) == 12 and np.nanmin(table.data.counts) > 0
    assert table.frame[["year", "week"]].iloc[-1].tolist() == [year[-1], 2]
    assert [bool(pd.Series([str(x.message)]).str.contains(said)[0]) for x in recwarn] == [
        True
    ] * bool(said)


def test_the_calendar_that_is_given_or_named_holds():
    weeks = {"year": [2026, 2026, 2027], "week": [51, 52, 1]}
    assert read(weeks, weeks="iso").frame["week"].iloc[-1] == 53
    assert dates(read({"MMWR year": [2024], "MMWR week": [1]})) == ["2023-12-31"]
    with pytest.raises(ValueError, match=r"read as years of 52 weeks.*line 2 has '2020-W53'"):
        read({"year": [2020, 2021], "week": [53, 1]}, weeks="52")
    with pytest.raises(ValueError, match="weeks must be one of"):
        read(weeks, weeks="epi")


def test_a_bare_number_beside_a_year_is_a_month_unless_something_says_week():
    cells = ["202401", "202402"]
    with pytest.warns(
        pck.JaxpckWarning, match="a year and a month. If they are weeks, give weeks="
    ):
        assert dates(read({"period": cells}))[1] == "2024-02-01"
    assert dates(read({"period": cells}, weeks="iso"))[1] == "2024-01-08"
    assert dates(read({"epiweek": cells}))[1] == "2024-01-08"
    with pytest.raises(ValueError, match="line 8 has '2024-13'"):
        read({"period": ["2023-12", "2024-01", "2024-13"]})


def test_months_by_name_and_quarters_beside_a_year():
    assert dates(read({"year": 2023, "month": ["Nov", "December"]}, forecast=1))[2] == "2024-01-01"
    table = read({"year": 2023, "quarter": ["Q3", "Q4"]}, forecast=1)
    assert dates(table) == ["2023-07-01", "2023-10-01", "2024-01-01"]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["2024-08-01", "15/01/2024", "22/01/2024"], "mixes formats.*swapped.*line 2 has"),
        (["2024-W01", "2024-01-08", "2024-01-15"], "mixes formats.*line 2 has '2024-W01'"),
        (["45299", "2024-01-15", "2024-01-22"], "mixes formats.*line 2 has '45299'"),
        (["24/01/01", "24/01/08", "24/01/15"], "could have the year first"),
        (["2024-02-28", "2024-02-30"], "line 5 has '2024-02-30'"),
        (["1", "2", "three"], "line 8 has 'three'"),
        (["8 Janvier 2024", "15 Janvier 2024"], "line 2 has '8 Janvier 2024'"),
    ],
)
def test_a_column_with_no_one_reading_is_refused(cells, message):
    with pytest.raises(ValueError, match=f"in.csv: column 'date'.*{message}"):
        read({"date": cells})


def test_the_library_reads_text_by_the_same_rules():
    def counts(time):
        return pck.Counts([0, 1, 2], [3, 4, 5], 10, time=time)

    found = counts(["Mon, 8 Jan 2024 1:30 pm", "9th January 2024", "10 Jan 2024"]).time
    assert found.astype(str).tolist()[:2] == ["2024-01-08T13:30:00", "2024-01-09T00:00:00"]
    with pytest.raises(ValueError, match=r"mixes formats.*row 2 has '15/01/2024'"):
        counts(["2024-01-08", "2024-01-09", "15/01/2024"])


def test_a_spreadsheets_serials_are_dates_and_an_old_model_of_them_still_serves():
    with pytest.warns(pck.JaxpckWarning, match="date serials: 45299 for 2024-01-08"):
        table = read({"date": [45299, 45306]}, forecast=1)
    assert dates(table)[2] == "2024-01-22" and table.frame["date"].iloc[-1] == 45313
    pck.io.save_model(
        pck.LMC([pck.SpaceTime(pck.Exponential(2.0), pck.Exponential(9.0))], [1e-4]), "m.json"
    )
    Path("m.json").write_text(
        json.dumps(json.loads(Path("m.json").read_text()) | {"times": "number"})
    )
    command = "predict in.csv --counts n --exposure pop --time date --model m.json --times 45306"
    assert main(f"{command} --out out.csv".split()) == 0
    assert pd.read_csv("out.csv")["date"].tolist() == [45306] * 3
    with pytest.warns(pck.JaxpckWarning, match="plain numbers. If they are a spreadsheet's"):
        assert read({"t": [45299, 45306]}).time[0] == 45299


@pytest.mark.parametrize(
    "units", ["date,km,km,cases,people", "(yyyy-mm-dd),km,km,,", ",m,m,n,n", ",-,-,-,-"]
)
@pytest.mark.parametrize("cells", [["2024-01-08", "2024-01-15"], [1, 2]])
def test_a_row_of_units_goes_with_a_time_column(units, cells):
    expected = read({"t": cells}).time
    header, *lines = Path("in.csv").read_text().splitlines()
    Path("units.csv").write_text("\n".join([header, units, *lines]))
    with pytest.warns(pck.JaxpckWarning, match="left out as a row of units: line 2"):
        assert_array_equal(read({"t": cells}, "units.csv").time, expected)


def test_weeks_without_a_year():
    with pytest.warns(pck.JaxpckWarning, match="starts again after 52.*column of years"):
        table = read({"week": [50, 51, 52, 2]}, forecast=1)
    assert np.unique(table.time).tolist() == [50, 51, 52, 53, 54, 55]
    assert table.frame["week"][12::3].tolist() == [1, 3]
    with pytest.warns(pck.JaxpckWarning, match="from both ends of a year"):
        assert read({"week": [1, 2, 51, 52]}).time.max() == 52
    save(year=[2020, 2020, 2021, 2021], week=[1, 2, 1, 2])
    with pytest.warns(pck.JaxpckWarning, match="starts again in each 'year'"):
        pck.io.read("in.csv", counts="n", exposure="pop", time="week")


@pytest.mark.parametrize("stray", [9999, 201])
def test_a_stray_time_is_named_and_gets_no_rows(stray):
    rows = save(year=range(2011, 2021))
    pd.concat([rows, rows[:1].assign(year=stray)]).to_csv("in.csv", index=False)
    options = {"counts": "n", "exposure": "pop", "time": "year", "fill_zeros": True}
    with pytest.warns(pck.JaxpckWarning, match=f"far from all the others.*line 32 has '{stray}'"):
        assert len(pck.io.read("in.csv", **options)) == 31
    if stray < 2011:
        assert pck.io.read("in.csv", forecast=1, **options).time.max() == 2021
        return
    with pytest.raises(ValueError, match=r"no forecast can follow it.*line 32"):
        pck.io.read("in.csv", forecast=1, **options)
    with pytest.warns(pck.JaxpckWarning, match="row 9 has '9999'"):
        pck.Counts(np.arange(10), np.ones(10), 9, time=[*range(9), stray])


def test_summer_time_in_a_geojson_file():
    days = ["2024-03-25T00:00:00+01:00", "2024-04-01T00:00:00+02:00"]
    point = {"type": "Feature", "geometry": {"type": "Point", "coordinates": [10, 50]}}
    features = [point | {"properties": {"day": x, "n": 3, "pop": 9}} for x in days]
    Path("in.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    table = pck.io.read("in.geojson", counts="n", exposure="pop", time="day", forecast=1)
    assert dates(table) == ["2024-03-25", "2024-04-01", "2024-04-08"]
    model = pck.LMC([pck.SpaceTime(pck.Exponential(2.0), pck.Exponential(9.0))], [1e-2])
    found = pck.condition(model, table.data).predict(table.coords, time=table.time)
    for out in ("out.gpkg", "out.parquet", "out.geojson"):
        pck.io.write(found, out, table)
        assert dates(pck.io.read(out, counts="n", exposure="pop", time="day")) == dates(table)


@pytest.mark.parametrize(
    ("columns", "flags", "period", "said"),
    [
        ({"year": 2021, "week": [1, 2, 3]}, "--season 52w", 364, "every 364 days"),
        ({"year": 2021, "week": [1, 2, 3]}, "--season 52w --weeks 52", 365.25, "365.25 days"),
        ({"year": 2021, "week": [1, 2, 3]}, "--season 52", 52, "52 means 52 days"),
        ({"year": 2021, "month": [1, 2, 3]}, "--season 12m", 365.25, "read as months"),
        ({"year": 2021, "week": [1, 2]}, "--structures constant/seasonal:1y", 365.25, "ISO weeks"),
        ({"week": [1, 2, 3]}, "--season 1y", 52, "every 52 weeks"),
        ({"t": [1, 2, 3]}, "--season 12", 12, "every 12 units of 't'"),
        ({"t": [1, 2, 3]}, "--season 1y", None, "plain numbers, so a season cannot be in years"),
    ],
)
def test_a_season_has_a_unit(columns, flags, period, said, capsys, monkeypatch):
    save(**columns)
    periods = []

    def fit(_, structures, **__):
        periods.append(float(structures[-1].time.period))
        raise ValueError

    monkeypatch.setattr(pck, "fit", fit)
    main(f"fit in.csv --counts n --exposure pop --time {' '.join(columns)} {flags}".split())
    assert periods == [period] * bool(period)
    assert said in "".join(capsys.readouterr())


@pytest.mark.slow
def test_other_files_and_times_follow_the_inputs_calendar_and_are_written_in_order():
    save(week=["2025-W53", "2025-W51", "2026-W01"])
    model = pck.LMC([pck.SpaceTime(pck.Exponential(2.0), pck.Exponential(9.0))], [1e-4])
    pck.io.save_model(model, "m.json")
    command = "predict in.csv --counts n --exposure pop --time week --model m.json --out out.csv"
    assert main(command.split()) == 0
    own = pd.read_csv("out.csv")
    assert own["week"][::3].tolist() == ["2025-W51", "2025-W52", "2025-W53", "2026-W01"]
    PLACES.assign(week="2026-W01").to_csv("at.csv", index=False)
    for flags in ("--at at.csv", "--times 2026-W01", "--times 2026-01-04"):
        assert main(f"{command} {flags}".split()) == 0
        assert_allclose(pd.read_csv("out.csv")["mean"], own["mean"][9:])
    fitted = pck.condition(
        model, pck.io.read("in.csv", counts="n", exposure="pop", time="week").data
    )
    pck.io.write(
        [fitted.predict(PLACES[["x", "y"]], time=x) for x in ("2026-02-01", "2026-01-01")], "o.csv"
    )
    assert pd.read_csv("o.csv")["time"].is_monotonic_increasing


@pytest.mark.parametrize(("cells", "steps"), [([1, 2], 10**9), (["2024-W01", "2024-W02"], 10**6)])
def test_an_absurd_forecast_is_refused(cells, steps):
    with pytest.raises(ValueError, match="are too many"):
        read({"t": cells}, forecast=steps)


@pytest.mark.parametrize(
    ("months", "expected"),
    [
        (range(1, 13), range(1, 13)),
        ([10, 11, 12, 1, 2], range(10, 15)),
        ([*range(7, 13), *range(1, 7)], range(7, 19)),
    ],
)
def test_a_file_by_place_whose_first_row_may_be_missing(months, expected):
    rows = PLACES.merge(pd.DataFrame({"month": months}), "cross")
    rows[int(months[0] != 7) :].to_csv("in.csv", index=False)
    table = pck.io.read("in.csv", counts="n", exposure="pop", time="month")
    assert np.unique(table.time).tolist() == list(expected)


@pytest.mark.parametrize(
    ("cases", "people", "message"),
    [
        (["13/01/2024", "13/02/2024"], ["01/01/2024", "02/01/2024"], "day or the month first"),
        ([45292, 45299], [2023, 2024], "has dates in in.csv, and numbers in people.csv"),
    ],
)
def test_a_second_file_is_read_on_its_own_evidence(cases, people, message):
    places = PLACES.assign(id=[*"abc"])
    pd.DataFrame({"date": cases}).merge(places.drop(columns="pop"), "cross").to_csv(
        "in.csv", index=False
    )
    pd.DataFrame({"date": people}).merge(places[["id", "pop"]], "cross").to_csv(
        "people.csv", index=False
    )
    with pytest.raises(ValueError, match=message):
        pck.io.read("in.csv", "people.csv", counts="n", exposure="pop", time="date")


def test_the_year_in_which_a_season_began_is_no_calendar_year():
    with pytest.raises(ValueError, match="its own calendar year"):
        read({"season": 2019, "week": [51, 52, 1, 2]})
    with pytest.raises(ValueError, match="its own calendar year"):
        read({"year": [2019, 2019, 2019, 2020], "month": [12, 1, 6, 7]})


@pytest.mark.parametrize("cells", [["2023-4", "2024-1"], [202304, 202401], [2023.4, 2024.1]])
def test_a_header_can_say_that_bare_numbers_are_quarters(cells):
    assert dates(read({"quarter": cells}, forecast=1)) == ["2023-10-01", "2024-01-01", "2024-04-01"]


def test_a_targets_week_follows_the_calendar_of_the_data():
    data = read({"week": ["2025-W52", "2025-W53", "2026-W01"]}).data
    fitted = pck.condition(
        pck.LMC([pck.SpaceTime(pck.Exponential(2.0), pck.Exponential(9.0))], [1e-4]), data
    )
    with pytest.warns(pck.JaxpckWarning, match="MMWR"):
        found = fitted.predict([[1, 1]], time="2026-W01")
    assert found.to_frame()["time"].astype(str)[0] == "2026-01-04"
