"""Log-Gaussian cokriging, against literal NumPy versions and importance sampling."""

from functools import cache
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxpck as pck
from benchmarks import designs
from jaxpck._cli.main import main
from jaxpck._core.model.lmc import labelled

SILL, SCALE = np.array([[0.8, 0.4], [0.4, 0.5]]), 2.0
TARGETS = np.array([[1.0, 1.0], [3.5, 2.0], [5.0, 5.5], [20.0, 20.0]])
ROW, VARIABLE = np.r_[:24, :40], np.repeat([0, 1], [24, 40])


def model(sill=SILL, scale=SCALE):
    return pck.LMC([pck.Exponential(scale)], sill[None])


@cache
def case(people=3.0, seed=0):
    """40 sites, of which 24 have the target; `people` is about the mean count."""
    rng = np.random.default_rng(seed)
    coords, exposure = rng.uniform(0, 6, (40, 2)), people * rng.uniform(0.3, 1.5, 40)
    field = designs.gaussian_fields(rng, coords, [lambda h: np.exp(-h / SCALE)], SILL[None], 1)[0]
    counts, joint = designs.shared_counts(rng, np.exp(field), exposure, 0.5)
    counts[24:, 0] = joint[24:] = np.nan
    return SimpleNamespace(coords=coords, counts=counts, exposure=exposure, joint=joint)


def counts(c, joint=False):
    return pck.Counts(c.coords, c.counts, c.exposure, c.joint if joint else None)


def covariance(x, a, y, b, sill=SILL, scale=SCALE):
    return sill[np.ix_(a, b)] * np.exp(-np.linalg.norm(x[:, None] - y, axis=-1) / scale)


def noise_correlation(c):
    rate = np.nansum(c.counts, axis=0) / (c.exposure @ ~np.isnan(c.counts))
    pooled = np.nansum(c.joint) / c.exposure[:24].sum() / rate.prod() ** 0.5
    own = (c.joint + 10 * pooled) / np.sqrt((c.counts + 10).prod(axis=1))
    return np.where(VARIABLE[:, None] == VARIABLE, 1, own[ROW]), ROW[:, None] == ROW


def literal(c, targets, joint=False, column=None, at=None):
    """Mean and variance of the target's log-risk, in precision form, with flat means."""
    y, n = c.counts[ROW, VARIABLE], c.exposure[ROW]
    points, variable = np.vstack([c.coords[ROW], targets]), np.r_[VARIABLE, [0] * len(targets)]
    terms = np.eye(2)[variable]
    if column is not None:
        terms = np.hstack([terms, terms * np.r_[column[ROW], at][:, None]])
    prior = np.linalg.inv(covariance(points, variable, points, variable))
    prior -= prior @ terms @ np.linalg.solve(terms.T @ prior @ terms, terms.T @ prior)
    correlation = np.where(*noise_correlation(c)[::-1], 0) if joint else np.eye(len(y))
    m, v, seen = np.zeros(len(points)), np.zeros(len(points)), slice(len(y))
    for _ in range(300):
        mu = n * np.exp(m + v / 2)[seen]
        weight = np.pad(np.linalg.inv(correlation) * np.sqrt(np.outer(mu, mu)), (0, len(targets)))
        posterior = np.linalg.inv(prior + weight)
        m += (posterior @ weight[:, seen] @ (m[seen] + y / mu - 1) - m) / 3
        v += (posterior.diagonal() - v) / 3
    return m[len(y) :], v[len(y) :]


def assert_lognormal(prediction, m, v, rtol):
    np.testing.assert_allclose(prediction.mean, np.exp(m + v / 2), rtol=rtol)
    np.testing.assert_allclose(prediction.variance, np.exp(2 * m + v) * np.expm1(v), rtol=3 * rtol)


@pytest.mark.slow
@pytest.mark.parametrize("people", [0.4, 3.0, 1e4])
def test_the_posterior_equals_a_literal_version(people, bits):
    c = case(people)
    prediction = pck.lognormal.condition(model(), counts(c, joint=True)).predict(TARGETS)
    assert prediction.mean.dtype == f"float{bits}"
    assert_lognormal(prediction, *literal(c, TARGETS, joint=True), 1e-6 if bits == 64 else 2e-3)


def test_quantiles_and_exceedance_are_lognormal():
    prediction = pck.lognormal.condition(model(), counts(case())).predict(TARGETS)
    m, v = literal(case(), TARGETS)
    exact = stats.lognorm(v**0.5, scale=np.exp(m))
    np.testing.assert_allclose(prediction.interval(0.9), exact.interval(0.9), rtol=1e-6)
    np.testing.assert_allclose(prediction.quantile(0.3), exact.ppf(0.3), rtol=1e-6)
    np.testing.assert_allclose(prediction.exceedance(1.2), exact.sf(1.2), atol=1e-6)
    assert (prediction.exceedance(0) == 1).all()
    assert (prediction.exceedance(-1) == 1).all()


def test_sparse_means_are_those_of_the_exact_posterior():
    c, rng = case(0.4), np.random.default_rng(0)
    assert np.mean(c.counts[ROW, VARIABLE] == 0) > 0.5
    y, n, terms = c.counts[ROW, VARIABLE], c.exposure[ROW], np.eye(2)[VARIABLE]
    prior = np.linalg.inv(covariance(c.coords[ROW], VARIABLE, c.coords[ROW], VARIABLE))
    prior -= prior @ terms @ np.linalg.solve(terms.T @ prior @ terms, terms.T @ prior)

    def cost(x):
        return (n * np.exp(x) - y * x + x @ prior * x / 2).sum(axis=-1)

    mode = optimize.minimize(cost, 0 * y, jac=lambda x: n * np.exp(x) - y + prior @ x).x
    proposal = stats.multivariate_normal(mode, np.linalg.inv(prior + np.diag(n * np.exp(mode))))
    draws = proposal.rvs(100_000, rng)
    weights = np.exp(cost(mode) - cost(draws) - proposal.logpdf(draws) + proposal.logpdf(mode))
    assert weights.sum() ** 2 / (weights**2).sum() > 10_000
    risk = np.exp(draws[:, :24])
    mean = np.average(risk, 0, weights)
    deviation = np.average((risk - mean) ** 2, 0, weights) ** 0.5
    ours = pck.lognormal.condition(model(), counts(c)).predict(c.coords[:24]).mean
    assert abs((ours - mean) / deviation).max() < 0.05
    # The Laplace approximation alone would fail this.
    assert abs((np.exp(mode + proposal.cov.diagonal() / 2)[:24] - mean) / deviation).max() > 0.1


def laplace(c, sill, scale, means):
    """Minus twice the log marginal likelihood, as in Rasmussen and Williams (2006)."""
    y, n, level = c.counts[ROW, VARIABLE], c.exposure[ROW], np.asarray(means)[VARIABLE]
    field = covariance(c.coords[ROW], VARIABLE, c.coords[ROW], VARIABLE, sill, scale)
    x, prior = np.log((y + 1) / n), np.linalg.inv(field)
    for _ in range(15):
        mu = n * np.exp(x)
        x += np.linalg.solve(prior + np.diag(mu), y - mu - prior @ (x - level))
    gap = stats.poisson.logpmf(y, mu).sum() - stats.poisson.logpmf(y, y).sum()
    return (
        (x - level) @ prior @ (x - level) + np.linalg.slogdet(np.eye(64) + field * mu)[1] - 2 * gap
    )


@pytest.mark.slow
def test_the_likelihood_and_its_gradient_are_those_of_a_literal_laplace_approximation():
    c, point = case(), np.array([1.2, 1.5, 0.1, -0.3])
    y = c.counts[ROW, VARIABLE]

    def ours(x):
        return pck.lognormal.log_likelihood(model(SILL * x[0], x[1]), counts(c), x[2:, None])

    def reference(x):
        return stats.poisson.logpmf(y, y).sum() - laplace(c, SILL * x[0], x[1], x[2:]) / 2

    value, grad = jax.jit(jax.value_and_grad(ours))(point)
    slopes = [(reference(point + h) - reference(point - h)) / 2e-4 for h in 1e-4 * np.eye(4)]
    np.testing.assert_allclose(grad, slopes, rtol=1e-6)
    np.testing.assert_allclose([value, ours(point)], reference(point), rtol=1e-10)


@pytest.mark.slow
def test_the_fit_reaches_the_maximum_of_a_literal_likelihood():
    c = case()
    fitted = pck.lognormal.fit(counts(c), [pck.Exponential()], calibrate=False)
    sill, scale = np.asarray(fitted.model.sills[0]), float(fitted.model.structures[0].scale)

    def cost(x):
        root = np.array([[x[0], 0], [x[1], x[2]]])
        return laplace(c, root @ root.T, np.exp(x[3]), x[4:])

    best = optimize.minimize(cost, [0.9, 0.4, 0.5, 0.7, 0, 0])
    ours = optimize.minimize(lambda means: laplace(c, sill, scale, means), [0, 0])
    assert ours.fun - best.fun < 0.02
    assert fitted.model.logarithmic
    assert "log-risk" in repr(fitted)


def test_a_saved_model_remembers_that_it_had_covariates(tmp_path):
    pck.io.save_model(
        labelled(model(), None, None, relative=True, logarithmic=True), tmp_path / "m.json"
    )
    loaded = pck.io.load_model(tmp_path / "m.json")
    assert loaded.logarithmic and loaded.relative


@pytest.mark.slow
def test_covariates_with_all_the_data_and_with_neighbours():
    c = case(30.0)
    column, at = c.coords[:, 0] * 100 + 5000, TARGETS[:3, 0] * 100 + 5000
    everything = pck.lognormal.condition(model(), counts(c), covariates=column)
    m, v = literal(c, TARGETS[:3], column=column - 5000, at=at - 5000)
    assert_lognormal(everything.predict(TARGETS[:3], covariates=at), m, v, 1e-6)
    near = pck.lognormal.condition(model(), counts(c), 40, covariates=column)
    # Taking the coefficients as known leaves the median as it is.
    np.testing.assert_allclose(
        near.predict(TARGETS[:3], covariates=at).quantile(0.5), np.exp(m), rtol=1e-6
    )
    far = near.predict([[1e3, 1e3]], covariates=[5200.0]).quantile(0.5)
    np.testing.assert_allclose(far, np.exp(near.coefficients[0] @ np.array([1, 5200])), rtol=1e-9)


def test_cross_validation_is_close_to_conditioning_again():
    c, data = case(), counts(case())
    found = pck.lognormal.condition(model(), data).cross_validate()
    for row in (0, 7, 15):
        exposure = np.where(np.arange(40)[:, None] == row, [1e-12, 1], 1) * c.exposure[:, None]
        rest = pck.Counts(c.coords, np.where(exposure < 1e-9, 0, c.counts), exposure)
        again = pck.lognormal.condition(model(), rest).predict(c.coords[row] + 0 * TARGETS)
        assert abs(found.mean[row] - again.mean[0]) < 0.05 * again.variance[0] ** 0.5


def test_conditional_draws_have_the_predicted_distribution():
    fitted = pck.lognormal.condition(model(), counts(case()))
    draws = np.log(pck.simulate.conditional(jax.random.key(0), fitted, TARGETS, draws=2000))
    m, v = literal(case(), TARGETS)
    assert abs((draws.mean(axis=0) - m) / (v / 2000) ** 0.5).max() < 4
    np.testing.assert_allclose(draws.var(axis=0), v, rtol=0.13)


@pytest.mark.slow
def test_vmap_flags_a_bad_member_and_derivatives_pass_through_the_fit():
    c, grid = case(), pck.Grid((0, 0, 6, 6), (2, 3))

    def total(scaling):
        data = pck.Counts(c.coords, c.counts[:, 1] * scaling, c.exposure)
        prediction = pck.lognormal.fit(data, [pck.Exponential()]).predict(grid)
        return prediction.variance.sum(), prediction.status

    both = jax.jit(jax.vmap(lambda x: jax.jvp(total, (x,), (1.0,), has_aux=True)))
    values, slopes, status = both(jnp.array([0.9, 1.0, 1.1, -1.0]))
    assert status.tolist() == [0, 0, 0, pck.Status.INVALID_INPUT]
    assert np.isnan(values[3])
    assert float(slopes[1]) == pytest.approx(float(values[2] - values[0]) / 0.2, rel=0.05)


@pytest.mark.slow
def test_blocks_recover_the_model_and_agree_with_all_the_data():
    rng, grid = np.random.default_rng(1), pck.Grid((0, 0, 30, 30), (30, 30))
    kernel = [lambda h: np.exp(-h / SCALE)]
    risk = np.exp(designs.gaussian_fields(rng, grid.coords, kernel, np.full((1, 1, 1), 0.8), 1)[0])
    data = pck.Counts(grid.coords, rng.poisson(2 * risk), 2.0)
    fitted = pck.lognormal.fit(data, [pck.Exponential()], 32)
    # Their ratio is what a region this size determines, here to about 12%.
    ratio = fitted.model.sills[0, 0, 0] / fitted.model.structures[0].scale
    assert float(ratio) == pytest.approx(0.8 / SCALE, rel=0.3)
    exact = pck.lognormal.condition(fitted.model, data).predict(grid.coords[::9])
    gap = (fitted.predict(grid.coords[::9]).mean - exact.mean) / exact.variance**0.5
    assert abs(gap).max() < 0.2


@pytest.mark.slow
def test_a_fit_in_blocks_reports_what_all_the_data_say(monkeypatch, bits):
    rng = np.random.default_rng(2)
    coords, x = rng.uniform(0, 14, (150, 2)), rng.normal(size=150)
    kernel = [lambda h: np.exp(-h / 2)]
    field = designs.gaussian_fields(rng, coords, kernel, np.full((1, 1, 1), 0.5), 1)[0, :, 0]
    data = pck.Counts(coords, y := rng.poisson(3 * np.exp(field + 0.4 * x)), 3.0)
    monkeypatch.setattr("jaxpck._core.solvers.choice.EXACT_COUNTS", 100)
    monkeypatch.setattr("jaxpck._core.solvers.blocks.BLOCK_VALUES", 70)
    fitted = pck.lognormal.fit(data, [pck.Exponential()], covariates=x)
    monkeypatch.undo()
    whole = pck.lognormal.condition(fitted.model, data, covariates=x)
    ours, exact = (f.summary().iloc[:2] for f in (fitted, whole))
    assert (abs(ours.estimate - exact.estimate) < 0.05 * exact.standard_error).all()
    np.testing.assert_allclose(ours.standard_error, exact.standard_error, rtol=0.01)

    h = np.linalg.norm(coords[:, None] - coords, axis=-1) / float(fitted.model.structures[0].scale)
    prior = np.linalg.inv(covariance := float(fitted.model.sills[0, 0, 0]) * np.exp(-h))

    def laplace_deviance(beta):
        level, mode = beta[0] + beta[1] * x, np.log((y + 1) / 3)
        for _ in range(15):
            mu = 3 * np.exp(mode)
            mode += np.linalg.solve(prior + np.diag(mu), y - mu - prior @ (mode - level))
        size = np.linalg.slogdet(np.eye(150) + covariance * mu)[1]
        return (
            (mode - level) @ prior @ (mode - level) + size - 2 * stats.poisson.logpmf(y, mu).sum()
        )

    best = optimize.minimize(laplace_deviance, ours.estimate, method="Nelder-Mead", tol=1e-3).fun
    assert fitted.summary().attrs["log_likelihood"] == pytest.approx(-best / 2, abs=0.1)


@pytest.mark.parametrize(("exposure", "sill"), [(0.7, 1.0), (300.0, 0.25)], ids=["sparse", "wrong"])
def test_the_variogram_is_that_of_the_log_risks(exposure, sill):
    """With the right model however small the counts, and with large counts whatever the model."""
    rng, kernel = np.random.default_rng(0), [lambda h: np.exp(-h / 1.5)]
    coords = rng.uniform(0, 25, (350, 2))
    field = designs.gaussian_fields(rng, coords, kernel, np.ones((1, 1, 1)), 1)[0]
    data = pck.Counts(coords, rng.poisson(exposure * np.exp(field)), exposure)
    found = pck.lognormal.condition(pck.LMC([pck.Exponential(1.5)], [sill]), data).variogram(8, 8.0)
    expected = pck.variogram(pck.Measurements(coords, field), 8, 8.0)
    np.testing.assert_allclose(found.gamma, expected.gamma, rtol=0.2)


@pytest.mark.slow
def test_the_command_line_and_the_model_file(tmp_path, capsys, monkeypatch):
    c = case()
    monkeypatch.chdir(tmp_path)
    columns = np.column_stack([c.coords, c.counts, c.exposure])
    pd.DataFrame(columns, columns=["x", "y", "z0", "z1", "n"]).to_csv("in.csv", index=False)
    flags = ["in.csv", "--counts", "z0", "z1", "--exposure", "n"]
    fit = ["fit", *flags, "--structures", "exponential", "--method", "lognormal"]
    assert main([*fit, "--out", "model.json"]) == 0
    assert main(["predict", *flags, "--model", "model.json", "--out", "out.csv"]) == 0
    saved = pck.io.load_model("model.json")
    expected = pck.lognormal.condition(saved, counts(c)).predict(c.coords)
    np.testing.assert_allclose(pd.read_csv("out.csv")["lower"], expected.interval()[0], rtol=1e-6)
    assert main(["validate", *flags, "--model", "model.json", "--method", "poisson"]) == 1
    assert "the model is of the log-risk" in capsys.readouterr().err


def test_refusals():
    c, data = case(), counts(case())
    with pytest.raises(ValueError, match="of the risk itself"):
        pck.lognormal.condition(pck.LMC(model().structures, SILL[None], ["z0", "z1"]), data)
    with pytest.raises(TypeError, match="data must be Counts"):
        pck.lognormal.fit(pck.Measurements(c.coords, c.counts))
    with pytest.raises(ValueError, match="give the drift's columns as covariates"):
        pck.lognormal.fit(pck.Counts(c.coords, c.counts, c.exposure, drift=c.coords[:, 0]))
    with pytest.raises(pck.JaxpckError, match="sets apart the sites with no cases"):
        pck.lognormal.condition(model(), data, covariates=np.arange(40.0) * (c.counts[:, 1] == 0))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
@pytest.mark.parametrize("method", ["lognormal", "pairwise"])
def test_with_no_common_site_a_likelihood_leaves_the_cross_nugget_at_0(method):
    c = case(30.0)
    data = pck.Counts(
        c.coords, c.counts, c.exposure, observed=np.arange(40)[:, None] // 20 == [0, 1]
    )
    if method == "lognormal":
        assert abs(pck.lognormal.fit(data).model.sills[0, 0, 1]) < 1e-12
        sills = pck.lognormal.fit(data, calibrate=False).model.sills
    else:
        sills = pck.trend.fit(data, c.coords[:, 0], likelihood=method).model.sills
    assert sills[0, 0, 1] == 0 != sills[1, 0, 1]


@pytest.mark.slow
def test_standardised_residuals_allow_for_joint_cases():
    rng, sill = np.random.default_rng(0), 0.03 * np.array([[1, 0.9], [0.9, 1]])
    coords, truth = case().coords, pck.LMC([pck.Nugget(), pck.Exponential(SCALE)], [sill, sill])
    kernels = [lambda h: 1.0 * (h == 0), lambda h: np.exp(-h / SCALE)]
    risk = np.exp(designs.gaussian_fields(rng, coords, kernels, np.array([sill, sill]), 40))
    found = [
        pck.lognormal.condition(truth, pck.Counts(coords, y, 40.0, both)).cross_validate()
        for y, both in zip(*designs.shared_counts(rng, risk, np.full(40, 40.0), 0.8), strict=True)
    ]
    assert np.mean([x.scores["msse"] for x in found]) == pytest.approx(1, abs=0.12)


@pytest.mark.slow
def test_a_block_has_the_moments_of_the_mean_of_conditional_draws():
    fitted, offsets = pck.lognormal.condition(model(), counts(case(30.0))), TARGETS[:3] / 4 - 0.7
    draws = pck.simulate.conditional(jax.random.key(0), fitted, TARGETS[1] + offsets, draws=20_000)
    block = fitted.predict(TARGETS[1:2], block=offsets)
    assert block.mean.item() == pytest.approx(draws.mean().item(), rel=0.01)
    assert block.variance.item() == pytest.approx(draws.mean(axis=1).var().item(), rel=0.05)
