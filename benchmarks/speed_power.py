"""A power study of the recommended fit, beside GPBoost with a process on each core.

    python -m benchmarks.speed_power

Each of 2,000 replicates simulates counts at 100 fixed sites, fits the log-Gaussian model with one
exponential structure and a covariate, and predicts 20 targets with their variances. Ours also
restricts the likelihood, and adds the error in the estimates to the variances. GPBoost runs fewer
replicates, in turns with ours, and each is given its best turn.
"""

import multiprocessing
import os
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxpck as pck
from benchmarks import harness
from benchmarks import power_peer as design
from jaxpck import lognormal, simulate, study

REPLICATES, PEER_REPLICATES, TURNS = 2000, 150, 3


def replicate(key):
    field, cases = jax.random.split(key)
    n, level = design.SITES, np.log(design.RATE) + design.SLOPE * design.COVARIATE
    truth = pck.LMC([pck.Exponential(design.SCALE)], [design.DEVIATION**2])
    risk = simulate.log_gaussian(field, truth, design.POINTS, level[:, None])
    counts, _ = simulate.counts(cases, risk[:n], design.EXPOSURE)
    data = pck.Counts(design.POINTS[:n], counts, design.EXPOSURE)
    fitted = lognormal.fit(data, [pck.Exponential()], covariates=design.COVARIATE[:n])
    found = fitted.predict(design.POINTS[n:], covariates=design.COVARIATE[n:])
    return {
        "slope": fitted.coefficients[0, 1],
        "error": jnp.mean(jnp.square(found.mean - risk[n:, 0])),
        "variance": found.variance.mean(),
        "steps": fitted.estimates.steps,
    }


def ours(bits):
    """The seconds of a first run and of a second, and what the study found."""
    jax.config.update("jax_enable_x64", bits == 64)
    warnings.simplefilter("ignore", pck.JaxpckWarning)
    first, later, done = harness.timed(lambda: study.run(replicate, REPLICATES), 1)
    found = done.results
    means = (float(np.nanmean(found[x])) for x in ("slope", "error", "steps"))
    return first, later, *means, int(found["steps"].max()), int(done.failed.sum())


def theirs(pool):
    """GPBoost's seconds for the whole study, and its mean slope and squared error."""
    jobs = [(PEER_REPLICATES, seed) for seed in range(harness.CORES)]
    seconds, found = zip(*pool.starmap(design.loop, jobs, 1), strict=True)
    return REPLICATES / sum(PEER_REPLICATES / x for x in seconds), *np.mean(found, axis=(0, 1))


def race():
    with multiprocessing.get_context("spawn").Pool(harness.CORES) as pool:
        turns = [
            (theirs(pool), *(harness.in_fresh_process(__spec__.name, "ours", x) for x in (64, 32)))
            for _ in range(TURNS)
        ]
    peer, *own = (np.min(x, axis=0) for x in zip(*turns, strict=True))
    print(f"GPBoost: {peer[0]:.1f} s, slope {peer[1]:.3f}, RMSE {peer[2] ** 0.5:.2e}")
    print("| | warm, s | x GPBoost | first run, s | x GPBoost | slope | RMSE | steps | failed |")
    for bits, (first, later, slope, error, steps, most, failed) in zip((64, 32), own, strict=True):
        print(
            f"| float{bits} | {later:.2f} | {peer[0] / later:.1f} | {first:.1f} | "
            f"{peer[0] / first:.1f} | {slope:.3f} | {error**0.5:.2e} | "
            f"{steps:.1f}, at most {most:.0f} | {failed:.0f} |"
        )


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"  # for GPBoost's processes
    print(harness.hardware())
    race()
