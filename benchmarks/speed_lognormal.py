"""The speed of log-Gaussian cokriging: a cell beside the linear method, a fit beside its peers.

    python -m benchmarks.speed_lognormal [cells] [fits] [large] [blocks]

`fits` has one count, at half a site to the unit square. Its log-risk has an exponential covariance
of scale 3 and standard deviation 0.5, and a site expects about ten cases. Errors and coverage are
of the risk at 4,000 other points. Our time includes conditioning, and the peers' does not.
`blocks` compares the default fit with one that keeps all the values in one matrix.
"""

import subprocess
import warnings
from unittest import mock

import jax
import numpy as np

import jaxpck as pck
from benchmarks import harness, peers
from jaxpck._core.solvers.choice import EXACT_COUNTS

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", pck.JaxpckWarning)
PATIENCE = 240  # seconds


def cells():
    for label, sites, side, neighbors in [
        ("all the data", 400, 20, None),
        ("16 neighbours", 10_000, 100, 16),
        ("16 shared neighbours", 10_000, 100, pck.Nearest(16, shared=True)),
    ]:
        data = harness.as_counts(harness.workload(sites, side))
        grid = pck.Grid((0, 0, side, side), (1000, 1000))
        fitted = [m.condition(harness.model(), data, neighbors) for m in (pck, pck.lognormal)]
        times = [
            [harness.timed(lambda f=f, g=grid: f.predict(g), 0)[0] for f in fitted]
            for _ in range(3)
        ]
        linear, log = np.min(times[1:], axis=0)
        print(f"{label}: linear {linear:.1f}, log {log:.1f} µs a cell, ratio {log / linear:.2f}")


def survey(count, seed=0, rate=0.002):
    """Sites, counts and exposures; targets; and the risk there."""
    rng, side = np.random.default_rng([count, seed]), (2 * count) ** 0.5
    points = rng.uniform(0, side, (count + 4000, 2))
    # Waves whose frequencies follow the exponential's spectrum.
    waves = rng.normal(size=(4000, 2)) / abs(rng.normal(size=(4000, 1))) / 3
    parts = zip(np.split(waves, 20), rng.uniform(0, 2 * np.pi, (20, 200)), strict=True)
    field = sum(np.cos(points @ w.T + phase).sum(axis=1) for w, phase in parts) / 2000**0.5
    risk, exposure = rate * np.exp(0.5 * field), rng.lognormal(8.5, 1, count)
    counts = rng.poisson(exposure * risk[:count]).astype(float)
    return (points[:count], counts, exposure), points[count:], risk[count:]


def scores(mean, lower, upper, risk):
    error = np.sqrt(np.mean(np.square(mean - risk))) / risk.mean()
    return float(error), float(np.mean((lower < risk) & (risk < upper)))


def our_fit(sites, targets, risk, repeats):
    neighbors = None if len(sites[0]) <= 5000 else 32
    first, seconds, fitted = harness.timed(
        lambda: pck.lognormal.fit(pck.Counts(*sites), neighbors=neighbors), repeats
    )
    found = fitted.predict(targets)
    return first, seconds, *scores(*map(np.asarray, (found.mean, *found.interval())), risk)


def ours(count):
    return our_fit(*survey(count), 3 if count < 2000 else 1)


def peer(name, count, option):
    sites, targets, risk = survey(count)
    targets = None if name == "gpboost" and count > 5000 else targets  # PATIENCE is for the fit
    runs = [getattr(peers, name)(*sites, targets, option) for _ in range(2 if count <= 600 else 1)]
    seconds, mean, variance = min(runs, key=lambda x: x[0])
    bounds = (np.exp(mean + z * variance**0.5) for z in (-1.96, 1.96))
    found = scores(np.exp(mean + variance / 2), *bounds, risk)
    return seconds, *([np.nan] * 2 if targets is None else found)


def fits(sizes=(300, 400, 600, 1000, 1900, 2100, 5000)):
    def run(*args):
        try:
            return harness.in_fresh_process("benchmarks.speed_lognormal", *args, timeout=PATIENCE)
        except subprocess.TimeoutExpired:
            return [np.inf, np.nan, np.nan]

    print("| Sites | s | with compilation | GPBoost, s | mgcv, s | the three errors | coverages |")
    for count in sizes:
        first, *own = run("ours", count)
        forms = [False] * (count <= 400) + [True]
        found = own, min(run("peer", "gpboost", count, x) for x in forms)
        seconds, errors, coverages = np.transpose([*found, run("peer", "mgcv", count, 100)])
        cells = [f"{x:.3g}" for x in (seconds[0], first, *seconds[1:])]
        cells += [", ".join(f"{x:.3f}" for x in row) for row in (errors, coverages)]
        print(f"| {count:,} | {' | '.join(cells)} |", flush=True)


def large():
    fits((20_000, 100_000))


def blocks():
    print("| Sites | Cases a site | Error over the exact fit's | Coverage | The exact fit's |")
    for count, rate in [(800, 0.002), (800, 0.0001), (1500, 0.002)]:
        found = []
        for most in (EXACT_COUNTS, count):
            with mock.patch("jaxpck._core.solvers.choice.EXACT_COUNTS", most):
                seeds = range(6 if count < 1000 else 2)
                found.append([our_fit(*survey(count, seed, rate), 0)[2:] for seed in seeds])
        (errors, exact_errors), coverages = np.transpose(found, (2, 0, 1))
        ratios, cases = errors / exact_errors, np.median(survey(count, 0, rate)[0][2]) * rate
        print(
            f"| {count:,} | {cases:.1f} | {ratios.mean():.4f}, at most {ratios.max():.4f} | "
            + " | ".join(f"{x:.3f}" for x in coverages.mean(axis=1)),
            flush=True,
        )


if __name__ == "__main__":
    print(harness.hardware())
    harness.run_sections(cells, fits, large, blocks)
