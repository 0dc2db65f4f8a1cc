"""Every pair of features, against one dense NumPy solve that knows them all."""

from itertools import combinations, product

import jax
import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxpck as pck

pytestmark = pytest.mark.filterwarnings("ignore:the sites are in degrees", "ignore:.*are negative")
FEATURES = (
    *("joint", "repeats", "apart", "drift", "trend", "known means", "degrees", "anisotropy"),
    *("neighbors", "blocks", "areas", "lognormal", "mask", "float32", "jit"),
    *("time", "binomial", "negative binomial"),
)
FAMILIES = {"binomial", "negative binomial"}  # each of which brings "lognormal" with it
REFUSED = {
    ("drift", "trend"): "does not go with a drift",
    ("drift", "known means"): "known means or a drift",
    ("drift", "lognormal"): "does not go with a drift",
    ("trend", "blocks"): "block",
    ("known means", "lognormal"): "means",
    ("blocks", "areas"): "block",
    ("blocks", "time"): "does not go with block means",
    ("areas", "time"): "does not go with a support",
    ("blocks", "binomial"): "does not go with block means",
}
for family in sorted(FAMILIES):
    REFUSED |= {
        ("joint", family): "does not go with joint counts",
        ("drift", family): "does not go with a drift",
        ("known means", family): "means",
        ("areas", family): "does not go with a support",
    }
CONTRADICTORY = {("joint", "apart"), ("binomial", "negative binomial")}
# Each pair within these is covered, and the three together are refused or have tests of their own.
TRIPLES = [
    *({"areas", "lognormal", third} for third in ("joint", "jit", "neighbors", "trend")),
    {"time", "lognormal", "neighbors"},
]
SILLS, SCALE, K = np.array([[[0.03, 0.01], [0.01, 0.02]], [[0.1, 0.07], [0.07, 0.12]]]), 30.0, 5
DURATION, WHEN, DISPERSION = 4.0, 3.3, np.array([0.05, 0.2])
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(30)
WEIGHTS /= WEIGHTS.sum()
TO_GLOBE = pyproj.Transformer.from_crs(4979, 4978, always_xy=True)


def completed(features):
    on = set(features)
    return tuple(f for f in FEATURES if f in on or (f == "lognormal" and on & FAMILIES))


def covering_cases():
    """A few seeded sets of features that between them hold every pair which goes together."""
    rng, barred = np.random.default_rng(0), {*REFUSED, *CONTRADICTORY}
    left = set(combinations(FEATURES, 2)) - barred
    while left:
        drawn = [completed(f for f in FEATURES if rng.random() < 0.35) for _ in range(1000)]
        allowed = [on for on in drawn if not barred & set(combinations(on, 2))]
        allowed = [on for on in allowed if not any(triple <= set(on) for triple in TRIPLES)]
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
        self.times = rng.uniform(0, 8, 36)[self.place] * ("time" in on)
        if "binomial" in on:
            self.exposure = np.ceil(3 * self.exposure)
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
        terms |= {"time": WHEN} if "time" in on else {}
        given |= {"family": "binomial"} if "binomial" in on else {}
        if "negative binomial" in on:
            given |= {"family": "negative_binomial", "dispersion": DISPERSION}
        options = {"crs": 4326} if "degrees" in on else {}
        options |= {
            "observed": ~np.isnan(self.counts),
            "drift": self.column if "drift" in on else None,
        }
        options |= {"time": self.times} if "time" in on else {}
        column = self.column if "trend" in on else None

        def run(counts):
            structure = pck.Exponential(SCALE, **turn)
            if "time" in on:
                structure = pck.SpaceTime(structure, pck.Exponential(DURATION))
            model = pck.LMC([pck.Nugget(), structure], SILLS)
            data = pck.Counts(self.coords, counts, self.exposure, self.joint, **options)
            if "areas" in on:
                homes = self.homes.reshape(-1, 2)
                given["support"] = pck.areal.Support(homes, 1, np.arange(36).repeat(2))
            if "lognormal" in on:
                fitted = pck.lognormal.condition(model, data, covariates=column, **given)
            elif "areas" in on:
                fitted = pck.areal.condition(
                    model, data, covariates=column, family="poisson", **given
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

    def covariance(self, x, a, y, b, nugget=True, lag=0):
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
        parts = [parts[0] * (lag == 0), parts[1] * np.exp(-abs(lag) / DURATION)]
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

    def slopes(self, m, v):
        """The log-density's slope and minus its curvature, averaged over the posterior."""
        y, n = self.counts[self.rows, self.kinds], self.exposure[self.rows]
        x = m + NODES[:, None] * v**0.5
        if "binomial" in self.on:
            return y - WEIGHTS @ (n * expit(x)), WEIGHTS @ (n * expit(x) * expit(-x))
        mu, d = n * np.exp(x), DISPERSION[self.kinds] * ("negative binomial" in self.on)
        return WEIGHTS @ ((y - mu) / (1 + d * mu)), WEIGHTS @ (mu * (1 + d * y) / (1 + d * mu) ** 2)

    def pseudo_observations(self, field, terms):
        """The variational posterior's pseudo-observations, their noise, and its coefficients."""
        correlation, (m, v) = self.noise_correlation(), np.zeros((2, len(self.rows)))
        for _ in range(80):
            slope, weight = self.slopes(m, v)
            values, noise = m + slope / weight, correlation / np.sqrt(np.outer(weight, weight))
            weights, errors = bordered(field + noise, terms, field, terms, field)
            m, v = (m + values @ weights) / 2, (v + errors.diagonal()) / 2
        weighted = np.linalg.solve(field + noise, terms).T
        return values, noise, np.linalg.solve(weighted @ terms, weighted @ values)

    def tilted(self, homes, terms):
        """Each point's share of its area's cases, and the areas' pseudo-observations."""
        y, n = self.counts[self.rows, self.kinds], self.exposure[self.rows]
        points, a = homes.reshape(2 * len(y), 1, -1), self.kinds.repeat(2)
        field, (m, v) = self.covariance(points, a, points, a), np.zeros((2, len(a)))
        for _ in range(80):
            cases = np.eye(len(y)).repeat(2, axis=1) * np.exp(m + v / 2) / 2 * n[:, None]
            shares, mu = cases / cases.sum(axis=1)[:, None], cases.sum(axis=1)
            values, left = shares @ m + y / mu - 1, shares @ field @ shares.T + np.diag(1 / mu)
            weights, errors = bordered(left, terms, shares @ field, terms.repeat(2, 0), field)
            m, v = (m + values @ weights) / 2, (v + errors.diagonal()) / 2
        return shares, values, left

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
        if "time" in self.on:
            apart = np.hypot(apart / SCALE, (self.times[self.rows] - WHEN) / DURATION)
        return (
            apart
            <= np.array([np.unique(apart[self.kinds == a])[K - 1] for a in (0, 1)])[self.kinds]
        )

    def literal(self):
        on, i, a, log = self.on, self.rows, self.kinds, "lognormal" in self.on
        homes = self.points(self.homes.reshape(-1, 2)).reshape(36, 2, -1)[i]
        times, when = self.times[i, None], WHEN * ("time" in on)
        field, terms = self.covariance(homes, a, homes, a, lag=times - times.T), np.eye(2)[a]
        shares, kinds = np.eye(len(i)), a
        sloped = "drift" in on or (log and "trend" in on)
        terms = np.hstack([terms, terms * self.column[i, None]]) if sloped else terms
        beta = self.poisson_trend() if "trend" in on and not log else np.zeros((2, 2))
        known = np.array([1.1, 0.9]) if "known means" in on else None
        if log and "areas" in on:
            (shares, values, field), noise = self.tilted(homes, terms), 0
            homes, kinds, times = homes.reshape(2 * len(i), 1, -1), a.repeat(2), 0
        elif log:
            values, noise, fitted = self.pseudo_observations(field, terms)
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
            reach = (shares @ self.covariance(homes, kinds, nodes, zero, whole, times - when))[used]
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
            if "binomial" in on:
                chances = expit(means + NODES * errors.item() ** 0.5)
                means, errors = WEIGHTS @ chances, np.cov(chances, aweights=WEIGHTS, bias=True)
            elif log:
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


CASES = list(covering_cases())


def test_every_pair_is_solved_or_refused():
    solved = {pair for on in CASES for pair in combinations(on, 2)}
    assert solved | set(REFUSED) | CONTRADICTORY == set(combinations(FEATURES, 2))


@pytest.mark.parametrize("on", CASES, ids=", ".join)
def test_features_together_equal_a_dense_solve(on):
    case = Case(on)
    # On the globe a block's own covariance is taken amid the sites, where north is a little other.
    turned = {"degrees", "anisotropy", "blocks"} <= set(on)
    tolerance = (
        5e-3  # which is where the search for the areas' posterior stops
        if {"areas", "lognormal"} <= set(on)
        else 3e-3
        if turned
        else 1e-3
        if "float32" in on
        else 2e-5
        if {"lognormal", "degrees"} & set(on)
        else 1e-8
    )
    assert_allclose(case.ours(), list(case.literal()), rtol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("on", REFUSED, ids=", ".join)
def test_the_other_pairs_are_refused(on):
    with pytest.raises((ValueError, TypeError), match=REFUSED[on]):
        Case(completed(on)).ours()
