"""One message, worded for Python and for the command line."""

import argparse
import ast
import os
import pickle
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxpck as pck
from jaxpck._cli.main import main
from jaxpck._cli.parser import build_parser
from jaxpck._cli.wording import for_command_line
from jaxpck._wording import Either, Message, Rows

PACKAGE = Path(pck.__file__).parent
(COMMANDS,) = (x for x in build_parser()._actions if isinstance(x, argparse._SubParsersAction))
FLAGS = {x.dest for parser in COMMANDS.choices.values() for x in parser._actions}
SITES = pd.DataFrame(np.random.default_rng(0).uniform(5, 9, (30, 2)), columns=["x", "y"])
SITES = SITES.assign(n=np.arange(30) % 9 + 5, pop=30)
PREDICT = "predict in.csv --counts n --exposure pop --out out.csv"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SITES.to_csv("in.csv", index=False)


@pytest.mark.parametrize(
    ("message", "python", "command_line"),
    [
        (Message("Pass `neighbors=16`."), "Pass neighbors=16.", "Pass --neighbors 16."),
        (
            Message("`fill_zeros=True` or `decimal=','`"),
            "fill_zeros=True or decimal=','",
            "--fill-zeros or --decimal ,",
        ),
        (
            Message("`max_distance`") + " of " + Message("`memory=`") * True,
            "max_distance of memory=",
            "--max-distance of memory=",
        ),
        (Message("see {}", Either("help()", "--help")), "see help()", "see --help"),
        (Message("out: {}", Rows([3, 8])), "out: row 3, 8", "out: row 3, 8 (counting from 0)"),
        (Message("{} of {!r}", "`bins=2` {}", "row 3"), *["`bins=2` {} of 'row 3'"] * 2),
    ],
)
def test_a_message_has_two_wordings_and_leaves_the_users_text_alone(message, python, command_line):
    error = pickle.loads(pickle.dumps(ValueError(message)))
    assert str(error) == python
    assert for_command_line(str(error), FLAGS) == command_line


def literal_texts():
    """Each sentence in the library, and whether it is the template of a `Message`."""
    for path in (x for x in PACKAGE.rglob("*.py") if "_cli" not in x.parts):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        skipped = {x.value for x in nodes if isinstance(x, ast.Expr)}
        eithers = (x for x in nodes if isinstance(x, ast.Call) and ast.unparse(x.func) == "Either")
        skipped |= {part for call in eithers for part in ast.walk(call)}
        for node in nodes:
            if isinstance(node, ast.Constant) and node not in skipped and " " in str(node.value):
                yield path, str(node.value)


def test_every_keyword_that_is_a_flag_is_marked_as_an_argument():
    only_in_python = "LMC.covariance", "a Grid takes", "_device_errors"
    for path, text in literal_texts():
        bare = re.findall(r"(?<![\w(])(\w+)=(?!=)", re.sub("`.*?`", "", text))
        assert not FLAGS & set(bare) or any(x in f"{path} {text}" for x in only_in_python), text


@pytest.mark.slow
def test_advice_can_be_typed(capsys):
    assert main(PREDICT.split()) == 0
    advice = re.search(r"100%: use (.*)\.$", capsys.readouterr().err, re.MULTILINE)[1]
    assert main(f"{PREDICT} {advice}".split()) == 0
    assert "among those examined" not in capsys.readouterr().err


def test_rows_of_unknown_position_are_left_out_of_a_file_and_named_in_python():
    rows = pd.concat([SITES, SITES[:2].assign(x=0, y=0)])
    rows.to_csv("in.csv", index=False)
    with pytest.warns(pck.JaxpckWarning, match=r"unknown position.*line 32, 33$"):
        assert len(pck.io.read("in.csv", counts="n", exposure="pop", crs=4326)) == 30
    with pytest.warns(pck.JaxpckWarning, match=r"at \(0, 0\).*row 30, 31$"):
        pck.Counts(rows[["x", "y"]], rows["n"], 30, crs=4326)
    assert len(pck.io.read("in.csv", counts="n", exposure="pop")) == 32
    pck.Counts(pck.Grid((-2.5, -2.5, 2.5, 2.5), (5, 5)).coords, np.ones(25), 30, crs=4326)


def test_a_stray_site_is_named_beside_a_saved_model(capsys):
    SITES.assign(x=SITES["x"].mask(SITES.index == 4, 900)).to_csv("in.csv", index=False)
    pck.io.save_model(pck.LMC([pck.Exponential(2.0)], [1e-3]), "m.json")
    assert main(f"{PREDICT} --model m.json".split()) == 0
    assert "Check their coordinates: line 6" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("command", ["check", PREDICT])
def test_a_platform_that_is_absent_gets_one_line(command):
    done = subprocess.run(
        [sys.executable, "-m", "jaxpck", *command.split()],
        env=os.environ | {"JAX_PLATFORMS": "cuda"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert "cannot start any device. JAX_PLATFORMS asks for" in done.stderr


def test_a_full_device_gets_the_remedies(monkeypatch, capsys):
    def full(*_, **__):
        raise jax.errors.JaxRuntimeError(
            "RESOURCE_EXHAUSTED: Out of memory while trying to allocate"
        )

    data = pck.Counts(SITES[["x", "y"]], SITES["n"], 900)
    fitted = pck.condition(pck.LMC([pck.Exponential(2.0)], [1e-3]), data)
    monkeypatch.setattr(jax, "block_until_ready", full)
    for cells in (3, 300):
        with pytest.raises(MemoryError, match="smaller memory=") as caught:
            fitted.predict(pck.Grid((5, 5, 9, 9), (cells, cells)), memory=1e6, tolerance=0)
        assert isinstance(caught.value, jax.errors.JaxRuntimeError)
    monkeypatch.setattr("jaxpck._cli.predict.obtain", full)
    assert main(PREDICT.split()) == 1
    assert "ran out of memory. Give --neighbors" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("fit in.csv --counts n --exposure pop --bins 1000000000", "--bins must be at most 10,000"),
        ("study --replicates 100000000000", "ask for fewer --replicates"),
        ("bayes in.csv --counts n --exposure pop --neighbors 3 --draws 10000000000", "or --draws"),
    ],
)
def test_an_absurd_size_is_refused_before_its_memory_is_taken(command, words, capsys):
    assert main(command.split()) == 1
    assert words in capsys.readouterr().err


def test_absurd_sizes_in_python():
    fitted = pck.condition(
        pck.LMC([pck.Exponential(2.0)], [1e-3]), pck.Counts(SITES[["x", "y"]], SITES["n"], 900)
    )
    with pytest.raises(MemoryError, match="use stream"):
        fitted.predict(pck.Grid((5, 5, 9, 9), (10**7, 10**7)))
    with pytest.raises(MemoryError, match="draws of 30 targets"):
        pck.simulate.conditional(jax.random.key(0), fitted, SITES[["x", "y"]], draws=10**12)
    with pytest.raises(MemoryError, match="replicates"):
        pck.simulate.bootstrap(jax.random.key(0), fitted, 10**12)


def test_advice_names_the_command_that_has_a_flag(capsys):
    SITES.astype({"n": str}).replace({"n": {"5": "suppressed"}}).to_csv("in.csv", index=False)
    main(["bayes", "in.csv", "--counts", "n", "--exposure", "pop"])
    said = capsys.readouterr().err
    assert "--suppressed 1-9 in jaxpck predict" in said
    assert "suppressed=" not in said
