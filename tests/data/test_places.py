"""Rows that repeat a place give the result of their sum, or of a literal solve."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpck as pck
from tests import oracles
from tests.oracles import TARGETS, assert_matches

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(rates are negative|variogram of|scale of|perfectly|wider window)"
)
LOG_MODEL = pck.LMC([pck.Exponential(3.0)], [[[0.3, 0.2], [0.2, 0.3]]])


def by_year(joint=False):
    """The fixture's counts, dealt out over one to five rows a place, in no order."""
    c, rng = oracles.case(joint=joint), np.random.default_rng(1)
    place = rng.permutation(np.repeat(np.arange(60), rng.integers(1, 6, 60)))
    share = rng.uniform(1, 3, len(place))
    share /= np.bincount(place, share)[place]
    rough = share * rng.uniform(0.5, 1.5, len(place))
    rough /= np.bincount(place, rough)[place]
    long = SimpleNamespace(
        coords=c.coords[place],
        counts=c.counts[place] * rough[:, None],
        exposure=c.exposure[place] * share[:, None],
        joint=c.joint[place] * rough[:, None, None] if joint else None,
    )
    return c, long, place


def homes(data):
    return pck.areal.Support(
        np.vstack([data.coords, data.coords + 0.4]), 1, 2 * [*range(len(data.coords))]
    )


METHODS = {
    "fit": pck.fit,
    "nearest": lambda data: pck.condition(oracles.model(), data, 8),
    "shared": lambda data: pck.condition(oracles.model(), data, pck.Nearest(8, shared=True)),
    "lognormal": lambda data: pck.lognormal.condition(LOG_MODEL, data, 8),
    "kernel": lambda data: pck.nonparametric.fit(data, neighbors=0.2),
    "areal": lambda data: pck.areal.fit(data, homes(data), neighbors=8),
}


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_long_table_gives_the_result_of_its_sum(method):
    c, long, place = by_year(joint=True)
    grid = pck.Grid((5, 5, 9, 9), (20, 20))
    summed, found = (METHODS[method](oracles.counts(x)) for x in (c, long))
    expected, result = summed.predict(grid), found.predict(grid)
    assert_allclose([result.mean, result.variance], [expected.mean, expected.variance], rtol=1e-6)
    expected, result = summed.cross_validate(), found.cross_validate()
    assert result.rows.tolist() == np.flatnonzero(place < 25).tolist()
    assert_allclose(result.mean, expected.mean[place[result.rows]], rtol=1e-6)
    assert_allclose(*([x.scores[k] for k in result.scores] for x in (result, expected)), rtol=1e-5)


def test_rows_and_places_are_both_said():
    _, long, place = by_year()
    assert f"({len(place)} rows at 60 places in 2-D; z0 at 25, z1 at 60)" in repr(
        oracles.counts(long)
    )


@pytest.mark.slow
def test_each_row_keeps_its_weight_and_its_own_residual(bits):
    _, long, place = by_year(joint=True)
    cokriger = pck.condition(oracles.model(), oracles.counts(long))
    mean, variance, weights = oracles.bordered(long, TARGETS)
    assert_matches(cokriger.predict(TARGETS), mean, variance, bits)
    cells = oracles.observed_cells(long)
    tolerance = 1e-9 if bits == 64 else 1e-3
    assert_allclose(cokriger.weights(TARGETS)[:, *np.array(cells).T], weights, atol=tolerance)
    found = cokriger.cross_validate()
    for k, row in list(enumerate(np.asarray(found.rows)))[:6]:
        rest = [(i, a) for i, a in cells if a or place[i] != place[row]]
        mean, _, total = oracles.held_out(long, row, 0, rest)
        error = long.counts[row, 0] / long.exposure[row, 0] - mean
        assert found.standardized[k] == pytest.approx(error / total**0.5, abs=tolerance)


@pytest.mark.slow
def test_rows_that_cannot_be_summed_still_count_as_one_neighbour():
    _, long, place = by_year(joint=True)
    long.exposure[:, 1] *= np.random.default_rng(0).uniform(0.5, 2, len(place))
    cells, grid = oracles.observed_cells(long), pck.Grid((5, 5, 8, 7), (12, 15))

    def nearest(target, cells):
        apart = np.linalg.norm(long.coords - target, axis=1)
        reach = [np.unique([apart[i] for i, b in cells if b == a])[3] for a in (0, 1)]
        return [(i, a) for i, a in cells if apart[i] <= reach[a]]

    cokriger = pck.condition(oracles.model(), oracles.counts(long), 4)
    expected = [oracles.bordered(long, t[None], 0, nearest(t, cells))[:2] for t in grid.coords]
    assert_matches(cokriger.predict(grid), *np.transpose(expected).reshape(2, 12, 15))
    found = cokriger.cross_validate(0, place % 5)
    for k, row in list(enumerate(np.asarray(found.rows)))[:6]:
        rest = nearest(
            long.coords[row], [(i, a) for i, a in cells if a or (place[i] - place[row]) % 5]
        )
        mean, _, total = oracles.held_out(long, row, 0, rest)
        error = long.counts[row, 0] / long.exposure[row, 0] - mean
        assert found.standardized[k] == pytest.approx(error / total**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["trend", "pairwise", "lognormal", "drift"])
def test_a_covariate_that_varies_within_places_keeps_its_effect(method):
    rng = np.random.default_rng(0)
    coords, year = np.tile(oracles.case().coords, (2, 1)), np.repeat([0.0, 1.0], 60)
    risk = np.exp(0.4 * np.sin(coords[:, 0] / 3))
    risk += year * (risk.mean() if method == "drift" else risk)
    options = {"drift": year} if method == "drift" else {}
    data = pck.Counts(coords, rng.poisson(400 * risk), 400, **options)
    fitted = {
        "trend": lambda: pck.trend.fit(data, year, neighbors=8),
        "pairwise": lambda: pck.trend.fit(data, year, likelihood="pairwise"),
        "lognormal": lambda: pck.lognormal.fit(data, neighbors=8, covariates=year),
        "drift": lambda: pck.fit(data, neighbors=8),
    }[method]()
    mean = fitted.predict(coords, **(options or {"covariates": year})).mean
    assert mean[60:].sum() / mean[:60].sum() == pytest.approx(2, rel=0.03)
    held = fitted.cross_validate()
    assert held.mean[60:].sum() / held.mean[:60].sum() == pytest.approx(2, rel=0.03)
    # A place's other row would give its risk away.
    assert (
        held.variance.mean()
        > 2 * fitted.predict(coords, **(options or {"covariates": year})).variance.mean()
    )


def test_noisy_measurements_are_averaged_by_their_precision():
    coords, model = [0, 1, 1, 3, 3, 4], oracles.model(1)
    data = pck.Measurements(coords, [5, 2, 4, 1, 9, 2], [1, 1, 3, 0, 2, 1])
    summed = pck.Measurements([0, 1, 3, 4], [5, 2.5, 1, 2], [1, 0.75, 0, 1])
    expected = pck.cokrige(model, summed, [0.5, 2.0], neighbors=2)
    assert_matches(
        pck.cokrige(model, data, [0.5, 2.0], neighbors=2), expected.mean, expected.variance
    )
    with pytest.raises(ValueError, match=r"at one place differ in their drift.*row 2"):
        pck.Measurements(coords, [5, 2, 4, 1, 9, 2], drift=[0, 1, 2, 3, 3, 4])


def test_fold_labels_that_split_a_place_are_said():
    _, long, place = by_year()
    cokriger, labels = pck.condition(oracles.model(), oracles.counts(long)), place % 3
    expected = cokriger.cross_validate(0, labels)
    labels[last := np.flatnonzero(place == np.bincount(place)[:25].argmax())[-1]] += 1
    with pytest.warns(pck.JaxpckWarning, match=f"held out whole.*row {last}$"):
        assert_allclose(cokriger.cross_validate(0, labels).mean, expected.mean)


@pytest.mark.slow
def test_under_jit_and_in_the_bootstrap():
    c, long, _ = by_year()
    traced = jax.jit(lambda data: pck.cokrige(oracles.model(), data, TARGETS))
    assert_matches(traced(oracles.counts(long)), *oracles.bordered(c, TARGETS)[:2])

    def overall_rate(data):
        rate = jax.numpy.nansum(data.counts[:, 1]) / data.exposure[:, 1].sum()
        return pck.LMC([pck.Nugget()], rate[None])

    cokriger = pck.condition(oracles.model(), oracles.counts(long))
    rates = pck.simulate.bootstrap(jax.random.key(0), cokriger, 100, overall_rate).models.sills
    assert rates.mean() == pytest.approx(c.counts[:, 1].sum() / c.exposure[:, 1].sum(), rel=0.1)
