"""Data of many variables with shared factors, and a literal solve of their model."""

from types import SimpleNamespace

import numpy as np
from scipy.spatial.distance import cdist

import jaxpck as pck
from jaxpck._core.model.lmc import with_factors


def case(p=5, n=30, seed=0, nugget=True, repeats=False):
    """Counts with missing cells, one site that has a single variable, and one that has none."""
    rng = np.random.default_rng(seed)
    coords, loadings = rng.uniform(0, 10, (n, 2)), rng.normal(0, 0.6, (2, p))
    if repeats:
        coords[-8:] = coords[[3, 3, 3, 4, 5, 6, 0, 1]]
    own, scales = rng.uniform(0.05, 0.3, p) * nugget, (1.5, 4.0)
    c = SimpleNamespace(coords=coords, loadings=loadings, own=own, scales=scales, p=p)
    c.column, c.exposure = rng.normal(size=n), rng.uniform(2, 9, (n, p))
    field = rng.multivariate_normal(np.zeros(n * p), covariance(c, coords, coords), method="eigh")
    c.field = field.reshape(n, p) + 0.3 * c.column[:, None]
    c.counts = rng.poisson(c.exposure * np.exp(c.field)).astype(float)
    missing = rng.random((n, p)) < 0.2
    missing[0], missing[1] = np.arange(p) > 0, True
    c.counts[missing] = np.nan
    c.values = np.where(missing, np.nan, 5 + c.field + rng.normal(0, 0.2, (n, p)))
    c.targets = np.vstack([rng.uniform(0, 10, (5, 2)), coords[:5]])
    return c


def covariance(c, first, second):
    """Between all the variables at two sets of points, site by site."""
    h = cdist(first, second)
    shared = (np.kron(np.exp(-h / s), np.outer(x, x)) for s, x in zip(c.scales, c.loadings))  # noqa: B905
    return np.kron(h == 0, np.diag(c.own)) + sum(shared)


def models(c, structures=None):
    """The case's model with its factors, and the same covariance as a plain model."""
    own = [np.diag(c.own)] * bool(c.own.any())
    structures = [pck.Nugget()] * len(own) + (structures or [*map(pck.Exponential, c.scales)])
    plain = pck.LMC(structures, [*own, *(np.outer(x, x) for x in c.loadings)])
    return with_factors(plain, 2), plain


def kriged(c, values, noise, targets, columns=None):
    """Universal cokriging by one bordered solve: `(m, p)` means, and all the errors' covariances.

    Args:
        columns: the covariate at the sites, and at the targets.
    """
    seen = ~np.isnan(values.ravel())
    designs = [np.ones((len(x), 1)) for x in (c.coords, targets)]
    if columns is not None:
        designs = [np.column_stack(x) for x in zip(designs, columns, strict=True)]
    terms, wanted = (np.kron(x, np.eye(c.p)) for x in designs)
    total = (covariance(c, c.coords, c.coords) + np.diag(noise.ravel()))[np.ix_(seen, seen)]
    system = np.block([[total, terms[seen]], [terms[seen].T, np.zeros((terms.shape[1],) * 2)]])
    right = np.vstack([covariance(c, c.coords, targets)[seen], wanted.T])
    weights = np.linalg.solve(system, right)
    mean = values.ravel()[seen] @ weights[: seen.sum()]
    return mean.reshape(-1, c.p), covariance(c, targets, targets) - right.T @ weights
