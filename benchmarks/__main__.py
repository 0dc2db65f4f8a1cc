"""Run every benchmark, each in its own process, into benchmarks/results.

    python -m benchmarks [accuracy] [speed] [--long]

Those of accuracy run side by side, longest first. Those of speed run one at a time, and
need an idle machine. With --long, the long studies run too.
"""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from jaxpck._core.runtime.compiler import compiler_options

RESULTS = Path(__file__).parent / "results"
JOBS = {
    "accuracy": [
        "choosing held_out",
        "choosing thinned",
        "space_time recovery related bursty",
        "distant sparse",
        "suppressed",
        "verdict",
        "borrowing",
        "pcod",
        "many small ranks all_hidden",
        "speed_lognormal blocks",
    ],
    "speed": [
        "speed_global",
        "speed_local",
        "first_map",
        "two_jobs",
        "speed_gradient",
        "speed_totals",
        "speed_power",
        "speed_study design small",
        "speed_lognormal fits",
        "space_time speed growth",
        "distant large",
        "examples",
        "report",
        "many mites large grids",
    ],
}
LONG = {
    "accuracy": [
        "calibration",
        "kernel tables_1_2",
        "lognormal design",
        "kernel tables_3_5",
        "bayes santander germany recovery",
        "space_time coverage",
        "defaults",
        "paper",
        "many prior hidden",
        "choosing losses",
        "estimators accuracy",
        "areal_lognormal",
        "lognormal sparse",
        "kernel meuse counts",
        "bootstrap",
        "areal simulation",
    ],
    "speed": [
        "speed_lognormal cells large",
        "speed_study memory",
        "kernel speed",
        "scale",
        "published",
        "bayes speed",
        "lognormal blocks",
        "estimators scale",
        "areal scale",
        "areal peer",
    ],
}
# Side by side, idle BLAS threads only spin; and these studies mostly wait for the compiler.
CROWDED = {
    "OPENBLAS_NUM_THREADS": "1",
    "XLA_FLAGS": " ".join(
        f"--{name}={str(value).lower()}"
        for name, value in compiler_options("quick").items()
        if name in ("xla_cpu_use_fusion_emitters", "xla_cpu_parallel_codegen_split_count")
    ),
}


def run(job, settings=None):
    module, *sections = job.split()
    path, start = RESULTS / f"{'-'.join(job.split())}.txt", time.monotonic()
    with path.open("w") as file:
        code = subprocess.call(
            [sys.executable, "-u", "-m", f"benchmarks.{module}", *sections],
            stdout=file,
            stderr=subprocess.STDOUT,
            env=(settings or {}) | os.environ,
        )
    ending = "FAILED after" if code else "took"
    print(f"{job} {ending} {time.monotonic() - start:.0f} s: {path}", flush=True)
    return code


def accuracy(jobs):
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        return list(pool.map(lambda job: run(job, CROWDED), jobs))


def speed(jobs):
    return [run(job) for job in jobs]


if __name__ == "__main__":
    RESULTS.mkdir(exist_ok=True)
    parts = {"accuracy": accuracy, "speed": speed}
    names = [x for x in sys.argv[1:] if x != "--long"] or list(parts)
    codes = [parts[x](LONG[x] * ("--long" in sys.argv) + JOBS[x]) for x in names]
    sys.exit(any(map(any, codes)))
