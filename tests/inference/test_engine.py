"""The engine's own parts: a new family, the score, the blocks, and the unconstrained form."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpck as pck
from benchmarks import calibration
from jaxpck._core.data.base import sites_of
from jaxpck._core.families.family import CountFamily
from jaxpck._core.families.registry import FAMILIES, family_class
from jaxpck._core.inference import objective, samples
from jaxpck._core.inference.likelihood import deviance_at
from jaxpck._core.solvers import blocks, choice

pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
slow = pytest.mark.slow
(COORDS, COUNTS, PEOPLE), PLACES, _ = calibration.Design(0.7, 35, 60).draw(0)


class Geometric(CountFamily):
    """Counts with the mean `m = n exp(x)` and the variance `m + m^2`."""

    name: ClassVar[str] = "geometric"

    def deviance(self, y, n, x):
        return 2 * (y + 1) * jnp.log1p(n * jnp.exp(x)) - 2 * y * (x + jnp.log(n))

    def noise(self, mean, variance, n):
        return mean / n + mean**2 + variance

    def cdf(self, y, n, risk):
        return 1 - (1 + 1 / (n * risk)) ** -(y + 1)


@pytest.mark.slow
def test_a_family_of_a_few_lines_fits_maps_and_is_stored(monkeypatch, tmp_path):
    """A geometric count is a negative binomial one with a dispersion of 1."""
    monkeypatch.setitem(FAMILIES, "geometric", f"{__name__}:Geometric")
    rng = np.random.default_rng(0)
    coords, x = rng.uniform(0, 20, (120, 2)), rng.normal(size=120)
    mean = 20 * np.exp(np.sin(coords[:, 0] / 3) + 0.5 * x)
    data, terms = pck.Counts(coords, rng.geometric(1 / (1 + mean)) - 1, 20), {"covariates": x}
    fitted = pck.lognormal.fit(data, [pck.Exponential()], family="geometric", **terms)
    found = fitted.estimates
    assert abs(found.coefficients[0, 1] - 0.5) < 2 * found.coefficient_errors[0, 1] < 0.3
    pck.io.save_model(fitted.model, tmp_path / "model.json")
    stored = pck.lognormal.condition(pck.io.load_model(tmp_path / "model.json"), data, **terms)
    assert_allclose(stored.predict(coords, **terms).mean, fitted.predict(coords, **terms).mean)

    plain, results = pck.LMC(fitted.model.structures, fitted.model.sills), []
    for family in ({"family": "geometric"}, {"family": "negative_binomial", "dispersion": 1}):
        given = pck.lognormal.condition(plain, data, **family, **terms)
        risk = given.predict(coords + 0.3, **terms)
        likelihood = pck.lognormal.log_likelihood(plain, data, [[0, 0.5]], **family, **terms)
        bounds, msse = given.count_interval(risk, 20), given.cross_validate().scores["msse"]
        results.append(np.hstack([risk.mean, risk.variance, *bounds, msse, likelihood]))
    assert_allclose(*results, rtol=1e-8)


@pytest.mark.parametrize("name", [x for x in FAMILIES if family_class(x).whole])
def test_a_familys_density_slopes_and_cdf_are_scipys(name):
    y, n, x = (
        np.array([0.0, 1, 7, 40, 3000]),
        np.array([9.0, 5, 30, 40, 1e4]),
        np.linspace(-2, 0, 5),
    )
    kind = family_class(name)
    family, risk = kind(np.array(0.4) if kind.dispersed else None), kind(None).risk(x, None)[0]
    law = {
        "poisson": stats.poisson(n * risk),
        "binomial": stats.binom(n, risk),
        "negative_binomial": stats.nbinom(1 / 0.4, 1 / (1 + 0.4 * n * risk)),
    }[name]
    assert_allclose(family.constant(y, n) - family.deviance(y, n, x) / 2, law.logpmf(y), 1e-9)
    assert_allclose(family.cdf(y, n, risk), law.cdf(y), 1e-9, 1e-300)
    for variance in (None, np.full(5, 0.3)):
        by_differentiation = CountFamily.slope_and_weight(family, y, n, jnp.array(x), variance)
        assert_allclose(family.slope_and_weight(y, n, x, variance), by_differentiation, 1e-7)


@slow
@pytest.mark.parametrize("case", [*FAMILIES, "joint", "blocks"])
def test_the_score_is_the_gradient_of_the_restricted_deviance(case, monkeypatch):
    """The score is derived by hand, and the deviance is differentiated by JAX."""
    joint = np.floor(0.4 * COUNTS.min(axis=1)) if case == "joint" else None
    data, kind = (
        pck.Counts(COORDS, COUNTS, PEOPLE, joint),
        family_class(case if case in FAMILIES else "poisson"),
    )
    sample = samples.count_sample(data, jnp.sin(COORDS[:, :1]))
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 32)
    most = 0 if case == "blocks" else 99
    solver = choice.solver_for(sample, choice.layout_of_all(sites_of(data), sample, most, None))
    structures = [pck.Nugget(), pck.Matern(2.0, angle=40.0, ratio=0.6)]
    vector, model = pck.LMC(structures, [np.eye(2) / 20, [[0.3, 0.1], [0.1, 0.2]]]).unconstrained()
    share = 1 / len(solver)

    class Decoder(eqx.Module):
        def decode(self, x):
            power = 1 + jax.nn.sigmoid(x[-2:] + x[0]) if kind.powered else None
            return model(x[:-2]), kind(jnp.exp(x[-2:]) if kind.dispersed else None, power)

    def decode(x):
        return objective.Point(*Decoder().decode(x[:-4]), x[-4:])

    def deviance(x):
        total = 0
        for block in range(len(solver)):
            own = jax.tree.map(lambda leaf, at=block: leaf[at : at + 1], solver)
            plain, products = deviance_at(decode(x), own)
            ridge = objective.RIDGE * np.eye(4)
            total += plain + share * jnp.linalg.slogdet(products[1:, 1:] + ridge)[1]
        return total

    @jax.jit
    def score(x):
        step = objective.Step(
            decode(x), objective.with_directions(Decoder(), x[:-4])[2], share, 1e-9
        )
        return objective.total_score(
            solver, step, jnp.eye(4), jnp.full(solver.values.rows.shape, -4.0)
        )[0]

    point = np.r_[vector, -1, -2, -6, 0.1, -4, -0.1]
    value, gradient = jax.jit(jax.value_and_grad(deviance))(point)
    assert_allclose(score(point).deviance + score(point).restriction, value, rtol=1e-7)
    assert_allclose(score(point).gradient, gradient, rtol=1e-5, atol=1e-6)


def panel(kind, order):
    """Two variables, the first at a third of the rows."""
    rng = np.random.default_rng(0)
    coords, time = rng.uniform(0, 50, (1800, 2)), None
    if kind != "scattered":
        coords = pck.Grid((0, 0, 9, 9), (45, 40) if kind == "lattice" else (9, 10)).coords
    if kind == "time":
        coords, time = np.tile(coords, (20, 1)), np.arange(20.0).repeat(90)[order]
    counts = np.where(np.arange(1800)[:, None] % [3, 1], np.nan, rng.poisson(5, (1800, 2)))
    return sites_of(pck.Counts(coords[order], counts[order], 1, time=time))


def members(layout, order):
    pairs = zip(np.asarray(layout.rows), np.asarray(layout.variables), strict=True)
    return [sorted(2 * order[rows[rows >= 0]] + variables[rows >= 0]) for rows, variables in pairs]


@pytest.mark.parametrize("kind", ["scattered", "lattice", "time"])
def test_blocks_depend_neither_on_the_order_of_the_rows_nor_on_jit(kind):
    plain, shuffled = np.arange(1800), np.random.default_rng(1).permutation(1800)
    sites = panel(kind, plain)
    compact = members(blocks.compact_blocks(sites, None), plain)
    assert sorted(np.concatenate(compact)) == sorted([*(2 * plain[::3]), *(2 * plain + 1)])
    expected = members(blocks.nested_blocks(sites, None), plain)
    assert expected[:10] == compact and len(expected) == 12
    assert members(blocks.nested_blocks(panel(kind, shuffled), None), shuffled) == expected
    assert members(jax.jit(blocks.nested_blocks)(sites, None), plain) == expected


def test_a_sample_of_the_blocks_keeps_a_rare_variable(monkeypatch):
    monkeypatch.setattr(blocks, "MOST_BLOCKS", 8)
    coords = np.random.default_rng(0).uniform(0, 100, (20_000, 2))
    rare = np.argsort(np.linalg.norm(coords - [30, 60], axis=1))[:20]
    values = np.column_stack([np.ones(20_000), np.where(np.isin(range(20_000), rare), 1, np.nan)])
    rows, variables = map(
        np.asarray, blocks.nested_blocks(sites_of(pck.Counts(coords, values, 1)), None)
    )
    assert set(rows[(variables == 1) & (rows >= 0)]) == set(rare)
    quadrants = (coords[rows[:8][rows[:8] >= 0]] > 50) @ [1, 2]
    assert set(quadrants) == {0, 1, 2, 3}


MODELS = {
    "one variable": lambda: pck.LMC([pck.Nugget(), pck.PoweredExponential(3e4, 1.2)], [1e-9, 4e-8]),
    "three, anisotropic": lambda: pck.LMC(
        [pck.Matern(2.0, 2.5, angle=130.0, ratio=0.4)],
        [[[4, 1, -1], [1, 1, 0.3], [-1, 0.3, 2]]],
        ["a", "b", "c"],
        logarithmic=True,
    ),
    "time": lambda: pck.LMC([pck.SpaceTime(pck.Exponential(2.0), pck.Seasonal(52, 9.0))], [0.3]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_unconstrained_form_gives_the_model_back_and_any_vector_is_valid(name, bits):
    vector, decode = (model := MODELS[name]()).unconstrained()
    assert jax.tree.structure(decode(vector)) == jax.tree.structure(model)
    for found, given in zip(*map(jax.tree.leaves, (decode(vector), model)), strict=True):
        assert_allclose(found, given, rtol=1e-6 if bits == 64 else 2e-3)
    slope = jax.grad(lambda x: decode(x).covariance(1.0, 20.0).sum())(vector)
    assert np.isfinite(slope).all()
    moved = jax.vmap(decode)(vector + np.random.default_rng(0).normal(0, 2, (50, len(vector))))
    sizes = np.linalg.eigvalsh(np.asarray(moved.sills, float))
    assert (sizes[..., 0] > -1e-6 * sizes[..., -1]).all()


@pytest.mark.slow
def test_an_anisotropy_that_starts_as_a_circle_has_its_derivatives():
    vector, decode = pck.LMC([pck.Exponential(2.0, angle=0.0, ratio=1.0)], [1.0]).unconstrained()

    def value(x):
        return decode(x).covariance(1.0, 20.0).sum()

    for function, derivative in [(value, jax.grad(value)), (jax.grad(value), jax.hessian(value))]:
        changes = [function(vector + h) - function(vector - h) for h in 1e-4 * np.eye(4)]
        assert_allclose(derivative(vector), np.array(changes) / 2e-4, atol=1e-3)


@pytest.mark.slow
def test_a_model_on_the_boundary_is_moved_just_inside():
    model = pck.LMC([pck.Nugget(), pck.Exponential(2.0)], [np.zeros((2, 2)), [[1, 2], [2, 4]]])
    vector, decode = model.unconstrained()
    assert np.isfinite(vector).all()
    assert_allclose(decode(vector).sills, model.sills, atol=1e-6)
    with pytest.raises(ValueError, match=r"must have shape \(7,\), got \(6,\)"):
        decode(vector[1:])
