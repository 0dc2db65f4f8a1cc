"""The manual is whole, and what it shows runs."""

import re
import shlex
from pathlib import Path

import geopandas
import jax
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely

import jaxpck as pck
from jaxpck._cli.main import main

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")


def test_the_readme_example():
    scope = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1], scope)
    grid, mean = scope["grid"], scope["prediction"].mean
    assert abs(mean.ravel() - scope["risk"](grid.coords)).mean() < 0.25 * mean.mean()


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
def test_the_tutorial():
    from matplotlib import pyplot

    scope, text = {}, (ROOT / "docs" / "tutorial.md").read_text()
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)), scope)
    pyplot.close("all")
    truth = scope["truth"](scope["grid"].coords)
    assert ((scope["lower"].ravel() < truth) & (truth < scope["upper"].ravel())).mean() > 0.9


def snippets(language):
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]:
        for code in re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S):
            yield page.stem, code


def region():
    """64 squares of 4 km, with four homes in each, and a risk that rises to the east."""
    rng, bounds = np.random.default_rng(0), (1e6, 1e6, 1.032e6, 1.032e6)
    coords, homes = (pck.Grid(bounds, (n, n)).coords for n in (8, 16))
    shapes = shapely.box(*(coords - 2000).T, *(coords + 2000).T)
    population = rng.integers(5000, 50_000, 64)
    risk = 0.001 * np.exp((coords[:, :1] - 1.016e6) / 20_000 + rng.normal(0, 0.1, (64, 2)))
    cases = rng.poisson(population[:, None] * risk)
    columns = {"code": np.arange(64), "x": coords[:, 0], "y": coords[:, 1], "zika": cases[:, 0]}
    columns |= {"dengue": cases[:, 1], "both": cases.min(axis=1) // 5, "population": population}
    columns |= {"poverty": rng.random(64), "region": ["north"] * 32 + ["south"] * 32}
    return geopandas.GeoDataFrame(columns, geometry=shapes, crs=3116), homes


def assert_is_the_regions(risk):
    assert np.nanmean(risk) / 0.0011 == pytest.approx(1, abs=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("page", "code"),
    [
        pytest.param(page, code, id=page)
        for page, code in snippets("python")
        if page not in ("README", "tutorial") and "jax.distributed" not in code
    ],
)
def test_python_snippets(page, code):
    from matplotlib import pyplot

    areas, homes = region()
    coords, observed = areas[["x", "y"]].to_numpy(), areas[["zika", "dengue"]].to_numpy()
    data = pck.Counts(coords, observed, areas["population"])
    scope = {"pck": pck, "jax": jax, "key": jax.random.key(0), "areas": areas, "table": areas}
    scope |= {"coords": coords, "data": data, "observed": observed, "homes": homes, "people": 100}
    scope |= {"population": areas["population"], "rates": 1e5 * areas["zika"] / areas["population"]}
    scope |= {"grid": pck.Grid(areas.total_bounds, (10, 10)), "districts": areas.dissolve("region")}
    scope |= {
        "targets": coords,
        "at_targets": areas[["poverty", "region"]],
        "cokriger": pck.fit(data),
    }
    scope |= {"model": pck.LMC([pck.Exponential(9000.0)], [np.eye(2) / 9])}
    scope |= {"district": np.eye(10, dtype=bool), "function": jax.random.normal}
    scope |= {"bounds": (0, 0, 3000, 3000), "raster": np.empty((300, 300))}
    exec(code, scope)
    pyplot.close("all")
    if "fitted" in scope:
        terms = {"covariates": scope["at_targets"]} if page == "covariates" else {}
        assert_is_the_regions(scope["fitted"].predict(coords, **terms).mean)


def commands():
    for page, code in snippets("sh"):
        for line in code.replace("\\\n", " ").splitlines():
            if line.startswith("jaxpck "):
                yield pytest.param(shlex.split(line, comments=True)[1:], id=page)


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("words", list(commands()))
def test_commands(words):
    areas, homes = region()
    table = pd.DataFrame(areas.drop(columns="geometry"))
    table.to_csv("cases.csv", index=False)
    table.drop(columns=["x", "y"]).to_excel("cases.xlsx", index=False)
    areas[["code", "geometry"]].to_crs(4326).to_file("areas.geojson")
    areas.dissolve()[["geometry"]].to_file("border.shp")
    counties = areas.assign(fips=areas["code"], rate=1e5 * areas["zika"] / areas["population"])
    counties[["fips", "rate", "geometry"]].to_file("counties.geojson")
    pd.DataFrame({"x": homes[:, 0], "y": homes[:, 1], "people": 7000}).to_csv(
        "homes.csv", index=False
    )
    lung = pd.DataFrame(
        {"fips": table["code"], "Counts": table["zika"], "Pop": table["population"]}
    )
    lung.to_csv("lung.csv", index=False)
    lung[["fips"]].assign(Counts=table["dengue"]).to_csv("diabetes.csv", index=False)
    assert main([*words, *["--warmup", "200", "--draws", "200"] * (words[0] == "bayes")]) == 0
    out, per = words[words.index("--out") + 1], 1e5 if "--per" in words else 1
    if out.endswith(".tif"):
        with rasterio.open(out) as file:
            assert_is_the_regions(file.read(1) / per)
    elif words[0] == "bayes":
        assert_is_the_regions(0.0011 * geopandas.read_file(out)["zika_mean"])
    else:
        assert_is_the_regions(geopandas.read_file(out)["mean"] / per)
