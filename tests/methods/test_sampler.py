"""A sampler is set up once, and its draws have the joint distribution of the posterior."""

import logging

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpck as pck
from jaxpck._core.methods import in_tiles
from jaxpck._core.tiling.layout import Tiling
from jaxpck.simulate import _embedding, _off_lattice, _posterior
from tests import oracles

pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
C, KEY = oracles.case(joint=True), jax.random.key(3)
TARGETS = np.random.default_rng(0).uniform(0, 20, (12, 2))


def fitted():
    return pck.condition(oracles.model(), oracles.counts(C))


@pytest.mark.slow
def test_a_sampler_gives_the_draws_of_conditional_under_every_transformation(bits):
    sample, tolerance = pck.simulate.sampler(fitted(), TARGETS, 1), 1e-9 if bits == 64 else 1e-4
    goal = pck.simulate.conditional(KEY, fitted(), TARGETS, 1, 3)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(KEY, np.arange(3))
    study = pck.study.run(lambda key, sample: sample(key), 3, seed=3, args=(sample,))
    for found in (
        [sample(key) for key in keys],
        jax.vmap(sample)(keys),
        jax.jit(lambda sample, keys: jax.vmap(sample)(keys))(sample, keys),
        study.results,
    ):
        assert_allclose(found, goal, atol=tolerance)
    assert_allclose(sample(jax.random.key_data(keys[1])), goal[1], atol=tolerance)
    assert np.isfinite(sample(jax.random.key(0, impl="rbg"))).all()
    assert repr(sample) == "Sampler of maps with shape (12,)"


def test_later_draws_compile_nothing(caplog):
    sample, other = pck.simulate.sampler(fitted(), TARGETS), jax.random.key(4)
    first = sample(KEY)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        second = sample(other)
    assert not [x for x in caplog.records if "Compiling" in x.message]
    assert (np.asarray(first) != np.asarray(second)).all()


@pytest.mark.slow
def test_a_draw_is_differentiable_in_the_data():
    def draw(values):
        data = pck.Measurements(C.coords, values, 0.1, observed=np.ones(60, bool))
        return pck.simulate.sampler(pck.condition(model, data), TARGETS)(KEY)

    model, values = pck.LMC([pck.Exponential(3.0)], [1.0]), np.sin(C.coords[:, 0])
    weights = pck.condition(model, pck.Measurements(C.coords, values, 0.1)).weights(TARGETS)
    assert_allclose(jax.jit(jax.jacrev(draw))(values), weights[..., 0], atol=1e-9)


@pytest.mark.parametrize(
    "key", [0, np.zeros(2), jax.random.split(KEY)], ids=["int", "floats", "two"]
)
def test_what_is_not_one_key_is_refused(key):
    with pytest.raises((TypeError, ValueError), match="a sampler takes"):
        pck.simulate.sampler(fitted(), TARGETS)(key)


@pytest.mark.slow
@pytest.mark.parametrize(
    "structure",
    [pck.Spherical(2.0), pck.Exponential(0.4, angle=30, ratio=0.4), pck.Exponential(30.0)],
)
def test_a_field_of_waves_has_its_covariance_at_every_lag(structure, monkeypatch):
    """The field is linear in its noise, so its Jacobian gives the covariance exactly."""
    lattice = _embedding.Lattice((9, 12), (0.5, 1.0))
    roots = _embedding.spectrum(structure, lattice, tight=True).T

    def field(white):
        monkeypatch.setattr(jax.random, "normal", lambda *_: white)
        return _embedding.field_of_waves(KEY, roots, lattice.shape, roots.dtype).ravel()

    slopes = np.reshape(jax.jacrev(field)(np.zeros((2, *roots.shape))), (108, -1))
    cells = pck.Grid((0, 0, 12, 4.5), lattice.shape).coords
    east, north = (cells[:, None] - cells).T
    goal = pck.LMC([structure], [1.0]).covariance(
        np.hypot(east, north), np.degrees(np.arctan2(east, north))
    )
    assert_allclose(slopes @ slopes.T, goal[..., 0, 0], atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("variable", "exact"), [(0, 2500), (1, 2500), (1, 0)])
def test_draws_in_tiles_have_the_variances_of_totals(variable, exact, monkeypatch):
    monkeypatch.setattr(_posterior, "EXACT_POINTS", 0)
    monkeypatch.setattr(_off_lattice, "EXACT_POINTS", exact)
    monkeypatch.setattr(in_tiles, "plan", lambda *_: Tiling(16, 2, 8, (80, 64)))
    mask = np.add(*np.indices((32, 48))) > 5
    grid, zones = pck.Grid((0, 0, 20, 20), mask.shape, mask=mask), np.indices(mask.shape)[1] // 8
    sample, goal = (
        pck.simulate.sampler(fitted(), grid, variable),
        fitted().total(grid, 1, zones, variable),
    )

    def sums(key, sample):
        return jax.numpy.nansum(sample(key).reshape(32, 6, 8), axis=(0, 2))

    assert (np.isnan(sample(KEY)) == ~mask).all()
    errors = (pck.study.run(sums, 3000, args=(sample,)).results - goal.mean) / goal.variance**0.5
    assert abs(errors.mean(axis=0)).max() < 4 / 3000**0.5
    assert abs(np.mean(errors**2, axis=0) - 1).max() < 4 * (2 / 3000) ** 0.5


@pytest.mark.slow
def test_conditional_keeps_the_draws_of_release_2_on_a_large_grid():
    """A study's checkpoint can be continued only if its replicates come out the same."""
    coords = np.array([[1.0, 2], [7, 3], [4, 8], [9, 9]])
    model = pck.LMC([pck.Spherical(4.0)], [[[1.0, 0.5], [0.5, 1.0]]])
    given = pck.condition(model, pck.Measurements(coords, np.arange(8.0).reshape(4, 2), 0.1))
    draws = pck.simulate.conditional(KEY, given, pck.Grid((0, 0, 10, 10), (60, 60)), 1, 2)
    assert_allclose(draws[:, 20, 30], [3.978457731, 6.311637402], atol=1e-8)
