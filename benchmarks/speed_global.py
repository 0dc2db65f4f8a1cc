"""Large grids with all the values in every prediction, beside gstat and the dense solve.

    python -m benchmarks.speed_global [beside_gstat] [beside_dense] [beside_release] [variants]

gstat gets every 50th cell, and the dense solve a strip: their time a cell does not depend on how
many there are. Each time includes conditioning, except the strip's.
"""

import os
import subprocess
import sys

import jax
import numpy as np

import jaxpck as pck
from benchmarks import harness
from benchmarks.designs import SILLS

GRID, STRIDE = pck.Grid((0, 0, 20, 20), (1000, 1000)), 50


def product_rate(bits):
    """The best that XLA or OpenBLAS reaches on all the cores."""
    square = np.ones((2000, 2000), f"float{bits}")
    there = jax.device_put(square)
    products = lambda: square @ square, lambda: jax.numpy.matmul(there, there, precision="highest")
    return 2 * 2000**3 / min(harness.timed(f, 0)[0] for f in products for _ in range(6))


def ours(bits, variance, tolerance):
    jax.config.update("jax_enable_x64", bits == 64)
    data = harness.as_counts(harness.workload(400, 20))
    first, later, result = harness.timed(
        lambda: pck.condition(harness.model(), data).predict(
            GRID, variance=variance, tolerance=tolerance
        ),
        3 if tolerance else 1,
    )
    values = [result.mean] + [result.variance] * variance
    sample = [np.ravel(x)[::STRIDE].tolist() for x in map(np.asarray, values)]
    return first - later, later, harness.peak_gb(), tolerance or product_rate(bits), sample


def beside_gstat():
    peer = harness.gstat("predict", harness.workload(400, 20), GRID.coords[::STRIDE])
    theirs = peer.seconds * STRIDE
    print(f"{peer.about}: {theirs:.0f} µs a cell")
    print("| | µs a cell | x gstat | compile, s | peak GB | gap to gstat | matrix products |")
    for case in [(64, 1, 1e-6), (64, 0, 1e-6), (32, 1, 1e-6), (64, 1, 0), (32, 1, 0)]:
        compile_, seconds, peak, rate, sample = harness.in_fresh_process(
            "benchmarks.speed_global", "ours", bits := case[0], bool(case[1]), case[2]
        )
        gap = abs(np.array(sample) / [peer.mean, peer.variance][: len(sample)] - 1).max()
        share = "" if case[2] else f"{520**2 * 1e6 / seconds / rate:.0%} of {rate / 1e9:.0f}e9"
        label = f"float{bits}, mean" + " and variance" * case[1] + ", dense" * (not case[2])
        print(
            f"| {label} | {seconds:.2f} | {theirs / seconds:.0f} | {compile_:.1f} | "
            f"{peak:.2f} | {gap:.0e} | {share} |",
            flush=True,
        )


def against_dense(sites, side, cells, rows):
    jax.config.update("jax_enable_x64", True)
    model = pck.LMC([pck.Nugget(), pck.Exponential(2.0)], [SILLS[1] / 4, SILLS.sum(axis=0)])
    data = harness.as_counts(harness.workload(sites, side))
    grid = pck.Grid((0, 0, side, side), (cells, cells))
    first, later, tiled = harness.timed(
        lambda: pck.cokrige(model, data, grid), 3 if sites < 1000 else 1
    )
    peak, fitted = harness.peak_gb(), pck.condition(model, data)
    strip = grid.coords[(where := slice(cells**2 // 2, cells**2 // 2 + rows * cells))]
    _, seconds, dense = harness.timed(lambda: fitted.predict(strip, tolerance=0), 1)
    error = abs(np.ravel(tiled.mean)[where] - dense.mean) / np.sqrt(dense.variance)
    return first - later, later / cells**2, seconds / len(strip), peak, float(error.max())


def beside_dense():
    print("| values | cells | µs a cell | dense | gain | compile, s | peak GB | error, sd |")
    for case in [(400, 20, 1000, 300), (2308, 48, 2000, 25), (6154, 78, 1000, 10)]:
        compile_, tiled, dense, peak, error = harness.in_fresh_process(
            "benchmarks.speed_global", "against_dense", *case
        )
        print(
            f"| {int(1.3 * case[0]):,} | {case[2]}^2 | {1e6 * tiled:.2f} | {1e6 * dense:.1f} | "
            f"{dense / tiled:.1f} | {compile_:.1f} | {peak:.2f} | {error:.0e} |",
            flush=True,
        )


RELEASE, TURNS = "182daec", 3
MAP = """
import jax, jaxpck as pck
from benchmarks import harness
jax.config.update("jax_enable_x64", True)
data, grid = harness.as_counts(harness.workload(400, 20)), pck.Grid((0, 0, 20, 20), (1000, 1000))
first, best = harness.in_turns([lambda: pck.cokrige(harness.model(), data, grid)], 6)
print(first[0], best[0])
"""


def beside_release():
    """The map from this code and from release 0.2.0, which comes from this clone's history."""

    def seconds(folder):
        places = os.environ | {"PYTHONPATH": str(harness.HERE.parent)}
        printed = subprocess.check_output([sys.executable, "-c", MAP], cwd=folder, env=places)
        return list(map(float, printed.split()))

    with harness.released(RELEASE) as old:
        times = [[seconds(x) for x in (harness.HERE.parent, old)] for _ in range(TURNS)]
    for label, (first, best) in zip(("Now", "0.2.0"), np.min(times, axis=0), strict=True):
        print(f"{label}: {best:.2f} s, and {first:.1f} s with compilation")


def variants():
    """The mean alone, scattered targets and the log-Gaussian method, in turns with the map."""
    jax.config.update("jax_enable_x64", True)
    data = harness.as_counts(harness.workload(400, 20))
    linear, log = (x.condition(harness.model(), data) for x in (pck, pck.lognormal))
    scattered = np.random.default_rng(0).uniform(0, 20, (10**6, 2))
    jobs = {
        "mean and variance": lambda: linear.predict(GRID),
        "the mean alone": lambda: linear.predict(GRID, variance=False),
        "scattered targets": lambda: linear.predict(scattered),
        "log-Gaussian": lambda: log.predict(GRID),
    }
    first, best = harness.in_turns(jobs.values(), 8)
    print("| | with compilation, s | warm, s | speed over the map's |")
    for label, *times in zip(jobs, first, best, strict=True):
        print(f"| {label} | {times[0]:.1f} | {times[1]:.2f} | {best[0] / times[1]:.2f} |")


if __name__ == "__main__":
    print(harness.hardware())
    harness.run_sections(beside_gstat, beside_dense, beside_release, variants)
