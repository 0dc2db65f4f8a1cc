"""Formulas against R's model matrices, and that no target's columns depend on the other targets."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpck as pck
from jaxpck._core.covariates.design import Design

from .test_formulas import COORDS, METHODS, TABLE

R = json.loads((Path(__file__).parents[1] / "fixtures" / "splines.json").read_text())
DOTTED = TABLE.assign(
    **{"sea.depth": TABLE["depth"], "soil": TABLE["soil type"], "c": TABLE["year"]}
)
DOTTED = DOTTED.assign(**{"class": TABLE["year"], "lambda": TABLE["depth"]})
DOTTED["burnt"] = np.where(TABLE["year"] > 2007, "TRUE", "FALSE")
DOTTED["code"] = TABLE["year"].astype(str).str[2:]


def columns(text, sites, targets):
    design = Design.of("covariates", pck.Formula(text, sites), len(sites))
    return design.raw("covariates", targets, (len(targets),))


@pytest.mark.parametrize("text", R["columns"])
def test_the_columns_are_those_of_r(text):
    sites, targets = (pd.DataFrame({"x": R[key]}) for key in ("x", "new"))
    assert_allclose(columns(text, sites, targets), R["columns"][text], 1e-9, 1e-10)


@pytest.mark.parametrize(
    ("written", "twin"),
    [
        ("factor(year) * I(depth^2)", "C(year) * I(depth**2)"),
        ("as.factor (year) + log(sea.depth)", "C(year) + log(depth)"),
        ("I(sea.depth - sea.depth.mean())", "center(depth)"),
        ("I((depth - mean(depth, na.rm = TRUE)) / sd(depth))", "scale(depth)"),
        ("relevel(factor(year), ref = '2009')", "I(year == 2007) + I(year == 2008)"),
        ("relevel(soil, 'sand')", "I(soil == 'clay')"),
        ("factor(year, levels = c(2009, 2008, 2007))", "I(year == 2008) + I(year == 2007)"),
        ("ifelse(depth > 90, 'deep^2', 'a.b')", "I(depth > 90)"),
        ("I((depth > 90) ^ (year > 2007))", "I((depth > 90) != (year > 2007))"),
        ("I(c %in% c(2007, 2009))", "I(year != 2008)"),
        ("ifelse(burnt, depth, 0) + I(!burnt)", "I(depth * (year > 2007)) + I(year == 2007)"),
        (
            "I(burnt == TRUE & depth > 50) + I(depth * burnt)",
            "I((year > 2007) * (depth > 50)) + I(depth * (year > 2007))",
        ),
        (
            "I(soil %in% c('CLAY')) + C(soil, contr.treatment('Sand')):depth",
            "I(soil != 'sand') + relevel(soil, 'sand'):depth",
        ),
        (
            "I(code == 8) + I(code %in% c(7, '09')) + log(code)",
            "I(year == 2008) + I(year != 2008) + log(year - 2000)",
        ),
        ("factor(class) + log(`lambda`)", "C(year) + log(depth)"),
        ("relevel(factor(depth > 90), 'TRUE')", "I(depth <= 90)"),
        ("np.linalg.norm(np.stack([depth, year]), axis=0)", "np.hypot(depth, year)"),
        ("exp10(depth / 100)", "exp(depth / 100 * log(10))"),
    ],
)
def test_spellings_that_mean_the_same(written, twin):
    assert_allclose(columns(written, DOTTED, DOTTED[:9]), columns(twin, DOTTED, DOTTED[:9]))


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("depth + offset(log(year))", "multiply the exposure"),
        ("s(depth, k = 5)", r"ns\(depth, 4\)"),
        ("depth + (1 | year)", r"C\(group\)"),
        ("~ .", "name each"),
        ("(depth > 9)", r"I\(depth > 100\)"),
        ("ifelse(`soil type`, 1, 0)", "a category is no condition"),
        ("C(year, levels=[2007, 2008])", "2009"),
        ("depth + cut(depth, c(50, 100))", "outside the classes of cut"),
        ("poly(depth, 2)[, 1]", "given as a column"),
        ("tanh(depth)", r"np.tanh"),
        ("ns(depth, 1000000000)", "from 1 to 1,000 columns"),
        ("C(depth):C(log(depth))", "would make 7,921 columns"),
        *(
            (x, "depends on the other rows")
            for x in [
                "I(depth.rank())",
                "np.cumsum(depth)",
                "lag(depth)",
                "np.sort(depth)",
                "I(depth - depth.groupby(year).transform('mean'))",
                "I(depth.rank() > 88)",
            ]
        ),
    ],
)
def test_what_is_refused_says_what_to_write(text, advice):
    with pytest.raises(ValueError, match=advice):
        columns(text, TABLE, TABLE)


def test_a_level_that_no_site_has_is_warned_of():
    with pytest.warns(pck.JaxpckWarning, match="compares 'soil' with 'caly'"):
        columns("I(soil %in% c('sand', 'caly'))", DOTTED, DOTTED)


def test_a_power_outside_i_is_warned_of():
    with pytest.warns(pck.JaxpckWarning, match=r"write I\(depth\^2\)"):
        assert columns("depth + depth^2", TABLE, TABLE).shape == (90, 1)


def random_term(rng, depth=0):
    """Arithmetic on a column, its summaries, and functions that learn from it."""
    if depth == 2:
        return "depth"
    forms = [
        *("(@ - @.mean())", "(@ / (1 + np.std(@)))", "(@ > np.median(@)) * 1.0 + @", "center(@)"),
        *(
            "(scale(@) + scale(@)**2)",
            "(@ - min(@))",
            "np.minimum(@, np.quantile(@, [0.2, 0.8])[1])",
        ),
        *("(@ / len(@))", "(@ - @[year == 2007].max())", "poly(@, 2)[:, 1]"),
    ]
    return rng.choice(forms).replace("@", f"np.array({random_term(rng, depth + 1)})")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the prediction extrapolates")
@pytest.mark.parametrize("seed", range(12))
def test_a_prediction_does_not_depend_on_the_other_targets(seed):
    rng = np.random.default_rng(seed)
    text = f"{rng.choice(['I', 'ns', 'bs', 'scale'])}({random_term(rng)}) + cut(depth, 3) + C(year)"
    keyword = "drift" if seed % 3 == 2 else "covariates"
    fitted = list(METHODS.values())[seed % 3](pck.Formula(text, TABLE))
    among = fitted.predict(COORDS + 0.1, **{keyword: TABLE})
    for rows in ([7], np.flatnonzero(TABLE["depth"] > 150), rng.choice(90, 40)):
        alone = fitted.predict(COORDS[rows] + 0.1, **{keyword: TABLE.iloc[rows]})
        assert_allclose(alone.mean, np.asarray(among.mean)[rows], 1e-9)
        assert_allclose(alone.variance, np.asarray(among.variance)[rows], 1e-8)
