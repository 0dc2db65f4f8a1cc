"""The verdict follows from the worst check, and says what to try."""

from dataclasses import replace

import pandas as pd
import pytest

import jaxpck as pck
from benchmarks.verdict import simulate, verdict
from jaxpck._cli.main import main
from jaxpck._core.checks.verdict import Grade
from jaxpck._io.mapping.validating import Validation
from tests.checks.test_scores import MODEL, sample


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "grade", "said"),
    [
        (None, Grade.PASSED, "predicts better than the overall mean"),
        ("zeros", Grade.FAILED, "--family"),
        ("overdispersion", Grade.FAILED, "--family negative_binomial"),
        ("blank", Grade.FAILED, "--suppressed"),
        ("suppressed", Grade.FAILED, "--suppressed"),
    ],
)
def test_each_fault_is_mostly_found_and_gets_its_advice(fault, grade, said):
    found = [verdict(seed, fault, 10) for seed in range(5)]
    assert sum(x.grade is grade and said in x.reasons for x in found) >= 3


@pytest.mark.parametrize(("score", "said"), [("msse", "is 105 where"), ("rmse", "its RMSE is")])
def test_one_bad_score_outweighs_all_the_good_ones(score, said):
    validation = Validation.of(pck.lognormal.condition(MODEL, pck.Counts(*sample())))
    assert validation.verdict().grade is Grade.PASSED
    own = replace(validation.own, scores=validation.own.scores | {score: 105.0})
    found = validation._replace(own=own).verdict()
    assert found.grade is Grade.FAILED
    assert said in found.reasons
    assert "predicts better" not in found.headline + found.reasons


@pytest.mark.slow
def test_validate_prints_the_verdict_and_takes_blocks_and_refit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = simulate(0, "suppressed", 10)
    rows = pd.DataFrame(data.coords, columns=["x", "y"])
    rows.assign(n=data.counts[:, 0], people=data.exposure[:, 0]).to_csv("in.csv", index=False)
    command = "validate in.csv --counts n --exposure people --method lognormal"
    assert main(f"{command} --out out.csv".split()) == 0
    said = " ".join(capsys.readouterr().out.split())
    assert "log score CRPS" in said
    assert "fails its checks" in said
    assert pd.read_csv("out.csv").pit.between(0, 1).all()
    assert main(f"{command} --blocks --refit".split()) == 0
    assert (
        "5-fold cross-validation of n in spatial blocks, with a new fit" in capsys.readouterr().out
    )
