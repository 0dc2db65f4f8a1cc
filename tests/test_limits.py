"""The table of limits is what the manual says, and what the methods do."""

import re
from contextlib import nullcontext
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxpck as pck
from jaxpck import _limits
from jaxpck._cli.main import main
from jaxpck._core.families.registry import FAMILIES, family_class

from . import oracles

pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
C = oracles.case(1)
COLUMN, FAR = C.coords[:, 0], pck.Nearest(4, far=True)


def test_the_manual_has_the_table():
    text = (Path(__file__).parents[1] / "docs" / "reference" / "limits.md").read_text()
    header, _, *rows = (
        re.findall(r"\| ?([^|]*?) ?(?=\|)", x) for x in re.findall(r"^\|.*", text, re.M)
    )
    assert [name.strip("`") for name in header[1:]] == list(_limits.METHODS)
    found = {
        feature.lower(): {m for m, cell in zip(_limits.METHODS, cells, strict=True) if cell == "No"}
        for feature, *cells in rows
    }
    assert found == {feature: set(refused) for feature, refused in _limits.REFUSED.items()}


SUPPORT = pck.areal.Support(C.coords, 1, range(60))
PAIR, TIMES = oracles.case(joint=True), np.arange(60) % 3


def fitted(method, data=None, structure=None, **options):
    """A fitted object, and the keywords that its targets need."""
    data, structure = data or oracles.counts(C), structure or pck.Exponential(2.0)
    model = pck.LMC([structure], [np.eye(len(data.names)) / 9], relative=method == "trend")
    options = {"covariates": COLUMN} | options if method == "trend" else options
    if method == "kernel":
        return pck.nonparametric.fit(data, 9.0), {}
    module = pck if method == "poisson" else getattr(pck, method)
    options = options | {"support": SUPPORT} if method == "areal" else options
    terms = {"covariates": COLUMN} if "covariates" in options else {}
    return module.condition(model, data, **options), terms


def mapped(method, data=None, **terms):
    found, needed = fitted(method, data)
    return found.predict(C.coords, **needed, **terms)


def using(function, method):
    found, terms = fitted(method)
    return function(found, **terms)


def timed(method):
    structure = pck.SpaceTime(pck.Exponential(2.0), pck.Exponential(1.0))
    found, terms = fitted(method, pck.Counts(C.coords, C.counts, C.exposure, time=TIMES), structure)
    return found.predict(C.coords, time=1, **terms)


# The features that the library's own functions can be asked for, by any method but `bayes`.
USES = {
    "measurements": lambda m: mapped(m, pck.Measurements(C.coords, C.counts)),
    "joint counts": lambda m: mapped(m, oracles.counts(PAIR)),
    "a drift": lambda m: fitted(m, pck.Counts(C.coords, C.counts, C.exposure, drift=COLUMN**2))[0],
    "time": timed,
    "distant sites as group means": lambda m: (
        pck.nonparametric.fit(oracles.counts(C), neighbors=FAR)
        if m == "kernel"
        else fitted(m, neighbors=FAR)[0]
    ),
    "conditional simulation": lambda m: using(
        lambda f, **terms: pck.simulate.conditional(jax.random.key(0), f, C.coords, **terms), m
    ),
    "a summary": lambda m: using(lambda f, **_: f.summary().estimate, m),
    "totals": lambda m: using(lambda f, **terms: f.total(C.coords, 1, variance=False, **terms), m),
    "planned sites": lambda m: using(
        lambda f, **terms: f.with_planned(C.coords + 1, 9, **terms), m
    ),
    "the bootstrap": lambda m: using(
        lambda f, **_: pck.simulate.bootstrap(jax.random.key(0), f, 2, lambda _: f.model), m
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("method", _limits.METHODS[:-1])
@pytest.mark.parametrize("feature", USES)
def test_a_method_refuses_what_the_table_says_and_nothing_else(feature, method):
    if reason := _limits.REFUSED[feature].get(method):
        with pytest.raises((ValueError, TypeError), match=re.escape(reason)):
            USES[feature](method)
    else:
        found = USES[feature](method)
        codes = getattr(found, "status", getattr(found, "failed", None))
        assert np.isfinite(found).all() if codes is None else not codes.any()


# The others are not keywords of every function, so only the command line can ask any method.
FLAGS = {
    "covariates": "--covariates u",
    "other families": "--family binomial",
    "anisotropy": "--anisotropic",
    "block means": "--block 1",
    "block means with covariates": "--block 1 --covariates u",
    "a support": "--support people.csv",
    "shared factors": "--rank 1",
}
METHOD_FLAGS = {
    "poisson": "--method poisson",
    "trend": "--method poisson --covariates u",
    "lognormal": "--method lognormal",
    "kernel": "--method kernel",
    "areal": "--method poisson --support people.csv",
}
# With these the command line turns to the method that the manual's table names.
HANDED_ON = {("poisson", "covariates"), ("poisson", "block means with covariates")}


def test_every_row_of_the_table_is_tried():
    assert {*USES, *FLAGS} == set(_limits.REFUSED)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHOD_FLAGS)
@pytest.mark.parametrize("feature", FLAGS)
def test_the_command_line_refuses_what_the_table_says_and_nothing_else(
    feature, method, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    x, y = C.coords.T
    rows = pd.DataFrame({"id": range(60), "x": x, "y": y, "n": 200, "u": np.cos(y)})
    rows.assign(cases=np.round(9 + 5 * np.sin(x / 3))).to_csv("in.csv", index=False)
    rows.rename(columns={"n": "population"}).drop(columns="u").to_csv("people.csv", index=False)
    flags = f"{METHOD_FLAGS[method]} {FLAGS[feature]}"
    flags += " --key id --support-population population" * ("--support" in flags)
    words = f"predict in.csv --counts cases --exposure n --out out.csv {flags}".split()
    reason = _limits.REFUSED[feature].get("trend" if (method, feature) in HANDED_ON else method)
    assert (main(words) != 0) == bool(reason), capsys.readouterr().err
    if reason:
        assert "does not go with" in capsys.readouterr().err
    else:
        assert pd.read_csv("out.csv")["mean"].between(0.01, 0.1).all()


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("feature", _limits.ONLY_FOR_FAMILIES)
def test_a_family_refuses_what_its_table_says_and_nothing_else(feature, family):
    c = PAIR if feature == "joint counts" else C
    bounds = np.floor(c.counts) + 2 if feature == "censored counts" else None
    data, kind = pck.Counts(c.coords, c.counts, 1000, c.joint, at_most=bounds), family_class(family)
    options = {"family": family, "dispersion": 0.1 if kind.dispersed else None}
    options |= {"power": 1.5} if kind.powered else {}
    options |= {"support": SUPPORT} if feature == "a support" else {}
    allowed, reason = _limits.ONLY_FOR_FAMILIES[feature]
    with nullcontext() if family in allowed else pytest.raises(ValueError, match=reason):
        found = fitted("lognormal", data, **options)[0]
        assert not found.predict(C.coords, block=1.0 if feature == "block means" else None).status
