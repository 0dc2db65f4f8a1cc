"""The Bayesian models, against the paper's dense densities and against JAGS."""

import json
from functools import cache
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import shapely
from jax.flatten_util import ravel_pytree
from numpyro import distributions as dist
from scipy import stats
from scipy.special import logsumexp

import jaxpck as pck
from jaxpck._cli.main import main
from jaxpck.bayes import _density, _fit, _graph, _models, _sample
from jaxpck.bayes._result import arviz

JAGS = json.loads((Path(__file__).parents[1] / "fixtures" / "jags.json").read_text())
OBSERVED, EXPECTED, EDGES = (np.array(JAGS[k], float) for k in ("observed", "expected", "edges"))
# A hub with seven neighbours, a chain of three, and an island.
PARTS = [[3, 4, 5, 6, 7, 8, 9, 10], [0, 1, 2]]
BROKEN = np.array([[0, 1], [1, 2], [4, 5], *([3, k] for k in range(4, 11))])
N = 12
pytestmark = pytest.mark.filterwarnings("ignore:POOR RUN", "ignore:the graph has")


def dense(model, parameters, log_risk, shared, offsets, column):
    """The paper's log density with an offset for the smaller part, and its free coordinates."""
    links = np.zeros((N, N))
    links[tuple(BROKEN.T)] = 1
    links += links.T
    degree = np.diag(np.maximum(links.sum(axis=1), 1))
    car, iid = np.linalg.pinv(degree - links), np.eye(N)
    alpha, beta, sigma = (parameters[name] for name in ("intercept", "slopes", "sigma"))
    phi, spread = log_risk - alpha - np.outer(column, beta), 10 if model > 6 else 1000**0.5
    counts = stats.poisson.logpmf(OBSERVED[:N], EXPECTED[:N] * np.exp(log_risk))
    total = np.nansum(counts) + stats.norm.logpdf([alpha, beta[:, 0]], 0, spread).sum()
    kept = np.setdiff1d(range(N), [part[0] for part in PARTS])
    structure, own = (car, kept) if model in (3, 4, 6) else (iid, np.arange(N))
    free = [alpha, beta, sigma]
    if 3 <= model <= 6:
        phi[PARTS[1]] -= offsets[:, 0]
        total += stats.norm.logpdf(offsets).sum()
        free += [offsets]

    def normal(x, covariance):
        return stats.multivariate_normal.logpdf(x, cov=covariance, allow_singular=True)

    if model in (5, 6):
        gamma, scale = parameters["gamma"], parameters["sigma_shared"]
        phi -= np.outer(shared, [gamma, 1 / gamma])
        total += normal(shared, scale**2 * car) + stats.halfnorm.logpdf(gamma, 0, 10)
        free += [gamma, scale, shared[kept]]
    if model in (1, 3):
        free[2] = sigma**-2
        total += stats.gamma.logpdf(sigma**-2, 0.01, scale=100).sum()
    if model in (2, 4):
        between = np.outer(sigma, sigma) * [[1, parameters["rho"]], [parameters["rho"], 1]]
        free[2] = np.linalg.inv(between)[np.triu_indices(2)]
        total += stats.wishart.logpdf(np.linalg.inv(between), 2, 5 * np.eye(2))
        total += normal(phi.T.ravel(), np.kron(between, structure))
    elif model > 6:
        (child, parent), kappa, eta = (
            phi.T[:: 1 if model == 7 else -1],
            *map(parameters.get, ["kappa", "eta"]),
        )
        own_parts = [child - (eta[0] * iid + eta[1] * links) @ parent, parent]
        pairs = zip(own_parts[:: 1 if model == 7 else -1], sigma, kappa, strict=True)
        total += sum(normal(x, s**2 * np.linalg.inv(degree - k * links)) for x, s, k in pairs)
        total += stats.norm.logpdf(eta, 0, 10**0.5).sum()
        free += [kappa, eta]
    else:
        total += sum(normal(x, s**2 * structure) for x, s in zip(phi.T, sigma, strict=True))
    return total, np.concatenate([np.ravel(x) for x in [*free, phi[own]]])


@pytest.mark.slow
@pytest.mark.parametrize("model", range(1, 9))
def test_the_density_is_the_papers(model):
    rng = np.random.default_rng(model)
    column = rng.normal(size=N)
    target = _fit.prepare(OBSERVED[:N], EXPECTED[:N], BROKEN, model, column[:, None], None)
    sizes = 4 + len(_models.starting_point(model, target.priors)), (_models.field_count(model), N)
    point = {"hyper": np.zeros(sizes[0]), "effects": np.zeros(sizes[1])}
    flat, unravel = ravel_pytree(point | ({"offsets": np.zeros((2, 1))} if 3 <= model <= 6 else {}))
    ours = jax.jit(
        jax.value_and_grad(lambda x: _density.evaluate(target, unravel(x)), has_aux=True)
    )

    def literal(x):
        (density, draw), _ = jax.tree.map(np.asarray, ours(x))
        total, free = dense(
            model, draw.parameters, draw.log_risk, draw.shared, draw.offsets, column
        )
        spare = np.concatenate([[], *draw.spare])
        return np.r_[density, total + stats.norm.logpdf(spare).sum(), free, spare]

    gaps = []
    for x in rng.normal(0, 0.4, (3, len(flat))):
        slopes = np.array([literal(x + h) - literal(x - h) for h in 1e-5 * np.eye(len(x))]) / 2e-5
        density, total = literal(x)[:2]
        gaps.append(density - total - np.linalg.slogdet(slopes[:, 2:])[1])
        np.testing.assert_allclose(ours(x)[1], slopes[:, 0], rtol=1e-5, atol=1e-5)
    assert np.ptp(gaps) < 1e-6


@cache
def fitted(model, draws=500):
    key = jax.random.key(0)
    return pck.bayes.fit(key, OBSERVED, EXPECTED, EDGES, model, warmup=300, draws=draws)


@pytest.mark.slow
@pytest.mark.parametrize("model", [2, 4, 5, 7])
def test_means_agree_with_jags(model):
    draws, theirs = np.log(fitted(model, 4000).relative_risk), JAGS[str(model)]
    errors = np.apply_along_axis(lambda x: arviz().mcse(x.reshape(4, -1)), 0, draws)
    scores = (draws.mean(axis=0) - theirs["mean"]) / np.hypot(errors, theirs["error"])
    assert abs(scores).max() < 4
    np.testing.assert_allclose(draws.std(axis=0), theirs["sd"], rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [3, *(pytest.param(k, marks=pytest.mark.slow) for k in (4, 5, 6))]
)
def test_each_part_of_the_graph_has_the_level_of_its_counts(model):
    """A flat mainland makes `sigma` small, which must not hold the other parts to its level."""
    sizes, levels = [40, 3, 2], np.array([[1, 1], [0.4, 1.5], [2.5, 0.6]])
    part = np.repeat(range(3), sizes)
    edges = [(i, i + 1) for i in range(44) if part[i] == part[i + 1]]
    observed = np.random.default_rng(0).poisson(150 * levels[part])
    result = pck.bayes.fit(
        jax.random.key(0), observed, 150, edges, model, chains=2, warmup=200, draws=200
    )
    for k in range(3):
        cases = observed[part == k].sum(axis=0)
        totals = 150 * result.relative_risk[:, part == k].sum(axis=1)
        assert (abs(totals.mean(axis=0) - cases) < 0.4 * cases**0.5).all()
        np.testing.assert_allclose(totals.std(axis=0), cases**0.5, rtol=0.25)


@pytest.mark.slow
def test_the_summaries():
    result = fitted(5)
    table, risk = result.to_frame(level=0.8), result.relative_risk
    assert risk.shape == (2000, 16, 2)
    assert np.mean(risk[:, :, 1] < table["z1_lower"].to_numpy()) == pytest.approx(0.1, abs=1e-3)
    assert table["z0_exceedance"][3] == np.mean(risk[:, 3, 0] > 1)
    assert result.correlation[7] == pytest.approx(np.corrcoef(np.log(risk[7]).T)[0, 1])
    assert abs(result.shared.sum(axis=1)).max() < 1e-9
    missing = result.predict_counts(jax.random.key(0))[:, 5, 0]
    assert abs(missing.mean() - table["z0_fitted"][5]) < 4 * (missing.mean() / 2000) ** 0.5
    assert missing.var() > missing.mean()


@pytest.mark.slow
def test_the_criteria_follow_their_definitions():
    with pytest.warns(pck.JaxpckWarning, match="Pareto k"):
        table = pck.bayes.compare(fitted(model) for model in (2, 4))
    risk, seen = fitted(4).relative_risk, ~np.isnan(OBSERVED)
    terms = stats.poisson.logpmf(OBSERVED, EXPECTED * risk)[:, seen]
    plugged = stats.poisson.logpmf(OBSERVED, EXPECTED * stats.gmean(risk))[seen].sum()
    assert table["dic"][4] == pytest.approx(-4 * terms.mean(axis=0).sum() + 2 * plugged)
    fit = logsumexp(terms, axis=0, b=1 / 2000).sum()
    assert table["waic"][4] == pytest.approx(-2 * (fit - terms.var(axis=0).sum()))
    assert table["loo"][4] > table["waic"][4]
    assert table["loo_gap"].tolist() == pytest.approx([0, np.ptp(table["loo"])])


def test_a_poor_run_says_so():
    with pytest.warns(pck.JaxpckWarning, match="POOR RUN of model 4.*R-hat.*effective draws"):
        result = pck.bayes.fit(jax.random.key(0), OBSERVED, EXPECTED, EDGES, warmup=300, draws=10)
    assert "POOR RUN" in repr(result)


@pytest.mark.slow
def test_recovery_with_a_covariate_and_a_prior_in_float32(monkeypatch):
    monkeypatch.setattr("jaxpck.bayes._sample.on_cpu", lambda: False)
    rng, sigma = np.random.default_rng(0), np.array([0.3, 0.6])
    column = rng.normal(50, 10, 200)
    risk = np.exp(np.outer(column - 50, [0.03, -0.02]) + rng.normal(0, sigma, (200, 2)))
    with jax.enable_x64(False):
        result = pck.bayes.fit(
            jax.random.key(0),
            rng.poisson(20 * risk),
            20,
            None,
            "independent",
            covariates=column,
            priors={"precision": dist.LogNormal(1.0, 2.0)},
            chains=2,
            warmup=150,
            draws=150,
        )
    assert result.coefficients.shape == (300, 2, len(result.terms)) == (300, 2, 2)
    truths = {"sigma": sigma, "slopes": [[0.03], [-0.02]], "intercept": [-1.5, 1]}
    for name, truth in truths.items():
        draws = result.parameters[name]
        assert (abs(draws.mean(axis=0) - truth) < 3 * draws.std(axis=0)).all()
        assert (draws.std(axis=0) < 0.3 * np.abs(truth)).all()


def test_many_components():
    graph = _graph.Graph.of(np.arange(20).reshape(10, 2), 21, proper=False)
    sums = graph.by_area(graph.component_sums(np.arange(21.0)))
    assert sums.tolist() == [*np.repeat(4 * np.arange(10) + 1, 2), 0]


def squares(gap=0.0):
    return [shapely.box(i, j, i + 1 - gap, j + 1 - gap) for i in range(4) for j in range(4)]


def test_adjacency():
    polygons = pck.bayes.edges_from_polygons
    assert np.array_equal(polygons(squares(), "rook"), EDGES)
    assert np.array_equal(polygons(squares(0.01), "rook", tolerance=0.02), EDGES)
    assert len(polygons(squares())) == 24 + 18
    assert len(polygons(squares(0.01))) == 0
    assert pck.bayes.edges_from_points([0, 1, 3, 10], 1).tolist() == [[0, 1], [1, 2], [2, 3]]


def test_expected_counts():
    counts = np.array([[[1, 2], [9, 4]], [[3, np.nan], [1, 6]]])
    by_hand = [[100 * 4 / 400 + 50 * 10 / 100, 2 + 5], [300 * 4 / 400 + 50 * 10 / 100, 6 + 5]]
    np.testing.assert_allclose(pck.bayes.expected_counts(counts, [[100, 50], [300, 50]]), by_hand)
    np.testing.assert_allclose(
        pck.bayes.expected_counts(counts[0], [1, 3]), [[2.5, 1.5], [7.5, 4.5]]
    )


@pytest.mark.slow
def test_the_command_line_with_strata_and_an_edge_list(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    young = np.floor(OBSERVED / 3)
    counts = np.stack([young, OBSERVED - young], axis=1)
    long = pd.DataFrame(counts.reshape(32, 2), columns=["a", "b"])
    long = long.assign(id=np.repeat([f"0{k + 10}" for k in range(16)], 2), age=["y", "o"] * 16)
    long = long.assign(n=100 * EXPECTED.ravel(), x=np.arange(32) // 8, y=np.arange(32) // 2 % 4)
    long.to_csv("in.csv", index=False)
    pd.DataFrame(EDGES + 10, columns=["from", "to"]).to_csv("edges.csv", index=False)
    flags = "in.csv --counts a b --exposure n --strata age --key id --edges edges.csv --warmup 300"
    assert (
        main(["bayes", *flags.split(), *["--draws", "50", "--out", "o.csv", "--map", "m.png"]]) == 0
    )
    expected = pck.bayes.expected_counts(counts, 100 * EXPECTED)
    again = pck.bayes.fit(jax.random.key(0), OBSERVED, expected, EDGES, warmup=300, draws=50)
    np.testing.assert_allclose(pd.read_csv("o.csv")["b_mean"], again.to_frame()["z1_mean"])
    assert Path("m.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"edges": EDGES + 1}, "row numbers from 0 to 15"),
        ({"edges": [[2, 2]]}, "two different rows"),
        ({"edges": None}, "needs edges"),
        ({"model": 10}, "from 1 to 9"),
        ({"model": 9}, "for one disease"),
        ({"observed": -OBSERVED}, "not negative: row 0"),
        ({"observed": OBSERVED[:, 0]}, r"shape \(16,\)"),
        ({"expected": 0 * EXPECTED}, "0 where none is expected"),
        ({"priors": {"sigma": dist.HalfNormal()}}, "no 'sigma'"),
        ({"model": 5, "priors": {"gamma": dist.Normal()}}, "between 0 and inf"),
    ],
)
def test_refusals(change, message):
    given = {"observed": OBSERVED, "expected": EXPECTED, "edges": EDGES} | change
    with pytest.raises(ValueError, match=message):
        pck.bayes.fit(jax.random.key(0), **given)


def test_numpyro_keeps_the_blocks_of_the_metric():
    target = _fit.prepare(OBSERVED, EXPECTED, EDGES, 4, None, None)
    state = _sample._begin.eval_shape(
        jax.random.key(0), target, np.zeros(5), _sample.Settings(10, 0.9)
    )
    shapes = {key: x.shape for key, x in state.adapt_state.inverse_mass_matrix.items()}
    assert shapes == {("hyper",): (5, 5), ("effects",): (32,)}


def test_a_stratum_with_no_population_is_named_by_its_line(tmp_path, capsys):
    (path := tmp_path / "in.csv").write_text("id,age,a,b,n\nA,y,1,2,90\nA,o,,,\nB,y,3,5,70\n")
    flags = "--counts a b --exposure n --strata age --key id --models 1"
    assert main(["bayes", str(path), *flags.split()]) == 1
    assert "column 'n' must be given in every stratum: line 3" in capsys.readouterr().err
