"""The kernel predictor, against the paper's formulas written out in NumPy."""

import warnings
from functools import cache
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyproj
import pytest
from scipy.optimize import isotonic_regression

import jaxpck as pck
from benchmarks.harness import distances
from jaxpck._cli.main import main
from jaxpck.nonparametric._scales import default_scales, like_a_map

fit = pck.nonparametric.fit
KERNELS = {
    "epanechnikov": lambda u: (1 - u**2) * (abs(u) < 1),
    "biweight": lambda u: (1 - u**2) ** 2 * (abs(u) < 1),
    "triweight": lambda u: (1 - u**2) ** 3 * (abs(u) < 1),
    "tricube": lambda u: (1 - abs(u) ** 3) ** 3 * (abs(u) < 1),
    "triangular": lambda u: (1 - abs(u)) * (abs(u) < 1),
    "uniform": lambda u: 1.0 * (abs(u) < 1),
}
pytestmark = pytest.mark.filterwarnings("ignore:'z2' varies no more")
TARGETS = np.random.default_rng(5).uniform(0, 10, (70, 2))


@cache
def case(n=120, pattern="nested", counts=False):
    """The second variable falls as the first rises; the third is noise."""
    rng = np.random.default_rng(n)
    coords = rng.uniform(0, 10, (n, 2))
    wave = np.sin(coords[:, 0] / 1.5) + np.cos(coords[:, 1] / 2)
    values = np.column_stack([3 + wave, 40 - 9 * wave, 5 + 0 * wave])
    values += rng.normal(0, [0.2, 3, 1], (n, 3))
    exposure = rng.uniform(1, 30, n)
    values = rng.poisson(exposure[:, None] * values) / exposure[:, None] if counts else values
    if pattern != "same":
        values[n // 3 :, 0] = np.nan
    if pattern == "apart":
        values[: n // 3, 1:] = np.nan
    data = (
        pck.Counts(coords, values * exposure[:, None], exposure)
        if counts
        else pck.Measurements(coords, values)
    )
    seen = ~np.isnan(values)
    mean = exposure @ np.nan_to_num(values) / (exposure @ seen)
    noise, weight = seen * mean / exposure[:, None] * counts, 1.0 * seen
    if counts:
        signal = exposure @ np.nan_to_num((values - mean) ** 2 - noise) / (exposure @ seen)
        signal = np.maximum(signal, 1e-3 * exposure @ noise / (exposure @ seen))
        weight = seen * signal / (signal + noise)
    return SimpleNamespace(
        data=data, coords=coords, z=np.nan_to_num(values), noise=noise, weight=weight, seen=seen
    )


def literal_trend(c, kind, kernel, g):
    mu, apart = np.zeros_like(c.z), distances(c.coords)
    for i, a in np.ndindex(mu.shape):
        w = c.weight[:, a] * (1 if kind == "constant" else kernel(apart[i] / g))
        terms = np.column_stack([np.ones(len(w)), c.coords - c.coords[i]])
        terms = terms if kind == "local-linear" else terms[:, :1]
        mu[i, a] = np.linalg.solve(terms.T * w @ terms, terms.T * w @ c.z[:, a])[0]
    return mu


def literal(c, lags, kernel="epanechnikov", trend="constant", covariance="moments", close=0.8):
    """A function that gives (6) and (A13) at one target, for a bandwidth."""
    k, w, apart = KERNELS[kernel], c.weight, distances(c.coords)
    mu = literal_trend(c, trend, k, 6.0)
    r, pair = c.z - mu, k if covariance == "kernel" else KERNELS["uniform"]
    zero = np.zeros((3, 3))
    for a, b in np.ndindex(3, 3):
        shared = covariance == "moments" and (c.seen[:, a] & c.seen[:, b]).any()
        pairs = (apart == 0 if shared else pair(apart / close)) * np.outer(w[:, a], w[:, b])
        products = np.outer(r[:, a], r[:, b]) - np.diag(c.noise[:, a]) * (a == b)
        zero[a, b] = np.average(products, weights=pairs)
        if not (c.seen[:, a] & c.seen[:, b]).any():
            slope, intercept = np.polyfit(
                apart.ravel(), products.ravel(), 1, w=pairs.ravel() ** 0.5
            )
            zero[a, b] = intercept if slope * zero[a, b] < 0 else zero[a, b]
    sigma, alpha = zero.diagonal() ** 0.5, np.sign(zero[0])
    rho = np.clip(zero[0] / sigma[0] / sigma, -1, 1)
    error = (2 * ((w * c.noise) ** 2).sum(axis=0)) ** 0.5 / w.sum(axis=0)
    rho, alpha = (x * (sigma**2 > 2 * error) for x in (rho, alpha))
    final = c.seen * sigma**2 / (sigma**2 + c.noise)
    share = k((rho**2 - 1) * sigma[0] ** 2 * sigma**2 / (sigma[0] ** 2 * sigma**2 * (1 - 0.25)))

    def cross(a):
        """`alpha sigma_1 / sigma_a C_1a`, as a function of distance."""
        half = (r[:, 0, None] / sigma[0] - alpha[a] * r[:, a] / sigma[a]) ** 2
        half = (half - c.noise[:, 0, None] / sigma[0] ** 2 - c.noise[:, a] / sigma[a] ** 2) / 2
        pairs = [pair((apart - t) / (0.3 * t)) * np.outer(w[:, 0], w[:, a]) for t in lags]
        total, sums = np.sum(pairs, axis=(1, 2)), np.sum(pairs * half, axis=(1, 2))
        used = np.flatnonzero(total)
        curve = np.maximum(isotonic_regression(sums[used] / total[used], weights=total[used]).x, 0)
        curve = curve[np.searchsorted(used, np.arange(len(lags)))]
        knots = [*lags, 2 * lags[-1]], [*curve, max(curve[-1], 1)]
        at_zero = min(1 - abs(rho[a]), curve[0])
        return lambda h: sigma[0] ** 2 * (1 - np.where(h > 0, np.interp(h, *knots), at_zero))

    row, variable = np.nonzero(c.seen * share)
    curves, factor = [cross(a) for a in range(3)], (alpha * sigma[0] / sigma)[variable]
    values = mu[row, 0] + factor * r[row, variable]

    def predict(target, h=None, rank=None, without=False, variance=True):
        kept = ~np.broadcast_to(without, c.z.shape)[row, variable]
        i, v = row[kept], variable[kept]
        d = np.linalg.norm(c.coords[i] - target, axis=1)
        if rank:
            h = np.sort(d[np.unique(i, return_index=True)[1]])[rank]
        p = share[v] * final[i, v] * k(d / (h if d.min() < h else d.min() + h / 2))
        p /= p.sum()
        if not variance:
            return p @ values[kept]
        near = p > 0
        i, v, d, q = i[near], v[near], d[near], p[near]
        to_target = np.array([curves[a](x) for a, x in zip(v, d, strict=True)])
        among = np.array([curves[a](apart[j, i]) for a, j in zip(v, i, strict=True)])
        error = q @ (among - to_target[:, None] - to_target + sigma[0] ** 2) @ q
        return p @ values[kept], max(error, 0) + (q * factor[kept][near]) ** 2 @ c.noise[i, v]

    return predict, rho


def assert_equal(found, expected, tolerance=1e-10):
    mean, variance = np.transpose(expected)
    np.testing.assert_allclose(found.mean, mean, rtol=tolerance)
    np.testing.assert_allclose(found.variance, variance, atol=tolerance * variance.max(), rtol=0)


@pytest.mark.parametrize(
    ("pattern", "counts", "options"),
    [
        ("nested", False, {}),
        ("nested", True, {"trend": "nadaraya-watson"}),
        ("same", False, {"kernel": "tricube", "trend": "local-linear", "covariance": "kernel"}),
        ("apart", False, {}),
        ("apart", True, {"covariance": "kernel"}),
    ],
)
def test_mean_and_error_equal_the_literal_formulas(pattern, counts, options):
    c = case(120, pattern, counts)
    smooth = None if options.get("trend", "constant") == "constant" else 6.0
    fitted = fit(c.data, 2.0, trend_bandwidth=smooth, covariance_bandwidth=0.8, **options)
    predict, rho = literal(c, np.asarray(fitted._method.moments.lags), **options)
    np.testing.assert_allclose(fitted.correlation[0], rho, atol=1e-10)
    assert rho[1] < -0.5
    assert fitted.shares[0, 1] > 0
    assert_equal(fitted.predict(TARGETS), [predict(x, 2.0) for x in TARGETS])


def test_each_kernel():
    u = np.linspace(0, 1.5, 31)
    for name, kernel in KERNELS.items():
        found = pck.nonparametric._kernels.kernel_at(name, u**2)
        np.testing.assert_allclose(found, kernel(u), atol=1e-14)


@cache
def large():
    """Enough sites for the host to search among them."""
    c = case(700)
    return c, literal(c, pck.nonparametric._fit._scales(c.data).lags)[0]


@pytest.mark.slow
def test_the_search_misses_no_site_and_empty_windows_are_counted(bits):
    (c, predict), grid = large(), pck.Grid((-3, -1, 11, 11), (20, 24))
    data = pck.Measurements(c.coords, np.where(c.seen, c.z, np.nan))
    empty = np.linalg.norm(grid.coords[:, None] - c.coords, axis=-1).min(axis=1) >= 0.7
    with pytest.warns(pck.JaxpckWarning, match=f"^{empty.sum()} targets .* wider window"):
        found = fit(data, 0.7).predict(grid)
    found = jax.tree.map(np.ravel, found)
    assert_equal(found, [predict(x, 0.7) for x in grid.coords], 1e-10 if bits == 64 else 1e-3)
    if bits == 64:
        with pytest.warns(pck.JaxpckWarning, match=f"^{empty.sum()} targets .* are NaN"):
            gaps = fit(data, 0.7, empty="nan").predict(grid, variance=False).mean
        assert np.array_equal(np.isnan(gaps).ravel(), empty)


@pytest.mark.slow
def test_a_balloon_and_its_cross_validation():
    c, predict = large()
    fitted = fit(c.data, neighbors=0.02)
    assert_equal(fitted.predict(TARGETS), [predict(x, rank=14) for x in TARGETS])
    labels = 1 * (c.coords[:, 0] > 5)
    rows, own = np.flatnonzero(c.seen[:, 0]), np.eye(3, dtype=bool)[0]
    expected = [
        predict(c.coords[i], rank=14, without=np.outer(labels == labels[i], own)) for i in rows
    ]
    assert_equal(fitted.cross_validate(folds=labels), expected)


@pytest.mark.slow
@pytest.mark.parametrize("by_set", [False, True])
def test_the_chosen_bandwidth_has_the_least_held_out_error(by_set):
    (c, predict), flags = large(), np.arange(700) % 5 == 0
    rows = np.flatnonzero(c.seen[:, 0] & (flags | (not by_set)))
    candidates = pck.nonparametric._fit._scales(c.data).candidates
    weights, buffers = like_a_map(c.coords, [np.flatnonzero(x) for x in c.seen.T], 0, rows)
    apart = distances(c.coords)

    def error(k, h):
        i = rows[k]
        out = flags[:, None] if by_set else apart[i, :, None] < buffers[k]
        miss = predict(c.coords[i], h, without=out, variance=False) - c.z[i, 0]
        return miss**2 * (1 if by_set else weights[k])

    best = np.argmin([sum(error(k, h) for k in range(len(rows))) for h in candidates])
    assert 0 < best < len(candidates) - 1
    assert fit(c.data, validation=flags if by_set else None).bandwidth[0] == candidates[best]


def villages(rng, count=30):
    return rng.uniform(0, 10, (count, 2))[np.arange(120) % count] + rng.normal(0, 0.02, (120, 2))


@pytest.mark.parametrize("count", [30, 120])
def test_buffers_leave_a_site_as_far_from_the_rest_as_a_cell_is(count):
    coords, rows = villages(np.random.default_rng(0), count), np.arange(120)
    apart = distances(coords) + np.diag(np.full(120, np.inf))
    left = np.where(apart < like_a_map(coords, [rows], 0, rows)[1], np.inf, apart).min(axis=1)
    cells = pck.Grid((0, 0, 10, 10), (30, 30)).coords
    gaps = np.linalg.norm(cells[:, None] - coords, axis=-1).min(axis=1)
    assert np.median(left) == pytest.approx(np.median(gaps), rel=0.3)


@pytest.mark.slow
def test_clusters_get_the_bandwidth_of_the_map_between_them():
    errors = []
    for rng in map(np.random.default_rng, range(8)):
        coords = villages(rng)
        apart = distances(np.vstack([coords, TARGETS]))
        covariance = 0.6 * np.exp(-apart / 0.15) + 0.4 * np.exp(-apart / 3)
        z = np.linalg.cholesky(covariance) @ rng.normal(size=190)
        fits = [fit(pck.Measurements(coords, z[:120]), h) for h in (None, 0.1, 2.0, 4.0, 8.0)]
        with warnings.catch_warnings(action="ignore", category=pck.JaxpckWarning):
            errors.append([f.predict(TARGETS, variance=False).mean - z[120:] for f in fits])
    chosen, *fixed = np.mean(np.square(errors), axis=(0, 2))
    assert chosen < 1.1 * min(fixed) < fixed[0]


@pytest.mark.parametrize("others", ["a region", "a stray", "ten strays"])
def test_distant_sites_leave_the_default_distances_alone(others):
    rng = np.random.default_rng(1)
    near = rng.uniform(0, 10, (300, 2))
    far = {
        "a region": rng.uniform(0, 10, (300, 2)) + 700,
        "a stray": [[900, -400]],
        "ten strays": rng.normal(0, 2000, (10, 2)),
    }[others]
    alone, together = (
        default_scales(x, (np.arange(len(x)),), 2) for x in (near, np.vstack([far, near]))
    )
    assert alone.close == pytest.approx(1.5 * 10 / 300**0.5, rel=0.1)
    np.testing.assert_allclose(np.hstack(together), np.hstack(alone), rtol=0.1)


@pytest.mark.slow
def test_the_default_is_the_same_when_traced_and_in_any_order(bits):
    rng = np.random.default_rng(2)
    coords = villages(rng)
    z = np.sin(coords[:, 0]) + rng.normal(0, 0.3, 120)

    def chosen(coords, z):
        return fit(pck.Measurements(coords, z)).bandwidth[0]

    both = jax.jit(jax.vmap(chosen))(np.stack([coords, coords[::-1]]), np.stack([z, z[::-1]]))
    np.testing.assert_allclose(both, chosen(coords, z), rtol=1e-3)


@pytest.mark.slow
def test_a_local_linear_trend_in_degrees_is_that_of_the_plane(bits):
    c = case()
    plane = pyproj.Proj(proj="aeqd", lat_0=52, lon_0=180, ellps="WGS84", units="km")
    degrees = np.column_stack(plane(*(c.coords - 5).T, inverse=True))
    data = pck.Measurements(degrees, c.z[:, 1], crs=4326)
    found = fit(data, 2.0, trend="local-linear", trend_bandwidth=6.0).variances[0]
    trend = literal_trend(c, "local-linear", KERNELS["epanechnikov"], 6.0)[:, 1]
    assert float(found) == pytest.approx(np.mean((c.z[:, 1] - trend) ** 2), rel=1e-3)


def with_joint_cases(seed):
    rng, coords = np.random.default_rng(seed), case().coords
    due = 15 * np.exp(0.3 * np.sin(coords[:, 0] / 1.5) + 0.3 * np.cos(coords[:, 1] / 2))
    joint = rng.poisson(0.9 * due)
    counts = joint[:, None] + rng.poisson(np.outer(due, [0.1, 0.4]))
    return pck.Counts(coords, counts, 100.0, joint)


@pytest.mark.slow
def test_held_out_residuals_allow_for_the_noise_of_joint_cases():
    data = with_joint_cases(0)
    fitted, rate = fit(data, 1.0), np.mean(data.counts, axis=0) / 100
    variances, found = np.asarray(fitted.variances), fitted.cross_validate()
    weight = fitted.shares[0] * variances / (variances + rate / 100)
    window = KERNELS["epanechnikov"](distances(case().coords)).sum(axis=1)
    own = weight[1] / (window * weight.sum() - weight[0]) * (variances[0] / variances[1]) ** 0.5
    residual = found.variance + rate[0] / 100 - 2 * own * np.mean(data.joint[:, 0, 1]) / 100**2
    expected = (found.observed - found.mean) / residual**0.5
    np.testing.assert_allclose(found.standardized, expected, rtol=1e-9)
    scores = [fit(with_joint_cases(k), 1.0).cross_validate().scores["msse"] for k in range(12)]
    assert np.mean(scores) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_one_variable_is_the_nadaraya_watson_estimate_and_differentiates():
    c = case()
    shares = KERNELS["epanechnikov"](np.linalg.norm(TARGETS[:, None] - c.coords, axis=-1) / 3)
    shares /= shares.sum(axis=1, keepdims=True)

    def predict(values, coords, h):
        found = fit(pck.Measurements(coords, values), h).predict(TARGETS)
        return jnp.stack([found.mean.sum(), found.variance.sum()])

    both = jax.jit(lambda *x: (predict(*x), jax.jacrev(predict, (0, 1, 2))(*x)))
    value, (by_values, by_coords, by_width) = both(c.z[:, 1], c.coords, 3.0)
    assert float(value[0]) == pytest.approx((shares @ c.z[:, 1]).sum(), rel=1e-12)
    np.testing.assert_allclose(by_values[0], shares.sum(axis=0), atol=1e-10)
    assert np.isfinite(by_coords).all()
    up, down = (both(c.z[:, 1], c.coords, 3 + step)[0] for step in (1e-6, -1e-6))
    np.testing.assert_allclose(by_width, (up - down) / 2e-6, rtol=1e-5)


def test_a_count_without_signal_gets_no_weight():
    c = case(counts=True)
    for seed in range(20):
        counts = np.array(c.data.counts)
        counts[:, 2] = np.random.default_rng(seed).poisson(np.asarray(c.data.exposure[:, 2]))
        assert fit(pck.Counts(c.coords, counts, c.data.exposure), 2.0).shares[0, 2] == 0


@pytest.mark.slow
def test_a_remote_site_does_not_set_the_bandwidth():
    c = case(700)
    coords = np.vstack([c.coords[:-1], [1e5, 1e5]])
    with pytest.warns(pck.JaxpckWarning, match="their coordinates: row 699"):
        moved = fit(pck.Measurements(coords, c.data.values)).bandwidth[0]
    plain = fit(pck.Measurements(c.coords, c.data.values)).bandwidth[0]
    assert float(moved) == pytest.approx(float(plain), rel=0.3)


def test_the_command_line(tmp_path, capsys, monkeypatch):
    c = case()
    monkeypatch.chdir(tmp_path)
    columns = np.column_stack([c.coords, c.data.values])
    pd.DataFrame(columns, columns=["x", "y", "z0", "z1", "z2"]).to_csv("in.csv", index=False)
    flags = [
        "predict",
        "in.csv",
        "--values",
        "z0",
        "z1",
        "z2",
        "--bandwidth",
        "2",
        "--out",
        "out.csv",
    ]
    assert main(flags) == 1
    assert "--bandwidth does not go with --method poisson" in capsys.readouterr().err
    assert main([*flags, "--method", "kernel"]) == 0
    expected = fit(c.data, 2.0).predict(c.coords).mean
    np.testing.assert_allclose(pd.read_csv("out.csv")["mean"], expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bandwidth": 1, "neighbors": 5}, "only one of"),
        ({"bandwidth": [1, 2]}, "or 3 of them"),
        ({"neighbors": 2.5}, "whole number"),
        ({"kernel": "gaussian"}, "kernel must be one of"),
        ({"least_correlation": 1}, "below 1"),
        ({"validation": np.arange(120) > 100}, "some, but not all, of the rows with 'z0'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        fit(case().data, **options)


def test_nearest_names_a_number_of_sites():
    data = pck.Measurements(np.arange(40.0), np.sin(np.arange(40) / 4))
    assert "7 sites" in repr(pck.nonparametric.fit(data, neighbors=pck.Nearest(7)))
    with pytest.raises(ValueError, match="use bandwidth="):
        pck.nonparametric.fit(data, neighbors=pck.Nearest(7, radius=2.0))
