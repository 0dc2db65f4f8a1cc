from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpck as pck
from jaxpck._cli.demo import DATA
from jaxpck._cli.main import main
from jaxpck._io.mapping.extent import grid_over

FLAGS = "--coords x y --counts SID74 SID79 --exposure BIR74 BIR79"


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.read_csv(DATA / "nc_sids.csv").assign(code=[f"{i:05d}" for i in range(100)])
    table.to_csv("cases.csv", index=False)
    return table


def library(table, joint=None):
    return pck.fit(
        pck.Counts(table[["x", "y"]], table[["SID74", "SID79"]], table[["BIR74", "BIR79"]], joint)
    )


def predict(extra=""):
    return main(f"predict cases.csv {FLAGS} --out risk.csv {extra}".split())


def test_smooths_its_own_sites(table):
    assert predict("--per 1000") == 0
    out, expected = (
        pd.read_csv("risk.csv", dtype={"code": str}),
        library(table).predict(table[["x", "y"]]),
    )
    pd.testing.assert_frame_equal(out[table.columns], table)
    assert list(out.columns[-4:]) == ["mean", "variance", "lower", "upper"]
    assert_allclose(out["mean"], 1e3 * expected.mean)
    assert_allclose(out["variance"], 1e6 * expected.variance)
    step = 1.959964 * np.sqrt(out["variance"])
    assert_allclose(out["upper"], out["mean"] + step, rtol=1e-6)
    assert_allclose(out["lower"], np.maximum(out["mean"] - step, 0), atol=1e-6)


def test_at_other_sites_with_joint_counts(table):
    both = np.minimum(table.SID74, table.SID79) // 4
    table.assign(both=both).to_csv("cases.csv", index=False)
    sites = pd.DataFrame(
        {"name": ["=cmd()", "-3"], "X": [0, 100], "y": [3950, 3900], "mean": [1, 2]}
    )
    sites.to_csv("sites.csv", index=False)
    assert predict("--at sites.csv --joint both") == 0
    out = pd.read_csv("risk.csv")
    assert_allclose(out["mean"], library(table, both).predict(sites[["X", "y"]]).mean)
    assert out["name"].tolist() == ["'=cmd()", "-3"]
    assert out["mean_input"].tolist() == [1, 2]


def test_on_a_grid(table):
    assert predict("--resolution 50") == 0
    out = pd.read_csv("risk.csv")
    assert out.iloc[0, :2].tolist() == [-325, 4075]
    assert len(out) == 16 * 7
    assert_allclose(out["mean"], library(table).predict(out[["x", "y"]]).mean)


@pytest.mark.parametrize(
    ("change", "extra", "message"),
    [
        ({"SID74": -1}, "", "column 'SID74' must be finite and not negative: line 5 has -1"),
        ({"BIR79": ""}, "", "column 'BIR79' must be finite and not negative: line 5 has no value"),
        ({"y": "north"}, "", "column 'y' must hold numbers"),
        ({"y": ""}, "", "column 'y' must be finite: line 5"),
        ({}, "--joint SID79", "column 'SID79' must not exceed the count of 'SID74'"),
        ({}, "--joint both", "no column 'both'. The columns are: county, x, y"),
        ({}, "--resolution 0.0001", "the limit is"),
        ({}, "--at nowhere.csv", "nowhere.csv: No such file"),
        ({}, "--out cases.csv", "is an input file"),
        ({}, "--out no/risk.csv", "does not exist"),
    ],
)
def test_errors_name_the_cause_and_keep_the_old_output(
    table, tmp_path, capsys, change, extra, message
):
    table = table.astype(object)
    for column, value in change.items():
        table.loc[3, column] = value
    table.to_csv("cases.csv", index=False)
    (tmp_path / "risk.csv").write_text("old")
    assert predict(extra) == 1
    assert message in capsys.readouterr().err
    assert (tmp_path / "risk.csv").read_text() == "old"


def test_an_interrupted_write_keeps_the_old_output(table, tmp_path, monkeypatch):
    def interrupt(self, file, **_):
        file.write("half")
        raise KeyboardInterrupt

    (tmp_path / "risk.csv").write_text("old")
    monkeypatch.setattr(pd.DataFrame, "to_csv", interrupt)
    assert predict() == 130
    assert (tmp_path / "risk.csv").read_text() == "old"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cases.csv", "risk.csv"]


@pytest.mark.slow
def test_neighbors_are_used_when_asked_for_or_needed(table, monkeypatch, capsys):
    fitted = library(table)
    monkeypatch.setattr("jaxpck._cli.modelling.MAX_GLOBAL", 199)
    assert predict("--resolution 5") == 0
    assert "too many" not in capsys.readouterr().out
    monkeypatch.setattr("jaxpck._cli.modelling.MAX_TILED", 199)
    for flag, neighbors in [("--neighbors 8", 8), ("", pck.Nearest(16, far=True))]:
        assert predict(f"--resolution 5 {flag}") == 0
        assert ("distant ones as group means" in capsys.readouterr().out) == (not flag)
        grid = grid_over(table[["x", "y"]].to_numpy(), 5)
        expected = pck.cokrige(fitted.model, fitted.data, grid, neighbors=neighbors)
        assert_allclose(pd.read_csv("risk.csv")["mean"], expected.mean.ravel())


def test_the_variogram_is_in_the_units_of_per(table):
    assert main(f"variogram cases.csv {FLAGS} --per 1000 --out v.csv".split()) == 0
    expected = pck.variogram(library(table).data).to_frame()["gamma"]
    assert_allclose(pd.read_csv("v.csv")["gamma"], 1e6 * expected)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("--family poisson", "--family needs"),
        ("--likelihood gaussian", "--likelihood needs"),
        ("--bandwidth 5", "does not go with --method poisson"),
        ("--model m.json --anisotropic", "m.json is isotropic"),
    ],
)
def test_a_flag_with_no_effect_is_refused(table, capsys, extra, message):
    pck.io.save_model(pck.LMC([pck.Exponential(50.0)], [1e-6 * np.eye(2)]), "m.json")
    assert predict(extra) == 1
    assert message in capsys.readouterr().err


def test_one_outbreak_that_decides_the_variogram_is_named(table, capsys):
    assert predict() == 0
    assert "of the variation" not in capsys.readouterr().err
    table.loc[4, "SID74"] = 90
    table.to_csv("cases.csv", index=False)
    assert predict() == 0
    assert (
        f"line 6, with a count of 90 over an exposure of {table.BIR74[4]:,}"
        in capsys.readouterr().err
    )


def test_measurements_are_not_per_anything(table, capsys):
    assert main(["variogram", "cases.csv", "--values", "SID74", "--per", "1000"]) == 1
    assert "--per goes with --counts" in capsys.readouterr().err


def test_targets_in_other_units_are_warned_of(table, capsys):
    table[["x", "y"]].mul(1000).to_csv("metres.csv", index=False)
    assert predict("--at metres.csv") == 0
    assert "far from all the sites" in capsys.readouterr().err
    with pytest.warns(pck.JaxpckWarning, match="far from all the sites"):
        library(table).predict(pck.Grid((-84, 34, -75, 37), (10, 10)))


@pytest.mark.slow
def test_the_report_maps_what_the_output_holds(table, monkeypatch):
    drawn = []
    monkeypatch.setattr(pck.plot, "uncertainty", lambda found, *_, **__: drawn.append(found))
    Path("west.csv").write_text("x,y\n-400,3000\n0,3000\n0,5000\n-400,5000\n")
    assert predict("--block 60 --mask west.csv --report r.html") == 0
    assert_allclose(drawn[0].variance, pd.read_csv("risk.csv")["variance"])


def test_bins_beside_a_saved_model_are_warned_of(table, capsys):
    pck.io.save_model(library(table).model, "m.json")
    assert predict("--model m.json --max-distance 90") == 0
    assert "no variogram is fitted" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("extra", "message"),
    [("--max-distance 0.001", "Raise --max-distance"), ("--bins 0", "--bins must be")],
)
def test_the_library_s_errors_name_flags(table, capsys, extra, message):
    assert predict(extra) == 1
    assert message in capsys.readouterr().err


def printed(out, *terms):
    out = out.partition("Estimates")[0]
    rows = {line.split()[0]: line.split()[1:] for line in out.splitlines() if line.strip()}
    return np.array([rows[term] for term in terms], float)


@pytest.mark.slow
def test_fit_prints_the_drift(table, capsys, monkeypatch):
    z = np.log(table.BIR74)
    table.assign(z=z).to_csv("cases.csv", index=False)
    command = "fit cases.csv --values z --covariates y --out m.json"
    assert main(command.split()) == 0
    model, xy = pck.io.load_model("m.json"), table[["x", "y"]].to_numpy()
    apart = np.linalg.norm(xy[:, None] - xy, axis=2)
    nugget, sill = np.ravel(model.sills)
    covariance = nugget * np.eye(100) + sill * np.exp(-apart / float(model.structures[1].scale))
    columns = np.column_stack([np.ones(100), table.y])
    weighted = np.linalg.solve(covariance, columns).T
    expected = np.linalg.solve(weighted @ columns, weighted @ z)
    assert_allclose(printed(capsys.readouterr().out, "intercept", "y")[:, 0], expected, rtol=1e-3)
    monkeypatch.setattr("jaxpck._cli.modelling.MAX_GLOBAL", 99)
    assert main(command.split()) == 0
    found = printed(capsys.readouterr().out, "y", "intercept")[:, 0]
    assert_allclose(found, expected[::-1], rtol=1e-3)


@pytest.mark.slow
def test_fit_prints_the_mean_log_risk(table, capsys):
    flags = "--counts SID74 --exposure BIR74 --covariates y --method lognormal"
    assert main(["fit", "cases.csv", *flags.split()]) == 0
    data = pck.Counts(table[["x", "y"]], table.SID74, table.BIR74)
    expected = pck.lognormal.fit(data, covariates=table.y).coefficients
    assert_allclose(printed(capsys.readouterr().out, "intercept", "y").T, expected, rtol=1e-3)


@pytest.mark.slow
def test_the_switch_to_neighbors_counts_places(table, monkeypatch, capsys):
    pd.concat([table.assign(year=0), table.assign(year=1)]).to_csv("cases.csv", index=False)
    pck.io.save_model(pck.LMC([pck.Exponential(50.0)], [1.0]), "m.json")
    monkeypatch.setattr("jaxpck._cli.modelling.MAX_GLOBAL", 150)
    command = "predict cases.csv --model m.json --out risk.csv"
    for flags, switched in [
        ("--counts SID74 --exposure BIR74 --covariates year", False),
        ("--counts SID74 --exposure BIR74 --covariates year --method lognormal", True),
        ("--values SID74 --error-variance BIR74 --covariates year", True),
    ]:
        assert main(f"{command} {flags}".split()) == 0
        out = capsys.readouterr().out
        assert "200 rows at 100 places" in out
        assert ("200 values, from 200 rows at 100 places, are too many" in out) == switched


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("--family binomial --support polygons", "binomial family does not go with a support"),
        ("--method kernel --anisotropic", "kernel method does not go with anisotropy"),
        ("--covariates y --block 3", "trend method does not go with block means"),
        ("--support polygons --block 3", "give the blocks as polygons to --at"),
        ("--support polygons --covariates y --likelihood gaussian", "no --model or --support"),
    ],
)
def test_combinations_are_refused_before_any_file_is_read(capsys, extra, message):
    assert main(f"predict absent.csv {FLAGS} --out risk.csv {extra}".split()) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("--encoding elvish", "--encoding elvish is not known"),
        ("--categorical y", "--categorical y must also be among --covariates"),
        ("--support-population n", "--support-population needs --support"),
        ("--error-variance y", "--counts needs --exposure, and takes no --error-variance"),
    ],
)
def test_the_reader_s_errors_name_flags(table, capsys, extra, message):
    assert predict(extra) == 1
    assert message in capsys.readouterr().err


def test_block_means_of_the_log_gaussian_method(table):
    model = pck.LMC([pck.Exponential(50.0)], [0.1 * np.eye(2)], logarithmic=True)
    pck.io.save_model(model, "m.json")
    assert predict("--model m.json --block 30") == 0
    data = pck.Counts(table[["x", "y"]], table[["SID74", "SID79"]], table[["BIR74", "BIR79"]])
    expected = pck.lognormal.condition(model, data).predict(data.coords, block=30)
    assert_allclose(pd.read_csv("risk.csv")["variance"], expected.variance)
