"""Counts as they are published: suppressed cells, lists of cases, and a row for each person."""

import warnings
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxpck as pck
from jaxpck._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
NAN, INF = np.nan, np.inf
AREAS = geopandas.GeoDataFrame(
    {"code": ["01", "02", "03", "04"], "people": [1000, 2000, 3000, 4000]},
    geometry=[shapely.box(5e5 + 1e3 * i, 5e6, 5e5 + 1e3 * (i + 1), 5e6 + 1e3) for i in range(4)],
    crs=32633,
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    AREAS.to_file("areas.gpkg")


def written(name="in.csv", **columns):
    pd.DataFrame(columns).to_csv(name, index=False)
    return name


def bounds(*paths, **options):
    """Each count with its upper bound, and the text of all the warnings."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        data = pck.io.read(*paths, **{"counts": "n", "exposure": "people"} | options).data
    upper = NAN * data.counts if data.at_most is None else data.at_most
    return np.hstack([data.counts, upper]), " ".join(str(x.message) for x in said)


def column(cells, **options):
    cells = [*cells, "12", "37"]
    found, said = bounds(written(x=range(len(cells)), y=0, n=cells, people=900), **options)
    return found[:-2], said


@pytest.mark.parametrize(
    ("cell", "low", "high"),
    [
        *((x, 0, 9) for x in ("<10", "< 10", "<=9", "≤9", "0-9", "Less than 10", "9 or fewer")),
        *((x, 1, 9) for x in ("1-9", "1 - 9", "1\u20139", "1 to 9", "'1-9")),
        *((x, 10, INF) for x in ("10+", ">9", ">=10", "≥ 10", "10 or more", "over 9")),
        ("1,000+", 1000, INF),
        ("<1", 0, NAN),
        ("5-5", 5, NAN),
    ],
)
def test_a_bound_needs_no_flag(cell, low, high):
    found, said = column([cell])
    assert_array_equal(found, [[low, high]])
    assert not said


@pytest.mark.parametrize("cell", ["9-1", "<0", "<2.5", "1-9-3", "10++"])
def test_a_bound_that_holds_no_count_is_refused(cell):
    with pytest.raises(ValueError, match=r"must hold numbers.*line 3"):
        column(["4", cell])


def test_a_first_row_with_a_bound_and_a_slip_is_not_taken_for_units():
    path = written(code=[1, 2, 3], n=["<10", "12", "37"], births=["about 900", "800", "700"])
    with pytest.raises(ValueError, match="line 2 has 'about 900'"):
        bounds(path, "areas.gpkg", exposure="births")


def test_words_stand_for_the_range_that_is_given():
    cells = ["Suppressed", "*", "Not Available", "", "-", "<5"]
    found, said = column(cells)
    assert_array_equal(found, [[NAN, NAN]] * 5 + [[0, 4]])
    assert "biases the map upward" in said and "suppressed='1-9'" in said
    found, said = column([*cells, "confidential", "<10", "0-9"], suppressed="1-9")
    assert_array_equal(found, [[1, 9]] * 2 + [[NAN, NAN]] * 3 + [[0, 4], [1, 9], [1, 9], [0, 9]])
    assert_array_equal(column(["-", "3"], suppressed="<5")[0], [[0, 4], [3, NAN]])
    assert "has no effect" in column(["3"], suppressed="1-9")[1]
    with pytest.raises(ValueError, match="if these are suppressed counts, give suppressed="):
        column(["3", "confidential"])
    with pytest.raises(ValueError, match="takes a range of counts"):
        column(["3"], suppressed="few")


def test_a_bound_beside_published_zeros_is_queried():
    assert "If no zero is suppressed, give suppressed='1-9'" in column(["0", "<10"])[1]
    assert not column(["0", "<10"], suppressed="1-9")[1]


def test_an_absent_row_is_suppressed_in_a_join_by_disease_and_in_time():
    flag = {"suppressed": "1-9"}
    found, said = bounds(written(code=[1, 2, 4], n=[14, 0, 25]), "areas.gpkg", **flag)
    assert_array_equal(found, [[14, NAN], [0, NAN], [1, 9], [25, NAN]])
    assert "its counts are taken as 1-9 there" in said
    path = written(code=[1, 2, 3, 1], kind=[*"aaab"], n=["14", "*", "20+", "31"])
    found = bounds(path, "areas.gpkg", disease=["kind", "a", "b"], **flag)[0]
    assert_array_equal(found, [[14, 31, NAN, NAN], [1, 1, 9, 9], [20, 1, INF, 9], [1, 1, 9, 9]])
    rows = pd.DataFrame({"code": [1, 2, 3, 4, 1, 2], "year": [2020] * 4 + [2021] * 2})
    rows.assign(n=[11, 12, 13, 17, 15, 19]).to_parquet("in.parquet")
    timed = {"time": "year", "forecast": 1} | flag
    found = bounds("in.parquet", "areas.gpkg", **timed)[0]
    assert_array_equal(found[5:], [[19, NAN], [1, 9], [1, 9]] + [[NAN, NAN]] * 4)
    found = bounds("in.parquet", "areas.gpkg", fill_zeros=True, **timed)[0]
    assert_array_equal(found[6:8], [[0, NAN]] * 2)


def test_an_absent_row_without_an_exposure_is_unobserved_and_said_to_be():
    path = written(code=[1, 2, 4], n=[14, 0, 25], births=[50, 60, 70])
    found, said = bounds(path, "areas.gpkg", exposure="births", suppressed="1-9")
    assert np.isnan(found[2]).all() and "1 suppressed counts have no exposure" in said
    assert_array_equal(bounds(path, "areas.gpkg", exposure=5, suppressed="1-9")[0][2], [1, 9])


def test_censored_strata_are_not_summed():
    rows = {"code": [1, 1, 2, 2], "age": ["young", "old"] * 2, "size": [500, 310, 700, 420]}
    options = {"exposure": "size", "strata": "age"}
    with pytest.raises(ValueError, match="cannot be summed, since some are censored: line 2"):
        bounds(written(**rows, n=["<5", 11, 6, 19]), "areas.gpkg", **options)
    pd.DataFrame(rows).assign(n=[7, 11, 6, 19])[1:].to_csv("in.csv", index=False)
    with pytest.raises(ValueError, match="some areas lack strata"):
        bounds("in.csv", "areas.gpkg", suppressed="1-4", **options)


def sites():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 20, (2, 60))
    counts = rng.poisson(10 * np.exp(np.sin(x / 3)))
    cells = np.where(counts < 10, "<10", counts.astype(str))
    return pd.DataFrame(
        {"x": x, "y": y, "n": cells, "all": rng.poisson(4 * counts + 9), "people": 900}
    )


@pytest.mark.slow
def test_censored_counts_choose_the_log_gaussian_method_and_are_imputed(capsys):
    (rows := sites()).to_csv("in.csv", index=False)
    words, hidden = "in.csv --counts n --exposure people --out out.csv", rows.n == "<10"
    assert main(f"predict {words}".split()) == 0
    assert (
        f"{hidden.sum()} counts are censored, so the method is lognormal" in capsys.readouterr().out
    )
    found = pd.read_csv("out.csv")
    fitted = pck.lognormal.fit(pck.io.read("in.csv", counts="n", exposure="people").data)
    assert_allclose(found.count_mean, fitted.impute().mean, 1e-6)
    assert found.n.equals(rows.n) and found.count_upper[hidden].max() == 9
    assert main(f"validate {words}".split()) == 0
    assert pd.read_csv("out.csv").censored.equals(hidden)
    for command in (f"predict {words} --method poisson", f"variogram {words}"):
        capsys.readouterr()
        assert main(command.split()) == 0
        assert "censored counts. Where" in (said := capsys.readouterr().err)
        assert "Use --method lognormal" in said


@pytest.mark.slow
def test_the_report_sets_censored_counts_beside_their_most_likely_overall_rate(capsys):
    (rows := sites()).to_csv("in.csv", index=False)
    words, hidden = "in.csv --counts n --exposure people", (rows.n == "<10").to_numpy()
    assert main(f"predict {words} --out out.csv --report page.html".split()) == 0
    assert "predicts better than the overall mean" in Path("page.html").read_text()
    exact, means = rows.n[~hidden].astype(int).to_numpy()[:, None], np.linspace(5, 20, 3000)
    logs = (stats.poisson.logpmf(exact, means) - stats.poisson.logpmf(exact, exact)).sum(axis=0)
    least = -2 * (logs + hidden.sum() * stats.poisson.logcdf(9, means)).max() / len(rows)
    assert main(f"validate {words}".split()) == 0
    line = next(x for x in capsys.readouterr().out.splitlines() if x.startswith("overall mean"))
    assert float(line.split()[4]) == pytest.approx(least, rel=1e-3)


@pytest.mark.slow
def test_each_count_has_a_family_and_files_may_follow_them(capsys):
    sites().to_csv("in.csv", index=False)
    words = "--counts n all --exposure people"
    assert main(f"fit --family binomial poisson in.csv {words} --out m.json".split()) == 0
    assert "binomial, poisson" in capsys.readouterr().out
    assert main(f"predict in.csv {words} --model m.json --out out.csv".split()) == 0
    assert "Mean log-odds and log-risk" in capsys.readouterr().out
    assert main(f"fit in.csv {words} --family binomial poisson tweedie".split()) == 1
    assert "one for each of n, all" in capsys.readouterr().err


@pytest.mark.slow
def test_a_row_for_each_person_is_mapped_with_covariates_held(capsys):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 20, (2, 20)).repeat(12, axis=1)
    rows = pd.DataFrame(
        {"x": x, "y": y, "age": rng.integers(1, 6, 240), "net": ["no", "yes"] * 120}
    )
    rows["ill"] = rng.binomial(1, 1 / (1 + np.exp(1 - np.sin(x / 3) - 0.3 * rows.age)))
    rows.to_csv("in.csv", index=False)
    rows[["x", "y"]][::24].to_csv("at.csv", index=False)
    words = "predict in.csv --counts ill --exposure 1 --family binomial --covariates age net"
    assert main(f"{words} --hold age=3 net=yes --at at.csv --out out.csv".split()) == 0
    data = pck.Counts(rows[["x", "y"]], rows.ill, 1)
    fitted = pck.lognormal.fit(data, covariates=rows[["age", "net"]], family="binomial")
    expected = fitted.predict(rows[["x", "y"]][::24], covariates={"age": 3, "net": "yes"})
    assert_allclose(pd.read_csv("out.csv")["mean"], expected.mean, 1e-6)
    line = next(x for x in capsys.readouterr().out.splitlines() if x.startswith("age odds ratio"))
    assert float(line.split()[4]) == pytest.approx(np.exp(fitted.coefficients[0, 1]), rel=1e-3)
    assert main(f"{words} --hold age=3 --out out.csv".split()) == 0
    assert list(pd.read_csv("out.csv"))[:6] == [*rows, "mean"]
    faults = {
        "--hold age=old net=no": "needs a number for 'age'",
        "--hold age=3 net=maybe": "needs one of no, yes for 'net'",
        "--hold sex=f": "--hold takes NAME=VALUE",
        "--hold age=3": "a grid has no 'net'",
        "--hold age=3 net=no --exposure 0": "a column or a number above 0",
    }
    for flags, message in faults.items():
        assert main(f"{words} --resolution 2 --out out.csv {flags}".split()) == 1
        assert message in capsys.readouterr().err


CASES = pd.DataFrame(
    {
        "x": 5e5 + np.array([500, 600, 1000, 3500, 3600, 9000]),
        "y": 5e6 + 500,
        "area": [1, 1, 1, 4, 4, 9],
        "type": [*"BCBBCB"],
        "date": [
            "2020-12-27",
            "2021-01-03",
            "2021-01-04",
            "2021-03-31",
            "2021-01-03",
            "2021-01-05",
        ],
    }
)


def counted(**options):
    return pck.io.read("cases.csv", "areas.gpkg", cases=True, exposure="people", **options)


def test_cases_are_counted_by_key_and_by_position():
    """The third case lies on a border, and the last in no area."""
    CASES.to_csv("cases.csv", index=False)
    for options, lost in [({}, "lying in no polygon"), ({"key": ["area", "code"]}, "not in areas")]:
        with pytest.warns(pck.JaxpckWarning, match=f"{lost}.*line 7"):
            table = counted(disease=["type", "C", "B"], **options)
        assert_array_equal(table.data.counts, [[1, 2], [0, 0], [0, 0], [1, 1]])
        assert list(table.frame) == ["code", "people", "C", "B"]
    CASES.rename(columns=str.upper).to_csv("cases.csv", index=False)
    assert counted().frame["cases"].tolist() == [3, 0, 0, 2]
    points = geopandas.GeoSeries.from_xy(CASES.x + 1, CASES.y, crs=32633).to_crs(4326)
    written("cases.csv", lat=points.y, lon=points.x)
    assert counted().frame["cases"].tolist() == [2, 1, 0, 2]
    points.to_file("cases.geojson")
    table = pck.io.read("areas.gpkg", "cases.geojson", cases=True, exposure="people")
    assert table.frame["cases"].tolist() == [2, 1, 0, 2] and table.crs == "EPSG:32633"


@pytest.mark.parametrize(
    ("options", "periods", "first_area"),
    [
        ({"period": "year"}, 2, [1, 2]),
        ({"period": "quarter"}, 2, [1, 2]),
        ({"period": "month"}, 4, [1, 2, 0, 0]),
        ({"period": "week"}, 15, [1, 1, 1, 0]),
        ({"period": "week", "weeks": "mmwr"}, 14, [1, 2, 0, 0]),
        ({"period": "day"}, 95, [1, 0, 0, 0]),
        ({}, 95, [1, 0, 0, 0]),
    ],
)
def test_cases_are_counted_by_period_with_zeros(options, periods, first_area):
    CASES.to_csv("cases.csv", index=False)
    table = counted(time="date", **options)
    counts = pd.Series(np.ravel(table.data.counts), [table.frame["code"], table.time]).sort_index()
    assert len(counts) == 4 * periods and counts.sum(skipna=False) == 5
    assert counts["01"].tolist()[:4] == first_area


def test_cases_take_each_years_population():
    CASES.rename(columns={"area": "code"}).to_csv("cases.csv", index=False)
    written(
        "size.csv", code=np.repeat([1, 2, 3, 4], 2), year=[2020, 2021] * 4, size=range(10, 90, 10)
    )
    paths, options = ("cases.csv", "areas.gpkg", "size.csv"), {"time": "date", "period": "month"}
    table = pck.io.read(*paths, cases=True, exposure="size", key="code", **options)
    assert np.ravel(table.data.exposure)[:5].tolist() == [10, 20, 20, 20, 30]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("cases.csv --exposure 1", "and then a file with a row for each area"),
        ("cases.csv areas.gpkg", "needs --exposure"),
        ("cases.csv areas.gpkg --exposure people --coords y x", "most cases are left out"),
        ("cases.csv areas.gpkg --exposure people --covariates type", "a column of the areas"),
        ("cases.csv areas.gpkg --exposure people --period year", "one column in --time"),
        ("cases.csv areas.gpkg --exposure people --time area --period year", "needs dates"),
        ("cases.csv areas.gpkg --exposure people --strata type", "makes the counts itself"),
    ],
)
def test_a_list_that_cannot_be_counted_is_refused(flags, message, capsys):
    CASES.to_csv("cases.csv", index=False)
    assert main(f"predict {flags} --cases --out out.csv".split()) == 1
    assert message in capsys.readouterr().err


def test_a_second_file_says_nothing_of_the_times_beyond_its_own():
    rows = pd.DataFrame({"code": [1, 2, 3, 4] * 2, "year": np.repeat([2020, 2021], 4)})
    rows.assign(n=range(11, 19)).to_csv("in.csv", index=False)
    rows.assign(m=range(21, 29))[:-1].to_csv("other.csv", index=False)
    options = {"counts": ["n", "m"], "key": "code", "time": "year", "suppressed": "1-9"}
    found = bounds("in.csv", "other.csv", "areas.gpkg", forecast=1, **options)[0]
    assert_array_equal(found[7:], [[18, 1, NAN, 9]] + [[NAN] * 4] * 4)
