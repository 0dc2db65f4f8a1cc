"""A million cells from 520 values, all of them in every prediction, beside gstat.

    python -m benchmarks.speed_global

gstat gets every 40th cell: its time a cell does not depend on how many there are.
"""

import jax
import numpy as np

import jaxpck as pck
from benchmarks import harness

GRID, STRIDE = pck.Grid((0, 0, 20, 20), (1000, 1000)), 40


def ours(bits, variance):
    jax.config.update("jax_enable_x64", bits == 64)
    data = harness.as_counts(harness.workload(400, 20))
    first, later, result = harness.timed(
        lambda: pck.cokrige(harness.model(), data, GRID, variance=variance)
    )
    peak, square = harness.peak_gb(), jax.device_put(np.ones((2000, 2000), f"float{bits}"))
    product = harness.timed(lambda: jax.numpy.matmul(square, square, precision="highest"), 5)[1]
    values = [result.mean] + [result.variance] * variance
    sample = [np.ravel(x)[::STRIDE].tolist() for x in map(np.asarray, values)]
    return first - later, later, peak, 2 * 2000**3 / product, sample


def main():
    peer = harness.gstat("predict", harness.workload(400, 20), GRID.coords[::STRIDE])
    theirs = peer.seconds * STRIDE
    print(f"{harness.hardware()}; {peer.about}: {theirs:.0f} µs a cell")
    print(
        "| | µs a cell | x gstat | compile, s | peak GB | share of matrix-product rate | gap "
        "to gstat |"
    )
    for bits in (64, 32):
        for variance in (True, False):
            compile_, seconds, peak, rate, sample = harness.in_fresh_process(
                "benchmarks.speed_global", "ours", bits, variance
            )
            gap = abs(np.array(sample) / [peer.mean, peer.variance][: len(sample)] - 1).max()
            share = (
                f"{520**2 * 1e6 / seconds / rate:.0%} of {rate / 1e9:.0f} Gflop/s"
                if variance
                else ""
            )
            label = f"float{bits}, mean" + " and variance" * variance
            print(
                f"| {label} | {seconds:.2f} | {theirs / seconds:.0f} | {compile_:.1f} | "
                f"{peak:.2f} | {share} | {gap:.0e} |"
            )


if __name__ == "__main__":
    main()
