"""Every pair of features, against one dense NumPy solve that knows them all."""

from itertools import combinations, product

import jax
import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose

import jaxpck as pck

pytestmark = pytest.mark.filterwarnings("ignore:the sites are in degrees", "ignore:.*are negative")
FEATURES = (
    *("joint", "repeats", "apart", "drift", "trend", "known means", "degrees", "anisotropy"),
    *("neighbors", "blocks", "areas", "lognormal", "mask", "float32", "jit"),
)
REFUSED = {
    ("drift", "trend"): "does not go with a drift",
    ("drift", "known means"): "known means or a drift",
    ("drift", "lognormal"): "does not go with a drift",
    ("trend", "blocks"): "block",
    ("known means", "lognormal"): "means",
    ("blocks", "areas"): "block",
}
NOT_OFFERED = {("areas", "lognormal"), ("joint", "apart")}  # no call asks for both
SILLS, SCALE, K = np.array([[[0.03, 0.01], [0.01, 0.02]], [[0.1, 0.07], [0.07, 0.12]]]), 30.0, 5
TO_GLOBE = pyproj.Transformer.from_crs(4979, 4978, always_xy=True)


def covering_cases():
    """A few seeded sets of features that between them hold every pair which goes together."""
    rng, barred = np.random.default_rng(0), {*REFUSED, *NOT_OFFERED}
    left = set(combinations(FEATURES, 2)) - barred
    while left:
        drawn = [tuple(f for f in FEATURES if rng.random() < 0.4) for _ in range(400)]
        allowed = [on for on in drawn if not barred & set(combinations(on, 2))]
        best = max(allowed, key=lambda on: len(left & set(combinations(on, 2))))
        left -= set(combinations(best, 2))
        yield best


class Case:
    def __init__(self, on):
        rng, self.on = np.random.default_rng(1), on
        self.unit, self.corner = (
            (0.01, np.array([179.6, 40])) if "degrees" in on else (1, np.zeros(2))
        )
        self.place = np.r_[:30, [0, 0, 3, 20, 21, 21]] if "repeats" in on else np.arange(36)
        self.coords = self.corner + self.unit * rng.uniform(0, 100, (36, 2))[self.place]
        self.exposure, self.column = rng.uniform(10, 60, 36), rng.normal(size=36)
        self.counts = rng.poisson(self.exposure[:, None] * rng.uniform(0.7, 1.4, (36, 2))) + 0.0
        self.counts[self.place >= 16, 0] = np.nan
        self.counts[self.place < 16 * ("apart" in on), 1] = np.nan
        self.joint = np.floor(0.4 * self.counts.min(axis=1)) if "joint" in on else None
        self.rows, self.kinds = np.nonzero(~np.isnan(self.counts))
        # Each row's people, as two points.
        self.homes = self.coords[:, None] + self.unit * np.array([[1, 2], [-1, -2]]) * (
            "areas" in on
        )
        self.mask = np.array([[1, "mask" not in on, 1], [1, 1, 1]], bool)
        bounds = np.tile(self.corner, 2) + self.unit * np.array([5, 10, 95, 90])
        self.grid = pck.Grid(bounds, (2, 3), mask=self.mask if "mask" in on else None)
        self.at = np.linspace(-1, 1, 6)
        self.offsets = np.array([[4.0, 1], [-4, 3], [0, -4]])

    def ours(self):
        on, terms = self.on, {}
        turn = {"angle": 60.0, "ratio": 0.4} if "anisotropy" in on else {}
        given = {"neighbors": K if "neighbors" in on else None}
        given |= {"means": [1.1, 0.9]} if "known means" in on else {}
        terms |= {"drift": self.at} if "drift" in on else {}
        terms |= {"covariates": self.at} if "trend" in on else {}
        terms |= {"block": self.offsets} if "blocks" in on else {}
        options = {"crs": 4326} if "degrees" in on else {}
        options |= {
            "observed": ~np.isnan(self.counts),
            "drift": self.column if "drift" in on else None,
        }
        column = self.column if "trend" in on else None

        def run(counts):
            model = pck.LMC([pck.Nugget(), pck.Exponential(SCALE, **turn)], SILLS)
            data = pck.Counts(self.coords, counts, self.exposure, self.joint, **options)
            if "lognormal" in on:
                fitted = pck.lognormal.condition(model, data, covariates=column, **given)
            elif "areas" in on:
                support = pck.areal.Support(self.homes.reshape(-1, 2), 1, np.arange(36).repeat(2))
                fitted = pck.areal.condition(
                    model, data, support, covariates=column, family="poisson", **given
                )
            elif "trend" in on:
                trend = pck.trend.fit_trend(data, column)
                fitted = pck.trend.TrendCokriger(
                    trend, pck.condition(model, trend.residuals(data, column), **given)
                )
            else:
                fitted = pck.condition(model, data, **given)
            return fitted.predict(self.grid, **terms)

        with jax.enable_x64("float32" not in on):
            found = (jax.jit(run) if "jit" in on else run)(self.counts)
        return np.array([found.mean, found.variance]).reshape(2, 6).T

    def points(self, coords):
        if "degrees" not in self.on:
            return coords
        return np.stack(TO_GLOBE.transform(*coords.T, 0 * coords.T[0])).T / 1000

    def axes(self, point):
        """East, north and up."""
        if "degrees" not in self.on:
            return np.eye(2)
        lon, lat = np.radians(TO_GLOBE.transform(*1000 * point, direction="INVERSE")[:2])
        up = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        east = [-np.sin(lon), np.cos(lon), 0]
        return np.array([east, np.cross(up, east), up])

    def covariance(self, x, a, y, b, nugget=True):
        """Between the means over the points along the second axes of `x` and `y`."""
        sites = self.points(self.coords)
        lags = (x[:, None, :, None] - y[None, :, None]) @ self.axes(
            (sites.min(0) + sites.max(0)) / 2
        ).T
        if "anisotropy" in self.on:
            along, across = np.array([[3**0.5, 1], [1, -(3**0.5)]]) / 2
            lags[..., :2] = lags[..., :2] @ np.column_stack([along, across / 0.4])
        h = np.linalg.norm(lags, axis=-1)
        parts = [nugget * (h < 1e-9).mean(axis=(2, 3)), np.exp(-h / SCALE).mean(axis=(2, 3))]
        return sum(sill[np.ix_(a, b)] * part for sill, part in zip(SILLS, parts, strict=True))

    def poisson_trend(self):
        design, beta = np.column_stack([np.ones(36), self.column]), np.zeros((2, 2))
        for a, _ in product((0, 1), range(20)):
            x, y, n = (
                v[self.rows[self.kinds == a]] for v in (design, self.counts[:, a], self.exposure)
            )
            mu = n * np.exp(x @ beta[a])
            beta[a] += np.linalg.solve(x.T * mu @ x, x.T @ (y - mu))
        return beta

    def linear_values(self, level):
        """Values and their noise, for these `(n, 2)` trends."""
        i, a, seen = self.rows, self.kinds, ~np.isnan(self.counts)
        rate = 1 if "trend" in self.on else (np.nansum(self.counts, 0) / (self.exposure @ seen))[a]
        noise = np.diag(rate / (self.exposure[i] * level[i, a]))
        if self.joint is not None:
            size = self.exposure * np.sqrt(level.prod(axis=1))
            both = np.nansum(self.joint) / size[seen.all(axis=1)].sum()
            noise += (i[:, None] == i) * (a[:, None] != a) * both / size[i]
        return self.counts[i, a] / (self.exposure[i] * level[i, a]), noise

    def working_values(self, field, terms):
        """Those of the variational posterior, its coefficients and their noise."""
        y, n = self.counts[self.rows, self.kinds], self.exposure[self.rows]
        correlation = self.noise_correlation()
        m, v = np.zeros((2, len(y)))
        for _ in range(80):
            mu = n * np.exp(m + v / 2)
            values, noise = m + y / mu - 1, correlation / np.sqrt(np.outer(mu, mu))
            weights, errors = bordered(field + noise, terms, field, terms, field)
            m, v = (m + values @ weights) / 2, (v + errors.diagonal()) / 2
        weighted = np.linalg.solve(field + noise, terms).T
        return values, noise, np.linalg.solve(weighted @ terms, weighted @ values)

    def noise_correlation(self):
        i, a = self.rows, self.kinds
        if self.joint is None:
            return np.eye(len(i))
        pool = np.arange(36) if "trend" in self.on else self.place
        counts, joint = (
            (pool[:, None] == pool) @ np.nan_to_num(x) for x in (self.counts, self.joint)
        )
        rate = np.nansum(self.counts, 0) / (self.exposure @ ~np.isnan(self.counts))
        overall = (
            np.nansum(self.joint) / self.exposure[~np.isnan(self.joint)].sum() / rate.prod() ** 0.5
        )
        own = (joint + 10 * overall) / np.sqrt((counts + 10).prod(axis=1))
        return (i[:, None] == i) * np.where(a[:, None] == a, 1, own[i])

    def near(self, target):
        """Which values predict a target."""
        if "neighbors" not in self.on:
            return np.ones(len(self.rows), bool)
        homes = self.points(self.homes.reshape(-1, 2)).reshape(36, 2, -1)[self.rows]
        if "areas" in self.on:
            own = homes[self.kinds == 0]
            row, home = np.unravel_index(
                np.linalg.norm(own - target, axis=-1).argmin(), own.shape[:2]
            )
            target = target + own[row].mean(axis=0) - own[row, home]
        apart = np.linalg.norm(homes.mean(axis=1) - target, axis=1)
        return (
            apart
            <= np.array([np.unique(apart[self.kinds == a])[K - 1] for a in (0, 1)])[self.kinds]
        )

    def literal(self):
        on, i, a, log = self.on, self.rows, self.kinds, "lognormal" in self.on
        homes = self.points(self.homes.reshape(-1, 2)).reshape(36, 2, -1)[i]
        field, terms = self.covariance(homes, a, homes, a), np.eye(2)[a]
        sloped = "drift" in on or (log and "trend" in on)
        terms = np.hstack([terms, terms * self.column[i, None]]) if sloped else terms
        beta = self.poisson_trend() if "trend" in on and not log else np.zeros((2, 2))
        known = np.array([1.1, 0.9]) if "known means" in on else None
        if log:
            values, noise, fitted = self.working_values(field, terms)
            known = fitted if "neighbors" in on else None
        else:
            values, noise = self.linear_values(
                np.exp(beta[:, 0] + self.column[:, None] * beta[:, 1])
            )
        for target, at, kept in zip(
            self.points(self.grid.coords), self.at, self.mask.ravel(), strict=True
        ):
            used, whole = self.near(target), "blocks" not in on
            nodes = (
                target + (0 * self.offsets[:1] if whole else self.offsets) @ self.axes(target)[:2]
            )[:, None]
            zero, own = [0] * len(nodes), np.tile([1, 0, at, 0][: terms.shape[1]], (len(nodes), 1))
            reach = self.covariance(homes, a, nodes, zero, whole)[used]
            prior, free = (
                self.covariance(nodes, zero, nodes, zero, whole),
                slice(None if known is None else 0),
            )
            left = (field + noise)[np.ix_(used, used)]
            weights, errors = bordered(left, terms[used, free], reach, own[:, free], prior)
            means = (
                values[used] @ weights
                if known is None
                else own @ known + (values - terms @ known)[used] @ weights
            )
            if log:
                means = np.exp(means + (errors.diagonal() + SILLS[0, 0, 0] * (not whole)) / 2)
                errors = np.outer(means, means) * np.expm1(errors)
            level = np.exp(beta[0] @ [1, at]) if kept else np.nan
            yield level * means.mean(), level**2 * errors.mean()


def bordered(left, terms, reach, own, prior):
    """Weights, and the covariance of the errors."""
    right = np.vstack([reach, own.T])
    matrix = np.block([[left, terms], [terms.T, np.zeros((terms.shape[1],) * 2)]])
    solution = np.linalg.solve(matrix, right)
    return solution[: len(left)], prior - right.T @ solution


@pytest.mark.parametrize("on", list(covering_cases()), ids=", ".join)
def test_features_together_equal_a_dense_solve(on):
    case = Case(on)
    # On the globe a block's own covariance is taken amid the sites, where north is a little other.
    turned = {"degrees", "anisotropy", "blocks"} <= set(on)
    tolerance = (
        3e-3
        if turned
        else 1e-3
        if "float32" in on
        else 2e-5
        if {"lognormal", "degrees"} & set(on)
        else 1e-8
    )
    assert_allclose(case.ours(), list(case.literal()), rtol=tolerance)


@pytest.mark.parametrize("on", REFUSED, ids=", ".join)
def test_the_other_pairs_are_refused(on):
    with pytest.raises((ValueError, TypeError), match=REFUSED[on]):
        Case(on).ours()
