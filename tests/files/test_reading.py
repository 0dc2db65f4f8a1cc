"""Tables as people save them give the numbers of the clean one, or an error that says why."""

import re
import zipfile
from dataclasses import fields

import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_array_equal

import jaxpck as pck
from jaxpck._cli.parser import build_parser
from jaxpck._core.basics.fills import is_fill
from jaxpck._core.covariates.design import Design
from jaxpck._io.columns import Columns

HEADER = ["code", "name", "x", "y", "cases", "pop"]
ROWS = [
    ["05001", "Medellín", "830.25", "-1183.5", "187", "2351077"],
    ["05002", "Abejorral", "849.255", "1133.75", "2", "20534"],
    ["08001", "Total Creek", "1.5", "2", "", "950"],
    ["08002", "Ñ", "3", "4", "1200", "12000"],
    ["08003", "E", "5", "7", "0", "44"],
]
FLAGS = "--coords x y --counts cases --exposure pop"


def text(delimiter=",", end="\n", header=HEADER, number=lambda cell: cell):
    lines = [header] + [row[:2] + [cell and number(cell) for cell in row[2:]] for row in ROWS]
    return end.join(delimiter.join(line) for line in lines) + end


def grouped(cell, thousands, decimal="."):
    return f"{float(cell):,.12g}".translate({ord(","): thousands, ord("."): decimal})


def read(tmp_path, *contents, flags=FLAGS):
    paths = [c if hasattr(c, "suffix") else tmp_path / f"t{i}.csv" for i, c in enumerate(contents)]
    for path, content in zip(paths, contents, strict=True):
        if path is not content:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
    given = vars(build_parser().parse_args(["fit", "any", *flags.split()]))
    table = pck.io.read(
        *paths, **{x.name: given[x.name] for x in fields(Columns) if x.name in given}
    )
    return table, table.data


def assert_clean(found):
    sites, data = found
    expected = np.array([[float(cell or "nan") for cell in row[2:]] for row in ROWS])
    assert_array_equal(np.column_stack([data.coords, data.counts, data.exposure]), expected)
    assert sites.frame.iloc[:, :2].to_numpy().tolist() == [row[:2] for row in ROWS]


SAME = {
    "clean": text(),
    "bom": text().encode("utf-8-sig"),
    "utf-16 tabs": text("\t", "\r\n").encode("utf-16"),
    "utf-16 without a mark": text().encode("utf-16-be"),
    "old mac": text(end="\r"),
    "decimal commas": text(";", number=lambda c: c.replace(".", ",")),
    "points for thousands": text(";", number=lambda c: grouped(c, ".", ",")),
    "commas for thousands": text(number=lambda c: f'"{grouped(c, ",")}"'),
    "spaces for thousands": text(";", number=lambda c: grouped(c, "\u202f", ",")),
    "sep line": "sep=|\n" + text("|"),
    "title": "Zika cases, 2016,,,,\n\n" + text(),
    "empty rows and columns": text(end=",,\n").replace("\n05002", "\n,,,\n\n05002"),
    "case and spaces": text(" , ", header=[name.upper() for name in HEADER]),
    "NA": text().replace(",,950", ",N/A,950"),
    "a title that names columns": "mapped,x,y,cases,pop\n" + text(),
    "minus sign": text().replace("-", "\u2212"),
}


@pytest.mark.parametrize("name", SAME)
def test_the_same_table(tmp_path, name):
    assert_clean(read(tmp_path, SAME[name]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text().encode("cp1252"), "Windows-1252"),
        (text() + ",Total,,,1389,2384605\n", "totals: line 7"),
        (text() + "0,Colombia,1,1,1389,2384605\n", "totals: line 7"),
        (text() + "Source: a ministry\n", "notes.*line 7"),
        (text().replace(",,950", ",*,950"), r"1 suppressed counts in 'cases'.*line 4 has '\*'"),
        (text().replace(",,950", ",#DIV/0!,950"), "1 spreadsheet errors in 'cases'.*line 4"),
        (text().replace(",,950", ",-9999,950"), "1 fill values in 'cases'.*line 4"),
        (text().replace(",,950", ",9.96921e36,950"), "1 fill values"),
        (text().replace("pop\n", "pop\n,,m,m,1,persons\n"), "units: line 2"),
        (text().replace("pop\n", "pop\nid,,,,[-],(people)\n"), "units: line 2"),
        (text() + '"---"\nQuery date: May 3, 2021\n2021\n"---"\n', "notes.*line 7, 8, 9, 10"),
    ],
)
def test_the_same_table_with_a_warning(tmp_path, content, message):
    with pytest.warns(pck.JaxpckWarning, match=message):
        assert_clean(read(tmp_path, content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        (b"\x00\x01\x02binary" * 9, "binary"),
        (text().replace("20534", "20,534"), "line 3: 7 cells under a header of 6"),
        (text().replace(",20534", ""), "line 3: 5 cells"),
        (text().replace("Abe", '"Abe'), "line 3"),
        (text().replace("187", "18 cases"), "line 2 has '18 cases'"),
        (text().replace("name", "cases"), "2 columns are named 'cases'"),
        (
            text().replace("cases", "deaths"),
            "no column 'cases'. The columns are: code, name, x, y, deaths",
        ),
        ("x,y,cases,pop\n0.5,1,2,1.234\n3,4,5,950\n", "'pop' is ambiguous.*decimal="),
    ],
)
def test_refused(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_the_flag_settles_an_ambiguous_number(tmp_path):
    content = "x;y;cases;pop\n0;1;2;1.234\n3;4;5;2.500\n"
    with pytest.raises(ValueError, match=r"line 2 has '1\.234'.*decimal="):
        read(tmp_path, content)
    assert read(tmp_path, content, flags=FLAGS + " --decimal ,")[1].exposure[0] == 1234
    assert read(tmp_path, content, flags=FLAGS + " --decimal .")[1].exposure[0] == 1.234


def test_a_workbook_with_a_cover_sheet_and_formatted_codes(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About these data"])
    sheet = book.create_sheet("data")
    for row in [["Zika"], [], HEADER] + [
        [int(r[0]), r[1], *(float(c) if c else None for c in r[2:])] for r in ROWS
    ]:
        sheet.append(row)
    for cell in sheet["A"]:
        cell.number_format = "00000"
    book.save(tmp_path / "t.xlsx")
    assert_clean(read(tmp_path, tmp_path / "t.xlsx"))


def test_parquet(tmp_path):
    frame = pd.DataFrame(ROWS, columns=HEADER).replace("", None)
    frame.astype(dict.fromkeys(HEADER[2:], float)).astype({"cases": "Int64"}).to_parquet(
        tmp_path / "t.parquet"
    )
    assert_clean(read(tmp_path, tmp_path / "t.parquet"))


@pytest.mark.parametrize("suffix", [".xlsx", ".parquet", ".gpkg", ".geojson", ".shp"])
def test_a_damaged_file_is_named(tmp_path, suffix):
    (path := tmp_path / f"t{suffix}").write_text("not what it claims")
    with pytest.raises(ValueError, match=f"t{suffix} cannot be read"):
        read(tmp_path, path)


def test_a_file_beyond_the_limit(tmp_path):
    with (path := tmp_path / "t.csv").open("wb") as file:
        file.truncate(1_500_000_000)
    with pytest.raises(ValueError, match="the limit is 1 GB"):
        read(tmp_path, path)


def test_tables_join_on_a_key_and_report_what_is_unmatched(tmp_path):
    other = "CODE;cases\n8002;7\n5001.0;9\n99999;1\n8001;3\n8003;4\n"
    flags = "--coords x y --counts t0.cases t1.cases --exposure pop"
    with pytest.raises(ValueError, match="key="):
        read(tmp_path, text(), other, flags=flags)
    with pytest.warns(pck.JaxpckWarning) as caught:
        sites, data = read(tmp_path, text(), other, flags=flags + " --key code")
    assert_array_equal(data.counts[:, 1], [9, np.nan, 3, 7, 4])
    assert [str(w.message).split(": ")[-1] for w in caught] == [
        "line 3 has '05002'",
        "line 4 has '99999'",
    ]
    assert list(sites.frame.columns) == [
        "code",
        "name",
        "x",
        "y",
        "t0.cases",
        "pop",
        "t1.cases",
    ]
    with pytest.raises(ValueError, match=r"Say which: t0\.cases, t1\.cases"):
        read(tmp_path, text(), other, flags=FLAGS + " --key code")
    with pytest.raises(ValueError, match="present and unique: line 2"):
        read(tmp_path, text(), other + "08002;1\n", flags=flags + " --key code")


def test_an_error_in_a_joined_file_names_that_files_line(tmp_path):
    other = "code,deaths\n08003,1\n08002,-7\n08001,1\n05002,1\n05001,1\n"
    with pytest.raises(ValueError, match=r"t1\.csv: column 'deaths' .* line 3 has -7"):
        read(tmp_path, text(), other, flags="--counts cases deaths --exposure pop")


def test_a_column_of_group_labels_marks_no_totals(tmp_path):
    assert_clean(read(tmp_path, text(end=",Total\n").replace("Total\n", "sex\n", 1)))


@pytest.mark.parametrize("mark", ["<5", "*"])
def test_totals_are_noticed_beside_suppressed_counts(tmp_path, mark):
    content = text().replace(",,950", f",{mark},950") + "0,State,1,1,1392,2384605\n"
    with pytest.warns(pck.JaxpckWarning) as caught:
        assert len(read(tmp_path, content)[0]) == len(ROWS)
    assert "totals: line 7" in str(caught[0].message)


def test_a_stray_quote_does_not_swallow_rows(tmp_path):
    with pytest.raises(ValueError, match="line 3: a quotation mark"):
        read(tmp_path, text().replace("Abe", '"Abe').replace("Ñ", '"Ñ"'))


def test_doubtful_readings_are_said(tmp_path):
    with pytest.warns(pck.JaxpckWarning, match="1 dashes in 'cases'"):
        assert_clean(read(tmp_path, text().replace(",,950", ",-,950")))
    with pytest.warns(pck.JaxpckWarning, match="three digits after its mark"):
        read(tmp_path, "x,y,cases,pop\n0.5,1,2,1.234\n3,4,5,9.500\n")


@pytest.mark.parametrize("unused", ["3", '"1,2"', "0.5", "Total", "a;b|c"])
def test_an_unused_column_decides_nothing(tmp_path, unused):
    content = f"x,y,r,pop,u;v|w\n0,1,12.345,900,{unused}\n3,4,2.500,950,{unused}\n5,4,7.125,800,3\n"
    with pytest.warns(pck.JaxpckWarning, match="commas separate the cells"):
        _, data = read(tmp_path, content, flags="--values r")
    assert_array_equal(data.values[:, 0], [12.345, 2.5, 7.125])
    with pytest.raises(ValueError, match="'r' is ambiguous"):
        read(tmp_path, content, flags="--counts pop --exposure r")


def test_what_a_publisher_withholds_is_unobserved(tmp_path):
    rows = ["0\t0\t5000\t20.0", "1\t0\t4000\tUnreliable", "2\t0\tSuppressed\t30.0"]
    content = "\n".join(["x\ty\tpop\tr", *rows, "3\t0\t1000\t50.0 (Unreliable)"])
    with pytest.warns(pck.JaxpckWarning, match="1 suppressed (rates|exposures)"):
        _, data = read(tmp_path, content, flags="--rates r --per 1000 --exposure pop")
    assert_array_equal(data.counts[:, 0], [100, np.nan, np.nan, 50])


@pytest.mark.parametrize("stored", ["", "0", "9"])
def test_formulas_are_read_by_their_stored_value_or_refused(tmp_path, stored):
    book = openpyxl.Workbook()
    for row in [["x", "y", "cases", "pop", "more"], [0, 0, 4, 90, 1], [1, 0, 5, 80, "=C2+C3"]]:
        book.active.append(row)
    book.save(tmp_path / "raw.xlsx")
    path = tmp_path / "t.xlsx"
    with zipfile.ZipFile(tmp_path / "raw.xlsx") as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            xml = re.sub(r"</f><v ?/?>(</v>)?", f"</f><v>{stored}</v>", old.read(name).decode())
            new.writestr(name, xml)
    assert_array_equal(read(tmp_path, path)[1].counts[:, 0], [4, 5])
    flags = "--counts more --exposure pop"
    if stored == "9":
        assert_array_equal(read(tmp_path, path, flags=flags)[1].counts[:, 0], [1, 9])
    else:
        with pytest.raises(ValueError, match=r"formulas with no stored value.*row 3 has '=C2\+C3'"):
            read(tmp_path, path, flags=flags)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "code", [-9999, -999, -999.9, -99.9, -32768, 65535, 1e20, -3.4e38, 9.97e36]
)
def test_fill_values_are_recognised(code, dtype):
    assert is_fill(np.array([-3, code, 0, 2500, np.nan], dtype)).tolist() == [0, 1, 0, 0, 0]


@pytest.mark.parametrize(
    "values", [[-1200, -999, -700], [-99, -98.5, -80], [9999, 4200, 50], [99, 1, 2], [3e22, 1e21]]
)
def test_values_among_their_like_are_not_fills(values):
    assert not is_fill(np.array(values)).any()


def test_a_code_beyond_negative_values_is_a_fill():
    assert is_fill(np.array([-6100, -9999, -20])).tolist() == [0, 1, 0]


def test_a_fill_value_is_no_coordinate(tmp_path):
    pd.DataFrame({"x": [1, -9999, 3], "y": 0, "v": 1.5}).to_parquet(path := tmp_path / "t.parquet")
    with pytest.warns(pck.JaxpckWarning, match="fill"), pytest.raises(ValueError, match="row 2"):
        read(tmp_path, path, flags="--values v")


@pytest.mark.parametrize("shape", [None, shapely.Polygon()])
def test_a_feature_without_a_shape_is_named(tmp_path, shape):
    shapes = [shapely.box(0, 0, 1, 1), shape]
    gpd.GeoDataFrame({"v": [1, 2]}, geometry=shapes, crs=32617).to_file(tmp_path / "t.gpkg")
    with pytest.raises(ValueError, match="missing or empty in feature 2"):
        read(tmp_path, tmp_path / "t.gpkg", flags="--values v")


def with_covariate(cells):
    return "x,y,cases,pop,c\n" + "".join(f"{i},0,3,90,{c}\n" for i, c in enumerate(cells))


COVARIATE = FLAGS + " --covariates c"


def test_words_for_missing_are_levels(tmp_path):
    cells = ["ND", "NA", "None", "-", "SD"] * 2
    assert read(tmp_path, with_covariate(cells), flags=COVARIATE)[0].covariates.c.tolist() == cells


def test_a_few_numbers_among_words_are_levels_at_the_targets_too(tmp_path):
    with pytest.warns(pck.JaxpckWarning, match="taken as 3 categories"):
        sites, _ = read(tmp_path, with_covariate(["1", "2", "3a"] * 3), flags=COVARIATE)
    (path := tmp_path / "at.csv").write_text(with_covariate([2, 1]))
    assert pck.io.read(path, like=sites).covariates.c.tolist() == ["2", "1"]


@pytest.mark.parametrize(
    "cells", [["1O", *range(30), "2O"], ["1O", 1, 2, 1, 2], ["NA", 1, 2, 3], ["", "a", "b"]]
)
def test_a_slip_makes_no_categories(tmp_path, cells):
    with pytest.raises(ValueError, match=r"column 'c' must .*: line 2 has"):
        read(tmp_path, with_covariate(cells), flags=COVARIATE)


def test_a_design_matches_columns_by_name_and_levels_by_value():
    sites = pd.DataFrame({"depth": [5, 7.5, 9], "zone": pd.Categorical([1, 2, 10])})
    design = Design.of("covariates", sites.astype({"depth": object}), 3)
    assert design.names == ("depth", "zone=2", "zone=10")
    targets = {"zone": [10.0, 1.0], "depth": [6, 8]}
    for form in (targets, pd.DataFrame(targets), pd.DataFrame(targets).to_records()):
        assert_array_equal(design.raw("covariates", form, (2,)), [[6, 0, 1], [8, 0, 0]])
    with pytest.raises(ValueError, match="several columns named 'depth'"):
        Design.of("covariates", sites[["depth", "depth"]], 3)


def test_a_design_refuses_fill_values():
    with pytest.raises(ValueError, match=r"fill value.*row 1 has -9999"):
        Design.of("covariates", [3.0, -9999, 4], 3)
    with pytest.raises(ValueError, match=r"fill value.*row 0 has -999"):
        Design.of("covariates", [3.0, 9, 4], 3).standardise("covariates", np.array([[-999.0]]))
    longitude = Design.of("covariates", [-101.0, -97], 2)
    assert longitude.standardise("covariates", np.array([[-99.0]])) == 0
