"""The wait for a first map, beside the first release and beside gstat.

    python -m benchmarks.first_map [library] [whole]

The job is 300 sites and two counts, the target at a third: `fit`, a 100 x 100 grid and
`cross_validate`. The first release comes from this clone's history.
"""

import compileall
import json
import os
import subprocess
import sys
import tempfile
import time

import numpy as np

from benchmarks import harness

RELEASE, ROUNDS = "ee6dc9a", 3
FURTHER = 280, 291, 307, 318, 330
JOB = """
import json, sys, time, warnings
import jax, numpy as np, jaxpck as pck
jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")
fit = pck.fit if sys.argv[1] == "linear" else pck.lognormal.fit
grid, times = pck.Grid((0, 0, 20, 20), (100, 100)), []
for sites in sys.argv[2:]:
    table = np.loadtxt(f"{sites}.txt")
    start = time.perf_counter()
    fitted = fit(pck.Counts(table[:, :2], table[:, 2:4], table[:, 4]))
    jax.block_until_ready((fitted.predict(grid), fitted.cross_validate()))
    times.append(time.perf_counter() - start)
print(json.dumps(times))
"""
GSTAT = """
suppressMessages(library(gstat))
d <- read.csv("cases.csv"); g <- NULL
for (v in c("rare", "common")) {
  own <- d[!is.na(d[[v]]), ]; own$z <- own[[v]] / own$people
  w <- own$people / weighted.mean(own$z, own$people)
  g <- gstat(g, v, z ~ 1, locations = ~x + y, data = own, weights = w)
}
v <- variogram(g)
g <- fit.lmc(v[v$dist > 0, ], g, vgm(1, "Exp", 3, 1), correct.diagonal = 1.01)
cells <- expand.grid(x = seq(0.1, 19.9, 0.2), y = seq(0.1, 19.9, 0.2))
write.csv(predict(g, cells, debug.level = 0), "gstat.csv")
"""


def table(sites):
    rng = np.random.default_rng(sites)
    coords, people = rng.uniform(0, 20, (sites, 2)), rng.integers(50, 5000, sites)
    risk = 0.01 * np.exp(0.5 * np.sin(coords[:, 0] / 1.5) + 0.5 * np.cos(coords[:, 1] / 2))
    other = 4 * risk * np.exp(0.2 * np.sin(coords.sum(axis=1) / 2))
    counts = rng.poisson(people[:, None] * np.column_stack([risk, other])).astype(float)
    counts[rng.permutation(sites)[sites // 3 :], 0] = np.nan
    return np.column_stack([coords, counts, people])


def plain_environment(**settings):
    prefixes = "JAX_", "XLA_", "PYTHONPATH", "OPENBLAS_NUM"
    return {k: v for k, v in os.environ.items() if not k.startswith(prefixes)} | settings


def library():
    print("| Method | Case | First release, s | Now, s | Times as fast |")
    with tempfile.TemporaryDirectory() as folder, harness.released(RELEASE) as release:
        for sites in (300, *FURTHER):
            np.savetxt(f"{folder}/{sites}.txt", table(sites))

        def run(source, method, *sizes, **settings):
            command = [sys.executable, "-c", JOB, method, *map(str, sizes)]
            env = plain_environment(PYTHONPATH=str(source), **settings)
            return json.loads(subprocess.check_output(command, cwd=folder, env=env))

        for method in ("linear", "lognormal"):
            old, new, ours = [], [], harness.HERE.parent
            cache = {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
            cache["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
            run(ours, method, 300, **cache)
            for turn in range(ROUNDS):
                first, second = run(release, method, 300, FURTHER[turn])
                old.append([first, second, first])
                first, *further = run(ours, method, 300, *FURTHER)
                new.append(
                    [first, np.mean(further), *run(ours, method, FURTHER[turn + 1], **cache)]
                )
            cases = "Fresh process", "A further data set", "Disk cache, another size"
            for case, a, b in zip(
                cases, np.median(old, axis=0), np.median(new, axis=0), strict=True
            ):
                print(f"| {method} | {case} | {a:.1f} | {b:.2f} | {a / b:.1f} |", flush=True)


def whole():
    """From the start of the process to the written map."""
    compileall.compile_dir(harness.HERE.parent / "jaxpck", quiet=1)  # as pip does on installing
    flags = "--counts rare common --exposure people --resolution 0.2 --out ours.csv"
    ours = [sys.executable, "-m", "jaxpck", "predict", "cases.csv", *flags.split()]
    with tempfile.TemporaryDirectory() as folder:
        header = "x,y,rare,common,people"
        np.savetxt(f"{folder}/cases.csv", table(300), "%.10g", ",", header=header, comments="")

        def seconds(command, cache):
            env = plain_environment(
                XDG_CACHE_HOME=f"{folder}/{cache}", PYTHONPATH=str(harness.HERE.parent)
            )
            start = time.perf_counter()
            subprocess.run(command, cwd=folder, env=env, check=True, capture_output=True)
            return time.perf_counter() - start

        jobs = {
            "gstat": ["Rscript", "-e", GSTAT],
            "jaxpck, first run": ours,
            "jaxpck, later runs": ours,
        }
        times = [[seconds(job, turn) for job in jobs.values()] for turn in range(7)]
    for name, median in zip(jobs, np.median(times, axis=0), strict=True):
        print(f"| {name} | {median:.1f} s |")


if __name__ == "__main__":
    print(harness.hardware())
    harness.run_sections(library, whole)
