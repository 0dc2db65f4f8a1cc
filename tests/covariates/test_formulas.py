"""Formulas against columns that are built by hand, and against SciPy's splines."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

import jaxpck as pck

RNG = np.random.default_rng(0)
COORDS, MODEL = RNG.uniform(0, 20, (90, 2)), pck.LMC([pck.Exponential(3.0)], [[[0.2]]])
TABLE = pd.DataFrame(
    {
        "depth": RNG.uniform(10, 200, 90),
        "year": RNG.integers(2007, 2010, 90),
        "soil type": RNG.choice(["sand", "clay"], 90),
    }
)
DATA = pck.Counts(COORDS, RNG.poisson(20 * np.exp(np.sin(TABLE["depth"] / 40))), 20.0)
TARGETS = TABLE[(TABLE["year"] == 2008) & (TABLE["soil type"] == "sand")].assign(
    depth=lambda x: x["depth"] * 0.9
)


def natural(x, knots):
    spline = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
    inside = np.clip(x, knots[0], knots[-1])
    return spline(inside) + (x - inside)[:, None] * spline(inside, 1)


def by_hand(table):
    depth, sand = table["depth"].to_numpy(), (table["soil type"] == "sand").to_numpy()
    years = table["year"].to_numpy()[:, None] == [2008, 2009]
    knots = np.quantile(np.log(TABLE["depth"]), np.linspace(0, 1, 4))
    return np.column_stack([natural(np.log(depth), knots), years, sand, sand * depth**2])


TEXT = "ns(log(depth), 3) + C(year) + `soil type` + I((`soil type` == 'sand') * depth**2)"
METHODS = {
    "lognormal": lambda x: pck.lognormal.condition(MODEL, DATA, covariates=x),
    "trend": lambda x: pck.trend.condition(
        pck.LMC(MODEL.structures, [0.2], relative=True), DATA, x
    ),
    "drift": lambda x: pck.condition(MODEL, pck.Measurements(COORDS, DATA.counts, 1.0, drift=x)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_targets_get_the_knots_and_the_levels_of_the_sites(name):
    keyword, places = "drift" if name == "drift" else "covariates", COORDS[TARGETS.index] + 0.1
    found = METHODS[name](pck.Formula(TEXT, TABLE)).predict(places, **{keyword: TARGETS})
    expected = METHODS[name](by_hand(TABLE)).predict(places, **{keyword: by_hand(TARGETS)})
    assert_allclose([found.mean, found.variance], [expected.mean, expected.variance], rtol=1e-5)


def test_names_and_interactions():
    fitted = METHODS["lognormal"](pck.Formula("~ C(year) * sqrt(depth)", dict(TABLE.items())))
    assert fitted.terms[:4] == ("intercept", "year=2008", "year=2009", "sqrt(depth)")
    assert fitted.terms[4:] == ("year=2008:sqrt(depth)", "year=2009:sqrt(depth)")


@pytest.mark.parametrize(
    "term", ["bs(depth, df=4)", "poly(depth, 2)", "center(np.log(depth))", "scale(`depth`)"]
)
def test_what_a_function_learnt_at_the_sites_holds_at_one_target(term):
    fitted = METHODS["lognormal"](pck.Formula(term, TABLE))
    one = fitted.predict(COORDS[:1], covariates={"depth": TABLE["depth"][0]})
    assert_allclose(one.mean, fitted.predict(COORDS, covariates=TABLE).mean[:1])


def test_a_spline_goes_on_beyond_its_knots_with_a_warning():
    fitted = METHODS["lognormal"](pck.Formula("bs(depth, df=4)", TABLE))
    with pytest.warns(pck.JaxpckWarning, match=r"values of 'bs\(depth, df=4\)'$"):
        assert np.isfinite(fitted.predict(COORDS[:1], covariates={"depth": 260}).mean).all()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("log(height)", "lack the column 'height'"),
        ("n ~ depth", "right side alone"),
        ("0 + depth", "always has an intercept"),
        ("depth +* (", "cannot be used"),
        ("smooth(depth)", "smooth"),
        ("log(depth - 50)", "must be finite"),
        ("depth + I(2 * depth)", "collinear"),
    ],
)
def test_bad_formulas(text, words):
    with pytest.raises(ValueError, match=words):
        METHODS["lognormal"](pck.Formula(text, TABLE))


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"depth": 50, "year": 2020}, "no site has the level .*2020"),
        ({"depth": np.nan, "year": 2008}, "must be finite"),
        ({"depth": -9999.0, "year": 2008}, "fill value"),
        (np.ones((1, 3)), "by name"),
    ],
)
def test_bad_targets(given, words):
    fitted = METHODS["lognormal"](pck.Formula("I(1 / depth) + C(year)", TABLE))
    with pytest.raises(ValueError, match=words):
        fitted.predict(COORDS[:1], covariates=given)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
def test_nothing_in_a_model_file_is_run(tmp_path):
    covariates, path = pck.Formula("log(depth)", TABLE), tmp_path / "model.json"
    pck.io.save_model(pck.lognormal.fit(DATA, covariates=covariates).model, path)
    content = json.loads(path.read_text())
    assert content["estimation"]["terms"] == ["log(depth)"]
    content["estimation"]["terms"] = [f"I(open({str(tmp_path / 'ran')!r}, 'w').write(''))"]
    path.write_text(json.dumps(content))
    with pytest.warns(pck.JaxpckWarning, match=r"and is used with log\(depth\)"):
        pck.lognormal.condition(pck.io.load_model(path), DATA, covariates=covariates).summary()
    assert not (tmp_path / "ran").exists()
