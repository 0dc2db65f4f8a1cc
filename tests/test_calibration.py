"""Simulation with shared counts and populations of 1 to 8, where the noise dominates."""

import jax
import numpy as np
import pytest

import jaxpck as pck
from benchmarks import designs

REPLICATES, SITES = 4000, 70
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
    @jax.vmap
    def estimate(counts, joint):
        return pck.variogram(
            pck.Counts(coords, counts, exposure, joint, observed=OBSERVED), edges=edges
        ).gamma

    assert abs(z_score(np.asarray(estimate(counts, joint)), expected)).max() < 3.5
    ignoring_joint = z_score(np.asarray(estimate(counts, 0 * joint)), expected)
    assert ignoring_joint[:, 0, 1].min() > 10


def test_kriging_variance_is_the_mean_squared_error(world):
    coords, exposure, risk, model, counts, joint = world

    @jax.jit
    def run(counts, joint):
        def one(y):
            cokriger = pck.condition(
                model, pck.Counts(coords, y[0], exposure, y[1], observed=OBSERVED)
            )
            return cokriger.predict(coords), cokriger.cross_validate().standardized

        return jax.lax.map(one, (counts, joint))

    def gaps(result):
        gap = np.asarray((result.mean - risk[..., 0]) ** 2 - result.variance)
        return np.column_stack([gap[:, :40].mean(axis=1), gap[:, 40:].mean(axis=1)])

    result, standardized = run(counts, joint)
    ratio = np.mean((result.mean - risk[..., 0]) ** 2) / np.mean(result.variance)
    print(
        ratio,
        z_score(gaps(result), 0),
        np.mean(standardized**2),
        z_score(gaps(run(counts, 0 * joint)[0]), 0),
    )
    assert abs(z_score(gaps(result), 0)).max() < 3.5
    assert np.mean(standardized**2) == pytest.approx(1, abs=0.03)
    assert z_score(gaps(run(counts, 0 * joint)[0]), 0).max() > 10
