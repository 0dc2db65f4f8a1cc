"""Simulated counts for the studies, drawn with plain NumPy so that they test the library."""

import numpy as np

SILLS = np.array([[[0.81, 0.36], [0.36, 0.16]], [[0.0081, 0.054], [0.054, 0.36]]])


def spherical(r):
    return np.where(r < 1, 1 - 1.5 * r + 0.5 * r**3, 0)


def root(matrix):
    values, axes = np.linalg.eigh(matrix)
    return axes * np.sqrt(np.maximum(values, 0))


def gaussian_fields(rng, coords, correlations, sills, replicates):
    """`(replicates, n, p)` zero-mean fields; `correlations` are functions of distance."""
    h = np.linalg.norm(coords[:, None] - coords, axis=-1)
    shape = (replicates, len(coords), sills.shape[-1])
    return sum(
        root(rho(h)) @ rng.standard_normal(shape) @ root(sill).T
        for rho, sill in zip(correlations, sills, strict=True)
    )


def shared_counts(rng, risk, exposure, rho):
    """Two counts with a common part, whose risk is `rho sqrt(R_a R_b)` capped at both."""
    joint_risk = np.minimum(rho * np.sqrt(risk.prod(axis=-1)), risk.min(axis=-1))
    joint = rng.poisson(exposure * joint_risk)
    own = rng.poisson(exposure[..., None] * (risk - joint_risk[..., None]))
    return (own + joint[..., None]).astype(float), joint.astype(float)
