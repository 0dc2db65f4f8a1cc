"""Tables as people save them give the numbers of the clean one, or an error that says why."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxpck as pck
from jaxpck._cli.inputs import read_data
from jaxpck._cli.parser import build_parser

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
    return read_data(build_parser().parse_args(["fit", *map(str, paths), *flags.split()]))


def assert_clean(found):
    sites, data = found
    expected = np.array([[float(cell or "nan") for cell in row[2:]] for row in ROWS])
    assert_array_equal(np.column_stack([data.coords, data.counts, data.exposure]), expected)
    assert sites.tables.frame().iloc[:, :2].to_numpy().tolist() == [row[:2] for row in ROWS]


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
        (text().replace(",,950", ",<5,950"), "1 suppressed counts in 'cases'.*line 4 has '<5'"),
        (text().replace(",,950", ",*,950"), "1 suppressed"),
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
        ("x,y,cases,pop\n0.5,1,2,1.234\n3,4,5,950\n", "'pop' is ambiguous.*--decimal"),
    ],
)
def test_refused(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_the_flag_settles_an_ambiguous_number(tmp_path):
    content = "x;y;cases;pop\n0;1;2;1.234\n3;4;5;2.500\n"
    with pytest.raises(ValueError, match=r"line 2 has '1\.234'.*--decimal"):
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
    with pytest.raises(ValueError, match="--key"):
        read(tmp_path, text(), other, flags=flags)
    with pytest.warns(pck.JaxpckWarning) as caught:
        sites, data = read(tmp_path, text(), other, flags=flags + " --key code")
    assert_array_equal(data.counts[:, 1], [9, np.nan, 3, 7, 4])
    assert [str(w.message).split(": ")[-1] for w in caught] == [
        "line 3 has '05002'",
        "line 4 has '99999'",
    ]
    assert list(sites.tables.frame().columns) == [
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


def test_totals_are_noticed_beside_suppressed_counts(tmp_path):
    with pytest.warns(pck.JaxpckWarning) as caught:
        assert_clean(
            read(tmp_path, text().replace(",,950", ",<5,950") + "0,State,1,1,1392,2384605\n")
        )
    assert "totals: line 7" in str(caught[0].message)


def test_a_stray_quote_does_not_swallow_rows(tmp_path):
    with pytest.raises(ValueError, match="line 3: a quotation mark"):
        read(tmp_path, text().replace("Abe", '"Abe').replace("Ñ", '"Ñ"'))


def test_doubtful_readings_are_said(tmp_path):
    with pytest.warns(pck.JaxpckWarning, match="1 dashes in 'cases'"):
        assert_clean(read(tmp_path, text().replace(",,950", ",-,950")))
    with pytest.warns(pck.JaxpckWarning, match="three digits after its mark"):
        read(tmp_path, "x,y,cases,pop\n0.5,1,2,1.234\n3,4,5,9.500\n")
