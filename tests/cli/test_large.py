"""What the command line does with more values than one matrix should take."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpck as pck
from jaxpck._cli.main import main

from ..times import cases

C = cases.case(1, 20, 60)
MODEL = pck.LMC(cases.model().structures, cases.SILLS[:, 1:, 1:])
ROUGH = pck.LMC([pck.SpaceTime(pck.Exponential(3.0), pck.Spherical(9.0))], [0.2])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "quick", "said", "neighbors"),
    [
        (MODEL, True, "Using all 1,200 values, by a Kalman filter", None),
        (MODEL, False, "distant ones as group means", pck.Nearest(16, far=True)),
        (ROUGH, True, "the 48 most correlated", 48),
    ],
)
def test_the_solver_for_many_values_in_time(
    model, quick, said, neighbors, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxpck._cli.modelling.MAX_GLOBAL", 1000)
    if not quick:
        monkeypatch.setattr("jaxpck._core.solvers.choice.Filterable.is_quick", False)
    rows = pd.DataFrame(C.points, columns=["x", "y", "t"]).assign(t=np.arange(60).repeat(20))
    rows.assign(cases=C.counts[:, 1], n=C.exposure).to_csv("in.csv", index=False)
    pck.io.save_model(model, "model.json")
    words = "predict in.csv --counts cases --exposure n --time t --model model.json --out out.csv"
    assert main(words.split()) == 0
    assert said in capsys.readouterr().out
    found, data = (
        pd.read_csv("out.csv"),
        pck.Counts(rows[["x", "y"]], C.counts[:, 1], C.exposure, time=rows["t"]),
    )
    expected = pck.cokrige(model, data, found[["x", "y"]], neighbors=neighbors, time=found["t"])
    assert_allclose(found[["mean", "variance"]].T, [expected.mean, expected.variance], 1e-7)
