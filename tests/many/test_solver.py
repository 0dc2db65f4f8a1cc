"""A low-rank model gives the results of the dense solve, and of a literal one."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpck as pck
from jaxpck._core.data.base import sites_of
from jaxpck._core.families.mixed import family_named
from jaxpck._core.inference.objective import Point, Step, block_score, with_directions
from jaxpck._core.inference.priors import prior_around
from jaxpck._core.methods import engines, in_tiles
from jaxpck._core.methods.from_factors import FromFactors
from jaxpck._core.predictors.predictor import method_of
from jaxpck._core.solvers import choice
from jaxpck._core.solvers.low_rank.solver import LowRank
from jaxpck._core.tiling.layout import Tiling
from jaxpck.lognormal._input import Input
from tests.many.cases import case, kriged, models

pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
slow = pytest.mark.slow


def stacked(results):
    return np.array([[x.mean.ravel(), x.variance.ravel()] for x in results.values()]).transpose(
        1, 2, 0
    )


def assert_same(first, second, tolerance=1e-8):
    for name in ("mean", "variance"):
        assert_allclose(getattr(first, name), getattr(second, name), tolerance, tolerance / 100)


@pytest.mark.parametrize(("error", "repeats"), [(0.04, False), (0.0, False), (0.04, True)])
def test_measurements_are_a_literal_solve(error, repeats, bits):
    c, at_targets = case(repeats=repeats), np.linspace(-1, 1, 10)
    fitted = pck.condition(
        models(c)[0], pck.Measurements(c.coords, c.values, error, drift=c.column)
    )
    assert isinstance(method_of(fitted), FromFactors)
    noise, tolerance = np.full(c.values.shape, error), 1e-9 if bits == 64 else 2e-4
    mean, covariance = kriged(c, c.values, noise, c.targets, (c.column, at_targets))
    found = stacked(fitted.predict_all(c.targets, drift=at_targets))
    assert_allclose(found, [mean, covariance.diagonal().reshape(-1, c.p)], atol=tolerance)
    alone = fitted.predict(c.targets, 3, variance=False, drift=at_targets)
    assert_allclose(alone.mean, mean[:, 3], atol=tolerance)
    own = covariance.reshape(10, c.p, 10, c.p)[np.arange(10), :, np.arange(10)]
    assert_allclose(fitted.error_covariance(c.targets, drift=at_targets), own, atol=tolerance)
    total = fitted.total(c.targets, 1.0, variable=2, drift=at_targets)
    assert_allclose(total.variance, covariance[2 :: c.p, 2 :: c.p].sum(), atol=10 * tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("means", [None, [1.0, 2, 1, 2, 1]])
def test_the_linear_method_is_the_dense_solve(means):
    c = case(repeats=True)
    data = pck.Counts(c.coords, c.counts, c.exposure)
    low, dense = (pck.condition(x, data, means=means) for x in models(c))
    assert_same(low.predict(c.targets, 1), dense.predict(c.targets, 1))
    assert_same(*(x.predict(c.targets, 4, block=1.0) for x in (low, dense)))
    assert_same(*(x.cross_validate(2, folds=4) for x in (low, dense)))
    assert_allclose(low.weights(c.targets, 1), dense.weights(c.targets, 1), atol=1e-9)
    assert_allclose(low.estimates.coefficient_errors, dense.estimates.coefficient_errors)
    assert_allclose(*(pck.log_likelihood(x, data, means=means) for x in models(c)), 1e-11)


FAMILIES = {
    "poisson": {},
    "censored": {},
    "negative_binomial": {"family": "negative_binomial", "dispersion": 0.2},
    "mixed": {
        "family": ["binomial", "poisson", "tweedie", "negative_binomial", "poisson"],
        "dispersion": 0.4,
        "power": 1.4,
    },
}


def counts_of(c, kind):
    counts, exposure, at_most = c.counts, c.exposure.copy(), None
    if kind == "censored":
        counts, at_most = np.where(counts < 3, 0, counts), np.where(counts < 3, 2, np.nan)
    if kind == "mixed":
        exposure[:, 0] = np.nanmax(counts[:, 0]) + 5
    return pck.Counts(c.coords, counts, exposure, at_most=at_most)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    ["poisson", "negative_binomial", *(pytest.param(x, marks=slow) for x in ("censored", "mixed"))],
)
def test_every_family_gives_the_dense_solve_with_covariates_and_repeated_places(kind):
    c = case(nugget=kind != "negative_binomial", repeats=True)
    data, options = counts_of(c, kind), FAMILIES[kind] | {"covariates": c.column}
    low, dense = (pck.lognormal.condition(x, data, **options) for x in models(c))
    terms = {"covariates": np.linspace(-1, 1, 10)}
    assert_allclose(*(stacked(x.predict_all(c.targets, **terms)) for x in (low, dense)), 1e-6)
    assert_allclose(low.coefficients, dense.coefficients, atol=1e-6)
    assert_same(*(x.cross_validate(1) for x in (low, dense)), 1e-6)
    assert_same(*(x.impute(1) for x in (low, dense)), 1e-6)
    assert_same(*(x.total(c.targets, 2.0, variable=3, **terms) for x in (low, dense)), 1e-6)
    given = data, low.coefficients
    assert_allclose(*(pck.lognormal.log_likelihood(x, *given, **options) for x in models(c)), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["negative_binomial", pytest.param("censored", marks=slow)])
def test_a_fits_gradient_and_information_are_those_of_the_dense_solver(kind):
    c = case(repeats=True)
    model = models(c, [pck.Matern(1.5, angle=20, ratio=0.5), pck.Exponential(4.0)])[0]
    family = family_named(["poisson"] * c.p)
    if kind == "negative_binomial":
        family = family_named([kind] * c.p, jnp.full(c.p, 0.2))
    given = Input.of(counts_of(c, kind), c.column, family).latent
    sites, sample = sites_of(given.counts), given.sample
    prior = prior_around(model, family, sites)
    model, family, directions = with_directions(prior, prior.start)
    step = Step(Point(model, family, jnp.full(2 * c.p, 0.1)), directions, 1.0, 1e-10)
    scores = []
    for rank in (2, 0):
        layout = choice.layout_of_all(sites, sample, sites.size, None, rank=rank)
        block = choice.solver_for(sample, layout).only().under(model)
        assert isinstance(block, LowRank) == bool(rank)
        scores.append(jax.jit(block_score)(block, step, 0 * block.values.observed)[0])
    for ours, theirs in zip(*map(jax.tree.leaves, scores), strict=True):
        assert_allclose(ours, theirs, 1e-7, 1e-7)


@slow
def test_time_is_the_dense_solve_in_maps_and_forecasts():
    c, rng = case(n=48), np.random.default_rng(1)
    c.coords, time = np.tile(c.coords[:8], (6, 1)), np.arange(48) // 8
    products = [pck.SpaceTime(pck.Exponential(s), pck.Exponential(2.0)) for s in c.scales]
    data = pck.Counts(c.coords, c.counts, c.exposure, time=time)
    low, dense = (pck.lognormal.condition(x, data) for x in models(c, products))
    when = rng.integers(0, 8, 10)
    assert_allclose(*(stacked(x.predict_all(c.targets, time=when)) for x in (low, dense)), 1e-6)
    for way in ("places", "future"):
        assert_same(*(x.cross_validate(2, hold_out=way) for x in (low, dense)), 1e-6)


@slow
def test_neighbours_and_block_means_of_the_risk_take_a_low_rank_model():
    c = case()
    data = pck.Counts(c.coords, c.counts, c.exposure)
    for neighbors, block in [(6, None), (None, 1.5)]:
        both = (pck.lognormal.condition(x, data, neighbors) for x in models(c))
        assert_allclose(*(stacked(x.predict_all(c.targets, block=block)) for x in both), 1e-6)


@slow
def test_derivatives_are_those_of_the_dense_solve():
    c = case()

    def summary(model, scale, size, exposure, coords):
        model = eqx.tree_at(
            lambda m: (m.structures[1].scale, m.sills), model, (scale, size * model.sills)
        )
        data = pck.Counts(coords, c.counts, exposure)
        found = pck.lognormal.condition(model, data).predict(c.targets[:5], 1)
        likelihood = pck.lognormal.log_likelihood(model, data, np.zeros((c.p, 1)))
        return found.mean.sum() + found.variance.sum() + likelihood

    slopes = jax.jit(jax.grad(summary, (1, 2, 3, 4)))
    low, dense = (slopes(x, 1.5, 1.0, c.exposure, c.coords) for x in models(c))
    for ours, theirs in zip(low, dense, strict=True):
        assert_allclose(ours, theirs, 1e-5, 1e-6)


def test_sills_that_have_lost_their_low_rank_are_refused():
    c = case()
    model = models(c)[0]
    model = eqx.tree_at(lambda m: m.sills, model, model.sills + 0.1 * np.eye(c.p))
    with pytest.raises(pck.JaxpckError):
        pck.condition(model, pck.Counts(c.coords, c.counts, c.exposure))


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["low rank", *(pytest.param(x, marks=slow) for x in ("full", "known means"))]
)
def test_a_large_grid_in_shared_tiles_is_within_its_tolerance(kind, monkeypatch):
    c, grid = case(n=80, repeats=True), pck.Grid((0, 0, 10, 10), (70, 90))
    c.coords[[5, -4]] = grid.coords[3000]  # a cell that shares the nugget of two rows
    model, known = models(c)[0], kind == "known means"
    if kind == "full":
        sills = [0.05 + np.diag(c.own), model.sills[1:].sum(axis=0)]
        model = pck.LMC([pck.Nugget(), pck.Exponential(2.0)], sills)
    data = pck.Measurements(c.coords, c.values, 0.04, drift=None if known else c.column)
    fitted = pck.condition(model, data, means=np.full(c.p, 5.0) if known else None)
    terms = {} if known else {"drift": np.sin(grid.coords[:, 0]).reshape(grid.shape)}
    exact = stacked({a: fitted.predict(grid, a, tolerance=0, **terms) for a in range(c.p)})
    near = (320, 200) if kind == "full" else (76, 48)
    left, by_chunks = [], engines.by_chunks
    monkeypatch.setattr(in_tiles, "plan", lambda *_: Tiling(16, 2, 10, near))
    monkeypatch.setattr(engines, "by_chunks", lambda *x: left.append(len(x[-1])) or by_chunks(*x))
    found = stacked(fitted.predict_all(grid, **terms))
    assert sum(left) < len(grid.coords) / 10
    assert (np.abs(found[0] - exact[0]) < 1e-6 * np.sqrt(exact[1])).all()
    assert_allclose(found[1], exact[1], 2e-6)
    assert exact[1, 3000].min() < exact[1, 3001].min() / 2


@slow
@pytest.mark.parametrize("targets", [case().targets, pck.Grid((0, 0, 10, 10), (52, 50))])
def test_draws_have_the_predictions_moments(targets):
    c = case()
    fitted = pck.condition(models(c)[0], pck.Measurements(c.coords, c.values, 0.04))
    draws = pck.simulate.conditional(jax.random.key(0), fitted, targets, 2, 1500)
    found = fitted.predict(targets, 2)
    errors = (draws - found.mean) / np.sqrt(found.variance)
    assert np.abs(errors.mean(axis=0)).max() < 0.13
    assert abs(errors.var(axis=0).mean() - 1) < 0.04
