"""Slow, literal NumPy versions of the formulas. They share no code with the library."""

import json
from itertools import combinations, product
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import jaxpck as pck
from benchmarks.designs import spherical

GSTAT = json.loads((Path(__file__).parent / "fixtures" / "gstat.json").read_text())
SILLS = np.array(GSTAT["sills"])
TARGETS = np.array(GSTAT["targets"])


def model(p=2, middle=None, scale=1.0):
    middle = middle or pck.Exponential(2.0 * scale)
    return pck.LMC([pck.Nugget(), middle, pck.Spherical(5.0 * scale)], SILLS[:, :p, :p])


def covariance(h, a, b):
    """That of `model`."""
    return (
        SILLS[0, a, b] * (h == 0)
        + SILLS[1, a, b] * np.exp(-h / 2)
        + SILLS[2, a, b] * spherical(h / 5)
    )


def case(p=2, joint=False):
    """The fixture's counts: unequal exposures, and variables missing at different sites."""
    counts = np.array(GSTAT["counts"], float)[:, :p]
    both = None
    if joint:
        both = np.floor(0.4 * np.minimum(counts[:, :, None], counts[:, None, :]))
        both[7] = np.nan
    return SimpleNamespace(
        coords=np.array(GSTAT["coords"]),
        counts=counts,
        exposure=np.array(GSTAT["exposure"], float)[:, :p],
        joint=both,
    )


def counts(c):
    return pck.Counts(c.coords, c.counts, c.exposure, c.joint)


def noise(c):
    n, p = c.counts.shape
    result = np.zeros((n, p, p))
    for a, b in product(range(p), repeat=2):
        if a != b and c.joint is None:
            continue
        cases = c.counts[:, a] if a == b else c.joint[:, a, b]
        smaller = np.minimum(c.exposure[:, a], c.exposure[:, b])
        rate = np.nansum(cases) / smaller[~np.isnan(cases)].sum()
        result[:, a, b] = rate * smaller / (c.exposure[:, a] * c.exposure[:, b])
    return result


def observed_cells(c):
    return [
        (i, a) for a in range(c.counts.shape[1]) for i in np.flatnonzero(~np.isnan(c.counts[:, a]))
    ]


def bordered(c, targets, variable=0, cells=None, means=None):
    """Mean, variance and weights from (26) and (27) of Payares-Garcia et al. (2023)."""
    i, a = np.array(observed_cells(c) if cells is None else cells).T
    distance = np.linalg.norm(c.coords[i, None] - c.coords[i], axis=-1)
    left = (
        covariance(distance, a[:, None], a)
        + (i[:, None] == i) * noise(c)[i[:, None], a[:, None], a]
    )
    right = covariance(np.linalg.norm(c.coords[i, None] - targets, axis=-1), a[:, None], variable)
    rates, level = (c.counts / c.exposure)[i, a], 0
    if means is None:
        present = np.unique(a)
        border = 1.0 * (a[:, None] == present)
        left = np.block([[left, border], [border.T, np.zeros((len(present),) * 2)]])
        right = np.vstack([right, np.outer(present == variable, np.ones(len(targets)))])
    else:
        rates, level = rates - np.array(means)[a], means[variable]
    solution = np.linalg.solve(left, right)
    variance = covariance(np.zeros(()), variable, variable) - (solution * right).sum(axis=0)
    return level + rates @ solution[: len(i)], variance, solution[: len(i)].T


def held_out(c, row, variable, cells):
    """Mean and variance of the risk at a row, and the variance of its rate minus that mean."""
    mean, variance, weights = bordered(c, c.coords[[row]], variable, cells)
    shared = sum(
        w * noise(c)[row, variable, b]
        for w, (i, b) in zip(weights[0], cells, strict=True)
        if i == row
    )
    return mean[0], variance[0], variance[0] + noise(c)[row, variable, variable] - 2 * shared


def variogram(c, edges):
    """Gamma, distance and pairs from (14) and (21)."""
    rates, errors, p = c.counts / c.exposure, noise(c), c.counts.shape[1]
    sums = np.zeros((4, len(edges) - 1, p, p))
    for i, j in combinations(range(len(rates)), 2):
        h = np.linalg.norm(c.coords[i] - c.coords[j])
        for a, b in product(range(p), repeat=2):
            term = (rates[i, a] - rates[j, a]) * (rates[i, b] - rates[j, b])
            if edges[0] < h <= edges[-1] and not np.isnan(term):
                ni, nj = np.sqrt(c.exposure[[i, j], a] * c.exposure[[i, j], b])
                w = ni * nj / (ni + nj)
                term -= errors[i, a, b] + errors[j, a, b]
                sums[:, np.searchsorted(edges, h) - 1, a, b] += w * term, w, h, 1
    with np.errstate(invalid="ignore"):
        return sums[0] / (2 * sums[1]), sums[2] / sums[3], sums[3]


def assert_matches(result, mean, variance, bits=64):
    """Float64 to 1e-9 relative; float32 to 1e-3 of a standard deviation."""
    mean, variance = np.asarray(mean, float), np.asarray(variance, float)
    assert result.mean.dtype == f"float{bits}"
    if bits == 64:
        np.testing.assert_allclose(result.mean, mean, rtol=1e-9, atol=1e-13 * np.nanmax(abs(mean)))
        np.testing.assert_allclose(
            result.variance, variance, rtol=1e-9, atol=1e-13 * np.nanmax(variance)
        )
        return
    # At an exact measurement the deviation is 0, so there the map's typical one stands in.
    exact = variance < 1e-12 * np.nanmax(variance)
    deviation = np.sqrt(np.where(exact, np.nanmedian(variance), variance))
    np.testing.assert_allclose(result.mean / deviation, mean / deviation, rtol=0, atol=1e-3)
    np.testing.assert_allclose(
        result.variance / deviation**2, variance / deviation**2, rtol=0, atol=1e-3
    )
