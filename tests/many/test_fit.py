"""Fits of many variables: their priors, their recovery, and what they report."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params
from numpy.testing import assert_allclose

import jaxpck as pck
from benchmarks import many
from jaxpck._core.families.gaussian import KnownNoise
from jaxpck._core.fitting.low_rank.rank import as_rank
from jaxpck._core.inference.priors import prior_for
from jaxpck._core.model.lmc import with_factors
from jaxpck._core.solvers import choice
from jaxpck._io.mapping.summaries import default_rank
from tests.many.cases import case, models

pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
slow = pytest.mark.slow
FIXTURES = Path(__file__).parents[1] / "fixtures"
CASE = many.simulated(8, 90, 2)


def penalty(sill):
    """The prior's penalty on one structure with this sill."""
    model = pck.LMC([pck.Exponential(1.0)], [sill])
    prior = prior_for(model, KnownNoise(), np.full(len(sill), 0.7), np.array(6.0))
    return float(prior.penalty(prior.of_model())[0])


@pytest.mark.slow
def test_the_prior_pulls_no_harder_on_a_common_field_of_more_variables():
    def pull(p):
        return penalty(1.1 + 0.49 * np.eye(p)) - penalty(1.0 + 0.49 * np.eye(p))

    assert 0 < pull(24) < pull(2) and pull(6) < pull(2)


@pytest.mark.slow
def test_the_prior_does_not_depend_on_the_order_or_the_signs_of_the_variables():
    root = np.random.default_rng(0).normal(size=(5, 7))
    turned = root[[3, 0, 4, 1, 2]] * [[1], [-1], [1], [1], [-1]]
    assert penalty(turned @ turned.T) == pytest.approx(penalty(root @ root.T), 1e-6)


@slow
def test_the_correlations_of_six_variables_are_not_shrunk():
    mean, covered = many.equally_correlated(6, 0.7, 12)[0]
    assert abs(mean - 0.7) < 0.08 and covered > 0.85


@pytest.fixture(scope="module")
def fitted():
    return pck.lognormal.fit(CASE.data, rank=2)


@pytest.mark.slow
def test_a_fit_recovers_the_correlations_and_covers_the_risks(fitted):
    found = many.scores(CASE, fitted, fitted.predict_all(CASE.targets))
    assert 0.91 < found["risks covered"] < 0.98
    assert found["correlations' error"] < 0.2 and found["correlations covered"] > 0.85
    total = np.asarray(fitted.model.covariance(0.0))
    assert_allclose(fitted.correlations(), total / np.sqrt(np.outer(*2 * [total.diagonal()])))
    assert list(fitted.correlations().index) == list(CASE.data.names)


@pytest.mark.slow
def test_nothing_depends_on_the_order_of_the_variables(fitted):
    order, data = [5, 2, 7, 0, 1, 6, 4, 3], CASE.data
    names = [data.names[a] for a in order]
    other = pck.lognormal.fit(
        pck.Counts(data.coords, data.counts[:, order], 1, names=names), rank=2
    )
    assert_allclose(other.correlations(), fitted.correlations().loc[names, names], atol=1e-5)
    ours, theirs = (x.predict_all(CASE.targets[:5]) for x in (fitted, other))
    for name in names:
        assert_allclose(ours[name].interval(), theirs[name].interval(), 1e-4)
    scales = [[s.scale for s in x.model.structures[1:]] for x in (fitted, other)]
    assert_allclose(*scales, 1e-4)


def test_the_printout_of_many_variables_has_a_line_for_each(fitted):
    lines = repr(fitted).splitlines()
    assert max(map(len, lines)) <= 100 and len(lines) < 8 + 28
    assert sum(x.startswith("z5 ") for x in lines) == 1
    assert sum(x.startswith("total correlation") for x in lines) == 10


def test_a_stored_model_gives_the_same_maps_and_summary(fitted, tmp_path):
    pck.io.save_model(fitted.model, tmp_path / "m.json")
    again = pck.lognormal.condition(pck.io.load_model(tmp_path / "m.json"), CASE.data)
    assert repr(again) == repr(fitted)
    assert_allclose(*(x.predict(CASE.targets, 3).interval() for x in (again, fitted)), 1e-8)


def test_format_5_opens_whole_and_is_written_back(tmp_path):
    model = pck.io.load_model(FIXTURES / "model-5.json")
    first, second = np.outer(*2 * [[1.0, -0.5, 0.25]]), np.outer(*2 * [[0.0, 0.5, 2.0]])
    assert_allclose(model.covariance(0.0), np.diag([0.1, 0.2, 0.3]) + first + second)
    assert_allclose(model.covariance(2.0), first * np.exp(-1) + second * np.exp(-0.25))
    pck.io.save_model(model, tmp_path / "m.json")
    assert json.loads((tmp_path / "m.json").read_text()) == json.loads(
        (FIXTURES / "model-5.json").read_text()
    )


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("[1.0, -0.5, 0.25]", "[1.0, -0.5]"),
        ("loadings", "x"),
        ("[0.1,", "[-0.1,"),
        ("-0.5", "null"),
    ],
)
def test_damaged_loadings_are_refused(old, new, tmp_path):
    (tmp_path / "m.json").write_text((FIXTURES / "model-5.json").read_text().replace(old, new))
    with pytest.raises(ValueError, match="is damaged"):
        pck.io.load_model(tmp_path / "m.json")


@pytest.mark.slow
def test_the_unconstrained_form_keeps_the_rank():
    model = models(case())[0]
    vector, build = model.unconstrained()
    assert len(vector) == 2 + 3 * 5
    assert_allclose(build(vector).sills, model.sills, atol=1e-12)
    assert np.linalg.matrix_rank(build(vector + 0.3).sills).tolist() == [5, 1, 1]


def test_the_likelihood_with_no_spatial_term_is_glmmtmbs():
    stored = json.loads((FIXTURES / "reduced_rank.json").read_text())
    counts, coords = np.array(stored["counts"]), CASE.data.coords
    sills = [np.diag(stored["own"]), *(np.outer(x, x) for x in np.transpose(stored["loadings"]))]
    model, data = with_factors(pck.LMC([pck.Nugget()] * 3, sills), 2), pck.Counts(coords, counts, 1)
    found = pck.lognormal.log_likelihood(model, data, np.reshape(stored["intercepts"], (-1, 1)))
    assert found == pytest.approx(stored["log_likelihood"], abs=1e-4)
    aic = pck.lognormal.fit(data, [pck.Nugget()], rank=2).summary().attrs["aic"]
    assert aic == pytest.approx(stored["aic"], abs=0.1)


@pytest.mark.parametrize("rank", [0, 9, 1.5, "2"])
def test_a_rank_must_be_a_whole_number_up_to_the_variables(rank):
    for fit in (pck.fit, pck.lognormal.fit):
        with pytest.raises((ValueError, TypeError), match="rank"):
            fit(CASE.data, rank=rank)


@pytest.mark.parametrize("rank", [1, 2, 4])
def test_the_default_rank_is_near_the_true_one(rank):
    chosen = [default_rank(many.simulated(30, 200, rank, seed).data, None) for seed in range(5)]
    assert np.median(chosen) == rank
    assert default_rank(many.simulated(6, 50, 1).data, None) == 0


def program_size(jaxpr):
    inner = (x for step in jaxpr.eqns for x in jaxprs_in_params(step.params))
    return len(jaxpr.eqns) + sum(map(program_size, inner))


@pytest.mark.slow
@pytest.mark.parametrize("rank", [2, pytest.param(None, marks=slow)])
def test_the_program_does_not_grow_with_the_variables(rank):
    coords = CASE.data.coords[:20]

    def job(counts):
        fitted = pck.lognormal.fit(pck.Counts(coords, counts, 1), rank=rank)
        return pck.simulate.conditional(jax.random.key(0), fitted, coords[:3] + 1)

    few, more = (program_size(jax.make_jaxpr(job)(np.ones((20, p))).jaxpr) for p in (5, 15))
    assert more < 1.01 * few


@slow
def test_the_traced_variograms_of_many_variables_are_the_eager_ones():
    c, edges = case(p=6), np.linspace(0, 6, 4)
    pseudo = np.zeros((6, 6), bool)
    pseudo[1, 4] = True

    def gamma(counts):
        data = pck.Counts(c.coords, counts, c.exposure, observed=~np.isnan(c.counts))
        return pck.variogram(data, edges=edges, pseudo=pseudo).gamma

    assert_allclose(jax.jit(gamma)(c.counts), gamma(c.counts), 1e-9)


@slow
def test_a_fit_under_jit_is_the_eager_one_and_has_its_gradient():
    c = case(n=40)

    def summary(shift):
        exposure = c.exposure * (1 + shift * (c.column[:, None] > 0))
        data = pck.Counts(c.coords, c.counts, exposure, observed=~np.isnan(c.counts))
        found = pck.lognormal.fit(data, rank=1).predict_all(c.targets)
        return sum(x.mean.sum() + x.variance.sum() for x in found.values())

    value, slope = jax.jit(jax.value_and_grad(summary))(0.0)
    assert value == pytest.approx(float(summary(0.0)), 1e-6)
    assert slope == pytest.approx(float(summary(1e-3) - summary(-1e-3)) / 2e-3, 1e-3)


@slow
def test_float32_gives_the_same_fit(fitted):
    expected = fitted.predict(CASE.targets, 2).mean
    with jax.enable_x64(False):
        data = pck.Counts(CASE.data.coords, np.asarray(CASE.data.counts), 1)
        found = pck.lognormal.fit(data, rank=2).predict(CASE.targets, 2).mean
    assert_allclose(np.asarray(found), expected, 0.02)


@slow
def test_a_fit_in_blocks_is_near_the_exact_one(monkeypatch):
    c = many.simulated(10, 600, 2)
    exact = pck.lognormal.fit(c.data, rank=2)
    monkeypatch.setattr(choice, "_EXACT_FACTORS", 500)
    blocks = pck.lognormal.fit(c.data, rank=2)
    assert 1e-4 < np.abs(blocks.correlations() - exact.correlations()).max(axis=None) < 0.05
    assert_allclose(*(x.predict(c.targets).mean for x in (blocks, exact)), 0.08)


def fit_with(feature, c, rng):
    """A fit of rank 2 with one more feature, and the keywords that its own sites need."""
    counts, coords, terms = np.asarray(c.data.counts), c.data.coords, {}
    data, fit, options = c.data, pck.lognormal.fit, {}
    if feature == "linear":
        fit = pck.fit
    elif feature == "measurements":
        data, fit = pck.Measurements(coords, 1e4 * np.log(counts + 1)), pck.fit
    elif feature == "suppressed":
        data = pck.Counts(coords, counts * (counts > 1), 1, at_most=np.where(counts > 1, np.nan, 1))
    elif feature == "own sites":
        halves = [(slice(0, 70), slice(0, 4)), (slice(20, 90), slice(4, 8))]
        data = [pck.Counts(coords[rows], counts[rows, own], 1) for rows, own in halves]
    elif feature == "covariates":
        options = terms = {"covariates": rng.normal(size=(90, 2))}
    elif feature == "time":
        terms = {"time": np.arange(90) % 3}
        data = pck.Counts(coords, counts, 1, **terms)
    elif feature == "joint counts":
        data = pck.Counts(coords, counts, 1, np.zeros((90, 8, 8)))
    elif feature in ("anisotropic", "calibrate"):
        options = {feature: feature == "anisotropic"}
    else:
        options = {"family": feature}
    return fit(data, rank=2, **options), terms


@slow
@pytest.mark.parametrize(
    "feature",
    [
        *("linear", "measurements", "suppressed", "own sites", "covariates", "time"),
        *("joint counts", "anisotropic", "calibrate", "negative_binomial", "tweedie"),
    ],
)
def test_a_rank_goes_with_the_other_features(feature, tmp_path):
    found, terms = fit_with(feature, CASE, np.random.default_rng(0))
    pairs = np.asarray(found.correlations())[np.triu_indices(8, 1)]
    assert np.corrcoef(pairs, CASE.correlations)[0, 1] > 0.7
    means = [x.mean for x in found.predict_all(CASE.data.coords, **terms).values()]
    for mean, counts in zip(means, CASE.data.counts.T, strict=True):
        assert np.corrcoef(mean, counts)[0, 1] > 0.1
    pck.io.save_model(found.model, tmp_path / "m.json")
    assert repr(pck.io.load_model(tmp_path / "m.json")) == repr(found.model)


def test_what_would_not_end_or_not_fit_in_memory_is_said_at_once(monkeypatch):
    data, low = many.simulated(13, 20, 1).data, models(c := case())[0]
    with pytest.warns(pck.JaxpckWarning, match="78 correlations .* try rank=3"):
        assert as_rank(None, 13) == 0
    with pytest.raises(ValueError, match="does not go with a model's rank"):
        fitted = pck.condition(low, pck.Counts(c.coords, c.counts, c.exposure))
        pck.simulate.bootstrap(jax.random.key(0), fitted)
    monkeypatch.setattr("jaxpck._core.runtime.devices.host_memory", lambda: 2e5)
    with pytest.raises(MemoryError, match="13 variables in 20 rows"):
        pck.lognormal.fit(data, neighbors=4, rank=2)
