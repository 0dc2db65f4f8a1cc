"""The package as a user meets it."""

import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import jaxpck as pck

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


def test_public_names():
    expected = """
    LMC Cokriger Counts CrossValidation Exponential FitResult Gaussian Grid JaxpckError
    JaxpckWarning Matern Measurements Nearest Nugget PoweredExponential Prediction Spherical
    Status Structure Variogram areal bayes cokrige condition fit fit_lmc io lognormal nonparametric
    plot simulate study trend variogram
    """
    assert pck.__all__ == expected.split()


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


@pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
def test_the_readme_example():
    scope = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1], scope)
    grid, mean = scope["grid"], scope["prediction"].mean
    assert abs(mean.ravel() - scope["risk"](grid.coords)).mean() < 0.25 * mean.mean()


def test_imports_point_downward():
    layers = [
        ["_core", "_atomic", "_extras"],
        ["areal", "bayes", "lognormal", "nonparametric", "simulate", "study", "trend"],
        ["_io", "io", "plot"],
        ["_cli"],
    ]
    height = {name: level for level, names in enumerate(layers) for name in names}
    for path in (ROOT / "jaxpck").glob("*/*.py"):
        imported = re.findall(r"^\s*from \.\.(\w+)", path.read_text(), re.M)
        assert all(height[name] <= height[path.parent.name] for name in imported), path


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text()
    for name in pck.__all__:
        inner = getattr(getattr(pck, name), "__all__", None)
        for public in [name] if inner is None else [f"{name}.{x}" for x in inner]:
            assert re.search(rf"`{re.escape(public)}[`(]", text), public


def test_links_in_the_docs_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
                slugs = [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
                assert anchor in slugs, (page, anchor)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
def test_the_tutorial():
    from matplotlib import pyplot

    scope, text = {}, (ROOT / "docs" / "tutorial.md").read_text()
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)), scope)
    pyplot.close("all")
    truth = scope["truth"](scope["grid"].coords)
    assert ((scope["lower"].ravel() < truth) & (truth < scope["upper"].ravel())).mean() > 0.9
