"""The manual is whole, and what it shows runs. So does what earlier releases showed."""

import re
import shutil
from types import SimpleNamespace

import geopandas
import jax
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
from scipy.spatial import cKDTree

import jaxpck as pck
from jaxpck._cli.demo import DATA
from jaxpck._cli.main import main
from jaxpck._cli.parser import build_parser

from . import manual
from .manual import PAGES, PUBLIC_FILE, ROOT

pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")


def program(blocks, page):
    """All of a page's Python as one program."""
    return "\n".join(code for name, code in blocks if name == page)


def released_programs(page):
    found = dict.fromkeys(program(blocks, page) for blocks in manual.released("python"))
    return [pytest.param(code, id=page) for code in found]


def test_the_readme_example():
    shutil.copytree(DATA, "jaxpck-demo")
    exec(program(manual.current("python"), "README"), scope := {})
    table, mean = scope["table"], np.asarray(scope["prediction"].mean)
    assert (scope["lower"] > 0).all() and (scope["lower"] < mean).all()
    nearest = cKDTree(scope["grid"].coords).query(table[["x", "y"]])[1]
    assert mean.ravel()[nearest] @ table["BIR74"] == pytest.approx(table["SID74"].sum(), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("code", released_programs("README"))
def test_the_released_readme_examples(code):
    exec(code, scope := {})
    grid, mean = scope["grid"], scope["prediction"].mean
    truth = scope["risk"](grid.coords)
    assert abs(mean.ravel() - truth).mean() < 0.5 * abs(truth - truth.mean()).mean()


def test_the_readme_lists_every_page():
    text = (ROOT / "README.md").read_text()
    assert [page for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in text] == []


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "reference" / "api.md").read_text()
    for name in pck.__all__:
        inner = getattr(getattr(pck, name), "__all__", None)
        for public in [name] if inner is None else [f"{name}.{x}" for x in inner]:
            assert re.search(rf"`{re.escape(public)}[`(]", text), public


def test_links_in_the_docs_lead_somewhere():
    for page in [ROOT / "CHANGELOG.md", *PAGES]:
        for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
                slugs = [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
                assert anchor in slugs, (page, anchor)


@pytest.mark.slow
def test_the_tutorial():
    """The program gives the figures that the page quotes."""
    from matplotlib import pyplot

    shutil.copytree(DATA, "jaxpck-demo")
    exec(program(manual.current("python"), "tutorial"), scope := {})
    pyplot.close("all")
    fitted, scores, table = scope["fitted"], scope["checked"].scores, scope["table"]
    quoted = [scores[x] for x in ("coverage", "msse", "deviance")]
    quoted += [fitted.coefficients[0, 0], fitted.correlations().iloc[0, 1]]
    assert np.allclose(quoted, [0.96, 1.01, 1.50, -6.24, 0.56], atol=0.005)
    west = [x[1] for x in (scope["expected"].mean, *scope["expected"].interval())]
    assert np.allclose(west, [168, 144, 195], atol=0.5)
    assert table["SID74"][scope["zones"] == "west"].sum() == 159


@pytest.mark.slow
@pytest.mark.parametrize("code", released_programs("tutorial"))
def test_the_released_tutorials(code):
    from matplotlib import pyplot

    exec(code, scope := {})
    pyplot.close("all")
    truth = scope["truth"](scope["grid"].coords)
    assert ((scope["lower"].ravel() < truth) & (truth < scope["upper"].ravel())).mean() > 0.9
    middle = (scope["lower"] + scope["upper"]).ravel() / 2
    assert np.corrcoef(middle, truth)[0, 1] > 0.8


def snippets(language):
    """test_examples.py runs those on public data."""
    found = manual.every_block(language).items()
    return [(page, code) for code, page in found if not PUBLIC_FILE.search(code)]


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


def assert_is_the_regions(risk, coords):
    """The level, and the rise to the east."""
    risk, truth = np.ravel(risk), 0.001 * np.exp((np.asarray(coords)[:, 0] - 1.016e6) / 20_000)
    risk, truth = risk[~np.isnan(risk)], truth[~np.isnan(risk)]
    assert risk.mean() / truth.mean() == pytest.approx(1, abs=0.25)
    assert np.polyfit(truth, risk, 1)[0] == pytest.approx(1, abs=0.3)
    assert np.corrcoef(truth, risk)[0, 1] > 0.8


def check_fitted(s):
    terms = {"covariates": s.at_targets} if "covariates=at_targets" in s.code else {}
    assert_is_the_regions(s.fitted.predict(s.coords, **terms).mean, s.coords)


def check_prediction(s):
    assert_is_the_regions(s.prediction.mean, s.grid.coords if "(grid" in s.code else s.targets)


def check_posterior(s):
    assert_is_the_regions(0.0011 * s.posterior.relative_risk[..., 0].mean(axis=0), s.coords)


def check_raster(s):
    assert np.array_equal(np.isnan(s.raster).ravel(), s.grid.coords.sum(axis=1) >= 5000)
    assert_is_the_regions(s.raster, 1e6 + s.grid.coords * 32 / 3)


def check_maps(s):
    assert_is_the_regions(s.maps.mean(axis=0), s.grid.coords)
    expected = getattr(s, "fitted", s.cokriger).predict(s.grid).variance
    assert np.mean(s.maps.var(axis=0) / expected) == pytest.approx(1, abs=0.15)


def check_counts(s):
    covariance = np.exp(-np.linalg.norm(s.coords[:, None] - s.coords, axis=-1) / 9000) / 9
    white = np.linalg.solve(np.linalg.cholesky(covariance), np.log(s.risk) + 6)
    due = s.risk * s.population.to_numpy()[:, None]
    for residuals in (white, (s.data.counts - due) / due**0.5):
        assert np.mean(residuals**2) == pytest.approx(1, abs=0.4)
    assert s.joint.sum() / due.min(axis=1).sum() == pytest.approx(0.2, rel=0.15)


def check_bootstrap(s):
    assert_is_the_regions(s.boot.predict(s.targets).mean, s.targets)
    lower, upper = (x.sum(axis=0)[0, 0] for x in s.boot.sill_interval())
    assert lower < s.cokriger.model.sills.sum(axis=0)[0, 0] < upper


def check_study(s):
    summary = s.study.summary()
    assert summary.standard_error == pytest.approx(100_000**-0.5, rel=0.02)
    assert abs(summary.mean) < 4 * summary.standard_error


def check_structure(s):
    assert np.ravel(pck.LMC([s.Cauchy(2.0)], [5.0]).covariance(4.0)) == pytest.approx(1)
    assert_is_the_regions(pck.fit(s.data, [s.Cauchy()]).predict(s.coords).mean, s.coords)


def check_files(s):
    with rasterio.open("risk.tif") as file:
        assert_is_the_regions(file.read(1) / 1e5, s.grid.coords)
    assert_is_the_regions(geopandas.read_file("risk.gpkg")["mean"], s.coords)


def check_totals(s):
    cases = s.table.groupby("region")["zika"].sum()
    assert np.allclose(s.expected.mean, cases, rtol=0.03)
    assert np.allclose(s.expected.variance, cases, rtol=0.3)


def check_forecast(s):
    assert_is_the_regions(s.coming.mean, s.coords)
    assert ((s.lower <= s.table["zika"]) & (s.table["zika"] <= s.upper)).mean() > 0.9
    assert s.scores["msse"] == pytest.approx(1, abs=0.4)


def check_power(s):
    """The replicates have no slope, so few of them find one."""
    assert s.rejected.shape == s.flags.shape == (20,)
    assert s.rejected.sum() <= 3
    assert not s.flags.any()


# By the name that a snippet defines.
CHECKS = {
    "fitted": check_fitted,
    "prediction": check_prediction,
    "posterior": check_posterior,
    "part": check_raster,
    "maps": check_maps,
    "counts": check_counts,
    "boot": check_bootstrap,
    "study": check_study,
    "cases": check_files,
    "expected": check_totals,
    "Cauchy": check_structure,
    "timed": check_forecast,
    "rejected": check_power,
}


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
    scope |= {"coords": coords, "data": data, "observed": observed, "homes": homes, "people": 7000}
    scope |= {"population": areas["population"], "rates": 1e5 * areas["zika"] / areas["population"]}
    scope |= {"grid": pck.Grid(areas.total_bounds, (10, 10)), "districts": areas.dissolve("region")}
    scope |= {
        "targets": coords,
        "at_targets": areas[["poverty", "region"]],
        "cokriger": pck.fit(data),
    }
    scope |= {"np": np, "model": pck.LMC([pck.Exponential(9000.0)], [np.eye(2) / 9])}
    scope |= {"district": np.eye(10, dtype=bool), "function": jax.random.normal}
    scope |= {"bounds": (0, 0, 3000, 3000), "raster": np.empty((300, 300))}
    if "cokriger.stream(" in code:  # the region, shrunk to those bounds
        scope["cokriger"] = pck.fit(pck.Counts((coords - 1e6) * 3 / 32, observed, data.exposure))
    if "weekly" in code:  # eight weeks like the first
        scope |= {"places": np.tile(coords, (8, 1)), "weeks": np.arange(8).repeat(64)}
        scope["exposure"] = np.tile(areas["population"], 8)
        scope["weekly"] = np.random.default_rng(0).poisson(np.tile(areas["zika"], 8))
    write_inputs()
    exec(code, scope)
    pyplot.close("all")
    checks = [check for name, check in CHECKS.items() if name in scope]
    checks = [x for x in checks if x is not check_totals or ".total(" in code]
    assert checks, "nothing checks what this snippet yields"
    for check in checks:
        check(SimpleNamespace(**scope, code=code))


def commands():
    examples = build_parser()._subparsers._group_actions[0].choices["predict"].epilog
    for page, code in [*snippets("sh"), ("help", examples)]:
        for words in manual.commands(code):
            if words != ["check"] and "jaxpck-demo" not in code:
                yield pytest.param(words, id=page)


@pytest.mark.slow
def test_the_commands_on_the_demos_data(capsys):
    shutil.copytree(DATA, "jaxpck-demo")
    for _, code in snippets("sh"):
        for words in manual.commands(code) if "jaxpck-demo/nc_sids" in code else ():
            assert main(words) == 0
    assert re.search(r"this model +\S+ +\S+ +1\.504 ", capsys.readouterr().out)
    smoothed = pd.read_csv("smoothed.csv")
    assert smoothed["mean"] @ smoothed["BIR74"] / 1000 == pytest.approx(667, rel=0.01)


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_inputs():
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


@pytest.mark.slow
@pytest.mark.parametrize("words", list(commands()))
def test_commands(words):
    write_inputs()
    assert main([*words, *["--warmup", "200", "--draws", "200"] * (words[0] == "bayes")]) == 0
    out, per = words[words.index("--out") + 1], 1e5 if "--per" in words else 1
    if "--zones" in words:
        cases = pd.read_csv("cases.csv").groupby("region")["zika"].sum()
        assert np.allclose(pd.read_csv(out)["mean"], cases, rtol=0.03)
        return
    if out.endswith(".tif"):
        with rasterio.open(out) as file:
            risk, crs = file.read(1), file.crs
            x, y = file.xy(*np.indices(risk.shape).reshape(2, -1))
    elif out.endswith(".csv"):
        (x, y, risk), crs = pd.read_csv(out)[["x", "y", "mean"]].to_numpy().T, 3116
    else:
        found = geopandas.read_file(out)
        risk = 0.0011 * found["zika_mean"] if words[0] == "bayes" else found["mean"]
        (x, y), crs = shapely.get_coordinates(found.representative_point()).T, found.crs
    to_region = pyproj.Transformer.from_crs(crs, 3116, always_xy=True)
    assert_is_the_regions(risk / per, np.column_stack(to_region.transform(x, y)))
