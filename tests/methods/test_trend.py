"""De Oliveira (2013), against R and against his formulas written out."""

import runpy
from itertools import combinations, pairwise
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxpck as pck
from benchmarks import designs
from benchmarks.real_sets import FOLDER
from jaxpck import trend
from jaxpck._cli.demo import DATA
from jaxpck._cli.main import main
from jaxpck._core.data.base import table_of
from jaxpck._core.data.counts import relative_to
from jaxpck._core.papers import pseudo_likelihood
from tests.solving.test_classical import R

NC = pd.read_csv(DATA / "nc_sids.csv")
NC["share"], NC["region"] = (
    NC.NWBIR74 / NC.BIR74,
    np.where(NC.x < 0, "west", np.where(NC.x < 250, "middle", "east")),
)
XY, Y = NC[["x", "y"]].to_numpy(), NC.SID74.to_numpy(float)
H = np.linalg.norm(XY[:, None] - XY, axis=-1)
EDGES = np.array([0, 40, 80, 150])
pytestmark = pytest.mark.filterwarnings(
    "ignore:the variogram of", "ignore:the scale of", "ignore:.*perfectly correlated"
)


def one():
    return pck.Counts(XY, Y, NC.BIR74)


def two(joint=None):
    return pck.Counts(XY, NC[["SID74", "SID79"]], NC[["BIR74", "BIR79"]], joint)


@pytest.fixture(scope="module")
def fitted():
    found = trend.fit_trend(one(), NC.share)
    return found.residuals(one(), NC.share), NC.BIR74.to_numpy() * np.ravel(found.predict(NC.share))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_trends_equal_r(family, bits):
    found, tolerance = (
        trend.fit_trend(two(), NC[["share", "region"]], family),
        1e-5 if bits == 64 else 5e-3,
    )
    assert found.terms == ("intercept", "share", "region=middle", "region=west")
    assert_allclose(found.coefficients, [year[family] for year in R["trends"]], atol=tolerance)
    expected = [year["dispersion"] * (family != "poisson") for year in R["trends"]]
    assert_allclose(
        found.dispersion, expected, rtol=10 * tolerance if bits == 32 else tolerance, atol=1e-12
    )


def test_a_trend_predicts_from_any_table():
    table = pd.DataFrame({"share": NC.share, "east": NC.x})
    found = trend.fit_trend(one(), table)
    shares = [0.1, 0.2, 0.3]
    expected = np.exp(np.column_stack([[1] * 3, shares, [50] * 3]) @ found.coefficients.T)
    for given in ({"share": shares, "east": 50}, pd.DataFrame({"east": 50, "share": shares})):
        assert_allclose(found.predict(given), expected, rtol=1e-9)
    assert_allclose(found.predict({"share": 0.1, "east": 50}), expected[:1], rtol=1e-9)


def test_counts_with_no_overdispersion_have_none():
    found = trend.fit_trend(
        pck.Counts(XY, np.round(NC.BIR74 / 100), NC.BIR74), NC.share, "negative_binomial"
    )
    assert found.dispersion < 1e-12


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (NC[["share"]].assign(percent=100 * NC.share + 3), "collinear.*'percent'"),
        (np.ones(100), "collinear.*'x0' is constant"),
        (NC.share.where(NC.index != 4), "'share' must be finite: row 4"),
        (NC.share[:50], r"shape \(100,\)"),
        (NC.county, "too few"),
    ],
)
def test_bad_covariates(covariates, message):
    with pytest.raises(ValueError, match=message):
        trend.fit_trend(one(), covariates)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["weighted", "unweighted", "regression", "christensen"])
def test_the_four_variogram_estimators(fitted, estimator):
    residuals, e = fitted
    expected = []
    for low, high in pairwise(EDGES):
        i, j = np.nonzero(np.triu((low < H) & (high >= H)))
        squares, noise = (Y[i] / e[i] - Y[j] / e[j]) ** 2, 1 / e[i] + 1 / e[j]
        regressors = np.column_stack([2 * e[i] * e[j], (e[i] - e[j]) ** 2])
        expected.append(
            {
                "weighted": np.average(squares - noise, weights=1 / noise) / 2,
                "unweighted": np.mean(squares - noise) / 2,
                "regression": np.linalg.lstsq(regressors, (Y[i] - Y[j]) ** 2 - e[i] - e[j])[0][0],
                "christensen": squares.mean() / 2 - np.mean(1 / e),
            }[estimator]
        )
    assert_allclose(
        pck.variogram(residuals, edges=EDGES, estimator=estimator).gamma.ravel(),
        expected,
        rtol=1e-9,
    )
    equal = pck.Counts(XY, Y, 7.3)
    assert_allclose(
        *(
            pck.variogram(equal, edges=EDGES, estimator=name).gamma
            for name in (estimator, "weighted")
        )
    )


def test_a_constant_trend_gives_the_plain_variogram_and_noise():
    data = two(np.minimum(NC.SID74, NC.SID79) // 3)
    level = np.array([NC.SID74.sum() / NC.BIR74.sum(), NC.SID79.sum() / NC.BIR79.sum()])
    relative = relative_to(data, np.tile(level, (100, 1)))
    assert_allclose(
        pck.variogram(relative, edges=EDGES).gamma * np.outer(level, level),
        pck.variogram(data, edges=EDGES).gamma,
    )


@pytest.mark.slow
def test_the_three_variance_estimators(fitted):
    residuals, e = fitted
    excess = (Y - e) ** 2 - e
    expected = {
        "weighted": excess.sum() / (e**2).sum(),
        "unweighted": np.mean(excess / e**2),
        "regression": e**2 @ excess / (e**4).sum(),
    }
    assert {
        name: trend.residual_variance(residuals, name).item() for name in expected
    } == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize(("simple", "neighbors"), [(False, None), (True, None), (False, 100)])
def test_the_ordinary_and_the_simple_predictor(simple, neighbors):
    found = trend.fit(
        one(),
        NC.share,
        [pck.Exponential()],
        neighbors,
        exponentiated=True,
        means=1 if simple else None,
        calibrate=False,
    )
    beta, sill, scale = (
        np.ravel(found.trend.coefficients),
        found.model.sills.item(),
        found.model.structures[0].scale,
    )
    e, targets, share = (
        NC.BIR74 * np.exp(beta[0] + beta[1] * NC.share),
        XY[:20] + 9,
        np.linspace(0, 0.7, 20),
    )
    psi = np.expm1(sill * np.exp(-H / scale)) + np.diag(1 / e)
    c = np.expm1(sill * np.exp(-np.linalg.norm(XY[:, None] - targets, axis=-1) / scale))
    total = np.linalg.solve(psi, np.ones(100))
    lagrange = 0 if simple else (1 - total @ c) / total.sum()
    weights, mu = np.linalg.solve(psi, c + lagrange), np.exp(beta[0] + beta[1] * share)
    result = found.predict(targets, covariates=share)
    assert sill > 0.01
    assert_allclose(result.mean, mu * (1 + (Y / e - 1) @ weights), rtol=1e-9)
    assert_allclose(
        result.variance, mu**2 * (np.expm1(sill) - (weights * c).sum(axis=0) + lagrange), rtol=1e-9
    )
    assert_allclose(found.cross_validate().observed, Y / NC.BIR74)


@pytest.mark.slow
def test_both_likelihoods_with_joint_counts_equal_normal_densities():
    n, counts = NC[["BIR74", "BIR79"]].to_numpy()[:12], NC[["SID74", "SID79"]].to_numpy(float)[:12]
    joint, mu = counts.min(axis=1) // 2, 0.002 * np.exp(np.outer(NC.share[:12], [1, 0.5]))
    data, sill = pck.Counts(XY[:12], counts, n, joint), np.array([[0.2, 0.1], [0.1, 0.3]])
    e, overlap = (n * mu).T.ravel(), n.min(axis=1) * np.sqrt(mu.prod(axis=1))
    covariance = np.outer(e, e) * np.kron(sill, np.exp(-H[:12, :12] / 90)) + np.diag(e)
    covariance += np.kron(1 - np.eye(2), np.diag(overlap * joint.sum() / overlap.sum()))

    def loss(cells):
        normal = stats.multivariate_normal(e[cells], covariance[np.ix_(cells, cells)])
        return -2 * normal.logpdf(counts.T.ravel()[cells]) / len(cells) - np.log(2 * np.pi)

    model, table = pck.LMC([pck.Exponential(90.0)], [sill]), table_of(relative_to(data, mu))
    assert_allclose(jax.jit(pseudo_likelihood.gaussian_loss)(model, table), loss(list(range(24))))
    near = [loss([i, j]) for i, j in combinations(range(24), 2) if H[i % 12, j % 12] <= 150]
    assert_allclose(
        jax.jit(pseudo_likelihood.pairwise_loss)(
            model, table, pseudo_likelihood.close_pairs(data, 150)
        ),
        np.mean(near),
    )


@pytest.mark.parametrize(
    ("likelihood", "sites"), [(None, 3000), ("pairwise", 3000), ("gaussian", 300)]
)
@pytest.mark.slow
def test_recovery_from_simulation(likelihood, sites):
    rng, sill = np.random.default_rng(0), np.array([[0.2, 0.12], [0.12, 0.15]])
    grid = pck.Grid((0, 0, 1.5 * sites**0.5, 1.5 * sites**0.5), (150, 150))
    cells, x = rng.permutation(150**2)[:sites], rng.normal(size=sites)
    field = np.reshape(
        pck.simulate.gaussian(jax.random.key(0), pck.LMC([pck.Exponential(2.0)], [sill]), grid),
        (-1, 2),
    )
    risk = np.exp([0.5, 1] + np.outer(x, [0.4, -0.3]) + field[cells] - sill.diagonal() / 2)
    counts, joint = designs.shared_counts(rng, risk, exposure := rng.uniform(1, 10, sites), 0.3)
    data = pck.Counts(grid.coords[cells], counts, exposure, joint)
    found = trend.fit(data, x, [pck.Exponential()], 8, likelihood=likelihood, exponentiated=True)
    error = (3000 / sites) ** 0.5
    assert_allclose(found.trend.coefficients, [[0.5, 0.4], [1, -0.3]], atol=0.08 * error)
    assert_allclose(found.model.sills[0], sill, atol=0.04 * error)
    assert_allclose(np.log(found.model.structures[0].scale / 2), 0, atol=0.25 * error)


@pytest.mark.slow
@pytest.mark.parametrize("calibrate", [False, True])
def test_a_gradient_through_the_trend_and_its_map(calibrate):
    def total(counts):
        found = trend.fit(
            pck.Counts(XY, counts, NC.BIR74),
            NC.share,
            [pck.Exponential()],
            family="negative_binomial",
            calibrate=calibrate,
        )
        return 1e3 * found.predict(XY[:5] + 9, covariates=NC.share[:5]).mean.sum()

    direction, forward = (
        np.random.default_rng(0).normal(size=100),
        jax.jit(jax.value_and_grad(total)),
    )
    up, down = (forward(Y + 0.5 + step * direction)[0] for step in (1e-4, -1e-4))
    assert_allclose(forward(Y + 0.5)[1] @ direction, (up - down) / 2e-4, rtol=1e-5)


@pytest.mark.slow
def test_covariates_on_the_command_line(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    NC.to_csv("nc.csv", index=False)
    flags, terms = "nc.csv --counts SID74 --exposure BIR74", "--covariates share region"
    assert main(f"fit {flags} {terms} --out m.json".split()) == 0
    assert main(f"predict {flags} {terms} --model m.json --out r.csv --report r.html".split()) == 0
    expected = trend.fit(one(), NC[["share", "region"]]).predict(XY, covariates=NC)
    assert_allclose(pd.read_csv("r.csv")["mean"], expected.mean)
    assert main(f"predict {flags} --model m.json --out r.csv".split()) == 1
    assert "the model is of the risk relative to a trend" in capsys.readouterr().err


@pytest.mark.slow
def test_the_north_carolina_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "north_carolina.py"))
    assert found["deviance"]["with the covariate"] < found["deviance"]["without"]


@pytest.mark.skipif(not FOLDER.exists(), reason="no public data: set JAXPCK_DATA")
@pytest.mark.slow
def test_the_rongelap_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["rongelap.py", str(FOLDER / "rongelap.csv")])
    found = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "rongelap.py"))
    assert 0.7 < found["fitted"].cross_validate().scores["msse"] < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("dispersion", [0, 0.1])
@pytest.mark.parametrize("mean", [3, 1e3, 1e7])
def test_the_negative_binomial_in_float32_at_any_size_of_count(mean, dispersion):
    rng, share = np.random.default_rng(0), NC.share.to_numpy()
    extra = rng.gamma(1 / dispersion, dispersion, 100) if dispersion else 1
    y = rng.poisson(mean * np.exp(share) * extra).astype(float)

    def cost(x):
        size = np.exp(-x[2])
        return -stats.nbinom.logpmf(
            y, size, size / (size + mean * np.exp(x[0] + x[1] * share))
        ).sum()

    with jax.enable_x64(False):
        found = trend.fit_trend(pck.Counts(XY, y, mean), share, "negative_binomial")
    if not dispersion:
        assert_allclose(found.coefficients[0], [0, 1], atol=2 / mean**0.5)
        assert found.dispersion < 1 / mean
        return
    best = optimize.minimize(cost, [0, 1, -2.3], method="Nelder-Mead", tol=1e-8).x
    assert_allclose(found.coefficients[0], best[:2], atol=2e-3)
    assert_allclose(found.dispersion, np.exp(best[2]), rtol=0.01)


def test_a_trend_and_a_drift_together_are_refused():
    with pytest.raises(ValueError, match="does not go with a drift"):
        trend.fit(pck.Counts(XY, Y, NC.BIR74, drift=NC.x), NC.share)
