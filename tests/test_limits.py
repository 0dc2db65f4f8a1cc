"""The table of limits is what the manual says, and what the methods do."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxpck as pck
from jaxpck import _limits

from . import oracles

pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
C = oracles.case(1)
COLUMN = C.coords[:, 0]


def test_the_manual_has_the_table():
    text = (Path(__file__).parents[1] / "docs" / "limits.md").read_text()
    header, _, *rows = (
        re.findall(r"\| ?([^|]*?) ?(?=\|)", x) for x in re.findall(r"^\|.*", text, re.M)
    )
    assert [name.strip("`") for name in header[1:]] == list(_limits.METHODS)
    found = {
        feature.lower(): {m for m, cell in zip(_limits.METHODS, cells, strict=True) if cell == "No"}
        for feature, *cells in rows
    }
    assert found == {feature: set(refused) for feature, refused in _limits.REFUSED.items()}


def fitted(method, data, **options):
    model = oracles.model(1)
    return {
        "poisson": lambda: pck.condition(model, data),
        "trend": lambda: pck.trend.condition(
            pck.LMC(model.structures, model.sills / 9, relative=True), data, COLUMN
        ),
        "lognormal": lambda: pck.lognormal.condition(model, data, **options),
        "kernel": lambda: pck.nonparametric.fit(data, 9.0),
        "areal": lambda: pck.areal.condition(
            model, data, pck.areal.Support(C.coords, 1, range(60))
        ),
    }[method]()


USES = {
    "measurements": lambda m: fitted(m, pck.Measurements(C.coords, C.counts)),
    "a drift": lambda m: fitted(
        m, pck.Counts(C.coords, C.counts, C.exposure, drift=C.coords[:, 1])
    ),
    "conditional simulation": lambda m: pck.simulate.conditional(
        jax.random.key(0),
        fitted(m, oracles.counts(C)),
        C.coords,
        **{"covariates": COLUMN} if m == "trend" else {},
    ),
    "totals": lambda m: fitted(m, oracles.counts(C)).total(
        C.coords, 1, variance=False, **{"covariates": COLUMN} if m == "trend" else {}
    ),
    "the bootstrap": lambda m: pck.simulate.bootstrap(
        jax.random.key(0), fitted(m, oracles.counts(C)), 2, lambda _: oracles.model(1)
    ),
}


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
