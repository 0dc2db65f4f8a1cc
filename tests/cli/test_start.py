"""The command line as a process: what it imports, and its cache of compiled code."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import jaxpck as pck
from jaxpck._cli import cache

PACKAGE = Path(pck.__file__).parent
PREDICT = "predict cases.csv --counts n --exposure people --model m.json --out risk.csv"
PROGRAM = """
import atexit, sys
from jaxpck._cli.main import console
atexit.register(lambda: print(*sys.modules))
sys.exit(console())
"""


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    Path("cases.csv").write_text("x,y,n,people\n0,0,5,900\n1,0,7,800\n0,1,9,950\n2,2,4,700\n")
    pck.io.save_model(pck.LMC([pck.Exponential(2.0)], [1e-5]), "m.json")


def start(command):
    env = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "TF_"))}
    return subprocess.Popen(
        [sys.executable, "-c", PROGRAM, *command.split()],
        env=env | {"PYTHONPATH": str(PACKAGE.parent)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    """The exit code, the error stream, and the modules that were imported."""
    out, err = process.communicate(timeout=200)
    return process.returncode, err, set(out.splitlines()[-1].split())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "code", "message", "also_without"),
    [
        ("predict --help", 0, "", "numpy"),
        (f"{PREDICT} --colour red", 2, "unrecognized", "numpy"),
        (f"{PREDICT} --method kernel --block 1", 1, "does not go with block means", "pandas"),
        (f"{PREDICT} --at none.csv", 1, "none.csv: No such file", "pandas"),
        (f"{PREDICT} --covariates age", 1, "no column 'age'", "scipy"),
        ("fit cases.csv --counts m --exposure people", 1, "no column 'm'", "scipy"),
        ("bayes cases.csv --counts n m --exposure people", 1, "no column 'm'", "scipy"),
    ],
)
def test_mistakes_are_answered_before_jax_is_imported(command, code, message, also_without):
    found, err, modules = finish(start(command))
    assert found == code and message in err
    assert "argparse" in modules and not modules & {"jax", also_without}


def test_the_package_lists_its_names_and_refuses_others():
    assert set(pck.__all__) <= set(dir(pck)) and "write" in dir(pck.io)
    assert not hasattr(pck, "Count") and not hasattr(pck.io, "load")


def test_the_command_line_uses_no_private_part_of_the_library():
    for path in (PACKAGE / "_cli").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            for name in node.names if isinstance(node, ast.ImportFrom) and node.level == 2 else ():
                top, *inner = [*filter(None, (node.module or "").split(".")), name.name]
                assert top != "_core", path
                if top not in ("_io", "plot"):
                    assert all(part[0] != "_" or part == "_paper" for part in inner), path


@pytest.mark.skipif(sys.platform != "linux", reason="the cache's place is Linux's")
@pytest.mark.slow
def test_a_shared_damaged_or_unwritable_cache_costs_only_time():
    folder = Path("cache/jaxpck/compiled")
    both = [start(PREDICT), start(f"{PREDICT} --out other.csv")]
    for code, err, modules in map(finish, both):
        assert (code, err) == (0, "")
        unused = {"matplotlib", "geopandas", "scipy.stats", "jaxpck.bayes", "jaxpck.areal"}
        assert not modules & unused
    expected = Path("other.csv").read_text()
    data = pck.io.read("cases.csv", counts="n", exposure="people").data
    mean = pck.cokrige(pck.io.load_model("m.json"), data, data.coords).mean
    assert pd.read_csv("other.csv")["mean"].tolist() == pytest.approx(mean.tolist(), rel=1e-12)
    blocked, *entries = sorted(folder.iterdir())
    for entry in entries:
        entry.write_bytes(b"damaged")
    blocked.unlink()
    blocked.symlink_to("nowhere/entry")  # which not even the superuser can write
    assert finish(start(PREDICT))[:2] == (0, "")
    assert Path("risk.csv").read_text() == expected
    entries = [x for x in entries if "unread" not in x.name]
    assert entries and all(not x.exists() or x.read_bytes() != b"damaged" for x in entries)
    for entry in folder.iterdir():
        entry.unlink()
    folder.chmod(0o500)
    assert finish(start(PREDICT))[:2] == (0, "")
    assert Path("risk.csv").read_text() == expected


def test_the_cache_is_trimmed_to_its_newest_entries(monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(cache, "user_cache_path", lambda *_, **__: Path("cache"))
    monkeypatch.setattr(cache, "MAX_BYTES", 250)
    with cache.keeping_compilations():
        folder = Path(os.environ["JAX_COMPILATION_CACHE_DIR"])
        for name, used in {"a": 3, "b": 1, "c": 4, "d": 2}.items():
            (folder / name).write_bytes(bytes(100))
            os.utime(folder / name, (used, 0))
    assert sorted(path.name for path in folder.iterdir()) == ["a", "c"]
