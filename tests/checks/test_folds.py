"""Spatial blocks, and folds in which the model is fitted again."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import jaxpck as pck
from jaxpck._core.checks.folds import split
from jaxpck._core.data.base import sites_of
from tests.checks.test_scores import MODEL, sample


def blocks_of(data, count=None):
    return split(count, sites_of(data), 0, 0, None, blocks=True)


@pytest.mark.parametrize("count", [2, 5, 7])
def test_blocks_are_even_and_do_not_overlap(count):
    coords, counts, exposure = sample(sites=140)
    labels = blocks_of(pck.Counts(coords, counts, exposure), count)
    assert np.ptp(np.bincount(labels)) <= 1
    for fold in range(count):
        own = coords[labels == fold]
        assert (
            not ((coords > own.min(axis=0)) & (coords < own.max(axis=0)))
            .all(1)[labels != fold]
            .any()
        )
    nearest = np.argsort(cdist(coords, coords))[:, 1]
    assert (labels[nearest] == labels).mean() > 0.8


def test_blocks_are_held_out_as_their_labels_would_be():
    fitted = pck.condition(MODEL, data := pck.Counts(*sample()))
    found, given = fitted.cross_validate(blocks=True), fitted.cross_validate(folds=blocks_of(data))
    assert_allclose(found.mean, given.mean)
    assert found.variance.mean() > fitted.cross_validate().variance.mean()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["linear", "lognormal", "covariate", "neighbors", "trend"])
def test_a_refit_predicts_each_fold_as_a_fit_to_the_other_rows_does(method):
    coords, counts, exposure = sample(sites=90)
    height = np.sin(coords[:, 0] * 3)

    def terms(rows):
        return {"covariates": {"height": height[rows]}} if method in ("covariate", "trend") else {}

    def fit(rows):
        data = pck.Counts(coords[rows], counts[rows], exposure[rows])
        function = {"linear": pck.fit, "trend": pck.trend.fit}.get(method, pck.lognormal.fit)
        return function(data, **terms(rows), **{"neighbors": 12} if method == "neighbors" else {})

    fitted = fit(slice(None))
    found, out = (
        fitted.cross_validate(folds=3, blocks=True, refit=True),
        blocks_of(fitted.data, 3) == 1,
    )
    expected = fit(~out).predict(coords[out], **terms(out))
    assert_allclose(found.mean[out], expected.mean, rtol=0.01)
    assert_allclose(found.variance[out], expected.variance, rtol=0.03)
    assert not np.allclose(
        found.variance, fitted.cross_validate(folds=3, blocks=True).variance, rtol=0.03
    )


@pytest.mark.slow
@pytest.mark.parametrize("fit", [pck.fit, pck.lognormal.fit])
def test_a_refit_compiles_nothing_for_folds_of_other_sizes(fit, caplog):
    fitted = fit(pck.Counts(*sample(sites=91)))
    fitted.cross_validate(folds=3), fitted.predict(fitted.data.coords)
    with jax.log_compiles():
        fitted.cross_validate(folds=3, refit=True)
    assert not [x.message[:60] for x in caplog.records if x.message.startswith("Compiling")]


def test_a_refit_needs_a_fit_and_blocks_need_a_number():
    fitted = pck.condition(MODEL, pck.Counts(*sample()))
    with pytest.raises(ValueError, match="needs the result of a fit"):
        fitted.cross_validate(refit=True)
    with pytest.raises(ValueError, match="only a number of folds"):
        fitted.cross_validate(folds=np.arange(60) % 2, blocks=True)
    with pytest.raises(ValueError, match="from 2 to the 60 places"):
        fitted.cross_validate(folds=61, blocks=True)
