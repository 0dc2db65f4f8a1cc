"""Categories: matching their levels, classes from rasters, and very many levels."""

import geopandas as gpd
import jax
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal

import jaxpck as pck
from jaxpck._cli.main import main

from .test_formulas import COORDS, DATA, METHODS, MODEL
from .test_rasters import UTM, write_tif

CELLS = pck.Grid((0, 0, 20, 20), (20, 20), crs=UTM)
STATES = np.resize(["01", "06", "New York"], 90)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("terms", [lambda x: x, lambda x: pck.Formula("C(state)", x)])
def test_levels_match_as_keys_do(terms):
    def mean(sites, targets):
        fitted = METHODS["lognormal"](terms({"state": sites}))
        return fitted.predict(COORDS[:3], covariates={"state": targets}).mean

    expected = mean(STATES, STATES[:3])
    assert_allclose(mean(STATES, np.array([1, 6.0, "new  york "], object)), expected)
    with pytest.warns(pck.JaxpckWarning, match="'6' as '06'"):
        assert_allclose(mean(np.where(np.arange(90) == 1, "6", STATES), STATES[:3]), expected)


def test_a_pandas_category_keeps_levels_that_differ_in_case():
    genes = {"gene": pd.Series(np.resize(["AA", "Aa", "aa"], 90), dtype="category")}
    fitted = METHODS["lognormal"](genes)
    assert fitted.terms == ("intercept", "gene=Aa", "gene=aa")
    assert (
        len(
            set(
                fitted.predict(
                    COORDS[[0] * 3], covariates={"gene": ["AA", "Aa", "aa"]}
                ).mean.tolist()
            )
        )
        == 3
    )


@pytest.mark.parametrize(
    "options",
    [
        {"categorical": "land"},
        {"categorical": "land.tif"},
        {"formula": "factor(land)"},
        {"formula": "I(land == 50)"},
        {"formula": "factor(land %/% 20)", "categorical": "land"},
        {"formula": "C(land)", "support": "polygons"},
    ],
)
def test_an_area_has_its_commonest_class(options):
    land = np.where(CELLS.coords[:, 0] < 10, 10, 50).reshape(20, 20)
    land[8:12, 3:7], land[8:12, 13:17] = 50, 20
    write_tif("land.tif", land.astype("uint8"), CELLS)
    halves = gpd.GeoDataFrame(
        {"n": [3, 4], "pop": 9}, geometry=shapely.box([0, 10], 0, [10, 20], 20), crs=UTM
    )
    halves.to_file("in.gpkg")
    found = pck.io.read(
        "in.gpkg", counts="n", exposure="pop", covariates="land.tif", **options
    ).covariates
    assert getattr(found, "table", found)["land"].tolist() == [10, 50]
    assert_array_equal(pck.Raster("land.tif", categorical=True).at(halves), [10, 50])
    assert_allclose(pck.Raster("land.tif").at(halves), [13.2, 47.6])
    given = {"counts": "n", "exposure": "pop", "covariates": "land.tif"}
    found = pck.io.read("in.gpkg", formula="land + I(land == 0)", **given).covariates
    assert_allclose(found.table["land"], [13.2, 47.6])
    with pytest.warns(pck.JaxpckWarning, match="'land' is averaged over each area"):
        pck.io.read("in.gpkg", formula="factor(land %/% 20)", **given)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "odd"),
    [
        (lambda x: {"land": pd.Categorical(x)}, 30),
        (lambda x: pck.Formula("C(land)", {"land": x}), 30),
        (lambda x: pck.Formula("log(land)", {"land": x}), 0),
    ],
)
def test_cells_that_the_model_has_no_term_for_are_no_data(terms, odd):
    land = np.resize([10.0, 20.0], 400)
    fitted = pck.lognormal.condition(MODEL, DATA, covariates=terms(land[:90]))
    plain = pck.Grid(CELLS.bounds, CELLS.shape)
    expected = np.array(fitted.predict(plain, covariates={"land": land}).mean).ravel()
    land[[21, 300]], expected[[21, 300]] = odd, np.nan
    raster = pck.Raster(write_tif("land.tif", land, plain))
    with pytest.warns(pck.JaxpckWarning, match=rf"^2 cells.*\(1.5, 18.5\) has land = {odd}$"):
        assert_allclose(fitted.predict(plain, covariates=raster, memory=1e5).mean.ravel(), expected)
    with pytest.raises(ValueError, match=r"the cell at \(1.5, 18.5\) has"):
        fitted.predict(plain, covariates={"land": land})


@pytest.mark.slow
def test_listed_targets_are_cited_in_their_own_file(capsys):
    sites = pd.DataFrame(COORDS, columns=["x", "y"]).assign(n=5, pop=90, state=STATES)
    sites.to_csv("in.csv", index=False)
    sites[:5].assign(state=["1", "6", "6", "Ohio", "01"]).to_csv("at.csv", index=False)
    pck.io.save_model(pck.LMC([pck.Exponential(3.0)], [0.1], relative=True), "m.json")
    command = f"predict in.csv --crs {UTM} --counts n --exposure pop --model m.json --at at.csv"
    command += " --out o.csv"
    assert main(f"{command} --covariates state --categorical state".split()) == 1
    assert "line 5 has 'Ohio', in at.csv" in capsys.readouterr().err
    land = np.resize([10, 20], 400)
    land[0] = 30
    write_tif("land.tif", land.astype("uint8"), CELLS)
    pd.DataFrame({"x": [0.5, 1.5], "y": 19.5}).to_csv("at.csv", index=False)
    assert main(f"{command} --covariates land.tif --formula C(land)".split()) == 0
    assert "a class of land.tif that no site has: line 2" in capsys.readouterr().err


def universal(count, seed=0):
    rng = np.random.default_rng(seed)
    coords, level = rng.uniform(0, 20, (300, 2)), np.arange(300) % count
    data = pck.Measurements(
        coords, rng.normal(level % 3), 0.5, drift={"district": pd.Categorical(level)}
    )
    return data, np.eye(count)[level]


@pytest.mark.slow
def test_many_levels_equal_a_bordered_solve_and_compile_no_more(bits):
    data, drift = universal(60)
    coords, targets = data.coords, data.coords[:7] + 0.3

    def prior(a, b):
        return 0.2 * np.exp(-np.linalg.norm(a[:, None] - b, axis=-1) / 3)

    matrix = np.block(
        [[prior(coords, coords) + 0.5 * np.eye(300), drift], [drift.T, np.zeros((60, 60))]]
    )
    right = np.vstack([prior(coords, targets), drift[:7].T])
    weights = np.linalg.solve(matrix, right)
    model = pck.LMC([pck.Exponential(3.0)], [0.2])
    found = pck.condition(model, data).predict(targets, drift={"district": np.arange(7)})
    tolerance = 1e-9 if bits == 64 else 1e-3
    assert_allclose(found.mean, weights[:300].T @ np.ravel(data.values), tolerance, tolerance)
    assert_allclose(found.variance, 0.2 - (weights * right).sum(axis=0), tolerance)
    sizes = [
        jax.jit(pck.condition).lower(model, universal(x)[0]).as_text().count("\n") for x in (10, 60)
    ]
    assert sizes[1] < 1.1 * sizes[0]


def test_a_level_for_each_row_is_refused_by_name():
    names = {"village": [f"v{x}" for x in range(30_000)]}
    with pytest.raises(ValueError, match="29,999 of them from 'village'"):
        pck.Measurements(np.arange(30_000), np.ones(30_000), drift=names)
    with pytest.raises(ValueError, match="'village' has 90 levels"):
        METHODS["lognormal"]({"village": names["village"][:90]})


def by_area(covariates):
    support = pck.areal.Support(COORDS, 1, np.arange(90))
    return pck.lognormal.condition(MODEL, DATA, covariates=covariates, support=support)


@pytest.mark.slow
@pytest.mark.parametrize("condition", [METHODS["lognormal"], METHODS["drift"], by_area])
def test_cross_validation_names_the_rows_that_alone_have_a_level(condition):
    states = pd.DataFrame({"state": STATES})
    states.loc[[4, 7], "state"] = "Guam"
    fitted = condition(states)
    assert np.isfinite(fitted.cross_validate().mean).all()
    with pytest.raises(ValueError, match="trend without row 4, 7, as when"):
        fitted.cross_validate(
            folds=np.where(np.isin(np.arange(90), [4, 7, 8]), 0, np.arange(90) % 5 + 1)
        )
    states.loc[7, "state"] = "New York"
    with pytest.raises(ValueError, match="trend without row 4, as when"):
        condition(states).cross_validate()
