"""Memory and growth: 25 million cells, a million sites, and 1e10 pairs in float32.

    python -m benchmarks.scale

Each case runs in a process of its own, and its time includes compilation.
"""

import time
import warnings

import jax
import numpy as np

import jaxpck as pck
from benchmarks import harness

warnings.simplefilter("ignore", pck.JaxpckWarning)


def mapped(sites, rows, fitted):
    """Sites at one to a unit square, streamed onto `rows` x `rows` cells."""
    jax.config.update("jax_enable_x64", True)
    w, neighbors = harness.workload(sites, sites**0.5), pck.Nearest(16, shared=True)
    start, data = time.perf_counter(), harness.as_counts(w)
    cokriger = (
        pck.fit(data, neighbors=neighbors, calibrate=False)
        if fitted
        else pck.condition(harness.model(), data, neighbors)
    )
    ready, grid, squares = time.perf_counter(), pck.Grid((0, 0, w.side, w.side), (rows, rows)), 0.0
    for part, prediction in cokriger.stream(grid):
        truth = 3 + np.sin(grid.x / 2) + np.cos(grid.y[part, None] / 3)
        squares += np.square(np.asarray(prediction.mean) - truth).sum()
    return ready - start, time.perf_counter() - ready, harness.peak_gb(), squares**0.5 / rows


def many_pairs(bits):
    jax.config.update("jax_enable_x64", bits == 64)
    w = harness.workload(141_500, 100)
    vario = pck.variogram(pck.Counts(w.coords, w.counts[:, 1], w.exposure), 5, 150.0)
    return float(vario.pairs.sum()), np.ravel(vario.gamma).tolist()


def main():
    print(harness.hardware())
    print("| sites | cells | fit or index, s | map, s | µs a cell | peak GB | RMSE |")
    for case in [
        (10**5, 1581, False),
        (10**5, 5000, False),
        (10**5, 1000, True),
        (10**6, 1000, True),
    ]:
        ready, seconds, peak, error = harness.in_fresh_process("benchmarks.scale", "mapped", *case)
        times = f"{ready:.1f} | {seconds:.1f} | {seconds / case[1] ** 2 * 1e6:.1f}"
        print(
            f"| {case[0]:,} | {case[1] ** 2:,} | {times} | {peak:.2f} | {error:.3f} |", flush=True
        )
    (pairs, double), (_, single) = (
        harness.in_fresh_process("benchmarks.scale", "many_pairs", b) for b in (64, 32)
    )
    print(
        f"{pairs:.3g} pairs: float32 within {abs(np.divide(single, double) - 1).max():.0e} of "
        "float64"
    )


if __name__ == "__main__":
    main()
