"""A table with totals among its rows gives the numbers of the table without them."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal

import jaxpck as pck
from jaxpck._cli import bayes
from jaxpck._cli.option_checks import checked_options
from jaxpck._cli.parser import build_parser
from jaxpck._io.joining.join import Tables
from jaxpck._io.reading.sites import find_sites
from jaxpck._io.sheets.open_sheet import ReadOptions, read_sheet

AGES = {"0-19": 0.002, "20-39": 0.004, "40-64": 0.01, "65+": 0.03}
SUMMED = ["a", "b", "pop"]


def long_table(seed=0, areas=12, sexes=("F",)):
    rng = np.random.default_rng(seed)
    rows = [
        (f"k{k}", k % 4 + 0.5, k // 4 + 0.5, age, sex, *rng.poisson([n * r, 2 * n * r]), n)
        for k in range(areas)
        for age, r in AGES.items()
        for sex in sexes
        for n in [rng.integers(800, 9000)]
    ]
    return pd.DataFrame(rows, columns=["id", "x", "y", "age", "sex", *SUMMED])


def total(table, **labels):
    by = [c for c in ("id", "x", "y", "age", "sex") if c not in labels]
    sums = table.assign(one=1).groupby([*by, "one"], as_index=False)[SUMMED].sum()
    return sums.drop(columns="one").assign(**labels)


def with_totals(table, *extra):
    both = pd.concat([table.assign(data=True), *(e.assign(data=False) for e in extra)])
    both = both.sample(frac=1, random_state=1).reset_index(drop=True)
    return both.drop(columns="data"), both["data"].to_numpy()


def kept(tmp_path, table, roles=None):
    """Which rows of the table the reader keeps."""
    table.to_csv(path := tmp_path / "t.csv", index=False)
    roles = roles or {"a": "count", "b": "count", "pop": "exposure"}
    sites = find_sites(Tables([read_sheet(path, ReadOptions(["x", "y"]))]), ["x", "y"], None, roles)
    return np.isin(np.arange(len(table)) + 2, sites.tables.base.frame.index)


def assert_found(tmp_path, table, data, *words, roles=None):
    with pytest.warns(pck.JaxpckWarning) as caught:
        assert_array_equal(kept(tmp_path, table, roles), data)
    assert all(word in " ".join(str(w.message) for w in caught) for word in words)


@pytest.mark.parametrize("seed", range(3))
def test_totals_and_subtotals_under_any_name(tmp_path, seed):
    table = long_table(seed)
    young = total(table[table.age < "4"], age="0-39")
    assert_found(tmp_path, *with_totals(table, young, total(table, age="99")), "'0-39'", "'99'")


def test_crossed_strata_and_a_state_with_all_of_them(tmp_path):
    table = long_table(sexes="FM")
    extra = [total(table, age="T"), total(table, sex="P"), total(table, age="T", sex="P")]
    state = total(pd.concat([table, *extra]), id="state", x=9.5, y=9.5)
    assert_found(tmp_path, *with_totals(table, *extra, state), "age 'T'", "sex 'P'")


@pytest.mark.parametrize(
    "change", ["suppressed", "absent", "rounded", "unlabelled", "few", "rates"]
)
def test_totals_that_are_harder_to_see(tmp_path, change):
    table = long_table(areas=20)
    sums = total(table, age="any")
    table, data = with_totals(table, sums.head(5) if change == "few" else sums)
    small = (table.a < 10).to_numpy()
    if change == "suppressed":
        table["a"] = table.a.astype(str).mask(small, "<10")
    if change == "absent":
        table, data = table[~small], data[~small]
    if change == "rounded":
        table["pop"] = table["pop"].round(-2)
    if change == "unlabelled":
        table = table.drop(columns=["age", "sex"])
    roles = {"a": "rate", "pop": "exposure"} if change == "rates" else None
    assert_found(tmp_path, table, data, "totals", roles=roles)


@pytest.mark.parametrize("change", ["exact", "suppressed", "rounded"])
def test_a_grand_total_in_the_middle(tmp_path, change):
    table = total(long_table(areas=20), age="", sex="")
    table, data = with_totals(table, total(table, id="state", x=1.0, y=1.0))
    if change == "suppressed":
        table.loc[np.flatnonzero(data)[:2], SUMMED] = np.nan
    if change == "rounded":
        table["pop"] = table["pop"].round(-3)
    assert_found(tmp_path, table, data, f"totals: line {np.flatnonzero(~data)[0] + 2}")


@pytest.mark.parametrize("step", [1, -1])
def test_regions_beside_their_areas(tmp_path, step):
    table = total(long_table(), age="", sex="")
    runs = [table[:3], table[3:8], table[8:]]
    parts = [p for i, run in enumerate(runs) for p in (run, total(run, id="r", x=i, y=-1.0))]
    table = pd.concat([*parts, total(table, id="r", x=7.0, y=-1.0)])[::step]
    assert_found(tmp_path, table, (table.id != "r").to_numpy(), "totals")


@pytest.mark.parametrize("seed", range(10))
def test_data_that_only_look_like_totals_are_kept(tmp_path, seed):
    rng = np.random.default_rng(seed)
    table = long_table(seed, areas=60).query("age != '0-19'").reset_index(drop=True)
    chance = table.copy()
    chance.loc[2, SUMMED] = chance.loc[:1, SUMMED].sum()
    shares = np.outer(rng.integers(100, 9000, 60), [0.2, 0.3, 0.5]).round().ravel()
    for case in [
        chance,
        pd.concat([table, table]),
        table.assign(pop=shares, a=rng.poisson(shares / 500), b=rng.poisson(shares / 5000)),
        table.assign(pop=1000, a=rng.poisson(0.3, 180), b=rng.poisson(1, 180)),
        table.assign(note=["Total"] + [""] * 178 + ["sum"]),
    ]:
        assert kept(tmp_path, case).all()


def test_expected_counts_leave_out_a_summed_stratum():
    cube = long_table()[SUMMED].to_numpy(float).reshape(12, 4, 3)
    rates = cube[..., :2].sum(axis=0) / cube[..., 2:].sum(axis=0)
    more = np.insert(cube, 1, cube.sum(axis=1), axis=1)
    with pytest.warns(pck.JaxpckWarning, match=r"stratum 1 is the sum of the strata \[0, 2, 3, 4"):
        found = pck.bayes.expected_counts(more[..., :2], more[..., 2])
    assert_allclose(found, cube[..., 2] @ rates)


def areas(tmp_path, table, flags, *others, model=1):
    if isinstance(table, gpd.GeoDataFrame):
        table.to_file(path := tmp_path / "t.gpkg")
    else:
        table.to_csv(path := tmp_path / "t.csv", index=False)
    words = ["bayes", str(path), *others, "--counts", "a", "b", *flags.split()]
    found = build_parser().parse_args([*words, "--models", str(model)])
    return bayes.read_input(checked_options(vars(found)))[2:]


def test_strata_are_standardised_without_their_totals(tmp_path):
    table = long_table(sexes="FM")
    both = pd.concat([table, total(table, age="NA"), total(table, sex="-")])
    with pytest.warns(pck.JaxpckWarning):
        observed, expected = areas(tmp_path, both, "--exposure pop --key id --strata age")
    cube = table[SUMMED].to_numpy().reshape(12, 4, 2, 3).sum(axis=2)
    assert_array_equal(observed, cube[..., :2].sum(axis=1))
    assert_allclose(
        expected, cube[..., 2] @ (cube[..., :2].sum(axis=0) / cube[..., 2:].sum(axis=0))
    )


@pytest.mark.parametrize("by", ["key", "point", "polygon", "join", "expected"])
def test_rows_of_one_area_are_summed(tmp_path, by):
    table = long_table()
    cube = table[SUMMED].to_numpy().reshape(12, 4, 3).sum(axis=1)
    due = cube[:, 2:] * cube[:, :2].sum(axis=0) / cube[:, 2].sum()
    flags, others = "--exposure pop" + " --key id" * (by in ("key", "join")), []
    if by == "polygon":
        boxes = shapely.box(table.x, table.y, table.x + 1, table.y + 1)
        table = gpd.GeoDataFrame(table.drop(columns=["x", "y"]), geometry=boxes, crs=32617)
    if by == "join":
        table[["id", "x", "y"]].drop_duplicates().to_csv(tmp_path / "xy.csv", index=False)
        table, others = table.drop(columns=["x", "y"]), [str(tmp_path / "xy.csv")]
    if by == "expected":
        table, flags, due = table.assign(e=2.5, f=4.0), "--expected e f", [[10, 16]] * 12
    with pytest.warns(pck.JaxpckWarning, match="48 rows are of 12 areas"):
        observed, expected = areas(tmp_path, table, flags, *others, model=4)
    assert_array_equal(observed, cube[:, :2])
    assert_allclose(expected, due)


def test_a_count_may_be_called_self(tmp_path):
    table = long_table().rename(columns={"b": "self"})
    observed, _ = areas(tmp_path, table, "--counts a self --exposure pop --key id --strata age")
    assert_array_equal(observed[:, 1], table["self"].to_numpy().reshape(12, 4).sum(axis=1))


def test_what_cannot_be_made_into_areas_is_refused(tmp_path):
    table = long_table()
    with pytest.raises(ValueError, match=r"same place: line 2, 3.*--key"):
        areas(tmp_path, table.assign(id=range(48)), "--exposure pop --key id", model=4)
    with pytest.raises(ValueError, match="'id' is empty in line 3"):
        areas(tmp_path, table.assign(id=table.id.mask(table.index == 1)), "--exposure pop --key id")
    undivided = pd.concat([table[4:], total(table[:4], age="all")])
    with pytest.raises(ValueError, match=r"cannot be standardised.*line 46 has 'all'"):
        areas(tmp_path, undivided, "--exposure pop --key id --strata age")
