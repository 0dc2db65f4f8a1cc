"""A small panel of two counts, and its cokriging written out in NumPy."""

from types import SimpleNamespace

import numpy as np
from scipy.spatial.distance import cdist

import jaxpck as pck

SILLS = np.array([[[2, 1], [1, 2]], [[6, 3], [3, 5]], [[9, 5], [5, 8]], [[8, -2], [-2, 7]]]) / 100


def model(factor=1.0, period=1.0):
    sides = [
        (pck.Exponential(3.0), None),
        (None, pck.Exponential(4.0 * period)),
        (pck.Gaussian(2.0), pck.Exponential(2.0 * period)),
    ]
    return pck.LMC([pck.Nugget(), *(pck.SpaceTime(*x) for x in sides)], factor * SILLS)


def covariance(a, b):
    """`(m, n, 2, 2)` between rows of x, y and time."""
    h, u = cdist(a[:, :2], b[:, :2]), abs(a[:, 2:] - b[:, 2])
    parts = (h + u == 0), np.exp(-h / 3), np.exp(-u / 4), np.exp(-((h / 2) ** 2) - u / 2)
    return np.einsum("kmn,kab->mnab", np.array(parts), SILLS)


def case(seed=0, places=8, times=10):
    rng = np.random.default_rng(seed)
    where, when = rng.uniform(0, 10, (places, 2)), np.cumsum(rng.uniform(0.5, 1.5, times))
    points = np.column_stack([np.tile(where, (times, 1)), when.repeat(places)])
    joined = covariance(points, points).transpose(0, 2, 1, 3).reshape(2 * len(points), -1)
    risk = np.exp(np.linalg.cholesky(joined) @ rng.normal(size=len(joined))).reshape(-1, 2)
    exposure = rng.uniform(3, 30, len(points))
    counts = rng.poisson(exposure[:, None] * risk).astype(float)
    counts[rng.random(len(points)) < 0.4, 0] = np.nan
    targets = np.vstack([points[::9], rng.uniform(0, [10, 10, times + 3], (6, 3))])
    return SimpleNamespace(points=points, counts=counts, exposure=exposure, targets=targets)


def counts(c, kept=slice(None), **options):
    options = {"time": c.points[kept, 2]} | options
    return pck.Counts(c.points[kept, :2], c.counts[kept], c.exposure[kept], **options)


def cokrige(c, targets, used=True, counted=True):
    """The means of the first count at the targets, and their errors' covariance.

    The `used` counts are kriged, and the `counted` ones give the overall rates that set the noise.
    """
    seen = ~np.isnan(c.counts)
    rates = np.nansum(c.counts * counted, axis=0) / ((seen & counted).T @ c.exposure)
    rows, kinds = np.nonzero(seen & used)
    points, drift = c.points[rows], np.eye(2)[kinds]
    index = np.arange(len(rows))
    matrix = covariance(points, points)[index[:, None], index, kinds[:, None], kinds]
    matrix += np.diag(rates[kinds] / c.exposure[rows])
    right = np.vstack(
        [covariance(points, targets)[index, :, kinds, 0], [[1], [0]] + 0 * targets[:, 0]]
    )
    weights = np.linalg.solve(np.block([[matrix, drift], [drift.T, np.zeros((2, 2))]]), right)
    mean = (c.counts[rows, kinds] / c.exposure[rows]) @ weights[:-2]
    return mean, covariance(targets, targets)[..., 0, 0] - right.T @ weights


def predict(fitted, targets, **options):
    return fitted.predict(targets[:, :2], time=targets[:, 2], **options)
