"""What the speed benchmarks share: workloads, timing, and running the peers."""

import json
import os
import platform
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
from threadpoolctl import threadpool_info

import jaxpck as pck
from benchmarks.designs import SILLS

HERE = Path(__file__).parent
CORES = os.cpu_count()


def hardware():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    cpu = f"{len(names)} x {names[0]}" if names else platform.processor()
    devices = f"{jax.device_count()} x {jax.devices()[0].device_kind}"
    return f"{devices} (host: {cpu}), JAX {jax.__version__}, OpenBLAS kernel {blas_kernel()}"


def blas_kernel():
    """The kernel that OpenBLAS has chosen, which `OPENBLAS_CORETYPE` can override."""
    found = {x["architecture"] for x in threadpool_info() if x["internal_api"] == "openblas"}
    return " and ".join(sorted(found)) or "none"


def workload(sites, side, seed=0):
    """Random sites on a square, two counts, the target seen at the first 30% of them."""
    rng = np.random.default_rng(seed)
    coords, exposure = rng.uniform(0, side, (sites, 2)), rng.uniform(5, 50, sites)
    risk = 3 + np.sin(coords[:, :1] / 2) + np.cos(coords[:, 1:] / [3, 2.5])
    counts = rng.poisson(exposure[:, None] * risk).astype(float)
    counts[int(0.3 * sites) :, 0] = np.nan
    return SimpleNamespace(coords=coords, counts=counts, exposure=exposure, side=side)


def as_counts(w):
    return pck.Counts(w.coords, w.counts, w.exposure)


def model():
    return pck.LMC([pck.Exponential(2.0), pck.Spherical(5.0)], SILLS)


def distances(coords):
    return np.linalg.norm(coords[:, None] - coords, axis=-1)


def run_sections(*sections):
    """Those named on the command line, or all."""
    known = {section.__name__: section for section in sections}
    for name in sys.argv[1:] or known:
        print(f"\n### {name}", flush=True)
        known[name]()


def timed(function, repeats=3):
    """The first call's time, the median of the later ones, and the result."""
    times = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return times[0], float(np.median(times[1:] or times)), result


def in_turns(functions, turns):
    """Each function's first time, and its best of so many more, when they take turns."""
    times = [[timed(function, 0)[0] for function in functions] for _ in range(1 + turns)]
    return times[0], np.min(times[1:], axis=0)


def peak_gb():
    """This process's peak resident memory."""
    status = Path("/proc/self/status")
    if status.exists():  # unlike getrusage, this does not inherit the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_fresh_process(module, function, *args, timeout=None):
    """Call a benchmark's function where compile time and peak memory are its own."""
    code = f"import json, {module} as m; print(json.dumps(m.{function}(*{args!r})))"
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=HERE.parent,
        stdout=subprocess.PIPE,
        check=True,
        timeout=timeout,
    )
    return json.loads(done.stdout.splitlines()[-1])


@contextmanager
def released(commit):
    """A folder that holds the package as it was at a commit."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "jaxpck"], cwd=HERE.parent)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield folder


def in_r(script, task, tables, **options):
    """The script times itself, so start-up and files do not count."""
    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables.items():
            np.savetxt(f"{folder}/{name}.txt", table)
        Path(folder, "options.json").write_text(json.dumps(options))
        subprocess.run(["Rscript", HERE / script, task], cwd=folder, check=True)
        return SimpleNamespace(**json.loads(Path(folder, "result.json").read_text()))


def gstat(task, w, targets=None, **options):
    tables = {"sites": np.column_stack([w.coords, w.counts, w.exposure])}
    tables |= {} if targets is None else {"targets": targets}
    return in_r("gstat.R", task, tables, **options)
