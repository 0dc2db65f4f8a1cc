"""The package as a user meets it."""

import ast
import os
import re
import subprocess
import sys
import zipfile
from collections import Counter
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
SUBPACKAGES = (
    *("basics", "runtime", "calendars", "space", "rasters", "covariates", "data", "model"),
    *("neighborhoods", "variography"),
    *("results", "families", "solvers", "distant", "inference", "systems", "tiling"),
    *("methods", "sums", "checks", "papers", "fitting", "predictors"),
)


def clean_environment():
    return {
        name: value for name, value in os.environ.items() if not name.startswith(("XLA_", "JAX_"))
    }


def python(*args, cwd, **env):
    done = subprocess.run(
        [sys.executable, *args],
        cwd=cwd,
        env=clean_environment() | env,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_importing_changes_no_setting_and_loads_nothing_heavy(tmp_path):
    code = """
import sys, jax, equinox, optax
before = dict(jax.config.values)
import jaxpck
assert before == dict(jax.config.values)
assert not jax._src.xla_bridge.backends_are_initialized()
print([name for name in ("matplotlib", "pandas", "numpyro", "arviz") if name in sys.modules])
"""
    assert python("-c", code, cwd=tmp_path).strip() == "[]"


@pytest.mark.slow
def test_the_demo_runs_from_a_wheel(tmp_path):
    python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, cwd=ROOT)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path)
    assert str(tmp_path) in python("-c", "import jaxpck; print(jaxpck.__file__)", cwd=tmp_path)
    printed = python("-m", "jaxpck", "demo", "--out", "out", cwd=tmp_path)
    rmse = [
        float(x) for x in re.findall(r"^(?:overall mean|kriging|cokriging) +(\S+)", printed, re.M)
    ]
    assert len(rmse) == 3
    assert rmse[0] > rmse[1] > rmse[2]
    assert pd.read_csv(tmp_path / "out" / "predictions.csv")["mean"].between(0.5, 6).all()
    assert pd.read_csv(tmp_path / "out" / "nc_sids.csv")["SID74"].sum() == 667
    assert (tmp_path / "out" / "map.png").read_bytes().startswith(b"\x89PNG")
    assert any(Path(os.environ["XDG_CACHE_HOME"], "jaxpck", "compiled").glob("jaxpck-_maximise-*"))


LAYERS = [
    ["_atomic", "_device_errors", "_extras", "_limits", "_source", "_wording"],
    *([f"_core.{name}"] for name in SUBPACKAGES),
    ["simulate", "trend", "nonparametric"],
    ["areal"],
    ["lognormal", "bayes", "study"],
    ["_io", "io", "plot"],
    ["_cli"],
]
HEIGHT = {name: level for level, names in enumerate(LAYERS) for name in names}


def modules():
    for path in (ROOT / "jaxpck").glob("**/*.py"):
        yield path.relative_to(ROOT / "jaxpck").with_suffix("").parts, ast.parse(path.read_text())


def height(parts):
    """A name from the package's top may need any layer but the command line."""
    return HEIGHT.get(".".join(parts[: 1 + (parts[0] == "_core")]), HEIGHT["_cli"])


def test_imports_point_downward():
    for parts, tree in modules():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = parts[: -node.level] + tuple(filter(None, (node.module or "").split(".")))
                assert all(height((*base, x.name)) <= height(parts) for x in node.names), parts
            elif isinstance(node, ast.Import | ast.ImportFrom):
                assert not re.match(r"\w+ jaxpck", ast.unparse(node)), parts


def test_the_core_has_small_subpackages_and_the_manual_lists_them():
    core, manual = (
        ROOT / "jaxpck" / "_core",
        (ROOT / "docs" / "reference" / "architecture.md").read_text(),
    )
    assert {path.relative_to(core).parts[0] for path in core.glob("**/[!_]*.py")} == set(
        SUBPACKAGES
    )
    for name in SUBPACKAGES:
        assert len(list((core / name).glob("[!_]*.py"))) <= 10
        assert f"`{name}`" in manual


def test_no_module_uses_the_private_attributes_of_another():
    for parts, tree in modules():
        nodes = list(ast.walk(tree))
        own = {x.name for x in nodes if isinstance(x, ast.FunctionDef)}
        own |= {
            getattr(x, "id", None) or x.attr
            for x in nodes
            if isinstance(x, ast.Name | ast.Attribute) and isinstance(x.ctx, ast.Store)
        }
        used = {
            x.attr
            for x in nodes
            if isinstance(x, ast.Attribute) and re.match("_[a-z]", x.attr)
            if ast.unparse(x.value) not in ("self", "super()", "sys", "csv")
        }
        assert used <= own | {"_replace", "_asdict", "_fields"}, parts


def test_no_two_classes_share_a_name():
    names = Counter(
        x.name for _, tree in modules() for x in tree.body if isinstance(x, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []
