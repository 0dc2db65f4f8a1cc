import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpck as pck
from tests import oracles


def refit_each(c, variable, labels):
    rows = np.flatnonzero(~np.isnan(c.counts[:, variable]))
    cells = oracles.observed_cells(c)
    kept = [[(i, a) for i, a in cells if a != variable or labels[i] != labels[row]] for row in rows]
    results = [oracles.held_out(c, row, variable, k) for row, k in zip(rows, kept, strict=True)]
    return rows, *np.array(results).T


@pytest.mark.slow
@pytest.mark.parametrize(("p", "variable"), [(1, 0), (2, 0), (3, 2)])
@pytest.mark.parametrize("labels", [None, np.arange(60) ** 2 % 7], ids=["one out", "folds"])
def test_closed_form_equals_solving_again(p, variable, labels):
    c = oracles.case(p, joint=p > 1)
    rows, mean, variance, total = refit_each(
        c, variable, np.arange(60) if labels is None else labels
    )
    result = pck.condition(oracles.model(p), oracles.counts(c)).cross_validate(variable, labels)
    oracles.assert_matches(result, mean, variance)
    assert result.rows.tolist() == rows.tolist()
    rates = (c.counts / c.exposure)[rows, variable]
    assert_allclose(result.standardized, (rates - mean) / np.sqrt(total), rtol=1e-8)


def test_scores(bits):
    c = oracles.case(joint=True)
    rows, mean, variance, total = refit_each(c, 0, np.arange(60))
    result = pck.condition(oracles.model(), oracles.counts(c)).cross_validate()
    oracles.assert_matches(result, mean, variance, bits)
    y, n = c.counts[rows, 0], c.exposure[rows, 0]
    assert mean.min() > 0.01 * y.sum() / n.sum()
    z, fitted = (y / n - mean) / np.sqrt(total), n * mean
    expected = {
        "rmse": np.average((mean - y / n) ** 2, weights=n) ** 0.5,
        "bias": np.average(mean - y / n, weights=n),
        "deviance": 2 * np.mean(y * np.log(np.maximum(y, 1) / fitted) - y + fitted),
        "msse": np.mean(z**2),
        "coverage": np.mean(abs(z) < 1.96),
    }
    assert {k: float(result.scores[k]) for k in expected} == pytest.approx(expected, rel=1e-4)
    assert "deviance" in repr(result)


@pytest.mark.slow
def test_random_folds_follow_the_seed():
    cokriger = pck.condition(oracles.model(), oracles.counts(oracles.case()))
    first, again, other = (cokriger.cross_validate(0, 5, seed=s).mean for s in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).any()
    assert_allclose(cokriger.cross_validate(0, 25).mean, cokriger.cross_validate().mean)


@pytest.mark.parametrize("folds", [1, 26, 2.5, np.zeros(60), np.arange(3)])
def test_bad_folds(folds):
    with pytest.raises(ValueError, match="fold"):
        pck.condition(oracles.model(), oracles.counts(oracles.case())).cross_validate(0, folds)
