"""A replicate of the power study in GPBoost, for a process that has one core."""

import time

import numpy as np

RATE, SLOPE, DEVIATION, SCALE = 0.005, 0.3, 0.5, 3.0
SITES, TARGETS = 100, 20

_rng = np.random.default_rng(0)
POINTS = _rng.uniform(0, 20, (SITES + TARGETS, 2))
COVARIATE = _rng.normal(size=SITES + TARGETS)
EXPOSURE = _rng.uniform(200, 3000, SITES)


def loop(replicates, seed):
    """The seconds for so many replicates, and each one's slope and squared error of the risk."""
    import gpboost

    start, rng, found = time.perf_counter(), np.random.default_rng(seed), []
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(POINTS[:, None] - POINTS, axis=-1) / SCALE))
    terms = np.column_stack([np.ones(len(POINTS)), COVARIATE])
    for _ in range(replicates):
        risk = RATE * np.exp(SLOPE * COVARIATE + DEVIATION * root @ rng.normal(size=len(root)))
        model = gpboost.GPModel(
            gp_coords=POINTS[:SITES],
            likelihood="poisson",
            cov_function="exponential",
            num_parallel_threads=1,
        )
        counts = rng.poisson(EXPOSURE * risk[:SITES])
        model.fit(y=counts, X=terms[:SITES], offset=np.log(EXPOSURE))
        latent = model.predict(
            gp_coords_pred=POINTS[SITES:],
            X_pred=terms[SITES:],
            offset=np.log(EXPOSURE),
            offset_pred=np.zeros(TARGETS),
            predict_var=True,
            predict_response=False,
        )
        error = np.exp(latent["mu"] + latent["var"] / 2) - risk[SITES:]
        found.append((np.ravel(model.get_coef())[1], np.mean(error**2)))
    return time.perf_counter() - start, found
