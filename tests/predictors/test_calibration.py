"""Simulation with shared counts and populations of 1 to 8, where the noise dominates."""

import jax
import numpy as np
import pytest

import jaxpck as pck
from benchmarks import designs

REPLICATES, SITES = 3000, 64
OBSERVED = np.column_stack([np.arange(SITES) < 40, np.ones(SITES, bool)])
LEVEL = np.array([1.0, 1.5])


@pytest.fixture(scope="module")
def world():
    """Risks are `LEVEL + (A^2 - 1) L'` for unit Gaussian fields `A`: positive, and an exact LMC."""
    rng = np.random.default_rng(1)
    coords, exposure = rng.uniform(0, 10, (SITES, 2)), rng.integers(1, 9, SITES).astype(float)
    fields = designs.gaussian_fields(
        rng, coords, [lambda h: np.exp(-h / 4)], np.eye(2)[None], REPLICATES
    )
    loading = np.array([[0.4, 0.1], [0.3, 0.4]])
    risk = LEVEL + (fields**2 - 1) @ loading.T
    model = pck.LMC([pck.Exponential(2.0)], [2 * loading @ loading.T])
    return coords, exposure, risk, model, *designs.shared_counts(rng, risk, exposure, 0.8)


def z_score(samples, expected):
    return (samples.mean(axis=0) - expected) / samples.std(axis=0) * len(samples) ** 0.5


@pytest.mark.slow
def test_variogram_estimators_are_unbiased(world):
    coords, exposure, _, model, counts, joint = world
    edges = np.array([0, 1, 2, 4, 7])
    h, w = (
        np.linalg.norm(coords[:, None] - coords, axis=-1),
        1 / np.add.outer(1 / exposure, 1 / exposure),
    )
    curve, expected = np.asarray(model.variogram(h)), np.zeros((4, 2, 2))
    for k, a, b in np.ndindex(4, 2, 2):
        both = OBSERVED[:, a] & OBSERVED[:, b]
        member = (h > edges[k]) & (h <= edges[k + 1]) & np.outer(both, both)
        expected[k, a, b] = np.average(curve[..., a, b], weights=w * member)

    @jax.jit
    def estimate(counts, joint):
        def one(y):
            data = pck.Counts(coords, y[0], exposure, y[1], observed=OBSERVED)
            return pck.variogram(data, edges=edges).gamma

        return jax.lax.map(one, (counts, joint))

    assert abs(z_score(np.asarray(estimate(counts, joint)), expected)).max() < 3.5
    ignoring_joint = z_score(np.asarray(estimate(counts, 0 * joint)), expected)
    assert ignoring_joint[:, 0, 1].min() > 10


@pytest.mark.slow
def test_kriging_variance_is_the_mean_squared_error(world):
    """Exact when the overall rates are the true ones, as they are for the expected counts."""
    coords, exposure, risk, model, counts, joint = world

    def z_scores(joint_rate):
        data = pck.Counts(
            coords, np.outer(exposure, LEVEL), exposure, joint_rate * exposure, observed=OBSERVED
        )
        cokriger = pck.condition(model, data)
        mean = np.einsum("mnp,rnp->rm", cokriger.weights(coords), counts / exposure[:, None])
        gap = (mean - risk[..., 0]) ** 2 - np.asarray(cokriger.predict(coords).variance)
        return z_score(np.column_stack([gap[:, :40].mean(axis=1), gap[:, 40:].mean(axis=1)]), 0)

    assert abs(z_scores(joint.mean() / exposure.mean())).max() < 3.5
    assert z_scores(0).max() > 10


@pytest.mark.slow
def test_estimating_the_overall_rates_costs_a_few_percent(world):
    coords, exposure, risk, model, counts, joint = world

    def one(y):
        cokriger = pck.condition(model, pck.Counts(coords, y[0], exposure, y[1], observed=OBSERVED))
        return cokriger.predict(coords), cokriger.cross_validate().standardized

    result, standardized = jax.lax.map(one, (counts[:1500], joint[:1500]))
    ratio = np.mean((result.mean - risk[:1500, :, 0]) ** 2) / np.mean(result.variance)
    assert 0.93 < ratio < 1.07
    assert 0.93 < np.mean(standardized**2) < 1.07
