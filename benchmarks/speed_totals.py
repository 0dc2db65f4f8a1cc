"""Totals and joint draws on a million cells, beside the time of their map.

    python -m benchmarks.speed_totals [totals] [draws]

The data are those of `speed_global`. Each job and the map take turns, and each is given its best.
"""

import warnings
from functools import partial

import jax
import numpy as np

import jaxpck as pck
from benchmarks import harness

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", pck.JaxpckWarning)
SIDE, TURNS = 1000, 4
GRID = pck.Grid((0, 0, 20, 20), (SIDE, SIDE))
PEOPLE = np.random.default_rng(0).lognormal(size=GRID.shape)


def predictors():
    data = harness.as_counts(harness.workload(400, 20))
    yield "Linear", pck.condition(harness.model(), data)
    yield "Log-Gaussian", pck.lognormal.condition(harness.model(), data)
    yield "Log-Gaussian, fitted", pck.lognormal.fit(data, harness.model().structures)


def beside_map(fitted, job, count=1):
    """The job's first time, its best time for each of `count` results, and that over a map's."""
    first, best = harness.in_turns([partial(fitted.predict, GRID), job], TURNS)
    return f"{first[1]:.1f} | {best[1] / count:.2f} | {best[1] / count / best[0]:.2f}"


def squares(count):
    """Labels of `count` square zones."""
    rows, columns = np.indices(GRID.shape) * round(count**0.5) // SIDE
    return rows * SIDE + columns


def totals():
    print("| | zones | with compilation, s | warm, s | maps |")
    for label, fitted in predictors():
        for count in (100, 10_000):
            job = partial(fitted.total, GRID, PEOPLE, squares(count))
            print(f"| {label} | {count:,} | {beside_map(fitted, job)} |", flush=True)


def draws():
    print("| | | with compilation, s | a draw, s | maps |")
    for label, fitted in predictors():
        setup, _, sample = harness.timed(partial(pck.simulate.sampler, fitted, GRID), 0)
        one = partial(sample, jax.random.key(0))
        print(f"| {label} | one call, after {setup:.1f} s to set up | {beside_map(fitted, one)} |")
        study = partial(pck.study.run, highest, 16, args=(sample,))
        print(f"| {label} | a study of 16 | {beside_map(fitted, study, 16)} |", flush=True)


def highest(key, sample):
    return sample(key).max()


if __name__ == "__main__":
    print(harness.hardware())
    harness.run_sections(totals, draws)
