import runpy
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpck as pck
from tests import oracles
from tests.fitting.test_fit import exact_variogram
from tests.oracles import TARGETS

EXAMPLES = Path(__file__).parents[2] / "examples"
EDGES = np.linspace(0, 12, 9)


def check_directions(function, point, step=1e-5, rtol=1e-5):
    """Forward and reverse mode against central differences, for each input in turn."""
    rng = np.random.default_rng(0)
    forward = jax.jit(lambda x, v: jax.jvp(function, (x,), (v,)))
    gradient = jax.jit(jax.grad(function))(point)
    for name, value in point.items():
        v = {k: np.zeros(np.shape(x)) for k, x in point.items()} | {
            name: rng.normal(size=np.shape(value))
        }
        up, down = (forward(point | {name: value + s * v[name]}, v)[0] for s in (step, -step))
        expected = (up - down) / (2 * step)
        assert abs(expected) > 1e-4
        assert_allclose(
            [forward(point, v)[1], np.sum(gradient[name] * v[name])],
            expected,
            rtol=rtol,
            err_msg=name,
        )


def summary(prediction):
    return jnp.sum(jnp.sin(prediction.mean) + prediction.variance)


@pytest.mark.slow
def test_every_input_of_a_prediction():
    c = oracles.case(joint=True)

    def function(x):
        sills = x["roots"] @ x["roots"].mT
        model = pck.LMC(
            [pck.Nugget(), pck.Matern(x["scales"][0], 1), pck.Spherical(x["scales"][1])], sills
        )
        data = pck.Counts(x["coords"], x["counts"], x["exposure"], x["joint"])
        return summary(pck.cokrige(model, data, x["targets"]))

    point = {
        "roots": np.linalg.cholesky(oracles.SILLS[:, :2, :2]),
        "scales": np.array([2.0, 5.0]),
        "coords": c.coords,
        "counts": c.counts + 1,
        "exposure": c.exposure + [0.1, 0.2],
        "joint": c.joint[:, 0, 1] + 0.5,
        "targets": TARGETS[:28],
    }
    check_directions(function, point)


@pytest.mark.slow
def test_finite_at_zero_distance(bits):
    c = oracles.case()
    c.coords[1] = c.coords[0]
    structures = [pck.Nugget(), pck.PoweredExponential(2.0, 0.7), pck.Matern(5.0, 0.3)]

    def function(model, coords, targets):
        prediction = pck.cokrige(model, pck.Counts(coords, c.counts, c.exposure), targets)
        return summary(prediction) + prediction.interval()[0].sum()

    model = pck.LMC(structures, oracles.SILLS[:, :2, :2])
    chex.assert_tree_all_finite(
        jax.jit(jax.grad(function, (0, 1, 2)))(model, c.coords, c.coords[:5])
    )


@pytest.mark.slow
def test_from_a_chunked_map_back_to_the_counts_through_the_fit():
    c, grid = oracles.case(), pck.Grid((0, 0, 20, 20), (20, 20))

    def function(x):
        data = pck.Counts(c.coords, x["counts"], x["exposure"], observed=~np.isnan(c.counts))
        model = pck.fit_lmc(pck.variogram(data, edges=EDGES)).model
        return summary(pck.condition(model, data).predict(grid, memory=5e5))

    check_directions(function, {"counts": c.counts + 1, "exposure": c.exposure}, step=1e-4)


@pytest.mark.slow
def test_the_fit_is_differentiable_where_sills_end_at_rank_1_and_0():
    structures = [pck.Nugget(), pck.Exponential(), pck.Gaussian(7.0)]
    vario = exact_variogram(pck.LMC([pck.Exponential(2.0)], [np.ones((2, 2))]))
    # Too strong a cross variogram, and a dip at both ends, press every sill to the boundary.
    gamma = vario.gamma * [[1, 1.2], [1.2, 1]] - 0.1 * np.linspace(-1, 1, 15)[:, None, None] ** 2

    def fitted(x):
        changed = pck.Variogram(
            x["gamma"], vario.distance, vario.pairs, vario.noise, vario.edges, vario.names
        )
        return pck.fit_lmc(changed, structures, fixed_scales=[False, False, True]).model

    ranks = np.linalg.matrix_rank(jax.jit(fitted)({"gamma": gamma}).sills, tol=1e-9)
    assert ranks.tolist() == [0, 1, 0]
    check_directions(lambda x: fitted(x).covariance(1.0).sum(), {"gamma": gamma}, step=1e-5)


@pytest.mark.slow
def test_the_gradient_over_a_large_grid_has_bounded_memory():
    data = oracles.counts(oracles.case())

    def working_bytes(cells):
        def loss(model, targets):
            return summary(pck.condition(model, data).predict(targets, memory=2e6))

        compiled = jax.jit(jax.grad(loss)).lower(oracles.model(), np.zeros((cells, 2))).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    # The covariances alone would take 85 x 8 bytes a cell.
    assert working_bytes(2**20) < 100 * 2**20


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
def test_new_values_of_the_same_shape_compile_nothing(caplog):
    def chain(seed):
        rng = np.random.default_rng(seed)
        counts = rng.poisson(5, (60, 2)).astype(float)
        counts[rng.permutation(60)[:35], 0] = np.nan
        data = pck.Counts(rng.uniform(0, 20, (60, 2)), counts, rng.uniform(1, 9, 60))
        model, targets = pck.fit_lmc(pck.variogram(data)).model, rng.uniform(0, 20, (30, 2))
        for cokriger in (pck.condition(model, data), pck.condition(model, data, 8)):
            cokriger.predict(targets).interval(0.9 - seed / 10)
        pck.simulate.counts(
            jax.random.key(seed),
            pck.simulate.log_gaussian(jax.random.key(seed), model, targets),
            5.0,
        )
        return model, data, targets

    traced = jax.jit(chex.assert_max_traces(lambda m, d, t: pck.cokrige(m, d, t), n=1))
    first = traced(*chain(0))
    with jax.log_compiles():
        second = traced(*chain(1))
    assert not caplog.records
    assert (first.mean != second.mean).all()


@pytest.mark.slow
def test_the_survey_design_example():
    found = runpy.run_path(str(EXAMPLES / "survey_design.py"))
    assert found["losses"][-1] < 0.5 * found["losses"][0]
    assert (found["new"][:, 0] > 6).all()
    assert abs(found["study"].mean - found["losses"][-1]) < 4 * found["study"].standard_error


@pytest.mark.slow
def test_the_power_study_example():
    size, *powers = runpy.run_path(str(EXAMPLES / "power_study.py"))["power"].values()
    assert size == pytest.approx(0.05, abs=0.025)
    assert 0.15 < powers[0] < powers[1] < powers[2] > 0.9


@pytest.mark.slow
def test_the_learned_exposure_example():
    found = runpy.run_path(str(EXAMPLES / "learned_exposure.py"))
    assert found["losses"][-1] < 1.5
    assert found["agreement"] > 0.98


@pytest.mark.slow
def test_the_warped_coordinates_example():
    found = runpy.run_path(str(EXAMPLES / "warped_coordinates.py"))
    assert -found["losses"][-1] > found["stationary"].estimates.log_likelihood + 20
    assert found["errors"]["warped"] < 0.8 * found["errors"]["stationary"]


@pytest.mark.slow
def test_the_numpyro_example_agrees_with_its_full_run():
    laplace, full = runpy.run_path(str(EXAMPLES / "numpyro_factor.py"))["draws"].values()
    assert_allclose((laplace.mean(axis=0) - full.mean(axis=0)) / full.std(axis=0), 0, atol=0.2)
    assert_allclose(laplace.std(axis=0), full.std(axis=0), rtol=0.15)
