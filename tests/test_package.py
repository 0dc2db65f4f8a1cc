"""The package as a user meets it."""

import ast
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pandas as pd

from jaxpck._core.runtime import chunks

ROOT = Path(__file__).parents[1]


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


def test_the_demo_runs_from_a_wheel(tmp_path):
    python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, cwd=ROOT)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path)
    assert str(tmp_path) in python("-c", "import jaxpck; print(jaxpck.__file__)", cwd=tmp_path)
    printed = python("-m", "jaxpck", "demo", "--out", "out", cwd=tmp_path)
    rmse = [float(x) for x in re.findall(r"^(?:overall mean|Poisson \w+) +(\S+)", printed, re.M)]
    assert len(rmse) == 3
    assert rmse[0] > rmse[1] > rmse[2]
    assert pd.read_csv(tmp_path / "out" / "predictions.csv")["mean"].between(0.5, 6).all()
    assert (tmp_path / "out" / "map.png").read_bytes().startswith(b"\x89PNG")
    assert any(Path(os.environ["XDG_CACHE_HOME"], "jaxpck", "compiled").glob("jit__fit*"))


def test_imports_point_downward():
    layers = [
        ["_core", "_atomic", "_extras"],
        ["areal", "bayes", "lognormal", "nonparametric", "simulate", "study", "trend"],
        ["_io", "io", "plot"],
        ["_cli"],
    ]
    height = {name: level for level, names in enumerate(layers) for name in names}
    for path in (ROOT / "jaxpck").glob("**/*.py"):
        parts = path.relative_to(ROOT / "jaxpck").with_suffix("").parts
        if parts in [("__init__",), ("__main__",)]:
            continue
        imported = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                imported |= (
                    {node.module.split(".")[0]} if node.module else {a.name for a in node.names}
                )
            elif isinstance(node, ast.Import | ast.ImportFrom):
                assert not re.match(r"\w+ jaxpck", ast.unparse(node)), path
        # A name from the package's top may need any layer but the command line.
        assert all(height.get(name, 3) <= height[parts[0]] for name in imported), path


def test_an_unknown_compiler_option_is_seen():
    assert chunks._accepts(*chunks._WIDE.items())
    assert not chunks._accepts(("xla_cpu_no_such_option", 1))
